"""The steady state to steer to: what the limits allow, in their ranked order, at the lowest price."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.models.linear import null_space, state_sizes, transfer_at, unit_columns
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.goals import SIDES, Cheapest, NearestToBox
from idcontrol.mpc.problem.scales import Scales

_UNBALANCED = 1e-4  # of an input's typical size, by which a steady state may pass its limits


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
        self.directions[np.linalg.norm(self.directions, axis=1) < 1e-12] = 0.0  # a solver would act on such rounding
        weights = np.append(np.full(len(model.C), 1e-7), np.ones(nu))
        self._form, self._to_nearest = form, np.linalg.pinv(weights[:, None] * self.directions) * weights / self.sizes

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
        origin = self.given @ parameters
        return origin + self.sizes * (self.directions @ (self._to_nearest @ (np.concatenate([y, u]) - origin)))


class TargetLayer:
    """Goals are met in turn, each as nearly as the earlier ones allow: the input limits, the output limits by rank, the
    setpoints, the lowest price, and the least movement.

    Points and boxes are in typical sizes, and measured from the steady state that is nearest to the present inputs.
    """

    def __init__(self, form: Formulation, scales: Scales) -> None:
        sized, self.steady = form.sized, SteadyStates(form, scales)
        sizes, directions, (ny, nu) = self.steady.sizes, self.steady.directions, (len(sized.Q), len(sized.R))
        prices = np.append(sized.y_price, sized.u_price) * sizes * (not form.pays_prices)
        if prices.any() and not np.isfinite(sized.u_max - sized.u_min)[sized.du_max > 0].all():
            raise ArgumentError("Prices drive the inputs to their limits. Give u_min and u_max for every input.")
        if np.linalg.slogdet(form.target_weight)[0] <= 0:
            raise ArgumentError("Inputs reach their targets at a pace that move_weight sets. Make it positive.")
        ranked = (np.pad(np.sqrt(sized.soft_weight) * (sized.y_rank == r), (0, nu)) for r in np.unique(sized.y_rank))
        self._limits = [NearestToBox(directions, weights) for weights in (np.pad(np.ones(nu), (ny, 0)), *ranked)]
        tracking = np.sqrt(np.append(np.diag(sized.Q), np.diag(sized.S))) * sizes
        self._setpoints = [NearestToBox(directions, tracking)] if tracking.any() else []
        self._prices = Cheapest(directions, ny, prices)

    def solve(self, form: Formulation, parameters: Array, setpoint: Array, limits: Array) -> tuple[Array, Array]:
        """The outputs and inputs to steer to. A setpoint of NaN leaves its output to the prices.

        `limits` has the lower and the upper ones of [outputs; inputs]. An output is infinite if no inputs within their
        limits balance it.
        """
        sized, sizes, previous, ny = form.sized, self.steady.sizes, parameters[form.previous], len(setpoint)
        free, limits = np.isnan(setpoint), limits.copy()
        origin = self.steady.nearest(parameters, np.where(free, form.model.y_op, setpoint), previous)
        limits[:, ny:] = np.where(sized.du_max == 0, previous, limits[:, ny:])
        wanted = np.hstack([np.where(free, SIDES * np.inf, setpoint + SIDES * sized.zone), [sized.u_target] * 2])
        point, allowed = np.zeros(len(sizes)), SIDES * np.full(len(sizes), np.inf)
        for goals, box in ((self._limits, limits), (self._setpoints, wanted)):
            for goal in goals:
                point, allowed = goal.meet(point, allowed, (box - origin) / sizes)
        steady = origin + sizes * self._prices.meet(point, allowed, (previous - origin[ny:]) / sizes[ny:])
        return self.steady.within(parameters, steady[:ny], steady[ny:], limits[0, ny:], limits[1, ny:])
