"""Solving for a plan, and checking it in the user's units before it is called optimal."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol._threads import one_blas_thread
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.levels import LEVELLED_MOVES, best_bounds
from idcontrol.mpc.problem.regulator import feedback_dynamics
from idcontrol.mpc.problem.scales import Scales, limit_distances, typical_sizes
from idcontrol.mpc.problem.solvers import FastSolver, GeneralSolver, make_solver
from idcontrol.mpc.problem.spread import back_off, prediction_spread
from idcontrol.mpc.problem.statement import Constraints, Cost, Statement

OPTIMAL, INACCURATE, FAILED = "optimal", "inaccurate", "failed"

_ATTEMPTS = ((False, True), (True, True), (True, False))  # whether the statement is regularised, and whitened
_ALIKE = 10  # a limit may move by this factor before the problem's scaling no longer suits it


class Planner:
    """The statements of one problem, from the fastest to the most robust. Each is built when it is first needed."""

    def __init__(
        self,
        form: Formulation,
        scales: Scales,
        detune: float,
        terms: tuple[Constraints | None, Cost | None],
        solver: str | None,
    ) -> None:
        self.form, self.scales, self._detune, self._terms, self._solver = form, scales, detune, terms, solver
        self._built: list[tuple[Array, FastSolver | GeneralSolver]] = []
        self.name = self._prepare()
        self.decisions = np.zeros(form.decisions)
        """Those of the last plan."""

    @cached_property
    def spread(self) -> Array:
        """The standard deviations of the outputs about a plan."""
        with one_blas_thread():
            return prediction_spread(self.form, self._detune)

    @cached_property
    def back_off(self) -> Array:
        """The distance that each row of a plan keeps from the output limits."""
        return back_off(self.form, self.spread) if self.form.objective.violation_chance else np.zeros((1, 1))

    @cached_property
    def feedback_dynamics(self) -> Array:
        """What takes the parameters' part `fed_back` on by a sample."""
        return feedback_dynamics(self.form, self._detune)

    def serves(self, form: Formulation) -> bool:
        """For a formulation that differs in its limits alone: whether those are mere parameters of this problem."""
        ours, theirs = (np.hstack([*limit_distances(item, self.scales).values()]) for item in (self.form, form))
        alike = (ours == theirs) | ((ours < _ALIKE * theirs) & (theirs < _ALIKE * ours))
        return bool(alike.all()) and self.scales.near(typical_sizes(form))

    def solve(self, parameters: Array, limits: Array, u: Array) -> str:
        """The status. For each move, `limits` has the rows u_min, u_max and du_max. `u` receives the first input."""
        if not self.form.has_gaps:
            return self._solve_within(parameters, limits, u)
        form, (to_decisions, solver), parameters = self.form, self._built[0], parameters.copy()
        low, high = (parameters[form.limits[name]].reshape(-1, len(u))[:LEVELLED_MOVES] for name in ("u_min", "u_max"))
        to_inputs = form.u[form.objective.move_times[:LEVELLED_MOVES], :, : form.decisions] @ to_decisions

        def relaxed(bounds: Array) -> tuple[float, Array] | None:
            low[:], high[:] = bounds
            solution = solver.solve(parameters)
            return None if solution is None else (solver.cost, parameters[form.previous] + to_inputs @ solution)

        widest = np.array([low, high])
        chosen = best_bounds(relaxed, widest, form.levels)
        limits = limits.copy()
        low[:], high[:] = limits[:LEVELLED_MOVES, 0], limits[:LEVELLED_MOVES, 1] = widest if chosen is None else chosen
        status = self._solve_within(parameters, limits, u)
        return INACCURATE if chosen is None and status == OPTIMAL else status

    def _solve_within(self, parameters: Array, limits: Array, u: Array) -> str:
        form, best = self.form, None
        for number in range(len(_ATTEMPTS)):
            to_decisions, solver = self._built[number] if number < len(self._built) else self._attempt(number)
            solution = solver.solve(parameters)
            if solution is not None:
                given = parameters, form.previous.start, limits, self.scales.inputs, form.moves, self.decisions, u
                excess = accept(to_decisions, solution, *given)
                if excess <= 1 and solver.accurate:
                    return OPTIMAL
                if excess < (best[0] if best else np.inf):
                    best = excess, self.decisions.copy(), u.copy()
        self.decisions[:], u[:] = best[1:] if best else (0.0, parameters[form.previous])
        return INACCURATE if best else FAILED

    def statement(self) -> Statement:
        """The first of them, afresh."""
        with np.errstate(invalid="ignore"):
            return Statement(self.form, self.scales, self._detune, self._terms)

    def warm_up(self, parameters: Array) -> None:
        """Build and solve every statement once, so that no later step has to compile one."""
        for number in range(len(_ATTEMPTS)):
            (self._built[number] if number < len(self._built) else self._attempt(number))[1].solve(parameters)

    def _prepare(self) -> str:
        """Build the first statement, and return the name of its solver."""
        return self._attempt(0)[1].name

    def _attempt(self, number: int) -> tuple[Array, FastSolver | GeneralSolver]:
        regularised, whitened = _ATTEMPTS[number]
        with one_blas_thread(), np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zero
            statement = Statement(self.form, self.scales, self._detune, self._terms, regularised, whitened)
            default = None if whitened or statement.problem.is_mixed_integer() else "CLARABEL"
            self._built.append((statement.to_decisions, make_solver(statement, self._solver or default)))
        return self._built[number]


@kernel
def accept(
    to_decisions: Array,
    solution: Array,
    parameters: Array,
    previous: int,
    limits: Array,
    sizes: Array,
    moves: int,
    decisions: Array,
    u: Array,
) -> float:
    """Fill in the decisions and the first input. Returns the plan's worst excess over a limit, in tolerances."""
    for row in range(len(decisions)):
        total = 0.0
        for column in range(row, len(decisions)):
            total += to_decisions[row, column] * solution[column]
        decisions[row] = total
    worst = 0.0
    for j in range(len(u)):
        low, high, fastest, value = limits[0, 0, j], limits[0, 1, j], limits[0, 2, j], parameters[previous + j]
        # Clipping only removes the solver's tolerance.
        u[j] = min(max(value + min(max(decisions[j], -fastest), fastest), low), high)
        excess, size, largest = 0.0, sizes[j], abs(value)
        for place in range(j, moves, len(u)):
            value, own = value + decisions[place], limits[place // len(u)]
            excess = max(excess, value - own[1, j], own[0, j] - value, abs(decisions[place]) - fastest)
            size, largest = max(size, abs(decisions[place])), max(largest, abs(value))
        if not np.isfinite(value):
            return np.inf
        size = min(size, high - low if high > low else size, fastest if fastest > 0 else size)
        worst = max(worst, excess / (1e-6 * size + 1e-13 * largest))
    return worst
