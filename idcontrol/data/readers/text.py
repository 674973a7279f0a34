"""Delimited text: its encoding, its lines and its delimiter."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from charset_normalizer import from_bytes
from pyarrow import csv as arrow_csv

from idcontrol import _limits
from idcontrol.data.readers.grid import PADDING, ROW_TYPE, SAMPLE_ROWS, Grid, is_value
from idcontrol.data.readers.labelled import labelled_grid
from idcontrol.data.readers.table import Column, Layout, Log
from idcontrol.errors import ArgumentError, DataError

_HEAD_BYTES = 2**16
# A few names give statistics too little to tell code pages apart. Latin-1 accepts the bytes that cp1252 lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_INFLUX_HEADING = ",result,table,"  # it comes again wherever the columns or their types change
_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "blank": " ", "space": " "}


def text_grid(path: Path, layout: Layout, words: frozenset[str], log: Log) -> Grid:
    """The cells of a text file."""
    delimiter, decimal, header = layout.delimiter, layout.decimal, int(layout.header or 0)
    lines = _read_lines(path, layout.encoding, log)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0].as_py(), re.I):
        delimiter = delimiter or declared[1]
        lines = pa.concat_arrays([pa.array(["\n"], lines.type), lines[1:]])
    if delimiter is None and not header and (labelled := labelled_grid(lines, path.name, words, log)):
        return labelled
    lines = lines if delimiter == ";" else _without_matrix_marks(lines)
    if delimiter is None:
        chosen = _detect_delimiter(lines[header : header + SAMPLE_ROWS], decimal)
    else:
        chosen = _DELIMITER_WORDS.get(delimiter, delimiter)
        if len(chosen) != 1 or chosen in '"\r\n\0':
            raise ArgumentError(f"delimiter= must be one character, 'tab' or 'blank', not {delimiter!r}.")
    advice = f"The cells were split at {chosen!r}; check delimiter=, header= and encoding=."
    plain = None if chosen == " " or decimal == "," else partial(_plain_columns, lines, chosen)
    sections = []
    if any(line.startswith(_INFLUX_HEADING) for line in lines[:5].to_pylist()):
        sections = (np.flatnonzero(pc.starts_with(lines, _INFLUX_HEADING)) + 1).tolist()
    return Grid(
        path.name, "line", len(lines), lambda a, b: _split(lines[a:b], chosen), words, chosen, advice, sections, plain
    )


def _read_lines(path: Path, encoding: str | None, log: Log) -> pa.Array:
    """Each with its ending, so that they share the file's bytes."""
    raw = path.read_bytes()
    # No threshold applies, since a table of numbers and units looks like a mess beside prose.
    encoding = encoding or from_bytes(raw, cp_isolation=_ENCODINGS, threshold=np.inf)[0].encoding
    if not (encoding == "utf_8" and raw.isascii()):
        try:
            # A damaged byte must spoil its own cell, which is then reported, and not the whole file.
            raw = raw.decode(encoding, errors="replace").lstrip("\ufeff").encode(errors="replace")
        except (LookupError, ValueError):
            raise ArgumentError(f"encoding={encoding!r} is unknown. Give one such as 'utf-8' or 'cp1252'.") from None
    if encoding != "utf_8":
        log.note(f"Decoded {path.name} as {encoding}.")
    if not raw or raw.isspace():
        raise DataError(f"{path.name} is empty. Export the record again.")
    ending = "\r" if raw.count(b"\r", 0, _HEAD_BYTES) > 3 * raw.count(b"\n", 0, _HEAD_BYTES) else "\n"
    ends = np.frombuffer(raw, np.uint8) == ord(ending)
    count = int(np.count_nonzero(ends))
    _limits.check_limit(f"The number of lines in {path.name}", count, _limits.SAMPLES, "Read a part of it.")
    offsets = np.concatenate([[0], np.flatnonzero(ends) + 1, [len(raw)]], dtype=np.int64)
    return pa.LargeStringArray.from_buffers(count + 1, pa.py_buffer(offsets), pa.py_buffer(raw))


def _plain_columns(
    lines: pa.Array, delimiter: str, rows: slice, width: int, numeric: Mapping[int, bool]
) -> dict[int, Column] | None:
    """The columns by Arrow's own reader, or None if a line is blank, a comment, quoted or not as its neighbours."""
    _, offsets, content = lines.buffers()
    starts = np.frombuffer(offsets, np.int64)[lines.offset :][rows.start : rows.stop + 1]
    text = np.frombuffer(content, np.uint8)
    first = text[starts[:-1]].tobytes()
    if any(mark in first for mark in b"#%/") or (text[starts[0] : starts[-1]] == ord('"')).any():
        return None
    types = {str(position): pa.float64() if number else pa.large_string() for position, number in numeric.items()}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content[starts[0] : starts[-1]]),
            arrow_csv.ReadOptions(column_names=list(map(str, range(width)))),
            arrow_csv.ParseOptions(delimiter=delimiter, quote_char=False),
            arrow_csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[""]),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    numbers = {position: table[str(position)].to_numpy() for position, number in numeric.items() if number}
    if len(table) != len(starts) - 1 or np.logical_and.reduce([np.isnan(column) for column in numbers.values()]).any():
        return None
    return {k: numbers[k] if number else pc.utf8_trim(table[str(k)], PADDING) for k, number in numeric.items()}


def _without_matrix_marks(lines: pa.Array) -> pa.Array:
    """Without the brackets and closing semicolons of a matrix as MATLAB or Python prints it."""
    sample = [line for line in lines[:SAMPLE_ROWS].to_pylist() if re.search(r"\d", line) or "[" in line]
    last = "".join(lines[-5:].to_pylist())
    opening = r"^\s*(?:\w+\s*=\s*)?\[[\s\[]*([-+.\d]|$)"
    if any(re.match(opening, line) for line in sample) and re.search(r"[\d.;\s]\][\s\];,]*$", last):
        lines = pc.replace_substring_regex(lines, opening, r"\1")
        lines = pc.replace_substring_regex(lines, r"(^|[\d.])[;\s]*\][\s\];,]*$", "\\1\n")
    closed = (line.count(";") == 1 and re.search(r"\d\.?\s*;\s*$", line) for line in sample)
    if 2 * sum(bool(end and re.search(r"\d[\s,].*\d", end.string)) for end in closed) > len(sample):
        lines = pc.replace_substring_regex(lines, r"\s*;\s*$", "\n")
    return lines


def _detect_delimiter(lines: pa.Array, decimal: str | None) -> str:
    """The delimiter that splits the lines evenly and leaves the fewest numbers mangled."""
    filled = lines.filter(pc.match_substring_regex(lines, "[0-9]"))
    sample = filled[len(filled) // 2 :][-40:]

    def mangled(delimiter: str) -> float:
        rows = [[cell.strip(PADDING) for cell in row] for row in _split(sample, delimiter).to_pylist()]
        widths = Counter(map(len, rows)).most_common(1)
        if not widths or (widths[0][0] < 2 and delimiter != " "):
            return float("inf")
        cells = [cell for row in rows if len(row) == widths[0][0] for cell in row]
        bad = sum(bool(re.search(r"\d", cell)) and not is_value(cell) for cell in cells)
        # "1, 2" split at blanks leaves "1,", which would pass for a number with a decimal comma.
        return round((bad + sum(cell.endswith(",") for cell in cells)) / widths[0][1])

    return min("\t;| ," if decimal == "," else "\t;,| ", key=mangled)


def _split(lines: pa.Array, delimiter: str) -> pa.ListArray:
    lines = pc.utf8_trim(lines, " \t\r\n" if delimiter == " " else "\r\n")
    if pc.any(pc.match_substring(lines, '"')).as_py():
        if delimiter == " ":
            lines = pc.replace_substring(lines, "\t", " ")
        return pa.array(_split_quoted(lines.to_pylist(), delimiter), ROW_TYPE)
    return pc.ascii_split_whitespace(lines) if delimiter == " " else pc.split_pattern(lines, delimiter)


def _split_quoted(lines: list[str], delimiter: str) -> list[list[str]]:
    """One row for each line. A cell that spans lines leaves empty rows; a stray quote stays in its line."""
    rows: list[list[str]] = []
    while (start := len(rows)) < len(lines):
        rest = (lines[number] + "\n" for number in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                spanned = start + reader.line_num - len(rows) - 1
                if spanned and any(cell.count(delimiter) >= max(1, len(row) - 1) for cell in row if "\n" in cell):
                    raise csv.Error("two stray quotes enclose whole rows")
                rows.append(["nan"] if row == [""] else row)  # "" is how a lone missing value is written
                rows.extend([] for _ in range(spanned))
        except csv.Error:
            rows.append(lines[len(rows)].split(delimiter))
    return rows
