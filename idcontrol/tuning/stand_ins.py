"""Stand-in plants for one output: draws from the models that predict its held-out rows best."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.criteria.prediction_error import PredictionProblem
from idcontrol.identify.diagnostics.uncertainty import plant_response, plausible_systems
from idcontrol.identify.fitting import Fitter
from idcontrol.identify.optimise.exploration import ONE_STEP
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.identify.selection.impulse_response import FlexibleModel
from idcontrol.identify.selection.pairs import Pair
from idcontrol.identify.training import TrainingSet
from idcontrol.models.filtering import apply_filter
from idcontrol.models.linear import driven_states, eigenvalues, markov_parameters
from idcontrol.models.tapped import TappedSystem

DRAWS = 33
"""The first is the best parametric fit itself."""

FLEXIBLE = "impulse response"
_STRETCHES = 4
_RIVAL_BIC = 10.0  # a fit further behind the best than this is no plausible plant
_WIDEST = 0.3  # the largest relative spread that is added to a gain
_SETTLING, _SETTLED = 4, 0.98  # after so many time constants a response has this share of its area


class Draws(ABC):
    """Plausible plants for some outputs. Arrays are shaped (draws, points or steps, outputs, inputs)."""

    @abstractmethod
    def responses(self, z: Array) -> Array:
        """G(z)."""

    @abstractmethod
    def step_responses(self, steps: int) -> Array:
        """From sample 0."""

    @abstractmethod
    def poles(self) -> list[Array]:
        """For each draw, at least those of G that are unstable or near the unit circle."""


@dataclass(frozen=True, eq=False)
class ImpulseDraws(Draws):
    """`numerators`, shaped (draws, lags from 0, inputs), over one denominator."""

    numerators: Array
    denominator: Array

    def responses(self, z: Array) -> Array:
        lags = 1 + np.flatnonzero(self.numerators.any(axis=(0, 2))).max(initial=0)
        powers = np.vander(1 / z, lags, increasing=True) / np.polyval(self.denominator[::-1], 1 / z)[:, None]
        return np.tensordot(powers, self.numerators[:, :lags], (1, 1)).transpose(1, 0, 2)[:, :, None]

    def step_responses(self, steps: int) -> Array:
        numerators = np.pad(self.numerators[:, :steps], ((0, 0), (0, max(steps - self.numerators.shape[1], 0)), (0, 0)))
        return apply_filter([1.0], self.denominator, numerators, axis=1).cumsum(axis=1)[:, :, None]

    def poles(self) -> list[Array]:
        return [np.roots(self.denominator)] * len(self.numerators)


@dataclass(frozen=True, eq=False)
class SystemDraws(Draws):
    """`systems` on the inputs `sources` of all `nu`."""

    systems: Sequence[TappedSystem]
    sources: Sequence[int]
    nu: int

    def responses(self, z: Array) -> Array:
        return self._spread([plant_response(system, len(self.sources), z) for system in self.systems])

    def step_responses(self, steps: int) -> Array:
        return self._spread([system.step_response(len(self.sources), steps) for system in self.systems])

    def poles(self) -> list[Array]:
        return [driven_poles(system) for system in self.systems]

    def _spread(self, responses: list[Array]) -> Array:
        return np.array(responses) @ np.eye(self.nu)[list(self.sources)]


class HeldOut(NamedTuple):
    """The least mean square of the held-out errors of predicting `steps` ahead, and how many count as independent."""

    steps: int
    mean_square: float
    independent: float


class StandIns(NamedTuple):
    """`DRAWS` plants for one output.

    They are those of all `groups`, taken in `order`, with each input's effect times its `factors`, and with the
    `unknown` responses added of pairs that no model holds. `shares` tells how many come from which model.
    """

    groups: list[Draws]
    order: Array
    factors: Array
    unknown: ImpulseDraws | None
    shares: dict[str, int]
    check: HeldOut


def driven_poles(system: TappedSystem) -> Array:
    """The poles of the states that the inputs reach."""
    driven = driven_states(system.A, system.B)
    return eigenvalues(system.A[driven][:, driven])


def held_out_rows(training: TrainingSet) -> list[Array]:
    """A quarter of each record, in stretches spread over it, since inputs are often tested one after another."""
    return [(np.arange(len(y)) * _STRETCHES / len(y) - 0.6) % 1 < 0.25 for y in training.y]


def draw_stand_ins(
    flexible: FlexibleModel,
    pairs: Sequence[Pair],
    fits: Mapping[str, Fitted],
    sources: Sequence[int],
    late: Array,
    rng: np.random.Generator,
) -> StandIns:
    """Each model supplies plants in proportion to its likelihood on rows that it was not fitted to.

    `fits` are on the inputs `sources`, the best first. Inputs marked `late` act a sample later than recorded.
    """
    best, nu = next(iter(fits.values())), len(pairs)
    rivals = {name: fitted for name, fitted in fits.items() if fitted.fit.bic < best.fit.bic + _RIVAL_BIC}
    rivals = dict(list({id(fitted): (name, fitted) for name, fitted in rivals.items()}.values())[:2])
    weights, check = _weights(flexible, rivals, bool(sources))
    counts = np.diff(np.rint((DRAWS - 1) * np.cumsum([0, *weights.values()]) / sum(weights.values()))).astype(int)
    shares = {name: int(count) for name, count in zip(weights, counts, strict=True) if count}
    groups: list[Draws] = [SystemDraws([best.fitter.one_step_minimum.point.system], sources, nu)]
    for name, count in shares.items():
        if name == FLEXIBLE:
            groups.append(_with_tails_of(groups[0], _flexible_draws(flexible, list(sources), count, late, rng)))
        else:
            groups.append(SystemDraws(plausible_systems(fits[name].fitter.one_step_minimum, count, rng), sources, nu))
    # A nonlinear input changes its effect on all outputs together, so every output draws the same numbers here.
    factors = np.exp(_gain_spreads(flexible) * np.random.default_rng(0).standard_normal((DRAWS, nu)))
    factors[0] = 1.0
    order = np.append(0, 1 + rng.permutation(DRAWS - 1))
    return StandIns(groups, order, factors, _unknown_draws(flexible, pairs, sources, rng), shares, check)


def _weights(
    flexible: FlexibleModel, rivals: Mapping[str, Fitted], has_inputs: bool
) -> tuple[dict[str, float], HeldOut]:
    """Likelihoods of the held-out errors over about half a response time. They overlap, so they count for less."""
    training = flexible.training
    rows = held_out_rows(training)
    steps = int(np.clip(flexible.main_lags.max() / 2, 1, 1 + training.longest / 100))
    errors = {FLEXIBLE: np.concatenate(_flexible_errors(flexible, rows, steps))}
    for name, fitted in rivals.items():
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            errors[name] = held_out_errors(fitted.fitter, np.array([[steps]]))[0, 0]
    counted = np.concatenate(rows) & np.all([values != 0 for values in errors.values()], axis=0)
    squares = {name: np.sum(values[counted] ** 2) / max(counted.sum(), 1) + 1e-300 for name, values in errors.items()}
    check = HeldOut(steps, min(squares.values()), counted.sum() / steps)
    weights = {name: (check.mean_square / value) ** (check.independent / 2) for name, value in squares.items()}
    return weights if has_inputs else dict.fromkeys(rivals, 1.0), check


def _flexible_errors(flexible: FlexibleModel, rows: list[Array], steps: int) -> list[Array]:
    training, noise = flexible.training, flexible.noise
    # The equations leave out the first rows of each record's informative part.
    parts = [
        (marks[informative], flexible.first_row(informative))
        for marks, informative in zip(rows, training.informative_rows, strict=True)
    ]
    coefficients, _ = flexible.posterior(flexible.settings, ~np.concatenate([marks[first:] for marks, first in parts]))
    h = apply_filter(noise.numerator, np.convolve(flexible.denominator, noise.denominator), np.eye(1, steps)[0])
    innovations = [flexible.innovations(record, y, coefficients)[0] for record, y in enumerate(flexible.y)]
    return [training.y_scale[0] * np.convolve(h, e)[: len(e)] * (e != 0) for e in innovations]


def held_out_errors(fitter: Fitter, steps: Array) -> Array:
    """The errors of predicting `steps` ahead, in all rows, by the fit without the held-out ones.

    `steps` is shaped (horizons, outputs), and the result (horizons, outputs, rows).
    """
    training = fitter.training
    minimum = fitter.leaving_out(held_out_rows(training)).one_step_minimum
    setup, system = minimum.problem.setup, minimum.point.system
    point = PredictionProblem(setup, ONE_STEP).at(minimum.point.unknowns)
    assert point is not None
    h = markov_parameters(system.A, system.K, system.C, np.eye(training.ny), steps.max())
    errors = [np.zeros((*steps.shape, len(y))) for y in training.y]
    for record, e in zip(setup.members, point.details.innovations, strict=True):
        for (horizon, i), ahead in np.ndenumerate(steps):
            parts = [np.convolve(h[:ahead, i, k], source)[: len(source)] for k, source in enumerate(e)]
            errors[record][horizon, i, setup.skip :] = np.sum(parts, axis=0) * (e[i] != 0)
    return np.concatenate(errors, axis=2)


def _flexible_draws(
    flexible: FlexibleModel, sources: list[int], count: int, late: Array, rng: np.random.Generator
) -> ImpulseDraws:
    """Draws that carry the uncertainty of the priors' settings too."""
    settings, found = dict(flexible.settings), []
    equations = {j: flexible.given_the_others(j) for j in sources}
    for share in np.array_split(np.arange(count), -(-count // 4)):
        settings |= {j: flexible.priors[j].wander(settings[j], *equations[j], rng) for j in sources}
        mean, spread = flexible.posterior(settings)
        found.append(flexible.responses(mean[:, None] + spread @ rng.standard_normal((spread.shape[1], len(share)))))
    numerators = np.concatenate(found, axis=2).transpose(2, 0, 1) * np.isin(np.arange(len(late)), sources)
    numerators[:, :, late] = np.pad(numerators[:, :-1, late], ((0, 0), (1, 0), (0, 0)))
    return ImpulseDraws(numerators * flexible.training.y_scale / flexible.training.u_scale, flexible.denominator)


def _with_tails_of(best: Draws, draws: ImpulseDraws) -> ImpulseDraws:
    """Long after the best fit has settled, the draws follow it.

    What the flexible model shows there is slow drift that it could not tell from a response, and rows held out for a
    few response times cannot check it.
    """
    lags, poles = draws.numerators.shape[1], best.poles()[0]
    integrates = np.abs(poles - 1) < 1e-9
    if np.abs(poles[~integrates]).max(initial=0.0) > np.exp(-_SETTLING / lags):
        return draws
    impulses = _differenced(best.step_responses(lags)[0, :, 0], True)
    # What settles in a ramp is its slope. The other pairs of the same output must not be left with one.
    ramps = integrates.any() & (np.abs(impulses[-1]) > np.exp(-_SETTLING) * np.abs(impulses).max(axis=0))
    tails = _differenced(impulses, ramps)
    area = np.cumsum(np.abs(tails), axis=0)
    settled = np.argmax(area >= _SETTLED * area[-1], axis=0)
    settled = np.minimum(settled.max(), 2 * settled + np.median(settled[settled > 0]) if settled.any() else 0)
    drawn_share = np.clip(2 - np.arange(lags)[:, None] / (settled + 5), 0.0, 1.0)
    head = int(drawn_share.any(axis=1).sum())
    numerators = np.tile((1 - drawn_share) * tails, (len(draws.numerators), 1, 1))
    drawn = apply_filter([1.0], draws.denominator, draws.numerators[:, :head], axis=1)
    numerators[:, :head] += drawn_share[:head] * _differenced(drawn, ramps)
    if not integrates.any():
        return ImpulseDraws(numerators, np.ones(1))
    return ImpulseDraws(_differenced(numerators, ~ramps), np.array([1.0, -1.0]))


def _differenced(responses: Array, inputs: Array | bool) -> Array:
    """Responses that end in (lags, inputs), with those of the marked inputs differenced."""
    return np.where(inputs, np.diff(responses, axis=-2, prepend=0.0), responses)


def _unknown_draws(
    flexible: FlexibleModel, pairs: Sequence[Pair], sources: Sequence[int], rng: np.random.Generator
) -> ImpulseDraws | None:
    """What may hide in the uncertain pairs that the fits leave out. It is taken to settle."""
    numerators = np.zeros((DRAWS, flexible.length + 1, len(pairs)))
    for j, pair in enumerate(pairs):
        if j not in sources and pair.settings is not None and len(flexible.denominator) == 1:
            mean, spread = flexible.priors[j].posterior(pair.settings, *flexible.given_the_others(j))
            numerators[1:, :, j] = mean + rng.standard_normal((DRAWS - 1, spread.shape[1])) @ spread.T
    numerators *= flexible.training.y_scale / flexible.training.u_scale
    return ImpulseDraws(numerators, np.ones(1)) if numerators.any() else None


def _gain_spreads(flexible: FlexibleModel) -> Array:
    """How much each input's gain differs between parts of the record beyond chance, as on a nonlinear plant.

    This is the random-effects estimate of DerSimonian and Laird, less two of its standard errors.
    """
    effects, equations = flexible.whitened_contributions(), flexible.equations
    errors, parts = equations.y - effects.sum(axis=1), np.array_split(np.arange(len(effects)), 2 * _STRETCHES)
    information = np.array([np.sum(effects[rows] ** 2, axis=0) for rows in parts]) / flexible.variance + 1e-100
    changes = np.array([errors[rows] @ effects[rows] for rows in parts]) / flexible.variance / information
    total, freedom = information.sum(axis=0), len(parts) - 1
    scatter = np.sum(information * (changes - np.sum(information * changes, axis=0) / total) ** 2, axis=0)
    excess = np.maximum(scatter - freedom - 2 * np.sqrt(2 * freedom), 0.0)
    return np.minimum(np.sqrt(excess / (total - np.sum(information**2, axis=0) / total + 1e-3 * total)), _WIDEST)
