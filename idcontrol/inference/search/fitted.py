"""The quick fits among which a model is selected, and their comparison on the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import FitError
from idcontrol.identify.criteria.definitions import Criterion, MultiStep
from idcontrol.identify.criteria.horizon import error_products
from idcontrol.identify.criteria.losses import uneven_deviance
from idcontrol.identify.diagnostics.feedback import shows_feedback
from idcontrol.identify.fitting.fitter import ITERATIONS_WHEN_SCREENING, Fitter
from idcontrol.identify.fitting.loads.structure import WithLoads
from idcontrol.identify.optimise.stability import predictor_radii
from idcontrol.identify.problems.exploration import ONE_STEP, Starts
from idcontrol.identify.problems.prediction_error import PredictionProblem
from idcontrol.identify.problems.solution import Solution
from idcontrol.identify.problems.unknowns import innovations_at
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.results.fit import Fit
from idcontrol.identify.structures.base import Method
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.inference.search.backlash import Backlash
from idcontrol.models.linear import markov_parameters
from idcontrol.models.recursion import Entries, run_predictor
from idcontrol.models.tapped import TappedSystem, driven_poles, tap_signals

LACKING_SOURCE = 2.0
"""In BIC, for a source of noise that the record does not show. A plant may well lack it, so that is no coincidence."""

_SHOWN = 16.0  # the squared ratio of a source's size to its standard error at which its variance is two from zero
_ITERATIONS_TO_CONVERGE = 300
MARGINAL_MODE = 25.0  # in BIC
_SETTLINGS, GROWING = 8, 3  # time constants in a record that tell a slow pole, or an unstable one, from a drift
# So much drift is usual: a share of an output's standard deviation, but no more than a multiple of its noise.
_USUAL_DRIFT, _DRIFT_TO_NOISE = 0.15, 30.0
_DRIFT_PENALTY, _MOST_DRIFT = (
    15.0,
    3.0,
)  # in BIC for each factor e on the squared errors, and the most factors that count
_FAR_BEHIND = 60.0  # in BIC
OUT_OF_REACH = 30.0  # in BIC: a model that must end this far behind has no weight in the posterior


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, and the fitter that can go on from it."""

    fitter: Fitter
    fit: Fit
    most_penalised_modes: float = np.inf
    """A limit on the `marginal_modes` that count in its penalty."""
    backlash: Backlash | None = None
    """If there is any, the fitter's records hold the valve's positions in the place of that input."""

    @property
    def is_multi_step(self) -> bool:
        return isinstance(self.fit.criterion, MultiStep)

    @cached_property
    def minimum(self) -> Solution:
        """That of the one-step errors, unless the fit is over a horizon."""
        criterion = self.fit.criterion
        return self.fitter.minimum(criterion) if isinstance(criterion, MultiStep) else self.fitter.one_step_minimum

    @cached_property
    def innovations(self) -> Array:
        """Of all records, shaped (samples, outputs). They are NaN where the fit did not count them."""
        return np.vstack(innovations_at(self.minimum.problem.setup, self.minimum.point))

    @cached_property
    def under_feedback(self) -> bool:
        """Whether its inputs answer its outputs."""
        return shows_feedback(self.fitter.training.u, self.fitter.training.y, self.innovations)

    def innovations_for(self, inputs: list[Array], outputs: list[Array]) -> Array:
        """Of the fit's predictor on other signals, from rest. They are zero in the rows that the fit did not count."""
        system, found = self.system, []
        for u, y, recorded in zip(inputs, outputs, self.fitter.training.y, strict=True):
            taps, seen = tap_signals(u, system.taps, True), np.where(np.isnan(recorded), np.nan, y)
            found.append(y - run_predictor(Entries.of(system.matrix()), np.zeros(len(system.A)), taps, seen)[0])
        return np.where(np.isnan(self.innovations), 0.0, np.vstack(found))

    @cached_property
    def effects(self) -> list[Array]:
        """What each input's response would add to the innovations, if the predictor did not know of it."""
        training = self.fitter.training
        moves, rest = [u if training.at_rest else u - u[0] for u in training.u], [np.zeros(y.shape) for y in training.y]
        return [-self.innovations_for([u * alone for u in moves], rest) for alone in np.eye(training.nu)]

    @property
    def system(self) -> TappedSystem:
        return self.minimum.point.system

    @cached_property
    def penalty(self) -> float:
        """What BIC adds to the deviance for the parameters, the levels and the initial states.

        The first state of a slow mode of the predictor can follow a drift through the whole record. Integrating it out
        costs the logarithm of how long it lasts.

        A mode of the plant that outlasts the record has a penalty too. A model can spend one on a drift, and the
        input's share in it, which chance then sets, decides the sign of the gain. So it must clearly beat a drift.
        """
        training, minimum = self.fitter.training, self.fitter.one_step_minimum
        setup, significance = minimum.problem.setup, minimum.point.unknowns**2 * minimum.hessian.diagonal()
        lacking = np.sum(setup.parametrization.often_zero & (significance[: setup.count] < _SHOWN))
        radii = np.append(predictor_radii(self.system)[: None if setup.states else 0], np.ones(setup.levels))
        of_starts = -np.log(np.maximum(1 - radii**2, 1 / training.longest)).sum() * len(training.y)
        return float(
            (self.fit.free_parameters - lacking + bool(self.backlash)) * np.log(training.samples)
            + LACKING_SOURCE * lacking
            + self.fit._nuisance
            + of_starts
            + MARGINAL_MODE * min(self.marginal_modes, self.most_penalised_modes)
        )

    @property
    def marginal_modes(self) -> float:
        """How many of the plant's modes outlast the record. A slow one counts in part.

        A growing one counts twice, unless feedback explains why the record stayed within bounds.
        """
        poles, samples = driven_poles(self.system), self.fitter.training.longest
        counts = marginal_shares(poles, samples)
        if (growing := np.abs(poles) > 1 + GROWING / samples).any():
            counts[growing] = 1.0 if self.under_feedback else 2.0
        # In other structures each pair has poles of its own, so that one integrator is counted for every input.
        structure = self.fit.structure
        shared = isinstance(structure.structure if isinstance(structure, WithLoads) else structure, StateSpace)
        return float(counts.sum() if shared else np.sort(counts)[-self.fitter.training.ny :].sum())

    def converged(self) -> Fitted:
        """The same one-step fit, resumed if a screening's iterations were too few."""
        if not (self.fit.converged or self.is_multi_step):
            with suppress(FitError):  # a fit on the edge of what is known may find no way on
                fitter = self.fitter.resumed(_ITERATIONS_TO_CONVERGE)
                return replace(self, fitter=fitter, fit=fitter.under(None))
        return self


def marginal_shares(poles: Array, samples: int) -> Array:
    """How far each mode counts as one that outlasts a record of so many samples."""
    return 1 / (1 + ((1 - np.abs(poles)) * samples / _SETTLINGS) ** 4)


class Part(NamedTuple):
    """A fit of some `outputs` from some `inputs`. `family` names its kind for the user."""

    family: str
    fitted: Fitted
    inputs: Sequence[int]
    outputs: Sequence[int]
    origin: Sequence[Part] = ()
    """The fits from which it has taken its plant, if any."""

    def converged(self) -> Part:
        return self._replace(fitted=self.fitted.converged())


def quick_fit(
    training: TrainingSet,
    structure: Method,
    start: Mapping[str, float] | None = None,
    starts: Starts | None = None,
    incumbent: Fitted | None = None,
) -> Fitted:
    """A one-step fit with a screening's effort. It ends early if it cannot catch up with an `incumbent`."""
    to_beat = incumbent.fit.loss + incumbent.penalty / 2 if incumbent else np.inf
    fitter = Fitter(
        training, structure, ITERATIONS_WHEN_SCREENING, 2, start, loose=True, starts=starts, to_beat=to_beat
    )
    return Fitted(fitter, fitter.under(None))


def predictor_without(
    fitter: Fitter, rows: list[Array], criterion: Criterion = ONE_STEP
) -> tuple[TappedSystem, list[Array]]:
    """The system that is fitted without these rows of each record, and its innovations in all the rows."""
    minimum = fitter.leaving_out(rows).minimum(criterion)
    if (point := PredictionProblem(minimum.problem.setup, ONE_STEP).at(minimum.point.unknowns)) is None:
        raise FitError(f"{fitter.structure} has no stable predictor without the held-out rows.")
    return point.system, innovations_at(minimum.problem.setup, point)


class ErrorsAhead(NamedTuple):
    """Of predicting up to some number of steps ahead."""

    squares: Array
    """For each output, added up over the counted rows and averaged over the steps."""
    last: Array
    """In every row, at the last of the steps."""


def errors_ahead(system: TappedSystem, innovations: Array, counted: Array, steps: int) -> ErrorsAhead:
    """From the `innovations` of one record, shaped (samples, outputs)."""
    ny, missing = len(system.C), np.isnan(innovations)
    h, mask = markov_parameters(system.A, system.K, system.C, np.eye(ny), steps), 1.0 * (~missing.T & counted)
    products, last = error_products(np.nan_to_num(innovations.T.copy()), h, np.ones((steps, ny)), mask.copy())
    return ErrorsAhead(products.diagonal() / steps, np.where(missing, np.nan, last.T))


def mean_products(errors: Array) -> Array:
    """The covariance of errors with gaps, shaped (samples, outputs)."""
    known, seen = np.nan_to_num(errors), np.maximum(np.sum(~np.isnan(errors), axis=0), 1)
    return known.T @ known / np.sqrt(np.outer(seen, seen))


def deviances(errors: Sequence[Array]) -> Array:
    """Twice the negative log-likelihood of each set of errors, less a constant, on the rows that all of them have.

    Otherwise a long dead time could win by skipping a disturbed start.
    """
    missing = np.isnan(errors).any(axis=0)
    counts, floor = np.sum(~missing, axis=0), 1e-300 * np.eye(missing.shape[1])
    return np.array([uneven_deviance(e.T @ e + floor, counts)[0] for e in np.where(missing, 0.0, errors)])


def relative_bic(models: Sequence[Sequence[Fitted]]) -> Array:
    """Of models that each consist of fits to successive outputs, above the best of them."""
    bic = deviances([np.hstack([part.innovations for part in parts]) for parts in models])
    bic += [sum(part.penalty for part in parts) for parts in models]
    return np.nan_to_num(bic - np.nanmin(bic), nan=np.inf)


def scores(models: Sequence[Sequence[Fitted]]) -> Array:
    """The `relative_bic`, and after a step test from rest a penalty for not simulating that test.

    In a test of a few steps, a noise model can take over a response as drift at little cost in one-step errors. But a
    plant that was at rest before the test does not drift much. Under feedback the plant may be unstable, and then not
    even its true model can simulate the test.
    """
    found = relative_bic(models)
    best = models[int(np.argmin(found))]
    if best[0].fitter.training.at_rest and not any(fitted.under_feedback for fitted in best):
        near = np.flatnonzero(found < _FAR_BEHIND).tolist()
        noise = np.hstack([mean_products(p.innovations).diagonal() / p.fitter.training.y_scale**2 for p in best])
        usual = np.clip(_DRIFT_TO_NOISE**2 * noise, 1e-12, _USUAL_DRIFT**2)
        shares = np.array([np.hstack([_unexplained(fitted) for fitted in models[k]]) for k in near])
        sizes = np.log(np.clip(np.nan_to_num(shares, nan=np.inf), usual, 1e3))
        found[near] += _DRIFT_PENALTY * np.minimum(sizes - sizes.min(axis=0), _MOST_DRIFT).sum(axis=1)
    return found - found.min()


def _unexplained(fitted: Fitted) -> Array:
    """The share of each output's variance that a simulation from rest leaves, about the level of that rest."""
    training, system, errors = fitted.fitter.training, fitted.system, []
    level = 0.0 if training.level_known else fitted.fit.model.y_op - training.y_centre
    with np.errstate(all="ignore"):
        for u, y in zip(training.u, training.y, strict=True):
            taps, start = tap_signals(u, system.taps, True), np.zeros(len(system.A))
            errors.append(y - level - run_predictor(Entries.of(system.matrix()), start, taps, np.nan * y)[0])
        return np.nansum(np.vstack(errors) ** 2, axis=0) / training.observed / training.y_scale**2
