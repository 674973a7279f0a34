"""Fewer rows of a record, for a figure."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array


def thinned(values: Array, stride: int) -> Array:
    """Return the first known value in each block of so many rows. Plain slicing could miss every rare reading."""
    blocks = np.concatenate([values, np.full((-len(values) % stride, *values.shape[1:]), np.nan)])
    blocks = blocks.reshape(-1, stride, *values.shape[1:])
    return np.take_along_axis(blocks, np.argmax(~np.isnan(blocks), axis=1, keepdims=True), axis=1)[:, 0]
