"""What a loop needs of a controller, and python-control systems as controllers."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array
from idcontrol._labels import positions
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError
from idcontrol.models.foreign import is_continuous, is_linear_system, own_sample_time, state_space_matrices
from idcontrol.models.innovation import control_labels
from idcontrol.simulation.plant import Plant
from idcontrol.simulation.probing import probed_law

Law = tuple[Array, Array, Array, Array]
"""A, B, C, D from [y; setpoint; disturbances] to u, all as deviations."""


class NoLinearLaw(ArgumentError):
    """A controller neither states a linear law nor shows one."""


@runtime_checkable
class Controller(Protocol):
    """Anything with `reset` and `step`; it need not inherit from this. Signals are arrays in the user's units.

    `step` gets `disturbance` only where the plant has measured ones. A loop also uses these, where they exist, and
    nothing else:

    - ``take_over(history)``, called after `reset` with one row of the plant at rest;
    - a keyword ``applied`` in `step`, for the inputs that the actuators really gave;
    - a keyword ``schedule`` in `step`, for a trial's schedule as `MPC.step` takes it, with a column for each signal;
    - ``preview``, the number of coming setpoints that `step` takes in a trial with a preview. They are rows from the
      next sample on, and the disturbances have one row more, from this sample on. Without the attribute, a controller
      gets the objective's horizon if it answers constant rows as it answers the setpoint, and otherwise no preview;
    - ``to_control()``, its linear law from [y; setpoint; disturbances] to u, by which `analyze` and `compare` judge
      stability. Without it, the law is measured by small pulses to a copy at rest. `compare` asks after the trial, so
      an adaptive controller should give its present law;
    - ``objective``, an `Objective` that scores it and limits its actuators where the loop is given none;
    - ``dt``, the sample time for a plant that has none;
    - ``failures``, its count of steps without a solution.

    Examples
    --------
    >>> class Integral:
    ...     def reset(self):
    ...         self.u = 0.0
    ...     def step(self, y, setpoint, disturbance=None):
    ...         self.u = self.u + 0.03 * (setpoint - y)
    ...         return self.u
    >>> idc.simulate_loop(Integral(), plant, idc.Trial([1], 200), objective=objective).z[-1].round(1)
    array([1.])
    """

    def reset(self) -> None:
        """Forget the past."""

    def step(self, y: Any, setpoint: Any, disturbance: Any = None) -> ArrayLike:
        """Take this sample's measurement, and return the manipulated inputs to apply until the next."""


def as_controller(given: Any, plant: Plant) -> Any:
    """A controller as it is, and a python-control system as one for this plant."""
    if is_linear_system(given):
        return LinearController(linear_law(given, plant))
    if isinstance(given, type) or not isinstance(given, Controller):
        raise ArgumentError(
            "A controller is an object with reset() and step(y, setpoint), such as an MPC, or a python-control system; "
            f"not {given!r:.80}."
        )
    return given


def linear_law(controller: Any, plant: Plant) -> Law:
    """Of a python-control system, or of a controller that gives or shows one.

    The system takes the errors, setpoint - y, or else [y; setpoint; disturbances]. A continuous one is sampled by
    Tustin's rule, which keeps its direct action.
    """
    if not is_linear_system(system := controller.to_control() if hasattr(controller, "to_control") else controller):
        if law := probed_law(as_controller(controller, plant), plant):
            return law
        raise NoLinearLaw(f"A {type(controller).__name__} shows no linear law to analyse. Give it a to_control().")
    A, B, C, D = state_space_matrices(system)
    ny, nu, nd = len(plant.y_op), len(plant.manipulated), len(plant.measured)
    if len(D) != nu or D.shape[1] not in (ny, 2 * ny + nd):
        raise ArgumentError(
            f"The controller has {D.shape[1]} inputs and {len(D)} outputs. For this plant it needs {nu} outputs, and "
            f"as inputs the {ny} errors or the {2 * ny + nd} signals [y; setpoint; disturbances]."
        )
    if is_continuous(system):
        half = np.linalg.inv(np.eye(len(A)) - A * plant.dt / 2)
        A, B, C, D = 2 * half - np.eye(len(A)), plant.dt * half @ B, C @ half, D + plant.dt / 2 * C @ half @ B
    elif own_sample_time(system) and not np.isclose(system.dt, plant.dt, rtol=1e-2, atol=0):
        raise ArgumentError(f"The controller has dt={system.dt:g}, but the plant has {plant.dt:g}.")
    rows, columns = _by_name(system, plant)
    B, C, D = B[:, columns], C[rows], D[rows][:, columns]
    if D.shape[1] == ny:
        errors = np.hstack([-np.eye(ny), np.eye(ny), np.zeros((ny, nd))])
        B, D = B @ errors, D @ errors
    return A, B, C, D


def _by_name(system: Any, plant: Plant) -> tuple[list[int], list[int]]:
    """Where the plant's signals are among the outputs and the inputs of a controller: by name, or else by position."""
    outputs, labels, ny = plant.output_names, list(system.input_labels), len(plant.y_op)
    moved = control_labels(plant.recorded_names[: len(plant.manipulated)])
    rows = positions("manipulated inputs", moved, list(system.output_labels))
    wanted = control_labels([*outputs, *(f"setpoint_{name}" for name in outputs), *plant.measured_names])
    if set(wanted) == set(labels):
        return rows, positions("signals", wanted, labels)
    y = positions("outputs", wanted[:ny], labels[:ny])
    if len(labels) == ny:
        return rows, y
    fed = positions("measured inputs", wanted[2 * ny :], labels[2 * ny :])
    return rows, [*y, *(ny + i for i in y), *(2 * ny + j for j in fed)]


def with_last_input(law: Law) -> Law:
    """The same law with the previous input as its last states, from which a loop's analysis takes the moves."""
    A, B, C, D = law
    wide = linalg.block_diag(A, np.zeros((len(C), len(C))))
    wide[len(A) :, : len(A)] = C
    return wide, np.vstack([B, D]), np.pad(C, ((0, 0), (0, len(C)))), D


class LinearController:
    """It works in deviations from the plant's rest, and holds a missing reading. It has no anti-windup."""

    preview = 0

    def __init__(self, law: Law) -> None:
        self._law = law
        self.reset()

    def reset(self) -> None:
        self._state = np.zeros(len(self._law[0]))

    def take_over(self, history: Data) -> None:
        self._u_op, fed = np.split(history.u[-1], [len(self._law[2])])
        self._rest = self._last = np.concatenate([history.y[-1], history.y[-1], fed])

    def step(self, y: Array, setpoint: Array, disturbance: Array | None = None) -> Array:
        A, B, C, D = self._law
        given = np.concatenate([y, setpoint, () if disturbance is None else disturbance])
        self._last = np.where(np.isnan(given), self._last, given)
        u = self._u_op + C @ self._state + D @ (self._last - self._rest)
        self._state = A @ self._state + B @ (self._last - self._rest)
        return u
