"""The MPC's cost and limits with the outputs as decisions, which each step then ties to its own predictions."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from idcontrol._checks import Array, one_of
from idcontrol.errors import ArgumentError
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.estimation.offset_free import DISTURBANCE_MODELS
from idcontrol.mpc.problem.formulation import Formulation, offset_pole
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.schedule import Rows


class NonlinearFormulation(Formulation):
    """`observer` is None where offsets are not estimated."""

    model: NonlinearModel
    outputs_are_decisions = True

    def __init__(
        self,
        model: NonlinearModel,
        objective: Objective,
        offset_free: bool | float = True,
        measured: Iterable[str | int] = (),
        disturbance_model: str = "output",
        observer: Observer | None = None,
        scheduled: Rows | None = None,
    ) -> None:
        if isinstance(objective, Objective) and (lacking := linear_only(objective)):
            raise ArgumentError(f"A nonlinear model takes no {lacking}. Leave that out, or control with model.at().")
        if observer is not None and observer.intervals:
            raise ArgumentError("The filter of a nonlinear model weighs a rare reading by itself. Leave intervals out.")
        if observer is not None and (observer.periods or observer.feedback_detune != 1):
            raise ArgumentError(
                "A nonlinear model takes no periods or feedback_detune. Leave them out, or control with model.at()."
            )
        plain = offset_free is False or offset_free is np.False_
        estimation = (disturbance_model, observer) if plain else ("output", None)
        super().__init__(model, objective, False, measured, *estimation, scheduled)
        one_of("disturbance_model", disturbance_model, list(DISTURBANCE_MODELS))
        self.observer = None
        if not plain:
            stated = 1 / (1 - offset_pole(offset_free, model, objective.horizon, observer))
            time = max(float(objective.horizon), 2.0) if isinstance(offset_free, bool | np.bool_) else stated
            self.observer = observer or Observer(time / 2 if time > 2 else time, time)

    def about(self, inputs: Array) -> Formulation:
        local = self.model.linear_at(*self.model.steady_state(inputs))
        return Formulation(local, self.objective, bool(self.observer), self.measured, observer=self.observer)

    def _outputs(self) -> Array:
        super()._outputs()
        rows = np.eye(self.decisions, self.decisions + self.size)[self.zones.stop :]
        return rows.reshape(self.objective.horizon, len(self.model.C), -1)


def linear_only(objective: Objective) -> str | None:
    """The setting of an objective, if any, that rests on a linear model."""
    if objective.has_targets:
        return "steady-state targets, prices or ranks"
    if objective.u_levels is not None:
        return "u_levels"
    return "terminal_cost" if objective.terminal_cost else None
