"""Telling formats apart, and Parquet files, DataFrames and time responses as tables."""

from __future__ import annotations

import contextlib
import datetime
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.data.places import Places
from idcontrol.data.readers.grid import PADDING
from idcontrol.data.readers.table import Cells, Column, Log, Table, fold, without_unit
from idcontrol.errors import DataError, IdcontrolError

TIME_NAMES = ("t", "time", "timestamp", "datetime")
MATLAB_VERSIONS = {b"\0\1IM": "5", b"\1\0MI": "5", b"\0\2IM": "HDF5", b"\2\0MI": "HDF5"}
"""By bytes 124 to 127 of a file, since the text before them is free."""

_INTERPOLATED = 0.5  # the most that is left of the states' squared errors once the next input is known too
_KINDS = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "Parquet",
    b"MATLAB ": "MATLAB",
    b"TDSm": "TDMS",
    b"\xd0\xcf\x11\xe0": "xls",
}
_REFUSED = {
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"\x89HDF": "is an HDF5 file. Save the record as CSV or Parquet.",
    **{b"\x80" + bytes([n]): "is a pickle, which could run code. Save it as CSV or Parquet." for n in range(2, 6)},
}


def file_kind(path: Path) -> str:
    """The format of a file by its first bytes, since exports often carry the wrong suffix."""
    _limits.check_limit(f"The size of {path.name} in bytes", path.stat().st_size, _limits.FILE_BYTES, "Export less.")
    with path.open("rb") as file:
        head = file.read(128)
    for mark, reason in _REFUSED.items():
        if head.startswith(mark):
            raise DataError(f"{path.name} {reason}")
    if head[124:] in MATLAB_VERSIONS:
        return "MATLAB"
    if re.match(r"\s*[\[{]", head.decode(json.detect_encoding(head), errors="ignore")):
        return "JSON"
    # Text may start with the same letters, but holds no control characters.
    if not any(byte < 9 or 13 < byte < 26 for byte in head):
        return "text"
    if head.startswith(b"PK") and (b"opendocument" in head or path.suffix.lower() == ".ods"):
        return "ods"
    unmarked = "MATLAB" if path.suffix.lower() == ".mat" else "text"  # version 4 has no mark
    return next((kind for mark, kind in _KINDS.items() if head.startswith(mark)), unmarked)


@contextlib.contextmanager
def opening(path: Path, kind: str) -> Iterator[None]:
    """Turn the many exceptions that a library raises on a damaged file into one, and drop its remarks on styles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except IdcontrolError:
        raise
    except Exception as cause:
        raise DataError(f"{path.name} is damaged or is no {kind} file ({cause}). Export it again.") from cause


def cell_text(cell: object) -> str:
    """A typed cell as text that reads back exactly."""
    if isinstance(cell, float | np.floating) and math.isfinite(cell):
        return f"{cell:.16e}"  # unlike 1.234, this cannot be taken for a number with a thousands separator
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    return "" if cell is None else str(cell)


def parquet_table(path: Path) -> Table:
    """The columns of a Parquet file."""
    import pyarrow.parquet

    with opening(path, "Parquet"), pyarrow.parquet.ParquetFile(path) as file:
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        _limits.check_limit(f"The number of rows in {path.name}", rows, _limits.SAMPLES, "Export less.")
        _limits.check_limit(f"The unpacked size of {path.name}", 8 * rows * columns, _limits.FILE_BYTES, "Export less.")
        frame = file.read().to_pandas()
    return frame_table(frame, path.name)


def response_frame(response: Any, log: Log) -> pd.DataFrame:
    """The signals of a python-control time response, indexed by time."""
    if response.ntraces > 1:
        raise DataError(f"The response has {response.ntraces} traces. Simulate one input, or use forced_response.")
    signals = [
        pd.DataFrame(np.reshape(values, (len(labels), -1)).T, columns=labels)
        for values, labels in [(response.u, response.input_labels), (response.y, response.output_labels)]
        if values is not None and labels
    ]
    if len(signals) == 2 and _interpolates_inputs(response, signals[0].to_numpy()):
        signals[0] = (signals[0] + signals[0].shift(-1).ffill()) / 2
        log.warn(
            "interpolated inputs",
            "python-control interpolated the inputs of this continuous system, while a record holds them. Each was "
            "replaced by its mean over the next sample, which is close. To be exact, simulate system.sample(dt).",
        )
    return pd.concat(signals, axis=1).set_axis(pd.Index(response.t, name="time"))


def _interpolates_inputs(response: Any, u: Array) -> bool:
    """Whether the next input shows in the next state. A response does not say if its system was continuous."""
    x = np.empty((len(u), 0)) if response.x is None else np.reshape(response.x, (-1, len(u))).T
    held = np.column_stack([np.ones(len(u)), x, u])[:-1]
    if not x.size or not np.isfinite(held).all() or len(held) <= held.shape[1] + u.shape[1]:
        return False
    left = []
    for rows in (held, np.hstack([held, u[1:]])):
        rows = rows / (np.abs(rows).max(axis=0) + 1e-300)
        left.append(np.sum((x[1:] - rows @ np.linalg.lstsq(rows, x[1:])[0]) ** 2, axis=0))
    return bool(np.any(left[1] + 1e-20 * np.sum(x**2, axis=0) < _INTERPOLATED * left[0]))


def frame_table(frame: pd.DataFrame, origin: str) -> Table:
    """The columns of a DataFrame, followed by its index if that has a name or holds times."""
    _limits.check_limit(f"The number of rows in {origin}", len(frame), _limits.SAMPLES, "Read a part of it.")
    if frame.empty:
        raise DataError(f"There are no rows or no columns in {origin}. Check the source.")
    names = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in frame.columns]
    series = [frame.iloc[:, position] for position in range(len(names))]
    index, time = frame.index, None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind in "mM" or without_unit(str(index.name)) in TIME_NAMES:
        time = len(names)
    if time is not None or index.name is not None:
        label = "time" if index.name is None else str(index.name)
        names.append("" if fold(label) in map(fold, names) else label)
        series.append(pd.Series(index))
    sample = [list(row) for row in zip(*(map(cell_text, column.iloc[:50]) for column in series), strict=True)]
    return Table(
        [names],
        lambda chosen, log: whole_cells({i: _column(series[i]) for i in chosen}, origin, log),
        sample,
        time=time,
    )


def _column(series: pd.Series) -> Column:
    if series.dtype.kind == "M" and series.dt.tz is not None:
        return (series.dt.tz_convert(None) - np.datetime64(0, "s")).to_numpy()  # elapsed time, free of daylight saving
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    cells = series if isinstance(series.dtype, pd.StringDtype) else [cell_text(cell) for cell in series]
    text = pa.array(cells, pa.large_string(), from_pandas=True)
    return pc.utf8_trim(text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text]), PADDING)


def whole_cells(columns: Mapping[int, Column], origin: str, log: Log) -> Cells:
    """The cells of a source that has no corrupt rows."""
    length = len(next(iter(columns.values())))
    log.note(f"Read {length} rows from {origin}.")
    return Cells(columns, Places("sample", np.arange(length)), np.zeros(length, dtype=bool))
