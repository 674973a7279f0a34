"""Recognising a record that was taken under feedback."""

from __future__ import annotations

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.identify.direct.long_arx import lagged, least_squares

_LAGS = 6
_RESTING = 0.3  # of the rows: a controller that answers the noise never leaves its input still so often
_CHANCE = 1e-3  # of a false alarm, kept small since every input is tested against every output


def under_feedback(u: Array, innovations: Array) -> bool:
    """Whether an output's past innovations help to predict an input (Granger's test)."""
    if len(u) < 10 * _LAGS or np.mean(np.diff(u) == 0) > _RESTING:
        return False
    own_past = np.vstack([np.ones(len(u)), lagged(u, range(1, 2 * _LAGS))])
    both = np.vstack([own_past, lagged(innovations, range(1, _LAGS + 1))])
    without, with_errors = (np.sum((u - least_squares(rows, u) @ rows) ** 2) + 1e-300 for rows in (own_past, both))
    return bool(special.chdtrc(_LAGS, len(u) * max(np.log(without / with_errors), 0.0)) < _CHANCE)
