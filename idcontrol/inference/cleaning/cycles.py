"""Records without the disturbances that repeat.

An input that follows the same cycle, as a night setback does under the sun, would get the credit for them. They are
fitted together with a flexible linear predictor, in two parts. One has a fixed shape and is stronger in one period than
in another. It is taken out of the outputs: under feedback it would bias any fit, since a morning's sun tells of the
afternoon's in a way that no time-invariant noise model holds. The other is the same in every period. All that repeats
is then taken out of the inputs and the outputs alike, which leaves the plant between them as it is. Where that would
leave the inputs no move of their own, the second part has to stay.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.data.durations import SECONDS
from idcontrol.data.gaps import bridged
from idcontrol.data.record import Data
from idcontrol.inference.cleaning.hypotheses import without_faults
from idcontrol.models.filtering import apply_filter
from idcontrol.models.innovation import InnovationModel

FEWEST_PERIODS = 3
"""In a record: with fewer, a cycle cannot be told from a slow response."""
_MOST_HARMONICS = 48  # of a day, they resolve a quarter of an hour
_SHAPE_HARMONICS = 12  # in the part that varies in size, which is smooth
_OWN_MOVES = 0.05  # of an input's free moves, that must not repeat: rounding and saturation leave less
_REPEATS, _REPEATED = 0.5, 4  # the least correlation of a schedule with itself one period later, and how often it comes
_ROWS_PER_UNKNOWN = 10
_DELAYS = 8  # samples, after which a bank of lags up to a third of the period takes over
_SIGNIFICANT = 1.4  # times the usual drop in the deviance from noise, which exceeds that once in thousands of records
_ALTERNATIONS = 15
_MOSTLY_READ = 0.2  # the share of an output's readings that may be missing


def without_cycles(record: Data, periods: Sequence[float], manipulated: Sequence[int]) -> Data:
    """Return the record less its cycles with these periods in samples. Its faults are still those found as logged."""
    if not (periods := [period for period in periods if len(record) >= FEWEST_PERIODS * period]):
        return record
    sound = without_faults(record, record.faults)
    predictor, varying = _Predictor(sound, periods, manipulated), 0 * record.y
    if predictor.can_be_fitted and predictor.varying is not None:
        varying = predictor.response(predictor.varying)
    waves = predictor.separable_waves
    u, y = record.u - _periodic_part(sound.u, waves), record.y - varying - _periodic_part(sound.y - varying, waves)
    cleaned = record.replace(u=u, y=y)
    cleaned.faults = record.faults
    return cleaned


def moves_only_with_cycles(record: Data, periods: Sequence[float], manipulated: Sequence[int]) -> bool:
    """Whether the inputs do nothing but follow these cycles and answer the other signals."""
    return not _Predictor(without_faults(record, record.faults), periods, manipulated).separable_waves.size


def shared_cycle(record: Data, manipulated: Sequence[int]) -> int:
    """Return the samples in a schedule of the inputs that a disturbance of varying size follows too, or 0.

    A planned test may repeat in other sizes, and its nonlinearity would pass for such a disturbance. So the schedule
    must be the same each time, or last a day.
    """
    sound, unit = without_faults(record, record.faults), record.time_unit
    moves = sound.u[_DELAYS // 2 :] - sound.u[: -_DELAYS // 2]
    for period in {repeats_after(moves[:, j], 2 * _SHAPE_HARMONICS) for j in manipulated} - {0}:
        predictor = _Predictor(sound, [period], manipulated)
        daily = unit is not None and np.isclose(period * record.dt * SECONDS[unit], SECONDS["d"], rtol=0.005)
        if predictor.can_be_fitted and (daily or not predictor.separable_waves.size) and predictor.varying is not None:
            return period
    return 0


def repeats_after(values: Array, shortest: int) -> int:
    """Return the samples after which a signal repeats itself best, or 0 if it does not."""
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(values) // _REPEATED + 1]
    first = max(int(np.argmax(covariance < 0)), shortest)
    repeats = (covariance < 0).any() and covariance[first:].max(initial=0.0) > _REPEATS * covariance[0]
    return first + int(covariance[first:].argmax()) if repeats else 0


def cycles_of(record: Data, periods: Sequence[float], manipulated: Sequence[int], model: InnovationModel) -> Array:
    """Return what the cycles added to the outputs, if this model holds the response to the inputs."""
    cleaned = without_cycles(record, periods, manipulated)
    # Whole periods join up at the ends, so the response is the periodic one even if the plant is unstable.
    samples = round(len(record) // max(periods) * max(periods))
    u, y = (record.u - cleaned.u)[:samples], bridged(record.y - cleaned.y)[:samples]
    return y - _on_the_circle(model.frequency_response(_angles(samples) / model.dt), u)


class _Predictor:
    """Each output as a sum of the filtered past of all signals, which are scaled to unit size."""

    def __init__(self, record: Data, periods: Sequence[float], manipulated: Sequence[int]) -> None:
        y, time = bridged(record.y), np.arange(len(record))
        self.period, self.manipulated, self.sizes = max(periods), list(manipulated), y.std(axis=0)
        signals = np.hstack([record.u, y])
        self.signals = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
        poles = np.exp(-1 / np.geomspace(_DELAYS / 2, max(self.period / 3, _DELAYS), 3))
        self.filters = [(np.eye(lag + 1)[lag], [1.0]) for lag in range(1, _DELAYS)] + [
            ([0, 1 - p], [1, -p]) for p in poles
        ]
        self.past = np.hstack([apply_filter(top, bottom, self.signals, axis=0) for top, bottom in self.filters])
        self.start = np.column_stack([np.ones(len(y)), poles ** time[:, None]])
        count = np.clip(len(y) // (2 * _ROWS_PER_UNKNOWN * len(periods)), 1, _MOST_HARMONICS)
        self.waves = np.hstack([_waves(len(y), period, count) for period in periods])
        self.read = np.isnan(record.y).mean(axis=0) < _MOSTLY_READ
        self.rows = ~np.isnan(record.y[:, self.read]).any(axis=1) & (time >= _DELAYS)
        self.targets = self.signals[self.rows, record.u.shape[1] :][:, self.read]

    @property
    def can_be_fitted(self) -> bool:
        unknowns = max(self.past.shape[1], len(self.rows) / self.period)
        return bool(self.read.any() and self.rows.sum() > _ROWS_PER_UNKNOWN * unknowns)

    @cached_property
    def separable_waves(self) -> Array:
        """The harmonics as columns; none if they are all that any manipulated input does of its own accord."""
        if not self.can_be_fitted:
            return self.waves
        answered = np.hstack([self.past, self.start, np.delete(self.signals, self.manipulated, axis=1)])
        u = self.signals[self.rows][:, self.manipulated]
        own, free = (
            np.var(u - known[self.rows] @ _least_squares(known[self.rows], u), axis=0)
            for known in (np.hstack([answered, self.waves]), answered)
        )
        return self.waves if (own > _OWN_MOVES * free).any() else self.waves[:, :0]

    @cached_property
    def known(self) -> Array:
        return np.hstack([self.past, self.start, self.separable_waves])[self.rows]

    @cached_property
    def varying(self) -> Array | None:
        """The part of varying size as it enters the predictor, or None if it is not significant.

        It is a shape for each output times a size for each period, found by alternating least squares.
        """
        rows, period, known = self.rows, self.period, linalg.orth(self.known)

        def unexplained(values: Array) -> Array:
            return values - known @ (known.T @ values)

        errors = unexplained(self.targets)
        errors, units = errors / (errors.std(axis=0) + 1e-300), errors.std(axis=0)
        basis = np.column_stack([np.ones(len(rows)), _waves(len(rows), period, _SHAPE_HARMONICS)])
        # The size may change where the cycle is quietest, as the sun's does at night.
        first = np.argmin(basis[: int(period)] @ _least_squares(basis[rows], np.sum(errors**2, axis=1)))
        number = ((np.arange(len(rows)) - first) // period + 1).astype(int)
        periods = np.eye(number.max() + 1)[number[rows]]
        by_period = np.hstack([(periods.T * own) @ basis[rows] for own in errors.T])
        sizes = np.linalg.svd(by_period, full_matrices=False)[0][:, 0]
        for _ in range(_ALTERNATIONS):
            shapes = basis @ _least_squares(unexplained((basis * sizes[number, None])[rows]), errors)
            regressors = np.vstack([unexplained(periods * own[:, None]) for own in shapes[rows].T])
            sizes = _least_squares(regressors, errors.T.ravel())
        # Beside the waves, the mean size is open.
        product = shapes * (sizes - sizes.mean() * bool(self.separable_waves.size))[number, None]
        drop = -len(errors) * np.log(np.mean((errors - unexplained(product[rows])) ** 2, axis=0) + 1e-300).sum()
        # Noise alone gives about the largest squared singular value of a random matrix, and one upset is no cycle.
        by_noise = (np.sqrt(len(sizes)) + np.sqrt(basis.shape[1] * len(units))) ** 2
        by_period = periods.T @ np.sum(unexplained(product[rows]) ** 2, axis=1)
        return product * units if drop * (1 - by_period.max() / by_period.sum()) > _SIGNIFICANT * by_noise else None

    def response(self, forcing: Array) -> Array:
        """Return what the part of varying size adds to the outputs.

        On the unit circle that is bounded whatever the poles. It differs from the causal one by a starting state.
        """
        ny, into = len(self.read), np.eye(len(self.read))[self.read]
        coefficients = _least_squares(self.known, self.targets - forcing[self.rows])[: self.past.shape[1]] @ into
        delay = np.exp(-1j * _angles(len(self.rows)))
        bank = np.array([polyval(delay, top) / polyval(delay, bottom) for top, bottom in self.filters])
        difference = np.eye(ny) - np.einsum("foi,fw->wio", coefficients.reshape(len(bank), -1, ny)[:, -ny:], bank)
        return _on_the_circle(np.linalg.inv(difference), forcing @ into) * self.sizes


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


def _angles(samples: int) -> Array:
    return 2 * np.pi * np.fft.rfftfreq(samples)[1:]


def _on_the_circle(response: Array, signals: Array) -> Array:
    """Return the signals through a frequency response at their `_angles`, without a mean."""
    transform = (response @ np.fft.rfft(signals, axis=0)[1:, :, None])[..., 0]
    return np.fft.irfft(np.pad(transform, ((1, 0), (0, 0))), len(signals), axis=0)


def _least_squares(regressors: Array, target: Array) -> Array:
    return linalg.lstsq(regressors, target, cond=1e-8, lapack_driver="gelsy")[0]
