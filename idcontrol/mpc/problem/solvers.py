"""Two ways to solve the stated problem at each step."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import daqp
import numpy as np
from scipy import sparse

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError, warn
from idcontrol.mpc.problem.reweighting import Reweighting

# The defaults bound the error of the cost, which leaves only half as many digits in the moves.
_ACCURACY: dict[str | None, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-11},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 100_000},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
}
_SOLVED = (1, 2)  # DAQP's other positive flags mean an inexact solution
_SHORT_ROW, _KEPT = 0.1, 1e-6
_LARGE_MAP, _SPARSE_MAP = 50_000, 0.25  # the entries, and the share of nonzero ones, where a sparse product is faster


class Statement(Protocol):
    """A cvxpy problem with one vector of parameters that ends in 1, and the variable whose value is wanted."""

    @property
    def problem(self) -> Any: ...
    @property
    def variable(self) -> Any: ...
    @property
    def parameters(self) -> Any: ...
    @property
    def slope_without_limits(self) -> Array | None: ...
    @property
    def has_own_terms(self) -> bool: ...
    @property
    def reweighting(self) -> Reweighting | None: ...


class GeneralSolver:
    """`Problem.solve` with any solver that cvxpy knows."""

    def __init__(self, statement: Statement, name: str | None) -> None:
        self.statement, self._solver = statement, name
        self.name = f"{name or 'its default solver'} through cvxpy"
        self.accurate = True
        """Whether the solver vouches for its last solution."""
        self.cost = np.inf
        """Of its last solution, less a part that neither the variables nor the limits change."""
        self._problem = problem = statement.problem
        if statement.reweighting:
            self._problem = cp.Problem(problem.objective + cp.Minimize(statement.reweighting.term), problem.constraints)

    def solve(self, parameters: Array) -> Array | None:
        """The optimal variable, or None if there is none."""
        self.statement.parameters.value = parameters
        problem, solution = self._problem, None
        if self.statement.reweighting:
            self.statement.reweighting.assign(parameters)
        _values_of(problem.parameters())
        for settings in (_ACCURACY[self._solver], {}) if self._solver in _ACCURACY else ({},):
            # A warm start would keep the last solve's settings. The status tells of inaccuracy.
            with suppress(cp.SolverError, ValueError), warnings.catch_warnings(action="ignore"):
                problem.solve(solver=self._solver, warm_start=self._solver != "CLARABEL", **settings)
                self.accurate = problem.status == cp.OPTIMAL
                if problem.status in cp.settings.SOLUTION_PRESENT:
                    solution, self.cost = self.statement.variable.value, problem.value
                if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
                    break
        if solution is not None and self.statement.has_own_terms:
            self.accurate &= all(map(_is_kept, problem.constraints))
        return solution


def _is_kept(constraint: Any) -> bool:
    """To within the size of its own terms, since a solver's tolerance is absolute."""
    sizes = [np.abs(part.value).max(initial=0.0) for part in constraint.args]
    return bool(np.max(constraint.violation()) <= 10 * _KEPT * (max(sizes) if min(sizes) else max(*sizes, 1e-2)))


class _Program(NamedTuple):
    """Minimise ½ x' hessian x + q' x with rows x ≤ b, of which the first `equalities` hold exactly.

    [q; b] is `vectors` times the parameters, the `added` ones and 1. The statement's variable starts at `first` in x.
    """

    hessian: Array
    rows: Array
    vectors: Array
    equalities: int = 0
    first: int = 0
    added: tuple[Any, ...] = ()
    upper: Array | None = None
    lower: Array | None = None


def _compiled(statement: Statement, data: dict[str, Any]) -> _Program:
    """Read the affine map from the parameters to the QP's vectors. Raises if it is not what is expected."""
    program = data[cp.settings.PARAM_PROB]
    added = tuple(item for item in statement.problem.parameters() if item is not statement.parameters)
    starts = [(program.param_id_to_col[item.id], item.size) for item in (statement.parameters, *added)]
    columns = [*(start + i for start, size in starts for i in range(size)), program.A.shape[1] - 1]
    rows = np.vstack([data["A"].toarray(), data["F"].toarray()])
    (m, n), equalities = rows.shape, len(data["b"])
    # The tensors hold [q; offset] and the columns of [A, b] end to end, for A x + b = 0 and A x + b >= 0.
    bounds = program.A.tocsr()[m * n :][:, columns].toarray()
    bounds[:equalities] *= -1
    vectors = np.vstack([program.q.tocsr()[:n][:, columns].toarray(), bounds])
    expected = np.concatenate([data["q"], data["b"], data["G"]])
    found = vectors @ np.concatenate([*_values_of([statement.parameters, *added]), [1.0]])
    if not np.allclose(found, expected, rtol=1e-8, atol=1e-10 * np.abs(expected).max()):
        raise ValueError("the map does not reproduce cvxpy's data")
    first, upper, lower = (
        program.var_id_to_col[statement.variable.id],
        data.get("upper_bounds"),
        data.get("lower_bounds"),
    )
    return _Program(data["P"].toarray(), rows, vectors, equalities, first, added, upper, lower)


class FastSolver:
    """DAQP on what cvxpy compiled, in a workspace that lasts and keeps its active set from step to step."""

    name = "DAQP in a persistent workspace"
    accurate, cost = True, np.inf

    def __init__(self, statement: Statement, program: _Program) -> None:
        self._hessian, self._rows, self._map = program.hessian, program.rows, program.vectors
        self._equalities, self._added, n = program.equalities, program.added, len(program.hessian)
        # DAQP cannot update a problem without rows, so the first variable always gets a bound too far to matter.
        self._add_bounds(1.0, np.append(1e30, np.full(n - 1, np.inf)))
        self._add_bounds(1.0, program.upper)
        self._add_bounds(-1.0, program.lower)
        # DAQP ignores a short row, as a constraint in small units makes, and its tolerance is absolute.
        lengths = np.linalg.norm(self._rows, axis=1, keepdims=True)
        lengths[(lengths == 0) | (lengths > _SHORT_ROW)] = 1.0
        self._rows, self._map[n:] = self._rows / lengths, self._map[n:] / lengths
        self._checked = statement.has_own_terms
        self._map[:, statement.parameters.size - 1] += self._map[:, -1]  # the parameter vector ends in 1
        self._map = np.ascontiguousarray(self._map[:, :-1])
        sparser = self._map.size > _LARGE_MAP and np.count_nonzero(self._map) < _SPARSE_MAP * self._map.size
        self._applied_map = sparse.csr_array(self._map) if sparser else self._map
        self._variable = slice(program.first, program.first + statement.variable.size)
        self._vectors = np.zeros(len(self._map))
        self._gradient, self._upper = self._vectors[:n], self._vectors[n:]
        self._lower = np.full(len(self._upper), -1e30)
        self._workspace: Any = None
        self._reweighting, self._weights = statement.reweighting, np.empty(0)
        self._fixed_hessian = self._hessian[self._variable, self._variable].copy()

    def vectors(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The gradient and the bounds on the rows. The next call overwrites them."""
        known = np.concatenate([parameters, *_values_of(self._added)]) if self._added else parameters
        self._vectors[:] = self._applied_map @ known
        if self._reweighting:
            self._reweigh(self._reweighting, parameters)
        if self._equalities:
            self._lower[: self._equalities] = self._upper[: self._equalities]
        return self._gradient, self._upper, self._lower

    def _reweigh(self, term: Reweighting, parameters: Array) -> None:
        self._gradient[self._variable] += term.gradient(parameters)
        if not np.array_equal(self._weights, parameters[term.weights]):
            self._hessian[self._variable, self._variable] = self._fixed_hessian + term.hessian(parameters)
            self._weights = parameters[term.weights].copy()
            if self._workspace is not None and self._workspace.update(self._hessian) < 0:
                self._workspace = None

    def solve(self, parameters: Array) -> Array | None:
        """The optimal variable, or None if there is none."""
        self.vectors(parameters)
        if (
            self._workspace is not None
            and self._workspace.update(None, self._gradient, None, self._upper, self._lower) >= 0
        ):
            solution, self.cost, status, _ = self._workspace.solve()
            if status > 0 and self._holds(solution, status):
                return solution[self._variable]
        return self._solve_afresh()

    @property
    def program(self) -> tuple[Array, Array, Array, int, slice]:
        """The Hessian, the rows, the map to [q; b], the number of equalities, and the statement's variable in x."""
        return self._hessian, self._rows, self._map, self._equalities, self._variable

    def _holds(self, solution: Array, status: int) -> bool:
        """Whether DAQP calls a solution exact, and it keeps the user's constraints. The planner checks the limits."""
        self.accurate = status in _SOLVED
        if self._checked:
            values = self._rows @ solution
            excess = np.maximum(values - self._upper, self._lower - values)
            self.accurate &= bool((excess <= _KEPT * (np.abs(self._rows) @ np.abs(solution) + 1e-2)).all())
        return self.accurate

    def _solve_afresh(self) -> Array | None:
        self._workspace = daqp.Model()
        self._workspace.settings = {"primal_tol": 1e-9, "iter_limit": 10_000, "eta_prox": 1e-10}
        sense = np.where(np.arange(len(self._upper)) < self._equalities, 5, 0).astype(np.intc)
        if self._workspace.setup(self._hessian, self._gradient, self._rows, self._upper, self._lower, sense)[0] >= 0:
            solution, self.cost, status, _ = self._workspace.solve()
            if status > 0:
                self._holds(solution, status)
                return solution[self._variable]
        self._workspace = None
        return None

    def _add_bounds(self, sign: float, bounds: Array | None) -> None:
        """Upper or lower bounds on variables, as further rows."""
        if bounds is not None:
            rows = np.flatnonzero(np.isfinite(bounds))
            constant = np.eye(1, self._map.shape[1], self._map.shape[1] - 1)
            self._rows = np.vstack([self._rows, sign * np.eye(len(bounds))[rows]])
            self._map = np.vstack([self._map, sign * bounds[rows, None] * constant])


def make_solver(statement: Statement, name: str | None) -> FastSolver | GeneralSolver:
    """The named solver; by default the fast one, if the problem is a QP whose matrices never change."""
    problem = statement.problem
    statement.parameters.value = np.cos(np.arange(statement.parameters.size))  # any values without a pattern
    _values_of(problem.parameters())
    if name is not None:
        try:
            problem.get_problem_data(str(name).upper())
        except cp.SolverError as cause:
            raise ArgumentError(f"solver={name!r}: {cause} Installed: {', '.join(cp.installed_solvers())}.") from cause
        return GeneralSolver(statement, name.upper())
    if (slope := statement.slope_without_limits) is not None:  # compiling it would take as long as a thousand steps
        unconstrained = _Program(2 * np.eye(len(slope)), np.empty((0, len(slope))), np.pad(slope, ((0, 0), (0, 1))))
        return FastSolver(statement, unconstrained)
    # The compiled bounds of a variable are numbers, in which a Parameter would be frozen.
    bounds = (bound for item in problem.variables() for bound in item.attributes.get("bounds") or ())
    fixed_bounds = not any(isinstance(bound, cp.Expression) for bound in bounds)
    if problem.is_qp() and problem.is_dpp() and fixed_bounds and not problem.is_mixed_integer():
        try:
            with suppress(cp.SolverError):
                data = problem.get_problem_data(cp.DAQP)[0]
                if _matrices_are_constant(data):
                    return FastSolver(statement, _compiled(statement, data))
        except (AttributeError, KeyError, IndexError, TypeError, ValueError) as cause:
            warn(f"The fast path cannot read cvxpy {cp.__version__} ({cause}). The moves are the same, but slower.")
    if not problem.is_mixed_integer():
        return GeneralSolver(statement, "CLARABEL")
    try:
        problem.get_problem_data(None)
    except cp.SolverError:
        raise ArgumentError(
            "The added constraints make this a mixed-integer QP, which no installed solver takes. "
            "Install one, such as SCIP with `pip install pyscipopt`."
        ) from None
    return GeneralSolver(statement, None)


def _values_of(parameters: Sequence[Any]) -> list[Array]:
    for item in parameters:
        if item.value is None:
            raise ArgumentError(f"The cvxpy Parameter {item.name()} has no value. Give it one.")
    return [np.ravel(item.value, order="F") for item in parameters]


def _matrices_are_constant(data: dict[str, Any]) -> bool:
    program, entries = data[cp.settings.PARAM_PROB], (len(data["b"]) + len(data["G"])) * len(data["q"])
    return not (program.P.tocsc()[:, :-1].count_nonzero() or program.A.tocsr()[:entries][:, :-1].count_nonzero())
