"""`inspect`: a look at a file before any column has been chosen."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from idcontrol.data.durations import duration
from idcontrol.data.faults import Fault, by_kind, summarise
from idcontrol.data.next_steps import commands, is_settled, role_notes, sure_keys
from idcontrol.data.notes import ChoiceNote
from idcontrol.data.oversampling import slower_sample_time
from idcontrol.data.readers import historian
from idcontrol.data.readers.opening import Layout, open_tables
from idcontrol.data.readers.reader import read_data
from idcontrol.data.readers.table import SAMPLE_TIME_NAMES, Key, Log, Table, rises_like_a_clock
from idcontrol.data.readers.values import split_missing
from idcontrol.data.record import Data
from idcontrol.data.roles.guess import good_values, guess_roles
from idcontrol.data.roles.names import CONSTANT, DISTURBANCE, INPUT, OUTPUT
from idcontrol.errors import DataError, IdcontrolWarning


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What a file holds.

    Attributes
    ----------
    records : list of Data
        With every column as an output; several if long gaps split the file.
    table : DataFrame
        For each `column`: the `key` that chooses it, its likely `role`, its range, its missing share, its `faults`,
        and whether the role is `sure`. The roles are "input", "disturbance" (a measured one), "setpoint", "output",
        "constant", "counter" (a time axis or a total) and "other" (such as a control error).
    notes : list of str
        What the reader did, and what is wrong.
    commands : list of str
        What to try next. There are none if the roles are too unsure, and then the last note asks for them.
    faults : list of lists of Fault
        For each record.
    setpoints : dict
        From the key of an output to that of its setpoint.
    options : dict
        The options of `read_data` that were given or found.
    """

    records: list[Data]
    table: pd.DataFrame
    notes: list[str]
    commands: list[str]
    faults: list[list[Fault]]
    setpoints: dict[Key, Key]
    options: dict[str, Any]

    def __repr__(self) -> str:
        table = self.table.drop(columns="key").to_string(index=False)
        return "\n".join([self.headline, table, *self.notes[-1:] * (not self.sure), *self.commands])

    def keys(self, role: str) -> list[Key]:
        """The keys of the columns that surely have this role, as `read_data` takes them."""
        return sure_keys(self.table, role)

    @property
    def sure(self) -> bool:
        """Whether the roles are clear enough to design a controller."""
        return is_settled(self.table) and bool(self.keys(INPUT))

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
    """Read every column of a file, say what is wrong with each and what its role is, and what to run next.

    It needs no options, and takes those of `read_data`. The roles are scored from the columns' names, from how they
    move and from what predicts what. Only you know which inputs can be manipulated.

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
    notes = [_renamed(note, rename) for note in records[0].notes if not isinstance(note, ChoiceNote)]
    records = [record.replace(output_names=names) for record in records]
    signals = good_values(records)
    roles = guess_roles(signals, [key if isinstance(key, str) else "" for key in keys])
    if time is None and dt is None and not tables[0].sample_times:
        stated = [k for k, name in enumerate(names) if name.lower() in SAMPLE_TIME_NAMES and roles.names[k] == CONSTANT]
        if stated and signals[0, stated[0]] > 0:
            return inspect(source, None, float(signals[0, stated[0]]), **options)
        if len(tables) == 1 and min(signals.shape) > 1 and np.diff(signals[:, 0]).min() > 0:
            return inspect(source, keys[0], None, **options)
    faults = [_faults(record, roles.names) for record in records]
    notes += [f"{summarise(alike)}." for alike in by_kind(fault for own in faults for fault in own)]
    table = _table(records, keys, roles.names, faults).assign(sure=roles.sure)
    options = {name: value for name, value in {"time": time, "dt": dt, **options}.items() if value is not None}
    suggested = commands(source, table, options)
    u, y = (signals[:, roles.sure & (table["role"] == role)] for role in (INPUT, OUTPUT))
    if suggested and u.size and (slower := slower_sample_time(u, y, records[0].dt)):
        notes.append(
            f"The record is sampled far faster than its outputs move. With resample={slower:g} it fits sooner."
        )
        suggested += commands(source, table, options | {"resample": f"{slower:g}"})[-1:]
    notes += role_notes(source, table, roles.chances, options)
    setpoints = {keys[output]: keys[setpoint] for output, setpoint in roles.setpoints.items()}
    return Inspection(records, table, notes, suggested, faults, setpoints, options)


def _table(records: list[Data], keys: list[Key], roles: list[str], faults: list[list[Fault]]) -> pd.DataFrame:
    values, names = pd.DataFrame(np.vstack([record.y for record in records])), records[0].output_names
    kinds = [dict.fromkeys(fault.kind for own in faults for fault in own if fault.signal == name) for name in names]
    ranges = {"min": values.min(), "max": values.max(), "missing": values.isna().mean()}
    return pd.DataFrame({"column": names, "key": keys, "role": roles, **ranges, "faults": list(map(", ".join, kinds))})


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
    inputs = [k for k, role in enumerate(roles) if role in (INPUT, DISTURBANCE)]
    outputs = [k for k, role in enumerate(roles) if role == OUTPUT]
    if not outputs:
        return []
    u = pd.DataFrame(record.y[:, inputs]).ffill().bfill().fillna(0.0).to_numpy()
    return record.part([], outputs).replace(u=u, input_names=[record.output_names[k] for k in inputs]).faults
