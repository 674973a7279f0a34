"""Linear analysis of a controller against all the plausible plants at once, on a grid of frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.inference.posterior.inference import Inference
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import SizedObjective
from idcontrol.mpc.problem.regulator import Gains, gains
from idcontrol.simulation.analysis import sensitivity_peaks
from idcontrol.simulation.trial import Load
from idcontrol.synthesis.tuning import sources
from idcontrol.synthesis.tuning.laws import Law, half_turns, law, predictor_response

_RADIUS = 1 + 1e-7  # just outside the integrators, and near enough to show a wrong sign in a loop detuned 1000 times
_HOLDS_OF_A_DRIFT = 2.5  # a step's offset counts until the next step, and a drift's for half of a usual trial
_LEAST_SHARE = 0.01  # of a reading's variance, that is taken to be the plant's and not the sensor's
_FINEST = 2e-4  # radians between points beside a resonance: a sharper one outlasts 5000 samples


class Scores(NamedTuple):
    """For each plausible plant; both are infinite where the loop is unstable."""

    costs: Array
    peaks: Array


class Loop(NamedTuple):
    """By plant and frequency. The squares of the `errors` add up to a stable loop's cost, with the sensors' noise."""

    stable: Array
    errors: Array
    sensitivity: Array
    moves: Array
    """Of the inputs, for each source."""
    on_noise: Array
    """From what is added to the outputs to the inputs."""


class Evaluator:
    """What stays the same from one controller to the next."""

    def __init__(
        self,
        inference: Inference,
        moved: list[int],
        weights: SizedObjective,
        setpoint_steps: Array,
        loads: Sequence[Load] = (),
        preview: bool = False,
        notches: Sequence[complex] | Array = (),
    ) -> None:
        """`setpoint_steps` holds the change of the setpoints at each sample of the trial.

        `notches` are further poles that the controllers may have, near which the grid must be fine.
        """
        plants, signals, samples = inference.plants, inference.signals, len(setpoint_steps)
        dead_time = max(np.nan_to_num(item.dead_time) for row in plants.summaries for item in row)
        omega = _frequencies(dead_time, np.concatenate([*plants.poles, inference.model.predictor_poles, notches]))
        self.preview, edges = preview, np.concatenate([[0.0], (omega[1:] + omega[:-1]) / 2, [np.pi]])
        self.moved, self.weights, self.z = moved, weights, _RADIUS * np.exp(1j * omega)
        responses, difference = signals.widened(plants.responses(self.z)), np.abs(1 - 1 / self.z)
        self.plants = responses[..., moved]
        self.levels = inference.levels.of_plants if inference.levels else np.zeros(len(plants), dtype=int)
        self.unstable_poles = np.array([np.sum(np.abs(poles) > _RADIUS) for poles in plants.poles])
        self.root_r = weights.roots[1][:, [signals.manipulated.index(j) for j in moved]]
        self.widths = np.diff(edges) / np.pi

        # Each step and drift is seen for a finite time, which bounds the cost of an offset that remains.
        hold = samples / max(len(sources.setpoint_moves(setpoint_steps)) + len(loads), 1)
        # The sources drive the increments of the setpoints, noise, loads, cycles and measured disturbances.
        self.steps = sources.setpoint_model(setpoint_steps, hold, omega, edges)
        noise = np.zeros((len(omega), len(weights.Q), len(signals.outputs)), dtype=complex)
        # Where a load drives an integrating plant, the drift's slope too has only that time to grow.
        seen = np.exp(1j * np.hypot(omega, 1 / (2 * hold * _HOLDS_OF_A_DRIFT)))
        noise[:, signals.outputs] = (1 - 1 / seen)[:, None, None] * plants.noise_responses(seen)
        on_inputs, on_outputs = np.vsplit(sources.load_sizes(inference, loads) / np.sqrt(samples), [responses.shape[3]])
        increments = sources.disturbance_model(inference, self.z)
        self.disturbances = np.concatenate(
            [np.tile(on_inputs[signals.measured], (len(omega), 1, 1)), increments], axis=2
        )
        upsets = [np.broadcast_to(noise, (len(plants), *noise.shape)), responses @ on_inputs + on_outputs]
        self.load_sources = slice(len(signals.outputs), len(signals.outputs) + on_inputs.shape[1])
        if inference.cycles is not None:
            recorded = np.diff(inference.cycles, axis=0) @ np.eye(len(weights.Q))[signals.outputs]
            cycles = sources.recorded_model([recorded], len(recorded), edges)
            upsets.append(np.broadcast_to(cycles, (len(plants), *cycles.shape)))
        self.upsets = np.concatenate([*upsets, responses[..., signals.measured] @ increments], axis=3)
        holds = np.repeat([1.0, _HOLDS_OF_A_DRIFT], [self.steps.shape[2], self.upsets.shape[3]])
        self.fading = 1 / np.hypot(difference[:, None], 1 / (2 * hold * holds))
        self.noise_sources = len(signals.outputs)
        self.sensor_variance = plants.sensor_variance @ np.eye(len(weights.Q))[signals.outputs]
        self.sensor_cost = float(np.diag(weights.Q) @ self.sensor_variance)

    def law_of(self, form: Formulation, detune: float = 1.0) -> Law:
        """The controller of one formulation."""
        predictor = predictor_response(form.model, form.model.K, self.z)
        return self.law_from(form, gains(form, detune), predictor)

    def law_from(self, form: Formulation, regulator: Gains, predictor: Array) -> Law:
        """The controller made of these parts."""
        return law(form, regulator, predictor, self.moved, self.z, self.preview)

    def judge(self, controller: Law, count: int | None = None) -> Scores:
        """The cost and the peak sensitivity of a controller on the first so many plants, or on all."""
        with np.errstate(all="ignore"):
            loop = self.close(controller, slice(count))
            costs, peaks = self.costs(loop), self.peaks(loop)
        stable = loop.stable & np.isfinite(costs)
        return Scores(np.where(stable, costs, np.inf), np.where(stable, peaks, np.inf))

    def cost_without_control(self) -> float:
        """On the best fit with constant inputs; infinite if that is unstable."""
        points, ny, nu = self.plants.shape[1:]
        feedback, feedforward = np.zeros((points, nu, ny)), np.zeros((points, nu, self.disturbances.shape[1]))
        return float(self.judge(Law(np.eye(nu), feedback, feedback, feedforward), 1).costs[0])

    def costs(self, loop: Loop) -> Array:
        """On each plant, if the loop is stable there."""
        costs = np.sum(loop.errors.real**2 + loop.errors.imag**2, axis=(1, 2, 3)) - self.sensor_cost
        return np.maximum(costs, 1e-3 * self.sensor_cost)

    def noise_cost(self, controller: Law) -> float:
        """The part of the cost on the best fit that its noise causes, with the sensors'."""
        with np.errstate(all="ignore"):
            errors = self.close(controller, slice(1)).errors[..., self.steps.shape[2] :]
        return float(np.sum(np.abs(errors[..., : self.noise_sources]) ** 2))

    def setpoint_cost(self, controller: Law, count: int | None = None) -> float:
        """The part of the cost that the setpoints cause, as a mean over the stable ones of the first so many plants."""
        with np.errstate(all="ignore"):
            loop = self.close(controller, slice(count))
        return float(
            np.sum(np.abs(loop.errors[loop.stable][..., : self.steps.shape[2]]) ** 2) / max(loop.stable.sum(), 1)
        )

    def spreads(self, controller: Law) -> Array:
        """By stable plant and output, the errors at a constant setpoint over those that the best fit's noise causes.

        They count the noise, the cycles and the measured disturbances, but not the trial's loads.
        """
        with np.errstate(all="ignore"):
            loop, first = self.close(controller, slice(None)), self.steps.shape[2]
            errors = (_product(self.plants, loop.moves[..., first:]) + self.upsets) * self.fading[:, None, first:]
        variances = np.einsum("pwis,w->pis", np.abs(errors) ** 2, self.widths)
        variances[..., self.load_sources] = 0.0
        by_noise = variances[0, :, : self.noise_sources].sum(axis=1)
        own = np.maximum(by_noise - self.sensor_variance, _LEAST_SHARE * by_noise) + 1e-300
        return np.sqrt(np.maximum(1 + (variances[loop.stable].sum(axis=2) - by_noise) / own, _LEAST_SHARE))

    def rise_times(self, controller: Law, share: float) -> Array:
        """The samples in which each output of the best fit follows this share of a step in its own setpoint."""
        with np.errstate(all="ignore"):
            own = Law(*(part[0] for part in controller)) if controller.feedback.ndim == self.plants.ndim else controller
            inputs = np.linalg.solve(own.on_inputs - own.feedback @ self.plants[0], own.on_setpoint)
        # A causal step response follows from the real part of the frequency response alone.
        real, omega = np.einsum("wij,wji->wi", self.plants[0], inputs).real, np.pi * np.append(0, self.widths.cumsum())
        times = np.unique(np.geomspace(1, 1e4, 200).astype(int))
        steps = (
            2
            / np.pi
            * np.diff(special.sici(np.outer(times + 0.5, omega))[0])
            @ (real / np.sinc(np.angle(self.z) / 2 / np.pi)[:, None])
        )
        return np.where((steps >= share).any(axis=0), times[np.argmax(steps >= share, axis=0)], np.inf)

    def peaks(self, loop: Loop) -> Array:
        """The peak sensitivity on each plant."""
        return sensitivity_peaks(np.nan_to_num(loop.sensitivity, posinf=0, neginf=0), self.weights.Q)

    def close(self, controller: Law, chosen: slice | Array) -> Loop:
        """The loops of a controller with some of the plants."""
        plants, upsets = self.plants[chosen], self.upsets[chosen]
        if controller.feedback.ndim == plants.ndim:
            controller = Law(*(part[self.levels[chosen] % len(part)] for part in controller))
        inverse, determinant = _inverse(controller.on_inputs - _product(controller.feedback, plants))
        # By Nyquist's criterion, a stable loop's determinant makes half a turn for each unstable pole of the plant.
        stable = np.rint(half_turns(determinant)) == self.unstable_poles[chosen]

        on_noise = _product(inverse, controller.feedback)
        on_upsets = _product(on_noise, upsets)
        fed = _product(inverse, controller.feedforward @ self.disturbances)
        on_upsets[..., upsets.shape[3] - fed.shape[3] :] += fed
        moves = np.concatenate([_product(inverse, controller.on_setpoint @ self.steps), on_upsets], axis=3)
        errors = _product(plants, moves)
        errors[..., : self.steps.shape[2]] -= self.steps
        errors[..., self.steps.shape[2] :] += upsets
        tracking = _product(self.weights.roots[0], errors) * self.fading[:, None]
        errors = np.concatenate([tracking, _product(self.root_r, moves)], axis=2) * np.sqrt(self.widths)[:, None, None]
        return Loop(stable, errors, np.eye(plants.shape[2]) + _product(plants, on_noise), moves, on_noise)


def _frequencies(dead_time: float, poles: Array) -> Array:
    """In radians a sample: logarithmic, but close enough to follow the longest dead time and every resonance."""
    omega, closest = [0.0, *np.geomspace(1e-8, 1e-3, 40, endpoint=False)], 1 / max(dead_time, 1.0)
    sharp = poles[(np.abs(np.abs(poles) - 1) < 0.1 * np.abs(np.angle(poles))) & (poles.imag >= 0)]
    while omega[-1] < np.pi:
        # Far beyond the dead time's own frequency a sound loop has no gain left.
        step = min(0.055 * omega[-1], 0.04, max(0.6 * closest, 0.015 * omega[-1]))
        nearest = np.abs(np.exp(1j * omega[-1]) - sharp).min() if len(sharp) else np.inf
        omega.append(omega[-1] + min(step, max(0.2 * nearest, _FINEST)))
    return np.append(omega[:-1], np.pi)


def _product(left: Array, right: Array) -> Array:
    """Stacked matrix products. For the smallest matrices a sum of outer products is far faster than matmul."""
    if not 0 < left.shape[-1] <= 2:
        return left @ right
    terms = [left[..., :, k, None] * right[..., k, None, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Stacked inverses and determinants."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, matrices[..., 0, 0]
    if matrices.shape[-1] == 2:
        determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
        adjugate = matrices[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
        return adjugate / determinant[..., None, None], determinant
    return np.linalg.inv(matrices), np.linalg.det(matrices)
