"""The last samples of a run, from which an estimate can be made anew."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.runtime.in_service import InService

_HORIZONS, _FEWEST = 3, 100  # a predictor forgets its start within so many horizons, or samples


class Row(NamedTuple):
    """A sample's valid outputs, and all the inputs that are taken to have acted after it.

    Of the manipulated inputs it also has what was `written`, and the `readback` that this led to.
    """

    y: Array
    u: Array
    written: Array
    readback: Array


class Recent:
    def __init__(self, service: InService) -> None:
        self._service, length = service, max(_HORIZONS * service.mpc.objective.horizon, _FEWEST)
        self._rows: deque[Row] = deque(maxlen=length)

    def __len__(self) -> int:
        return len(self._rows)

    def clear(self) -> None:
        self._rows.clear()

    def add(self, y: Array, u: Array, written: Array) -> None:
        self._rows.append(Row(y, u, written, np.full(len(written), np.nan)))

    def read_back(self, readback: Array) -> None:
        """Complete the last row with the next sample's readbacks."""
        if self._rows:
            self._rows[-1].readback[:] = readback

    def rewrite(self, j: int, values: Array) -> None:
        """Correct the past of a manipulated input."""
        place = self._service.mpc.formulation.manipulated[j]
        for row, value in zip(self._rows, values, strict=True):
            row.u[place] = value

    @property
    def columns(self) -> Row:
        """All the rows as arrays."""
        return Row(*map(np.array, zip(*self._rows, strict=True)))

    @property
    def record(self) -> Data:
        model, rows = self._service.mpc.model, self.columns
        return Data(
            rows.u, rows.y, model.dt, input_names=model.input_names, output_names=model.output_names, check=False
        )
