"""Frequency bands of equal width on a logarithmic scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array


class Bands(NamedTuple):
    """The lines of a signal's Fourier transform, gathered from each `first` one. The mean tells nothing."""

    samples: int
    first: Array

    @classmethod
    def of(cls, samples: int, count: int = 60) -> Bands:
        return cls(samples, np.unique(np.geomspace(1, samples // 2, count, endpoint=False).astype(int)))

    @property
    def counts(self) -> Array:
        return np.diff(self.first, append=self.samples // 2 + 1)

    @property
    def points(self) -> Array:
        """Their middles on the unit circle."""
        return np.exp(2j * np.pi * (self.first + (self.counts - 1) / 2) / self.samples)

    def spectrum(self, signal: Array) -> Array:
        """The covariance of the signal within each band, shaped (bands, inputs, inputs)."""
        lines = np.fft.rfft(signal, axis=0) * np.sqrt(2) / self.samples
        return np.add.reduceat(lines[:, :, None] * lines[:, None].conj(), self.first)
