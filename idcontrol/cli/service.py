"""The commands that work on a finished controller."""

from __future__ import annotations

import logging
import signal
from pathlib import Path
from typing import Any

import idcontrol as idc
from idcontrol.cli.console import say
from idcontrol.cli.records import application_of
from idcontrol.errors import ArgumentError
from idcontrol.synthesis.commissioning import commissioned, load_either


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
