"""The goals of a steady state. Each is a small QP, which is stated in cvxpy and solved as compiled.

A point holds the signals, which are `directions` times any z. A box has a row of lower and a row of upper bounds.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from idcontrol._checks import Array
from idcontrol.models.linear import null_space
from idcontrol.mpc.problem.solvers import GeneralSolver, make_solver

SIDES = np.array([[-1.0], [1.0]])

_MARGIN = 1e-7  # of a signal's typical size: what a later goal may take from an earlier one
_FAR = 1e6  # typical sizes, beyond which a limit would only spoil the solver's accuracy
_MOVEMENT = 1e-4  # of the largest price: so slight a cost of distance only settles ties
_LEVEL = 1e-6  # of the weight on movement: enough to settle a level that the inputs leave open
_MOST_ROUNDS = 50  # two or three are usual; more only where a move gains about what it costs


class _Goal:
    """A statement whose parameters are the allowed box, some of its `own`, and 1."""

    slope_without_limits, has_own_terms, reweighting = None, False, None

    def __init__(self, directions: Array, own: int) -> None:
        self._directions, (count, free) = directions, directions.shape
        self.variable, self.parameters = cp.Variable(free), cp.Parameter(2 * count + own + 1)
        signals, (cost, limits) = directions @ self.variable, self._terms(self.parameters[2 * count : -1])
        allowed = [signals >= self.parameters[:count], signals <= self.parameters[count : 2 * count]]
        self.problem = cp.Problem(cp.Minimize(cost), allowed + limits)
        self._solvers = make_solver(self, None), GeneralSolver(self, "CLARABEL")

    def _terms(self, own: Any) -> tuple[Any, list[Any]]:
        """Return the cost, and the constraints beside the allowed box."""
        raise NotImplementedError

    def _best(self, point: Array, allowed: Array, own: Array) -> Array:
        """Return the best allowed point, or the given one if no solver vouches for another."""
        parameters = np.concatenate([_bounds(allowed), own, [1.0]])
        for solver in self._solvers:
            if (z := solver.solve(parameters)) is not None and solver.accurate:
                return self._directions @ z
        return point


class NearestToBox(_Goal):
    """The least weighted distance from a box."""

    def __init__(self, directions: Array, weights: Array) -> None:
        self._used, self._weights = weights > 0, weights[weights > 0] / weights.max()
        super().__init__(directions, 2 * len(self._weights))

    def _terms(self, own: Any) -> tuple[Any, list[Any]]:
        miss, count = cp.Variable(len(self._weights)), len(self._weights)
        inside = self._directions[self._used] @ self.variable - miss / self._weights
        return cp.sum_squares(miss), [inside >= own[:count], inside <= own[count:]]

    def meet(self, point: Array, allowed: Array, box: Array) -> tuple[Array, Array]:
        """Return a best point, and the box in which later goals take nothing from this one or an earlier one."""
        box = np.where(self._used, box, SIDES * np.inf)
        if (SIDES * (point - box) > 0).any():
            point = self._best(point, allowed, _bounds(box[:, self._used]))
        # Times their sides, lower bounds are upper ones. The point stays allowed, whatever the solver's tolerance.
        reached = SIDES * point
        return point, SIDES * np.clip(SIDES * allowed, reached, np.maximum(SIDES * box, reached) + _MARGIN)


class Cheapest(_Goal):
    """The lowest sum of the price and a slight multiple of the distance that the inputs move."""

    def __init__(self, directions: Array, outputs: int, prices: Array) -> None:
        self._inputs, self._prices = slice(outputs, None), prices / (np.abs(prices).max() or 1.0)
        super().__init__(directions, len(directions))

    def _terms(self, own: Any) -> tuple[Any, list[Any]]:
        moved, z = self._directions[self._inputs], self.variable
        levels = null_space(moved, 1e-10)
        squares = cp.quad_form(z, moved.T @ moved + _LEVEL * levels @ levels.T, assume_PSD=True)
        return squares / 2 + (self._directions.T @ own) @ z, []

    def meet(self, point: Array, allowed: Array, inputs: Array) -> Array:
        """Return the best point from these present `inputs`.

        A distance is no quadratic. Its square over twice the last distance bounds it, and is minimised in rounds.
        """
        distance = 1.0
        for _ in range(_MOST_ROUNDS):
            slopes = self._prices * distance / _MOVEMENT
            slopes[self._inputs] -= inputs
            point = self._best(point, allowed, slopes)
            last, distance = distance, float(np.linalg.norm(point[self._inputs] - inputs))
            if abs(distance - last) < _MARGIN or not self._prices.any():
                break
        return point


def _bounds(box: Array) -> Array:
    """Return the bounds end to end, with the far ones as the number that the solvers take for infinity."""
    return np.where(SIDES * box < _FAR, box, SIDES * 1e30).ravel()
