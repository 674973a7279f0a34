"""`run`: a controller on a clock, against a plant that is read and written."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from os import PathLike as OsPath
from typing import Any

from idcontrol._checks import finite, whole
from idcontrol._files import PathLike
from idcontrol._labels import chosen_signals
from idcontrol.data.durations import SECONDS
from idcontrol.errors import ArgumentError
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.supervision.alarms import Alarm, Alarms
from idcontrol.runtime.actuators import GRACE
from idcontrol.runtime.bookkeeping import Books
from idcontrol.runtime.in_service import InService
from idcontrol.runtime.intake import Intake
from idcontrol.runtime.machine import Machine, Policy
from idcontrol.runtime.opcua import OPCUA
from idcontrol.runtime.operating_limits import Scheduled
from idcontrol.runtime.playback import Playback
from idcontrol.runtime.sample import merged
from idcontrol.runtime.setpoints import Setpoint, Setpoints
from idcontrol.runtime.source import Source
from idcontrol.synthesis.application import Application, read_application


@dataclass(frozen=True)
class RunResult:
    """How many `samples` a run lasted, in how many it wrote, and its `alarms`."""

    samples: int
    writes: int
    alarms: list[Alarm]


def run(
    controller: Any,
    plant_io: Any,
    setpoint: Setpoint = None,
    *,
    write: bool = False,
    samples: int | None = None,
    period: float | None = None,
    log: PathLike | None = None,
    state: PathLike | None = None,
    test: Any = None,
    stop: threading.Event | None = None,
    critical: Iterable[str] = (),
    safe: Mapping[str, float] | None = None,
    test_added: bool | None = None,
    application: PathLike | None = None,
    schedule: Scheduled = None,
    status: PathLike | None = None,
    reload: bool = False,
) -> RunResult:
    """Step a supervised controller once in each period. Nothing is written to the plant unless `write` is true.

    The controller takes over from the first sound reading, with no bump. Every write keeps the limits, and `du_max`
    from the last one. While control is not possible there is an alarm, the inputs are held and the heartbeat stops.

    Parameters
    ----------
    controller : MPC or Design, or the path of a saved one
    plant_io : OPCUA, the path of its TOML file, or any object with ``read()`` and ``write(inputs)``
        `read` gives a mapping by name of the outputs and the measured disturbances, with NaN for a bad value. It should
        hold the inputs' present values too. It may hold the switch "enabled", and for a signal "NAME enabled",
        "NAME setpoint", "NAME min", "NAME max" and "NAME price". All but the switches may be rows as for `MPC.step`,
        and so may a disturbance. A plain sequence is taken as the outputs. `write` gets a mapping of the inputs that
        are not in manual. If `write` is true, a ``heartbeat(count)`` is called in each sample in which the controller
        is able to control, and a ``publish_plan(values)`` gets "NAME predicted", "NAME target" and "NAME active".
        ``input_types`` may give the numpy type that an input is stored in.
    setpoint : array_like or callable, optional
        By output, or with a row for each sample of the run, or a function from the sample's number to a `setpoint`
        for `MPC.step`. By default the plant's, the application's, the saved ones, or the readings from which control
        begins.
    write : bool
    samples : int, optional
        By default the run lasts until it is interrupted or stopped.
    period : float, optional
        In seconds; by default the model's `dt`, which then needs a `time_unit`. With 0 there is no clock, as for a
        simulated plant.
    log : path, optional
        A CSV file to add a row to in each sample. `check_loop` and `read_data` take it as it is.
    state : path, optional
        Where the running state is kept, from which a later run goes on.
    test : array_like, shape (samples, inputs), or a planned test, or the path of its CSV file, optional
        Inputs to play first. The controller steps in whenever an output is headed beyond its limits.
    stop : threading.Event, optional
    critical : sequence of names
        The signals without which there is no control. Those that the model cannot do without are so anyway.
    safe : mapping, optional
        By input, the value that it goes to at a hand-back and at the end of the run. The others are held.
    test_added : bool, optional
        Whether the test is added to the controller's moves. A planned test says so itself, and an array is not.
    application : path, optional
        An application file, with limits, prices, setpoints, and what is critical and safe. By default that which
        names the tags. The other arguments win over it.
    schedule : mapping or callable, optional
        Limits, prices and output weights with a row for each sample of the run, or a function from the sample's
        number to a `schedule` for `MPC.step`. Limits stay within the objective's and the plant's.
    status : path, optional
        An HTML page to keep up to date, with the mode, the alarms, and each signal's past, plan and limits.
    reload : bool
        Whenever the controller's file has been replaced, go on with the new controller, with no bump.

    Returns
    -------
    RunResult

    Examples
    --------
    >>> class Tank:
    ...     level = valve = 0.0
    ...     def read(self):
    ...         self.level += 0.2 * (2 * self.valve - self.level)
    ...         return {"y1": self.level, "u1": self.valve}
    ...     def write(self, inputs):
    ...         self.valve = inputs["u1"]
    >>> mpc = idc.MPC(idc.InnovationModel(0.8, 0.4, 1, 0, 0.2, 0.01, dt=1), objective)
    >>> idc.run(mpc, tank := Tank(), 1.0, write=True, samples=60, period=0).writes, round(tank.level, 3)
    (60, 1.0)
    """
    numbers = count() if samples is None else range(whole("samples", samples, 1))
    with ExitStack() as stack:
        plant = _connected(plant_io, write, stack)
        of_the_tags = plant._application if isinstance(plant, OPCUA) else None
        unit = read_application(application) if application else of_the_tags
        source, alarms = Source(controller, unit, reload), Alarms()
        service = InService(source.first())
        period, policy = _period(service.mpc, period, unit), _policy(service, write, critical, safe, unit)
        intake, playback = Intake(service, schedule, alarms), Playback(service, test, test_added, alarms)
        machine = Machine(service, plant, policy, intake, Setpoints(service, setpoint), playback, alarms)
        stack.callback(machine.availability.leave_out, set())
        books = Books(machine, unit, period, stack, log, state, status)
        if isinstance(plant, OPCUA):
            plant._expect(service.inputs if write else (), period)
        intake.limits.expect(plant._tags.read if isinstance(plant, OPCUA) else ())
        stop, start, done = stop or threading.Event(), time.monotonic(), 0

        def step(sample: int, stopping: bool = False) -> None:
            machine.step(sample, start + (sample + 1) * period if period else math.inf, stopping)
            books.keep()

        def wait(sample: int) -> float:
            return max(start + sample * period - time.monotonic(), 0)

        try:
            with suppress(KeyboardInterrupt):
                for sample in numbers:
                    if stop.wait(wait(sample)):
                        break
                    done += 1
                    step(sample)
                    source.renew(machine)
        finally:
            sample, last_write = done, done
            while machine.unsafe and sample <= last_write + GRACE:
                time.sleep(wait(sample))
                writes = machine.writes
                step(sample, stopping=True)
                sample, last_write = sample + 1, sample if machine.writes > writes else last_write
    return RunResult(done, machine.writes, merged(alarms.history, [*source.earlier_alarms, *service.mpc.alarms]))


def _policy(
    service: InService, write: bool, critical: Iterable[str], safe: Mapping[str, float] | None, unit: Application | None
) -> Policy:
    if unit is not None and isinstance(safe, Mapping | None):
        names = service.mpc.model.output_names + service.mpc.model.input_names
        critical = {names[k] for k in chosen_signals("critical", critical, names)}
        critical |= {name for name, signal in unit.signals.items() if signal.critical}
        safe = unit.stated("safe") | dict(safe or {})
    return Policy.checked(service, write, critical, safe)


def _period(mpc: MPC, given: float | None, unit: Application | None) -> float:
    model, given = mpc.model, unit.controller.period if unit and given is None else given
    if given is None and model.time_unit is None:
        raise ArgumentError(
            f"The model's sample time is {model.dt:g}, but its unit is unknown. Give the period in seconds, as "
            "period= or --period. A model takes the unit from its record's time_unit."
        )
    period = float(finite("period", model.dt * SECONDS[model.time_unit or "s"] if given is None else given))
    if period < 0:
        raise ArgumentError("period is in seconds, and must not be negative.")
    return period


def _connected(plant_io: Any, write: bool, stack: ExitStack) -> Any:
    """Return the plant as an object. One that is opened here is closed with the `stack`."""
    plant = stack.enter_context(OPCUA(plant_io)) if isinstance(plant_io, str | OsPath) else plant_io
    if not all(callable(getattr(plant, name, None)) for name in ("read", "write")[: 1 + bool(write)]):
        raise ArgumentError(f"plant_io needs the methods read() and write(inputs), which {plant!r:.60} lacks.")
    return plant
