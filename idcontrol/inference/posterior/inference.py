"""From records to the posterior: clean them, search the models, weigh those and draw plausible plants."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from idcontrol._checks import Array, signal_indices
from idcontrol._parallel import Progress, phase
from idcontrol.data.durations import duration
from idcontrol.data.faults import Fault
from idcontrol.data.record import Data, as_records
from idcontrol.errors import ArgumentError, IdcontrolError
from idcontrol.identify.diagnostics.nonlinearity import Variation, find_variations
from idcontrol.identify.records.statements import Knowledge
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.measures import broken_by
from idcontrol.inference.cleaning.cycles import cycles_of, moves_only_with_cycles, shared_cycle
from idcontrol.inference.cleaning.records import describe_faults
from idcontrol.inference.nonlinear.all_outputs import NonlinearEstimate, nonlinear_estimate, usual_criterion
from idcontrol.inference.posterior import sampling
from idcontrol.inference.posterior.confounding import Confounding
from idcontrol.inference.posterior.levels import Levels
from idcontrol.inference.posterior.mixture import by_likelihood
from idcontrol.inference.posterior.plain import with_plain_models
from idcontrol.inference.posterior.signals import Reading, Signals, advanced, cleaned_signals, usable_signals
from idcontrol.inference.posterior.verdicts import CLEAR, UNCERTAIN, judge_pairs
from idcontrol.inference.posterior.weights import RunningLoop
from idcontrol.inference.search.delays import ABSENT, as_known, first_lags
from idcontrol.inference.search.groupings import Estimate, Grouping, contradicted, estimates, search, with_backlash
from idcontrol.inference.search.noise_modes import describe_cycles
from idcontrol.inference.search.plants import PlausiblePlants, Sample
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.models.tapped import Block, closed, side_by_side

_BETTER_HELD_OUT = 0.8  # of the linear model's squared errors on rows left out of both fits
_PLAIN = 0.25  # of the response: so large a variation is stated even if no model holds it
_BIAS = 0.35  # the standard deviation of the logarithm of the gains, where a disturbance may pass for a response
_SETTLING = 25  # response times


@dataclass(frozen=True, eq=False)
class Inference:
    """All that the records tell before an objective is known.

    `training`, `plants` and `verdicts` count the signals that models use, and `signals` has their places in a record.
    """

    signals: Signals
    training: TrainingSet
    estimates: list[Estimate]
    """The most likely model, which is the first of the plants, and then the best of each family."""
    plants: PlausiblePlants
    origins: list[dict[str, int]]
    """For each output, how many of the drawn plants come from which family."""
    verdicts: Array
    under_feedback: bool
    faults: list[list[Fault]]
    remarks: list[str]
    """The notes that are about no fault."""
    likeliest: InnovationModel
    """On the signals of `training`."""
    known: Knowledge
    contradictions: Sequence[str] = ()
    """Where the records speak against what is known."""
    confounding: Confounding | None = None
    """Its tests are on the search's winner, whose errors hold the least misfit."""
    variations: Sequence[Variation] = ()
    """What the test for nonlinearity has found, unless `levels` explains it or held-out rows deny it."""
    levels: Levels | None = None
    """If the plant is nonlinear. All else is still about the best linear models."""
    cycles: Array | None = None
    """What the disturbances with known periods added to the outputs of the longest record. No model holds them."""
    only_cyclic: Sequence[str] = ()
    """The doubt that remains if the inputs only moved with the cycles."""

    @property
    def notes(self) -> list[str]:
        """What was set aside or assumed."""
        return describe_faults(self.faults, self.training.records[0].input_names) + self.remarks

    @cached_property
    def acting(self) -> list[int]:
        """The manipulated inputs with a clear effect, counted among those of `training`."""
        inputs = self.signals.inputs
        return [k for k, j in enumerate(inputs) if j not in self.signals.measured and CLEAR in self.verdicts[:, k]]

    @property
    def moved(self) -> list[int]:
        """The same inputs, counted among those of the records."""
        return [self.signals.inputs[k] for k in self.acting]

    @property
    def held(self) -> list[int]:
        """The other manipulated inputs, whose effect is unknown."""
        return [j for j in self.signals.manipulated if j not in self.moved]

    @cached_property
    def model(self) -> InnovationModel:
        """The most likely model, on all the records' signals."""
        return self.signals.embedded(self.likeliest)

    def confounded(self, outputs: Sequence[int] | slice = slice(None)) -> list[str]:
        """Say where a clear effect on these outputs, of unknown gain, may hold that of a disturbance."""
        if not self.confounding:
            return []
        pairs = np.zeros(self.verdicts.shape, dtype=bool)
        pairs[outputs] = (self.verdicts == CLEAR)[outputs] & np.isin(np.arange(self.training.nu), self.acting)
        pairs &= ~_of_known_size(self.training)
        found = [*self.confounding.of_inputs(pairs)]
        # On a nonlinear plant, the errors of a linear model follow the moves in any case.
        found += [] if self.levels else self.confounding.of_errors(pairs)
        return list(self.only_cyclic or found) if pairs.any() else []

    def realized(self, number: int) -> InnovationModel:
        """One of the plausible plants, on the signals of `training` and about the same operating point."""
        matrices = self.plants.system(number).realize(self.training.nu)
        return self.likeliest.replace(**dict(zip("ABCDK", matrices, strict=True)))

    def widened(self, model: NonlinearModel) -> NonlinearModel:
        """On all the records' signals. Held inputs do nothing."""
        held = [self.signals.inputs.index(j) for j in self.held if j in self.signals.inputs]
        return model.holding(held).on_signals_of(self.model, self.signals.inputs, self.signals.outputs)


def infer(data: Data | Sequence[Data], reading: Reading, progress: Progress | None = None) -> Inference:
    """Raises `DataError` for records from which no model can be fitted."""
    records = as_records(data)
    measured = signal_indices("measured", reading.measured, records[0].input_names)
    if len(measured) == records[0].u.shape[1]:
        raise ArgumentError("The record has no manipulated input, so there is nothing to control with.")
    signals, unused = usable_signals(records, measured, reading)
    if not ((stated := bool(reading.periods)) or reading.keep_all or reading.nonlinear):
        reading = replace(reading, periods=list(filter(None, [shared_cycle(signals.longest, signals.steered)])))
    cleaned, notes = cleaned_signals(signals, reading, phase(progress, 0.0, 0.3))
    recorded, names = first_lags(cleaned), np.array(cleaned.training.records[0].input_names)
    delays = as_known(recorded, cleaned.training)
    late = (delays == 0).any(axis=0) & ~np.isin(signals.inputs, measured)
    if late.any():
        notes.append(
            f"An output answers in the very row in which {', '.join(map(repr, names[late].tolist()))} moves. It was "
            "assumed that each row was logged after its move, or that the path is faster than a sample, so that the "
            "controller sees the answer a sample later."
        )
    training, recorded = advanced(cleaned.training, late), recorded + late * (recorded != ABSENT)
    delays = as_known(recorded, training)
    groupings = search(training, cleaned.responses, delays, reading.jobs, phase(progress, 0.3, 0.9))
    groupings[0] = with_backlash(groupings[0], signals.steered)
    found = estimates(training, groupings)
    loop = RunningLoop(found[0])
    likely = by_likelihood(training, groupings, loop)
    confounding, sized = Confounding(likely.best), _of_known_size(training)
    cyclic = bool(reading.periods) and moves_only_with_cycles(signals.longest, reading.periods, signals.steered)
    tested = (delays != ABSENT) & np.isin(np.arange(training.nu), signals.steered) & ~sized
    uneven, collinear = confounding.suspect_outputs(tested)
    mixture = with_plain_models(likely, groupings[0], uneven | cyclic, collinear)
    best, rng = mixture.best, np.random.default_rng(reading.seed)
    drawn = mixture.drawn(rng)
    samples = _with_what_models_miss(best, [[block for _, block in row] for row in drawn], rng)
    stable = [sample for sample in samples if loop.stabilises(side_by_side(sample, training.ny))] if loop.closed else []
    # Where most of the plants fail the check, it is the estimate of the controller that is wrong.
    samples = stable if len(stable) > len(samples) / 2 else samples
    order = np.random.default_rng(reading.seed).permutation(len(samples))
    plants = PlausiblePlants(training, [best.blocks, *(samples[k] for k in order)], best.fit.model.covariance)
    origins = [dict(Counter(name for row in drawn for name, b in row if i in b.outputs)) for i in range(training.ny)]
    evident = (delays != ABSENT).any(axis=0)
    verdicts = judge_pairs(plants, evident, int(best.response_times.max()))
    plants = _with_common_bias(plants, suspect, rng) if (suspect := cyclic | uneven | collinear).any() else plants
    ranked = [*mixture.leaders, *(item for item in found if item.name != likely.best.name)]
    objections = contradicted(training, groupings[0], cleaned.responses, recorded, reading.jobs)
    notes += describe_cycles(best.parts, signals.named)
    evidence = plants, origins, verdicts, loop.closed or plants.growth > 0, cleaned.faults, notes + unused
    linear = Inference(signals, training, ranked, *evidence, best.fit.model, training.known, objections, confounding)
    if reading.periods:  # taking cycles out of a record relies on superposition
        return _with_cycles(linear, reading.periods, stated, cyclic)
    return _with_nonlinearity(linear, likely.best, groupings[0], evident, reading)


def _of_known_size(training: TrainingSet) -> Array:
    """Mark the pairs whose gains the user has stated."""
    marks = np.zeros((training.ny, training.nu), dtype=bool)
    for place, pair in training.pairs.items():
        marks[place] = bool(pair.gain.size)
    return marks


def _with_common_bias(plants: PlausiblePlants, suspect: Array, rng: np.random.Generator) -> PlausiblePlants:
    """Scale the `suspect` outputs of each drawn plant, for the error that all fits share and so none of them shows."""
    training, (best, *drawn) = plants.training, plants.samples
    factors = np.exp(_BIAS * sampling.normals(rng, training.ny) * (suspect & ~_of_known_size(training).any(axis=1)))
    scaled = [[sampling.with_outputs_scaled(block, factors[k]) for block in sample] for k, sample in enumerate(drawn)]
    return PlausiblePlants(training, [best, *scaled], plants.covariance)


def _with_cycles(linear: Inference, periods: Sequence[float], stated: bool, only_cyclic: bool) -> Inference:
    """A controller is to foresee the cycles that the user has `stated`. One that was found is only named."""
    signals, named = linear.signals, linear.signals.named
    given, length = (signals.longest, periods, signals.steered), duration(max(periods) * named.dt, named.time_unit)
    doubt = (
        f"The inputs only follow a cycle of {length} and answer the other signals. What a disturbance does alike in "
        "every period is taken for their effect, so the gains may be far off. Record that disturbance as an input, or "
        "move at random times."
    )
    linear = replace(linear, only_cyclic=[doubt] * only_cyclic)
    if stated:
        note = (
            f"The cycle of {length} was taken out of the record, and its figures show what is left. That tells less of "
            "responses slower than the cycle than the bands suggest."
        )
        return replace(linear, cycles=cycles_of(*given, linear.likeliest), remarks=[*linear.remarks, note])
    note = (
        f"A disturbance follows the inputs' cycle of {length}, and was taken out of the record. For a controller that "
        f"foresees it, give periods=[{max(periods) * named.dt:g}]."
    )
    return replace(linear, remarks=[*linear.remarks, note])


def _with_nonlinearity(
    linear: Inference, best: Estimate, by_output: Grouping, evident: Array, reading: Reading
) -> Inference:
    """A nonlinear model counts if the test asks for one, and it predicts held-out rows better than a linear one.

    A gain that varies with the level spreads the linear plants, however plain the effect is. So the search needs only
    an `evident` input, and a pair is also clear if the nonlinear plants agree on it at their typical level.
    """
    training, signals = linear.training, linear.signals
    variations = find_variations(best.fit.model, best.felt.records)
    suspects = training.records[0].output_names if variations or reading.nonlinear else ()
    # A nonlinear model cannot infer a rare output from another one.
    acts = linear.acting or evident[~np.isin(signals.inputs, signals.measured)].any()
    if not (suspects and acts) or training.intervals.max() > 1:
        return replace(linear, variations=variations)
    as_given = [record.part(signals.inputs, signals.outputs) for record in signals.records]
    found = nonlinear_estimate(
        as_given, training, linear.faults, by_output, suspects, usual_criterion(best), reading.jobs
    )
    time = int(best.response_times.max())
    if found and _predicts_better(found, best, min(time, training.longest // 20) + 1):
        levels = Levels(found, min(_SETTLING * time + 20, training.longest), reading.seed, training.known)
        if levels.variations():
            verdicts = linear.verdicts
            if UNCERTAIN in verdicts:
                verdicts = np.where(judge_pairs(levels.typical_plants, evident, time) == CLEAR, CLEAR, verdicts)
            return replace(linear, levels=levels, verdicts=verdicts, faults=found.faults)
    return replace(linear, variations=[item for item in variations if item.signal is None or item.share > _PLAIN])


def _predicts_better(found: NonlinearEstimate, best: Estimate, steps: int) -> bool:
    """Whether it beats both its own linear parts and the best linear model on held-out rows, over all outputs.

    A long horizon leaves few independent errors, so chance can decide it, as under a load on an integrator. So the
    model must also be no worse over a quarter of the `steps`.
    """
    horizons = steps, steps // 4 + 1
    own, linear = found.held_out(horizons)
    with suppress(IdcontrolError, np.linalg.LinAlgError):
        linear = np.minimum(linear, best.held_out(horizons))
    # It can lose more to a joint model on the other outputs than a map gains on one, so their product counts.
    far, near = np.prod(own / linear, axis=1)
    return bool(far < _BETTER_HELD_OUT and near < 1)


def _with_what_models_miss(best: Estimate, samples: list[list[Block]], rng: np.random.Generator) -> list[Sample]:
    """The plants with gains that vary as along the record, and with responses that the best model leaves out."""
    training, times, responses = best.training, best.response_times, np.abs(best.step_responses)
    sized = _of_known_size(training).any(axis=0)
    factors = np.exp(sampling.gain_spreads(best.parts, training.nu) * ~sized * sampling.normals(rng, training.nu))
    factors, hidden = np.pad(factors, ((0, 0), (0, training.ny)), constant_values=1.0), list[list[Block]]()
    # A model from another output has the effects of all inputs through that one.
    plants = [source for part in best.parts for source in part.origin or [part]]
    for part in (part for part in plants if set(part.inputs) < set(range(training.nu))):
        (i,) = part.outputs
        size = responses[: 3 * times[i] + 10, i].max() or training.y_scale[i]
        hidden += sampling.hidden_responses(training, part, size, times[i] if part.inputs else 7.0, rng)
    found = (
        [sampling.with_gains(block, factors[k]) for block in sample] + [row[k] for row in hidden]
        for k, sample in enumerate(samples)
    )
    whole = [closed(sample, training.nu, training.ny) for sample in found]
    # Each block obeys what is known of it, but a pair may pass through several.
    return [
        best.blocks
        if training.pairs and any(broken_by(side_by_side(item, training.ny), training.pairs, training.dt))
        else item
        for item in whole
    ]
