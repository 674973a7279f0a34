"""The constants of an exported controller that lie outside its QP."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.codes import CODES
from idcontrol.mpc.estimation.starts import at_rest
from idcontrol.mpc.export.layout import Layout
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import BY_OUTPUT
from idcontrol.mpc.problem.schedule import PRICES
from idcontrol.mpc.problem.spread import backed_off
from idcontrol.mpc.stepping.stepper import Stepper
from idcontrol.mpc.supervision.service import RUNAWAY, tolerances


def advance(form: Formulation) -> Array:
    """Return the matrix from [free state; manipulated inputs; disturbances] to the outputs and the next free state."""
    model = form.model
    both = np.vstack([model.C, model.A])
    return np.hstack([both, both @ model.B[:, [*form.manipulated, *form.measured]]])


def predictor_tables(stepper: Stepper) -> dict[str, Array]:
    """Inputs are ordered with the manipulated ones first."""
    form, stated, model = stepper.form, stepper.form.stated, stepper.form.model
    order, ny, u_op = [*form.manipulated, *form.measured], len(model.C), model.u_op[form.manipulated]
    units = np.eye(ny + len(order))
    inputs = units[ny:][np.argsort(order)]
    return {
        "gain": model.K,
        "direct": model.D[:, form.measured],
        "rest": at_rest(model, inputs, units[:ny]) - model.B @ inputs,
        "origin": np.concatenate([model.y_op, model.u_op[form.measured], u_op]),
        "limits": np.array([stated.u_min, stated.u_max, stated.du_max]).T,
        "least_move": stepper.min_move if stepper.min_move.any() else np.empty(0),
        "valid": np.hstack([stepper.outputs.bounds, stepper.disturbances.bounds]).T,
        "outage": np.transpose([RUNAWAY * stepper.planner.scales.outputs, tolerances(stepper)]),
        "poles": form.reference_poles if form.reference_poles.any() else np.empty(0),
        "feedback": stepper.planner.feedback_dynamics[model.order :] if len(stepper.fed_back) else np.empty(0),
        "codes": CODES,
        "weighed": (np.diag(stated.Q) > 0).astype(int),
    }


def schedule_tables(stepper: Stepper, layout: Layout) -> dict[str, Array]:
    """A setting's table has for each signal the objective's value, whether it is scheduled, and a typical size."""
    form, scales, stated = stepper.form, stepper.planner.scales, stepper.form.stated
    tables = {}
    for name in [*layout.varying, *(name for name in PRICES if form.pays_prices)]:
        sizes = scales.outputs if name in BY_OUTPUT else scales.inputs
        scheduled = layout.scheduled.get(name, np.zeros(len(sizes)))
        tables[name] = np.transpose([getattr(stated, name), scheduled, sizes / scales.cost ** (name in PRICES)])
    if "u_min" in layout.varying:
        tables["move_times"] = np.append(form.objective.move_times, len(form.y))
    if form.objective.violation_chance and "y_min" in layout.varying:
        tables["back_off"] = stepper.planner.back_off
    elif form.objective.violation_chance:
        inside = backed_off(stated.y_min, stated.y_max, stepper.planner.back_off[-1])
        tables["inside"] = np.transpose(inside - form.model.y_op)
    return tables
