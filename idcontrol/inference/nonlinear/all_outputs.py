"""The best nonlinear model of all outputs, on records whose faults have been judged against it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from idcontrol._checks import Array
from idcontrol._parallel import in_parallel
from idcontrol.data.faults import Fault
from idcontrol.data.record import Data
from idcontrol.identify.criteria.definitions import Criterion, MultiStep
from idcontrol.identify.diagnostics.feedback import share_of_feedback
from idcontrol.identify.diagnostics.nonlinearity import widest_stretch
from idcontrol.identify.fitting.by_output import ByOutput, of_one_output
from idcontrol.identify.records.training import TrainingSet, held_out_rows
from idcontrol.identify.results.evidence import model_obeys
from idcontrol.inference.cleaning.hypotheses import without_faults
from idcontrol.inference.cleaning.outages import cut_like, regrouped
from idcontrol.inference.cleaning.records import clean
from idcontrol.inference.nonlinear.estimation import SCREENING, NonlinearFit, Part, Solved, as_fit, assembled
from idcontrol.inference.nonlinear.stepwise import linear_parts, search_output
from idcontrol.inference.nonlinear.structures import structure_of
from idcontrol.inference.search.fitted import Fitted
from idcontrol.inference.search.groupings import Estimate, Grouping

_MISFITS = ("upset", "noisy", "censored")  # faults that may be no more than what a linear model cannot follow
_SLIGHT_BIAS = 0.1  # of the response
_MOST_ENERGY = 0.86  # as a lag has spent after one time constant
_NEARLY_ALL = 0.8  # of an output's range
_ROWS_FOR_THE_SEARCH, _ITERATIONS = 3000, 100


@dataclass(frozen=True, eq=False)
class NonlinearEstimate:
    """A part for each output, beside the best `linear` one of the same make. `training` lacks the `faults`."""

    training: TrainingSet
    parts: Sequence[Part]
    linear: Sequence[Solved]
    faults: list[list[Fault]]
    criterion: Criterion | None

    @cached_property
    def fit(self) -> NonlinearFit:
        return self._fit_of(self.parts)

    @property
    def advantage(self) -> float:
        """In BIC, over the linear parts."""
        plain = [part._replace(solved=found) for part, found in zip(self.parts, self.linear, strict=True)]
        return self._fit_of(plain).bic - self.fit.bic

    def _fit_of(self, parts: Sequence[Part]) -> NonlinearFit:
        structures, inputs = [structure_of(part.solved) for part in parts], [list(part.inputs) for part in parts]
        single = len(parts) == 1 and len(inputs[0]) == self.training.nu
        return as_fit(structures[0] if single else ByOutput(structures, inputs), self.criterion, self.training, parts)

    def held_out(self, horizons: Sequence[int]) -> tuple[Array, Array]:
        """The sums of the squared errors on rows that were left out of the fit, by horizon and output.

        The first are the nonlinear model's, and the second the linear one's.
        """
        left_out = np.concatenate(held_out_rows(self.training))[:, None]

        def squares(fits: Sequence[Solved]) -> Array:
            refits = [found.under(of_one_output(self.criterion), SCREENING, ~left_out) for found in fits]
            errors = [[found.errors_under(MultiStep(steps))[left_out] for found in refits] for steps in horizons]
            return np.sum(np.square(errors), axis=2)

        return squares([part.solved for part in self.parts]), squares(self.linear)


def nonlinear_estimate(
    as_given: Sequence[Data],
    cleaned: TrainingSet,
    faults: list[list[Fault]],
    by_output: Grouping,
    suspect: Collection[str],
    criterion: Criterion | None,
    jobs: int,
    direct: bool = False,
) -> NonlinearEstimate | None:
    """Maps and schedules are sought for the outputs named in `suspect`. None if no output gains by any, or
    if the model would break what is known at some level.

    The records `as_given` have become `cleaned` by a linear model's judgement of their `faults`. Only if `direct`
    may an input act on an output of the same row, which no controller can use.
    """
    named = cleaned.records[0]
    by_output = [
        [p for p in row if max(p.inputs, default=0) < cleaned.nu and not (p.origin or p.fitted.backlash)]
        for row in by_output
    ]
    whole, faults = as_given, regrouped(faults, as_given, cleaned.records)
    as_given = cut_like(whole, cleaned.records)
    certain = [[fault for fault in found if fault.kind not in _MISFITS] for found in faults]
    records = [
        new.replace(y=without_faults(old, own).y)
        for old, new, own in zip(as_given, cleaned.records, certain, strict=True)
    ]
    training = _without_suspects(records, cleaned.at_rest)
    tasks = [
        (
            training.part(row[0].inputs, [i]),
            [part.fitted for part in row],
            named.output_names[i] in suspect,
            of_one_output(criterion),
            direct,
        )
        for i, row in enumerate(by_output)
    ]
    found = [item for item in in_parallel(_search, tasks, jobs) if item]
    if len(found) < training.ny or all(best is plain for best, plain in found):
        return None
    parts = [Part(best, row[0].inputs, [i]) for i, ((best, _), row) in enumerate(zip(found, by_output, strict=True))]
    estimate = NonlinearEstimate(training, parts, [plain for _, plain in found], faults, criterion)
    doubtful = [[f for f in own if f.signal in named.output_names and f.kind in ("spike", *_MISFITS)] for own in faults]
    if any(doubtful):
        sure = [[fault for fault in own if fault not in doubts] for own, doubts in zip(faults, doubtful, strict=True)]
        records = [
            new.replace(y=without_faults(old, own).y) for old, new, own in zip(as_given, records, sure, strict=True)
        ]
        estimate = _cleaned_again(replace(estimate, faults=sure), records, jobs)
    final = _on(replace(estimate, faults=regrouped(estimate.faults, as_given, whole)), estimate.training)
    return final if final and (not cleaned.known or model_obeys(final.fit.model, cleaned.known)) else None


def usual_criterion(linear: Estimate) -> Criterion | None:
    """Errors over a response time, since no such model is exact and the one-step errors hardly see its levels.

    Those would be biased where the noise drives the inputs through a controller. The one-step errors then remain.
    """
    training = linear.training
    if linear.under_feedback:
        # The bias is at most the noise's share in the inputs times its share in the outputs, both in amplitude.
        in_outputs = min(1 - linear.fit.fit_percent(None, None).by_output.min() / 100, 1.0)
        if np.sqrt(share_of_feedback(np.vstack(training.u), linear.innovations)) * in_outputs > _SLIGHT_BIAS:
            return None
    # A resonance rises at once and rings for long, which the energy of its impulse response shows.
    energy = np.cumsum(np.sum((np.diff(linear.step_responses, axis=0) / training.y_scale[:, None]) ** 2, axis=(1, 2)))
    ringing = np.argmax(energy >= _MOST_ENERGY * energy[-1]) * np.isfinite(linear.fit.model.gain).all()
    return MultiStep(int(min(max(linear.response_times.max(), ringing), training.longest // 10)) + 1)


def _search(
    training: TrainingSet, found: Sequence[Fitted], suspect: bool, criterion: Criterion | None, direct: bool
) -> tuple[Solved, Solved] | None:
    """On a stretch of a long record, if one holds nearly all of its range."""
    first = training
    if training.samples > _ROWS_FOR_THE_SEARCH:
        length = max(_ROWS_FOR_THE_SEARCH // len(training.records), 2000)
        widest = [(record, *widest_stretch(record, length)) for record in training.records]
        first = training.on([stretch if share > _NEARLY_ALL else record for record, stretch, share in widest])
    pair = search_output(first, linear_parts(first, found, direct), suspect, criterion)
    if pair is None or first is training:
        return pair
    best, plain = (item.on(training, criterion) for item in pair)
    return (plain if pair[0] is pair[1] else best.refined(criterion), plain) if best and plain else None


def _cleaned_again(estimate: NonlinearEstimate, records: list[Data], jobs: int) -> NonlinearEstimate:
    """The usual cleaning, on the records less what the nonlinear model adds to its own linearisation."""
    model = assembled(estimate.training, estimate.parts)
    simulated = np.hstack([np.vstack([y for y, _ in p.solved.problem.runs(p.solved.values)]) for p in estimate.parts])
    linear = model.linear_at(*model.steady_state())
    added = [
        own - linear.simulate(record.u - record.u[0] + model.u_op)
        for record, own in zip(records, np.split(simulated, np.cumsum(list(map(len, records)))[:-1]), strict=True)
    ]
    found = clean(
        [r.replace(y=r.y - extra) for r, extra in zip(records, added, strict=True)],
        None,
        estimate.training.at_rest,
        jobs=jobs,
        whole=True,
    )
    faults, restored = [], []
    for record, new, extra, sure, own in zip(
        records, found.training.records, added, estimate.faults, found.faults, strict=True
    ):
        names = record.output_names
        own = [fault for fault in own if fault.signal in names]
        read = [replace(f, value=record.y[f.rows[0], names.index(f.signal)]) if f.kind == "spike" else f for f in own]
        faults.append(sure + read)
        restored.append(record.replace(y=new.y + extra))
    return replace(estimate, training=_without_suspects(restored, estimate.training.at_rest), faults=faults)


def _without_suspects(records: list[Data], at_rest: bool) -> TrainingSet:
    for record in records:
        record.faults = []  # they have been judged
    return TrainingSet(records, None, at_rest)


def _on(estimate: NonlinearEstimate, training: TrainingSet) -> NonlinearEstimate | None:
    parts, linear, criterion = [], [], of_one_output(estimate.criterion)
    for part, plain in zip(estimate.parts, estimate.linear, strict=True):
        own = training.part(part.inputs, part.outputs)
        if not ((best := part.solved.on(own, criterion)) and (candidate := plain.on(own, criterion))):
            return None
        parts.append(part._replace(solved=best.under(criterion, _ITERATIONS)))
        linear.append(candidate)
    return replace(estimate, parts=parts, linear=linear)
