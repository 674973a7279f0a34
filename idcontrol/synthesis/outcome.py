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
from idcontrol.mpc.problem.objective import Objective, SizedObjective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.experiment.planning import next_test
from idcontrol.synthesis.experiment.proposal import InsufficientData, NextExperiment
from idcontrol.synthesis.tuning import nonlinear
from idcontrol.synthesis.tuning.candidate import Candidate
from idcontrol.synthesis.tuning.candidate_models import CandidateModel, given_candidates, usual_candidates
from idcontrol.synthesis.tuning.closed_loop import ClosedLoop
from idcontrol.synthesis.tuning.defaults import controlled_outputs, plant_pace, tested_centre, trial_for
from idcontrol.synthesis.tuning.evaluation import Evaluator
from idcontrol.synthesis.tuning.input_penalty import input_penalties, spare_inputs_may_diverge
from idcontrol.synthesis.tuning.risk import Risk, instability, mean_cost
from idcontrol.synthesis.tuning.search import Search, Setting, Tuning, observers
from idcontrol.synthesis.verification import BestFitPlant, Verified, starting_point, verify, verify_across_levels

_BEYOND_THE_ASKED_PEAK = 1.1
_RUNS_AGREE = 1.01  # a ratio of costs between runs on the same noise that means nothing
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
    proposal: Callable[[], NextExperiment]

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


def synthesise(inference: Inference, request: Request, progress: Progress | None) -> Outcome:
    """Search the models and tunings, and run the trial with the best one and with the baseline."""
    signals, objective = inference.signals, request.objective
    proposal = partial(next_test, inference, request.asked, request.trial, request.seed)
    trial = request.trial or trial_for(inference, objective)
    if levels := inference.levels:
        trial = request.trial or nonlinear.across_the_range(inference, levels, objective, trial)
        inference = replace(inference, training=levels.estimate.training, plants=levels.plants)
    weights = objective.sized(signals.named.y.shape[1], len(signals.manipulated))
    setpoints = trial._setpoint_rows(len(weights.Q))
    rest = starting_point(inference, setpoints[0]) if request.trial else (tested_centre(inference)[0], setpoints[0])
    if levels:  # no level is the usual one, so the trial begins at its first setpoints
        rest = inference.widened(levels.model).u_op, setpoints[0]
    plant, steps = BestFitPlant(inference, rest), np.diff(setpoints, axis=0, prepend=rest[1][None])
    trial.events(plant)  # refuses loads on signals that the record lacks

    evaluator = Evaluator(inference, inference.moved, weights, steps, trial.loads)
    search, candidates = (
        Search(evaluator, objective, signals.measured, request.factors),
        list(request.ready) or usual_candidates(inference),
    )
    candidates += nonlinear.local_candidates(inference, levels, objective.horizon) if levels else []
    offered = levels and request.candidates is None and request.nonlinear is not False
    of_levels = [nonlinear.nonlinear_candidate(inference, levels)] if levels and offered else []
    filters = observers(
        objective.horizon, any(load.signal in signals.named.output_names for load in trial.loads), inference
    )
    asked_peak = search.asked_peak(Setting([*of_levels, *candidates][0], filters[0]), request.yields_at)
    penalties = input_penalties(inference, objective, rest[0])
    ceiling = max(request.limit, _BEYOND_THE_ASKED_PEAK * asked_peak)
    search.risk = Risk(
        ceiling, binding=not request.yields_at, free_inputs=spare_inputs_may_diverge(inference, penalties)
    )
    if request.candidates is not None and not request.ready:
        search.tunings.clear()
        criterion = ClosedLoop(objective, trial, measured=signals.measured, max_sensitivity=request.limit)
        candidates, search.failures = given_candidates(inference, request.candidates, criterion, request.jobs)
    finalists = [search.run(candidates, filters, penalties, progress)]
    with suppress(FitError):  # the table names the reason
        finalists += [search.run(of_levels, filters, penalties, None)] if of_levels else []
    if (share := min(instability(tuning.scores) for tuning in finalists)) > _HOPELESS:
        reason = f"Every candidate is unstable on at least {share:.0%} of the plants that fit it."
        reason += " Richer candidates may do better." * (request.candidates is not None)
        raise InsufficientData(" ".join([reason, *inference.contradictions]), proposal())

    def verified(tuning: Tuning) -> Verified:
        setting, scores = tuning.setting, search.completed(tuning).scores
        mpc = _controller(tuning, objective, signals.measured)
        if levels:
            controlled = np.where(np.diag(weights.Q) > 0, rest[1], np.nan)
            return verify_across_levels(inference, mpc, weights, trial, (rest[0], controlled), request.seed)
        noise_cost = evaluator.noise_cost(search.law(setting, tuning.detune))
        return verify(inference, mpc, scores, noise_cost, weights, trial, plant, request.seed)

    def risk_in_the_trial(tuning: Tuning) -> float:
        linear = mean_cost(tuning.scores)
        return search.risk_of(tuning) * runs[tuning].cost / linear if np.isfinite(linear) else np.inf

    one_step_first = sorted(candidates, key=lambda item: not item.one_step)
    baseline = next(
        filter(None, (search.tuning(Setting(item, filters[0]), 1.0) for item in one_step_first)), finalists[0]
    )
    runs = {tuning: verified(tuning) for tuning in dict.fromkeys([*finalists, baseline])}
    chosen = finalists[-1]
    if request.nonlinear is None and risk_in_the_trial(finalists[0]) < _WORTH_NONLINEAR * risk_in_the_trial(chosen):
        chosen = finalists[0]
    # The linear analysis knows neither the limits nor the order of the trial's events, so the runs have the last word.
    if (
        1.0 in request.factors
        and not (request.nonlinear and of_levels)
        and _RUNS_AGREE * risk_in_the_trial(baseline) < risk_in_the_trial(chosen)
    ):
        chosen = baseline
    proposal = partial(proposal, partial(_controller, chosen, objective, signals.measured))
    return Outcome(inference, search, trial, request.limit, chosen, baseline, runs, proposal)


def _controller(tuning: Tuning, objective: Objective, measured: list[int]) -> MPC:
    setting = tuning.setting
    own = setting.objective(objective)
    return MPC(setting.candidate.model, own, detune=tuning.detune, measured=measured, observer=setting.observer)
