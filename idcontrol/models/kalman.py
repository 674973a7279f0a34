"""The stationary Kalman filter: from process and sensor noise to the innovation form, and back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.errors import ArgumentError
from idcontrol.models.linear import reachable_basis, reachable_states, spectral_radius, transfer_at

Result = TypeVar("Result")
PERFECT_SENSOR = 1e-20
"""The variance that stands for none, since a perfect sensor has no Kalman filter."""
_NOISY_SENSOR = 1e-3  # of the process noise in the output: with less, the doubling algorithm loses digits
_DOUBLINGS = 30


def _remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function of matrices by their values: while fitting, most parameters leave the noise model as it is."""

    @lru_cache(maxsize=64)
    def by_value(*keys: tuple[bytes, tuple[int, ...]]) -> Result:
        return function(*(np.frombuffer(content).reshape(shape) for content, shape in keys))

    return lambda *matrices: by_value(*((matrix.tobytes(), matrix.shape) for matrix in matrices))


def stationary_filter(A: Array, C: Array, noise: Array) -> tuple[Array, Array]:
    """The gain K and the innovation covariance, given the joint covariance of [sensor noise; process noise]."""
    ny = len(C)
    uncertain = reachable_states(A, np.diag(noise)[ny:] > 0)
    # Leaving out the states that no noise reaches is exact, unless one of them is unstable.
    if spectral_radius(A[~uncertain][:, ~uncertain]) > 1 + 1e-7:
        uncertain[:] = True
    K = np.zeros((len(A), ny))
    if not uncertain.any():
        return K, noise[:ny, :ny]
    kept = np.concatenate([np.ones(ny, dtype=bool), uncertain])
    K[uncertain], covariance = _solve_riccati(A[uncertain][:, uncertain], C[:, uncertain], noise[kept][:, kept])
    return K, covariance.copy()


def stationary_covariance(A: Array, Q: Array) -> Array:
    """The covariance that process noise Q sustains in the state; Q itself if the noise drives a mode without bound."""
    noisy = np.flatnonzero(reachable_states(A, np.diag(Q) > 0))
    block, covariance = (noisy[:, None], noisy), Q.copy()
    covariance[block] = _solve_lyapunov(A[block], Q[block])
    return covariance


@_remembered
def _solve_lyapunov(A: Array, Q: Array) -> Array:
    if not len(A) or spectral_radius(A) > 1 - 1e-9:
        return Q
    with warnings.catch_warnings(action="ignore"):  # scipy remarks on badly scaled states
        return linalg.solve_discrete_lyapunov(A, Q)


@_remembered
def _solve_riccati(A: Array, C: Array, noise: Array) -> tuple[Array, Array]:
    ny = len(C)
    if not len(A):
        return np.empty((0, ny)), noise
    if C.shape == (1, 1) and C[0, 0] != 0 and noise[0, 1] == 0 and noise[1, 1] > 0 and noise[0, 0] >= 0:
        return _solve_scalar_riccati(A.item(), C.item(), noise[1, 1], noise[0, 0])
    small = C.shape == (1, 2) and not noise[0, 1:].any()
    small = small and noise[0, 0] > _NOISY_SENSOR * abs(C @ noise[1:, 1:] @ C.T).item()
    if small and np.isfinite(P := _doubled(A.T.copy(), C.T @ C / noise[0, 0], noise[1:, 1:].copy())).all():
        covariance = C @ P @ C.T + noise[:1, :1]
        return A @ P @ C.T / covariance, covariance
    if ny > 1 and not (first := _coupled_to_first_output(A, C, noise))[:ny].all():
        return _solve_in_two_parts(A, C, noise, first)
    size = np.sqrt(np.abs(np.diag(noise)[:ny]) + np.abs(np.diag(C @ noise[ny:, ny:] @ C.T)))
    size[size == 0] = 1.0
    C = C / size[:, None]
    R, S, Q = noise[:ny, :ny] / size / size[:, None], noise[ny:, :ny] / size, noise[ny:, ny:]
    # A mode on the unit circle with no noise, or unseen, defeats the solver; a slight leak then settles it.
    for leak in (0.0, 1e-8, 1e-5):
        try:
            with np.errstate(invalid="ignore"):  # scipy casts its balancing factors to integers
                P = linalg.solve_discrete_are((1 - leak) * A.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=(1 - leak) * S)
            covariance = C @ P @ C.T + R
            K = np.linalg.solve(covariance, (A @ P @ C.T + S).T).T
        except ValueError:
            continue
        return K / size, (covariance + covariance.T) / 2 * size * size[:, None]
    raise ArgumentError(
        "This model has no stationary Kalman filter. Give every output some noise, "
        "and make sure that every unstable state shows in an output."
    )


def _coupled_to_first_output(A: Array, C: Array, noise: Array) -> Array:
    """Which of [y; x] are linked to the first output, by the dynamics or by correlated noise."""
    links = noise != 0
    links[:, len(C) :] |= np.vstack([C, A]) != 0
    return reachable_states(links | links.T, np.arange(len(links)) == 0)


def _solve_in_two_parts(A: Array, C: Array, noise: Array, first: Array) -> tuple[Array, Array]:
    """Outputs with noise models of their own have filters of their own, and most of those have a closed form."""
    ny = len(C)
    K, covariance = np.zeros((len(A), ny)), np.zeros((ny, ny))
    for part in (first, ~first):
        y, x = np.flatnonzero(part[:ny]), np.flatnonzero(part[ny:])
        found = _solve_riccati(A[x[:, None], x], C[y[:, None], x], noise[part][:, part])
        K[x[:, None], y], covariance[y[:, None], y] = found
    return K, covariance


def _solve_scalar_riccati(a: float, c: float, q: float, r: float) -> tuple[Array, Array]:
    """For one state, c² P is the positive root of p² - (c² q + (a² - 1) r) p - c² q r."""
    half = (c * c * q + (a * a - 1) * r) / 2
    root = math.hypot(half, abs(c) * math.sqrt(q) * math.sqrt(r))
    p = half + root if half >= 0 else c * c * q * r / (root - half)
    return np.array([[a * p / (p + r) / c]]), np.array([[p + r]])


@kernel
def _doubled(A: Array, G: Array, H: Array) -> Array:
    """The X = A' X (I + G X)⁻¹ A + H of two states by the doubling algorithm; NaN if that does not settle.

    A fit of a drift behind a lag solves hundreds of these, and scipy takes a hundred times as long. Unlike
    `filter_by_doubling` it starts from zero, and so keeps the digits of a drift that has all but vanished.
    """
    for _ in range(_DOUBLINGS):
        W = _times(G, H)
        a, b, c, d = W[0, 0] + 1, W[0, 1], W[1, 0], W[1, 1] + 1
        size = a * d - b * c
        W[0, 0], W[0, 1], W[1, 0], W[1, 1] = d / size, -b / size, -c / size, a / size
        moved, settled = _times(W, A), True
        more_G, more_H = _times(_times(A, _times(W, G)), A.T.copy()), _times(A.T.copy(), _times(H, moved))
        A = _times(A, moved)
        for i in range(2):
            for j in range(2):
                G[i, j], H[i, j] = G[i, j] + more_G[i, j], H[i, j] + more_H[i, j]
                settled = settled and abs(A[i, j]) < 1e-12
        if settled:
            return H
    H[0, 0] = np.nan
    return H


@kernel
def _times(left: Array, right: Array) -> Array:
    product = np.empty((2, 2))
    for i in range(2):
        for j in range(2):
            product[i, j] = left[i, 0] * right[0, j] + left[i, 1] * right[1, j]
    return product


def independent_noises(A: Array, C: Array, K: Array, covariance: Array) -> tuple[Array, Array]:
    """Covariances Q and R of independent process and sensor noise with the same spectrum, on the same states."""
    basis = reachable_basis(A, K)
    a, c, k = basis.T @ A @ basis, C @ basis, basis.T @ K
    ny, back = len(C), np.linalg.pinv(a)
    # Independence means K Σ = A P C', which fixes the share C P C' of the innovations that is not sensor noise.
    R = covariance - c @ back @ k @ covariance
    R = (R + R.T) / 2
    size = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    circle = np.exp(1j * np.linspace(0.01, np.pi, 64))

    def spectrum(gain: Array, innovations: Array) -> Array:
        response = transfer_at(a, gain, c, np.eye(ny), circle)
        return response @ innovations @ response.conj().transpose(0, 2, 1) / size

    try:
        stacked = np.vstack([np.eye(ny), k])
        gain, rest = stationary_filter(a, c, stacked @ covariance @ stacked.T - linalg.block_diag(R, 0 * a))
        Q = back @ gain @ rest @ gain.T @ back.T
        same = np.allclose(spectrum(*stationary_filter(a, c, linalg.block_diag(R, Q))), spectrum(k, covariance), 1e-5)
        if same and min(np.linalg.eigvalsh(part / size)[0] for part in (R, rest)) > -1e-9:
            return basis @ Q @ basis.T, R
    except ArgumentError:
        pass
    raise ArgumentError(
        "This model has no form with independent white sensor noise: its measurement errors are coloured. "
        "Keep the innovation form, or fit a higher order."
    )
