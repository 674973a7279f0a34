"""The last samples of a run, from which an estimate can be made anew."""

from __future__ import annotations

from collections import deque

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.runtime.in_service import InService

_HORIZONS, _FEWEST = 3, 100  # a predictor forgets its start within so many horizons, or samples


class Recent:
    """A row has a sample's believed outputs, the inputs that acted after it, and the readbacks that these led to."""

    def __init__(self, service: InService) -> None:
        self._service, length = service, max(_HORIZONS * service.mpc.objective.horizon, _FEWEST)
        self._rows: deque[tuple[Array, Array, Array]] = deque(maxlen=length)

    def __len__(self) -> int:
        return len(self._rows)

    def clear(self) -> None:
        self._rows.clear()

    def add(self, inputs: Array, y: Array) -> None:
        """End a sample with all the model's inputs."""
        self._rows.append((inputs, y, np.full(len(self._service.inputs), np.nan)))

    def read_back(self, readback: Array) -> None:
        """Complete the last row with the next sample's readbacks."""
        if self._rows:
            self._rows[-1][2][:] = readback

    def rewrite(self, j: int, values: Array) -> None:
        """Correct the past of a manipulated input."""
        place = self._service.mpc.formulation.manipulated[j]
        for (inputs, _, _), value in zip(self._rows, values, strict=True):
            inputs[place] = value

    @property
    def readbacks(self) -> Array:
        return np.array([row[2] for row in self._rows])

    @property
    def record(self) -> Data:
        model, (u, y, _) = self._service.mpc.model, zip(*self._rows, strict=True)
        return Data(u, y, model.dt, input_names=model.input_names, output_names=model.output_names, check=False)
