"""The fits that supply the plausible plants, each with its share of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.records.training import TrainingSet
from idcontrol.inference.posterior import sampling
from idcontrol.inference.posterior.weights import RunningLoop, model_weights
from idcontrol.inference.search.fitted import Part
from idcontrol.inference.search.groupings import Estimate, Grouping
from idcontrol.models.tapped import Block, side_by_side

_OTHER_FORMS = 0.3  # the least share of the plants that the fits by output supply, if loads on one of them lead

Drawn = list[tuple[str, Block]]
"""One plant, as its blocks with their families."""


class Component(NamedTuple):
    """A grouping with its `share` of the plants, and the `weights` of the alternatives in each of its rows."""

    grouping: Grouping
    weights: list[Array]
    share: float


class Mixture(NamedTuple):
    """The `leaders` are the models that stand for the components, the likeliest first."""

    components: list[Component]
    leaders: list[Estimate]

    @property
    def best(self) -> Estimate:
        return self.leaders[0]

    def drawn(self, rng: np.random.Generator) -> list[Drawn]:
        """Every block of a plant is drawn from its alternatives on its own."""
        counts, plants = sampling.shares(np.array([c.share for c in self.components]), sampling.DRAWS), list[Drawn]()
        for (grouping, weights, _), count in zip(self.components, counts, strict=True):
            rows = zip(grouping, weights, strict=True)
            plants += map(
                list, zip(*(_blocks(row, sampling.shares(own, count), rng) for row, own in rows), strict=True)
            )
        return plants


def by_likelihood(training: TrainingSet, groupings: Sequence[Grouping], loop: RunningLoop) -> Mixture:
    """Weigh the search's fits. A grouping is left out if the loop that ran would not have stabilised its best one."""
    weights = list(map(row_weights, groupings))
    leaders = [
        Estimate(training, [row[int(np.argmax(w))].converged() for row, w in zip(grouping, own, strict=True)])
        for grouping, own in zip(groupings, weights, strict=True)
    ]
    stable = [k for k, item in enumerate(leaders) if loop.stabilises(side_by_side(item.blocks, training.ny))]
    possible = stable or list(range(len(leaders)))
    shares = model_weights([leaders[k].fits for k in possible])
    best = leaders[possible[int(np.argmax(shares))]]
    if len(best.parts[0].origin) > 1 and possible[0] == 0:
        # Loads are tried with one or two forms of the plant, and their lead says nothing against the other forms.
        shares = (1 - _OTHER_FORMS) * shares + _OTHER_FORMS * np.eye(len(shares))[0]
    return Mixture([Component(groupings[k], weights[k], s) for k, s in zip(possible, shares, strict=True)], [best])


def row_weights(grouping: Grouping) -> list[Array]:
    """Return those of the alternatives in each row."""
    return [model_weights([[part.fitted] for part in row]) for row in grouping]


def _blocks(parts: list[Part], counts: list[int], rng: np.random.Generator) -> Drawn:
    found = [
        (part.family, Block(system, part.inputs, part.outputs))
        for part, count in zip(parts, counts, strict=True)
        for system in sampling.draw(part.fitted, count, rng)
    ]
    return [found[k] for k in rng.permutation(len(found))]
