"""Establishing that the plant of one output is unstable.

Under feedback a stable impulse response predicts such a plant nearly as well, so the impulse response's evidence cannot
settle it. An ARMAX model holds the unstable pole in both its plant and its noise, and measures it closely.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.fitting.fitter import ITERATIONS_WHEN_SCREENING, Fitter
from idcontrol.identify.problems.uncertainty import plausible_systems
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.polynomial import ARMAX
from idcontrol.models.linear import eigenvalues, spectral_radius

UNSTABLE = 1.003  # a pole nearer to the unit circle is taken for an integrator
_BEYOND_CONTROL = 5.0  # no loop holds a plant that grows so fast, so such a pole is the inverse of the controller
_DRAWS = 32
AS_GOOD = 6
"""Divided by the samples: a variance that is larger by this share loses only 3 units of log-likelihood."""


def long_arx_poles(training: TrainingSet) -> Array:
    """Those of the only output that a plant could have."""
    poles = np.roots(np.append(1.0, -training.long_arx.coefficients[:, 0, training.nu]))
    return poles[np.abs(poles) < _BEYOND_CONTROL]


def established_unstable_poles(training: TrainingSet, delays: Sequence[int], variance: float) -> Array:
    """Those of an ARMAX model that predicts as well as this innovation `variance`, if all its draws are unstable."""
    if np.abs(long_arx_poles(training)).max(initial=0.0) > UNSTABLE:
        earlier = [max(delay - 2, 1) for delay in delays]
        for order in (1, 2, 3):
            structure = ARMAX(order, order + 3, order + 1, earlier, integrated=True)
            with suppress(IdcontrolError):
                fitter = Fitter(training, structure, ITERATIONS_WHEN_SCREENING, 2, loose=True)
                if fitter.under(None).model.covariance[0, 0] < variance * (1 + AS_GOOD / training.observed[0]):
                    minimum = fitter.one_step_minimum
                    draws = plausible_systems(minimum, _DRAWS, np.random.default_rng(0))
                    poles = eigenvalues(minimum.point.system.A)
                    return poles[(np.abs(poles) > UNSTABLE) & all(spectral_radius(one.A) > UNSTABLE for one in draws)]
    return np.empty(0)
