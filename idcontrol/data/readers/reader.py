"""`read_data`: from a file or a table to records."""

from __future__ import annotations

import os
from collections.abc import Iterable
from numbers import Integral
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from idcontrol._checks import Array, positive
from idcontrol.data.faults import by_kind, fault_warnings
from idcontrol.data.gaps import unseen_moves
from idcontrol.data.notes import ChoiceNote
from idcontrol.data.places import Places
from idcontrol.data.quality import FROZEN_ROWS, find_faults
from idcontrol.data.readers.columns import Request, extract
from idcontrol.data.readers.opening import open_tables
from idcontrol.data.readers.table import Key, Layout, Log
from idcontrol.data.readers.timebase import Rows, sample_evenly
from idcontrol.data.readers.timestamps import Calendar
from idcontrol.data.readers.values import Spelling, split_missing
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, DataError

Keys = Key | Iterable[Key] | None


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame | Any,
    inputs: Keys = None,
    outputs: Keys = None,
    time: Key | None = None,
    dt: float | None = None,
    *,
    resample: float | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    sheet: Key | None = None,
    header: int | bool | None = None,
    max_gap: float | None = None,
    quality: bool = True,
) -> Data | list[Data]:
    """Read a record as a historian, a logger or a spreadsheet saved it.

    The layout is detected. Where it is ambiguous, the error names the option that settles it. What was done is in
    `Data.notes`, and each kind of doubt or loss also draws one `IdcontrolWarning`.

    Parameters
    ----------
    source : path, DataFrame or control.TimeResponseData; or a list of them, to be joined on time
        A file may be delimited text, a workbook, MATLAB, Parquet, JSON, JSON Lines or NI TDMS.
    inputs, outputs : str, int or a list of them
        Columns by name or by index from 0, or the tags of a long table of tag, time and value. Names match regardless
        of case, blanks and a unit in brackets. A MATLAB name such as ``"data.udat"`` stands for all its columns. No
        inputs make a time series. Outputs are required, except from a time response, which supplies its own
        inputs and outputs.
    time : str or int, optional
        The column of numbers or timestamps; timestamps give `dt` in seconds. By default a DataFrame's time index.
    dt : float, optional
        The sample time, by default the one that the file states, or 1. With a time column, the grid for irregular rows.
    resample : float, optional
        A slower sample time; see `Data.resample`.
    missing : number, str or a list of them, optional
        Values that mark a failed reading, besides empty cells and historians' words such as ``Bad``.
    decimal : {".", ","}, optional
        The decimal mark.
    delimiter : str, optional
        One character, ``"tab"`` or ``"blank"``.
    encoding : str, optional
        The encoding of a text file that is neither Unicode nor cp1252, such as ``"cp1251"``.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    timezone : str, optional
        The zone of timestamps that carry none, such as ``"Europe/Berlin"``, to undo daylight saving.
    sheet : str or int, optional
        The worksheet, by name or by index from 0.
    header : int or False, optional
        The line that names the columns, counted from 1 as in an editor, or False if there is none.
    max_gap : float, optional
        The longest time between two rows of one experiment, by default 20 times the logger's pace there.
    quality : bool
        Take a value as missing where one of its quality columns marks it as bad.

    Returns
    -------
    Data or list of Data
        A list, with one sample time, only if the file holds several runs or a gap longer than `max_gap` splits it.

    Raises
    ------
    DataError
        If the source is unreadable or ambiguous.
    ArgumentError, LimitError
        If an option is invalid, or the source is beyond a size limit.

    Examples
    --------
    >>> data.to_pandas().to_csv("test.csv")
    >>> idc.read_data("test.csv", inputs="u1", outputs="y1", time="time")
    Data(600 samples, dt=1, ['u1'] -> ['y1'])
    """
    dt, resample, max_gap = (
        None if value is None else positive(f"{option}=", value)
        for option, value in [("dt", dt), ("resample", resample), ("max_gap", max_gap)]
    )
    if hasattr(source, "ntraces") and outputs is None:  # a time response names its own signals
        response: Any = source
        inputs, outputs = response.input_labels if inputs is None else inputs, response.output_labels
    (sentinels, words), log = split_missing(missing), Log()
    keys = _keys("inputs", inputs), _keys("outputs", outputs), _keys("time", time)
    layout = Layout(decimal, delimiter, encoding, sheet, header)
    request = Request(
        *keys, dt, Spelling(decimal, None, sentinels, words), _calendar(dayfirst, timezone), bool(quality)
    )
    if not request.outputs:
        raise ArgumentError("outputs= is required. Give the names of the measured columns, or their indices from 0.")
    if len(request.time) > 1 and not isinstance(source, list | tuple):
        raise ArgumentError("time= must name one column. A date and a time of day side by side are joined anyway.")
    stretches = list[Rows]()
    # A wild value may overflow a difference, which then rightly counts as large.
    with np.errstate(all="ignore"):
        tables = open_tables(source, layout, request.names, words, log)
        tables = tables if request.names or isinstance(source, list | tuple) else tables[:1]
        for run in (tables, *([later] for later in tables[0].later_runs)):
            rows, labels, step = extract(run, request, log)
            _check_values(rows, labels["input_names"], labels["output_names"], log)
            if step is not None and stretches and dt != step:
                raise DataError(f"The runs have the sample times {dt:g} and {step:g}. Save each on its own.")
            # Later runs take the first one's sample time.
            parts, dt = sample_evenly(rows, dt, max_gap, log) if step is None else ([rows], step)
            stretches += parts
    assert dt is not None
    long = [stretch for stretch in stretches if len(stretch.y) * dt >= (resample or 0)] or stretches
    if len(long) < len(stretches):
        log.warn("short", f"Dropped {len(stretches) - len(long)} experiments, each shorter than resample={resample:g}.")
    log.issue()
    records = [Data(stretch.u, stretch.y, dt, **labels, notes=log.notes, check=False) for stretch in long]
    if resample is not None:
        records = [record.resample(resample) for record in records]
    return records[0] if len(records) == 1 else records


def _calendar(dayfirst: bool | None, timezone: str | None) -> Calendar:
    if dayfirst not in (None, True, False):
        raise ArgumentError(f"dayfirst= must be True or False, not {dayfirst!r}.")
    try:
        return Calendar(dayfirst, None if timezone is None else ZoneInfo(str(timezone)))
    except (KeyError, ValueError, OSError):
        raise ArgumentError(f"timezone={timezone!r} is unknown. Give a name such as 'Europe/Berlin'.") from None


def _keys(option: str, chosen: Keys) -> list[Key]:
    if chosen is None:
        return []
    keys = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise ArgumentError(f"{option}= takes column names or indices from 0, not {key!r}.")
    return keys


def _check_values(rows: Rows, u_names: list[str], y_names: list[str], log: Log) -> None:
    """Hold the missing inputs, and report what looks wrong with each signal."""
    unexplained = np.zeros(len(rows.u), dtype=bool)
    for values, name in zip(rows.u.T, map(repr, u_names), strict=True):
        unexplained |= _hold(values, name, rows.places, log)
    for values, name in zip(rows.y.T, map(repr, y_names), strict=True):
        if (absent := np.isnan(values)).any():
            _report_missing(f"Output {name} is missing in {rows.places.name(absent)}.", name, absent, log)
        elif len(values) > FROZEN_ROWS and np.ptp(values) == 0:
            constant = ChoiceNote(f"{name} is {values[0]:g} throughout. The sensor may be frozen or absent.")
            log.warn("constant", constant, name)
    for alike in by_kind(find_faults(rows.u, rows.y, u_names, y_names)):
        log.warn(alike[0].kind, fault_warnings(alike, rows.places)[0])
    rows.y[unexplained] = np.nan


def _hold(values: Array, name: str, places: Places, log: Log) -> Array:
    """Fill an input's gaps, and return the rows in which it has probably moved unseen."""
    absent, unseen = np.isnan(values), np.zeros(len(values), dtype=bool)
    if absent.all():
        raise DataError(f"Input {name} has no value in any row with a time. Choose another column.")
    if absent.any():
        first = absent.argmin()
        values[:] = values[np.maximum.accumulate(np.where(absent, first, np.arange(len(values))))]
        start = ", and the first one before that" if first else ""
        # A logger that writes an input only when it changes leaves most of its cells empty.
        if absent.mean() < 0.5:
            for gap in unseen_moves(~absent, values[:, None]):
                unseen[gap] = True
        found = f"Input {name} is missing in {places.name(absent)}; its last known value was held{start}."
        if unseen.any():
            found += f" It may have moved in {places.name(unseen)}, so the outputs there count as missing."
        _report_missing(found, name, absent | unseen, log)
    return unseen


def _report_missing(message: str, name: str, absent: Array, log: Log) -> None:
    """Warn, unless the causes have drawn their own warnings."""
    if absent.sum() > log.reported[name]:
        log.warn("missing", ChoiceNote(message), name, absent.sum())
    log.note(ChoiceNote(message))
