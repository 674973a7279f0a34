"""How likely each model is, given the record."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.identify.diagnostics.feedback import running_controller, under_feedback
from idcontrol.identify.selection.fitted import Fitted, relative_bic
from idcontrol.identify.selection.search import Estimate
from idcontrol.models.linear import driven_states, spectral_radius
from idcontrol.models.recursion import Entries, run_predictor
from idcontrol.models.tapped import TappedSystem, tap_signals

_TEMPERATURE = 3.0  # BIC presumes that the plant is among the models, and so is too sure of the simplest that passes
_USUAL_DRIFT = 0.15  # of an output's standard deviation: so much is no surprise
_DRIFT_PRICE, _MOST_DRIFT = 15.0, 3.0  # in BIC for each factor e on the squared errors, and the most factors that count
_FAR_BEHIND = 60.0  # in BIC
_LARGEST_LOOP = 300  # states: beyond this the eigenvalues of all the plants' loops take seconds
_MARGIN = 10  # over the record's length: a slower growth would not have shown


def model_weights(models: Sequence[Sequence[Fitted]]) -> Array:
    """Of models that each consist of fits to the same outputs in turn.

    In a test of a few steps, a noise model can take over a response as drift at little cost in one-step errors. But a
    plant that was at rest before the test does not drift much, so there a model must also reproduce the responses.
    """
    scores = relative_bic(models)
    if models[0][0].fitter.training.at_rest:
        rivals = np.flatnonzero(scores < _FAR_BEHIND).tolist()
        shares = np.array([np.hstack([_unexplained(fitted) for fitted in models[k]]) for k in rivals])
        sizes = np.log(np.clip(np.nan_to_num(shares, nan=np.inf), _USUAL_DRIFT**2, 1e3))
        scores[rivals] += _DRIFT_PRICE * np.minimum(sizes - sizes.min(axis=0), _MOST_DRIFT).sum(axis=1)
    return special.softmax(-scores / (2 * _TEMPERATURE))


def _unexplained(fitted: Fitted) -> Array:
    """The share of each output's variance that a simulation from rest leaves, about the level of that rest."""
    training, system, errors = fitted.fitter.training, fitted.system, []
    level = 0.0 if training.level_known else fitted.fit.model.y_op - training.y_centre
    with np.errstate(all="ignore"):
        for u, y in zip(training.u, training.y, strict=True):
            taps, start = tap_signals(u, system.taps, True), np.zeros(len(system.A))
            errors.append(y - level - run_predictor(Entries.of(system.matrix()), start, taps, np.nan * y)[0])
        return np.nansum(np.vstack(errors) ** 2, axis=0) / training.observed / training.y_scale**2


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
