"""What the controller is asked to do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, finite, floats, per_signal, positive, semidefinite, whole
from idcontrol._labels import in_order, is_labelled
from idcontrol._settings import Settings
from idcontrol.errors import ArgumentError, warn
from idcontrol.models.linear import square_root
from idcontrol.mpc.problem import levels

BY_OUTPUT = ("output_weight", "y_min", "y_max", "zone", "soft_weight", "reference_time", "y_price", "y_rank")
BY_INPUT = ("move_weight", "u_min", "u_max", "du_max", "u_target", "target_weight", "u_price")
LIMITS = ("u_min", "u_max", "du_max", "y_min", "y_max")


@dataclass(frozen=True, repr=False)
class Objective(Settings):
    """The cost and the limits of the MPC, in the user's units.

    The cost is the sum of |ŷ - setpoint|² weighted by `output_weight` over `horizon` steps, and of |Δu|²
    weighted by `move_weight`. Weights weigh squares: each is a number, one for each signal, or a matrix. Limits
    are a number or one for each signal, where None or infinity means no limit. Values for each signal may be a mapping
    or Series by name. Inputs are the manipulated ones.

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
    soft_weight : array_like
        How much more than tracking a violation of an output limit costs; a number, or one for each output.
    reference_time : array_like, optional
        Each output approaches a new setpoint along a lag with this time constant, in samples.
    targets : bool
        Steer to the best steady state that the limits allow. Prices and ranks imply it.
    u_price, y_price : array_like, optional
        The cost of a unit of each signal; negative for a profit. It is minimised with what freedom the setpoints leave.
    y_rank : array_like, optional
        Where the output limits cannot all hold in the steady state, those of the highest number give way first.
    violation_chance : float, optional
        The share of the samples in which noise may carry an output beyond a limit. The plan backs off accordingly.
    u_levels : mapping or sequence, optional
        The values and (lowest, highest) ranges that some inputs are confined to, as in ``{"pump": [0, (0.6, 3)]}``.

    Examples
    --------
    >>> idc.MPC(plant.true_model, idc.Objective(15, u_min=0, u_max=1, du_max=0.2)).step(0, 1).round(3)
    array([0.2])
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
    soft_weight: ArrayLike = field(default=1e3, kw_only=True)
    reference_time: ArrayLike | None = field(default=None, kw_only=True)
    targets: bool = field(default=False, kw_only=True)
    u_price: ArrayLike | None = field(default=None, kw_only=True)
    y_price: ArrayLike | None = field(default=None, kw_only=True)
    y_rank: ArrayLike | None = field(default=None, kw_only=True)
    violation_chance: float | None = field(default=None, kw_only=True)
    u_levels: Mapping[str, Sequence[Any]] | Sequence[Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.u_levels is not None:  # which inputs have them is known only beside a model
            for own in levels.listed(self.u_levels):
                levels.ranges_of(own)
            replace(self, u_levels=None)
            return
        whole("horizon", self.horizon, 1, _limits.HORIZON)
        if self.violation_chance is not None and positive("violation_chance", self.violation_chance) > 0.5:
            raise ArgumentError(f"violation_chance is a share of at most 0.5, not {self.violation_chance}.")
        for name in (*LIMITS, "u_price", "y_price"):
            if not is_labelled(value := getattr(self, name)) and floats(name, value).ndim > 1:
                raise ArgumentError(
                    f"{name} has rows, but an Objective holds one value for each signal. For values that vary in "
                    f"time, give schedule={{{name!r}: rows}} to step, Trial or run."
                )
        if self.blocks is not None and self.control_horizon is not None:
            raise ArgumentError("blocks and control_horizon both say when the input moves. Give only one.")
        if self.move_times[-1] >= self.horizon:
            name = "control_horizon" if self.blocks is None else "blocks"
            raise ArgumentError(f"{name} plans moves beyond the horizon of {self.horizon}. Shorten it.")
        if (self.u_target is None) != (self.target_weight is None):
            raise ArgumentError("u_target and target_weight go together. Give both or neither.")
        if self.terminal_cost and self.zone is not None:
            raise ArgumentError("terminal_cost assumes setpoints, not zones. Leave one of them out.")
        for name in ("u_min", "u_max", "du_max"):
            if any(
                value is not None and value != value for value in np.array(_values(getattr(self, name)), object).flat
            ):
                warn(f"{name} holds NaN, which is taken as no limit. Write None or infinity if that is meant.")
        # Labelled settings are checked against each other in the order of the first one's labels.
        given = [[getattr(self, name) for name in names] for names in (BY_OUTPUT, BY_INPUT)]
        labels = [next((list(value.keys()) for value in values if is_labelled(value)), []) for values in given]
        if any(labels):
            self.for_signals(*labels)
        else:
            self.sized(self._count(*BY_OUTPUT), self._count(*BY_INPUT))

    def for_signals(self, outputs: Sequence[str], inputs: Sequence[str]) -> Objective:
        """The objective with its labelled settings in the order of these outputs and manipulated inputs."""
        changes: dict[str, Any] = {}
        for names, signals in ((BY_OUTPUT, outputs), (BY_INPUT, inputs)):
            for name in (name for name in names if is_labelled(getattr(self, name))):
                value = getattr(self, name)
                if len(value) > len(signals):
                    raise ArgumentError(f"{name} is labelled {list(value.keys())}, but there are only {list(signals)}.")
                rows = _values(in_order(name, value, signals))
                changes[name] = [_values(in_order(name, row, signals)) for row in rows]
        if is_labelled(self.u_levels):
            changes["u_levels"] = levels.by_input(self.u_levels, inputs)
        return replace(self, **changes) if changes else self

    def without(self, ny: int, nu: int, outputs: Sequence[int], inputs: Sequence[int]) -> Objective:
        """The objective that asks nothing of these `outputs`, and does not move these `inputs`."""
        sized, changes = self.sized(ny, nu), dict[str, Any]()
        out, held = np.isin(np.arange(ny), outputs), np.isin(np.arange(nu), inputs)
        if out.any():
            changes |= {"y_min": np.where(out, -np.inf, sized.y_min), "y_max": np.where(out, np.inf, sized.y_max)}
            changes["output_weight"] = sized.Q * np.outer(~out, ~out)
            changes["y_price"] = None if self.y_price is None else sized.y_price * ~out
        if held.any():
            changes |= {"u_min": np.where(held, -np.inf, sized.u_min), "u_max": np.where(held, np.inf, sized.u_max)}
            changes["du_max"] = np.where(held, 0.0, sized.du_max)
            if self.u_levels is not None:
                changes["u_levels"] = [None if j in inputs else own for j, own in enumerate(self._levels(nu))]
        return replace(self, **changes) if changes else self

    def with_horizon(self, horizon: int) -> Objective:
        """The same at another horizon, without the moves that lie beyond it."""
        moves = self.control_horizon and min(self.control_horizon, horizon)
        blocks = None if self.blocks is None else list(self.blocks)[: int(np.sum(self.move_times < horizon))]
        return replace(self, horizon=horizon, control_horizon=moves, blocks=blocks)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments by name."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {name: value.to_dict() if hasattr(value, "to_dict") else value for name, value in values.items()}

    @property
    def has_targets(self) -> bool:
        """Whether the steady state is optimised before each plan."""
        return self.targets or any(value is not None for value in (self.u_price, self.y_price, self.y_rank))

    @property
    def move_times(self) -> Array:
        """The samples, from now, at which the plan may move the input."""
        if self.blocks is not None:
            lengths = [whole("blocks", length, 1) for length in np.array(self.blocks, dtype=object).flat]
            return np.cumsum([0, *lengths[:-1]])
        moves = self.horizon if self.control_horizon is None else self.control_horizon
        return np.arange(whole("control_horizon", moves, 1, _limits.HORIZON))

    def _levels(self, nu: int) -> list[Any]:
        return levels.by_input(self.u_levels, [f"u{j + 1}" for j in range(nu)])

    def _ranges(self, nu: int) -> list[Array | None]:
        """The levels of each input as rows of [lowest, highest]; None for a free one."""
        return [levels.ranges_of(own) for own in self._levels(nu)]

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
            soft_weight=per_signal("soft_weight", finite("soft_weight", self.soft_weight), ny, "output"),
            reference_time=finite("reference_time", limit("reference_time", 0.0, ny, "output")),
            u_price=finite("u_price", limit("u_price", 0.0, nu, "manipulated input")),
            y_price=finite("y_price", limit("y_price", 0.0, ny, "output")),
            y_rank=limit("y_rank", np.inf, ny, "output"),
        )
        for j, ranges in enumerate(self._ranges(nu)):
            if ranges is not None:
                _confine(sized, j, ranges)
        for signal, low, high in (("u", sized.u_min, sized.u_max), ("y", sized.y_min, sized.y_max)):
            if (low > high).any() or (low == np.inf).any() or (high == -np.inf).any():
                raise ArgumentError(f"{signal}_min {low} and {signal}_max {high} leave no room. Swap or widen them.")
        for name in ("du_max", "zone", "reference_time"):
            if (getattr(sized, name) < 0).any():
                raise ArgumentError(f"{name} is a size, and must not be negative.")
        if (sized.soft_weight <= 0).any():
            raise ArgumentError(f"soft_weight must be positive, not {self.soft_weight!r}.")
        return sized

    def _count(self, *names: str) -> int:
        lengths = {name: len(value) for name in names if (value := floats(name, getattr(self, name))).ndim}
        if len(set(lengths.values())) > 1:
            raise ArgumentError(f"These must be equally long, and leave out the measured inputs: {lengths}.")
        return max(lengths.values(), default=1)


def objective_from_dict(stored: dict[str, Any]) -> Objective:
    """From what `Objective.to_dict` gave. A lost setting raises KeyError, since a limit must not vanish unseen."""
    stored = {"violation_chance": None, "u_levels": None} | stored  # the first formats lack these
    return Objective(**{item.name: stored[item.name] for item in fields(Objective)})


def _confine(sized: SizedObjective, j: int, ranges: Array) -> None:
    """Narrow an input's limits to the outermost levels that they allow."""
    allowed = ranges[(ranges[:, 1] >= sized.u_min[j]) & (ranges[:, 0] <= sized.u_max[j])]
    if not len(allowed):
        raise ArgumentError(f"None of the u_levels {ranges.tolist()} lies within u_min and u_max. Widen those.")
    if 0 < sized.du_max[j] < np.max(allowed[1:, 0] - allowed[:-1, 1], initial=0.0):
        raise ArgumentError(f"du_max of {sized.du_max[j]:g} cannot get from one of the u_levels to the next. Raise it.")
    sized.u_min[j], sized.u_max[j] = max(sized.u_min[j], allowed[0, 0]), min(sized.u_max[j], allowed[-1, 1])


def _values(setting: Any) -> Any:
    """A setting without its labels."""
    return [setting[label] for label in setting.keys()] if is_labelled(setting) else setting  # noqa: SIM118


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
    soft_weight: Array
    reference_time: Array
    u_price: Array
    y_price: Array
    y_rank: Array

    @cached_property
    def roots(self) -> tuple[Array, Array, Array]:
        """Matrices L with L'L equal to Q, R and S, without their rows of zeros."""
        q, r, s = (root[root.any(axis=1)] for root in (square_root(weight).T for weight in (self.Q, self.R, self.S)))
        return q, r, s

    def reordered(self, outputs: Array, inputs: Array) -> SizedObjective:
        """For the signals at these positions."""
        changes = {}
        for item in fields(self):
            order, values = outputs if item.name in ("Q", *BY_OUTPUT) else inputs, getattr(self, item.name)
            changes[item.name] = values[np.ix_(*[order] * values.ndim)]
        return SizedObjective(**changes)

    def tracking_error(self, y: Array, setpoint: Array) -> Array:
        """How far the outputs are from their setpoints or zones."""
        error = y - setpoint
        return error - np.clip(error, -self.zone, self.zone)
