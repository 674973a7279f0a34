"""How fast a record needs to be sampled."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array

_STEP = 0.1  # of an input's range
_OVERSAMPLED, _ENOUGH, _FEWEST_ROWS = 60, 12, 300  # samples in a time constant; and the rows that must be left


def slower_sample_time(u: Array, y: Array, dt: float) -> float | None:
    """Return a round sample time that still shows the fastest output and every step, if `dt` is far shorter."""
    pace = min(map(_time_constant, y.T))
    factor = min(pace / _ENOUGH, len(y) / _FEWEST_ROWS)
    for values in u.T:
        holds = np.diff(np.flatnonzero(np.abs(np.diff(values)) > _STEP * np.ptp(values)))
        factor = min(factor, np.quantile(holds, 0.25) / 2 if len(holds) else np.inf)
    if pace < _OVERSAMPLED or factor < 3:
        return None
    decade = 10 ** np.floor(np.log10(factor * dt))
    return float(max(step * decade for step in (1, 2, 5) if step * decade <= factor * dt * (1 + 1e-9)))


def _time_constant(values: Array) -> int:
    """Roughly, in samples: twice the lag up to which the mean squared change grows as a smooth signal's does."""
    values = values / np.abs(values).max()
    lags = 2 ** np.arange(int(np.log2(len(values) / 2 + 1)))
    squares = np.array([np.mean((values[lag:] - values[:-lag]) ** 2) for lag in lags])
    growth = np.diff(squares)
    # Growth by 4 for each doubling is smooth, and by 2 is that of steps. Noise adds the same at every lag.
    bent = (growth[:-1] > squares[:1] / 2) & (growth[1:] < 2.8 * growth[:-1])
    return int(2 * lags[bent.argmax()]) if bent.any() else 0
