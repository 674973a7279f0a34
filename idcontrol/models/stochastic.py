"""State-space models with process and sensor noise."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array, finite, positive, semidefinite
from idcontrol.errors import ArgumentError
from idcontrol.models.innovation import InnovationModel, checked_matrices
from idcontrol.models.tapped import TappedSystem


class StochasticModel(ABC):
    """A model with physical noise sources, whose Kalman filter gives the innovation form."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""

    @abstractmethod
    def sampled(self, dt: float) -> TappedSystem:
        """The exact discrete system for inputs held between samples."""

    def to_model(self, dt: float) -> InnovationModel:
        """The `InnovationModel` at this sample time, through the stationary Kalman filter."""
        system = self.sampled(positive("dt", dt))
        return InnovationModel(*system.realize(self.shape[1]), system.stationary[1], dt)


class StochasticStateSpace(StochasticModel):
    """x(k+1) = A x + B u + w and y = C x + D u + v, with white noises that may be correlated.

    Parameters
    ----------
    A, B, C, D : array_like
    Q, R : array_like
        The covariances of w and v: each a number, a diagonal or a matrix.
    S : array_like, shape (states, outputs), optional
        The covariance of w with v.
    continuous : bool
        The state equation is dx/dt = A x + B u + w, and Q is the intensity of w. The sensor noise is discrete.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None,
        Q: ArrayLike,
        R: ArrayLike,
        S: ArrayLike | None = None,
        *,
        continuous: bool = False,
    ) -> None:
        self.A, self.B, self.C, self.D = checked_matrices(A, B, C, D)
        ny, n = self.C.shape
        self.Q, self.R = semidefinite("Q", Q, n, "state"), semidefinite("R", R, ny, "output")
        self.S = np.zeros((n, ny)) if S is None else np.atleast_2d(finite("S", S))
        self.continuous = continuous
        if self.S.shape != (n, ny):
            raise ArgumentError(f"S has shape {self.S.shape}; it must be (states, outputs), here ({n}, {ny}).")
        if self.S.any():
            if continuous:
                raise ArgumentError("Continuous process noise cannot be correlated with a sample's noise. Leave S out.")
            semidefinite("The joint covariance of Q, R and S", self._joint(self.Q), ny + n, "noise")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return len(self.C), self.B.shape[1]

    def sampled(self, dt: float) -> TappedSystem:
        """The exact discrete system for inputs held between samples."""
        A, B, Q = self.A, self.B, self.Q
        if self.continuous:
            (A, B), Q = hold(A, B, dt), accumulated_noise(A, Q, dt)
        return TappedSystem(A, B, self.C, self.D, tuple((j, 0) for j in range(B.shape[1])), noise=self._joint(Q))

    @property
    def joint_noise(self) -> Array:
        """The covariance of [v; w]."""
        return self._joint(self.Q)

    def _joint(self, Q: Array) -> Array:
        return np.block([[self.R, self.S.T], [self.S, Q]])


def hold(A: Array, B: Array, duration: float) -> tuple[Array, Array]:
    """What the state and a constant input of dx/dt = A x + B u contribute after `duration`."""
    n, m = B.shape
    joint = np.zeros((n + m, n + m))
    joint[:n, :n], joint[:n, n:] = A, B
    flow = linalg.expm(joint * duration)
    return flow[:n, :n], flow[:n, n:]


def accumulated_noise(A: Array, intensity: Array, duration: float) -> Array:
    """The covariance that white noise builds up in dx/dt = A x + w over `duration` (Van Loan)."""
    n, size = len(A), np.abs(intensity).max(initial=0.0)
    if size == 0:
        return np.zeros((n, n))
    # Van Loan's matrix holds exp(-A t), which overflows for fast modes; so take a short step and double it.
    doublings = int(np.ceil(np.log2(max(np.abs(A).sum(axis=0).max() * duration, 1.0))))
    joint = np.zeros((2 * n, 2 * n))
    joint[:n, :n], joint[:n, n:], joint[n:, n:] = -A, intensity / size, A.T
    flow = linalg.expm(joint * duration / 2**doublings)
    step = flow[n:, n:].T
    covariance = step @ flow[:n, n:]
    for _ in range(doublings):
        covariance, step = covariance + step @ covariance @ step.T, step @ step
    return size * (covariance + covariance.T) / 2
