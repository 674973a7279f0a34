"""From the flags and the application file to records."""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import idcontrol as idc
from idcontrol.data.several_tests import joined
from idcontrol.errors import ArgumentError, FaultWarning

if TYPE_CHECKING:
    from idcontrol.data.record import Data
    from idcontrol.synthesis.application import Application

START = ("operating_point", "at_rest")
_OBJECTIVE = (
    "horizon",
    "control_horizon",
    "output_weight",
    "move_weight",
    "u_min",
    "u_max",
    "du_max",
    "y_min",
    "y_max",
)


def application_of(path: str | None) -> Application | None:
    from idcontrol.synthesis.application import read_application

    return None if path is None else read_application(path)


def read_options(arguments: dict[str, Any], application: Application | None = None) -> dict[str, Any]:
    """The flags as arguments of `read_data`. An application stands in for those that are not given."""
    options: dict[str, Any] = arguments | {"missing": list(arguments["missing"]) or None}
    # A Windows shell leaves wildcards to the program.
    files = [path for name in options.pop("file") for path in ([name] if Path(name).exists() else _matching(name))]
    if strays := [name for name in files[1:] if not (Path(name).exists() or Path(name).suffix.strip(".0123456789"))]:
        raise ArgumentError(f"There is no file {strays[0]}. If that is a signal, join the names as in --inputs A,B.")
    options["quality"] = False if options.pop("ignore_quality") else None
    stated = application.record.model_dump(exclude_none=True) if application else {}
    options |= {name: value for name, value in ({"quality": True} | stated).items() if options[name] is None}
    options["header"] = False if options["header"] == 0 else options["header"]
    return {"source": files[0] if len(files) == 1 else list(files), **options}


def read_signals(
    reading: dict[str, Any], names: tuple[Sequence[str], Sequence[str]], application: Application | None
) -> list[Data]:
    """The records of these inputs and outputs, from the columns that an application gives for them."""
    columns = application.stated("column") if application else {}
    inputs, outputs = ([columns.get(name, name) for name in part] for part in names)
    chosen: dict[str, Any] = reading | {"inputs": inputs, "outputs": outputs}
    records = _listed(idc.read_data(**chosen))
    if (len(records[0].input_names), len(records[0].output_names)) != (len(inputs), len(outputs)):
        found = ", ".join(records[0].input_names + records[0].output_names)
        raise ArgumentError(f"A name stands for several columns. Give each of these a table of its own: {found}.")
    return [record.replace(input_names=names[0], output_names=names[1]) for record in records]


def _listed(data: Data | list[Data]) -> list[Data]:
    return data if isinstance(data, list) else [data]


def _matching(pattern: str) -> list[str]:
    return sorted(glob.glob(os.path.expanduser(pattern))) or [pattern]


def read_for_a_loop(
    arguments: dict[str, Any], application: Application | None
) -> tuple[list[Data], dict[str, Any], dict[str, Any]]:
    """The records with their measured disturbances last, the objective's stated settings, and the other options."""
    stated = {name: value for name in _OBJECTIVE if (value := arguments.pop(name)) is not None}
    stated = {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value for name, value in stated.items()
    }
    measured, seed = arguments.pop("measured"), arguments.pop("seed")
    if application:
        records, options = read(arguments | {"inputs": arguments["inputs"] or measured}, application)
        return records, stated, options | {"measured": (), "seed": seed}
    moved = [column for column in arguments["inputs"] or [] if column not in (measured or [])]
    records, options = read(arguments | {"inputs": moved + (measured or [])})
    # A field of a MATLAB file may hold several signals, so they are counted as read.
    counting = arguments | {"inputs": measured, "operating_point": None, "also": ()}
    fed = records[0].input_names[-len(read(counting)[0][0].input_names) :] if measured else ()
    return records, stated, options | {"measured": fed, "seed": seed}


def read(arguments: dict[str, Any], application: Application | None = None) -> tuple[list[Data], dict[str, Any]]:
    """The records, and the options that `select` and `design` share."""
    if application and (arguments["inputs"] or arguments["outputs"]):
        raise ArgumentError(f"{application.path} gives the roles. Leave out --inputs, --outputs and --measured.")
    if not (application or arguments["outputs"]):
        raise ArgumentError("Name the columns with --inputs and --outputs, or give --application.")
    reading = read_options(arguments, application)
    options, stretches = (
        {name: reading.pop(name) for name in (*START, "keep_all", "jobs", "known")},
        reading.pop("exclude"),
    )
    further = reading.pop("also")
    with warnings.catch_warnings():
        if not options["keep_all"]:  # they are about to be set aside, which has its own message
            warnings.simplefilter("ignore", FaultWarning)
        found: list[Data] = []
        for source in (reading | {"source": source} for source in (reading["source"], *further)):
            if application:
                found += map(application.arranged, read_signals(source, application.names, application))
            else:
                found += _listed(idc.read_data(**source))
    records = joined(found)
    for stretch in stretches:
        records = _excluded(records, stretch)
    if (values := options["operating_point"]) is not None:
        names, nu = records[0].input_names + records[0].output_names, len(records[0].input_names)
        if len(values) == nu:  # the outputs have not moved yet in the first row
            values = [*values, *records[0].y[0]]
        if len(values) != len(names):
            raise ArgumentError(f"--operating-point needs a number for each of {', '.join(names)}, in that order.")
        options["operating_point"] = values[:nu], values[nu:]
    return records, options


def _excluded(records: list[Data], stretch: str) -> list[Data]:
    """Rows are counted on through the experiments that long gaps split a file into."""
    from idcontrol.data.readers.table import matches

    found = re.fullmatch(r"(\d*)[:-](\d*)(?::(.+))?", stretch.strip())
    total = sum(map(len, records))
    if found is None or not int(found[1] or 0) < min(int(found[2] or total), total):
        raise ArgumentError(f"--exclude {stretch} must be START:STOP or START:STOP:OUTPUTS, within the {total} rows.")
    start, stop, result = int(found[1] or 0), int(found[2] or total), []
    names = records[0].output_names
    outputs = (
        [names[same[0]] if (same := matches(name, names)) else name for name in found[3].split(",")]
        if found[3]
        else None
    )
    for record in records:
        inside = max(start, 0) < min(stop, len(record))
        result.append(record.exclude(max(start, 0), stop, outputs) if inside else record)
        start, stop = start - len(record), stop - len(record)
    return result
