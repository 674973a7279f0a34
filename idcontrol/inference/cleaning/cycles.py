"""Records without the disturbances that repeat with known periods.

An input that follows the same cycle, as a night setback does under the sun, would get the credit for them. So all that
repeats is taken out of the inputs and the outputs alike, which leaves the plant between them as it is. Before that,
the outputs lose what comes of a cycle's being stronger in one period than in another. Under feedback that part would
bias any fit, since a morning's sun tells of the afternoon's in a way that no time-invariant noise model holds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, signal

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.inference.cleaning.hypotheses import without_faults

FEWEST_PERIODS = 3
"""In a record: with fewer, a cycle cannot be told from a slow response."""
_MOST_HARMONICS = 48  # of a day, they resolve a quarter of an hour
_ROWS_PER_UNKNOWN = 10
_SHAPE_HARMONICS = 8  # in the part that varies in size, which is smooth
_ALTERNATIONS = 15
_FASTEST_LAG = 3  # samples, from which a bank of filters takes over from plain delays


def without_cycles(record: Data, periods: Sequence[float]) -> Data:
    """Return the record less its cycles with these periods in samples. Its faults are still those found as logged."""
    periods = [period for period in periods if len(record) >= FEWEST_PERIODS * period]
    if not periods:
        return record
    sound, y = without_faults(record, record.faults), record.y.copy()
    count = min(_MOST_HARMONICS, len(record) // (2 * _ROWS_PER_UNKNOWN * len(periods)))
    waves = np.hstack([_waves(len(record), period, max(count, 1)) for period in periods])
    for period in periods:
        varying = _varying_part(sound, waves, period)
        sound, y = sound.replace(y=sound.y - varying), y - varying
    cleaned = record.replace(u=record.u - _periodic_part(sound.u, waves), y=y - _periodic_part(sound.y, waves))
    cleaned.faults = record.faults
    return cleaned


def _waves(samples: int, period: float, count: int) -> Array:
    """Return the sines and cosines of the first harmonics as columns."""
    phases = 2 * np.pi / period * np.outer(np.arange(samples), np.arange(1, min(count, int(period / 2)) + 1))
    return np.hstack([np.cos(phases), np.sin(phases)])


def _periodic_part(signals: Array, waves: Array) -> Array:
    """The fit is tapered. Else a signal that ends elsewhere than it began would get a jump in every period."""
    taper, parts = np.sin(np.pi * (np.arange(len(signals)) + 0.5) / len(signals)), []
    for values in signals.T:
        weights = taper * ~np.isnan(values)
        regressors = np.column_stack([waves, np.ones(len(values))]) * weights[:, None]
        parts.append(waves @ _least_squares(regressors, np.nan_to_num(values) * weights)[:-1])
    return np.transpose(parts)


def _varying_part(record: Data, waves: Array, period: float) -> Array:
    """Return what a cycle of one shape adds to each output, by being stronger or weaker in each period.

    The shapes and sizes are fitted together with a predictor of long memory, through which they then pass.
    """
    y, seen = _bridged(record.y), ~np.isnan(record.y)
    signals = np.hstack([record.u, y])
    signals, spread = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300), y.std(axis=0)
    poles = np.exp(-1 / np.geomspace(_FASTEST_LAG, len(y) / _ROWS_PER_UNKNOWN, 5))
    filters = [(np.eye(lag + 1)[lag], [1.0]) for lag in range(1, _FASTEST_LAG)] + [([0, 1 - p], [1, -p]) for p in poles]
    past = np.hstack([signal.lfilter(*own, signals, axis=0) for own in filters])
    known = np.column_stack([past, waves, np.ones(len(y)), poles ** np.arange(len(y))[:, None]])
    shapes = np.column_stack([np.ones(len(y)), _waves(len(y), period, _SHAPE_HARMONICS)])
    forcing, on_outputs = np.zeros(y.shape), np.zeros((y.shape[1], len(filters), y.shape[1]))
    for i, rows in enumerate(seen.T & (np.arange(len(y)) >= _FASTEST_LAG)):
        target = signals[rows, record.u.shape[1] + i]
        if rows.sum() < _ROWS_PER_UNKNOWN * (known.shape[1] + len(y) / period) / 2:
            continue
        forcing[:, i] = _sized_shape(target, linalg.orth(known[rows]), shapes, rows, period)
        coefficients = _least_squares(known[rows], target - forcing[rows, i])[: past.shape[1]]
        on_outputs[i] = coefficients.reshape(len(filters), -1)[:, record.u.shape[1] :]
    # On the unit circle the response is bounded whatever the poles. It differs from the causal one by a starting state.
    omega = 2 * np.pi * np.fft.rfftfreq(len(y))[1:]
    bank = np.array([signal.freqz(*own, omega)[1] for own in filters])
    difference = np.eye(y.shape[1]) - np.einsum("ifo,fw->wio", on_outputs, bank)
    response = np.linalg.solve(difference, np.fft.rfft(forcing, axis=0)[1:, :, None])[..., 0]
    return np.fft.irfft(np.pad(response, ((1, 0), (0, 0))), len(y), axis=0) * spread


def _sized_shape(target: Array, known: Array, shapes: Array, rows: Array, period: float) -> Array:
    """Return the product of a shape and a size for each period that best fits what the orthonormal `known` leave.

    It is zero unless it lowers the BIC.
    """

    def unexplained(values: Array) -> Array:
        return values - known @ (known.T @ values)

    errors, time = unexplained(target), np.arange(len(rows))
    # The size may change where the cycle is quietest, as the sun's does at night.
    first = np.argmin(shapes[: int(period)] @ _least_squares(shapes[rows], errors**2))
    number = ((time - first) // period + 1).astype(int)
    periods = np.eye(number.max() + 1)[number]
    sizes = np.linalg.svd((periods[rows].T * errors) @ shapes[rows], full_matrices=False)[0][:, 0]
    for _ in range(_ALTERNATIONS):
        shape = shapes @ _least_squares(unexplained((shapes * sizes[number, None])[rows]), errors)
        sizes = _least_squares(unexplained((periods * shape[:, None])[rows]), errors)
    product = shape * (sizes - sizes.mean())[number]
    gain = len(errors) * np.log(np.sum(errors**2) / np.sum((errors - unexplained(product[rows])) ** 2))
    return product * (gain > np.log(len(errors)) * (len(sizes) + shapes.shape[1]))


def _bridged(y: Array) -> Array:
    time = np.arange(len(y))
    return np.column_stack([np.interp(time, time[~np.isnan(own)], own[~np.isnan(own)]) for own in y.T])


def _least_squares(regressors: Array, target: Array) -> Array:
    return linalg.lstsq(regressors, target, cond=1e-8, lapack_driver="gelsy")[0]
