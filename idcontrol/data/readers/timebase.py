"""From rows with times to evenly sampled stretches."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.data.pace import pace_around, usual_step
from idcontrol.data.places import Places
from idcontrol.data.readers.interpolation import LONGEST_INTERPOLATION, input_moves, output_at
from idcontrol.data.readers.table import Log
from idcontrol.errors import DataError

LONG_GAP = 20  # times the logger's pace
LATEST = 1e300  # no time is larger, and sums of steps would overflow
_DRIFT_ROWS = 20  # over which the drift of a clock is judged
_SAME_RATE = 0.02  # a given dt may differ from the clock's by this share, as a nominal rate does from a real one
_ROUNDING = 1e-4  # of a sample: timestamps are written with few digits
_MOST_DRIFT = 0.75  # samples, over so many rows: beyond it a row belongs to another tick
_MOST_JITTER = 0.9  # samples, from the earliest row to the latest: each is then still nearest to its own tick
_MOST_CONFLICTS = 0.2  # share of rows that repeat a time with other values; with more, the clock is too coarse
_ON_A_LINE = 2  # the range of a coarse clock's errors, in its own steps: one to either side
_SLOW = 3  # times the usual step: below it, a few lost rows would pass for a slower pace
_SAME_PACE = 0.1  # the steps of a slow stretch differ by less than this share
_IRREGULAR_DIGITS = 0.005  # the sample time for irregular rows is rounded by at most this share


@dataclass(frozen=True)
class Rows:
    """Times, inputs and outputs, and where they came from."""

    time: Array
    u: Array
    y: Array
    places: Places

    def __getitem__(self, rows: Array | slice) -> Rows:
        return Rows(self.time[rows], self.u[rows], self.y[rows], self.places[rows])


def even_times(rows: Array, times: Array, count: int) -> Array | None:
    """The times of `count` evenly spaced rows, from the `times` at some positions; None if these lie on no line."""
    slope, errors = _line(rows, times)
    if not np.ptp(errors) < _ON_A_LINE * max(abs(slope), np.median(np.abs(np.diff(times)))):
        return None
    return errors.mean() + _fewest_digits(slope, np.ptp(errors) / np.ptp(rows)) * np.arange(count)


def _line(rows: Array, times: Array) -> tuple[float, Array]:
    """The slope of the least-squares line, and what it leaves of the times."""
    centred = rows - rows.mean()
    slope = float(centred @ (times - times[0]) / (centred @ centred))
    return slope, times - slope * rows


def put_in_order(rows: Rows, log: Log) -> Rows:
    """The rows by rising time, one for each instant."""
    steps = np.diff(rows.time)
    if (steps > 0).all():
        return rows
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        log.note("The newest row came first; the order was reversed.")
        rows = rows[::-1]
    if (times := _unrounded(rows)) is not None:
        log.warn("rounded", f"Rows share their rounded times, and were spread evenly at dt={times[1] - times[0]:.6g}.")
        return replace(rows, time=times)
    if steps.any() and rows.time[0] == rows.time[1] and (np.abs(rows.u[1] - rows.u[0]) > 0).any():
        log.note("The first two rows share their time, before and after a step. The first was put one sample earlier.")
        earlier = rows.time[0] - np.quantile(np.abs(steps[steps != 0]), 0.5, method="lower")
        rows = replace(rows, time=np.append(earlier, rows.time[1:]))
    late = rows.time < np.maximum.accumulate(rows.time)
    order = np.argsort(rows.time, kind="stable")
    rows, late = rows[order], late[order]
    steps, conflicts = np.diff(rows.time), _conflicts(rows)
    copies = (steps == 0) & ~_changes(rows).any(axis=1)
    # Late rows that fall between others, and not into holes, are a second run over the same times.
    crowded = (steps < np.quantile(steps, 0.75) / 2) & ~copies & (late[1:] != late[:-1])
    if np.count_nonzero(crowded) > 2:
        raise DataError(
            f"Time runs back over itself from {rows.places.unit} {rows.places.numbers[late].min()}. Save each "
            "experiment in its own file, give timezone= if the clock changed, or give dt= instead of time=."
        )
    if np.count_nonzero(conflicts) > max(2, _MOST_CONFLICTS * len(steps)):
        raise DataError(
            f"Rows with different values share their time in {rows.places.name(np.flatnonzero(conflicts) + 1)}. "
            "If they are evenly spaced, give dt= instead of time=."
        )
    if (moved := late & np.append(True, ~copies)).any():
        log.warn("order", f"Time was out of order in {rows.places.name(moved)}; the rows were sorted.")
    if copies.any():
        log.warn("duplicate", f"Dropped the duplicate {rows.places.name(np.flatnonzero(copies) + 1)}.")
    if conflicts.any():
        found = rows.places.name(np.flatnonzero(conflicts) + 1)
        log.warn("duplicate", f"Duplicate time with other values in {found}; the later row was kept.")
    if (events := (steps == 0) & ~copies & ~conflicts).any():
        log.note(f"Dropped {rows.places.name(np.flatnonzero(events))}, before a step at the same time.")
    # Each signal keeps its last value at an instant, since rows with one time may each hold other signals.
    u, y = (pd.DataFrame(part).groupby(rows.time).last().to_numpy(float, copy=True) for part in (rows.u, rows.y))
    return replace(rows[np.append(steps > 0, True)], u=u, y=y)


def _changes(rows: Rows) -> Array:
    return np.abs(np.diff(np.hstack([rows.u, rows.y]), axis=0)) > 0


def _conflicts(rows: Rows) -> Array:
    """Which rows share their time with the next and differ from it, other than as a simulator's do around a step."""
    shared, changes = np.diff(rows.time) == 0, _changes(rows)
    rests = np.pad(~changes, [(1, 1), (0, 0)], constant_values=True)
    at_a_step = (changes & rests[:-2] & rests[2:]).any(axis=1) | ~changes[:, rows.u.shape[1] :].any(axis=1)
    around_steps = not (shared[1:] & shared[:-1]).any()  # a step has two rows, and a coarse clock may have more
    return shared & changes.any(axis=1) & ~(at_a_step & around_steps)


def _unrounded(rows: Rows) -> Array | None:
    """Even times for rows that share a rounded one. Where its reading changes, such a clock is half way between two."""
    steps = np.diff(rows.time)
    changes = np.flatnonzero(steps)
    if len(changes) < 2 or (steps < 0).any() or np.count_nonzero(_conflicts(rows)) <= 2:
        return None
    # Several series that take turns share their times too. Then a row is nearer to that of the next turn.
    turn = round(len(rows.time) / (len(changes) + 1))
    if (np.nansum(np.abs(rows.y[turn:] - rows.y[:-turn]), 0) < np.nansum(np.abs(np.diff(rows.y, axis=0)), 0) / 2).any():
        return None
    return even_times(changes + 0.5, rows.time[changes] + steps[changes] / 2, len(rows.time))


def sample_evenly(rows: Rows, dt: float | None, max_gap: float | None, log: Log) -> tuple[list[Rows], float]:
    """The stretches between long gaps, each on an even grid, and the sample time that they share."""
    steps = np.diff(rows.time)
    if not len(steps):
        raise DataError("The time column holds only one time. Choose another with time=, or give dt=.")
    usual = usual_step(steps)
    if max_gap is not None and max_gap < usual:
        raise DataError(f"max_gap={max_gap:g} is less than the sample time, {usual:g}. Give it in the unit of time.")
    breaks, slow = _breaks_and_slow_steps(steps, usual, dt, max_gap)
    kept, remedy = steps[~breaks], "Give a smaller max_gap= or a larger dt=."
    _limits.check_limit(
        "The number of samples with the gaps filled", kept.sum() / (dt or usual), _limits.SAMPLES, remedy
    )
    stretches = _split(rows, breaks, log)
    if slow.any():
        log.note(f"The logger slows down before {rows.places.name(np.flatnonzero(slow) + 1)}; those rows were kept.")
        stretches = [_at_rest_when_slow(stretch, usual) for stretch in stretches]
    regular = _regular_steps(kept, usual)
    if regular is None or (slow.any() and (dt or 0) > (1 + _SAME_RATE) * usual):
        dt = dt or _fewest_digits(usual, min(float(np.median(np.abs(kept - usual))), _IRREGULAR_DIGITS * usual))
        log.warn(
            "irregular",
            f"The sampling is irregular, with steps from {steps.min():.4g} to {kept.max():.4g}. Resampled to "
            f"dt={dt:g}: inputs held, outputs interpolated, or missing in gaps over {LONGEST_INTERPOLATION} samples.",
        )
        return [_interpolate(stretch, dt) for stretch in stretches], dt
    counts = np.zeros(len(steps))
    counts[~breaks] = regular
    measured, jitter = mean_step(rows.time, counts == 1)
    if dt is not None and abs(dt - measured) > _SAME_RATE * measured:
        raise DataError(f"dt={dt:g}, but the time column steps by {measured:g}. Leave dt= out, or give resample=.")
    dt = dt or measured
    if jitter > _ROUNDING * dt:
        log.note(f"The clock jitters by up to {jitter:.3g}; the rows were kept as they are, with dt={dt:g}.")
    if (gaps := np.flatnonzero((counts > 1) & ~slow)).size:
        found = f"Gaps before {rows.places.name(gaps + 1)}: added {(counts[gaps] - 1).sum():.0f} samples"
        log.warn("gap", f"{found} with missing outputs and held inputs.")
    if counts.max() > 1:
        slots = np.append(0, np.cumsum(counts))
        stretches = [_fill(stretch, np.interp(stretch.time, rows.time, slots), dt) for stretch in stretches]
    return stretches, dt


def _breaks_and_slow_steps(steps: Array, usual: float, dt: float | None, max_gap: float | None) -> tuple[Array, Array]:
    """Which steps end an experiment, and which are long only because the logger has slowed down."""
    breaks, slow = np.zeros((2, len(steps)), dtype=bool)
    long = np.flatnonzero(steps > min(_SLOW * usual, max_gap or np.inf))
    pace = pace_around(steps, long, usual)
    # The margin keeps jitter and rounding from splitting a record at a step of just max_gap.
    breaks[long] = steps[long] > (max_gap or LONG_GAP * np.maximum(pace, dt or 0)) + usual / 2
    slow[long] = (pace > _SLOW * usual) & (steps[long] < _SLOW * pace)
    return breaks, slow & ~breaks


def _at_rest_when_slow(rows: Rows, usual: float) -> Rows:
    """A logger that slows down does so as the load ends, so the inputs of the next row apply from the next sample."""
    steps = np.diff(rows.time, prepend=np.nan, append=[np.nan] * 3)
    before, first, second, third = (steps[k : k + len(rows.time)] for k in range(4))
    steady = (np.abs(first - second) < _SAME_PACE * second + usual) & (np.abs(third - second) < _SAME_PACE * second)
    last = np.flatnonzero(steady & (before < _SLOW * usual) & (_SLOW * usual < first))
    rows, added = rows[np.sort(np.append(np.arange(len(rows.time)), last + 1))], last + 1 + np.arange(len(last))
    rows.time[added], rows.y[added] = rows.time[added - 1] + usual, np.nan
    return rows


def _split(rows: Rows, breaks: Array, log: Log) -> list[Rows]:
    if not breaks.any():
        return [rows]
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(rows.time)]])
    lone = np.diff(edges) == 1
    if lone.any():
        log.warn("lone", f"Dropped {rows.places.name(edges[:-1][lone])}, far in time from all others. See max_gap=.")
    starts, stops = edges[:-1][~lone], edges[1:][~lone]
    if len(starts) > 1:
        log.warn(
            "split",
            f"A long gap before {rows.places.name(starts[1:])} splits the record into {len(starts)} experiments. "
            f"To keep one record, give max_gap={1.01 * np.diff(rows.time).max():.3g}.",
        )
    return [rows[start:stop] for start, stop in zip(starts, stops, strict=True)]


def _regular_steps(steps: Array, usual: float) -> Array | None:
    """How many sample times each step lasts, or None if the clock does not keep to one rate."""
    if np.ptp(steps) < _ROUNDING * usual:
        return np.ones(len(steps))
    _, errors = _line(np.arange(len(steps) + 1), np.append(0, np.cumsum(steps)))
    if len(steps) > _DRIFT_ROWS and np.ptp(errors) < _MOST_JITTER * steps.mean():
        return np.ones(len(steps))
    samples = steps / steps[2 * np.abs(steps - usual) < usual].mean()
    counts = np.rint(samples)
    # Small errors may add up slowly, as in a loop that sleeps, but not within a few rows.
    drift, window = np.append(0, np.cumsum(samples - counts)), min(_DRIFT_ROWS, len(steps))
    return counts if counts.min() >= 1 and np.abs(drift[window:] - drift[:-window]).max() < _MOST_DRIFT else None


def mean_step(time: Array, single: Array) -> tuple[float, float]:
    """The mean of the `single` steps, with no more digits than the clock supports, and the largest departure."""
    steps = np.diff(time)[single]
    mean = float(steps.mean())
    jitter = float(np.abs(steps - mean).max())
    # Along an unbroken run the errors of the steps cancel, all but those of its two ends.
    runs = np.count_nonzero(~single) + 1
    return _fewest_digits(mean, (jitter + np.spacing(np.abs(time).max())) * runs / len(steps)), jitter


def _fewest_digits(value: float, doubt: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((short for short in rounded if abs(short - value) <= doubt + 1e-14 * abs(value)), value)


def _fill(rows: Rows, slots: Array, dt: float) -> Rows:
    """Put each row in its slot; the slots between them repeat the inputs and have no outputs."""
    slots = np.rint(slots - slots[0]).astype(np.int64)
    held = rows[np.repeat(np.arange(len(slots)), np.diff(slots, append=slots[-1] + 1))]
    y = np.full(held.y.shape, np.nan)
    y[slots] = rows.y
    return Rows(rows.time[0] + dt * np.arange(len(y)), held.u, y, held.places)


def _interpolate(rows: Rows, dt: float) -> Rows:
    position = (rows.time - rows.time[0]) / dt
    ticks = np.rint(position)
    position = np.where(np.abs(position - ticks) < _ROUNDING, ticks, position)  # rounding must not delay an input
    grid, moves = np.arange(int(position[-1]) + 1), input_moves([(position, values) for values in rows.u.T])
    # Historians log each signal when it changes, so each output has times of its own.
    known = (~np.isnan(values) for values in rows.y.T)
    y = [output_at(position[k], values[k], grid, moves, np.ceil) for values, k in zip(rows.y.T, known, strict=True)]
    held = rows[np.searchsorted(position, grid, side="right") - 1]
    return Rows(rows.time[0] + dt * grid, held.u, np.column_stack(y), held.places)
