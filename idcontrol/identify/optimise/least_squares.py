"""The Gaussian likelihood of any errors that are known only by their values, under a Gaussian prior."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.optimise.cost import Cost, Value

_STEP = 1e-7  # of an unknown's size


@dataclass(frozen=True, eq=False)
class Residuals(Value):
    errors: Array
    deviance: float
    """Twice the negative log-likelihood, less a constant."""


class LeastSquares(Cost[Residuals]):
    """Each column of the errors has its own unknown variance, and stands for so many independent `counts`.

    `prior` has rows whose products with the unknowns less their `centre` are standard normal.
    """

    counts: Array
    floor: Array
    """A sum of squares for each column that is only rounding."""

    def __init__(self, limits: tuple[Array, Array], positive: Array, sizes: Array, prior: Array, centre: Array) -> None:
        super().__init__(*limits, positive)
        self.sizes, self.precision, self.centre = sizes, prior.T @ prior, centre

    @abstractmethod
    def errors(self, unknowns: Array) -> Array:
        """Shaped (rows, columns)."""

    def at(self, unknowns: Array) -> Residuals | None:
        if (errors := self._finite_errors(unknowns)) is None:
            return None
        deviance, miss = self.counts @ np.log(self._squares(errors) / self.counts), unknowns - self.centre
        return Residuals(unknowns, float(deviance + miss @ self.precision @ miss) / 2, 1.0, errors, float(deviance))

    def linearize(self, point: Residuals) -> tuple[Array, Array]:
        weights = np.sqrt(self.counts / self._squares(point.errors))
        rows = np.zeros((len(point.unknowns), point.errors.size))
        for i in np.flatnonzero((self.lower < self.upper) & ~self.held).tolist():
            for step in (_STEP * self.sizes[i], -_STEP * self.sizes[i]):
                moved = point.unknowns.copy()
                moved[i] += step
                if self.lower[i] <= moved[i] <= self.upper[i] and (near := self._finite_errors(moved)) is not None:
                    rows[i] = ((near - point.errors) * (weights / step)).ravel()
                    break
        self._linearized = rows, (point.errors * weights).ravel()
        gradient = rows @ self._linearized[1] + self.precision @ (point.unknowns - self.centre)
        return gradient, rows @ rows.T + self.precision

    def optimism(self, curvature: Array, free: Array, stretches: int) -> float:
        """How many times larger the squared errors are where each stretch in turn is left out of the fit.

        One Gauss-Newton step from the last linearisation gives each such fit. The first stretch stays, since it alone
        tells the initial state.
        """
        (rows, errors), size = self._linearized, np.sqrt(curvature.diagonal()[free]) + 1e-100
        rows, whole, total = rows[free] / size[:, None], curvature[np.ix_(free, free)] / size / size[:, None], 0.0
        for k, part in enumerate(np.array_split(np.arange(len(errors)), stretches)):
            own, e = rows[:, part], errors[part]
            left = e + np.linalg.solve(whole - own @ own.T + 1e-10 * np.eye(len(free)), own @ e) @ own if k else e
            total += left @ left
        return max(float(total / (errors @ errors + 1e-300)), 1.0)

    def _squares(self, errors: Array) -> Array:
        return np.einsum("ka,ka->a", errors, errors) + self.floor

    def _finite_errors(self, unknowns: Array) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                errors = self.errors(unknowns)
        except (IdcontrolError, np.linalg.LinAlgError, ArithmeticError):
            return None
        return errors if np.abs(errors).max() < 1e100 else None


def covariance_root(curvature: Array, free: Array) -> Array:
    """F such that F F' is the inverse of the curvature in the `free` unknowns, with zero rows for the others."""
    size = np.sqrt(curvature.diagonal()[free]) + 1e-100
    values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)] / size / size[:, None])
    root = np.zeros((len(curvature), len(free)))
    root[free] = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T / size[:, None]
    return root
