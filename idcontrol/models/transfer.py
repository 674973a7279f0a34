"""Continuous transfer matrices with dead times, and their exact discretisation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol import _limits
from idcontrol._checks import Array, finite, per_signal, positive
from idcontrol.errors import ArgumentError
from idcontrol.models.discretise import accumulated_noise, hold, split_delay
from idcontrol.models.innovation import InnovationModel, StochasticModel, StochasticStateSpace
from idcontrol.models.linear import spectral_radius, square_root, without_hidden_growth
from idcontrol.models.tapped import TappedSystem


@dataclass(frozen=True, init=False)
class Transfer:
    """numerator(s) / denominator(s) · exp(-delay s), with coefficients from the highest power of s down.

    Examples
    --------
    >>> idc.TransferMatrix(idc.Transfer([3], [10, 1], delay=2.5), sensor_std=0.1).to_model(1.0).gain.round(3)
    array([[3.]])
    """

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    delay: float

    def __init__(self, numerator: ArrayLike, denominator: ArrayLike, delay: float = 0.0) -> None:
        top, bottom = _polynomial("numerator", numerator), _polynomial("denominator", denominator)
        if not any(bottom) or len(top) > len(bottom):
            raise ArgumentError(f"The transfer function {top} / {bottom} is not proper. Add a lag.")
        if finite("delay", delay).ndim or delay < 0:
            raise ArgumentError(f"delay must be a number of at least 0, not {delay}.")
        for name, value in (("numerator", top), ("denominator", bottom), ("delay", float(delay))):
            object.__setattr__(self, name, value)

    @classmethod
    def lags(cls, gain: float, *time_constants: float, delay: float = 0.0) -> Transfer:
        """gain · exp(-delay s) / ((T1 s + 1)(T2 s + 1) ...)."""
        denominator = np.ones(1)
        for time_constant in time_constants:
            denominator = np.convolve(denominator, [time_constant, 1.0])
        return cls(gain, denominator, delay)


Elements = Transfer | Sequence[Sequence[Transfer | None]]


class TransferMatrix(StochasticModel):
    """y(t) = G(s) u + H(s) w + v, with continuous unit white noise w and discrete sensor noise v.

    Parameters
    ----------
    plant : Transfer, or rows of them
        G, with a row for each output and a column for each input. None is an element that is zero.
    noise : Transfer, or rows of them, optional
        H, with a column for each noise source. Its elements are strictly proper and may have dead times.
    sensor_std : float or array_like
        The standard deviation of v.

    Examples
    --------
    >>> row = [idc.Transfer.lags(2, 10, delay=1), idc.Transfer.lags(-1, 4)]
    >>> idc.TransferMatrix([row], sensor_std=0.1).to_model(1.0).gain.round(3)
    array([[ 2., -1.]])
    """

    def __init__(self, plant: Elements, noise: Elements | None = None, sensor_std: ArrayLike = 0.0) -> None:
        self.plant = _rows("plant", plant)
        self.noise = _rows("noise", [[]] * len(self.plant) if noise is None else noise)
        self.sensor_std = per_signal("sensor_std", finite("sensor_std", sensor_std), len(self.plant), "output")
        if len(self.noise) != len(self.plant):
            raise ArgumentError(
                f"noise has {len(self.noise)} rows; it needs one for each of {len(self.plant)} outputs."
            )
        if any(h is not None and len(h.numerator) == len(h.denominator) for row in self.noise for h in row):
            raise ArgumentError("A noise element passes white noise straight through. Add a lag, or use sensor_std.")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return len(self.plant), len(self.plant[0])

    def sampled(self, dt: float) -> TappedSystem:
        """The exact discrete system for inputs held between samples, whatever the dead times."""
        ny = len(self.plant)
        elements = [(i, j, *_sample_element(g, dt)) for i, row in enumerate(self.plant) for j, g in enumerate(row) if g]
        sources = [sample_noise_source(column, dt) for column in zip(*self.noise, strict=True) if any(column)]
        taps = tuple(sorted({(j, lag + extra) for _, j, lag, _ in elements for extra in (0, 1)}))
        n = sum(len(part.A) for *_, part in elements) + sum(len(a) for a, _, _ in sources)
        A, B, C, D = np.zeros((n, n)), np.zeros((n, len(taps))), np.zeros((ny, n)), np.zeros((ny, len(taps)))
        noise = np.zeros((ny + n, ny + n))
        noise[:ny, :ny] = np.diag(self.sensor_std**2)
        end = 0
        for i, j, lag, part in elements:
            states, column = slice(end, end := end + len(part.A)), taps.index((j, lag))
            A[states, states], C[i, states] = part.A, part.C[0]
            B[states, column : column + 2], D[i, column : column + 2] = part.B, part.D[0]
        for a, c, q in sources:
            states = slice(end, end := end + len(a))
            A[states, states], C[:, states], noise[ny:, ny:][states, states] = a, c, q
        used = np.flatnonzero(np.vstack([B, D]).any(axis=0))
        kept = tuple(taps[column] for column in used)
        return TappedSystem(A, B[:, used], C, D[:, used], kept, noise=noise)

    def to_model(self, dt: float) -> InnovationModel:
        system = self.sampled(positive("dt", dt))
        grows = spectral_radius(system.A) > 1 + 1e-6
        return StochasticModel.to_model(self._state_space(dt) if grows else self, dt)

    def _state_space(self, dt: float) -> StochasticStateSpace:
        whole, nu = super()._state_space(dt), self.shape[1]
        if spectral_radius(whole.A) <= 1 + 1e-6:
            return whole
        A, driving, C = without_hidden_growth(whole.A, np.hstack([whole.B, square_root(whole.Q)]), whole.C)
        return StochasticStateSpace(A, driving[:, :nu], C, whole.D, driving[:, nu:] @ driving[:, nu:].T, whole.R)


def _polynomial(name: str, coefficients: ArrayLike) -> tuple[float, ...]:
    values = finite(name, coefficients).ravel().tolist()
    while len(values) > 1 and values[0] == 0:
        del values[0]
    _limits.check_limit(f"The order of the {name}", len(values) - 1, _limits.ORDER, "Reduce it.")
    return tuple(values) or (0.0,)


def _rows(name: str, elements: Any) -> tuple[tuple[Transfer | None, ...], ...]:
    rows = [[elements]] if isinstance(elements, Transfer) else elements
    if not (
        isinstance(rows, Sequence)
        and rows
        and all(isinstance(row, Sequence) and len(row) == len(rows[0]) for row in rows)
        and all(element is None or isinstance(element, Transfer) for row in rows for element in row)
    ):
        raise ArgumentError(f"{name} must be a Transfer, or equally long rows of Transfer and None.")
    return tuple(tuple(row) for row in rows)


def _observer_form(element: Transfer, dt: float) -> tuple[Array, Array, float]:
    """A, b and the direct term, with time counted in samples. The first state is the output."""
    n = len(element.denominator) - 1
    scale = dt ** np.arange(n + 1) / element.denominator[0]
    bottom = scale * element.denominator
    top = scale * ((0.0,) * (n + 1 - len(element.numerator)) + element.numerator)
    A = np.eye(n, k=1)
    A[:, :1] = -bottom[1:, None]
    return A, (top - top[0] * bottom)[1:, None], top[0]


@lru_cache(maxsize=512)  # while fitting, a parameter changes one element only
def _sample_element(element: Transfer, dt: float) -> tuple[int, TappedSystem]:
    """The whole delay, and the system on the two inputs that act during one sample."""
    A, b, direct = _observer_form(element, dt)
    whole, fraction = split_delay(element.delay, dt)
    (late_flow, newer), (early_flow, older) = hold(A, b, 1 - fraction), hold(A, b, fraction)
    B, D = np.hstack([newer, late_flow @ older]), np.array([[0.0, direct] if fraction else [direct, 0.0]])
    return whole, TappedSystem(late_flow @ early_flow, B, np.eye(1, len(A)), D, ((0, 0), (0, 1)))


@lru_cache(maxsize=128)
def sample_noise_source(column: tuple[Transfer | None, ...], dt: float) -> tuple[Array, Array, Array]:
    """A, C and the process noise covariance for one noise source and all the outputs that it reaches.

    Only differences in dead time matter. An output that lags is captured part way through a sample, then
    passed down a shift register.
    """
    elements = {i: h for i, h in enumerate(column) if h is not None}
    forms = [_observer_form(h, dt) for h in elements.values()]
    A, b = linalg.block_diag(*(form[0] for form in forms)), np.vstack([form[1] for form in forms])
    n, earliest = len(A), min(h.delay for h in elements.values())
    heads = np.cumsum([0, *(len(form[0]) for form in forms)])
    delays = [split_delay(h.delay - earliest, dt) for h in elements.values()]
    lengths = [whole + 1 if whole or fraction else 0 for whole, fraction in delays]
    total = n + sum(lengths)
    flow, C, Q = np.zeros((total, total)), np.zeros((len(column), total)), np.zeros((total, total))
    flow[:n, :n] = np.eye(n)
    captures: list[tuple[float, int, int]] = []
    end = n
    for i, head, length, (_, fraction) in zip(elements, heads, lengths, delays, strict=False):
        register = np.arange(end, end := end + length)
        C[i, register[-1] if length else head] = 1.0
        if length:
            flow[register[1:], register[:-1]] = 1.0
            captures.append((1 - fraction, register[0], head))
    now = 0.0
    for moment, target, head in [*sorted(captures), (1.0, 0, 0)]:
        step = np.eye(total)
        step[:n, :n] = linalg.expm(A * (moment - now))
        flow, Q = step @ flow, step @ Q @ step.T
        Q[:n, :n] += accumulated_noise(A, b @ b.T / dt, moment - now)
        flow[target], Q[target] = flow[head], Q[head]
        Q[:, target] = Q[:, head]
        now = moment
    return flow, C, Q
