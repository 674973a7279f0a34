"""One run of a scenario: an experiment, every candidate's fit, and their loops on the same noise."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from idcontrol._files import plain
from idcontrol._fingerprint import fingerprint
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data
from idcontrol.errors import IdcontrolError, IdcontrolWarning
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.controller import MPC
from idcontrol.runtime.adaptive import AdaptiveMPC
from idcontrol.simulation.analysis import analyze
from idcontrol.simulation.controllers import NoLinearLaw
from idcontrol.simulation.loop import run_trial
from idcontrol.simulation.scores import SCORES, LoopResult
from idcontrol.simulation.trial import Trial
from idcontrol.studies.controllers import Identification, made_controller, model_controller, mpc_options
from idcontrol.studies.scenario import EXPERIMENT, TRIAL, TRUE_MODEL, VALIDATION, Instance, Scenario
from idcontrol.studies.variation import OF_THE_LOOP, OF_THE_RECORD, Changes, Variation, changes_of, varied
from idcontrol.synthesis.experiment_design import design_experiment
from idcontrol.synthesis.tuning.candidate import Candidate

Row = dict[str, Any]
FITS: tuple[str, ...] = ("fit_one_step", "fit_horizon", "fit_simulation")
LONGEST_TRACE = 5000


def run_once(scenario: Scenario, number: int) -> dict[str, Any]:
    """The rows of one run as plain JSON values; the first run also keeps traces and step responses."""
    with one_blas_thread(), warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
        run = _Run(scenario, number)
        rows = [{"run": number, **row} for row in run.rows()]
    return dict(plain({"rows": rows, "traces": run.traces}))


class _Run:
    """Points of the sweeps share the records, fits and loops that their changes leave alone."""

    def __init__(self, scenario: Scenario, number: int) -> None:
        self.scenario, self.number, self.base = scenario, number, scenario._instance(number)
        self.traces: dict[str, Row] = {}
        self._fits: dict[str, Identification | str] = {}
        self._rows: dict[str, Row] = {}
        self._validation: Data | None = None
        # A test that fails on the one plant of a study is a mistake. Among random plants it costs only its own run.
        with suppress(*[IdcontrolError] * scenario._has_law):
            self._validation = self._record(self.base, VALIDATION)

    def rows(self) -> Iterator[Row]:
        unchanged = Variation(self.base, {candidate.name: {} for candidate in self.base.candidates})
        yield from (row | {"sweep": None, "value": None} for row in self._rows_at({}, unchanged))
        for point in self.scenario.sweeps._points:
            if variation := varied(self.scenario, self.number, self.base, point.changes):
                own = {"place": point.place, "own_reference": bool(changes_of(point.changes, OF_THE_LOOP))}
                yield from (row | point.labels | own for row in self._rows_at(point.changes, variation))

    def _seed(self, purpose: int) -> list[int]:
        return [self.scenario.seed, self.number, purpose]

    def _record(self, scenario: Instance, purpose: int) -> Data:
        plan = partial(design_experiment, objective=scenario.objective, setpoints=_recorded_part(scenario))
        return scenario.experiment.run(scenario.plant, self._seed(purpose), plan)

    def _identification(self, scenario: Instance, changes: Changes) -> Identification | str:
        """Or why the experiment gave no record to fit."""
        if (key := fingerprint(changes_of(changes, OF_THE_RECORD))) not in self._fits:
            try:
                self._fits[key] = Identification(self._record(scenario, EXPERIMENT))
            except IdcontrolError as cause:
                self._fits[key] = str(cause)
        return self._fits[key]

    def _rows_at(self, changes: Changes, variation: Variation) -> Iterator[Row]:
        """The true model's row, unless it is that of the main comparison again, and each candidate's."""
        scenario, of_loop, main = variation.instance, changes_of(changes, OF_THE_LOOP), not changes
        if scenario.plant.dynamics.linear and (main or of_loop or "detune" in changes):
            # Where the loop has changed, this row is the reference, and so it is not detuned.
            detune = 1.0 if of_loop else float(changes.get("detune", 1))
            if (key := fingerprint([TRUE_MODEL, of_loop, detune])) not in self._rows:
                mpc = MPC(scenario.plant.true_model, scenario.objective, **mpc_options(scenario, detune, None))
                self._rows[key] = {"name": TRUE_MODEL} | self._loop(scenario, TRUE_MODEL, mpc, main)
            yield self._rows[key]
        for candidate in scenario.candidates:
            if (key := fingerprint([candidate.name, variation.applied[candidate.name]])) not in self._rows:
                self._rows[key] = self._row(scenario, candidate, self._identification(scenario, changes), main)
            yield self._rows[key]

    def _row(self, scenario: Instance, candidate: Candidate, fits: Identification | str, main: bool) -> Row:
        row: Row = {"name": candidate.name}
        try:
            row |= _failure(fits) if isinstance(fits, str) else self._scored(scenario, candidate, fits, row, main)
        except Exception as cause:  # this runs the user's code, and one failure must not end a long study
            row |= _failure(_reason(cause))
        return row

    def _scored(self, scenario: Instance, candidate: Candidate, fits: Identification, row: Row, main: bool) -> Row:
        """The scores of a candidate's loop. Those of its fit go into `row`, where they outlast a failure."""
        if candidate.controller is not None:
            row["modelled"] = False
            return self._loop(scenario, candidate.name, made_controller(fits.record, candidate, scenario), main)
        found = fits.of(candidate, scenario)
        row["converged"] = found.fit.converged
        if main and self._validation is not None:
            for name, steps in zip(FITS, (1, scenario.objective.horizon, None), strict=True):
                row[name] = float(found.fit.fit_percent(self._validation, steps))
        return self._loop(scenario, candidate.name, model_controller(found, candidate, scenario), main)

    def _loop(self, scenario: Instance, name: str, controller: Any, traced: bool) -> Row:
        plant, objective, first_model = scenario.plant, scenario.objective, getattr(controller, "model", None)
        result = run_trial(controller, plant, scenario.trial, self._seed(TRIAL), True, objective)
        if result.stopped:  # a shorter trial would be an easier one
            return _failure(f"{result.stopped} Shorten the trial, if that was no fault of the loop.")
        row: Row = result.scores | {
            "simulated_cost": result.cost,
            "solver_failures": result.solver_failures,
            "failure": None,
        }
        unstable, peak = result.diverged, np.nan
        if scenario.trial.preview and not result.preview:
            row["previewed"] = False
        if plant.dynamics.linear:
            try:
                peak = _peak_sensitivity(scenario, controller)
                unstable = unstable or np.isinf(peak)
            except NoLinearLaw:
                row["analysed"] = False
        if traced and self.number == 0:
            self.traces[name] = _trace(result, first_model, 3 * objective.horizon)
        lost = dict.fromkeys(SCORES, np.inf) if unstable else {}
        return row | lost | {"unstable": bool(unstable), "peak_sensitivity": peak}


def _peak_sensitivity(scenario: Instance, controller: Any) -> float:
    """A changing plant is judged at its end, and at its start too if the controller stays the same."""
    factors = scenario.trial.events(scenario.plant)[1][:, scenario.plant.manipulated]
    moments = np.unique(factors[[-1] if isinstance(controller, AdaptiveMPC) else [0, -1]], axis=0)
    loop = analyze(controller, scenario.plant, objective=scenario.objective)
    return max(loop.with_gains(factor).peak_sensitivity for factor in moments)


def _recorded_part(scenario: Instance) -> Trial:
    """The trial with the loads on those signals alone that a record holds."""
    trial, names = scenario.trial, [*scenario.plant.recorded_names, *scenario.plant.output_names]
    return replace(trial, loads=[load for load in trial.loads if load.signal in names])


def _trace(result: LoopResult, model: Any, steps: int) -> Row:
    with np.errstate(all="ignore"):
        response = {"step_response": model.step_response(steps)} if isinstance(model, InnovationModel) else {}
    return {name: getattr(result, name)[:LONGEST_TRACE] for name in ("u", "z")} | response


def _failure(reason: str) -> Row:
    return dict.fromkeys((*SCORES, "simulated_cost", "peak_sensitivity"), np.inf) | {
        "unstable": False,
        "failure": reason,
    }


def _reason(cause: Exception) -> str:
    return str(cause) if isinstance(cause, IdcontrolError) else f"{type(cause).__name__}: {cause}"
