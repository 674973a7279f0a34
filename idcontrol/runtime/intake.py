"""The runner's one way in: every value from the plant is checked here, at a start as in mid-run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol._labels import is_labelled
from idcontrol.data.codes import is_code
from idcontrol.errors import ArgumentError
from idcontrol.mpc.estimation.readings import stray_codes
from idcontrol.mpc.problem.schedule import filled, held
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.runtime.in_service import InService, among, key
from idcontrol.runtime.operating_limits import OperatingLimits, Scheduled

SWITCH = "enabled"
NOTHING: Mapping[str, Any] = {}
"""Stands for a reading that did not take place."""


class Reading(NamedTuple):
    """One sample of the plant, with NaN for each bad value. The switch is None while it cannot be read.

    Disturbances have rows from this sample on, and setpoints from the next. `off` names the signals that the plant
    has switched off. An input is `uncertain` while its switch is bad, or a limit of it has never been sound.
    """

    y: Array
    disturbances: Array | None
    readback: Array
    setpoints: Array
    switch: bool | None
    off: frozenset[str]
    uncertain: Array


class Intake:
    """Turns what a plant's `read` returns into a `Reading` and `limits`. The supervision then judges the sensors."""

    def __init__(self, service: InService, schedule: Scheduled, alarms: Alarms) -> None:
        self._service, self._alarms = service, alarms
        self.limits = OperatingLimits(service, schedule, alarms)
        self._switches = {
            name: key(name, SWITCH) for name in service.signals if key(name, SWITCH) not in service.signals
        }
        self._off: frozenset[str] = frozenset()
        self._first: set[str] = set()
        """The names in the first reading. A later reading that lacks a switch among them is at fault."""
        self.offered: set[str] = set()
        """The names that any reading has held."""

    def read(self, found: Any, inputs: Array, setpoints: Array) -> Reading:
        """Check what was `found`, if anything. A code counts only near the present values."""
        service, values, read = self._service, self._named(found), found is not NOTHING
        switches = {name: self._switch(values, switch, read) for name, switch in self._switches.items()}
        self._off = frozenset(name for name, on in switches.items() if (name in self._off if on is None else not on))
        unused = self._off - set(service.inputs)
        values = {name: value for name, value in values.items() if name not in unused}
        y, readback = (
            np.array([_number(values.get(name)) for name in names]) for names in (service.outputs, service.inputs)
        )
        readback[stray_codes(readback, inputs, service.stated.u_min, service.stated.u_max)] = np.nan
        if read:
            self._report(values, service.inputs, np.isnan(readback), "The readback of {} is bad.")
        self.limits.update({name: _numbers(values[name]) for name in self.limits.places.keys() & values.keys()})
        uncertain = among(service.inputs, {name for name, on in switches.items() if on is None}) | self.limits.unknown
        fed, wanted = self._forecasts(values, read), self._setpoints(values, setpoints, read)
        return Reading(y, fed, readback, wanted, self._switch(values, SWITCH, read), self._off, uncertain)

    def _named(self, found: Any) -> Mapping[str, Any]:
        """Return the values by name. The first reading must have every output and measured disturbance."""
        outputs, needed = self._service.outputs, (*self._service.outputs, *self._service.disturbances)
        if found is NOTHING:
            return found
        if is_labelled(found):
            values = dict(found)
        else:
            plain = np.array([None] * len(outputs) if found is None else found, dtype=object).ravel()
            values = dict(zip(outputs, plain, strict=True)) if len(plain) == len(outputs) else {}
        if not self.offered and (absent := [name for name in needed if name not in values]):
            raise ArgumentError(f"The plant's reading is {found!r:.200}, and lacks {absent}. Name its signals so.")
        self._first = self._first or set(values)
        self.offered.update(values)
        return values

    def _switch(self, values: Mapping[str, Any], name: str, read: bool) -> bool | None:
        """Return whether a switch is on, or None if that cannot be told. One that the plant does not have is on."""
        if name not in self.offered:
            return True
        if not read:
            return None
        value = _number(values.get(name, None if name in self._first else True))
        bad = not value >= 0 or bool(is_code(value))
        self._report({name: values.get(name)}, [name], np.array([bad]), "The switch {} is bad.")
        return None if bad else bool(value)

    def _forecasts(self, values: Mapping[str, Any], read: bool) -> Array | None:
        """The supervision judges each present value, against which the later ones are checked here."""
        if not (names := self._service.disturbances):
            return None
        rows = self._rows(values, names)
        unlimited, later = np.full(len(names), np.inf), rows[1:]
        later[stray_codes(later, rows[0], -unlimited, unlimited)] = np.nan
        bad = np.isnan(later).any(axis=0) & ~np.isnan(rows[0])
        for name, flag in zip(names, bad, strict=True) if read else ():
            said = f"The forecast of {name!r} has bad values, over which the value before them is held."
            self._alarms.keep(flag, "bad status", key(name, "forecast"), said)
        return rows

    def _setpoints(self, values: Mapping[str, Any], present: Array, read: bool) -> Array:
        mpc, outputs = self._service.mpc, self._service.outputs
        rows = self._rows(values, names := [key(name, "setpoint") for name in outputs])
        low, high = np.transpose([mpc.valid_range(name) for name in outputs])
        coded = stray_codes(rows, filled(present, mpc.model.y_op), low, high)
        bad = (np.isnan(rows) | coded | (rows < low) | (rows > high)).any(axis=0)
        if read:
            self._report(
                values, names, bad, "{} is bad, or outside the low and high of its Sensor, and is not followed."
            )
        return np.where(bad, np.nan, rows)

    def _rows(self, values: Mapping[str, Any], names: Sequence[str]) -> Array:
        """Return a column for each name, as far as a plan can use it. The last value of a shorter one holds."""
        columns = [_numbers(values.get(name))[: self._service.mpc.objective.horizon + 1] for name in names]
        rows = np.column_stack([held(column, 0, max(map(len, columns))) for column in columns])
        return np.where(np.isinf(rows), np.nan, rows)

    def _report(self, values: Mapping[str, Any], names: Sequence[str], bad: Array, message: str) -> None:
        for name, flag in zip(names, bad.tolist(), strict=True):
            said = f"{message.format(repr(name))} It reads {values.get(name)!r:.40}." if flag else ""
            self._alarms.keep(flag and name in values, "bad status", name, said)


def _number(value: Any) -> float:
    """Return NaN for anything but one finite number."""
    number = _float(value)
    return number if math.isfinite(number) else math.nan


def _numbers(value: Any) -> Array:
    """Return one value or a flat sequence of them as an array, with NaN for whatever is no number."""
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return np.array([_float(item) for item in (value if listed and len(value) else [value])])


def _float(value: Any) -> float:
    try:
        return float(value) if np.ndim(value) == 0 else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan
