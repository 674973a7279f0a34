"""The regularised impulse response of one output, which assumes only that responses are smooth and decay.

    denominator(q) y = Σ over inputs of g(q) u + ARIMA noise

The responses g have a Gaussian prior whose settings are chosen by their evidence, so that an input without an effect
drops out. The denominator is 1 unless the plant integrates, rings or is unstable. The noise is fitted in turn with g,
so records taken under feedback work too. Signals have unit size here.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from idcontrol._checks import Array
from idcontrol.data.rest import FEW_MOVES
from idcontrol.identify.diagnostics.feedback import answers_between_steps, under_feedback
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.process_element import Shape
from idcontrol.identify.structures.process_starts import scan_output
from idcontrol.inference.impulse.instability import UNSTABLE, established_unstable_poles, long_arx_poles
from idcontrol.inference.impulse.noise import FIRST_GUESS, SMOOTH_DRIFT, Noise, fit_noise, whiten
from idcontrol.inference.impulse.prior import Hyperparameters, ResponsePrior
from idcontrol.models.filtering import apply_filter
from idcontrol.models.linear import unit_columns

_LONGEST_RESPONSE = 3000
CONVINCING = 8.0  # the log evidence that it takes to believe that a plant does not settle
_EVIDENT = 4.0  # the log evidence for an effect: odds of about 50 to 1
_SMOOTH_DRIFT_ODDS = 4.0  # their logarithm against long tails; about what BIC charges for the drift's parameters
LEAST_VARIANCE = 1e-8  # of the output's: a piecewise linear response fits a noise-free record no better
_MAIN_ENERGY = 0.9  # the rest of a response's energy is its tail
_LONG_TAIL = 0.1  # of a response's area: with more than this after the first sixth, it may be a ramp
_RESONANT, _OSCILLATING = 0.93, 0.02  # a pole beyond this radius and this far off the real axis outlasts the prior


class Equations(NamedTuple):
    """The whitened regression, without what the unknown levels, starts and upsets can explain."""

    y: Array
    x: Array
    seen: Array
    log_det: float
    nuisances: int


class ImpulseResponse:
    """The posterior of the impulse responses of a training set's only output."""

    def __init__(self, training: TrainingSet, longest_delays: Array | float = np.inf) -> None:
        self.training = training
        self.u = [(u if training.at_rest else u - _earlier_inputs(u)) / training.u_scale for u in training.u]
        self.y = [y[:, 0] / training.y_scale[0] for y in training.y]
        self.upsets: list[list[Array]] = [[] for _ in self.y]
        """For each record, shapes that add to the output in an unknown size."""
        longest = max(rows.stop - rows.start for rows in training.informative_rows)
        latest = np.minimum(longest_delays, np.full(training.nu, min(longest / 4, _LONGEST_RESPONSE / 2)))
        ranges = [(0.0, delay) for delay in latest.tolist()]
        elements, _ = next(scan_output(training, 0, [Shape(2)] * training.nu, ranges, False, True))
        guesses = [int(element["delay"] / training.dt) + 1 for element in elements]
        self.length = max(min(longest, _LONGEST_RESPONSE), max(guesses) + 10)
        self.priors = [ResponsePrior(guess, self.length) for guess in guesses]
        ends = np.cumsum([0, *(len(prior.knots) for prior in self.priors)])
        self._places = [slice(*pair) for pair in pairwise(ends)]
        self.denominator, self.noise, self.skip = np.ones(1), FIRST_GUESS, 0
        self._memory = 64  # samples: the slowest decay that the inputs before the record may leave
        self.settings: dict[int, Hyperparameters] = {}
        """Of the inputs that show some effect."""
        self.evidences = np.zeros(training.nu)
        self.coefficients, self.variance = np.zeros(ends[-1]), 0.0
        self.degrees_of_freedom = 0.0
        """How many of the coefficients the record determines, rather than the prior."""

    @cached_property
    def _regressors(self) -> list[Array]:
        return [
            np.hstack([_convolved(prior.basis.T, u[:, [j]], rows) for j, prior in enumerate(self.priors)])
            for u, rows in zip(self.u, self.training.informative_rows, strict=True)
        ]

    def release_memory(self) -> None:
        """Drop the large arrays that can be built again. A plant with many outputs has one such model for each."""
        for derived in ("_regressors", "equations"):
            vars(self).pop(derived, None)
        self.training.release_memory()
        for prior in self.priors:
            prior.release_memory()

    def fitted(self) -> ImpulseResponse:
        """The model under the denominator that the record supports."""
        self._fit_afresh(FIRST_GUESS)
        # Under feedback an input holds the present output, and would explain it better than the true plant does.
        for prior, answers in zip(self.priors, self.answering_inputs(), strict=True):
            prior.earliest = max(prior.earliest, int(answers))
        if any(settings.delay < self.priors[j].earliest for j, settings in self.settings.items()):
            self._fit_afresh(FIRST_GUESS)
        best = self
        if self.is_slow():
            # Long tails can take over a smooth drift, and the noise fitted to what they leave then confirms them.
            candidate = self._under(self.denominator, SMOOTH_DRIFT)
            best = candidate if candidate.evidence > self.evidence - _SMOOTH_DRIFT_ODDS else self
        slow = best.is_slow()
        for denominator in self._denominators():
            # A second integrator needs a first, but for a step from rest, whose start may be all that shows.
            if denominator.sum() != 0 or (
                slow and (len(denominator) <= len(best.denominator) + 1 or self.training.at_rest)
            ):
                candidate = self._under(denominator)
                acts = candidate._has_gain() if denominator.sum() == 0 else bool(candidate.settings)
                if candidate.evidence > best.evidence + CONVINCING and acts:
                    best = candidate
        variance = best.variance * self.training.y_scale[0] ** 2
        poles = established_unstable_poles(self.training, [prior.guess for prior in self.priors], variance)
        return self._under(np.poly(poles).real) if len(poles) else best

    def answering_inputs(self) -> list[bool]:
        """Tell for each input whether a controller moves it in answer to the output, in the longest record."""
        record = int(np.argmax([len(y) for y in self.y]))
        y, errors = self.y[record], self.innovations(record, self.y[record])[0]
        return [under_feedback(u, errors) or answers_between_steps(u, y[:, None]) for u in self.u[record].T]

    def evidence_on_rows_of(self, other: ImpulseResponse) -> float:
        """The evidence from the equations that another model of the same records uses, so that the two compare."""
        same = copy.copy(self)
        same.skip, same._memory = other.skip, other._memory
        same._set_equations()
        return same.evidence

    def deviance_on(self, seen: list[Array], skip: int, misfit: float) -> tuple[float, int]:
        """The mean deviance of each record's `seen` rows in the user's units, and their number. Nothing is refitted.

        Errors of the variance `misfit`, in those units too, count as none.
        """
        same = copy.copy(self)
        same.y, same.skip = [np.where(rows, y, np.nan) for rows, y in zip(seen, self.y, strict=True)], skip
        same._set_equations()
        count = max(int(same.equations.seen.sum()), 1)
        variance = same.variance * self.training.y_scale[0] ** 2 + misfit
        return float(np.log(variance) + same.equations.log_det / count), count

    @property
    def explained_variance(self) -> float:
        """Of the inputs' whitened effect, in the user's units."""
        energy = self.coefficients @ self._gram @ self.coefficients
        return float(energy / self.training.observed[0] * self.training.y_scale[0] ** 2)

    def _under(self, denominator: Array, noise: Noise = FIRST_GUESS) -> ImpulseResponse:
        """The model fitted afresh under a denominator, from a first guess of the noise."""
        other = copy.copy(self)
        other.denominator = denominator
        other._fit_afresh(noise, keep_rows=True)
        return other

    def _fit_afresh(self, noise: Noise, keep_rows: bool = False) -> None:
        """The noise is kept at first, since an input fitted before the others takes over part of their effects."""
        self.noise, self.settings, self.evidences, self.variance = noise, {}, np.zeros(len(self.priors)), 0.0
        self.refine(2, keep_rows, keep_noise=True)
        self.refine(2, keep_rows)

    def refine(self, rounds: int, keep_rows: bool = False, keep_noise: bool = False) -> None:
        """Fit the noise, the priors' settings and the responses in turn."""
        for _ in range(rounds):
            if not keep_noise:
                self.noise = fit_noise([self._noise_series(record) for record in range(len(self.y))], self.noise)
            if self.variance and not keep_rows:
                self._memory, self.skip = max(2 * self.main_lags.max(), 8), self._unknown_rows()
            self._set_equations()
            # Of inputs that repeat each other, the one with the shorter dead time must be the first to claim an effect.
            for j in sorted(range(len(self.priors)), key=lambda j: (-self.evidences[j], self.priors[j].guess)):
                best, self.evidences[j] = self.priors[j].best(self.settings.get(j), *self.given_the_others(j))
                self.settings = {k: value for k, value in self.settings.items() if k != j}
                if self.evidences[j] > 0:
                    self.settings[j] = best
            self.coefficients, spread = self.posterior(self.settings)
            errors = self.equations.y - self.equations.x @ self.coefficients
            self.degrees_of_freedom = float(np.sum(self._gram @ spread * spread) / self.variance)
            used = self.degrees_of_freedom + self.equations.nuisances
            self.variance = max(errors @ errors / max(self.equations.seen.sum() - used, 1), LEAST_VARIANCE)

    @property
    def evidence(self) -> float:
        """The logarithm of the marginal likelihood, with the noise's parameters counted as in BIC."""
        y, x, seen, log_det, nuisances = self.equations
        projected, factor = self._factor(self.settings)
        explained = linalg.solve_triangular(factor, projected(x.T @ y) / self.variance, lower=True)
        misfit = y @ y / self.variance - explained @ explained + seen.sum() * np.log(self.variance) + log_det
        parameters = len(self.noise.numerator) + len(self.noise.denominator)
        return float(-misfit / 2 - np.log(factor.diagonal()).sum() - nuisances - parameters * np.log(len(y)) / 2)

    def posterior(self, settings: Mapping[int, Hyperparameters]) -> tuple[Array, Array]:
        """The mean of the coefficients and a root of their covariance."""
        projected, factor = self._factor(settings)
        spread = linalg.solve_triangular(factor, projected(np.eye(len(self._gram))), lower=True, check_finite=False).T
        return spread @ (spread.T @ self._moments) / self.variance, spread

    def given_the_others(self, source: int) -> tuple[Array, Array]:
        """The normal equations of one input's coefficients, with the other inputs' integrated out."""
        projected, factor = self._factor({j: value for j, value in self.settings.items() if j != source})
        place = self._places[source]
        both = np.column_stack([self._gram[:, place], self._moments]) / self.variance
        shared = linalg.solve_triangular(factor, projected(both), lower=True, check_finite=False)
        reduced = both[place] - shared[:, :-1].T @ shared
        return reduced[:, :-1], reduced[:, -1]

    def responses(self, coefficients: Array) -> Array:
        """The numerators g, shaped (lags from 0, inputs, ...) for coefficients shaped (knots, ...)."""
        parts = [prior.basis.T @ coefficients[place] for prior, place in zip(self.priors, self._places, strict=True)]
        return np.stack(parts, axis=1)

    @property
    def main_lags(self) -> Array:
        """For each input, the lag by which nine tenths of its response's energy have come. A faint tail has little."""
        energy = np.cumsum(self.responses(self.coefficients) ** 2, axis=0)
        return np.argmax(energy >= _MAIN_ENERGY * energy[-1], axis=0)

    def first_lags(self) -> list[int | None]:
        """For each input, the first lag of its response; None if there is no evidence of one."""
        # A drift can mimic a response that lasts for much of the record, so that takes more evidence.
        evident = self.evidences > np.where(self.main_lags > self.long_lag, CONVINCING, _EVIDENT)
        return [self.settings[j].delay if shows else None for j, shows in enumerate(evident)]

    def first_row(self, rows: slice) -> int:
        """The first of these rows, counted from their start, that gives an equation."""
        return min(self.skip, (rows.stop - rows.start) // 5)

    def forcings(self, record: int) -> Array:
        """g(q) u for each input, over a whole record."""
        return _convolved(self.responses(self.coefficients), self.u[record], slice(0, len(self.u[record])))

    def innovations(self, record: int, y: Array, unknown: Sequence[Array] = ()) -> tuple[Array, Array, Array]:
        """For outputs `y` of a whole record: the innovations, the inputs' whitened effect, and the upsets' sizes.

        The innovations are without what further forcings of `unknown` size can explain.
        """
        forcings = np.column_stack([self.forcings(record).sum(axis=1), *unknown])
        white, nuisances, _ = self._whitened(record, y, forcings, slice(0, len(y)))
        errors, nuisances = white[:, 0] - white[:, 1], np.hstack([nuisances, white[:, 2:]])
        sizes = _least_squares(nuisances, errors)
        start = (len(y) - len(errors), 0)
        return np.pad(errors - nuisances @ sizes, start), np.pad(white[:, 1], start), sizes[: len(self.upsets[record])]

    def free_responses(self, samples: int) -> list[Array]:
        """What each input's level before a record, and its last value there, would add to the forcing.

        Together they hold both phases of a ringing start, which no decay describes and which would pass for bad data.
        """
        responses = self.responses(self.coefficients)[1:, [] if self.training.at_rest else list(self.settings)]
        both = np.hstack([np.cumsum(responses[::-1], axis=0)[::-1], responses])
        return list(np.pad(both, ((0, samples), (0, 0)))[:samples].T)

    def _noise_series(self, record: int) -> Array:
        """What the inputs leave of an output, once its start has died away; under a denominator, what drives it."""
        y, rows = self.y[record], self.training.informative_rows[record]
        sizes = self.innovations(record, y)[2] if self.upsets[record] else ()
        y = y - sum(size * shape for size, shape in zip(sizes, self.upsets[record], strict=True))
        rest = (np.convolve(self.denominator, y)[: len(y)] - self.forcings(record).sum(axis=1))[rows]
        start = 0 if self.training.at_rest else min(2 * self.main_lags.max(), len(rest) // 4)
        rest = rest[start + len(self.denominator) - 1 :]
        rest = rest[np.argmax(~np.isnan(rest)) :]
        return _without_trend(rest) if self._has_trend else rest

    @property
    def _has_trend(self) -> bool:
        """Whether a trend of unknown slope is part of the model. Without one, the responses' tails would explain it."""
        return not self.training.at_rest and len(self.denominator) == 1

    @cached_property
    def equations(self) -> Equations:
        """Of all records, under the present noise, denominator and upsets."""
        parts, log_det, nuisances = [], 0.0, 0
        for record, rows in enumerate(self.training.informative_rows):
            white, unknown, own_log_det = self._whitened(record, self.y[record], self._regressors[record], rows)
            basis = linalg.orth(unit_columns(unknown), 1e-8)
            parts.append(np.column_stack([white - basis @ (basis.T @ white), white.any(axis=1)]))
            log_det, nuisances = log_det + own_log_det, nuisances + basis.shape[1]
        stacked = np.vstack(parts)
        return Equations(stacked[:, 0], stacked[:, 1:-1], stacked[:, -1] > 0, log_det, nuisances)

    def _set_equations(self) -> None:
        """Build the equations anew, with their normal equations and the variance of what they leave."""
        vars(self).pop("equations", None)
        y, x = self.equations[:2]
        self._gram, self._moments = x.T @ x, x.T @ y
        if self.variance:
            errors = y - x @ self.coefficients
        else:  # a light ridge stands in for the prior, which needs a variance to be chosen
            ridge = 1e-4 * np.diag(self._gram.diagonal() + 1e-6 * self._gram.diagonal().max() + 1e-300)
            errors = y - x @ np.linalg.solve(self._gram + ridge, self._moments) * (len(y) > 2 * x.shape[1])
        self.variance = max(errors @ errors / self.equations.seen.sum(), LEAST_VARIANCE)

    def _whitened(self, record: int, y: Array, forcings: Array, rows: slice) -> tuple[Array, Array, float]:
        """Whitened [y, forcings] and whitened nuisances over these rows, and the log-determinant."""
        direct, driving = self._nuisances(record, rows)
        skip, count = rows.stop - rows.start - len(direct), direct.shape[1]
        # The first states of the noise and of the denominator add sequences that their own polynomials cancel.
        order = 0 if self.training.at_rest else len(self.denominator) + len(self.noise.denominator)
        starts = apply_filter([1.0], self.noise.denominator, np.eye(len(direct), order), axis=0)
        outputs = np.column_stack([y[rows][skip:], direct])
        white, log_det = whiten(outputs, np.hstack([driving, starts, forcings[skip:]]), self.denominator, self.noise)
        last = 1 + count + driving.shape[1] + order
        return np.hstack([white[:, :1], white[:, last:]]), white[:, 1:last], log_det

    def _nuisances(self, record: int, rows: slice) -> tuple[Array, Array]:
        """What adds to the output: upsets, the level and a trend; and what drives it: the inputs before the record."""
        samples = rows.stop - rows.start - self.first_row(rows)
        direct = np.column_stack([*(shape[rows][-samples:] for shape in self.upsets[record]), np.ones(samples)])
        if self._has_trend:
            direct = np.column_stack([direct, np.linspace(0, 1, samples)])
        times = (
            []
            if self.training.at_rest
            else [np.inf, *(2.0**k for k in range(1, 12) if 2**k < min(samples / 6, self._memory))]
        )
        return direct, np.exp(-np.minimum(np.arange(samples)[:, None] / np.array(times), 200))

    def _unknown_rows(self) -> int:
        """The first rows, which depend on the inputs before the record in a way that no decay describes."""
        moving = [j for j in self.settings if any(u[: 4 * self.settings[j].delay, j].any() for u in self.u)]
        return 0 if self.training.at_rest else max((self.settings[j].delay for j in moving), default=0)

    def _factor(self, settings: Mapping[int, Hyperparameters]) -> tuple[Callable[[Array], Array], Array]:
        """The product with R', for the root R of the prior covariance, and L with L L' = I + R' gram R / variance."""
        roots = [(self._places[j], self.priors[j].root(value)) for j, value in settings.items()]

        def projected(rows: Array) -> Array:
            return np.concatenate([rows[:0], *(root.T @ rows[place] for place, root in roots)])

        precision = projected(projected(self._gram).T) / self.variance
        np.fill_diagonal(precision, 1 + (1 + 1e-13) * precision.diagonal())
        return projected, np.linalg.cholesky(precision)

    @property
    def long_lag(self) -> int:
        """A response that goes on beyond this lag lasts for a good part of the record."""
        return self.length // 6

    def is_slow(self) -> bool:
        """Whether some response lasts for a good part of the record, as that of an integrator would."""
        sizes = np.abs(self.responses(self.coefficients))
        return not self.settings or bool((sizes[self.long_lag :].sum(axis=0) > _LONG_TAIL * sizes.sum(axis=0)).any())

    def _has_gain(self) -> bool:
        """Whether some numerator is clear of the factor 1 - q⁻¹, which would cancel an integrator."""
        mean, spread = self.posterior(self.settings)
        gains = [prior.basis.sum(axis=1) @ spread[own] for prior, own in zip(self.priors, self._places, strict=True)]
        responses = self.responses(mean)
        least = np.maximum(4 * np.linalg.norm(gains, axis=1), 0.1 * np.abs(responses).sum(axis=0))
        return bool((np.abs(responses.sum(axis=0)) > least).any())

    def _denominators(self) -> Iterator[Array]:
        """What a smooth, decaying response cannot hold: integrators, unstable poles and a sharp resonance."""
        yield from (np.array([1.0, -1.0]), np.array([1.0, -2.0, 1.0]))
        poles = long_arx_poles(self.training)
        ringing = np.where(np.abs(poles.imag) > _OSCILLATING, np.abs(poles), 0.0)
        for chosen in (np.abs(poles) > UNSTABLE, ringing > max(_RESONANT, ringing.max(initial=0.0) - 1e-9)):
            if chosen.any():
                yield np.poly(poles[chosen]).real


def _convolved(responses: Array, inputs: Array, rows: slice) -> Array:
    """Columns of responses applied to columns of inputs, at these rows."""
    first = max(rows.start - len(responses), 0)
    size = fft.next_fast_len(len(responses) + rows.stop - first, real=True)
    product = fft.rfft(responses, size, axis=0) * fft.rfft(inputs[first : rows.stop], size, axis=0)
    return fft.irfft(product, size, axis=0)[rows.start - first : rows.stop - first]


def _earlier_inputs(u: Array) -> Array:
    """The best guess of the inputs before a record: the first value of a stepped one, the early mean of a busy one."""
    busy = np.count_nonzero(np.diff(u[: len(u) // 4], axis=0), axis=0) >= FEW_MOVES
    return np.where(busy, u[: len(u) // 4].mean(axis=0), u[0])


def _without_trend(series: Array) -> Array:
    line, seen = np.vander(np.linspace(0, 1, len(series)), 2), ~np.isnan(series)
    return series - line @ _least_squares(line[seen], series[seen])


def _least_squares(columns: Array, target: Array) -> Array:
    size = np.linalg.norm(columns, axis=0)
    size[size < 1e-100] = np.inf  # such as an upset whose rows are all set aside; it gets no size
    return np.linalg.lstsq(columns / size, target, rcond=1e-8)[0] / size
