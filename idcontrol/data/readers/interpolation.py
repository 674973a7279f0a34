"""Signals between the times at which they were logged, with every cause kept ahead of its effect.

Positions are times in samples of the grid, whose ticks are the whole numbers.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from idcontrol._checks import Array

_MOVE = 0.05  # of an input's range: a smaller change of a signal that never rests is noise


def input_moves(position: Array, values: Array) -> Array:
    """The positions at which an input is stepped."""
    steps = np.abs(np.diff(values))
    after_a_rest = np.append(True, steps[:-1] == 0)[: len(steps)]
    span = np.fmax.reduce(values) - np.fmin.reduce(values)
    return position[1:][(steps > _MOVE * span) | ((steps > 0) & after_a_rest)]


def output_between(position: Array, values: Array, ticks: Array, moves: Array, due: Callable[[Array], Array]) -> Array:
    """Linear interpolation, except across the `moves` of inputs, which are `due` at some tick each.

    An output may jump with a move. So a tick before the move continues from the earlier reading and a tick after it
    from the later one, with no steeper slope than the readings on that side have.
    """
    result = np.interp(ticks, position, values)
    if len(position) < 2 or not len(moves):
        return result
    moves, left = np.sort(moves), np.clip(np.searchsorted(position, ticks, "right") - 1, 0, len(position) - 2)
    move = moves[np.minimum(np.searchsorted(moves, position[left], "right"), len(moves) - 1)]
    across = (position[left] < np.minimum(move, ticks)) & (np.maximum(move, ticks) <= position[left + 1])
    left, ticks = left[across], ticks[across]
    moved = due(move[across]) <= ticks
    slopes = np.pad(np.diff(values) / np.diff(position), 1)
    beside = np.nan_to_num(slopes[left + 2 * moved])
    slope = np.clip(slopes[left + 1], np.minimum(beside, 0), np.maximum(beside, 0))
    result[across] = values[left + moved] + slope * (ticks - position[left + moved])
    return result
