"""Ranges on smooth functions of the parameters, which every point of a search keeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import daqp
import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import FitError, IdcontrolError

_STEP, _NEWTON_STEPS = 1e-7, 25
_ROUNDING, _NEAR = 1e-11, 1e-6  # of a bound, and in standard errors
_PARALLEL = 1 - 1e-6  # the cosine between the gradients of two constraints that say the same
_RIDGE = 1e-8


class Infeasible(FitError):
    """No way was found from a start to the constraints."""


class Rows(NamedTuple):
    """low <= matrix @ step <= high."""

    matrix: Array
    low: Array
    high: Array

    def allow(self, step: Array) -> bool:
        return not len(self.low) or bool(((self.low <= (values := self.matrix @ step)) & (values <= self.high)).all())


def limited_step(curvature: Array, gradient: Array, least: Array, most: Array, rows: Rows) -> Array | None:
    """The minimum of a quadratic within bounds and rows; None if there is none."""
    length = np.linalg.norm(rows.matrix, axis=1) + 1e-300
    upper, lower = np.append(most, rows.high / length), np.append(least, rows.low / length)
    problem = gradient, np.ascontiguousarray(rows.matrix / length[:, None]), *np.clip([upper, lower], -1e30, 1e30)
    for ridge in (0.0, 1e-8, 1e-4):
        step, _, status, _ = daqp.solve(
            curvature + ridge * np.eye(len(curvature)), *problem, eps_prox=0, primal_tol=1e-9
        )
        if status > 0:
            return np.clip(step, least, most)
    return None


class Constraints:
    """`function` takes the first `count` unknowns to values that must lie within the `ranges`."""

    def __init__(self, function: Callable[[Array], Array], count: int, ranges: Sequence[tuple[float, float]]) -> None:
        self.function, self.count = function, count
        self.low, self.high = np.array(ranges, dtype=float).T

    def values(self, unknowns: Array) -> Array:
        """NaN where the model does not exist."""
        try:
            with np.errstate(all="ignore"):
                return self.function(unknowns[: self.count])
        except (IdcontrolError, np.linalg.LinAlgError, ArithmeticError):
            return np.full(len(self.low), np.nan)

    def slopes(self, unknowns: Array, free: Array, scale: Array, upper: Array) -> Array:
        """The differenced derivatives by the `free` unknowns times their `scale`, which is about 1 / standard error."""
        centre, changes, steps = self.values(unknowns), np.zeros((len(self.low), len(free))), np.ones(len(free))
        for column, i in enumerate(free[free < self.count].tolist()):
            moved, size = unknowns.copy(), abs(unknowns[i])
            step = _STEP * (size + min(100 / scale[column], 1 + size))
            moved[i] += step if moved[i] + step <= upper[i] else -step
            changes[:, column], steps[column] = self.values(moved) - centre, moved[i] - unknowns[i]
        changes = np.nan_to_num(changes, posinf=0.0, neginf=0.0)
        # A value that fixed parameters hold changes by rounding alone, which must not pass for a direction.
        changes[np.abs(changes).max(axis=1, initial=0.0) < _ROUNDING * np.abs(centre)] = 0.0
        return changes / steps / scale


class Tangent:
    """The constraints to first order about a point, in steps of the `free` unknowns times their `scale`."""

    def __init__(
        self, constraints: Constraints, unknowns: Array, free: Array, scale: Array, limits: tuple[Array, Array]
    ) -> None:
        self.constraints, self.free, self.scale, self.limits = constraints, free, scale, limits
        self.values, self.slopes = constraints.values(unknowns), constraints.slopes(unknowns, free, scale, limits[1])
        self.lengths, fixed = np.linalg.norm(self.slopes, axis=1), constraints.low == constraints.high
        units = self.slopes / (self.lengths[:, None] + 1e-300)
        # Pairs that share one integrator give the same equation, which a solver must get only once.
        repeats = np.tril(np.abs(units @ units.T) > _PARALLEL, -1) & fixed & fixed[:, None]
        self.used = (self.lengths > 0) & ~repeats.any(axis=1)

    @property
    def rows(self) -> Rows:
        """From a point that keeps the constraints to rounding."""
        low, high = self.constraints.low, self.constraints.high
        values = np.clip(self.values, low, high)
        return Rows(self.slopes[self.used], (low - values)[self.used], (high - values)[self.used])

    @property
    def kept(self) -> bool:
        return self.miss(self.values) < _NEAR

    def miss(self, values: Array, ranges: tuple[Array, Array] | None = None) -> float:
        """How far these values are from their ranges at most, in about standard errors."""
        nearest = np.clip(values, *(ranges or (self.constraints.low, self.constraints.high)))
        misses = np.abs(values - nearest) - _ROUNDING * np.abs(nearest)
        return float(np.max(np.nan_to_num(misses[self.used] / self.lengths[self.used], nan=np.inf), initial=0.0))

    def restored(self, unknowns: Array, curvature: Array, ranges: tuple[Array, Array] | None = None) -> Array | None:
        """The point that keeps the constraints, or other `ranges`, and is nearest in the metric of this `curvature`.

        Broyden's method finds it. None if that does not converge.
        """
        low, high = ranges or (self.constraints.low, self.constraints.high)
        slopes, values, least = self.slopes.copy(), self.constraints.values(unknowns), np.inf
        for _ in range(_NEWTON_STEPS):
            miss = self.miss(values, ranges)
            if miss < _ROUNDING or least <= miss < _NEAR:  # the second is the end of what rounding allows
                return unknowns
            if (step := self.step_into(low, high, unknowns, values, curvature, slopes)) is None:
                return None
            unknowns, before, least = self.moved(unknowns, step), values, min(least, miss)
            values = self.constraints.values(unknowns)
            slopes += np.outer(values - before - slopes @ step, step) / (step @ step + 1e-300)
        return None

    def step_into(
        self, low: Array, high: Array, unknowns: Array, values: Array, curvature: Array, slopes: Array | None = None
    ) -> Array | None:
        """The shortest step that takes these `values` into their ranges, to first order."""
        slopes, used = self.slopes if slopes is None else slopes, self.used
        if not np.isfinite(values).all():
            return None
        # The solver's tolerance is absolute, so the problem is scaled to the size of the miss.
        size = np.max(np.abs(values - np.clip(values, low, high))[used] / self.lengths[used], initial=1e-300)
        with np.errstate(over="ignore"):
            least, most = ((limit - unknowns)[self.free] * self.scale / size for limit in self.limits)
            rows = Rows(slopes[used], (low - values)[used] / size, (high - values)[used] / size)
            step = limited_step(
                curvature + _RIDGE * np.eye(len(curvature)), np.zeros(len(self.free)), least, most, rows
            )
        return None if step is None else size * step

    def moved(self, unknowns: Array, step: Array) -> Array:
        found = unknowns.copy()
        found[self.free] += step / self.scale
        return np.clip(found, *self.limits)
