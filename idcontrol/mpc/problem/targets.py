"""The steady state to steer to: what the limits allow, in their ranked order, at the lowest price."""

from __future__ import annotations

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.models.linear import null_space, state_sizes, transfer_at, unit_columns
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.scales import Scales

_MARGIN = 1e-7  # of a signal's typical size: what a later stage may take from an earlier one
_UNBALANCED = 1e-4  # of an input's typical size, by which a steady state may pass its limits
_FAR = 1e6  # typical sizes, beyond which a limit would only spoil the solver's accuracy


class SteadyStates:
    """The steady [outputs; inputs] are `given` times the parameters, plus `sizes` times `directions` times any z."""

    def __init__(self, form: Formulation, scales: Scales) -> None:
        model, n, nu = form.model, form.model.order, len(form.manipulated)
        self.sizes = np.append(scales.outputs, scales.inputs)
        size = state_sizes(model.A.T, (model.C / scales.outputs[:, None]).T)[:, None]
        rest, inputs = np.eye(n) - size * model.A / size.T, size * model.B[:, form.manipulated] * scales.inputs
        # Integrators that no input moves hold the offsets, and keep their present values.
        offsets = null_space(np.hstack([rest, unit_columns(inputs)]).T, 1e-10).T
        equations = np.block([[rest, -inputs], [offsets, np.zeros((len(offsets), nu))]])
        parameters = np.eye(form.size)
        measured = parameters[form.disturbances].reshape(len(form.y) + 1, -1, form.size)[-1]
        measured = measured - np.outer(model.u_op[form.measured], parameters[-1])
        forcing = np.vstack([size * model.B[:, form.measured] @ measured, offsets @ (size * parameters[form.state])])
        left, strengths, right = np.linalg.svd(equations)
        rank = min(int(np.sum(strengths > 1e-11)), n)
        signals = np.block(
            [[model.C / size.T, np.zeros((len(model.C), nu))], [np.zeros((nu, n)), np.diag(scales.inputs)]]
        )
        self.given = signals @ (right[:rank].T / strengths[:rank] @ left[:, :rank].T @ forcing)
        self.given[: len(model.C)] += model.D[:, form.measured] @ measured
        self.given[:, -1] += np.append(model.y_op, model.u_op[form.manipulated])
        left, strengths, _ = np.linalg.svd(signals @ right[rank:].T / self.sizes[:, None], full_matrices=False)
        self.directions = left[:, strengths > 1e-10 * strengths[0]]
        self._form = form

    def within(self, parameters: Array, y: Array, u: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A steady state, unless its inputs pass their limits. Then where the limited ones lead, if anywhere."""
        form, model, kept = self._form, self._form.model, np.clip(u, low, high)
        if (np.abs(kept - u) <= _UNBALANCED * self.sizes[len(y) :]).all():
            return y, kept
        inputs = np.empty(len(model.u_op))
        inputs[form.manipulated], inputs[form.measured] = (
            kept,
            parameters[form.disturbances][len(form.y) * len(form.measured) :],
        )
        # By the final value theorem. Half as far from z = 1, a ramp's value doubles and a settled one stays.
        gaps, inputs = np.array([1e-8, 2e-8]), inputs - model.u_op
        sources = np.column_stack([parameters[form.state], model.B @ inputs])
        responses = transfer_at(model.A, sources, model.C, np.zeros((len(y), 2)), 1 + gaps).real
        near, far = gaps[:, None] * responses[..., 0] + responses[..., 1]
        ramps = np.abs(near - far) > self.sizes[: len(y)]
        return np.where(ramps, np.copysign(np.inf, near), model.y_op + model.D @ inputs + 2 * near - far), kept

    def nearest(self, parameters: Array, y: Array, u: Array) -> Array:
        """The one with the inputs `u`. Levels that those leave open, as of an integrating plant, are taken from `y`."""
        origin, weights = self.given @ parameters, np.append(np.full(len(y), 1e-7), np.ones(len(u)))
        z = np.linalg.lstsq(weights[:, None] * self.directions, weights * (np.append(y, u) - origin) / self.sizes)[0]
        return origin + self.sizes * (self.directions @ z)


class TargetLayer:
    """Goals are met in turn, each as nearly as the earlier ones allow: the input limits, the output limits by rank, the
    setpoints, the lowest price, and the least movement. One cvxpy problem serves for all of them.
    """

    def __init__(self, form: Formulation, scales: Scales) -> None:
        sized, self.steady = form.sized, SteadyStates(form, scales)
        self._own_prices = np.append(sized.y_price, sized.u_price) * (not form.pays_prices)
        if self._own_prices.any() and not np.isfinite(sized.u_max - sized.u_min)[sized.du_max > 0].all():
            raise ArgumentError("Prices drive the inputs to their limits. Give u_min and u_max for every input.")
        if np.linalg.slogdet(form.target_weight)[0] <= 0:
            raise ArgumentError("Inputs reach their targets at a pace that move_weight sets. Make it positive.")
        count, free = self.steady.directions.shape
        self._z, aim = cp.Variable(free), cp.Variable(count)
        self._weights, self._prices = cp.Parameter(count, nonneg=True), cp.Parameter(count)
        self._boxes = [(cp.Parameter(2 * count), cp.Parameter(2 * count)) for _ in range(2)]
        signals = self.steady.directions @ self._z
        self._problem = cp.Problem(
            cp.Minimize(cp.norm(cp.multiply(self._weights, signals - aim)) + self._prices @ signals),
            [
                cp.multiply(used, cp.hstack([values, -values])) <= bounds
                for values, (used, bounds) in zip((signals, aim), self._boxes, strict=True)
            ],
        )

    def solve(self, form: Formulation, parameters: Array, setpoint: Array, limits: Array) -> tuple[Array, Array]:
        """The outputs and inputs to steer to. A setpoint of NaN leaves its output to the prices.

        `limits` has the lower and the upper ones of [outputs; inputs]. An output is infinite if no inputs within their
        limits balance it.
        """
        sized, sizes, previous, ny = form.sized, self.steady.sizes, parameters[form.previous], len(setpoint)
        origin = self.steady.nearest(parameters, np.where(np.isnan(setpoint), form.model.y_op, setpoint), previous)
        is_input, staying = np.arange(len(sizes)) >= ny, np.pad(previous, (ny, 0))
        low, high = np.where(np.pad(sized.du_max == 0, (ny, 0)), staying, limits)
        wanted, zone = np.append(np.nan_to_num(setpoint), sized.u_target), np.pad(sized.zone, (0, len(previous)))
        softness = np.pad(np.sqrt(sized.soft_weight), (0, len(previous)))
        tracking = np.sqrt(np.append(np.diag(sized.Q) * ~np.isnan(setpoint), np.diag(sized.S))) * sizes
        ranks = np.pad(sized.y_rank, (0, len(previous)))
        goals = [(low, high, is_input * 1.0), *((low, high, softness * (ranks == r)) for r in np.unique(sized.y_rank))]
        goals.append((wanted - zone, wanted + zone, tracking))

        point, allowed = np.zeros(len(sizes)), np.outer([-np.inf, np.inf], np.ones(len(sizes)))
        for lower, upper, weights in goals:
            box = np.where(weights > 0, (np.array([lower, upper]) - origin) / sizes, [[-np.inf], [np.inf]])
            if ((point < box[0]) | (point > box[1])).any():
                point = self._best(point, allowed, box, weights, 0 * point)
            reached = np.minimum(box[0], point) - _MARGIN, np.maximum(box[1], point) + _MARGIN
            allowed = np.array([np.maximum(allowed[0], reached[0]), np.minimum(allowed[1], reached[1])])
        # The last two goals share a solve: so slight a weight on movement only settles ties of the price.
        prices = self._own_prices * sizes
        rest = np.tile((staying - origin) / sizes * is_input, (2, 1))
        point = self._best(point, allowed, rest, is_input * (1e-4 if prices.any() else 1.0), prices)
        y, u = np.split(origin + sizes * point, [ny])
        return self.steady.within(parameters, y, u, low[ny:], high[ny:])

    def _best(self, point: Array, allowed: Array, box: Array, weights: Array, prices: Array) -> Array:
        """The allowed point with the least price and distance to the box; `point` itself if the solver fails."""
        for (used, bounds), (lower, upper) in zip(self._boxes, (allowed, box), strict=True):
            values = np.append(upper, -lower)
            used.value, bounds.value = 1.0 * (values < _FAR), np.where(values < _FAR, values, 1.0)
        self._prices.value = prices / (np.abs(prices).max() or 1.0)
        self._weights.value = weights if prices.any() else weights / weights.max()
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            self._problem.solve(solver="CLARABEL", warm_start=False)
            if self._z.value is not None:
                return self.steady.directions @ self._z.value
        return point
