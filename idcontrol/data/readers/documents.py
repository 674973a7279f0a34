"""Nested documents as tables: JSON, JSON Lines, and the groups of channels in an NI TDMS file."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idcontrol.data.readers.sources import frame_table, opening
from idcontrol.data.readers.table import SAMPLE_TIME_NAMES, Log, Table, matches, rises_like_a_clock
from idcontrol.errors import DataError

_RUN_NAME = re.compile(r"(run|experiment|trial|episode)([ _]?(id|number|no))?", re.I)
_NAME_KEYS = ("columns", "names", "header", "headers", "labels", "fields", "keys")
_EPOCH = np.datetime64(0, "us")
_WIDEST_RECORD = 12  # numbers in a list inside a record; a longer list is a signal of its own
_LABEL = re.compile(r"-?\d+(\.\d*)?|\d{4}-\d\d-\d\d.*")  # of a row, where pandas writes a table as nested objects


def json_tables(path: Path, names: Sequence[str], log: Log) -> list[Table] | None:
    """None if the file only begins like JSON, as a printed matrix does."""
    raw = path.read_bytes()
    try:
        try:
            document = json.loads(raw)
        except json.JSONDecodeError as cause:
            if cause.msg != "Extra data":
                raise
            document = _json_lines(cause.doc, path.name, log)
        return _tables(list(_frames(document)), path.name, names, log)
    except (ValueError, RecursionError) as cause:
        if isinstance(cause, DataError):
            raise
        if b"{" not in raw.lstrip()[:20] and path.suffix.lower() not in (".json", ".jsonl", ".ndjson"):
            return None
        raise DataError(f"{path.name} is truncated or is not JSON ({cause}). Export it again.") from None


def tdms_tables(path: Path, names: Sequence[str], log: Log) -> list[Table]:
    """The channels of a group that share a length and a waveform's timing make one table."""
    from nptdms import TdmsFile

    alike: dict[tuple[str, int, float, int], pd.DataFrame] = {}
    with opening(path, "TDMS"), path.open("rb") as file:
        channels = [item for group in TdmsFile.read(file).groups() for item in group.channels() if len(item) > 1]
        starts = [(item.properties.get("wf_start_time", _EPOCH) - _EPOCH) / np.timedelta64(1, "s") for item in channels]
        first = min((start for start in starts if start > 0), default=0.0)  # LabVIEW writes 1904 for an unknown start
        for channel, start in zip(channels, np.maximum(starts, first), strict=True):
            dt, offset = (float(channel.properties.get(key, 0)) for key in ("wf_increment", "wf_start_offset"))
            index = pd.Index(offset + dt * np.arange(len(channel)), name="time") if dt > 0 else None
            timing = (channel.group_name, len(channel), dt, round((start - first + offset) / dt) if dt > 0 else 0)
            frame = alike.setdefault(timing, pd.DataFrame(index=index))
            frame[channel.name], frame.attrs["start"] = channel[:], start
    timed = [name for frame in alike.values() if frame.index.name for name in frame.columns]
    return _tables(list(alike.values()), path.name, names or timed * (len({key[0] for key in alike}) == 1), log)


def _json_lines(text: str, origin: str, log: Log) -> list[Any]:
    *lines, last = (line for line in re.split(r"[\r\n]", text) if line.strip())
    items = [json.loads(line) for line in lines]
    try:
        return [*items, json.loads(last)]
    except json.JSONDecodeError:
        log.warn("skipped", f"Left out the last line of {origin}, which is cut short.")
        return items


def _tables(frames: list[pd.DataFrame], origin: str, names: Sequence[str], log: Log) -> list[Table]:
    """Frames with the same columns are runs of one table. The tables that hold the `names` are read, or the largest."""
    kinds: dict[frozenset[str], list[pd.DataFrame]] = {}
    for frame in (frame for frame in frames if len(frame) > 1 and frame.size):
        kinds.setdefault(frozenset(map(str, frame.columns)), []).append(frame)
    if not kinds:
        raise DataError(f"Found no table in {origin}. Save rows, records or columns of numbers.")
    chosen, wanted = list[frozenset[str]](), set(names)
    for columns in sorted(kinds, key=lambda key: -sum(frame.size for frame in kinds[key])):
        if held := {name for name in wanted if matches(name, list(columns))}:
            chosen, wanted = [*chosen, columns], wanted - held
    chosen = chosen or [max(kinds, key=lambda key: sum(frame.size for frame in kinds[key]))]
    if others := sorted(set().union(*kinds) - set().union(*chosen)):
        log.note(f"{origin} also holds {', '.join(map(repr, others[:10]))}, in other tables. Name them to read them.")
    tables = []
    for runs in (kinds[columns] for columns in chosen):
        first, *later = (
            _table(run[runs[0].columns], f"run {number} of {origin}" if len(runs) > 1 else origin)
            for number, run in enumerate(runs, start=1)
        )
        tables.append(replace(first, later_runs=later))
    return tables


def _table(frame: pd.DataFrame, origin: str) -> Table:
    table = frame_table(frame, origin)
    unnamed = all(isinstance(label, int) for label in frame.columns)
    dt = dict.fromkeys(range(frame.shape[1]), frame.attrs["dt"]) if "dt" in frame.attrs else {}
    headings, start = [[""] * frame.shape[1]] if unnamed else table.headings, frame.attrs.get("start", 0.0)
    return replace(table, headings=headings, sample_times=dt, start=start, time_unit="s" if start else None)


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 1 and not any(isinstance(item, list | dict) for item in node)


def _frames(node: Any) -> Iterator[pd.DataFrame]:
    """Every table in a part of a document."""
    if isinstance(node, dict):
        yield from _frames_of_an_object(node)
    elif _is_column(node):
        yield pd.DataFrame(node)
    elif isinstance(node, list) and node and all(_is_column(item) for item in node):
        yield _matrix(node)
    elif isinstance(node, list):
        records = [fields for item in node if isinstance(item, dict) and (fields := _fields(item, "")) is not None]
        if 2 * len(records) > len(node) > 1:
            yield from _runs(pd.DataFrame(records))
        else:
            yield from (frame for item in node for frame in _frames(item))


def _frames_of_an_object(node: dict[str, Any]) -> Iterator[pd.DataFrame]:
    if len(node) > 1 and all(isinstance(item, dict) and _fields(item, "") for item in node.values()):
        for labels, orient in ((node, "index"), (next(iter(node.values())), "columns")):
            if all(map(_LABEL.fullmatch, labels)):
                yield pd.DataFrame.from_dict(node, orient=orient).reset_index()
                return
    names: list[Any] = next((node[key] for key in node if key.lower() in _NAME_KEYS and _is_column(node[key])), [])
    by_length: dict[int, dict[str, Any]] = {}
    found = []
    for key, item in node.items():
        if not _is_column(item):
            found += [(key, frame) for frame in _frames(item)]
        elif item is not names:
            by_length.setdefault(len(item), {})[key] = item
    frames = []
    for key, frame in found:
        unnamed = all(isinstance(label, int) for label in frame.columns)
        if unnamed and frame.shape[1] == len(names):
            frame, unnamed = frame.set_axis(list(map(str, names)), axis=1), False
        if len(frame) in by_length:  # such as a matrix of outputs beside a vector of times
            labelled = frame.rename(columns=lambda label, key=key: f"{key}[{label}]") if unnamed else frame
            own = by_length[len(frame)]
            own |= {f"{key}.{label}" if label in own else label: values for label, values in labelled.items()}
        else:
            frames.append(frame)
    stated = (item for key, item in node.items() if key.lower() in SAMPLE_TIME_NAMES and isinstance(item, int | float))
    dt = next((item for item in stated if 0 < item < np.inf), None)
    for frame in (*map(pd.DataFrame, by_length.values()), *frames):
        if dt is not None:
            frame.attrs.setdefault("dt", float(dt))
        yield frame


def _matrix(rows: list[list[Any]]) -> pd.DataFrame:
    """Lists of values, each a row; or each a signal, if they are few and long or the first is a clock."""
    if all(isinstance(cell, str) for cell in rows[0]) and not all(isinstance(cell, str) for cell in rows[1]):
        return pd.DataFrame(rows[1:], columns=rows[0])
    frame = pd.DataFrame(rows)
    clock = frame.shape[1] > len(frame) and rises_like_a_clock(pd.to_numeric(frame.iloc[0], errors="coerce").to_numpy())
    return frame.T.infer_objects() if clock or frame.shape[1] > _WIDEST_RECORD * len(frame) else frame


def _fields(record: dict[str, Any], prefix: str) -> dict[str, Any] | None:
    """The values of one sample under dotted names, or None if the object holds whole signals."""
    fields: dict[str, Any] = {}
    for key, item in record.items():
        if isinstance(item, list):
            if len(item) > _WIDEST_RECORD or any(isinstance(part, list | dict) for part in item):
                return None
            fields |= {f"{prefix}{key}[{number}]": part for number, part in enumerate(item)}
        elif isinstance(item, dict):
            if (inner := _fields(item, f"{prefix}{key}.")) is None:
                return None
            fields |= inner
        else:
            fields[prefix + key] = item
    return fields


def _runs(frame: pd.DataFrame) -> list[pd.DataFrame]:
    """The records of each run, if a field numbers the runs."""
    for name in filter(_RUN_NAME.fullmatch, frame.columns):
        if frame[name].nunique() <= len(frame) / 4:
            groups = frame.groupby(name, sort=False, dropna=False)
            return [part.drop(columns=name).reset_index(drop=True) for _, part in groups]
    return [frame]
