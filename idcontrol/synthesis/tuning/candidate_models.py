"""The models that `design` chooses among, each on all the record's signals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from idcontrol._parallel import in_parallel
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, IdcontrolError
from idcontrol.identify.criteria.definitions import OneStep, matched
from idcontrol.identify.estimators.foreign import as_method
from idcontrol.identify.fitting.fitter import ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING, Fitter
from idcontrol.identify.records.statements import Knowledge
from idcontrol.identify.results.fit import Fit
from idcontrol.identify.structures.base import Method, Structure
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.search.fitted import Fitted
from idcontrol.inference.search.groupings import Estimate
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.mpc.problem.objective import Objective
from idcontrol.synthesis.tuning.candidate import Candidate
from idcontrol.synthesis.tuning.closed_loop import ClosedLoop

_USUAL = 3  # of the search's models: further ones are too unlikely to give the best loop
_MOST_FOR_CLOSED_LOOP = 20  # parameters: each costs a controller in every iteration


@dataclass(frozen=True, eq=False)
class CandidateModel:
    """`fit` is on the signals that vary, and comes from `source`, if any. `detune` is the candidate's own."""

    name: str
    model: InnovationModel
    fit: Fit
    source: Estimate | Fitter | None
    detune: float = 1.0
    local: Sequence[InnovationModel] = ()
    """Of a nonlinear model, at each level of the plausible plants."""

    @property
    def one_step(self) -> bool:
        """Whether it is a plain fit of the one-step errors."""
        return isinstance(self.fit.criterion, OneStep | None)


def usual_candidates(inference: Inference) -> list[CandidateModel]:
    """The most likely models of the search, of families that supply some of the plausible plants."""
    best, *others = inference.estimates
    likely = [item for item in others if all(p.family in inference.origins[p.outputs[0]] for p in item.parts)]
    found = [
        best,
        *(Estimate(item.training, [part.converged() for part in item.parts]) for item in likely[: _USUAL - 1]),
    ]
    names = (f"{item.name}, {'multi-step' if item.is_multi_step else 'one-step'}" for item in found)
    return [embedded(inference, name, item.fit, item) for name, item in zip(names, found, strict=True)]


def given_candidates(
    inference: Inference, given: Sequence[Candidate | Method], closed_loop: ClosedLoop, jobs: int
) -> tuple[list[CandidateModel], dict[str, str]]:
    """The user's candidates, the best by BIC first, and for each that cannot be fitted the reason.

    A small bare structure is also fitted under `closed_loop`, if the models use all the signals.
    """
    signals, objective, training = inference.signals, closed_loop.objective, inference.training
    whole = (training.ny, training.nu) == (signals.named.y.shape[1], signals.named.u.shape[1])
    if training.ny < signals.named.y.shape[1]:
        weight = objective.sized(signals.named.y.shape[1], len(signals.manipulated)).Q
        objective = Objective(objective.horizon, output_weight=weight[np.ix_(signals.outputs, signals.outputs)])
    groups, found, failures = as_candidates(given, objective), [], {}
    effort = 5 * ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING
    tasks = [(Fitter(training, g[0].structure, *effort, loose=True, regularise=g[0].regularise), g) for g in groups]
    for item, group, results in zip(given, groups, in_parallel(_fit_group, tasks, jobs), strict=True):
        for candidate, result in zip(group, results, strict=True):
            if isinstance(result, str):
                failures[candidate.name] = result
            else:
                found.append(embedded(inference, candidate.name, result.fit, result.fitter, candidate.detune))
        first = results[0]
        if (
            whole
            and isinstance(item, Structure)
            and isinstance(first, Fitted)
            and first.fit.free_parameters <= _MOST_FOR_CLOSED_LOOP
        ):
            with suppress(IdcontrolError, np.linalg.LinAlgError):
                fitter = first.fitter.continued(first.fitter.max_iterations)
                found.append(
                    embedded(inference, f"{item}, closed-loop", closed_loop._minimise_on(fitter, inference), fitter)
                )
    return sorted(found, key=lambda item: item.fit.bic), failures


def as_candidates(given: Iterable[Candidate | Method], objective: Objective) -> list[list[Candidate]]:
    """The candidates for each item. A bare structure stands for its one-step and its matched fit."""
    groups: list[list[Candidate]] = []
    for number, item in enumerate(given, start=1):
        if isinstance(item, Structure):
            groups.append(
                [Candidate(f"{item}, one-step", item), Candidate(f"{item}, matched", item, matched(objective))]
            )
        elif isinstance(item, Candidate | Method):
            groups.append([item if isinstance(item, Candidate) else Candidate(repr(item), item)])
        else:
            groups.append([Candidate(f"{as_method(item)}, candidate {number}", item)])
    found = [candidate for group in groups for candidate in group]
    if not found or len({item.name for item in found}) < len(found) or any(c._only_for_compare for c in found):
        raise ArgumentError(
            "candidates must be at least one, with distinct names, none adaptive and no controller. Only compare takes "
            "their settings of the MPC, or a word as their criterion."
        )
    if any(item.known for item in found):
        raise ArgumentError("What is known binds all the candidates of a design. Give it as design(known=...).")
    return groups


def stated_by_all(groups: Sequence[Sequence[Candidate]], record: Data) -> Knowledge:
    """What the fixed values and bounds of every candidate say of a pair. The plausible plants must then obey it too."""
    methods, names = [group[0]._method for group in groups], (record.output_names, record.input_names)
    first, *rest = (item._statements(*names) if isinstance(item, Structure) else {} for item in methods)
    return {place: pair for place, pair in first.items() if all(other.get(place) == pair for other in rest)}


def embedded(
    inference: Inference, name: str, fit: Fit, source: Estimate | Fitter | None, detune: float = 1.0
) -> CandidateModel:
    if isinstance(fit.model, NonlinearModel):
        signals, levels = inference.signals, inference.levels
        points = [item.u_op for item in levels.local] if levels else [fit.model.u_op]
        local = [signals.embedded(fit.model.linear_at(*fit.model.steady_state(u))) for u in points]
        return CandidateModel(name, inference.widened(fit.model), fit, None, detune, local)
    return CandidateModel(name, inference.signals.embedded(fit.model, inference.held), fit, source, detune)


def _fit_group(fitter: Fitter, group: list[Candidate]) -> list[Fitted | str]:
    results: list[Fitted | str] = []
    for candidate in group:
        try:
            results.append(Fitted(fitter, fitter.under(candidate._criterion)))
        except IdcontrolError as cause:
            results.append(str(cause))
    return results
