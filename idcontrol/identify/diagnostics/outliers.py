"""Finding outliers in innovations by the pattern that each kind leaves there (Chen and Liu, 1993)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array

_NEAR = 12  # rows within which outliers are sized together


class Outlier(NamedTuple):
    """`size` times one of the patterns, starting at `row`."""

    row: int
    pattern: int
    size: float


def robust_deviation(errors: Array) -> float:
    """The standard deviation of the Gaussian bulk, which up to a fifth of outliers cannot inflate without bound."""
    return float(np.quantile(np.abs(errors), 0.8)) / 1.2816 if len(errors) else 0.0


def find_outliers(innovations: Array, patterns: Sequence[Array], thresholds: Array, most: int) -> list[Outlier]:
    """Take out the pattern that explains most, for as long as its match exceeds the threshold of its first row.

    `thresholds` is shaped (patterns, samples), in the unit of the innovations; infinity rules a match out. The first
    pattern is preferred: another one must explain more by its own threshold.
    """
    samples, length = len(innovations), max(map(len, patterns))
    shapes = np.array([np.pad(pattern, (0, length - len(pattern))) for pattern in patterns])
    left = np.pad(innovations, (0, length))
    # Near the end of the record only the beginning of a pattern shows.
    norms = np.sqrt((shapes**2).cumsum(axis=1))[:, np.minimum(length - 1, np.arange(samples)[::-1])] + 1e-300
    matches = np.array([np.correlate(left[:-1], shape) for shape in shapes]) / norms
    found: list[Outlier] = []
    limits = np.broadcast_to(thresholds, matches.shape)
    untried, handicap = limits.copy(), np.where(np.isfinite(limits), limits, 0.0) ** 2
    handicap[0] = 0.0
    for _ in range(most):
        strength = np.where(np.abs(matches) > untried, matches**2 - handicap, 0.0)
        pattern, row = divmod(int(strength.argmax()), samples)
        if strength[pattern, row] == 0:
            break
        untried[pattern, row] = np.inf
        # Outliers close together disguise each other, so their sizes are found anew together.
        group = [Outlier(row, pattern, 0.0), *(item for item in found if abs(item.row - row) <= _NEAR)]
        found = [item for item in found if abs(item.row - row) > _NEAR]
        first, last = max(row - _NEAR, 0), min(row + _NEAR + length, samples)
        found += _refit(group, shapes, limits, left[first:last], first)
        first = max(first - length, 0)
        near = [np.correlate(left[first : last + length - 1], shape) for shape in shapes]
        matches[:, first:last] = near / norms[:, first:last]
    return sorted(found)


def _refit(group: list[Outlier], shapes: Array, thresholds: Array, left: Array, first: int) -> list[Outlier]:
    """Those of a group that still matter beside the others. `left`, the innovations from row `first`, is updated."""

    def columns(items: list[Outlier]) -> Array:
        rows = [np.pad(shapes[item.pattern], (item.row - first, len(left)))[: len(left)] for item in items]
        return np.reshape(rows, (len(items), len(left)))

    def effect(items: list[Outlier]) -> Array:
        return np.array([item.size for item in items]) @ columns(items)

    def pruned(items: list[Outlier]) -> list[Outlier]:
        while items:
            x = columns(items)
            covariance = np.linalg.inv(x @ x.T + 1e-9 * np.eye(len(x)))
            sizes = covariance @ (x @ left)
            limits = [thresholds[item.pattern, item.row] for item in items]
            margins = np.abs(sizes) / np.sqrt(covariance.diagonal()) / limits
            if margins.min() >= 1:
                return [item._replace(size=size) for item, size in zip(items, sizes.tolist(), strict=True)]
            items = [item for k, item in enumerate(items) if k != margins.argmin()]
        return []

    def cost(items: list[Outlier]) -> float:
        penalties = (thresholds[item.pattern, item.row] ** 2 * (2 if item.pattern else 1) for item in items)
        return float(np.sum((left - effect(items)) ** 2) + sum(penalties))

    left += effect(group)
    options = [pruned(group)]
    # Two outliers of the first pattern in neighbouring rows can look like one of another, until both are tried.
    plain = list({item.row: item._replace(pattern=0) for item in group}.values())
    if len(group) > 1 and any(item.pattern for item in group):
        options.append(pruned(plain))
    best = min(options, key=cost)
    left -= effect(best)
    return best
