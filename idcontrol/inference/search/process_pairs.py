"""Process models of one pair of an input and an output, from the simplest to the richest that the record supports."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.records.statements import Pair
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.process_element import Shape
from idcontrol.inference.impulse.response import CONVINCING, ImpulseResponse
from idcontrol.inference.search.coarse_record import coarsened, coarsening
from idcontrol.inference.search.fitted import quick_fit
from idcontrol.models.filtering import apply_filter

_MOST_POLES = 3
_CREEP = 3.0  # main response times: the longest lag of an element with a zero
LAGS_IN_A_RECORD = 10  # at least, beside an integrator or a drift: a longer lag would act as a second integrator
_MATCHED = 3  # main response times, over which a start is matched to the impulse response
_RINGING = 0.15  # of a response's peak: smaller swings may be noise
_MANY_GAPS = 0.1  # of the rows: with so many missing, the innovations no longer make up the noise


class Element(NamedTuple):
    """One pair's process model. `span` is the time that the pair's main response takes, and `duration` the record's.

    `ramps` tells whether the output is known to integrate some input, and `coarse` whether the element was fitted to a
    slower record.
    """

    shape: Shape
    values: dict[str, float]
    bic: float
    span: float
    duration: float
    ramps: bool
    coarse: bool

    @property
    def slowest_lag(self) -> float:
        """Zero if it has none."""
        return max((value for name, value in self.values.items() if name.startswith("lag")), default=0.0)

    @property
    def is_slow(self) -> bool:
        """Whether it has a lag that the record can hardly tell from an integrator."""
        return self.slowest_lag > self.duration / LAGS_IN_A_RECORD

    @property
    def penalty(self) -> float:
        """Its penalty beside its BIC, which tells a slow lag from an integrator only by chance.

        An output that ramps is taken to integrate all its slow inputs, and any other output none. A mixture would set
        the sign of the steady state by what happens long after the record.
        """
        return 2 * CONVINCING * (not self.ramps if self.shape.integrator else self.ramps and self.is_slow)

    def integrating(self) -> Element:
        """With an integrator of the same first slope in the place of its slowest lag."""
        *lags, slowest = sorted(value for name, value in self.values.items() if name.startswith("lag"))
        values = {name: value for name, value in self.values.items() if not name.startswith("lag")}
        values |= {f"lag{number}": lag for number, lag in enumerate(lags, start=1)}
        shape = replace(self.shape, lags=len(lags), integrator=1)
        return self._replace(shape=shape, values=values | {"gain": values["gain"] / slowest})


def best_element(elements: Sequence[Element]) -> Element:
    """By BIC, with the penalty."""
    return min(elements, key=lambda element: element.bic + element.penalty)


def pair_elements(
    training: TrainingSet, impulse: ImpulseResponse, sources: Sequence[int], first_lags: Sequence[int]
) -> list[list[Element]]:
    """For each input of `training`, the best simplest element and then all that were tried.

    The inputs are the impulse response's `sources`, and their responses show from `first_lags`.
    """
    by_pair = []
    for j, pair in enumerate(_pair_records(training, impulse, sources)):
        source, first_lag = sources[j], first_lags[j]
        # A ringing response lasts long and yet holds high frequencies.
        response_samples = 0 if _rings(impulse, source) else impulse.main_lags[source] - first_lag
        by_pair.append(
            _stepwise(coarsened(pair, coarsening(training, j, response_samples)), impulse, source, first_lag)
        )
    return by_pair


def _impulse_response(impulse: ImpulseResponse, source: int) -> Array:
    return apply_filter([1.0], impulse.denominator, impulse.responses(impulse.coefficients)[:, source])


def _rings(impulse: ImpulseResponse, source: int) -> bool:
    response = _impulse_response(impulse, source)
    return bool(np.count_nonzero(np.diff(np.sign(response[np.abs(response) > _RINGING * np.abs(response).max()]))) > 1)


def _pair_records(training: TrainingSet, impulse: ImpulseResponse, sources: Sequence[int]) -> Iterator[TrainingSet]:
    """The records of each input, with the other inputs' effects taken out of the output.

    Both signals are filtered so that the noise is one that a process model can hold: drift and sensor noise.
    """
    noise, y_scale = impulse.noise, impulse.training.y_scale[0]
    top, zeros = np.convolve(impulse.denominator, np.cumsum(noise.denominator)[:-1]), np.roots(noise.numerator)
    # The process model holds the slowest real zero itself.
    held = np.flatnonzero(zeros == zeros.real[zeros.imag == 0].max(initial=0.0))[:1]
    bottom, plain = (np.atleast_1d(np.poly(roots).real) for roots in (np.delete(zeros, held), zeros[held]))
    inputs, outputs = [], []
    for number, (record, u) in enumerate(zip(training.records, training.u, strict=True)):
        effects = apply_filter([1.0], impulse.denominator, impulse.forcings(number)[:, sources], axis=0)
        missing = np.isnan(record.y)
        if len(top) == 1 or missing.mean() >= _MANY_GAPS or training.level_known:
            inputs.append(record.u)
            outputs.append(record.y - y_scale * (effects.sum(axis=1, keepdims=True) - effects))
            continue
        # The noise is built from its innovations. Filtering it from an unknown state would leave a false transient.
        innovations = impulse.innovations(number, impulse.y[number])[0]
        y = apply_filter(top, bottom, effects, axis=0)
        y += apply_filter(plain, [1.0, -1.0], innovations)[:, None]
        first_moves = (impulse.u[number][0] * impulse.training.u_scale)[sources]
        inputs.append(apply_filter(top, bottom, u - u[0] + first_moves, axis=0))
        outputs.append(np.where(missing, np.nan, y_scale * y))
    for j in range(training.nu):
        part = training.part([j], [0])
        yield part.on(
            [old.replace(u=u[:, j], y=y[:, j]) for old, u, y in zip(part.records, inputs, outputs, strict=True)]
        )


def _stepwise(pair: TrainingSet, impulse: ImpulseResponse, source: int, first_lag: int) -> list[Element]:
    """Each element is grown from the best so far while BIC improves."""
    dt = impulse.training.dt
    longest = (impulse.main_lags[source] + 2) * dt  # a dead time that skips the main response fits only by chance
    stated = pair.pairs.get((0, 0), Pair())
    integrates = bool(stated.integrates or (impulse.denominator.sum() == 0 and stated.may_integrate))
    may_integrate = integrates or (impulse.is_slow() and stated.may_integrate)
    tried: dict[Shape, Element] = {}
    parents: set[Shape] = set()

    def attempt(shape: Shape, start: dict[str, float] | None = None) -> None:
        fit = quick_fit(pair, bounded_process(pair, [shape], [longest], longest), start).fit
        if shape not in tried or fit.bic < tried[shape].bic:
            duration = pair.longest * pair.dt
            tried[shape] = Element(shape, fit.parameters, fit.bic, longest, duration, integrates, pair.dt > dt)

    def leader(with_integrator: bool) -> Element:
        return best_element([item for item in tried.values() if with_integrator or not item.shape.integrator])

    def grow() -> None:
        # An integrator that leads at first must not keep the elements without one from growing.
        for with_integrator in (True, integrates):
            while (best := leader(with_integrator)).shape not in parents:
                parents.add(best.shape)
                for shape, start in [
                    item for item in grown_shapes(best, pair.dt, may_integrate) if item[0] not in tried
                ]:
                    with suppress(IdcontrolError):
                        attempt(shape, start)

    for shape in [Shape(1)] * (not stated.integrates) + [Shape(0, integrator=1)] * may_integrate:
        attempt(shape)
    first = leader(with_integrator=True)
    if _rings(impulse, source) and not stated.integrates:
        attempt(Shape(2, underdamped=1))  # a ringing response is too far from any lag to grow out of one
    grow()
    if source in impulse.settings and not integrates:
        # Growth takes an inverse response or a jump for dead time, and seldom finds its way back.
        response = _impulse_response(impulse, source) * impulse.training.y_scale[0] / impulse.training.u_scale[source]
        response = np.pad(response, (max(first_lag - impulse.settings[source].delay, 0), 0))
        response = response[: round(_MATCHED * longest / dt)]
        with suppress(IdcontrolError):
            attempt(Shape(2, zero=1), _lead_and_two_lags(response, first_lag, dt))
        grow()
    return [first, *tried.values()]


def _lead_and_two_lags(response: Array, first_lag: int, dt: float) -> dict[str, float]:
    """The element on a grid that is nearest to an impulse response, which starts at about `first_lag`."""
    delays = np.maximum(first_lag + np.arange(-2, 3) - 0.5, 0.5)
    delay, slow, ratio = (
        part.reshape(-1, 1) for part in np.meshgrid(delays, np.geomspace(1, len(response), 16), [0.01, 0.1, 0.3, 0.7])
    )
    fast, age = ratio * slow, np.arange(len(response)) - delay
    slow_part, fast_part = (np.exp(-np.maximum(age, 0) / lag) for lag in (slow, fast))
    # The step response is the gain times that of the lags, plus the gain and the lead times its slope.
    steps = np.stack([slow * (1 - slow_part) - fast * (1 - fast_part), slow_part - fast_part], axis=2)
    columns = np.diff(steps, axis=1, prepend=0.0) / (slow - fast)[..., None]
    sizes = np.linalg.pinv(columns) @ response
    k = int(np.argmin(np.sum((np.einsum("gtc,gc->gt", columns, sizes) - response) ** 2, axis=1)))
    times = {"lag1": fast[k, 0], "lag2": slow[k, 0], "lead": sizes[k, 1] / (sizes[k, 0] or 1.0), "delay": delay[k, 0]}
    return {"gain": sizes[k, 0]} | {name: dt * time for name, time in times.items()}


def grown_shapes(element: Element, dt: float, may_integrate: bool) -> Iterator[tuple[Shape, dict[str, float]]]:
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
        yield element.integrating()[:2]


def bounded_process(
    training: TrainingSet, shapes: Sequence[Shape], spans: Sequence[float], max_delay: float, smooth: bool = False
) -> Process:
    """With elements whose main responses take the times `spans`. A `smooth` drift passes through a lag."""
    flags: dict[str, Any] = {
        name: [bool(getattr(shape, name)) for shape in shapes] for name in ("zero", "integrator", "underdamped")
    }
    # Beside a zero, a lag far longer than the main response would fit the drift, and end in any gain. An oscillation
    # is not established unless the record holds a whole period of it, and two samples in each.
    bounds: dict[str, tuple[float | None, float]] = {}
    duration = training.longest * training.dt
    for j, (shape, span) in enumerate(zip(shapes, spans, strict=True)):
        slowest = duration / LAGS_IN_A_RECORD if shape.integrator else _CREEP * span if shape.zero else np.inf
        for name in shape.names:
            if name == "time_constant":
                fastest = training.dt / np.pi
                most = max(min(slowest, duration / (2 * np.pi)), 2 * fastest)
                bounds[parameter_name(name, training.nu, 0, j)] = (fastest, most)
            elif name == "damping":  # beyond 1 these are two lags, which have their own shape and bounds
                bounds[parameter_name(name, training.nu, 0, j)] = (None, 1.0)
            elif name.startswith("lag") and slowest < np.inf:
                bounds[parameter_name(name, training.nu, 0, j)] = (None, slowest)
    noise: dict[str, Any] = {"noise": "lag", "integrated": True} if smooth else {"noise": "integrator"}
    # A load on an integrating plant does drift like a second integrator.
    if smooth and not any(shape.integrator for shape in shapes):
        bounds[parameter_name("noise_lag", training.nu, 0)] = (None, duration / LAGS_IN_A_RECORD)
    return Process([shape.lags for shape in shapes], max_delay=max_delay, bounds=bounds or None, **noise, **flags)


def parameter_name(name: str, inputs: int, *index: int) -> str:
    """As a model of one output with so many inputs calls it."""
    return name if inputs == 1 else f"{name}[{','.join(map(str, index))}]"
