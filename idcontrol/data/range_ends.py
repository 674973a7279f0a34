"""What a sensor shows at the ends of its range: it stays there, or it wraps around like an angle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array

_PERIODS = np.array([2 * np.pi, 360.0, *2.0 ** np.arange(8, 33)])  # radians, degrees and an encoder's counter
_NEARLY_ROUND = 0.75  # of the period: the least that a wrap jumps, and the least range of a signal that wraps
_SMOOTH = 4.0  # times the steps beside it: the most that is left of a wrap once the period is taken off
_MOST = 0.8  # of the jumps must be so
_FEWEST_ROWS = 10  # at the end of the range
_PILED = 3  # times the rows at any other value, or just inside the end, which a signal that settles there would have
_JUST_INSIDE = 0.01  # of the range
_COARSE = 0.04  # of the range: with larger steps, rounding alone puts a steady value at the end


class Wraps(NamedTuple):
    """The `rows` that follow a jump of about one `period`."""

    rows: Array
    period: float


def wraps(values: Array) -> Wraps | None:
    """Jumps across the whole range, without which the signal goes on as it did before them."""
    span = np.ptp(values)
    period = _PERIODS[min(np.searchsorted(_PERIODS, span / (1 + 1e-3)), len(_PERIODS) - 1)]
    low, high = values.min() / period, values.max() / period
    if span < _NEARLY_ROUND * period or not any(start - 1e-3 <= low and high <= start + 1.001 for start in (0, -0.5)):
        return None
    steps = np.diff(values)
    if not len(jumps := np.flatnonzero(np.abs(steps) > period / 2)):
        return None
    left = np.abs(steps - period * np.rint(steps / period))
    others = np.pad(np.where(np.abs(steps) > period / 2, 0.0, left), 2)
    beside = np.maximum(others[jumps[:, None] + np.arange(5)].max(axis=1), np.median(left))
    smooth = (np.abs(steps[jumps]) > _NEARLY_ROUND * period) & (left[jumps] <= _SMOOTH * beside) & (beside > 0)
    return Wraps(jumps + 1, float(period)) if smooth.mean() > _MOST else None


def unwrapped(values: Array, period: float) -> Array:
    """Missing values stay so."""
    known, result = ~np.isnan(values), values.copy()
    result[known] = np.unwrap(values[known], period=period)
    return result


def censored(values: Array, resolution: float) -> list[Array]:
    """For each end of the range at which values pile up without having settled there, the rows at that end."""
    low, high, found = values.min(), values.max(), []
    for end in (low, high) if resolution < _COARSE * (high - low) else ():
        at_end = values == end
        # A simulated plant rests exactly until its test begins.
        if (count := np.count_nonzero(at_end[at_end.argmin() :])) < _FEWEST_ROWS:
            continue
        others = values[(values > low) & (values < high)]
        near = np.count_nonzero(np.abs(others - end) <= max(_JUST_INSIDE * (high - low), 1.5 * resolution))
        commonest = np.unique(others, return_counts=True)[1].max(initial=0)
        if len(others) > _FEWEST_ROWS and count > _PILED * max(near, commonest):
            found.append(np.flatnonzero(at_end))
    return found
