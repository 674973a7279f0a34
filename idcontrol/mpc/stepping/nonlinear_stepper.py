"""One sample of the controller of a nonlinear model."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.data.record import Data
from idcontrol.mpc.estimation.extended_filter import ExtendedFilter
from idcontrol.mpc.estimation.readings import Ranges
from idcontrol.mpc.estimation.starts import first_readings
from idcontrol.mpc.problem.nonlinear_formulation import NonlinearFormulation
from idcontrol.mpc.problem.nonlinear_planner import NonlinearPlanner
from idcontrol.mpc.stepping.stepper import Stepper

_BETWEEN_CHECKS = 10  # samples, after which the signals are compared with the tested range again


class NonlinearStepper(Stepper):
    """`filter` holds the estimate, and `moves` the last plan, from which the next one is sought."""

    form: NonlinearFormulation
    planner: NonlinearPlanner

    def __init__(self, planner: NonlinearPlanner, valid: Ranges, min_move: Array) -> None:
        super().__init__(planner, valid, min_move)
        form = self.form
        self.filter = ExtendedFilter(form.model, form.manipulated, form.observer, len(form.y))
        reach, self.moves = form.model.equations.reach, np.zeros(form.moves)
        self._rows = np.zeros((reach + len(form.y) + 1, len(form.model.u_op)))
        self._du = np.zeros((*self._rows.shape, form.moves))
        self._du[reach:-1, form.manipulated] = form.u[..., : form.moves]
        self._times, self._until_check = form.objective.move_times, 0.0
        self._manipulated, self._measured = np.array(form.manipulated), np.array(form.measured, dtype=int)

    def _remembered(self) -> dict[str, Array]:
        own = {"filter": self.filter.state, "covariance": self.filter.covariance, "past": self.filter.inputs}
        return super()._remembered() | own | {"moves": self.moves}

    def expected(self) -> Array:
        self._take_inputs()
        return self.filter.predicted()[1]

    def reset(self) -> None:
        self.rest_at(self.form.model.u_op, self.form.model.y_op)

    def rest_at(self, inputs: Array, y: Array) -> None:
        self.start(np.zeros(self.form.model.order), inputs)
        self.filter.rest_at(inputs, y)
        self.moves[:], self.reference[:] = 0.0, y

    def settle(self, outputs: list[int], values: Array) -> None:
        y = self.expected()
        y[outputs] = values
        self.rest_at(self.inputs, y)

    def take_over(self, history: Data) -> None:
        self.rest_at(history.u[0], first_readings(history))
        for before, now, y in zip(history.u, history.u[1:], history.y[1:], strict=False):
            self.filter.inputs[-2:] = before, now
            state, expected = self.filter.predicted()
            self.filter.advance(state, np.nan_to_num(y - expected), ~np.isnan(y))
            self.filter.inputs[:-1] = self.filter.inputs[1:]
        self.applied[:], self.disturbance[:] = history.u[-1, self._manipulated], history.u[-1, self._measured]
        self.reference[:] = self.expected()

    def following(self, old: Stepper) -> Stepper:
        if old.form.model is self.form.model:
            self.memory = old.memory | {"moves": self.moves}
        else:
            self.rest_at(old.inputs, old.expected())
        return self

    def observe(self, y: Array) -> None:
        self._take_inputs()
        if self._measured_names:
            self._screen_disturbances()
            self.filter.inputs[-1, self._measured] = self.disturbance
        state, self._expected[:] = self.filter.predicted()
        self.outputs.screen(y, self._expected, self.setpoint)
        self.filter.advance(state, self.outputs.innovations, self.outputs.valid)
        self.filter.inputs[:-1] = self.filter.inputs[1:]

    def headed(self) -> tuple[Array, Array]:
        """Where the last planned inputs lead."""
        model, inputs, ny = self.form.model, self._rows[-2] + self._du[-2] @ self.moves, len(self.reference)
        x, _ = model.equations.equilibrium(self.filter.plant, inputs, model.y_op, 0 * inputs, np.zeros(ny))
        y = model.equations.linearised(x, inputs)[1] + self.filter.added[-ny:]
        return y, (inputs - self.filter.loads)[self._manipulated]

    def _solve(self) -> str:
        model, reach, rows, estimate = self.form.model, self.form.model.equations.reach, self._rows, self.filter
        self.in_force.start_from(np.clip(self.applied, *self._limits[:2]))
        _next_guess(self.moves, self._times, self.applied, self.in_force.inputs, self._previous)
        rows[:reach], rows[reach:, self._manipulated] = estimate.inputs[:reach], self._previous
        rows[reach:, self._measured] = self.forecast
        rows += estimate.loads
        x, added, du = estimate.plant, estimate.added, self._du

        def predict(moves: Array, differentiate: bool) -> tuple[Array, Array]:
            slopes = (np.zeros((len(x), len(moves))), du) if differentiate else ()
            y, dy, _ = model.equations.run(x, rows + du @ moves, *slopes)
            return y[1:].ravel() + added, dy[1:].reshape(len(added), dy.shape[2])

        status = self.planner.plan(self.parameters, self.in_force.inputs, self.applied, self.moves, predict)
        self.moves[:], self._until_check = self.planner.decisions[: len(self.moves)], self._until_check - 1
        if self._until_check < 0:
            warned = model.warn_beyond_the_test(self.inputs[None], self._expected[None])
            self._until_check = np.inf if warned else _BETWEEN_CHECKS
        return status

    def _take_inputs(self) -> None:
        self.filter.inputs[-2:, self._manipulated], self.filter.inputs[-2:, self._measured] = (
            self.applied,
            self.disturbance,
        )


@kernel
def _next_guess(moves: Array, times: Array, applied: Array, limits: Array, previous: Array) -> None:
    """Turn the last plan into one for a sample later that keeps the limits, and put the inputs within them."""
    nu = len(applied)
    for j in range(nu):
        value = previous[j] = min(max(applied[j], limits[0, 0, j]), limits[0, 1, j])
        for k in range(len(times)):
            move = moves[k * nu + j] if k and times[k] > times[k - 1] + 1 else 0.0
            if k + 1 < len(times) and times[k + 1] == times[k] + 1:
                move += moves[(k + 1) * nu + j]
            low, high, fastest = limits[k, 0, j], limits[k, 1, j], limits[k, 2, j]
            ahead = min(max(value + min(max(move, -fastest), fastest), low), high)
            moves[k * nu + j], value = ahead - value, ahead
