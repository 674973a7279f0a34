"""The part of a log's inputs that is no answer to the disturbances.

What only answers them is correlated with the noise of every output, and a fit to it finds the inverse of the
controller. The rest, which a test signal, a setpoint or a measured disturbance causes, serves as an instrument.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.inference.changes.regression import lag_chain
from idcontrol.models.filtering import apply_filter

# Of a chain of lags, in the order in which a longer log can afford them. Together they follow any usual controller.
_POLES = (0.0, 0.8, 0.5, 0.93, 0.0, 0.7, 0.87, 0.98, 0.3, 0.6)
_ROWS_FOR_A_COEFFICIENT = 10
_INDEPENDENT = 0.03  # of the variance of an input's moves: less may be what the regression misses of the controller
_MOSTLY_FREE = 0.3  # the same for a regression on the disturbances alone, which misses more
_LEAST_SHARE = 0.1  # of an input's motion: a smaller free part is lost among the errors of the projection
SLOW = 0.9
"""The pole of a high-pass filter. Slower motion would decide a regression, and its free part is not found."""


class FreeMotion(NamedTuple):
    """The inputs' free part, and the share of each one's motion that it is."""

    u: Array
    shares: Array


def free_motion(u: Array, disturbances: Array) -> FreeMotion:
    """Find the moves that nothing earlier predicts, and project the inputs on those.

    The `disturbances` are the outputs less a simulation of the model. They hold over missing rows.
    """
    rows, seen = np.arange(len(u))[:, None], ~np.isnan(disturbances)
    disturbances = np.where(seen.any(axis=0), disturbances, 0.0)
    held = np.take_along_axis(disturbances, np.maximum.accumulate(np.where(seen, rows, seen.argmax(axis=0))), axis=0)
    moves, upsets = (np.diff(item, axis=0, prepend=item[:1]) for item in (u, held))
    unforeseen, independent = _unexplained(moves, upsets, np.hstack([upsets, moves]), _INDEPENDENT)
    # A smooth signal, or the answer to a previewed setpoint, follows from its own past but not from the disturbances.
    smooth, outside = _unexplained(moves, upsets, upsets, _MOSTLY_FREE)
    unforeseen, independent = np.where(independent, unforeseen, smooth), independent | outside
    free, shares = np.zeros(u.shape), np.zeros(u.shape[1])
    # Each input is projected on its own such moves. Those of all could fit anything that follows a few steps.
    for j in np.flatnonzero(independent).tolist():
        causes = np.hstack([unforeseen[:, [j]], _past(unforeseen[:, [j]])])
        fast_causes, fast = (apply_filter([1.0], [1.0, -SLOW], item, axis=0) for item in (causes, moves[:, [j]]))
        coefficients, by_chance = _fitted(fast_causes, fast), causes.shape[1] / len(u) / (1 - SLOW) / 2
        share = np.sum((fast_causes @ coefficients) ** 2) / np.sum(fast**2)
        if (share := share - by_chance * (1 - share)) > _LEAST_SHARE:
            free[:, j], shares[j] = (causes @ coefficients).cumsum(), share
    return FreeMotion(free, shares)


def _unexplained(moves: Array, present: Array, earlier: Array, least: float) -> tuple[Array, Array]:
    """Return what these signals leave of the moves, and flag the inputs of which that is over the `least` share."""
    known = np.hstack([present, _past(earlier)])
    left = moves - known @ _fitted(known, moves)
    return left, np.sum(left**2, axis=0) > least * np.sum(moves**2, axis=0)


def _past(signals: Array) -> Array:
    poles = tuple(sorted(_POLES[: max(len(signals) // (_ROWS_FOR_A_COEFFICIENT * signals.shape[1]), 2)]))
    return np.hstack([lag_chain(values, poles) for values in signals.T])


def _fitted(regressors: Array, targets: Array) -> Array:
    sizes = np.linalg.norm(regressors, axis=0) + 1e-300
    return np.linalg.lstsq(regressors / sizes, targets, rcond=1e-6)[0] / sizes[:, None]
