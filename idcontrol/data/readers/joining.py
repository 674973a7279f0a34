"""Signals with times of their own, put on one grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.data.pace import usual_step
from idcontrol.data.places import Places
from idcontrol.data.readers.interpolation import LONGEST_INTERPOLATION, input_moves, output_at
from idcontrol.data.readers.table import Log
from idcontrol.data.readers.timebase import LATEST, LONG_GAP, Rows, mean_step
from idcontrol.data.readers.timestamps import Times
from idcontrol.errors import DataError

_ON_TICK = 0.25  # sample times; a historian scans its tags one after another
_FEWEST_CHANGES, _REPEATS = 20, 0.02  # a logger that stores only changes repeats a value when it restarts


class Series(NamedTuple):
    """The values of one signal from one source."""

    name: str
    times: Times
    values: Array


def join_on_time(inputs: Sequence[list[Series]], outputs: Sequence[list[Series]], dt: float | None, log: Log) -> Rows:
    """Rows over the time in which outputs were logged, by default at the pace of the fastest output.

    Each signal is a list of series that continue one another. Inputs are held; outputs are interpolated or missing.
    """
    every = [series for signal in (*inputs, *outputs) for series in signal]
    if len({series.times.unit is None for series in every}) > 1 and len({s.times.origin == 0 for s in every}) > 1:
        raise DataError("Some signals have timestamps and others plain numbers for their time. Export them alike.")
    origin = min(series.times.origin for series in every)
    u, y = ([_in_order(signal, origin, log) for signal in signals] for signals in (inputs, outputs))
    if any(len(time) < 2 for time, _ in y):
        raise DataError("An output has fewer than two times. Check outputs= and time=.")
    on_change = [_logged_on_change(*signal) for signal in y]
    paces = [_pace(time, held) for (time, _), held in zip(y, on_change, strict=True)]
    fastest, dt = y[int(np.argmin(paces))][0], dt or min(paces)
    first, last = min(time[0] for time, _ in y), max(time[-1] for time, _ in y)
    for signal, (time, _) in zip((*inputs, *outputs), (*u, *y), strict=True):
        if time[0] > last or (time[-1] < max(other[0] for other, _ in y) and len(time) > 1):
            raise DataError(
                f"{signal[0].name!r} was logged at other times than the outputs. Check the exports' ranges."
            )
    _limits.check_limit("The number of samples on the joint grid", (last - first) / dt, _limits.SAMPLES, "Give dt=.")
    start = fastest[0] - dt * np.floor((fastest[0] - first) / dt + _ON_TICK)
    ticks = np.arange(int((last - start) / dt + _ON_TICK) + 1)
    u, y = ([((time - start) / dt, values) for time, values in signals] for signals in (u, y))
    held, moves = [_held(*signal, ticks) for signal in u], input_moves(u)
    sampled = np.empty((len(ticks), len(y)))
    for column, (position, values) in enumerate(y):
        name = repr(outputs[column][0].name)
        if on_change[column]:
            log.warn("on change", f"{name} seems to be logged only when it changes, so its values were held.", name)
            sampled[:, column] = _held(position, values, ticks)
        else:
            on_ticks = np.abs(position - np.rint(position)).max() <= _ON_TICK
            position = np.rint(position) if on_ticks and np.diff(np.rint(position)).all() else position
            sampled[:, column] = output_at(position, values, ticks, moves, _nearest_ticks)
    offsets = np.concatenate([position for position, _ in (*u, *y)])
    joined = f"The signals have times of their own, and were joined at dt={dt:g}"
    if np.abs(offsets - np.rint(offsets)).max() <= _ON_TICK:
        log.note(f"{joined}.")
    else:
        log.warn(
            "irregular", f"{joined}: inputs held, outputs interpolated over {LONGEST_INTERPOLATION} samples at most."
        )
    rows = Rows(dt * ticks, np.reshape(held, (len(u), len(ticks))).T.copy(), sampled, Places("sample", ticks))
    if any(on_change):
        return rows
    # Where nothing at all was logged for long, the rows go, so that the gap splits the record as in any file.
    logged = np.unique(np.rint(offsets))
    following = np.clip(np.searchsorted(logged, ticks), 1, len(logged) - 1)
    return rows[(logged[following] - logged[following - 1] <= LONG_GAP) | np.isin(ticks, logged)]


def _in_order(signal: list[Series], origin: float, log: Log) -> tuple[Array, Array]:
    """Rising times, each once, and their values."""
    time = np.concatenate([series.times.values + (series.times.origin - origin) for series in signal])
    values = np.concatenate([series.values for series in signal])
    name, timed = repr(signal[0].name), np.abs(time) < LATEST
    if (lost := ~timed & ~np.isnan(values)).any():
        log.warn("no time", f"Dropped {lost.sum()} values of {name} for lack of a readable time.", name, lost.sum())
    order = np.flatnonzero(timed)
    if not len(order):
        raise DataError(f"{name} has no value with a readable time. Check time=.")
    order = order[np.argsort(time[order], kind="stable")]
    time, values = time[order], values[order]
    repeated = np.diff(time) == 0
    if count := np.count_nonzero(repeated & (np.abs(np.diff(values)) > 0)):
        log.warn("duplicate", f"{name} has two values at one time in {count} places; the later one was kept.", name)
    return time[np.append(~repeated, True)], values[np.append(~repeated, True)]


def _nearest_ticks(position: Array) -> Array:
    """No later change falls back on the first tick, which shows the rest before it."""
    return np.where(position > 0, np.maximum(np.rint(position), 1), np.rint(position))


def _held(position: Array, values: Array, ticks: Array) -> Array:
    """Each change takes effect at its nearest tick. Before the first value the signal is missing."""
    latest = np.searchsorted(_nearest_ticks(position), ticks, side="right") - 1
    return np.where(latest < 0, np.nan, values[latest])


def _logged_on_change(time: Array, values: Array) -> bool:
    """Whether a coarse signal, which mostly moves by its least step, comes at uneven times and never repeats."""
    changes, steps = np.abs(np.diff(values[~np.isnan(values)])), np.diff(time)
    if len(changes) < _FEWEST_CHANGES or np.mean(changes == 0) > _REPEATS:
        return False
    coarse = np.median(changes) < 1.5 * changes[changes > 0].min()
    return bool(coarse and np.quantile(steps, 0.9) > 1.5 * np.quantile(steps, 0.1))


def _pace(time: Array, on_change: bool) -> float:
    """The usual step between readings. A signal that is logged on change is scanned at its shortest steps."""
    steps = np.diff(time)
    usual = np.quantile(steps, 0.1, method="lower") if on_change else usual_step(steps)
    return mean_step(time, np.abs(steps - usual) <= usual / 2)[0]
