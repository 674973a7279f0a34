"""Cells to numbers: decimal marks, missing-value words and sentinels."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol._checks import Array, floats
from idcontrol.data.places import Places
from idcontrol.data.readers.table import Column, Log
from idcontrol.data.readers.units import size, time_unit
from idcontrol.errors import ArgumentError, DataError

FAILURE_WORDS = frozenset({
    "undefined", "invalid", "error", "err", "missing", "bad", "bad input", "bad data", "bad quality", "bad total",
    "i/o timeout", "timeout", "no data", "no result", "no sample", "comm fail", "calc failed", "failed", "scan off",
    "shutdown", "intf shut", "pt created", "configure", "not connect", "not connected", "out of serv", "over range",
    "under range", "unit down", "arc off-line", "unavailable", "unknown",
})  # fmt: skip
MISSING_WORDS = FAILURE_WORDS | {
    "", "-", "--", "---", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "nil",
    "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!",
}  # fmt: skip
_SWITCHES = ["false/true", "off/on", "closed/open", "no/yes", "stopped/running", "inactive/active"]
SWITCH_WORDS = {word: float(state) for pair in _SWITCHES for state, word in enumerate(pair.split("/"))}


def _number_pattern(point: str, group: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{group} '’\u00a0\u202f][0-9]{{3}})+"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
    return f"^(?:[-+−]?{digits}|\\({digits}\\)|{digits}-)$"  # accountants write a negative as (1) or 1-


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_POINT, _COMMA, _EITHER = map(re.compile, (*_NUMBER.values(), "|".join(_NUMBER.values())))
_WITH_UNIT = "^(?P<number>.*?[0-9])[ \u00a0]?(?P<unit>[%°℃℉µμΩA-Za-z][^\\s0-9,;|]{0,7}(?:[23]/[a-z]{1,3})?)$"


@dataclass(frozen=True)
class Spelling:
    """How a source writes its numbers."""

    decimal: str | None = None  # the mark that the user stated
    usual: str | None = None  # the mark that the first rows show
    sentinels: Sequence[float] = ()
    words: frozenset[str] = MISSING_WORDS
    units: dict[str, str] = field(default_factory=dict)  # in which each signal has been read, from any table


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return _EITHER.match(cell) is not None


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit after it."""
    return is_number(cell) or bool(len(cell) < 40 and (parts := re.match(_WITH_UNIT, cell)) and is_number(parts[1]))


def usual_mark(rows: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark of most cells that can be read in only one way."""
    balance = sum(bool(_POINT.match(cell)) - bool(_COMMA.match(cell)) for row in rows for cell in row)
    return "." if balance > 0 else "," if balance < 0 else None


def split_missing(missing: object) -> tuple[list[float], frozenset[str]]:
    """The sentinel numbers in the `missing` option, and its words together with the usual ones."""
    numbers, words = [], set(MISSING_WORDS)
    for item in missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]:
        if isinstance(item, str):
            words.add(item.strip().lower())
            with contextlib.suppress(ValueError):
                numbers.append(float(item.replace(",", ".")))
        elif isinstance(item, Real):
            numbers.append(float(floats("missing=", item)))
        elif item is not None:
            raise ArgumentError(f"missing= takes numbers and words, not {item!r}.")
    return numbers, frozenset(words)


def read_signal(column: Column, name: str, places: Places, spelling: Spelling, log: Log) -> Array:
    """The values of an input or output, with NaN for each missing one."""
    if isinstance(column, np.ndarray):
        if column.dtype.kind not in "biuf":
            raise DataError(f"{name} holds {column.dtype} values, not real numbers. Choose another column.")
        values = column.astype(float)
    else:
        values = parse_numbers(column, name, places, spelling, log)
        _read_words(column, values, name, places, spelling, log)
    # A sentinel such as -999.9 is another number in single precision.
    with np.errstate(over="ignore"):
        single = isinstance(column, np.ndarray) and column.dtype == np.float32
        marked = np.isin(values, np.array(spelling.sentinels, dtype=np.float32 if single else float))
    if marked.any():
        log.note(f"{name} holds a value named by missing= in {places.name(marked)}.")
    if (infinite := np.isinf(values) & ~marked).any():
        log.warn("no number", f"{name} is infinite in {places.name(infinite)}; taken as missing.", name, infinite.sum())
    values[marked | infinite] = np.nan
    if np.isnan(values[0]) and np.isnan(values).all():
        raise DataError(f"{name} has only missing values. Choose another column.")
    return values


def parse_numbers(text: pa.ChunkedArray, name: str, places: Places, spelling: Spelling, log: Log) -> Array:
    """Text as correctly rounded floats, with NaN for each cell that is no number."""
    mark = spelling.decimal or spelling.usual
    with contextlib.suppress(pa.ArrowInvalid):
        if mark == ".":
            return _cast(text)
        if not _holds(text, "."):
            return _cast(pc.replace_substring(text, ",", ".") if mark else text)
    text, scales = _without_units(text, name, spelling, log)
    if spelling.decimal:
        return scales * _parse_with(text, spelling.decimal)
    return scales * _parse_either(text, mark, name, places, log)


def _without_units(text: pa.ChunkedArray, name: str, spelling: Spelling, log: Log) -> tuple[Column, Array | float]:
    """The cells without their unit, and the factors that take such as 950 W and 1.2 kW to one unit.

    The unit is the one that explains the most cells, so a damaged cell among plain numbers remains text.
    """
    if not pc.any(pc.match_substring_regex(text, "[0-9] ?[^-+0-9.,eE ]")).as_py():
        return text, 1.0
    parts = pc.extract_regex(text, _WITH_UNIT)
    plain = pc.if_else(pc.match_substring_regex(text, "[0-9]$"), "", None).cast(text.type)
    units = pc.coalesce(pc.struct_field(parts, "unit"), plain).combine_chunks().dictionary_encode()
    words, rows = units.dictionary.to_pylist(), units.indices.fill_null(-1).to_numpy()
    counts = np.bincount(rows + 1)[1:]
    usual = words[counts.argmax()] if words else ""
    bases = [usual, usual[1:], *["s"] * bool(time_unit(usual))]
    sizes = {base: np.array([size(word, base) for word in words]) for base in bases}
    base = max(bases, key=lambda base: counts @ (sizes[base] > 0))
    if base and spelling.units.setdefault(name, base) != base:
        raise DataError(
            f"{name} is in {spelling.units[name]} in one table and in {base} in another. Export them alike."
        )
    scales = np.append(sizes[base], np.nan)[rows]
    if base or np.any(scales > 1):
        log.note(f"{name} has a unit in its cells, and was read in {base or 'ones'}.")
    numbers = pc.if_else(pa.array(scales > 0), pc.struct_field(parts, "number"), None)
    return pc.coalesce(numbers, text), np.nan_to_num(scales, nan=1.0)


def _parse_either(text: pa.ChunkedArray, mark: str | None, name: str, places: Places, log: Log) -> Array:
    """Read each cell with the mark that fits it. A cell such as 1,234 follows its column, or else the others."""
    point, comma = _parse_with(text, "."), _parse_with(text, ",")
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    mixed, settled = only_point.any() and only_comma.any(), only_point.any() != only_comma.any()
    if settled:
        mark = "." if only_point.any() else ","
    values = np.where(only_comma | (~only_point & (mark == ",")), comma, point)
    if not settled and (twofold := (point < comma) | (point > comma)).any():
        row = int(twofold.argmax())
        found = f"{name} holds {text[row].as_py()!r} in {places.name(row)}"
        # A point is a decimal point, unless whole hundreds stand beside it as in 998, 1.002.
        unsettled = mark is None and (_holds(text, ",") or (np.abs(point[~twofold]) >= 100).any())
        if mixed or unsettled:
            raise DataError(
                f"{found}, which may mean {point[row]:g} or {comma[row]:g}. Give decimal='.' or decimal=','."
            )
        if abs(values[row]) > min(abs(point[row]), abs(comma[row])):
            log.warn("decimal", f"{found}, read as {values[row]:g} because other columns have decimal={mark!r}.", name)
    if mixed:
        rare = only_point if only_point.sum() < only_comma.sum() else only_comma
        log.warn("decimal", f"{name} mixes decimal points and commas; the rarer mark is in {places.name(rare)}.", name)
    return values


def _holds(text: pa.ChunkedArray, character: str) -> bool:
    return bool(pc.any(pc.match_substring(text, character)).as_py())


def _cast(text: pa.ChunkedArray) -> Array:
    return np.array(pc.cast(text, pa.float64()).to_numpy())


def _parse_with(text: pa.ChunkedArray, mark: str) -> Array:
    text = pc.if_else(pc.match_substring_regex(text, _NUMBER[mark]), text, None)
    with contextlib.suppress(pa.ArrowInvalid):
        if mark == ".":
            return _cast(text)
    text = pc.replace_substring_regex(pc.replace_substring_regex(text, f"[^-−(0-9eEdD{mark}]", ""), "^(.+)-$", r"-\1")
    for written, plain in [(",", "."), ("−", "-"), ("(", "-"), ("D", "e"), ("d", "e")]:
        text = pc.replace_substring(text, written, plain)
    return _cast(text)


def _read_words(text: pa.ChunkedArray, values: Array, name: str, places: Places, spelling: Spelling, log: Log) -> None:
    """Fill in switch states, and report the cells that are neither numbers nor known words."""
    rows = np.flatnonzero(np.isnan(values))
    words = pc.utf8_lower(text.take(rows).fill_null(""))
    unknown = ~pc.is_in(words, pa.array(list(spelling.words), words.type)).to_numpy()
    if len(rows) == len(values):  # among numbers, "Off" is a status and not a zero
        for word, state in SWITCH_WORDS.items():
            found = pc.equal(words, word).to_numpy() & unknown
            values[found], unknown[found] = state, False
    if unknown.any():
        rows = rows[unknown]
        found = f"{name} holds text that is no number, such as {text[rows[0]].as_py()[:40]!r}, in {places.name(rows)}"
        if len(rows) > np.count_nonzero(~np.isnan(values)):
            raise DataError(f"{found}. Check the column, decimal= and delimiter=, or name the text in missing=.")
        log.warn("no number", f"{found}; taken as missing.", name, len(rows))
