"""How likely each model is: by its BIC, among those that the record does not contradict."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np
from scipy import fft, special

from idcontrol._checks import Array
from idcontrol.identify.diagnostics.feedback import running_controller, under_feedback
from idcontrol.identify.selection.fitted import Fitted, relative_bic
from idcontrol.identify.selection.search import Estimate
from idcontrol.models.linear import driven_states, markov_parameters, spectral_radius
from idcontrol.models.tapped import TappedSystem

# BIC presumes that the plant is among the models, and so is too sure of the simplest one that passes.
_TEMPERATURE = float(os.environ.get("TEMP_", 3.0))
_BY_CHANCE = float(
    os.environ.get("CH", 6.0)
)  # in the deviance of long predictions: a model that holds the plant seldom loses more
_LARGEST_LOOP = 300  # states: beyond this the eigenvalues of all the plants' loops take seconds
_MARGIN = 10  # over the record's length: a slower growth would not have shown


def model_weights(models: Sequence[Sequence[Fitted]], horizon: int) -> Array:
    """Of models that each consist of fits to the same outputs in turn.

    One-step errors hardly show the slow part of a response, since a noise model can take it over. So a model also
    answers for all that it predicts worse than the best one `horizon` samples ahead, beyond what chance explains.
    """
    errors = np.array(
        [np.hstack([long_errors(fitted.system, fitted.innovations, horizon) for fitted in parts]) for parts in models]
    )
    counted = np.isfinite(errors).all(axis=0)
    squares = np.sum(np.where(counted, errors, 0.0) ** 2, axis=1) + 1e-300
    # Errors that overlap repeat each other, so only one in each horizon counts.
    far = np.log(squares) @ counted.sum(axis=0) / horizon
    scores = relative_bic(models)
    contradicted = far > far.min() + _BY_CHANCE * errors.shape[2]
    return special.softmax(np.where(contradicted, -np.inf, -scores / (2 * _TEMPERATURE)))


def long_errors(system: TappedSystem, e: Array, steps: int) -> Array:
    """The errors of predicting so many samples ahead, from the innovations `e` and shaped like them."""
    h = markov_parameters(system.A, system.K, system.C, np.eye(len(system.C)), steps)
    size = fft.next_fast_len(len(e) + steps, real=True)
    product = fft.rfft(h, size, axis=0) @ fft.rfft(np.nan_to_num(e), size, axis=0)[..., None]
    return np.where(np.isnan(e), np.nan, fft.irfft(product[..., 0], size, axis=0)[: len(e)])


class RunningLoop:
    """The feedback under which the records were taken, if any. The real plant was stable with it."""

    def __init__(self, best: Estimate) -> None:
        self._training = training = best.training
        u, errors = np.vstack(training.u)[:5000], np.nan_to_num(best.innovations[:5000])
        self.closed = any(under_feedback(moves, e) for moves in u.T for e in errors.T)
        self._law = running_controller(training.scaled) if self.closed else None

    def stabilises(self, system: TappedSystem) -> bool:
        """Also true if there was no feedback, or the plant is too large to tell."""
        training = self._training
        if self._law is None or len(system.A) + training.nu * system.reach > _LARGEST_LOOP:
            return True
        A, B, C, _ = system.with_delay_states(training.nu)
        driven, (a, b, c, d) = driven_states(A, B), self._law
        A, B, C = A[driven][:, driven], B[driven] * training.u_scale, C[:, driven] / training.y_scale[:, None]
        return spectral_radius(np.block([[A + B @ d @ C, B @ c], [b @ C, a]])) < 1 + _MARGIN / training.longest
