"""Tests of one plant that recorded other signals, or at another sample time, as records that one fit can take."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from idcontrol.data.durations import SECONDS
from idcontrol.data.record import Data, as_records
from idcontrol.errors import warn

_NUMBERED = re.compile(r"[uy]\d+")


def joined(data: Data | Sequence[Data]) -> list[Data]:
    """The records at the slowest sample time and on all their signals, which are matched by name. Each change warns."""
    if not isinstance(data, list | tuple) or len(data) < 2 or not all(isinstance(item, Data) for item in data):
        return as_records(data)
    if not _can_be_matched(data):
        return as_records(data)  # which refuses any difference
    unit = data[0].time_unit
    records = [
        r.replace(dt=r.dt * SECONDS[r.time_unit] / SECONDS[unit], time_unit=unit)
        if unit and r.time_unit not in (None, unit)
        else r
        for r in data
    ]
    slowest = max(record.dt for record in records)
    for number, record in enumerate(records):
        if not np.isclose(record.dt, slowest, rtol=1e-3, atol=0):
            warn(f"Record {number} was resampled from dt={record.dt:g} to {slowest:g}, that of the slowest record.")
            records[number] = record.resample(slowest)
    inputs, outputs = (
        tuple(dict.fromkeys(name for record in records for name in getattr(record, names)))
        for names in ("input_names", "output_names")
    )
    return as_records([_on_signals(number, records, inputs, outputs) for number in range(len(records))])


def _can_be_matched(records: Sequence[Data]) -> bool:
    """Numbered signals say nothing of what they are, and tests with no output in common are of different plants."""
    if len({(record.input_names, record.output_names) for record in records}) == 1:
        return True
    inputs, outputs = ({name for r in records for name in getattr(r, kind)} for kind in ("input_names", "output_names"))
    shared = all(set(record.output_names) & set(records[0].output_names) for record in records)
    return shared and not inputs & outputs and not any(map(_NUMBERED.fullmatch, inputs | outputs))


def _on_signals(number: int, records: Sequence[Data], inputs: tuple[str, ...], outputs: tuple[str, ...]) -> Data:
    record = records[number]
    if (record.input_names, record.output_names) == (inputs, outputs):
        return record
    columns = dict(zip(record.input_names + record.output_names, np.hstack([record.u, record.y]).T, strict=True))
    for name in (name for name in inputs if name not in columns):
        level = np.concatenate([r.u[:, r.input_names.index(name)] for r in records if name in r.input_names]).mean()
        warn(f"Record {number} lacks the input {name!r}. It was taken as held at its mean elsewhere, {level:.4g}.")
        columns[name] = np.full(len(record), level)
    u, y = (
        np.array([columns.get(name, np.full(len(record), np.nan)) for name in names]).reshape(-1, len(record)).T
        for names in (inputs, outputs)
    )
    return record.replace(u=u, y=y, input_names=inputs, output_names=outputs)
