"""What `inspect` suggests next: commands where the roles are sure, and otherwise a question."""

from __future__ import annotations

import csv
import io
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol.data.faults import listed
from idcontrol.data.readers.table import Key
from idcontrol.data.roles.names import DISTURBANCE, INPUT, OUTPUT, ROLES, SETPOINT, names_a_setpoint

_POSSIBLE = 0.2  # the least probability, as a share of the likeliest's, of a role that is worth naming
_SWITCHES = {"dayfirst": [["--monthfirst"], ["--dayfirst"]], "quality": [["--ignore-quality"], []]}
_NO_INPUT = (
    "No column looks like an input. If the file holds one, name it with inputs=. If it was logged elsewhere, save its "
    "times and values in a second file and give both files. Without an input, only a time series can be fitted."
)


def sure_keys(table: pd.DataFrame, role: str) -> list[Key]:
    """Return the keys of the columns that surely have a role."""
    return table["key"][table["sure"] & (table["role"] == role)].tolist()


def is_settled(table: pd.DataFrame) -> bool:
    """Whether the sure columns make a plant: they hold an output, and at most disturbances are left out."""
    return bool(sure_keys(table, OUTPUT)) and bool(table["sure"][table["role"].isin([INPUT, OUTPUT, SETPOINT])].all())


def commands(source: Any, table: pd.DataFrame, options: Mapping[str, Any]) -> list[str]:
    """Return the commands that fit and design from the sure columns, as far as those allow."""
    inputs, measured, outputs = (sure_keys(table, role) for role in (INPUT, DISTURBANCE, OUTPUT))
    if not is_settled(table) or not (inputs or table["sure"].all()):
        return []
    columns = {"inputs": inputs + measured, "outputs": outputs}
    fit = _command("fit", source, columns, options)
    return [fit, _command("design", source, columns | {"measured": measured}, options)] if inputs else [fit]


def role_notes(source: Any, table: pd.DataFrame, chances: Array, options: Mapping[str, Any]) -> list[str]:
    """Say what is open about the roles. If that stands in the way of a design, the last note asks for them."""
    names, roles, sure = table["column"].map(repr).to_numpy(), table["role"].to_numpy(), table["sure"].to_numpy()
    possible = chances >= _POSSIBLE * chances.max(axis=1, keepdims=True)
    notes = []
    if setpoints := names[sure & (roles == SETPOINT)].tolist():
        notes.append(
            f"This is the log of a closed loop, with setpoints in {listed(setpoints)}. The plant runs from the "
            "controller's output to the measurement, so a setpoint is an input only for a controller above this one."
        )
    if lower := [name for name in names[sure & (roles == INPUT)] if names_a_setpoint(name)]:
        notes.append(f"The input {listed(lower)} is named as a setpoint, so its loop counts as a part of the plant.")
    if either := names[sure & possible[:, ROLES.index(INPUT)] & possible[:, ROLES.index(DISTURBANCE)]].tolist():
        notes.append(
            f"The record does not show whether you can manipulate {listed(either)}. "
            "An input that you cannot belongs in measured=."
        )
    guesses = listed([f"{names[k]} ({' or '.join(np.compress(possible[k], ROLES))}?)" for k in np.flatnonzero(~sure)])
    if is_settled(table) and INPUT in roles:
        return notes + [f"The role is unsure for {guesses}, which the commands leave out."] * bool(guesses)
    if sure.all() and INPUT not in roles:
        return [*notes, _NO_INPUT]
    doubt = f"The role is unsure for {guesses}." if guesses else "No column looks like an output."
    blank = _command("design", source, {"inputs": ["INPUTS"], "outputs": ["OUTPUTS"]}, options)
    return [*notes, f"{doubt} Which columns do you manipulate, and which do you want to control? Put them in: {blank}"]


def _command(name: str, source: Any, columns: Mapping[str, Sequence[Key]], options: Mapping[str, Any]) -> str:
    sources = source if isinstance(source, list | tuple) else [source]
    words = [os.fspath(item) if isinstance(item, str | os.PathLike) else "FILE" for item in sources]
    for flag, keys in columns.items():
        csv.writer(text := io.StringIO(), lineterminator="").writerow(keys)
        words += [f"--{flag}", text.getvalue()] * bool(keys)
    for option, value in options.items():
        if option in _SWITCHES:
            words += _SWITCHES[option][bool(value)]
        else:
            items = value if isinstance(value, list | tuple) else [0 if value is False else value]
            words += [word for item in items for word in (f"--{option.replace('_', '-')}", str(item))]
    return " ".join(["idcontrol", name, *map(_quoted, words)])


def _quoted(word: str) -> str:
    """In double quotes where it can be, since cmd.exe knows no others and PowerShell splits at a bare comma."""
    windows = sys.platform == "win32"
    if re.fullmatch(r"[\w.:/\\-]+" if windows else r"[\w.:/,+=@-]+", word):
        return word
    if windows:
        return '"' + re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + 2 * found[2], word) + '"'
    return shlex.quote(word) if re.search(r'["$`!\\]', word) else f'"{word}"'
