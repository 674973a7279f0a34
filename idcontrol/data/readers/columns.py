"""From the chosen columns of tables to rows with times."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol._files import from_cell_text
from idcontrol.data.notes import ChoiceNote
from idcontrol.data.readers import historian
from idcontrol.data.readers.flags import flags_by_signal, marked_bad
from idcontrol.data.readers.joining import Series, join_on_time
from idcontrol.data.readers.table import Cells, Key, Log, Table, fold, matches
from idcontrol.data.readers.timebase import LATEST, Rows, even_times, put_in_order
from idcontrol.data.readers.timestamps import Calendar, Times, is_clock, is_date, join_date_and_clock, read_time
from idcontrol.data.readers.units import time_unit
from idcontrol.data.readers.values import Spelling, read_signal, usual_mark
from idcontrol.errors import ArgumentError, DataError, suggest

_NO_SAMPLE_TIME = ChoiceNote("Neither time= nor dt= was given, so the sample time is 1.")


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    inputs: list[Key]
    outputs: list[Key]
    time: list[Key]
    dt: float | None
    spelling: Spelling
    calendar: Calendar
    quality: bool

    @property
    def names(self) -> list[str]:
        """The keys that are names."""
        return [key for key in (*self.inputs, *self.outputs, *self.time) if isinstance(key, str)]


class Extract(NamedTuple):
    """The rows in the order of their times. `dt` is the sample time if the rows are known to be evenly spaced."""

    rows: Rows
    labels: dict[str, Any]
    dt: float | None


class _Pick(NamedTuple):
    """Where a signal, or a part of it, is."""

    sheet: _Sheet
    position: int
    name: str


def extract(tables: Sequence[Table], request: Request, log: Log) -> Extract:
    """The signals of one plain table, or of tables in which signals have times of their own."""
    sheets = [_Sheet(table, request, len(tables) > 1, log) for table in tables]
    inputs, outputs = (
        [signal for key in keys for signal in _find(sheets, option, key)]
        for option, keys in (("inputs", request.inputs), ("outputs", request.outputs))
    )
    picks = [pick for signal in (*inputs, *outputs) for pick in signal]
    names = _signal_names([signal[0] for signal in inputs], "u"), _signal_names([signal[0] for signal in outputs], "y")
    labels: dict[str, Any] = {"input_names": names[0], "output_names": names[1]}
    for sheet in dict.fromkeys(pick.sheet for pick in picks):
        sheet.load([pick.position for pick in picks if pick.sheet is sheet])
    sheet, clocks = picks[0].sheet, {pick.sheet.clocks[pick.position] for pick in picks}
    untimed = [pick for pick in picks if not isinstance(pick.sheet.clocks[pick.position], tuple)]
    lengths = {len(pick.sheet.cells.corrupt) for pick in picks}
    row_for_row = len(untimed) == len(inputs + outputs) == len(picks) and len(lengths) <= len(clocks)
    if untimed and (request.time or not row_for_row):
        raise DataError(
            f"The table with {untimed[0].name!r} has no time column to join on. Name it in time=. Without times, "
            "each signal must be in one file, and the files must have equally many rows."
        )
    if len(clocks) > 1 or (sheet.joined and not untimed):
        u, y = ([[pick.sheet.series(pick) for pick in signal] for signal in part] for part in (inputs, outputs))
        return Extract(join_on_time(u, y, request.dt, log), labels | {"time_unit": y[0][0].times.unit}, None)
    values = np.empty((lengths.pop(), len(picks)), order="F")
    for column, pick, name in zip(values.T, picks, names[0] + names[1], strict=True):
        column[:] = pick.sheet.values(pick.sheet.cells, pick.position, name)
    clock, times = clocks.pop(), sheet.times(sheet.cells, picks[0].position)
    rows = Rows(times.values, values[:, : len(inputs)], values[:, len(inputs) :], sheet.cells.places)
    if isinstance(clock, tuple):
        rows = put_in_order(_with_a_time(rows, sheet.cells, clock[-1], log), log)
    return Extract(rows, labels | {"time_unit": times.unit}, None if isinstance(clock, tuple) else clock)


def _find(sheets: Sequence[_Sheet], option: str, key: Key) -> list[list[_Pick]]:
    """For each signal that a key names, its place in every table that has it."""
    if len(sheets) > 1 and not isinstance(key, str):
        raise ArgumentError(f"{option}= must name its columns, since {key} would be another one in each file.")
    holding = [sheet for sheet in sheets if sheet.is_column(key) or matches(str(key), sheet.tags)]
    if not holding and (len(sheets) > 1 or sheets[0].long_form):
        known = [name for sheet in sheets for name in sheet.tags or sheet.heading]
        advice = f"{suggest(key, known)} {sheets[0].table.advice}".strip()
        raise DataError(f"{option}= names {key!r}, which is no column or tag. {advice}")
    return [list(parts) for parts in zip(*(sheet.find(option, key) for sheet in holding or sheets), strict=True)]


class _Sheet:
    """One table, with the request's columns found in it. It is `joined` if there are others."""

    cells: Cells
    _all_times: Times | None = None

    def __init__(self, table: Table, request: Request, joined: bool, log: Log) -> None:
        self.table, self.request, self.log = table, request, log
        self.heading = table.heading_for(request.names)
        self.spelling = replace(request.spelling, usual=usual_mark(table.sample))
        if request.spelling.decimal is None and self.spelling.usual == ",":
            log.note("The numbers have decimal commas.")
        keys = [*request.inputs, *request.outputs]
        absent = [key for key in keys if isinstance(key, str) and not key.isdecimal() and not self.is_column(key)]
        self.long_form = historian.long_form(table, self.heading, absent) if len(absent) == len(keys) else None
        self.tags = sorted(set(self.long_form.tags) - {""}) if self.long_form else []
        # Of a date and a time of day side by side, the first stands for both.
        times = historian.time_columns(table, self.heading)
        self.time_columns = [position for position in times if position - 1 not in times]
        own_times = self._has_time_for_each_tag()
        self.joined = joined or own_times or self.long_form is not None
        named = [key for key in request.time if not joined or self.is_column(key) or str(key).isdecimal()]
        self.time = None if own_times or not named else table.find("time", named, self.heading)[0]

    def is_column(self, key: Key) -> bool:
        return isinstance(key, str) and bool(matches(key, self.heading) or matches(key, list(self.table.groups)))

    def find(self, option: str, key: Key) -> list[_Pick]:
        if self.long_form:
            return [_Pick(self, self.long_form.value, self.tags[matches(str(key), self.tags)[0]])]
        positions = self.table.find(option, [key], self.heading)
        return [_Pick(self, k, from_cell_text(self.heading[k].strip())) for k in positions]

    def _clock(self, position: int) -> tuple[int, ...] | float:
        """The columns with the times of a signal, or else its sample time."""
        column = self.time
        if column is None and self.joined and self.time_columns:
            column = max((time for time in self.time_columns if time < position), default=self.time_columns[0])
        elif column is None and self.request.dt is None:
            column = self.table.time
        if column is None:
            return self.request.dt or self.table.sample_times.get(position, 1.0)
        for date in (column, column - 1):
            pairs = [row[date : date + 2] for row in self.table.sample if 0 <= date < len(row) - 1]
            if 2 * sum(is_clock(clock) and is_date(day) for day, clock in pairs) > len(pairs):
                self.log.note(f"Joined the date in column {date} and the time of day in column {date + 1}.")
                return date, date + 1
        return (column,)

    def load(self, signals: list[int]) -> None:
        """Load the cells of these signals, with their times and flags."""
        chosen = [] if self.long_form else [*signals, self.time]
        if twice := [k for k, count in Counter(chosen).items() if count > 1 and k is not None]:
            raise ArgumentError(
                f"Column {twice[0]} ({self.heading[twice[0]]!r}) is chosen twice. Check inputs=, outputs= and time=."
            )
        alone = self.long_form or (len(signals) == 1 and historian.number_columns(self.table, self.heading) == signals)
        flags = flags_by_signal(self.heading, signals[0] if alone else None)
        judged = signals if self.request.quality and not self.table.groups else []
        self.flags = {k: [flag for flag in flags.get(k, []) if flag not in chosen] for k in judged}
        self.clocks = {k: self._clock(k) for k in signals}
        clocks = [clock for clock in self.clocks.values() if isinstance(clock, tuple)]
        self.cells = self.table.load([*dict.fromkeys(chain(signals, *clocks, *self.flags.values()))], self.log)

    def series(self, pick: _Pick) -> Series:
        """A signal with its own times."""
        rows = np.flatnonzero(self.long_form.tags == pick.name) if self.long_form else None
        cells = self.cells if rows is None else self.cells.take(rows)
        if rows is not None and self.request.calendar.zone:
            # The other tags' rows show in which pass of a repeated hour a rare tag was logged.
            self._all_times = self._all_times or self.times(self.cells, pick.position)
            times = self._all_times._replace(values=self._all_times.values[rows])
        else:
            times = self.times(cells, pick.position)
        name = pick.name or f"column {pick.position}"
        return Series(name, times, self.values(cells, pick.position, name))

    def values(self, cells: Cells, position: int, name: str) -> Array:
        values = read_signal(cells.columns[position], repr(name), cells.places, self.spelling, self.log)
        for flag in self.flags.get(position, []):
            if (bad := marked_bad(cells.columns[flag], self.heading[flag])).any():
                values[bad], word = np.nan, str(cells.columns[flag][int(bad.argmax())])
                found = f"{self.heading[flag]!r} marks {name!r} as {word!r} in {cells.places.name(bad)}"
                message = f"{found}; taken as missing. To keep those values, give quality=False."
                self.log.warn("flag", message, repr(name), bad.sum())
        return values

    def times(self, cells: Cells, position: int) -> Times:
        """The times of a signal, from its columns or from its sample time."""
        clock, table, log = self.clocks[position], self.table, self.log
        stated = table.sample_times.get(position) if self.request.dt is None else None
        if not isinstance(clock, tuple):
            if cells.doubtful_blanks is not None:
                found = f"Skipped the empty {cells.doubtful_blanks.name()}."
                log.warn("skipped", f"{found} If samples are missing there, write NaN in them or give time=.")
            times = Times(np.arange(len(cells.corrupt), dtype=float), unit=None)
        else:
            parts = [cells.columns[column] for column in clock]
            column = join_date_and_clock(*parts) if len(parts) == 2 else parts[0]
            times = read_time(column, cells.places, self.spelling, self.request.calendar, log)
            # A column that only counts the rows leaves the sample time to the title.
            if not stated or clock[0] in self.time_columns or (np.diff(times.values) != 1).any():
                words = (re.split(r"[(\[_/]", fold(row[clock[0]]).rstrip(")]"))[-1] for row in table.headings)
                unit = times.unit or next(filter(None, map(time_unit, words)), table.time_unit)
                return Times(times.values, times.origin + table.start, unit)
        if stated:
            log.note(f"The sample time {stated:g} is the one stored beside the signals.")
        elif self.request.dt is None and (overlooked := [*self.time_columns, *table.clocks]):
            log.warn("no clock", ChoiceNote(f"{_NO_SAMPLE_TIME} Column {overlooked[0]} seems to hold the times."))
        elif self.request.dt is None:
            log.note(_NO_SAMPLE_TIME)
        return Times(times.values * (stated or self.request.dt or 1), unit=table.time_unit if stated else None)

    def _has_time_for_each_tag(self) -> bool:
        """Whether times and values alternate."""
        times = self.time_columns
        if len(times) < 2 or (not self.request.time and self.request.dt is not None) or self.table.groups:
            return False
        signals = historian.number_columns(self.table, self.heading)
        return np.searchsorted(times, signals).tolist() == list(range(1, len(times) + 1))


def _signal_names(picks: list[_Pick], prefix: str) -> list[str]:
    names = [pick.name or f"{prefix}{number}" for number, pick in enumerate(picks, start=1)]
    counts = Counter(names)
    return [f"{name} #{pick.position}" if counts[name] > 1 else name for pick, name in zip(picks, names, strict=True)]


def _with_a_time(rows: Rows, cells: Cells, column: int, log: Log) -> Rows:
    """The rows that have a time, or all if a clock on every so many rows gives them one."""
    timed = np.abs(rows.time) < LATEST
    if timed.all():
        return rows
    stamped = np.flatnonzero(timed)
    sparse = len(stamped) > 1 and np.median(np.diff(stamped)) > 1
    if sparse and (times := even_times(stamped, rows.time[stamped], len(timed))) is not None:
        log.note(spread := f"Only {len(stamped)} rows have a time; the others were spread evenly between them.")
        if (moved := np.abs(times - rows.time)[stamped].max()) > abs(times[1] - times[0]):
            log.warn("rounded", f"{spread} That moves a time by {moved:.3g}, so rows may be missing.")
        return replace(rows, time=times)
    if (lost := ~timed & ~cells.corrupt).any():
        found = f"{cells.places.name(lost)} (the first holds {str(cells.columns[column][int(lost.argmax())])[:40]!r})"
        if 2 * len(stamped) < len(timed):
            raise DataError(
                f"Cannot read the time in {found}. Write numbers or timestamps such as 2024-03-01 14:30:00, "
                "or give dt= instead of time=."
            )
        log.warn("no time", f"Dropped {found} for lack of a readable time.")
    return rows[timed]
