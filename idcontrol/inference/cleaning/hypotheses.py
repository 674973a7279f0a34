"""Which of the faults that a record's signals suggest are real.

A suspect is a hypothesis. Each output's impulse response is fitted with the suspect's rows and without them, and both
models predict the rows on which the two agree. It is a fault only if the model without them does that clearly better.
So what the inputs explain is no fault, and neither is a pulse of an input that an output answers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._parallel import in_parallel
from idcontrol.data.faults import LONGEST_SPIKE, Fault
from idcontrol.data.range_ends import unwrapped
from idcontrol.data.record import Data
from idcontrol.errors import IdcontrolError
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.regression.repeated_inputs import ALIKE, repeat_lags
from idcontrol.inference.cleaning.disturbed_rows import LONGEST_RESPONSE_SET_ASIDE, MISFIT
from idcontrol.inference.impulse.response import CONVINCING, ImpulseResponse

FEWEST_SAMPLES = 20
_CLEARLY_BETTER = 30.0  # in deviance: the model without the rows gains up to half of this by being fitted to the rest
_SAME_HEIGHT = 1.1  # the ratio within which pulses of an input count as one test signal
_MOST = 0.75  # of the moves or the changes: the ends of a record cut some off
_ALL_RESPONSES = 0.25  # of a record: the most that a first fit goes without, however many inputs were unknown
_MOST_SUSPECTS = 12  # each costs a fit; many short records are judged by their largest

Point = tuple[ArrayLike, ArrayLike] | None


class _Suspect(NamedTuple):
    record: int
    fault: Fault


def confirmed(records: list[Data], point: Point, at_rest: bool | None, jobs: int) -> list[list[Fault]]:
    """For each record, its `faults` but those whose rows can be kept without harm to the rest."""
    found = [_Suspect(number, part) for number, record in enumerate(records) for part in _separate(record)]
    doubtful = [item for item in found if item.fault.spoils_rows and not item.fault.is_code and records[0].u.size]
    doubtful = [item for item in doubtful if item.fault.kind != "held" or _in_step(records[item.record], item.fault)]
    for suspect in sorted(doubtful, key=lambda item: -len(item.fault.rows))[:_MOST_SUSPECTS]:
        others = [item for item in found if item is not suspect]
        without, kept = (_without(records, faults) for faults in (found, others))
        names = records[0].output_names
        outputs = [names.index(suspect.fault.signal)] if suspect.fault.signal in names else range(len(names))
        tasks = [(without, kept, i, point, at_rest) for i in outputs]
        # Values that repeat exactly are evidence in themselves, so any gain confirms that they are held.
        if not sum(in_parallel(_gain, tasks, jobs)) > _CLEARLY_BETTER * (suspect.fault.kind != "held"):
            found = others
    return [_joined([item.fault for item in found if item.record == number]) for number in range(len(records))]


def without_faults(record: Data, faults: Sequence[Fault]) -> Data:
    """The record with bad outputs missing and bad inputs held. While an input is unknown for long, no output counts."""
    u, y = record.u.copy(), record.y.copy()
    for fault in sorted((fault for fault in faults if fault.spoils_rows), key=lambda fault: fault.kind == "wrapped"):
        if fault.signal in record.input_names:
            u[fault.rows, record.input_names.index(fault.signal)] = np.nan
            for start, stop in fault.stretches:
                y[start : stop + 1 if stop - start > LONGEST_SPIKE else start] = np.nan
        elif fault.kind == "wrapped":
            values = y[:, record.output_names.index(fault.signal)]
            values[:] = unwrapped(values, fault.value)
        else:
            y[fault.rows, record.output_names.index(fault.signal)] = np.nan
    for values in u.T:
        known = ~np.isnan(values)
        values[:] = values[np.maximum.accumulate(np.where(known, np.arange(len(u)), known.argmax()))]
    return record.replace(u=u, y=y) if faults else record


def unknown_inputs(record: Data, faults: Sequence[Fault]) -> list[slice]:
    """The rows of each long fault of an input."""
    stretches = (stretch for fault in faults if fault.signal in record.input_names for stretch in fault.stretches)
    return [slice(int(start), int(stop)) for start, stop in stretches if stop - start > LONGEST_SPIKE]


def without_responses(record: Data, ends: Sequence[int]) -> Data:
    """Without the outputs after these `ends` of unknown inputs, for as long as any response is set aside."""
    y = record.y.copy()
    for end in ends:
        y[end : end + int(min(LONGEST_RESPONSE_SET_ASIDE, _ALL_RESPONSES / len(ends)) * len(y))] = np.nan
    return record.replace(y=y) if ends else record


def impulse_response(training: TrainingSet) -> ImpulseResponse:
    """A dead time that reaches the repetition of its input by another is accepted only on convincing evidence."""
    model, repeats = ImpulseResponse(training).fitted(), repeat_lags(training.input_repeats, ALIKE)
    if all(settings.delay <= repeats[j] / 2 for j, settings in model.settings.items()):
        return model
    prompt = ImpulseResponse(training, repeats / 2).fitted()
    return model if model.evidence > prompt.evidence_on_rows_of(model) + CONVINCING else prompt


def _in_step(record: Data, held: Fault) -> bool:
    """Whether a held output changes only a fixed time after the inputs' moves. No plant has a rhythm of its own."""
    values = record.y[:, record.output_names.index(held.signal)]
    changes, moves = np.abs(np.diff(values)) > 0, np.diff(record.u, axis=0) != 0
    rows = len(moves)
    spectrum = np.fft.rfft(changes, 2 * rows)[:, None] * np.fft.rfft(moves, 2 * rows, axis=0).conj()
    answered = np.fft.irfft(spectrum, axis=0)[:rows].max(axis=0).round()  # at each input's likeliest delay
    answering = answered > _MOST * moves.sum(axis=0)
    return bool(answered[answering].sum() > _MOST * changes.sum())


def _separate(record: Data) -> Iterator[Fault]:
    """The record's faults. An input's spikes of one height may be a test, and are judged apart from the others."""
    for fault in record.faults:
        if fault.kind != "spike" or fault.signal not in record.input_names:
            yield fault
            continue
        values, stretches = record.u[:, record.input_names.index(fault.signal)], fault.stretches
        heights = np.log([np.abs(values[start:stop] - np.median(values)).max() + 1e-300 for start, stop in stretches])
        alike = np.abs(heights[:, None] - heights) < np.log(_SAME_HEIGHT)
        repeated = np.repeat(alike[alike.sum(axis=1).argmax()], np.diff(stretches)[:, 0])
        for rows in (fault.rows[repeated], fault.rows[~repeated]):
            yield from [replace(fault, rows=rows, value=values[rows[0]])] if len(rows) else []


def _joined(faults: list[Fault]) -> list[Fault]:
    """With all the spikes of a signal as one fault again."""
    joined: dict[object, Fault] = {}
    for fault in faults:
        key = fault.signal if fault.kind == "spike" else fault
        first = min(joined.get(key, fault), fault, key=lambda item: item.rows[0])
        joined[key] = replace(first, rows=np.union1d(joined.get(key, fault).rows, fault.rows))
    return list(joined.values())


def _without(records: list[Data], suspects: list[_Suspect]) -> list[Data]:
    """The response to an input that was unknown for long is left out too, or it would outweigh any suspect."""
    versions = []
    for number, record in enumerate(records):
        faults = [suspect.fault for suspect in suspects if suspect.record == number]
        version, codes = without_faults(record, faults), [fault for fault in faults if fault.is_code]
        versions.append(without_responses(version, [gap.stop for gap in unknown_inputs(record, codes)]))
    return versions


def _gain(without: list[Data], kept: list[Data], output: int, point: Point, at_rest: bool | None) -> float:
    """The deviance that one output's model gains by leaving a suspect out, on the rows that both versions have."""
    rest = _model(without, output, point, at_rest)
    if rest is None:  # the suspect is all that the record has to tell
        return -np.inf
    whole = _model(kept, output, point, at_rest)
    if whole is None:
        return np.inf
    seen = [~np.isnan(first + second) for first, second in zip(rest.y, whole.y, strict=True)]
    # Two fits of a record with little noise differ by what each misses of the response, whatever the suspect is.
    misfit = MISFIT**2 * max(model.explained_variance for model in (rest, whole))
    (with_it, count), (without_it, _) = (m.deviance_on(seen, max(rest.skip, whole.skip), misfit) for m in (whole, rest))
    return count * (with_it - without_it)


def _model(records: list[Data], output: int, point: Point, at_rest: bool | None) -> ImpulseResponse | None:
    """None if these records allow no fit."""
    with suppress(IdcontrolError, np.linalg.LinAlgError):
        inputs = range(records[0].u.shape[1])
        own = point and (point[0], np.broadcast_to(np.asarray(point[1]), records[0].y.shape[1:])[[output]])
        training = TrainingSet([record.part(inputs, [output]) for record in records], own, at_rest)
        return impulse_response(training) if training.observed[0] >= FEWEST_SAMPLES else None
    return None
