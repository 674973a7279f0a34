"""Elapsed time from the readings of a wall clock, which skips an hour in spring and repeats one in autumn."""

from __future__ import annotations

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol.data.places import Places
from idcontrol.data.readers.table import Log
from idcontrol.errors import DataError

_HOUR = 3600


def shifts_to_universal(seconds: Array, start: float, places: Places, zone: ZoneInfo | None, log: Log) -> Array:
    """What must be added to each reading, `start` + `seconds` after 1970. With no zone, a clock change is refused."""
    rows, shifts = np.flatnonzero(~np.isnan(seconds)), np.zeros(len(seconds))
    if np.sign(np.diff(seconds[rows])).sum() < 0:
        rows = rows[::-1]
    if zone is None:
        _refuse_a_clock_change(seconds[rows], start, places[rows])
        return shifts
    wall = _wall_clock(start + seconds[rows])
    summer, winter = (
        (wall.tz_localize(zone, ambiguous=np.full(len(wall), first), nonexistent="NaT").tz_convert(None) - wall)
        .total_seconds()
        .to_numpy()
        for first in (True, False)
    )
    if (skipped := np.isnan(summer)).any():
        raise DataError(
            f"The timestamps do not fit timezone={zone.key!r}, whose clocks skip the time in "
            f"{places.name(rows[skipped])}. Check the zone."
        )
    shift, later = np.minimum(summer, winter), np.maximum(summer, winter)
    for begin, end in np.flatnonzero(np.diff(shift != later, prepend=False, append=False)).reshape(-1, 2):
        near = slice(max(begin - 1, 0), end + 1)
        steps = np.diff(seconds[rows[near]] + shift[near])
        # The second pass begins where time steps back. Without such a step, the neighbours tell which pass was logged.
        inner = steps[begin - near.start :][: end - begin - 1]
        before, after = steps[0] if begin else np.inf, steps[-1] - (later - shift)[begin] if end < len(rows) else np.inf
        if len(inner) and (inner.min() < 0 or not inner.any()):
            begin += int(inner.argmin()) + 1
        else:
            if _HOUR / 2 < min(before, after) < np.inf or max(before, after) < np.inf:
                log.warn(
                    "repeated hour",
                    f"The clocks repeat the hour of {places.name(rows[begin:end])}, and nothing shows which of the two "
                    "is meant. The one nearer to the other rows was taken; export times with offsets to be sure.",
                )
            begin = end if before <= after else begin
        shift[begin:end] = later[begin:end]
    shifts[rows] = shift
    return shifts


def _wall_clock(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.floor(seconds).astype(np.int64).astype("datetime64[s]"))


def _refuse_a_clock_change(seconds: Array, start: float, places: Places) -> None:
    if len(seconds) < 3:
        return
    steps = np.diff(seconds)
    usual = np.median(steps)
    jumps = np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) < min(usual, _HOUR) / 2)
    wall = _wall_clock(start + seconds[jumps])
    # Clocks change on the hour, early on a Sunday in spring or autumn.
    due = wall + pd.Timedelta(seconds=min(1.5 * usual, _HOUR))
    change = (due.day_of_week == 6) & due.month.isin([3, 4, 9, 10, 11]) & due.hour.isin([1, 2, 3])
    change &= due.hour != wall.hour
    if change.any():
        raise DataError(
            f"The clock jumps by an hour in {places.name(jumps[change] + 1)}, as for daylight saving. "
            "Give its zone, such as timezone='Europe/Berlin', or timezone='UTC' if the clock never changes."
        )
