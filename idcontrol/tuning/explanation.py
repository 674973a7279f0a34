"""The `Design` that a race ends in: its tables, its reasons, its doubts, and what its report draws."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol._files import plain
from idcontrol.data.durations import duration
from idcontrol.data.record import Data
from idcontrol.identify.diagnostics.step_summary import relative_gains, summarise_step
from idcontrol.identify.selection.pairs import ABSENT, CLEAR, UNCERTAIN
from idcontrol.models.innovation import InnovationModel
from idcontrol.tuning.defaults import Pace, independent_outputs, input_spans, plant_pace, scaled_gains
from idcontrol.tuning.examination import Examination, unknown_inputs
from idcontrol.tuning.next_experiment import NextExperiment, propose
from idcontrol.tuning.race import Entry, Race
from idcontrol.tuning.restraint import PLANS_END
from idcontrol.tuning.result import Design
from idcontrol.tuning.stand_ins import held_out_rows

_ILL_CONDITIONED = 8.0  # a condition number above which independent moves hardly show the weak direction
_POOR_FIT = 20.0  # percent: the errors are then nearly as large as those of a constant
_BEYOND_THE_TEST = 0.1  # of the tested range: a smaller excursion is not worth a remark
_MOST_POINTS = 1500  # of a record, kept for the report


def explain(race: Race, chosen: Entry, baseline: Entry, notes: list[str]) -> Design:
    """The result."""
    examined, model, costs = race.examined, chosen.contender.model, chosen.simulated
    assert costs is not None and baseline.simulated is not None
    baseline_row = baseline.row() | {"predicted_cost": float(baseline.simulated.mean())}
    details, pairs = _details(race, chosen, baseline), _pairs(examined, model)
    doubts = list(_doubts(race, chosen, costs))
    doubts += _poor_predictions(race, details["held_out"]) if details["held_out"] else ()
    unsure = chosen.restraint.leaves_offset or _could_hold_more(examined)
    proposal = next_experiment(race) if doubts or examined.held or unsure else None
    doubts += [f"For a surer design, record {proposal}."] * bool(proposal)
    used = np.vstack([record.u[:, examined.manipulated] for record in examined.records])
    if (used.min(axis=0) > race.weights.u_max).any() or (used.max(axis=0) < race.weights.u_min).any():
        doubts.append("The input limits exclude the whole record. Give them in its units, not as deviations.")
    return Design(
        name=chosen.contender.name,
        model=model,
        objective=chosen.restraint.objective,
        detune=chosen.detune,
        measured=[model.input_names[j] for j in examined.measured],
        predicted_cost=float(costs.mean()),
        cost_interval=(
            float(np.quantile(costs, 0.05, method="lower")),
            float(np.quantile(costs, 0.95, method="higher")),
        ),
        instability=chosen.instability,
        peak_sensitivity=chosen.peak,
        baseline=baseline_row,
        table=_table(race, chosen),
        tunings=pd.DataFrame([entry.row() for entry in race.entries]),
        reasons=_reasons(race, chosen, float(costs.mean()), baseline_row),
        doubts=doubts,
        next_experiment=proposal,
        details=details,
        pairs=pairs,
        held=examined.held,
        notes=[*notes, *_restraint_notes(race, chosen), *_effects_beyond_the_horizon(race, pairs)],
        faults=examined.faults,
    )


def next_experiment(race: Race) -> NextExperiment:
    """A test aimed at the uncertain pairs, or at the direction of the inputs that the outputs answer least."""
    examined, direction = race.examined, None
    gains = np.median(scaled_gains(examined, 4 * race.objective.horizon), axis=0)
    gains = gains[(examined.verdicts[:, examined.acting] == CLEAR).any(axis=1)]
    _, sizes, directions = np.linalg.svd(gains, full_matrices=False)
    if sizes[0] > _ILL_CONDITIONED * sizes[-1] and not examined.held:
        direction = directions[-1] * input_spans(examined)
    first, cleaned = examined.records[0], np.vstack([record.u for record in examined.records])
    cleaned[:, examined.inputs] = np.vstack([record.u for record in examined.training.records])
    if examined.training.operating_point is not None and examined.training.at_rest:
        cleaned[0, examined.inputs] = examined.training.u_centre
    records = [first.replace(u=cleaned, y=np.zeros((len(cleaned), first.y.shape[1])))]
    limits = race.weights.u_min, race.weights.u_max
    return propose(records, examined.measured, limits, _pace(race).response_time, unknown_inputs(examined), direction)


def _controlled(race: Race) -> list[int]:
    """The modelled outputs that have a weight."""
    return [k for k, i in enumerate(race.examined.outputs) if race.weights.Q[i, i] > 0]


def _could_hold_more(examined: Examination) -> bool:
    """Whether the inputs might hold more outputs, if their effects were better known."""
    outputs = range(len(examined.outputs))
    return len(independent_outputs(examined, outputs)) < min(len(outputs), len(examined.manipulated))


def _pace(race: Race) -> Pace:
    return plant_pace(race.examined, _controlled(race) or range(len(race.examined.outputs)))


def _table(race: Race, chosen: Entry) -> pd.DataFrame:
    ranked = race.ranked()
    best_tunings = {entry.contender.name: entry for entry in reversed(ranked)} | {chosen.contender.name: chosen}
    rows = [
        entry.row()
        | {"simulated_cost": np.nan if entry.simulated is None else entry.simulated.mean()}
        | {
            "parameters": entry.contender.parameters,
            "bic": entry.contender.bic,
            "chosen": entry is chosen,
            "failure": None,
        }
        for entry in sorted(best_tunings.values(), key=lambda entry: (entry is not chosen, ranked.index(entry)))
    ]
    failed = {"restraint": "none", "cost": np.inf, "peak_sensitivity": np.inf, "safe": False, "chosen": False}
    return pd.DataFrame(rows + [{"name": name, **failed, "failure": reason} for name, reason in race.failures.items()])


def _pairs(examined: Examination, model: InnovationModel) -> pd.DataFrame:
    verdicts, rows = examined.widened(examined.verdicts, UNCERTAIN), []
    with np.errstate(all="ignore"):
        responses = model.step_response(len(examined.ensemble.typical_steps))
    for i, j in np.ndindex(verdicts.shape):
        step = summarise_step(responses[:, i, j])
        rows.append(
            {
                "output": model.output_names[i],
                "input": model.input_names[j],
                "verdict": verdicts[i, j],
                "gain": step.gain / model.dt if step.ramps else step.gain,
                "time_constant": step.time_constant * model.dt,
                "dead_time": step.dead_time * model.dt,
            }
        )
    return pd.DataFrame(rows)


def _reasons(race: Race, chosen: Entry, cost: float, baseline: dict[str, Any]) -> list[str]:
    if chosen.safe:
        among = "The chosen one has the lowest cost of the safe ones, or is within 0.5 % of that and has a better BIC"
    elif any(entry.safe for entry in race.ranked()):
        among = "The chosen one is not safe, but the safe ones cost far more or leave an offset"
    else:
        among = "None is safe, and this is the least risky"
    against = f"costs {baseline['predicted_cost']:.4g}, with a peak sensitivity of {baseline['peak_sensitivity']:.2f}"
    if baseline["instability"]:
        against = f"is unstable on {baseline['instability']:.0%} of those plants"
    restraint = "" if chosen.restraint is race.unrestrained else f" and a restraint on {chosen.restraint.name}"
    return [
        f"Chosen: {chosen.contender.name}, with detune {chosen.detune:g}{restraint}.",
        f"{len(race.entries)} pairs of model and tuning were tried on up to {len(chosen.verdicts.costs)} plants that "
        f"fit the record. {among}.",
        f"Its predicted cost is {cost:.4g}, its peak sensitivity {chosen.peak:.2f}, and it is unstable on "
        f"{chosen.instability:.0%} of them.",
        f"The baseline by BIC, {baseline['name']}, not detuned, {against}.",
        *_untested_inputs(race, chosen),
    ]


def _untested_inputs(race: Race, chosen: Entry) -> Iterator[str]:
    """Where the trial takes an input well beyond the record with no limit in the way, as a heater below zero."""
    examined, weights, found = race.examined, race.weights, []
    recorded = np.vstack([record.u for record in examined.training.records])
    for j in examined.moved if chosen.loops else ():
        place, tested = examined.manipulated.index(j), recorded[:, examined.inputs.index(j)]
        used, margin = chosen.loops[0].u[:, place], _BEYOND_THE_TEST * np.ptp(tested)
        too_low = used.min() < tested.min() - margin and np.isinf(weights.u_min[place])
        too_high = used.max() > tested.max() + margin and np.isinf(weights.u_max[place])
        if too_low or too_high:
            found.append(
                f"{examined.records[0].input_names[j]!r} from {used.min():.4g} to {used.max():.4g} "
                f"(tested: {tested.min():.4g} to {tested.max():.4g})"
            )
    if found:
        yield f"The trial moves {', '.join(found)}. Give u_min and u_max if the plant does not allow that."


def _restraint_notes(race: Race, chosen: Entry) -> Iterator[str]:
    if chosen.restraint.leaves_offset:
        loops, names = race.screen.close(chosen.law, slice(None)), race.examined.records[0].output_names
        steady = np.diagonal(loops.sensitivity[:, 0].real, axis1=1, axis2=2)
        low, high = 1 - np.quantile(steady, [0.97, 0.03], axis=0)
        outputs = [race.examined.outputs[k] for k in _controlled(race)]
        followed = ", ".join(f"{low[i]:.0%} to {high[i]:.0%} for {names[i]!r}" for i in outputs)
        yield (
            "The record leaves some joint effects of the inputs too uncertain to rely on, so a target_weight keeps the "
            "inputs near their tested levels. That leaves offsets: the share of a step in one setpoint alone that the "
            f"loop follows is {followed}. To hold an output exactly, give the others no weight."
        )
    elif chosen.restraint.name == PLANS_END:
        yield (
            f"With a horizon of {race.objective.horizon} the loop is unstable even on its own model, as happens with a "
            "slow inverse response. So terminal_cost was switched on, which counts all that follows the horizon."
        )
    elif chosen.restraint is not race.unrestrained:
        yield (
            "A target_weight returns the spare combinations of the inputs to their tested levels, since the loop is "
            "worse if they wander. That leaves no offset while no input is at a limit."
        )


def _effects_beyond_the_horizon(race: Race, pairs: pd.DataFrame) -> Iterator[str]:
    """Where a moved input reaches a controlled output too late for any plan to see it."""
    examined, first = race.examined, race.examined.records[0]
    outputs = [first.output_names[examined.outputs[k]] for k in _controlled(race)]
    inputs, horizon = [first.input_names[j] for j in examined.moved], race.objective.horizon * first.dt
    in_the_loop = pairs["output"].isin(outputs) & pairs["input"].isin(inputs) & (pairs["verdict"] != ABSENT)
    late = pairs[in_the_loop & (pairs["dead_time"] > horizon)]
    if len(late):
        latest = late.loc[late["dead_time"].idxmax()]
        others = f" The horizon is too short for {len(late)} pairs in all." * (len(late) > 1)
        yield (
            f"In the model, {latest['input']!r} reaches {latest['output']!r} only after a dead time of "
            f"{duration(latest['dead_time'], first.time_unit)}, which is beyond the horizon of "
            f"{duration(horizon, first.time_unit)}.{others} If the plant can be that slow, lengthen the horizon. If "
            "not, the fit has taken a nonlinearity or a disturbance for a response."
        )


def _doubts(race: Race, chosen: Entry, costs: Array) -> Iterator[str]:
    if chosen.instability or np.isinf(costs).any():
        yield "The loop is not stable on every plant that fits the record, so it may be unstable on the real one."
    elif not chosen.safe:
        yield f"No controller keeps the peak sensitivity under {race.limit:g}, so this one is fragile."
    elif chosen.verdicts.peaks.max() > 2 * race.limit or np.quantile(costs, 0.95) > 2 * np.quantile(costs, 0.05):
        yield "The record leaves the plant so uncertain that the loop may behave far worse than predicted."
    examined = race.examined
    summaries = [
        examined.ensemble.summaries[i][j]
        for i in _controlled(race)
        for j in examined.acting
        if examined.verdicts[i, j] == CLEAR
    ]
    slowest = max(
        (step.dead_time + step.time_constant for step in summaries if np.isfinite(step.time_constant)), default=0
    )
    if examined.training.samples < 3 * slowest:
        yield "The record covers fewer than three response times, so the steady-state gain is extrapolated."
    if not chosen.contender.converged:
        yield f"The fit of {chosen.contender.name} did not converge."


def _poor_predictions(race: Race, held_out: dict[str, Any]) -> Iterator[str]:
    for k in _controlled(race):
        name, percent = held_out["outputs"][k], held_out["fit_percent"][k]
        if percent is not None and percent < _POOR_FIT:
            yield (
                f"On rows left out of its fit, the model predicts {name!r} {held_out['steps']} samples ahead with a "
                f"fit of only {percent:.0f} %. Noise dominates that output, or the test is too short."
            )


def _details(race: Race, chosen: Entry, baseline: Entry) -> dict[str, Any]:
    examined, ensemble = race.examined, race.examined.ensemble
    settled = [
        s.dead_time + 4 * s.time_constant for row in ensemble.summaries for s in row if np.isfinite(s.time_constant)
    ]
    steps = int(min(max(np.quantile(settled or [0], 0.8), race.objective.horizon), len(ensemble.typical_steps)))
    low, high = examined.widened(ensemble.band(steps))
    entries = {"chosen": chosen} | ({} if baseline is chosen else {"baseline": baseline})
    gains = scaled_gains(examined, examined.training.longest // 2)[0][_controlled(race)]
    details = {
        "setpoints": race.setpoints,
        "setpoint_rows": race.trial.setpoints if race.trial.hold > 1 else None,
        "hold": race.trial.hold,
        "loops": {label: {"u": e.loops[0].u, "z": e.loops[0].z} for label, e in entries.items() if e.loops},
        "step_low": low,
        "step_high": high,
        "time_unit": examined.records[0].time_unit,
        "interaction": {
            "outputs": [examined.training.records[0].output_names[i] for i in _controlled(race)],
            "inputs": [examined.records[0].input_names[j] for j in examined.moved],
            "relative_gains": relative_gains(gains),
            "condition_number": np.linalg.cond(gains) if gains.size else np.nan,
        },
        "stand_ins": _stand_in_shares(examined),
        "held_out": _held_out(examined, chosen, max(min(race.objective.horizon, round(_pace(race).response_time)), 1)),
    }
    return dict(plain(details))


def _stand_in_shares(examined: Examination) -> list[dict[str, int]]:
    """For each output, how many of the drawn plants come from which model."""
    ensemble, found = examined.ensemble, []
    for block in examined.ensemble.blocks:
        names = np.repeat(["", *block.shares], [1, *block.shares.values()]).astype(object)[block.order]
        names[ensemble.places] = list(ensemble.origins.values())
        found.append(dict(Counter(names[1:].tolist())))
    return found


def _held_out(examined: Examination, chosen: Entry, steps: int) -> dict[str, Any] | None:
    """The longest record against the predictions of the chosen method, fitted without the held-out rows."""
    refitted, training = chosen.contender.without_held_out_rows(), examined.training
    if refitted is None:
        return None
    number = int(np.argmax([len(record) for record in training.records]))
    record, rows, model = training.records[number], held_out_rows(training)[number], refitted.model
    u, y = np.tile(model.u_op, (len(record), 1)), np.tile(model.y_op, (len(record), 1))
    u[:, examined.inputs], y[:, examined.outputs] = record.u, record.y
    whole = Data(u, y, record.dt, input_names=model.input_names, output_names=model.output_names, check=False)
    with np.errstate(all="ignore"):
        predicted = model.predict(whole, steps, "estimate")[:, examined.outputs]
        # The whole record sets the scale, since in a step test the held-out rows may all be at rest.
        variance = _mean((record.y - _mean(record.y)) ** 2)
        percent = 100 * (1 - np.sqrt(_mean((record.y - predicted)[rows] ** 2) / variance))
    stride = -(-len(record) // _MOST_POINTS)
    return {
        "outputs": record.output_names,
        "steps": steps,
        "fit_percent": percent,
        "dt": record.dt * stride,
        "rows": rows[::stride],
        "measured": record.y[::stride],
        "predicted": predicted[::stride],
    }


def _mean(values: Array) -> Array:
    """Of each column's known values. Unlike `nanmean` it does not warn about an empty column."""
    return np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
