"""A trial in which nothing can bend the loop, run as one linear recursion and without the solver."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.mpc.estimates import state_after
from idcontrol.mpc.formulation import Formulation
from idcontrol.mpc.objective import LIMITS
from idcontrol.mpc.readings import are_all_plausible
from idcontrol.mpc.scales import typical_sizes
from idcontrol.simulation.dynamics import LinearDynamics
from idcontrol.simulation.plant import Noise, Plant, Wiring
from idcontrol.simulation.trial import Trial


def stays_linear(form: Formulation, plant: Plant, trial: Trial) -> bool:
    """Whether the plant is linear, and the controller keeps to its linear law throughout the trial."""
    sized = form.sized
    limited = any(np.isfinite(getattr(sized, name)).any() for name in LIMITS)
    aimed = form.objective.has_targets or sized.S.any() or sized.zone.any()
    eventful = trial.preview or trial.gain_changes or trial.limit_changes or trial.manual or trial.sensor_failures
    return isinstance(plant.dynamics, LinearDynamics) and not (plant.resolution.any() or limited or aimed or eventful)


def linear_traces(
    form: Formulation, detune: float, rest: Data, plant: Plant, wires: Wiring, setpoints: Array, noise: Noise
) -> tuple[Array, Array, Array] | None:
    """The manipulated inputs, and the outputs with and without sensor noise, after taking over at `rest`.

    None if a reading is so surprising that the controller might set it aside, as in a loop that runs away.
    """
    model, system, (A, B, C, D) = form.model, plant.dynamics.linear, form.linear_law(detune)
    assert system is not None
    n, ny, to_plant = len(system.A), len(system.C), np.argsort(wires.inputs)
    moved, sensed = system.B[:, plant.manipulated][:, wires.inputs], system.C[wires.outputs]
    uncontrolled = plant.y_op + noise.on_inputs @ system.D.T + noise.on_outputs
    disturbances = (plant.u_op + noise.on_inputs)[:, plant.measured][:, wires.measured] - model.u_op[form.measured]
    readings = (uncontrolled + noise.on_sensors)[:, wires.outputs] - model.y_op
    given = np.hstack([readings, setpoints[:, wires.outputs] - model.y_op, disturbances])

    # The state is the plant's followed by the controller's, each about its own operating point.
    to_inputs = np.hstack([D[:, :ny] @ sensed, C])
    closed = np.block([[system.A, np.zeros((n, len(A)))], [B[:, :ny] @ sensed, A]])
    closed[:n] += moved @ to_inputs
    direct = given @ D.T + model.u_op[form.manipulated]
    on_plant = (direct - plant.u_op[plant.manipulated][wires.inputs]) @ moved.T + noise.on_inputs @ system.B.T
    forcing = np.hstack([on_plant if noise.on_states is None else on_plant + noise.on_states, given @ B.T])
    states = np.vstack([np.append(np.zeros(n), _first_state(form, rest)), forcing[:-1]])
    with np.errstate(all="ignore"):
        for before, after in pairwise(states):
            after += closed @ before
        estimates = states[:, -model.order - len(C) : -len(C)]
        expected = estimates @ model.C.T + disturbances @ model.D[:, form.measured].T
        surprises = readings + states[:, :n] @ sensed.T - expected
    if not are_all_plausible(surprises, typical_sizes(form).outputs):
        return None
    z = uncontrolled + states[:, :n] @ system.C.T
    return (direct + states @ to_inputs.T)[:, to_plant], z + noise.on_sensors, z


def _first_state(form: Formulation, rest: Data) -> Array:
    """That of `Formulation.linear_law`."""
    model = form.model
    estimate, inputs = state_after(model, rest), rest.u[-1] - model.u_op
    references = (model.C @ estimate + model.D @ inputs)[form.reference_poles > 0]
    return np.concatenate([references, estimate, inputs[form.manipulated]])
