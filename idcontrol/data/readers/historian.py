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
from idcontrol.data.readers.values import MISSING_WORDS, SWITCH_WORDS, is_number

_TIME_NAME = re.compile(r"^t$|^(date)?time(stamp)?(\.?\d+)?$|[_.:/-](date)?time(stamp)?$|timestamp|^date$|^zeit$")
_QUALITY_NAME = re.compile(r"qual(ity|ität)?(code|flag)?(\.?\d+)?$|(status(_?code)?|flag)(\.?\d+)?$|(^|[_.:/-])q$")
_VALUE_NAME = re.compile(r"^_?(value|val|state|wert|pv|reading|measurement)$")
_NOT_GOOD = re.compile(r"b|u|(bad|uncertain|questionable|suspect|invalid|fail|error|stale).*")
_DA_GOOD = 0xC0  # both bits are set in a good quality of OPC DA, which OPC HDA keeps in its lowest 16 bits
_UA_NOT_GOOD = 0xC000_0000  # either bit is set in an uncertain or bad status code of OPC UA
_MOST_CODES = 16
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
        return not is_number(cell) and is_timestamp(cell)

    return [
        position
        for position, name in enumerate(heading)
        if position == table.time or is_time_name(name) or _mostly(table, position, stamp)
    ]


def number_columns(table: Table, heading: Sequence[str]) -> list[int]:
    """The columns that hold signals: numbers or switch states that are neither times nor quality codes."""

    def value(cell: str) -> bool:
        return is_number(cell) or cell.lower() in SWITCH_WORDS

    times = set(time_columns(table, heading))
    return [
        position
        for position in range(len(heading))
        if position not in times
        and (not table.sample or _mostly(table, position, value))
        and not (is_quality_name(heading[position]) and _mostly(table, position, _is_good_code))
    ]


def is_value_name(name: str) -> bool:
    """Whether a column's name says only that it holds a tag's values."""
    return bool(_VALUE_NAME.match(without_unit(name)))


def is_quality_name(name: str) -> bool:
    """Whether a column's name says that it judges the values before it."""
    return bool(_QUALITY_NAME.search(fold(name)))


def marked_bad(flags: Column, flag_name: str, name: str, places: Places, log: Log) -> Array:
    """The rows that a quality column does not call good. A column of other numbers or words marks none."""
    cells = pa.chunked_array([flags]) if isinstance(flags, np.ndarray) else flags
    cells = pc.utf8_lower(cells.cast(pa.string()).fill_null(""))
    counts = {item["values"]: item["counts"] for item in pc.value_counts(cells).to_pylist()}
    codes = {cell: _code(cell) for cell in counts if is_number(cell) or cell.startswith("0x")}
    bad = [cell for cell in counts if cell not in codes and (_NOT_GOOD.fullmatch(cell) or cell in MISSING_WORDS - {""})]
    if 0 < len(codes) <= _MOST_CODES and None not in codes.values():
        failed = _bad_codes({code or 0: counts[cell] for cell, code in codes.items()}, flag_name)
        bad += [cell for cell, code in codes.items() if code in failed]
    rows = pc.is_in(cells, pa.array(bad, pa.string())).to_numpy()
    if rows.any():
        log.warn(
            f"{flag_name!r} marks {name} as {str(flags[int(rows.argmax())])!r} in {places.name(rows)}; taken as "
            "missing. To keep those values, give quality=False."
        )
    return rows


def _code(cell: str) -> int | None:
    """A whole number as 32 bits without a sign."""
    if re.fullmatch(r"0x[0-9a-f]{1,8}", cell):
        return int(cell, 16)
    whole = re.fullmatch(r"-?\d{1,10}(\.\d*)?(e[-+]0?\d)?", cell) and float(cell).is_integer()
    return int(float(cell)) % 2**32 if whole and not -(2**30) < float(cell) < 0 else None


def _is_good_code(cell: str) -> bool:
    return (code := _code(cell.lower())) is not None and (code == 0 or code & 0xFFFF == _DA_GOOD)


def _bad_codes(counts: dict[int, int], flag_name: str) -> list[int]:
    if any(code & _UA_NOT_GOOD for code in counts):
        return [code for code in counts if code & _UA_NOT_GOOD]
    if any(code & _DA_GOOD == _DA_GOOD for code in counts) and not any(code & 0xFF00 for code in counts):
        return [code for code in counts if code & _DA_GOOD != _DA_GOOD]
    usual = max(counts, key=counts.__getitem__)  # systems differ on which of 0 and 1 is good
    return [code for code in counts if code != usual and usual in (0, 1) and "qual" in fold(flag_name)]


def long_form(table: Table, heading: Sequence[str], names: Sequence[str] | None) -> LongForm | None:
    """The layout, if a column holds some of these `names` as its cells; with None, if its cells look like tags."""
    numbers, times = number_columns(table, heading), time_columns(table, heading)
    named = [position for position, name in enumerate(heading) if is_value_name(name)]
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
