"""A log as a model sees it: on the model's signals and sample time, and without its faults."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol._files import PathLike
from idcontrol.data.durations import SECONDS
from idcontrol.data.record import Data, as_records
from idcontrol.errors import DataError, IdcontrolWarning
from idcontrol.identify.regression.long_arx import lagged
from idcontrol.inference.cleaning.cycles import without_cycles
from idcontrol.inference.cleaning.hypotheses import confirmed, without_faults
from idcontrol.inference.cleaning.records import describe_faults
from idcontrol.models.innovation import InnovationModel

Logs = Data | Sequence[Data] | PathLike

_LAGS, _CERTAIN = 4, 5.0  # of the regression that looks for an answer within a row, and in its standard errors
_SHORTEST = 0.05  # of the longest record: a shorter one hardly outlasts its unknown start


class Log(NamedTuple):
    """Records one after another, which begin at the rows `starts`."""

    u: Array
    y: Array
    starts: list[int]
    output_names: Sequence[str]

    @classmethod
    def of(cls, records: Sequence[Data]) -> Log:
        u, y = (np.vstack([getattr(record, name) for record in records]) for name in "uy")
        return cls(u, y, np.cumsum([0, *map(len, records[:-1])]).tolist(), records[0].output_names)


def read_log(
    log: Logs, model: InnovationModel, moved: Sequence[int], periods: Sequence[float]
) -> tuple[list[Data], list[str]]:
    """Return the records as a design would take them, without faults and known cycles, and a sentence on each fault."""
    if isinstance(log, str | os.PathLike):
        from idcontrol.data.readers.reader import read_data

        # The reader would warn of the faults that are set aside below.
        with warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
            log = read_data(log, model.input_names, model.output_names, "time")
    records = [_as_modelled(record, model) for record in as_records(log)]
    short = [record for record in records if len(record) < _SHORTEST * max(map(len, records))]
    records = [record for record in records if record not in short]
    notes = [f"Left out {sum(map(len, short))} rows of the log, in stretches too short to count."] * bool(short)
    # A suspect is judged by fits, and those take no signal that is constant.
    whole = Log.of(records)
    varying = [np.flatnonzero(np.fmax.reduce(item) > np.fmin.reduce(item)).tolist() for item in (whole.u, whole.y)]
    if not varying[1]:
        raise DataError("No output of the log varies, so it tells nothing of the model. Check its columns.")
    faults = confirmed([record.part(*varying) for record in records], None, False, 1)
    sound = [without_faults(record, found) for record, found in zip(records, faults, strict=True)]
    notes += describe_faults(faults, model.input_names)
    if (late := _logged_after_the_move(Log.of(sound), model, moved)).any():
        sound = [item.replace(u=np.where(late, np.vstack([item.u[1:], item.u[-1:]]), item.u)) for item in sound]
        names = ", ".join(map(repr, compress(model.input_names, late)))
        notes.append(f"An output answers in the very row in which {names} moves, so rows were logged after the move.")
    return [without_cycles(record, periods, moved) for record in sound], notes


def _logged_after_the_move(log: Log, model: InnovationModel, moved: Sequence[int]) -> Array:
    """Flag the inputs whose first response shows a row early, as in a historian's record of a fast plant.

    Feedback too ties a move to the outputs of its own row, but with the opposite sign.
    """
    moves, first = np.diff(log.u, axis=0), model.impulse_response(2)[1]
    information, match = np.full((2, moves.shape[1]), [[1e-300], [0.0]])
    for steps, expected in zip(np.diff(log.y, axis=0).T, first, strict=True):
        own = [lagged(values, range(_LAGS + 1)) for values in (*moves.T, steps)]
        regressors = np.vstack([*(rows[:1] for rows in own[:-1]), *(rows[1:] for rows in own)]).T
        rows = np.isfinite(regressors).all(axis=1) & np.isfinite(steps)
        if rows.sum() > 2 * regressors.shape[1]:
            sizes = np.linalg.norm(regressors[rows], axis=0) + 1e-100
            unit, now = regressors[rows] / sizes, slice(len(expected))
            inverse = np.linalg.inv(unit.T @ unit + 1e-9 * np.eye(len(sizes)))
            found = inverse @ (unit.T @ steps[rows])
            weights = expected * sizes[now] / (np.var(steps[rows] - unit @ found) * inverse.diagonal()[now] + 1e-100)
            information, match = information + weights * expected * sizes[now], match + weights * found[now]
    early = (np.abs(match - information) < information / 2) & (match > _CERTAIN * np.sqrt(information))
    return early & np.isin(np.arange(len(early)), moved)


def _as_modelled(record: Data, model: InnovationModel) -> Data:
    """Signals are matched by name if the record has all the model's names, and else by position."""
    if record.time_unit and model.time_unit:
        record = record.replace(dt=record.dt * SECONDS[record.time_unit] / SECONDS[model.time_unit], time_unit=None)
    names, wanted = record.input_names + record.output_names, model.input_names + model.output_names
    u, y = record.u, record.y
    if set(model.input_names) <= set(record.input_names) and set(model.output_names) <= set(record.output_names):
        u = u[:, [record.input_names.index(name) for name in model.input_names]]
        y = y[:, [record.output_names.index(name) for name in model.output_names]]
    elif any(name in wanted and wanted[place : place + 1] != (name,) for place, name in enumerate(names)):
        raise DataError(f"{record} does not match {model}. Give the model's inputs and outputs, under their names.")
    model.check_record(record := Data(u, y, record.dt, check=False))
    labels = {"input_names": model.input_names, "output_names": model.output_names}
    return record.replace(dt=model.dt, time_unit=model.time_unit or record.time_unit, **labels)
