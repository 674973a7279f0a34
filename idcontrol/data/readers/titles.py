"""What the rows above a table say: names that take two rows, units, and the sample time."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import pairwise, zip_longest

from idcontrol.data.readers.historian import is_tag_name, is_value_name, time_columns
from idcontrol.data.readers.table import Table
from idcontrol.data.readers.units import TIME_UNITS, size
from idcontrol.data.readers.values import is_number, usual_mark

Row = list[str]

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/].*|-|m?s|sec(ond)?s?|min|h|deg ?[cf]|[ckf]|m?bar|[km]?(pa|w|v|a|g|m)|rpm|psi|volts?", re.I
)
_SETTING = re.compile(  # a label at the start of a cell, a number, and a unit before or after that
    r"(?:^|[\t#%/,;]) *(?:dt|Ts|(?i:(?:x[ _]?)?incr(?:ement)?|delta_?x|time[ _]?step"
    r"|(?:sampl(?:e|ing)|log(?:ging)?|scan)[ _]?(?:time|interval|period|(?P<rate>rate|freq(?:uency)?))))"
    r" ?(?:[(\[](?P<before>[\w/]+)[)\]])?[\s:=]+(?P<number>\d*[.,]?\d+(?:[eE][-+]?\d+)?)"
    rf"\s?(?P<after>[nµμumkMG]?(?:Hz|Sa?/s|{'|'.join(TIME_UNITS.values())}))? *(?:$|[\t;]|,(?!\d))"
)


def under_merged_cells(upper: Row, lower: Row, last: Row) -> Row | None:
    """One heading out of tags that each span several columns, and words below them that are no names by themselves.

    A column without either takes its name from the `last` row above the data, where pandas names the index.
    """
    tags = [next(filter(None, upper[position::-1]), "") for position in range(len(upper))]
    pairs = list(zip_longest(tags, lower, fillvalue=""))
    words, own = [word for word in lower if word], [pair for pair in pairs if pair[1]]
    repeated = len(set(words)) < len(words) == len(set(own)) and share_of_units(lower) <= 0.5
    values = any(map(is_value_name, lower)) and not any(map(is_tag_name, lower))
    if not (repeated or values) or len({tag for tag, _ in own}) == len(own) > 0:
        return None
    names = (tag if tag and (is_value_name(word) or not word) else f"{tag}.{word}".lstrip(".") for tag, word in pairs)
    return [name or other for name, other in zip_longest(names, last, fillvalue="")]


def share_of_units(row: Row) -> float:
    """The share of the filled cells that are units or rules."""
    cells = [cell for cell in row if cell]
    return sum(bool(_UNIT.fullmatch(cell)) or not re.search(r"\w", cell) for cell in cells) / max(len(cells), 1)


def with_sample_time(table: Table, above: list[Row]) -> Table:
    """Add the sample time that stands beside or below its label in the title, for all columns or above each."""
    # Settings may share the first row with the data, in columns that are empty further down.
    beside = ["" if any(later) else cell for cell, *later in zip_longest(*table.sample, fillvalue="")]
    below = [list(pair) for rows in pairwise([*above, beside]) for pair in zip(*rows, strict=False)]
    for row in [*above, *below]:
        if stated := _sample_time("\t".join(row), table):
            if times := time_columns(table, table.headings[0]):  # these show what was logged, and not what was planned
                return replace(table, time=times[0])
            dt = dict.fromkeys(range(len(table.headings[0])), stated[0])
            if all(map(is_number, filter(None, row[1:]))):
                dt |= {k: own[0] for k, cell in enumerate(row) if (own := _sample_time(f"{row[0]}\t{cell}", table))}
            return replace(table, sample_times=dt, time_unit=stated[1])
    return table


def _sample_time(text: str, table: Table) -> tuple[float, str | None] | None:
    """The sample time in a setting such as 'Increment 2e-5' or 'Sample rate: 50 Hz', and its unit if that is known."""
    if not (found := _SETTING.search(text)):
        return None
    thousands = re.fullmatch(r"[1-9]\d*,\d{3}", found["number"]) and usual_mark(table.sample) != ","
    number = float(found["number"].replace(",", "" if thousands else "."))
    unit = re.sub("secs?$", "s", re.sub("Sa?/s", "Hz", found["after"] or found["before"] or ""))
    number *= size(unit, "Hz" if "Hz" in unit else "s") if unit else 1
    if not 1e-300 < number < 1e300:
        return None
    rate = "Hz" in unit if unit else found["rate"]
    return float(f"{1 / number if rate else number:.15g}"), "s" if unit else None
