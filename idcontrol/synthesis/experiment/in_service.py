"""A small test under the running controller, of the inputs that its log cannot judge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.signals import prbs
from idcontrol.inference.changes.evidence import TOLERATED, UNTESTED, Evidence
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.posterior.verdicts import CLEAR
from idcontrol.mpc.controller import MPC
from idcontrol.synthesis.experiment.planning import TestedLoop, feedback_of, share_for_all
from idcontrol.synthesis.experiment.proposal import NextExperiment
from idcontrol.synthesis.experiment.realisation import Limited, window_points

_MAIN = 0.25  # of an output's strongest response: a weaker pair is not worth a test
_SIZE = 0.5  # of an input's standard deviation in the design's record
_RATE = 0.5  # of `du_max`, so that the controller keeps the rest
_LEAST_ROOM = 0.25  # of a signal's standard deviation in that record: with less it is taken to rest at its limit
_WANTED_ERROR = TOLERATED / 3  # the standard error of a factor, with which it is mostly known to be within tolerance
_FEWEST_SWITCHES, _MOST_SWITCHES = 12, 100
_RARE = 0.02  # of the recent rows: a signal's rarer excursions take no room from the test
_PLANTS = 9  # that keep the limits


class Doubted(NamedTuple):
    """By output and input of the models: the pairs that need a test, and how long each takes to answer."""

    pairs: Array
    paces: Array

    @property
    def inputs(self) -> list[int]:
        return list(np.flatnonzero(self.pairs.any(axis=0)).tolist())


def doubted_pairs(inference: Inference, evidence: Evidence) -> Doubted:
    """Return the main pairs of the moved inputs that the log leaves untested, or whose factor it leaves unsure."""
    signals, training = inference.signals, inference.training
    pairs, paces = np.zeros(inference.verdicts.shape, dtype=bool), np.zeros(inference.verdicts.shape)
    for k, i in enumerate(signals.outputs):
        if (own := evidence.outputs.get(i)) is None:
            continue
        sizes = (np.abs(own.output.steps).max(axis=1) * own.output.modelled)[signals.inputs] * training.u_scale
        main = (inference.verdicts[k] == CLEAR) & (sizes > _MAIN * sizes.max())
        unsure = (evidence.verdicts[i] == UNTESTED) | (own.std_errors > TOLERATED)
        suspected = np.isin(signals.inputs, [j for group in own.suspects for j in group])
        pairs[k] = (main & unsure[signals.inputs] | suspected) & np.isin(signals.inputs, inference.moved)
        paces[k] = (own.output.rises + own.output.times / 2)[signals.inputs]
    return Doubted(pairs, paces)


def small_test(inference: Inference, evidence: Evidence, doubted: Doubted, mpc: MPC, seed: int) -> NextExperiment:
    """Return a PRBS to add to the controller's moves, which lasts until those pairs can be judged.

    Its size keeps the limits, from where the signals were in the last part of the log.
    """
    signals, training, sized = inference.signals, inference.training, mpc.formulation.sized
    log = next(iter(evidence.outputs.values())).output.log
    moved, columns = inference.moved, inference.acting
    places, tested = [signals.manipulated.index(j) for j in moved], np.isin(columns, doubted.inputs)
    hold = max(round(float(np.median(doubted.paces[doubted.pairs]))), 1)
    recent = slice(-max(len(log.u) // 4, 1), None)
    values = np.hstack([log.u[recent, moved], log.y[recent, signals.outputs]])
    # An output without a recent reading is taken to be where it was in the design's record.
    values = np.where(np.isnan(values).all(axis=0), np.r_[training.u_centre[columns], training.y_centre], values)
    low = np.r_[sized.u_min[places], sized.y_min[signals.outputs]] - np.nanquantile(values, _RARE, axis=0)
    high = np.r_[sized.u_max[places], sized.y_max[signals.outputs]] - np.nanquantile(values, 1 - _RARE, axis=0)
    least = _LEAST_ROOM * np.r_[training.u_scale[columns], training.y_scale]
    resting, low, high = (low > -least) | (high < least), np.fmin(low, -least), np.fmax(high, least)

    count, rates = len(moved), _RATE * sized.du_max[places]
    sizes = np.minimum(_SIZE * training.u_scale[columns], rates * hold / 4) * tested
    signal = _ramped(prbs(_MOST_SWITCHES * hold, np.ones(count), hold, seed) * sizes, rates)
    loop = TestedLoop(inference, moved, np.ones(count), feedback_of(mpc, inference, moved))
    ends = (np.insert(end, count, side * sized.du_max[places]) for end, side in ((low, -1), (high, 1)))
    limits = tuple(np.where(end == 0, side * np.inf, end) for end, side in zip(ends, (-1, 1), strict=True))
    points = window_points(len(signal))
    plants = [Limited(loop.responses(k, points), *limits) for k in range(min(_PLANTS, len(inference.plants)))]
    signal *= share_for_all([plant.share_allowed(signal) for plant in plants])

    needed = _samples_needed(inference, evidence, doubted, plants[0].of(signal)[:, :count])
    rows = np.zeros((int(np.clip(needed, _FEWEST_SWITCHES * hold, len(signal))), len(signals.manipulated)))
    # The test ends at zero, so that the inputs do not jump when it is over.
    signal[len(rows) - hold :] = 0.0
    rows[:, places] = _ramped(signal[: len(rows)], rates)
    named = signals.named
    names = np.array([named.input_names[j] for j in moved] + [named.output_names[i] for i in signals.outputs])
    doubts = [
        f"The loop rests at a limit of {', '.join(map(repr, names[resting].tolist()))}. Let `run` play the test, "
        "since it holds the test back wherever that would pass a limit."
    ] * bool(resting.any())
    doubts += [
        "The limits leave so little room that even this test may not settle every pair. Widen them for the test."
    ] * bool(needed > len(signal))
    return NextExperiment(
        input_names=[named.input_names[j] for j in signals.manipulated],
        centre=[0.0] * rows.shape[1],
        amplitude=np.abs(rows).max(axis=0).tolist(),
        hold=hold,
        samples=len(rows),
        dt=named.dt,
        time_unit=named.time_unit,
        closed_loop=True,
        rows=rows.tolist(),
        doubts=doubts,
    )


def _samples_needed(inference: Inference, evidence: Evidence, doubted: Doubted, moves: Array) -> float:
    """Return how long the test must last, under the noise of the log, if it makes the inputs move like this."""
    signals, needed = inference.signals, [0.0]
    u = np.zeros((len(moves), signals.named.u.shape[1]))
    u[:, inference.moved] = moves
    for k in np.flatnonzero(doubted.pairs.any(axis=1)).tolist():
        own = evidence.outputs[signals.outputs[k]]
        sources = [j for j in np.array(signals.inputs)[doubted.pairs[k]].tolist() if own.output.modelled[j]]
        errors = own.output.errors_after(u, sources, own.explanation.solution)
        needed.append(len(u) * (errors.max(initial=0.0) / _WANTED_ERROR) ** 2)
    return max(needed)


def _ramped(levels: Array, rates: Array) -> Array:
    """Return the signal that follows these levels from zero, by at most the `rates` in a sample."""
    signal, value = np.empty(levels.shape), np.zeros(levels.shape[1])
    for row, level in enumerate(levels):
        signal[row] = value = value + np.clip(level - value, -rates, rates)
    return signal
