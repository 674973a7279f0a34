"""A design from its tuning, and a new one with some pairs changed: by the user, or as a log shows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._parallel import Progress, phase
from idcontrol._threads import one_blas_thread
from idcontrol.errors import ArgumentError, warn
from idcontrol.identify.records.statements import QUANTITIES, pair_name
from idcontrol.inference.changes.examination import Examination, examine
from idcontrol.inference.changes.logs import Logs, read_log
from idcontrol.inference.changes.refit import Refit
from idcontrol.inference.posterior.edits import as_sample, pair_edit
from idcontrol.inference.posterior.inference import Inference
from idcontrol.synthesis.basis import Basis
from idcontrol.synthesis.experiment.in_service import doubted_pairs, small_test
from idcontrol.synthesis.explanation.tables import doubts_of_the_records, explain
from idcontrol.synthesis.outcome import Outcome, Request, synthesise
from idcontrol.synthesis.result import Design
from idcontrol.synthesis.tuning.defaults import uncontrolled, without_dependent_outputs
from idcontrol.synthesis.tuning.risk import instability, mean_cost

_NOTICEABLE = 1.01  # a ratio of costs
_OLD = "The model before the update"


def tuned(inference: Inference, request: Request, notes: list[str], progress: Progress | None) -> Design:
    """Search the models and tunings, and explain the best."""
    outcome = synthesise(inference, request, progress)
    doubts = doubts_of_the_records(outcome)
    reviser = None if inference.levels else Reviser(Basis.of(outcome, request, notes, doubts))
    return explain(outcome, notes, doubts)._with(_redo=reviser)


class Reviser:
    """Does the work of `Design.with_pair` and `Design.update`."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def with_pair(self, design: Design, output: str | int, source: str | int, response: Any) -> Design:
        basis = self.basis.following(design.objective)
        edit, note = pair_edit(basis.inference, output, source, response)
        with one_blas_thread():
            basis = basis.edited([edit], [[edit]] * len(basis.inference.plants))
            if not basis.inference.moved:
                raise ArgumentError(
                    "Without this pair no input has a clear effect, so there is nothing to control with."
                )
            outcome, retuned, lost = _retuned(replace(basis, notes=[*basis.notes, note]), None)
            result = _explained(outcome, retuned)
        for doubt in [*lost, *result.doubts]:
            warn(doubt)
        return result

    def update(self, design: Design, log: Logs, seed: int, progress: Progress | None) -> Design:
        basis = self.basis.following(design.objective)
        signals, model = basis.inference.signals, basis.plant_model
        with one_blas_thread():
            records, faults = read_log(log, model, signals.manipulated, basis.request.periods)
            found = examine(model, records, signals.manipulated, basis.plants())
            refit, doubted = Refit(found.evidence, signals), doubted_pairs(basis.inference, found.evidence)
            running = design.controller(supervised=False)
            test = small_test(basis.inference, found.evidence, doubted, running, seed) if doubted.pairs.any() else None
            if refit.pairs:
                result, reasons = _updated(basis, refit, seed, phase(progress, 0.3, 1.0))
            else:
                result = design._with(doubts=[doubt for doubt in design.doubts if doubt not in basis.of_the_log])
                reasons = ["The log shows no change in what it tests, so the model and the tuning are as they were."]
        doubts = [*found.nonlinear, *found.ambiguities(), *found.unread(), *_beyond_the_model(found, refit)]
        if test:
            names = ", ".join(repr(signals.named.input_names[signals.inputs[j]]) for j in doubted.inputs)
            doubts += [f"The log cannot judge all effects of {names}. To settle that, record {test}.", *test.doubts]
        reasons, earlier = [*found.changes(), *reasons], basis.of_the_log
        faults = [fault for fault in faults if fault not in basis.inference.notes]
        assert result._redo is not None
        result = result._with(
            reasons=[*reasons, *(line for line in result.reasons if line not in earlier)],
            notes=[*(note for note in result.notes if note not in earlier), *faults],
            doubts=[*result.doubts, *doubts],
            changes=_old_beside_new(design.pairs, result.pairs, refit),
            next_experiment=test,
            _redo=Reviser(replace(result._redo.basis, of_the_log=[*reasons, *faults, *doubts])),
        )
        if progress:
            progress(100, 100)
        for doubt in [*faults, *result.doubts]:
            warn(doubt)
        return result


def _retuned(basis: Basis, progress: Progress | None) -> tuple[Outcome, Basis, list[str]]:
    """Return the outcome of tuning its model alone, the new basis, and a sentence on any output that is given up."""
    inference, request = basis.inference, basis.request
    objective = without_dependent_outputs(inference, request.objective)
    lost = [] if objective is request.objective else uncontrolled(inference, objective)
    request = request._replace(objective=objective, revised=True)
    outcome = synthesise(inference, request._replace(ready=[basis.candidate()]), progress)
    issued = outcome.finalists.objective(outcome.chosen)
    return outcome, replace(basis, request=request, issued=issued, notes=[*basis.notes, *lost]), lost


def _explained(outcome: Outcome, basis: Basis) -> Design:
    quick = ["The trial was not run again, so the costs are those of the loop without its limits and prices."]
    notes = [*basis.notes, *quick * (not outcome.finalists.runs_the_trial)]
    return explain(outcome, notes, basis.doubts, basis.outdated)._with(_redo=Reviser(basis))


def _updated(basis: Basis, refit: Refit, seed: int, progress: Progress | None) -> tuple[Design, list[str]]:
    """Return the design for the changed plant, and a sentence on what the change of the model gains."""
    rng, plants = np.random.default_rng(seed), basis.inference.plants
    edits = [refit.edits(plants.system(k), rng if k else None) for k in range(len(plants))]
    changed = basis.edited(refit.edits(as_sample(basis.fit.model)[0].system), edits)
    outcome, retuned, _ = _retuned(replace(changed, outdated=True), progress)
    search, chosen = outcome.search, outcome.chosen
    old = search.tuning(chosen.setting._replace(candidate=replace(basis.candidate(), name=_OLD)), chosen.factor)
    reasons = []
    if old and (share := instability(search.completed(old).scores)) > instability(chosen.scores):
        reasons = [f"With the old model, this loop would be unstable on {share:.0%} of the plants that fit the log."]
    elif old and (times := mean_cost(old.scores) / mean_cost(chosen.scores)) > _NOTICEABLE:
        reasons = [f"With the old model, this loop would cost {times:.2f} times as much while no limit is active."]
    return _explained(outcome, retuned), reasons


def _beyond_the_model(found: Examination, refit: Refit) -> Iterator[str]:
    named = found.records[0]
    for i, own in found.evidence.outputs.items():
        for j in (j for j in own.wrong if (i, j) not in refit.pairs):
            yield (
                f"The model cannot take {pair_name(named.output_names[i], named.input_names[j])}, since one of those "
                "signals did not vary in the design's record. Design again, from that record and the log."
            )


def _old_beside_new(old: pd.DataFrame, new: pd.DataFrame, refit: Refit) -> pd.DataFrame:
    rows = [i * old["input"].nunique() + j for i, j in refit.pairs]
    figures = {f"{age}_{name}": table[name] for name in QUANTITIES for age, table in (("old", old), ("new", new))}
    return old[["output", "input"]].assign(**figures).iloc[rows].reset_index(drop=True)
