"""From a structure's starting values to the minima of the one-step likelihood, where every search begins."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.data.rest import FEW_MOVES
from idcontrol.errors import FitError
from idcontrol.identify.criteria.definitions import OneStep
from idcontrol.identify.optimise.constraints import Infeasible
from idcontrol.identify.optimise.local_model import Box
from idcontrol.identify.optimise.optimiser import LOOSE
from idcontrol.identify.problems.misfit import excess_deviance, misfit
from idcontrol.identify.problems.prediction_error import PredictionProblem
from idcontrol.identify.problems.solution import Solution, minimise
from idcontrol.identify.problems.unknowns import Point, Problem, Setup
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.base import AffineParametrization, Parametrization, Start, Structure

ONE_STEP = OneStep(loss="ml")
Starts = Sequence[Start]

# The work of one iteration is about samples times outputs times squared unknowns.
_HUGE = 2e9  # beyond this work, one start has to do
_LARGE, _PATIENCE = 3e7, 3  # beyond this work, so many starts in a row that gain nothing are the last
_SAME_MINIMUM = 0.1  # in units of log-likelihood
_AGREEING = 5  # starts that must reach the best minimum while nothing else shows that it is the lowest
_NOISE_FREE = 1e-18  # of the outputs' variance
_SPARED = 0.2  # the largest share of the samples that may be left out at the start
_DETERMINED = 10  # samples' worth of information, which every combination of the scaled parameters must have
_CHANCE = 0.01  # that the first errors look spoilt although they are not


@dataclass(frozen=True)
class Exploration:
    """Tries one start after another, until further ones are unlikely to do better."""

    structure: Structure
    training: TrainingSet
    max_iterations: int
    max_starts: int
    start: Mapping[str, float] | None = None
    """Values of parameters, in place of the structure's own starts."""
    loose: bool = False
    """Stop at a loose tolerance and on the stationary predictor, which is enough to compare models."""
    skip: int | None = None
    """The first rows to leave out of each record; by default those that depend on the inputs before it."""
    regularise: bool = True
    starts: Starts | None = None
    """Parametrizations with their values, to try in place of the structure's own."""
    to_beat: float = np.inf
    """The incumbent's loss plus half of its penalty in BIC. A start is given up once it is too slow to catch up."""

    def one_step_minima(self) -> list[Solution]:
        """The distinct minima that the starting values lead to, the best first."""
        minima = self.explore(self.skip)
        skip = 0 if self.training.at_rest else _spoilt_samples(minima[0])
        best, *others = self.explore(skip) if skip else minima
        kinked = not self.loose and best.problem.setup.parametrization.next_intervals(best.parameters)
        return [self.beyond_the_kinks(best) if kinked and misfit(best) else best, *others]

    def beyond_the_kinks(self, solution: Solution) -> Solution:
        """The lowest of a minimum and those next to it. Misfit can leave one between any two whole dead times."""
        problem = solution.problem
        if self.loose or problem.constraints:
            return solution
        for place, low, high in problem.setup.parametrization.next_intervals(solution.parameters):
            box, unknowns = Box(problem.lower.copy(), problem.upper.copy()), solution.point.unknowns.copy()
            box.lower[place], box.upper[place] = max(low, box.lower[place]), min(high, box.upper[place])
            unknowns[place] = (box.lower[place] + box.upper[place]) / 2
            if box.lower[place] < box.upper[place] and (point := problem.at(unknowns)) is not None:
                other = minimise(problem, point, self.max_iterations, LOOSE, to_beat=solution.point.cost, within=box)
                solution = min(solution, other, key=lambda found: found.point.cost)
        return solution

    def descend(self, problem: Problem, point: Point, earlier: list[Solution]) -> Solution:
        """A minimum to a loose tolerance, or wherever it became clear that this start cannot beat the earlier ones."""
        to_beat = min([self._cost_to_beat(problem.setup), *(other.point.cost for other in earlier)])
        found, count = minimise(problem, point, self.max_iterations, LOOSE, to_beat=to_beat), problem.setup.count
        across = problem.setup.parametrization.across_a_singularity(found.point.unknowns[:count])
        if across is None or problem.constraints or (start := problem.at(problem.setup.unknowns(across))) is None:
            return found
        other = minimise(problem, start, self.max_iterations, LOOSE, to_beat=min(to_beat, found.point.cost))
        return min(found, other, key=lambda solution: solution.point.cost)

    def explore(self, skip: int | None) -> list[Solution]:
        """The distinct minima when this many first rows are left out, the best first."""
        found: list[Solution] = []
        setup, failure = None, ""
        for parametrization, start in self._starts():
            if not np.isfinite(start).all():
                continue
            if setup is None or setup.parametrization is not parametrization:
                within = np.clip(start, *parametrization.limits())
                skip = self._affordable_skip(parametrization, within) if skip is None else skip
                setup = Setup(parametrization, self.training, within, skip, self.regularise)
                problem = PredictionProblem(setup, ONE_STEP)
            # Fixed values can make a start unstable; smaller free parameters then mend that.
            points = (problem.at(setup.unknowns(start * shrink)) for shrink in (1.0, 0.9, 0.5, 0.0))
            if (point := next(filter(None, points), None)) is None:
                continue
            try:
                if problem.models_variance and not problem.constraints:
                    # The transient from an initial state of zero would be taken for noise.
                    point = minimise(problem, point, 1, LOOSE, held=np.ones(setup.count, dtype=bool)).point
                found.append(self.descend(problem, point, found))
            except Infeasible as cause:
                failure = f"{self.structure}: {cause}"
                continue
            if self.start is not None or len(found) >= self.max_starts or self._enough(found):
                break
        if not found:
            unstable = f"No start of {self.structure} has a stable predictor. Check its fixed values and bounds."
            raise FitError(failure or unstable)
        found.sort(key=lambda solution: solution.point.cost)
        gaps = np.diff([solution.point.cost for solution in found], prepend=-np.inf)
        return [solution for solution, gap in zip(found, gaps, strict=True) if gap > _SAME_MINIMUM]

    def _cost_to_beat(self, setup: Setup) -> float:
        counted = np.count_nonzero(np.less(*setup.limits) & ~setup.parametrization.often_zero)
        return float(self.to_beat - counted * np.log(self.training.samples) / 2) * setup.samples / self.training.samples

    def _starts(self) -> Iterator[Start]:
        if self.start is None or self.starts:
            yield from self.starts or self.structure.starts(self.training)
            return
        parametrization = self.structure.parametrization(self.training)
        if set(self.start) >= set(parametrization.names):
            yield parametrization, np.array([self.start[name] for name in parametrization.names])
            return
        parametrization, values = next(self.structure.starts(self.training))
        values[[parametrization.index("start", name) for name in self.start]] = list(self.start.values())
        yield parametrization, values

    def _affordable_skip(self, parametrization: Parametrization, start: Array) -> int:
        """The samples that depend on inputs before the record, if there is enough to learn from without them.

        A step test cannot spare its start. There the inputs are taken as held before the record.
        """
        reach = parametrization.system(start).reach
        if not isinstance(parametrization, AffineParametrization):
            reach += 2 + reach // 8  # the dead time may yet grow
        if self.training.at_rest or reach == 0 or reach * len(self.training.u) > _SPARED * self.training.samples:
            return 0
        moves = sum(np.count_nonzero(np.diff(u[reach:], axis=0), axis=0) for u in self.training.u)
        return reach if np.min(moves) >= FEW_MOVES else 0

    def _enough(self, found: list[Solution]) -> bool:
        """Whether further starts are unlikely to do better than those so far, which are in the order tried."""
        best, training = min(found, key=lambda solution: solution.point.cost), self.training
        problem = best.problem
        assert isinstance(problem, PredictionProblem)
        agreeing = [place for place, other in enumerate(found) if other.point.cost < best.point.cost + _SAME_MINIMUM]
        work = training.samples * training.ny * problem.setup.size**2
        if work > _HUGE or (work > _LARGE and len(found) - agreeing[0] > _PATIENCE):
            return True
        if problem.stable_form is None:  # the scans that start such structures are seldom wrong twice
            return len(agreeing) >= 2
        unit_covariance = problem.innovation_covariance(best.point) / np.outer(training.y_scale, training.y_scale)
        if np.trace(unit_covariance) < _NOISE_FREE or len(agreeing) >= _AGREEING:
            return True
        return excess_deviance(best, training.long_arx) == 0 and _well_determined(best)


def _well_determined(solution: Solution) -> bool:
    """Whether every parameter is far clearer than its neighbours' cancellations allow in an over-sized model."""
    setup = solution.problem.setup
    free = solution.free[solution.free < setup.count]
    hessian = solution.hessian[free[:, None], free]
    size = np.sqrt(np.diag(hessian)) + 1e-300
    return bool(np.linalg.eigvalsh(hessian / size / size[:, None]).min(initial=1.0) * setup.samples > _DETERMINED)


def _spoilt_samples(solution: Solution) -> int:
    """How many samples to leave out because the inputs before the record, which were taken as held, were not."""
    reach = solution.point.system.reach
    innovations = solution.point.details.innovations
    span = reach + len(solution.point.system.A)
    later = np.hstack([e[:, span:] for e in innovations])
    if reach <= solution.problem.setup.skip or later.shape[1] < 2 * span + solution.problem.setup.size:
        return 0
    early = np.hstack([e[:, :span] for e in innovations]) ** 2
    variance = np.mean(later**2, axis=1) + 1e-20 * solution.problem.setup.training.y_scale**2
    return reach if special.chdtrc(early.size, np.sum(early / variance[:, None])) < _CHANCE else 0
