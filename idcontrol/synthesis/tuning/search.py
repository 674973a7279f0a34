"""The search for the model and the tuning with the least risk on the plausible plants.

It changes one thing at a time: the observer, the terminal cost, the input penalty or the model, each with the factor on
the move weight that suits it. Every tuning meets a few plants, and only one that could win meets all. The winner's
setpoints are then freed from that factor, and its plan is made as small as its risk allows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol._parallel import Progress
from idcontrol.errors import ArgumentError, FitError, IdcontrolError
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.estimation.observer import Observer, observer_gain
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.nonlinear_formulation import linear_only
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.regulator import Gains, gains
from idcontrol.synthesis.tuning.candidate_models import CandidateModel
from idcontrol.synthesis.tuning.evaluation import Evaluator, Scores
from idcontrol.synthesis.tuning.input_penalty import InputPenalty
from idcontrol.synthesis.tuning.laws import Law, predictor_response, with_feedback_of
from idcontrol.synthesis.tuning.risk import OFFSET_PENALTY, Risk, peak
from idcontrol.synthesis.tuning.settings import FEW, Setting, Tuning, cycle_settings

_WORTHWHILE = 1.005  # the ratio of risks for which the search leaves a tuning that is nearer to what was asked
_WORTH_ANOTHER_MODEL = 1.02  # feedback hides much of a model's error, so a small saving is no reason to change
_MOST_FOR_TERMINAL_COST = 150  # states: each tuning's Riccati equation then takes a third of a second
_MOST_ROUNDS = 3
_WORTH_TWO_KNOBS = 1.02  # the ratio of the setpoints' costs for which a controller gets further states


class Search:
    """The tunings that have been judged, and the parts that they share."""

    def __init__(
        self,
        evaluator: Evaluator,
        objective: Objective,
        measured: list[int],
        factors: Sequence[float],
        adds_terms: bool = True,
    ) -> None:
        """Unless it `adds_terms`, the objective gets no terminal cost."""
        self.adds_terms = adds_terms
        self.evaluator, self.objective, self.measured, self.factors = evaluator, objective, measured, factors
        self.risk = Risk(np.inf)
        self.tunings: dict[tuple[Setting, float], Tuning] = {}
        self.failures: dict[str, str] = {}
        self._risks: dict[tuple[Tuning, Risk, int], float] = {}
        self._forms: dict[tuple[Any, ...], Formulation] = {}
        self._gains: dict[tuple[Any, ...], Gains] = {}
        self._predictors: tuple[Any, dict[InnovationModel, Array]] = None, {}

    def risk_of(self, tuning: Tuning, count: int | None = None) -> float:
        """On the first so many plants, or on all that it has met."""
        if (key := (tuning, self.risk, count or len(tuning.scores.costs))) not in self._risks:
            scores = Scores(*(values[:count] for values in tuning.scores))
            self._risks[key] = self.risk.of(scores, tuning.setting.leaves_offset, bool(tuning.setting.penalty))
        return self._risks[key]

    def asked_peak(self, setting: Setting, factors: Sequence[float]) -> float:
        """The least peak sensitivity that the objective brings about at any of these factors on its move weight.

        It is the one on most of the plants, unless that is far above the best fit's and so stems from uncertainty.
        """
        for option in (setting, *self.with_terminal_cost(setting)):
            tunings = filter(None, (self.tuning(option, factor) for factor in factors))
            least = min(tunings, key=lambda tuning: tuning.scores.peaks[0], default=None)
            if least and np.isfinite(least.scores.peaks[0]):
                return min(peak(self.completed(least).scores), 2 * float(least.scores.peaks[0]))
        return 0.0

    def run(
        self,
        candidates: Sequence[CandidateModel],
        observers: Sequence[Observer],
        penalties: Sequence[InputPenalty],
        progress: Progress | None,
    ) -> Tuning:
        """The best tuning. The first candidate and the first observer are preferred where risks are about equal."""
        starts = (self._best_detuning(Setting(item, observers[0]), None) for item in candidates)
        if (best := next(filter(None, starts), None)) is None:
            raise FitError(f"No candidate gives a controller. {next(iter(self.failures.values()))}")
        # An offset is the last resort, since a search that has accepted one seldom finds its way back.
        best = self._descend(best, candidates, observers, [item for item in penalties if not item.leaves_offset])
        if progress:
            progress(1, 2)
        with_offset = [item for item in penalties if item.leaves_offset and self._offset_could_pay(best)]
        candidate = self._improved(best, [best.setting._replace(penalty=item) for item in with_offset])
        return best if candidate is best else self._descend(candidate, candidates, observers, penalties)

    def _descend(
        self,
        best: Tuning,
        candidates: Sequence[CandidateModel],
        observers: Sequence[Observer],
        penalties: Sequence[InputPenalty],
    ) -> Tuning:
        for _ in range(_MOST_ROUNDS):
            before = best
            best = self._improved(best, self.with_terminal_cost(best.setting))
            best = self._improved(best, [best.setting._replace(penalty=item) for item in (None, *penalties)])
            best = self._improved(best, [best.setting._replace(observer=item) for item in _like(best, observers)])
            best = self._improved(
                best, [best.setting._replace(observer=item) for item in cycle_settings(best.setting.observer)]
            )
            # A setting that suits one model may hide that another needs none.
            others = [
                s._replace(candidate=item) for item in candidates for s in (best.setting, Setting(item, observers[0]))
            ]
            best = self._improved(best, others, _WORTH_ANOTHER_MODEL)
            if best is before:
                break
        return best

    def with_own_setpoints(self, best: Tuning) -> Tuning:
        """The same feedback, with a factor nearer to 1 for the setpoints if that follows them better."""
        setting, own = best.setting, best.setting.objective(self.objective)
        if setting.candidate.local or own.zone is not None or own.has_targets:
            return best
        low, high = sorted((1.0, best.factor))
        for factor in sorted(f for f in self.factors if low <= f <= high and not np.isclose(f, best.factor)):
            if (other := self.tuning(setting._replace(setpoint_factor=factor), best.factor)) is not None:
                before, after = (self.evaluator.setpoint_cost(self.law(t.setting, t.detune)) for t in (best, other))
                if _WORTH_TWO_KNOBS * after < before and self.risk_of(self.completed(other)) < self.risk_of(best):
                    return other
        return best

    def tuning(self, setting: Setting, factor: float) -> Tuning | None:
        """Judged on the first plants at least. None if it gives no controller."""
        detune = factor * setting.candidate.detune
        if (setting, detune) not in self.tunings:
            try:
                scores = self.evaluator.judge(self.law(setting, detune), FEW)
            except (IdcontrolError, np.linalg.LinAlgError) as cause:
                self.failures.setdefault(setting.candidate.name, str(cause))
                return None
            self.tunings[setting, detune] = Tuning(setting, detune, scores)
        return self.tunings[setting, detune]

    def completed(self, tuning: Tuning) -> Tuning:
        """Having met all the plants."""
        if not tuning.complete:
            tuning.scores = self.evaluator.judge(self.law(tuning.setting, tuning.detune))
        return tuning

    def law(self, setting: Setting, detune: float) -> Law:
        """Regulators are shared between observers, and the last predictor between regulators."""
        candidate = setting.candidate
        if not candidate.local:
            return self._linear_law(setting, detune, candidate.model)
        if lacking := linear_only(setting.objective(self.objective)):
            raise ArgumentError(f"A nonlinear model takes no {lacking}.")
        return Law(
            *map(np.array, zip(*(self._linear_law(setting, detune, item) for item in candidate.local), strict=True))
        )

    def _linear_law(self, setting: Setting, detune: float, model: InnovationModel) -> Law:
        # Cycles add states that depend on the observer's gain, so then no regulator is shared.
        shared, estimator = setting.observer if setting.observer.periods else Observer(), setting[:2]
        regulator, evaluator = (model, setting.terminal_cost, setting.penalty, setting.blocking, shared), self.evaluator
        with np.errstate(all="ignore"):
            if regulator not in self._forms:
                objective = setting.objective(self.objective)
                self._forms[regulator] = Formulation(model, objective, True, self.measured, observer=shared)
            form, z = self._forms[regulator], evaluator.z
            if self._predictors[0] != estimator:
                self._predictors = estimator, {}
            if model not in (predictors := self._predictors[1]):
                gain = (
                    form.model.K
                    if shared.periods
                    else observer_gain(setting.observer, form.augmented, form.manipulated)
                )
                predictors[model] = predictor_response(form.model, gain, z)

            def detuned(factor: float) -> Law:
                if (regulator, factor) not in self._gains:
                    self._gains[regulator, factor] = gains(form, factor)
                return evaluator.law_from(form, self._gains[regulator, factor], predictors[model])

            if setting.setpoint_factor is None:
                return detuned(detune)
            asked = detuned(setting.setpoint_factor * setting.candidate.detune)
            return with_feedback_of(detuned(detune), asked, form, evaluator.moved, z)

    def with_terminal_cost(self, setting: Setting) -> list[Setting]:
        """Without one a plan may cancel a slow unstable zero, since the inputs run away only after the horizon."""
        possible = not self.objective.terminal_cost and self.objective.zone is None and not setting.candidate.local
        affordable = setting.candidate.model.order <= _MOST_FOR_TERMINAL_COST
        return [setting._replace(terminal_cost=not setting.terminal_cost)] * (
            self.adds_terms and possible and affordable
        )

    def _improved(self, best: Tuning, settings: Sequence[Setting], margin: float = _WORTHWHILE) -> Tuning:
        for setting in dict.fromkeys(settings):
            candidate = self._best_detuning(setting, best)
            if candidate and margin * self.risk_of(candidate) < self.risk_of(best):
                best = candidate
        return best

    def _best_detuning(self, setting: Setting, to_beat: Tuning | None) -> Tuning | None:
        """The factors are tried outwards from 1 and from that of the tuning to beat, until the risk rises."""
        present = to_beat.factor if to_beat else 1.0
        starts = dict.fromkeys(int(np.argmin(np.abs(np.log(np.divide(self.factors, f))))) for f in (1.0, present))
        best = None
        for direction in (self.factors[start::step] for start in starts for step in (1, -1)):
            last = np.inf
            for factor in direction:
                if (tuning := self.tuning(setting, factor)) is None:
                    return None
                leader = min(filter(None, (best, to_beat)), key=self.risk_of, default=None)
                if leader is None or self._could_win(tuning, leader):
                    risk = self.risk_of(self.completed(tuning))
                    best = tuning if best is None or _WORTHWHILE * risk < self.risk_of(best) else best
                elif last < self.risk_of(tuning, FEW) < np.inf:
                    break
                last = self.risk_of(tuning, FEW)
        return best

    def _could_win(self, tuning: Tuning, leader: Tuning) -> bool:
        """On the first plants it must match the leader, allowing for what the other plants add to that one's risk."""
        return self.risk_of(tuning, FEW) < max(self.risk_of(leader, FEW), self.risk_of(leader)) or np.isinf(
            self.risk_of(leader)
        )

    def _offset_could_pay(self, best: Tuning) -> bool:
        """Its penalty cannot be regained while the risk is near the least cost on the best fit."""
        return self.risk_of(best) >= OFFSET_PENALTY * min(tuning.scores.costs[0] for tuning in self.tunings.values())


def _like(best: Tuning, observers: Sequence[Observer]) -> list[Observer]:
    """The observers, with the cycles as this tuning has them."""
    own = best.setting.observer
    return [replace(item, harmonics=own.harmonics, cycle_time=own.cycle_time) for item in observers]
