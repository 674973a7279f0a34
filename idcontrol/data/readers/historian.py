"""Historians' layouts: a quality or time column for each tag, and the long form of tag, time and value."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol._checks import Array
from idcontrol.data.places import Places
from idcontrol.data.readers.table import Column, Log, Table, fold, without_unit
from idcontrol.data.readers.timestamps import is_timestamp
from idcontrol.data.readers.values import MISSING_WORDS, is_number

_TIME_NAME = re.compile(r"^t$|^(date)?time(stamp)?(\.?\d+)?$|[_.:/-](date)?time(stamp)?$|timestamp|^date$|^zeit$")
_QUALITY_NAME = re.compile(r"qual(ity|ität)?(code|flag)?(\.?\d+)?$|(status|flag)(\.?\d+)?$|(^|[_.:/-])q$")
_VALUE_NAME = re.compile(r"^_?(value|val|state|wert|pv|reading|measurement)$")
_NOT_GOOD = re.compile(r"b|u|(bad|uncertain|questionable|suspect|invalid|fail|error|stale).*")
_OPC_GOOD = 192  # OPC quality codes from here to 255 are good
_MOST_CODES = 8
_ROWS_FOR_A_TAG = 4  # on average, at least: a column of cells that hardly repeat holds remarks and not tags


class LongForm(NamedTuple):
    """The positions of the columns, and the tag of each row."""

    tag: int
    value: int
    tags: Array


def is_time_name(name: str) -> bool:
    """Whether a column's name says that it holds times."""
    return bool(_TIME_NAME.search(without_unit(name)))


def time_columns(table: Table, heading: Sequence[str]) -> list[int]:
    """The columns that hold times, by their names or by their cells."""

    def stamp(cell: str) -> bool:
        return is_timestamp(cell) and not is_number(cell)

    return [
        position
        for position, name in enumerate(heading)
        if position == table.time or is_time_name(name) or _mostly(table, position, stamp)
    ]


def number_columns(table: Table, heading: Sequence[str]) -> list[int]:
    """The columns that hold signals: numbers or switch states that are neither times nor quality codes."""

    def value(cell: str) -> bool:
        return is_number(cell) or cell.lower() in ("true", "false", "on", "off")

    times = time_columns(table, heading)
    return [
        position
        for position in range(len(heading))
        if position not in times
        and (not table.sample or _mostly(table, position, value))
        and not (is_quality_name(heading[position]) and _mostly(table, position, lambda cell: cell in ("0", "192")))
    ]


def is_quality_name(name: str) -> bool:
    """Whether a column's name says that it judges the values before it."""
    return bool(_QUALITY_NAME.search(fold(name)))


def marked_bad(flags: Column, flag_name: str, name: str, places: Places, log: Log) -> Array:
    """The rows that a quality column does not call good. A column of other numbers or words marks none."""
    cells = pa.chunked_array([flags]) if isinstance(flags, np.ndarray) else flags
    cells = pc.utf8_lower(cells.cast(pa.string()).fill_null(""))
    counts = {item["values"]: item["counts"] for item in pc.value_counts(cells).to_pylist()}
    codes = {cell: float(cell) for cell in counts if re.fullmatch(r"\d+(\.\d*)?(e[-+]\d+)?", cell)}
    bad = [cell for cell in counts if cell not in codes and (_NOT_GOOD.fullmatch(cell) or cell in MISSING_WORDS - {""})]
    if codes and len(codes) <= _MOST_CODES and all(code.is_integer() for code in codes.values()):
        usual = codes[max(codes, key=counts.__getitem__)]
        if any(_OPC_GOOD <= code < 256 for code in codes.values()) and max(codes.values()) < 256:
            bad += [cell for cell, code in codes.items() if code < _OPC_GOOD]
        elif usual in (0, 1) and "qual" in fold(flag_name):  # systems differ on which of the two is good
            bad += [cell for cell, code in codes.items() if code != usual]
    rows = pc.is_in(cells, pa.array(bad, pa.string())).to_numpy()
    if rows.any():
        log.warn(
            f"{flag_name!r} marks {name} as {str(flags[int(rows.argmax())])!r} in {places.name(rows)}; taken as "
            "missing. To keep those values, give quality=False."
        )
    return rows


def long_form(table: Table, heading: Sequence[str], names: Sequence[str] | None) -> LongForm | None:
    """The layout, if a column holds some of these `names` as its cells; with None, if its cells look like tags."""
    numbers, times = number_columns(table, heading), time_columns(table, heading)
    named = [position for position, name in enumerate(heading) if _VALUE_NAME.match(without_unit(name))]
    if not table.sample or not times or (len(named) != 1 and len(numbers) != 1):
        return None
    value = (named or numbers)[0]
    for position in range(len(heading)):
        if position in (value, *times, *numbers) or is_quality_name(heading[position]):
            continue
        column = table.load([position], Log(quiet=True)).columns[position]
        if not isinstance(column, np.ndarray):
            column = column.fill_null("")
            tags = [tag for tag in pc.unique(column).to_pylist() if tag]
            repeats = 1 < len(tags) <= len(column) / _ROWS_FOR_A_TAG and len(heading) > 2 and bool(named)
            if repeats if names is None else {fold(tag) for tag in tags} & {fold(name) for name in names}:
                return LongForm(position, value, column.to_numpy())
    return None


def _mostly(table: Table, position: int, test: Callable[[str], bool]) -> bool:
    cells = [
        row[position] for row in table.sample if position < len(row) and row[position].lower() not in MISSING_WORDS
    ]
    return 2 * sum(map(test, cells)) > len(cells)
