"""The run that an exported controller's self-test replays."""

from __future__ import annotations

import math
import warnings

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolWarning
from idcontrol.mpc.problem.schedule import PRICES, Rows
from idcontrol.mpc.stepping.stepper import Stepper
from idcontrol.mpc.supervision.essentials import Essentials

_STEPS, _HOLD = 80, 16


def recorded_run(stepper: Stepper, preview: bool) -> Rows:
    """Return the rows of a loop on the controller's own model, with limits reached and readings missing.

    They are "y", the "moves", and what the steps were given. With `preview`, each was given all rows from its own on.
    """
    form, spans, rng = stepper.form, _excursions(stepper), np.random.default_rng(0)
    model, state, readings, moves = form.model, np.zeros(form.model.order), [], []
    given = _task(stepper, spans, rng)
    stepper.start(state, model.u_op)
    for k in range(_STEPS):
        y = model.y_op + model.C @ state + 0.01 * spans * rng.standard_normal(len(model.C))
        if np.abs((y - model.y_op) / spans).max() > 10:  # an unstable model has escaped its limits
            break
        y[rng.random(len(y)) < 0.05] = np.nan
        shown = {name: rows[k : None if preview else k + 1] for name, rows in given.items()}
        stepper.take(shown.pop("setpoint"), shown.pop("disturbance", None), shown)
        with warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
            stepper.step(y)
        readings.append(y)
        moves.append(stepper.applied.copy())
        state = model.A @ state + model.B @ (stepper.inputs - model.u_op)
    return {"y": np.array(readings), "moves": np.array(moves)} | given


def _task(stepper: Stepper, spans: Array, rng: np.random.Generator) -> Rows:
    """Return setpoints, disturbances and a schedule that change now and then. Limits lie inside the typical ones."""
    form, model, sized = stepper.form, stepper.form.model, stepper.form.sized

    def steps(low: float, high: float, signals: int) -> Array:
        return np.repeat(rng.uniform(low, high, (_STEPS // _HOLD, signals)), _HOLD, axis=0)

    sizes = np.where(np.arange(_STEPS) // _HOLD % 2, 0.1, 0.7)[:, None] * spans
    task = {"setpoint": model.y_op + sizes * steps(-1, 1, len(spans))}
    if form.measured:
        effects = np.abs(model.step_response(len(form.y) + 1)[..., form.measured]).max(axis=0) / spans[:, None]
        sizes = np.where(effects.any(axis=0), 0.1 / (effects.max(axis=0) + 1e-300), 0.0)
        task["disturbance"] = model.u_op[form.measured] + sizes * steps(-1, 1, len(sizes))
    rooms = {"y": np.minimum(sized.y_max - sized.y_min, spans)}
    rooms["u"] = np.minimum(sized.u_max - sized.u_min, stepper.planner.scales.inputs)
    for name, typical in form.scheduled.items():
        shares = steps(0, 0.3, len(typical))
        if name in PRICES:
            task[name] = typical * (1 - 2 * shares)
        else:
            task[name] = typical + shares * rooms[name[0]] * (1 if name.endswith("min") else -1)
    return task


def _excursions(stepper: Stepper) -> Array:
    """Return the sizes of the outputs' moves. An unstable plant must stay where its inputs can bring it back."""
    form, scales = stepper.form, stepper.planner.scales
    if math.isinf(doubling := Essentials(form, scales.outputs).doubling_time):
        return scales.outputs
    steps = form.model.step_response(math.ceil(doubling) + form.model.order + 1)[..., form.manipulated]
    moves = np.minimum(np.minimum(form.sized.u_max - form.sized.u_min, form.sized.du_max * doubling), 1e100)
    # Each response counts from its dead time on, for as long as the fastest mode takes to double.
    reach = np.abs(steps * (np.cumsum(steps != 0, axis=0) <= math.ceil(doubling))).max(axis=0)
    return np.where(reach @ moves > 0, np.minimum(scales.outputs, reach @ moves / 4), scales.outputs)
