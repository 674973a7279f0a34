"""Plain models, which compete with the search's winner by their predictions over a response time.

The one-step likelihood ranks models rightly if the inputs are independent of the disturbances. In a log they are not.
A rich model then learns what comes with the moves, and predicts the log better while it holds the plant worse. Two lags
and a drift have no freedom to spare for that.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.criteria.definitions import MultiStep
from idcontrol.identify.structures.process import Process
from idcontrol.inference.posterior.mixture import Component, Mixture
from idcontrol.inference.posterior.sampling import DRAWS
from idcontrol.inference.posterior.weights import model_weights
from idcontrol.inference.search.fitted import Fitted, Part, errors_ahead, quick_fit
from idcontrol.inference.search.groupings import Estimate, Grouping

_FAMILY = "Two lags"
_LEARNT = 3.0  # the factor on the squared errors that a rich model can gain by learning a disturbance


class _Row(NamedTuple):
    """The fits of one output with their `weights`, and the log odds of the best one against the search's winner."""

    parts: list[Part]
    weights: Array
    log_odds: float


def with_plain_models(likely: Mixture, by_output: Grouping, confounded: Array) -> Mixture:
    """Give plain models their share of the plants, under feedback and in the outputs that are marked `confounded`."""
    best, plain = likely.best, dict[int, _Row]()
    for i, (leader, *_) in enumerate(by_output):
        if (confounded[i] or best.under_feedback) and leader.inputs and best.training.intervals[i] == 1:
            with suppress(IdcontrolError):
                if (row := _plain_row(best, leader, confounded[i])).log_odds > -np.log(DRAWS):
                    plain[i] = row
    if not plain:
        return likely
    rows = [plain.get(i) or _searched_row(best, parts) for i, parts in enumerate(by_output)]
    share = float(special.expit(sum(row.log_odds for row in rows)))
    if share < 1 / DRAWS:
        return likely
    one_step, multi_step = (
        Estimate(best.training, [row.parts[k if i in plain else 0] for i, row in enumerate(rows)]) for k in (0, -1)
    )
    offered = [one_step, *[multi_step] * (multi_step.parts != one_step.parts)]
    components = [item._replace(share=item.share * (1 - share)) for item in likely.components]
    components.append(Component([row.parts for row in rows], [row.weights for row in rows], share))
    return Mixture(components, [*offered, best] if share > 0.5 else [best, *offered])


def _plain_row(best: Estimate, leader: Part, confounded: bool) -> _Row:
    """Fit one output one step ahead, and in open loop over its response time too."""
    training, (output,) = best.training.part(leader.inputs, leader.outputs), leader.outputs
    fits = [quick_fit(training, Process(2, "integrator")).converged()]
    alone = Estimate(training, [Part(_FAMILY, fits[0], range(training.nu), [0])])
    steps = int(max(best.horizons[output], alone.horizons[0]))
    if not best.under_feedback:
        fits.append(Fitted(fits[0].fitter, fits[0].fitter.under(MultiStep(steps))))
    odds = _log_odds(best, output, fits, steps, _LEARNT if confounded else 1.0)
    # The fit over the horizon always predicts better over it, so the other one need only beat the winner.
    kept = [fitted for fitted, own in zip(fits, odds, strict=True) if own >= min(odds.max(), 0.0)]
    return _Row([Part(_FAMILY, fitted, leader.inputs, [output]) for fitted in kept], np.ones(len(kept)), odds.max())


def _searched_row(best: Estimate, parts: list[Part]) -> _Row:
    (output,) = parts[0].outputs
    odds = _log_odds(best, output, [parts[0].fitted], int(best.horizons[output]), 1.0)
    return _Row(parts, model_weights([[part.fitted] for part in parts]), odds[0])


def _log_odds(best: Estimate, output: int, fits: Sequence[Fitted], steps: int, discount: float) -> Array:
    """Return those of each fit against the best model, whose squared errors count `discount` times.

    Predictions over so many steps overlap, so a record holds only one independent error for each of their lengths.
    """
    part = next(part for part in best.parts if output in part.outputs)
    place = list(part.outputs).index(output)
    rows = ~np.isnan(best.innovations[:, output] + sum(fitted.innovations[:, 0] for fitted in fits))

    def ratios(ahead: int) -> Array:
        winner = errors_ahead(part.fitted.system, part.fitted.innovations, rows, ahead).squares[place]
        return winner / np.hstack([errors_ahead(item.system, item.innovations, rows, ahead).squares for item in fits])

    # Under feedback the errors of several steps favour the inverse of the controller, so those of one must agree.
    least = np.minimum(ratios(steps), ratios(1)) if best.under_feedback else ratios(steps)
    return rows.sum() / steps / 2 * np.log(discount * least)
