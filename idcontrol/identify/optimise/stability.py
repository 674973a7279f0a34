"""Keeping the predictor of an innovation form stable, and away from the edge unless the records insist.

A slow predictor turns whatever is fitted beside it into a trend or a sinusoid over the whole record: the first state,
the level, and the share of each input. These then follow the noise, so that on short records most estimates pile up at
the unit circle, predict other records badly and make fragile controllers.

Integrating such a regressor out, instead of fitting it, adds half the logarithm of the determinant of the predictor's
observability Gramian. For one output that is -½ Σᵢⱼ log(1 - λᵢ λⱼ) over the poles λ, or ½ Σₖ (Σᵢ λᵢᵏ)² / k, so poles
that lie together cost more than each alone. The penalty is this series without its first terms, which fast poles fill.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.models.linear import eigenvalues
from idcontrol.models.tapped import AffineForm, TappedSystem

LARGEST_RADIUS = 1 - 1e-4
"""How near the unit circle the optimiser steers a pole."""

FAST = 0.6
"""The optimiser's steps do not watch poles within this radius."""

_FIRST_TERM = 10
_NEGLIGIBLE = 0.25  # a pole within this radius adds less than 1e-6 to the series


def predictor_poles(system: TappedSystem) -> Array:
    """The eigenvalues of A - K C."""
    return eigenvalues(system.A - system.K @ system.C)


def predictor_radii(system: TappedSystem) -> Array:
    """The magnitudes of the predictor's poles."""
    return np.abs(predictor_poles(system))


def slow_poles(form: AffineForm, system: TappedSystem, unknowns: int) -> tuple[Array, Array]:
    """The magnitudes of the predictor's slow poles, and their derivatives as rows."""
    (poles, before, after), pattern = _modes(system, FAST), form.pattern
    outwards = before * (poles.conj() / np.abs(poles))[:, None]
    slopes = (outwards[:, pattern.row] * after[:, pattern.column]).real * pattern.value
    rows = [np.bincount(pattern.parameter, slope, unknowns) for slope in slopes]
    return np.abs(poles), np.reshape(rows, (len(poles), unknowns))


def penalty_weight(records: int, nu: int, ny: int) -> float:
    """How often the penalty counts.

    The regressors are each record's first state and level, and each signal. The mode of the likelihood with all of them
    integrated out still lies too near the circle, so each counts twice. The poles are spread over the outputs, and
    those of different outputs do not act together.
    """
    return 2 * (2 * records + nu + ny) / ny


def penalty(poles: Array, samples: int) -> float:
    """The penalty on these poles, in units of log-likelihood. It levels off where they outlast the record."""
    return _series(poles[np.abs(poles) > _NEGLIGIBLE].astype(complex), samples)[0]


def penalty_gradient(form: AffineForm, system: TappedSystem, samples: int, unknowns: int) -> Array:
    """The derivative of the penalty on the predictor's poles by the unknowns."""
    (poles, before, after), pattern = _modes(system, _NEGLIGIBLE), form.pattern
    by_entries = ((before.T * _series(poles, samples)[1]) @ after).real
    return np.bincount(pattern.parameter, by_entries[pattern.row, pattern.column] * pattern.value, unknowns)


def _modes(system: TappedSystem, radius: float) -> tuple[Array, Array, Array]:
    """The poles beyond a radius, and rows such that each moves by before @ dM @ after with the system matrix."""
    poles, left, right, _ = lapack.zgeev(system.A - system.K @ system.C)
    overlap = np.sum(left.conj() * right, axis=0)
    kept = (np.abs(poles) > radius) & (np.abs(overlap) > 1e-14)
    left, right = left.T[kept].conj() / overlap[kept, None], right.T[kept]
    # d(A - K C) = [-K, I] dM [I; 0; -C]
    after = np.hstack([right, np.zeros((len(right), len(system.taps))), -right @ system.C.T])
    return poles[kept], np.hstack([-left @ system.K, left]), after


@kernel
def _series(poles: Array, samples: int) -> tuple[float, Array]:
    """Its sum, and the derivative of that by each pole."""
    total, slopes = 0.0, np.zeros_like(poles)
    for i in range(len(poles)):
        for other in poles:
            x = poles[i] * other * (1 - 1 / samples)
            tail, power = -np.log(1 - x), x
            for k in range(1, _FIRST_TERM):
                tail, power = tail - power / k, power * x
            total += tail.real / 2
            slopes[i] += power / (1 - x) / poles[i]
    return total, slopes
