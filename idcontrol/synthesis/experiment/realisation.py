"""From a spectrum to a signal that keeps limits on its values and on the responses to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from idcontrol._checks import Array
from idcontrol.models.bands import Bands
from idcontrol.synthesis.experiment.excess_cost import ExcessCost

_FADING = 1e-6  # over twice the test's length, so that a response does not wrap around the Fourier transform
_PENALTIES, _ITERATIONS = (3.0, 100.0, 3000.0), 40


def window_points(samples: int) -> Array:
    """Where `Limited` needs its responses."""
    return _FADING ** (-1 / (2 * samples)) * np.exp(1j * np.pi * np.arange(samples + 1) / samples)


class Limited(NamedTuple):
    """Signals that follow from the test signal, and their limits. `responses` is shaped (points, signals, inputs)."""

    responses: Array
    low: Array
    high: Array

    def of(self, signal: Array) -> Array:
        """From rest."""
        window, size = self._window, 2 * len(signal)
        lines = self.responses @ np.fft.rfft(signal * window, size, axis=0)[..., None]
        return np.fft.irfft(lines[..., 0], size, axis=0)[: len(signal)] / window

    def penalty(self, signal: Array) -> tuple[float, Array]:
        """The mean square of what exceeds the limits, as shares of those, and its gradient."""
        values, window, size = self.of(signal), self._window, 2 * len(signal)
        room = np.where(values > 0, self.high, -self.low)
        beyond = (values - np.clip(values, self.low, self.high)) / room
        lines = np.fft.rfft(beyond / room / window, size, axis=0)[:, None] @ self.responses.conj()
        gradient = np.fft.irfft(lines[:, 0], size, axis=0)[: len(signal)] * window
        return float(np.sum(beyond**2)) / len(signal), 2 * gradient / len(signal)

    def share_allowed(self, signal: Array) -> float:
        """The largest factor on the signal, up to 1, with which the limits hold."""
        values = self.of(signal)
        return 1 / float(np.max([values / self.high, values / self.low], initial=1.0))

    @property
    def _window(self) -> Array:
        samples = len(self.responses) - 1
        return _FADING ** (np.arange(samples)[:, None] / (2 * samples))


def multisine(spectrum: Array, bands: Bands, rng: np.random.Generator) -> Array:
    """With this spectrum, and random phases."""
    powers, directions = np.linalg.eigh(spectrum)
    roots = np.repeat(
        directions * np.sqrt(np.maximum(powers, 0) / bands.counts[:, None])[:, None], bands.counts, axis=0
    )
    lines = (roots @ np.exp(2j * np.pi * rng.random((*roots.shape[:2], 1))))[..., 0]
    return np.fft.irfft(np.pad(lines, ((1, 0), (0, 0))) * bands.samples / np.sqrt(2), bands.samples, axis=0)


def log_cost(excess: ExcessCost, signal: Array) -> tuple[float, Array]:
    """The logarithm of the excess cost after a test with this signal, and its gradient."""
    bands = excess.bands
    cost, slopes = excess.with_slopes(bands.spectrum(signal))
    lines = (np.repeat(slopes, bands.counts, axis=0) @ np.fft.rfft(signal, axis=0)[1:, :, None])[..., 0]
    lines[-1] *= 2 - bands.samples % 2  # the inverse transform counts the highest line of an even length only once
    gradient = -2 * np.fft.irfft(np.pad(lines, ((1, 0), (0, 0))), bands.samples, axis=0) / bands.samples
    return float(np.log(cost + 1e-300)), gradient / (cost + 1e-300)


def polished(excess: ExcessCost, start: Array, low: Array, high: Array, limited: Limited) -> Array:
    """The signal near `start` with the least excess cost, from `low` to `high`.

    A multisine that keeps a limit uses a fraction of the power that the limit allows. This search takes it near to a
    binary signal wherever the other limits permit.
    """

    def cost(values: Array, weight: float) -> tuple[float, Array]:
        signal = values.reshape(start.shape)
        (own, gradient), (penalty, slope) = log_cost(excess, signal), limited.penalty(signal)
        return len(signal) * (own + weight * penalty), len(signal) * (gradient + weight * slope).ravel()

    bounds = optimize.Bounds(*(np.tile(limit, len(start)) for limit in (low, high)))
    values, options = np.clip(start, low, high).ravel(), {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS}
    for weight in _PENALTIES[: None if len(limited.low) else 1]:
        values = optimize.minimize(cost, values, (weight,), "L-BFGS-B", True, bounds=bounds, options=options).x
    return values.reshape(start.shape)
