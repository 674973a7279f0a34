"""Pairs of a plant replaced or removed, with all else as it was."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import signal_indices
from idcontrol.errors import ArgumentError
from idcontrol.identify.records.statements import pair_name
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.posterior.verdicts import ABSENT, CLEAR
from idcontrol.inference.search.plants import PlausiblePlants, Sample
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import driven_states, plant_radius, spectral_radius
from idcontrol.models.tapped import Block, TappedSystem, side_by_side, without_delay_states
from idcontrol.models.transfer import Transfer, TransferMatrix


def pair_edit(inference: Inference, output: str | int, source: str | int, response: Any) -> tuple[PairEdit, str]:
    """From the user's arguments, with a sentence that says what it does."""
    signals, named = inference.signals, inference.signals.named
    (i,), (j,) = (
        signal_indices("output", [output], named.output_names),
        signal_indices("input", [source], named.input_names),
    )
    name = pair_name(named.output_names[i], named.input_names[j])
    if not isinstance(response, Transfer | None):
        raise ArgumentError(
            f"The response must be one such as Transfer.lags(2, 10, delay=3), or None, not {response!r}."
        )
    if inference.levels or i not in signals.outputs or j not in signals.inputs:
        why = "the plant is nonlinear" if inference.levels else "one of those signals does not vary in the record"
        raise ArgumentError(f"A design cannot change {name} alone, since {why}.")
    system = TransferMatrix(response).sampled(named.dt) if response else None
    if system and spectral_radius(system.A) > 1 + 1e-9:
        raise ArgumentError(f"An unstable element for {name} would have no predictor. Design again from a test of it.")
    place = signals.inputs.index(j)
    system = system and TappedSystem(system.A, system.B, system.C, system.D, tuple((place, k) for _, k in system.taps))
    done = "removed" if system is None else "replaced by a given one, which counts as exact"
    done += ", in the place of what was stated" * ((named.output_names[i], named.input_names[j]) in inference.known)
    return PairEdit(signals.outputs.index(i), (place,), system), f"After the fit, {name} was {done}."


def part_of(system: TappedSystem, output: int, sources: tuple[int, ...]) -> TappedSystem:
    """Return the response of one output to some inputs, with its own states alone. The inputs keep their numbers."""
    columns = [k for k, (j, _) in enumerate(system.taps) if j in sources]
    A, B, C, D = system.A, system.B[:, columns], system.C[[output]], system.D[[output]][:, columns]
    kept = driven_states(A, B) & driven_states(A.T, C.T)
    used = np.flatnonzero(np.vstack([B[kept], D]).any(axis=0))
    taps = tuple(system.taps[columns[k]] for k in used)
    return TappedSystem(A[kept][:, kept], B[kept][:, used], C[:, kept], D[:, used], taps)


class PairEdit(NamedTuple):
    """The new `response` of an output to some inputs, or None. All count the signals that models use.

    A function takes the old response to the new one. It keeps the old states first, so that no mode is copied.
    """

    output: int
    sources: tuple[int, ...]
    response: TappedSystem | Callable[[TappedSystem], TappedSystem] | None

    def of_sample(self, sample: Sample) -> Sample:
        kept = [item for block in sample for item in self._of_block(block)]
        if not isinstance(self.response, TappedSystem):
            return kept
        return [*kept, Block(self.response, range(max(self.sources) + 1), [self.output])]

    def _of_block(self, block: Block) -> list[Block]:
        """Where other outputs share the pairs' states, the difference is added as a block of its own."""
        system, inputs, outputs = block
        sources = tuple(place for place, j in enumerate(inputs) if j in self.sources)
        if not sources or self.output not in outputs:
            return [block]
        i = list(outputs).index(self.output)
        own, others = (driven_states(system.A.T, rows.T) for rows in (system.C[[i]], np.delete(system.C, i, axis=0)))
        columns = np.array([source in sources for source, _ in system.taps], dtype=bool)
        if system.B[own & others][:, columns].any():
            pair = part_of(system, i, sources)
            return [block, Block(self._after(replace(pair, B=-pair.B, D=-pair.D), pair), inputs, [self.output])]
        B, D = system.B * np.outer(own, columns), system.D * np.outer(np.arange(len(outputs)) == i, columns)
        taps = tuple(compress(system.taps, columns))
        pair = TappedSystem(system.A, B[:, columns], system.C, D[:, columns], taps)
        return [block._replace(system=self._after(replace(system, B=system.B - B, D=system.D - D), pair))]

    def _after(self, rest: TappedSystem, pair: TappedSystem) -> TappedSystem:
        """Return the `rest` with what a function makes of the `pair`, which has the same states."""
        if not callable(self.response):
            return rest
        new = self.response(pair)
        taps, below = tuple(sorted({*rest.taps, *new.taps})), ((0, len(new.A) - len(rest.A)), (0, 0))
        new, old = new.on_taps(taps), rest.on_taps(taps)
        return TappedSystem(new.A, new.B + np.pad(old.B, below), new.C, new.D + old.D, taps, np.pad(rest.K, below))


def as_sample(model: InnovationModel) -> Sample:
    (ny, nu), system = model.D.shape, without_delay_states(model.A, model.B, model.C, model.D, model.K)[0]
    return [Block(system, range(nu), range(ny))]


def edited_sample(sample: Sample, edits: Sequence[PairEdit]) -> Sample:
    """Edits copy modes. A copy of one that grows, as a fitted integrator may, is merged, or no loop would be stable."""
    for edit in edits:
        sample = edit.of_sample(sample)
    if sum(plant_radius(block.system.A, block.system.B) > 1 for block in sample) < 2:
        return sample
    nu, ny = (1 + max(max(places, default=0) for places in own) for own in list(zip(*sample, strict=True))[1:])
    return [Block(side_by_side(sample, ny).observable_part(), range(nu), range(ny))]


def edited_model(model: InnovationModel, edits: Sequence[PairEdit]) -> InnovationModel:
    ny, nu = model.D.shape
    matrices = side_by_side(edited_sample(as_sample(model), edits), ny).realize(nu)
    return model.replace(**dict(zip("ABCDK", matrices, strict=True)))


def edited_inference(inference: Inference, edits: Sequence[Sequence[PairEdit]]) -> Inference:
    """Apply each plausible plant's own `edits`. Those settle a pair's verdict, and replace what was stated of it."""
    old, verdicts, named = inference.plants, inference.verdicts.copy(), inference.training.records[0]
    known = dict(inference.known)
    for edit in edits[0]:
        verdicts[edit.output, list(edit.sources)] = ABSENT if edit.response is None else CLEAR
        for j in edit.sources:
            known.pop((named.output_names[edit.output], named.input_names[j]), None)
    training, likeliest = inference.training.knowing(known), edited_model(inference.likeliest, edits[0])
    plants = PlausiblePlants(training, list(map(edited_sample, old.samples, edits)), old.covariance)
    return replace(inference, training=training, plants=plants, verdicts=verdicts, likeliest=likeliest, known=known)
