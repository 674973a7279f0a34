"""Parametric models of one output with integrating noise, each pair at the order that the record supports."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from idcontrol._checks import Array
from idcontrol.errors import FitError, IdcontrolError
from idcontrol.identify.fitting import ITERATIONS_WHEN_SCREENING, Fitter
from idcontrol.identify.result import Fit, information_criteria
from idcontrol.identify.selection.impulse_response import CONVINCING, FlexibleModel
from idcontrol.identify.selection.instability import AS_GOOD
from idcontrol.identify.selection.noise import Noise
from idcontrol.identify.structures.base import Method, Structure
from idcontrol.identify.structures.polynomial import ARMA, ARMAX, ARX, BJ
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.process_element import Shape, sample_element
from idcontrol.identify.training import TrainingSet

FIRST_ORDER, PROCESS, BOX_JENKINS, EQUATION = "First order", "Process", "Box-Jenkins", "ARMAX"

_MOST_POLES = 3
_CREEP = 3.0  # main response times: the longest lag of an element with a zero
_MOST_INPUTS_FOR_ARMAX = 4  # its one denominator must hold the poles of all pairs
_RINGING = 0.15  # of a response's peak: smaller swings may be noise
_SETTLINGS = 10  # time constants that a record must hold to tell a slow pole from a drift
_FEW_GAPS = 0.9  # share of measured rows, above which interpolation does not distort the noise


class Fitted(NamedTuple):
    """A fit, and the fitter that can go on from it."""

    fitter: Fitter
    fit: Fit

    @property
    def drifts_in_disguise(self) -> bool:
        """Whether a model without drift spends a pole on one. The plant shares it, which leaves its gain to chance."""
        structure, slowest = self.fit.structure, np.abs(self.fit.model.poles - 1).min(initial=1.0)
        stationary = isinstance(structure, Structure) and not structure.integrated
        return stationary and bool(slowest * self.fitter.training.longest < _SETTLINGS)


class _Element(NamedTuple):
    """One pair's process model, with the noise that it leaves."""

    shape: Shape
    values: dict[str, float]
    bic: float
    span: float


def quick_fit(training: TrainingSet, structure: Method, start: Mapping[str, float] | None = None) -> Fitted:
    """A one-step fit with a screening's effort."""
    fitter = Fitter(training, structure, ITERATIONS_WHEN_SCREENING, 2, start, rough=True)
    return Fitted(fitter, fitter.under(None))


def fit_families(
    training: TrainingSet, flexible: FlexibleModel, sources: Sequence[int], delays: Sequence[int]
) -> dict[str, Fitted]:
    """One fit of each family that suits the output, the best by BIC first.

    `training` holds the output and the inputs that act on it. They are the flexible model's `sources`, and show
    after `delays`. Richer families are tried only while the flexible model predicts better than those so far.
    """
    if not training.nu:
        return {PROCESS: quick_fit(training, ARMA(0, 1, integrated=True))}
    found: dict[str, Fitted] = {}

    def attained() -> bool:
        least = min((fitted.fit.model.covariance[0, 0] for fitted in found.values()), default=np.inf)
        return bool(
            np.log(least / flexible.variance / flexible.training.y_scale[0] ** 2) < AS_GOOD / training.observed[0]
        )

    if np.abs(np.roots(flexible.denominator)).max(initial=0.0) < 1 + 1e-6:
        with suppress(IdcontrolError):
            ladders = [
                _ladder(_pair(training, flexible, sources, j), flexible, source) for j, source in enumerate(sources)
            ]
            simplest, best = [ladder[0] for ladder in ladders], [min(ladder, key=lambda e: e.bic) for ladder in ladders]
            found[FIRST_ORDER] = found[PROCESS] = _joint_process(training, simplest, flexible)
            if best != simplest:
                found[PROCESS] = _joint_process(training, best, flexible)
            if not (attained() or any(element.shape.integrator for element in best)):
                found[BOX_JENKINS] = _box_jenkins(training, best, flexible.noise, delays)
    if not found or (not attained() and training.nu <= _MOST_INPUTS_FOR_ARMAX):
        found[EQUATION] = _armax(training, delays)
    scores = information_criteria([fitted.fit for fitted in found.values()])
    return {name: found[name] for _, name in sorted(zip((bic for _, bic in scores), found, strict=True))}


def _pair(training: TrainingSet, flexible: FlexibleModel, sources: Sequence[int], chosen: int) -> TrainingSet:
    """The records of one input, with the other inputs' effects taken out of the output.

    Both signals are filtered so that the noise is one that a process model can hold: drift and sensor noise.
    """
    part, others = training.part([chosen], [0]), [j for j in sources if j != sources[chosen]]
    noise, records = flexible.noise, []
    top, zeros = np.cumsum(noise.denominator)[:-1], np.roots(noise.numerator)
    # The process model holds the slowest real zero itself. Filtering by it would leave a long false transient.
    bottom = np.poly(np.delete(zeros, np.flatnonzero(zeros == zeros.real[zeros.imag == 0].max(initial=0.0))[:1])).real
    for number, (record, u) in enumerate(zip(part.records, part.u, strict=True)):
        effect = signal.lfilter([1.0], flexible.denominator, flexible.forcings(number)[:, others].sum(axis=1))
        y = record.y[:, 0] - flexible.training.y_scale[0] * effect
        seen = np.flatnonzero(~np.isnan(y))
        if len(top) > 1 and len(seen) > _FEW_GAPS * len(y) and not part.level_known:
            filled = np.interp(np.arange(len(y)), seen, y[seen])
            y, u = (signal.lfilter(top, np.atleast_1d(bottom), values - values[0], axis=0) for values in (filled, u))
            record, y = record.replace(u=u), np.where(np.isnan(record.y[:, 0]), np.nan, y)
        records.append(record.replace(y=y))
    return part.on(records)


def _ladder(pair: TrainingSet, flexible: FlexibleModel, source: int) -> list[_Element]:
    """Process models of one pair, from the simplest, each grown from the best so far while BIC improves."""
    longest = (flexible.main_lags[source] + 2) * pair.dt  # a dead time that skips the main response fits only by chance
    integrates = bool(flexible.denominator.sum() == 0)
    may_integrate = integrates or flexible.is_slow()
    tried: dict[Shape, _Element] = {}

    def attempt(shape: Shape, start: dict[str, float] | None = None) -> None:
        fit = quick_fit(pair, _process(pair, [shape], [longest], longest), start).fit
        # An integrator saves a parameter, so BIC alone would take every lag that is hard to measure for one.
        bic = fit.bic + 2 * CONVINCING * (shape.integrator and not integrates)
        if shape not in tried or bic < tried[shape].bic:
            tried[shape] = _Element(shape, fit.parameters, bic, longest)

    for shape in [Shape(1), *[Shape(0, integrator=1)] * may_integrate]:
        attempt(shape)
    first = min(tried.values(), key=lambda element: element.bic)
    response = signal.lfilter([1.0], flexible.denominator, flexible.responses(flexible.coefficients)[:, source])
    if np.count_nonzero(np.diff(np.sign(response[np.abs(response) > _RINGING * np.abs(response).max()]))) > 1:
        attempt(Shape(2, underdamped=1))  # a ringing response is too far from any lag to grow out of one
    parent = None
    while (best := min(tried.values(), key=lambda element: element.bic)) is not parent:
        parent, known = best, set(tried)
        for shape, start in _grown(best, pair.dt, may_integrate):
            if shape not in known:
                with suppress(IdcontrolError):
                    attempt(shape, start)
    return [first, *tried.values()]


def _grown(element: _Element, dt: float, may_integrate: bool) -> Iterator[tuple[Shape, dict[str, float]]]:
    """The shapes with one more feature, each with a start near this element."""
    shape, values = element[:2]
    lags = sorted(value for name, value in values.items() if name.startswith("lag"))
    slowest = max([*lags, values.get("time_constant", 0.0), dt])

    def start(lags: Sequence[float], **changes: float) -> dict[str, float]:
        return values | {f"lag{number}": lag for number, lag in enumerate(lags, start=1)} | changes

    # A simple model has taken further lags and an inverse response for dead time.
    taken = float(np.clip(values["delay"] / 2, 0.3 * dt, slowest / 2))
    delay = max(values["delay"] - taken, 0.1 * dt)
    if shape.states < _MOST_POLES:
        yield replace(shape, lags=shape.lags + 1), start([taken, *lags], delay=delay)
    if not shape.zero:  # only beside two poles, so that no input acts at once
        extra = [taken] * (shape.states < 2)
        grown = replace(shape, lags=shape.lags + len(extra), zero=1)
        yield grown, start([*extra, *lags], lead=-taken, delay=max(delay - taken, 0.1 * dt))
        if shape.states < _MOST_POLES:  # a slow pole that a zero nearly cancels, as in a slow creep or an overshoot
            yield replace(shape, lags=shape.lags + 1, zero=1), start([*lags, 3 * slowest], lead=3 * slowest)
    if len(lags) >= 2 and not shape.underdamped:
        yield replace(shape, underdamped=1), start(lags[:-2], time_constant=np.sqrt(lags[-1] * lags[-2]), damping=0.9)
    if may_integrate and lags and not shape.integrator:
        yield replace(shape, lags=shape.lags - 1, integrator=1), start(lags[:-1], gain=values["gain"] / lags[-1])


def _process(training: TrainingSet, shapes: Sequence[Shape], spans: Sequence[float], max_delay: float) -> Process:
    """`spans` are the times that the pairs' main responses take."""
    flags: dict[str, Any] = {
        name: [bool(getattr(shape, name)) for shape in shapes] for name in ("zero", "integrator", "underdamped")
    }
    # Beside an integrator, a lag as long as the record would be a second one. Beside a zero, a lag far longer than
    # the main response would fit the drift, and end in any gain. An oscillation is not
    # established unless the record holds a whole period of it.
    bounds, duration = {}, training.longest * training.dt
    for j, (shape, span) in enumerate(zip(shapes, spans, strict=True)):
        slowest = duration / 10 if shape.integrator else _CREEP * span if shape.zero else np.inf
        for name in (name for name in shape.names if name.startswith(("lag", "time_constant"))):
            if (most := min(slowest, duration / (2 * np.pi)) if name == "time_constant" else slowest) < np.inf:
                bounds[_name(name, training.nu, 0, j)] = (None, most)
    return Process([shape.lags for shape in shapes], "integrator", max_delay=max_delay, bounds=bounds or None, **flags)


def _name(name: str, inputs: int, *index: int) -> str:
    return name if inputs == 1 else f"{name}[{','.join(map(str, index))}]"


def _joint_process(training: TrainingSet, elements: Sequence[_Element], flexible: FlexibleModel) -> Fitted:
    deviation = np.sqrt(flexible.variance) * flexible.training.y_scale[0]
    root = np.clip(-flexible.noise.numerator[1], 0.05, 0.98) if len(flexible.noise.denominator) == 2 else 0.5
    start = {
        _name("noise_gain", training.nu, 0): (1 - root) * deviation / np.sqrt(training.dt),
        _name("sensor_std", training.nu, 0): np.sqrt(root) * deviation,
    }
    for j, (shape, values, *_) in enumerate(elements):
        start |= {_name(name, training.nu, 0, j): values[name] for name in shape.names}
    longest = max(training.longest * training.dt / 4, *(1.5 * element.values["delay"] for element in elements))
    return quick_fit(
        training,
        _process(training, [item.shape for item in elements], [item.span for item in elements], longest),
        start,
    )


def _box_jenkins(training: TrainingSet, elements: Sequence[_Element], noise: Noise, delays: Sequence[int]) -> Fitted:
    """The process models with their sampled poles and zeros set free, under the flexible model's noise."""
    polynomials: dict[tuple[str, int], Array] = {}
    first_lags = []
    for j, (shape, named, *_) in enumerate(elements):
        values = np.array([named[name] for name in shape.names])
        (lag, matrix, _), n = sample_element(shape, values, training.dt, differentiate=False), shape.states
        bottom = np.poly(matrix[1:, :n])
        newer, older = (np.poly(matrix[1:, :n] - matrix[1:, [k]] @ matrix[:1, :n]) - bottom for k in (n, n + 1))
        first_lags.append(lag + 1 if delays[j] or lag > 2 else 0)
        top = np.append(newer[1:], 0.0) + older
        polynomials["b", j], polynomials["f", j] = np.pad(top, (lag + 1 - first_lags[j], 0)), bottom[1:]
    polynomials["c", 0], polynomials["d", 0] = noise.numerator[1:], np.cumsum(noise.denominator)[1:-1]
    start = {
        _name(f"{letter}{place}", training.nu, 0, j): value
        for (letter, j), coefficients in polynomials.items()
        for place, value in enumerate(coefficients.tolist(), start=1)
    }
    nb, nf = ([len(polynomials[letter, j]) for j in range(training.nu)] for letter in "bf")
    structure = BJ(nb, len(polynomials["c", 0]), len(polynomials["d", 0]), nf, first_lags, integrated=True)
    return quick_fit(training, structure, start)


def _armax(training: TrainingSet, delays: Sequence[int]) -> Fitted:
    """The best of rising orders. It alone of the families can hold an unstable plant."""
    earlier = [max(delay - 1, min(delay, 1)) for delay in delays]  # a response that starts gently shows late
    found: list[Fitted] = []
    for order in range(1, 7):
        with suppress(IdcontrolError):
            found.append(quick_fit(training, ARMAX(order, order + 2, order + 1, earlier, integrated=True)))
        if len(found) > 2 and found[-1].fit.bic > min(fitted.fit.bic for fitted in found[:-1]):
            break
    if not found:
        with suppress(IdcontrolError):
            return quick_fit(training, ARX(1, 1, list(delays), integrated=True))
        raise FitError(f"No model of {training.records[0].output_names[0]!r} can be fitted. Record for longer.")
    scores = information_criteria([fitted.fit for fitted in found])
    return found[int(np.argmin([bic for _, bic in scores]))]
