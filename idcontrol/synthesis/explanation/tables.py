"""The `Design` that a search ends in: its tables, and what its report draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._files import plain
from idcontrol.identify.diagnostics.operating_range import across_levels
from idcontrol.identify.records.training import IN_MOTION
from idcontrol.identify.results.doubts import square_waves
from idcontrol.inference.cleaning.hypotheses import without_faults
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.posterior.result import pair_table
from idcontrol.inference.search.plants import PlausiblePlants
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.models.step_summary import relative_gains, settling_samples
from idcontrol.mpc.problem.schedule import as_text, typical_values
from idcontrol.mpc.supervision.sensors import Sensor, recorded_sensors
from idcontrol.synthesis.explanation import record_checks, remarks
from idcontrol.synthesis.explanation.summary import summary
from idcontrol.synthesis.outcome import Outcome
from idcontrol.synthesis.result import Design
from idcontrol.synthesis.tuning import nonlinear
from idcontrol.synthesis.tuning.defaults import independent_outputs, scaled_gains
from idcontrol.synthesis.tuning.risk import instability, peak

_UNSETTLED = 0.1  # of a response's peak, as its distance from the final value
_MOST_HORIZONS = 8  # of ringing that a figure shows; more would blur its start


def doubts_of_the_records(outcome: Outcome) -> list[str]:
    """Those that take the fits to find, and that no change of a pair or of the tuning lifts."""
    inference = outcome.inference
    doubts = [*inference.confounded(outcome.controlled), *remarks.hidden_by_feedback(outcome)]
    doubts += nonlinear.reversed_gains(inference)
    return [*doubts, *square_waves(inference.likeliest, inference.training.records)]


def explain(outcome: Outcome, notes: Sequence[str], of_the_records: Sequence[str], outdated: bool = False) -> Design:
    """The result, with these further notes and doubts. Records that are `outdated` are not set beside the model."""
    inference, chosen = outcome.inference, outcome.chosen
    setting, signals, run = chosen.setting, inference.signals, outcome.runs[chosen]
    model, names = setting.candidate.model, signals.named.input_names
    whole = model if isinstance(model, NonlinearModel) else None
    model, varies = whole.at() if whole else model, " ".join(nonlinear.sentences(inference, bool(whole)))
    baseline = outcome.baseline.row(outcome.limit) | {"predicted_cost": outcome.runs[outcome.baseline].cost}
    details, (detune, observer) = _details(outcome, outdated), outcome.finalists.knobs(chosen)
    pairs = pair_table(inference, model if setting.candidate.fit.describes_plant else inference.model)
    doubts = [*remarks.doubts(outcome), *remarks.poor_predictions(outcome, details["held_out"])]
    doubts += of_the_records
    doubts += [IN_MOTION] * (IN_MOTION in inference.training.assumptions)
    found = [note for note in inference.notes if note not in doubts]
    outputs = range(len(signals.outputs))
    could_hold_more = len(independent_outputs(inference, outputs)) < min(len(outputs), len(signals.manipulated))
    # Planning a test can take as long as the design, so it waits until it is needed.
    needed = (doubts or inference.held or could_hold_more) and not outcome.finalists.revised
    proposal = outcome.proposal() if needed else None
    advice = [f"For a surer design, record {proposal}."] * bool(proposal)
    stated = [
        *inference.contradictions,
        *[varies] * bool(varies and not whole),
        *doubts[:-1],
        *(" ".join([last, *advice]) for last in doubts[-1:]),  # the advice is no further doubt
        *remarks.limits_beside_the_record(outcome),
    ]
    return Design(
        name=setting.candidate.name,
        model=model,
        nonlinear_model=whole,
        objective=outcome.finalists.objective(chosen),
        detune=detune,
        observer=observer,
        measured=[names[j] for j in signals.measured],
        predicted_cost=run.cost,
        cost_interval=run.interval,
        instability=instability(chosen.scores),
        peak_sensitivity=peak(chosen.scores),
        baseline=baseline,
        table=_table(outcome),
        tunings=pd.DataFrame([tuning.row(outcome.limit) for tuning in outcome.search.tunings.values()]),
        reasons=[
            *summary(outcome, pairs, baseline, bool(stated)),
            *remarks.untested_inputs(outcome),
            *advice * (not doubts),
        ],
        doubts=stated,
        next_experiment=proposal or outcome.proposal,  # type: ignore[arg-type]
        details=details,
        pairs=pairs,
        held=[names[j] for j in inference.held],
        notes=[
            *[varies] * bool(varies and whole),
            *found,
            *notes,
            *remarks.notes(outcome, pairs, details["simulation"]),
        ],
        faults=inference.faults,
        sensors=_sensors(inference),
    )


def _sensors(inference: Inference) -> dict[str, Sensor]:
    """Describe the sensors from the records as they were logged, since the cleaning may have added noise of its own."""
    signals, faults = inference.signals, inference.faults
    parts = [record.part(signals.inputs, signals.outputs) for record in signals.records]
    sound = [without_faults(record, found) for record, found in zip(parts, faults, strict=True)]
    analysers = {fault.signal for found in faults for fault in found if fault.kind == "held"}
    return recorded_sensors(sound, inference.likeliest.covariance, analysers)


def _table(outcome: Outcome) -> pd.DataFrame:
    """Each candidate at its best tuning."""
    search, chosen, rows = outcome.search, outcome.chosen, []
    best = {chosen.setting.candidate: chosen}
    for tuning in sorted(search.tunings.values(), key=lambda tuning: (not tuning.complete, search.risk_of(tuning))):
        best.setdefault(tuning.setting.candidate, tuning)
    for candidate, tuning in best.items():
        simulated = outcome.runs[tuning].cost if tuning in outcome.runs else np.nan
        of_fit = {"parameters": candidate.fit.free_parameters, "bic": candidate.fit.bic}
        rows.append(
            search.completed(tuning).row(outcome.limit)
            | {"simulated_cost": simulated, **of_fit, "chosen": tuning is chosen, "failure": None}
        )
    failed = {"added_terms": "none", "cost": np.inf, "peak_sensitivity": np.inf, "safe": False, "chosen": False}
    names = {candidate.name for candidate in best}
    return pd.DataFrame(
        rows + [{"name": name, **failed, "failure": why} for name, why in search.failures.items() if name not in names]
    )


def _shown_steps(plants: PlausiblePlants, horizon: int) -> int:
    """The samples in which most responses settle. One that rings takes far longer than its time constant says."""
    steps = plants.typical_steps
    ringing = np.minimum(settling_samples(steps, _UNSETTLED), _MOST_HORIZONS * horizon)
    settled = [
        max(summary.dead_time + 4 * summary.time_constant, samples)
        for row in zip(plants.summaries, ringing, strict=True)
        for summary, samples in zip(*row, strict=True)
        if np.isfinite(summary.time_constant)
    ]
    return int(min(max(np.quantile(settled or [0], 0.8), horizon), len(steps)))


def _details(outcome: Outcome, outdated: bool) -> dict[str, Any]:
    inference, trial, horizon = outcome.inference, outcome.trial, outcome.objective.horizon
    plants, signals, candidate = inference.plants, inference.signals, outcome.chosen.setting.candidate
    low, high = signals.widened(plants.band(_shown_steps(plants, horizon)))
    labels = {outcome.baseline: "baseline", outcome.chosen: "chosen"}
    loops = {label: loop for tuning, label in reversed(labels.items()) if (loop := outcome.runs[tuning].loop)}
    gains = scaled_gains(inference, inference.training.longest // 2)[0][outcome.controlled]
    details = {
        "setpoints": trial._setpoint_rows(len(outcome.weights.Q)),
        "setpoint_rows": trial.setpoints if trial.hold > 1 else None,
        "hold": trial.hold,
        "loads": [vars(load) for load in trial.loads],
        "preview": trial.preview,
        "scheduled": as_text(typical_values(outcome.finalists.task.schedule)),
        "limits": {
            name: run._setting(name) + 0 * run.z for run in list(loops.values())[:1] for name in ("y_min", "y_max")
        },
        "loops": {label: {"u": loop.u, "z": loop.z} for label, loop in loops.items()},
        "step_low": low,
        "step_high": high,
        "time_unit": signals.named.time_unit,
        "interaction": {
            "outputs": [signals.named.output_names[signals.outputs[k]] for k in outcome.controlled],
            "inputs": [signals.named.input_names[j] for j in inference.moved],
            "relative_gains": relative_gains(gains),
            "condition_number": np.linalg.cond(gains) if gains.size else np.nan,
        },
        "nonlinear": inference.levels and across_levels(inference.levels.model, inference.levels.steps),
        "stand_ins": inference.origins,
        "simulation": None if outdated else record_checks.simulation(inference, candidate),
        "held_out": record_checks.held_out(inference, candidate, max(min(horizon, round(outcome.response_time)), 1)),
    }
    return dict(plain(details))
