"""The recent past of a loop."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array


class History:
    """The last samples of all inputs, of their readbacks' offsets, of the readings in use, and of the setpoints."""

    def __init__(self, length: int, inputs: int, outputs: int) -> None:
        self._rows, self._length, self._end = np.zeros((2 * length, 2 * (inputs + outputs))), length, 0
        self._u, self._offsets, self._y, self._setpoints = np.hsplit(self._rows, np.cumsum([inputs, inputs, outputs]))
        self.sample = 0
        """The number of the coming sample."""

    def __len__(self) -> int:
        return min(self._end, self._length)

    def add(self, u: Array, offsets: Array, y: Array, setpoints: Array) -> None:
        if self._end == len(self._rows):
            self._rows[: self._length], self._end = self._rows[self._length :], self._length
        self._u[self._end], self._offsets[self._end] = u, offsets
        self._y[self._end], self._setpoints[self._end] = y, setpoints
        self._end, self.sample = self._end + 1, self.sample + 1

    def clear(self) -> None:
        self._end = 0

    @property
    def u(self) -> Array:
        return self._u[self._end - len(self) : self._end]

    @property
    def offsets(self) -> Array:
        return self._offsets[self._end - len(self) : self._end]

    @property
    def y(self) -> Array:
        return self._y[self._end - len(self) : self._end]

    @property
    def setpoints(self) -> Array:
        return self._setpoints[self._end - len(self) : self._end]

    def row(self, sample: int) -> int:
        """Return the row of a sample, or the first if it has been forgotten."""
        return max(len(self) - (self.sample - sample), 0)

    def usual_inputs(self, sample: int, span: int) -> Array:
        """Return the middle of the inputs over so many samples before this one."""
        row = max(self.row(sample), 1)
        return np.median(self.u[max(row - span, 0) : row], axis=0)
