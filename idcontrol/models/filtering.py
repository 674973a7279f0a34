"""Rational filters in q⁻¹, from rest. Importing `scipy.signal` for them would add a second to every command."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array
from idcontrol._jit import in_place


def apply_filter(numerator: ArrayLike, denominator: ArrayLike, signals: Array, axis: int = -1) -> Array:
    """The y for which denominator(q) y = numerator(q) signals, with time along `axis`."""
    given = np.asarray(numerator, dtype=float), np.asarray(denominator, dtype=float)
    top, bottom, state = np.zeros((3, max(map(len, given))))
    top[: len(given[0])], bottom[: len(given[1])] = given[0] / given[1][0], given[1] / given[1][0]
    result = np.array(signals.swapaxes(axis, -1), dtype=float, order="C")
    if result.size:
        _filter_rows(top, bottom, state, result.reshape(-1, result.shape[-1]))
    return result.swapaxes(axis, -1)


@in_place
def _filter_rows(top: Array, bottom: Array, state: Array, rows: Array) -> None:
    """In observer form, whose last state stays zero."""
    for r in range(len(rows)):
        for i in range(len(state)):
            state[i] = 0.0
        for t in range(rows.shape[1]):
            given = rows[r, t]
            rows[r, t] = filtered = state[0] + top[0] * given
            for i in range(len(state) - 1):
                state[i] = state[i + 1] + top[i + 1] * given - bottom[i + 1] * filtered
