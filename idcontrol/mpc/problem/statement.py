"""The MPC problem, stated once in cvxpy."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.regulator import feedback_slope
from idcontrol.mpc.problem.reweighting import Reweighting
from idcontrol.mpc.problem.scales import Scales, limit_distances, reach_of_inputs


@dataclass(frozen=True, eq=False)
class Planned:
    """The plan as cvxpy expressions in the user's units, for constraints and cost terms of one's own.

    Row j of `u` and `du` is for sample k + j, and row j of `y` and `setpoint` for sample k + j + 1.
    """

    u: Any
    du: Any
    y: Any
    setpoint: Any


Constraints = Callable[[Planned], Iterable[Any]]
Cost = Callable[[Planned], Any]

_BLOCK_GROWTH = 1.5
_LEAST_MOVE_WEIGHT = 1e-9  # of the tracking cost that a move causes in one sample
# Prices alone would make it a linear program. So a typical move costs at least this share of a sample's typical cost.
_LEAST_BESIDE_PRICES = 1e-6


class Statement:
    """The cvxpy problem, with one vector of parameters.

    Its variable is T decisions, scaled, so that the Hessian is the identity whatever the units, the weights and the
    growth of an unstable model. Where T is nearly singular, that makes the limits nearly parallel. There are two
    remedies: `regularised` puts a floor under the move weight, and without `whitened` the variable is the decisions.
    """

    def __init__(
        self,
        form: Formulation,
        scales: Scales,
        detune: float,
        terms: tuple[Constraints | None, Cost | None],
        regularised: bool = False,
        whitened: bool = True,
    ) -> None:
        self._form, self._distances, (constraints, cost) = form, limit_distances(form, scales), terms
        floor = _LEAST_MOVE_WEIGHT * np.diag(form.sized.Q) @ reach_of_inputs(form) ** 2 if regularised else None
        if form.pays_prices:
            lacking = _LEAST_BESIDE_PRICES * scales.cost / scales.inputs**2 - detune * np.diag(form.sized.R)
            floor = np.maximum(lacking, 0.0 if floor is None else floor)
        triangle, offset = (part / np.sqrt(scales.cost) for part in form.least_squares(detune, floor))
        self.variable, self.parameters = cp.Variable(form.decisions), cp.Parameter(form.size)
        if whitened:
            self.from_decisions = triangle
            self.to_decisions = np.ascontiguousarray(linalg.solve_triangular(triangle, np.eye(form.decisions)))
        else:
            zones = np.tile(scales.outputs[form.zoned], len(form.y))
            outputs = np.resize(scales.outputs, form.decisions - form.zones.stop)
            self.to_decisions = np.diag(np.concatenate([np.resize(scales.inputs, form.moves), zones, outputs]))
        self.reweighting = None
        linear = self.to_decisions.T @ (self._price_slope() + feedback_slope(form, detune)) / scales.cost
        if "output_weight" in form.costs:
            triangle, offset = (part / np.sqrt(scales.cost) for part in form.least_squares(detune, floor, False))
            self.reweighting = Reweighting(form, scales.cost, self.to_decisions, self.variable)
        if whitened and self.reweighting is None:
            total = cp.sum_squares(self.variable) + ((2 * offset + linear) @ self.parameters) @ self.variable
        elif whitened:
            root = triangle @ self.to_decisions
            total = cp.quad_form(self.variable, root.T @ root, assume_PSD=True)
            total += ((2 * root.T @ offset + linear) @ self.parameters) @ self.variable
        else:
            total = cp.sum_squares(self._expression(np.hstack([triangle, offset])))
            total += (linear @ self.parameters) @ self.variable
        penalty, soft = self._soft_limits(scales)
        total, limits = total + penalty, self._hard_limits() + soft
        plain = whitened and not limits and terms == (None, None) and self.reweighting is None
        self.slope_without_limits = 2 * offset + linear if plain else None
        """S, where the whole problem is to minimise |variable|² + variable' S parameters."""
        self.has_own_terms = constraints is not None or cost is not None
        if self.has_own_terms:
            setpoint = cp.reshape(self.parameters[form.setpoints], form.y.shape[:2], order="C")
            planned = Planned(self._table(form.u), self._table(form.du), self._table(form.y), setpoint)
            added = constraints(planned) if constraints else []
            limits += [added] if isinstance(added, cp.Constraint) else list(added)
            total += cost(planned) / scales.cost if cost else 0.0
        try:
            self.problem = cp.Problem(cp.Minimize(total), limits)
        except ValueError as cause:
            raise ArgumentError(f"constraints must return cvxpy constraints, and cost a scalar: {cause}") from cause
        if not self.problem.is_dcp():
            raise ArgumentError("The added constraints or cost are not convex by cvxpy's rules (DCP). Restate them.")

    def _price_slope(self) -> Array:
        """From the parameters to the gradient, by the decisions, of what the plan pays."""
        form, slope = self._form, np.zeros((self._form.decisions, self._form.size))
        for name, signal in (("u_price", form.u), ("y_price", form.y)) if form.pays_prices else ():
            slope[:, form.costs[name]] = signal[..., : form.decisions].reshape(-1, len(slope)).T
        return slope

    def _hard_limits(self) -> list[Any]:
        """Rows have unit length, so that a solver's tolerance means the same for each; those of far limits less."""
        form, times = self._form, self._form.objective.move_times
        parts = [
            self._excess(form.u[times], "u_max"),
            self._excess(form.u[times], "u_min"),
            self._excess(form.du[times], "du_max"),
            self._excess(-form.du[times], "du_max"),
        ]
        width = np.outer(np.tile(form.sized.zone[form.zoned], len(form.y)), form.pick(slice(form.size - 1, form.size)))
        zones = np.eye(form.decisions, width.shape[1])[form.zones]
        rows = np.vstack([*(excess.reshape(-1, width.shape[1]) for excess, _ in parts), zones - width, -zones - width])
        distances = np.concatenate([*(np.tile(far, len(times)) for _, far in parts), np.ones(2 * len(zones))])
        lengths = np.linalg.norm(rows[:, : form.decisions] @ self.to_decisions, axis=1)
        return [self._expression(rows / (lengths * distances)[:, None]) <= 0] if len(rows) else []

    def _soft_limits(self, scales: Scales) -> tuple[Any, list[Any]]:
        """The penalty and its constraints. The samples of a block share a slack, which keeps the problem small.

        The linear term makes the limits exact where they can hold; the square spreads what must give.
        """
        form, rows, shares, prices = self._form, [], [], list[float]()
        for i, weight in enumerate(np.sqrt(form.sized.soft_weight)):
            sides = [self._excess(form.y, name, [i]) for name in ("y_max", "y_min")]
            reached = np.flatnonzero(form.reached[:, i])
            for block in slack_blocks(reached) if any(len(far) for _, far in sides) else ():
                for excess, far in (side for side in sides if len(side[1])):
                    rows.append(weight / scales.outputs[i] / far * excess[block, 0])
                    shares += [(len(prices), 1 / far[0] / np.sqrt(len(block)))] * len(block)
                prices.append(weight * np.sqrt(len(block)))
        if not prices:
            return 0.0, []
        slack, (owners, sizes) = cp.Variable(len(prices)), zip(*shares, strict=True)
        spread = np.eye(len(prices))[list(owners)] * np.array(sizes)[:, None]
        severity = self.parameters[form.severity.start] if form.costs else 1.0
        penalty = cp.sum_squares(slack) + severity * (np.array(prices) @ slack)
        return penalty, [self._expression(np.vstack(rows)) <= spread @ slack, slack >= 0]

    def _excess(self, signal: Array, limit: str, among: list[int] | None = None) -> tuple[Array, Array]:
        """Rows that are positive where a planned signal is beyond a finite limit, and the distances of those limits."""
        far = self._distances[limit]
        limited = [k for k in among or range(len(far)) if np.isfinite(far[k])]
        bounds = self._form.pick(self._form.limits[limit]).reshape(-1, *signal.shape[1:])
        beyond = signal[:, limited] - bounds[:, limited]
        return -beyond if limit.endswith("min") else beyond, far[limited]

    def _expression(self, rows: Array) -> Any:
        chosen, given = np.hsplit(rows, [self._form.decisions])
        return (chosen @ self.to_decisions) @ self.variable + given @ self.parameters

    def _table(self, signal: Array) -> Any:
        return cp.reshape(self._expression(signal.reshape(-1, signal.shape[2])), signal.shape[:2], order="C")


def slack_blocks(samples: Array) -> list[Array]:
    """Ever longer stretches. The first ones are single samples, or the controller would put off every correction."""
    ends = np.cumsum((_BLOCK_GROWTH ** np.arange(20)).astype(int))
    return np.split(samples, ends[ends < len(samples)]) if len(samples) else []
