"""What a design has found, before it is put into words and tables."""

from __future__ import annotations

from dataclasses import dataclass

from idcontrol.identify.posterior.inference import Inference
from idcontrol.mpc.objective import Objective, SizedObjective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.defaults import controlled_outputs, plant_pace
from idcontrol.synthesis.search import Search, Tuning
from idcontrol.synthesis.verification import Verified


@dataclass(frozen=True, eq=False)
class Outcome:
    """`limit` is the peak sensitivity up to which a loop is safe."""

    inference: Inference
    search: Search
    trial: Trial
    limit: float
    chosen: Tuning
    baseline: Tuning
    runs: dict[Tuning, Verified]

    @property
    def objective(self) -> Objective:
        """The one by which loops are judged."""
        return self.search.objective

    @property
    def weights(self) -> SizedObjective:
        return self.search.evaluator.weights

    @property
    def controlled(self) -> list[int]:
        """The modelled outputs that have a weight."""
        return controlled_outputs(self.inference, self.weights.Q)

    @property
    def response_time(self) -> float:
        """Of the controlled outputs, in samples."""
        return plant_pace(self.inference, self.controlled or range(self.inference.training.ny)).response_time
