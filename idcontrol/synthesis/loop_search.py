"""The parameters whose MPC costs least on the plausible plants, by Levenberg and Marquardt's method."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.optimise.progress import report_iteration
from idcontrol.identify.structures.base import Parametrization
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import eigenvalues, spectral_radius
from idcontrol.mpc.formulation import Formulation
from idcontrol.mpc.objective import Objective
from idcontrol.mpc.offset_free import STUCK
from idcontrol.synthesis.evaluation import Evaluator, Loop

PLANTS = 9
"""The best fit and eight draws: enough that the search cannot tune to one estimate's errors."""

_TOLERANCE = 2e-4  # the relative gain of two steps below which the search ends
_PEAK_PRICE = 3.0  # a peak 10 % above its bound costs 9 %
_PATIENCE = 10  # times its recent gain is the most that a search is expected to gain still
_MOST_DAMPING = 1e6  # times the curvature: a step is then lost in the rounding of the differences
_STABLE = 1 + 1e-9  # a predictor pole on the unit circle is allowed, since the MPC replaces it
_SHARP, _GRID_STEP = 0.1, 0.04  # a resonance narrower than this share of its frequency, and than this, is not sampled


class HiddenPoles(NamedTuple):
    """How many predictor poles the cost is blind to. A search must not add any.

    It would exploit a `sharp` resonance, which falls between the frequencies of the grid. It would be trapped by a
    `slow` pole, which the MPC replaces.
    """

    sharp: int
    slow: int

    @classmethod
    def among(cls, poles: Array) -> HiddenPoles:
        """The count for a predictor with these poles."""
        sharp = 1 - np.abs(poles) < np.minimum(_SHARP * np.abs(np.angle(poles)), _GRID_STEP)
        return cls(int(sharp.sum()), int(np.sum(np.abs(poles - 1) < STUCK)))


class LoopProblem(NamedTuple):
    """`template` gives the signals and the noise level of every model, and `plants` are positions among the draws."""

    evaluator: Evaluator
    objective: Objective
    template: InnovationModel
    offset_free: bool | float
    measured: list[int]
    max_sensitivity: float | None
    plants: Array

    def model(self, parametrization: Parametrization, parameters: Array) -> InnovationModel:
        """The model at these parameters."""
        matrices = parametrization.system(parameters).realize(len(self.template.u_op))
        return self.template.replace(**dict(zip("ABCDK", matrices, strict=True)))

    def loop(self, parametrization: Parametrization, parameters: Array) -> Loop | None:
        """None where the parameters give no controller with a stable predictor."""
        with suppress(IdcontrolError, np.linalg.LinAlgError, ArithmeticError), np.errstate(all="ignore"):
            system = parametrization.system(parameters)
            if spectral_radius(system.A - system.K @ system.C) < _STABLE:
                return self.loop_of(self.model(parametrization, parameters))
        return None

    def loop_of(self, model: InnovationModel) -> Loop:
        """The loops of a model's controller with the plants."""
        form = Formulation(model, self.objective, self.offset_free, self.measured)
        return self.evaluator.close(self.evaluator.law_of(form), self.plants)

    def mean_cost(self, loop: Loop) -> float:
        """Without the sensors' noise; infinite unless every loop is stable."""
        total = float(np.sum(np.abs(loop.errors) ** 2))
        return total / len(self.plants) - self.evaluator.sensor_cost if loop.stable.all() else np.inf

    def residuals(self, parametrization: Parametrization, parameters: Array) -> Array | None:
        """Their squares add up to the mean cost and the penalty on peaks. None unless every loop is stable."""
        loop = self.loop(parametrization, parameters)
        if loop is None or not (loop.stable.all() and np.isfinite(loop.errors).all()):
            return None
        errors = loop.errors.ravel().view(float) / np.sqrt(len(self.plants))
        if self.max_sensitivity is None:
            return errors
        excess = np.maximum(self.evaluator.peaks(loop) / self.max_sensitivity - 0.97, 0.0)
        return np.append(errors, _PEAK_PRICE * np.linalg.norm(errors) * excess)


class Descent:
    """A search from one start that gives stable loops. `sizes` are small changes of the parameters."""

    def __init__(self, problem: LoopProblem, parametrization: Parametrization, start: Array, sizes: Array) -> None:
        self.problem, self.parametrization, self.parameters, self._sizes = problem, parametrization, start, sizes
        self.residuals = problem.residuals(parametrization, start)
        self.iterations, self.converged, self._damping, self._costs = 0, False, 1e-2, [np.inf, self.cost]
        self._lower, self._upper = parametrization.limits()
        self._scale = np.zeros(len(start))

    @property
    def cost(self) -> float:
        """Infinite for a start that fails."""
        return np.inf if self.residuals is None else float(self.residuals @ self.residuals)

    def hidden_poles(self, parameters: Array) -> HiddenPoles:
        """At these parameters."""
        return HiddenPoles.among(self._predictor_poles(parameters))

    def freed(self) -> Descent:
        """A search from nearby parameters at which the slow predictor poles are in sight, found by Newton's method."""
        count, parameters = self.hidden_poles(self.parameters).slow, self.parameters
        wanted = np.linspace(1, 1.2, count) * max(0.5 / self.problem.objective.horizon, 2 * STUCK)

        def miss(near: Array) -> Array:
            return np.sort(np.abs(1 - self._predictor_poles(near)))[:count] - wanted

        steps = np.diag(1e-6 * (np.abs(parameters) + self._sizes) * (self._lower < self._upper))
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            for _ in range(4):
                slopes = np.transpose([miss(parameters + step) - miss(parameters) for step in steps])
                change = steps @ np.linalg.lstsq(slopes, miss(parameters), rcond=1e-6)[0]
                parameters = np.clip(parameters - change, self._lower, self._upper)
        return Descent(self.problem, self.parametrization, parameters, self._sizes)

    def run(self, iterations: int, to_beat: float) -> None:
        """Go on until the cost stops falling, or falls too slowly to reach the cost `to_beat`."""
        while self.iterations < iterations and not self.converged:
            report_iteration()
            self.iterations += 1
            moved = self._step()
            self._costs.append(self.cost)
            self.converged = not moved or self._costs[-3] - self.cost < _TOLERANCE * self.cost
            if self.cost - to_beat > _PATIENCE * (self._costs[-3] - self.cost):
                return

    def _predictor_poles(self, parameters: Array) -> Array:
        system = self.parametrization.system(parameters)
        return eigenvalues(system.A - system.K @ system.C)

    def _step(self) -> bool:
        jacobian = self._jacobian()
        gradient, hessian = jacobian @ self.residuals, jacobian @ jacobian.T
        self._scale = np.maximum(0.7 * self._scale, np.sqrt(hessian.diagonal()))
        blocked = np.where(gradient > 0, self.parameters <= self._lower, self.parameters >= self._upper)
        free = (hessian.diagonal() > 0) & ~blocked
        while self._damping < _MOST_DAMPING:
            trial = self._moved_in_sight(gradient, hessian, free)
            residuals = None if trial is None else self.problem.residuals(self.parametrization, trial)
            if trial is not None and residuals is not None and residuals @ residuals < self.cost:
                self.parameters, self.residuals, self._damping = trial, residuals, max(self._damping / 6, 1e-9)
                return True
            self._damping *= 5
        return False

    def _moved_in_sight(self, gradient: Array, hessian: Array, free: Array) -> Array | None:
        """The parameters after a damped step that keeps the predictor's poles in sight, if there is one."""
        if self._is_in_sight(trial := self._moved(gradient, hessian, free)):
            return trial
        # More damping would stall every parameter for the sake of the few that push the poles out of sight.
        alone = np.where(np.eye(len(trial), dtype=bool), trial, self.parameters)
        trial = self._moved(gradient, hessian, free & [self._is_in_sight(row) for row in alone])
        return trial if self._is_in_sight(trial) else None

    def _moved(self, gradient: Array, hessian: Array, free: Array) -> Array:
        """The parameters after a damped step of the `free` ones."""
        size, trial = self._scale[free], self.parameters.copy()
        damped = hessian[np.ix_(free, free)] / np.outer(size, size) + self._damping * np.eye(len(size))
        trial[free] -= np.linalg.solve(damped, gradient[free] / size) / size
        # A positive parameter loses its effect at zero, and would never come back.
        least = np.where(self.parametrization.positive, np.maximum(self._lower, self.parameters / 5), self._lower)
        return np.clip(trial, least, self._upper)

    def _is_in_sight(self, trial: Array) -> bool:
        """Whether the predictor stays stable there, and gains no hidden pole."""
        with suppress(IdcontrolError, np.linalg.LinAlgError, ArithmeticError), np.errstate(all="ignore"):
            poles = self._predictor_poles(trial)
            more = np.greater(HiddenPoles.among(poles), self.hidden_poles(self.parameters))
            return bool(np.abs(poles).max(initial=0.0) < _STABLE and not more.any())
        return False

    def _jacobian(self) -> Array:
        """By differences, a row for each parameter."""
        assert self.residuals is not None
        rows = np.zeros((len(self.parameters), len(self.residuals)))
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            size = 1e-6 * (abs(self.parameters[i]) + self._sizes[i])
            for step in (size, -size):
                moved = self.parameters + step * (np.arange(len(rows)) == i)
                if not self._lower[i] <= moved[i] <= self._upper[i]:
                    continue
                if (residuals := self.problem.residuals(self.parametrization, moved)) is not None:
                    # A parameter that the controller does not depend on shows only rounding.
                    change = residuals - self.residuals
                    rows[i] = change / step * (change @ change > 1e-22 * self.cost)
                    break
        return rows
