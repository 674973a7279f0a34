"""Finding inputs that repeat each other, as in a step test that moves one input after another in the same way.

An effect of the later input is then explained as well by the earlier one with a long dead time.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from idcontrol._checks import Array
from idcontrol.identify.training import TrainingSet

_ALIKE = 0.5  # the correlation of two inputs' moves from which one may be taken for the other


def repeat_lags(training: TrainingSet) -> Array:
    """For each input, the fewest samples after which another input repeats its moves; infinite if none does."""
    moves = [np.diff(u, axis=0).T for u in training.u]
    longest = max(part.shape[1] for part in moves)
    size = fft.next_fast_len(2 * longest, real=True)
    spectra = [fft.rfft(part, size) for part in moves]
    lengths = np.sqrt(sum(np.sum(part**2, axis=1) for part in moves)) + 1e-300
    lags = np.full(training.nu, np.inf)
    for j in range(training.nu):
        products = fft.irfft(sum(part * part[j].conj() for part in spectra), size)[:, :longest]
        correlations = np.delete(np.abs(products) / lengths[j] / lengths[:, None], j, axis=0)
        # Smooth inputs that move together are alike at short lags too, but less so than at lag 0.
        alike = (correlations > np.maximum(_ALIKE, correlations[:, :1])).any(axis=0)
        if alike.any():
            lags[j] = np.argmax(alike)
    return lags
