"""The formulation and the stepper that suit a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from idcontrol._threads import one_blas_thread
from idcontrol.errors import warn
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.nonlinear_formulation import NonlinearFormulation
from idcontrol.mpc.problem.nonlinear_planner import NonlinearPlanner
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.planner import Planner
from idcontrol.mpc.problem.scales import Scales, typical_sizes
from idcontrol.mpc.problem.schedule import Rows
from idcontrol.mpc.problem.statement import Constraints, Cost
from idcontrol.mpc.stepping.nonlinear_stepper import NonlinearStepper
from idcontrol.mpc.stepping.stepper import Stepper


def formulation_for(
    model: InnovationModel, objective: Objective, options: Mapping[str, Any], scheduled: Rows | None = None
) -> Formulation:
    """`options` are arguments of `MPC`."""
    given = {name: options[name] for name in ("offset_free", "measured", "disturbance_model", "observer")}
    with one_blas_thread():
        if isinstance(model, NonlinearModel):
            return NonlinearFormulation(model, objective, **given, scheduled=scheduled)
        return Formulation(model, objective, **given, scheduled=scheduled)


def stepper_for(
    form: Formulation,
    detune: float,
    terms: tuple[Constraints | None, Cost | None],
    options: Mapping[str, Any],
    scales: Scales | None = None,
) -> Stepper:
    planning, stepping = (
        (form, scales or typical_sizes(form), detune, terms, options["solver"]),
        (options["valid"], options["min_move"]),
    )
    if not form.reached.any():
        warn(f"No input reaches an output within the horizon of {len(form.y)}. It must span the dead time.")
    if isinstance(form, NonlinearFormulation):
        return NonlinearStepper(NonlinearPlanner(*planning), *stepping)
    return Stepper(Planner(*planning), *stepping)
