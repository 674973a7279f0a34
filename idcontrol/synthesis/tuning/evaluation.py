"""Linear analysis of a controller against all the plausible plants at once, on a grid of frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array, signal_indices
from idcontrol.identify.regression.long_arx import LongARX
from idcontrol.inference.posterior.inference import Inference
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import square_root
from idcontrol.models.tapped import without_delay_states
from idcontrol.mpc.problem import regulator
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import SizedObjective
from idcontrol.mpc.problem.regulator import Gains
from idcontrol.simulation.analysis import sensitivity_peaks
from idcontrol.simulation.trial import Load

_RADIUS = 1 + 1e-7  # just outside the integrators, and near enough to show a wrong sign in a loop detuned 1000 times
_HOLDS_OF_A_DRIFT = 2.5  # a step's offset counts until the next step, and a drift's for half of a usual trial
_FINEST = 2e-4  # radians between points beside a resonance: a sharper one outlasts 5000 samples


class Scores(NamedTuple):
    """For each plausible plant; both are infinite where the loop is unstable."""

    costs: Array
    peaks: Array


class Law(NamedTuple):
    """on_inputs(z) u = feedback(z) y + on_setpoint r + feedforward(z) d, for the moved inputs. All four are stable.

    A nonlinear controller's have a first axis, for the level of each plausible plant.
    """

    on_inputs: Array
    feedback: Array
    on_setpoint: Array
    feedforward: Array


class Loop(NamedTuple):
    """By plant and frequency. The squares of the `errors` add up to a stable loop's cost, with the sensors' noise."""

    stable: Array
    errors: Array
    sensitivity: Array
    moves: Array
    """Of the inputs, for each source."""
    on_noise: Array
    """From what is added to the outputs to the inputs."""


def predictor_response(model: InnovationModel, gain: Array, z: Array) -> Array:
    """From [y; u] to the next state without the effect of the present inputs, shaped (states, points, sources)."""
    ny, nu = model.D.shape
    driving = np.hstack([gain, model.B - gain @ model.D])
    states = np.eye(model.order)
    system, _ = without_delay_states(model.A - gain @ model.C, driving, states, 0 * driving, 0 * states[:, :0])
    response = system.response(ny + nu, z).transpose(1, 0, 2)
    return z[:, None] * response - np.pad(model.B, ((0, 0), (ny, 0)))[:, None]


def law(form: Formulation, gains: Gains, predictor: Array, moved: Sequence[int], z: Array) -> Law:
    """The controller made of a regulator's `gains` and a `predictor_response`."""
    places, ny = [form.manipulated.index(j) for j in moved], len(form.model.C)
    part = np.tensordot(gains.state[places], predictor, 1).transpose(1, 0, 2)
    lagging = (1 - z[:, None]) / (z[:, None] - form.reference_poles)  # a reference trajectory, less its setpoint
    return Law(
        np.eye(len(moved)) - gains.previous[np.ix_(places, places)] / z[:, None, None] - part[..., ny:][..., moved],
        part[..., :ny],
        gains.setpoint[places] + gains.reference[places] * lagging[:, None],
        part[..., ny:][..., form.measured] + gains.disturbance[places],
    )


class Evaluator:
    """What stays the same from one controller to the next."""

    def __init__(
        self,
        inference: Inference,
        moved: list[int],
        weights: SizedObjective,
        setpoint_steps: Array,
        loads: Sequence[Load] = (),
    ) -> None:
        """`setpoint_steps` holds the change of the setpoints at each sample of the trial."""
        plants, signals, samples = inference.plants, inference.signals, len(setpoint_steps)
        dead_time = max(np.nan_to_num(item.dead_time) for row in plants.summaries for item in row)
        omega = _frequencies(dead_time, np.concatenate([*plants.poles, inference.model.predictor_poles]))
        self.moved, self.weights, self.z = moved, weights, _RADIUS * np.exp(1j * omega)
        responses, difference = signals.widened(plants.responses(self.z)), np.abs(1 - 1 / self.z)
        self.plants = responses[..., moved]
        self.levels = inference.levels.of_plants if inference.levels else np.zeros(len(plants), dtype=int)
        self.unstable_poles = np.array([np.sum(np.abs(poles) > _RADIUS) for poles in plants.poles])
        self.root_r = weights.roots[1][:, [signals.manipulated.index(j) for j in moved]]
        self.widths = np.diff(np.concatenate([[0.0], (omega[1:] + omega[:-1]) / 2, [np.pi]])) / np.pi

        # Each step and drift is seen for a finite time, which bounds the cost of an offset that remains.
        hold = samples / max(int(np.sum(setpoint_steps.any(axis=1))) + len(loads), 1)
        # The sources are the increments of the setpoints, the noise, the loads and the measured disturbances.
        self.steps = _setpoint_model(setpoint_steps, hold, difference)
        noise = np.zeros((len(omega), len(weights.Q), len(signals.outputs)), dtype=complex)
        # Where a load drives an integrating plant, the drift's slope too has only that time to grow.
        seen = np.exp(1j * np.hypot(omega, 1 / (2 * hold * _HOLDS_OF_A_DRIFT)))
        noise[:, signals.outputs] = (1 - 1 / seen)[:, None, None] * plants.noise_responses(seen)
        on_inputs, on_outputs = np.vsplit(_load_sizes(inference, loads) / np.sqrt(samples), [responses.shape[3]])
        increments = _increment_model(inference, self.z)
        self.disturbances = np.concatenate(
            [np.tile(on_inputs[signals.measured], (len(omega), 1, 1)), increments], axis=2
        )
        upsets = [np.broadcast_to(noise, (len(plants), *noise.shape)), responses @ on_inputs + on_outputs]
        self.upsets = np.concatenate([*upsets, responses[..., signals.measured] @ increments], axis=3)
        holds = np.repeat([1.0, _HOLDS_OF_A_DRIFT], [self.steps.shape[2], self.upsets.shape[3]])
        self.fading = 1 / np.hypot(difference[:, None], 1 / (2 * hold * holds))
        self.noise_sources = len(signals.outputs)
        self.sensor_cost = float(np.diag(weights.Q)[signals.outputs] @ plants.sensor_variance)

    def law_of(self, form: Formulation, detune: float = 1.0) -> Law:
        """The controller of one formulation."""
        return law(
            form,
            regulator.gains(form, detune),
            predictor_response(form.model, form.model.K, self.z),
            self.moved,
            self.z,
        )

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
        half_turns = np.angle(determinant[:, 1:] / determinant[:, :-1]).sum(axis=1) / np.pi
        stable = np.rint(half_turns) == self.unstable_poles[chosen]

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


def _load_sizes(inference: Inference, loads: Sequence[Load]) -> Array:
    """A column for each signal that has loads, with their root sum of squares at its place in [inputs; outputs]."""
    names = inference.signals.named.input_names + inference.signals.named.output_names
    squares = np.zeros(len(names))
    for load in loads:
        squares[signal_indices("signal", [load.signal], names)] += load.size**2
    return np.diag(np.sqrt(squares))[:, squares > 0]


def _setpoint_model(steps: Array, hold: float, frequencies: Array) -> Array:
    """From unit white noise to the setpoints' increments, shaped (points, outputs, sources).

    A fast loop sees independent steps. A slow one sees their sums, in which a step back undoes an earlier offset.
    """
    root = square_root(steps.T @ steps / len(steps))
    root = root[:, root.any(axis=0)]
    levels = np.linalg.pinv(root) @ steps.cumsum(axis=0).T
    # With these weights, a loop that does nothing costs the mean square of the levels. Steps that add up, as in a
    # ramp, do so more slowly than one hold, so they count as no more than independent ones.
    weights, directions = np.linalg.eigh(2 / hold * levels @ levels.T / len(steps) - np.eye(len(levels)))
    slow = 1 / (1 + (2 * hold * frequencies[:, None, None]) ** 2)
    return root @ directions * np.sqrt(1 - slow + slow * np.clip(weights, 0.0, 1.0))


def _increment_model(inference: Inference, z: Array) -> Array:
    """From unit white noise to the increments of the measured disturbances, by an autoregression."""
    varying = [place for place, j in enumerate(inference.signals.measured) if j in inference.signals.inputs]
    response = np.zeros((len(z), len(inference.signals.measured), len(varying)), dtype=complex)
    if varying:
        columns = [inference.signals.inputs.index(inference.signals.measured[place]) for place in varying]
        increments = [np.diff(u[:, columns], axis=0, prepend=u[:1, columns]) for u in inference.training.u]
        model = LongARX([(np.empty((len(part), 0)), part) for part in increments], 3)
        lagged = np.einsum("zl,lab->zab", z[:, None] ** -np.arange(1, 4), model.coefficients)
        response[:, varying] = np.linalg.inv(np.eye(model.ny) - lagged) @ square_root(model.covariance)
    return response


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
