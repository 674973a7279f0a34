"""The report of an inspection, and the section on the record that other reports share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from idcontrol.data.faults import Fault
from idcontrol.data.inspection import Inspection
from idcontrol.data.notes import FaultNote
from idcontrol.data.record import Data
from idcontrol.report import figures, tables
from idcontrol.report.page import Page

_SIGNALS_IN_A_FIGURE = 14
_SPANS = 12  # stretches of one fault that are listed


def inspection_page(inspection: Inspection) -> Page:
    page = Page("What the file holds")
    question = inspection.notes[-1:] * (not inspection.sure)
    page.findings([inspection.headline, *(note for note in inspection.notes if note not in question)], question)
    page.section(
        "Columns",
        "The roles are scored from the names, from how each signal moves and from what predicts what.",
        tables.columns(inspection),
    )
    if inspection.commands:
        page.section("Next", "Keep the columns that belong to your plant. Measured disturbances go in --measured.")
        page.code("\n".join(inspection.commands))
    if any(inspection.faults):
        page.section("Faults", "Samples count from 0.", _fault_table(inspection.faults))
    record = max(inspection.records, key=len)
    page.section(
        "Signals",
        "Of the longest stretch. " * (len(inspection.records) > 1) + "Bad data are shaded, and sentinels not drawn.",
    )
    for first in range(0, record.y.shape[1], _SIGNALS_IN_A_FIGURE):
        part = record.part([], range(first, min(first + _SIGNALS_IN_A_FIGURE, record.y.shape[1])))
        page.add(figures.record(part, faults=inspection.faults[inspection.records.index(record)]))
    return page


def record_section(page: Page, records: Sequence[Data], faults: Sequence[Sequence[Fault]] = ()) -> None:
    """The longest record as it was read, with its bad rows shaded."""
    number = int(np.argmax([len(record) for record in records]))
    shown_faults = faults[number] if faults else records[number].faults
    shaded = (
        ["The shaded rows were set aside."]
        * any(fault.spoils_rows and fault.kind not in ("held", "dead band") for fault in shown_faults)
        * bool(faults)
    )
    page.section(
        "Record", " ".join([*notes_of(records), *shaded]), figures.record(records[number], faults=shown_faults)
    )
    if any(every := faults or [record.faults for record in records]):
        page.add(_fault_table(every))


def _fault_table(faults: Sequence[Sequence[Fault]]) -> tables.Table:
    """A line for each fault, with its rows. A warning only counts them."""
    lines = []
    for number, own in enumerate(faults):
        for fault in own:
            spans = [
                f"{start}–{stop - 1}" if stop - start > 1 else f"{start}" for start, stop in fault.stretches[:_SPANS]
            ]
            listed = (
                f"Record {number}: " * (len(faults) > 1) + ", ".join(spans) + ", …" * (len(fault.stretches) > _SPANS)
            )
            lines.append([fault.signal, fault.kind, str(len(fault.rows)), listed])
    return tables.Table(["signal", "fault", "count", "samples"], lines)


def notes_of(records: Sequence[Data]) -> list[str]:
    """What was done to the records, each once, without the advice that setting bad rows aside has made needless."""
    return list(dict.fromkeys(note for record in records for note in record.notes if not isinstance(note, FaultNote)))
