"""The one figure by which `design` ranks loops."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol.synthesis.tuning.evaluation import Scores

_INSTABILITY_PENALTY = 15.0  # one unstable plant of 33 weighs like 1.6 times the cost, and four like 6 times
OFFSET_PENALTY = 2.0  # an offset is certain and outlasts the trial, so it weighs more than one unstable plant
_FREE_INPUTS_PENALTY = 1.02  # a light penalty on them mostly costs under 1 %
_ROBUST_PEAK = 2.0  # the usual aim for a process loop: a gain margin of 2 and a phase margin of 29° at least
# Powers of the peak: doubling it weighs like 3.5 % more cost, and beyond the ceiling like 16 times the cost.
_MILD, _STEEP = 0.05, 4.0
_BREACH_PENALTY, _SLIGHT_EXCESS = 10.0, 1.1
_PEAK_QUANTILE = 0.8


def instability(scores: Scores) -> float:
    """The share of the plants that the loop does not stabilise."""
    return float(np.isinf(scores.costs).mean())


def mean_cost(scores: Scores) -> float:
    """Over the plants that the loop stabilises."""
    stable = np.isfinite(scores.costs)
    return float(scores.costs[stable].mean()) if stable.any() else np.inf


def peak(scores: Scores) -> float:
    """The peak sensitivity that the loop stays under on 80 % of the plants."""
    return float(np.sort(scores.peaks)[int(np.ceil(_PEAK_QUANTILE * (len(scores.peaks) - 1)))])


class Risk(NamedTuple):
    """The mean cost, with factors for instability, an offset, free spare inputs and the peak sensitivity."""

    ceiling: float
    """The peak sensitivity beyond which hardly any saving pays."""
    binding: bool = False
    """Whether the user stated it, so that even a slight excess counts."""
    free_inputs: bool = False
    """Whether spare inputs without a penalty count as a risk."""

    @property
    def fragile_beyond(self) -> float:
        """The peak sensitivity that the search exceeds only for want of a fair alternative."""
        return self.ceiling * (1.0 if self.binding else _SLIGHT_EXCESS)

    def of(self, scores: Scores, leaves_offset: bool, penalised: bool = False) -> float:
        stable = np.isfinite(scores.costs)
        if not stable.any():
            return np.inf
        height = peak(Scores(scores.costs[stable], scores.peaks[stable]))
        fragility = max(height / _ROBUST_PEAK, 1.0) ** _MILD * max(height / self.ceiling, 1.0) ** _STEEP
        fragility *= _BREACH_PENALTY if self.binding and height > self.ceiling else 1.0
        factors = np.exp(_INSTABILITY_PENALTY * instability(scores)) * OFFSET_PENALTY**leaves_offset
        factors *= _FREE_INPUTS_PENALTY if self.free_inputs and not penalised else 1.0
        return float(mean_cost(scores) * fragility * factors)
