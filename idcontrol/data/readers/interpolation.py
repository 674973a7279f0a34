"""Signals between the times at which they were logged, with every cause kept ahead of its effect.

Positions are times in samples of the grid, whose ticks are the whole numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from idcontrol._checks import Array

LONGEST_INTERPOLATION = 3  # sample times
_MOVE = 0.05  # of an input's range: a smaller change of a signal that never rests is noise


def input_moves(inputs: Iterable[tuple[Array, Array]]) -> Array:
    """The positions at which any of the inputs, each given as positions and values, is stepped."""
    moves = [np.empty(0)]
    for position, values in inputs:
        steps, span = np.abs(np.diff(values)), np.fmax.reduce(values) - np.fmin.reduce(values)
        after_a_rest = np.append(True, steps[:-1] == 0)[: len(steps)]
        moves.append(position[1:][(steps > _MOVE * span) | ((steps > 0) & after_a_rest)])
    return np.sort(np.concatenate(moves))


def output_at(position: Array, values: Array, ticks: Array, moves: Array, due: Callable[[Array], Array]) -> Array:
    """An output on the grid, interpolated over short gaps.

    A reading beside a long gap takes its nearest tick, but none before the last move of an input is `due`.
    """
    cause = np.append(-np.inf, due(moves))[np.searchsorted(moves, position, side="right")]
    result, own = np.full(len(ticks), np.nan), np.maximum(np.rint(position), cause).astype(int)
    inside = (own >= 0) & (own < len(ticks))
    result[own[inside][::-1]] = values[inside][::-1]
    before = np.searchsorted(position, ticks, side="right") - 1
    if len(near := ticks[np.diff(position, prepend=-np.inf, append=np.inf)[before + 1] <= LONGEST_INTERPOLATION]):
        between = _between(position, values, near, moves, due)
        result[near] = np.where(np.isnan(between), result[near], between)
    return result


def _between(position: Array, values: Array, ticks: Array, moves: Array, due: Callable[[Array], Array]) -> Array:
    """Linear interpolation, except across the `moves` of inputs, which are `due` at some tick each.

    An output may jump with a move. So a tick before the move continues from the earlier reading and a tick after it
    from the later one, with no steeper slope than the readings on that side have.
    """
    result = np.interp(ticks, position, values)
    if not len(moves):
        return result
    left = np.clip(np.searchsorted(position, ticks, "right") - 1, 0, len(position) - 2)
    move = moves[np.minimum(np.searchsorted(moves, position[left], "right"), len(moves) - 1)]
    across = (position[left] < np.minimum(move, ticks)) & (np.maximum(move, ticks) <= position[left + 1])
    left, ticks = left[across], ticks[across]
    moved = due(move[across]) <= ticks
    slopes = np.pad(np.diff(values) / np.diff(position), 1)
    beside = np.nan_to_num(slopes[left + 2 * moved])
    slope = np.clip(slopes[left + 1], np.minimum(beside, 0), np.maximum(beside, 0))
    result[across] = values[left + moved] + slope * (ticks - position[left + moved])
    return result
