"""The MPC's predictions and cost as matrices, with the states eliminated."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from idcontrol import _limits
from idcontrol._checks import Array, one_of, per_signal, positive, signal_indices
from idcontrol.errors import ArgumentError
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import free_responses, square_root
from idcontrol.mpc.estimation.cycles import with_cycles
from idcontrol.mpc.estimation.observer import Observer, observer_gain, reading_intervals
from idcontrol.mpc.estimation.offset_free import DISTURBANCE_MODELS, default_pole
from idcontrol.mpc.problem.objective import LIMITS, Objective
from idcontrol.mpc.problem.schedule import PRICES, Rows, with_typical_values

_POLE_UNDER_AN_OBSERVER = 0.99
_SLIGHT = 0.01  # of the tracking cost of a pulse at its peak: the weight that a detuning multiplies where there is none


class Formulation:
    """Every planned signal as a matrix times the vector [decisions; parameters], in the user's units.

    The decisions are the moves, then each zone's part of the error. The parameters are the next state without the
    effect of the present inputs, the previous input, the measured disturbances from now on, the setpoints from the next
    sample on, the inputs' targets, the share of the first two that innovations caused, the limits, the scheduled costs,
    and the number 1. A limit that varies along the plan has a row for each move, or for each sample.

    `stated` is the objective, and `sized` the same with the `scheduled` settings at their typical values.
    """

    outputs_are_decisions = False
    """If so, they follow the zones, and something else must tie them to the moves."""

    def __init__(
        self,
        model: InnovationModel,
        objective: Objective,
        offset_free: bool | float = True,
        measured: Iterable[str | int] = (),
        disturbance_model: str = "output",
        observer: Observer | None = None,
        scheduled: Rows | None = None,
    ) -> None:
        if not isinstance(model, InnovationModel) or not isinstance(objective, Objective):
            raise ArgumentError("The MPC takes an InnovationModel, such as fit.model, and an Objective.")
        self.measured = signal_indices("measured", measured, model.input_names)
        self.manipulated = [j for j in range(len(model.u_op)) if j not in self.measured]
        if not self.manipulated:
            raise ArgumentError("The model has no manipulated input, so there is nothing to control with.")
        for j in self.manipulated:
            if model.D[:, j].any():
                raise ArgumentError(
                    f"Input {model.input_names[j]!r} acts on the output in the same sample (D is not zero), before "
                    "it can be chosen. Fit with delay=1 or feedthrough=False, or list it in measured=."
                )
        horizon, ny, nu, nd = objective.horizon, len(model.C), len(self.manipulated), len(self.measured)
        self.input_names = tuple(model.input_names[j] for j in self.manipulated)
        self.scheduled, self.fitted, self.model = scheduled or {}, model, model
        self.pays_prices = any(name in self.scheduled for name in PRICES)
        """If so, every price is paid in each sample of the plan, and none is left to the steady-state targets."""
        self._state_objective(objective)
        objective = self.objective
        augmented = DISTURBANCE_MODELS[one_of("disturbance_model", disturbance_model, list(DISTURBANCE_MODELS))]
        if offset_free is not False and offset_free is not np.False_:
            self.model = augmented(model, self.manipulated, offset_pole(offset_free, model, horizon, observer))
        elif disturbance_model != "output" or observer is not None:
            raise ArgumentError(
                "offset_free=False leaves no room for a disturbance_model or an observer. Leave it out."
            )
        self.augmented = self.model
        """With integrating noise, but before any observer has changed its gain."""
        self.spread = per_signal("spread", observer.spread if observer else 1.0, ny, "output")
        self.intervals = reading_intervals(observer, ny)
        if observer is not None:
            self.model = with_cycles(
                self.model.replace(K=observer_gain(observer, self.model, self.manipulated)), observer
            )
        self.zoned = np.flatnonzero((self.sized.zone > 0) & (np.diag(self.sized.Q) > 0))
        factor, by_setpoints = (
            observer.feedback_detune if observer else 1.0,
            not len(self.zoned) and "output_weight" not in self.scheduled,
        )
        # Where the cost can vanish, there is no one linear feedback to set apart, so the factor applies to all moves.
        self.feedback_detune, self._own_detune = (factor, 1.0) if by_setpoints else (1.0, factor)
        self.moves = len(objective.move_times) * nu
        self.zones = slice(self.moves, self.moves + horizon * len(self.zoned))
        self.decisions = self.zones.stop + horizon * ny * self.outputs_are_decisions
        size = max(self.decisions, horizon * ny)
        _limits.check_limit("Horizon times signals", size, _limits.DECISIONS, "Use a slower sample time.")
        self.levels = objective._ranges(nu)
        self.has_gaps = any(ranges is not None and len(ranges) > 1 for ranges in self.levels)
        by_move = self.moves if self.has_gaps or {"u_min", "u_max"} & set(self.scheduled) else nu
        by_sample = horizon * ny if objective.violation_chance or {"y_min", "y_max"} & set(self.scheduled) else ny
        costs = {"u_price": horizon * nu, "y_price": horizon * ny} if self.pays_prices else {}
        costs |= {"output_weight": horizon * ny} if "output_weight" in self.scheduled else {}
        signals = (
            self.model.order,
            nu,
            (horizon + 1) * nd,
            horizon * ny,
            nu,
            (self.model.order + nu) * (self.feedback_detune != 1),
        )
        ends = np.cumsum(
            [0, *signals, by_move, by_move, nu, by_sample, by_sample, *costs.values(), bool(costs)]
        ).tolist()
        self.state, self.previous, self.disturbances, self.setpoints, self.targets, self.fed_back, *rest = map(
            slice, ends, ends[1:]
        )
        self.limits = dict(zip(LIMITS, rest, strict=False))
        self.costs = dict(zip(costs, rest[len(LIMITS) :], strict=False))
        self.severity = rest[-1]
        """Under scheduled costs, a factor on the penalty for passing an output limit."""
        self.size = ends[-1] + 1

        self.du = np.zeros((horizon, nu, self.decisions + self.size))
        self.du[objective.move_times] = np.eye(self.moves, self.du.shape[2]).reshape(-1, nu, self.du.shape[2])
        self.u = np.tile(self.pick(self.previous), (horizon, 1, 1))
        self.u[..., : self.moves] = self.du[..., : self.moves].cumsum(axis=0)
        self.y = self._outputs()
        if not np.isfinite(self.y).all() or np.abs(self.y).max() > 1e100:
            raise ArgumentError(f"The model's predictions overflow within the horizon of {horizon}. Shorten it.")

    def _state_objective(self, objective: Objective) -> None:
        self.asked = objective = objective.for_signals(self.fitted.output_names, self.input_names)
        self.stated = objective.sized(len(self.fitted.C), len(self.manipulated))
        self.sized = with_typical_values(self.stated, self.scheduled)
        self.objective = replace(objective, u_price=None, y_price=None) if self.pays_prices else objective

    def with_limits(self, objective: Objective) -> Formulation:
        """Return the formulation of an objective that differs in its limits alone. What is cached still holds."""
        form = copy.copy(self)
        form._state_objective(objective)
        return form

    @cached_property
    def target_weight(self) -> Array:
        """The user's; and under targets enough more to bring spare inputs there within about a quarter horizon."""
        return self.sized.S + self.objective.has_targets * self.sized.R * (4 / self.objective.horizon) ** 2

    def _move_weight(self, detune: float) -> Array:
        """Return the detuned one. An input without any gets a share of its target's weight, or else a slight one."""
        sized, unweighted = self.sized, np.diag(self.sized.R) == 0
        if detune <= 1 or not unweighted.any():
            return detune * sized.R
        pulses = self.model.impulse_response(len(self.y) + 1)[..., self.manipulated]
        slight = _SLIGHT * np.einsum("kaj,ab,kbj->kj", pulses, sized.Q, pulses).max(axis=0)
        return detune * sized.R + (detune - 1) * np.diag(
            unweighted * np.where(sized.S.diagonal(), sized.S.diagonal(), slight)
        )

    def errors(self) -> Array:
        """Return how far the outputs are from their setpoints or zones."""
        error = self.y - self.pick(self.setpoints).reshape(self.y.shape)
        count = len(error) * len(self.zoned)
        error[:, self.zoned, self.zones] -= np.eye(count).reshape(len(error), len(self.zoned), count)
        return error

    @cached_property
    def _target_rows(self) -> Array:
        root_s = square_root(self.target_weight).T
        return (root_s[root_s.any(axis=1)] @ (self.u - self.pick(self.targets))).reshape(-1, len(self._one))

    @cached_property
    def _tracking_rows(self) -> Array:
        """The cost of the errors and of the inputs' targets, which no detuning changes, in as few rows as it needs."""
        rows = np.vstack([(self.sized.roots[0] @ self.errors()).reshape(-1, len(self._one)), self._target_rows])
        return rows if len(rows) <= self.decisions else np.linalg.qr(rows[:, : self.decisions])[0].T @ rows

    def least_squares(
        self, detune: float, least_move_weight: Array | None = None, with_errors: bool = True
    ) -> tuple[Array, Array]:
        """T and G such that the cost is |T decisions + G parameters|² and a constant, with T upper triangular."""
        move_weight = self._move_weight(positive("detune", detune) * self._own_detune)
        root_r = square_root(move_weight).T
        parts = [
            self._tracking_rows if with_errors else self._target_rows,
            root_r[root_r.any(axis=1)] @ self.du[self.objective.move_times],
        ]
        if least_move_weight is not None:
            parts.append(np.sqrt(least_move_weight)[:, None] * self.du[self.objective.move_times])
        if self.objective.terminal_cost:
            parts.append(self._terminal(move_weight))
        stacked = np.vstack([part.reshape(-1, len(self._one)) for part in parts])
        # A move that nothing weighs would be arbitrary; this makes it zero.
        size = np.linalg.norm(stacked[:, : self.decisions], axis=0)
        floor = np.where(size > 0, 1e-7 * size, 1e-7 * size.max() or 1.0)
        floor *= np.linalg.slogdet(self.sized.R)[0] <= 0 or self.outputs_are_decisions
        stacked = np.vstack([stacked, np.eye(self.decisions, len(self._one)) * floor[:, None]])
        basis, triangle = np.linalg.qr(stacked[:, : self.decisions])
        return triangle, basis.T @ stacked[:, self.decisions :]

    @cached_property
    def reference_poles(self) -> Array:
        """Zero for an output without a reference trajectory."""
        return np.exp(-1 / np.maximum(self.sized.reference_time, 1e-3))

    def about(self, inputs: Array) -> Formulation:
        """The linear one that holds near the steady state of these inputs."""
        return self

    @cached_property
    def _one(self) -> Array:
        return self.pick(slice(self.size - 1, self.size))[0]

    def pick(self, part: slice) -> Array:
        """The rows that take one part of the parameters."""
        return np.eye(part.stop - part.start, self.decisions + self.size, k=self.decisions + part.start)

    @cached_property
    def _deviations(self) -> Array:
        """All inputs less u_op, from now to the end of the horizon."""
        horizon = self.objective.horizon
        inputs = np.zeros((horizon + 1, len(self.model.u_op), len(self._one)))
        inputs[:-1, self.manipulated] = self.u
        inputs[:, self.measured] = self.pick(self.disturbances).reshape(horizon + 1, -1, len(self._one))
        inputs[..., -1] -= self.model.u_op
        return inputs

    def _outputs(self) -> Array:
        model, horizon = self.model, self.objective.horizon
        with np.errstate(all="ignore"):
            impulse = np.concatenate([model.impulse_response(horizon + 1), np.zeros((1, *model.D.shape))])
            lag = np.subtract.outer(np.arange(1, horizon + 1), np.arange(horizon + 1))
            toeplitz = impulse[np.maximum(lag, -1)].transpose(0, 2, 1, 3).reshape(horizon * len(model.C), -1)
            inputs, y = self._deviations.reshape(-1, len(self._one)), np.zeros((horizon, len(model.C), len(self._one)))
            acting = inputs.any(axis=0)  # behind a long dead time, most parameters are states and setpoints
            y[..., acting] = (toeplitz @ inputs[:, acting]).reshape(*y.shape[:2], -1)
        free = free_responses(model.A, model.C, horizon)
        y[:, :, self.decisions : self.decisions + model.order] += free.swapaxes(0, 1)
        self.reached = np.asarray(y[..., : self.moves].any(axis=2))
        """Which outputs the moves act on, at each sample of the horizon."""
        y[..., -1] += model.y_op
        return y

    def _terminal(self, move_weight: Array) -> Array:
        """Rows whose squares add up to the least unconstrained cost of all later steps."""
        model, sized, horizon = self.model, self.sized, self.objective.horizon
        (ny, inputs), n, nu = model.D.shape, model.order, len(self.manipulated)
        state = self.pick(self.state) + model.B @ self._deviations[0]
        for deviation in self._deviations[1:-1]:
            state = model.A @ state + model.B @ deviation
        held = self._deviations[-1].copy()
        held[self.manipulated] = self._deviations[-2, self.manipulated]
        setpoint = self.pick(self.setpoints)[(horizon - 1) * ny :] - model.y_op[:, None] * self._one
        target = self.pick(self.targets) - model.u_op[self.manipulated, None] * self._one
        # The later state is [x; inputs; setpoint; target], of which a move changes the first two.
        A = linalg.block_diag(np.block([[model.A, model.B], [np.zeros((inputs, n)), np.eye(inputs)]]), np.eye(ny + nu))
        B = A[:, n + np.array(self.manipulated)]
        error = np.hstack([model.C, model.D, -np.eye(ny), np.zeros((ny, nu))])
        miss = np.eye(len(A))[n + np.array(self.manipulated)] - np.eye(nu, len(A), k=len(A) - nu)
        weight = error.T @ sized.Q @ error + miss.T @ self.target_weight @ miss
        # Setpoints and disturbances never decay, so a slight discount has to make their sums finite.
        for discount in (1 - 1e-7, 1 - 1e-5, 1 - 1e-3):
            try:
                with np.errstate(invalid="ignore"):  # scipy's balancing casts scales that it does not use
                    P = linalg.solve_discrete_are(discount * A, discount * B, (weight + weight.T) / 2, move_weight)
            except ValueError:
                continue
            return square_root(P - weight).T @ np.vstack([state, held, setpoint, target])
        raise ArgumentError("terminal_cost has no solution: the inputs cannot stabilise this model. Leave it out.")


def offset_pole(offset_free: bool | float, model: InnovationModel, horizon: int, observer: Observer | None) -> float:
    """By default an observer sets the pace of the offset's estimate, so the pole is then a slow one."""
    if not isinstance(observer, Observer | None):
        raise ArgumentError(f"observer must be an Observer, not {observer!r}.")
    if offset_free is True or offset_free is np.True_:
        return _POLE_UNDER_AN_OBSERVER if observer and observer._sets_the_pace else default_pole(model, horizon)
    if not isinstance(offset_free, float) or not 0 < offset_free < 1:
        raise ArgumentError(f"offset_free must be True, False or a pole between 0 and 1, not {offset_free!r}.")
    return offset_free
