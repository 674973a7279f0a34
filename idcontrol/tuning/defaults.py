"""The objective and the trial that a record suggests."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, positive
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data
from idcontrol.errors import warn
from idcontrol.identify.selection.pairs import CLEAR
from idcontrol.mpc.objective import Objective
from idcontrol.simulation.trial import Trial
from idcontrol.tuning.examination import Examination, Reading, examine

_MAIN = 0.3  # of an output's strongest response: weaker pairs do not set the pace
_LONGEST_HORIZON = 400
_WEAKEST_LOOP = 0.05  # of the loop gain that the model expects: with less an offset stays for twenty response times
NEARLY_ALL = 0.9
"""The share of the stand-ins that is left without a few freak draws."""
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


def suggest_objective(
    data: Data | Sequence[Data],
    measured: Iterable[str | int] = (),
    *,
    speed: float = 1.0,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
) -> Objective:
    """An objective without limits that suits a record. The arguments are those of `design`.

    The loop aims at twice the plant's pace, or faster where inputs of the recorded size allow. Outputs that the inputs
    cannot hold independently of the others get no weight, with a warning.

    Returns
    -------
    Objective

    Examples
    --------
    >>> idc.suggest_objective(data, speed=2).move_weight < idc.suggest_objective(data).move_weight
    True
    """
    with one_blas_thread():
        examined = examine(data, Reading(measured, operating_point, at_rest, keep_all, jobs=jobs))
        objective = objective_for(examined, speed)
    for note in uncontrolled(examined, objective):
        warn(note)
    return objective


def output_spans(examined: Examination) -> Array:
    """The size of each modelled output's excursions. After one step most rows are alike, so the range counts too."""
    y = np.vstack(examined.training.y)
    return np.maximum(examined.training.y_scale, (np.nanmax(y, axis=0) - np.nanmin(y, axis=0)) / 6)


def input_spans(examined: Examination) -> Array:
    """Half the recorded range of each moved input."""
    u = np.vstack([*examined.training.u, np.zeros(examined.training.nu)])
    return np.ptp(u[:, examined.acting], axis=0) / 2


def scaled_gains(examined: Examination, steps: int) -> Array:
    """Each stand-in's responses to the moved inputs over about so many samples, in units of the spans."""
    ensemble = examined.ensemble
    gains = ensemble.responses(np.array([1 + 2 * ensemble.growth + 1 / steps]))[:, 0].real
    return gains[..., examined.acting] * input_spans(examined) / output_spans(examined)[:, None]


def plant_pace(examined: Examination, outputs: Sequence[int]) -> Pace:
    """Of these modelled outputs."""
    ensemble, spans, rows = examined.ensemble, output_spans(examined), []
    for i in outputs:
        sizes = np.abs(ensemble.typical_steps[:, i, examined.acting]) * input_spans(examined) / spans[i]
        sizes *= examined.verdicts[i, examined.acting] == CLEAR
        main = np.flatnonzero(sizes.max(axis=0) >= _MAIN * sizes.max())
        summaries = [ensemble.summaries[i][examined.acting[j]] for j in main]
        dead_time = np.nan_to_num([summary.dead_time for summary in summaries])
        lags = np.nan_to_num([summary.time_constant for summary in summaries], posinf=np.inf)
        # A plant that is all lag can be driven far faster than it settles, by inputs no larger than the recorded ones.
        reached = np.flatnonzero(sizes.sum(axis=1) >= 1)
        by_inputs = (reached[0] if len(reached) else len(sizes) / 2) - dead_time.min()
        loop_time = min(lags[np.argmax(sizes.max(axis=0)[main])] / 2, by_inputs, 0.5 / (ensemble.growth + 1e-9))
        # Nothing is gained by a loop much faster than its dead time, and the margins are lost.
        loop_time = max(loop_time, 1.5, min(dead_time.min() / 3, lags.min()))
        rows.append((dead_time.max(), loop_time, min(lags.max(), 3 * loop_time + dead_time.max())))
    return Pace(*np.array(rows).T)


def independent_outputs(examined: Examination, wanted: Sequence[int]) -> list[int]:
    """The `wanted` modelled outputs that the inputs can hold at once on nearly every stand-in, the strongest first."""
    gains = scaled_gains(examined, examined.training.longest // 2)
    typical = np.median(gains, axis=0)
    chosen: list[int] = []
    waiting = [i for i in wanted if CLEAR in examined.verdicts[i, examined.acting]]
    left = typical.copy()
    while waiting and len(chosen) < len(examined.acting):
        i = max(waiting, key=lambda i: np.linalg.norm(left[i]))
        waiting.remove(i)
        # Integral action is stable only while the true gains times the model's inverse keep positive eigenvalues.
        loops = np.linalg.eigvals(gains[:, [*chosen, i]] @ np.linalg.pinv(typical[[*chosen, i]]))
        if not chosen or np.mean(loops.real.min(axis=1) > _WEAKEST_LOOP) >= NEARLY_ALL:
            chosen.append(i)
            left -= np.outer(left @ left[i], left[i]) / (left[i] @ left[i] + 1e-300)
    return chosen


def objective_for(examined: Examination, speed: float) -> Objective:
    """See `suggest_objective`."""
    outputs = independent_outputs(examined, range(examined.training.ny))
    pace, spans, steps = plant_pace(examined, outputs), output_spans(examined), examined.ensemble.typical_steps
    loop_time = pace.loop_time / positive("speed", speed)
    longest = min(
        max(_LONGEST_HORIZON, 2 * pace.dead_time.max()),
        _limits.HORIZON,
        _limits.DECISIONS // max(examined.records[0].y.shape[1], 1),
    )
    horizon = int(np.clip(np.ceil(np.max(pace.dead_time + np.maximum(2.5 * pace.lag, 4 * loop_time))), 10, longest))
    # For a slope s and the weights Q and R, the loop reaches 63 % after 1.75 (R / (Q s²))^(1/4) samples.
    move_weight = np.zeros(len(examined.acting))
    for i, time, aim in zip(outputs, pace.loop_time, loop_time, strict=True):
        for place, j in enumerate(examined.acting):
            start = np.nan_to_num(examined.ensemble.summaries[i][j].dead_time)
            slope = np.abs(steps[: int(np.ceil(start + time)) + 1, i, j]).max() / time / spans[i]
            move_weight[place] += slope**2 * (aim / 1.75) ** 4
    # An input that serves no controlled output must not be free to swing.
    relative = move_weight * input_spans(examined) ** 2
    move_weight = np.maximum(relative, 0.01 * relative.max()) / input_spans(examined) ** 2
    by_output, by_input = np.zeros(examined.records[0].y.shape[1]), np.ones(examined.records[0].u.shape[1])
    by_output[np.array(examined.outputs)[outputs]], by_input[examined.moved] = spans[outputs] ** -2, move_weight
    affordable = min(_MOST_MOVES, max(_MOST_DECISIONS // len(examined.manipulated), 10))
    moves = None if horizon <= _FREE_MOVES else min(horizon // 2, affordable)
    return Objective(horizon, moves, _rounded(by_output), _rounded(by_input[examined.manipulated]))


def uncontrolled(examined: Examination, objective: Objective) -> list[str]:
    """A sentence on the modelled outputs that an objective does not weigh, if there are any."""
    first = examined.records[0]
    weights = np.diag(objective.sized(first.y.shape[1], len(examined.manipulated)).Q)
    names = ", ".join(repr(first.output_names[i]) for i in examined.outputs if weights[i] == 0)
    return [
        f"No setpoint is followed for {names}: the record shows no way to move that independently of the rest."
    ] * bool(names)


def trial_for(examined: Examination, objective: Objective, rest: Array) -> Trial:
    """From `rest`, each controlled output in turn steps up and back, by as much as the recorded inputs can do."""
    sized = objective.sized(len(rest), len(examined.manipulated))
    outputs = [k for k, i in enumerate(examined.outputs) if sized.Q[i, i] > 0] or [0]
    pace, spans = plant_pace(examined, outputs), output_spans(examined)
    gains = np.median(scaled_gains(examined, 4 * objective.horizon), axis=0)[outputs]
    shares = np.clip(1 / (np.abs(np.linalg.pinv(gains)).max(axis=0) + 1e-300), 0.1, 1.0)
    rest = rest.copy()
    steps = [(examined.outputs[k], float(f"{spans[k] * share:.1g}")) for k, share in zip(outputs, shares, strict=True)]
    for i, size in steps:
        rest[i] = round(rest[i], 1 - int(np.floor(np.log10(size)))) + 0.0
    rows = [rest, *(row for i, size in steps for row in (rest + size * (np.arange(len(rest)) == i), rest))]
    hold = max(2 * objective.horizon, int(3 * pace.response_time), 50)
    return Trial(np.clip(np.round(rows, 12), sized.y_min, sized.y_max), hold)


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.2g}") for value in values]
