"""Choosing orders and delays from the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, one_of
from idcontrol._parallel import Progress, in_parallel, phase
from idcontrol._threads import one_blas_thread
from idcontrol.data.faults import Fault
from idcontrol.data.record import Data
from idcontrol.data.several_tests import joined
from idcontrol.errors import ArgumentError, FitError, IdcontrolError, warn
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.estimators.foreign import as_method
from idcontrol.identify.fitting.fitter import (
    ITERATIONS_WHEN_SCREENING,
    STARTS_WHEN_SCREENING,
    Fitter,
    with_contradictions,
)
from idcontrol.identify.fitting.function_criterion import as_criterion
from idcontrol.identify.records.statements import Statements, knowledge_of
from idcontrol.identify.records.training import IN_MOTION, TrainingSet
from idcontrol.identify.results.fit import Fit, information_criteria, skipped_rows
from idcontrol.identify.structures.base import Method
from idcontrol.identify.structures.polynomial import ARMA
from idcontrol.inference.cleaning.hypotheses import FEWEST_SAMPLES
from idcontrol.inference.cleaning.noise_floor import with_noise_floor
from idcontrol.inference.cleaning.records import Cleaned, clean
from idcontrol.inference.nonlinear.all_outputs import nonlinear_estimate, usual_criterion
from idcontrol.inference.nonlinear.estimation import check_criterion
from idcontrol.inference.search.delays import ABSENT, as_known, first_lags
from idcontrol.inference.search.fitted import Fitted, scores
from idcontrol.inference.search.groupings import contradicted, estimates, search
from idcontrol.models.nonlinear import NonlinearModel

if TYPE_CHECKING:
    import pandas as pd

_SAME_ROWS = 0.02  # of a record: fits that differ in fewer first rows than this compare as they are
_ITERATIONS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The `best` fit, a `table` of all that were tried with the best first, and each record's `faults`."""

    best: Fit
    table: pd.DataFrame
    faults: list[list[Fault]] = field(default_factory=list)

    def __repr__(self) -> str:
        return str(self.table.to_string(index=False))


def estimate_delay(data: Data | Sequence[Data]) -> Array:
    """The first lag at which each input shows in each output, shaped (outputs, inputs), as `delay` takes it.

    It is 0 for an answer in the input's own row, and 1 for a pair that shows no effect. A response that starts gently
    shows a sample or two after its true dead time, so try those too. Bad rows are ignored.

    Returns
    -------
    array of int, shape (outputs, inputs)

    Examples
    --------
    >>> idc.estimate_delay(data)
    array([[3]])
    """
    with one_blas_thread():
        found = clean(data)
    if not found.training.nu:
        raise ArgumentError("A time series has no input, and so no delay.")
    found.training.require("estimate_delay", FEWEST_SAMPLES * found.training.ny, 0)
    delays = first_lags(found)
    return np.where(delays == ABSENT, 1, delays)


def select(
    data: Data | Sequence[Data],
    structures: Sequence[Method] | None = None,
    criterion: Criterion | None = None,
    *,
    by: str = "bic",
    progress: Callable[[int, int], None] | None = None,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
    nonlinear: bool = False,
    known: Statements = None,
) -> Selection:
    """Fit several structures, such as one family at many orders and delays, and choose among them.

    Bad rows are first set aside, with a warning. All structures are judged on the same samples.

    Parameters
    ----------
    data : Data, or a list of them
    structures : optional
        By default the search that `design` runs: process, Box-Jenkins and state-space models of each output, and
        state-space models of all outputs together, at orders that grow while the record supports them.
    criterion, operating_point, at_rest, known : optional
        As for `fit`.
    by : {"bic", "aic", "held_out"}
        "held_out" fits the first 70 % of each record and takes the best fit percentage on the rest, at the
        criterion's horizon. The winner is then fitted to all the data.
    progress : callable, optional
        Called with the numbers of finished and of all structures, or by default with the work in hundredths.
    keep_all : bool
        Set nothing aside.
    jobs : int
        Worker processes; -1 for one on each core.
    nonlinear : bool
        Let the default search go on to static maps and schedules, as of `HammersteinWiener` and `Scheduled`.

    Returns
    -------
    Selection
        With the `best` fit, the `table` of all that were tried, and the `faults` that were set aside.

    Examples
    --------
    >>> idc.select(data, [idc.OE(1, 1, delay) for delay in (2, 3, 4)]).best.structure.delay
    3
    """
    one_of("by", by, ("bic", "aic", "held_out"))
    criterion = None if criterion is None else as_criterion(criterion)
    structures = None if structures is None else [as_method(item) for item in structures]
    if nonlinear:
        check_criterion(criterion)
        if structures is not None:
            raise ArgumentError(
                "nonlinear=True widens the default search. Leave it out, and list nonlinear structures."
            )
    data = joined(data)
    knowledge, objections = knowledge_of(known, data[0]), list[str]()
    with one_blas_thread():
        found = clean(data, operating_point, at_rest, keep_all, jobs).knowing(knowledge)
        noisier, note = with_noise_floor(found) or ([], "")
        everything = training = found.training.on(noisier) if noisier else found.training
        if by == "held_out":
            training = everything.on([record[: int(0.7 * len(record))] for record in everything.records])
        if structures is None and training.nu:
            training.require("a choice among structures", FEWEST_SAMPLES * training.ny, 0)
            # The search starts from impulse responses, which must be those of the rows that it sees.
            seen = (
                found
                if training is found.training
                else clean(training.records, operating_point, training.at_rest, True, jobs).knowing(knowledge)
            )
            as_given = data if training is everything else training.records
            tried, objections = _searched(seen, criterion, jobs, progress, as_given if nonlinear else None)
        else:
            usual = [ARMA(order, nc) for order in (1, 2, 3, 4) for nc in (0, order)]
            tried = _screened(training, list(usual if structures is None else structures), criterion, jobs, progress)
        if training is not everything:
            tried = [item._replace(finish=partial(_refit, everything, item.structure, criterion)) for item in tried]
        table, winner, best = _first_to_finish(tried, by, everything.records)
        if knowledge and structures is not None:
            best = with_contradictions(best, Fitter(everything, winner.structure), winner.structure)
    if everything.nu and not (best.model.B.any() or best.model.D.any()):
        cause = IN_MOTION if everything.in_motion else "If they have one, test with larger and slower moves."
        objections = [*objections, f"The best model gives the inputs no effect. {cause}"]
    best = replace(best, _residual_doubts=[*best._residual_doubts, *objections]) if objections else best
    found = replace(found, faults=winner.faults) if winner.faults and training is everything else found
    if noisier and not isinstance(best.model, NonlinearModel):
        best = _as_recorded_if_as_good(best, found.training, note)
    for doubt in [*found.findings, *best.assumptions, *best.doubts]:
        warn(doubt)
    return Selection(best, table.reset_index(drop=True), found.faults)


class _Tried(NamedTuple):
    """A quick fit or the reason why there is none, its AIC and BIC, and the way to the converged fit."""

    structure: Method
    outcome: Fit | str
    scores: tuple[float, float]
    finish: Callable[[], Fit]
    faults: list[list[Fault]] | None = None
    """If this model has judged them anew."""


def _searched(
    cleaned: Cleaned, criterion: Criterion | None, jobs: int, progress: Progress | None, as_given: list[Data] | None
) -> tuple[list[_Tried], list[str]]:
    """Also where the records contradict what is known. With them `as_given`, a nonlinear model is sought too."""
    training, tried, delays = cleaned.training, [], first_lags(cleaned)
    groupings = search(training, cleaned.responses, as_known(delays, training), jobs, phase(progress, 0.0, 0.95))
    found = estimates(training, groupings)
    # These scores are from the same rows, and the first one's level is that of its own fit.
    for item, bic in zip(found, found[0].fit.bic + scores([item.fits for item in found]), strict=True):
        finish, ranks = partial(item.under, criterion, _ITERATIONS), (bic + item.fit.aic - item.fit.bic, bic)
        try:
            fit = item.fit if criterion is None else item.under(criterion, ITERATIONS_WHEN_SCREENING, loose=True)
            tried.append(_Tried(fit.structure, fit, ranks if criterion is None else (fit.aic, fit.bic), finish))
        except IdcontrolError as cause:
            tried.append(_Tried(item.fit.structure, str(cause), ranks, finish))
    curved = None
    if as_given:
        names, usual = training.records[0].output_names, usual_criterion(found[0])
        # An input that stands still in most rows is held between them, so a direct term would only fit what the model
        # misses. Under stronger feedback it would fit the controller.
        moving = any((np.count_nonzero(np.diff(u, axis=0), axis=0) > len(u) / 2).any() for u in training.u)
        direct = moving and usual is not None
        curved = nonlinear_estimate(
            as_given, training, cleaned.faults, groupings[0], names, criterion or usual, jobs, direct
        )
    if curved:
        best, least = curved.fit, min(item.scores[1] for item in tried)
        bic = least - curved.advantage
        tried.append(_Tried(best.structure, best, (bic + best.aic - best.bic, bic), lambda: best, curved.faults))
    if progress:
        progress(100, 100)
    return tried, contradicted(training, groupings[0], cleaned.responses, delays, jobs)


def _screened(
    training: TrainingSet, structures: list[Method], criterion: Criterion | None, jobs: int, progress: Progress | None
) -> list[_Tried]:
    screened = in_parallel(_screen, [(training, structure, criterion) for structure in structures], jobs, progress)
    # A model that was fitted to a disturbed start cannot be compared with one that was spared it.
    skips = [None if isinstance(item, str) else skipped_rows(item.fit) for item in screened]
    common = max(filter(None, skips), default=0)
    for place, skip in enumerate(skips):
        if skip is not None and common - skip > _SAME_ROWS * training.longest:
            screened[place] = _screen(training, structures[place], criterion, common)
    criteria, tried = iter(information_criteria([item.fit for item in screened if isinstance(item, Fitted)])), []
    for structure, item in zip(structures, screened, strict=True):
        # With several outputs a new search would take long.
        fitter = (
            item.fitter.continued(_ITERATIONS)
            if isinstance(item, Fitted) and training.ny > 1
            else Fitter(training, structure)
        )
        outcome, own = (item, (np.inf, np.inf)) if isinstance(item, str) else (item.fit, next(criteria))
        tried.append(_Tried(structure, outcome, own, partial(fitter.under, criterion)))
    return tried


def _refit(training: TrainingSet, structure: Method, criterion: Criterion | None) -> Fit:
    return Fitter(training, structure).under(criterion)


def _first_to_finish(tried: list[_Tried], by: str, records: list[Data]) -> tuple[pd.DataFrame, _Tried, Fit]:
    """The table, its leader and that one's converged fit. A leader that breaks down on the way is listed as failed."""
    tried = list(tried)
    while True:
        table = _table(tried, by, records)
        winner = tried[place := table.index[0]]
        try:
            return table, winner, winner.finish()
        except FitError as cause:
            tried[place] = winner._replace(outcome=str(cause))


def _table(tried: list[_Tried], by: str, records: list[Data]) -> pd.DataFrame:
    """With the best first, and indexed by the place among those tried."""
    import pandas as pd

    if not any(isinstance(item.outcome, Fit) for item in tried):
        raise FitError(f"No structure could be fitted. {tried[0].outcome if tried else 'Give at least one.'}")
    rows = []
    for structure, fit, (aic, bic), *_ in tried:
        row: dict[str, Any] = {"structure": repr(structure), "failure": fit if isinstance(fit, str) else None}
        if isinstance(fit, Fit):
            row |= {"parameters": fit.free_parameters, "aic": aic, "bic": bic, "converged": fit.converged}
            row |= {"held_out": _held_out_percent(fit, records)} if by == "held_out" else {}
        rows.append(row)
    table = pd.DataFrame(rows).sort_values(by, ascending=by != "held_out", kind="stable")
    table = table.sort_values("failure", key=pd.notna, kind="stable")  # a failure stays behind a fit with no score
    return table[[*table.columns.drop("failure"), "failure"]]


def _as_recorded_if_as_good(fit: Fit, recorded: TrainingSet, note: str) -> Fit:
    """A structure that holds the plant is exact on noise-free records. Any other keeps its fit under a noise floor."""
    with suppress(IdcontrolError):
        exact = Fitter(recorded, fit.structure).under(fit.criterion)
        as_recorded, under_floor = (float(item.fit_percent(recorded.records, None)) for item in (exact, fit))
        if as_recorded >= under_floor:
            return exact
    return replace(fit, assumptions=[*fit.assumptions, note])


def _screen(
    training: TrainingSet, structure: Method, criterion: Criterion | None, skip: int | None = None
) -> Fitted | str:
    """A quick fit, or why there is none."""
    try:
        loose = training.ny > 1 and criterion is None  # polishing such large fits takes long and changes no ranking
        effort = 2 * ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING
        fitter = Fitter(training, structure, *effort, loose=loose, skip=skip)
        return Fitted(fitter, fitter.under(criterion))
    except IdcontrolError as cause:
        return str(cause)


def _held_out_percent(fit: Fit, records: list[Data]) -> float:
    weights = np.ones((1, 1)) if fit.criterion is None else fit.criterion.step_weights(len(fit.model.C))
    rest = [record[len(first) :] for record, first in zip(records, fit.records, strict=True)]
    return float(fit.fit_percent(rest, None if weights is None else len(weights)))
