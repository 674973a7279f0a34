"""The first sentences of a design: its model, how fast and how robust its loop is, and whether to trust it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol.data.durations import duration
from idcontrol.inference.posterior.verdicts import CLEAR
from idcontrol.synthesis.outcome import Outcome
from idcontrol.synthesis.tuning.risk import instability, peak
from idcontrol.synthesis.tuning.settings import Tuning

_MOST_NAMED = 3  # pairs or outputs in one sentence
_RISEN = 0.9  # of a step


def summary(outcome: Outcome, pairs: pd.DataFrame, baseline: dict[str, Any], doubted: bool) -> Iterator[str]:
    """`baseline` is that one's row."""
    chosen, task, run = outcome.chosen, outcome.finalists.task, outcome.runs[outcome.chosen]
    yield f"Model: {chosen.setting.candidate.name}. {_responses(outcome, pairs)}"
    yield (
        f"Speed: {_speed(outcome)}"
        if task.follows_setpoints
        else "Task: no setpoint is followed, only limits and prices."
    )
    yield f"Margins: {_margins(peak(chosen.scores), task.follows_setpoints)}"
    count = len(chosen.scores.costs)
    stable = count - round(count * instability(chosen.scores))
    share = "all" if stable == count else f"{stable} of the"
    verdict = " Read the doubts before you use it." * doubted
    limits = f" In the trial, {_limits(outcome)}." if task.limited.any() and run.loops else ""
    yield f"Trust: the loop is stable on {share} {count} plants that fit the record.{limits}{verdict}"
    against = f"costs {baseline['predicted_cost']:.3g}{_payments(outcome, outcome.baseline)}"
    against += f", at a peak sensitivity of {baseline['peak_sensitivity']:.2f}"
    if baseline["instability"]:
        against = f"is unstable on {baseline['instability']:.0%} of the plants"
    tuned = f" Not tuned, the loop of the likeliest model {against}." * (chosen is not outcome.baseline)
    yield f"Cost: {run.cost:.3g} a sample in the trial{_payments(outcome, chosen)}, {_tuning(outcome)}.{tuned}"


def shares_beyond(outcome: Outcome) -> Array:
    """Return the share of the trial's samples in which each output is beyond the limit that it passes most."""
    shares = [loop._shares_beyond for loop in outcome.runs[outcome.chosen].loops if not loop.diverged]
    return np.mean(shares, axis=0).max(axis=0) if shares else np.zeros(len(outcome.weights.Q))


def _limits(outcome: Outcome) -> str:
    shares, names = shares_beyond(outcome), outcome.inference.signals.named.output_names
    beyond = [f"{100 * shares[i]:.3g} % of the samples of {names[i]!r}" for i in np.argsort(-shares) if shares[i]]
    return f"{_listed(beyond[:_MOST_NAMED])} are beyond a limit" if beyond else "every output keeps its limits"


def _responses(outcome: Outcome, pairs: pd.DataFrame) -> str:
    unit, clear = outcome.inference.signals.named.time_unit, pairs[pairs["verdict"] == CLEAR]
    if len(clear) >= _MOST_NAMED:
        return f"{len(clear)} of its {len(pairs)} pairs of input and output have a clear effect."
    sentences, dt = [], outcome.inference.signals.named.dt
    for row in clear.itertuples():
        lag, dead_time = (
            duration(float(f"{time:.3g}"), unit) for time in (row.time_constant, round(row.dead_time / dt, 1) * dt)
        )
        shape = (
            f"a gain of {row.gain:.3g}, a time constant of {lag}"
            if np.isfinite(row.time_constant)
            else f"a slope of {row.gain:.3g}"
        )
        sentences.append(f"{row.output!r} answers {row.input!r} with {shape} and a dead time of {dead_time}.")
    return " ".join(sentences)


def _speed(outcome: Outcome) -> str:
    named, search, chosen = outcome.inference.signals.named, outcome.search, outcome.chosen
    outputs = [outcome.inference.signals.outputs[k] for k in outcome.controlled]
    if outcome.trial.preview:
        return f"the setpoints are previewed, and followed with an error of {_listed(_errors(outcome, outputs))}."
    samples = search.evaluator.rise_times(search.law(chosen.setting, chosen.detune), _RISEN)[outputs]
    times = []
    for count, i in sorted(zip(samples, outputs, strict=True), reverse=True)[:_MOST_NAMED]:
        time = duration(float(f"{count * named.dt:.2g}"), named.time_unit) if named.time_unit else f"{count:g} samples"
        times += [f"{time} for {named.output_names[i]!r}"] * bool(np.isfinite(count))
    if not times:
        return f"no output follows {100 * _RISEN:g} % of a step in its setpoint alone."
    return f"while no limit is active, {100 * _RISEN:g} % of a setpoint step takes {_listed(times)}."


def _margins(height: float, follows_setpoints: bool) -> str:
    """Return those that a peak sensitivity guarantees."""
    said = (
        "for a loop that holds the limited outputs, " * (not follows_setpoints)
        + f"the peak sensitivity is {height:.2f}"
    )
    if not 1 < height < np.inf:
        return f"{said}."
    gain, phase = height / (height - 1), np.degrees(2 * np.arcsin(0.5 / height))
    return f"{said}, so the gain may grow {min(gain, 99):.2g}-fold or the phase lag by {phase:.0f}° more."


def _errors(outcome: Outcome, outputs: list[int]) -> list[str]:
    names, loop = outcome.inference.signals.named.output_names, outcome.runs[outcome.chosen].loop
    errors = np.full(len(names), np.inf)
    if loop:
        counted = np.broadcast_to(loop._setting("output_weight") > 0, loop.z.shape)
        errors = np.sqrt(
            np.sum((loop.z - loop.setpoint) ** 2, axis=0, where=counted) / np.maximum(counted.sum(axis=0), 1)
        )
    return [f"{errors[i]:.2g} rms in {names[i]!r}" for i in outputs[:_MOST_NAMED]]


def _payments(outcome: Outcome, tuning: Tuning) -> str:
    task, loops = outcome.finalists.task, outcome.runs[tuning].loops
    if task.is_billed or not (task.stake and loops):
        return ", with the payments" * task.is_billed
    return f", beside prices of {np.mean([loop.scores['economic_cost'] for loop in loops]):.4g}"


def _tuning(outcome: Outcome) -> str:
    setting, (detune, observer) = outcome.chosen.setting, outcome.chosen.knobs
    terms = [f"detune {detune:g}", *[f"{outcome.chosen.detune:g} for the feedback"] * (observer.feedback_detune != 1)]
    return f"with {_listed(terms + setting.added_terms)}"


def _listed(items: list[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)
