"""The parts of a controller that the search varies, and the values that it tries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.inference.posterior.inference import Inference
from idcontrol.mpc.estimation.cycles import harmonics_of
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.problem.objective import Objective
from idcontrol.synthesis.tuning.blocking import Blocking
from idcontrol.synthesis.tuning.candidate_models import CandidateModel
from idcontrol.synthesis.tuning.evaluation import Scores
from idcontrol.synthesis.tuning.input_penalty import InputPenalty
from idcontrol.synthesis.tuning.risk import instability, mean_cost, peak

FEW = 3
"""The plants that every tuning meets."""
_HARMONICS = (1, 2, 5, 10)
_PERIODS_TO_LEARN = (0.7, 6.0)  # beside the observer's own two


class Setting(NamedTuple):
    """All of a controller but the factor on its move weight."""

    candidate: CandidateModel
    observer: Observer
    terminal_cost: bool = False
    """Whether one is added to an objective that lacks it."""
    penalty: InputPenalty | None = None
    setpoint_factor: float | None = None
    """The factor for the setpoints and the measured disturbances, where it is not the feedback's."""
    blocking: Blocking | None = None

    def objective(self, asked: Objective) -> Objective:
        """The controller's own, in the place of the one by which it is judged."""
        objective = replace(asked, terminal_cost=True) if self.terminal_cost else asked
        objective = self.blocking.of(objective) if self.blocking else objective
        return self.penalty.added_to(objective) if self.penalty else objective

    @property
    def leaves_offset(self) -> bool:
        return bool(self.penalty and self.penalty.leaves_offset)

    @property
    def added_terms(self) -> list[str]:
        return ["a terminal cost"] * self.terminal_cost + (
            [f"a penalty on {self.penalty.name}"] if self.penalty else []
        )


@dataclass(eq=False)
class Tuning:
    """A controller, with its scores on the plants that it has met."""

    setting: Setting
    detune: float
    scores: Scores

    @property
    def complete(self) -> bool:
        return len(self.scores.costs) > FEW

    @property
    def factor(self) -> float:
        """That on the move weight of the feedback, beyond the candidate's own."""
        return self.detune / self.setting.candidate.detune

    @property
    def knobs(self) -> tuple[float, Observer]:
        """The `detune` and the `observer` of its MPC."""
        if (own := self.setting.setpoint_factor) is None:
            return self.detune, self.setting.observer
        return own * self.setting.candidate.detune, replace(self.setting.observer, feedback_detune=self.factor / own)

    def row(self, limit: float) -> dict[str, Any]:
        """`limit` is the peak sensitivity up to which a loop counts as safe."""
        scores, setting = self.scores, self.setting
        return {
            "name": setting.candidate.name,
            "detune": self.detune,
            "added_terms": " and ".join(setting.added_terms) or "none",
            "observer": repr(self.knobs[1]),
            "cost": mean_cost(scores),
            "instability": instability(scores),
            "peak_sensitivity": peak(scores),
            "safe": peak(scores) <= limit and not instability(scores),
            "plants": len(scores.costs),
        }


def observers(horizon: int, output_loads: bool, inference: Inference, periods: Sequence[float] = ()) -> list[Observer]:
    """The first only sees to it that offsets go within a few horizons. The others are faster, then calmer."""
    slow, intervals = 2.0 * horizon, np.ones(len(inference.model.C))
    faster = [time for time in (round(horizon / factor, 1) for factor in (2, 5, 12, 30)) if time >= 1]
    faster += [1.0] * (horizon >= 60)  # a long horizon says little of how soon a quiet sensor shows a load
    intervals[inference.signals.outputs] = inference.training.intervals
    settings = [
        (slow, slow, 0.0),
        *((time, slow, 0.0) for time in faster),
        *((slow, time, 0.0) for time in faster if output_loads),
        *((slow, slow, noise) for noise in (2.0, 10.0, 100.0, 1000.0)),
    ]
    rare = intervals.tolist() if intervals.max() > 1 else None
    return [Observer(*item, rare, periods=periods or None) for item in settings]


def cycle_settings(observer: Observer) -> list[Observer]:
    """The same with fewer and more harmonics of its cycles, and learning them faster and more slowly."""
    times = (
        [None, *(round(share * max(observer.periods), 1) for share in _PERIODS_TO_LEARN)] if observer.periods else []
    )
    counts = _HARMONICS if observer.periods else ()
    return [
        *(replace(observer, harmonics=count) for count in counts),
        *(replace(observer, cycle_time=t and max(t, 1.0)) for t in times),
    ]


def notches(periods: Sequence[float]) -> Array:
    """The sharpest poles that any of those settings gives a predictor."""
    angles, own = harmonics_of(periods, max(_HARMONICS))
    return np.exp(1j * angles - 1 / (max(_PERIODS_TO_LEARN) * own))
