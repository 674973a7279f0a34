"""The one search over families and orders, which `select`, `posterior` and `design` share.

Each output is modelled alone, by process, Box-Jenkins and state-space models. All outputs are also modelled together,
since they may share modes. An output that is seldom measured is also modelled from the others. Every model is judged by
BIC on the same rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idcontrol._checks import Array
from idcontrol._parallel import Progress, in_parallel, phase
from idcontrol.errors import FitError, IdcontrolError
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.diagnostics.feedback import shows_feedback
from idcontrol.identify.fitting.by_output import ByOutput, of_one_output, stacked_fit
from idcontrol.identify.records.training import TrainingSet, held_out_rows
from idcontrol.identify.results.evidence import contradictions
from idcontrol.identify.results.fit import Fit
from idcontrol.identify.structures.measures import broken_by
from idcontrol.identify.structures.polynomial import ARMA
from idcontrol.inference.impulse.response import ImpulseResponse
from idcontrol.inference.search.backlash import Backlash
from idcontrol.inference.search.backlash_fits import backlash_fits
from idcontrol.inference.search.delays import ABSENT, joint_first_lags
from idcontrol.inference.search.fitted import (
    Fitted,
    Part,
    errors_ahead,
    mean_products,
    predictor_without,
    quick_fit,
    relative_bic,
    scores,
)
from idcontrol.inference.search.load_fits import load_fits
from idcontrol.inference.search.plants import PlausiblePlants
from idcontrol.inference.search.process_families import process_fits
from idcontrol.inference.search.rare_outputs import inferential_fits
from idcontrol.inference.search.state_space import family_name, shared_mode_fits, state_space_fits
from idcontrol.inference.search.state_space_starts import structure_of
from idcontrol.models.tapped import Block, closed

_SHORT_DEAD_TIME = 10  # samples
_MAIN = 0.3  # of an output's strongest response: weaker pairs do not set its response time


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model of all outputs, whose `parts` cover them in turn."""

    training: TrainingSet
    parts: Sequence[Part]

    @property
    def name(self) -> str:
        families = {part.family for part in self.parts if part.inputs} or {self.parts[0].family}
        return families.pop() if len(families) == 1 else "Best by output"

    @property
    def fits(self) -> list[Fitted]:
        return [part.fitted for part in self.parts]

    @property
    def valves(self) -> list[Backlash]:
        """The backlash that it has found, once for each input."""
        return list({valve.input: valve for fitted in self.fits if (valve := fitted.backlash)}.values())

    @cached_property
    def felt(self) -> TrainingSet:
        """The records with the inputs as they reached the plant."""
        training = self.training
        for valve in self.valves:
            training = training.on(list(map(valve.felt, training.records)))
        return training

    @cached_property
    def innovations(self) -> Array:
        """Shaped (samples, outputs), and NaN where they were not counted."""
        return np.hstack([fitted.innovations for fitted in self.fits])

    @cached_property
    def fit(self) -> Fit:
        return self._assembled([fitted.fit for fitted in self.fits])

    @cached_property
    def under_feedback(self) -> bool:
        """Whether the inputs answer the outputs."""
        return shows_feedback(self.training.u, self.training.y, self.innovations)

    @property
    def blocks(self) -> list[Block]:
        blocks = [Block(part.fitted.system, part.inputs, part.outputs) for part in self.parts]
        return closed(blocks, self.training.nu, self.training.ny)

    @cached_property
    def step_responses(self) -> Array:
        """To inputs of the recorded size, for as long as the record shows them."""
        plants = PlausiblePlants(self.training, [self.blocks], np.eye(self.training.ny))
        return plants.typical_steps * self.training.u_scale

    @cached_property
    def response_times(self) -> Array:
        """For each output, the samples in which its main responses reach 63 %, or a ramp reaches the output's size."""
        times = []
        for steps, size in zip(self.step_responses.transpose(1, 2, 0), self.training.y_scale, strict=True):
            peaks = np.minimum(np.abs(steps).max(axis=1), 3 * size)
            main = np.abs(steps[peaks >= _MAIN * peaks.max()])
            times.append(np.argmax(main >= 0.63 * peaks[peaks >= _MAIN * peaks.max(), None], axis=1).max())
        return np.maximum(times, 1)

    @property
    def horizons(self) -> Array:
        """How far ahead each output's predictions are judged: its response time, if the record holds twenty of them."""
        return np.clip(self.response_times, 2, max(self.training.longest // 20, 2))

    @property
    def is_multi_step(self) -> bool:
        """Whether some output was fitted over a horizon."""
        return any(fitted.is_multi_step for fitted in self.fits)

    def held_out(self, horizons: Sequence[int]) -> Array:
        """The sums of the squared errors on rows that were left out of the fit, by horizon and output."""
        rows, squares = held_out_rows(self.training), []
        for fitted in self.fits:
            system, innovations = predictor_without(fitted.fitter, rows)
            records = zip(innovations, rows, strict=True)
            by_record = [[errors_ahead(system, *item, steps).squares for steps in horizons] for item in records]
            squares.append(np.sum(by_record, axis=0))
        return np.hstack(squares)

    def under(self, criterion: Criterion | None, iterations: int, loose: bool = False) -> Fit:
        """The same structures under a criterion, from their one-step minima."""
        own = criterion if len(self.parts) == 1 else of_one_output(criterion)
        fitters = [fitted.fitter.continued(iterations, loose) for fitted in self.fits]
        # An output that no input moves has only a noise model, which some criteria would refuse.
        return self._assembled([fitter.under(own if fitter.training.nu else None) for fitter in fitters])

    def _assembled(self, fits: list[Fit]) -> Fit:
        if len(fits) == 1 and len(self.parts[0].inputs) == self.training.nu:
            return fits[0]
        covariance = mean_products(self.innovations)
        sizes = np.sqrt(covariance.diagonal()) + 1e-150
        structure = ByOutput([fit.structure for fit in fits], [list(part.inputs) for part in self.parts])
        return stacked_fit(structure, fits, self.training, covariance / sizes / sizes[:, None])


Alternatives = list[Part]
"""Fits of the same outputs, the best first."""
Grouping = list[Alternatives]
"""One way to divide the outputs: each alone, or all together."""


def search(
    training: TrainingSet, responses: Sequence[ImpulseResponse], delays: Array, jobs: int, progress: Progress | None
) -> list[Grouping]:
    """The fits by output, then any joint ones. `delays` holds the first lag of each pair."""
    tasks, intervals = [(training, i, responses[i], delays[i]) for i in range(training.ny)], training.intervals
    by_output = in_parallel(_fit_output, tasks, jobs, phase(progress, 0.0, 0.6))
    for i in np.flatnonzero(intervals > 1).tolist():
        by_output[i] = _with_inferential_fits(training, by_output, i)
    if intervals.max() > 1 or (delays == ABSENT).all():
        return [by_output]
    joint = [] if training.ny == 1 or _needs_pairs_of_their_own(training) else _joint_fits(training, by_output, delays)
    joint += load_fits(training, [by_output, [joint]] if joint else [by_output])
    if training.ny == 1:
        return [[_ranked(by_output[0] + joint)]]
    return [by_output, *([[_ranked(joint)]] if joint else [])]


def with_backlash(by_output: Grouping, manipulated: Sequence[int]) -> Grouping:
    """Add to each output's fits those in which its main `manipulated` input has backlash."""
    leaders = (next(part for part in row if not part.origin) for row in by_output)
    rows = zip(by_output, (backlash_fits(leader, manipulated) for leader in leaders), strict=True)
    return [_ranked(row + more) if more else row for row, more in rows]


def _joint_fits(training: TrainingSet, by_output: Grouping, delays: Array) -> Alternatives:
    incumbent = [row[0].fitted for row in by_output]
    lags, of_fits = _earliest(delays), np.full_like(delays, ABSENT)
    options = [_allowing_for_a_gentle_start(item) for item in (lags, joint_first_lags(training, lags))]
    if not (found := state_space_fits(training, options, incumbent)):
        return []
    for i, (part, *_) in enumerate(by_output):
        of_fits[i, list(part.inputs)] = _first_lags(part.fitted) if part.inputs else []
    best = found[int(np.argmin(relative_bic([[fitted] for fitted in found])))]
    found += shared_mode_fits(training, np.maximum(_earliest(of_fits), np.minimum(lags, 1)), incumbent, best)
    joint = [
        Part(family_name(structure_of(fitted), training.ny), fitted, range(training.nu), range(training.ny))
        for fitted in found
    ]
    return _ranked(joint)


def _earliest(delays: Array) -> Array:
    """Each input's first lag over the outputs on which it acts."""
    earliest = np.where(delays == ABSENT, np.inf, delays).min(axis=0)
    return np.where(np.isinf(earliest), 1, earliest).astype(int)


def estimates(training: TrainingSet, groupings: Sequence[Grouping]) -> list[Estimate]:
    """The best model of each grouping, and of each family within it; the best first."""
    found: dict[tuple[int, ...], Estimate] = {}
    for grouping in groupings:
        for family in dict.fromkeys([None, *(part.family for row in grouping for part in row)]):
            parts = [next((part for part in row if part.family == family), row[0]) for row in grouping]
            if family is None or all(part.family == family or not part.inputs for part in parts):
                found.setdefault(tuple(map(id, parts)), Estimate(training, parts))
    listed = list(found.values())
    return [listed[k] for k in np.argsort(scores([item.fits for item in listed]), kind="stable")]


def _fit_output(whole: TrainingSet, output: int, response: ImpulseResponse, delays: Array) -> Alternatives:
    sources = np.flatnonzero(delays != ABSENT).tolist()
    training, found = whole.part(sources, [output]), []
    with suppress(IdcontrolError):
        if sources:
            found = process_fits(training, response, sources, delays[sources].tolist())
        else:
            found = [("Noise alone", quick_fit(training, ARMA(0, 1, integrated=True)))]
    response.release_memory()
    parts = [Part(family, fitted, sources, [output]) for family, fitted in found]
    if parts and whole.intervals[output] > 1:  # so few readings cannot tell the modes of a black box
        return _ranked(parts)
    incumbent = [_ranked(parts)[0].fitted] if parts else []
    options = [_allowing_for_a_gentle_start(delays[sources])]
    # A smooth input hides the first lags of a response, so a short dead time may be none at all.
    options += [np.minimum(options[0], 1)] * bool(options[0].max(initial=0) <= _SHORT_DEAD_TIME)
    # Those lags are the earliest that any estimate allows, and an input of few frequencies allows any.
    options += [
        np.maximum(options[0], _allowing_for_a_gentle_start(_first_lags(item))) for item in incumbent if sources
    ]
    for fitted in state_space_fits(training, options, incumbent):
        parts.append(Part(family_name(structure_of(fitted), 1), fitted, sources, [output]))
    if not parts:
        why = (
            "obeys what is known of it. Check the statements" if training.pairs else "can be fitted. Record for longer"
        )
        raise FitError(f"No model of {training.records[0].output_names[0]!r} {why}.")
    return _ranked(parts)


def _with_inferential_fits(training: TrainingSet, by_output: Grouping, output: int) -> Alternatives:
    """The fits of a rare output, with those from other outputs that obey what is known of the whole plant."""
    found, others = list(by_output[output]), [row[0] for i, row in enumerate(by_output) if i != output]
    stated = {place: pair for place, pair in training.pairs.items() if place[0] == output}
    for sources, fitted in inferential_fits(training, output):
        part = Part("Inferred from another output", fitted, sources, [output])
        if not (stated and any(broken_by(Estimate(training, [*others, part]).blocks[0].system, stated, training.dt))):
            found.append(part)
    return _ranked(found)


def _needs_pairs_of_their_own(training: TrainingSet) -> bool:
    """A joint model can leave out no pair, and delays an input alike for all outputs."""
    earliest = np.ones((training.ny, training.nu))
    for place, pair in training.pairs.items():
        earliest[place] = np.inf if pair.absent else max(pair.first_lags(training.dt)[0], 1)
    return bool((np.isinf(earliest) | (earliest > earliest.min(axis=0))).any())


def contradicted(
    training: TrainingSet, by_output: Grouping, responses: Sequence[ImpulseResponse], delays: Array, jobs: int
) -> list[str]:
    """Where the search finds far better models if it ignores what is known. `delays` are the record's own."""
    outputs, free = sorted({i for i, _ in training.pairs}), training.knowing({})
    unbound, found = in_parallel(_fit_output, [(free, i, responses[i], delays[i]) for i in outputs], jobs), list[str]()
    for i, (leader, *_) in zip(outputs, unbound, strict=True):
        evidence = np.subtract(*relative_bic([[by_output[i][0].fitted], [leader.fitted]]))
        found += contradictions(leader.fitted.fit, training.known, np.array([evidence]))
    return found


def _first_lags(fitted: Fitted) -> Array:
    nu, system = fitted.fitter.training.nu, fitted.system
    return np.argmax(system.step_response(nu, system.reach + 2)[:, 0] != 0, axis=0)


def _allowing_for_a_gentle_start(delays: Array) -> Array:
    return np.maximum(delays - 1, np.minimum(delays, 1))


def _ranked(parts: list[Part]) -> Alternatives:
    """By their scores, with the best one run to convergence."""
    best, *rest = (parts[k] for k in np.argsort(scores([[part.fitted] for part in parts]), kind="stable"))
    return [best.converged(), *rest]
