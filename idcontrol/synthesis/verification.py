"""The trial itself, with the limits: what a tuning costs, and within which interval."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolWarning
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.search.plants import by_sample
from idcontrol.models.linear import square_root
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.objective import SizedObjective
from idcontrol.simulation.dynamics import FittedDynamics
from idcontrol.simulation.linear_loop import stays_linear
from idcontrol.simulation.loop import run_trial
from idcontrol.simulation.plant import Noise, Plant
from idcontrol.simulation.scores import LoopResult
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.tuning.evaluation import Scores

# Runs of the trial show how the noise moves its cost. There are fewer of a long one, above all if each step is a QP.
_FEWEST_RUNS, _MOST_RUNS = 2, 8
_SAMPLES_WITH_LIMITS, _WORK_WITHOUT = 1500, 3e8  # the work is samples times squared states
_SAMPLES_BY_RUNS = 3500
_FORM_ERROR = 0.06  # the relative error of the cost that no sample shows, since all have the same maps and schedules
_FIRST_ROWS = 2
_NOISE_ERROR = 0.2  # the relative error of the cost that the fitted noise model brings about, at 1000 samples
_LEVELS = (np.arange(40) + 0.5) / 40


class Verified(NamedTuple):
    """The mean cost, the interval that holds that of one run with a probability of 90 %, and the simulated runs."""

    cost: float
    interval: tuple[float, float]
    loops: list[LoopResult]

    @property
    def loop(self) -> LoopResult | None:
        """The first run, which is on the best fit."""
        return self.loops[0] if self.loops else None


class FittedPlant(Plant):
    """A plausible plant at `rest`, with fresh noise. Measured disturbances and cycles replay the longest record."""

    def __init__(
        self, inference: Inference, rest: tuple[Array, Array], number: int = 0, nonlinear: NonlinearModel | None = None
    ) -> None:
        """The first is the best fit. A `nonlinear` model takes its place, and rests at the outputs of `rest`."""
        signals, fitted = inference.signals, inference.realized(number) if number else inference.likeliest
        cycles = np.zeros((1, len(signals.outputs))) if inference.cycles is None else inference.cycles
        self._cycles = cycles @ np.eye(len(rest[1]))[signals.outputs]
        model = nonlinear or signals.embedded(fitted.replace(K=by_sample(fitted.K, inference.training)))
        self._range = nonlinear.tested[:, : len(model.u_op)] if nonlinear else (-np.inf, np.inf)
        if nonlinear:
            stay = {model.input_names[j]: rest[0][j] for j in range(len(rest[0])) if j not in inference.moved}
            wanted = {name: y for name, y in zip(model.output_names, rest[1], strict=True) if not np.isnan(y)}
            state = nonlinear.steady_state(stay, wanted)
            quiet: Any = FittedDynamics(nonlinear.replace(input_names=None, output_names=None), *state)
        else:
            quiet = model.replace(u_op=rest[0], y_op=rest[1], covariance=0, input_names=None, output_names=None)
        super().__init__(quiet, measured=signals.measured)
        self.input_names, self.output_names, self._model = model.input_names, model.output_names, model
        u = max(inference.training.u, key=len) * np.isin(signals.inputs, signals.measured)
        # The record is played forwards and then backwards, so that it has no end.
        self._inputs = np.zeros((2 * len(u), len(self.u_op)))
        self._inputs[:, signals.inputs] = np.vstack([u, u[::-1]])

    def draw_noise(self, samples: int, rng: np.random.Generator) -> Noise:
        rows = (rng.integers(len(self._inputs)) + np.arange(samples)) % len(self._inputs)
        e = rng.standard_normal((samples, len(self.y_op))) @ square_root(self._model.covariance).T
        moves = self._inputs[rows] - self._inputs[rows[0]]
        moves = (
            np.where(moves != 0, np.clip(self.u_op + moves, *self._range) - self.u_op, 0.0)
            if np.isfinite(self._range).all()
            else moves
        )
        cycles = np.resize(self._cycles, e.shape)
        return Noise(moves, cycles - cycles[0], e @ self._model.K.T, e)


def starting_point(inference: Inference, first_setpoints: Array) -> tuple[Array, Array]:
    """The model's operating point. That is known only to within the drift, so a first setpoint that near is no step.

    Nor is one at which the record began.
    """
    training, plants, rest = inference.training, inference.plants, inference.model.y_op
    slowest, reach = np.exp(1j * np.array([2 * np.pi / training.longest])), np.zeros(len(rest))
    drift = np.linalg.norm(plants.noise_responses(slowest)[0], axis=1) / np.sqrt(training.longest)
    anywhere = [plants.growth > 0 or any(item.ramps for item in row) for row in plants.summaries]
    reach[inference.signals.outputs] = np.where(anywhere, np.inf, 10 * drift + 0.1 * training.y_scale)
    near, first = np.abs(first_setpoints - rest) <= reach, training.records[0].y[:_FIRST_ROWS]
    miss = np.abs(first - first_setpoints[inference.signals.outputs])
    near[inference.signals.outputs] |= (miss <= 0.1 * training.y_scale + 2 * np.sqrt(plants.covariance.diagonal())).any(
        axis=0
    )
    return inference.model.u_op, np.where(near, first_setpoints, rest)


def analysed(scores: Scores) -> Verified:
    """By the linear analysis alone, on the plants that the loop stabilises."""
    linear = scores.costs[np.isfinite(scores.costs)]
    return _summarised(linear if len(linear) else scores.costs, [])


def verify(
    inference: Inference,
    mpc: MPC,
    scores: Scores,
    noise_cost: float,
    weights: SizedObjective,
    trial: Trial,
    plant: Plant,
    seed: int,
) -> Verified:
    """The best fit is simulated. Each other plant that the loop stabilises adds the difference of its linear cost.

    `noise_cost` is the part of the linear cost that the noise causes, which is less certain than the rest.
    """
    linear = scores.costs[np.isfinite(scores.costs)]
    if np.isinf(scores.costs[0]):
        return analysed(scores)
    samples = len(trial._setpoint_rows(len(plant.y_op)))
    affordable = (
        _WORK_WITHOUT / (2 * mpc.model.order + 1) ** 2 if stays_linear(mpc, plant, trial) else _SAMPLES_WITH_LIMITS
    )
    runs = int(np.clip(affordable // samples, _FEWEST_RUNS, _MOST_RUNS))
    loops = [run_trial(mpc, plant, trial, [seed, run], may_skip_steps=True) for run in range(runs)]
    # The simulation leaves the whole newest innovation out of the cost, though only a part is the sensor's.
    plants = inference.plants
    unseen = np.diag(weights.Q)[inference.signals.outputs] @ (np.diag(plants.covariance) - plants.sensor_variance)
    loops = [replace(loop, weights=weights) for loop in loops]
    simulated = np.array([loop.cost for loop in loops]) + unseen
    if not np.isfinite(simulated).all():
        return Verified(np.inf, (float(simulated.min()), np.inf), loops)
    mean = simulated.mean()
    by_plant = mean + min(mean / linear[0], 1.0) * (linear - linear[0])
    scatter = np.std(np.log(simulated + 1e-300), ddof=1) * np.sqrt(1 + 1 / runs)
    scatter = np.hypot(scatter, _NOISE_ERROR * (1000 / inference.training.samples) ** 0.5 * min(noise_cost / mean, 1.0))
    by_noise = np.exp(scatter * special.stdtrit(max(runs - 1, 3), _LEVELS))
    return _summarised(np.outer(by_plant, by_noise / by_noise.mean()), loops)


def verify_by_runs(
    inference: Inference,
    mpc: MPC,
    weights: SizedObjective,
    trial: Trial,
    rest: tuple[Array, Array],
    seed: int,
    stake: float,
) -> Verified:
    """Each run is on another plausible plant, the first on the best fit. This serves where linear costs tell little.

    Payments may make a cost zero or negative, so where there is a `stake` the scatter is taken as a share of that.
    """
    count = int(np.clip(_SAMPLES_BY_RUNS // len(trial._setpoint_rows(len(weights.Q))), 3, _MOST_RUNS))
    plants = (FittedPlant(inference, rest, number) for number in range(min(count, len(inference.plants))))
    if levels := inference.levels:
        models = [levels.model, *levels.samples][:count]
        plants = (FittedPlant(inference, rest, nonlinear=inference.widened(model)) for model in models)
    # This controller may not be the chosen one, and the design itself says where its trial leaves the tested range.
    with warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
        loops = [
            replace(run_trial(mpc, plant, trial, [seed, run]), weights=weights) for run, plant in enumerate(plants)
        ]
    simulated = np.array([loop.cost for loop in loops]) + 1e-300
    if not np.isfinite(simulated).all():
        return Verified(np.inf, (float(simulated.min()), np.inf), loops)
    origin = simulated.min() - stake if stake else 0.0
    scatter = np.hypot(np.std(np.log(simulated - origin), ddof=1) * np.sqrt(1 + 1 / len(loops)), _FORM_ERROR)
    factors = np.exp(scatter * special.stdtrit(max(len(loops) - 1, 3), _LEVELS))
    return _summarised(origin + (simulated.mean() - origin) * factors / factors.mean(), loops)


def _summarised(costs: Array, loops: list[LoopResult]) -> Verified:
    low, high = np.quantile(costs, [0.05, 0.95], method="nearest")
    return Verified(float(costs.mean()), (float(low), float(high)), loops)
