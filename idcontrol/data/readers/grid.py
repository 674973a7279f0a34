"""Finding the table in rows of text cells: titles, headings, data, corrupt rows and footers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.data.places import Places
from idcontrol.data.readers.table import Cells, Column, Log, Table
from idcontrol.data.readers.timestamps import is_clock, is_date, is_timestamp
from idcontrol.data.readers.titles import Row, share_of_units, under_merged_cells, with_sample_time
from idcontrol.data.readers.values import is_number, is_quantity, usual_mark
from idcontrol.errors import DataError

SAMPLE_ROWS = 400
PADDING = ' \t\r\n"\x00\x1a\u00a0\u200b\ufeff'
ROW_TYPE = pa.list_(pa.large_string())

_BLOCK_ROWS = 100_000
_FOOTER_ROWS = 20
_COMMENT = r"^(?:#|%|//)"


@dataclass(frozen=True)
class Grid:
    """The rows of a text file or a worksheet, split into cells on demand."""

    origin: str
    unit: str
    length: int
    split: Callable[[int, int], pa.ListArray]
    words: frozenset[str]  # those that mean a missing value
    delimiter: str | None = None
    advice: str = ""
    sections: Sequence[int] = ()  # the rows, from 1, that each head a table of their own, if there are several
    plain: Callable[[slice, int, Mapping[int, bool]], dict[int, Column] | None] | None = None
    """A faster way to load rows of so many cells, if they are flawless. It is told which columns hold numbers."""
    units: bool = False  # whether the data carry units; if not, a cell such as 10FIC or 5V is a name

    def rows(self, start: int, stop: int) -> list[Row]:
        return [[cell.strip(PADDING) for cell in row] for row in self.split(start, min(stop, self.length)).to_pylist()]

    def is_value(self, cell: str) -> bool:
        return is_value(cell, self.units)

    def is_label(self, cell: str) -> bool:
        return cell.lower() not in self.words and not is_value(cell, self.units)


@dataclass(frozen=True)
class _Shape:
    """What a row of data looks like."""

    cells: int  # with trailing separators
    filled: int  # without them
    numeric: list[int]  # the columns that hold numbers or times
    stamps: list[int]  # those of them that hold timestamps


def is_value(cell: str, units: bool = True) -> bool:
    """Whether a cell is a number, a switch state or a time."""
    number = is_quantity(cell) if units else is_number(cell)
    return number or cell.lower() in ("true", "false", "on", "off", "inf", "-inf") or is_timestamp(cell)


def grid_tables(grid: Grid, header: int | bool | None, log: Log) -> list[Table]:
    """The tables in a grid. `header` is the row of names from 1, False for none, or None to find it."""
    _limits.check_limit(f"The number of rows in {grid.origin}", grid.length, _limits.SAMPLES, "Read a part of it.")
    if len(grid.sections) < 2 or header is not None:
        return [_table(grid, header, log)]
    return [_table(replace(grid, length=b - 1), a, log) for a, b in pairwise([*grid.sections, grid.length + 1])]


def _table(grid: Grid, header: int | bool | None, log: Log) -> Table:
    skipped = int(header or 0)
    rows = grid.rows(skipped, skipped + SAMPLE_ROWS)
    late = [cell for row in rows[len(rows) // 2 :][:10] for cell in row]
    grid = replace(grid, units=any(is_quantity(cell) and not is_number(cell) for cell in late))
    shape = _shape_of(grid, rows)
    first = _first_data_row(grid, rows, shape, header is None)
    start, stop = skipped + first, _end_of_data(grid, shape, skipped + first)
    above = grid.rows(skipped - 1, skipped) if header else rows[:first] if header is None else []
    # A title that comes again shows by its first cell, and a heading by its label over a column of numbers.
    titles = [] if grid.is_label(rows[first][0]) else [row[0] for row in above if row and grid.is_label(row[0])]
    sample = [row for row in rows[first : min(first + 50, stop - skipped)] if _is_data(grid, row, shape)]
    sample = [row for row in sample if row[0] not in titles]
    headings = _headings(grid, above, shape, sample)
    if header is None and not headings and sample[0] == [str(i) for i in range(max(shape.cells, 3))]:
        log.warn("heading", f"The row 0, 1, 2, ... was read as data. If it names the columns, give header={start + 1}.")
    width = max([shape.filled, *map(_filled, headings)]) if headings else shape.cells
    headings = [(heading + [""] * width)[:width] for heading in headings or [[]]]
    if start:
        log.note(f"The data start in {grid.unit} {start + 1}.")
    if lost := [skipped + i for i in range(first) if _is_damaged(grid, rows[:first], i, shape)]:
        log.warn("skipped", f"Skipped {Places(grid.unit, np.array(lost) + 1).name()}, above the first whole row.")
    _name_skipped_numbers(grid, {skipped + i: rows[i] for i in range(first) if skipped + i not in lost}, headings, log)
    if any(re.search(r"\d", "".join(row)) and not _is_comment(grid, row) for row in grid.rows(stop, grid.length)):
        log.warn("skipped", f"Left out the end of {grid.origin} from {grid.unit} {stop + 1}, a footer or a cut row.")
    key = shape.numeric[-1]
    labels = [row[key] for row in [*headings, *above] if len(row) > key and grid.is_label(row[key])]
    layout = _Layout(start, stop, min(shape.cells, width), width, [(0, titles), (key, labels)])

    def load(columns: Sequence[int], log: Log) -> Cells:
        cells = _load_plain(grid, layout, columns, sample) or _load(grid, layout, columns, log)
        log.note(f"Read {len(cells.corrupt)} rows from {grid.origin}.")
        return cells

    return with_sample_time(Table(headings, load, sample, advice=grid.advice), above)


def _name_skipped_numbers(grid: Grid, rows: dict[int, Row], headings: list[Row], log: Log) -> None:
    """Titles hold numbers too, so only a label that comes again draws a warning: it may be a signal's changes."""
    words = {k: re.split(r"[\s=:]+", " ".join(row).strip()) for k, row in rows.items() if row not in headings}
    if found := [k for k, own in words.items() if any(map(is_number, own))]:
        labels = Counter(words[k][0] for k in found if grid.is_label(words[k][0]) and all(map(is_number, words[k][1:])))
        label = next((label for label, count in labels.items() if count > 1 and label[0].isalpha()), None)
        (log.note if label is None else partial(log.warn, "skipped"))(
            f"Skipped numbers above the table in {Places(grid.unit, np.array(found) + 1).name()}, such as "
            f"{' '.join(filter(None, rows[found[0]]))[:60]!r}."
            + f" If {label!r} is a signal, save it with its times in a second file, and read both."
            * bool(label)
        )


def _filled(row: Row) -> int:
    return max((position + 1 for position, cell in enumerate(row) if cell), default=0)


def _shape_of(grid: Grid, rows: list[Row]) -> _Shape:
    rows = [row for row in rows if any(map(grid.is_value, row)) and not _is_comment(grid, row)]
    if not rows:
        raise DataError(f"Found no rows of numbers in {grid.origin}. {grid.advice}")
    # Titles are at the top, and may outnumber the rows of a short table; they start with a label.
    rows = [row for row in rows if not grid.is_label(row[0])] or rows
    cells = Counter(map(len, rows[len(rows) // 4 :])).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == cells]
    rows = rows[len(rows) // 2 :][-50:]
    columns = list(zip(*rows, strict=True))
    leads = [sum(map(grid.is_value, column)) - sum(map(grid.is_label, column)) for column in columns]
    numeric = [position for position, lead in enumerate(leads) if lead > 0] or [int(np.argmax(leads))]
    stamps = [position for position in numeric if all(":" in cell and is_timestamp(cell) for cell in columns[position])]
    return _Shape(cells, max(map(_filled, rows)), numeric, stamps)


def _is_comment(grid: Grid, row: Row) -> bool:
    return bool(row and re.match(_COMMENT, row[0])) and row[0].lower() not in grid.words


def _is_data(grid: Grid, row: Row, shape: _Shape) -> bool:
    if len(row) < shape.filled or not any(row) or _is_comment(grid, row):
        return False
    if any(":" in row[position] and is_timestamp(row[position]) for position in shape.stamps):
        return True
    cells = [row[position] for position in shape.numeric if position < len(row)]
    labels = sum(map(grid.is_label, cells))
    if labels:
        return grid.is_value(cells[0]) or (not grid.is_label(cells[0]) and sum(map(grid.is_value, cells)) >= labels)
    # A row of dashes under the names holds units or is a rule.
    return any(cell.strip("-") for cell in cells)


def _is_heading(grid: Grid, row: Row, shape: _Shape) -> bool:
    wordy = len(row) >= shape.filled and not any(map(grid.is_value, row))
    return wordy and sum(map(grid.is_label, row)) >= min(2, len(shape.numeric))


def _is_damaged(grid: Grid, rows: list[Row], index: int, shape: _Shape) -> bool:
    """Whether a row above the first whole one may have been a sample, and not a part of the title."""
    row, values = rows[index], sum(map(grid.is_value, rows[index]))
    if values >= max(2, len(shape.numeric) - 1) and grid.is_value(row[0]):
        return True
    between = 0 < index == len(rows) - 1 and _is_heading(grid, rows[index - 1], shape)
    return between and 2 * sum(grid.is_value(row[k]) for k in shape.numeric if k < len(row)) >= len(shape.numeric)


def _first_data_row(grid: Grid, rows: list[Row], shape: _Shape, expect_heading: bool) -> int:
    data = [i for i, row in enumerate(rows) if _is_data(grid, row, shape)]
    if not data:
        raise DataError(f"Found no rows of numbers in {grid.origin}. {grid.advice}")
    if expect_heading and shape.filled > 1:
        # Dates and settings in the title can pass for data, but then the names are still to come.
        names = [i for i, row in enumerate(rows[: data[-1]]) if _is_heading(grid, row, shape)]
        firm = [i for i in data if not grid.is_label(rows[i][0])]
        if names and sum(i < names[0] for i in firm or data) <= 3:
            first = next((i for i in firm if i > names[0]), names[0])
            return next(i for i in data if i >= max(k for k in names if k <= first))
    return data[0]


def _end_of_data(grid: Grid, shape: _Shape, start: int) -> int:
    stop = grid.length
    while True:
        rows = grid.rows(max(start, stop - _FOOTER_ROWS), stop)
        for row in reversed(rows):
            if _is_data(grid, row, shape):
                return stop
            stop -= 1
        if stop <= start or grid.length - stop > SAMPLE_ROWS:
            return max(stop, start + 1)


def _headings(grid: Grid, above: list[Row], shape: _Shape, sample: list[Row]) -> list[Row]:
    """The rows above the data that are wide enough to name its columns, the likeliest first."""
    exact, rows = grid.delimiter == " ", []  # blanks inside a name would shift all later names
    for distance, row in enumerate(row for row in reversed(above) if any(row)):
        names = _as_names(grid, row, shape, sample[0])
        # Any sentence may have as many words as there are columns. Names hold no numbers, and only units follow them.
        prose = (_is_comment(grid, row) or row[0].endswith(":")) and (distance > 1 or any(map(is_number, names)))
        rows += [] if exact and prose else [names]
    wide = [row for row in rows if len(row) == shape.filled or (len(row) > shape.filled and not exact)]
    if rows and not wide and not any(map(grid.is_value, rows[0])) and not exact:
        whole_pairs = shape.cells == 2 and all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in sample)
        if len(rows[0]) > 1 or (whole_pairs and grid.delimiter == ","):
            raise DataError(
                f"The heading of {grid.origin} has {len(rows[0])} cells, but the rows below it have {shape.filled}. "
                "Check delimiter= and decimal=, or give header=False and choose the columns by index."
            )

    def rank(row: Row) -> tuple[float, int, float]:
        names, units = set([*filter(None, row)][: shape.cells]), share_of_units(row)
        return max(units, 0.5), -sum(map(grid.is_label, names)), units

    merged = filter(None, (under_merged_cells(upper, lower, wide[0]) for lower, upper in pairwise(wide)))
    return [*merged, *sorted(wide, key=rank)]


def _as_names(grid: Grid, row: Row, shape: _Shape, data: Row) -> Row:
    if grid.delimiter == " " and len(row) > 1 and re.fullmatch(r"%+|//", row[0]):
        row = row[1:]
    row = [re.sub(_COMMENT + r"\s+|^#(?=[^\W\d])", "", row[0]), *row[1:]]
    if grid.delimiter == " " and len(row) != shape.filled:
        # Keep a unit or a number with the name before it, as in "Heater 1 (%)".
        row = re.findall(r"\S+(?: \d+\b)?(?: [(\[][^)\]]*[)\]])?", re.sub(_COMMENT, "", " ".join(row)))
        if len(row) == shape.filled - 1 > 0 and is_date(data[0]) and is_clock(data[1]):
            row.insert(1, "")
    return [" ".join(cell.split()) for cell in row]


@dataclass(frozen=True)
class _Layout:
    start: int
    stop: int
    fewest: int  # cells in a whole row
    most: int  # cells that may be filled
    repeats: list[tuple[int, list[str]]]  # what these columns hold where the heading or the title comes again


class _Block:
    """Some rows, as one flat array of cells and the range of each row in it."""

    def __init__(self, rows: pa.ListArray) -> None:
        offsets = rows.offsets.to_numpy()
        self.cells = pc.utf8_trim(rows.values, PADDING)
        self.begin, self.end = offsets[:-1], offsets[1:]
        self._filled = np.concatenate([[0], np.cumsum(pc.binary_length(self.cells).to_numpy() > 0)])

    def any_from(self, position: int) -> Array:
        """Which rows have a filled cell at this position or after it."""
        return self._filled[self.end] > self._filled[np.minimum(self.begin + position, self.end)]

    def column(self, position: int, void: Array | bool = False) -> pa.Array:
        at = self.begin + position
        absent = (at >= self.end) | void
        at = np.where(absent, 0, at)
        if len(self.cells):
            absent |= self._filled[at + 1] == self._filled[at]
        return self.cells.take(pa.array(at, mask=absent))


def _mask(flags: pa.Array) -> Array:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def _load_plain(grid: Grid, layout: _Layout, columns: Sequence[int], sample: list[Row]) -> Cells | None:
    if grid.plain is None or layout.fewest != layout.most or usual_mark(sample) != ".":
        return None
    numeric = {k: all(not cell or is_number(cell) for row in sample for cell in row[k : k + 1]) for k in columns}
    if not (found := any(numeric.values()) and grid.plain(slice(layout.start, layout.stop), layout.most, numeric)):
        return None
    lines = np.arange(layout.start + 1, layout.stop + 1)
    return Cells(found, Places(grid.unit, lines), np.zeros(len(lines), dtype=bool))


def _load(grid: Grid, layout: _Layout, columns: Sequence[int], log: Log) -> Cells:
    parts: dict[int, list[pa.Array]] = {position: [] for position in columns}
    kinds = []
    for start in range(layout.start, layout.stop, _BLOCK_ROWS):
        block = _Block(grid.split(start, min(start + _BLOCK_ROWS, layout.stop)))
        counts, first = block.end - block.begin, block.column(0)
        blank = ~block.any_from(0)
        again = (pc.is_in(block.column(k), pa.array(labels, first.type)) for k, labels in layout.repeats)
        remark = np.logical_or.reduce([_mask(flags) for flags in again])
        marked = np.flatnonzero(_mask(pc.match_substring_regex(first, _COMMENT)))
        remark[marked] |= ~_mask(pc.is_in(pc.utf8_lower(first.take(marked)), pa.array(list(grid.words))))
        corrupt = ((counts < layout.fewest) | block.any_from(layout.most)) & ~blank & ~remark
        for position, part in parts.items():
            part.append(block.column(position, corrupt).filter(pa.array(~(blank | remark))))
        kinds.append([blank, blank & (counts >= layout.fewest), remark, corrupt])
    blank, doubtful, remark, corrupt = np.hstack(kinds)
    places, kept = Places(grid.unit, np.arange(layout.start, layout.stop) + 1), ~(blank | remark)
    if blank.any():
        log.note(f"Skipped the empty {places.name(blank)}.")
    if remark.any():
        log.note(f"Skipped a comment or a repeated heading in {places.name(remark)}.")
    if corrupt.any():
        found = f"Corrupt {places.name(corrupt)} in {grid.origin}: not the {layout.most} cells of the other rows"
        if 2 * np.count_nonzero(corrupt) > np.count_nonzero(kept):
            raise DataError(f"{found}. {grid.advice}")
        log.warn("corrupt", f"{found}. The values there are taken as missing.")
    cells = {position: pa.chunked_array(part) for position, part in parts.items()}
    return Cells(cells, places[kept], corrupt[kept], places[doubtful] if doubtful.any() else None)
