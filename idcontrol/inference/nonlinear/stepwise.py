"""Stepwise selection of one output's maps and schedules, and of the linear structure between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from idcontrol.errors import FitError, IdcontrolError
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.base import Structure
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.inference.nonlinear.estimation import SCREENING, Solved, solved
from idcontrol.inference.nonlinear.form import MAP, SCHEDULE, Feature, Form
from idcontrol.inference.nonlinear.linear_part import LinearPart
from idcontrol.inference.nonlinear.problem import NonlinearProblem
from idcontrol.inference.search.fitted import Fitted, quick_fit

_FAR_BEHIND = 0.1  # of the squared errors: a linear part that loses by more is not tried again
_MOST_ROUNDS = 4
_AT_AN_END = 0.02  # of an input's range
_MOST_PARAMETERS = 12  # of a simple linear part, for each input
_MOST_SCHEDULED = 6  # of those: a schedule has as many at each knot, and more would follow the record's chance


def linear_parts(training: TrainingSet, found: Sequence[Fitted], direct: bool) -> list[LinearPart]:
    """The best model that the linear search has `found`, and simple ones.

    That search spends states on what no linear model can follow, so its own best is seldom the right one.
    If `direct`, some have a direct term. An input that is not held between samples needs one, and without it the
    fit puts a pole near -1 in its place, which a schedule makes unstable.
    """
    fits, parts = list(found[:1]), []
    simple: list[Structure] = [Process(1, "integrator"), Process(2, "integrator"), Process(2, "integrator", zero=True)]
    if isinstance(best := fits[0].fit.structure, StateSpace):
        plain = [replace(best, order=order) for order in (2, 3) if order < best.order]
        simple += plain + [
            replace(item, feedthrough=True) for item in plain if direct and 1 in item.delays(training.nu)
        ]
    for structure in simple if training.nu else ():
        with suppress(IdcontrolError):
            fits.append(quick_fit(training, structure))
    for fitted in dict.fromkeys(fits):
        with suppress(FitError):
            parts.append(LinearPart(fitted))
    return [part for k, part in enumerate(parts) if not k or len(part.free) <= _MOST_PARAMETERS * training.nu]


def search_output(
    training: TrainingSet, linears: Sequence[LinearPart], suspect: bool, criterion: Criterion | None
) -> tuple[Solved, Solved] | None:
    """The best model and the best linear one, which are the same for no `suspect`. None if the plant is unstable.

    The candidates are fitted to the same errors as the incumbent. Only the winner then gets a noise model of its own.
    """
    skip = max((item.skip for item in linears), default=0)
    plain = [found for item in linears if (found := solved(NonlinearProblem(training, item, Form(), skip)))]
    if not plain:
        return None
    first = min(plain, key=lambda found: found.score).under(criterion, SCREENING)
    plain = [
        first,
        *(
            found
            for item in linears
            if item is not first.problem.linear and (found := first.changed(Form(), item, True))
        ),
    ]
    linear = _best_of(first, plain[1:], criterion)
    if not (suspect and training.nu):
        return linear, linear
    features = [
        Feature(kind, signal) for kind in (MAP, SCHEDULE) for signal in (*_on_several_levels(training), training.nu)
    ]
    # One feature alone may gain nothing, as a valve's curve does beside an overflow, so the best is taken in any case.
    starts = dict.fromkeys(
        min(plain, key=lambda found: (max(len(found.problem.linear.free), most * training.nu), found.score))
        for most in (0, _MOST_PARAMETERS // 2, _MOST_PARAMETERS)
    )
    if not (best := _settled((found for start in starts for found in _with_one_more(start, features)), criterion)):
        return linear, linear
    for _ in range(_MOST_ROUNDS):
        before = best = best.refined(criterion)
        form, core = best.problem.form, best.problem.linear
        candidates = [
            found for item in linears if item is not core and _suits(item, form) and (found := best.changed(form, item))
        ]
        far = min(found.score for found in (best, *candidates)) + _FAR_BEHIND * best.problem.counts.sum()
        linears = [found.problem.linear for found in (best, *candidates) if found.score < far]
        best = _best_of(best, candidates, criterion)
        best = _best_of(best, _with_one_more(best, features), criterion)
        form = best.problem.form
        best = _best_of(best, (best.changed(form.without(f)) for f in form.knots if len(form.knots) > 1), criterion)
        if best is before:
            break
    candidate = best.changed(Form(), linear.problem.linear, hopeful=True)
    return best if candidate is None or best.beats(candidate) else linear, linear


def _on_several_levels(training: TrainingSet) -> list[int]:
    """The inputs that visit more than two. Two levels show a chord, and nothing of the slope at either or between."""
    u = np.vstack(training.u)
    off_the_ends = np.abs(u - (u.max(axis=0) + u.min(axis=0)) / 2) < (0.5 - _AT_AN_END) * np.ptp(u, axis=0)
    return np.flatnonzero(off_the_ends.any(axis=0)).tolist()


def _with_one_more(found: Solved, features: Sequence[Feature]) -> Iterator[Solved | None]:
    form, core = found.problem.form, found.problem.linear
    for feature in features:
        if feature not in form.knots and _suits(core, form.adding(feature)):
            yield found.changed(form.adding(feature))


def _suits(core: LinearPart, form: Form) -> bool:
    return all(kind == MAP for kind, _ in form.knots) or 0 < core.varying.sum() <= _MOST_SCHEDULED * core.training.nu


def _best_of(best: Solved, candidates: Iterable[Solved | None], criterion: Criterion | None) -> Solved:
    return _settled((item for item in candidates if item and item.beats(best)), criterion) or best


def _settled(models: Iterable[Solved | None], criterion: Criterion | None) -> Solved | None:
    """The best by its score of those that settle at every level, with a noise model of its own."""
    finished = (item.under(criterion, SCREENING) for item in sorted(filter(None, models), key=lambda item: item.score))
    return next((item for item in finished if item.settles), None)
