"""The first lag at which each input shows in one output, from two estimates that fail in different ways.

The regularised impulse response finds long dead times and faint, slow effects, but it assumes a smooth response. A long
ARX model holds resonant and unstable plants too, but sees only the lags that it is given. The earlier lag counts, since
more states can make up for a dead time that is too short, and nothing can for one that is too long.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.identify.cleaning.records import Cleaned
from idcontrol.identify.direct.long_arx import default_order, lagged
from idcontrol.identify.training import TrainingSet

ABSENT = -1
"""The first lag of an input that shows no effect."""

_PRICE = 5.0  # of a coefficient, in deviance: by chance one gains that much in 2.5 % of records
_CERTAIN = 20.0  # the deviance beyond that price which establishes an effect, or one in the input's own row
_EARLIER = 4  # lags ahead of the impulse response's, since a gentle start shows late


def first_lags(cleaned: Cleaned) -> Array:
    """Shaped (outputs, inputs)."""
    whole, inputs = cleaned.training, range(cleaned.training.nu)
    return np.array(
        [_of_output(whole.part(inputs, [i]), item.first_lags()) for i, item in enumerate(cleaned.responses)]
    )


def _of_output(training: TrainingSet, proposed: Sequence[int | None]) -> Array:
    records, order = training.scaled, default_order(training.scaled)
    lags = [
        np.union1d(np.arange(min(lag, 1), order + 1), np.arange(max(lag - _EARLIER, 1), lag + order))
        for lag in (1 if lag is None else lag for lag in proposed)
    ]
    parts = [
        np.vstack([*map(lagged, u.T, lags), lagged(y[:, 0], range(1, order + 1)), np.ones(len(y)), y.T])[:, order:]
        for u, y in records
    ]
    gram, rows = np.sum([part @ part.T for part in parts], axis=0), sum(part.shape[1] for part in parts)
    gram += 1e-10 * np.diag(gram.diagonal() + 1)
    ends, found = np.cumsum([0, *map(len, lags)]), []
    for j, by_response in enumerate(proposed):
        own = np.arange(ends[j], ends[j + 1])
        # With this input's lags last and in descending order, the Cholesky factor holds what each one adds.
        order_of_rows = [*np.delete(np.arange(len(gram) - 1), own), *own[::-1], len(gram) - 1]
        *added, rest = linalg.cholesky(gram[np.ix_(order_of_rows, order_of_rows)])[-len(own) - 1 :, -1] ** 2
        gains = np.array(added) / rest * max(rows - len(gram), 1) - _PRICE
        total = np.cumsum(gains)
        by_arx = lags[j][::-1][np.argmax(total)] if total.max() > _CERTAIN else None
        earliest = min((lag for lag in (by_arx, by_response) if lag is not None), default=ABSENT)
        found.append(1 if earliest == 0 and gains[-1] < _CERTAIN else earliest)
    return np.array(found, dtype=int)
