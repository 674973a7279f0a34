"""From a source of any kind to tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from idcontrol._checks import one_of, whole
from idcontrol.data.readers import sources
from idcontrol.data.readers.documents import json_tables, tdms_tables
from idcontrol.data.readers.grid import grid_table
from idcontrol.data.readers.matlab import matlab_table
from idcontrol.data.readers.table import Key, Log, Table
from idcontrol.data.readers.text import text_grid
from idcontrol.data.readers.workbook import sheet_grid
from idcontrol.errors import ArgumentError, DataError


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


def open_tables(source: Any, layout: Layout, names: Sequence[str], words: frozenset[str], log: Log) -> list[Table]:
    """The tables of all sources. `names`, the columns asked for, help to tell encodings apart."""
    tables = []
    for item in source if isinstance(source, list | tuple) and source else [source]:
        if hasattr(item, "ntraces"):  # a time response, recognised without the seconds that importing control takes
            item = sources.response_frame(item, log)
        if isinstance(item, pd.DataFrame | pd.Series):
            tables.append(sources.frame_table(pd.DataFrame(item), "the table"))
        elif isinstance(item, str | os.PathLike):
            tables += _file_tables(Path(os.path.expanduser(item)), layout, names, words, log)
        else:
            raise ArgumentError(
                f"Cannot read a {type(source).__name__}. Give a path, a DataFrame or a python-control time response; "
                "wrap arrays as Data(u, y, dt)."
            )
    if len(tables) > 1 and any(table.later_runs for table in tables):
        raise DataError("A file with several runs cannot be joined with another table. Save each run in its own file.")
    return tables


def _file_tables(path: Path, layout: Layout, names: Sequence[str], words: frozenset[str], log: Log) -> list[Table]:
    if not os.path.isfile(path):
        raise DataError(f"There is no file {path}. Check the path.")
    try:
        match kind := sources.file_kind(path):
            case "MATLAB":
                return [matlab_table(path)]
            case "Parquet":
                return [sources.parquet_table(path)]
            case "TDMS":
                return tdms_tables(path, names, log)
            case "JSON" if tables := json_tables(path, names, log):
                return tables
            case "text" | "JSON":
                options = {"encoding": layout.encoding, "delimiter": layout.delimiter, "decimal": layout.decimal}
                grid = text_grid(path, names, words, log, header=int(layout.header or 0), **options)
            case _:
                grid = sheet_grid(path, kind, layout.sheet, words, log)
    except OSError as cause:
        raise DataError(f"Cannot read {path}: {cause.strerror}. Check that no other program locks it.") from None
    return [grid_table(grid, layout.header, log)]
