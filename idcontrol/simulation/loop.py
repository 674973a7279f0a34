"""Closed-loop trials."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, signal_indices
from idcontrol.errors import ArgumentError, IdcontrolWarning, warn
from idcontrol.mpc.problem.objective import Objective, SizedObjective
from idcontrol.mpc.problem.schedule import Rows, filled, held, stated_value
from idcontrol.simulation.controllers import as_controller
from idcontrol.simulation.fmu import RunEnded
from idcontrol.simulation.linear_loop import linear_traces, stays_linear
from idcontrol.simulation.operators import MPCOperator, operator_for
from idcontrol.simulation.plant import Noise, Plant, as_plant
from idcontrol.simulation.scores import LoopResult
from idcontrol.simulation.trial import Trial

Seed = int | Sequence[int]
_RUNAWAY = 1e9  # times the size of what drives the loop


class Traces(NamedTuple):
    """The manipulated inputs, the measured and the noise-free outputs, and why the plant stopped if it did."""

    u: Array
    y: Array
    z: Array
    stopped: str | None = None


def simulate_loop(
    mpc: Any, plant: Any, trial: Trial | ArrayLike, seed: Seed = 0, *, objective: Objective | None = None
) -> LoopResult:
    """Let a controller take over a plant at rest, and run a trial.

    Parameters
    ----------
    mpc : MPC, any other `Controller`, or a python-control system
        A system takes the errors, setpoint - y, or [y; setpoint; disturbances], and gives deviations of the inputs.
        Its signals are matched by name, or by position where it has none of the plant's names.
    plant : Plant, or anything that one can be made from
    trial : Trial, or the setpoints of every sample
    seed : int
        The same seed gives every controller the same noise.
    objective : Objective, optional
        Scores the loop; by default the controller's own, or else ``Objective()``. Its hard limits are those of the
        actuators for any controller but an MPC, which keeps its own.

    Returns
    -------
    LoopResult
        With the traces `u`, `y` and `z`, the `cost` and the other `scores`.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> idc.simulate_loop(mpc, plant, idc.Trial([1], hold=60)).z[-1].round(1)
    array([1.])
    """
    if not isinstance(objective, Objective | None):
        raise ArgumentError(f"objective must be an Objective, not {objective!r}.")
    trial = trial if isinstance(trial, Trial) else Trial(trial)
    return run_trial(mpc, as_plant(plant, mpc), trial, seed, objective=objective)


def run_trial(
    controller: Any,
    plant: Plant,
    trial: Trial,
    seed: Seed,
    may_skip_steps: bool = False,
    objective: Objective | None = None,
) -> LoopResult:
    """The work of `simulate_loop`.

    `may_skip_steps` says that nobody needs the controller's final state. Where the loop of an `MPC` stays linear, it
    is then not stepped at all, which is many times faster.
    """
    from idcontrol.mpc.controller import MPC  # not at the top, since an experiment needs no solver

    operator, nu = operator_for(as_controller(controller, plant), plant, trial, objective), len(plant.u_op)
    setpoints, (added, factors) = trial._setpoint_rows(len(plant.y_op)), trial.events(plant)
    noise = plant.draw_noise(len(setpoints), np.random.default_rng(seed))
    noisy = bool(noise.on_inputs.any() or noise.on_sensors.any() or noise.on_outputs.any() or np.any(noise.on_states))
    noise = Noise(noise.on_inputs + added[:, :nu], noise.on_outputs + added[:, nu:], noise.on_states, noise.on_sensors)
    inputs, outputs, traces = tuple(plant.recorded_names[: len(plant.manipulated)]), plant.output_names, None
    if may_skip_steps and isinstance(controller, MPC) and stays_linear(controller, plant, trial):
        assert isinstance(operator, MPCOperator)
        signals = linear_traces(controller, plant, operator.wires, setpoints, noise)
        traces = Traces(*signals) if signals else None
    if traces is None:
        fed = (plant.u_op + noise.on_inputs)[:, plant.measured] if plant.measured else None
        limits = [operator.schedule[name] for name in ("y_min", "y_max") if name in operator.schedule]
        wanted = np.nan_to_num(np.vstack([setpoints, *limits]) - plant.y_op, posinf=0, neginf=0)
        size = np.abs(wanted).max() + np.abs(added).max() + np.abs(noise.on_sensors).max() or 1.0
        # The result counts the failures.
        with warnings.catch_warnings(action="ignore", category=IdcontrolWarning), ExitStack() as stack:
            stack.callback(operator.finish)
            changes = factors if trial.gain_changes else None
            traces = drive(plant, noise, lambda k, y: operator.control(k, y, fed), _RUNAWAY * size, changes)
    (u, y, z, stopped), weights = traces, operator.weights
    if stopped:
        warn(f"{stopped} The trial ends there, after {len(u)} of its {len(setpoints)} samples.")
    if objective is not None:
        weights = objective.for_signals(outputs, inputs).sized(len(outputs), len(inputs))
    varying = _varying_settings(weights, trial, operator.schedule, outputs, len(u))
    start, diverged = (plant.u_op[plant.manipulated], plant.y_op), len(u) < len(setpoints) and not stopped
    failures = int(getattr(controller, "failures", 0))
    result = LoopResult(u, y, z, setpoints[: len(u)], *start, weights, plant.dt, inputs, outputs, diverged, failures)
    return replace(result, noisy=noisy, preview=operator.preview, stopped=stopped, schedule=varying)


def _varying_settings(
    weights: SizedObjective, trial: Trial, schedule: Rows, outputs: Sequence[str], samples: int
) -> Rows:
    """The settings that the trial changes, with their values at every sample."""
    changes = [change for change in trial.limit_changes if change.limit in ("y_min", "y_max")]
    names = {*schedule, *(change.limit for change in changes)}
    rows = {name: np.tile(stated_value(weights, name), (samples, 1)) for name in names}
    for change in sorted(changes, key=lambda change: change.at):
        rows[change.limit][change.at :, signal_indices("signal", [change.signal], outputs)] = change.value
    return rows | {name: filled(held(own, 0, samples), rows[name]) for name, own in schedule.items()}


def drive(
    plant: Plant, noise: Noise, control: Callable[[int, Array], Array], runaway: float, factors: Array | None = None
) -> Traces:
    """Run the plant under a control law, up to where it runs away or stops."""
    dynamics, manipulated = plant.dynamics, np.array(plant.manipulated)
    inputs, state = plant.u_op + noise.on_inputs, dynamics.start()
    u, y, z = (
        np.empty((len(inputs), len(manipulated))),
        np.empty_like(noise.on_sensors),
        np.empty_like(noise.on_sensors),
    )
    spread, u_op = np.eye(len(plant.u_op))[:, manipulated], plant.u_op[manipulated]
    quantised = plant.resolution.any()
    with np.errstate(all="ignore"):
        for k, acting in enumerate(inputs):
            z[k] = true = dynamics.output(state, acting) + noise.on_outputs[k]
            away = true - plant.y_op
            if not away @ away < runaway**2:
                return Traces(u[:k], y[:k], z[:k])
            noisy = true + noise.on_sensors[k]
            y[k] = measured = plant.sense(noisy) if quantised else noisy
            u[k] = chosen = control(k, measured)
            acting = acting + spread @ (chosen - u_op)
            acting = acting if factors is None else plant.u_op + factors[k] * (acting - plant.u_op)
            try:
                state = dynamics.advance(state, acting)
            except RunEnded as cause:
                return Traces(u[: k + 1], y[: k + 1], z[: k + 1], str(cause) if k + 1 < len(inputs) else None)
            if noise.on_states is not None:
                state += noise.on_states[k]
    return Traces(u, y, z)
