"""What a controller does beside its plan while it is in service: it doubts its state, its sensors and its valves."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.errors import warn
from idcontrol.mpc.problem.planner import FAILED
from idcontrol.mpc.stepping.stepper import HELD, UNDOING, Stepper
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.mpc.supervision.sensors import Sensor
from idcontrol.mpc.supervision.supervisor import Supervisor
from idcontrol.mpc.supervision.valves import ValveWatch

_AWAY_IN_NOISE, _AWAY_IN_SPANS = 6, 0.01  # a reading beyond both is not explained by noise or by rounding
_AWAY_AFTER_LOADING = 3.0  # times that, since a running loop has the errors of its model too
RUNAWAY = 1e6
"""Typical sizes, beyond which the estimate of an unmeasured output is put back."""
_LONG_SILENCE = 400  # samples without a reading, which even an unsupervised controller reports
_FAILED_STEPS = 3


class Service:
    """It outlasts the steppers, which a retuning replaces."""

    def __init__(self, stepper: Stepper, sensors: Mapping[str, Sensor] | None, alarms: Alarms | None = None) -> None:
        form, self.alarms = stepper.form, alarms or Alarms()
        self.supervisor = Supervisor(sensors, stepper, self.alarms) if sensors else None
        self.valves = ValveWatch(form.input_names, self.alarms)
        self.assumes_rest, self.resumed = True, False
        self.returning: set[int] = set()
        """Outputs whose estimates have run on without readings, and are to be checked against the next one."""
        self._silence, self._failures = np.zeros(len(form.model.C), dtype=int), 0
        self._last_seen = form.model.y_op.copy()

    def taken_over(self) -> None:
        """Go on from an estimate that has just been started from the plant's own readings."""
        self.assumes_rest = self.resumed = False
        self.returning.clear()
        if self.supervisor:
            self.supervisor.restart()

    def start(self, stepper: Stepper, y: Array, applied: Array, disturbances: Array) -> Array:
        """Start from one sample of a steady plant, and return the outputs that are assumed."""
        form, sized, model = stepper.form, stepper.form.sized, stepper.form.model
        inputs, usual = model.u_op.copy(), model.u_op[form.measured]
        stepper.disturbances.valid[:] = known = stepper.disturbances.usable(disturbances, usual)
        inputs[form.manipulated], inputs[form.measured] = applied, np.where(known, disturbances, usual)
        steady = model.y_op + np.where(np.isfinite(gain := model.gain), gain, 0.0) @ (inputs - model.u_op)
        y = np.where(stepper.outputs.usable(y, steady), y, np.nan)
        y = self.supervisor.first_readings(y, steady) if self.supervisor else y
        stepper.outputs.valid[:] = known = ~np.isnan(y)
        # An output without a reading is taken to be where it calls for no move.
        aimed = (np.diag(sized.Q) > 0) & np.isfinite(stepper.setpoint)
        y = np.where(known, y, np.where(aimed, stepper.setpoint, np.clip(steady, sized.y_min, sized.y_max)))
        stepper.take_over(Data(inputs[None], y[None], model.dt, check=False))
        self.taken_over()
        self.returning.update(np.flatnonzero(~known).tolist())
        return y

    def before(
        self, stepper: Stepper, y: Array, applied: Array | None, shadow: bool, readback: Array | None
    ) -> tuple[Array, bool]:
        """Take the applied inputs and prepare the state. Returns the readings to use, and whether a plan is wanted."""
        moved, able = False, True
        if shadow:
            self.valves.before = None
        if applied is not None:
            sizes = stepper.planner.scales.inputs
            moved = self.resumed and bool((np.abs(applied - stepper.applied) > _AWAY_IN_SPANS * sizes).any())
            self.valves.report(np.where(stepper.form.sized.du_max > 0, stepper.applied, applied), applied, sizes)
            stepper.applied[:] = applied
        if self.supervisor:
            y, back, able = self.supervisor.screen(y, not shadow, readback)
            self.returning.update(back)
        if self.assumes_rest and stepper.rare:
            stepper.rest_at_frequent(np.where(stepper.outputs.usable(y), y, np.nan))
        if self.resumed and (usable := stepper.outputs.usable(y)).any():
            self._check_resumed(stepper, np.where(usable, y, np.nan), moved)
        if self.returning and (seen := [i for i in self.returning if stepper.outputs.usable(y)[i]]):
            self.returning.difference_update(seen)
            if away := [i for i in seen if _away(stepper, y - stepper.expected())[i]]:
                stepper.settle(away, y[away])
        return y, able

    def after(self, stepper: Stepper, y: Array, status: str) -> str:
        """Take note of a step's outcome, and return its status."""
        gate, alarms = stepper.outputs, self.alarms
        if self.supervisor:
            self.supervisor.stepped(y, status not in (HELD, FAILED))
            if self.supervisor.undoing:
                stepper.applied[:], status = self.supervisor.undoing.pop(0), UNDOING
        if self.assumes_rest:
            self.assumes_rest = not gate.valid.any()
            if (away := _away(stepper, gate.innovations)).any():
                _warn_of_a_bump(
                    stepper, away, gate.innovations, "the model's operating point, where the controller starts"
                )
        if self._silence.any() or not gate.valid.all():
            self._watch_silence(stepper, y)
        self._failures = self._failures + 1 if status == FAILED else 0
        if self._failures >= _FAILED_STEPS:
            alarms.set("solver", None, f"There has been no plan for {_FAILED_STEPS} samples, so the inputs are held.")
        if stepper.unbalanced:
            what = f"No inputs within their limits can balance {', '.join(map(repr, stepper.unbalanced))}"
            alarms.set("unbalanced", None, f"{what}, which will keep drifting. Free an input, or widen a limit.")
        if alarms.active:
            for kind, holds in (("solver", self._failures), ("unbalanced", stepper.unbalanced)):
                if not holds:
                    alarms.clear(kind)
        alarms.sample += 1
        return status

    def _check_resumed(self, stepper: Stepper, y: Array, moved: bool) -> None:
        """A saved state is stale if the plant has gone elsewhere since."""
        self.resumed, innovations = False, np.nan_to_num(y - stepper.expected())
        if not (away := _away(stepper, innovations / (1 if moved else _AWAY_AFTER_LOADING))).any():
            return
        if moved:
            stepper.rest_at(stepper.inputs, stepper.expected() + innovations)
        elif not self.assumes_rest:
            _warn_of_a_bump(stepper, away, innovations, "where the saved controller left it")

    def _watch_silence(self, stepper: Stepper, y: Array) -> None:
        gate, expected = stepper.outputs, stepper.expected()
        self._last_seen = np.where(self._silence == 0, np.where(gate.valid, y, expected), self._last_seen)
        self._silence = (self._silence + 1) * ~gate.valid
        lost = (np.abs(expected - self._last_seen) > RUNAWAY * stepper.planner.scales.outputs) & ~gate.valid
        if lost.any():  # an unstable model would overflow
            stepper.settle(np.flatnonzero(lost).tolist(), self._last_seen[lost])
            self.returning.update(np.flatnonzero(lost).tolist())
        # A controller whose predictor takes no correction is meant to run without readings.
        watched = not self.supervisor and stepper.form.model.K.any()
        for name, count, ignored in zip(gate.names, self._silence, gate.ignored, strict=True) if watched else ():
            if count >= _LONG_SILENCE and not ignored:
                self.alarms.set(
                    "stale", name, f"{name!r} has had no usable reading for {count} samples. Check its sensor."
                )
            elif not count:
                self.alarms.clear("stale", name)


def tolerances(stepper: Stepper) -> Array:
    """Return by output how far a reading may be from its estimate before that is started anew."""
    noise = np.sqrt(np.diag(stepper.form.model.covariance))
    return np.maximum(_AWAY_IN_NOISE * noise, _AWAY_IN_SPANS * stepper.planner.scales.outputs)


def _away(stepper: Stepper, innovations: Array) -> Array:
    return np.abs(innovations) > tolerances(stepper)


def _warn_of_a_bump(stepper: Stepper, away: Array, innovations: Array, place: str) -> None:
    i = int(away.argmax())
    warn(
        f"The first reading of {stepper.outputs.names[i]!r} is {innovations[i]:+.3g} from {place}, so the inputs may "
        "bump. Call take_over first."
    )
