"""Whether an output answers in the very row in which an input moves."""

from __future__ import annotations

from copy import copy

import numpy as np

from idcontrol._checks import Array
from idcontrol.inference.impulse.response import CONVINCING, ImpulseResponse

_SAME_ROW_SHARE = 0.1  # of the largest value of a response: less in the input's own row is not valid
_SELDOM_AT_REST = 1 / 3  # of the rows, in which a controller moves its output even if it is often saturated


def settle_same_row_responses(model: ImpulseResponse) -> None:
    """Forbid a response in an input's own row where it is slight, or may be a controller's answer to the output."""
    signed = model.responses(model.coefficients)
    responses = np.abs(signed)
    doubtful = [
        j
        for j, settings in model.settings.items()
        if settings.delay == 0
        and (
            responses[0, j] < _SAME_ROW_SHARE * responses[:, j].max()
            or _like_negative_feedback(model, j, signed[:, j])
            or _same_row_odds(model, j) < CONVINCING
            or model.answering_inputs()[j]
        )
    ]
    for j in doubtful:
        model.priors[j].earliest = 1
    if doubtful:
        model.refine(2)


def _like_negative_feedback(model: ImpulseResponse, source: int, response: Array) -> bool:
    """Whether an input that seldom rests seems to start a response the wrong way, as a controller's answer would."""
    moving = np.mean(np.concatenate([np.diff(u[:, source]) for u in model.u]) != 0)
    return bool(moving > _SELDOM_AT_REST and -np.sign(response[0]) * response.sum() > abs(response[0]))


def _same_row_odds(model: ImpulseResponse, source: int) -> float:
    """Their logarithm against the best response that starts later. A smooth prior would overstate a standard error."""
    settings, equations, later = model.settings[source], model.given_the_others(source), copy(model.priors[source])
    later.earliest = 1
    return model.priors[source].evidence(settings, *equations) - later.best(settings, *equations)[1]
