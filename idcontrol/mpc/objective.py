"""What the controller is asked to do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, finite, floats, per_signal, positive, semidefinite, whole
from idcontrol._settings import Settings
from idcontrol.errors import ArgumentError
from idcontrol.models.linear import square_root


@dataclass(frozen=True, repr=False)
class Objective(Settings):
    """The cost and the limits of the MPC, in the user's units.

    The cost is the sum of |ŷ - setpoint|² weighted by `output_weight` over `horizon` steps, and of |Δu|²
    weighted by `move_weight`. Weights weigh squares: each is a number, one for each signal, or a matrix. Limits
    are a number or one for each signal, where None or infinity means no limit. Inputs are the manipulated ones.

    Parameters
    ----------
    horizon : int
    control_horizon : int, optional
        The input is held after this many moves; by default the horizon.
    output_weight, move_weight : array_like
        An output with weight 0 is measured, and kept within its limits, but follows no setpoint.
    u_min, u_max, du_max : array_like, optional
        Hard limits on the inputs and on the size of a move.
    y_min, y_max : array_like, optional
        Soft limits on the outputs. They hold wherever they can.
    blocks : sequence of int, optional
        Move blocking in place of a control horizon: how many samples each planned input is held.
    zone : array_like, optional
        The half-width of a zone about each setpoint. Only the distance to the zone costs.
    u_target, target_weight : array_like, optional
        Adds |u - u_target|² weighted by `target_weight`, which settles the spare inputs of a non-square plant.
    terminal_cost : bool
        Adds the cost of unconstrained optimal control after the horizon, from the Riccati equation.
    soft_weight : float
        How much more than tracking a violation of an output limit costs.
    """

    horizon: int = 20
    control_horizon: int | None = None
    output_weight: ArrayLike = 1.0
    move_weight: ArrayLike = 0.1
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    du_max: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    blocks: Sequence[int] | None = field(default=None, kw_only=True)
    zone: ArrayLike | None = field(default=None, kw_only=True)
    u_target: ArrayLike | None = field(default=None, kw_only=True)
    target_weight: ArrayLike | None = field(default=None, kw_only=True)
    terminal_cost: bool = field(default=False, kw_only=True)
    soft_weight: float = field(default=1e3, kw_only=True)

    def __post_init__(self) -> None:
        whole("horizon", self.horizon, 1, _limits.HORIZON)
        if self.blocks is not None and self.control_horizon is not None:
            raise ArgumentError("blocks and control_horizon both say when the input moves. Give only one.")
        if self.move_times[-1] >= self.horizon:
            name = "control_horizon" if self.blocks is None else "blocks"
            raise ArgumentError(f"{name} plans moves beyond the horizon of {self.horizon}. Shorten it.")
        if (self.u_target is None) != (self.target_weight is None):
            raise ArgumentError("u_target and target_weight go together. Give both or neither.")
        if self.terminal_cost and self.zone is not None:
            raise ArgumentError("terminal_cost assumes setpoints, not zones. Leave one of them out.")
        positive("soft_weight", self.soft_weight)
        outputs = self._count("output_weight", "y_min", "y_max", "zone")
        self.sized(outputs, self._count("move_weight", "u_min", "u_max", "du_max", "u_target", "target_weight"))

    @property
    def move_times(self) -> Array:
        """The samples, from now, at which the plan may move the input."""
        if self.blocks is not None:
            lengths = [whole("blocks", length, 1) for length in np.array(self.blocks, dtype=object).flat]
            return np.cumsum([0, *lengths[:-1]])
        moves = self.horizon if self.control_horizon is None else self.control_horizon
        return np.arange(whole("control_horizon", moves, 1, _limits.HORIZON))

    def sized(self, ny: int, nu: int) -> SizedObjective:
        """The weights and limits as arrays, for these numbers of outputs and manipulated inputs."""

        def limit(name: str, default: float, count: int, kind: str) -> Array:
            values = per_signal(name, getattr(self, name), count, kind)
            return np.where(np.isnan(values), default, values)

        sized = SizedObjective(
            Q=semidefinite("output_weight", self.output_weight, ny, "output"),
            R=semidefinite("move_weight", self.move_weight, nu, "manipulated input"),
            S=semidefinite("target_weight", 0.0 if self.target_weight is None else self.target_weight, nu, "input"),
            u_target=finite("u_target", limit("u_target", 0.0, nu, "manipulated input")),
            u_min=limit("u_min", -np.inf, nu, "manipulated input"),
            u_max=limit("u_max", np.inf, nu, "manipulated input"),
            du_max=limit("du_max", np.inf, nu, "manipulated input"),
            y_min=limit("y_min", -np.inf, ny, "output"),
            y_max=limit("y_max", np.inf, ny, "output"),
            zone=finite("zone", limit("zone", 0.0, ny, "output")),
        )
        for signal, low, high in (("u", sized.u_min, sized.u_max), ("y", sized.y_min, sized.y_max)):
            if (low > high).any() or (low == np.inf).any() or (high == -np.inf).any():
                raise ArgumentError(f"{signal}_min {low} and {signal}_max {high} leave no room. Swap or widen them.")
        for name in ("du_max", "zone"):
            if (getattr(sized, name) < 0).any():
                raise ArgumentError(f"{name} is a size, and must not be negative.")
        return sized

    def _count(self, *names: str) -> int:
        lengths = {name: len(value) for name in names if (value := floats(name, getattr(self, name))).ndim}
        if len(set(lengths.values())) > 1:
            raise ArgumentError(f"These must be equally long, and leave out the measured inputs: {lengths}.")
        return max(lengths.values(), default=1)


@dataclass(frozen=True, eq=False)
class SizedObjective:
    """The output, move and target weights as matrices, and the limits as vectors."""

    Q: Array
    R: Array
    S: Array
    u_target: Array
    u_min: Array
    u_max: Array
    du_max: Array
    y_min: Array
    y_max: Array
    zone: Array

    @cached_property
    def roots(self) -> tuple[Array, Array, Array]:
        """Matrices L with L'L equal to Q, R and S, without their rows of zeros."""
        q, r, s = (root[root.any(axis=1)] for root in (square_root(weight).T for weight in (self.Q, self.R, self.S)))
        return q, r, s

    def tracking_error(self, y: Array, setpoint: Array) -> Array:
        """How far the outputs are from their setpoints or zones."""
        error = y - setpoint
        return error - np.clip(error, -self.zone, self.zone)
