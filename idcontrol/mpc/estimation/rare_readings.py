"""Outputs whose readings come seldom, and perhaps late."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import warn
from idcontrol.models.innovation import InnovationModel

_OLDEST, _LONGEST_WAIT = (
    4,
    2,
)  # intervals: the age up to which a result is used, and the wait up to which it gains weight


class RareReadings:
    """The model's gain is that for a reading in every sample, so a rare one counts for all the samples since the last.

    `past` holds what was expected of the outputs, the newest first.
    """

    def __init__(self, model: InnovationModel, intervals: Array, horizon: int) -> None:
        self._names, self._rare, self._intervals = model.output_names, intervals > 1, intervals
        # One reading must not move its own estimate beyond itself.
        self._effects = np.abs(np.diagonal(model.impulse_response(horizon + 2, True)[1:], axis1=1, axis2=2)).max(axis=0)
        self._most = np.clip(1 / (self._effects + 1e-300), 1.0, np.where(self._rare, _LONGEST_WAIT * intervals, 1.0))
        self.waited, self.last = intervals.copy(), np.zeros(len(intervals))
        self.past = np.zeros((max(int(_OLDEST * intervals.max()), horizon), len(intervals)))

    @property
    def remembered(self) -> dict[str, Array]:
        return {"waited": self.waited, "last": self.last, "past": self.past}

    def start(self, y: Array) -> None:
        self.waited[:], self.last[:], self.past[:] = self._intervals, 0.0, y

    def current(self, y: Array, expected: Array, age: Array) -> Array:
        """Without the values that an analyser only repeats, and with late ones moved on to now by the model."""
        self.past[1:], self.past[0] = self.past[:-1], expected
        repeated, self.last[:] = self._rare & (y == self.last) & (age == 0), np.where(np.isfinite(y), y, self.last)
        for i in np.flatnonzero(too_old := (age >= len(self.past)) & np.isfinite(y)).tolist():
            warn(
                f"The result of {self._names[i]!r} is {age[i]} samples old, over {len(self.past) - 1}. It is not used."
            )
        then = self.past[np.where(too_old, 0, age * np.isfinite(y)), np.arange(len(y))]
        return np.where(repeated | too_old, np.nan, y + (expected - then))

    def weighted(self, innovations: Array, valid: Array) -> Array:
        self.waited += 1
        found = innovations * np.minimum(self.waited, self._most)
        self.waited[valid] = 0.0
        # A later result must not bring again what this one has already told.
        self.past += self._effects * found * self._rare
        return found
