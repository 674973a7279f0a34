"""Plain models, which compete with the search's winner by their predictions over a response time.

The one-step likelihood ranks models rightly if the inputs are independent of the disturbances. In a log they are not.
A rich model then learns what comes with the moves, and predicts the log better while it holds the plant worse. Two lags
and a drift have no freedom to spare for that.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.criteria.definitions import MultiStep
from idcontrol.identify.structures.process import Process
from idcontrol.inference.posterior.mixture import Component, Mixture, row_weights
from idcontrol.inference.posterior.sampling import DRAWS
from idcontrol.inference.search.fitted import Fitted, Part, errors_ahead, quick_fit
from idcontrol.inference.search.groupings import Estimate, Grouping
from idcontrol.inference.search.process_pairs import LAGS_IN_A_RECORD, parameter_name

_FAMILY = "Two lags"
_LEARNT = 3.0  # the factor on the squared errors that a rich model can gain by learning a disturbance


class _Row(NamedTuple):
    """The fits of one output, the best first, and the log odds of that one against the search's winner."""

    parts: list[Part]
    log_odds: float


def with_plain_models(likely: Mixture, by_output: Grouping, confounded: Array, collinear: Array) -> Mixture:
    """Give plain models their share of the plants, under feedback and in the outputs that either array marks."""
    best, plain, suspect = likely.best, dict[int, _Row](), confounded | collinear
    for i, (leader, *_) in enumerate(by_output):
        if (suspect[i] or best.under_feedback) and leader.inputs and best.training.intervals[i] == 1:
            with suppress(IdcontrolError):
                part, steps = _plain_fit(best, leader, collinear[i])
                if (log_odds := _log_odds(best, part, steps, _LEARNT if suspect[i] else 1.0)) > -np.log(DRAWS):
                    plain[i] = _Row([part], log_odds)
    if not plain:
        return likely
    rows = [
        plain.get(i) or _Row(row, _log_odds(best, row[0], int(best.horizons[i]))) for i, row in enumerate(by_output)
    ]
    if (share := float(special.expit(sum(row.log_odds for row in rows)))) < 1 / DRAWS:
        return likely
    grouping = [row.parts for row in rows]
    components = [item._replace(share=item.share * (1 - share)) for item in likely.components]
    components.append(Component(grouping, row_weights(grouping), share))
    candidate = Estimate(best.training, [row[0] for row in grouping])
    return Mixture(components, [candidate, best] if share > 0.5 else [best, candidate])


def _plain_fit(best: Estimate, leader: Part, collinear: bool) -> tuple[Part, int]:
    """Return the plain fit of the `leader`'s output, and the steps over which to judge it.

    Inputs that move together differ only in their slow effects, which takes a fit over the horizon. Otherwise the fit
    is one step ahead, since the errors of more steps hold more of a disturbance or of a controller's answer.
    """
    training, (output,) = best.felt.part(leader.inputs, leader.outputs), leader.outputs
    # Beside the drift, a longer lag would let a faint pair end in any gain.
    lags = (parameter_name(name, training.nu, 0, j) for name in ("lag1", "lag2") for j in range(training.nu))
    bounds = dict.fromkeys(lags, (None, training.longest * training.dt / LAGS_IN_A_RECORD))
    fitted = quick_fit(training, Process(2, "integrator", bounds=bounds)).converged()
    alone = Estimate(training, [Part(_FAMILY, fitted, range(training.nu), [0])])
    steps = int(max(best.horizons[output], alone.horizons[0]))
    fitted = Fitted(fitted.fitter, fitted.fitter.under(MultiStep(steps))) if collinear else fitted
    return Part(_FAMILY, fitted, leader.inputs, [output]), steps


def _log_odds(best: Estimate, candidate: Part, steps: int, discount: float = 1.0) -> float:
    """Return those of one output's fit against the best model, whose squared errors count `discount` times.

    Predictions over so many steps overlap, so a record holds only one independent error for each of their lengths.
    """
    (output,) = candidate.outputs
    winner = next(part for part in best.parts if output in part.outputs)
    rows = ~np.isnan(best.innovations[:, output] + candidate.fitted.innovations[:, 0])

    def squares(part: Part, ahead: int) -> float:
        errors = errors_ahead(part.fitted.system, part.fitted.innovations, rows, ahead)
        return float(errors.squares[list(part.outputs).index(output)])

    # Under feedback the errors of several steps favour the inverse of the controller, so those of one must agree.
    ratio = min(squares(winner, ahead) / squares(candidate, ahead) for ahead in [steps, *[1] * best.under_feedback])
    return float(rows.sum() / steps / 2 * np.log(discount * ratio))
