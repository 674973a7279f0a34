"""The stand-in plants of all outputs together, and the noise that the record shows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.identify.diagnostics.step_summary import StepSummary, summarise_step
from idcontrol.identify.training import TrainingSet
from idcontrol.models.linear import square_root, transfer_at
from idcontrol.models.tapped import TappedSystem
from idcontrol.tuning.stand_ins import DRAWS, Draws, StandIns, SystemDraws

_LONGEST_RESPONSE = 4000
_FAST = 0.5  # poles within this radius turn the phase too gently to upset the count of unstable roots


class Ensemble:
    """The plants that the records leave plausible.

    They are put together from the `blocks`, one for each output, but some are draws of `joint` models of all outputs.
    `origins` names the model at each such place. The first plant is a best fit, and `covariance` is that of its
    innovations.
    """

    def __init__(
        self,
        training: TrainingSet,
        blocks: Sequence[StandIns],
        covariance: Array,
        joint: SystemDraws | None = None,
        origins: Mapping[int, str] | None = None,
    ) -> None:
        self.training, self.blocks, self.covariance = training, blocks, covariance
        self.joint, self.origins = joint, dict(origins or {})

    @property
    def places(self) -> list[int]:
        """Of the joint models' plants among all."""
        return list(self.origins)

    def responses(self, z: Array) -> Array:
        """G(z), shaped (draws, points, outputs, inputs)."""
        return self._gathered(lambda draws: draws.responses(z))

    def step_responses(self, steps: int) -> Array:
        """Shaped (draws, steps, outputs, inputs)."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._gathered(lambda draws: draws.step_responses(steps))

    def band(self, steps: int) -> Array:
        """The lower and upper edges of the step responses, without the outermost plant on each side."""
        with np.errstate(invalid="ignore"):
            return np.quantile(self.step_responses(steps), [0.03, 0.97], axis=0)

    @cached_property
    def poles(self) -> list[Array]:
        """Of each plant."""
        by_block = [[poles for group in block.groups for poles in group.poles()] for block in self.blocks]
        pairs = list(zip(by_block, self.blocks, strict=True))
        found = [np.concatenate([poles[block.order[draw]] for poles, block in pairs]) for draw in range(DRAWS)]
        for place, poles in zip(self.places, self.joint.poles() if self.joint else (), strict=True):
            found[place] = poles
        return found

    def denominators(self, z: Array) -> Array:
        """The characteristic polynomial of each plant, without its fast poles; shaped (draws, points)."""
        return np.array([np.prod(1 - poles[np.abs(poles) > _FAST] / z[:, None], axis=1) for poles in self.poles])

    def noise_responses(self, z: Array) -> Array:
        """From unit white noise to the outputs, shaped (points, outputs, outputs)."""
        A, K, C = (linalg.block_diag(*(getattr(system, name) for system in self._best_fits)) for name in "AKC")
        return transfer_at(A, K, C, np.eye(len(C)), z) @ square_root(self.covariance)

    @cached_property
    def sensor_variance(self) -> Array:
        """The white floor of each noise spectrum, which is taken to be the sensor's and so not to count as cost."""
        spectra = np.sum(np.abs(self.noise_responses(np.exp(1j * np.linspace(0.3, np.pi, 50)))) ** 2, axis=2)
        return np.minimum(spectra.min(axis=0), np.diag(self.covariance))

    @cached_property
    def growth(self) -> float:
        """By how much the fastest unstable pole of the best fits exceeds 1, if it shows within the record."""
        growth = np.abs(self.poles[0]).max(initial=0.0) - 1
        return float(growth) if growth > 3 / self.training.longest else 0.0

    @cached_property
    def typical_steps(self) -> Array:
        """The median step responses, for as long as the record shows them or until they run away."""
        steps = min(self.training.longest, _LONGEST_RESPONSE)
        if self.growth:
            latest = max(system.reach for system in self._best_fits)
            steps = min(steps, latest + 2 + int(2 / self.growth))
        return np.median(self.step_responses(steps)[:9], axis=0)

    @cached_property
    def summaries(self) -> list[list[StepSummary]]:
        """Of `typical_steps`, by output and input."""
        return [[summarise_step(response) for response in row] for row in self.typical_steps.transpose(1, 2, 0)]

    @property
    def _best_fits(self) -> list[TappedSystem]:
        if self.joint and 0 in self.places:
            return [self.joint.systems[self.places.index(0)]]
        return [best.systems[0] for block in self.blocks if isinstance(best := block.groups[0], SystemDraws)]

    def _gathered(self, evaluate: Callable[[Draws], Array]) -> Array:
        def of_output(block: StandIns) -> Array:
            row = np.concatenate([evaluate(group) for group in block.groups])[block.order]
            return row if block.unknown is None else row + evaluate(block.unknown)

        plants = np.concatenate([of_output(block) for block in self.blocks], axis=2)
        factors = np.stack([block.factors for block in self.blocks], axis=1)
        if self.joint:
            plants[self.places] = evaluate(self.joint)
            # The outputs of a joint model share its states, and so the change in an input's effect.
            factors[self.places] = np.median(factors[self.places], axis=1, keepdims=True)
        plants *= factors[:, None]  # in place, since a large plant's responses take over 100 MB
        return plants
