"""The application file that `inspect` writes, for the engineer to fill in."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from idcontrol._toml import dotted, spelt
from idcontrol.data.inspection import Inspection
from idcontrol.synthesis.application import FORMAT_VERSION
from idcontrol.synthesis.application_file import IGNORED, ROLES, Record

_INTRODUCTION = """\
# Check each role, and remove the # from the lines that you need. The numbers there are only what the record held.
#   input        the controller moves it, within min, max and max_move for each sample
#   disturbance  it is measured and fed forward
#   output       it follows a setpoint, or is kept within min and max; limits of rank 1 give way last
#   ignored      it is not read
# A price is the cost of one unit of a signal, and negative for a profit. Prices need min and max for every input.
"""
_SERVER = """\
# For `idcontrol run`, with a tags line for each signal.
# [opcua]
# endpoint = "opc.tcp://localhost:4840"
# enabled = "ns=2;s=MPC.On"
# heartbeat = "ns=2;s=MPC.Count"
"""


def first_application(found: Inspection) -> str:
    """Return the text of the file. If the roles are in doubt, it cannot be used until they have been chosen."""
    options = {name: value for name, value in found.options.items() if value != {"quality": True}.get(name)}
    record = [f"{name} = {spelt(value)}" for name, value in options.items() if name in Record.model_fields]
    signals = ["\n".join(_signal(row, found)) + "\n" for row in found.table.itertuples()]
    parts = [f"{_INTRODUCTION}format_version = {FORMAT_VERSION}\n", "\n".join(["[record]", *record, ""]), _SERVER]
    return "\n".join([*parts, *signals])


def _signal(row: Any, found: Inspection) -> Iterator[str]:
    yield f"[{dotted('signals', row.column)}]"
    if not row.sure:
        yield f"role = {spelt(IGNORED if found.sure else '?')}  # perhaps {row.role}, but the record does not show it"
    else:
        yield f"role = {spelt(row.role)}" if row.role in ROLES else f"role = {spelt(IGNORED)}  # {row.role}"
    if row.key != row.column:
        yield f"column = {spelt(row.key)}"
    if row.role not in ROLES:
        return
    middle, limits = f"{(row.min + row.max) / 2:.4g}", [f"min = {row.min:.4g}", f"max = {row.max:.4g}"]
    hints = {
        "input": [*limits, f"max_move = {(row.max - row.min) / 10:.2g}", "price = 0"],
        "output": [*limits, "rank = 1", f"setpoint = {middle}"],
    }
    for hint in ['unit = ""', *hints.get(row.role, ()), f"tags = {{ value = {spelt(f'ns=2;s={row.column}')} }}"]:
        yield f"# {hint}"
