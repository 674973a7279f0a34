"""The process model of all the pairs of one output at once, put together from the elements that were tried for each."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol.errors import IdcontrolError
from idcontrol.identify.records.statements import Pair
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.regression.long_arx import lagged
from idcontrol.inference.impulse.response import ImpulseResponse
from idcontrol.inference.search.fitted import Fitted, quick_fit, relative_bic
from idcontrol.inference.search.process_pairs import (
    LAGS_IN_A_RECORD,
    Element,
    best_element,
    bounded_process,
    grown_shapes,
    parameter_name,
)

Tried = Sequence[Sequence[Element]]
_LAGS_ABOUT, _CHANCE = 6, 0.01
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
    search.grow()
    if any(element.is_slow or element.shape.integrator for element in search.best.elements):
        search.try_integrators()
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

    def grow(self) -> None:
        """Add features to the pairs whose first lags the innovations still follow, the clearest first.

        In a short record the impulse response's errors in the other pairs can hide a feature from a pair's own search.
        """
        for j in _pairs_with_misfit(self.best) if len(self.by_pair) > 1 else ():
            elements, noise_lag = self.best.elements, self.best.noise_lag
            for shape, start in grown_shapes(elements[j], self.training.dt, False):
                grown = elements[j]._replace(shape=shape, values=start)
                self.attempt([*elements[:j], grown, *elements[j + 1 :]], noise_lag)

    def try_integrators(self) -> None:
        """An integrator in the place of each slow lag."""
        best, slow_drift = self.best, self.training.longest * self.training.dt / LAGS_IN_A_RECORD
        ramping = [element._replace(ramps=True) for element in best.elements]
        # The impulse response's long tails can pass for a ramp, so a lag beyond the record establishes one too.
        established = any(e.ramps or e.shape.integrator or e.slowest_lag > e.duration for e in best.elements)
        if established:
            self.best = self.fits[self.fits.index(best)] = best._replace(elements=ramping)
        free = [self.training.pairs.get((0, j), Pair()).may_integrate for j in range(self.training.nu)]
        trial = [e.integrating() if e.penalty and may else e for e, may in zip(ramping, free, strict=True)]
        for noise_lag in dict.fromkeys([best.noise_lag, slow_drift]):
            if trial != best.elements or noise_lag != best.noise_lag:
                self.attempt(trial, noise_lag)


def _pairs_with_misfit(found: JointProcess) -> list[int]:
    """By a score test for each input, on its lags about the dead time."""
    fitted, chances = found.fitted, []
    training, errors = fitted.fitter.training, np.nan_to_num(fitted.innovations[:, 0])
    for j, element in enumerate(found.elements):
        effect = fitted.innovations_for([0 * u for u in training.u], [u[:, [j]] - u[0, j] for u in training.u])[:, 0]
        delay = int(element.values["delay"] / training.dt)
        lags = range(max(delay - _LAGS_ABOUT, 1), delay + _LAGS_ABOUT)
        explained = np.linalg.qr(lagged(effect, lags).T)[0].T @ errors
        chances.append(special.chdtrc(len(lags), explained @ explained / np.mean(errors**2)))
    return [j for j in np.argsort(chances).tolist() if chances[j] < _CHANCE]
