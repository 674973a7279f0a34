"""What the flexible model says of each pair of an input and an output."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.diagnostics.feedback import under_feedback
from idcontrol.identify.selection.impulse_response import CONVINCING, FlexibleModel
from idcontrol.identify.selection.response_prior import Hyperparameters
from idcontrol.models.filtering import apply_filter

CLEAR, UNCERTAIN, ABSENT = "clear", "uncertain", "absent"

_EVIDENT = 4.0  # log odds for an effect: about 50 to 1
CERTAIN = 3.0  # standard errors of the step response from zero
_NEGLIGIBLE, SMALL = 0.01, 0.25  # of the output's main response
_SAME_ROW_SHARE = 0.1  # of the largest value of a response: less in the input's own row is not believed
_STRONG = 0.01  # of the best input's evidence: a weaker response does not set how long the others are judged


class Pair(NamedTuple):
    """`modelled` tells whether there is evidence of an effect, and `delay` is the first lag at which it shows."""

    verdict: str
    modelled: bool
    delay: int
    settings: Hyperparameters | None
    """The prior under which plausible responses are drawn; None for an absent pair."""


def judge_pairs(model: FlexibleModel) -> list[Pair]:
    """A pair is clear if its response is evident, absent if any response must be small, and otherwise uncertain."""
    steps = _judged_steps(model)
    mean, spread = (_step_responses(model, model.responses(part), steps) for part in model.posterior(model.settings))
    # A drift can mimic a response that lasts for much of the record, so that takes more evidence.
    evident = model.evidences > np.where(model.main_lags > model.long_lag, CONVINCING, _EVIDENT)
    sizes = np.abs(mean).max(axis=0)
    at_least = np.max(np.abs(mean) - CERTAIN * np.linalg.norm(spread, axis=2), axis=0) * evident
    strongest = int(np.argmax(at_least if at_least.max() > 0 else sizes * evident))
    main = float(sizes[strongest]) if evident.any() else 1.0
    decay = np.log(max(model.main_lags[strongest] - model.settings[strongest].delay, 1)) if evident.any() else 2.0
    pairs = []
    for j, prior in enumerate(model.priors):
        # A ramp dwarfs any response that settles, so the two are compared while that one takes place.
        meanwhile = model.settings[strongest].delay + _span(model.main_lags[j]) if evident[j] else steps
        if evident[j] and sizes[j] > _NEGLIGIBLE * np.abs(mean[:meanwhile, strongest]).max():
            certain = (np.abs(mean[:, j]) > CERTAIN * np.linalg.norm(spread[:, j], axis=1))[
                np.abs(mean[:, j]) > sizes[j] / 4
            ]
            pairs.append(Pair(CLEAR if certain.any() else UNCERTAIN, True, model.settings[j].delay, model.settings[j]))
            continue
        # Without evidence the prior shrinks to nothing, so ask what a response like the main one could hide.
        wide = Hyperparameters(np.log(main / 2), min(decay, np.log(model.length) - 0.1), 1.0, 1)
        span = min(steps, 3 * int(np.exp(wide.decay)) + 2)
        centre, hidden = (
            _step_responses(model, part, span) for part in prior.posterior(wide, *model.given_the_others(j))
        )
        bound = max(np.max(np.abs(centre) + 2 * np.linalg.norm(hidden, axis=1)), sizes[j])
        pairs.append(Pair(ABSENT, False, 1, None) if bound < SMALL * main else Pair(UNCERTAIN, False, 1, wide))
    return pairs


def settle_same_row_responses(model: FlexibleModel) -> None:
    """Forbid a response in an input's own row where it is slight, or may be a controller's answer to the output."""
    responses = np.abs(model.responses(model.coefficients))
    doubtful = [
        j
        for j, settings in model.settings.items()
        if settings.delay == 0
        and (
            responses[0, j] < _SAME_ROW_SHARE * responses[:, j].max()
            or _same_row_odds(model, j) < CONVINCING
            or _under_feedback(model, j)
        )
    ]
    for j in doubtful:
        model.priors[j].earliest = 1
    if doubtful:
        model.refine(2)


def _same_row_odds(model: FlexibleModel, source: int) -> float:
    """Their logarithm against the best response that starts later. A smooth prior would overstate a standard error."""
    settings, equations, later = model.settings[source], model.given_the_others(source), copy(model.priors[source])
    later.earliest = 1
    return model.priors[source].evidence(settings, *equations) - later.best(settings, *equations)[1]


def _under_feedback(model: FlexibleModel, source: int) -> bool:
    record = int(np.argmax([len(y) for y in model.y]))
    return under_feedback(model.u[record][:, source], model.innovations(record, model.y[record])[0])


def _judged_steps(model: FlexibleModel) -> int:
    """Until the main responses are over, but no more than half the record, and not until an unstable one runs away."""
    growth = np.abs(np.roots(model.denominator)).max(initial=0.0) - 1
    strong = model.evidences > max(_EVIDENT, _STRONG * model.evidences.max())
    latest = max(
        [
            *model.main_lags[strong],
            *(model.settings[j].delay for j in np.flatnonzero(model.evidences > _EVIDENT).tolist()),
        ],
        default=model.length,
    )
    longest = latest + 2 + 2 / growth if growth > 1e-6 else max(model.length / 2, latest + 2)
    return int(min(_span(latest), longest, model.length))


def _span(main_lag: int) -> int:
    """The samples that a response takes in all."""
    return 3 * main_lag + 10


def _step_responses(model: FlexibleModel, numerators: Array, steps: int) -> Array:
    numerators = numerators[:steps]
    return (apply_filter([1.0], model.denominator, numerators, axis=0) if numerators.size else numerators).cumsum(0)
