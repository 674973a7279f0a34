"""A linear regression on one output's readings, fitted together with a model of its noise.

This is the direct prediction-error method. The noise model is free, and predicts from the past on all time scales.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from idcontrol._checks import Array
from idcontrol.models.filtering import apply_filter
from idcontrol.models.linear import unit_columns

# The poles of a chain of lags, whose outputs predict the noise. Time constants that double follow any drift closely.
_POLES = (0.0, 0.0, 0.0, 0.0, 0.5, 0.75, 0.875, 0.94, 0.97, 0.985)
_TIME_CONSTANTS = 10  # of the slowest lag, that the readings must span
_ITERATIONS, _SETTLED = 12, 0.1  # the latter in deviance
_TAIL = 0.995  # the quantile of chance correlations that is compared with a Gaussian's
_WIDE = 1e-10  # the precision of a coefficient that is free, relative to its column's sum of squares


def lag_chain(values: Array, poles: tuple[float, ...]) -> Array:
    """Return the output of each lag of a chain as a column. Every lag delays by at least a row."""
    columns = []
    for pole in poles:
        columns.append(values := apply_filter([0.0, 1 - pole], [1.0, -pole], values))
    return np.column_stack(columns)


class Solution(NamedTuple):
    """`coefficients` and `covariance` are those of the regressors, and `noise` has those of the noise's own past."""

    deviance: float
    coefficients: Array
    covariance: Array
    uncertain: Array
    uncertain_errors: Array
    noise: Array
    innovations: Array
    variance: float
    jacobian: Array
    """Of the weighted innovations, by all that was fitted."""
    root: Array
    """Of the inverse of the information on all that, for a unit variance."""


@dataclass(frozen=True, eq=False)
class Regression:
    """target = regressors · coefficients + `unknown` · (free) + `uncertain` · (standard normal) + noise.

    Every array has a row for each reading. `weights` multiply the noise's innovations, and `floor` is the least
    standard deviation that those are believed to have.
    """

    target: Array
    unknown: Array
    uncertain: Array
    weights: Array
    floor: float

    @cached_property
    def poles(self) -> tuple[float, ...]:
        return tuple(pole for pole in _POLES if (1 - pole) * len(self.target) >= _TIME_CONSTANTS)

    @cached_property
    def freedom(self) -> float:
        """The readings that are left to estimate the noise's size."""
        return float(np.count_nonzero(self.weights) - self.unknown.shape[1] - len(self.poles))

    def solve(self, fixed: Array, regressors: Array, start: Solution | None = None) -> Solution:
        """Fit the target less `fixed` by variable projection, from the noise model of `start` or from a random walk."""
        signals = np.column_stack([self.target - fixed, regressors, self.unknown, self.uncertain])
        noise = start.noise if start else np.eye(len(self.poles))[0]
        variance = start.variance if start else np.var(np.diff(signals[:, 0])) + self.floor**2
        best, step = self._projected(signals, regressors.shape[1], noise, variance)
        for _ in range(_ITERATIONS):
            found, further = self._projected(signals, regressors.shape[1], best.noise + step, best.variance)
            gain = best.deviance - found.deviance
            best, step = (found, further) if gain > 0 else (best, step / 2)
            if abs(gain) < _SETTLED:
                break
        return best

    def _projected(self, signals: Array, regressors: int, noise: Array, variance: float) -> tuple[Solution, Array]:
        """Return the fit of the first signal by the others under a noise model, and a Gauss-Newton step of that."""
        white, count = self.whitened(signals, noise), signals.shape[1] - 1
        design, uncertain = white[:, 1:], slice(count - self.uncertain.shape[1], count)
        weighted = design * self.weights[:, None]
        gram = weighted.T @ weighted
        precision = _WIDE * gram.diagonal() + 1e-200
        precision[uncertain] += variance
        inverse = _inverse_root(gram + np.diag(precision))
        found = inverse @ (inverse.T @ (weighted.T @ (white[:, 0] * self.weights)))
        innovations = white[:, 0] - design @ found
        variance = np.sum((innovations * self.weights) ** 2) / self.freedom + self.floor**2
        deviance = self.freedom * np.log(variance) + np.sum(found[uncertain] ** 2)

        # The noise model's own coefficients extend the basis, and widen the errors of all the others.
        past = lag_chain(signals[:, 0] - signals[:, 1:] @ found[:count], self.poles) * self.weights[:, None]
        along = inverse.T @ (weighted.T @ past)
        products = past.T @ past
        further = _inverse_root(products - along.T @ along + np.diag(_WIDE * products.diagonal() + 1e-200))
        root = np.block([[inverse, -inverse @ along @ further], [np.zeros((len(noise), len(inverse))), further]])
        errors = np.sqrt(variance) * root[:count]
        solution = Solution(
            deviance=deviance,
            coefficients=found[:regressors],
            covariance=errors[:regressors] @ errors[:regressors].T,
            uncertain=found[uncertain],
            uncertain_errors=np.linalg.norm(errors[uncertain], axis=1),
            noise=noise,
            innovations=innovations,
            variance=variance,
            jacobian=np.hstack([weighted, past]),
            root=root,
        )
        return solution, further @ (further.T @ (past.T @ (innovations * self.weights)))

    def screened(self, at: Solution, columns: Array) -> Array:
        """Return the deviance with each of many additions to a solution, to first order in its noise model.

        `columns` is shaped (readings, additions, 3). The first of the three is subtracted, and the others are fitted.
        """
        rows = len(columns)
        white = self.whitened(columns.reshape(rows, -1), at.noise) * self.weights[:, None]
        along = at.root.T @ (at.jacobian.T @ white)
        by_addition, parts = (item.reshape(len(item), -1, 3).transpose(1, 2, 0) for item in (white, along))
        whole = by_addition @ by_addition.swapaxes(1, 2)
        gram = whole - parts @ parts.swapaxes(1, 2)
        match = (at.innovations * self.weights @ white).reshape(-1, 3)
        pull = (match[:, 1:] - gram[:, 1:, 0])[..., None]
        ridge = (1e-9 * whole[:, 1:, 1:] + 1e-200) * np.eye(2)
        explained = np.sum(pull * np.linalg.solve(gram[:, 1:, 1:] + ridge, pull), axis=(1, 2))
        explained += 2 * match[:, 0] - gram[:, 0, 0]
        total = self.freedom * at.variance
        return at.deviance + self.freedom * np.log(np.maximum(1 - explained / total, 1e-12))

    def score(self, at: Solution, fitted: Array, instrument: Array, pole: float) -> float:
        """Return how well an instrument matches the errors that a solution has without a `fitted` part of it.

        That is in standard deviations. It holds under any noise model, if the instrument comes from outside the loop.
        Only the motion that passes a high-pass filter with this `pole` counts.
        """
        white = self.whitened(np.column_stack([fitted, instrument, self.unknown]), at.noise) * self.weights[:, None]
        white, errors = (apply_filter([1, -1], [1, -pole], x, axis=0) for x in (white, at.innovations * self.weights))
        starts = unit_columns(white[:, 2:])
        fitted, instrument = (white[:, :2] - starts @ np.linalg.lstsq(starts, white[:, :2], rcond=1e-6)[0]).T
        usual = np.linalg.norm(instrument) * np.sqrt((errors @ errors + fitted @ fitted) / self.freedom)
        # Rare upsets match a few moves more often than Gaussian noise would. The instrument's shifts show how often.
        by_shift = np.fft.irfft(np.fft.rfft(errors) * np.fft.rfft(instrument).conj(), len(errors))
        by_chance = np.quantile(np.abs(by_shift), _TAIL) / special.ndtri((1 + _TAIL) / 2)
        return float(instrument @ (errors + fitted) / (max(usual, by_chance) + 1e-300))

    def whitened(self, columns: Array, noise: Array) -> Array:
        """Return the columns less their predictions from the chain of lags, which is applied as one rational filter."""
        top, bottom, gain = np.ones(1), np.ones(1), 1.0
        for pole, coefficient in zip(self.poles, noise, strict=True):
            top, bottom, gain = np.convolve(top, [1, -pole]), np.convolve(bottom, [1, -pole]), gain * (1 - pole)
            top[-1] -= coefficient * gain
        return apply_filter(top, bottom, columns, axis=0)


def _inverse_root(information: Array) -> Array:
    """Return the triangular R for which R R' is the inverse."""
    size = np.sqrt(information.diagonal())
    return linalg.lapack.dtrtri(linalg.cholesky(information / size / size[:, None]))[0] / size[:, None]
