"""What a sample of a run shows of each signal, for the log, the status page and the plant's displays."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.problem.plan import ActiveLimit, Plan
from idcontrol.mpc.problem.planner import INACCURATE, OPTIMAL
from idcontrol.mpc.supervision.alarms import Alarm
from idcontrol.runtime.in_service import key
from idcontrol.runtime.machine import Machine

INPUT, DISTURBANCE, OUTPUT = "input", "disturbance", "output"
_ON_THE_LIMIT = 1e-4  # of the way to the other limit, or else of what is planned: within this a target rests on it


@dataclass(frozen=True, eq=False)
class Signal:
    """`wanted` is what was asked of an input, or an output's setpoint. `note` says why the plan does without it.

    The rows of an input's plan and limits start at this sample, and those of an output at the next.
    """

    name: str
    role: str
    value: float
    wanted: float = math.nan
    low: Array = field(default_factory=lambda: np.array([-np.inf]))
    high: Array = field(default_factory=lambda: np.array([np.inf]))
    note: str = ""
    plan: Array = field(default_factory=lambda: np.array([np.nan]))
    band: tuple[Array, Array] | None = None
    target: float = math.nan
    reached: Sequence[ActiveLimit] = ()

    @property
    def active(self) -> list[str]:
        """Which of "min", "max" and "max_move" the plan reaches, or its target rests on."""
        words = {"max_move" if item.limit == "du_max" else item.limit[-3:] for item in self.reached}
        room = self.high[-1] - self.low[-1]
        near = _ON_THE_LIMIT * (room if math.isfinite(room) else np.ptp(self.plan))
        words |= {"min"} if math.isfinite(self.low[-1]) and self.target <= self.low[-1] + near else set()
        words |= {"max"} if math.isfinite(self.high[-1]) and self.target >= self.high[-1] - near else set()
        return [] if self.note else [word for word in ("min", "max", "max_move") if word in words]


def _planned(plan: Plan | None, role: str, k: int) -> dict[str, Any]:
    """Return what a plan says of the input or the output at this position, as fields of a `Signal`."""
    if plan is None:
        return {}
    names, rows, final = (
        (plan.input_names, plan.u, plan.u_final) if role == INPUT else (plan.output_names, plan.y, plan.y_final)
    )
    banded = role == OUTPUT and plan.y_low is not None and plan.y_high is not None
    return {
        "plan": rows[:, k],
        "band": tuple(np.asarray(side)[:, k] for side in (plan.y_low, plan.y_high)) if banded else None,
        "target": math.nan if final is None else float(final[k]),
        "reached": [item for item in plan.active if item.signal == names[k]],
    }


@dataclass(frozen=True, eq=False)
class Sample:
    number: int
    mode: str
    signals: Sequence[Signal]
    alarms: Sequence[Alarm]
    time: datetime.datetime = field(default_factory=lambda: datetime.datetime.now(datetime.UTC))

    def having(self, *roles: str) -> list[Signal]:
        """Return the signals of these roles, in the order of the roles."""
        return [signal for role in roles for signal in self.signals if signal.role == role]

    @property
    def for_the_plant(self) -> Mapping[str, Array | float]:
        """Each signal's plan and target, and whether its min (-1) or its max (1) is active."""
        found: dict[str, Array | float] = {}
        for signal in self.having(INPUT, OUTPUT):
            side = float(("max" in (active := signal.active)) - ("min" in active))
            parts: dict[str, Array | float] = {"predicted": signal.plan, "target": signal.target, "active": side}
            found |= {key(signal.name, what): value for what, value in parts.items()}
        return found


def observed(machine: Machine) -> Sample:
    """Return the sample that the machine has just run."""
    service, mpc, reading, limits = machine.service, machine.service.mpc, machine.reading, machine.intake.limits
    stepped = not np.isnan(machine.asked).all()
    plan = mpc.plan if stepped and mpc.status in (OPTIMAL, INACCURATE) else None
    notes = dict.fromkeys(mpc.lost, "bad") | dict.fromkeys(mpc.manual, "manual")
    notes |= dict.fromkeys(mpc.out_of_service, "off") | dict.fromkeys(machine.availability.left_out, "unavailable")
    notes |= dict.fromkeys(reading.off, "off")
    inputs = dict(
        zip(
            mpc.model.input_names,
            (machine.inputs if machine.planning.started else machine.inputs * np.nan),
            strict=True,
        )
    )
    weighted = (np.diag(service.stated.Q) > 0) | (limits.in_force("output_weight")[0] > 0)
    setpoints, signals = np.where(weighted, machine.setpoints.values, np.nan), []
    for role, names, values, wanted, (low, high) in (
        (INPUT, service.inputs, [inputs[name] for name in service.inputs], machine.asked, ("u_min", "u_max")),
        (OUTPUT, service.outputs, reading.y, setpoints, ("y_min", "y_max")),
    ):
        ends = np.array(np.broadcast_arrays(limits.in_force(low), limits.in_force(high)))
        ends = np.clip(ends, *machine.actuators.stops) if role == INPUT else ends
        signals += [
            Signal(
                name,
                role,
                float(values[k]),
                float(wanted[k]),
                ends[0, :, k],
                ends[1, :, k],
                notes.get(name, ""),
                **_planned(plan, role, k),
            )
            for k, name in enumerate(names)
        ]
    for k, name in enumerate(service.disturbances):
        forecast = np.asarray(reading.disturbances)[:, k]
        signals.append(Signal(name, DISTURBANCE, float(inputs[name]), note=notes.get(name, ""), plan=forecast))
    return Sample(
        machine.alarms.sample, machine.mode, signals, merged(machine.alarms.active.values(), mpc.active_alarms)
    )


def merged(own: Iterable[Alarm], of_the_controller: Iterable[Alarm]) -> list[Alarm]:
    """Return both in the order of time. The runner's own alarm says when the plant was handed back."""
    others = (alarm for alarm in of_the_controller if alarm.kind != "handed back")
    return sorted([*own, *others], key=lambda alarm: alarm.time)
