"""The commands that work on a finished controller."""

from __future__ import annotations

import logging
import signal
import warnings
from pathlib import Path
from typing import Any

import idcontrol as idc
from idcontrol.cli.commands import publish_design
from idcontrol.cli.console import progress, say, show
from idcontrol.cli.records import application_of, read_options, read_signals
from idcontrol.errors import ArgumentError, FaultWarning
from idcontrol.report import tables
from idcontrol.runtime.log import is_run_log
from idcontrol.synthesis.application import Application
from idcontrol.synthesis.commissioning import commissioned, load_either, under


def export(
    controller: str, name: str, precision: str, preview: bool | None, application: str | None, out: Path
) -> None:
    mpc = commissioned(load_either(controller), application_of(application))
    say(str(mpc.export_c(out, name, precision, preview=preview)))


def run(
    controller: str, tags: str, critical: list[str] | None, safe: tuple[str, ...], out: Path, **options: Any
) -> None:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # the alarms say what it would log
    try:
        options["safe"] = {name: float(value) for name, _, value in (item.rpartition("=") for item in safe)}
    except ValueError:
        raise ArgumentError("--safe takes an input and a number, such as steam=0.") from None
    if options["reload"] and Path(controller).name == "results.json":
        raise ArgumentError(
            "design and update write results.json, so with --reload their result would go into service unseen. Run a "
            "copy, such as live.json, and copy a new design over it once you have read its report."
        )
    options |= {"log": out / "log.csv", "state": out / "state.json", "status": out / "status.html"}
    # A service manager stops a program with this signal, and the inputs must then still reach their safe values.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    say("Writing to the plant." if options["write"] else "In shadow mode: nothing is written without --write.")
    say(f"Status page: {options['status']}")
    result = idc.run(controller, tags, critical=critical or (), **options)
    raised = sum(not alarm.cleared for alarm in result.alarms)
    say(f"{result.samples} samples, {result.writes} writes and {raised} alarms. Log: {options['log']}")


def check(controller: str, application: str | None, **reading: Any) -> None:
    loaded = load_either(controller)
    found = idc.check_loop(loaded, _log(reading, loaded.model, application_of(application)))
    show(tables.checked_pairs(found), 200)
    say(*found.findings, *found.notes)


def update(design: str, application: str | None, seed: int, out: Path, **reading: Any) -> None:
    old, unit = idc.load_design(design), application_of(application)
    old, log = under(old, unit) if unit else old, _log(reading, old.model, unit)
    with progress("Update", percent=True) as advance:
        new = old.update(log, seed=seed, progress=advance)
    saved = publish_design(out, new)
    if len(new.changes):
        show(tables.changed_pairs(new))
    say(*new.reasons, "", f"Design: {saved['results.json']}", f"Report: {saved['report.html']}")
    if new.next_experiment:
        say(f"Test signal, for run --test: {saved['next_experiment.csv']}")


def _log(arguments: dict[str, Any], model: idc.InnovationModel, application: Application | None) -> Any:
    """Return the path of a runner's log, or else the records of the model's signals."""
    warnings.simplefilter("ignore", FaultWarning)  # bad data are about to be set aside
    reading = read_options(arguments, application)
    if isinstance(reading["source"], str) and is_run_log(reading["source"]):
        return reading["source"]
    return read_signals(reading, (model.input_names, model.output_names), application)
