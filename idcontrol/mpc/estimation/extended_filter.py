"""The extended Kalman filter of a nonlinear model."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.models.linear import markov_parameters
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.mpc.estimation.covariance import correct, propagate
from idcontrol.mpc.estimation.observer import Observer

_MEMORY = 10  # horizons, over which the covariance fades: a load and an offset can make up for each other without end
_STRONG = 0.75  # the quantile of the responses over the tested range for which the observer's load_time holds
_LARGEST_FIRST_LOAD = 0.1  # of an input's tested range: where the outputs hardly answer, their level says little of it


class ExtendedFilter:
    """The `state` at the last sample is the plant's, a load on each manipulated input, an offset on each output, the
    noise model's state and its innovations. `inputs` holds all that still acts, and a last row for the coming sample.
    """

    def __init__(self, model: NonlinearModel, manipulated: list[int], observer: Observer | None, horizon: int) -> None:
        self.model, self._manipulated, noise = model, manipulated, model.noise
        n, nu, ny = len(model.x_op), len(manipulated), len(model.C)
        self._plant, self._loads, self._rest = slice(n), slice(n, n + nu), slice(n + nu, None)
        self.spread = np.eye(len(model.u_op))[manipulated]
        # An output without noise is one that the model leaves out, and any variance will do for it.
        variances = noise.covariance.diagonal() + (noise.covariance.diagonal() == 0)
        of_noise = np.block([[noise.A, noise.K], [np.zeros((ny, noise.order + ny))]])
        self._F = linalg.block_diag(np.eye(n + nu + ny), of_noise)
        self._H = np.hstack([np.zeros((ny, n + nu)), np.eye(ny), noise.C, np.eye(ny)])
        self._R = variances * (1e-9 + (observer.sensor_noise if observer else 0.0))
        loads, offsets = np.zeros(nu), np.zeros(ny)
        if observer is not None:
            offsets = (variances + self._R) / (observer.drift_time or _MEMORY * horizon) ** 2
            loads = self._load_variances(observer.load_time, variances + self._R) if observer.load_time else loads
        self._Q = np.diag(np.concatenate([np.zeros(n), loads, offsets, np.zeros(noise.order), variances]))
        self._kept, self._settling, self._offset_free = 1 - 1 / (_MEMORY * horizon), 3 * horizon, bool(observer)
        self.state, self.covariance = np.zeros(len(self._F)), np.zeros(self._F.shape)
        self.inputs = np.tile(model.u_op, (model.equations.reach + 2, 1))
        self._dx = np.eye(n, n + nu)
        self._du = np.tile(np.pad(self.spread.T, ((0, 0), (n, 0))), (len(self.inputs), 1, 1))
        rest = self._F[self._rest, self._rest]
        shown = markov_parameters(rest, rest, self._H[:, self._rest], 0 * self._H[:, self._rest], horizon + 1)
        self._ahead = shown[1:].reshape(-1, len(rest))

    @property
    def plant(self) -> Array:
        return self.state[self._plant]

    @property
    def loads(self) -> Array:
        """On all the inputs."""
        return self.state[self._loads] @ self.spread

    @property
    def added(self) -> Array:
        """What the offsets and the noise add to the outputs over the horizon, end to end."""
        return self._ahead @ self.state[self._rest]

    def rest_at(self, inputs: Array, y: Array) -> None:
        """A steady state that shows these outputs, by loads as far as is plausible and by offsets for the rest."""
        model, equations = self.model, self.model.equations
        spans, sizes = np.split(np.ptp(model.tested, axis=0), [len(inputs)])
        weight, freedom = (sizes > 0) / np.where(sizes > 0, sizes, 1.0), self.spread.sum(axis=0) * spans / 4
        x, u = equations.equilibrium(model.x_op, inputs, y, 0 * freedom, weight)
        if self._offset_free:
            x, u = equations.equilibrium(x, u, y, freedom, weight)
            if np.isfinite(model.gain).all():
                u = inputs + np.clip(u - inputs, -_LARGEST_FIRST_LOAD * spans, _LARGEST_FIRST_LOAD * spans)
                x, u = equations.equilibrium(x, u, y, 0 * freedom, weight)
        self.state[:], self.inputs[:], self.covariance[:] = 0.0, inputs, 0.0
        self.state[self._plant], self.state[self._loads] = x, (u - inputs)[self._manipulated]
        self.shift((y - self.predicted()[1]) * self._offset_free)
        for _ in range(self._settling):
            self.advance(self.state, 0 * y, np.ones(len(y), dtype=bool))

    def shift(self, outputs: Array) -> None:
        """Add to the offsets."""
        self.state[self._loads.stop :][: len(outputs)] += outputs

    def predicted(self) -> tuple[Array, Array]:
        """The state and the outputs at the coming sample. The model is linearised there for `advance`."""
        dx, state, both = self._dx.copy(), self._F @ self.state, slice(self._loads.stop)
        y, _, states = self.model.equations.run(self.plant, self.inputs + self.loads, dx, self._du)
        state[self._plant], self._F[self._plant, both] = states[1], dx
        # The outputs' slopes are needed by the coming state, and not by the last one.
        self._H[:, both] = self.model.equations.run(states[1], self.inputs[1:] + self.loads, self._dx, self._du)[1][0]
        return state, y[1] + self._H[:, self._rest] @ state[self._rest]

    def advance(self, predicted: Array, innovations: Array, valid: Array) -> None:
        propagate(self.covariance, self._F, self._Q, self._kept)
        self.state[:] = predicted + correct(self.covariance, self._H, self._R, innovations, valid)

    def _load_variances(self, time: float, variances: Array) -> Array:
        """Of random walks that are followed in about that time once they show, or later at a weaker level."""
        rows, found = int(np.ceil(time)) + 1, []
        for local in self.model.across_the_range:
            steps = local.step_response(self.model.equations.reach + rows + 2)[..., self._manipulated]
            squares = np.sum(steps**2 / variances[:, None], axis=1)
            found.append([of_input[np.argmax(of_input > 0) :][:rows].sum() for of_input in squares.T])
        totals = np.quantile(found, _STRONG, axis=0)
        return 1 / (time * np.where(totals > 0, totals, np.inf))
