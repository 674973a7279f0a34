"""The stationary Kalman filter of a well-scaled system by doubling, and its derivatives.

A search solves one for every step, so it takes only a few matrix products.
"""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array

_DOUBLINGS = 40
_SETTLED = 1e-7  # the largest entry of a power of the predictor's matrix, whose square is then lost in rounding


def filter_by_doubling(A: Array, C: Array, noise: Array) -> tuple[Array, Array, Array]:
    """K, the innovations' covariance and the state error's, for independent [sensor noise; process noise].

    Each round doubles the steps of the Riccati recursion. That starts from the identity, since from zero it would leave
    an unstable mode that little noise reaches unstable for long, and lose its digits meanwhile.
    """
    ny, identity = len(C), np.eye(len(A))
    R, Q = noise[:ny, :ny], noise[ny:, ny:]
    weighted = np.linalg.solve(C @ C.T + R, C)
    power, information = (A - A @ C.T @ weighted).T, C.T @ weighted
    change = power.T @ A.T + Q - identity
    for _ in range(_DOUBLINGS):
        solved = np.linalg.solve(identity + information @ change, np.hstack([power, information]))
        moved = solved[:, : len(A)]
        information = information + power @ solved[:, len(A) :] @ power.T
        change, power = change + power.T @ change @ moved, power @ moved
        if np.abs(power).max() < _SETTLED:
            P = identity + (change + change.T) / 2
            innovations = C @ P @ C.T + R
            return np.linalg.solve(innovations, C @ P @ A.T).T, innovations, P
    raise np.linalg.LinAlgError("The Kalman filter does not settle.")


def filter_slopes(
    A: Array, C: Array, P: Array, K: Array, innovations: Array, dA: Array, dC: Array, d_noise: Array
) -> tuple[Array, Array]:
    """The derivatives of K and of the innovations' covariance. They and the given ones have the parameters first."""
    ny, predictor, moved = len(C), A - K @ C, dA - K @ dC
    half, dR = moved @ (P @ predictor.T), d_noise[:, :ny, :ny]
    dP, power = half + half.swapaxes(1, 2) + d_noise[:, ny:, ny:] + K @ dR @ K.T, predictor
    for _ in range(_DOUBLINGS):
        dP, power = dP + power @ dP @ power.T, power @ power
        if np.abs(power).max() < _SETTLED:
            break
    shown = dP @ C.T
    by_C = dC @ (P @ C.T)
    d_innovations = by_C + by_C.swapaxes(1, 2) + C @ shown + dR
    d_product = dA @ (P @ C.T) + A @ (shown + P @ dC.swapaxes(1, 2))
    return (d_product - K @ d_innovations) @ np.linalg.inv(innovations), d_innovations
