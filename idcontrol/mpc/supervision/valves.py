"""Valves that do not follow their moves, or that go far beyond what was tested."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.mpc.supervision.sensor_watch import LARGEST_LOAD
from idcontrol.mpc.supervision.sensors import Sensor

_IGNORED_MOVES = 20
_NOTICEABLE = 0.01  # of an input's typical size
_FOLLOWED = 0.1  # of the move that was asked for


class ValveWatch:
    """Counts the moves in a row, all in one direction, that each valve has not followed."""

    def __init__(self, names: Sequence[str], alarms: Alarms) -> None:
        self._names, self._alarms, self._ignored = names, alarms, np.zeros(len(names))
        self.before: Array | None = None
        """The positions that were reported at the last step, if the controller has been in charge since."""

    def report(self, asked: Array, applied: Array, sizes: Array) -> None:
        if self.before is not None:
            wanted = asked - self.before
            stays = np.abs(applied - self.before) <= _FOLLOWED * np.abs(wanted)
            direction = np.sign(wanted) * (np.abs(wanted) > _NOTICEABLE * sizes)
            self._ignored = stays * (direction + self._ignored * (direction * self._ignored >= 0))
            for name, count in zip(self._names, np.abs(self._ignored).tolist(), strict=True):
                if count >= _IGNORED_MOVES:
                    advice = "Free it, put it in manual, or give min_move= if it needs larger ones."
                    self._alarms.set("stuck", name, f"The valve {name!r} has ignored {count:.0f} moves. {advice}")
                elif not count:
                    self._alarms.clear("stuck", name)
        self.before = applied


class RangeWatch:
    """Counts the samples in a row for which each input has been further from its test than any expected load needs.

    A faint integrator of the opposite sign can escape a test. The loop then holds its setpoint while the input runs
    away, so that no output shows it.
    """

    def __init__(self, names: Sequence[str], sensors: Mapping[str, Sensor], patience: int, alarms: Alarms) -> None:
        tested = {j: sensors[name].seen for j, name in enumerate(names) if name in sensors}
        self._tested = [(j, names[j], *seen) for j, seen in tested.items() if seen and seen[0] < seen[1]]
        self._samples, self._patience, self._alarms = [0] * len(names), patience, alarms

    def report(self, applied: Array) -> None:
        values = applied.tolist()
        for j, name, low, high in self._tested:
            beyond = max(low - values[j], values[j] - high) / (high - low)
            self._samples[j] = (self._samples[j] + 1) * (beyond > LARGEST_LOAD)
            if self._samples[j] == self._patience:
                what = f"Input {name!r} has gone to {values[j]:.4g}, but was tested only from {low:.4g} to {high:.4g}"
                self._alarms.set("untested", name, f"{what}. Limit it, or test the plant there.")
            elif beyond < LARGEST_LOAD / 2:
                self._alarms.clear("untested", name)
