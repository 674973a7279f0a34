"""From a posterior and a request to the chosen controller, before that is put into words and tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from idcontrol._parallel import Progress
from idcontrol.errors import FitError
from idcontrol.identify.structures.base import Method
from idcontrol.inference.posterior.inference import Inference
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.nonlinear_formulation import linear_only
from idcontrol.mpc.problem.objective import Objective, SizedObjective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.experiment.planning import next_test
from idcontrol.synthesis.experiment.proposal import InsufficientData, NextExperiment
from idcontrol.synthesis.finalists import Finalists
from idcontrol.synthesis.tuning import nonlinear
from idcontrol.synthesis.tuning.candidate import Candidate
from idcontrol.synthesis.tuning.candidate_models import CandidateModel, given_candidates, usual_candidates
from idcontrol.synthesis.tuning.closed_loop import ClosedLoop
from idcontrol.synthesis.tuning.defaults import controlled_outputs, plant_pace, tested_centre, trial_for
from idcontrol.synthesis.tuning.evaluation import Evaluator
from idcontrol.synthesis.tuning.input_penalty import input_penalties, spare_inputs_may_diverge
from idcontrol.synthesis.tuning.risk import Risk, instability
from idcontrol.synthesis.tuning.search import Search
from idcontrol.synthesis.tuning.settings import Setting, Tuning, notches, observers
from idcontrol.synthesis.tuning.task import Task
from idcontrol.synthesis.verification import FittedPlant, Verified, starting_point

_BEYOND_THE_ASKED_PEAK = 1.1
_WORTH_NONLINEAR = 1.02  # the ratio of risks for which a nonlinear controller is preferred to a linear one
_HOPELESS = 0.4  # the share of the plants on which the best loop may be unstable


class Request(NamedTuple):
    """What `design` was asked for. The `limit` on the peak yields to the least peak at the factors `yields_at`."""

    objective: Objective
    asked: Objective
    """With the weights of any outputs that the record leaves uncontrolled."""
    trial: Trial | None
    candidates: Sequence[Candidate | Method] | None
    factors: Sequence[float]
    limit: float
    yields_at: Sequence[float]
    seed: int
    jobs: int
    nonlinear: bool | None = None
    ready: Sequence[CandidateModel] = ()
    """Models that take the place of all fits."""
    periods: Sequence[float] = ()
    """In samples."""
    free_horizon: bool = False
    free_moves: bool = False
    """Whether the user has left the horizon, and the times of the moves, to the design."""
    max_bytes: int | None = None
    revised: bool = False
    """Whether a design is only tuned again, for which nobody waits minutes."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """`limit` is the peak sensitivity up to which a loop is safe."""

    inference: Inference
    search: Search
    finalists: Finalists
    limit: float
    chosen: Tuning
    baseline: Tuning
    proposal: Callable[[], NextExperiment]

    @property
    def trial(self) -> Trial:
        return self.finalists.trial

    @property
    def runs(self) -> dict[Tuning, Verified]:
        return self.finalists.runs

    @property
    def objective(self) -> Objective:
        """The one by which the linear analysis judges loops."""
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


def synthesise(inference: Inference, request: Request, progress: Progress | None) -> Outcome:
    """Search the models and tunings, and run the trial with the best ones and with the baseline."""
    signals, task = inference.signals, Task(inference, request.objective, request.trial)
    objective, given = task.tracking, request.trial if task.has_setpoints else None
    proposal = partial(
        next_test, inference, request.asked if task.follows_setpoints else objective, given, request.seed
    )
    analysed = given or trial_for(inference, objective)
    if task.follows_a_path and not analysed.loads:
        analysed = replace(analysed, loads=task.friction)
    if levels := inference.levels:
        analysed = analysed if given else nonlinear.across_the_range(inference, levels, objective, analysed)
        inference = replace(inference, training=levels.estimate.training, plants=levels.plants)
        task = replace(task, inference=inference)
    weights, trial = objective.sized(len(task.weights.Q), len(task.weights.R)), request.trial or analysed
    setpoints = analysed._setpoint_rows(len(weights.Q))
    rest = starting_point(inference, setpoints[0]) if given else (tested_centre(inference)[0], setpoints[0])
    if levels:  # no level is the usual one, so the trial begins at its first setpoints
        rest = inference.widened(levels.model).u_op, setpoints[0]
    steps = np.diff(setpoints, axis=0, prepend=rest[1][None])
    trial.events(FittedPlant(inference, rest))  # refuses loads on signals that the record lacks

    evaluator = Evaluator(
        inference, inference.moved, weights, steps, analysed.loads, analysed.preview, notches(request.periods)
    )
    search = Search(evaluator, objective, signals.measured, request.factors, task.follows_setpoints)
    candidates = list(request.ready) or usual_candidates(inference)
    candidates += nonlinear.local_candidates(inference, levels, objective.horizon) if levels else []
    offered = request.candidates is None and request.nonlinear is not False and not linear_only(request.objective)
    of_levels = [nonlinear.nonlinear_candidate(inference, levels)] if levels and offered else []
    output_loads = any(load.signal in signals.named.output_names for load in analysed.loads)
    filters = observers(objective.horizon, output_loads or bool(request.periods), inference, request.periods)
    asked_peak = search.asked_peak(Setting([*of_levels, *candidates][0], filters[0]), request.yields_at)
    penalties = input_penalties(inference, objective, rest[0]) if task.follows_setpoints and not task.is_billed else []
    ceiling = max(request.limit, _BEYOND_THE_ASKED_PEAK * asked_peak)
    search.risk = Risk(
        ceiling, binding=not request.yields_at, free_inputs=spare_inputs_may_diverge(inference, penalties)
    )
    if request.candidates is not None and not request.ready:
        search.tunings.clear()
        criterion = ClosedLoop(objective, analysed, measured=signals.measured, max_sensitivity=request.limit)
        candidates, search.failures = given_candidates(inference, request.candidates, criterion, request.jobs)
    leaders = [search.run(candidates, filters, penalties, progress)]
    with suppress(FitError):  # the table names the reason
        leaders += [search.run(of_levels, filters, penalties, None)] if of_levels and request.max_bytes is None else []
    if (share := min(instability(tuning.scores) for tuning in leaders)) > _HOPELESS:
        reason = f"Every candidate is unstable on at least {share:.0%} of the plants that fit it."
        reason += " Richer candidates may do better." * (request.candidates is not None)
        raise InsufficientData(" ".join([reason, *inference.contradictions]), proposal())

    finalists = Finalists(task, search, trial, rest, request.seed, request.revised)
    finalists.progress = progress
    if task.follows_setpoints and not task.is_billed:
        leaders[0] = search.with_own_setpoints(leaders[0])
    leaders[0] = finalists.smallest(leaders[0], request.free_horizon, request.free_moves, request.max_bytes)
    chosen = finalists.best(leaders, _WORTH_NONLINEAR) if request.nonlinear is None else leaders[-1]
    plain = (
        Setting(item, filters[0], blocking=leaders[0].setting.blocking)
        for item in sorted(candidates, key=lambda item: not item.one_step)
    )
    baseline = next(filter(None, (search.tuning(setting, 1.0) for setting in plain)), leaders[0])
    # The linear analysis knows neither the limits nor the order of the trial's events, so the runs have the last word.
    others = [*finalists.variants(chosen), *[baseline] * (1.0 in request.factors and not task.follows_a_path)]
    others = [] if request.nonlinear and of_levels else others
    chosen = finalists.best(
        [chosen, *(item for item in others if not request.max_bytes or finalists.bytes_of(item) <= request.max_bytes)]
    )
    for tuning in (*leaders, chosen, baseline):
        finalists.run(tuning)
    tracking = partial(
        MPC, chosen.setting.candidate.model, chosen.setting.objective(objective), measured=signals.measured
    )
    proposal = partial(proposal, partial(tracking, detune=chosen.knobs[0], observer=chosen.knobs[1]))
    return Outcome(inference, search, finalists, request.limit, chosen, baseline, proposal)
