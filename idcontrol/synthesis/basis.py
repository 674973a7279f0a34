"""What a design was tuned from, without the fits: enough to change some pairs and tune again, also from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from idcontrol._files import plain
from idcontrol.data.faults import Fault
from idcontrol.data.record import Data
from idcontrol.identify.diagnostics.nonlinearity import Variation
from idcontrol.identify.estimators.foreign import Ready
from idcontrol.identify.records.statements import Pair, Range
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.results.fit import Fit
from idcontrol.inference.changes.refit import on_all_signals
from idcontrol.inference.posterior.edits import PairEdit, edited_inference, edited_model
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.posterior.signals import Signals
from idcontrol.inference.search.plants import PlausiblePlants
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.tapped import Block, TappedSystem
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.schedule import checked_schedule
from idcontrol.simulation.trial import GainChange, LimitChange, Load, Manual, SensorFailure, Trial
from idcontrol.synthesis.encoding import Encoding
from idcontrol.synthesis.outcome import Outcome, Request
from idcontrol.synthesis.tuning.candidate_models import CandidateModel, embedded

_OF_THE_PLANTS = Data, Fault, Variation, Pair, Range, Signals, InnovationModel, Block, TappedSystem
_OF_THE_TASK = Request, Objective, Trial, GainChange, LimitChange, Load, Manual, SensorFailure
_ENCODING = Encoding([*_OF_THE_PLANTS, *_OF_THE_TASK], ["check", "solved"], {Data: {"check": False}})
_OF_A_FIT = "model", "loss", "converged", "samples", "free_parameters", "describes_plant", "_nuisance"


@dataclass(frozen=True, eq=False)
class Basis:
    """`name`, `fit` and `detune` are those of the chosen candidate. `doubts` are those that the records raised."""

    inference: Inference
    request: Request
    issued: Objective
    """The objective that the design got."""
    name: str
    fit: Fit
    detune: float
    notes: Sequence[str]
    doubts: Sequence[str]
    outdated: bool = False
    """Whether the plant has changed since the records were taken."""
    of_the_log: Sequence[str] = ()
    """The design's sentences on the log of its last update, which the next one replaces."""

    @classmethod
    def of(cls, outcome: Outcome, request: Request, notes: Sequence[str], doubts: Sequence[str]) -> Self:
        chosen, inference = outcome.chosen.setting.candidate, replace(outcome.inference, estimates=[], confounding=None)
        fit = _bare_fit({name: getattr(chosen.fit, name) for name in _OF_A_FIT}, inference.training)
        request, issued = request._replace(candidates=None), outcome.finalists.objective(outcome.chosen)
        return cls(inference, request, issued, chosen.name, fit, chosen.detune, notes, doubts)

    @property
    def plant_model(self) -> InnovationModel:
        """The design's model with any held inputs' effects, or the likeliest if that one only serves the loop."""
        return self.inference.signals.embedded(self.fit.model if self.fit.describes_plant else self.inference.likeliest)

    def following(self, objective: Objective) -> Self:
        """Return it with the settings, such as limits, that have been changed since in the design's `objective`."""
        now, then, request = objective.to_dict(), self.issued.to_dict(), self.request
        changes = {name: value for name, value in now.items() if plain(value) != plain(then[name])}
        request = request._replace(
            objective=replace(request.objective, **changes), asked=replace(request.asked, **changes)
        )
        return replace(self, request=request, issued=objective)

    def edited(self, of_the_model: Sequence[PairEdit], of_each_plant: Sequence[Sequence[PairEdit]]) -> Self:
        fit = replace(self.fit, model=edited_model(self.fit.model, of_the_model))
        return replace(self, inference=edited_inference(self.inference, of_each_plant), fit=fit)

    def candidate(self) -> CandidateModel:
        return embedded(self.inference, self.name, self.fit, None, self.detune)

    def plants(self) -> list[TappedSystem]:
        """Return the plausible plants but the best fit, on all the records' signals."""
        plants = self.inference.plants
        return [on_all_signals(plants.system(k), self.inference.signals) for k in range(1, len(plants))]

    def stored(self) -> Any:
        """Return it as JSON's lists and objects."""
        inference, training, trial = self.inference, self.inference.training, self.request.trial
        if trial and trial.setpoints is not None:
            trial = replace(trial, setpoints=np.asarray(trial.setpoints, dtype=float))
        if trial and trial.schedule:
            named, manipulated = inference.signals.named, inference.signals.manipulated
            rows = checked_schedule(trial.schedule, named.output_names, [named.input_names[j] for j in manipulated])
            trial = replace(trial, schedule=rows)
        parts = {item.name: getattr(inference, item.name) for item in fields(inference)} | {
            "training": [training.records, training.operating_point, training.at_rest, training.known],
            "assumptions": training.assumptions,
            "plants": [inference.plants.samples, inference.plants.covariance],
        }
        own = {"inference": parts, "fit": {name: getattr(self.fit, name) for name in _OF_A_FIT}}
        return _ENCODING.encoded(vars(self) | own | {"request": self.request._replace(trial=trial)})

    @classmethod
    def restored(cls, stored: Any) -> Self:
        content = _ENCODING.decoded(stored)
        parts = content["inference"]
        training = TrainingSet(*parts["training"])
        training.assumptions = parts.pop("assumptions")
        parts |= {"training": training, "plants": PlausiblePlants(training, *parts["plants"])}
        inference = Inference(**parts | {"verdicts": np.array(parts["verdicts"], dtype=object)})
        return cls(**content | {"inference": inference, "fit": _bare_fit(content["fit"], training)})


def _bare_fit(figures: dict[str, Any], training: TrainingSet) -> Fit:
    given = Ready(figures["model"])
    return Fit(structure=given, criterion=None, parameters={}, iterations=0, records=training.records, **figures)
