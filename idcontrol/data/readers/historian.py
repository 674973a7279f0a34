"""What each column holds, also in a historian's long form of tag, time and value."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol._checks import Array
from idcontrol.data.readers.flags import is_flag, is_flag_name
from idcontrol.data.readers.table import Log, Table, fold, without_unit
from idcontrol.data.readers.timestamps import is_timestamp
from idcontrol.data.readers.values import MISSING_WORDS, SWITCH_WORDS, is_number, is_quantity

_TIME_NAME = re.compile(
    r"^(t|zeit|date|x[_-]?(axis|value))$|^(date)?time(stamp)?(\.?\d+)?$|[_.:/-](date)?time(stamp)?$|timestamp"
)
_VALUE_NAME = re.compile(r"_?value|val|state|wert|pv|reading|measurement")
_TAG_NAME = re.compile(r"_field|tag_?(name)?|entity_id")
_ROWS_FOR_A_TAG = 4  # on average, at least: a column of cells that hardly repeat holds remarks and not tags


class LongForm(NamedTuple):
    """The position of the values, and the tag of each row."""

    value: int
    tags: Array


def time_columns(table: Table, heading: Sequence[str]) -> list[int]:
    """The columns that hold times, by their names or by their cells."""

    def moves(position: int) -> bool:
        return len(set(_cells(table, position))) > 1

    named = [k for k, name in enumerate(heading) if _TIME_NAME.search(without_unit(name))]
    named += [0] * any(fold(row[0]) in ("second", "seconds") for row in table.headings)  # as oscilloscopes write it
    named = [k for k in named if not table.sample or _cells(table, k)] + ([] if table.time is None else [table.time])
    stamps = [k for k in range(len(heading)) if _mostly(table, k, lambda c: not is_number(c) and is_timestamp(c))]
    # A timestamp that stands still beside one that moves is a setting, such as the start of a query's range.
    return sorted({*named, *(filter(moves, stamps) if any(map(moves, named)) else stamps)})


def number_columns(table: Table, heading: Sequence[str]) -> list[int]:
    """The columns that hold signals: numbers or switch states that are neither times nor quality codes."""
    times = set(time_columns(table, heading))
    return [
        position
        for position, name in enumerate(heading)
        if position not in times
        and (not table.sample or _mostly(table, position, lambda c: is_quantity(c) or c.lower() in SWITCH_WORDS))
        and not (is_flag_name(name) and _mostly(table, position, partial(is_flag, name)))
    ]


def is_value_name(name: str) -> bool:
    """Whether a column's name says only that it holds a tag's values."""
    return bool(_VALUE_NAME.fullmatch(without_unit(name)))


def is_tag_name(name: str) -> bool:
    """Whether a column's name says that it holds the tags of a long form."""
    return bool(_TAG_NAME.fullmatch(fold(name)))


def long_form(table: Table, heading: Sequence[str], names: Sequence[str] | None) -> LongForm | None:
    """The layout, if a column holds some of these `names` as its cells, or if its cells look like tags."""
    numbers, times = number_columns(table, heading), time_columns(table, heading)
    named = [position for position, name in enumerate(heading) if is_value_name(name)]
    if not table.sample or not times or (len(named) != 1 and len(numbers) != 1):
        return None
    value = (named or numbers)[0]
    others = [k for k, name in enumerate(heading) if k not in (value, *times, *numbers) and not is_flag_name(name)]
    cells = table.load([*others, times[-1]], Log()).columns
    texts = {k: column.fill_null("") for k in others if not isinstance(column := cells[k], np.ndarray)}
    # The tags are in the column that holds the most names, or else the most texts that repeat.
    wanted, ranks = set(map(fold, names or [])), {}
    for k, column in texts.items():
        tags, called_tag = set(pc.unique(column).to_pylist()) - {""}, is_tag_name(heading[k])
        repeats = bool(named) and (1 if called_tag else 2) <= len(tags) <= len(column) / _ROWS_FOR_A_TAG
        ranks[k] = (len(wanted & set(map(fold, tags))), repeats * len(tags), repeats and called_tag)
    if not any(map(any, ranks.values())):
        return None
    first, *further = (texts[k] for k in sorted(ranks, key=ranks.__getitem__, reverse=True) if any(ranks[k]))
    return LongForm(value, _told_apart(first, further, None if "_field" in heading else cells[times[-1]]))


def _told_apart(tags: pa.ChunkedArray, further: list[pa.ChunkedArray], time: Array | pa.ChunkedArray | None) -> Array:
    """Lengthen a tag that several series share, as in 'temp.oven' and 'temp.room'.

    A column tells series apart where their times coincide. In InfluxDB, for which `time` is None, every column does.
    """
    names = tags.to_pandas()
    for part in (column.to_pandas() for column in further):
        shared = part.groupby(names).transform("nunique") > 1
        if time is not None and shared.any():
            rows = pd.DataFrame({"name": names, "time": np.asarray(time), "part": part})
            shared &= (rows.duplicated(["name", "time"]) & ~rows.duplicated()).mean() > 1 / _ROWS_FOR_A_TAG
        names = names.mask(shared & (names != ""), names + "." + part) if shared.any() else names
    return names.to_numpy()


def _cells(table: Table, position: int) -> list[str]:
    return [row[position] for row in table.sample if position < len(row) and row[position].lower() not in MISSING_WORDS]


def _mostly(table: Table, position: int, test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, cells := _cells(table, position))) > len(cells)
