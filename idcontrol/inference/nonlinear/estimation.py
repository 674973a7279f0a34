"""The minima of a nonlinear problem, and the model and the `Fit` that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.data.faults import fault_warnings
from idcontrol.errors import ArgumentError, FitError
from idcontrol.identify.criteria.definitions import Criterion, OneStep
from idcontrol.identify.fitting.indirect import IndirectCriterion
from idcontrol.identify.optimise.least_squares import Residuals, covariance_root
from idcontrol.identify.optimise.optimiser import Descent, descend
from idcontrol.identify.problems.uncertainty import Uncertainty, balanced_normals
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.results.fit import Fit
from idcontrol.identify.structures.base import Method
from idcontrol.inference.nonlinear import noise
from idcontrol.inference.nonlinear.form import MAP, Feature, Form
from idcontrol.inference.nonlinear.linear_part import GROWING, LinearPart
from idcontrol.inference.nonlinear.problem import NOISE, STATES, NonlinearProblem, Values
from idcontrol.models.equations import side_by_side
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import spectral_radius
from idcontrol.models.nonlinear import NonlinearModel

SCREENING = 25  # iterations
_STRETCHES = 16
_LEVELS, _SETTLING = 9, 300  # of each input, and the samples for which each is held
_LEAST_GAIN = 0.02  # of the innovations' variance: a smaller gain may pass BIC, but does nothing for a loop
_TOLERANCE, _SCREENING_TOLERANCE = 0.05, 0.3  # in units of log-likelihood


@dataclass(frozen=True, eq=False)
class Solved:
    """A minimum of a problem."""

    problem: NonlinearProblem
    descent: Descent[Residuals]

    @cached_property
    def values(self) -> Values:
        return self.problem.split(self.descent.point.unknowns)

    @cached_property
    def root(self) -> Array:
        """Of the posterior covariance of the unknowns."""
        return covariance_root(self.descent.hessian, self.descent.free)

    @cached_property
    def freedom(self) -> float:
        """How many of the unknowns the record has determined, and not the prior."""
        return len(self.descent.free) - float(np.vdot(self.root, self.problem.precision @ self.root))

    @cached_property
    def score(self) -> float:
        """BIC, in which cross-validation takes the place of the part that is AIC.

        What a real plant leaves unexplained comes in long stretches, which a flexible model can follow by chance.
        """
        descent, counts = self.descent, self.problem.counts
        optimism = counts.sum() * np.log(self.problem.optimism(descent.hessian, descent.free, _STRETCHES))
        return 2 * descent.point.cost + optimism + self.freedom * max(np.log(counts.mean()) - 2, 0.0)

    @cached_property
    def settles(self) -> bool:
        """Whether no level is unstable. A schedule can fit a lively record although the plant could rest nowhere."""
        training, equations = self.problem.training, self.problem.equations(self.values)
        u = np.vstack([record.u for record in training.records])
        for level in u[np.argsort(u, axis=0)[np.linspace(0, len(u) - 1, _LEVELS).astype(int)].ravel()]:
            x = equations.run(self.values[STATES][0], np.tile(level, (equations.reach + _SETTLING, 1)))[2][-1]
            A = equations.linearised(x, level)[0].A
            if not (np.isfinite(A).all() and spectral_radius(A) < 1 + GROWING / training.longest):
                return False
        return True

    def beats(self, other: Solved) -> bool:
        larger = self.freedom > other.freedom
        return self.score < other.score - _LEAST_GAIN * self.problem.counts.sum() * larger

    def changed(self, form: Form, linear: LinearPart | None = None, hopeful: bool = False) -> Solved | None:
        """The minimum of the same errors in another form, or about another linear part, that is reached from this one.

        Unless it is `hopeful`, the search ends once it cannot beat this minimum.
        """
        old = self.problem
        problem = NonlinearProblem(old.training, linear or old.linear, form, old.skip, old.drifts).weighing(
            old.weighting
        )
        kept = {
            n: v
            for n, v in self.values.items()
            if linear is None or n == NOISE or (isinstance(n, Feature) and n.kind == MAP)
        }
        # A larger model must fit better, and any other may fit worse by what half of this one's parameters cost.
        larger = linear is None and len(problem.centre) > len(old.centre)
        to_beat = self.descent.point.cost + (not larger) * self.freedom * np.log(old.counts.mean()) / 4
        return solved(problem, kept, np.inf if hopeful else to_beat)

    def on(self, training: TrainingSet, criterion: Criterion | None) -> Solved | None:
        """The same form on other values of the same signals, or on more rows."""
        old = self.problem
        problem = NonlinearProblem(training, old.linear, old.form, old.skip, old.drifts)
        same_start = all(np.array_equal(a.u, b.u) for a, b in zip(training.records, old.training.records, strict=True))
        first = problem.at(problem.started_from({n: v for n, v in self.values.items() if same_start or n != STATES}))
        return None if first is None else _minimum(problem, first.unknowns, criterion, SCREENING)

    def refined(self, criterion: Criterion | None) -> Solved:
        """With more knots while the record supports them."""
        best, improved = self, True
        while improved:
            improved = False
            for place in range(len(best.problem.form.finer())):
                finer = best.problem.form.finer()[place : place + 1]
                candidate = finer and best.changed(finer[0])
                if candidate and candidate.beats(best) and (candidate := candidate.under(criterion, SCREENING)).settles:
                    best, improved = candidate, True
        return best

    def under(self, criterion: Criterion | None, iterations: int, counted: Array | None = None) -> Solved:
        """The minimum of a criterion from here, with a new noise model, and perhaps on fewer rows."""
        problem = self.problem.weighing(None)
        problem.count_only(problem.counted & (True if counted is None else counted))
        return _minimum(problem, self.descent.point.unknowns, criterion, iterations)

    def errors_under(self, criterion: Criterion) -> Array:
        """Of all rows, also those that the fit has left out."""
        problem, unknowns = self.problem.weighing(None), self.descent.point.unknowns
        problem.count_only(~np.isnan(np.vstack(problem.y)))
        return problem.weighing(problem.weighting_for(criterion, unknowns)).errors(unknowns)

    def draws(self, count: int, rng: np.random.Generator) -> list[Values]:
        """From the posterior, in opposite pairs. A draw that fits far worse than the Gaussian predicts is shortened."""
        problem, point, found = self.problem, self.descent.point, list[Values]()
        half = balanced_normals(rng, len(self.descent.free), (count + 1) // 2).T
        for normals in np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[:count]:
            tries = (
                np.clip(point.unknowns + share * self.root @ normals, problem.lower, problem.upper)
                for share in (1, 0.6, 0.3, 0.1)
            )
            fitting = (
                item for item in tries if (near := problem.at(item)) and near.cost - point.cost < normals @ normals + 2
            )
            found.append(problem.split(next(fitting, point.unknowns)))
        return found


def solved(problem: NonlinearProblem, start: Values | None = None, to_beat: float = np.inf) -> Solved | None:
    """From these groups of the unknowns. None if the plant runs away there."""
    starts = [dict(start or {})]
    if NOISE not in starts[0]:
        starts = [starts[0] | {NOISE: np.tile(row, (problem.training.ny, 1))} for row in noise.STARTS]
    points = filter(None, (problem.at(problem.started_from(values)) for values in starts))
    first = min(points, key=lambda point: point.cost, default=None)
    descent = first and descend(problem, first, SCREENING, _SCREENING_TOLERANCE, to_beat=to_beat)
    return Solved(problem, descent) if descent and np.isfinite(descent.hessian).all() else None


def _minimum(problem: NonlinearProblem, unknowns: Array, criterion: Criterion | None, iterations: int) -> Solved:
    """The noise model is fitted one step ahead whatever the criterion, since other errors say little about it."""
    fresh = [problem.split(unknowns) | {NOISE: np.tile(row, (problem.training.ny, 1))} for row in noise.STARTS]
    points = filter(None, map(problem.at, [unknowns, *map(problem.started_from, fresh)]))
    point = min(points, key=lambda item: item.cost)
    if criterion is not None and not (isinstance(criterion, OneStep) and criterion.likelihood):
        unknowns = descend(problem, point, SCREENING, _SCREENING_TOLERANCE, held=~problem.of_noise).point.unknowns
        problem = problem.weighing(problem.weighting_for(criterion, unknowns))
        point = problem.at(unknowns) or point
    return Solved(problem, descend(problem, point, iterations, _TOLERANCE))


def check_criterion(criterion: Criterion | None) -> None:
    if criterion and (
        isinstance(criterion, IndirectCriterion) or criterion.loss not in ("ls", "ml") or criterion.prior
    ):
        raise ArgumentError(
            f"A nonlinear structure cannot be fitted under {criterion}. Use OneStep, KStep, MultiStep or Simulation, "
            'with the loss "ls" or "ml".'
        )


class Part(NamedTuple):
    """A minimum for some `outputs` from some `inputs`."""

    solved: Solved
    inputs: Sequence[int]
    outputs: Sequence[int]


def assembled(training: TrainingSet, parts: Sequence[Part], values: Sequence[Values] | None = None) -> NonlinearModel:
    """The model of all outputs, which the parts cover in turn, at their minima or at other `values`."""
    values, records = values or [part.solved.values for part in parts], training.records
    blocks, reflections, errors, states = [], [], [], []
    for (found, inputs, outputs), own in zip(parts, values, strict=True):
        problem, equations = found.problem, found.problem.equations(own)
        simulated, run = map(np.vstack, zip(*problem.runs(own), strict=True))
        left = np.vstack(problem.y) - simulated
        errors += [
            np.where(np.isnan(e), np.nan, noise.innovations(r, e.copy()))
            for r, e in zip(own[NOISE], left.T, strict=True)
        ]
        # A drift leaves the level open, so it is put where the records were on average.
        levels = np.nanmean(np.vstack([r.y for r in problem.training.records]) - simulated, axis=0)
        maps = tuple(curve.plus(level) for curve, level in zip(equations.maps, levels, strict=True))
        blocks.append((replace(equations, maps=maps), inputs, outputs))
        reflections += list(own[NOISE])
        states.append(run.mean(axis=0))
    equations = side_by_side(blocks, training.nu, training.y_centre)
    A, C, K = (linalg.block_diag(*group) for group in zip(*map(noise.matrices, reflections), strict=True))
    variances = np.nanmean(np.square(errors), axis=1) + 1e-20 * training.y_scale**2
    labels = records[0].labels | {"input_names": None}
    of_noise = InnovationModel(A, None, C, None, K, variances, training.dt, **labels)
    signals, nu = np.vstack([np.hstack([record.u, record.y]) for record in records]), training.nu
    x, u = equations.equilibrium(
        np.concatenate(states), signals[:, :nu].mean(axis=0), training.y_centre, np.zeros(nu), np.zeros(training.ny)
    )
    tested = np.array([np.nanmin(signals, axis=0), np.nanmax(signals, axis=0)])
    return NonlinearModel(equations, of_noise, x, u, tested, records[0].input_names)


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearFit(Fit):
    """Its bands would hold at one operating point only, so it has standard errors alone."""

    _root: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def parameter_covariance(self) -> Array:
        return self._root @ self._root.T

    @cached_property
    def doubts(self) -> list[str]:
        unfinished = f"The fit of {self.structure} did not converge. Lower the order, or raise max_iterations."
        return [unfinished] * (not self.converged) + fault_warnings(f for r in self.records for f in r.faults)

    def _required(self) -> Uncertainty:
        raise ArgumentError("A nonlinear fit has no bands, since its response depends on the operating point.")


def as_fit(
    structure: Method, criterion: Criterion | None, training: TrainingSet, parts: Sequence[Part]
) -> NonlinearFit:
    try:
        model = assembled(training, parts)
    except ArgumentError as cause:
        raise FitError(f"{structure} has no finite model of these records ({cause}) Try a lower order.") from None
    parameters, roots = dict[str, float](), []
    for found, _, outputs in parts:
        names, prefix = found.problem.names(), f"{model.output_names[outputs[0]]}: " * (len(parts) > 1)
        parameters |= dict(zip([prefix + name for name in names], found.descent.point.unknowns.tolist(), strict=False))
        roots.append(found.root[: len(names)])
    counted = training.samples - max(part.solved.problem.skip for part in parts) * len(training.records)
    if criterion is None or criterion.likelihood:
        loss = float(training.observed @ np.log(2 * np.pi * math.e * model.covariance.diagonal())) / 2
    else:
        steps = criterion.counted_steps(1 if len(parts) > 1 else training.ny)
        squares = sum(float(np.sum(part.solved.descent.point.errors**2)) for part in parts)
        loss = squares / 2 * (1.0 if steps is None else float(steps.sum(axis=0).mean()))
    return NonlinearFit(
        model=model,
        structure=structure,
        criterion=criterion or OneStep(loss="ml"),
        parameters=parameters,
        loss=loss,
        converged=all(part.solved.descent.converged for part in parts),
        iterations=max(part.solved.descent.iterations for part in parts),
        samples=counted,
        free_parameters=round(sum(part.solved.freedom for part in parts)),
        records=training.records,
        regularisation=["smoothness of the maps and schedules"] * any(part.solved.problem.form.knots for part in parts),
        _root=linalg.block_diag(*roots),
    )
