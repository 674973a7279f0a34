"""Sums of multi-step prediction errors, and their derivatives, from one pass of the one-step predictor.

The j-step error is a moving average of the innovations, ε_j(t) = Σ over i < j of h(i) e(t - i), with no
innovations before the record. Signals are shaped (outputs, samples) here, h is (horizon, outputs, outputs),
and derivatives have a last axis over the parameters.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from idcontrol._checks import Array
from idcontrol._jit import kernel

_LONG_HORIZON = 8  # steps for each output, beyond which a convolution is faster by FFT


def error_products(e: Array, h: Array, roots: Array, mask: Array) -> tuple[Array, Array]:
    """S = Σ over j and t of z z', where z = roots[j] · mask[:, t] · ε_j(t); and the errors at the full horizon."""
    if len(h) == 1:
        weighted = e * mask * roots.T
        return weighted @ weighted.T, e
    products, errors = np.zeros((len(e), len(e))), np.zeros_like(e)
    _accumulate(e, h, roots, mask, products, errors)
    return products, errors


def error_gradient(e: Array, h: Array, roots: Array, mask: Array, last: Array, weight: Array) -> tuple[Array, Array]:
    """The derivatives of ½ trace(weight S) by e and by h, given the `last` errors of `error_products`."""
    if len(h) == 1:
        return mask * ((roots.T * weight * roots) @ (e * mask)), np.zeros_like(h)
    by_e, by_h = np.zeros_like(e), np.zeros_like(h)
    _adjoint(e, h, roots[:, :, None] * weight * roots[:, None, :], mask, last.copy(), by_e, by_h)
    return by_e, by_h


def mixed(matrix: Array, signals: Array) -> Array:
    """The matrix applied along the first axis. BLAS is slow at that for a single output."""
    return matrix[0, 0] * signals if len(matrix) == 1 else np.tensordot(matrix, signals, 1)


class Curvature:
    """Gauss-Newton terms of the summed errors, with no array of samples by horizon by parameters.

    The sum is Σ over t, i, l of e(t-i)' h(i)' Ω(max(i, l)) h(l) e(t-l), where Ω(i) adds up the weights of the steps
    beyond i. That is a banded Toeplitz form, so it is applied by FFT. The errors just past the end of a block
    are counted too; this affects the step length slightly, and neither the cost nor its gradient.
    """

    def __init__(self, h: Array, dh: Array, step_weights: Array) -> None:
        self.horizon, self.dh = len(h), dh
        self.lags = np.arange(1 - self.horizon, self.horizon)
        self.tail = step_weights[::-1].cumsum(axis=0)[::-1]
        if self.horizon == 1:
            return
        self.weighted_dh = (self.tail @ dh.reshape(*h.shape[:2], -1)).reshape(dh.shape)
        weighted_h = self.tail @ h
        self.on_sensitivities = self._lag_filter(h, weighted_h, h[..., None], weighted_h[..., None])[..., 0]
        self.on_innovations = self._lag_filter(h, weighted_h, dh, self.weighted_dh)

    def hessian(self, e: Array, de: Array) -> Array:
        """The Gauss-Newton matrix of a block of innovations with derivatives `de`."""
        count, size = de.shape[2], self._size(e)
        if self.horizon == 1:
            return de.reshape(-1, count).T @ self.score_filter(e, de).reshape(-1, count)
        spectrum = fft.rfft(de, size, axis=1)
        filtered = self._filtered(e, spectrum, 2.0)
        filtered[:, [0, -1]] /= 2  # by Parseval, the other frequencies stand for their mirror images too
        left, right = (np.concatenate([part.real, part.imag]).reshape(-1, count) for part in (spectrum, filtered))
        half = left.T @ right / size
        half[: self.dh.shape[-1], : self.dh.shape[-1]] += self.noise_model_term(self._lagged_products(e))
        return half + half.T

    def score_filter(self, e: Array, de: Array) -> Array:
        """φ such that the gradient is Σ φ(t)' e(t), with φ(t) independent of e(t) for the true model."""
        if self.horizon == 1:
            return mixed(self.tail[0], de)
        size = self._size(e)
        return fft.irfft(self._filtered(e, fft.rfft(de, size, axis=1), 1.0), size, axis=1)[:, : e.shape[1]]

    def weight_at(self, z: Array) -> Array:
        """The weight that the sum puts on a change of the innovations, at each point of the unit circle."""
        return self.tail if self.horizon == 1 else np.tensordot(z[:, None] ** -self.lags, self.on_sensitivities, 1)

    def noise_model_term(self, lagged: Array) -> Array:
        """Half of the part of the matrix in which only h is differentiated. `lagged` holds Σ e(t) e(t + lag)'."""
        short = fft.next_fast_len(2 * self.horizon, real=True)
        lagged = np.concatenate([lagged[:1] / 2, lagged[1:]])
        spread = fft.rfft(lagged, short, axis=0)[:, None] @ fft.rfft(self.dh, short, axis=0)
        rows = self.dh[..., :1].size
        return self.weighted_dh.reshape(rows, -1).T @ fft.irfft(spread, short, axis=0)[: self.horizon].reshape(rows, -1)

    def _size(self, e: Array) -> int:
        return 2 * fft.next_fast_len(e.shape[1] // 2 + self.horizon + 1, real=True)

    def _lag_filter(self, h: Array, weighted_h: Array, other: Array, weighted_other: Array) -> Array:
        """Σ over i of h(i)' Ω other(i + lag), for lags from 1 - horizon to horizon - 1."""
        size = fft.next_fast_len(2 * self.horizon, real=True)

        def correlate(left: Array, right: Array) -> Array:
            flat = fft.rfft(right, size, axis=0).reshape(size // 2 + 1, len(h[0]), -1)
            product = fft.rfft(left, size, axis=0).conj().transpose(0, 2, 1) @ flat
            return fft.irfft(product, size, axis=0).reshape(size, *right.shape[1:])

        return np.concatenate(
            [correlate(weighted_h, other)[size + 1 - self.horizon :], correlate(h, weighted_other)[: self.horizon]]
        )

    def _filtered(self, e: Array, spectrum: Array, cross_weight: float) -> Array:
        size = self._size(e)
        centring = np.exp(2j * np.pi * (self.horizon - 1) * np.arange(size // 2 + 1) / size)
        response = fft.rfft(self.on_sensitivities, size, axis=0) * centring[:, None, None]
        result = (response @ spectrum.transpose(1, 0, 2)).transpose(1, 0, 2)
        result[..., : self.dh.shape[-1]] += self._spread(e, size) * (cross_weight * centring[:, None])
        return result

    def _spread(self, e: Array, size: int) -> Array:
        """The spectrum of the innovations convolved with the filter that holds dh."""
        lags, ny, _, count = self.on_innovations.shape
        if self.horizon > _LONG_HORIZON * ny:
            pairs = zip(self.on_innovations.transpose(2, 1, 0, 3), fft.rfft(e, size, axis=1), strict=True)
            return np.asarray(sum(fft.rfft(taps, size, axis=1) * source[:, None] for taps, source in pairs))
        # With many outputs and a short filter, one matrix product beats a transform for each pair of them.
        taps = self.on_innovations[::-1].transpose(2, 0, 1, 3).reshape(ny * lags, -1)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(e, ((0, 0), (lags - 1, lags - 1))), lags, axis=1)
        convolved = windows.transpose(1, 0, 2).reshape(-1, ny * lags) @ taps
        return fft.rfft(convolved.reshape(-1, ny, count).transpose(1, 0, 2), size, axis=1)

    def _lagged_products(self, e: Array) -> Array:
        spectrum = fft.rfft(e, self._size(e), axis=1).T
        return fft.irfft(spectrum[:, None, :] * spectrum[:, :, None].conj(), self._size(e), axis=0)[: self.horizon]


@kernel
def _accumulate(e: Array, h: Array, roots: Array, mask: Array, products: Array, errors: Array) -> None:
    ny, samples = e.shape
    for j in range(len(h)):
        for a in range(ny):
            for b in range(ny):
                _add_multiple(errors[a, min(j, samples) :], h[j, a, b], e[b])
        for a in range(ny):
            for b in range(a + 1):
                if roots[j, a] * roots[j, b] != 0:
                    total = 0.0
                    for t in range(samples):
                        total += errors[a, t] * mask[a, t] * errors[b, t] * mask[b, t]
                    products[a, b] += roots[j, a] * roots[j, b] * total
                    products[b, a] = products[a, b]


@kernel
def _adjoint(e: Array, h: Array, weights: Array, mask: Array, errors: Array, by_e: Array, by_h: Array) -> None:
    ny, samples = e.shape
    beyond = np.zeros((ny, samples))  # the weighted errors of all steps beyond j
    for j in range(len(h) - 1, -1, -1):
        shift = min(j, samples)
        for a in range(ny):
            for b in range(ny):
                weight = weights[j, a, b]
                if weight != 0:
                    for t in range(samples):
                        beyond[a, t] += weight * mask[a, t] * mask[b, t] * errors[b, t]
        for a in range(ny):
            later = beyond[a, shift:]
            for b in range(ny):
                total = 0.0
                for t in range(samples - shift):
                    total += later[t] * e[b, t]
                by_h[j, a, b] = total
                _add_multiple(by_e[b, : samples - shift], h[j, a, b], later)
                _add_multiple(errors[a, shift:], -h[j, a, b], e[b])


@kernel
def _add_multiple(target: Array, factor: float, source: Array) -> None:
    for t in range(len(target)):
        target[t] += factor * source[t]
