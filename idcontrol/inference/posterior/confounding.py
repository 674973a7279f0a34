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
from scipy import special

from idcontrol._checks import Array
from idcontrol.data.durations import SECONDS, duration
from idcontrol.inference.cleaning.cycles import repeats_after
from idcontrol.inference.search.fitted import errors_ahead
from idcontrol.inference.search.groupings import Estimate

_CHANCE = 0.005  # of a false alarm in each test, over all pairs
_LARGE = 0.2  # of an input's effect: feedback copes with a smaller error
_PHASES = 8
_DAYS = (1.0, 7.0)  # in a cycle of the calendar
_SEGMENTS = 8  # lengths of a window in a record, for its spectra
_REMEDY = "so the gain may be far off. Record that disturbance as an input, or move at random times."


@dataclass(frozen=True, eq=False)
class Confounding:
    """The tests, for the `best` model."""

    best: Estimate

    def doubts(self, pairs: Array) -> Iterator[str]:
        """Say which of the marked `pairs` may hold the effect of a disturbance, in one sentence for each test."""
        named, moves = self.best.training.records[0], _moves(self.best)
        effects = {(i, j): self._effect(i, j, moves[:, j]) for i, j in np.argwhere(pairs).tolist()}
        chance = _CHANCE / max(len(effects), 1)
        spreads = ((self._uneven_effect(i, effect, chance), i, j) for (i, j), effect in effects.items())
        spread, i, j = max(spreads, default=(0.0, 0, 0))
        if spread > _LARGE:
            yield (
                f"The response of {named.output_names[i]!r} to {named.input_names[j]!r} differs by about "
                f"{spread:.0%} from one move to the next, as with friction or an upset that comes with each "
                f"move. The model holds the mean effect of that too, {_REMEDY}"
            )
        for (i, j), effect in effects.items():
            if period := self._shared_period(i, effect, chance):
                yield (
                    f"{named.input_names[j]!r} follows a cycle of {duration(period * named.dt, named.time_unit)}. "
                    f"Whatever else moves {named.output_names[i]!r} in that cycle, as the sun does each day, is taken "
                    f"for its effect, {_REMEDY} `design(periods=[{period * named.dt:g}])` allows for the cycle."
                )
                return

    def _uneven_effect(self, i: int, effect: Array, chance: float) -> float:
        """Return the share by which an effect differs from one move to the next, or 0 if that is not significant."""
        spread, evidence = _spread(self._errors[:, i], effect)
        # The errors of overlapping predictions count as one.
        return spread * bool(special.chdtrc(1, evidence / self._steps[i]) / 2 < chance)

    def _shared_period(self, i: int, effect: Array, chance: float) -> int:
        """Return the samples in a cycle of the input that a large disturbance of the output follows too, or 0.

        The errors must show that, unless the cycle is a day, which most disturbances follow.
        """
        named, errors = self.best.training.records[0], np.nan_to_num(self._errors[:, i])
        if not (period := repeats_after(effect, max(self._steps[i], _PHASES))):
            return 0
        rows = errors[: len(errors) // period * period].reshape(-1, period)
        # What every period has in common is left out, since a model that is too simple leaves that too.
        phases = np.array_split((rows - rows.mean(axis=0)) ** 2, _PHASES, axis=1)
        variances = np.column_stack([phase.mean(axis=1) for phase in phases])
        large = np.ptp(variances.mean(axis=0)) > _LARGE**2 * effect.var()
        days = period * named.dt * SECONDS[named.time_unit] / SECONDS["d"] if named.time_unit else 0.0
        return period * bool(large and (round(days, 1) in _DAYS or _chance_of_columns(variances) < chance))

    @cached_property
    def _steps(self) -> Array:
        """How far ahead each output is predicted: its response time, if the record holds twenty of those."""
        return np.clip(self.best.response_times, 2, max(self.best.training.longest // 20, 2))

    @cached_property
    def _errors(self) -> Array:
        """Those of the predictions so far ahead."""
        return np.column_stack(
            [
                errors_ahead(p.fitted.system, p.fitted.innovations, np.array(True), self._steps[i]).last[:, place]
                for p in self.best.parts
                for place, i in enumerate(p.outputs)
            ]
        )

    def _effect(self, i: int, j: int, moves: Array) -> Array:
        """What the moves within those steps add to each prediction."""
        steps = self.best.step_responses[: self._steps[i] + 1, i, j] / self.best.training.u_scale[j]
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
