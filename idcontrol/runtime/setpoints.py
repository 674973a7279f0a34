"""Whose setpoint is followed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array
from idcontrol._labels import numbers_in_order
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.schedule import filled, held
from idcontrol.runtime.in_service import InService

Setpoint = ArrayLike | Callable[[int], ArrayLike] | None


class Setpoints:
    """The caller's setpoint wins over the plant's, and that over an earlier one.

    An output that has none is held at the reading from which control began. Only `chosen` ones outlast the run.
    """

    def __init__(self, service: InService, given: Setpoint) -> None:
        self._service, self._given = service, given if callable(given) else _checked(given, service)
        self.chosen = self._found = np.full(len(service.outputs), np.nan)
        self._rows = self.chosen[None]
        self._leaves_free = given is not None and service.mpc.objective.has_targets
        """Under steady-state targets, the caller frees an output by giving it NaN."""

    @property
    def values(self) -> Array:
        """Those of the next sample."""
        return filled(self.chosen, self._found)

    @property
    def rows(self) -> Array:
        """Those from the next sample on."""
        return filled(self._rows, self.values)

    @property
    def wanting(self) -> Array:
        """Flags for the outputs that need a setpoint, and take it from their readings."""
        return np.isnan(self.chosen) & (np.diag(self._service.mpc.formulation.sized.Q) > 0) & (not self._leaves_free)

    def update(self, sample: int, of_the_plant: Array) -> None:
        """Take this sample's rows."""
        if callable(self._given):
            given = _checked(self._given(sample), self._service)
        else:
            given = self._given[min(sample + 1, len(self._given) - 1) :][: self._service.mpc.objective.horizon]
        count = max(len(given), len(of_the_plant))
        self._rows = filled(held(given, 0, count), held(of_the_plant, 0, count))
        self.chosen = filled(self._rows[0], self.chosen)

    def hold(self, y: Array) -> None:
        """Take these readings for the outputs without a setpoint."""
        if not self._leaves_free:
            self._found = filled(y, self._found)

    def adopt(self, outputs: Array) -> None:
        """Keep the present setpoints of the flagged outputs, which are being controlled to them."""
        self.chosen = np.where(outputs, self.values, self.chosen)


def _checked(given: ArrayLike | None, service: InService) -> Array:
    """Return the caller's setpoints as rows."""
    outputs = service.outputs
    values = numbers_in_order("setpoint", given, outputs)
    rows = np.full((1, len(outputs)), values) if values.ndim == 0 else values
    rows = rows.reshape((-1, 1) if len(outputs) == 1 else (1, -1)) if rows.ndim == 1 else rows
    if rows.shape[1:] != (len(outputs),) or not len(rows):
        raise ArgumentError(
            f"setpoint has shape {values.shape}; give one number, one for each of {list(outputs)}, or rows of those."
        )
    if np.isinf(rows).any():
        raise ArgumentError("setpoint holds infinity. Give numbers, or NaN for an output without one.")
    return rows
