"""The log of a running controller: a CSV file with a row for each sample, which a later run continues."""

from __future__ import annotations

import csv
import datetime
import io
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from idcontrol._files import PathLike, as_cell_text
from idcontrol.errors import ArgumentError, warn
from idcontrol.runtime.in_service import InService, key
from idcontrol.runtime.sample import Sample, Signal

_TAIL_BYTES = 2**16
_VALUES: Mapping[str, Callable[[Signal], float]] = {
    "": lambda signal: signal.value,
    "setpoint": lambda signal: signal.wanted,
    "asked": lambda signal: signal.wanted,
    "predicted": lambda signal: signal.plan[0],
    "target": lambda signal: signal.target,
    "min": lambda signal: signal.low[0],
    "max": lambda signal: signal.high[0],
}
_LAST = ["mode", "alarms", "logged at"]


class RunLog:
    """Its columns are the time in the model's unit, the signals, the plan, the mode, any alarms, and the clock in UTC.

    A log from before the plan was logged is continued with the columns that it has.
    """

    def __init__(self, path: Path, service: InService, period: float) -> None:
        model, inputs, outputs = service.mpc.model, service.inputs, service.outputs
        self._path, self._dt = path, model.dt
        self._columns = [(name, "") for name in (*model.input_names, *outputs)]
        self._columns += [(name, "setpoint") for name in outputs] + [(name, "asked") for name in inputs]
        earlier, planned = self._names, [(name, "predicted") for name in outputs]
        planned += [(name, what) for what in ("target", "min", "max") for name in (*inputs, *outputs)]
        planned = [column for column in planned if key(*column) not in earlier]
        try:
            with path.open("a+b") as file:
                file.seek(0)
                start = file.readline(_TAIL_BYTES)
                self._has_plan = start not in (
                    _line([*names, *_LAST]) for names in (earlier, map(as_cell_text, earlier))
                )
                self._columns += planned * self._has_plan
                names = [*self._names, *["active limits", "left out"] * self._has_plan, *_LAST]
                self._heading = _line([*map(as_cell_text, names)])
                if not self._has_plan:
                    warn(f"{path} has no columns for the plan. Move it away to begin a log that has.")
                elif not self._heading.startswith(start.rstrip(b"\0")):
                    raise ArgumentError(f"{path} is not a log of these signals. Give another path.")
                self._first = self._next_sample(self._whole_lines(file), period)
        except OSError as cause:
            raise ArgumentError(f"Cannot write the log {path}: {cause.strerror}. Choose another place.") from None

    @property
    def _names(self) -> list[str]:
        return ["time", *(key(name, what) if what else name for name, what in self._columns)]

    def add(self, sample: Sample) -> None:
        signals = {signal.name: signal for signal in sample.signals}
        values = (float(_VALUES[what](signals[name])) for name, what in self._columns)
        cells = [repr(value) if math.isfinite(value) else "" for value in values]
        active = [key(signal.name, word) for signal in sample.signals for word in signal.active]
        left_out = [key(signal.name, signal.note) for signal in sample.signals if signal.note]
        cells += [as_cell_text("; ".join(items)) for items in (active, left_out)] * self._has_plan
        alarms = "; ".join(f"{alarm.kind} {alarm.signal or ''}".strip() for alarm in sample.alarms)
        time, now = (self._first + sample.number) * self._dt, sample.time.isoformat(timespec="milliseconds")
        row = _line([f"{time:.15g}", *cells, sample.mode, alarms, now])
        with self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            if file.read() != b"\n":  # the log is new, or a full disk has cut its last row
                self._whole_lines(file)
            file.write(row)

    def _whole_lines(self, file: BinaryIO) -> list[bytes]:
        """Return the last lines. A row that was cut short is removed, since its last number may have lost digits."""
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _TAIL_BYTES, 0))
        *lines, cut = file.read().split(b"\n")
        if cut:
            file.truncate(size - len(cut))
            shown = cut.rstrip(b"\0").decode(errors="replace")
            warn(f"The last row of {self._path} was cut short, and has been removed. It read {shown!r:.200}.")
        if size == len(cut):
            file.write(self._heading)
        return lines

    def _next_sample(self, lines: list[bytes], period: float) -> int:
        """The time goes on by the samples that have passed since the last sound row."""
        for line in reversed(lines):
            with suppress(ValueError, TypeError, OverflowError):
                time, *_, stamp = line.decode(errors="replace").strip().split(",")
                passed = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(stamp)
                return round(float(time) / self._dt) + (max(round(passed.total_seconds() / period), 1) if period else 1)
        return 0


def _line(cells: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def is_run_log(path: PathLike) -> bool:
    """Whether a file begins as a runner's log does."""
    with suppress(OSError), open(os.path.expanduser(path), "rb") as file:
        return file.readline(_TAIL_BYTES).rstrip().endswith(_line(_LAST).rstrip())
    return False
