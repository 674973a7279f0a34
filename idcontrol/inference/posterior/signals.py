"""Which of a record's signals a model can use, and their cleaned values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array
from idcontrol._parallel import Progress
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, DataError
from idcontrol.identify.diagnostics.feedback import only_answers
from idcontrol.identify.records.statements import Knowledge, by_position, pair_name
from idcontrol.identify.records.training import TrainingSet, checked_operating_point
from idcontrol.inference.cleaning.cycles import without_cycles
from idcontrol.inference.cleaning.hypotheses import without_faults
from idcontrol.inference.cleaning.noise_floor import with_noise_floor
from idcontrol.inference.cleaning.outages import describe_outages
from idcontrol.inference.cleaning.records import Cleaned, clean
from idcontrol.models.innovation import InnovationModel

_FEWEST_SAMPLES = 30  # and ten more for each input


@dataclass(frozen=True)
class Reading:
    """How the records are to be taken: the arguments of `design` that say nothing about the controller."""

    measured: Iterable[str | int] = ()
    operating_point: tuple[ArrayLike, ArrayLike] | None = None
    at_rest: bool | None = None
    keep_all: bool = False
    seed: int = 0
    jobs: int = 1
    nonlinear: bool | None = None
    known: Knowledge = field(default_factory=dict)
    periods: Sequence[float] = ()
    """Of the disturbances' cycles, in samples."""

    def usable(self, records: Sequence[Data]) -> list[Data]:
        """The records without the codes for failed readings."""
        if self.keep_all:
            return list(records)
        return [without_faults(record, [fault for fault in record.faults if fault.is_code]) for record in records]


class OnlyFeedback(DataError):
    """An input does nothing but answer the outputs."""


@dataclass(frozen=True, eq=False)
class Signals:
    """The `records` as given, and the positions in them of the `inputs` and `outputs` that models use."""

    records: list[Data]
    inputs: list[int]
    outputs: list[int]
    measured: list[int]

    @property
    def named(self) -> Data:
        """A record with the names, the sample time and the time unit of all."""
        return self.records[0]

    @property
    def manipulated(self) -> list[int]:
        """The inputs that a controller returns, those that it holds included."""
        return [j for j in range(self.named.u.shape[1]) if j not in self.measured]

    @property
    def steered(self) -> list[int]:
        """The manipulated ones among the inputs that models use, by their places there."""
        return [k for k, j in enumerate(self.inputs) if j not in self.measured]

    @property
    def longest(self) -> Data:
        """The longest record, with the signals that models use."""
        return max(self.records, key=len).part(self.inputs, self.outputs)

    def widened(self, values: Array, fill: object = 0.0) -> Array:
        """An array that ends in the models' (outputs, inputs), for all the records' signals."""
        wide = np.full((*values.shape[:-2], self.named.y.shape[1], self.named.u.shape[1]), fill, dtype=values.dtype)
        wide[..., np.array(self.outputs)[:, None], self.inputs] = values
        return wide

    def embedded(self, model: InnovationModel, held: Sequence[int] = ()) -> InnovationModel:
        """The model on all the signals. Those that it lacks keep their first value, and `held` inputs do nothing."""
        record = self.named
        into_u, into_y = np.eye(record.u.shape[1])[self.inputs], np.eye(record.y.shape[1])[self.outputs]
        acting = into_u * ~np.isin(np.arange(record.u.shape[1]), held)
        first_y = np.nan_to_num(record.y[np.argmax(~np.isnan(record.y), axis=0), np.arange(record.y.shape[1])])
        return InnovationModel(
            model.A,
            model.B @ acting,
            into_y.T @ model.C,
            into_y.T @ model.D @ acting,
            model.K @ into_y,
            into_y.T @ model.covariance @ into_y,
            model.dt,
            np.where(into_u.any(axis=0), model.u_op @ into_u, record.u[0]),
            np.where(into_y.any(axis=0), model.y_op @ into_y, first_y),
            **record.labels,
        )


def usable_signals(records: list[Data], measured: list[int], reading: Reading) -> tuple[Signals, list[str]]:
    """The signals that a fit can use, and a note on each of the others. Raises `DataError` if too little is left."""
    first, point, usable = (
        records[0],
        checked_operating_point(reading.operating_point, records[0]),
        reading.usable(records),
    )
    u = np.vstack([*([point[0]] if point and reading.at_rest is not False else []), *(record.u for record in usable)])
    y = np.vstack([record.y for record in usable])
    reasons_u, reasons_y = _useless(u, keep_first=False), _useless(y, keep_first=True)
    inputs, outputs = ([k for k, reason in enumerate(reasons) if not reason] for reasons in (reasons_u, reasons_y))
    notes = [
        f"Input {name!r} {why}, so its effect is unknown."
        for name, why in zip(first.input_names, reasons_u, strict=True)
        if why
    ]
    notes += [
        f"Output {name!r} {why}, so it is left out."
        for name, why in zip(first.output_names, reasons_y, strict=True)
        if why
    ]
    if not outputs or set(inputs) <= set(measured):
        remedy = " If an input stepped in the very first row, give the values before that in operating_point=."
        raise DataError(" ".join(notes) + remedy * ("is constant" in reasons_u))
    for (i, j), pair in by_position(reading.known, first.output_names, first.input_names).items():
        if (why := reasons_u[j] or reasons_y[i]) and pair.acts:
            raise ArgumentError(
                f"What is known of {pair_name(first.output_names[i], first.input_names[j])} cannot be used: one of "
                f"those signals {why} and has no place in a model. Add a test that moves it, or drop the statement."
            )
    needed, observed = _FEWEST_SAMPLES + 10 * len(inputs), np.sum(~np.isnan(y[:, outputs]), axis=0).min()
    if observed < needed:
        raise DataError(f"It is too short: {observed} samples, where {needed} are the least.")
    for j in (j for j in inputs if j not in measured):
        if all(only_answers(record.u[:, j], record.y[:, outputs], record.u[:, measured]) for record in usable):
            raise OnlyFeedback(
                f"It was taken under feedback, and {first.input_names[j]!r} only answers the outputs. "
                "Such a record shows the controller and not the plant."
            )
    return Signals(records, inputs, outputs, measured), notes


def cleaned_signals(signals: Signals, reading: Reading, progress: Progress | None) -> tuple[Cleaned, list[str]]:
    """The usable signals without their faults, and notes on what else was done or assumed."""
    point = checked_operating_point(reading.operating_point, signals.named)
    point = point and (point[0][signals.inputs], point[1][signals.outputs])
    parts = [
        without_cycles(record.part(signals.inputs, signals.outputs), reading.periods, signals.steered)
        for record in signals.records
    ]
    found, notes = clean(parts, point, reading.at_rest, reading.keep_all, reading.jobs, progress), []
    if floor := with_noise_floor(found, reading.seed):
        found = replace(
            clean(floor[0], point, reading.at_rest, True, reading.jobs), faults=found.faults, outages=found.outages
        )
        notes.append(f"{floor[1]} A real sensor may need a calmer loop.")
    return found.knowing(reading.known), [*describe_outages(found.outages), *found.training.assumptions, *notes]


def advanced(training: TrainingSet, late: Array) -> TrainingSet:
    """The records with the `late` inputs a row earlier. The first row stays, since it tells the state of rest."""
    if not late.any():
        return training
    moved = [
        np.where(late, np.vstack([record.u[:1], record.u[2:], record.u[-1:]]), record.u) for record in training.records
    ]
    return training.on([record.replace(u=u) for record, u in zip(training.records, moved, strict=True)])


def _useless(signals: Array, keep_first: bool) -> list[str]:
    """Why each signal cannot be used, if so. Of collinear ones, `keep_first` keeps enough to span the rest."""
    spans = np.nan_to_num(np.fmax.reduce(signals) - np.fmin.reduce(signals))
    reasons = [
        "" if span > 1e-14 * size else "is constant"
        for span, size in zip(spans, np.abs(np.nan_to_num(signals)).max(axis=0), strict=True)
    ]
    varying = [k for k, reason in enumerate(reasons) if not reason]
    centred = np.nan_to_num(signals[:, varying] - np.nanmean(signals[:, varying], axis=0)) / spans[varying]
    unit = centred / np.linalg.norm(centred, axis=0)
    gram = unit.T @ unit
    for place, k in enumerate(varying):
        others = list(range(place)) if keep_first else [other for other in range(len(varying)) if other != place]
        explained = (
            gram[place, others] @ linalg.pinvh(gram[np.ix_(others, others)]) @ gram[others, place] if others else 0.0
        )
        if explained > 1 - 1e-10:
            reasons[k] = "is collinear with others"
    return reasons
