"""A trial in which nothing can bend the loop, run as one linear recursion and without the solver."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.models.recursion import run_system
from idcontrol.mpc.problem.objective import LIMITS
from idcontrol.mpc.problem.regulator import linear_law
from idcontrol.mpc.stepping.stepper import Stepper
from idcontrol.simulation.analysis import closed_loop_matrix
from idcontrol.simulation.dynamics import LinearDynamics
from idcontrol.simulation.plant import Noise, Plant, Wiring
from idcontrol.simulation.trial import Trial

if TYPE_CHECKING:
    from idcontrol.mpc.controller import MPC


def stays_linear(mpc: MPC, plant: Plant, trial: Trial) -> bool:
    """Whether the plant is linear, and the controller keeps to its linear law while it believes its readings."""
    form, sized = mpc.formulation, mpc.formulation.sized
    limited = any(np.isfinite(getattr(sized, name)).any() for name in LIMITS)
    aimed = (
        form.objective.has_targets or sized.S.any() or sized.zone.any() or form.feedback_detune != 1 or any(mpc._terms)
    )
    aimed = aimed or mpc._stepper.min_move.any() or bool(mpc.sensors) or type(mpc._stepper) is not Stepper
    events = trial.gain_changes, trial.limit_changes, trial.manual, trial.sensor_failures
    eventful = trial.preview or any(events) or bool(trial.schedule or form.scheduled)
    return isinstance(plant.dynamics, LinearDynamics) and not (plant.resolution.any() or limited or aimed or eventful)


def linear_traces(
    mpc: MPC, plant: Plant, wires: Wiring, setpoints: Array, noise: Noise
) -> tuple[Array, Array, Array] | None:
    """The manipulated inputs, and the outputs with and without sensor noise, from the controller's present state.

    None if the controller might set a reading aside, as in a loop that runs away.
    """
    form, stepper, system = mpc.formulation, mpc._stepper, plant.dynamics.linear
    model, (A, B, C, D) = form.model, linear_law(form, mpc.detune)
    assert system is not None
    n, ny, to_plant = len(system.A), len(system.C), np.argsort(wires.inputs)
    moved, sensed = system.B[:, plant.manipulated][:, wires.inputs], system.C[wires.outputs]
    uncontrolled = plant.y_op + noise.on_inputs @ system.D.T + noise.on_outputs
    measured = (plant.u_op + noise.on_inputs)[:, plant.measured][:, wires.measured]
    if not stepper.disturbances.surely_believes(measured, np.vstack([stepper.disturbance, measured[:-1]])):
        return None
    disturbances = measured - model.u_op[form.measured]
    readings = (uncontrolled + noise.on_sensors)[:, wires.outputs] - model.y_op
    given = np.hstack([readings, setpoints[:, wires.outputs] - model.y_op, disturbances])

    # The state is the plant's followed by the controller's, each about its own operating point.
    closed = closed_loop_matrix(system.A, moved, sensed, (A, B[:, :ny], C, D[:, :ny]))
    direct = given @ D.T + model.u_op[form.manipulated]
    noisy = np.zeros(n, dtype=bool) if noise.on_states is None else noise.on_states.any(axis=0)
    drivers = [direct - plant.u_op[plant.manipulated][wires.inputs], noise.on_inputs]
    drivers += [] if noise.on_states is None else [noise.on_states[:, noisy]]
    driven = linalg.block_diag(np.hstack([moved, system.B, np.eye(n)[:, noisy]]), B)
    expected_rows = np.pad(model.C, ((0, 0), (len(closed) - model.order - len(C), len(C))))
    shown = np.vstack([expected_rows, np.pad(system.C, ((0, 0), (0, len(A)))), np.hstack([D[:, :ny] @ sensed, C])])
    traces = run_system(closed, driven, shown, np.append(np.zeros(n), stepper.law_state), np.hstack([*drivers, given]))
    expected, z, u = np.hsplit(traces, [ny, 2 * ny])
    with np.errstate(all="ignore"):
        z = z + uncontrolled
        y = z + noise.on_sensors
        if not stepper.outputs.surely_believes(
            y[:, wires.outputs], model.y_op + expected + disturbances @ model.D[:, form.measured].T
        ):
            return None
    return (direct + u)[:, to_plant], y, z
