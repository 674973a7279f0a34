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
from idcontrol.models.innovation import InnovationModel

FEWEST_PERIODS = 3
"""In a record: with fewer, a cycle cannot be told from a slow response."""
_MOST_HARMONICS = 48  # of a day, they resolve a quarter of an hour
_ROWS_PER_UNKNOWN = 10
_SHAPE_HARMONICS = 8  # in the part that varies in size, which is smooth
_ALTERNATIONS = 15
_MOSTLY_READ = 0.2  # the share of an output's readings that may be missing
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


def cycles_of(record: Data, periods: Sequence[float], model: InnovationModel) -> Array:
    """Return what the cycles added to the outputs, if this model holds the response to the inputs."""
    cleaned = without_cycles(record, periods)
    u, y = record.u - cleaned.u, _bridged(record.y - cleaned.y)
    # Whole periods join up at the ends, so the response is the periodic one even if the plant is unstable.
    longest = max((period for period in periods if period <= len(u)), default=1)
    samples = round(len(u) // longest * longest)
    omega = 2 * np.pi * np.fft.rfftfreq(samples)[1:]
    response = (model.frequency_response(omega / model.dt) @ np.fft.rfft(u[:samples], axis=0)[1:, :, None])[..., 0]
    return y[:samples] - np.fft.irfft(np.pad(response, ((1, 0), (0, 0))), samples, axis=0)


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
    """Return what a cycle adds to the outputs by being stronger or weaker in each period.

    It has a shape for each output and a size for each period. Those are fitted together with a linear predictor on
    filtered signals, through which they then pass. An output with many readings missing gets none.
    """
    y, nu, time = _bridged(record.y), record.u.shape[1], np.arange(len(record))
    signals = np.hstack([record.u, y])
    signals = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
    poles = np.exp(-1 / np.geomspace(_FASTEST_LAG, max(period / 3, 2 * _FASTEST_LAG), 3))
    filters = [(np.eye(lag + 1)[lag], [1.0]) for lag in range(1, _FASTEST_LAG)] + [([0, 1 - p], [1, -p]) for p in poles]
    past = np.hstack([signal.lfilter(*own, signals, axis=0) for own in filters])
    known = np.column_stack([past, waves, np.ones(len(y)), poles ** time[:, None]])
    read = np.isnan(record.y).mean(axis=0) < _MOSTLY_READ
    rows, targets = ~np.isnan(record.y[:, read]).any(axis=1) & (time >= _FASTEST_LAG), signals[:, nu:] * read
    if not read.any() or rows.sum() < _ROWS_PER_UNKNOWN * max(past.shape[1], len(y) / period):
        return 0 * y
    forcing = np.zeros(y.shape)
    forcing[:, read] = _sized_shapes(targets[np.ix_(rows, read)], linalg.orth(known[rows]), rows, period)
    coefficients = _least_squares(known[rows], (targets - forcing)[rows])[: past.shape[1]]
    # On the unit circle the response is bounded whatever the poles. It differs from the causal one by a starting state.
    bank = np.array([signal.freqz(*own, 2 * np.pi * np.fft.rfftfreq(len(y))[1:])[1] for own in filters])
    predicted = np.einsum("foi,fw->wio", coefficients.reshape(len(filters), -1, len(read))[:, nu:], bank)
    response = np.linalg.solve(np.eye(len(read)) - predicted, np.fft.rfft(forcing, axis=0)[1:, :, None])[..., 0]
    return np.fft.irfft(np.pad(response, ((1, 0), (0, 0))), len(y), axis=0) * y.std(axis=0)


def _sized_shapes(targets: Array, known: Array, rows: Array, period: float) -> Array:
    """Return the shapes times the sizes that best fit what the orthonormal `known` leave of the targets in these rows.

    They are found by alternating least squares, and are zero unless they lower the AIC.
    """

    def unexplained(values: Array) -> Array:
        return values[rows] - known @ (known.T @ values[rows])

    errors, time = targets - known @ (known.T @ targets), np.arange(len(rows))
    errors, units = errors / (errors.std(axis=0) + 1e-300), errors.std(axis=0)
    basis = np.column_stack([np.ones(len(rows)), _waves(len(rows), period, _SHAPE_HARMONICS)])
    # The size may change where the cycle is quietest, as the sun's does at night.
    first = np.argmin(basis[: int(period)] @ _least_squares(basis[rows], np.sum(errors**2, axis=1)))
    number = ((time - first) // period + 1).astype(int)
    periods = np.eye(number.max() + 1)[number]
    by_period = np.hstack([(periods[rows].T * own) @ basis[rows] for own in errors.T])
    sizes = np.linalg.svd(by_period, full_matrices=False)[0][:, 0]
    for _ in range(_ALTERNATIONS):
        shapes = basis @ _least_squares(unexplained(basis * sizes[number, None]), errors)
        sizes = _least_squares(np.vstack([unexplained(periods * own[:, None]) for own in shapes.T]), errors.T.ravel())
    product = shapes * (sizes - sizes.mean())[number, None]
    drop = -len(errors) * np.log(np.mean((errors - unexplained(product)) ** 2, axis=0) + 1e-300).sum()
    return product * units * (drop > 2 * (len(sizes) + basis.shape[1] * len(units)))


def _bridged(y: Array) -> Array:
    time = np.arange(len(y))
    return np.column_stack([np.interp(time, time[~np.isnan(own)], own[~np.isnan(own)]) for own in y.T])


def _least_squares(regressors: Array, target: Array) -> Array:
    return linalg.lstsq(regressors, target, cond=1e-8, lapack_driver="gelsy")[0]
