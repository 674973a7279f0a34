"""Running a plant: experiments, and closed-loop trials."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, finite, one_of, per_signal, whole
from idcontrol.data.record import Data
from idcontrol.data.signals import prbs, step_test
from idcontrol.errors import ArgumentError, DataError, IdcontrolWarning
from idcontrol.simulation.linear_loop import linear_traces, stays_linear
from idcontrol.simulation.plant import Noise, Plant, Wiring, as_plant, wiring
from idcontrol.simulation.scores import LoopResult
from idcontrol.simulation.trial import Trial

if TYPE_CHECKING:
    from idcontrol.models.innovation import InnovationModel
    from idcontrol.mpc.formulation import Formulation
    from idcontrol.mpc.objective import Objective

Seed = int | Sequence[int]
_RUNAWAY = 1e9  # times the size of what drives the loop


class Controller(Protocol):
    """What a trial needs of an `MPC` or an `AdaptiveMPC`."""

    @property
    def model(self) -> InnovationModel: ...
    @property
    def objective(self) -> Objective: ...
    @objective.setter
    def objective(self, objective: Objective) -> None: ...
    @property
    def manual(self) -> tuple[str, ...]: ...
    @manual.setter
    def manual(self, inputs: Iterable[str | int]) -> None: ...
    @property
    def formulation(self) -> Formulation: ...
    @property
    def failures(self) -> int: ...
    def reset(self) -> None: ...
    def take_over(self, history: Data) -> None: ...
    def step(self, y: ArrayLike | None, setpoint: ArrayLike, disturbance: ArrayLike | None = None) -> Array: ...


@dataclass(frozen=True)
class Experiment:
    """A test of a plant's manipulated inputs about its operating point.

    Parameters
    ----------
    samples : int
    signal : {"prbs", "steps"}
    amplitude : array_like
        One number, or one for each manipulated input.
    hold : int
        The samples between possible switches.
    feedback : array_like, shape (manipulated, outputs), optional
        Runs the test under proportional control: u = u_op + signal - feedback (y - y_op).

    Examples
    --------
    >>> idc.Experiment(200, amplitude=0.5, hold=4).run(plant)
    Data(200 samples, dt=1, ['u1'] -> ['y1'])
    """

    samples: int = 1000
    signal: str = "prbs"
    amplitude: ArrayLike = 1.0
    hold: int = 1
    feedback: ArrayLike | None = None

    def __post_init__(self) -> None:
        whole("samples", self.samples, 1, _limits.SAMPLES)
        whole("hold", self.hold, 1, _limits.SAMPLES)
        one_of("signal", self.signal, ("prbs", "steps"))

    def sized(self, plant: Plant) -> tuple[Array, Array]:
        """The amplitudes and the feedback gain for this plant."""
        shape = len(plant.manipulated), len(plant.y_op)
        gain = np.zeros(shape) if self.feedback is None else np.atleast_2d(finite("feedback", self.feedback))
        if gain.shape != shape:
            raise ArgumentError(f"feedback has shape {gain.shape}; it must be (manipulated inputs, outputs) = {shape}.")
        return per_signal("amplitude", finite("amplitude", self.amplitude), shape[0], "manipulated input"), gain

    def run(self, plant: Plant, seed: Seed = 0) -> Data:
        """The record of the manipulated and measured inputs and of the measured outputs."""
        for_signal, for_noise = np.random.default_rng(seed).spawn(2)
        amplitude, gain = self.sized(plant)
        settings = self.samples, amplitude, self.hold
        signal = plant.u_op[plant.manipulated] + (
            prbs(*settings, for_signal) if self.signal == "prbs" else step_test(*settings)
        )
        noise = plant.draw_noise(self.samples, for_noise)
        u, y, _ = _drive(plant, noise, lambda k, measured: signal[k] - gain @ (measured - plant.y_op), np.inf)
        if len(y) < self.samples or np.abs(y - plant.y_op).max() > 1e30:
            raise DataError("The plant ran away in the experiment. Lower the amplitude, or add stabilising feedback.")
        inputs = np.hstack([u, (plant.u_op + noise.on_inputs)[:, plant.measured]])
        return Data(inputs, y, plant.dt, input_names=plant.recorded_names, output_names=plant.output_names, check=False)


def simulate_loop(mpc: Controller, plant: Any, trial: Trial | ArrayLike, seed: Seed = 0) -> LoopResult:
    """Let a controller take over a plant at rest, and run a trial.

    Parameters
    ----------
    mpc : MPC or AdaptiveMPC
    plant : Plant, or anything that one can be made from
    trial : Trial, or the setpoints of every sample
    seed : int
        The same seed gives every controller the same noise.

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
    return run_trial(mpc, as_plant(plant, mpc), trial if isinstance(trial, Trial) else Trial(trial), seed)


def run_trial(mpc: Controller, plant: Plant, trial: Trial, seed: Seed, may_skip_steps: bool = False) -> LoopResult:
    """The work of `simulate_loop`.

    `may_skip_steps` says that nobody needs the controller's final state. Where the loop of an `MPC` stays linear, it
    is then not stepped at all, which is many times faster.
    """
    from idcontrol.mpc.controller import MPC  # not at the top, since an experiment needs no solver

    wires, nu = wiring(plant, mpc), len(plant.u_op)
    setpoints, (added, factors) = trial.schedule(len(plant.y_op)), trial.events(plant)
    noise = plant.draw_noise(len(setpoints), np.random.default_rng(seed))
    noisy = bool(noise.on_inputs.any() or noise.on_sensors.any() or noise.on_outputs.any() or np.any(noise.on_states))
    noise = Noise(noise.on_inputs + added[:, :nu], noise.on_outputs + added[:, nu:], noise.on_states, noise.on_sensors)
    rest = np.empty((1, len(plant.recorded)))
    rest[0, mpc.formulation.manipulated] = plant.u_op[plant.manipulated][wires.inputs]
    rest[0, mpc.formulation.measured] = plant.u_op[plant.measured][wires.measured]
    mpc.reset()
    mpc.take_over(Data(rest, plant.y_op[None, wires.outputs], plant.dt, **_names(mpc.model)))

    inputs, traces = tuple(plant.recorded_names[: len(plant.manipulated)]), None
    weights = mpc.formulation.sized.reordered(np.argsort(wires.outputs), np.argsort(wires.inputs))
    if may_skip_steps and isinstance(mpc, MPC) and stays_linear(mpc, plant, trial):
        traces = linear_traces(mpc, plant, wires, setpoints, noise)
    if traces is None:
        disturbances = (plant.u_op + noise.on_inputs)[:, plant.measured]
        size = np.abs(setpoints - plant.y_op).max() + np.abs(added).max() + np.abs(noise.on_sensors).max() or 1.0
        with (
            warnings.catch_warnings(action="ignore", category=IdcontrolWarning),  # the result counts the failures
            _Operator(mpc, plant, trial, wires, disturbances) as operator,
        ):
            traces = _drive(plant, noise, operator.control, _RUNAWAY * size, factors if trial.gain_changes else None)
        if trial.limit_changes:
            y_min, y_max = operator.output_limits[:, : len(traces[0])]
            weights = replace(weights, y_min=y_min, y_max=y_max)
    u, y, z = traces
    start, diverged = (plant.u_op[plant.manipulated], plant.y_op), len(u) < len(setpoints)
    return LoopResult(
        u,
        y,
        z,
        setpoints[: len(u)],
        *start,
        weights,
        plant.dt,
        inputs,
        plant.output_names,
        diverged,
        mpc.failures,
        noisy,
    )


def _names(model: InnovationModel) -> dict[str, Any]:
    return {"input_names": model.input_names, "output_names": model.output_names}


class _Operator:
    """Runs a controller through a trial in the plant's order of signals, and then restores its settings."""

    def __init__(self, mpc: Controller, plant: Plant, trial: Trial, wires: Wiring, disturbances: Array) -> None:
        self.mpc, self.wires, self.span = mpc, wires, trial.preview * (mpc.objective.horizon + 1)
        self.setpoints = trial.schedule(len(plant.y_op))[:, wires.outputs]
        self.disturbances = disturbances[:, wires.measured] if plant.measured else None
        inputs = [plant.recorded_names[j] for j in wires.inputs]
        stated = mpc.objective.for_signals(mpc.model.output_names, mpc.formulation.input_names)
        self.operations = trial.operations(stated, inputs, [plant.output_names[i] for i in wires.outputs])
        self.readings: dict[int, float] = {}
        self._to_plant = np.argsort(wires.inputs)
        self.output_limits = np.empty((2, *self.setpoints.shape))
        """The lower and upper limits at each sample."""
        self._note_limits(0)

    def __enter__(self) -> _Operator:
        self._before = (self.mpc.objective, self.mpc.manual) if self.operations else None
        return self

    def __exit__(self, *_: object) -> None:
        if self._before:
            self.mpc.objective, self.mpc.manual = self._before

    def control(self, k: int, y: Array) -> Array:
        if self._before and k in self.operations:
            self.mpc.objective, manual, self.readings = self.operations[k]
            self.mpc.manual = sorted({*self._before[1], *(self.mpc.formulation.input_names[j] for j in manual)})
            self._note_limits(k)
        y = y[self.wires.outputs]
        if self.readings:
            y[list(self.readings)] = list(self.readings.values())
        ahead = slice(k, k + self.span) if self.span else k
        target = self.setpoints[slice(min(k + 1, len(self.setpoints) - 1), k + self.span) if self.span else k]
        return self.mpc.step(y, target, None if self.disturbances is None else self.disturbances[ahead])[self._to_plant]

    def _note_limits(self, k: int) -> None:
        sized = self.mpc.formulation.sized
        self.output_limits[:, k:, self.wires.outputs] = np.array([sized.y_min, sized.y_max])[:, None]


def _drive(
    plant: Plant, noise: Noise, control: Callable[[int, Array], Array], runaway: float, factors: Array | None = None
) -> tuple[Array, Array, Array]:
    """The manipulated inputs, the measured outputs and the noise-free outputs, up to where the plant runs away."""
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
                return u[:k], y[:k], z[:k]
            noisy = true + noise.on_sensors[k]
            y[k] = measured = plant.sense(noisy) if quantised else noisy
            u[k] = chosen = control(k, measured)
            acting = acting + spread @ (chosen - u_op)
            state = dynamics.advance(
                state, acting if factors is None else plant.u_op + factors[k] * (acting - plant.u_op)
            )
            if noise.on_states is not None:
                state += noise.on_states[k]
    return u, y, z
