"""What follows from the verdicts on the sensors and on the loop: alarms, a mended estimate, and the hand-back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.mpc.estimation.readings import PATIENCE
from idcontrol.mpc.problem.scales import input_ranges
from idcontrol.mpc.stepping.stepper import Stepper
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.mpc.supervision.essentials import Essentials
from idcontrol.mpc.supervision.history import History
from idcontrol.mpc.supervision.loop_watch import LoopWatch
from idcontrol.mpc.supervision.sensor_watch import (
    FAILED,
    FROZEN,
    LARGEST_LOAD,
    STALE,
    Hidden,
    SensorState,
    SensorWatch,
    Stretch,
)
from idcontrol.mpc.supervision.sensors import Sensor
from idcontrol.mpc.supervision.valves import RangeWatch

_NOISE = 10.0  # standard deviations that noise does not reach
_NEARLY = 0.8  # of the response to an input at its limit, where the controller stops trying
_HORIZONS = 20  # of history
# The shares of an input's range that friction may take, where no record shows it: in a valve, and in a drive.
_STICTION, _FRICTION = 0.06, 1 / 3
_ANY = Sensor()
_FAULTS = {
    FAILED: "jumped to {value:g}, which is no plausible reading",
    FROZEN: "has stayed at {value:g} when it should have moved",
    STALE: "has given no usable reading for {samples} samples",
}


class Supervisor:
    """Watches the outputs and the loop of one controller."""

    def __init__(self, sensors: Mapping[str, Sensor], stepper: Stepper, alarms: Alarms) -> None:
        model, self._sensors, self._alarms = stepper.form.model, sensors, alarms
        self._names, sizes = model.output_names, stepper.planner.scales.outputs.tolist()
        self.history = History(_HORIZONS * max(len(stepper.form.y), 20), len(model.u_op), len(model.C))
        self._watches = [
            SensorWatch(
                sensor := sensors[name],
                max(_NOISE * (sensor.noise or 0.0), 3 * sensor.resolution) or sizes[i] / 100,
                partial(self._usable, i),
                partial(self._expected, i),
                partial(self._ignored, i),
            )
            for i, name in enumerate(self._names)
        ]
        self._aims = self._setpoints = np.full(len(model.C), np.nan)
        self._used: Array | None = None
        self._offsets = np.zeros(len(model.u_op))
        self._baselines: dict[int, Array] = {}
        self.dropped = np.zeros(len(model.C), dtype=bool)
        self.undoing: list[Array] = []
        """The inputs of the coming samples, which take back moves that rested on false readings."""
        self._prepare(stepper)
        self.restart()

    def follow(self, stepper: Stepper) -> None:
        """Go on with a new stepper, or with new limits."""
        if stepper is self._stepper:
            self._loop.form = stepper.form
        else:
            self._prepare(stepper)

    def _prepare(self, stepper: Stepper) -> None:
        self._stepper: Stepper = stepper
        form, scales = stepper.form, stepper.planner.scales
        model, horizon, self.essentials = form.model, len(form.y), Essentials(form, scales.outputs)
        # The newest inputs come last, and their effect may be somewhat later than the model says.
        self._pulses = np.pad(model.impulse_response(horizon + 1)[:0:-1], ((0, PATIENCE), (0, 0), (0, 0)))
        reach = np.abs(model.step_response(horizon + 1)).max(axis=0)[:, form.manipulated]
        ranges, self._settles = input_ranges(form, scales), np.isfinite(model.gain).all(axis=1)
        self._settles &= ~self.essentials.unstable
        tested = np.array([self._sensors.get(name, _ANY).resolution for name in form.input_names])
        assumed = ranges * np.where(self._settles, _STICTION, _FRICTION)[:, None]
        friction = np.where(tested > 0, np.minimum(tested, _FRICTION * ranges), assumed)
        noticeable = np.array([watch.noticeable for watch in self._watches])
        by_friction = np.maximum((reach * friction).max(axis=1), noticeable)
        by_load = np.clip((reach * _FRICTION * ranges).max(axis=1), by_friction, LARGEST_LOAD * by_friction)
        for i, watch in enumerate(self._watches):
            longest = min(2 * horizon, self.essentials.doubling_time if self.essentials.unstable[i] else math.inf)
            watch.patience = math.ceil(max(4 * watch.sensor.interval, longest))
            watch.hidden = Hidden(float(by_friction[i]), float(by_load[i]))
        noticeable = np.maximum(noticeable, _NOISE * np.sqrt(model.covariance.diagonal()))
        self._loop = LoopWatch(form, self.history, noticeable, scales.inputs, bool(self.essentials.unstable.any()))
        self._inputs = RangeWatch(form.input_names, self._sensors, horizon, self._alarms)
        self._weighted = np.diag(form.sized.Q) > 0
        self._plan_end = np.hsplit(form.y[-1], [form.decisions])

    @property
    def memory(self) -> dict[str, dict[str, Any]]:
        """What has been learnt of each sensor, by name."""
        return {name: watch.state.stored() for name, watch in zip(self._names, self._watches, strict=True)}

    @memory.setter
    def memory(self, memory: Mapping[str, Mapping[str, Any]]) -> None:
        for i, name in enumerate(self._names):
            if name in memory:
                self._watches[i].state = SensorState.restored(memory[name])
                self._report(i)

    def restart(self) -> None:
        """Forget the loop's past and the verdicts that rest on it, but not what the sensors themselves have shown."""
        self.history.clear()
        self._loop.restart()
        self._used, self._aims, self.undoing = None, np.full(len(self._names), np.nan), []
        self._alarms.clear("unstable")
        for i, watch in enumerate(self._watches):
            watch.give_another_chance()
            self._report(i)

    def first_readings(self, y: Array, steady: Array) -> Array:
        """Return the readings from which to take over, where the model would rest at `steady`."""
        self.restart()
        usual, steady = self._stepper.form.model.y_op.tolist(), np.where(self._settles, steady, np.nan).tolist()
        sound = [watch.start(*values) for watch, *values in zip(self._watches, y.tolist(), usual, steady, strict=True)]
        for i in range(len(y)):
            self._report(i)
        return np.where(sound, y, np.nan)

    def screen(self, y: Array, in_charge: bool, readback: Array | None) -> tuple[Array, list[int], bool]:
        """Return the readings to use, the outputs that are trusted again, and whether a plan is wanted.

        The controller is `in_charge` if its last move was carried out. The `readback` of the inputs may be wrong.
        """
        stepper, history, back, retreat = self._stepper, self.history, [], None
        if self._used is None:  # the history begins with the state from which the controller started
            self._used, self._setpoints = stepper.expected(), stepper.setpoint.copy()
        if readback is not None:
            moved = stepper.form.manipulated
            self._offsets[moved] = np.where(np.isnan(readback), self._offsets[moved], readback - stepper.applied)
        history.add(stepper.inputs, self._offsets, self._used, self._setpoints)
        if not in_charge:
            self._aims, self.undoing = np.full(len(y), np.nan), []
        if math.isnan(self._aims[0]):
            self._loop.restart()
        elif found := self._loop.check(stepper.applied):
            remedy = "Check the model and the wiring, then take over again."
            self._alarms.set("unstable", None, f"The loop is unstable: {found.message} {remedy}")
            retreat = found.inputs
        if ("unstable", None) in self._alarms.active and self._loop.goes_on_by_itself():
            self._alarms.clear("unstable")
        self._screen_disturbances()
        self._inputs.report(stepper.applied)
        used, before, self._setpoints = y.copy(), self._setpoints, stepper.setpoint.copy()
        for i, (watch, value, aim) in enumerate(zip(self._watches, y.tolist(), self._aims.tolist(), strict=True)):
            if stepper.outputs.ignored[i]:
                self.dropped[i] = False
                continue
            state = watch.state
            fault, end = state.fault, state.end
            if fault and abs(self._setpoints[i] - before[i]) > watch.noticeable:
                watch.give_another_chance(if_noisy=True)
            used[i], self.dropped[i] = watch.read(history.sample, value, aim), bool(state.fault)
            if (state.fault, state.end) != (fault, end):
                self._report(i)
                back += [i] * bool(fault and not state.fault)
                if watch.culprit:
                    retreat, watch.culprit = self._forget(i, watch.culprit), None
            if state.end:  # the reading says only that the plant is no further inside the range than that
                used[i] = state.end * np.maximum(state.end * used[i], state.end * self._expected(i))
        able = self.essentials.allow(self.dropped) and ("unstable", None) not in self._alarms.active
        if able:
            self.undoing = []
            self._alarms.clear("handed back")
        elif retreat is not None and not math.isnan(self._aims[0]) and not self.essentials.unstable.any():
            self.undoing = self._ramp_to(retreat)
        if not (able or self.undoing):
            self._alarms.set("handed back", None, "The controller cannot go on, so the inputs are held.")
        return used, back, able

    def stepped(self, y: Array, has_plan: bool) -> None:
        """Take note of the readings that a step has used, and of where its plan leads."""
        stepper, (by_decisions, by_parameters) = self._stepper, self._plan_end
        self._used = np.where(stepper.outputs.valid, y, np.nan)
        if has_plan:
            self._aims = by_decisions @ stepper.planner.decisions + by_parameters @ stepper.parameters
            # A plan at a limit shows where the outputs can go, and no longer where they are wanted.
            if self._loop.at_a_limit(stepper.applied).any():
                self._aims = np.where(self._weighted & np.isfinite(self._setpoints), self._setpoints, self._aims)
        else:
            self._aims = np.full(len(self._names), np.nan)

    def _screen_disturbances(self) -> None:
        """Withhold a measured disturbance that has jumped out of its sensor's range, and forecasts out of `valid`."""
        stepper = self._stepper
        later, (lowest, highest, _) = stepper.forecast[1:], stepper.disturbances.bounds
        later[(later < lowest) | (later > highest)] = np.nan
        for j, name in enumerate(stepper.disturbances.names):
            sensor = self._sensors.get(name, _ANY)
            (low, high), value, last = sensor._usual_side, stepper.forecast[0, j], stepper.disturbance[j]
            failed = (value < low <= last or last <= high < value) and abs(value - last) > LARGEST_LOAD * (
                sensor.rate or 0
            )
            if failed:
                stepper.forecast[:, j] = np.nan
                self._alarms.set(FAILED, name, f"The sensor of {name!r} {_FAULTS[FAILED].format(value=value)}.")
            else:
                self._alarms.clear(FAILED, name)

    def _report(self, i: int) -> None:
        name, watch = self._names[i], self._watches[i]
        for kind, what in _FAULTS.items():
            if watch.state.fault == kind:
                what = what.format(value=watch.value, samples=watch.missing)
                self._alarms.set(kind, name, f"The sensor of {name!r} {what}. It is no longer used.")
            else:
                self._alarms.clear(kind, name)
        if watch.state.end:
            what = f"rests at {watch.value:g}, which seems to be the end of its range. The plant may be beyond it"
            self._alarms.set("range", name, f"The sensor of {name!r} {what}.")
        else:
            self._alarms.clear("range", name)
        self.dropped[i] = bool(watch.state.fault)

    def _usable(self, i: int, value: float) -> bool:
        return bool(self._stepper.outputs.usable(np.full(len(self._names), value), self._watches[i].last_valid)[i])

    def _expected(self, i: int) -> float:
        return float(self._stepper.expected()[i])

    def _inputs_before(self, start: int) -> Array:
        """Return the inputs before a sample: the last, the usual, and their slope. They outlast the history."""
        history, span = self.history, len(self._pulses)
        if start not in self._baselines:
            wanted = {sample for watch in self._watches for sample in watch.starts}
            self._baselines = {sample: rows for sample, rows in self._baselines.items() if sample in wanted}
            earlier, last = history.u[np.maximum(history.row(start) - np.array([span // 2 + 1, 1]), 0)]
            self._baselines[start] = np.array(
                [last, history.usual_inputs(start, 2 * span), (last - earlier) / (span // 2)]
            )
        return self._baselines[start]

    def _ignored(self, i: int, start: int, arrival: int) -> tuple[float, float, float]:
        """Return an output's response to the moves since `start`, the size of its new part, and that at the limits.

        All are over one horizon. The new part does not continue the inputs' earlier trend, as the answer to a ramping
        load would. The moves count from whichever inputs give least: the last; the usual, since an axis stops by
        braking; or those at the readings' `arrival`, since a windup must be undone before anything can move.
        """
        u = self.history.u[self.history.row(start) :][-len(self._pulses) :]
        pulses, (last, usual, slope) = self._pulses[len(self._pulses) - len(u) :, i], self._inputs_before(start)
        origins = np.array([last, usual, self._inputs_before(arrival)[0]])
        effects = np.sum(pulses * u, axis=0) - pulses.sum(axis=0) * origins
        totals = effects.sum(axis=1)
        # Effects that cancel each other leave the model's errors.
        sizes = 1.5 * totals * np.sign(totals[0]) - 0.5 * np.abs(effects).sum(axis=1)
        # A move that the readback does not confirm may never have been made.
        offsets = self.history.offsets[max(self.history.row(start) - 1, 0) :]
        unconfirmed = np.sum(pulses * (offsets[len(offsets) - len(u) :] - offsets[0]))
        sizes += min(unconfirmed * np.sign(totals[0]), 0.0)
        if (size := float(sizes.min())) <= 0:
            return 0.0, 0.0, math.inf
        trend = (self.history.sample - start - np.arange(len(u))[::-1]) @ pulses @ slope * np.sign(totals[0])
        form, gains = self._stepper.form, self._pulses[:, i].sum(axis=0) * np.sign(totals[0])
        ends = np.where(gains[form.manipulated] > 0, form.sized.u_max, form.sized.u_min)
        acting = np.abs(effects[0, form.manipulated]) > size / len(ends) / 2
        most = _NEARLY * (gains[form.manipulated] * acting) @ np.where(acting, ends - usual[form.manipulated], 0.0)
        if len(u) == len(self._pulses) and self._loop.at_a_limit(u[:, form.manipulated])[:, acting].all():
            trend = 0.0  # a ramping load would have moved the readings once the inputs could follow it no further
        return math.copysign(size, totals[0]), min(size, float(sizes[0] - trend)), float(most)

    def _forget(self, i: int, culprit: Stretch) -> Array:
        """Estimate the state again without these readings, and return the manipulated inputs from before them."""
        stepper, history = self._stepper, self.history
        form, row, usual = stepper.form, history.row(culprit.start), self._inputs_before(culprit.start)[1]
        history.y[row:, i] = np.nan
        y = history.y.copy()
        if not row:  # the failure is older than the history
            moved = self._pulses[:, i].sum(axis=0) @ (history.u[0] - usual)
            y[0, i] = np.nan_to_num(culprit.before, nan=culprit.low) + moved
        y[0] = np.where(np.isnan(y).all(axis=0), stepper.expected(), y[0])
        if not self.essentials.unstable.any():
            reference = stepper.reference.copy()
            stepper.take_over(Data(history.u, y, form.model.dt, check=False))
            stepper.reference[:] = reference
        return usual[form.manipulated]

    def _ramp_to(self, inputs: Array) -> list[Array]:
        """Return the rows of inputs that lead there within the limits."""
        sized, now = self._stepper.form.sized, self._stepper.applied
        way = (np.clip(inputs, sized.u_min, sized.u_max) - now) * (sized.du_max > 0)
        steps = math.ceil(np.max(np.abs(way) / (sized.du_max + (way == 0)), initial=1.0)) * bool(way.any())
        return [now + way * k / steps for k in range(1, steps + 1)]
