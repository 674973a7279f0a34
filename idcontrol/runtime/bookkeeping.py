"""What a run keeps beside its writes: the state, the log, the status page and the plant's displays."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from idcontrol._files import PathLike
from idcontrol.errors import ArgumentError
from idcontrol.runtime.log import RunLog
from idcontrol.runtime.machine import Machine
from idcontrol.runtime.sample import Sample, observed
from idcontrol.runtime.state_file import StateFile
from idcontrol.runtime.status_page import StatusPage
from idcontrol.synthesis.application import Application
from idcontrol.synthesis.application_file import Output


class Books:
    """A failure of one ends neither the others nor the control. The files are given up with the `stack`."""

    def __init__(
        self,
        machine: Machine,
        application: Application | None,
        period: float,
        stack: ExitStack,
        *paths: PathLike | None,
    ) -> None:
        log, state, status = (stack.enter_context(_claimed(path)) for path in paths)
        self._machine, self._state = machine, state and StateFile(state, machine)
        machine.planning.started = bool(self._state and self._state.resume(period))
        machine.planning.acknowledge()
        _take_setpoints(machine, application)
        self._log = log and RunLog(log, machine.service, period)
        self._page = status and stack.enter_context(closing(StatusPage(status, machine.service, application, period)))
        self._publishes = machine.policy.write and hasattr(machine.plant, "publish_plan")

    def keep(self) -> None:
        """Note the sample that the machine has just run."""
        machine = self._machine
        if self._state and machine.planning.started:
            with self._guarded("state"):
                self._state.save()
        if self._log or self._page or self._publishes:
            with self._guarded("plan"):
                self._show(observed(machine))

    def _show(self, sample: Sample) -> None:
        if self._log:
            with self._guarded("log"):
                self._log.add(sample)
        if self._page:
            with self._guarded("status page"):
                self._page.show(sample)
        if self._publishes:
            self._machine.call("publish_plan", sample.for_the_plant)

    @contextmanager
    def _guarded(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as cause:  # whatever goes wrong here, the loop must go on
            self._machine.alarms.set("log", what, f"The {what} cannot be written ({cause}).")
        else:
            self._machine.alarms.clear("log", what)


def _take_setpoints(machine: Machine, application: Application | None) -> None:
    """The file's setpoint wins over a saved one, unless that came from a tag."""
    chosen = machine.setpoints.chosen.copy()
    for name, output in application.having(Output).items() if application else ():
        if output.setpoint is not None:
            i = machine.service.outputs.index(name)
            chosen[i] = chosen[i] if "setpoint" in output.tags and not np.isnan(chosen[i]) else output.setpoint
    machine.setpoints.chosen = chosen


@contextmanager
def _claimed(path: PathLike | None) -> Iterator[Path | None]:
    """Keep other runners from a file. The operating system frees it if this one is killed."""
    if not path:
        yield None
        return
    path = Path(path).expanduser().resolve()
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ArgumentError(f"{path} is in use by another runner. Stop that one first.") from None
    except OSError as cause:
        raise ArgumentError(f"Cannot write {path}: {cause.strerror}. Choose another place.") from None
    try:
        yield path
    finally:
        lock.release()
