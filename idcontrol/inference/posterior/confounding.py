"""Signs that an input moved together with something that the record does not hold.

A fit presumes that the disturbances are independent of the moves. In a planned test they are. In ordinary operation a
dose comes with a meal, a schedule with the sun, and a controller's move with the noise that it answers. The part of
such a disturbance that always comes is then taken for the plant's response, and no criterion or order can tell. Only
the part that varies is left in the errors, so these tests look at when the errors are large.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from idcontrol._checks import Array
from idcontrol.data.durations import SECONDS, duration
from idcontrol.inference.cleaning.cycles import repeats_after
from idcontrol.inference.posterior.sampling import SMALL
from idcontrol.inference.search.fitted import errors_ahead
from idcontrol.inference.search.groupings import Estimate

FREE = 0.2
"""Of an input's moves: with fewer of its own, a fit is drawn towards whatever made the others."""

_CHANCE = 0.005  # of a false alarm in each test, over all pairs
_LARGE = 0.2  # of an input's effect: feedback copes with a smaller error
_UNEVEN = 0.1  # of an input's effect: the part of a disturbance that always comes may be twice its variation
_PHASES = 8
_DAYS = (1.0, 7.0)  # in a cycle of the calendar
_SEGMENTS = 8  # lengths of a window in a record, for its spectra
_REMEDY = "so the gain may be far off. Record that disturbance as an input, or move at random times."


@dataclass(frozen=True, eq=False)
class Confounding:
    """The tests, for the `best` model."""

    best: Estimate

    def suspect_outputs(self, pairs: Array) -> Array:
        """Mark the outputs in which one of the marked `pairs` may hold the effect of something else.

        The first row has those whose response differs from move to move, and the second those with an input that does
        little but follow the others. Under feedback it takes a rich noise model to avoid bias, so none is marked.
        """
        if self.best.under_feedback:
            return np.zeros((2, len(pairs)), dtype=bool)
        signs = [self._uneven_effects(pairs) > _UNEVEN, pairs & (_own_shares(self.best) < FREE)]
        return np.asarray(np.any(signs, axis=2))

    def of_inputs(self, pairs: Array) -> Iterator[str]:
        """Say if the input of one of the marked `pairs` does little but follow the others."""
        shares = np.where(pairs.any(axis=0), _own_shares(self.best), 1.0)
        if shares.min() < FREE:
            name = self.best.training.records[0].input_names[shares.argmin()]
            yield (
                f"{1 - shares.min():.0%} of the moves of {name!r} only follow those of the other inputs, so its effect "
                "is hard to tell from theirs. Move it on its own at times."
            )

    def of_errors(self, pairs: Array) -> Iterator[str]:
        """Say where the errors show friction or a disturbance in the marked `pairs`, in a sentence for each test."""
        if not pairs.any():
            return
        for valve in self.best.valves:
            yield (
                f"The plant seems to feel a reversal of {valve.input!r} only after about {valve.width:.2g}, as behind "
                "a valve that sticks or has play. The model is of the plant behind that, so the real loop may be "
                "slower than predicted, or cycle. Check the valve, or log its position as the input."
            )
        named, spreads = self.best.training.records[0], self._uneven_effects(pairs)
        i, j = np.argwhere(spreads == spreads.max())[0].tolist()
        if spreads[i, j] > _UNEVEN:
            yield (
                f"The response of {named.output_names[i]!r} to {named.input_names[j]!r} differs by about "
                f"{spreads[i, j]:.0%} from one move to the next, as with friction or an upset that comes with each "
                f"move. The model holds the mean effect of that too, {_REMEDY}"
            )
        for i, j in np.argwhere(pairs).tolist():
            if period := self._shared_period(i, self._effect(i, j), _CHANCE / pairs.sum()):
                yield (
                    f"{named.input_names[j]!r} follows a cycle of {duration(period * named.dt, named.time_unit)}. "
                    f"Whatever else moves {named.output_names[i]!r} in that cycle, as the sun does each day, is taken "
                    f"for its effect, {_REMEDY} `design(periods=[{period * named.dt:g}])` allows for the cycle."
                )
                return

    def _uneven_effects(self, pairs: Array) -> Array:
        """Return the share by which each marked effect differs from move to move, or 0 if that is not significant."""
        responses = np.abs(self.best.step_responses)
        peaks = np.array([responses[: steps + 1, i].max(axis=0) for i, steps in enumerate(self.best.horizons)])
        # A weak pair's effect is lost in what the model misses of the main ones.
        spreads, main = np.zeros(pairs.shape), peaks >= SMALL * peaks.max(axis=1, keepdims=True)
        for i, j in np.argwhere(pairs & main).tolist():
            sizes, chances = zip(self._uneven_shape(i, j), self._uneven_size(i, j), strict=True)
            spreads[i, j] = max(sizes) * (2 * min(chances) < _CHANCE / pairs.sum())
        return spreads

    def _uneven_shape(self, i: int, j: int) -> tuple[float, float]:
        """Return the share of an effect by which the errors over the horizon grow with it, and the p-value."""
        spread, evidence = _spread(self._errors[:, i], self._effect(i, j))
        # The errors of overlapping predictions count as one.
        return spread, special.chdtrc(1, evidence / self.best.horizons[i]) / 2

    def _uneven_size(self, i: int, j: int) -> tuple[float, float]:
        """Return the relative scatter of an effect's size between windows of the record, and the p-value.

        This is the score test for a random effect. It works on the innovations, so it sees through much noise.
        """
        part = next(part for part in self.best.parts if i in part.outputs)
        # A model from another output has most of an input's effect through that one.
        if j not in part.inputs or max(part.inputs) >= self.best.training.nu:
            return 0.0, 1.0
        place, window = list(part.outputs).index(i), np.hanning(4 * self.best.horizons[i] + 1)
        errors = np.nan_to_num(part.fitted.innovations[:, place])
        effect = part.fitted.effects[list(part.inputs).index(j)][:, place]
        errors, effect = np.array([errors, effect]) / (np.sqrt(np.mean(errors**2)) + 1e-300)
        overlap, power = np.convolve(window, window), effect**2
        total, mean = np.sum(np.convolve(effect * errors, window) ** 2), power.sum() * (window @ window)
        variance = 2 * power @ ndimage.convolve1d(power, overlap**2, mode="constant")
        if not (total > mean > 0):
            return 0.0, 1.0
        # The total is about a multiple of a chi-square variable with that mean and variance.
        chance = special.chdtrc(2 * mean**2 / variance, 2 * mean * total / variance)
        return float(np.sqrt((total - mean) / np.sum(np.convolve(power, window) ** 2))), chance

    def _shared_period(self, i: int, effect: Array, chance: float) -> int:
        """Return the samples in a cycle of the input that a large disturbance of the output follows too, or 0.

        The errors must show that, unless the cycle is a day, which most disturbances follow.
        """
        named, errors = self.best.training.records[0], np.nan_to_num(self._errors[:, i])
        if not (period := repeats_after(effect, max(self.best.horizons[i], _PHASES))):
            return 0
        rows = errors[: len(errors) // period * period].reshape(-1, period)
        # What every period has in common is left out, since a model that is too simple leaves that too.
        phases = np.array_split((rows - rows.mean(axis=0)) ** 2, _PHASES, axis=1)
        variances = np.column_stack([phase.mean(axis=1) for phase in phases])
        large = np.ptp(variances.mean(axis=0)) > _LARGE**2 * effect.var()
        days = period * named.dt * SECONDS[named.time_unit] / SECONDS["d"] if named.time_unit else 0.0
        return period * bool(large and (round(days, 1) in _DAYS or _chance_of_columns(variances) < chance))

    @cached_property
    def _errors(self) -> Array:
        """Those of the predictions over each output's horizon."""
        return np.column_stack(
            [
                errors_ahead(p.fitted.system, p.fitted.innovations, np.array(True), self.best.horizons[i]).last[
                    :, place
                ]
                for p in self.best.parts
                for place, i in enumerate(p.outputs)
            ]
        )

    def _effect(self, i: int, j: int) -> Array:
        """What an input's moves within those steps add to each prediction."""
        moves = _moves(self.best)[:, j]
        steps = self.best.step_responses[: self.best.horizons[i] + 1, i, j] / self.best.training.u_scale[j]
        return np.convolve(moves, steps)[: len(moves)]


def free_shares(best: Estimate, low: float, high: float) -> Array:
    """Return the share of each input's moves that answers no innovation, between these radians a sample.

    It is one less the multiple coherence, by Welch's method. A band that is too narrow for that counts as free.
    """
    moves, errors = _moves(best), np.nan_to_num(best.innovations)
    length = len(moves) // max(_SEGMENTS, 2 * errors.shape[1])
    omega = 2 * np.pi * np.fft.rfftfreq(length)
    band = (low <= omega) & (omega <= high)
    if not band.any():
        return np.ones(moves.shape[1])
    windows = (sliding_window_view(x, length, axis=0)[:: length // 2] * np.hanning(length) for x in (moves, errors))
    u, e = (np.fft.rfft(x)[..., band].transpose(2, 0, 1) for x in windows)
    left, whole = (np.sum(np.abs(x) ** 2, axis=1) + 1e-300 for x in (u - e @ np.linalg.pinv(e) @ u, u))
    return np.minimum(np.mean(left / whole, axis=0) * e.shape[1] / (e.shape[1] - e.shape[2]), 1.0)


def _own_shares(best: Estimate) -> Array:
    """Return the share of each input's moves that the other inputs' moves in the same row do not explain."""
    moves = _moves(best) / best.training.u_scale
    products = moves.T @ moves
    return 1 / (np.linalg.pinv(products, hermitian=True).diagonal() * products.diagonal() + 1e-300)


def _moves(best: Estimate) -> Array:
    return np.vstack([np.diff(u, axis=0, prepend=u[:1]) for u in best.training.u])


def _spread(errors: Array, effect: Array) -> tuple[float, float]:
    """Fit the variance of the errors as σ² + (spread · effect)². Return the spread and its drop in deviance."""
    seen = ~np.isnan(errors)
    squares, power = errors[seen] ** 2, effect[seen] ** 2
    if not (squares.any() and power.any()):
        return 0.0, 0.0
    ratios = np.append(0.0, np.geomspace(0.01, 100, 21)) / power.mean()
    shapes = 1 + ratios[:, None] * power
    variances = np.mean(squares / shapes, axis=1)
    deviances = len(squares) * np.log(variances) + np.log(shapes).sum(axis=1)
    best = deviances.argmin()
    return float(np.sqrt(ratios[best] * variances[best])), float(deviances[0] - deviances[best])


def _chance_of_columns(values: Array) -> float:
    """Return the p-value of Friedman's test that no column tends to hold the larger values of each row."""
    (rows, columns), ranks = values.shape, values.argsort(axis=1).argsort(axis=1)
    return float(special.chdtrc(columns - 1, 12 * rows / (columns + 1) * ranks.mean(axis=0).var()))
