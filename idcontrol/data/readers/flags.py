"""Quality columns: which signal each one judges, and which of its words and codes mark a value as bad."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from idcontrol._checks import Array
from idcontrol.data.readers.table import Column, fold
from idcontrol.data.readers.values import FAILURE_WORDS

_FLAG_NAME = re.compile(  # Q and Status may also name a heater and a pump, so they say less than the other words
    r"(?P<signal>.*?)[_.:/-]?(?:(?P<quality>qual(?:ity|ität)?(?:code|flag)?)|(?<![^_.:/-])q$|status(?:_?code)?|flag"
    r"|(?:is_?|(?<![^_.:/-]))(?:(?P<good>good|valid)|(?P<bad>bad|questionable)))(?:\.?\d+)?"
)
_ATTRIBUTE = re.compile(r"units?(abbreviation)?|(is)?(substituted|annotated)")  # PI puts these beside its flags
_BAD_WORD = re.compile(  # without blanks; the last two lines are the substatuses of OPC DA
    r"^(?!good|no(error|fail))(b$|u$|.*(bad|notgood|uncertain|questionable|suspect|invalid|fail|error|stale"
    r"|notconnected|lastknown|outofservice|waitingforinitial"
    r"|lastusable|sensorcal|notaccurate|exceeded|subnormal))"
)
_DA_GOOD, _DA_OVERRIDE = 0xC0, 0x18  # both bits are set in a good quality of OPC DA or HDA; it has one substatus
_UA_NOT_GOOD = 0xC000_0000  # either bit is set in an uncertain or bad status code of OPC UA
_MOST_CODES = 16  # with more, the column is a signal


def is_flag_name(name: str) -> bool:
    """Whether a column's name says that it judges or describes the values of another."""
    return bool(_FLAG_NAME.fullmatch(fold(name)) or _ATTRIBUTE.fullmatch(fold(name)))


def is_flag(name: str, cell: str) -> bool:
    """Whether a column with a flag's name and this usual cell holds flags, and not a signal such as a pump's status."""
    parts, code = _FLAG_NAME.fullmatch(fold(name)), _code(cell.lower())
    verdict = not parts or any(parts.group("quality", "good", "bad"))
    return code is not None and (_is_da_good(code) or (code in (0, 1) if verdict else cell == "0"))


def flags_by_signal(heading: Sequence[str], only_signal: int | None) -> dict[int, list[int]]:
    """The columns that judge each signal. A flag belongs to the column that it names, or else to the one before it."""
    names, flags, before = [fold(name) for name in heading], dict[int, list[int]](), -1
    for position, name in enumerate(names):
        if parts := _FLAG_NAME.fullmatch(name):
            named = parts["signal"] and names.count(parts["signal"]) == 1
            owner = names.index(parts["signal"]) if named else before
            flags.setdefault(owner if only_signal is None else only_signal, []).append(position)
        elif not _ATTRIBUTE.fullmatch(name):
            before = position
    return flags


def marked_bad(flags: Column, name: str) -> Array:
    """The rows that a quality column does not call good. A column of other numbers or words marks none."""
    cells = pa.chunked_array([flags]) if isinstance(flags, np.ndarray) else flags
    cells = pc.utf8_lower(cells.cast(pa.string()).fill_null(""))
    counts = {item["values"]: item["counts"] for item in pc.value_counts(cells).to_pylist()}
    codes = {cell: code for cell in counts if (code := _code(cell)) is not None}
    bad = [cell for cell in counts if cell in FAILURE_WORDS or _BAD_WORD.match(re.sub(r"[\W_]", "", cell))]
    if codes and len(counts) <= _MOST_CODES:
        failed = _bad_codes(set(codes.values()), codes[max(codes, key=counts.__getitem__)], name, "true" in counts)
        bad += [cell for cell, code in codes.items() if code in failed]
    return pc.is_in(cells, pa.array(bad, pa.string())).to_numpy()


def _code(cell: str) -> int | None:
    """A truth value, or a whole number of 16 or 32 bits without its sign."""
    if cell in ("false", "true"):
        return int(cell == "true")
    if re.fullmatch(r"0x[0-9a-f]{1,8}", cell):
        return int(cell, 16)
    if not re.fullmatch(r"-?\d{1,10}(\.\d*)?(e[-+]0?\d)?", cell) or not (number := float(cell)).is_integer():
        return None
    return int(number) % (2**16 if -(2**30) < number < 0 else 2**32)


def _is_da_good(code: int) -> bool:
    """Whatever its two limit bits and the vendor's byte are."""
    return code & 0xFC in (_DA_GOOD, _DA_GOOD | _DA_OVERRIDE)


def _bad_codes(codes: set[int], usual: int, name: str, truth: bool) -> set[int]:
    parts = _FLAG_NAME.fullmatch(fold(name))
    assert parts is not None
    if ua := {code for code in codes if code & _UA_NOT_GOOD}:
        return ua
    if any(map(_is_da_good, codes)):
        return {code for code in codes if code & _DA_GOOD != _DA_GOOD}
    if parts["bad"]:
        return codes - {0}
    if parts["good"] or (parts["quality"] and truth):
        return codes & {0}
    # Systems differ on which of 0 and 1 is good. Larger codes are those of OPC UA's good values with info bits.
    return {code for code in codes - {usual} if code < 0x100 and usual in (0, 1) and parts["quality"]}
