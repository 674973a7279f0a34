"""A closed-loop run and its scores."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.problem.objective import SizedObjective
from idcontrol.mpc.problem.schedule import PRICES, Rows, stated_value

if TYPE_CHECKING:
    import pandas as pd

SCORES = (
    "cost",
    "tracking_cost",
    "move_cost",
    "iae",
    "overshoot",
    "settling_time",
    "offset",
    "violation",
    "violation_share",
    "economic_cost",
)
_SETTLED, _WIDEST_BAND = 0.05, 0.2  # of a setpoint step
_ROUNDING = 1e-7  # of an output's size, by which one that rests on a limit may pass it
_SMALL_STEP = 0.1  # of the trial's largest change: the scores of a smaller one would only measure the noise


@dataclass(frozen=True, eq=False, repr=False)
class LoopResult:
    """The traces of a closed loop. They end early if it diverged, or if the plant stopped.

    Attributes
    ----------
    u, y, z, setpoint : array, shape (samples, signals)
        The manipulated inputs, the measured outputs, the outputs without sensor noise, and the setpoints.
    diverged : bool
    solver_failures : int
    preview : int
        How many coming setpoints the controller was shown.
    stopped : str or None
        Why the plant ended the trial early, as an FMU may. The scores are then those of the samples that ran.
    schedule : dict
        The limits, prices and weights that the trial varied, with a row for each sample.
    """

    u: Array
    y: Array
    z: Array
    setpoint: Array
    u_start: Array
    y_start: Array
    weights: SizedObjective
    dt: float
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    diverged: bool
    solver_failures: int
    noisy: bool = False
    preview: int = 0
    stopped: str | None = None
    schedule: Rows = field(default_factory=dict)

    def __repr__(self) -> str:
        return "LoopResult(" + ", ".join(f"{name}={value:.4g}" for name, value in self.scores.items()) + ")"

    @property
    def cost(self) -> float:
        """The mean over samples of the weighted |z - setpoint|² and |Δu|², and of any scheduled payments.

        It is infinite if the loop diverged.
        """
        return self.scores["cost"]

    @cached_property
    def scores(self) -> dict[str, float]:
        """The cost and its parts, IAE, overshoot, settling time, offset, violation, its share and economic cost."""
        if self.diverged:
            return dict.fromkeys(SCORES, np.inf)
        weights, by_output = self.weights, self._setting("output_weight")
        error = np.nan_to_num(weights.tracking_error(self.z, self.setpoint)) * (by_output > 0)
        moves = np.diff(self.u, axis=0, prepend=self.u_start[None])
        tracking, moving = _mean_square(error, weights.Q), _mean_square(moves, weights.R)
        if "output_weight" in self.schedule:
            tracking = float(np.mean(np.sum(by_output * error**2, axis=1)))
        paid = float(np.sum(self.u * self._setting("u_price")) + np.sum(self.z * self._setting("y_price"))) / len(
            self.u
        )
        billed = paid if any(name in self.schedule for name in PRICES) else 0.0
        return {
            "cost": tracking + moving + _mean_square(self.u - weights.u_target, weights.S) + billed,
            "tracking_cost": tracking,
            "move_cost": moving,
            "iae": float(np.abs(error).sum() * self.dt),
            **self._step_scores(error),
            "violation": float(self._beyond.sum() * self.dt),
            "violation_share": float(self._shares_beyond.max()),
            "economic_cost": paid,
        }

    def _setting(self, name: str) -> Array:
        return self.schedule.get(name, stated_value(self.weights, name))

    @cached_property
    def _beyond(self) -> Array:
        """How far each output is beyond its limits, at each sample."""
        return np.maximum(np.maximum(self.z - self._setting("y_max"), self._setting("y_min") - self.z), 0.0)

    @property
    def _shares_beyond(self) -> Array:
        """The share of the samples in which each output is beyond its lower limit, and beyond its upper one."""
        passed = self._beyond > _ROUNDING * (np.ptp(self.z, axis=0) + np.abs(self.z).max(axis=0))
        above = self.z > self._setting("y_max")
        return np.mean([passed & ~above, passed & above], axis=1)

    def to_pandas(self) -> pd.DataFrame:
        """The inputs, the measured outputs and the setpoints, indexed by time."""
        import pandas as pd

        columns = [*self.input_names, *self.output_names, *(f"{name} setpoint" for name in self.output_names)]
        time = pd.Index(self.dt * np.arange(len(self.u)), name="time")
        return pd.DataFrame(np.hstack([self.u, self.y, self.setpoint]), time, columns)

    def _step_scores(self, error: Array) -> dict[str, float]:
        """The worst overshoot, settling time and final offset among the stretches of constant setpoint."""
        steps = np.nan_to_num(np.diff(self.setpoint, axis=0, prepend=self.y_start[None]))
        steps = steps * (self._setting("output_weight") > 0)
        starts = np.union1d(0, np.flatnonzero(steps.any(axis=1)))
        overshoots, times, offsets = [], [], []
        for start, part in zip(starts, np.split(error, starts[1:]), strict=True):
            offsets.append(np.abs(part[-max(len(part) // 10, 1) :].mean(axis=0)).max())
            for i in np.flatnonzero(
                np.abs(steps[start]) > _SMALL_STEP * np.abs(np.ptp(np.vstack([self.setpoint, self.y_start]), axis=0))
            ):
                relative = part[:, i] / steps[start, i]
                overshoots.append(100 * max(relative.max(), 0.0))
                # The band widens with the noise that remains in the second half, but a lasting oscillation is no noise.
                band = np.clip(4 * self.noisy * relative[len(relative) // 2 :].std(), _SETTLED, _WIDEST_BAND)
                times.append(self.dt * (np.flatnonzero(np.abs(relative) > band).max(initial=-1) + 1))
        worst = {"overshoot": overshoots, "settling_time": times, "offset": offsets}
        return {name: float(max(values, default=np.nan)) for name, values in worst.items()}


def _mean_square(signal: Array, weight: Array) -> float:
    return float(np.mean(np.sum(signal @ weight * signal, axis=1)))
