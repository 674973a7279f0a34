"""Linear analysis of a controller against many stand-in plants at once, on a grid of frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.direct.long_arx import LongARX
from idcontrol.models.linear import square_root, transfer_at
from idcontrol.mpc.formulation import Formulation
from idcontrol.mpc.objective import SizedObjective
from idcontrol.simulation.analysis import sensitivity_peaks
from idcontrol.tuning.examination import Examination

_RADIUS = 1 + 1e-7  # just outside the integrators, and near enough to show a wrong sign in a loop detuned 1000 times
_HOLDS_OF_A_DRIFT = 2.5  # a step's offset counts until the next step, and a drift's for half of a usual trial


class Verdicts(NamedTuple):
    """For each stand-in plant; both are infinite where the loop is unstable."""

    costs: Array
    peaks: Array


class Law(NamedTuple):
    """on_inputs(z) u = feedback(z) y + on_setpoint r + feedforward(z) d, for the moved inputs. All four are stable."""

    on_inputs: Array
    feedback: Array
    on_setpoint: Array
    feedforward: Array


class Loop(NamedTuple):
    """By plant and frequency. The squares of the `errors` add up to a stable loop's cost, with the sensors' noise."""

    stable: Array
    errors: Array
    sensitivity: Array


def laws(form: Formulation, detunes: Sequence[float], moved: Sequence[int], z: Array) -> list[Law]:
    """The controller at each tuning. They share one predictor, whose response is the costly part."""
    model, ny = form.model, len(form.model.C)
    places = [form.manipulated.index(j) for j in moved]
    gains = [form.gains(detune) for detune in detunes]
    on_state = np.vstack([gain.state[places] for gain in gains])
    predictor, direct = model.A - model.K @ model.C, np.hstack([model.K, -model.K @ model.D])
    driven = direct + np.pad(model.B, ((0, 0), (ny, 0)))
    responses = transfer_at(predictor, driven, on_state @ predictor, on_state @ direct, z)
    lagging = (1 - z[:, None]) / (z[:, None] - form.reference_poles)  # a reference trajectory, less its setpoint
    return [
        Law(
            np.eye(len(moved)) - gain.previous[np.ix_(places, places)] / z[:, None, None] - part[..., ny:][..., moved],
            part[..., :ny],
            gain.setpoint[places] + gain.reference[places] * lagging[:, None],
            part[..., ny:][..., form.measured] + gain.disturbance[places],
        )
        for gain, part in zip(gains, np.split(responses, len(gains), axis=1), strict=True)
    ]


class Screen:
    """What stays the same from one controller to the next."""

    def __init__(self, examined: Examination, weights: SizedObjective, setpoint_steps: Array) -> None:
        """`setpoint_steps` holds the change of the setpoints at each sample of the trial."""
        ensemble, samples, self.weights = examined.ensemble, len(setpoint_steps), weights
        omega = _frequencies(max(np.nan_to_num(item.dead_time) for row in ensemble.summaries for item in row))
        self.z = z = _RADIUS * np.exp(1j * omega)
        responses = examined.widened(ensemble.responses(z))
        self.plants, self.denominators = responses[..., examined.moved], ensemble.denominators(z)
        self.root_r = weights.roots[1][:, [examined.manipulated.index(j) for j in examined.moved]]
        difference = 1 - 1 / z
        self.widths = np.diff(np.concatenate([[0.0], (omega[1:] + omega[:-1]) / 2, [np.pi]])) / np.pi

        # Each step and drift is seen for a finite time, which bounds the cost of an offset that remains.
        hold = samples / max(int(np.sum(setpoint_steps.any(axis=1))), 1)
        # The sources are the increments of the setpoints, of the noise and of the measured disturbances.
        self.steps = _setpoint_model(setpoint_steps, hold, np.abs(difference))
        self.disturbances = _increment_model(examined, z)
        noise = np.zeros((len(z), len(weights.Q), len(examined.outputs)), dtype=complex)
        # Where a load drives an integrating plant, the drift's slope too has only that time to grow.
        seen = np.exp(1j * np.hypot(omega, 1 / (2 * hold * _HOLDS_OF_A_DRIFT)))
        noise[:, examined.outputs] = (1 - 1 / seen)[:, None, None] * ensemble.noise_responses(seen)
        paths = responses[..., examined.measured] @ self.disturbances
        self.upsets = np.concatenate([np.broadcast_to(noise, (len(paths), *noise.shape)), paths], axis=3)
        holds = np.repeat([1.0, _HOLDS_OF_A_DRIFT], [self.steps.shape[2], self.upsets.shape[3]])
        self.fading = 1 / np.hypot(np.abs(difference)[:, None], 1 / (2 * hold * holds))
        self.sensor_cost = float(np.diag(weights.Q)[examined.outputs] @ ensemble.sensor_variance)

    def judge(self, law: Law, draws: int | None = None) -> Verdicts:
        """The cost and the peak sensitivity of a controller on the first so many plants, or on all."""
        with np.errstate(all="ignore"):
            loop = self.close(law, slice(draws))
            costs = np.sum(loop.errors.real**2 + loop.errors.imag**2, axis=(1, 2, 3)) - self.sensor_cost
            costs, peaks = np.maximum(costs, 1e-3 * self.sensor_cost), self.peaks(loop)
        return Verdicts(np.where(loop.stable, costs, np.inf), np.where(loop.stable, peaks, np.inf))

    def peaks(self, loop: Loop) -> Array:
        """The peak sensitivity on each plant."""
        return sensitivity_peaks(np.nan_to_num(loop.sensitivity, posinf=0, neginf=0), self.weights.Q)

    def close(self, law: Law, draws: slice | Array) -> Loop:
        """The loops of a controller with some of the plants."""
        plants, upsets = self.plants[draws], self.upsets[draws]
        inverse, determinant = _inverse(law.on_inputs - _product(law.feedback, plants))
        # The characteristic function has no poles outside the grid, so it winds once for each unstable root.
        characteristic = determinant * self.denominators[draws]
        stable = np.abs(np.angle(characteristic[:, 1:] / characteristic[:, :-1]).sum(axis=1)) < 1

        on_noise = _product(inverse, law.feedback)
        on_upsets = _product(on_noise, upsets)
        on_upsets[..., upsets.shape[3] - self.disturbances.shape[2] :] += _product(
            inverse, law.feedforward @ self.disturbances
        )
        moves = np.concatenate([_product(inverse, law.on_setpoint @ self.steps), on_upsets], axis=3)
        errors = _product(plants, moves)
        errors[..., : self.steps.shape[2]] -= self.steps
        errors[..., self.steps.shape[2] :] += upsets
        tracking = _product(self.weights.roots[0], errors) * self.fading[:, None]
        errors = np.concatenate([tracking, _product(self.root_r, moves)], axis=2) * np.sqrt(self.widths)[:, None, None]
        return Loop(stable, errors, np.eye(plants.shape[2]) + _product(plants, on_noise))


def _frequencies(dead_time: float) -> Array:
    """In radians a sample: logarithmic, but close enough together to follow the phase of the longest dead time."""
    omega, closest = [0.0, *np.geomspace(1e-8, 1e-3, 40, endpoint=False)], 1 / max(dead_time, 1.0)
    while omega[-1] < np.pi:
        # Far beyond the dead time's own frequency a sound loop has no gain left.
        omega.append(omega[-1] + min(0.055 * omega[-1], 0.04, max(0.6 * closest, 0.015 * omega[-1])))
    return np.append(omega[:-1], np.pi)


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


def _increment_model(examined: Examination, z: Array) -> Array:
    """From unit white noise to the increments of the measured disturbances, by an autoregression."""
    varying = [place for place, j in enumerate(examined.measured) if j in examined.inputs]
    response = np.zeros((len(z), len(examined.measured), len(varying)), dtype=complex)
    if varying:
        columns = [examined.inputs.index(examined.measured[place]) for place in varying]
        increments = [np.diff(u[:, columns], axis=0, prepend=u[:1, columns]) for u in examined.training.u]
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
