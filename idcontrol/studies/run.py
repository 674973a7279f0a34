"""One run of a scenario: an experiment, every candidate's fit, and their loops on the same noise."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from idcontrol._files import plain
from idcontrol._fingerprint import fingerprint
from idcontrol._threads import one_blas_thread
from idcontrol.errors import IdcontrolError, IdcontrolWarning
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.fitting import Fitter
from idcontrol.identify.result import Fit
from idcontrol.identify.structures.base import Method
from idcontrol.identify.training import TrainingSet
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.controller import MPC
from idcontrol.runtime.adaptive import AdaptiveMPC
from idcontrol.simulation.analysis import LoopAnalysis
from idcontrol.simulation.loop import run_trial
from idcontrol.simulation.scores import SCORES, LoopResult
from idcontrol.studies.scenario import TRUE_MODEL, Scenario
from idcontrol.synthesis.candidate import Candidate

Row = dict[str, Any]
FITS = ("fit_one_step", "fit_horizon", "fit_simulation")
_EXPERIMENT, _VALIDATION, _TRIAL = range(3)
LONGEST_TRACE = 5000


def run_once(scenario: Scenario, seed: int, number: int) -> dict[str, Any]:
    """The rows of one run as plain JSON values; the first run also keeps traces and step responses."""
    with one_blas_thread(), warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
        run = _Run(scenario, seed, number)
        rows = [{"run": number, **row} for row in run.rows()]
    return dict(plain({"rows": rows, "traces": run.traces}))


class _Run:
    def __init__(self, scenario: Scenario, seed: int, number: int) -> None:
        self.scenario, self.number = scenario, number
        self.seeds = [[seed, number, purpose] for purpose in (_EXPERIMENT, _VALIDATION, _TRIAL)]
        self.linear = scenario.plant.dynamics.linear and scenario.plant.linearized(True)
        self.traces: dict[str, Row] = {}
        self._fitters: dict[int, _Fitters] = {}
        self._validation = scenario.experiment.run(scenario.plant, self.seeds[_VALIDATION])

    def rows(self) -> Iterator[Row]:
        scenario, sweeps, samples = self.scenario, self.scenario.sweeps, self.scenario.experiment.samples
        if self.linear:
            for sweep, value in [(None, None), *(("detune", factor) for factor in sweeps.detune)]:
                mpc = MPC(scenario.plant.true_model, scenario.objective, **self._options(value or 1.0, None))
                yield {"name": TRUE_MODEL, "sweep": sweep, "value": value} | self._loop(TRUE_MODEL, mpc, sweep is None)
        for candidate in scenario.candidates:
            fit = self._fit(candidate, candidate.criterion, samples)
            yield (main := self._row(candidate, fit))
            for factor in sweeps.detune:
                row = (
                    main
                    if factor == 1
                    else self._row(replace(candidate, detune=candidate.detune * factor), fit, "detune")
                )
                yield row | {"sweep": "detune", "value": factor}
            for horizon in sweeps.horizon:
                if criterion := candidate.criterion and candidate.criterion.with_horizon(horizon):
                    yield self._row(candidate, self._fit(candidate, criterion, samples), "horizon") | {"value": horizon}
            for length in sweeps.samples:
                yield self._row(candidate, self._fit(candidate, candidate.criterion, length), "samples") | {
                    "value": length
                }

    def _fit(self, candidate: Candidate, criterion: Criterion | None, samples: int) -> Fit | str:
        """The fit, or why there is none."""
        try:
            if samples not in self._fitters:
                record = replace(self.scenario.experiment, samples=samples).run(
                    self.scenario.plant, self.seeds[_EXPERIMENT]
                )
                self._fitters[samples] = _Fitters(TrainingSet(record))
            return self._fitters[samples].fit(candidate.structure, criterion, candidate.regularise)
        except Exception as cause:  # a grey box runs the user's code, and one failure must not end a long study
            return _reason(cause)

    def _row(self, candidate: Candidate, fit: Fit | str, sweep: str | None = None) -> Row:
        row: Row = {"name": candidate.name, "sweep": sweep, "value": None}
        if isinstance(fit, str):
            return row | _failure(fit)
        row["converged"] = fit.converged
        if sweep is None:
            horizons = 1, self.scenario.objective.horizon, None
            row |= {
                name: float(fit.fit_percent(self._validation, steps))
                for name, steps in zip(FITS, horizons, strict=True)
            }
        try:
            options, objective = self._options(candidate.detune, candidate.offset_free), self.scenario.objective
            mpc = (
                AdaptiveMPC(fit, objective, candidate.adaptive, **options)
                if candidate.adaptive
                else MPC(fit.model, objective, **options)
            )
            return row | self._loop(candidate.name, mpc, sweep is None)
        except (IdcontrolError, np.linalg.LinAlgError) as cause:
            return row | _failure(_reason(cause))

    def _options(self, detune: float, offset_free: bool | float | None) -> Row:
        offset_free = self.scenario.offset_free if offset_free is None else offset_free
        return {"detune": detune, "measured": self.scenario.plant.measured_names, "offset_free": offset_free}

    def _loop(self, name: str, mpc: MPC | AdaptiveMPC, traced: bool) -> Row:
        scenario, first_model = self.scenario, mpc.model
        result = run_trial(mpc, scenario.plant, scenario.trial, self.seeds[_TRIAL], may_skip_steps=True)
        row = result.scores | {
            "simulated_cost": result.cost,
            "solver_failures": result.solver_failures,
            "failure": None,
        }
        unstable, peak = result.diverged, np.nan
        if self.linear:
            # A changing plant is judged at its end, and at its start too if the controller stays the same.
            factors = scenario.trial.events(scenario.plant)[1][:, scenario.plant.manipulated]
            moments = np.unique(factors[[-1] if isinstance(mpc, AdaptiveMPC) else [0, -1]], axis=0)
            law = mpc.formulation.linear_law(mpc.detune)
            peak = max(
                LoopAnalysis(law, self.linear, mpc.formulation.sized, factor).peak_sensitivity for factor in moments
            )
            unstable = unstable or np.isinf(peak)
        if traced and self.number == 0:
            self.traces[name] = _trace(result, first_model, 3 * scenario.objective.horizon)
        return (
            row
            | (dict.fromkeys(SCORES, np.inf) if unstable else {})
            | {"unstable": bool(unstable), "peak_sensitivity": peak}
        )


class _Fitters:
    """One `Fitter` for each distinct structure on the same records, so that their criteria share work."""

    def __init__(self, training: TrainingSet) -> None:
        self.training = training
        self._known: dict[str, Fitter] = {}

    def fit(self, structure: Method, criterion: Criterion | None, regularise: bool) -> Fit:
        key = fingerprint([structure, regularise])
        if key not in self._known:
            self._known[key] = Fitter(self.training, structure, regularise=regularise)
        return self._known[key].under(criterion)


def _trace(result: LoopResult, model: InnovationModel, steps: int) -> Row:
    with np.errstate(all="ignore"):
        response = model.step_response(steps)
    return {name: getattr(result, name)[:LONGEST_TRACE] for name in ("u", "z")} | {"step_response": response}


def _failure(reason: str) -> Row:
    return dict.fromkeys((*SCORES, "simulated_cost", "peak_sensitivity"), np.inf) | {
        "unstable": False,
        "failure": reason,
    }


def _reason(cause: Exception) -> str:
    return str(cause) if isinstance(cause, IdcontrolError) else f"{type(cause).__name__}: {cause}"
