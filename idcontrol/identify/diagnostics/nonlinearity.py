"""Whether a response varies with the operating point or with the direction of a move: a score test on a linear model.

What the model leaves unexplained is regressed on its own responses near several levels of one signal at a time,
and on its responses to the powers of an input.
Everything is differenced and whitened first, so that drift cannot pass for a nonlinearity. Other linear responses
stand beside them, so that a model that is too simple seldom does either.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from idcontrol._checks import Array
from idcontrol.data.gaps import bridged
from idcontrol.data.record import Data
from idcontrol.data.rest import start_of
from idcontrol.models.filtering import apply_filter
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import noise_poles, plant_radius, unit_columns

_MOST_ROWS, _FEWEST_ROWS = 6000, 100
_CHANCE = 1e-4  # that a linear plant shows a variation with one signal
_NOTICEABLE = 0.08  # of the response: a loop does not feel less
_SHORTEST_RECORD = 20
_LAGS, _SLOW_LAG = (0.0, 0.7, 0.93), 0.985  # poles that shape a change of pace, and one more for the linear misfit
_MISSED = (0.3, 0.7, 0.9, 0.97)  # poles of linear responses that the model may have missed
_NEARBY, _UNUSUAL = 15, 2.0  # rows, and times the mean square of the response
_LEVELS = (-1.0, -0.5, 0.0, 0.5)  # on a range of ±1; with the linear response they make up the last one too
_POWERS = (2, 3)  # of an input, which show a curved valve however far each move goes
_AS_GOOD = 0.7  # a slow change of pace can mimic one of the gain, but not the other way round
_SMOOTHINGS = (0.0, 0.5, 0.8, 0.93, 0.98)
_BETTER_BY_TIME = 1.3  # a staircase makes the level a clock, so time must explain clearly more to be the cause


class Variation(NamedTuple):
    """The gain or else the pace of an `output` varies by this `share`, with a `signal` or with the direction."""

    output: str
    signal: str | None
    of_gain: bool
    share: float

    def describe(self) -> str:
        cause = (
            "the direction of a move"
            if self.signal is None
            else "its own level"
            if self.signal == self.output
            else repr(self.signal)
        )
        what = "gain" if self.of_gain else "lag or dead time"
        return (
            f"The {what} of {self.output!r} varies with {cause}, which changes its response by about {self.share:.0%}."
        )


def find_variations(model: InnovationModel, records: Sequence[Data]) -> list[Variation]:
    """The strongest one of each output that has any. A model that cannot be simulated gives none."""
    parts = [widest_stretch(r, _MOST_ROWS // len(records) + 2)[0] for r in records if len(r) > _SHORTEST_RECORD]
    if not (parts and len(model.u_op)) or plant_radius(model.A, model.B) > 1 + 3 / max(map(len, records)):
        return []
    low, high = (extreme(np.vstack([r.u for r in parts]), axis=0) for extreme in (np.min, np.max))
    units = [(2 * r.u - low - high) / np.where(high > low, high - low, 1.0) for r in parts]
    with np.errstate(all="ignore"):
        responses = [_by_input(model, r.u) for r in parts]
        curved = [np.stack([_by_input(model, unit**power) for power in _POWERS], axis=3) for unit in units]
        transients = [_transients(model, r) for r in parts]
        found = (
            _of_output(parts, [r[:, i] for r in responses], [c[:, i] for c in curved], transients, i, model.order)
            for i in range(len(model.C))
        )
        return [item for item in found if item]


def widest_stretch(record: Data, length: int) -> tuple[Data, float]:
    """The stretch that holds most of the outputs' ranges, where a nonlinearity shows best; and its share of them."""

    def spans(y: Array) -> Array:
        return np.nan_to_num(np.fmax.reduce(y) - np.fmin.reduce(y))

    last, whole = max(len(record) - length, 0), spans(record.y) + 1e-300
    starts = [*range(0, last, length // 2), last]
    shares = [np.mean(spans(record.y[k : k + length]) / whole) for k in starts]
    first = starts[int(np.argmax(shares))]
    return record[first : first + length], float(max(shares))


def _by_input(model: InnovationModel, inputs: Array) -> Array:
    """The response from rest to each input alone, by row, output and input."""
    moves = inputs - inputs[0]
    alone = [
        model.simulate(model.u_op + moves * one) - model.y_op
        if np.ptp(moves @ one) > 1e-9 * np.abs(inputs @ one).max()
        else np.zeros((len(moves), len(model.C)))
        for one in np.eye(len(model.u_op))
    ]
    return np.stack(alone, axis=2)


def _transients(model: InnovationModel, record: Data) -> Array:
    """What would pass for a variation: a level, cycles and long ringing, and all modes of a start in motion."""
    poles = np.append(noise_poles(model.A, model.B), model.poles[np.abs(model.poles) > max(_MISSED)])
    poles = model.poles if start_of(record, None) == "in motion" else poles[poles.imag != 0]
    poles = np.append(poles, [1.0] * bool(len(poles)))
    modes = poles[(np.abs(poles) > min(_MISSED)) & (poles.imag >= 0)] ** np.arange(len(record))[:, None]
    return np.hstack([modes.real, modes.imag])


class _Whitened:
    """The changes from row to row of each record, filtered so that those of the errors are about white."""

    def __init__(self, changes: list[Array], counted: Array) -> None:
        self._rows = [slice(*ends) for ends in pairwise(accumulate(map(len, changes), initial=0))]
        self.counted, self._weights = counted, np.ones(counted.sum())
        tries = [self._with(pole, np.concatenate(changes)) for pole in _SMOOTHINGS]
        _, self._top, self._bottom = min(tries, key=lambda item: item[0])

    def __call__(self, columns: Array) -> Array:
        return (self.filtered(self._top, self._bottom, columns).T.compress(self.counted, axis=-1) * self._weights).T

    def even_out(self, response: Array) -> None:
        """Let rows count less where the response is unusually large, or one great move would decide everything."""
        activity = ndimage.uniform_filter1d(self(response) ** 2, _NEARBY)
        self._weights = 1 / np.sqrt(1 + np.abs(activity) / (_UNUSUAL * activity.mean() + 1e-300))

    def filtered(self, top: Array, bottom: Array, columns: Array) -> Array:
        parts = [apply_filter(top, bottom, columns[rows], axis=0) for rows in self._rows]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _with(self, pole: float, changes: Array) -> tuple[float, Array, Array]:
        """An autoregression of order two on the changes, after a lag that undoes the differencing of white noise."""
        smooth = self.filtered(np.ones(1), bottom := np.array([1.0, -pole]), changes)
        rows = np.array([smooth[2:], smooth[1:-1], smooth[:-2]]).compress(self.counted[2:], axis=1)
        products = rows @ rows.T
        top = np.append(1.0, -np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-10)[0])
        return float(np.sum((top @ rows) ** 2)), top, bottom


def _of_output(
    records: Sequence[Data],
    responses: list[Array],
    curved: list[Array],
    transients: list[Array],
    output: int,
    order: int,
) -> Variation | None:
    """`responses` has a column for each input, and `curved` has the responses to its powers."""
    seen, named = [~np.isnan(record.y[:, output]) for record in records], records[0]
    # The first rows depend on the state and on the inputs before the record.
    counted = np.concatenate([own[1:] & (np.arange(1, len(own)) > min(order + 2, len(own) // 10)) for own in seen])
    if (
        counted.sum() < max(_FEWEST_ROWS, len(counted) / 2)
        or not all(own.any() for own in seen)
        or not np.isfinite(np.vstack(responses)).all()
    ):
        return None
    errors = [bridged(record.y[:, output] - own.sum(axis=1)) for record, own in zip(records, responses, strict=True)]
    errors = [e - own @ np.linalg.lstsq(own, e, rcond=None)[0] for e, own in zip(errors, transients, strict=True)]
    whitened = _Whitened([np.diff(e) for e in errors], counted)
    rates = np.vstack([np.diff(r, axis=0) for r in responses])
    rates, total = rates[:, rates.any(axis=0)], rates.sum(axis=1, keepdims=True)

    whitened.even_out(total[:, 0])

    def paced(columns: Array, poles: Sequence[float] = _LAGS) -> Array:
        return np.hstack([whitened.filtered(np.array([1.0, -1.0]), np.array([1.0, -p]), columns) for p in poles])

    starts = np.concatenate([np.eye(len(e) - 1, 1) for e in errors])
    linear = [
        rates,
        paced(rates, (*_LAGS, _SLOW_LAG)),
        paced(starts, (*_LAGS, _SLOW_LAG)),
        starts,
        np.ones((len(rates), 1)),
    ]
    moves = np.vstack([np.diff(record.u, axis=0) for record in records])
    linear += [whitened.filtered(np.array([0.0, 1.0]), np.poly([pole] * n), moves) for pole in _MISSED for n in (1, 3)]
    basis = _orthonormal(whitened(np.hstack(linear)))
    left = whitened(np.concatenate([np.diff(e) for e in errors]))
    left, response = left - basis @ (basis.T @ left), np.sum(whitened(total) ** 2) + 1e-300

    def explained(weights: Array, *curves: Array) -> tuple[float, bool]:
        """A variation's share of the response, or 0 if it is slight or not significant; and if it is in the gain."""
        gains = np.hstack([*(rates * weight[:, None] for weight in weights.T), *curves])
        columns = whitened(np.hstack([gains, paced(total * weights)]))
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        columns = (columns - basis @ (basis.T @ columns)) / sizes
        both = _orthonormal(columns, False)
        scores = both.T @ left
        if not scores @ scores > _NOTICEABLE**2 * response:
            return 0.0, False
        by_row = both * (left - both @ scores)[:, None]
        # White's covariance, so that a few large errors prove nothing, with a floor from the average error.
        noise = by_row.T @ by_row + np.mean(by_row**2) * len(left) * np.eye(len(scores)) / 2
        statistic = scores @ np.linalg.solve(noise + 1e-300 * np.eye(len(scores)), scores)
        if not statistic > special.chdtri(len(scores), _CHANCE):
            return 0.0, False
        share = np.sqrt(max(scores @ scores - np.trace(noise), 0.0) / response)
        of_gain, of_pace = (_orthonormal(part, False) for part in np.hsplit(columns, [gains.shape[1]]))
        return float(share), bool(np.sum((of_gain.T @ left) ** 2) > _AS_GOOD * np.sum((of_pace.T @ left) ** 2))

    signals = np.vstack([np.hstack([r.u, bridged(r.y)])[:-1] for r in records])
    names = named.input_names + named.output_names
    tried = [*zip(names, _nearness(signals, named.u.shape[1]), strict=True), (None, np.sign(total))]
    by_input = np.concatenate([np.diff(c, axis=0) for c in curved]).swapaxes(0, 1)
    found = [
        Variation(named.output_names[output], name, *explained(weights, *by_input[k : k + 1])[::-1])
        for k, (name, weights) in enumerate(tried)
    ]
    best = max(found, key=lambda item: item.share)
    if best.share < _NOTICEABLE:
        return None
    by_time = explained(next(_nearness(np.arange(len(rates), dtype=float)[:, None], 1)))[0]
    return best if by_time < _BETTER_BY_TIME * best.share else None


def _nearness(signals: Array, inputs: int) -> Iterator[Array]:
    """How near each signal is to each level. An output is a row old, to keep its noise apart from the errors."""
    for k, values in enumerate(signals.T):
        values = values if k < inputs else np.append(values[:1], values[:-1])
        unit = (values - (values.max() + values.min()) / 2) / (np.ptp(values) / 2 or 1.0)
        yield np.maximum(1 - 2 * np.abs(unit[:, None] - _LEVELS), 0.0)


def _orthonormal(columns: Array, rescale: bool = True) -> Array:
    """A basis of the directions that are not lost in rounding."""
    columns = unit_columns(columns) if rescale else columns
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-8
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
