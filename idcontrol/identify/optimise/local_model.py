"""The quadratic model of a cost about one point, and the best step on it within the limits."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from idcontrol._checks import Array
from idcontrol.identify.optimise.constraints import Rows, Tangent, limited_step
from idcontrol.identify.optimise.cost import Cost, Value

_MOST_FOR_EXACT_HESSIAN = 25  # unknowns, since it costs a gradient for each
_STEPS_BEFORE_EXACT_HESSIAN = 8  # at least: most searches have ended by then
_FALL, _RISE = 0.8, 9.0  # of a positive parameter in one step, so that it changes by a factor of 5 or 10 at most
_STRIDE_SHARE = 0.25  # of its value, which a parameter with a stride may move beyond that
_SHARES = 0.5 ** np.arange(10)


class Box(NamedTuple):
    """Limits on all unknowns."""

    lower: Array
    upper: Array


def exact_hessian(problem: Cost[Any], point: Value, free: Array, gradient: Array, approximate: Array) -> Array:
    """All second derivatives, by differencing the analytic gradient over a small part of a standard error."""
    exact = approximate.copy()
    for column, index in enumerate(free):
        size = 1e-4 * np.sqrt(point.unit / max(approximate[column, column], 1e-300))
        for step in (size, -size):
            moved = point.unknowns.copy()
            moved[index] += step
            near = problem.at(moved) if problem.lower[index] <= moved[index] <= problem.upper[index] else None
            if near is not None and approximate[column, column] > 0:
                exact[:, column] = (problem.linearize(near)[0] - gradient)[free] / step
                break
    return (exact + exact.T) / 2


class MissingCurvature:
    """What Gauss-Newton leaves out of the Hessian, which matters when a model is too simple for its record.

    It is learnt from the steps (Dennis, Gay and Welsch), and used while it predicts them better. If a small
    problem is still not finished after some steps, it is replaced by the exact term.
    """

    def __init__(self, problem: Cost[Any], free: Array) -> None:
        self.problem, self.free, self.steps = problem, free, 0
        self.term = np.zeros((len(free), len(free)))
        self.before: tuple[Value, Array, Array] | None = None

    def estimate(self, point: Value, gradient: Array, curvature: Array, finishing: bool) -> Array | None:
        before, self.before = self.before, (point, gradient[self.free], curvature)
        self.steps += 1
        due = self.steps % max(len(self.free), _STEPS_BEFORE_EXACT_HESSIAN) == 0
        if finishing and due and len(self.free) <= _MOST_FOR_EXACT_HESSIAN:
            self.term = exact_hessian(self.problem, point, self.free, gradient, curvature) - curvature
            return self.term
        if before is None:
            return None
        step, change = (point.unknowns - before[0].unknowns)[self.free], gradient[self.free] - before[1]
        mismatch = point.cost - before[0].cost - step @ (before[1] + before[2] @ step / 2)
        helped = abs(mismatch - step @ self.term @ step / 2) < abs(mismatch) / 2
        wanted, slope = change - (curvature + before[2]) @ step / 2, change @ step
        if slope > 0:
            seen, held = abs(step @ wanted), abs(step @ self.term @ step)
            self.term = self.term * (seen / held if seen < held else 1.0)
            miss, direction = wanted - self.term @ step, change / slope
            half = np.outer(miss - (miss @ step) * direction / 2, direction)
            self.term = self.term + half + half.T
        return self.term if helped else None


class LocalModel:
    """The quadratic model of the cost about one point, in scaled steps, with the limits on them."""

    def __init__(
        self,
        problem: Cost[Any],
        point: Value,
        within: Box,
        free: Array,
        scale: Array,
        gradient: Array,
        curvature: Array,
        extra: Array | None,
    ) -> None:
        self.problem, self.point, self.within, self.free = problem, point, within, free
        # Dividing by the unit makes a step of 1 about one standard error, whatever the size of the signals.
        self.scale = np.where(scale > 0, scale, 1.0) / np.sqrt(point.unit)
        self.gradient = gradient / self.scale / point.unit
        scales = np.outer(self.scale, self.scale) * point.unit
        self.curvature = curvature / scales
        for term in () if extra is None else (extra, extra / 2):  # as much of it as keeps the model convex
            trial = self.curvature + term / scales
            if not lapack.dpotrf(trial + problem.resolution * np.eye(len(free)))[1]:
                self.curvature = trial
                break
        now = point.unknowns[free]
        self.least, self.most = (within.lower[free] - now) * self.scale, (within.upper[free] - now) * self.scale
        size, positive = now * self.scale, problem.positive[free]
        self.least[positive] = np.maximum(self.least, -_FALL * size)[positive]
        self.most[positive] = np.minimum(self.most, _RISE * size)[positive]
        stride = (problem.strides[free] + _STRIDE_SHARE * np.abs(now)) * self.scale
        self.least, self.most = np.maximum(self.least, -stride), np.minimum(self.most, stride)
        stated = problem.constraints
        self.tangent = Tangent(stated, point.unknowns, free, self.scale, within) if stated else None
        self.rows = self.tangent.rows if self.tangent else Rows(np.empty((0, len(free))), np.empty(0), np.empty(0))

    def respect_stability(self) -> None:
        rows, room = self.problem.stability_limits(self.point)
        added = rows[:, self.free] / self.scale, np.full(len(room), -np.inf), room
        self.rows = Rows(*map(np.concatenate, zip(self.rows, added, strict=True)))

    def step(self, damping: float) -> tuple[Array, float]:
        """The best step under this damping, and the decrease that it promises."""
        if not len(self.free):
            return np.empty(0), 0.0
        ridge, failed = max(damping, self.problem.resolution), 1
        while failed:
            damped = self.curvature + ridge * np.eye(len(self.free))
            _, step, failed = lapack.dposv(damped, -self.gradient)
            ridge *= 100
        if (step < self.least).any() or (step > self.most).any() or not self.rows.allow(step):
            limited = limited_step(damped, self.gradient, self.least, self.most, self.rows)
            step = np.clip(step, self.least, self.most) if limited is None else limited
        return step, -float(step @ (self.gradient + self.curvature @ step / 2)) * self.point.unit

    def gentle_damping(self, step: Array) -> float:
        """Damping that begins to shorten this step."""
        return max(
            0.3 * float(step @ self.curvature @ step) / (float(step @ step) + 1e-300), 10 * self.problem.resolution
        )

    def after(self, step: Array) -> Any:
        """The point that a step leads to, put back onto any constraints. None where the model does not exist."""
        unknowns = self.point.unknowns.copy()
        unknowns[self.free] += step / self.scale
        unknowns = np.clip(unknowns, *self.within)
        kept = self.tangent.restored(unknowns, self.curvature) if self.tangent else unknowns
        return None if kept is None else self.problem.at(kept)

    def nearer_the_constraints(self) -> Any:
        """A point that keeps them if Broyden's method finds one, and else one on the way there."""
        assert self.tangent is not None
        tangent, unknowns, stated = self.tangent, self.point.unknowns, self.tangent.constraints
        if (kept := tangent.restored(unknowns, self.curvature)) is not None and (point := self.problem.at(kept)):
            return point
        step = tangent.step_into(stated.low, stated.high, unknowns, tangent.values, self.curvature)
        points = (self.problem.at(tangent.moved(unknowns, share * step)) for share in _SHARES if step is not None)
        miss = tangent.miss(tangent.values)
        return next((p for p in points if p and tangent.miss(stated.values(p.unknowns)) < miss), None)
