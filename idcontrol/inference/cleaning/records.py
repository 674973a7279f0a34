"""Records without their bad rows, which are found against the regularised impulse response of each output."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array
from idcontrol._parallel import Progress, in_parallel
from idcontrol.data.faults import LONGEST_SPIKE, Fault, by_kind, summarise
from idcontrol.data.record import Data, as_records
from idcontrol.identify.records.statements import Knowledge
from idcontrol.identify.records.training import TrainingSet
from idcontrol.inference.cleaning.disturbed_rows import set_aside
from idcontrol.inference.cleaning.hypotheses import (
    FEWEST_SAMPLES,
    confirmed,
    impulse_response,
    unknown_inputs,
    without_faults,
    without_responses,
)
from idcontrol.inference.cleaning.outages import cut_at, cut_like, cuts, describe_outages, outages, regrouped
from idcontrol.inference.impulse.response import ImpulseResponse
from idcontrol.inference.impulse.same_row import settle_same_row_responses

_TREATMENT = {
    "upset": "The jump was taken out, and its rows set aside.",
    "noisy": "Those rows were set aside, and any change of level across them taken out.",
    "wrapped": "It was unwrapped, so give the controller unwrapped readings too.",
    "held": "Only the reports were used.",
    "dead band": "Only the stored values were used.",
}
_KEPT = "The values were kept, but small movements and the noise are lost."


class CleanOutput(NamedTuple):
    """The impulse response of one output, and for each record its values without its faults."""

    model: ImpulseResponse
    y: list[Array]
    faults: list[list[Fault]]


@dataclass(frozen=True, eq=False)
class Cleaned:
    """`training` holds the records without their `faults`, and in pieces where an input was unknown for long.

    `faults` and `outages` go by the records as given. There are no `outputs` where no model can be fitted.
    """

    training: TrainingSet
    faults: list[list[Fault]]
    outputs: list[CleanOutput]
    outages: Sequence[list[slice]] = ()

    @property
    def responses(self) -> list[ImpulseResponse]:
        """Of each output."""
        return [output.model for output in self.outputs]

    def knowing(self, known: Knowledge) -> Cleaned:
        """With these statements binding every fit to `training`."""
        return replace(self, training=self.training.knowing(known))

    @property
    def findings(self) -> list[str]:
        """What was wrong, and what was done about it."""
        return describe_faults(self.faults, self.training.records[0].input_names) + describe_outages(self.outages)


def clean(
    data: Data | Sequence[Data],
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
    progress: Progress | None = None,
    whole: bool = False,
) -> Cleaned:
    """Fit the impulse response to each output, and unless `keep_all` set aside what is wrong with the records.

    Records are also cut after their outages, unless they must stay `whole`.
    """
    records = as_records(data)
    faults = [[] for _ in records] if keep_all else confirmed(records, operating_point, at_rest, jobs)
    # Each spike of an output is judged again below, since some may be the plant's own answer.
    certain = [[f for f in found if f.kind != "spike" or f.signal not in records[0].output_names] for found in faults]
    training = TrainingSet(list(map(without_faults, records, faults)), operating_point, at_rest)
    if not training.nu or training.observed.min() < FEWEST_SAMPLES:
        return Cleaned(training, faults, [])
    lost = [[] if keep_all or whole else outages(record) for record in records]
    gaps = [own + more for own, more in zip(lost, map(unknown_inputs, records, faults), strict=True)]
    training, unknown = _in_pieces(training, gaps, whole)
    with_suspects, inputs = cut_like(list(map(without_faults, records, certain)), training.records), range(training.nu)
    tasks = [
        (
            training.part(inputs, [i]),
            None if keep_all else [record.part(inputs, [i]) for record in with_suspects],
            unknown,
        )
        for i in range(training.ny)
    ]
    outputs = in_parallel(_clean_output, tasks, jobs, progress)
    if keep_all:
        return Cleaned(training, faults, outputs)
    for output in outputs:
        for found, more in zip(certain, regrouped(output.faults, training.records, records), strict=True):
            found += more
    cleaned, by_piece = [], regrouped(certain, records, training.records)
    for number, piece in enumerate(training.records):
        notes = [*piece.notes, *describe_faults([by_piece[number]], piece.input_names)]
        cleaned.append(piece.replace(y=np.column_stack([output.y[number] for output in outputs]), notes=notes))
        cleaned[-1].faults = []  # the suspects that remain have been judged and kept
    return Cleaned(training.on(cleaned), certain, outputs, lost)


def _in_pieces(training: TrainingSet, gaps: list[list[slice]], whole: bool) -> tuple[TrainingSet, list[list[int]]]:
    """The records cut after these gaps in their inputs, and for each piece the ends of the gaps that remain in it.

    A test from rest stays whole, since its few steps do not determine a second start.
    """
    pieces, remaining = [], []
    for record, own in zip(training.records, gaps, strict=True):
        rows = [] if whole or training.at_rest else cuts(record, own)
        pieces += cut_at(record, rows)
        edges = pairwise([0, *rows, len(record)])
        remaining += [[gap.stop - first for gap in own if first < gap.stop < end] for first, end in edges]
    return training.on(list(map(without_responses, pieces, remaining))) if any(gaps) else training, remaining


def describe_faults(faults: Sequence[Sequence[Fault]], input_names: Sequence[str]) -> list[str]:
    """Say for each kind of fault where it is and what was done about it. Inputs and outputs are treated apart."""
    merged = [_with_upsets_merged(found) for found in faults]
    record_of = {fault: number for number, found in enumerate(merged) for fault in found}
    sentences = []
    for of_kind in by_kind(record_of):
        alike = defaultdict[tuple[bool, bool], list[Fault]](list)
        for fault in of_kind:
            alike[fault.signal in input_names, fault.spoils_rows].append(fault)
        parts = []
        for group in alike.values():
            place = f"In record {record_of[group[0]]}, " * (len(faults) > 1 and len(group) == 1)
            parts.append(f"{place}{summarise(group)}. {_treatment(group, input_names)}")
        sentences.append(" ".join(parts) + " The report and `faults` have the rows." * (len(of_kind) > len(alike)))
    return sentences


def _with_upsets_merged(faults: Sequence[Fault]) -> list[Fault]:
    """Return a record's faults with one for all the upsets of each signal."""
    upsets = [fault for fault in faults if fault.kind == "upset"]
    merged = [fault for fault in faults if fault.kind != "upset"]
    for name in dict.fromkeys(fault.signal for fault in upsets):
        of_signal = [fault for fault in upsets if fault.signal == name]
        rows = np.unique(np.concatenate([fault.rows for fault in of_signal]))
        merged.append(Fault("upset", name, rows, max((fault.value for fault in of_signal), key=abs)))
    return merged


def _treatment(alike: Sequence[Fault], input_names: Sequence[str]) -> str:
    """Say what was done about faults of one kind, in inputs or in outputs."""
    first, count = alike[0], sum(len(fault.rows) for fault in alike)
    if not first.spoils_rows:
        return _KEPT
    if first.signal in input_names:
        long = any(np.diff(fault.stretches).max() > LONGEST_SPIKE for fault in alike)
        return f"The last good value was held{', and the fits do not rely on it' * long}."
    return _TREATMENT.get(first.kind, f"Set aside {count} row{'s' * (count > 1)}.")


def _clean_output(training: TrainingSet, with_suspects: list[Data] | None, unknown: list[list[int]]) -> CleanOutput:
    model = impulse_response(training)
    settle_same_row_responses(model)
    y, faults = ([], []) if with_suspects is None else set_aside(model, with_suspects, unknown)
    model.release_memory()
    return CleanOutput(model, y, faults)
