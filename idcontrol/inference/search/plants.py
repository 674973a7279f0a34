"""Samples of the posterior: equally likely plants, and what they have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.records.training import TrainingSet
from idcontrol.models.linear import driven_part, square_root, transfer_at, white_floor
from idcontrol.models.step_summary import StepSummary, summarise_step
from idcontrol.models.tapped import Block, TappedSystem, driven_poles, side_by_side

Sample = Sequence[Block]
"""One plant, as the sum of its blocks."""

CERTAIN = 3.0
"""Standard deviations from zero at which a response counts as established."""

_LONGEST_RESPONSE = 4000
_BEYOND_THE_RECORD = 5  # times its length
_SETTLED = 0.012  # of the gain: a lag as long as the record still moves so much in the last of those lengths
_FOR_THE_MEDIAN = 9  # samples: the median of a long response needs no more


class PlausiblePlants:
    """The first of the `samples` is the best fit, and `covariance` is that of its innovations."""

    def __init__(self, training: TrainingSet, samples: Sequence[Sample], covariance: Array) -> None:
        self.training, self.samples, self.covariance = training, samples, covariance

    def __len__(self) -> int:
        return len(self.samples)

    def system(self, number: int) -> TappedSystem:
        """One of the plants in innovation form."""
        return side_by_side(self.samples[number], self.training.ny)

    def responses(self, z: Array) -> Array:
        """G(z), shaped (plants, points, outputs, inputs)."""
        return self._summed(lambda system, nu: system.response(nu, z), self.samples)

    def step_responses(self, steps: int, count: int | None = None) -> Array:
        """Of the first so many plants, or of all; shaped (plants, steps, outputs, inputs)."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._summed(lambda system, nu: system.step_response(nu, steps), self.samples[:count])

    def band(self, steps: int) -> Array:
        """The lower and upper edges of the step responses, without the outermost plant on each side."""
        with np.errstate(invalid="ignore"):
            return np.quantile(self.step_responses(steps), [0.03, 0.97], axis=0)

    @cached_property
    def poles(self) -> list[Array]:
        """Of each plant."""
        return [np.concatenate([driven_poles(block.system) for block in sample]) for sample in self.samples]

    def noise_responses(self, z: Array) -> Array:
        """From unit white noise to the outputs of the best fit, shaped (points, outputs, outputs)."""
        best = self.system(0)
        shaped = transfer_at(*driven_part(best.A, by_sample(best.K, self.training), best.C), np.eye(len(best.C)), z)
        return shaped @ square_root(self.covariance)

    @cached_property
    def sensor_variance(self) -> Array:
        """The white floor of each noise spectrum, which is taken to be the sensor's and so not to count as cost."""
        return white_floor(self.noise_responses, self.covariance)

    @cached_property
    def growth(self) -> float:
        """By how much the fastest unstable pole of the best fit exceeds 1, if it shows within the record."""
        growth = np.abs(self.poles[0]).max(initial=0.0) - 1
        return float(growth) if growth > 3 / self.training.longest else 0.0

    @cached_property
    def typical_steps(self) -> Array:
        """The median step responses, for as long as the record shows them or until they run away."""
        steps = min(self.training.longest, _LONGEST_RESPONSE)
        if self.growth:
            steps = min(steps, max(block.system.reach for block in self.samples[0]) + 2 + int(2 / self.growth))
        return np.median(self.step_responses(steps, _FOR_THE_MEDIAN), axis=0)

    @cached_property
    def onsets(self) -> Array:
        """For each pair, the first sample at which the plants agree that it has answered; the last if they never do."""
        steps = min(len(self.typical_steps), max(block.system.reach for block in self.samples[0]) + 60)
        centre, spread = centre_and_spread(self.step_responses(steps))
        answered = np.abs(centre) > CERTAIN * spread
        return np.where(answered.any(axis=0), answered.argmax(axis=0), len(self.typical_steps))

    @cached_property
    def _long_steps(self) -> Array:
        """Of some plants, for a few times the record's length."""
        steps = len(self.typical_steps) * (1 if self.growth else _BEYOND_THE_RECORD)
        return self.step_responses(min(steps, _LONGEST_RESPONSE), _FOR_THE_MEDIAN)

    @cached_property
    def durations(self) -> Array:
        """For each pair, the samples of a step response that tell its gain.

        Those are the record's, unless the plants agree that it settles soon after. Then a slow response is not taken
        for a ramp, nor its value at the record's end for its gain.
        """
        steps = self._long_steps
        with np.errstate(invalid="ignore"):
            late = np.quantile(np.abs(steps[:, -1] - steps[:, -(len(steps[0]) // _BEYOND_THE_RECORD)]), 0.8, axis=0)
            settles = late < _SETTLED * np.abs(np.median(steps[:, -1], axis=0))
        return np.where(settles, len(steps[0]), len(self.typical_steps))

    @cached_property
    def summaries(self) -> list[list[StepSummary]]:
        """Of the median responses, by output and input."""
        responses = np.median(self._long_steps, axis=0)
        return [
            [summarise_step(own[:steps], onset) for own, steps, onset in zip(*row, strict=True)]
            for row in zip(responses.transpose(1, 2, 0), self.durations, self.onsets, strict=True)
        ]

    def _summed(self, evaluate: Callable[[TappedSystem, int], Array], samples: Sequence[Sample]) -> Array:
        total = None
        for number, sample in enumerate(samples):
            for system, inputs, outputs in sample:
                values = evaluate(system, len(inputs))
                if total is None:
                    total = np.zeros((len(samples), len(values), self.training.ny, self.training.nu), values.dtype)
                total[number][:, np.array(outputs)[:, None], list(inputs)] += values
        assert total is not None
        return total


def by_sample(K: Array, training: TrainingSet) -> Array:
    """A fitted gain as that of noise in every sample. A rare output's drift was fitted from one reading to the next."""
    return K / np.sqrt(training.intervals)


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """The median over the first axis, and a standard deviation that a few extreme plants do not change."""
    with np.errstate(invalid="ignore"):
        low, centre, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        return centre, (high - low) / 2.563
