"""Stepwise selection of one output's maps and schedules, and of the linear structure between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from idcontrol.errors import FitError, IdcontrolError
from idcontrol.identify.nonlinear.estimation import Solved, solved
from idcontrol.identify.nonlinear.form import MAP, SCHEDULE, Feature, Form
from idcontrol.identify.nonlinear.linear_part import LinearPart
from idcontrol.identify.nonlinear.problem import NonlinearProblem
from idcontrol.identify.selection.fitted import Fitted, quick_fit
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.identify.training import TrainingSet

_FAR_BEHIND = 0.1  # of the innovations' variance: a linear part that loses by more is not tried again
_MOST_PARAMETERS = 12  # of the linear part for each input, since a schedule has as many at each knot


def linear_parts(training: TrainingSet, found: Sequence[Fitted]) -> list[LinearPart]:
    """Simple process models, and the best of each kind that the linear search has `found`.

    That search spends states on what no linear model can follow, so its own best is seldom the right one.
    """
    fits, parts = list(found[:1]), []
    fits += [item for item in found if isinstance(item.fit.structure, StateSpace) and item.fit.structure.order <= 3][:1]
    for structure in (Process(1, "integrator"), Process(2, "integrator"), Process(2, "integrator", zero=True)):
        with suppress(IdcontrolError):
            fits.append(quick_fit(training, structure))
    for fitted in dict.fromkeys(fits):
        with suppress(FitError):
            parts.append(LinearPart(fitted))
    return [part for k, part in enumerate(parts) if not k or len(part.free) <= _MOST_PARAMETERS * training.nu]


def search_output(training: TrainingSet, linears: Sequence[LinearPart], suspect: bool) -> tuple[Solved, Solved] | None:
    """The best model, and the best linear one under the same noise model, which is all there is for no `suspect`.

    None if the plant is unstable.
    """
    skip = max((item.skip for item in linears), default=0)
    plain = [found for item in linears if (found := solved(NonlinearProblem(training, item, Form(), skip)))]
    if not plain:
        return None
    best = linear = min(plain, key=lambda found: found.score)
    if not (suspect and training.nu):
        return best, linear
    features = [Feature(kind, signal) for kind in (MAP, SCHEDULE) for signal in range(training.nu + 1)]
    simplest = min(plain, key=lambda found: len(found.problem.linear.free))
    for start in dict.fromkeys([simplest, linear]):
        best = _best_of(best, _with_one_more(start, features))
    while best is not linear:
        before = best = best.refined()
        form, core = best.problem.form, best.problem.linear
        rivals = [found for item in linears if item is not core and (found := best.changed(form, item))]
        best, far = _best_of(best, rivals), best.score + _FAR_BEHIND * best.problem.counts.sum()
        linears = [core, *(found.problem.linear for found in rivals if found.score < far)]
        best = _best_of(best, _with_one_more(best, features))
        form = best.problem.form
        best = _best_of(best, (best.changed(form.without(item)) for item in form.knots if len(form.knots) > 1))
        if best is before:
            break
    return best, linear


def _with_one_more(found: Solved, features: Sequence[Feature]) -> Iterator[Solved | None]:
    form, core = found.problem.form, found.problem.linear
    schedulable = 0 < core.varying.sum() <= _MOST_PARAMETERS * core.training.nu
    for feature in features:
        if feature not in form.knots and (feature.kind == MAP or schedulable):
            yield found.changed(form.adding(feature))


def _best_of(best: Solved, rivals: Iterable[Solved | None]) -> Solved:
    return min((item for item in rivals if item and item.beats(best)), key=lambda item: item.score, default=best)
