"""From a source of any kind to tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from idcontrol.data.readers import historian, sources
from idcontrol.data.readers.documents import json_tables, tdms_tables
from idcontrol.data.readers.grid import grid_tables
from idcontrol.data.readers.matlab import matlab_table
from idcontrol.data.readers.table import Layout, Log, Table
from idcontrol.data.readers.text import text_grid
from idcontrol.data.readers.workbook import sheet_grid
from idcontrol.errors import ArgumentError, DataError


def open_tables(source: Any, layout: Layout, names: Sequence[str], words: frozenset[str], log: Log) -> list[Table]:
    """The tables of all sources. `names`, the columns asked for, choose among the tables of a document."""
    tables, items = [], source if isinstance(source, list | tuple) and source else [source]
    for item in items:
        if hasattr(item, "ntraces"):  # a time response, recognised without the seconds that importing control takes
            item = sources.response_frame(item, log)
        if isinstance(item, pd.DataFrame | pd.Series):
            tables.append(sources.frame_table(pd.DataFrame(item), "the table"))
        elif isinstance(item, str | os.PathLike):
            found = _file_tables(path := Path(os.path.expanduser(item)), layout, names, words, log)
            tables += [_named_for_its_file(table, path.stem) for table in found] if len(items) > 1 else found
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
                grid = text_grid(path, layout, words, log)
            case _:
                grid = sheet_grid(path, kind, layout.sheet, words, log)
    except OSError as cause:
        raise DataError(f"Cannot read {path}: {cause.strerror}. Check that no other program locks it.") from None
    return grid_tables(grid, layout.header, log)


def _named_for_its_file(table: Table, name: str) -> Table:
    """A file's only signal also goes by the file's name, unless its heading tells it from those of other files."""
    heading = table.headings[0]
    signals = historian.number_columns(table, heading)
    if len(signals) != 1 or (heading[signals[0]] and not historian.is_value_name(heading[signals[0]])):
        return table
    return replace(table, headings=[[*heading[: signals[0]], name, *heading[signals[0] + 1 :]], *table.headings])
