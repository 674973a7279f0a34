"""Gaps in a record: lines across them, and those during which an input may have moved unseen."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.faults import LONGEST_SPIKE
from idcontrol.data.pace import pace_around

_LIKELY = 0.5  # moves that an input would make during a gap at its usual pace


def unseen_moves(known: Array, u: Array) -> list[slice]:
    """Return the long gaps between the `known` rows through which an input stands still, though it probably moved.

    The usual gaps between an analyser's readings are not long, nor are those of a logger that has slowed down.
    """
    read = np.flatnonzero(known)
    if len(read) < 2:
        return []
    moves, steps = np.diff(u, axis=0) != 0, np.diff(read)
    pace, long = moves.mean(axis=0), np.flatnonzero(steps - 1 > LONGEST_SPIKE * np.median(steps))
    long = long[steps[long] - 1 > LONGEST_SPIKE * pace_around(steps, long, float(np.median(steps)))]
    return [
        slice(last + 1, first)
        for last, first in zip(read[long].tolist(), read[long + 1].tolist(), strict=True)
        if np.any(~moves[last : first - 1].any(axis=0) & (moves[first - 1] | (pace * (first - last) > _LIKELY)))
    ]


def bridged(values: Array) -> Array:
    """Return a signal, or each column, with straight lines across its gaps. One that is all gaps becomes zeros."""
    if values.ndim > 1:
        return np.apply_along_axis(bridged, 0, values)
    seen = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), seen, values[seen]) if len(seen) else np.zeros(len(values))
