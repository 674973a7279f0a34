"""The models that `design` chooses among, each on all the record's signals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from idcontrol._parallel import in_parallel
from idcontrol.errors import ArgumentError, IdcontrolError
from idcontrol.identify.criteria.definitions import Criterion, MultiStep, OneStep, matched
from idcontrol.identify.fitting import ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING, Fitter
from idcontrol.identify.optimise.exploration import ONE_STEP
from idcontrol.identify.result import Fit
from idcontrol.identify.selection.by_output import FIRST_ORDER
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.identify.selection.pairs import ABSENT
from idcontrol.identify.structures.base import Method, Structure
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.objective import Objective
from idcontrol.mpc.offset_free import with_prompt_offset_removal
from idcontrol.tuning.assembly import embedded, stacked, with_noisier_sensors, without_noise_model, without_pairs
from idcontrol.tuning.candidate import Candidate
from idcontrol.tuning.examination import Examination
from idcontrol.tuning.joint import LONG_ARX
from idcontrol.tuning.stand_ins import DRAWS, held_out_rows

_ITERATIONS_TO_CONVERGE = 1000


@dataclass(frozen=True, eq=False)
class Contender:
    """`parts` are one fit of all outputs, or with `by_output` one of each. `detune` is the candidate's own."""

    name: str
    examined: Examination
    parts: Sequence[Fitted]
    by_output: bool
    detune: float = 1.0
    plain_noise: bool = False
    calming: float = 1.0
    """The variance that its predictor assumes on the sensors, in units of the innovations' variance."""
    masked: bool = False
    """Whether absent pairs are to be taken out of a fit of all outputs."""
    horizon: int | None = None
    """If given, offsets are removed within a few horizons, however little the record drifted."""

    @cached_property
    def model(self) -> InnovationModel:
        """On all the record's signals."""
        examined, fits = self.examined, [part.fit for part in self.parts]
        model = (
            stacked(fits, examined.sources, examined.correlation, examined.training)
            if self.by_output
            else fits[0].model
        )
        model = without_pairs(model, examined.verdicts == ABSENT) if self.masked else model
        model = model if self.calming == 1 else with_noisier_sensors(model, self.calming)
        if self.plain_noise:
            model = without_noise_model(model)
        elif self.horizon:
            with suppress(IdcontrolError):
                model = with_prompt_offset_removal(model, self.horizon)
        return embedded(model, examined.records[0], examined.held)

    @property
    def parameters(self) -> int:
        """How many were estimated."""
        return sum(part.fit.free_parameters for part in self.parts)

    @property
    def bic(self) -> float:
        """Of fits by output, with the gain from their correlated innovations that a joint fit is credited with."""
        shared = self.examined.training.samples * np.linalg.slogdet(self.examined.correlation)[1] * self.by_output
        return sum(part.fit.bic for part in self.parts) + float(shared)

    @property
    def one_step(self) -> bool:
        """Whether it is a plain fit of the one-step errors."""
        return not self.plain_noise and all(isinstance(part.fit.criterion, OneStep | None) for part in self.parts)

    @property
    def converged(self) -> bool:
        """Whether every part has."""
        return all(part.fit.converged for part in self.parts)

    @property
    def rough(self) -> bool:
        """Whether it is only a screening's fit."""
        return any(part.fitter.rough for part in self.parts)

    def finished(self, jobs: int) -> Contender:
        """With every part run to convergence."""
        return replace(self, parts=in_parallel(_finished, [(part,) for part in self.parts], jobs))

    def without_held_out_rows(self) -> Contender | None:
        """The same method fitted without the held-out rows; None where it cannot be."""
        if not all(isinstance(part.fit.structure, Structure) and part.fit.describes_plant for part in self.parts):
            return None
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            fitters = [part.fitter.leaving_out(held_out_rows(self.examined.training)) for part in self.parts]
            criteria = [part.fit.criterion for part in self.parts]
            return replace(self, parts=list(map(_under, fitters, criteria)))
        return None


def best_by_output(examined: Examination) -> Contender:
    """Each output's best one-step fit by BIC."""
    names = {next(iter(fits)) for fits, sources in zip(examined.fits, examined.sources, strict=True) if sources}
    parts = [next(iter(fits.values())) for fits in examined.fits]
    return Contender(f"{names.pop() if len(names) == 1 else 'Best by output'}, one-step", examined, parts, True)


def usual_contenders(examined: Examination, objective: Objective, jobs: int) -> list[Contender]:
    """The best fits, each family, the joint models, and most of them fitted anew over the objective's horizon.

    Where the models by output predict too badly to supply any stand-in, only the best of them takes part.
    """
    best, outdone = best_by_output(examined), len(examined.ensemble.places) == DRAWS
    found = {tuple(map(id, best.parts)): best}
    for family in () if outdone else dict.fromkeys(name for fits in examined.fits for name in fits):
        parts = [fits.get(family, part) for fits, part in zip(examined.fits, best.parts, strict=True)]
        found.setdefault(tuple(map(id, parts)), Contender(f"{family}, one-step", examined, parts, True))
    contenders = list(found.values())
    for name, fitted in examined.joint_fits.items():
        contenders.append(Contender(f"{name}, one-step", examined, [fitted], False, masked=True))
    simple = [item for item in contenders if item is best or item.masked or item.name.startswith(FIRST_ORDER)]
    # Matching shapes the bias of a model, and the long one has next to none.
    simple = [item for item in simple if not item.name.startswith(LONG_ARX) and not (outdone and item is best)]
    parts = list({id(part): part for item in simple for part in item.parts}.values())
    criterion = MultiStep(min(objective.horizon, examined.training.longest // 2))
    refitted = in_parallel(_refitted, [(part, criterion) for part in parts], jobs if len(best.parts) > 1 else 1)
    by_part = {id(part): Fitted(part.fitter, fit) for part, fit in zip(parts, refitted, strict=True)}
    for item in simple:
        contenders.append(
            replace(
                item, name=item.name.replace("one-step", "matched"), parts=[by_part[id(part)] for part in item.parts]
            )
        )
    return [replace(item, horizon=objective.horizon) for item in contenders]


def given_contenders(
    examined: Examination, objective: Objective, given: Sequence[Candidate | Method], jobs: int
) -> tuple[list[Contender], dict[str, str]]:
    """The user's candidates, and for each that cannot be fitted the reason."""
    groups = as_candidates(given, objective)
    outputs = examined.outputs
    if len(outputs) < examined.records[0].y.shape[1]:
        weight = objective.sized(examined.records[0].y.shape[1], len(examined.manipulated)).Q[np.ix_(outputs, outputs)]
        groups = as_candidates(given, Objective(objective.horizon, output_weight=weight))
    effort = ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING
    fitters = [
        Fitter(examined.training, group[0].structure, *effort, rough=True, regularise=group[0].regularise)
        for group in groups
    ]
    outcomes = in_parallel(_fit_group, list(zip(fitters, groups, strict=True)), jobs)
    contenders, failures = [], {}
    for group, results in zip(groups, outcomes, strict=True):
        for candidate, result in zip(group, results, strict=True):
            if isinstance(result, str):
                failures[candidate.name] = result
            else:
                contenders.append(Contender(candidate.name, examined, [result], False, candidate.detune))
    return contenders, failures


def as_candidates(given: Iterable[Candidate | Method], objective: Objective) -> list[list[Candidate]]:
    """The candidates for each item. A bare structure stands for its one-step and its matched fit."""
    groups = [
        [Candidate(f"{item}, one-step", item), Candidate(f"{item}, matched", item, matched(objective))]
        if isinstance(item, Structure)
        else [item if isinstance(item, Candidate) else Candidate(repr(item), item)]
        for item in given
    ]
    found = [candidate for group in groups for candidate in group]
    if not found or len({item.name for item in found}) < len(found) or any(item.adaptive for item in found):
        raise ArgumentError("candidates must be at least one, with distinct names, and none adaptive.")
    return groups


def _under(fitter: Fitter, criterion: Criterion | None) -> Fitted:
    return Fitted(fitter, fitter.under(criterion))


def _finished(part: Fitted) -> Fitted:
    criterion, training = part.fit.criterion, part.fitter.training
    if criterion == ONE_STEP and training.ny > 1 and not training.complete:
        criterion = OneStep(loss="det")  # the same minimum but for the gaps, whose exact likelihood would take minutes
    return _under(part.fitter.continued(_ITERATIONS_TO_CONVERGE), criterion)


def _refitted(part: Fitted, criterion: Criterion) -> Fit:
    """The fit under another criterion; the same fit for an output with no input, or one that diverges under it."""
    with suppress(IdcontrolError):
        return part.fitter.under(criterion) if part.fitter.training.nu else part.fit
    return part.fit


def _fit_group(fitter: Fitter, group: list[Candidate]) -> list[Fitted | str]:
    results: list[Fitted | str] = []
    for candidate in group:
        try:
            results.append(_under(fitter, candidate.criterion))
        except IdcontrolError as cause:
            results.append(str(cause))
    return results
