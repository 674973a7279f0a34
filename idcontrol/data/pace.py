"""The pace of a logger, which may slow down while the plant is at rest."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array

_RUN = 5  # so many even steps in a row show a rate, and not a burst
_EVEN = 1.5  # the longest of them is less than this times the shortest
_FEWEST_RUNS = 0.1  # the share of a record's rows that a faster rate must hold
_WIDEST_RANGE = 10_000  # from a logger's fastest rate to its slowest; beyond it are damaged timestamps


def usual_step(steps: Array) -> float:
    """Return the median step, or that of a faster rate which the logger keeps up for a part of the record."""
    median = float(np.quantile(steps, 0.5, method="lower"))
    runs = [steps[k : len(steps) // _RUN * _RUN : _RUN] for k in range(_RUN)]
    longest, shortest = np.maximum.reduce(runs), np.minimum.reduce(runs)
    fast = (longest < _EVEN * shortest) & (_EVEN * longest < median) & (_WIDEST_RANGE * shortest > median)
    if np.count_nonzero(fast) <= _FEWEST_RUNS * len(fast):
        return median
    return float(np.quantile(runs[0][fast], 0.5, method="lower"))


def pace_around(steps: Array, chosen: Array, usual: float) -> Array:
    """Return the logger's pace around the steps at the `chosen` positions.

    That is the second longest of the two steps on either side. So an outage stands out from it, as do the two around a
    lone row, while the steps of a slow stretch do not.
    """
    around = np.pad(steps, 2)[chosen[:, None] + np.array([0, 1, 3, 4])]
    pace = np.sort(around, axis=1)[:, -2]
    return np.where((usual < pace) & (pace < _WIDEST_RANGE * usual), pace, usual)
