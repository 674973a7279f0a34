"""`inspect`: a look at a file before any column has been chosen."""

from __future__ import annotations

import os
import shlex
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol.data.durations import duration
from idcontrol.data.faults import Fault
from idcontrol.data.readers import historian
from idcontrol.data.readers.opening import Layout, open_tables
from idcontrol.data.readers.reader import read_data
from idcontrol.data.readers.table import Key, Log, Table
from idcontrol.data.readers.values import split_missing
from idcontrol.data.record import Data
from idcontrol.errors import DataError, IdcontrolWarning

INPUT, OUTPUT, CONSTANT, COUNTER = "input", "output", "constant", "counter"
_LAGS = 8
_FAULT_WORDS = ("Nothing was altered", "Neither time=")  # in notes that take every column for an output
_UNEVEN_TICK, _EVEN_TICKS = 0.1, 0.9  # a clock's steps are within a tenth of the usual one, but for a few gaps
_COUNTER_SPREAD = 1e-3  # of the mean step: no measured signal rises so evenly
_JUMP, _STILL = 0.05, 0.002  # of a signal's range: a larger change is a move, and a smaller one is noise on a level
_WAY_IN_JUMPS = 0.8  # a stepped signal makes at least this share of its way in jumps
_DRIFTING_ROWS, _JUMPING_ROWS = 0.1, 0.3  # and creeps or jumps in fewer rows than these shares
_CHAINED_JUMPS = 0.3  # share of its jumps that may follow another, as most of a fast output's do
_RESTING_ROWS = 0.9  # a signal that rests exactly in so many rows was set, however it gets from level to level
_MIDDLE, _OUTER_ROWS = 0.3, 0.97  # a switched signal keeps this far from the middle of its range, in this share of rows
_SWITCHING_ROWS = 0.01  # and crosses that middle at once in at least this share


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What a file holds.

    Attributes
    ----------
    records : list of Data
        With every column as an output; several if long gaps split the file.
    table : DataFrame
        For each `column`: the `key` that chooses it, its likely `role`, its range, its missing share, its `faults`.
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
        return (
            f"{first.y.shape[1]} signals, {samples} samples at a sample time of {duration(first.dt, first.time_unit)}"
            + f", in {len(self.records)} stretches" * (len(self.records) > 1)
            + "."
        )


def inspect(source: Any, time: Key | None = None, dt: float | None = None, **options: Any) -> Inspection:
    """Read every column of a file, say what is wrong with each and which move like inputs, and what to run next.

    It needs no options, and takes those of `read_data`. The roles are guesses from how the signals move: only you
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
    tables = open_tables(source, layout, [], split_missing(options.get("missing"))[1], Log(quiet=True))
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
    roles = _roles(max(records, key=len))
    faults = [_faults(record, roles) for record in records]
    notes += [f"{fault.describe()}." for own in faults for fault in own]
    values, rows = np.vstack([record.y for record in records]), []
    for key, name, role, column in zip(keys, names, roles, values.T, strict=True):
        kinds = dict.fromkeys(fault.kind for own in faults for fault in own if fault.signal == name)
        rows.append([name, key, role, np.nanmin(column), np.nanmax(column), np.isnan(column).mean(), ", ".join(kinds)])
    table = pd.DataFrame(rows, columns=["column", "key", "role", "min", "max", "missing", "faults"])
    return Inspection(records, table, notes, _commands(source, table, {"time": time, "dt": dt, **options}), faults)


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
    if not times and signals and table.sample and _counts_up([row[signals[0]] for row in table.sample]):
        times = signals[:1]

    def key(position: int) -> Key:
        name = heading[position].strip()
        return name if name and (by_name or heading.count(heading[position]) == 1) else position

    long_form = historian.long_form(table, heading, None)
    tags: list[Key] = (
        [key(k) for k in signals if k not in times] if long_form is None else sorted(set(long_form.tags) - {""})
    )
    return tags, key(times[0]) if times else None


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether an unnamed column rises in nearly even steps, as a clock does."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    if len(steps) <= 3 or (usual := np.median(steps)) <= 0:
        return False
    return bool(np.mean(np.abs(steps / usual - 1) < _UNEVEN_TICK) > _EVEN_TICKS)


def _roles(record: Data) -> list[str]:
    """Inputs are stepped or switched. Failing any such, the input is the signal that the others predict least."""
    filled = pd.DataFrame(record.y).copy()
    for fault in record.faults:
        if fault.kind == "sentinel":
            filled.iloc[fault.rows, record.output_names.index(fault.signal)] = np.nan
    signals = filled.ffill().bfill().fillna(0.0).to_numpy()
    roles = [_role(values) for values in signals.T]
    moving = [k for k, role in enumerate(roles) if role == OUTPUT]
    if INPUT not in roles and len(moving) > 1 and len(signals) > 4 * _LAGS * len(moving):
        roles[moving[int(np.argmin(_predictability(signals[:, moving])))]] = INPUT
    return roles


def _role(values: Array) -> str:
    steps, span = np.diff(values), np.ptp(values)
    if span == 0:
        return CONSTANT
    if len(steps) > 3 and np.ptp(steps) < _COUNTER_SPREAD * abs(steps.mean()):
        return COUNTER
    sizes = np.abs(steps) / span
    jumps, between = sizes > _JUMP, (sizes > _STILL) & (sizes <= _JUMP)
    rests = between.mean() < _DRIFTING_ROWS and jumps.mean() < _JUMPING_ROWS
    stepped = rests and sizes[jumps].sum() > _WAY_IN_JUMPS * sizes.sum()
    outer = np.abs(values - values.min() - span / 2) > _MIDDLE * span
    two_levels = outer.mean() > _OUTER_ROWS and np.mean(sizes > 2 * _MIDDLE) > _SWITCHING_ROWS
    single_jumps = np.sum(jumps[1:] & jumps[:-1]) <= _CHAINED_JUMPS * jumps.sum()
    return INPUT if two_levels or (stepped and (single_jumps or np.mean(sizes == 0) > _RESTING_ROWS)) else OUTPUT


def _predictability(signals: Array) -> Array:
    """How much the others' past lowers each signal's prediction error, as the logarithm of a ratio (Granger)."""
    unit = (signals - signals.mean(axis=0)) / signals.std(axis=0)
    past = np.lib.stride_tricks.sliding_window_view(unit[:20_000], _LAGS + 1, axis=0)

    def error(rows: Array, target: Array) -> float:
        return float(np.sum((target - rows @ np.linalg.lstsq(rows, target, rcond=1e-10)[0]) ** 2)) + 1e-12

    everything = past[..., :-1].reshape(len(past), -1)
    return np.log(
        [error(past[:, k, :-1], past[:, k, -1]) / error(everything, past[:, k, -1]) for k in range(unit.shape[1])]
    )


def _faults(record: Data, roles: Sequence[str]) -> list[Fault]:
    """Each signal is judged in its role, since a step is no fault of an input."""
    inputs = [k for k, role in enumerate(roles) if role == INPUT]
    outputs = [k for k, role in enumerate(roles) if role == OUTPUT]
    if not outputs:
        return []
    u = pd.DataFrame(record.y[:, inputs]).ffill().bfill().fillna(0.0).to_numpy()
    return record.part([], outputs).replace(u=u, input_names=[record.output_names[k] for k in inputs]).faults


def _commands(source: Any, table: pd.DataFrame, options: dict[str, Any]) -> list[str]:
    def listed(role: str) -> str:
        keys = map(str, table["key"][table["role"] == role])
        return shlex.quote(",".join(f'"{key}"' if "," in key else key for key in keys))

    sources = source if isinstance(source, list | tuple) else [source]
    words = [shlex.quote(os.fspath(item)) if isinstance(item, str | os.PathLike) else "FILE" for item in sources]
    roles = set(table["role"])
    words += [word for role in (INPUT, OUTPUT) if role in roles for word in (f"--{role}s", listed(role))]
    for name, value in options.items():
        if name in ("dayfirst", "quality") and value is not None:
            words += {"dayfirst": [["--monthfirst"], ["--dayfirst"]], "quality": [["--ignore-quality"], []]}[name][
                bool(value)
            ]
        elif value is not None:
            items = value if isinstance(value, list | tuple) else [0 if value is False else value]
            words += [word for item in items for word in (f"--{name.replace('_', '-')}", shlex.quote(str(item)))]
    commands = ["fit", "design"][: 1 + (INPUT in roles)] if OUTPUT in roles else []
    return [" ".join(["idcontrol", command, *words]) for command in commands]
