"""Where a run's controller comes from, and its successors."""

from __future__ import annotations

import os
from typing import Any

from idcontrol.errors import ArgumentError, warn
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.supervision.alarms import Alarm
from idcontrol.runtime.in_service import InService
from idcontrol.runtime.machine import Machine
from idcontrol.synthesis.application import Application, read_application
from idcontrol.synthesis.commissioning import commissioned, load_either
from idcontrol.synthesis.result import Design

_OF_THE_RUN = {"role", "tags", "critical", "safe", "setpoint"}  # the keys of a signal that are read at the start only


class Source:
    """With `reload`, a file that has been replaced is read again, together with the application."""

    def __init__(self, controller: Any, application: Application | None, reload: bool) -> None:
        self._path = os.path.expanduser(controller) if isinstance(controller, str | os.PathLike) else None
        if self._path is None and not isinstance(controller, MPC | Design):
            raise ArgumentError(f"run takes an MPC, a Design or the path of either, not {controller!r:.80}.")
        if reload and self._path is None:
            raise ArgumentError("reload watches the controller's file. Save the controller, and give its path.")
        self._controller, self._application, self._reload = controller, application, reload
        self._stamp = self._present_stamp()
        self.earlier_alarms: list[Alarm] = []
        """Those of the controllers that have been replaced."""

    def first(self) -> MPC:
        return self._built(self._application)

    def renew(self, machine: Machine) -> None:
        """Put the file's controller into service if it is new. One that cannot serve raises an alarm."""
        if not self._reload or (stamp := self._present_stamp()) in (None, self._stamp):
            return
        self._stamp, present = stamp, machine.service.mpc
        machine.alarms.clear("design")
        try:
            successor = self._built(self._application and _same_run(self._application))
            if _layout(successor) != _layout(present):
                raise ArgumentError("Its signals, their order or its sample time differ. Start a new run with it.")
            machine.replace(successor)
        except Exception as cause:  # whatever is wrong with the new one, the present one must go on
            machine.alarms.set("design", None, f"{self._path} has changed, but the earlier controller stays. {cause}")
        else:
            self.earlier_alarms += present.alarms
            warn(f"{self._path} has changed, and its new controller has taken over.")

    def _built(self, application: Application | None) -> MPC:
        mpc = commissioned(self._controller if self._path is None else load_either(self._path), application)
        return mpc if mpc.sensors else mpc.supervise()

    def _present_stamp(self) -> tuple[int, int, int] | None:
        try:
            found = os.stat(self._path or "")
        except OSError:  # it may be in the course of being replaced
            return None
        return found.st_mtime_ns, found.st_size, found.st_ino


def _layout(mpc: MPC) -> tuple[Any, ...]:
    return mpc.model.input_names, InService(mpc).signals, f"{mpc.model.dt:.3g}", mpc.model.time_unit


def _same_run(first: Application) -> Application:
    """Read the application again, and check that it has changed only in what goes into the controller."""
    present = read_application(first.path)
    fixed = [
        (
            item.opcua,
            item.controller.period,
            {name: s.model_dump(include=_OF_THE_RUN) for name, s in item.signals.items()},
        )
        for item in (first, present)
    ]
    if fixed[0] != fixed[1]:
        raise ArgumentError(
            f"The server, the period, or a role, tag, setpoint, critical or safe has changed in {first.path}. Start a "
            "new run for that."
        )
    return present
