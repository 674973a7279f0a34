"""The cost of a model's own MPC on the plausible plants, as a problem for the optimiser."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import FitError
from idcontrol.identify.optimise import stability
from idcontrol.identify.problems.differenced import DifferencedSquares
from idcontrol.identify.problems.solution import Solution
from idcontrol.identify.problems.unknowns import Point
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import eigenvalues
from idcontrol.models.tapped import TappedSystem
from idcontrol.mpc.estimation.offset_free import STUCK
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import Objective
from idcontrol.synthesis.tuning.evaluation import Evaluator, Loop

PLANTS = 9
"""The best fit and eight samples: enough that the search cannot tune to one estimate's errors."""

_UNIT = 0.01  # of the cost: at the optimiser's loose tolerance, the search then ends when 0.01 % is left to gain
_PEAK_PENALTY = 3.0  # a peak 10 % above its bound costs 9 %
_SHARP, _GRID_STEP = 0.1, 0.04  # a resonance narrower than this share of its frequency, and than this, is not sampled


class Loops(NamedTuple):
    """`template` gives the signals and the noise level of every model, and `plants` are positions among the samples."""

    evaluator: Evaluator
    objective: Objective
    template: InnovationModel
    offset_free: bool | float
    measured: list[int]
    max_sensitivity: float | None
    plants: Array

    def model(self, system: TappedSystem) -> InnovationModel:
        return self.template.replace(**dict(zip("ABCDK", system.realize(len(self.template.u_op)), strict=True)))

    def of(self, model: InnovationModel) -> Loop:
        """The loops of a model's controller with the plants."""
        with np.errstate(all="ignore"):
            form = Formulation(model, self.objective, self.offset_free, self.measured)
            return self.evaluator.close(self.evaluator.law_of(form), self.plants)

    def mean_cost(self, loop: Loop) -> float:
        """Without the sensors' noise; infinite unless every loop is stable."""
        total = float(np.sum(np.abs(loop.errors) ** 2))
        return total / len(self.plants) - self.evaluator.sensor_cost if loop.stable.all() else np.inf

    def residuals(self, system: TappedSystem) -> Array:
        """Their squares add up to the mean cost and the penalty on peaks."""
        loop = self.of(self.model(system))
        if not loop.stable.all():
            raise FitError("The loop is unstable on some of the plausible plants.")
        errors = loop.errors.ravel().view(float) / np.sqrt(len(self.plants))
        if self.max_sensitivity is None:
            return errors
        excess = np.maximum(self.evaluator.peaks(loop) / self.max_sensitivity - 0.97, 0.0)
        return np.append(errors, _PEAK_PENALTY * np.linalg.norm(errors) * excess)


def hidden_poles(system: TappedSystem) -> tuple[int, int]:
    """How many predictor poles the cost is blind to, of two kinds. A search must not add any.

    It would exploit a sharp resonance, which falls between the frequencies of the grid. It would be trapped by a slow
    pole, which the MPC replaces.
    """
    poles = eigenvalues(system.A - system.K @ system.C)
    return int(np.sum(1 - np.abs(poles) < _least_damping(poles))), int(np.sum(np.abs(poles - 1) < STUCK))


def _least_damping(poles: Array) -> Array:
    return np.minimum(_SHARP * np.abs(np.angle(poles)), _GRID_STEP)


class LoopProblem(DifferencedSquares):
    """Only the structure's parameters count."""

    def __init__(self, loops: Loops, start: Solution) -> None:
        super().__init__(start)
        self.loops, self._hidden = loops, hidden_poles(start.point.system)
        self.held[self.setup.count :] = True

    def stability_limits(self, point: Point) -> tuple[Array, Array]:
        if self.stable_form is None:
            return super().stability_limits(point)
        radii, rows = stability.slow_poles(self.stable_form, point.system, len(point.unknowns))
        poles = eigenvalues(point.system.A - point.system.K @ point.system.C)
        watched = poles[np.abs(np.abs(poles) - radii[:, None]).argmin(axis=1)]
        return rows, np.maximum(1 - 1.2 * np.maximum(_least_damping(watched), STUCK) - radii, 0.0)

    def _cost(self, unknowns: Array, system: TappedSystem) -> tuple[float, float, Array]:
        if np.greater(hidden_poles(system), self._hidden).any():
            raise FitError("The predictor has gained a pole that the cost is blind to.")
        residuals = self.loops.residuals(system)
        cost = float(residuals @ residuals) / 2
        return cost, _UNIT * cost, residuals
