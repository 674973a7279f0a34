"""A design in sentences: why it was chosen, what the user should know, and what the record leaves open."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from idcontrol.data.durations import duration
from idcontrol.data.faults import listed
from idcontrol.identify.results.doubts import likewise
from idcontrol.inference.posterior.confounding import FREE, free_shares
from idcontrol.inference.posterior.verdicts import ABSENT, CLEAR
from idcontrol.synthesis.explanation.summary import shares_beyond
from idcontrol.synthesis.outcome import Outcome
from idcontrol.synthesis.tuning.risk import instability, mean_cost, peak

_POOR_FIT = 20.0  # percent: the errors are then nearly as large as those of a constant
_POOR_SIMULATION = 50.0  # percent
_BEYOND_THE_TEST = 0.1  # of the tested range: a smaller excursion is not worth a remark
_WIDE = 1.5  # the ratio of the cost that one plant in twenty exceeds to the median
_DEAR = 1.3  # the ratio of the predicted cost to that of a loop with a known plant
_FOLLOWED = 0.9  # of a step in a setpoint: a loop that settles at less leaves an offset
_SELDOM = 0.01  # of the samples
_OVERSAMPLED = 200  # samples of dead time, each of which is a state of the controller


def notes(outcome: Outcome, pairs: pd.DataFrame, simulation: dict[str, Any] | None) -> Iterator[str]:
    """What was left uncontrolled or added, and what the user could change."""
    inference, named = outcome.inference, outcome.inference.signals.named
    if held := [repr(named.input_names[j]) for j in inference.held]:
        yield f"Input {held[0]} has no clear effect on any output, so it is held.{likewise(held)}"
    if (
        outcome.limit
        < (height := peak(outcome.chosen.scores))
        <= min(outcome.search.risk.fragile_beyond, 2 * outcome.limit)
    ):
        yield (
            f"The peak sensitivity of {height:.2f} is above {outcome.limit:g}, because the objective asks for that. It "
            "leaves small margins for what the record did not show. To trade cost for margins, state max_sensitivity."
        )
    clear = [
        inference.plants.summaries[i][j]
        for i in outcome.controlled
        for j in inference.acting
        if inference.verdicts[i, j] == CLEAR
    ]
    if inference.training.samples < 3 * max((s.dead_time + s.time_constant for s in clear if not s.ramps), default=0):
        yield "The record covers fewer than three response times, so the steady-state gain is extrapolated."
    yield from _passed_limits(outcome)
    yield from _added_terms(outcome)
    yield from _effects_beyond_the_horizon(outcome, pairs)
    if simulation and (poor := _fits_below(_POOR_SIMULATION, simulation, outcome)):
        yield (
            f"From the inputs alone, the model follows {poor}. It puts the rest down to noise and drift. If the plant "
            "was not disturbed that much, the model is wrong."
        )
    if (samples := pairs["dead_time"].max() / named.dt) > _OVERSAMPLED:
        yield f"A dead time lasts {samples:.0f} samples. For a far smaller controller, resample by {samples // 50:.0f}."


def doubts(outcome: Outcome) -> Iterator[str]:
    """Why the loop may be far worse than predicted, or than a user would expect."""
    # The move weight that a path gets by default is only the fast end of the search, and nobody's wish.
    scores, asked = outcome.chosen.scores, outcome.chosen if outcome.finalists.task.follows_a_path else outcome.baseline
    if instability(scores):
        yield "The loop is not stable on every plant that fits the record, so it may be unstable on the real one."
    elif np.isinf(outcome.runs[outcome.chosen].cost):
        yield "The loop runs away in the trial, where limits act. Bound the inputs, or lower soft_weight."
    elif peak(scores) > min(outcome.search.risk.fragile_beyond, 2 * outcome.limit):
        yield f"No controller keeps the peak sensitivity under {outcome.limit:g} at a fair cost. This one is fragile."
    elif _is_wide(outcome):
        yield "The record leaves the plant so uncertain that the loop may behave far worse than predicted."
    elif outcome.chosen.setting.leaves_offset:
        yield "The record leaves the plant too uncertain for a loop without an offset, which could cost far less."
    elif (times := mean_cost(scores) / asked.scores.costs[0]) > _DEAR:
        yield (
            f"To be safe on all the plants that fit the record, the loop costs {times:.1f} times what the best "
            "fit's own loop would cost if that fit were exact."
        )
    evaluator = outcome.search.evaluator
    if (
        outcome.finalists.task.follows_setpoints
        and evaluator.steps.size
        and np.inf > (times := scores.costs[0] / evaluator.cost_without_control()) > 1
    ):
        yield (
            f"In the trial, the loop costs {times:.2f} times what constant inputs would, so it does not follow its "
            "setpoints in that time. Look in the report for a slow inverse response or a long dead time, and if the "
            "plant has one, hold each setpoint longer."
        )
    if not (candidate := outcome.chosen.setting.candidate).fit.converged:
        yield f"The fit of {candidate.name} did not converge."


def hidden_by_feedback(outcome: Outcome) -> Iterator[str]:
    """Say where an input did little but answer the outputs, within an octave of the new loop's bandwidth."""
    inference, search, chosen = outcome.inference, outcome.search, outcome.chosen
    if not inference.under_feedback:
        return
    evaluator, named = search.evaluator, inference.signals.named
    loop = evaluator.close(search.law(chosen.setting, chosen.detune), slice(1))
    # This is the diagonal of the complementary sensitivity at the inputs.
    gains = np.abs(np.einsum("wji,wij->jw", loop.on_noise[0], evaluator.plants[0]))
    for j, gain in zip(inference.acting, gains, strict=True):
        bandwidth = np.angle(evaluator.z[gain > 0.5]).max(initial=0.0)
        if (share := free_shares(inference.estimates[0], bandwidth / 2, 2 * bandwidth)[j]) < FREE:
            yield (
                f"At periods of about {duration(2 * np.pi / bandwidth * named.dt, named.time_unit)}, which decide this "
                f"loop's stability, {1 - share:.0%} of the moves of {named.input_names[inference.signals.inputs[j]]!r} "
                "only answered the outputs. There the record shows the controller that ran and hardly the plant, so "
                "the loop may be unstable."
            )


def _is_wide(outcome: Outcome) -> bool:
    """Whether the cost is uncertain. Across the levels of a nonlinear plant, the linear costs differ in any case."""
    run, costs = outcome.runs[outcome.chosen], outcome.chosen.scores.costs
    high, usual = (run.interval[1], run.cost) if outcome.inference.levels else np.quantile(costs, [0.95, 0.5])
    return bool(high > _WIDE * usual)


def poor_predictions(outcome: Outcome, held_out: dict[str, Any] | None) -> Iterator[str]:
    """Where the rows that were left out of a fit contradict it."""
    if held_out and (poor := _fits_below(_POOR_FIT, held_out, outcome)):
        yield (
            f"On rows left out of its fit, and {held_out['steps']} samples ahead, the model predicts {poor}. Noise "
            "dominates there, or the test is too short."
        )


def _fits_below(least: float, fits: dict[str, Any], outcome: Outcome) -> str:
    """List the controlled outputs whose fit in percent is poor."""
    pairs = ((fits["outputs"][k], fits["fit_percent"][k]) for k in outcome.controlled)
    poor = [(name, fit) for name, fit in pairs if fit is not None and fit < least]
    return listed([f"{name!r} with a fit of only {fit:.0f} %" for name, fit in poor])


def limits_beside_the_record(outcome: Outcome) -> Iterator[str]:
    """Where the input limits look like deviations."""
    signals, weights = outcome.inference.signals, outcome.weights
    used = np.vstack([record.u[:, signals.manipulated] for record in signals.records])
    if (used.min(axis=0) > weights.u_max).any() or (used.max(axis=0) < weights.u_min).any():
        yield "The input limits exclude the whole record. Give them in its units, not as deviations."


def _passed_limits(outcome: Outcome) -> Iterator[str]:
    """Where the trial passes an output's limit more often than the user may expect."""
    chance, shares = outcome.finalists.task.objective.violation_chance, shares_beyond(outcome)
    if shares.max() > 2 * (chance or _SELDOM):
        name = outcome.inference.signals.named.output_names[int(shares.argmax())]
        remedy = "To keep clear of it by the size of the noise, design again with a violation_chance such as 0.01."
        if chance:
            remedy = (
                f"The violation_chance of {chance:g} allows for noise, but not for loads or inputs at their limits."
            )
        yield f"In the trial, {name!r} is beyond a limit in {shares.max():.0%} of the samples. {remedy}"


def _added_terms(outcome: Outcome) -> Iterator[str]:
    setting, search, signals = outcome.chosen.setting, outcome.search, outcome.inference.signals
    if setting.terminal_cost:
        yield (
            f"The loop does better if its plans look beyond the horizon of {outcome.objective.horizon}, as with a slow "
            "inverse response. So terminal_cost was switched on, which counts all that follows the horizon."
        )
    loops = search.evaluator.close(search.law(setting, outcome.chosen.detune), slice(None))
    outputs = [signals.outputs[k] for k in outcome.controlled]
    followed = 1 - np.diagonal(loops.sensitivity[:, 0].real, axis1=1, axis2=2)[:, outputs]
    expected = (
        len(outputs) > len(search.evaluator.moved)
        or outcome.objective.u_target is not None
        or outcome.objective.has_targets
        or not outcome.finalists.task.follows_setpoints
    )
    if setting.leaves_offset or (not expected and (followed[0] < _FOLLOWED).any()):
        ranges = zip(outputs, *np.quantile(followed, [0.03, 0.97], axis=0), strict=True)
        shares = ", ".join(f"{low:.0%} to {high:.0%} for {signals.named.output_names[i]!r}" for i, low, high in ranges)
        cause = "The inputs cannot move the outputs independently, as far as the record shows."
        if setting.leaves_offset:
            cause = (
                "The record leaves some joint effects of the inputs too uncertain to rely on, so a target_weight keeps "
                "the inputs near their tested levels."
            )
        yield (
            f"{cause} That leaves offsets: the share of a step in one setpoint alone that the loop follows is "
            f"{shares}. To hold an output exactly, give the others no weight."
        )
    elif setting.penalty:
        yield (
            "A target_weight returns the spare combinations of the inputs to their tested levels, since the loop is "
            "worse if they wander. That leaves no offset while no input is at a limit."
        )


def untested_inputs(outcome: Outcome) -> Iterator[str]:
    """Where the trial takes an input well beyond the record with no limit in the way, as a heater below zero."""
    inference, weights, loop, found = outcome.inference, outcome.weights, outcome.runs[outcome.chosen].loop, []
    recorded = np.vstack([record.u for record in inference.training.records])
    if loop is None:
        return
    for j in inference.moved:
        place, tested = inference.signals.manipulated.index(j), recorded[:, inference.signals.inputs.index(j)]
        used, margin = loop.u[:, place], _BEYOND_THE_TEST * np.ptp(tested)
        too_low = used.min() < tested.min() - margin and np.isinf(weights.u_min[place])
        too_high = used.max() > tested.max() + margin and np.isinf(weights.u_max[place])
        if too_low or too_high:
            found.append(
                f"{inference.signals.named.input_names[j]!r} from {used.min():.4g} to {used.max():.4g} "
                f"(tested: {tested.min():.4g} to {tested.max():.4g})"
            )
    if found:
        yield f"The trial moves {', '.join(found)}. Give u_min and u_max if the plant does not allow that."


def _effects_beyond_the_horizon(outcome: Outcome, pairs: pd.DataFrame) -> Iterator[str]:
    """Where a moved input reaches a controlled output too late for any plan to see it."""
    inference, first = outcome.inference, outcome.inference.signals.named
    outputs = [first.output_names[inference.signals.outputs[k]] for k in outcome.controlled]
    inputs, horizon = [first.input_names[j] for j in inference.moved], outcome.objective.horizon * first.dt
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
