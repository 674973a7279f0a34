"""The runner's state machine, which decides in each sample what is written and whether the heartbeat goes on."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import Array, finite, signal_indices
from idcontrol._labels import chosen_signals
from idcontrol.errors import ArgumentError, IdcontrolError
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.stepping.stepper import HELD, UNDOING
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.runtime.actuators import GRACE, Actuators, WriteRefused, check_types
from idcontrol.runtime.availability import Availability
from idcontrol.runtime.in_service import InService, among
from idcontrol.runtime.intake import NOTHING, Intake, Reading
from idcontrol.runtime.planning import Planning
from idcontrol.runtime.playback import Playback
from idcontrol.runtime.setpoints import Setpoints
from idcontrol.runtime.stops import Stops

_FAILED_CALL = object()


class Mode(StrEnum):
    SHADOW = "shadow"
    CONTROL = "control"
    TEST = "test"
    HANDED_BACK = "handed back"


def mode_for(switched_on: bool, able: bool, testing: bool) -> Mode:
    """Return the mode of a sample, which depends on nothing else."""
    if not switched_on:
        return Mode.SHADOW
    if not able:
        return Mode.HANDED_BACK
    return Mode.TEST if testing else Mode.CONTROL


class Policy(NamedTuple):
    """Whether to `write`, the names of the `critical` signals, and each input's `safe` value or NaN."""

    write: bool
    critical: frozenset[str]
    safe: Array

    @classmethod
    def checked(
        cls, service: InService, write: bool, critical: Iterable[str], safe: Mapping[str, float] | None
    ) -> Policy:
        inputs, model = service.inputs, service.mpc.model
        if not isinstance(safe, Mapping | None):
            raise ArgumentError(f"safe must give values by the names of inputs among {list(inputs)}, not {safe!r}.")
        values, sized, names = np.full(len(inputs), np.nan), service.stated, model.output_names + model.input_names
        values[signal_indices("safe", list(safe or {}), inputs)] = finite("safe", list((safe or {}).values()))
        for j in np.flatnonzero(~np.isnan(values)).tolist():
            if not any(low <= values[j] <= high for low, high in service.spans(j, sized.u_min[j], sized.u_max[j])):
                raise ArgumentError(
                    f"The safe value {values[j]:g} of {inputs[j]!r} is outside its limits of {sized.u_min[j]:g} to "
                    f"{sized.u_max[j]:g} or between its levels, which every write keeps. Widen them."
                )
        return cls(bool(write), frozenset(names[k] for k in chosen_signals("critical", critical, names)), values)


class Machine:
    """Runs one sample at a time: read, step the controller, choose the mode, write, and beat."""

    def __init__(
        self,
        service: InService,
        plant: Any,
        policy: Policy,
        intake: Intake,
        setpoints: Setpoints,
        playback: Playback,
        alarms: Alarms,
    ) -> None:
        self.service, self.plant, self.policy, self.alarms = service, plant, policy, alarms
        self.intake, self.setpoints, self._playback, count = intake, setpoints, playback, len(service.inputs)
        self.actuators, self.availability = Actuators(service, alarms), Availability(service, policy.critical)
        self.planning = Planning(service, setpoints, intake.limits, self.actuators, self.availability, alarms)
        self.stops = Stops(service, self.actuators, self.planning.recent, alarms)
        self.mode, self.writes = Mode.SHADOW, 0
        self.reading: Reading
        self.asked = np.full(count, np.nan)
        """The controller's move, or the test's."""
        self._switch = self._was_on = self._beats = True
        self._unable = math.inf
        """The samples since the last one in control or in a test. It is infinite once someone else has taken over."""
        self._refused, self._unsafe = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        """The latter flags the inputs that have been under control, and have not been at their safe values since."""

    @property
    def _mpc(self) -> MPC:
        return self.service.mpc

    def step(self, sample: int, deadline: float, stopping: bool = False) -> None:
        """Run a sample that must be over by the `deadline`. One that is `stopping` only hands back."""
        alarms, availability, self.alarms.sample = self.alarms, self.availability, sample
        found = self.call("read") if time.monotonic() < deadline else _FAILED_CALL
        read = found is not _FAILED_CALL
        reading = self._take(found if read else NOTHING)
        available = self.actuators.known & ~self._refused & ~reading.uncertain & ~self.stops.pinned
        # With no input left to it, the runner shows what it would do with them all.
        off = reading.off - set(self.service.inputs) if self._all_off else reading.off
        availability.update(available, off, read)
        free = available & ~among(self.service.inputs, {*off, *self._mpc.manual})
        planned = not stopping and self._plan(sample, read)

        late = time.monotonic() > deadline
        alarms.keep(late, "overrun", None, "A sample took longer than the period, so nothing was written.")
        fit = planned and read and not late and reading.switch is not None
        # A PLC may let no input be switched on before it has seen the heartbeat.
        able = fit and availability.inputs_suffice(free if self._switch else available)
        testing = self._playback.pending and self._mpc.status != UNDOING
        self.mode = mode_for(self.policy.write and self._switch, able and self._beats, testing)
        self.asked = own = np.where(stopping, np.nan, self.planning.asked)
        targets = self._targets(free, stopping)
        if self.mode is not Mode.SHADOW and reading.switch and not late and self._send(targets):
            self.writes += 1
        if self.mode in (Mode.CONTROL, Mode.TEST) and not availability.inputs_suffice(free & ~self._refused):
            self.mode, able = Mode.HANDED_BACK, False
        self._conclude(own)
        if able and self.policy.write and hasattr(self.plant, "heartbeat"):
            self._beats = self.call("heartbeat", sample) is not _FAILED_CALL

    def replace(self, successor: MPC) -> None:
        """Go on with another controller of the same signals. If that raises, the present one stays."""
        present, safe = self._mpc, dict(zip(self.service.inputs, self.policy.safe.tolist(), strict=True))
        Policy.checked(InService(successor), True, (), {name: u for name, u in safe.items() if not math.isnan(u)})
        check_types(InService(successor), self._types)
        successor.resume(present.snapshot(), estimate=False)
        self.availability.follow(successor)
        self.intake.limits.compile(successor)
        self.planning.estimate_anew(successor)
        self.service.mpc = successor

    @property
    def unsafe(self) -> bool:
        """Whether some input that is still the runner's has not reached its safe value."""
        return not np.isnan(self._safe_targets()).all()

    @property
    def inputs(self) -> Array:
        """All the model's inputs, as they act until the next sample."""
        inputs = self._mpc.last_inputs
        inputs[self._mpc.formulation.manipulated] = self.actuators.actual
        return inputs

    def call(self, method: str, *arguments: Any) -> Any:
        """Call the plant. Only an error of the configuration ends the run."""
        try:
            result = getattr(self.plant, method)(*arguments)
        except WriteRefused as refusal:
            result = refusal
        except IdcontrolError:
            raise
        except Exception as cause:  # whatever the plant's driver raises, the loop must go on
            self.alarms.set("connection", method, f"The plant's {method} failed ({cause!r}).")
            return _FAILED_CALL
        self.alarms.clear("connection", method)
        return result

    @property
    def _types(self) -> Mapping[str, np.dtype]:
        return {name: np.dtype(kind) for name, kind in getattr(self.plant, "input_types", {}).items()}

    @property
    def _all_off(self) -> bool:
        left = set(self.service.inputs) - self.availability.manual
        return bool(left) and left <= self.reading.off

    def _take(self, found: Any) -> Reading:
        """Learn from a reading where the inputs are, and who is in charge of them."""
        actuators, inputs = self.actuators, self.service.inputs
        self.reading = reading = self.intake.read(found, actuators.position, self.setpoints.values)
        actuators.locked = among(inputs, reading.off | self.availability.manual) | reading.uncertain
        actuators.release(off := among(inputs, reading.off))
        self._refused[off] = self._unsafe[off] = False
        actuators.follow(reading.readback, among(inputs, self.intake.offered))
        self.planning.recent.read_back(reading.readback)
        if self.stops.judge():
            self.planning.estimate_anew(self._mpc)
        on = reading.switch and not self._all_off
        self._switch = self._switch if found is NOTHING else bool(on)
        if on is False and self._was_on:
            self.planning.acknowledge()
        self._was_on = self._was_on if on is None else on
        return reading

    def _plan(self, sample: int, read: bool) -> bool:
        reading, mpc = self.reading, self._mpc
        self.setpoints.update(sample, reading.setpoints)
        self.intake.limits.add_schedule(sample)
        if self._unable == math.inf:  # nobody waits for a write
            self.intake.limits.compile(mpc)
        in_charge = self._unable <= GRACE and (self.mode is not Mode.TEST or self._playback.added)
        planned = self.planning.step(reading, read, self.actuators.reached - self._playback.unannounced, in_charge)
        if self.policy.write and self.planning.started:
            self.setpoints.hold(np.where(mpc.believed, reading.y, np.nan))
        return planned

    def _targets(self, free: Array, stopping: bool) -> Array:
        """Return what the mode wants written, with NaN for an input that is to be left alone."""
        # An input that is refused or pinned is offered its last value, which shows when it can be moved again.
        actuators = self.actuators
        offers = np.where((self._refused | self.stops.pinned) & actuators.known, actuators.position, np.nan)
        if self.mode is Mode.TEST:
            self.asked = self._playback.inputs(self.asked, actuators.reached)
        if self.mode in (Mode.CONTROL, Mode.TEST):
            return np.where(free, self.stops.probing(self.asked), offers)
        safe = self._safe_targets() if stopping or self._unable >= GRACE else offers
        return np.where(np.isnan(safe), offers, safe)

    def _safe_targets(self) -> Array:
        """Return the safe values that are still to be reached in this hand-back."""
        actuators = self.actuators
        targets = np.where(self._unsafe & ~actuators.outside & ~actuators.locked, self.policy.safe, np.nan)
        nearest = actuators.gated(targets, self._types)
        self._unsafe &= [nearest.get(name) for name in self.service.inputs] != actuators.written
        return np.where(self._unsafe, targets, np.nan)

    def _send(self, targets: Array) -> bool:
        """Write through the gate, and return whether the plant took anything."""
        check_types(self.service, types := self._types)
        # A safe value lies within the engineering limits, and the operator's must not keep an input from it.
        limits = np.array([self.intake.limits.in_force(setting)[0] for setting in ("u_min", "u_max")])
        if not (values := self.actuators.gated(targets, types, None if self.mode is Mode.HANDED_BACK else limits)):
            return False
        result = self.call("write", dict(values))
        reasons = result.reasons if isinstance(result, WriteRefused) else {}
        taken = {name: value for name, value in values.items() if result is not _FAILED_CALL and name not in reasons}
        for name in values:
            self._refused[self.service.inputs.index(name)] = name not in taken
            self.alarms.keep(name in reasons, "refused", name, f"The plant refused {name!r}: {reasons.get(name)}.")
        self.actuators.taken(taken, targets, types)
        return bool(taken)

    def _conclude(self, own: Array) -> None:
        """Keep count of who is in charge."""
        actuators, mpc = self.actuators, self._mpc
        added = np.where(actuators.locked, 0.0, actuators.reached - own)
        self._playback.advance(self.mode is Mode.TEST, added)
        if self.planning.started:
            self.planning.recent.add(np.where(mpc.believed, self.reading.y, np.nan), self.inputs, actuators.standing)
        if self.mode in (Mode.CONTROL, Mode.TEST):
            self._unable, self._unsafe[:] = 0, ~among(self.service.inputs, self.reading.off)
            self.setpoints.adopt(~among(self.service.outputs, {*mpc.lost, *mpc.out_of_service}))
        elif self.mode is Mode.SHADOW:
            self._unable, self._refused[:], self._unsafe[:] = math.inf, False, False
            actuators.release(np.ones(len(own), dtype=bool))
        else:
            self._unable += 1
        lasting = self.mode is Mode.HANDED_BACK and (GRACE < self._unable < math.inf or mpc.status == HELD)
        off = ", ".join(map(repr, sorted(self.reading.off)))
        why = f"The plant has switched off {off}." if off else "The other alarms say why."
        self.alarms.keep(lasting, "handed back", None, f"The runner has handed back. {why}")
