"""The first lag at which each input shows in one output, from two estimates that fail in different ways.

The regularised impulse response finds long dead times and faint, slow effects, but it assumes a smooth response. A long
ARX model holds resonant and unstable plants too, but sees only the lags that it is given. The earlier lag counts, since
more states can make up for a dead time that is too short, and nothing can for one that is too long.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from idcontrol._checks import Array
from idcontrol.identify.diagnostics.feedback import answers_between_steps
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.regression.long_arx import default_order, lagged
from idcontrol.inference.cleaning.records import Cleaned

ABSENT = -1
"""The first lag of an input that shows no effect."""

_CHANCE = 0.025  # that a lag without effect gains as much deviance as its penalty
_CERTAIN = 20.0  # the deviance beyond the penalty which establishes an effect, or one in the input's own row
_EARLIER = 4  # lags ahead of the impulse response's, since a gentle start shows late


def first_lags(cleaned: Cleaned) -> Array:
    """Shaped (outputs, inputs)."""
    whole, rows = cleaned.training, []
    longest = max(whole.records, key=len)[:5000]
    for i, response in enumerate(cleaned.responses):
        proposed = response.first_lags()
        by_arx, at_once = _by_arx(whole.part(range(whole.nu), [i]), [1 if lag is None else lag for lag in proposed])
        earliest = [
            min((lag for lag in pair if lag is not None), default=ABSENT) for pair in zip(by_arx, proposed, strict=True)
        ]
        for j in np.flatnonzero(np.equal(earliest, 0) & at_once):  # a controller's answer is in the output's row too
            at_once[j] = not answers_between_steps(longest.u[:, j], longest.y)
        rows.append(np.where(np.equal(earliest, 0) & ~at_once, 1, earliest))
    return np.array(rows, dtype=int)


def as_known(lags: Array, training: TrainingSet) -> Array:
    """The first lags within what is known. A pair of which anything is stated is modelled, unless it is absent."""
    lags = lags.copy()
    for place, pair in training.pairs.items():
        found = 1 if lags[place] == ABSENT else lags[place]
        lags[place] = ABSENT if pair.absent else np.clip(found, *pair.first_lags(training.dt))
    return lags


def joint_first_lags(training: TrainingSet, earliest: Array) -> Array:
    """For each input, in any output. Under feedback an input carries news of the other outputs, and so seems to act
    sooner than it does on a model of one. This regression has all their pasts, and looks beyond the `earliest` lags."""
    found = _by_arx(training, earliest.tolist())[0]
    return np.array([own if lag is None else max(lag, own) for lag, own in zip(found, earliest, strict=True)])


def _by_arx(training: TrainingSet, proposed: Sequence[int]) -> tuple[list[int | None], Array]:
    """Each input's first lag, or None if it shows no effect; and whether its first regressor is certainly needed."""
    records, order, ny = training.scaled, default_order(training.scaled), training.ny
    lags = [
        np.union1d(np.arange(min(lag, 1), order + 1), np.arange(max(lag - _EARLIER, 1), lag + order))
        for lag in proposed
    ]
    parts = [
        np.vstack([*map(lagged, u.T, lags), *(lagged(own, range(1, order + 1)) for own in y.T), np.ones(len(y)), y.T])[
            :, order:
        ]
        for u, y in records
    ]
    gram, rows = np.sum([part @ part.T for part in parts], axis=0), sum(part.shape[1] for part in parts)
    gram += 1e-10 * np.diag(gram.diagonal() + 1)
    regressors, ends = np.arange(len(gram) - ny), np.cumsum([0, *map(len, lags)])
    found, needed = list[int | None](), []
    for j, own_lags in enumerate(lags):
        own = regressors[ends[j] : ends[j + 1]]
        # With this input's lags last and in descending order, the Cholesky factor holds what each one adds.
        arranged = [*np.delete(regressors, own), *own[::-1], *range(len(regressors), len(gram))]
        added, rest = np.vsplit(linalg.cholesky(gram[np.ix_(arranged, arranged)])[-len(own) - ny :, -ny:], [len(own)])
        gains = np.sum((added @ np.linalg.inv(rest)) ** 2, axis=1) * max(rows - len(gram), 1) - special.chdtri(
            ny, _CHANCE
        )
        total = np.cumsum(gains)
        found.append(int(own_lags[::-1][np.argmax(total)]) if total.max() > _CERTAIN else None)
        needed.append(gains[-1] > _CERTAIN)
    return found, np.array(needed, dtype=bool)
