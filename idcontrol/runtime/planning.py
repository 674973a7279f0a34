"""The controller's part of a sample: starting it with no bump, and asking it for a move."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.planner import FAILED
from idcontrol.mpc.problem.schedule import Rows
from idcontrol.mpc.stepping.stepper import HELD, UNDOING
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.mpc.supervision.sensor_watch import FROZEN
from idcontrol.runtime.actuators import Actuators
from idcontrol.runtime.availability import Availability
from idcontrol.runtime.in_service import InService
from idcontrol.runtime.intake import Reading
from idcontrol.runtime.operating_limits import OperatingLimits
from idcontrol.runtime.recent import Recent
from idcontrol.runtime.setpoints import Setpoints


class Planning:
    """`asked` is the controller's last move. It is NaN until there have been enough sound values to have `started`."""

    def __init__(
        self,
        service: InService,
        setpoints: Setpoints,
        limits: OperatingLimits,
        actuators: Actuators,
        availability: Availability,
        alarms: Alarms,
    ) -> None:
        self._service, self._setpoints, self._limits = service, setpoints, limits
        self._actuators, self._availability, self._alarms = actuators, availability, alarms
        self.recent, self.started, self.asked = Recent(service), False, np.full(len(service.inputs), np.nan)
        self._guessed: set[str] = set()
        """The signals whose values, or whose setpoints, had to be guessed at the start."""

    def step(self, reading: Reading, read: bool, applied: Array, in_charge: bool) -> bool:
        """Step the controller, and return whether its move rests on all the signals that it needs."""
        service, mpc, setpoints = self._service, self._service.mpc, self._setpoints
        self.asked = np.full(len(self.asked), np.nan)
        self.started &= not (setpoints.wanting & np.isnan(setpoints.values)).any()
        if read and not self.started:
            self._start(reading, applied)
        if not self.started:
            return False
        self._ask(reading, applied, in_charge)
        self._guessed |= reading.off & set(service.disturbances)
        shown = self._guessed - {*mpc.lost, *compress(service.outputs, ~mpc.believed), *self._unknown_inputs}
        if shown and mpc.status not in (HELD, UNDOING):  # a first value is no step from what was guessed
            self._start(reading, applied)
            self._guessed -= shown
            self._ask(reading, applied, in_charge)
        return (self._can_do_without(reading, read) and mpc.status not in (HELD, FAILED)) or mpc.status == UNDOING

    def acknowledge(self) -> None:
        """Let the controller start afresh if a verdict stands that only another try can overturn."""
        self.started &= not any(alarm.kind in ("unstable", FROZEN) for alarm in self._service.mpc.active_alarms)

    def estimate_anew(self, mpc: MPC) -> None:
        """Let a controller take over from the recent samples. An output without a reading is where it was expected."""
        before = self._service.mpc
        self.started &= len(self.recent) > 0 and before.status not in ("ready", HELD, UNDOING)
        if self.started:
            record = self.recent.record
            y = np.where(np.isnan(record.y).all(axis=0), before.plan.y[0], record.y)
            mpc.take_over(record.replace(y=y))

    @property
    def _unknown_inputs(self) -> set[str]:
        return set(compress(self._service.inputs, ~self._actuators.known))

    def _start(self, reading: Reading, applied: Array) -> None:
        mpc, setpoints = self._service.mpc, self._setpoints
        setpoints.hold(mpc.start(reading.y, setpoints.chosen, reading.disturbances, applied=applied))
        self._guessed = set(mpc.lost) - set(compress(self._service.outputs, ~setpoints.wanting)) | self._unknown_inputs
        self.started = self._can_do_without(reading, True) and self._availability.inputs_suffice(self._actuators.known)
        self.recent.clear()

    def _ask(self, reading: Reading, applied: Array, in_charge: bool) -> None:
        given, schedule = (reading.y, self._setpoints.rows, reading.disturbances), self._schedule(applied) or None
        inputs: dict[str, Any] = {"applied": applied, "readback": reading.readback, "shadow": not in_charge}
        self.asked = self._service.mpc.step(*given, schedule=schedule, **inputs)

    def _schedule(self, inputs: Array) -> Rows:
        """Return the rows in force. An input ends at its stops, and comes within new limits at its own pace."""
        stops, fastest, rows = self._actuators.stops, self._service.stated.du_max, dict(self._limits.rows)
        for setting, nearer, reach in (("u_min", np.minimum, fastest), ("u_max", np.maximum, -fastest)):
            if setting in rows or np.isfinite(stops).any():
                limit = np.clip(self._limits.in_force(setting), *stops)
                rows[setting] = np.vstack([nearer(limit[0], inputs + reach), limit[min(1, len(limit) - 1) :]])
        return rows

    def _can_do_without(self, reading: Reading, read: bool) -> bool:
        service = self._service
        lost, off = set(service.mpc.lost), reading.off - set(service.inputs)
        for name in (*service.outputs, *service.disturbances) if read else ():
            self._alarms.keep(name in lost - off, "bad status", name, f"The value of {name!r} is bad or implausible.")
        return self._availability.readings_suffice(lost | off)
