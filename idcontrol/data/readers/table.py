"""What every source is turned into, and how columns are chosen from it."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from idcontrol._checks import Array, one_of, whole
from idcontrol._files import from_cell_text
from idcontrol.data.notes import FaultNote
from idcontrol.data.places import Places
from idcontrol.errors import ArgumentError, DataError, FaultWarning, IdcontrolWarning, suggest, warn

Key = str | int
Column: TypeAlias = Array | pa.ChunkedArray  # numbers or times in numpy, text in Arrow

SAMPLE_TIME_NAMES = ("ts", "dt", "sampletime", "sample_time")
_NAMED_SIGNALS = 5  # in one warning, besides the first
_EVEN_TICKS, _UNEVEN_TICK = 0.9, 0.1  # so many of a clock's steps are within this share of the usual one


@dataclass(frozen=True)
class Layout:
    """The options of `read_data` that say where the table is in a file."""

    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: Key | None = None
    header: int | bool | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal=", self.decimal, [".", ","])
        for option, value in [("delimiter", self.delimiter), ("encoding", self.encoding)]:
            if not isinstance(value, str | None):
                raise ArgumentError(f"{option}= must be text, not {value!r}.")
        if self.header is not None and self.header is not False:
            whole("header=, the line of names counted from 1 (or False for none),", self.header, 1, 10**6)


class Log:
    """What was done to a record while it was read."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.reported = Counter[str]()  # for each signal, the rows that the doubts so far account for
        self._doubts: dict[str, dict[str, str]] = {}  # for each kind, the messages and what each is about

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, kind: str, message: str, signal: str = "", rows: int | np.integer = 0) -> None:
        """Note a doubt or a loss, which may concern some rows of a signal."""
        self.note(message)
        self.reported[signal] += int(rows)
        self._doubts.setdefault(kind, {})[message] = signal + f" ({rows} row{'s' * int(rows > 1)})" * bool(rows)

    def issue(self) -> None:
        """Issue one warning for each kind of doubt: the first in full, and the others by their counts."""
        for (first, _), *others in (doubts.items() for doubts in self._doubts.values()):
            signals = ", ".join(about for _, about in others[:_NAMED_SIGNALS] if about)
            such = f"{', such as' if len(others) > _NAMED_SIGNALS else ':'} {signals}" * bool(signals)
            more = f" Data.notes has {len(others)} more of this kind{such}." * bool(others)
            warn(first + more, FaultWarning if isinstance(first, FaultNote) else IdcontrolWarning)


@dataclass(frozen=True)
class Cells:
    """The chosen columns by position. Corrupt rows keep their place, with null cells."""

    columns: Mapping[int, Column]
    places: Places
    corrupt: Array
    doubtful_blanks: Places | None = None  # skipped rows that may have been samples without any value

    def take(self, rows: Array) -> Cells:
        """Some of the rows."""
        columns = {position: column.take(rows) for position, column in self.columns.items()}
        return Cells(columns, self.places[rows], self.corrupt[rows])


@dataclass(frozen=True)
class Table:
    """A source whose columns are known but not yet loaded."""

    headings: Sequence[Sequence[str]]  # the rows that may name the columns, the likeliest first
    load: Callable[[Sequence[int], Log], Cells]
    sample: Sequence[Sequence[str]] = ()  # the first rows as text
    groups: Mapping[str, Sequence[int]] = field(default_factory=dict)  # names that stand for several columns
    time: int | None = None  # the column that the source itself marks as time
    advice: str = ""  # what else may help when a name is not found
    sample_times: Mapping[int, float] = field(default_factory=dict)  # stored beside the columns at these positions
    time_unit: str | None = None  # of those, or of the column `time`
    start: float = 0.0  # from which the column `time` counts, in seconds since 1970
    lengths: Sequence[int] = ()  # of the columns, where they may differ
    clocks: Sequence[int] = ()  # the columns that rise as a time does, where there is no `sample` to show that
    later_runs: Sequence[Table] = ()  # further experiments with the same columns

    def heading_for(self, keys: Sequence[Key]) -> Sequence[str]:
        """The heading that holds most of the names asked for, which tells names from units and descriptions."""
        names = [key for key in keys if isinstance(key, str) and not key.strip().isdecimal()]
        return max(self.headings, key=lambda heading: sum(bool(matches(name, heading)) for name in names))

    def find(self, option: str, keys: Sequence[Key], heading: Sequence[str]) -> list[int]:
        """The positions of the columns that an option names."""
        return [position for key in keys for position in self._find(option, key, heading)]

    def _find(self, option: str, key: Key, heading: Sequence[str]) -> Sequence[int]:
        if isinstance(key, str):
            found, groups = matches(key, heading), list(self.groups)
            if key not in heading and len(group := matches(key, groups)) == 1:
                return self.groups[groups[group[0]]]
            if len(found) == 1:
                return found
            if found:
                listed = ", ".join(f"{position} ({heading[position]!r})" for position in found[:10])
                raise DataError(f"{option}= names {key!r}, which fits columns {listed}. Give the index of one.")
            if not re.fullmatch(r"\d{1,9}", key.strip()):
                known = [name for name in groups or heading if name]
                remedy = suggest(key, known) if known else "The columns have no names; choose them by index from 0."
                raise DataError(f"{option}= names {key!r}, which is no column. {remedy} {self.advice}".strip())
        if not 0 <= int(key) < len(heading):
            found_instead = f"the columns run from 0 to {len(heading) - 1}. {self.advice}".strip()
            raise DataError(f"{option}= asks for column {key}, but {found_instead}")
        return [int(key)]


def rises_like_a_clock(values: Array) -> bool:
    """In nearly even steps, but for a few gaps."""
    steps = np.diff(values[:10_000].astype(float))
    if len(steps) <= 3 or not 0 < (usual := np.median(steps)) < np.inf:
        return False
    return bool(np.mean(np.abs(steps / usual - 1) < _UNEVEN_TICK) > _EVEN_TICKS and np.mean(steps < 0) < 0.01)


def fold(name: str) -> str:
    """A name without its case, blanks and invisible characters."""
    return re.sub(r"[\s\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def without_unit(name: str) -> str:
    """A folded name without a closing unit in brackets."""
    return re.sub(r"(?<=.)[(\[][^(\[]*[)\]]$", "", fold(name))


def matches(name: str, heading: Sequence[str]) -> list[int]:
    """The columns that fit a name under the strictest rule that any column meets."""
    rules: list[tuple[Callable[[str], str], str]] = [(str, name), (fold, fold(name)), (without_unit, fold(name))]
    rules.append((from_cell_text, name))
    for rule, wanted in rules:
        if found := [position for position, label in enumerate(heading) if rule(label) == wanted]:
            return found
    return []
