"""The quick fits among which a model is selected."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from idcontrol.identify.fitting import ITERATIONS_WHEN_SCREENING, Fitter
from idcontrol.identify.result import Fit
from idcontrol.identify.structures.base import Method, Structure
from idcontrol.identify.training import TrainingSet

_SETTLINGS = 10  # time constants that a record must hold to tell a slow pole from a drift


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


def quick_fit(training: TrainingSet, structure: Method, start: Mapping[str, float] | None = None) -> Fitted:
    """A one-step fit with a screening's effort."""
    fitter = Fitter(training, structure, ITERATIONS_WHEN_SCREENING, 2, start, rough=True)
    return Fitted(fitter, fitter.under(None))
