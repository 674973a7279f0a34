"""How far a structure falls short of holding the plant."""

from __future__ import annotations

import numpy as np

from idcontrol.identify.problems.prediction_error import PredictionProblem
from idcontrol.identify.problems.solution import Solution
from idcontrol.identify.regression.long_arx import LongARX
from idcontrol.models.tapped import tap_signals

_AS_GOOD = 2.5  # standard deviations of the long ARX model's loss, within which no better minimum is to be had


def misfit(minimum: Solution) -> float:
    """The deviance that a one-step fit loses to its structure beyond doubt: zero if that may hold the plant.

    It is judged against a long ARX model, and against one that begins at the fit's dead times if those are long.
    """
    training, taps = minimum.problem.setup.training, minimum.point.system.taps
    references = [training.long_arx]
    earliest = [(j, min((lag for source, lag in taps if source == j), default=0)) for j in range(training.nu)]
    if any(lag > references[0].order / 2 for _, lag in earliest):
        shifts = tuple((j, max(lag - references[0].order // 4, 0)) for j, lag in earliest)
        references.append(
            LongARX([(tap_signals(u, shifts, False), y) for u, y in training.scaled], references[0].order)
        )
    return max(excess_deviance(minimum, arx) for arx in references)


def excess_deviance(minimum: Solution, arx: LongARX) -> float:
    """A long ARX model shows how small the innovations can get. Its spare parameters make that uncertain."""
    problem, training = minimum.problem, minimum.problem.setup.training
    assert isinstance(problem, PredictionProblem)
    covariance = problem.innovation_covariance(minimum.point)
    ours = np.linalg.slogdet(covariance / np.outer(training.y_scale, training.y_scale))[1]
    excess = arx.spare * (ours - np.linalg.slogdet(arx.covariance)[1]) + problem.setup.size
    return float(np.fmax(excess - _AS_GOOD * np.sqrt(2 * arx.coefficients.size), 0.0))
