"""Parametric models of one output with integrating noise, each pair at the order that the record supports."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import FitError, IdcontrolError
from idcontrol.identify.result import information_criteria
from idcontrol.identify.selection.fitted import Fitted, quick_fit
from idcontrol.identify.selection.impulse_response import FlexibleModel
from idcontrol.identify.selection.instability import AS_GOOD
from idcontrol.identify.selection.joint_process import best_process, joint_process
from idcontrol.identify.selection.noise import Noise
from idcontrol.identify.selection.process_ladder import (
    Element,
    parameter_name,
    process_ladders,
)
from idcontrol.identify.structures.polynomial import ARMA, ARMAX, ARX, BJ
from idcontrol.identify.structures.process_element import sample_element
from idcontrol.identify.training import TrainingSet

FIRST_ORDER, PROCESS, BOX_JENKINS, EQUATION = "First order", "Process", "Box-Jenkins", "ARMAX"

_MOST_INPUTS_FOR_ARMAX = 4  # its one denominator must hold the poles of all pairs


def fit_families(
    training: TrainingSet,
    flexible: FlexibleModel,
    sources: Sequence[int],
    delays: Sequence[int],
    smooth_drift: bool = True,
) -> dict[str, Fitted]:
    """One fit of each family that suits the output, the best by BIC first.

    `training` holds the output and the inputs that act on it. They are the flexible model's `sources`, and show
    after `delays`. Richer families are tried only while the flexible model predicts better than those so far.
    With `smooth_drift`, the process model may pass its drift through a lag.
    """
    if not training.nu:
        return {PROCESS: quick_fit(training, ARMA(0, 1, integrated=True))}
    found: dict[str, Fitted] = {}

    def attained() -> bool:
        least = min((fitted.fit.model.covariance[0, 0] for fitted in found.values()), default=np.inf)
        return bool(
            np.log(least / flexible.variance / flexible.training.y_scale[0] ** 2) < AS_GOOD / training.observed[0]
        )

    if np.abs(np.roots(flexible.denominator)).max(initial=0.0) < 1 + 1e-6:
        with suppress(IdcontrolError):
            ladders = process_ladders(training, flexible, sources, delays)
            found[FIRST_ORDER] = (first := joint_process(training, [ladder[0] for ladder in ladders], flexible)).fitted
            found[PROCESS], best = best_process(training, ladders, flexible, first, smooth_drift)
            if not (attained() or any(element.shape.integrator for element in best)):
                found[BOX_JENKINS] = _box_jenkins(training, best, flexible.noise, delays)
    if not found or (not attained() and training.nu <= _MOST_INPUTS_FOR_ARMAX):
        found[EQUATION] = _armax(training, delays)
    scores = information_criteria([fitted.fit for fitted in found.values()])
    return {name: found[name] for _, name in sorted(zip((bic for _, bic in scores), found, strict=True))}


def _box_jenkins(training: TrainingSet, elements: Sequence[Element], noise: Noise, delays: Sequence[int]) -> Fitted:
    """The process models with their sampled poles and zeros set free, under the flexible model's noise."""
    polynomials: dict[tuple[str, int], Array] = {}
    first_lags = []
    for j, (shape, named, *_) in enumerate(elements):
        values = np.array([named[name] for name in shape.names])
        (lag, matrix, _), n = sample_element(shape, values, training.dt, differentiate=False), shape.states
        bottom = np.poly(matrix[1:, :n])
        newer, older = (np.poly(matrix[1:, :n] - matrix[1:, [k]] @ matrix[:1, :n]) - bottom for k in (n, n + 1))
        first_lags.append(lag + 1 if delays[j] or lag > 2 else 0)
        top = np.append(newer[1:], 0.0) + older
        polynomials["b", j], polynomials["f", j] = np.pad(top, (lag + 1 - first_lags[j], 0)), bottom[1:]
    polynomials["c", 0], polynomials["d", 0] = noise.numerator[1:], np.cumsum(noise.denominator)[1:-1]
    start = {
        parameter_name(f"{letter}{place}", training.nu, 0, j): value
        for (letter, j), coefficients in polynomials.items()
        for place, value in enumerate(coefficients.tolist(), start=1)
    }
    nb, nf = ([len(polynomials[letter, j]) for j in range(training.nu)] for letter in "bf")
    structure = BJ(nb, len(polynomials["c", 0]), len(polynomials["d", 0]), nf, first_lags, integrated=True)
    return quick_fit(training, structure, start)


def _armax(training: TrainingSet, delays: Sequence[int]) -> Fitted:
    """The best of rising orders. It alone of the families can hold an unstable plant."""
    earlier = [max(delay - 1, min(delay, 1)) for delay in delays]  # a response that starts gently shows late
    found: list[Fitted] = []
    for order in range(1, 7):
        with suppress(IdcontrolError):
            found.append(quick_fit(training, ARMAX(order, order + 2, order + 1, earlier, integrated=True)))
        if len(found) > 2 and found[-1].fit.bic > min(fitted.fit.bic for fitted in found[:-1]):
            break
    if not found:
        with suppress(IdcontrolError):
            return quick_fit(training, ARX(1, 1, list(delays), integrated=True))
        raise FitError(f"No model of {training.records[0].output_names[0]!r} can be fitted. Record for longer.")
    scores = information_criteria([fitted.fit for fitted in found])
    return found[int(np.argmin([bic for _, bic in scores]))]
