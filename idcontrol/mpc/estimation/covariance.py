"""The two halves of a Kalman filter's step, for filters whose gain changes from one sample to the next."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol._jit import kernel


@kernel
def propagate(P: Array, F: Array, Q: Array, kept: float) -> None:
    """P becomes kept F P F' + Q. Most entries of F are zero, as in a dead time."""
    n, half = len(P), np.zeros(P.shape)
    for i in range(n):
        for k in range(n):
            for j in range(n if F[i, k] else 0):
                half[i, j] += kept * F[i, k] * P[k, j]
    for i in range(n):
        for j in range(n):
            P[i, j] = Q[i, j]
        for k in range(n):
            for j in range(n if F[i, k] else 0):
                P[i, j] += F[i, k] * half[j, k]


@kernel
def correct(P: Array, H: Array, variances: Array, innovations: Array, valid: Array) -> Array:
    """The change in the state from the valid readings, whose own errors are independent. P shrinks in place."""
    n, change, shared = len(P), np.zeros(len(P)), np.empty(len(P))
    for a in range(len(H)):
        if valid[a]:
            variance, left = variances[a], innovations[a]
            for i in range(n):
                shared[i] = 0.0
                for j in range(n):
                    shared[i] += P[i, j] * H[a, j]
                variance += H[a, i] * shared[i]
                left -= H[a, i] * change[i]
            for i in range(n):
                change[i] += shared[i] * left / variance
                for j in range(n):
                    P[i, j] -= shared[i] * shared[j] / variance
    return change
