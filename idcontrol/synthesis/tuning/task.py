"""What a design is for: an objective in a trial, with its schedule, prices and limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.inference.posterior.inference import Inference
from idcontrol.mpc.problem.objective import Objective, SizedObjective
from idcontrol.mpc.problem.schedule import PRICES, Rows, filled, typical_values, with_typical_values
from idcontrol.simulation.trial import Load, Trial
from idcontrol.synthesis.tuning.blocking import growing_blocks
from idcontrol.synthesis.tuning.defaults import input_spans, objective_for, output_spans, rounded, trial_for
from idcontrol.synthesis.tuning.sources import setpoint_moves

_PRICE_OF_A_MOVE = 0.01  # of what an input's range costs for one sample: a move over all of that range costs so much
# A path asks for no sudden move, so only the margins bound the loop's pace.
_OF_THE_USUAL_WEIGHT = 3e-4
_SCHEDULED_MOVES = 32  # with which a day's tariff is planned to within a percent, in under a millisecond


@dataclass(frozen=True, eq=False)
class Task:
    """`trial` is the user's, if any."""

    inference: Inference
    objective: Objective
    trial: Trial | None

    @cached_property
    def schedule(self) -> Rows:
        named, manipulated = self.inference.signals.named, self.inference.signals.manipulated
        inputs = [named.input_names[j] for j in manipulated]
        return self.trial._scheduled_rows(named.output_names, inputs) if self.trial else {}

    @cached_property
    def weights(self) -> SizedObjective:
        """The objective's own, by which runs are scored."""
        return self.objective.sized(len(self.inference.model.C), len(self.inference.signals.manipulated))

    @cached_property
    def typical(self) -> SizedObjective:
        """The same with the scheduled settings at their typical values."""
        return with_typical_values(self.weights, typical_values(self.schedule))

    @property
    def follows_setpoints(self) -> bool:
        return bool(self.typical.Q.any())

    @property
    def has_setpoints(self) -> bool:
        """Whether the user's trial has setpoints that count."""
        return self.follows_setpoints and self.trial is not None and self.trial.setpoints is not None

    @property
    def follows_a_path(self) -> bool:
        """Whether the setpoints are previewed, and only ever move smoothly."""
        previewed = self.trial is not None and self.has_setpoints and self.trial.preview
        return bool(previewed and self._moves and all(move.stop - move.start > 1 for move in self._moves))

    @property
    def friction(self) -> list[Load]:
        """The usual loads, which come as each move of a path starts and go as it ends. A test's dither hides them."""
        usual = trial_for(self.inference, self.tracking).loads
        edges = [edge for move in self._moves for edge in ((move.start, 1), (move.stop, -1))]
        return [replace(load, at=int(at), size=sign * load.size) for load in usual for at, sign in edges]

    @cached_property
    def _moves(self) -> list[slice]:
        return setpoint_moves(np.diff(self.trial._setpoint_rows(len(self.weights.Q)), axis=0)) if self.trial else []

    @property
    def limited(self) -> Array:
        """Flag the outputs that have a limit."""
        return np.isfinite(self.typical.y_min) | np.isfinite(self.typical.y_max)

    @property
    def is_billed(self) -> bool:
        """Whether its cost holds payments."""
        return any(name in self.schedule for name in PRICES)

    @property
    def stake(self) -> float:
        """What a typical excursion of all the priced signals costs in one sample."""
        inference, signals = self.inference, self.inference.signals
        by_input = self.typical.u_price[[signals.manipulated.index(j) for j in inference.moved]]
        by_output = self.typical.y_price[signals.outputs]
        return float(np.abs(by_input) @ input_spans(inference) + np.abs(by_output) @ output_spans(inference))

    @property
    def is_linear(self) -> bool:
        """Whether the linear analysis sees all that decides its cost, but for the inputs' limits."""
        return not (self.schedule or self.limited.any() or self.objective.has_targets or self.objective.u_levels)

    @cached_property
    def tracking(self) -> Objective:
        """The objective of the linear analysis.

        A task without setpoints has feedback only while it rests on a limit. It is analysed as a loop of the usual pace
        that holds the limited outputs.
        """
        if self.follows_setpoints:
            if (rows := self.schedule.get("output_weight")) is None:
                return self.objective
            return replace(self.objective, output_weight=filled(rows, np.diag(self.weights.Q)).mean(axis=0).tolist())
        wanted = [k for k, i in enumerate(self.inference.signals.outputs) if self.limited[i] or self.typical.y_price[i]]
        if not wanted:
            raise ArgumentError("The task asks nothing of any output. Give one a weight, a limit or a price.")
        usual, hard = objective_for(self.inference, 1.0, wanted), ("u_min", "u_max", "du_max")
        usual = usual.with_horizon(min(usual.horizon, self.objective.horizon))
        return replace(usual, **{name: getattr(self.objective, name) for name in hard})

    def with_defaults(self, stated: Mapping[str, object], periods: Sequence[float]) -> Objective:
        """Return the objective with what this task needs of the settings that are not among those `stated`."""
        objective, signals = self.objective, self.inference.signals
        if self.schedule and not (states_moves(stated) or "du_max" in stated):
            # A plan must see a whole cycle of the prices, and be free to move until its end.
            horizon = (
                objective.horizon
                if "horizon" in stated or not (periods and self.is_billed)
                else _span(periods, objective)
            )
            objective = replace(
                objective, horizon=horizon, control_horizon=None, blocks=growing_blocks(horizon, _SCHEDULED_MOVES)
            )
        if self.is_billed and not self.follows_setpoints and "move_weight" not in stated:
            weights = np.ones(len(signals.manipulated))
            spans = 2 * input_spans(self.inference)
            weights[[signals.manipulated.index(j) for j in self.inference.moved]] = (
                _PRICE_OF_A_MOVE * self.stake / len(spans) / spans**2
            )
            objective = replace(objective, move_weight=rounded(weights))
        if self.follows_a_path and "move_weight" not in stated:
            objective = replace(objective, move_weight=rounded(np.diag(self.weights.R) * _OF_THE_USUAL_WEIGHT))
        if (self.is_billed or objective.has_targets) and self.inference.held:  # else their prices alone would move them
            held = np.isin(signals.manipulated, self.inference.held)
            objective = replace(objective, du_max=np.where(held, 0.0, self.weights.du_max).tolist())
        return objective


def states_moves(settings: Mapping[str, object]) -> bool:
    """Whether the user's settings say when the inputs move. A whole `Objective` does."""
    return "blocks" in settings or settings.get("control_horizon") is not None


def _span(periods: Sequence[float], suggested: Objective) -> int:
    """Return the longest period that the suggested horizon is not far short of, or else that horizon."""
    return max(
        (round(period) for period in periods if suggested.horizon / 8 <= period <= 400), default=suggested.horizon
    )
