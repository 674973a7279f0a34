"""The QP that cvxpy compiled, reduced to what a step in C needs.

C holds each setpoint and disturbance over the horizon, and its limits are fixed. So few parameters remain:
p = [free next state; previous input; disturbances; setpoints; reference trajectories; proximal centre; 1], all as
deviations from the operating point. What is left is a problem of least distance: minimise |w|² with
lower p <= rows w <= upper p.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import LIMITS
from idcontrol.mpc.problem.solvers import FastSolver, make_solver
from idcontrol.mpc.problem.statement import Statement

_FLAT, _PROXIMAL = 1e-9, 1e-3  # of the largest curvature: none, and what takes its place
_SAME_ROW = 1e-12


class LeastDistance(NamedTuple):
    """`rows` have unit length. A row holds if it lies within `width` below `upper` p; the width may be infinite.

    `results` takes [w; p] to the first moves, their sums over the plan, and the next proximal centre. `checks` p <= 0
    are the constraints that no decision changes.
    """

    rows: Array
    upper: Array
    width: Array
    results: Array
    checks: Array
    flat: int


def least_distance(form: Formulation, statement: Statement, parameters: Array) -> LeastDistance:
    """The limits are those in `parameters`. Raises `ArgumentError` if the problem is no fixed QP."""
    if own := [item.name() for item in statement.problem.parameters() if item is not statement.parameters]:
        raise ArgumentError(f"C has no cvxpy Parameter such as {own[0]}. Put its value into your terms.")
    if not isinstance(solver := make_solver(statement, None), FastSolver):
        raise ArgumentError(
            "Your constraints or cost make the problem no QP, which is all that C solves. Restate them."
        )
    hessian, rows, vectors, equalities, variable = solver.program
    linear, bounds = np.split(vectors @ _full_parameters(form, parameters), [len(hessian)])
    # x = basis z + given p meets the equalities.
    basis = linalg.null_space(rows[:equalities]) if equalities else np.eye(len(hessian))
    given = np.linalg.lstsq(rows[:equalities], bounds[:equalities])[0] if equalities else 0 * linear
    miss = rows[:equalities] @ given - bounds[:equalities]
    curvatures, directions = np.linalg.eigh(basis.T @ hessian @ basis)
    basis, flat = basis @ directions, curvatures < _FLAT * max(curvatures.max(initial=0), 1)
    # A direction without curvature, as under a cost of absolute values, is solved by proximal iterations.
    roots, count = np.sqrt(np.where(flat, _PROXIMAL, curvatures)), int(flat.sum())

    def widened(matrix: Array) -> Array:
        return np.insert(matrix, [-1] * count, 0.0, axis=1)

    free = widened(-basis.T @ (linear + hessian @ given) / roots[:, None] ** 2)
    free[flat, free.shape[1] - 1 - count : -1] += np.eye(count)
    z = np.hstack([np.diag(1 / roots), free])
    x = basis @ z + np.pad(widened(given), ((0, 0), (len(z), 0)))
    moves = (statement.to_decisions @ x[variable])[: form.moves].reshape(-1, len(form.manipulated), x.shape[1])
    on_w, on_p = np.hsplit(rows[equalities:] @ x, [len(z)])
    upper, lengths = widened(bounds[equalities:]) - on_p, np.linalg.norm(on_w, axis=1)
    real, acting = upper[:, -1] < 1e25, lengths > 1e-10 * np.linalg.norm(rows[equalities:], axis=1)
    checks = np.vstack([widened(miss), -widened(miss), -upper[real & ~acting]])
    kept = real & acting
    merged = _two_sided(on_w[kept] / lengths[kept, None], upper[kept] / lengths[kept, None])
    results = np.vstack([moves[0], moves.sum(axis=0), z[flat]])
    return LeastDistance(*merged, results, checks[np.abs(checks).max(axis=1, initial=0) > 1e-10], count)


def _full_parameters(form: Formulation, parameters: Array) -> Array:
    """From the short parameters, without the proximal centre, to those of the formulation."""
    model, sized, horizon = form.model, form.sized, len(form.y)
    counts = np.cumsum(
        [model.order, len(form.manipulated), len(form.measured), len(model.C), np.count_nonzero(form.reference_poles)]
    )
    state, previous, fed, setpoint, lagged, (one,) = np.split(np.eye(counts[-1] + 1), counts)
    full, reference = np.zeros((form.size, len(one))), np.zeros(setpoint.shape)
    reference[form.reference_poles > 0] = lagged
    remaining = (form.reference_poles ** np.arange(1, horizon + 1)[:, None])[..., None]
    setpoints = setpoint + remaining * (reference - setpoint) + np.outer(model.y_op, one)
    full[form.state], full[form.setpoints] = state, setpoints.reshape(-1, len(one))
    full[form.previous] = previous + np.outer(model.u_op[form.manipulated], one)
    full[form.disturbances] = np.tile(fed + np.outer(model.u_op[form.measured], one), (horizon + 1, 1))
    full[form.targets], full[-1] = np.outer(sized.u_target, one), one
    for name in LIMITS:
        full[form.limits[name]] = np.outer(parameters[form.limits[name]], one)
    return full


def _two_sided(rows: Array, upper: Array) -> tuple[Array, Array, Array]:
    """A lower and an upper limit of one signal as one row, which halves the memory and the search."""
    width, kept = np.full(len(rows), np.inf), np.ones(len(rows), dtype=bool)
    for first, second in np.argwhere(np.triu(rows @ rows.T < _SAME_ROW - 1)).tolist():
        between, size = upper[first] + upper[second], np.abs(upper[first]) + np.abs(upper[second])
        same = np.abs(rows[first] + rows[second]).max() < _SAME_ROW and (np.abs(between) <= 1e-10 * size)[:-1].all()
        if same and kept[first] and kept[second] and np.isinf(width[[first, second]]).all():
            # The nearer limit is stored, so that a far one costs it no digits.
            near, far = sorted((first, second), key=lambda row: abs(upper[row, -1]))
            width[near], kept[far] = between[-1], False
    return rows[kept], upper[kept], width[kept]
