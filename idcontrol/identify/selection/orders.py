"""Choosing orders and delays from the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, one_of
from idcontrol._parallel import in_parallel
from idcontrol._threads import one_blas_thread
from idcontrol.data.quality import Fault
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, FitError, IdcontrolError, warn
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.fitting import ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING, Fitter
from idcontrol.identify.result import Fit, information_criteria, skipped_rows
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.identify.selection.noise_floor import with_noise_floor
from idcontrol.identify.selection.survey import FEWEST_SAMPLES, Survey, survey
from idcontrol.identify.structures.base import Method
from idcontrol.identify.structures.polynomial import ARMA, ARMAX, BJ
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.identify.training import TrainingSet

if TYPE_CHECKING:
    import pandas as pd

_FEW_PAIRS = 6  # with more, only the simpler structures are tried
_SAME_ROWS = 0.02  # of a record: fits that differ in fewer first rows than this compare as they are
_MOST_STATES = 40  # a larger model takes minutes, and is tried only on request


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
        found = survey(data)
    if not found.training.nu:
        raise ArgumentError("A time series has no input, and so no delay.")
    found.training.require("estimate_delay", FEWEST_SAMPLES * found.training.ny, 0)
    return found.delays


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
) -> Selection:
    """Fit several structures, such as one family at many orders and delays, and choose among them.

    Bad rows are first set aside, with a warning. All structures are judged on the same samples.

    Parameters
    ----------
    data : Data, or a list of them
    structures : optional
        By default process, polynomial and state-space models of low to middling order.
    criterion, operating_point, at_rest : optional
        As for `fit`.
    by : {"bic", "aic", "held_out"}
        "held_out" fits the first 70 % of each record and takes the best fit percentage on the rest, at the
        criterion's horizon. The winner is then fitted to all the data.
    progress : callable, optional
        Called with the numbers of finished and of all structures.
    keep_all : bool
        Set nothing aside.
    jobs : int
        Worker processes; -1 for one on each core.

    Returns
    -------
    Selection
        With the `best` fit, the `table` of all that were tried, and the `faults` that were set aside.

    Examples
    --------
    >>> idc.select(data, [idc.OE(1, 1, delay) for delay in (2, 3, 4)]).best.structure.delay
    3
    """
    import pandas as pd

    one_of("by", by, ("bic", "aic", "held_out"))
    with one_blas_thread():
        found = survey(data, operating_point, at_rest, not keep_all, jobs)
    noisier, note = with_noise_floor(found) or ([], "")
    everything = training = found.training.on(noisier) if noisier else found.training
    if by == "held_out":
        training = everything.on([record[: int(0.7 * len(record))] for record in everything.records])
    tried = _usual_structures(found) if structures is None else list(structures)
    screened = in_parallel(_screen, [(training, structure, criterion) for structure in tried], jobs, progress)
    if structures is None and (twin := _drifting_twin(screened)) is not None:
        tried, screened = [*tried, twin], [*screened, _screen(training, twin, criterion)]
    # A model that was fitted to a disturbed start cannot be compared with one that was spared it.
    skips = [None if isinstance(item, str) else skipped_rows(item.fit) for item in screened]
    common = max(filter(None, skips), default=0)
    for place, skip in enumerate(skips):
        if skip is not None and common - skip > _SAME_ROWS * training.longest:
            screened[place] = _screen(training, tried[place], criterion, common)
    outcomes = [item if isinstance(item, str) else item.fit for item in screened]
    fits = [outcome for outcome in outcomes if isinstance(outcome, Fit)]
    if not fits:
        raise FitError(f"No structure could be fitted. {outcomes[0] if outcomes else 'Give at least one.'}")
    rows, scores = [], dict(zip(fits, information_criteria(fits), strict=True))
    for structure, fit in zip(tried, outcomes, strict=True):
        row: dict[str, Any] = {"structure": repr(structure), "failure": fit if isinstance(fit, str) else None}
        if isinstance(fit, Fit):
            aic, bic = scores[fit]
            row |= {"parameters": fit.free_parameters, "aic": aic, "bic": bic, "converged": fit.converged}
            row |= {"held_out": _held_out_percent(fit, everything.records)} if by == "held_out" else {}
        rows.append(row)
    table = pd.DataFrame(rows).sort_values(by, ascending=by != "held_out", kind="stable")
    fitter, winner = Fitter(everything, tried[table.index[0]]), screened[table.index[0]]
    if training is everything and training.ny > 1 and not isinstance(winner, str):  # a new search would take long
        fitter = winner.fitter.continued(fitter.max_iterations)
    best = fitter.under(criterion)
    if noisier:
        best = _as_recorded_if_as_good(best, found.training, note)
    for doubt in [*found.findings, *best.assumptions, *best.doubts]:
        warn(doubt)
    return Selection(best, table[[*table.columns.drop("failure"), "failure"]].reset_index(drop=True), found.faults)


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
        rough = training.ny > 1 and criterion is None  # polishing such large fits takes long and changes no ranking
        effort = 2 * ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING
        fitter = Fitter(training, structure, *effort, rough=rough, skip=skip)
        return Fitted(fitter, fitter.under(criterion))
    except IdcontrolError as cause:
        return str(cause)


def _drifting_twin(screened: list[Fitted | str]) -> Method | None:
    """The leading structure with integrating noise, if it seems to have spent a pole on a drift."""
    fitted = [item for item in screened if isinstance(item, Fitted)]
    if not fitted:
        return None
    leader = fitted[int(np.argmin([bic for _, bic in information_criteria([item.fit for item in fitted])]))]
    structure = leader.fit.structure
    if not (isinstance(structure, StateSpace | ARMAX) and leader.drifts_in_disguise):
        return None
    return replace(structure, integrated=True)


def _held_out_percent(fit: Fit, records: list[Data]) -> float:
    weights = np.ones((1, 1)) if fit.criterion is None else fit.criterion.step_weights(len(fit.model.C))
    rest = [record[len(first) :] for record, first in zip(records, fit.records, strict=True)]
    return float(fit.fit_percent(rest, None if weights is None else len(weights)))


def _usual_structures(found: Survey) -> list[Method]:
    """Structures of low to middling order, with the delays, integrators and absent pairs that the survey shows."""
    training = found.training
    if not training.nu:
        return [ARMA(order, nc) for order in (1, 2, 3, 4) for nc in (0, order)]
    training.require("a choice among structures", FEWEST_SAMPLES * training.ny, 0)
    delays, ny = found.delays, training.ny
    single, few = delays.size == 1, delays.size <= _FEW_PAIRS
    present = np.array([[pair.modelled for pair in output.pairs] for output in found.outputs])
    present |= not present.any()
    integrates = np.array([[output.model.denominator.sum() == 0] * training.nu for output in found.outputs])

    noises = ("white", "lag", "integrator") if single else ("white", "lag")
    shapes = ((1, False), (2, False), (2, True)) if few else ((1, False),)
    structures: list[Method] = [
        Process(lags, noise, zero=zero, integrator=_compact(integrates)) for lags, zero in shapes for noise in noises
    ]
    if not integrates.any() and single and found.outputs[0].model.is_slow():
        structures += [Process(lags, "white", integrator=True) for lags in (0, 1)]
    # A response that starts gently shows late, so the larger models begin a sample earlier.
    earlier = np.maximum(delays - 1, np.minimum(delays, 1))
    orders = [(1, 1, delays), (2, 1, delays), (2, 2, delays), (3, 2, earlier), (4, 3, earlier)]
    for nb, order, delay in orders if single else orders[::2][: 3 if few else 2]:
        structures.append(BJ(_compact(nb * present), 2, 2, order, _compact(delay), coupled=single))
        if single:
            structures.append(ARMAX(order, nb, order, _compact(delay)))
    sizes = (2, 4) if single else (ny, 2 * ny, 3 * ny) if few else (ny, 2 * ny)
    return structures + [StateSpace(size, feedthrough=not delays.all()) for size in sizes if size <= _MOST_STATES]


def _compact(matrix: Array) -> Any:
    """One value if all are the same, so that the structure prints briefly."""
    return matrix.flat[0].item() if (matrix == matrix.flat[0]).all() else matrix.tolist()
