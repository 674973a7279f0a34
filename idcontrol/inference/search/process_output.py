"""The process model of all the pairs of one output at once, put together from the elements that were tried for each."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from idcontrol.errors import IdcontrolError
from idcontrol.identify.records.training import TrainingSet
from idcontrol.inference.impulse.response import ImpulseResponse
from idcontrol.inference.search.fitted import Fitted, quick_fit, relative_bic
from idcontrol.inference.search.process_pairs import (
    Element,
    best_element,
    bounded_process,
    parameter_name,
)

Tried = Sequence[Sequence[Element]]
_SHORT_NOISE_LAG = 5  # samples: where the search for a smooth drift starts


class JointProcess(NamedTuple):
    """A fit, and its elements with the values that it found."""

    fitted: Fitted
    elements: list[Element]

    @property
    def penalty(self) -> float:
        """The penalty of its elements beside its BIC."""
        return sum(element.penalty for element in self.elements)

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


def process_models(training: TrainingSet, by_pair: Tried, impulse: ImpulseResponse) -> list[JointProcess]:
    """The fits that each pair's elements lead to. The first has the simplest elements, and the last is the best."""
    search = _Search(training, by_pair, impulse)
    search.prune()
    return [*(item for item in search.fits if item is not search.best or item is search.fits[0]), search.best]


class _Search:
    """The fits so far, and the best of them."""

    def __init__(self, training: TrainingSet, by_pair: Tried, impulse: ImpulseResponse) -> None:
        self.training, self.by_pair, self.impulse = training, by_pair, impulse
        self.best = joint_process(training, [tried[0] for tried in by_pair], impulse)
        self.fits = [self.best]

    def attempt(self, elements: list[Element], noise_lag: float | None, whatever_its_bic: bool = False) -> bool:
        """Fit these elements, and tell whether they have become the best."""
        with suppress(IdcontrolError):
            self.fits.append(candidate := joint_process(self.training, elements, self.impulse, noise_lag))
            scores = relative_bic([[candidate.fitted], [self.best.fitted]])
            if whatever_its_bic or scores[0] + candidate.penalty < scores[1] + self.best.penalty:
                self.best = candidate
        return self.best is self.fits[-1]

    def prune(self) -> None:
        """Fit each pair's best element, and take out the features that it does not need.

        A pair was fitted to what the impulse response leaves of the others, so its search tends to copy that model's
        errors. On a slower record it may copy those of the resampling.
        """
        by_pair, training = self.by_pair, self.training
        elements, short_lag = (
            list(map(best_element, by_pair)),
            min(_SHORT_NOISE_LAG, training.longest / 20) * training.dt,
        )
        if elements != [tried[0] for tried in by_pair]:
            self.attempt(elements, None, whatever_its_bic=True)
        self.attempt(self.best.elements, short_lag)

        def simplify(changes: dict[int, Sequence[Element]]) -> bool:
            trial = [best_element(changes[j]) if j in changes else item for j, item in enumerate(self.best.elements)]
            # Slow features may have taken over a smooth drift, and can then go only if that is allowed for.
            hidden_drift = not self.best.noise_lag and self.impulse.is_slow()
            return self.attempt(trial, self.best.noise_lag) or (hidden_drift and self.attempt(trial, short_lag))

        if len(by_pair) == 1 and not by_pair[0][0].coarse:
            return
        # The slow zeros of several pairs can make up for each other, so that none of them can go alone.
        if any(element.shape.zero for element in self.best.elements):
            simplify({j: [item for item in tried if not item.shape.zero] for j, tried in enumerate(by_pair)})
        for j, tried in enumerate(by_pair):
            if self.best.elements[j].penalty and (likelier := [item for item in tried if not item.penalty]):
                simplify({j: likelier})
            alike = [item for item in tried if item.penalty <= self.best.elements[j].penalty]
            while simpler := [item for item in alike if len(item.shape.names) < len(self.best.elements[j].shape.names)]:
                if not simplify({j: simpler}):
                    break
