"""`inspect`: a look at a file before any column has been chosen."""

from __future__ import annotations

import csv
import io
import os
import re
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from idcontrol.data.durations import duration
from idcontrol.data.faults import Fault
from idcontrol.data.readers import historian
from idcontrol.data.readers.opening import Layout, open_tables
from idcontrol.data.readers.reader import read_data
from idcontrol.data.readers.table import SAMPLE_TIME_NAMES, Key, Log, Table, rises_like_a_clock
from idcontrol.data.readers.values import split_missing
from idcontrol.data.record import Data
from idcontrol.data.roles import CONSTANT, INPUT, OUTPUT, guess_roles, slower_sample_time
from idcontrol.errors import DataError, IdcontrolWarning

_FAULT_WORDS = ("Nothing was altered", "Neither time=")  # in notes that take every column for an output
_NO_INPUT = (
    "No column looks like an input. If the file holds one, name it with inputs=. If it was logged elsewhere, save its "
    "times and values in a second file and give both files. Without an input, only a time series can be fitted."
)


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What a file holds.

    Attributes
    ----------
    records : list of Data
        With every column as an output; several if long gaps split the file.
    table : DataFrame
        For each `column`: the `key` that chooses it, its likely `role`, its range, its missing share, its `faults`,
        and whether the role is `sure`.
    notes : list of str
        What the reader did, and what is wrong.
    commands : list of str
        What to try next.
    faults : list of lists of Fault
        For each record.
    """

    records: list[Data]
    table: pd.DataFrame
    notes: list[str]
    commands: list[str]
    faults: list[list[Fault]]

    def __repr__(self) -> str:
        return "\n".join([self.headline, self.table.drop(columns="key").to_string(index=False), *self.commands])

    @property
    def headline(self) -> str:
        """The size of the record."""
        first, samples = self.records[0], sum(map(len, self.records))
        signals = f"{first.y.shape[1]} signal{'s' * (first.y.shape[1] > 1)}"
        return (
            f"{signals}, {samples} samples at a sample time of {duration(first.dt, first.time_unit)}"
            + f", in {len(self.records)} stretches" * (len(self.records) > 1)
            + "."
        )


def inspect(source: Any, time: Key | None = None, dt: float | None = None, **options: Any) -> Inspection:
    """Read every column of a file, say what is wrong with each and which move like inputs, and what to run next.

    It needs no options, and takes those of `read_data`. The roles are guesses from what leads what: only you
    know which inputs can be manipulated.

    Returns
    -------
    Inspection
        With the columns' table, the `notes` and the `commands` to try.

    Examples
    --------
    >>> data.to_pandas().to_csv("test.csv")
    >>> idc.inspect("test.csv").commands[0]
    'idcontrol fit test.csv --inputs u1 --outputs y1 --time time'
    """
    layout = Layout(**{name: options[name] for name in Layout.__annotations__ if name in options})
    tables = open_tables(source, layout, [], split_missing(options.get("missing"))[1], Log())
    found = [_columns(table, time, by_name=len(tables) > 1) for table in tables]
    keys = list(dict.fromkeys(key for columns, _ in found for key in columns))
    time = found[0][1] if time is None and dt is None and len(tables) == 1 else time
    if not keys:
        raise DataError("Found no column of numbers. Check delimiter=, decimal= and header=.")
    with warnings.catch_warnings(action="ignore", category=IdcontrolWarning):  # the notes hold them all
        data = read_data(source, None, keys, time, dt, **options)
    records = data if isinstance(data, list) else [data]
    names = [
        name if isinstance(key, str) else f"column {key}"
        for key, name in zip(keys, records[0].output_names, strict=True)
    ]
    rename = {repr(old): repr(new) for old, new in zip(records[0].output_names, names, strict=True)}
    notes = [_renamed(note, rename) for note in records[0].notes if not any(kind in note for kind in _FAULT_WORDS)]
    records = [record.replace(output_names=names) for record in records]
    roles, sure = guess_roles(longest := max(records, key=len))
    faults = [_faults(record, roles) for record in records]
    notes += [f"{fault.describe()}." for own in faults for fault in own]
    values, rows = np.vstack([record.y for record in records]), []
    for key, name, role, column in zip(keys, names, roles, values.T, strict=True):
        kinds = dict.fromkeys(fault.kind for own in faults for fault in own if fault.signal == name)
        rows.append([name, key, role, np.nanmin(column), np.nanmax(column), np.isnan(column).mean(), ", ".join(kinds)])
    table = pd.DataFrame(rows, columns=["column", "key", "role", "min", "max", "missing", "faults"])
    stated = table[
        table["column"].str.lower().isin(SAMPLE_TIME_NAMES) & (table["role"] == CONSTANT) & (table["min"] > 0)
    ]
    if time is None and dt is None and len(stated) and not tables[0].sample_times:
        return inspect(source, None, float(stated["min"].iloc[0]), **options)
    table["sure"], options = sure, {"time": time, "dt": dt, **options}
    commands = _commands(source, table, options)
    if INPUT in roles and (slower := slower_sample_time(longest, roles)):
        notes.append(
            f"The record is sampled far faster than its outputs move. With resample={slower:g} it fits sooner."
        )
        commands += _commands(source, table, options | {"resample": f"{slower:g}"})[-1:]
    return Inspection(records, table, notes + _role_notes(table), commands, faults)


def _renamed(note: str, rename: dict[str, str]) -> str:
    for old, new in rename.items():
        note = note.replace(old, new)
    return note.replace("Output '", "'")


def _columns(table: Table, time: Key | None, by_name: bool) -> tuple[list[Key], Key | None]:
    """The keys of a table's signals, and of its time."""
    heading = table.headings[0]
    times, signals = historian.time_columns(table, heading), historian.number_columns(table, heading)
    if time is not None and not by_name:
        times = table.find("time", [time], heading) if len(times) < 2 else times
    if table.lengths:  # a MATLAB file holds other arrays beside the record
        usual = Counter(length for length in table.lengths for _ in range(length.bit_length() ** 2)).most_common(1)[0][
            0
        ]
        times, signals = ([k for k in part if table.lengths[k] == usual] for part in (times, signals))
    if not times:
        times = [k for k in signals if (k == signals[0] or k in table.clocks) and _counts_up(table, k)][:1]
    counts = Counter(heading)

    def key(position: int) -> Key:
        name = heading[position].strip()
        return name if name and (by_name or counts[heading[position]] == 1) else position

    long_form = historian.long_form(table, heading, None)
    tags: list[Key] = (
        [key(k) for k in signals if k not in times] if long_form is None else sorted(set(long_form.tags) - {""})
    )
    return tags, key(times[0]) if times else None


def _counts_up(table: Table, position: int) -> bool:
    """Whether a column rises as a clock does."""
    try:
        cells = [float(row[position].replace(",", ".")) for row in table.sample]
    except (ValueError, IndexError):
        return False
    return position in table.clocks or rises_like_a_clock(np.array(cells))


def _faults(record: Data, roles: Sequence[str]) -> list[Fault]:
    """Each signal is judged in its role, since a step is no fault of an input."""
    inputs = [k for k, role in enumerate(roles) if role == INPUT]
    outputs = [k for k, role in enumerate(roles) if role == OUTPUT]
    if not outputs:
        return []
    u = pd.DataFrame(record.y[:, inputs]).ffill().bfill().fillna(0.0).to_numpy()
    return record.part([], outputs).replace(u=u, input_names=[record.output_names[k] for k in inputs]).faults


def _role_notes(table: pd.DataFrame) -> list[str]:
    unsure = ", ".join(map(repr, table["column"][~table["sure"]][:10]))
    notes = [f"The role is unsure for {unsure}: the record does not clearly show what leads what."] * bool(unsure)
    return notes + [_NO_INPUT] * (INPUT not in set(table["role"]))


def _commands(source: Any, table: pd.DataFrame, options: dict[str, Any]) -> list[str]:
    def listed(role: str) -> str:
        csv.writer(text := io.StringIO(), lineterminator="").writerow(table["key"][table["role"] == role])
        return text.getvalue()

    sources = source if isinstance(source, list | tuple) else [source]
    words = [os.fspath(item) if isinstance(item, str | os.PathLike) else "FILE" for item in sources]
    roles = set(table["role"])
    words += [word for role in (INPUT, OUTPUT) if role in roles for word in (f"--{role}s", listed(role))]
    switches = {"dayfirst": [["--monthfirst"], ["--dayfirst"]], "quality": [["--ignore-quality"], []]}
    for name, value in options.items():
        if name in switches and value is not None:
            words += switches[name][bool(value)]
        elif value is not None:
            items = value if isinstance(value, list | tuple) else [0 if value is False else value]
            words += [word for item in items for word in (f"--{name.replace('_', '-')}", str(item))]
    commands = ["fit", "design"][: 1 + (INPUT in roles)] if OUTPUT in roles else []
    return [" ".join(["idcontrol", command, *map(_quoted, words)]) for command in commands]


def _quoted(word: str) -> str:
    """In double quotes where it can be, since cmd.exe knows no others and PowerShell splits at a bare comma."""
    windows = sys.platform == "win32"
    if re.fullmatch(r"[\w.:/\\-]+" if windows else r"[\w.:/,+=@-]+", word):
        return word
    if windows:
        return '"' + re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + 2 * found[2], word) + '"'
    return shlex.quote(word) if re.search(r'["$`!\\]', word) else f'"{word}"'
