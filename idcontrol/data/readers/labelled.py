"""Lines of `label: value`, as a microcontroller prints them to a serial port."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from idcontrol.data.places import Places
from idcontrol.data.readers.grid import ROW_TYPE, SAMPLE_ROWS, Grid
from idcontrol.data.readers.table import Log

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|on|off|true|false)\b"
_LABEL = r"[^\W\d][\w./%°-]{0,40}(?: \w{1,20}){0,2}?(?: ?[(\[][^)\]]{1,12}[)\]])?"
# A word after the value is its unit, unless it begins the next label.
_PAIR = re.compile(
    rf"({_LABEL}) *[:=]\s*({_NUMBER})(?![\d:])(?: ?[^\s\d,;|:=]{{1,5}}(?=[\s,;|]|$)(?!(?: \d+)? *[:=(\[]))?"
)
_STAMP = re.compile(r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)\]?\s*(?:->|[>:,;-])?")
_LONGEST_LINE = 2000


def labelled_grid(lines: pa.Array, origin: str, words: frozenset[str], log: Log) -> Grid | None:
    """The labels as a heading and their values as rows, or None if most lines are of another form.

    A row ends where one of its labels comes again, so a sample may take one line or several.
    """
    sample = [line for line in lines[len(lines) // 2 :][:SAMPLE_ROWS].to_pylist()[:40] if line.strip()]
    if 2 * sum(bool(_pairs(line)) for line in sample) <= len(sample):
        return None
    parsed = [(line, _pairs(line)) for line in lines.to_pylist()]
    counts = Counter(label for _, pairs in parsed for label in pairs)
    rows: list[dict[str, str]] = [{}]
    skipped = []
    for number, (line, pairs) in enumerate(parsed, start=1):
        signals = {label: value for label, value in pairs.items() if counts[label] > 1 and label}
        if not signals:
            skipped += [number] * bool(re.search(r"\d", line))
            continue
        if signals.keys() & rows[-1].keys():
            rows.append({})
        rows[-1] = pairs | rows[-1]
    if not rows[0]:
        return None
    if skipped:
        where = Places("line", np.array(skipped)).name()
        log.warn("skipped", f"Skipped numbers in {where}, with no label that comes again.")
    labels = [label for label, count in counts.items() if count > 1]
    heading = [label or ("clock" if "time" in map(str.lower, labels) else "time") for label in labels]
    cells = pa.array([heading, *([row.get(label, "nan") for label in labels] for row in rows)], ROW_TYPE)
    return Grid(origin, "row", len(cells), lambda start, stop: pa.concat_arrays([cells[start:stop]]), words)


def _pairs(line: str) -> dict[str, str]:
    """Empty unless the line holds nothing else. A terminal's timestamp before them has the empty label."""
    line = line.strip()
    if len(line) > _LONGEST_LINE or not re.search(r"[:=]", line):
        return {}
    stamp = _STAMP.match(line)
    rest = line[stamp.end() :] if stamp else line
    if _PAIR.sub("", rest).strip(" \t,;|>") or not (pairs := dict(_PAIR.findall(rest))):
        return {}
    return {"": stamp[1], **pairs} if stamp else pairs
