"""A plant to experiment on and to control: dynamics, disturbances and sensors."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array, finite, per_signal, signal_indices, signal_names
from idcontrol._labels import positions
from idcontrol.errors import ArgumentError
from idcontrol.models.filtering import apply_filter
from idcontrol.models.innovation import InnovationModel, StochasticStateSpace
from idcontrol.models.kalman import PERFECT_SENSOR
from idcontrol.models.linear import square_root
from idcontrol.simulation.dynamics import as_dynamics, model_within


@dataclass(frozen=True)
class Disturbance:
    """d(k+1) = pole d(k) + std w(k), added to an input or an output; by default a random walk.

    `signal` is the name of an input or an output.

    Examples
    --------
    >>> drifting = idc.Plant(plant.true_model, disturbances=[idc.Disturbance("y1", std=0.01)])
    >>> abs(drifting.true_model.poles).max().round(3).item()
    1.0
    """

    signal: str
    std: float
    pole: float = 1.0

    def __post_init__(self) -> None:
        if not (finite("std", self.std) >= 0 and abs(finite("pole", self.pole)) <= 1):
            raise ArgumentError("A disturbance needs a std of at least 0 and a pole between -1 and 1.")


@dataclass(frozen=True, eq=False)
class Noise:
    """One draw of everything random in a run, a row for each sample."""

    on_inputs: Array
    on_outputs: Array
    on_states: Array | None
    on_sensors: Array


class Plant:
    """What is to be controlled. It starts at rest at its operating point.

    Parameters
    ----------
    system
        A python-control system, linear or not; an `InnovationModel`, `NonlinearModel`, `TransferMatrix` or
        `StochasticStateSpace`, each with its own noise; a `Fit`, a `Design` or a `Posterior`, for its model;
        a `Transfer`; an `ODE`; the path of an FMU for co-simulation; or an object whose ``reset()`` returns the first
        outputs and whose ``step(u)`` returns those one sample later.
    dt : float
        The sample time, unless the system has one.
    measured, unmeasured : sequence of names or indices
        The inputs that are disturbances. The others are manipulated.
    disturbances : sequence of Disturbance
    sensor_noise, resolution : array_like
        The standard deviation and the quantisation step of each output's sensor.
    u_op, y_op, x0 : array_like, optional
        The operating point; `x0` is a guess of the state for a nonlinear python-control system.
    input_names, output_names : sequence of str, optional

    Examples
    --------
    >>> idc.Plant(idc.Transfer.lags(2, 5), dt=1, sensor_noise=0.05)
    Plant(dt=1, ['u1'] -> ['y1'])
    """

    def __init__(
        self,
        system: Any,
        dt: float | None = None,
        *,
        measured: Iterable[str | int] = (),
        unmeasured: Iterable[str | int] = (),
        disturbances: Sequence[Disturbance] = (),
        sensor_noise: ArrayLike = 0.0,
        resolution: ArrayLike = 0.0,
        u_op: ArrayLike | None = None,
        y_op: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        self.dynamics = dynamics = as_dynamics(model_within(system), dt, u_op, y_op, x0)
        self.dt, self.u_op, self.y_op = dynamics.dt, dynamics.u_op, dynamics.y_op
        nu, ny = len(self.u_op), len(self.y_op)
        self.input_names = signal_names("input_names", input_names or dynamics.names[0], nu, "u")
        self.output_names = signal_names("output_names", output_names or dynamics.names[1], ny, "y")
        signal_names("The plant's inputs and outputs", self.input_names + self.output_names, nu + ny, "")
        self.measured = signal_indices("measured", measured, self.input_names)
        hidden = signal_indices("unmeasured", unmeasured, self.input_names)
        self.manipulated = [j for j in range(nu) if j not in self.measured and j not in hidden]
        if not self.manipulated or set(hidden) & set(self.measured):
            raise ArgumentError("Each input has one role, and at least one must be left to manipulate.")
        if dynamics.linear is not None and dynamics.linear.D[:, self.manipulated].any():
            raise ArgumentError("A manipulated input acts on the plant's output at once. Add a lag or a dead time.")
        self.recorded = self.manipulated + self.measured
        """The inputs of a record or a model of this plant, in their order there."""
        self.disturbances = tuple(disturbances)
        self._placement = np.reshape([self.place(item.signal) for item in self.disturbances], (-1, nu + ny)).T
        self.sensor_noise = per_signal("sensor_noise", finite("sensor_noise", sensor_noise), ny, "output")
        self.resolution = per_signal("resolution", finite("resolution", resolution), ny, "output")
        if (self.sensor_noise < 0).any() or (self.resolution < 0).any():
            raise ArgumentError("sensor_noise and resolution must not be negative.")

    def __repr__(self) -> str:
        return f"Plant(dt={self.dt:g}, {list(self.input_names)} -> {list(self.output_names)})"

    @property
    def recorded_names(self) -> list[str]:
        """The manipulated inputs, then the measured ones."""
        return [self.input_names[j] for j in self.recorded]

    @property
    def measured_names(self) -> list[str]:
        """The measured disturbances."""
        return [self.input_names[j] for j in self.measured]

    def with_noise(self, factor: float, **changes: Any) -> Plant:
        """A copy whose noise and disturbances are `factor` times as large. `changes` are arguments of `Plant`."""
        dynamics = copy.copy(self.dynamics)
        if (old := dynamics.linear) is not None:
            noises = (factor**2 * part for part in (old.Q, old.R, old.S))
            dynamics.linear = StochasticStateSpace(old.A, old.B, old.C, old.D, *noises)
        settings = {name: getattr(self, name) for name in ("measured", "resolution", "input_names", "output_names")}
        settings["unmeasured"] = [j for j in range(len(self.u_op)) if j not in self.recorded]
        settings["disturbances"] = [replace(item, std=factor * item.std) for item in self.disturbances]
        settings["sensor_noise"] = factor * self.sensor_noise
        return Plant(dynamics, **settings | changes)

    def place(self, signal: str) -> Array:
        """The unit vector of a signal among [inputs; outputs]."""
        names = self.input_names + self.output_names
        return np.eye(len(names))[signal_indices("signal", [signal], names)[0]]

    def draw_noise(self, samples: int, rng: np.random.Generator) -> Noise:
        """Disturbances and sensor noise. A longer draw with the same seed begins like a shorter one."""
        nu, ny, linear = len(self.u_op), len(self.y_op), self.dynamics.linear
        for_sensors, for_disturbances, for_dynamics = rng.spawn(3)
        sensors = self.sensor_noise * for_sensors.standard_normal((samples, ny))
        drifts = for_disturbances.standard_normal((samples, len(self.disturbances)))
        for column, item in zip(drifts.T, self.disturbances, strict=True):
            column[:] = apply_filter([0.0, item.std], [1.0, -item.pole], column)
        added, on_states = drifts @ self._placement.T, None
        if linear is not None and (linear.Q.any() or linear.R.any()):
            joint = for_dynamics.standard_normal((samples, ny + len(linear.A))) @ square_root(linear.joint_noise).T
            sensors, on_states = sensors + joint[:, :ny], joint[:, ny:]
        return Noise(added[:, :nu], added[:, nu:], on_states, sensors)

    def sense(self, y: Array) -> Array:
        """Noisy outputs as the sensors round them."""
        return np.where(self.resolution > 0, np.round(y / (self.resolution + 1e-300)) * self.resolution, y)

    def linearized(self, measured_as_outputs: bool = False) -> StochasticStateSpace:
        """The linear model with its disturbances as states.

        Its inputs are the recorded ones; or only the manipulated ones, with the measured ones as further outputs.
        """
        linear, nu = self.dynamics.linear, len(self.u_op)
        if linear is None:
            raise ArgumentError("A stepping object has no linear model. Give the plant as an ODE or a model.")
        kept = [measured_as_outputs or not column[self.measured].any() for column in self._placement.T]
        items, placement = (
            [item for item, keep in zip(self.disturbances, kept, strict=True) if keep],
            self._placement[:, kept],
        )
        inputs, seen = (self.manipulated, self.measured) if measured_as_outputs else (self.recorded, [])
        n, count = len(linear.A), len(items)
        A = linalg.block_diag(linear.A, np.diag([item.pole for item in items]))
        A[:n, n:] = linear.B @ placement[:nu]
        C = np.block(
            [[linear.C, linear.D @ placement[:nu] + placement[nu:]], [np.zeros((len(seen), n)), placement[seen]]]
        )
        Q = linalg.block_diag(linear.Q, np.diag([item.std**2 for item in items]))
        R = np.pad(linear.R + np.diag(self.sensor_noise**2 + self.resolution**2 / 12), (0, len(seen)))
        B, D = np.pad(linear.B[:, inputs], ((0, count), (0, 0))), np.pad(linear.D[:, inputs], ((0, len(seen)), (0, 0)))
        return StochasticStateSpace(A, B, C, D, Q, R, np.pad(linear.S, ((0, count), (0, len(seen)))))

    @cached_property
    def true_model(self) -> InnovationModel:
        """The plant's own model about its operating point, with the optimal predictor."""
        exact = self.linearized()
        floor = 1e-10 * np.diag(exact.R + exact.C @ exact.Q @ exact.C.T)
        R = exact.R + np.diag(np.where(floor > 0, floor, PERFECT_SENSOR))
        model = StochasticStateSpace(exact.A, exact.B, exact.C, exact.D, exact.Q, R, exact.S).to_model(self.dt)
        names = {"input_names": self.recorded_names, "output_names": self.output_names}
        return model.replace(u_op=self.u_op[self.recorded], y_op=self.y_op, **names)


def as_plant(plant: Any, mpc: Any) -> Plant:
    """A `Plant` as it is; anything else as one with the controller's sample time and measured inputs."""
    if isinstance(plant, Plant):
        return plant
    stated, plant = getattr(plant, "measured", None), model_within(plant)
    if not hasattr(mpc, "formulation"):
        dt = getattr(mpc, "dt", None)
        return Plant(plant, dt if dt and dt is not True else None, measured=stated if isinstance(stated, list) else ())
    measured = [mpc.model.input_names[j] for j in mpc.formulation.measured]
    named = set(measured) <= set(getattr(plant, "input_names", None) or getattr(plant, "input_labels", ()))
    return Plant(plant, mpc.model.dt, measured=measured if named else mpc.formulation.measured)


class Wiring(NamedTuple):
    """Where a controller's outputs, manipulated inputs and measured inputs are among those of the plant."""

    outputs: Array
    inputs: Array
    measured: Array

    def recorded(self, plant: Plant, form: Any) -> Array:
        """The plant's inputs at rest, in the order of the controller's model."""
        rest = np.empty(len(plant.recorded))
        rest[form.manipulated] = plant.u_op[plant.manipulated][self.inputs]
        rest[form.measured] = plant.u_op[plant.measured][self.measured]
        return rest


def wiring(plant: Plant, mpc: Any) -> Wiring:
    """Match signals by name. Refuse a controller that was built for other signals or another sample time."""
    form = mpc.formulation
    ours = len(mpc.model.C), len(form.manipulated), len(form.measured)
    theirs = len(plant.y_op), len(plant.manipulated), len(plant.measured)
    if ours != theirs or not np.isclose(plant.dt, mpc.model.dt, rtol=1e-2, atol=0):
        raise ArgumentError(
            f"The controller has (outputs, manipulated, measured) = {ours} at dt={mpc.model.dt:g}, "
            f"but the plant has {theirs} at dt={plant.dt:g}."
        )
    pairs = {
        "outputs": (mpc.model.output_names, plant.output_names),
        "manipulated inputs": (form.input_names, plant.recorded_names[: len(plant.manipulated)]),
        "measured inputs": ([mpc.model.input_names[j] for j in form.measured], plant.measured_names),
    }
    return Wiring(*(np.array(positions(kind, *names), dtype=int) for kind, names in pairs.items()))
