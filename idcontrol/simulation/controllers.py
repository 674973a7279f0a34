"""What a loop needs of a controller, and python-control systems as controllers."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError
from idcontrol.models.foreign import is_linear_system, state_space_matrices
from idcontrol.simulation.plant import Plant

Law = tuple[Array, Array, Array, Array]
"""A, B, C, D from [y; setpoint; disturbances] to u, all as deviations."""


@runtime_checkable
class Controller(Protocol):
    """Anything with `reset` and `step`; it need not inherit from this. Signals are arrays in the user's units.

    A controller may also have these, which a loop then uses:

    - ``take_over(history)``, called after `reset` with one row of the plant at rest;
    - a keyword ``applied`` in `step`, for the inputs that the actuators really gave;
    - ``to_control()``, its linear law from [y; setpoint; disturbances] to u, for `analyze`.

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
        return _LinearController(linear_law(given, plant))
    if isinstance(given, type) or not isinstance(given, Controller):
        raise ArgumentError(
            "A controller is an object with reset() and step(y, setpoint), such as an MPC, or a python-control system; "
            f"not {given!r:.80}."
        )
    return given


def linear_law(controller: Any, plant: Plant) -> Law:
    """Of a python-control system, or of a controller that can give one.

    The system takes the errors, setpoint - y, or else [y; setpoint; disturbances]. A continuous one is sampled by
    Tustin's rule, which keeps its direct action.
    """
    if not is_linear_system(system := controller.to_control() if hasattr(controller, "to_control") else controller):
        raise ArgumentError(f"A {type(controller).__name__} has no linear law to analyse. Give it a to_control().")
    A, B, C, D = state_space_matrices(system)
    ny, nu, nd = len(plant.y_op), len(plant.manipulated), len(plant.measured)
    if len(D) != nu or D.shape[1] not in (ny, 2 * ny + nd):
        raise ArgumentError(
            f"The controller has {D.shape[1]} inputs and {len(D)} outputs. For this plant it needs {nu} outputs, and "
            f"as inputs the {ny} errors or the {2 * ny + nd} signals [y; setpoint; disturbances]."
        )
    if not system.isdtime(strict=True):
        half = np.linalg.inv(np.eye(len(A)) - A * plant.dt / 2)
        A, B, C, D = 2 * half - np.eye(len(A)), plant.dt * half @ B, C @ half, D + plant.dt / 2 * C @ half @ B
    elif system.dt is not True and not np.isclose(system.dt, plant.dt, rtol=1e-2, atol=0):
        raise ArgumentError(f"The controller has dt={system.dt:g}, but the plant has {plant.dt:g}.")
    if D.shape[1] == ny:
        errors = np.hstack([-np.eye(ny), np.eye(ny), np.zeros((ny, nd))])
        B, D = B @ errors, D @ errors
    return A, B, C, D


def with_last_input(law: Law) -> Law:
    """The same law with the previous input as its last states, from which a loop's analysis takes the moves."""
    A, B, C, D = law
    wide = linalg.block_diag(A, np.zeros((len(C), len(C))))
    wide[len(A) :, : len(A)] = C
    return wide, np.vstack([B, D]), np.pad(C, ((0, 0), (0, len(C)))), D


class _LinearController:
    """It works in deviations from the plant's rest, and holds a missing reading. It has no anti-windup."""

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
