"""Predictive control straight from a record, with no model between: SPC and regularised DeePC."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array, finite, whole
from idcontrol.baselines.base import Baseline
from idcontrol.baselines.hankel import Signals, best_regressors, predictor
from idcontrol.data.record import Data, as_records
from idcontrol.errors import ArgumentError, warn
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.estimation.offset_free import default_pole
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.plan import Plan
from idcontrol.mpc.problem.solvers import FastSolver, GeneralSolver, make_solver

_UNSUPPORTED = ("zone", "terminal_cost", "reference_time", "targets", "u_price", "y_price", "y_rank")
_DISTRUST = 10.0  # of the noise's part in g: a plan can then explain away a tenth of an error at most


class _Statement(NamedTuple):
    """As much of an MPC's statement as its solvers read."""

    problem: Any
    variable: Any
    parameters: Any
    slope_without_limits: Array | None
    has_own_terms: bool = False
    reweighting: None = None


class _DataDriven(Baseline):
    """Every planned signal is a matrix times [decisions; memory; y; setpoints; disturbances; 1].

    The decisions are the moves, then DeePC's γ. The predictor sees each signal less a reference, which follows the
    signal through a lag. Its pole is 0 for differences, and 1 for levels about a fixed centre. A pole between
    multiplies the noise model by (1 - pole/q) / (1 - 1/q), just as the MPC's removal of offsets does.

    The memory holds the last inputs, the last rows as the predictor sees them, and the references if they move.
    """

    _solved: Array | None

    def __init__(
        self,
        signals: Signals,
        objective: Objective,
        measured: Iterable[str | int],
        past: int | None,
        differences: bool | None,
        causal: bool,
        offset_free: bool | float,
        regularisation: float | None,
    ) -> None:
        records = signals.records
        super().__init__(records[0], (signals.u_centre, signals.y_centre), objective, measured)
        for name in (name for name in _UNSUPPORTED if np.any(getattr(self.objective, name))):
            raise ArgumentError(f"{type(self).__name__} has no {name}. Give it an objective without that.")
        for name, flag in (("causal", causal), ("differences", False if differences is None else differences)):
            if not isinstance(flag, bool | np.bool_):
                raise ArgumentError(f"{name} must be True or False, not {flag!r}.")
        self.preview = horizon = objective.horizon
        regressors = best_regressors(signals, horizon, None if past is None else whole("past", past, 1), differences)
        (self.past, self.differences), self.causal = regressors, causal
        self._predictor, self._regularisation = predictor(signals, regressors, horizon, causal), regularisation
        self._output_sizes = np.nanstd(np.vstack([record.y for record in records]), axis=0)
        self._pole = self._reference_pole(offset_free)
        self._state_planned_signals(len(self._all_inputs), len(self.output_names), horizon)
        self.reset()

    def __repr__(self) -> str:
        return (
            f"{'causal ' * self.causal}{type(self).__name__} of {list(self.output_names)} by {list(self.input_names)} "
            f"on {'differences' if self.differences else 'levels'}: "
            f"past {self.past}, horizon {self.preview}, {self._predictor.columns} windows"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    @property
    def plan(self) -> Plan:
        """What the last step intended, as for `MPC.plan`."""
        if self._solved is None:
            raise ArgumentError("There is no plan yet. Call step first.")
        u, y, setpoints = (signal @ self._solved for signal in (self._u, self._y, self._setpoints))
        return Plan(u, y, setpoints, self.dt, self.input_names, self.output_names)

    def _reference_pole(self, offset_free: bool | float) -> float:
        if not isinstance(offset_free, bool) and not 0 <= finite("offset_free", offset_free) < 1:
            raise ArgumentError(f"offset_free is True, False or a pole from 0 to below 1, not {offset_free}.")
        if self.differences or offset_free is False:
            return float(not self.differences)
        if offset_free is not True:
            return offset_free
        ny, end = len(self.output_names), 1 + self.past * (len(self._all_inputs) + len(self.output_names))
        gain, none = self._predictor.on_given[:ny, end - ny : end], np.zeros((ny, ny))
        return default_pole(InnovationModel(none, none, np.eye(ny), none, gain, 1.0, self.dt), self.preview)

    def _state_planned_signals(self, inputs: int, ny: int, horizon: int) -> None:
        found, sized, times, nu = self._predictor, self._sized, self.objective.move_times, len(self._moved)
        free, width = horizon * ny * (self._regularisation is not None), inputs + ny
        counts = [len(times) * nu, free, nu, self.past * width, width * (self._pole < 1), ny, horizon * ny]
        counts += [horizon * (inputs - nu), 1]
        parts = np.split(np.eye(size := sum(counts)), np.cumsum(counts)[:-1])
        moves, gamma, last_u, old, references, y, setpoints, fed, one = parts
        self._decisions, self._one, self._setpoints = len(moves) + free, one[0], setpoints.reshape(horizon, ny, size)
        u_reference, y_reference = np.split(references if len(references) else np.outer(self._centre, one), [inputs])

        self._du = np.zeros((horizon, nu, size))
        self._du[times] = moves.reshape(len(times), nu, size)
        self._u, coming = last_u + self._du.cumsum(axis=0), np.zeros((horizon, inputs, size))
        coming[:, self._moved], coming[:, self._measured] = self._u, fed.reshape(horizon, inputs - nu, size)
        # A signal, less its present reference, is this matrix times what the predictor sees of it.
        restore = np.eye(horizon) + (1 - self._pole) * np.tri(horizon, k=-1)
        coming = np.tensordot(np.linalg.inv(restore), coming - u_reference, 1)
        old_u, old_y = np.split(old.reshape(self.past, width, size), [inputs], axis=1)
        window = np.concatenate([old_u, np.concatenate([old_y[1:], (y - y_reference)[None]])], axis=1)
        given = np.vstack([one * (self._pole == 1), window.reshape(-1, size), coming.reshape(-1, size)])
        seen = (found.on_given @ given + found.spread[:, :free] @ gamma).reshape(horizon, ny, size)
        self._y = y_reference + (1 - self._pole) * (y - y_reference) + np.tensordot(restore, seen, 1)

        (root_q, root_r, root_s), scale = sized.roots, np.sqrt(np.max(np.diag(sized.Q) * self._output_sizes**2)) or 1.0
        rows = [root_q @ (self._y - self._setpoints), root_r @ self._du[times]]
        rows.append(root_s @ (self._u - sized.u_target[:, None] * one))
        if self._regularisation is not None:
            # The variance of the predictions, as the cost weighs it, sets both weights, and so the units do not matter.
            spread = np.tensordot(restore, found.spread.reshape(horizon, ny, -1), 1)
            variance = np.sum((root_q @ spread) ** 2) + 1e-300
            rows.append(np.sqrt(self._regularisation * variance / found.columns) * found.excitation @ given)
            rows.append(np.sqrt(_DISTRUST * (variance + scale**2)) * gamma)
        stacked = np.vstack([part.reshape(-1, size) for part in rows])
        floor = 1e-9 * np.linalg.norm(stacked[:, : self._decisions], axis=0) + 1e-150  # for moves that nothing weighs
        stacked = np.vstack([stacked, floor[:, None] * np.eye(self._decisions, size)])
        basis, triangle = np.linalg.qr(stacked[:, : self._decisions] / scale)
        self._offset = basis.T @ stacked[:, self._decisions :] / scale
        self._to_decisions = linalg.solve_triangular(triangle, np.eye(self._decisions))

    @cached_property
    def _solver(self) -> FastSolver | GeneralSolver:
        """The problem in cvxpy, on a variable in which the Hessian is the identity."""
        variable, parameters, sized = cp.Variable(self._decisions), cp.Parameter(self._offset.shape[1]), self._sized

        def beyond(signal: Array, low: Array, high: Array) -> tuple[Array, Array]:
            sides = [
                sign * (signal[:, np.isfinite(limit)] - limit[np.isfinite(limit), None] * self._one)
                for sign, limit in ((-1, low), (1, high))
            ]
            chosen, given = np.hsplit(np.concatenate(sides, axis=1).reshape(-1, len(self._one)), [self._decisions])
            return chosen @ self._to_decisions, given

        times, limits = self.objective.move_times, []
        cost = cp.sum_squares(variable) + (2 * self._offset @ parameters) @ variable
        for chosen, given in (
            beyond(self._u[times], sized.u_min, sized.u_max),
            beyond(self._du[times], -sized.du_max, sized.du_max),
        ):
            lengths = np.linalg.norm(chosen, axis=1, keepdims=True)
            limits += [chosen / lengths @ variable + given / lengths @ parameters <= 0] if len(chosen) else []
        weight = np.sqrt(sized.soft_weight) / self._output_sizes
        chosen, given = beyond(weight[:, None] * self._y, weight * sized.y_min, weight * sized.y_max)
        if len(chosen):
            slack = cp.Variable(len(chosen))
            cost, limits = cost + cp.sum_squares(slack), [*limits, chosen @ variable + given @ parameters <= slack]
        problem = cp.Problem(cp.Minimize(cost), limits)
        return make_solver(_Statement(problem, variable, parameters, None if limits else 2 * self._offset), None)

    @property
    def _centre(self) -> Array:
        return np.concatenate(self._rest)

    def _at_rest(self, y: Array, u: Array, fed: Array) -> Array:
        row, self._solved = self._row(y, u, fed), None
        if self._pole == 1:
            return np.append(u, np.tile(row - self._centre, self.past))
        return np.concatenate([u, np.zeros(self.past * len(row)), row])

    def _remembered(self, memory: Array, y: Array, setpoint: Array, u: Array, fed: Array) -> Array:
        row = self._row(y, u, fed)
        old, references = np.split(memory[len(u) :], [self.past * len(row)])
        seen = row - (references if len(references) else self._centre)
        return np.concatenate([u, old[len(row) :], seen, (row - self._pole * seen)[: len(references)]])

    def _row(self, y: Array, u: Array, fed: Array) -> Array:
        return np.append(np.append(u, fed)[np.argsort([*self._moved, *self._measured])], y)

    def _input(self, memory: Array, y: Array, setpoints: Array, fed: Array, limited: bool) -> Array:
        parameters = np.concatenate([memory, y, setpoints.ravel(), fed.ravel(), [1.0]])
        if (solution := self._solver.solve(parameters) if limited else -self._offset @ parameters) is None:
            self.failures, solution = self.failures + 1, np.zeros(self._decisions)
            warn(f"The solver of {type(self).__name__} failed, so the input is held within its limits.")
        solved = np.append(self._to_decisions @ solution, parameters)
        self._solved = solved if limited else self._solved
        return self._u[0] @ solved


class SPC(_DataDriven):
    """Subspace predictive control: each step of the horizon has its own least-squares predictor.

    The weights and limits are those of the MPC; zones, targets, prices, reference trajectories and a terminal cost are
    refused.

    Parameters
    ----------
    data : Data, or a list of them
    objective : Objective
    measured : sequence of names or indices
        The inputs that are measured disturbances, and are fed forward.
    past : int, optional
        The samples that the predictors look back; by default twice the order that AIC chooses.
    differences : bool, optional
        Predict from the differences of the signals, or from their levels; by default chosen by AIC. Differences suit a
        record that drifts, and leave no offset, but they amplify sensor noise.
    causal : bool
        No input explains an earlier output. False gives the original SPC, which feedback in the record biases.
    offset_free : bool or float
        As for `MPC`, for a predictor on levels.
    operating_point : (u_op, y_op), optional
        An equilibrium that is known. Without it, a predictor on levels has a constant to estimate as well.

    Attributes
    ----------
    past, differences
        As given or chosen.

    Examples
    --------
    >>> idc.simulate_loop(idc.SPC(data, objective), plant, idc.Trial([1], 80)).z[-20:].mean().round(1).item()
    1.0
    """

    def __init__(
        self,
        data: Data | Sequence[Data],
        objective: Objective,
        *,
        measured: Iterable[str | int] = (),
        past: int | None = None,
        differences: bool | None = None,
        causal: bool = True,
        offset_free: bool | float = True,
        operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        signals = Signals.of(as_records(data), operating_point)
        super().__init__(signals, objective, measured, past, differences, causal, offset_free, None)


class DeePC(_DataDriven):
    """Data-enabled predictive control: the plan is a regularised combination g of the record's own windows.

    The penalty on g has two parts, in the coordinates of Breschi, Chiuso and Formentin (2023). One keeps the plan from
    using the record's noise. The other is the variance that the planned inputs add to the predictions. Neither acts on
    an exact record, where the controller equals the MPC. The arguments are those of `SPC`, and one more.

    Parameters
    ----------
    regularisation : float
        A factor on the second part.

    Examples
    --------
    >>> idc.simulate_loop(idc.DeePC(data, objective), plant, idc.Trial([1], 80)).z[-20:].mean().round(1).item()
    1.0
    """

    def __init__(
        self,
        data: Data | Sequence[Data],
        objective: Objective,
        *,
        measured: Iterable[str | int] = (),
        past: int | None = None,
        regularisation: float = 1.0,
        differences: bool | None = None,
        causal: bool = True,
        offset_free: bool | float = True,
        operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if finite("regularisation", regularisation) < 0:
            raise ArgumentError(f"regularisation must not be negative, as {regularisation} is.")
        signals = Signals.of(as_records(data), operating_point)
        super().__init__(signals, objective, measured, past, differences, causal, offset_free, float(regularisation))
