"""The objective and the trial that a record suggests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idcontrol import _limits
from idcontrol._checks import Array, positive
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.posterior.verdicts import CLEAR
from idcontrol.inference.search.plants import centre_and_spread
from idcontrol.mpc.problem.objective import Objective
from idcontrol.simulation.trial import Load, Trial

_MAIN = 0.3  # of an output's strongest response: weaker pairs do not set the pace
_LONGEST_HORIZON = 400
_FEW_SAMPLES = 12  # a loop that takes fewer relies on the fastest part of the model, which a record shows worst
_SHARE_OF_A_SWING = 1 / 3  # of the time in which inputs of the recorded size move an output by its span
_ESTABLISHED = 1.5  # standard deviations by which the weakest loop gain must be positive: odds of 14 to 1
_WEAKEST_LOOP = 0.05  # of the loop gain that the model expects: with less an offset stays for twenty response times
_CLEAR_OF_THE_NOISE = 10.0  # standard deviations of the innovations, in a step that shows its shape
_LOAD = 0.25  # of half an input's recorded range
# Later moves gain nothing, and with this many a step stays near a millisecond.
_FREE_MOVES, _MOST_MOVES, _MOST_DECISIONS = 40, 100, 600


class Pace(NamedTuple):
    """In samples, for each output: its main dead time, the time that its loop should take after that, and its lag."""

    dead_time: Array
    loop_time: Array
    lag: Array

    @property
    def response_time(self) -> float:
        """When the slowest main response reaches 63 %."""
        return float((self.dead_time + self.lag).max())


def output_spans(inference: Inference) -> Array:
    """The size of each modelled output's excursions. After one step most rows are alike, so the range counts too."""
    y = np.vstack(inference.training.y)
    return np.maximum(inference.training.y_scale, (np.nanmax(y, axis=0) - np.nanmin(y, axis=0)) / 6)


def input_spans(inference: Inference) -> Array:
    """Half the recorded range of each moved input."""
    u = np.vstack([*inference.training.u, np.zeros(inference.training.nu)])
    return np.ptp(u[:, inference.acting], axis=0) / 2


def scaled_gains(inference: Inference, steps: int) -> Array:
    """Each plausible plant's responses to the moved inputs over about so many samples, in units of the spans."""
    plants = inference.plants
    gains = plants.responses(np.array([1 + 2 * plants.growth + 1 / steps]))[:, 0].real
    return gains[..., inference.acting] * input_spans(inference) / output_spans(inference)[:, None]


def plant_pace(inference: Inference, outputs: Sequence[int]) -> Pace:
    """Of these modelled outputs."""
    plants, spans, rows = inference.plants, output_spans(inference), []
    for i in outputs:
        sizes = np.abs(plants.typical_steps[:, i, inference.acting]) * input_spans(inference) / spans[i]
        sizes *= inference.verdicts[i, inference.acting] == CLEAR
        main = np.flatnonzero(sizes.max(axis=0) >= _MAIN * sizes.max())
        summaries = [plants.summaries[i][inference.acting[j]] for j in main]
        dead_time = np.nan_to_num([summary.dead_time for summary in summaries])
        lags = np.nan_to_num([summary.time_constant for summary in summaries], posinf=np.inf)
        # A plant that is all lag can be driven far faster than it settles, as a PI controller would drive it.
        reached = np.flatnonzero(sizes.sum(axis=1) >= 1)
        swing = (reached[0] if len(reached) else len(sizes) / 2) - dead_time.min()
        by_inputs = max(_SHARE_OF_A_SWING * swing, min(swing, _FEW_SAMPLES))
        loop_time = min(lags[np.argmax(sizes.max(axis=0)[main])] / 2, by_inputs, 0.5 / (plants.growth + 1e-9))
        # Nothing is gained by a loop much faster than its dead time, and the margins are lost.
        loop_time = max(loop_time, 1.5, min(dead_time.min() / 3, lags.min()))
        rows.append((dead_time.max(), loop_time, min(lags.max(), 3 * loop_time + dead_time.max())))
    return Pace(*np.array(rows).T)


def independent_outputs(inference: Inference, wanted: Sequence[int]) -> list[int]:
    """The `wanted` modelled outputs that the inputs can hold at once, the strongest first.

    Integral action is stable only while the true gains times the model's inverse keep positive eigenvalues. An
    output is left out if the record leaves that open. Lesser doubts are the tuning's concern.
    """
    gains = scaled_gains(inference, inference.training.longest // 2)
    chosen: list[int] = []
    waiting = [i for i in wanted if CLEAR in inference.verdicts[i, inference.acting]]
    typical = np.median(gains, axis=0)
    left = typical.copy()
    while waiting and len(chosen) < len(inference.acting):
        i = max(waiting, key=lambda i: np.linalg.norm(left[i]))
        waiting.remove(i)
        loops = np.linalg.eigvals(gains[:, [*chosen, i]] @ np.linalg.pinv(typical[[*chosen, i]]))
        weakest, spread = centre_and_spread(loops.real.min(axis=1))
        if not chosen or weakest > _WEAKEST_LOOP + _ESTABLISHED * spread:
            chosen.append(i)
            left -= np.outer(left @ left[i], left[i]) / (left[i] @ left[i] + 1e-300)
    return chosen


def without_dependent_outputs(inference: Inference, objective: Objective) -> Objective:
    """The objective with no weight on outputs that the record shows no way to hold beside the others.

    One that weighs more outputs than there are inputs asks for a compromise, and stays as it is.
    """
    outputs = inference.signals.outputs
    weights = objective.sized(inference.signals.named.y.shape[1], len(inference.signals.manipulated)).Q
    wanted = controlled_outputs(inference, weights)
    independent = independent_outputs(inference, wanted) if len(wanted) <= len(inference.acting) else wanted
    if not 0 < len(independent) < len(wanted):
        return objective
    kept = np.isin(np.arange(len(weights)), [outputs[k] for k in independent])
    weights, full = weights * np.outer(kept, kept), np.ndim(objective.output_weight) == 2
    return replace(objective, output_weight=(weights if full else np.diag(weights)).tolist())


def with_all_outputs(inference: Inference, objective: Objective) -> Objective:
    """The suggested objective as it would be after a better test, if there are inputs enough for all the outputs."""
    signals = inference.signals
    if len(signals.outputs) > len(signals.manipulated):
        return objective
    return replace(objective, output_weight=usual_weights(inference))


def usual_weights(inference: Inference) -> list[float]:
    """The output weights under which each output's recorded excursions cost alike."""
    weights = np.zeros(inference.signals.named.y.shape[1])
    weights[inference.signals.outputs] = output_spans(inference) ** -2
    return rounded(weights)


def controlled_outputs(inference: Inference, output_weight: Array) -> list[int]:
    """The modelled outputs that have a weight."""
    return [k for k, i in enumerate(inference.signals.outputs) if output_weight[i, i] > 0]


def objective_for(inference: Inference, speed: float, wanted: Sequence[int] = ()) -> Objective:
    """The objective that `suggest_objective` describes; if some modelled outputs are `wanted`, for those alone."""
    outputs = independent_outputs(inference, wanted) or independent_outputs(inference, range(inference.training.ny))
    pace, spans, steps = plant_pace(inference, outputs), output_spans(inference), inference.plants.typical_steps
    loop_time = pace.loop_time / positive("speed", speed)
    longest = min(
        max(_LONGEST_HORIZON, 2 * pace.dead_time.max()),
        _limits.HORIZON,
        _limits.DECISIONS // max(inference.signals.named.y.shape[1], 1),
    )
    horizon = int(np.clip(np.ceil(np.max(pace.dead_time + np.maximum(2.5 * pace.lag, 4 * loop_time))), 10, longest))
    # For a slope s and the weights Q and R, the loop reaches 63 % after 1.75 (R / (Q s²))^(1/4) samples.
    move_weight = np.zeros(len(inference.acting))
    for i, time, aim in zip(outputs, pace.loop_time, loop_time, strict=True):
        for place, j in enumerate(inference.acting):
            start = np.nan_to_num(inference.plants.summaries[i][j].dead_time)
            slope = np.abs(steps[: int(np.ceil(start + time)) + 1, i, j]).max() / time / spans[i]
            move_weight[place] += slope**2 * (aim / 1.75) ** 4
    # An input that serves no controlled output must not be free to swing.
    relative = move_weight * input_spans(inference) ** 2
    move_weight = np.maximum(relative, 0.01 * relative.max()) / input_spans(inference) ** 2
    by_output, by_input = np.zeros(inference.signals.named.y.shape[1]), np.ones(inference.signals.named.u.shape[1])
    by_output[np.array(inference.signals.outputs)[outputs]], by_input[inference.moved] = (
        spans[outputs] ** -2,
        move_weight,
    )
    affordable = min(_MOST_MOVES, max(_MOST_DECISIONS // len(inference.signals.manipulated), 10))
    moves = None if horizon <= _FREE_MOVES else min(horizon // 2, affordable)
    return Objective(horizon, moves, rounded(by_output), rounded(by_input[inference.signals.manipulated]))


def uncontrolled(inference: Inference, objective: Objective) -> list[str]:
    """A sentence on the modelled outputs that an objective does not weigh, if there are any."""
    first = inference.signals.named
    weights = np.diag(objective.sized(first.y.shape[1], len(inference.signals.manipulated)).Q)
    names = ", ".join(repr(first.output_names[i]) for i in inference.signals.outputs if weights[i] == 0)
    return [
        f"No setpoint is followed for {names}: the record shows no way to move that independently of the rest."
    ] * bool(names)


def settles(inference: Inference) -> bool:
    """Whether the plant neither integrates nor runs away."""
    plants = inference.plants
    return not (plants.growth or any(item.ramps for row in plants.summaries for item in row))


def tested_centre(inference: Inference) -> tuple[Array, Array]:
    """The middle of the recorded inputs and outputs. A plant that does not settle rests only at its mean inputs."""
    signals, records = inference.signals, inference.training.records
    u, y = (np.vstack([getattr(record, name) for record in records]) for name in "uy")
    if inference.training.at_rest:
        u = np.vstack([inference.training.u_centre, u])
    inputs, outputs = inference.model.u_op.copy(), inference.model.y_op.copy()
    inputs[signals.inputs] = (u.min(axis=0) + u.max(axis=0)) / 2 if settles(inference) else u.mean(axis=0)
    outputs[signals.outputs] = (np.nanmin(y, axis=0) + np.nanmax(y, axis=0)) / 2
    return inputs, outputs


def trial_for(inference: Inference, objective: Objective) -> Trial:
    """Each controlled output in turn steps up and back, and then a load comes onto each moved input in turn.

    The trial lies in the middle of the tested range, and asks for about half of what the recorded inputs can do.
    """
    signals, rest = inference.signals, tested_centre(inference)[1]
    sized = objective.sized(len(rest), len(signals.manipulated))
    outputs = controlled_outputs(inference, sized.Q) or [0]
    pace, spans = plant_pace(inference, outputs), output_spans(inference)
    # A step must be within the inputs' reach in the end, and at the loop's own pace unless noise would then hide it.
    gains = np.median(scaled_gains(inference, 4 * objective.horizon), axis=0)[outputs]
    soon = int(min((pace.dead_time + pace.loop_time).max(), len(inference.plants.typical_steps) - 1))
    reach = np.abs(inference.plants.typical_steps[: soon + 1, outputs][..., inference.acting]).max(
        axis=0
    ) @ input_spans(inference)
    visible = 2 * _CLEAR_OF_THE_NOISE * np.sqrt(inference.plants.covariance.diagonal())[outputs]
    in_the_end = 1 / (np.abs(np.linalg.pinv(gains)).max(axis=0) + 1e-300)
    shares = np.clip(np.minimum(in_the_end, np.maximum(reach, visible) / spans[outputs]), 0.1, 1.0)
    steps = [
        (signals.outputs[k], float(f"{spans[k] * share / 2:.1g}")) for k, share in zip(outputs, shares, strict=True)
    ]
    for i, size in steps:
        rest[i] = round(rest[i], 1 - int(np.floor(np.log10(size)))) + 0.0
    rows = [rest, *(row for i, size in steps for row in (rest + size * (np.arange(len(rest)) == i), rest))]
    hold = max(2 * objective.horizon, int(3 * pace.response_time), 50)
    loads = [
        Load(signals.named.input_names[j], (len(rows) + place) * hold, size * (-1) ** place)
        for place, (j, size) in enumerate(zip(inference.moved, rounded(_LOAD * input_spans(inference)), strict=True))
    ]
    return Trial(np.clip(np.round(rows + [rest] * len(loads), 12), sized.y_min, sized.y_max), hold, loads=loads)


def rounded(values: Array) -> list[float]:
    return [float(f"{value:.2g}") for value in values]
