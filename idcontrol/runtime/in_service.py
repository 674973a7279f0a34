"""The controller that a run uses now."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.levels import by_input, ranges_of
from idcontrol.mpc.problem.objective import Objective, SizedObjective

Span = tuple[float, float]


class InService:
    """All parts of the runner share this, so a new `mpc` with the same signals reaches them at once."""

    def __init__(self, mpc: MPC) -> None:
        self.mpc, self.inputs, self.outputs = mpc, mpc.input_names, mpc.model.output_names
        self.disturbances = tuple(mpc.model.input_names[j] for j in mpc.formulation.measured)
        self._known: tuple[Objective, SizedObjective, list[Array | None]] | None = None

    @property
    def signals(self) -> tuple[str, ...]:
        return *self.inputs, *self.disturbances, *self.outputs

    @property
    def stated(self) -> SizedObjective:
        """The objective with its engineering limits, whatever is scheduled or in manual."""
        return self._settings()[1]

    def spans(self, j: int, low: float, high: float) -> list[Span]:
        """Return the stretches from `low` to `high` that an input's levels allow."""
        levels = self._settings()[2][j]
        spans = [(low, high)] if levels is None else [(max(start, low), min(end, high)) for start, end in levels]
        return [(float(start), float(end)) for start, end in spans if start <= end]

    def _settings(self) -> tuple[Objective, SizedObjective, list[Array | None]]:
        objective = self.mpc.objective
        if self._known is None or self._known[0] is not objective:
            ordered = objective.for_signals(self.outputs, self.inputs)
            levels = [ranges_of(own) for own in by_input(ordered.u_levels, self.inputs)]
            self._known = objective, ordered.sized(len(self.outputs), len(self.inputs)), levels
        return self._known


def key(signal: str, what: str) -> str:
    """Return the name of something that belongs to a signal, such as "level max", in a reading or in the log."""
    return f"{signal} {what}"


def among(names: Sequence[str], chosen: Container[str]) -> Array:
    """Flag the names that are chosen."""
    return np.array([name in chosen for name in names], dtype=bool)
