"""Workbooks as grids of text: xlsx through openpyxl, and xls and ods through calamine."""

from __future__ import annotations

import datetime
import io
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from idcontrol import _limits
from idcontrol.data.readers.grid import ROW_TYPE, Grid
from idcontrol.data.readers.sources import cell_text, opening
from idcontrol.data.readers.table import Key, Log, fold
from idcontrol.data.readers.values import is_number
from idcontrol.errors import DataError, suggest

Sheets = Mapping[str, Callable[[], Iterable[Sequence[Any]]]]

_FAR_ROWS, _FAR_COLUMNS = 1000, 100  # so many empty ones part stray cells from the table
_FREE_CELLS, _CELLS_FOR_A_STORED_ONE = 500_000, 50  # a sheet may span so many cells, and more for each in the file
_STRICT = {
    b"purl.oclc.org/ooxml/" + part.replace(b"/2006", b""): b"schemas.openxmlformats.org/" + part
    for part in (b"spreadsheetml/2006/main", b"officeDocument/2006/relationships")
}
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}  # of the two calendars


def sheet_grid(path: Path, kind: str, sheet: Key | None, words: frozenset[str], log: Log) -> Grid:
    """The cells of one worksheet."""
    with opening(path, kind), path.open("rb") as file:
        if kind != "xls":
            unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
            _limits.check_limit(f"The unpacked size of {path.name}", unpacked, _limits.FILE_BYTES, "Export less.")
        if kind == "ods":
            _check_repeats(zipfile.ZipFile(file), path.name)
        sheets = _xlsx_sheets(file) if kind == "xlsx" else _calamine_sheets(file, path)
        title = _choose_sheet(path, sheets, sheet)
        rows = _filled_cells(sheets[title](), path.name)
    rows = _without_strays(rows, path.name, log)
    if len(sheets) > 1:
        log.note(f"Read the sheet {title!r}.")
    length, width = max(rows, default=-1) + 1, max(map(max, rows.values()), default=-1) + 1
    _check_extent(length * width, sum(map(len, rows.values())), path.name)

    def split(start: int, stop: int) -> pa.ListArray:
        chosen = (rows.get(number, {}) for number in range(start, min(stop, length)))
        return pa.array([[row.get(column, "") for column in range(width)] for row in chosen], ROW_TYPE)

    return Grid(path.name, "row", length, split, words, advice="Check sheet= and header=.")


def _filled_cells(rows: Iterable[Sequence[Any]], origin: str) -> dict[int, dict[int, str]]:
    """The text by row and column."""
    found, spanned, filled = {}, 0, 0
    for number, row in enumerate(rows):
        if row and (cells := {k: _text(cell) for k, cell in enumerate(row) if cell is not None and cell != ""}):
            found[number], spanned, filled = cells, spanned + max(cells), filled + len(cells)
            _check_extent(spanned, filled, origin)
    return found


def _text(cell: object) -> str:
    # A time of day that is filled down past midnight goes on into the first days of a spreadsheet's calendar.
    if isinstance(cell, datetime.date) and cell.year in _DAY_ZERO and cell.month < 3:
        cell = datetime.datetime.fromisoformat(cell.isoformat()) - _DAY_ZERO[cell.year]
    return cell_text(cell)


def _without_strays(rows: dict[int, dict[int, str]], origin: str, log: Log) -> dict[int, dict[int, str]]:
    """Without the few cells that lie far below or to the right of most."""
    places = np.array([(number, column) for number, row in rows.items() for column in row]).reshape(-1, 2)
    stray = np.zeros(len(places), dtype=bool)
    for indices, far in zip(places.T, (_FAR_ROWS, _FAR_COLUMNS), strict=True):
        used = np.sort(indices)[len(indices) * 9 // 10 :]
        stray |= indices > used[:-1][np.diff(used) > far].min(initial=indices.max(initial=0))
    if stray.any():
        number, column = places[stray.argmax()]
        log.warn(
            "skipped",
            f"Left out {stray.sum()} cell{'s' * int(stray.sum() > 1)} far from the table in {origin}, such as "
            f"{rows[number][column][:40]!r} in row {number + 1}, column {column + 1}.",
        )
    for number, column in places[stray].tolist():
        del rows[number][column]
    return {number: row for number, row in rows.items() if row}


def _check_extent(cells: int, stored: int, origin: str) -> None:
    _limits.check_limit(
        f"The number of cells that a sheet of {origin} spans with {stored:,} stored ones",
        cells,
        _FREE_CELLS + _CELLS_FOR_A_STORED_ONE * stored,
        "Delete the far or repeated cells, or save the table as CSV.",
    )


def _check_repeats(book: zipfile.ZipFile, origin: str) -> None:
    """An ods file states how often a row or a cell repeats, and calamine aborts Python if they exceed the memory."""
    rows = columns = width = stored = earlier = spanned = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal rows, columns, width, stored, earlier, spanned
        if tag == "table:table":
            earlier, rows, width = spanned, 0, 0
        elif tag == "table:table-row":
            rows, columns = rows + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            columns += int(attributes.get("table:number-columns-repeated", 1))
            if any(key.startswith("office:") or key == "table:formula" for key in attributes):
                stored, width = stored + 1, max(width, columns)
                spanned = earlier + rows * width

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    if "content.xml" in book.namelist():
        parser.ParseFile(book.open("content.xml"))
    _check_extent(spanned, stored, origin)


def _xlsx_sheets(file: IO[bytes]) -> Sheets:
    import openpyxl

    def rows(page: Any) -> Callable[[], Iterable[Sequence[Any]]]:
        page.reset_dimensions()  # some writers state a wrong size, which would cut the table short
        return lambda: page.iter_rows(values_only=True)

    book = openpyxl.load_workbook(_transitional(file), read_only=True, data_only=True)
    return {page.title: rows(page) for page in book.worksheets}


def _transitional(file: IO[bytes]) -> IO[bytes]:
    """A Strict Open XML workbook under the usual namespaces, which are the only ones that openpyxl knows."""
    book = zipfile.ZipFile(file)
    if "xl/workbook.xml" not in book.namelist() or next(iter(_STRICT)) not in book.read("xl/workbook.xml"):
        return file
    with zipfile.ZipFile(converted := io.BytesIO(), "w") as target:
        for name in book.namelist():
            content = book.read(name)
            for strict, usual in _STRICT.items():
                content = content.replace(strict, usual)
            target.writestr(name, content)
    return converted


def _calamine_sheets(file: IO[bytes], path: Path) -> Sheets:
    import python_calamine

    def rows(title: str) -> Callable[[], Iterable[Sequence[Any]]]:
        return lambda: book.get_sheet_by_name(title).to_python(skip_empty_area=False)

    file.seek(0)
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(file)
    except python_calamine.CalamineError as cause:
        raise DataError(
            f"{path.name} is damaged or password-protected ({cause}). Save it as plain xlsx or CSV."
        ) from None
    return {title: rows(title) for title in book.sheet_names}


def _choose_sheet(path: Path, sheets: Sheets, sheet: Key | None) -> str:
    titles = list(sheets)
    if sheet is None:
        tables = [title for title in titles if len(titles) == 1 or _holds_numbers(sheets[title]())]
        if len(tables) > 1:
            raise DataError(f"{path.name} has numbers in the sheets {tables}. Choose one with sheet=.")
        return (tables or titles)[0]
    by_key = {str(position): title for position, title in enumerate(titles)}
    if isinstance(sheet, str):
        by_key |= {fold(title): title for title in titles}
    if fold(str(sheet)) not in by_key:
        raise DataError(f"sheet={sheet!r} is not in {path.name}. {suggest(sheet, titles)}")
    return by_key[fold(str(sheet))]


def _holds_numbers(rows: Iterable[Sequence[Any]]) -> bool:
    return sum(any(is_number(cell_text(cell)) for cell in row) for row in islice(rows, 100)) > 3
