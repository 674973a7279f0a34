"""The QP that cvxpy compiled, reduced to a problem of least distance.

For the parameters p of a `Layout`, a step minimises |w - start p|² with upper p - width <= rows w <= upper p.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.mpc.export.layout import Layout
from idcontrol.mpc.problem.solvers import FastSolver, make_solver
from idcontrol.mpc.problem.statement import Statement

_FLAT, _PROXIMAL = 1e-9, 1e-3  # of the largest curvature: none, and what takes its place
_SAME_ROW = 1e-12


class LeastDistance(NamedTuple):
    """`rows` have unit length, and a `width` may be infinite. `checks` p <= 0 are constraints that no plan changes.

    `by_plan` w + `by_parameters` p gives the first moves, the next proximal centre, and the sums of the planned moves.
    That centre has `flat` entries, which follow the 1 in p.
    """

    start: Array
    rows: Array
    upper: Array
    width: Array
    by_plan: Array
    by_parameters: Array
    checks: Array
    flat: int


def least_distance(layout: Layout, statement: Statement, parameters: Array, negligible: float) -> LeastDistance:
    """What does not vary is as in `parameters`. Entries below the `negligible` share of their like are left out."""
    hessian, rows, vectors, equalities, variable = _fixed_program(statement)
    linear, bounds = np.split(vectors @ layout.expansion(parameters), [len(hessian)])
    # x = basis z + given p meets the equalities.
    basis = linalg.null_space(rows[:equalities]) if equalities else np.eye(len(hessian))
    given = np.linalg.lstsq(rows[:equalities], bounds[:equalities])[0] if equalities else 0 * linear
    miss = rows[:equalities] @ given - bounds[:equalities]
    curvatures, directions = np.linalg.eigh(basis.T @ hessian @ basis)
    flat = curvatures < _FLAT * max(curvatures.max(initial=0), 1)
    # A direction without curvature, as under a cost of absolute values, is solved by proximal iterations.
    roots, count = np.sqrt(np.where(flat, _PROXIMAL, curvatures)), int(flat.sum())
    basis, picked = basis @ directions / roots, np.eye(len(hessian))
    to_decisions = statement.to_decisions @ picked[variable]

    def widened(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (0, count)))

    start = widened(-basis.T @ (linear + hessian @ given))
    start[flat, layout.size :] = np.diag(roots[flat])
    # In these coordinates a move depends on the earlier entries of w alone, so that half of each matrix is zero.
    turn = np.linalg.qr((np.vstack([to_decisions, np.delete(picked, variable, axis=0)]) @ basis).T)[0]
    x = np.hstack([basis @ turn, widened(given)])
    limited = bounds[equalities:, -1] < 1e25  # the solvers take a larger bound for none
    rows, bounds = rows[equalities:][limited], widened(bounds[equalities:][limited])
    # Each constraint becomes a row on w and a bound in p. One that no plan changes can only be checked.
    on_w, on_p = np.hsplit(rows @ x, [len(turn)])
    upper, lengths = bounds - on_p, np.linalg.norm(on_w, axis=1)
    acting = lengths > 1e-10 * np.linalg.norm(rows, axis=1)
    checks = np.vstack([widened(miss), -widened(miss), -upper[~acting]])
    on_w, upper, width = _two_sided(on_w[acting], upper[acting], lengths[acting], layout.size - 1)
    moves = (to_decisions @ x)[: layout.form.moves].reshape(-1, len(layout.form.manipulated), x.shape[1])
    centre = widened(np.pad(turn / roots[:, None], ((0, 0), (0, layout.size))))[flat]
    by_plan, by_parameters = np.hsplit(np.vstack([moves[0], centre, moves.sum(axis=0)]), [len(turn)])
    start = turn.T @ start
    if not len(on_w):  # the start is then the plan, and its first move is all that has to be stored
        by_plan, by_parameters, start, on_w = by_plan[:, :0], by_parameters + by_plan @ start, start[:0], on_w[:, :0]
    checks = checks[np.abs(checks).max(axis=1, initial=0) > 1e-10]
    start, on_w, by_plan = _pruned(start.T, negligible).T, _pruned(on_w, negligible), _pruned(by_plan, negligible)
    return LeastDistance(start, on_w, upper, width, by_plan, by_parameters, checks, count)


def _fixed_program(statement: Statement) -> tuple[Array, Array, Array, int, slice]:
    if own := [item.name() for item in statement.problem.parameters() if item is not statement.parameters]:
        raise ArgumentError(f"C has no cvxpy Parameter such as {own[0]}. Put its value into your terms.")
    if not isinstance(solver := make_solver(statement, None), FastSolver):
        raise ArgumentError(
            "Your constraints or cost make the problem no QP, which is all that C solves. Restate them."
        )
    return solver.program


def _pruned(matrix: Array, negligible: float) -> Array:
    sizes = np.abs(matrix)
    return np.where(sizes > negligible * sizes.max(axis=1, keepdims=True, initial=0), matrix, 0.0)


def _two_sided(rows: Array, upper: Array, lengths: Array, one: int) -> tuple[Array, Array, Array]:
    """Return rows of unit length, with both limits of a signal in one. That halves the memory and the search."""
    rows, upper = rows / lengths[:, None], upper / lengths[:, None]
    width, kept = np.full(len(rows), np.inf), np.ones(len(rows), dtype=bool)
    for first, second in np.argwhere(np.triu(rows @ rows.T < _SAME_ROW - 1)).tolist():
        between, size = upper[first] + upper[second], np.abs(upper[first]) + np.abs(upper[second])
        fixed = np.delete(np.abs(between) <= 1e-10 * size, one).all()
        same = fixed and np.abs(rows[first] + rows[second]).max() < _SAME_ROW
        if same and kept[first] and kept[second] and np.isinf(width[[first, second]]).all():
            # The nearer limit is stored, so that a far one costs it no digits.
            near, far = sorted((first, second), key=lambda row: abs(upper[row, one]))
            width[near], kept[far] = between[one], False
    return rows[kept], upper[kept], width[kept]
