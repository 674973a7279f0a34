"""A time column to numbers: dates in either order, clocks, zones and daylight saving."""

from __future__ import annotations

import contextlib
import datetime
import functools
import re
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol._checks import Array
from idcontrol.data.places import Places
from idcontrol.data.readers.daylight_saving import shifts_to_universal
from idcontrol.data.readers.table import Column, Log
from idcontrol.data.readers.values import Spelling, is_number, is_quantity, parse_numbers
from idcontrol.errors import DataError

_CLOCK = (
    r"(?P<hour>[0-9]{1,5}):(?P<minute>[0-5]?[0-9])(?::(?P<second>[0-5]?[0-9])(?:[.,:](?P<fraction>[0-9]{1,21}))?)?"
    "[ \u202f\u00a0]?(?P<half>[AaPp][Mm])? ?(?P<zone>[A-Z]{0,5} ?(?:[-+][0-9]{1,2}(?::?[0-9]{2})?)?)"
)
_STAMP = f"^(?P<date>.*?)[ T_,]*(?:{_CLOCK}(?P<year> [0-9]{{4}})?)?$"  # C's ctime puts the year last
_ELAPSED = re.compile(r"(-?[0-9]{1,5}) days?(?: \+)?")  # as pandas and Python write a duration
_MONTH_NAMES = ["%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d", "%a %b %d %Y", "%a %d %b %Y"]
_ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
_HOUR, _DAY = 3600, 86400
_EPOCH = datetime.datetime(1970, 1, 1)
_LONGEST_STAMP = 60  # characters, with the weekday, the month and the zone written out
_FIRST_DATE, _LAST_DATE = 1.97e7, 2.1e7  # the years 1970 and 2100, written as the number YYYYMMDD
_FIRST_SERIAL, _LAST_SERIAL = 30_000, 60_000  # the years 1982 and 2064, in a spreadsheet's days since 1900


@dataclass(frozen=True)
class Calendar:
    """What the user said about the timestamps."""

    dayfirst: bool | None
    zone: ZoneInfo | None


class Times(NamedTuple):
    """Times counted from `origin`, which for timestamps is in seconds since 1970. NaN marks an unreadable one."""

    values: Array
    origin: float = 0.0
    unit: str | None = "s"


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day without a date."""
    return re.fullmatch(_CLOCK, cell) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is a date without a time of day."""
    date = cell.removesuffix(" 00:00:00")
    date = f"{date.rstrip('.')} 2000" if _lacks_year(date) and not re.fullmatch(r"\d+\.\d+", date) else date
    return not is_number(date) and not np.isnan([_day(date, True), _day(date, False)]).all()


def is_timestamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day or both."""
    if len(cell) != len("YYYYMMDD") and is_number(cell):
        return False
    parts = re.match(_STAMP, cell) if len(cell) < _LONGEST_STAMP else None
    if parts is None:
        return False
    date = parts["date"] + (parts["year"] or "")
    if parts["hour"] and _lacks_year(date):
        return is_date(date)
    return not np.isnan([_day(date, True), _day(date, False)]).all() or is_clock(cell)


def join_date_and_clock(date: Column, clock: Column) -> Column:
    """One timestamp column out of two."""
    date, clock = (pa.chunked_array([c]) if isinstance(c, np.ndarray) else c for c in (date, clock))
    day = pc.replace_substring_regex(date.cast(pa.string()), r" 00:00:00(\.0*)?$", "")
    return pc.binary_join_element_wise(day, clock.cast(pa.string()), " ")


def read_time(column: Column, places: Places, spelling: Spelling, calendar: Calendar, log: Log) -> Times:
    """Numbers in their own unit, and timestamps in seconds."""
    if not isinstance(column, np.ndarray):
        first = column[:1000].drop_null()[:100].to_pylist()
        if sum(map(is_number, first)) < sum(map(is_timestamp, first)) or not any(map(is_quantity, first)):
            return _read_timestamps(column, places, calendar, log)
        column = parse_numbers(column, "The time column", places, spelling, log)
    if column.dtype.kind in "mM":
        return _from_numpy(column, places, calendar, log)
    if column.dtype.kind not in "iuf":
        raise DataError(f"The time column holds {column.dtype} values. Choose another with time=, or give dt=.")
    least, most = column.min(), column.max()
    for scale, layout in [(1, "%Y%m%d"), (10**4, "%Y%m%d%H%M"), (10**6, "%Y%m%d%H%M%S")]:
        if _FIRST_DATE * scale < least <= most < _LAST_DATE * scale and (column % 1 == 0).all():
            with contextlib.suppress(ValueError):
                stamps = pd.to_datetime(column.astype(np.int64).astype(str), format=layout).to_numpy()
                log.note(f"The time column was read as timestamps of the form {layout}.")
                return _from_numpy(stamps, places, calendar, log)
    if _looks_like_serial_dates(column):
        log.warn("unit", "The times look like spreadsheet dates, so dt is in days. For seconds, give dt= and no time=.")
    # Counts of nanoseconds are too long for a float until their start is taken off.
    origin = column.min() if column.dtype.kind in "iu" and column.max() > 2**53 else 0
    return Times((column - origin).astype(float), float(origin), None)


def _looks_like_serial_dates(time: Array) -> bool:
    """Whether these may be days since 1900, in steps of whole seconds that are no round part of a day."""
    if len(time) < 2 or not ((time > _FIRST_SERIAL) & (time < _LAST_SERIAL)).all():
        return False
    step = float(np.median(np.abs(np.diff(time[:1000]))))
    return abs(step * _DAY - round(step * _DAY)) < 0.01 and abs(step * 1000 - round(step * 1000)) > 1e-3


def _from_numpy(stamps: Array, places: Places, calendar: Calendar, log: Log) -> Times:
    known = stamps[~np.isnat(stamps)]
    if not len(known):
        return Times(np.full(len(stamps), np.nan))
    seconds = (stamps - known[0]) / np.timedelta64(1, "s")
    if stamps.dtype.kind == "m":
        return Times(seconds, known[0] / np.timedelta64(1, "s"))
    start = (known[0] - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return _undo_daylight_saving(seconds, start, places, calendar, log)


def _read_timestamps(text: pa.ChunkedArray, places: Places, calendar: Calendar, log: Log) -> Times:
    for zone in ("UTC", None):
        with contextlib.suppress(pa.ArrowInvalid):
            pc.cast(text[:100], pa.timestamp("ns", zone))  # a cast that fails takes longer than one that succeeds
            stamps = pc.cast(text, pa.timestamp("ns", zone)).to_numpy()
            return _from_numpy(stamps - np.datetime64(0, "ns") if zone else stamps, places, calendar, log)
    return _parse_parts(pc.extract_regex(text, _STAMP), places, calendar, log)


def _parse_parts(parts: pa.ChunkedArray, places: Places, calendar: Calendar, log: Log) -> Times:
    """Any timestamps. Dates and zones repeat, so each distinct one is interpreted only once."""

    def distinct(*names: str) -> tuple[list[str], Array]:
        fields = (pc.struct_field(parts, name) for name in names)
        cells = functools.reduce(lambda a, b: pc.binary_join_element_wise(a, b, pa.scalar("", a.type)), fields)
        cells = cells.fill_null("")
        unique = pc.unique(cells)
        return unique.to_pylist(), pc.index_in(cells, unique).to_numpy()

    def number(name: str, prefix: str) -> Array:
        cells, rows = distinct(name)
        return np.array([float(prefix + cell) for cell in cells])[rows]

    halves, rows = distinct("half")
    half = np.array([{"am": 0, "pm": 12}.get(cell.lower(), -1) for cell in halves])[rows]
    hour = number("hour", "0")
    clock = np.where(half < 0, hour, hour % 12 + half) * _HOUR + number("minute", "0") * 60 + number("second", "0")
    fraction = number("fraction", "0.")
    timed = pc.not_equal(pc.struct_field(parts, "hour"), "").fill_null(False).to_numpy()
    dates, date_rows = distinct("date", "year")
    dated = np.array([bool(date) for date in dates])[date_rows]
    if any(elapsed := [_ELAPSED.fullmatch(date) for date in dates]):
        days = np.array([float(found[1]) if found else np.nan for found in elapsed])[date_rows]
        return Times(np.where(timed & ~dated, 0.0, days) * _DAY + clock + fraction)
    if np.count_nonzero(dated & timed) < np.count_nonzero(~dated & timed):
        known = timed & ~dated
        if distinct("second")[0] == [""] and (clock[known][0] == 0 or clock[known].max() >= _DAY):
            log.warn("unit", "Times such as 00:30 were read as hours:minutes. For minutes:seconds, give dt= instead.")
        if clock[known].max() < _DAY:
            clock[known] = np.unwrap(clock[known], period=_DAY)  # the clock starts again at midnight
        return Times(np.where(known, clock + fraction, np.nan))
    yearless = any(map(_lacks_year, dates))
    if yearless:
        year = 2000 if any(re.search(r"\b29\W+(0?2|Feb)|\b(0?2|Feb\w*)\W+29", date) for date in dates) else 2001
        dates = [f"{date.rstrip('.')} {year}" if _lacks_year(date) else date for date in dates]
        log.note(f"The dates have no year, and were read as those of a {'leap' if year == 2000 else 'common'} year.")
    seconds = _choose_order(dates, date_rows, np.where(hour > 24, np.nan, clock), places, calendar, log, yearless)
    if np.isnan(seconds).all():
        return Times(seconds)
    start = np.nanmin(seconds)
    seconds = seconds - start + fraction
    zones, rows = distinct("zone")
    used = {zones[row] for row in np.unique(rows[~np.isnan(seconds)])}
    if yearless:  # the day of the week, and so daylight saving, cannot be known
        return Times(seconds, start)
    if used == {""}:
        return _undo_daylight_saving(seconds, start, places, calendar, log)
    offsets = np.array([_offset(zone) for zone in zones])[rows]
    offsets = offsets if len(used) > 1 else np.nan_to_num(offsets)
    if (unknown := np.isnan(offsets) & ~np.isnan(seconds)).any():
        raise DataError(
            f"The time zone changes, and is absent or unknown in {places.name(unknown)}. "
            "Write offsets such as +01:00 in all rows, or give dt= instead of time=."
        )
    return Times(seconds - offsets, start)


def _lacks_year(date: str) -> bool:
    day_and_month = re.fullmatch(r"\d\d?[-/.]\d\d?\.?|\d\d?[-. ]+[A-Za-z]{3,9}|[A-Za-z]{3,9}[- ]\d\d?", date)
    return bool(day_and_month) and not _ELAPSED.fullmatch(date)


@functools.lru_cache(maxsize=1024)
def _day(date: str, dayfirst: bool) -> float:
    """Days since 1970, or NaN."""
    if elapsed := _ELAPSED.fullmatch(date):
        return float(elapsed[1])
    if not re.fullmatch(r"[0-9]{8}|(?:[A-Za-z]{3},? )?\w{1,9}(?:(?:[-/]|[.,]? +|\.)\w{1,9}){2}\.?", date):
        return np.nan
    order = "%d %m" if dayfirst else "%m %d"
    for layout in ["%Y %m %d", "%Y%m%d", f"{order} %Y", f"{order} %y", *_MONTH_NAMES]:
        with contextlib.suppress(ValueError):
            return (datetime.datetime.strptime(re.sub(r"[-/., ]+", " ", date).strip(), layout) - _EPOCH).days
    return np.nan


def _choose_order(
    dates: list[str], rows: Array, clock: Array, places: Places, calendar: Calendar, log: Log, yearless: bool
) -> Array:
    """Seconds since 1970, with day and month in the order that the user or the record settles."""
    by_day, by_month = (np.array([_day(date, first) for date in dates])[rows] * _DAY + clock for first in (True, False))
    for seconds in (by_day, by_month) if yearless else ():  # after New Year's Eve comes the next year
        year = (366 if dates[rows[-1]].endswith("2000") else 365) * _DAY
        seconds[~np.isnan(seconds)] = np.unwrap(seconds[~np.isnan(seconds)], period=year)
    unread = np.count_nonzero(np.isnan(by_day)) - np.count_nonzero(np.isnan(by_month))
    if calendar.dayfirst is not None:
        chosen, other = (by_day, by_month) if calendar.dayfirst else (by_month, by_day)
        if (misfit := np.isnan(chosen) & ~np.isnan(other)).any() and np.isnan(other).sum() < np.isnan(chosen).sum():
            date = dates[rows[misfit.argmax()]]
            raise DataError(f"dayfirst={calendar.dayfirst} does not fit {date!r} in {places.name(misfit)}. Check it.")
        return chosen
    if unread:
        return by_day if unread < 0 else by_month
    steps = [np.abs(np.diff(seconds[~np.isnan(seconds)])) for seconds in (by_day, by_month)]
    if np.array_equal(*steps):
        return by_day
    # A record that runs through midnight without a break in one order jumps by a month in the other.
    for order, seconds, step in [("day", by_day, steps[0]), ("month", by_month, steps[1])]:
        if step.max() <= 2 * _HOUR:
            log.note(f"Dates were read {order} first, the only order in which the record is continuous.")
            return seconds
    row = int(np.argmax((by_day != by_month) & ~np.isnan(by_day)))
    raise DataError(
        f"The date {dates[rows[row]]!r} in {places.name(row)} may have the day or the month first. "
        "Give dayfirst=True or dayfirst=False."
    )


def _offset(zone: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if numeric := re.search(r"([-+])([0-9]{1,2}?):?([0-9]{2})?$", zone):
        sign, hours, minutes = numeric.groups("0")
        return int(sign + hours) * _HOUR + int(sign + minutes) * 60
    return _ZONE_HOURS.get(zone.strip(), np.nan) * _HOUR


def _undo_daylight_saving(seconds: Array, start: float, places: Places, calendar: Calendar, log: Log) -> Times:
    shifts = shifts_to_universal(seconds, start, places, calendar.zone, log)
    first = shifts[np.isnan(seconds).argmin()]
    return Times(seconds + (shifts - first), start + first)
