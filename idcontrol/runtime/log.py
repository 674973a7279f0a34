"""The log of a running controller: a CSV file with a row for each sample, which a later run continues."""

from __future__ import annotations

import csv
import datetime
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError

_TAIL_BYTES = 2**16


class RunLog:
    """Its columns are the time in the model's unit, the signals, the mode, any alarms, and the clock in UTC."""

    def __init__(self, path: Path, signals: Sequence[str], dt: float, period: float) -> None:
        self._path, self._dt, self._first = path, dt, 0
        heading = ["time", *signals, "mode", "alarms", "logged at"]
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.exists() and path.stat().st_size:
                self._continue(heading, period)
            else:
                self._append(heading)
        except OSError as cause:
            raise ArgumentError(f"Cannot write the log {path}: {cause.strerror}. Choose another place.") from None

    def add(self, sample: int, values: Array, mode: str, alarms: Sequence[str]) -> None:
        cells = ["" if np.isnan(value) else repr(value) for value in values.tolist()]
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
        self._append([f"{(self._first + sample) * self._dt:.15g}", *cells, mode, "; ".join(alarms), now])

    def _append(self, row: Sequence[str]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(row)

    def _continue(self, heading: list[str], period: float) -> None:
        """The time goes on by the samples that have passed since the last whole row."""
        with self._path.open("r+b") as file:
            if next(csv.reader([file.readline().decode(errors="replace")])) != heading:
                raise ArgumentError(f"{self._path} is not a log of these signals. Give another path.")
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            *lines, cut = file.read().decode(errors="replace").split("\n")
            file.write(b"\n" * bool(cut))
        first, *_, stamp = next(csv.reader(lines[-1:]), ["", ""])
        if first != "time":
            try:
                passed = (datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(stamp)).total_seconds()
                self._first = round(float(first) / self._dt) + (max(round(passed / period), 1) if period else 1)
            except (ValueError, TypeError):
                raise ArgumentError(
                    f"The last row of {self._path} is damaged. Remove it, or give another path."
                ) from None
