"""Which signals of a record are inputs, by what leads what, and how fast the record needs to be sampled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol.data.record import Data

INPUT, OUTPUT, CONSTANT, COUNTER = "input", "output", "constant", "counter"

_MOST_ROWS, _MOST_TERMS, _ROWS_FOR_A_TERM = 20_000, 600, 4
_CHANCE, _SIGNIFICANT = 2.5, 4.0  # times the mean deviance by chance, which real signals often exceed
_CLEARLY = 3.0  # times the strength in the other direction
_COUNTER_SPREAD = 1e-3  # of the mean step: no measured signal rises so evenly
_JUMP, _STILL = 0.05, 0.002  # of a signal's range: a larger change is a move, and a smaller one is noise on a level
_WAY_IN_JUMPS = 0.8  # a stepped signal makes at least this share of its way in jumps
_DRIFTING_ROWS, _JUMPING_ROWS = 0.1, 0.3  # and creeps or jumps in fewer rows than these shares
_CHAINED_JUMPS = 0.3  # share of its jumps that may follow another, as most of a fast output's do
_RESTING_ROWS = 0.9  # a signal that rests exactly in so many rows was set, however it gets from level to level
_MIDDLE, _OUTER_ROWS = 0.3, 0.97  # a switched signal keeps this far from the middle of its range, in this share of rows
_SWITCHING_ROWS = 0.01  # and crosses that middle at once in at least this share
_FEWEST_LEVELS = 5  # a signal that passes through so many, one at a time, is a coarse sensor's
_OVERSAMPLED, _ENOUGH, _FEWEST_ROWS = 60, 12, 300  # samples in a time constant; and the rows that must be left


def guess_roles(record: Data) -> tuple[list[str], list[bool]]:
    """The role of each of the record's outputs, and whether it is sure.

    A signal follows if the others' past helps to predict it, and leads if its own past helps to predict another
    (Granger causality). An output follows. An input does not, or under feedback leads more than it follows.
    """
    signals = _filled(record)
    roles, sure = [_plain_role(values) for values in signals.T], np.ones(signals.shape[1], dtype=bool)
    moving = [k for k, role in enumerate(roles) if role == OUTPUT]
    stepped = np.array([_is_stepped(signals[:, k]) for k in moving], dtype=bool)
    if len(moving) < 2:
        inputs, sure[moving] = stepped, ~stepped
    elif (strengths := _strengths(signals[:_MOST_ROWS, moving], stepped)) is None:
        inputs, sure[moving] = stepped & ~stepped.all(), False
    else:
        follows, leads = strengths
        follower, leader = follows > _SIGNIFICANT, leads > _SIGNIFICANT
        ahead = ~follower & ~leader | (leads > _CLEARLY * follows) | (follows < _CHANCE)
        inputs = np.where(stepped, ~follower | (follows < _CLEARLY * leads), ahead)
        if inputs.all():  # nothing follows, so only the look of a signal is left
            inputs = stepped & ~stepped.all()
        elif not inputs.any():
            inputs = leads > follows
        # Beside a test's steps, a smooth signal that follows nothing may be a load, or an output left unmoved.
        clear_inputs = inputs & leader & ~follower & (stepped | ~stepped[inputs].any())
        # Under feedback every signal follows another, and an input that moves all the time passes for an output.
        sure[moving] = clear_inputs | (~inputs & follower & (follows > leads) & clear_inputs.any())
    for k in np.array(moving)[inputs]:
        roles[k] = INPUT
    return roles, sure.tolist()


def slower_sample_time(record: Data, roles: Sequence[str]) -> float | None:
    """A round sample time that still shows the fastest output and every step, if the present one is far shorter."""
    signals = _filled(record)
    pace = min((_time_constant(signals[:, k]) for k, role in enumerate(roles) if role == OUTPUT), default=0)
    factor = min(pace / _ENOUGH, len(record) / _FEWEST_ROWS)
    for values in (signals[:, k] for k, role in enumerate(roles) if role == INPUT):
        holds = np.diff(np.flatnonzero(np.abs(np.diff(values)) > 2 * _JUMP * np.ptp(values)))
        factor = min(factor, np.quantile(holds, 0.25) / 2 if len(holds) else np.inf)
    if pace < _OVERSAMPLED or factor < 3:
        return None
    decade = 10 ** np.floor(np.log10(factor * record.dt))
    return float(max(step * decade for step in (1, 2, 5) if step * decade <= factor * record.dt * (1 + 1e-9)))


def _filled(record: Data) -> Array:
    values = record.y.copy()
    for fault in (fault for fault in record.faults if fault.kind in ("sentinel", "spike")):
        values[fault.rows, record.output_names.index(fault.signal)] = np.nan
    return pd.DataFrame(values).ffill().bfill().fillna(0.0).to_numpy()


def _plain_role(values: Array) -> str:
    steps = np.diff(values)
    if np.ptp(values) == 0:
        return CONSTANT
    return COUNTER if len(steps) > 3 and np.ptp(steps) < _COUNTER_SPREAD * abs(steps.mean()) else OUTPUT


def _is_stepped(values: Array) -> bool:
    """Whether a signal moves as one that is set or switched does."""
    sizes = np.abs(np.diff(values)) / (span := np.ptp(values))
    if sizes.max() < 1.5 * sizes[sizes > 0].min() and sizes.max() * _FEWEST_LEVELS <= 1:
        return False
    jumps, between = sizes > _JUMP, (sizes > _STILL) & (sizes <= _JUMP)
    rests = between.mean() < _DRIFTING_ROWS and jumps.mean() < _JUMPING_ROWS
    stepped = rests and sizes[jumps].sum() > _WAY_IN_JUMPS * sizes.sum()
    outer = np.abs(values - values.min() - span / 2) > _MIDDLE * span
    two_levels = outer.mean() > _OUTER_ROWS and np.mean(sizes > 2 * _MIDDLE) > _SWITCHING_ROWS
    single_jumps = np.sum(jumps[1:] & jumps[:-1]) <= _CHAINED_JUMPS * jumps.sum()
    return bool(two_levels or (stepped and (single_jumps or np.mean(sizes == 0) > _RESTING_ROWS)))


def _strengths(signals: Array, stepped: Array) -> tuple[Array, Array] | None:
    """How much each signal follows and leads any other, in units of chance; None if the record is too short to tell.

    A signal's past is summed over windows that double in length, so that a few terms reach any dead time and lag.
    """
    samples, count = signals.shape
    terms = min(int(np.log2(samples / 8 + 1)) + 3, min(samples // _ROWS_FOR_A_TERM, _MOST_TERMS) // count)
    if terms < 3:
        return None
    unit = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
    windows = np.array([1, 2, 3, *2 ** np.arange(2, terms - 1)])
    sums, rows = np.cumsum(np.pad(unit, ((windows[-1] + 1, 0), (0, 0)), "edge"), axis=0), np.arange(4, samples)
    past = np.stack([(sums[rows + windows[-1]] - sums[rows + windows[-1] - w]) / w for w in windows], axis=2)
    past, now = past.reshape(len(rows), -1) - past.mean(axis=0).ravel(), unit[rows] - unit[rows].mean(axis=0)
    inverse = np.linalg.inv(past.T @ past + 1e-9 * len(rows) * np.eye(count * terms))
    weights = inverse @ (past.T @ now)
    left = np.sum((now - past @ weights) ** 2, axis=0) + 1e-9 * len(rows)

    def strength(sources: Array, targets: Array | int) -> Array:
        """The deviance that is lost without the past of the sources, for each of their terms."""
        own = (sources[:, None] * terms + np.arange(terms)).ravel()
        part = weights[own][:, targets]
        lost = np.sum(part * np.linalg.solve(inverse[np.ix_(own, own)], part), axis=0)
        return (len(rows) - count * terms) * np.log1p(np.maximum(lost, 0) / left[targets]) / len(own)

    every = np.arange(count)
    pairs = np.array([strength(every[[k]], every) for k in every]) * (1 - np.eye(count))
    pairs[np.ix_(stepped, stepped)] *= stepped.all()  # the steps of one test plan predict each other
    # Sources that move alike stand in for each other, so they are also left out together.
    together = [0.0 if stepped[k] else float(strength(np.delete(every, k), k)) for k in range(count)]
    return np.maximum(pairs.max(axis=0), together), pairs.max(axis=1)


def _time_constant(values: Array) -> int:
    """Roughly, in samples: twice the lag up to which the mean squared change grows as a smooth signal's does."""
    lags = 2 ** np.arange(int(np.log2(len(values) / 2 + 1)))
    squares = np.array([np.mean((values[lag:] - values[:-lag]) ** 2) for lag in lags])
    growth = np.diff(squares)
    # Growth by 4 for each doubling is smooth, and by 2 is that of steps. Noise adds the same at every lag.
    bent = (growth[:-1] > squares[:1] / 2) & (growth[1:] < 2.8 * growth[:-1])
    return int(2 * lags[bent.argmax()]) if bent.any() else 0
