"""The process model of all the pairs of one output at once, put together from the elements that were tried for each."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from idcontrol.errors import IdcontrolError
from idcontrol.identify.impulse.response import CONVINCING, ImpulseResponse
from idcontrol.identify.selection.fitted import Fitted, quick_fit
from idcontrol.identify.selection.process_pairs import (
    LAGS_IN_A_RECORD,
    Element,
    best_element,
    bounded_process,
    parameter_name,
)
from idcontrol.identify.training import TrainingSet

Tried = Sequence[Sequence[Element]]
_SHORT_NOISE_LAG = 5  # samples: where the search for a smooth drift starts


class JointProcess(NamedTuple):
    """A fit, and its elements with the values that it found."""

    fitted: Fitted
    elements: list[Element]

    @property
    def score(self) -> float:
        """Its BIC with the elements' penalties."""
        return self.fitted.fit.bic + sum(element.penalty for element in self.elements)

    @property
    def noise_lag(self) -> float | None:
        """None for a plain drift."""
        return self.fitted.fit.parameters.get(parameter_name("noise_lag", len(self.elements), 0))


def joint_process(
    training: TrainingSet, elements: Sequence[Element], impulse: ImpulseResponse, noise_lag: float | None = None
) -> JointProcess:
    """The fit that starts from these elements; with a `noise_lag`, its drift passes through a lag that starts there."""
    deviation = np.sqrt(impulse.variance) * impulse.training.y_scale[0]
    root = np.clip(-impulse.noise.numerator[1], 0.05, 0.98) if len(impulse.noise.denominator) == 2 else 0.5
    noise = {"noise_gain": (1 - root) * deviation / np.sqrt(training.dt), "sensor_std": np.sqrt(root) * deviation}
    if noise_lag:
        noise["noise_lag"] = noise_lag
        noise["noise_gain"] *= np.sqrt(max(noise_lag / training.dt / _SHORT_NOISE_LAG, 1))  # to show as much behind it
    start = {parameter_name(name, training.nu, 0): value for name, value in noise.items()}
    names = [{name: parameter_name(name, training.nu, 0, j) for name in e.shape.names} for j, e in enumerate(elements)]
    for element, own in zip(elements, names, strict=True):
        start |= {joint: element.values[name] for name, joint in own.items()}
    longest = max(training.longest * training.dt / 4, *(1.5 * element.values["delay"] for element in elements))
    shapes, spans = [item.shape for item in elements], [item.span for item in elements]
    fitted = quick_fit(training, bounded_process(training, shapes, spans, longest, bool(noise_lag)), start)
    values = [{name: fitted.fit.parameters[joint] for name, joint in own.items()} for own in names]
    return JointProcess(fitted, [item._replace(values=found) for item, found in zip(elements, values, strict=True)])


def best_process(
    training: TrainingSet, by_pair: Tried, impulse: ImpulseResponse, simplest: JointProcess
) -> JointProcess:
    """The best that the elements tried for each pair lead to. `simplest` is the fit of their first elements."""
    best = _pruned(training, by_pair, impulse, simplest)
    if any(element.is_slow or element.shape.integrator for element in best.elements):
        return _ramping_if_better(training, best, impulse)
    return best


def _ramping_if_better(training: TrainingSet, best: JointProcess, impulse: ImpulseResponse) -> JointProcess:
    """The fit itself, or one with an integrator for each slow lag. A drift can mimic those, so they need evidence."""
    ramping = [element._replace(ramps=True) for element in best.elements]
    slow_drift = training.longest * training.dt / LAGS_IN_A_RECORD
    # The impulse response's long tails can pass for a ramp, so a lag beyond the record establishes one too.
    established = any(e.ramps or e.shape.integrator or e.slowest_lag > e.duration for e in best.elements)
    # A drift that is as slow as it may be hints at a load on an integrator.
    hinted = np.isclose(best.noise_lag or 0.0, slow_drift)
    to_beat = best._replace(elements=ramping).score if established else best.score - 2 * CONVINCING * (not hinted)
    trial, winner = [element.integrating() if element.penalty else element for element in ramping], best
    for noise_lag in dict.fromkeys([best.noise_lag, slow_drift]):
        if trial == best.elements and noise_lag == best.noise_lag:
            continue
        with suppress(IdcontrolError):
            if (rival := joint_process(training, trial, impulse, noise_lag)).score < to_beat:
                winner, to_beat = rival, rival.score
    return winner


def _pruned(training: TrainingSet, by_pair: Tried, impulse: ImpulseResponse, simplest: JointProcess) -> JointProcess:
    """The fit of each pair's best element, without the features that it does not need.

    A pair was fitted to what the impulse response leaves of the others, so its search tends to copy that model's errors.
    On a slower record it may copy those of the resampling.
    """
    elements = [best_element(tried) for tried in by_pair]
    best = simplest if elements == [tried[0] for tried in by_pair] else joint_process(training, elements, impulse)
    short_lag = min(_SHORT_NOISE_LAG, training.longest / 20) * training.dt

    def adopt_if_better(trial: list[Element], noise_lag: float | None) -> bool:
        nonlocal best
        with suppress(IdcontrolError):
            if (rival := joint_process(training, trial, impulse, noise_lag)).score < best.score:
                best = rival
                return True
        return False

    def simplify(changes: dict[int, Sequence[Element]]) -> bool:
        trial = [best_element(changes[j]) if j in changes else item for j, item in enumerate(best.elements)]
        # Slow features may have taken over a smooth drift, and can then go only if that is allowed for.
        hidden_drift = not best.noise_lag and impulse.is_slow()
        return adopt_if_better(trial, best.noise_lag) or (hidden_drift and adopt_if_better(trial, short_lag))

    adopt_if_better(best.elements, short_lag)
    if len(by_pair) == 1 and not by_pair[0][0].coarse:
        return best
    # The slow zeros of several pairs can make up for each other, so that none of them can go alone.
    if any(element.shape.zero for element in best.elements):
        simplify({j: [item for item in tried if not item.shape.zero] for j, tried in enumerate(by_pair)})
    for j, tried in enumerate(by_pair):
        if best.elements[j].penalty and (likelier := [item for item in tried if not item.penalty]):
            simplify({j: likelier})
        alike = [item for item in tried if item.penalty <= best.elements[j].penalty]
        while simpler := [item for item in alike if len(item.shape.names) < len(best.elements[j].shape.names)]:
            if not simplify({j: simpler}):
                break
    return best
