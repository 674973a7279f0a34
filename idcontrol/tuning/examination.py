"""All that `design` learns from the records before it knows the objective."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from idcontrol._checks import Array, signal_indices
from idcontrol._parallel import Progress, in_parallel, phase
from idcontrol.data.quality import Fault
from idcontrol.data.record import Data, as_records
from idcontrol.errors import ArgumentError, DataError
from idcontrol.identify.selection.by_output import fit_families
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.identify.selection.noise_floor import with_noise_floor
from idcontrol.identify.selection.pairs import CLEAR, UNCERTAIN
from idcontrol.identify.selection.survey import OutputSurvey, Survey, survey, without_faults
from idcontrol.identify.training import TrainingSet, checked_operating_point
from idcontrol.tuning.ensemble import Ensemble
from idcontrol.tuning.joint import (
    disputed_pairs,
    has_coloured_noise,
    joint_fits,
    outputs_predict_each_other,
    shares_an_unstable_pole,
    verdicts_in_the_light_of,
    with_joint_stand_ins,
)
from idcontrol.tuning.next_experiment import InsufficientData, Limits, propose
from idcontrol.tuning.stand_ins import StandIns, draw_stand_ins

_FEWEST_SAMPLES = 30  # and ten more for each input


@dataclass(frozen=True, eq=False)
class Examination:
    """`records` are as given. `training` holds the signals that vary, without their `faults`.

    Lists of `inputs`, `outputs`, `measured` and `moved` inputs hold positions in the records. Everything else
    counts the signals of `training`.
    """

    records: list[Data]
    training: TrainingSet
    inputs: list[int]
    outputs: list[int]
    measured: list[int]
    moved: list[int]
    verdicts: Array
    sources: list[list[int]]
    fits: list[dict[str, Fitted]]
    joint_fits: dict[str, Fitted]
    correlation: Array
    ensemble: Ensemble
    faults: list[list[Fault]]
    notes: list[str]

    @property
    def manipulated(self) -> list[int]:
        """The inputs that the controller returns, those that it holds included."""
        return [j for j in range(self.records[0].u.shape[1]) if j not in self.measured]

    @property
    def held(self) -> list[str]:
        """The names of the manipulated inputs whose effect is unknown."""
        return [self.records[0].input_names[j] for j in self.manipulated if j not in self.moved]

    @cached_property
    def acting(self) -> list[int]:
        """The moved inputs, counted among those of `training`."""
        return [self.inputs.index(j) for j in self.moved]

    def widened(self, values: Array, fill: object = 0.0) -> Array:
        """An array that ends in (outputs, inputs) of `training`, for all the records' signals."""
        first = self.records[0]
        wide = np.full((*values.shape[:-2], first.y.shape[1], first.u.shape[1]), fill, dtype=values.dtype)
        wide[..., np.array(self.outputs)[:, None], self.inputs] = values
        return wide


@dataclass(frozen=True)
class Reading:
    """How the records are to be taken: the arguments of `design` that say nothing about the controller."""

    measured: Iterable[str | int] = ()
    operating_point: tuple[ArrayLike, ArrayLike] | None = None
    at_rest: bool | None = None
    keep_all: bool = False
    seed: int = 0
    jobs: int = 1
    smooth_drift: bool = True


def examine(
    data: Data | Sequence[Data], reading: Reading, limits: Limits | None = None, progress: Progress | None = None
) -> Examination:
    """Survey the records, fit each output and draw the stand-ins; or raise `InsufficientData`."""
    records = as_records(data)
    first = records[0]
    measured = signal_indices("measured", reading.measured, first.input_names)
    if len(measured) == first.u.shape[1]:
        raise ArgumentError("The record has no manipulated input, so there is nothing to control with.")
    try:
        found, inputs, outputs, notes = _survey_what_varies(records, measured, reading, phase(progress, 0.0, 0.35))
        verdicts = np.array([[pair.verdict for pair in output.pairs] for output in found.outputs], dtype=object)
        moved = _movable(verdicts, inputs, measured)
        if not moved:
            names = ", ".join(repr(first.input_names[j]) for j in inputs if j not in measured)
            raise DataError(f"The effect of {names} is absent or uncertain: the excitation is too weak.")
    except DataError as cause:
        usable = [record if reading.keep_all else without_faults(record, record.faults) for record in records]
        raise InsufficientData(str(cause), propose(usable, measured, limits)) from None

    used = np.isin(inputs, [*moved, *measured])
    late = (found.delays == 0).any(axis=0) & np.isin(inputs, moved)
    training = _advanced(found.training, late)
    if late.any():
        names = ", ".join(repr(first.input_names[j]) for j in np.compress(late, inputs))
        notes.append(
            f"An output answers in the very row in which {names} moves. It was assumed that each row was logged after "
            "its move, or that the path is faster than a sample, so that the controller sees the answer a sample later."
        )
    sources = [[j for j, pair in enumerate(output.pairs) if pair.modelled and used[j]] for output in found.outputs]
    tasks = [
        (training.part(acting, [i]), output, acting, late, [reading.seed, i], reading.smooth_drift)
        for i, (output, acting) in enumerate(zip(found.outputs, sources, strict=True))
    ]
    fits, blocks = map(
        list, zip(*in_parallel(_model_output, tasks, reading.jobs, phase(progress, 0.35, 0.75)), strict=True)
    )
    innovations = _innovations(found)
    correlation = np.where(np.eye(training.ny), 1.0, innovations.T @ innovations)
    deviations = np.sqrt([next(iter(row.values())).fit.model.covariance[0, 0] for row in fits])
    ensemble = Ensemble(training, blocks, correlation * np.outer(deviations, deviations))
    joint = {}
    if has_coloured_noise(found) or shares_an_unstable_pole(ensemble) or outputs_predict_each_other(innovations):
        evident = np.array([[pair.verdict == CLEAR for pair in output.pairs] for output in found.outputs])
        joint = joint_fits(
            training, np.where(evident, found.delays + late, 1), reading.jobs, phase(progress, 0.75, 0.95)
        )
        ensemble = with_joint_stand_ins(ensemble, joint, reading.seed)
        verdicts = verdicts_in_the_light_of(ensemble, verdicts)
        undisputed = np.where(disputed_pairs(ensemble, verdicts), UNCERTAIN, verdicts)
        # If every effect is disputed, the race still tells whether some loop is safe on all the stand-ins.
        verdicts = undisputed if _movable(undisputed, inputs, measured) else verdicts
        moved = _movable(verdicts, inputs, measured)
    notes += [
        f"Input {first.input_names[j]!r} has no clear effect on any output, so it is held."
        for j in inputs
        if j not in measured and j not in moved
    ]
    notes = [*found.findings, *found.training.assumptions, *notes]
    return Examination(
        records,
        training,
        inputs,
        outputs,
        measured,
        moved,
        verdicts,
        sources,
        fits,
        joint,
        correlation,
        ensemble,
        found.faults,
        notes,
    )


def unknown_inputs(examined: Examination) -> Array:
    """Which of the records' inputs have an uncertain pair."""
    return (examined.widened(examined.verdicts, UNCERTAIN)[examined.outputs] == UNCERTAIN).any(axis=0)


def _movable(verdicts: Array, inputs: list[int], measured: list[int]) -> list[int]:
    return [j for j, column in zip(inputs, verdicts.T, strict=True) if j not in measured and CLEAR in column]


def _survey_what_varies(
    records: list[Data], measured: list[int], reading: Reading, progress: Progress | None
) -> tuple[Survey, list[int], list[int], list[str]]:
    """The survey of the signals that a fit can use, their positions, and a note on each of the others."""
    first, point = records[0], checked_operating_point(reading.operating_point, records[0])
    usable = [record if reading.keep_all else without_faults(record, record.faults) for record in records]
    u = np.vstack([*([point[0]] if point and reading.at_rest is not False else []), *(record.u for record in usable)])
    y = np.vstack([record.y for record in usable])
    reasons_u, reasons_y = _useless(u, keep_first=False), _useless(y, keep_first=True)
    inputs, outputs = ([k for k, reason in enumerate(reasons) if not reason] for reasons in (reasons_u, reasons_y))
    notes = [
        f"Input {name!r} {reason}, so its effect is unknown" + (" and it is held." if j not in measured else ".")
        for j, (name, reason) in enumerate(zip(first.input_names, reasons_u, strict=True))
        if reason
    ]
    notes += [
        f"Output {name!r} {why}, so it is left out."
        for name, why in zip(first.output_names, reasons_y, strict=True)
        if why
    ]
    if not outputs or set(inputs) <= set(measured):
        remedy = " If an input stepped in the very first row, give the values before that in operating_point="
        raise DataError(" ".join(notes).replace(" and it is held", "") + (remedy + ".") * ("is constant" in reasons_u))
    needed, observed = _FEWEST_SAMPLES + 10 * len(inputs), np.sum(~np.isnan(y[:, outputs]), axis=0).min()
    if observed < needed:
        raise DataError(f"It is too short: {observed} samples, where {needed} are the least.")
    parts = [record.part(inputs, outputs) for record in records]
    point = point and (point[0][inputs], point[1][outputs])
    found = survey(parts, point, reading.at_rest, not reading.keep_all, reading.jobs, progress)
    if floor := with_noise_floor(found, reading.seed):
        noisier, note = floor
        found = replace(survey(noisier, point, reading.at_rest, False, reading.jobs), faults=found.faults)
        notes.append(f"{note} A real sensor may need a calmer loop.")
    return found, inputs, outputs, notes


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


def _advanced(training: TrainingSet, late: Array) -> TrainingSet:
    """The records with the `late` inputs a row earlier. The first row stays, since it tells the state of rest."""
    if not late.any():
        return training
    moved = [
        np.where(late, np.vstack([record.u[:1], record.u[2:], record.u[-1:]]), record.u) for record in training.records
    ]
    return training.on([record.replace(u=u) for record, u in zip(training.records, moved, strict=True)])


def _model_output(
    training: TrainingSet, output: OutputSurvey, sources: list[int], late: Array, seed: list[int], smooth_drift: bool
) -> tuple[dict[str, Fitted], StandIns]:
    delays = [output.pairs[j].delay + int(late[j]) for j in sources]
    fits = fit_families(training, output.model, sources, delays, smooth_drift)
    stand_ins = draw_stand_ins(output.model, output.pairs, fits, sources, late, np.random.default_rng(seed))
    output.model.release_memory()
    return fits, stand_ins


def _innovations(found: Survey) -> Array:
    """Those of the flexible models, each of unit length; shaped (samples, outputs)."""
    rows = []
    for model in (output.model for output in found.outputs):
        rows.append(np.concatenate([model.innovations(record, y)[0] for record, y in enumerate(model.y)]))
        model.release_memory()
    errors = np.transpose(rows)
    return errors / (np.linalg.norm(errors, axis=0) + 1e-300)
