"""Faults of an output that show only against a model: spikes, upsets, noisy stretches and a frozen sensor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from idcontrol._checks import Array
from idcontrol.data.faults import Fault
from idcontrol.data.record import Data
from idcontrol.identify.diagnostics.noisy_stretches import NoisyStretch, noisy_stretches, resolution
from idcontrol.identify.diagnostics.outliers import find_outliers, robust_deviation
from idcontrol.inference.impulse.response import ImpulseResponse
from idcontrol.models.filtering import apply_filter

_SPIKE, _UPSET = 5.0, 8.0  # standard deviations; Gaussian noise exceeds the first once in 2 million samples
_LARGE = 0.25  # of the output's standard deviation: a smaller jump is left to the noise model
_UPSET_LAGS = (0.0, 2.0, 5.0, 12.0, 30.0)  # an unmeasured step reaches the output at once, or through a lag
_PATTERN_ROWS = 120
_BATCH = 20  # rows
_CHANCE = 1e-3  # that a level seems to change across a gap
_STILL_ROWS = 8
_ROUNDS = 4
_NEARBY = 41  # rows, whose median error no single fault moves
_NOISIER = 1.5  # times the usual errors, which such a median does not reach by chance
LONGEST_RESPONSE_SET_ASIDE = 0.05
"""Of a record: the most that is left out for the response to an unknown input."""
MISFIT = 0.03
"""Of an input's effect: what even a good linear model misses of it."""


class _Upset(NamedTuple):
    row: int
    lag: float

    def shape(self, samples: int) -> Array:
        age = np.arange(samples) - self.row + 1.0
        return np.where(age > 0, -np.expm1(-np.maximum(age, 0) / (self.lag + 1e-9)), 0.0)

    def rows(self, samples: int) -> Array:
        """Those in which the shape is too poor a guess."""
        return np.arange(self.row, min(self.row + 1 + int(2 * self.lag), samples))


def set_aside(
    model: ImpulseResponse, records: list[Data], unknown: list[list[int]]
) -> tuple[list[Array], list[list[Fault]]]:
    """Each record's output without its faults, and those faults. The model is refined to go without them.

    The `records` may hold suspect rows that the model was first fitted without. An input was unknown until each
    of the rows `unknown`, so the response to it is left out too.
    """
    training = model.training
    raw = [(record.y[:, 0] - training.y_centre) / training.y_scale for record in records]
    for y, stops in zip(raw, unknown, strict=True):
        for stop in stops:
            y[stop : stop + min(2 * model.main_lags.max(), int(LONGEST_RESPONSE_SET_ASIDE * len(y)))] = np.nan
    findings = [_Findings(y) for y in raw]
    for _ in range(_ROUNDS):
        for record, found in enumerate(findings):
            found.extend(model, record)
        cleaned = [found.cleaned() for found in findings]
        unchanged = all(np.array_equal(*pair, equal_nan=True) for pair in zip(cleaned, model.y, strict=True))
        model.y, model.upsets = cleaned, [found.shapes() for found in findings]
        if unchanged:
            break
        model.refine(2)

    outputs, faults = [], []
    for record, (data, found) in enumerate(zip(records, findings, strict=True)):
        y, shapes = model.y[record], model.upsets[record]
        sizes = model.innovations(record, y)[2]
        for place, shape in enumerate(shapes[len(found.upsets) :], len(found.upsets)):
            unexplained = y - model.forcings(record).sum(axis=1) - sum(map(np.multiply, sizes[:place], shapes))
            sizes[place] = _change_of_level(unexplained, shape) if len(model.denominator) == 1 else 0.0
        parts = [*map(np.multiply, sizes, shapes)]
        # Across noisy stretches most rows keep their level, since a few before the first would set it badly.
        kept = 0.0 if training.level_known else np.median(sum(parts[len(found.upsets) :], 0 * y)[~np.isnan(y)])
        jumps = training.y_scale[0] * (sum(parts) - kept)
        outputs.append(np.where(np.isnan(y), np.nan, data.y[:, 0] - jumps))
        faults.append(found.faults(data, sizes * training.y_scale[0]))
    return outputs, faults


class _Findings:
    """What has been found so far in one record's output `y`."""

    def __init__(self, y: Array) -> None:
        self.y, self.spikes, self.frozen = y, np.empty(0, dtype=int), np.empty(0, dtype=int)
        self.upsets: list[_Upset] = []
        self.stretches: list[NoisyStretch] = []

    def extend(self, model: ImpulseResponse, record: int) -> None:
        """Add what the model now shows."""
        self.frozen = np.union1d(self.frozen, _standing_still(model, record, self.y))
        y = self.cleaned()
        errors, effect, _ = model.innovations(record, y, model.free_responses(len(y)))
        spikes, upsets = _outliers(model, y, errors, effect)
        self.stretches += noisy_stretches(errors, model.u[record], y, [upset.row for upset in upsets])
        self.spikes = np.setdiff1d(np.union1d(self.spikes, _ending_at_once(model, record, y, spikes)), self.noisy)
        self.upsets = [upset for upset in self.upsets + upsets if upset.row not in self.noisy]

    @property
    def noisy(self) -> Array:
        """The rows of the noisy stretches."""
        return np.unique(np.r_[(np.empty(0, dtype=int), *(stretch.rows for stretch in self.stretches))])

    def cleaned(self) -> Array:
        """The output without the rows that are set aside."""
        y = self.y.copy()
        for rows in (self.spikes, self.frozen, self.noisy, *(upset.rows(len(y)) for upset in self.upsets)):
            y[rows] = np.nan
        return y

    def shapes(self) -> list[Array]:
        """Of each upset; then of a jump after each noisy stretch, which may have left the output at another level."""
        seen = np.flatnonzero(~np.isnan(self.cleaned()))
        ends = {np.searchsorted(seen, stretch.rows.stop) for stretch in self.stretches} - {0, len(seen)}
        return [upset.shape(len(self.y)) for upset in self.upsets + [_Upset(seen[end], 0.0) for end in sorted(ends)]]

    def faults(self, record: Data, sizes: Array) -> list[Fault]:
        """With the values of the record, and the `sizes` of the shapes."""
        name, values = record.output_names[0], record.y[:, 0]
        ends = [self.frozen[values[self.frozen] == end] for end in (np.nanmin(values), np.nanmax(values))]
        kinds = [("spike", self.spikes), ("frozen", np.setdiff1d(self.frozen, np.concatenate(ends)))]
        kinds += [("censored", rows) for rows in ends]
        found = [Fault(kind, name, rows, values[rows[0]]) for kind, rows in kinds if len(rows)]
        found += [Fault("upset", name, u.rows(len(values)), size) for u, size in zip(self.upsets, sizes, strict=False)]
        if self.stretches:
            found.append(Fault("noisy", name, self.noisy, max(stretch.size for stretch in self.stretches)))
        return found


def _change_of_level(values: Array, step: Array) -> float:
    """Across a long gap, where a drifting noise model says next to nothing about it. Zero if it is not significant.

    Taking out a change that is only an error of its estimate would put a drift into a record that has none. That error
    is judged by batch means, since the values are correlated.
    """
    before, after = (values[~np.isnan(values) & side] for side in (step == 0, step > 0))
    sides = before[-_PATTERN_ROWS:], after[:_PATTERN_ROWS]
    batches = [np.array([*map(np.median, np.array_split(side, -(-len(side) // _BATCH)))]) for side in sides]
    change, freedom = float(np.median(sides[1]) - np.median(sides[0])), max(sum(map(len, batches)) - 2, 1)
    variance = sum(len(own) * own.var() for own in batches) / freedom * sum(1 / len(own) for own in batches)
    return change if abs(change) > special.stdtrit(freedom, 1 - _CHANCE / 2) * np.sqrt(variance) else 0.0


def _standing_still(model: ImpulseResponse, record: int, y: Array) -> Array:
    """The rows of constant runs during which the inputs should have moved the output far."""
    runs = np.flatnonzero(np.diff(np.diff(y) == 0, prepend=False, append=False)).reshape(-1, 2)
    runs = runs[runs[:, 1] - runs[:, 0] >= _STILL_ROWS]
    moving = np.argmax((model.u[record] != model.u[record][0]).any(axis=1))
    runs = runs[runs[:, 1] > moving + model.main_lags.max()]  # a simulated plant rests exactly until its test begins
    if not len(runs) or len(model.denominator) > 1:
        return np.empty(0, dtype=int)
    expected, least = model.forcings(record).sum(axis=1), max(2 * _LARGE, _SPIKE * resolution(y))
    rows = [
        row
        for start, stop in runs
        if np.ptp(expected[max(start, moving) : stop]) > least
        for row in range(start, stop + 1)
    ]
    return np.array(rows, dtype=int)


def _outliers(model: ImpulseResponse, y: Array, errors: Array, effect: Array) -> tuple[Array, list[_Upset]]:
    seen = np.flatnonzero(errors)
    if len(seen) < 4 * _STILL_ROWS:
        return np.empty(0, dtype=int), []
    deviation = _local_deviation(errors[seen], effect[seen], resolution(y))
    whitening = np.convolve(model.denominator, model.noise.denominator), model.noise.numerator
    shapes = [np.eye(1, _PATTERN_ROWS)[0], *(_Upset(0, lag).shape(_PATTERN_ROWS) for lag in _UPSET_LAGS)]
    patterns = apply_filter(*whitening, np.array(shapes))
    thresholds = np.maximum(_UPSET * deviation, _LARGE * np.linalg.norm(patterns, axis=1, keepdims=True))
    # Errors that are not white, as of modes that the model lacks, match the pattern of a spike better than noise does.
    matches = np.correlate(errors[seen], patterns[0]) / np.linalg.norm(patterns[0])
    thresholds[0] = _SPIKE * deviation * max(robust_deviation(matches) / robust_deviation(errors[seen]), 1.0)
    # At either end, and after a gap in which the output has drifted, a jump cannot be told from the level.
    thresholds[1:, [0, 1, -2, -1]] = thresholds[1:, np.flatnonzero(np.diff(seen, prepend=0) > _STILL_ROWS)] = np.inf
    found = find_outliers(errors[seen], list(patterns), thresholds, len(seen) // 5)
    upsets = [_Upset(int(seen[row]), _UPSET_LAGS[pattern - 1]) for row, pattern, _ in found if pattern]
    return seen[[row for row, pattern, _ in found if not pattern]], upsets


def _ending_at_once(model: ImpulseResponse, record: int, y: Array, rows: Array) -> Array:
    """Return those runs of outlying `rows` after which the output is back. Where it fades slowly, the plant has moved.

    Setting aside only the head of such a pulse would leave a tail with no cause, which a fit takes for a slow mode.
    """
    seen = np.flatnonzero(~np.isnan(y))
    places = np.unique(np.searchsorted(seen, rows))
    if not len(places):
        return rows
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    ends = np.array([run[-1] for run in runs])

    def errors_without(left_out: Array) -> Array:
        kept = np.where(np.isin(np.arange(len(y)), seen[left_out]), np.nan, y)
        return np.append(model.innovations(record, kept, model.free_responses(len(y)))[0][seen], 0.0)

    last, following = errors_without(np.setdiff1d(places, ends))[ends], errors_without(places)[ends + 1]
    back = following * last <= last**2 / 2
    return seen[places[np.repeat(back, [len(run) for run in runs])]]


def _local_deviation(errors: Array, effect: Array, step: float) -> Array:
    """The size of ordinary errors at each row. It is larger in a noisy stretch, and where the inputs act.

    No linear model is exact, and what it misses of a real move must not pass for bad data.
    """
    usual = max(robust_deviation(errors), step / 2, 1e-3)
    nearby = ndimage.median_filter(np.abs(errors), _NEARBY, mode="mirror") / 0.6745
    activity = ndimage.maximum_filter1d(np.abs(effect - np.median(effect)), 7)
    busy = activity >= min(np.quantile(activity, 0.9), activity.max() / 2)
    missed = max(robust_deviation(errors[busy]) ** 2 - usual**2, 0.0) / (np.mean(activity[busy] ** 2) + 1e-300)
    return np.sqrt(np.maximum(usual, nearby / _NOISIER) ** 2 + (missed + MISFIT**2) * activity**2)
