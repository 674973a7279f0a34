"""Static functions of one signal, as quadratic splines on even knots."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol._jit import inlined, kernel


class StaticMap(NamedTuple):
    """A spline from `low` to `high` that goes on as a straight line. It is monotone if its `coefficients` are."""

    low: float
    high: float
    coefficients: Array

    @classmethod
    def monotone(cls, low: float, high: float, log_slopes: Array) -> StaticMap:
        """The rising map of the range onto itself with these log slopes at its knots, but for a constant."""
        rising = np.append(0.0, np.cumsum(np.exp(log_slopes - log_slopes.max())))
        first, last = (rising[0] + rising[1]) / 2, (rising[-2] + rising[-1]) / 2
        return cls(low, high, low + (rising - first) * ((high - low) / (last - first)))

    @classmethod
    def identity(cls, low: float = 0.0, high: float = 1.0) -> StaticMap:
        return cls.monotone(low, high, np.zeros(2))

    @classmethod
    def tabulated(cls, function: Callable[[Array], Array], low: float, high: float, intervals: int) -> StaticMap:
        """Exact for a quadratic function."""
        values = function(np.linspace(low, high, 2 * intervals + 1))
        inner = 2 * values[1::2] - (values[:-1:2] + values[2::2]) / 2
        return cls(low, high, np.r_[2 * values[0] - inner[0], inner, 2 * values[-1] - inner[-1]])

    def plus(self, constant: float) -> StaticMap:
        return self._replace(coefficients=self.coefficients + constant)

    def at(self, x: Array) -> Array:
        return _evaluate(self.low, self.high, self.coefficients, np.array(x, dtype=float).ravel()).reshape(np.shape(x))


@inlined
def locate(low: float, high: float, count: int, x: float) -> tuple[int, float, float]:
    """The first of the three coefficients that act at x, how far x is into that interval, and the interval's width.

    Beyond the range, that is for its end.
    """
    width = (high - low) / (count - 2)
    place = min((x - low) / width, count - 2.0) if x > low else 0.0
    first = min(int(place), count - 3)
    return first, place - first, width


@inlined
def value_and_slope(low: float, high: float, table: Array, start: int, count: int, x: float) -> tuple[float, float]:
    """Of the map whose `count` coefficients are in the `table` from `start` on."""
    first, part, width = locate(low, high, count, x)
    left, middle, right = table[start + first], table[start + first + 1], table[start + first + 2]
    slope = ((1 - part) * (middle - left) + part * (right - middle)) / width
    value = middle + (1 - part) ** 2 / 2 * (left - middle) + part**2 / 2 * (right - middle)
    return value + slope * (x - low - (first + part) * width), slope


@kernel
def _evaluate(low: float, high: float, coefficients: Array, x: Array) -> Array:
    for k in range(len(x)):
        x[k] = value_and_slope(low, high, coefficients, 0, len(coefficients), x[k])[0]
    return x
