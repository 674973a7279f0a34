"""What a linear model cannot explain in a loop's log: a limit cycle, and a valve that sticks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.data.gaps import bridged
from idcontrol.data.record import Data
from idcontrol.models.innovation import InnovationModel

_SHORTEST_WINDOW, _FEWEST_PERIODS = 48, 3.5
_REGULAR = 0.75  # the correlation of a cycle with itself one period later
_ABOVE_NOISE = 3.0  # standard deviations of the model's errors
_BANDS = np.geomspace(0.01, 1.0, 60)  # of an input's range
_EXPLAINED = 0.6  # the most that a sticking valve leaves of the errors that a wrong gain would leave
_FEWEST_JUMPS, _JUST_BEYOND = 5, 1.3
_RESTING = 0.8  # the share of the rows in which a sticking valve does not move


class Cycle(NamedTuple):
    """A lasting oscillation of an `output` and of the `inputs`, in these `rows`. The period is in samples."""

    output: int
    inputs: list[int]
    rows: Array
    period: float
    swing: float


def cycles(log: Data, noise: Array) -> list[Cycle]:
    """For each output that has one. A cycle may last only while the plant is at one of its levels."""
    found = []
    for i, y in enumerate(log.y.T):
        if np.isnan(y).all():
            continue
        y, rows, hits = bridged(y), np.zeros(len(y), dtype=bool), []
        lengths = {len(y), *(_SHORTEST_WINDOW << k for k in range(int(np.log2(max(len(y) / _SHORTEST_WINDOW, 1))) + 1))}
        for length in lengths:
            for start in range(0, len(y) - length + 1, length // 4):
                window = slice(start, start + length)
                if y[window].std() > _ABOVE_NOISE * noise[i] and (period := _period(y[window])):
                    inputs = [j for j, u in enumerate(log.u.T) if abs(_period(u[window]) / period - 1) < 0.2]
                    hits += [(period, np.ptp(y[window]), inputs)] * bool(inputs)
                    rows[window] |= bool(inputs)
        if hits:
            period, swing, inputs = max(hits, key=lambda hit: hit[1])
            found.append(Cycle(i, inputs, rows, period, float(swing)))
    return found


def _period(values: Array) -> float:
    """Where the autocorrelation returns after it has been negative, or 0 if it does not or the swing dies away."""
    values, count = values - values.mean(), len(values)
    first, second = values[: count // 2].std(), values[count // 2 :].std()
    if not 0 < first / 2 < second:
        return 0.0
    products = fft.irfft(np.abs(fft.rfft(values, 2 * count)) ** 2)[: int(count / _FEWEST_PERIODS) + 2]
    correlation = products / products[0] * count / (count - np.arange(len(products)))
    high = (correlation > _REGULAR) & (np.minimum.accumulate(correlation) < -0.3)
    peaks = np.flatnonzero(high[:-1] & (np.diff(correlation) < 0))
    return float(peaks[0]) if len(peaks) else 0.0


class Stiction(NamedTuple):
    """The moves that a valve ignores, whether that makes the loop hunt, and whether the log has only the demands."""

    band: float
    hunts: bool
    hidden: bool


def stiction(model: InnovationModel, log: Data, j: int) -> Stiction | None:
    """Of one manipulated input."""
    u = log.u[:, j]
    band = (logged := _logged_band(u)) or _hidden_band(model, log, j)
    moves = np.diff(u if logged else _sticking(u.copy(), band, 0.0))
    reversals = np.count_nonzero(np.diff(np.sign(moves[moves != 0])))
    return Stiction(band, bool(reversals >= _FEWEST_JUMPS), not logged) if band else None


def _logged_band(u: Array) -> float:
    """The least move of a position that rests and then jumps by a little more. A test's steps are equal or unlike."""
    moves = np.abs(np.diff(u))
    jumps = np.sort(moves[moves > 0])
    if not _FEWEST_JUMPS <= len(jumps) < (1 - _RESTING) * len(moves):
        return 0.0
    return float(jumps[0]) if 1.001 < np.median(jumps) / jumps[0] < _JUST_BEYOND else 0.0


def _hidden_band(model: InnovationModel, log: Data, j: int) -> float:
    """The band within which a valve must have ignored the logged demands, if that explains the errors; else 0."""
    weights, u = 1 / np.sqrt(np.diag(model.covariance) + 1e-300), log.u[:, j]

    def errors(position: Array) -> Array:
        changed = log.replace(u=np.where(np.arange(log.u.shape[1]) == j, position[:, None], log.u))
        return np.nan_to_num((log.y - model.predict(changed)) * weights)[len(u) // 20 :].ravel()

    plain = errors(u)
    if np.mean(plain**2) < 1 / _EXPLAINED or np.ptp(u) == 0:
        return 0.0
    # The rival explanation is another gain and another lag.
    rivals = np.column_stack([errors(other) - plain for other in (2 * u - u.mean(), np.append(u[0], u[:-1]))])
    linear = np.sum((plain - rivals @ np.linalg.lstsq(rivals, plain)[0]) ** 2)
    bands = np.ptp(u) * _BANDS
    left = [min(np.sum(errors(_sticking(u.copy(), band, slip)) ** 2) for slip in (0.0, band)) for band in bands]
    return float(bands[np.argmin(left)]) if min(left) < _EXPLAINED * linear else 0.0


@kernel
def _sticking(demands: Array, band: float, lag: float) -> Array:
    """The position of a valve that stays until the demand is `band` away, and then follows it to within `lag`."""
    for k in range(1, len(demands)):
        gap = demands[k] - demands[k - 1]
        demands[k] = demands[k - 1] if abs(gap) < band else demands[k] - np.sign(gap) * lag
    return demands
