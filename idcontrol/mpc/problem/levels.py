"""Inputs that take only some values or ranges, and the search for the best plan among them."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from idcontrol._checks import Array, finite, signal_indices
from idcontrol._labels import is_labelled
from idcontrol.errors import ArgumentError

LEVELLED_MOVES = 12
"""The moves of a plan that keep to the levels. Later ones may lie between them, and stand for a mean."""
_MOST_PROGRAMS = 100  # for each input with levels, after which the best plan so far is taken
_ON_A_LEVEL = 1e-7  # of the input's range

Relaxed = Callable[[Array], tuple[float, Array] | None]
"""From the lower and upper bounds of the first moves' inputs to the least cost and those inputs, if there are any."""


def ranges_of(levels: Any) -> Array | None:
    """Return one input's levels as rows of [lowest, highest], in rising order and without overlaps."""
    if levels is None:
        return None
    items = [finite("u_levels", item).ravel() for item in levels] if np.iterable(levels) else []
    if not items or any(len(item) not in (1, 2) or item[0] > item[-1] for item in items):
        raise ArgumentError(f"u_levels lists values and (lowest, highest) ranges, as in [0, (0.6, 3)]; not {levels!r}.")
    merged: list[list[float]] = []
    for low, high in sorted((item[0], item[-1]) for item in items):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    return np.array(merged)


def by_input(levels: Any, inputs: Sequence[str]) -> list[Any]:
    """Return the levels of each input, or None for a free one. A list with a number in it serves all inputs."""
    if is_labelled(levels):
        given = dict(zip(signal_indices("u_levels", list(levels.keys()), inputs), listed(levels), strict=True))
        return [given.get(j) for j in range(len(inputs))]
    if levels is None or _is_shared(levels):
        return [levels] * len(inputs)
    if len(levels) != len(inputs):
        raise ArgumentError(
            f"u_levels has {len(levels)} entries for {len(inputs)} manipulated inputs. Name each input that has "
            "levels, as in {'pump': [0, (0.6, 3)]}."
        )
    return list(levels)


def listed(levels: Any) -> list[Any]:
    """Return the lists of levels that a setting holds, whichever inputs they are for."""
    if is_labelled(levels):
        return [levels[name] for name in levels.keys()]  # noqa: SIM118
    return [levels] if _is_shared(levels) else list(levels)


def _is_shared(levels: Any) -> bool:
    return not np.iterable(levels) or any(isinstance(item, Real) for item in levels)


def best_bounds(relaxed: Relaxed, bounds: Array, levels: Sequence[Array | None]) -> Array | None:
    """Narrow the `bounds`, shaped (2, moves, inputs), to one level for each input and move, by branch and bound.

    Each dive starts from the open branch with the least bound on its cost, so both sides of the first move are soon
    compared as whole plans. None if no plan keeps to the levels.
    """
    gaps = [(j, low, high) for j, own in enumerate(levels) if own is not None for low, high in _gaps(own)]
    places, below, above = (np.array(part) for part in zip(*gaps, strict=True))
    margin = _ON_A_LEVEL * np.array([np.ptp(own) if own is not None else 0.0 for own in levels])[places]
    best, least, left, order = None, np.inf, _MOST_PROGRAMS * len(set(places)), count()
    waiting = [(-np.inf, next(order), bounds)]
    while waiting and waiting[0][0] < least and (left > 0 or (best is None and left > -10 * _MOST_PROGRAMS)):
        node = heapq.heappop(waiting)[2]
        while (node[0] <= node[1]).all() and (found := relaxed(node)) and found[0] < least:
            (cost, u), left = found, left - 1
            between = np.argwhere((u[:, places] > below + margin) & (u[:, places] < above - margin))
            if not len(between):
                best, least = _around(node, u, places, below, above), cost
                break
            row, gap = between[0]
            j, down, up = places[gap], node.copy(), node.copy()
            down[1, row, j], up[0, row, j] = below[gap], above[gap]
            node, other = (down, up) if 2 * u[row, j] < below[gap] + above[gap] else (up, down)
            heapq.heappush(waiting, (cost, next(order), other))
    return best


def _gaps(ranges: Array) -> Array:
    return np.column_stack([ranges[:-1, 1], ranges[1:, 0]])


def _around(bounds: Array, u: Array, places: Array, below: Array, above: Array) -> Array:
    """Return the bounds with each input kept to the level that it is on."""
    low, high = bounds = bounds.copy()
    for j, start, end in zip(places, below, above, strict=True):
        under = 2 * u[:, j] < start + end
        high[under, j], low[~under, j] = np.minimum(high[under, j], start), np.maximum(low[~under, j], end)
    return bounds
