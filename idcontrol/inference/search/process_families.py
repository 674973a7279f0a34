"""Models of one output with integrating noise, in which each pair has the order that the record supports."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.polynomial import BJ
from idcontrol.identify.structures.process_element import sample_element
from idcontrol.inference.impulse.instability import AS_GOOD
from idcontrol.inference.impulse.noise import Noise
from idcontrol.inference.impulse.response import ImpulseResponse
from idcontrol.inference.search.fitted import Fitted, quick_fit
from idcontrol.inference.search.process_output import process_models
from idcontrol.inference.search.process_pairs import (
    Element,
    pair_elements,
    parameter_name,
)


def process_fits(
    training: TrainingSet, response: ImpulseResponse, sources: Sequence[int], delays: Sequence[int]
) -> list[tuple[str, Fitted]]:
    """With their families; none for an unstable plant.

    `training` holds the output and the inputs that act on it. They are the impulse response's `sources`, and show
    after `delays`. The Box-Jenkins model is tried only if the impulse response predicts better than the process model.
    """
    if np.abs(np.roots(response.denominator)).max(initial=0.0) > 1 + 1e-6:
        return []
    delays = [
        max(lag, response.settings[j].delay if j in response.settings else 0)
        for j, lag in zip(sources, delays, strict=True)
    ]
    *others, (best, elements) = process_models(training, pair_elements(training, response, sources, delays), response)
    # A mixture of integrators and slow lags is no candidate, since it would set the gain by what follows the record.
    found = [
        ("Process", fitted) for fitted in dict.fromkeys([best, *(item.fitted for item in others if not item.penalty)])
    ]
    excess = np.log(best.fit.model.covariance[0, 0] / response.variance / response.training.y_scale[0] ** 2)
    if excess > AS_GOOD / training.observed[0] and not any(element.shape.integrator for element in elements):
        with suppress(IdcontrolError):
            found.append(("Box-Jenkins", _box_jenkins(training, elements, response.noise, delays)))
    return found


def _box_jenkins(training: TrainingSet, elements: Sequence[Element], noise: Noise, delays: Sequence[int]) -> Fitted:
    """The process models with their sampled poles and zeros set free, under the impulse response's noise."""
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
