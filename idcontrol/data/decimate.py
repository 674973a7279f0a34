"""Lowering the sample rate without aliasing and without a lag between inputs and outputs."""

from __future__ import annotations

import numpy as np
from scipy import fft

from idcontrol._checks import Array

FILTER_REACH = 8
"""New samples on each side of the filter's centre."""

_MOVE, _RINGING = 0.1, 0.005  # of an input's range: the least that is a move, and the most that leaves it at rest
_ROWS_AHEAD = 4  # further ahead of a step, the filter rings by less than that


def decimate(u: Array, y: Array, ratio: float) -> tuple[Array, Array]:
    """Held inputs and sampled outputs at `ratio` times the sample time."""
    rows = np.arange(len(y))
    edges = np.arange(int(len(y) / ratio + 1e-6) + 1) * ratio
    instants = edges[:-1]
    slow_u, slow_y = np.empty((len(instants), u.shape[1])), np.full((len(instants), y.shape[1]), np.nan)
    for column, values in enumerate(u.T):
        # Filtering the change from the first value keeps a constant exact and the running sum small.
        area = np.append(0, np.cumsum(_low_pass(values - values[0], ratio)))
        slow_u[:, column] = values[0] + np.diff(np.interp(edges, np.arange(len(area)), area)) / ratio
    for column, values in enumerate(y.T):
        known = np.flatnonzero(~np.isnan(values))
        if known.size:
            level = values[known[0]]
            smooth = _low_pass(np.interp(rows, known, values[known] - level), ratio)
            reach = max(ratio, 1) / 2
            measured = np.searchsorted(known, instants + reach, "right") > np.searchsorted(known, instants - reach)
            slow_y[measured, column] = level + np.interp(instants[measured], rows, smooth)
    return slow_u, slow_y


def decimate_from_rest(u: Array, y: Array, ratio: float) -> tuple[Array, Array, int]:
    """The same for a plant at rest, and how many rows had to be put ahead for the first one to show that rest.

    The filter spreads an early move over the first rows. The added ones hold no measurement.
    """
    moved = (np.abs(u - u[0]) > _MOVE * np.ptp(u, axis=0)).any(axis=1).argmax()
    plain = decimate(u, y, ratio)
    if moved > FILTER_REACH * ratio or (np.abs(plain[0][0] - u[:moved].mean(axis=0)) <= _RINGING * np.ptp(u, 0)).all():
        return *plain, 0
    rows = round(_ROWS_AHEAD * ratio)
    levels = [np.append(values[:moved][~np.isnan(values[:moved])], values[np.isnan(values).argmin()]) for values in y.T]
    ahead = np.tile(u[:moved].mean(axis=0), (rows, 1)), np.tile([level.mean() for level in levels], (rows, 1))
    slow_u, slow_y = decimate(np.vstack([ahead[0], u]), np.vstack([ahead[1], y]), ratio)
    slow_u[0], slow_y[:_ROWS_AHEAD] = ahead[0][0], np.nan
    return slow_u, slow_y, _ROWS_AHEAD


def _low_pass(values: Array, ratio: float) -> Array:
    if ratio <= 1:
        return values
    half = min(int(FILTER_REACH * ratio), len(values))
    taps = np.sinc(np.arange(-half, half + 1) / ratio) * np.hamming(2 * half + 1)
    padded = np.pad(values, half, mode="reflect")
    size = fft.next_fast_len(len(padded), real=True)
    return fft.irfft(fft.rfft(padded, size) * fft.rfft(taps / taps.sum(), size), size)[2 * half : len(padded)]
