"""One sample of one fixed problem: correct the state, find the targets, and solve for the plan."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError
from idcontrol.mpc.estimation.rare_readings import RareReadings
from idcontrol.mpc.estimation.readings import Gate, Ranges
from idcontrol.mpc.estimation.starts import at_rest, carried_over, state_after, steady_at
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.planner import Planner
from idcontrol.mpc.problem.scales import reach_of_inputs
from idcontrol.mpc.problem.schedule import Rows
from idcontrol.mpc.problem.targets import TargetLayer
from idcontrol.mpc.stepping.arguments import fill_preview
from idcontrol.mpc.stepping.in_force import InForce
from idcontrol.mpc.stepping.least_moves import rounded_moves

HELD, UNDOING = "held", "undoing"
_MEMORY = ("ahead", "applied", "disturbance", "reference")
_PLANT = ("A", "B", "C", "D", "u_op", "y_op")  # what gives a state its meaning
_SETTLING = 3  # horizons
_NO_LIMIT = 1e5  # users write such numbers for "no limit"


class Stepper:
    """What a controller remembers, and the arrays that a step works in, so that it allocates next to nothing.

    `ahead` is the next state without the effect of the last inputs, `applied` and `disturbance` are those inputs, and
    `reference` is where the reference trajectories stand. Where the feedback is detuned, `fed_back` is the share of the
    state and the inputs that innovations have caused.
    """

    def __init__(self, planner: Planner, valid: Ranges, min_move: Array) -> None:
        form, scales, model = planner.form, planner.scales, planner.form.model
        self.planner, ny, nd = planner, len(model.C), len(form.measured)
        self.parameters = np.ones(form.size)
        self._ahead, self._previous = self.parameters[form.state], self.parameters[form.previous]
        self.fed_back = self.parameters[form.fed_back]
        self.forecast = self.parameters[form.disturbances].reshape(len(form.y) + 1, nd)
        self._setpoints = self.parameters[form.setpoints].reshape(len(form.y), ny)
        self.setpoint, self._direct, self._gain = (
            self._setpoints[0],
            model.D[:, form.measured],
            np.array(model.K),
        )

        # One product takes [ahead; last inputs; 1] to the expected output and the free next state.
        order = [*form.manipulated, *form.measured]
        to_state = np.column_stack([np.eye(model.order), model.B[:, order], -model.B @ model.u_op])
        self._advance = np.vstack([model.C, model.A]) @ to_state
        self._advance[:ny, -1] += model.y_op - model.D @ model.u_op
        self._memory, self._advanced = np.ones(to_state.shape[1]), np.zeros(len(self._advance))
        self.ahead, self.applied, self.disturbance, _ = np.split(self._memory, [model.order, -1 - nd, -1])
        self._expected, self._free, self.reference = self._advanced[:ny], self._advanced[ny:], model.y_op.copy()

        self._measured_names = tuple(model.input_names[j] for j in form.measured)
        effects = np.abs(model.step_response(len(form.y) + 1)[..., form.measured]).max(axis=0) / scales.outputs[:, None]
        self.outputs = Gate(model.output_names, np.maximum(scales.outputs, _reachable(form)), valid)
        self.disturbances = Gate(self._measured_names, 1 / (effects.max(axis=0) + 1e-100), valid)
        self._layer = TargetLayer(form, scales) if form.objective.has_targets else None
        self._lagged = bool(form.reference_poles.any())
        self.targets: tuple[Array, Array] | None = None
        self.unset: Array | np.bool_ = np.False_
        """Where the last step had no setpoint, and a stand-in has taken its place."""
        self.unbalanced: list[str] = []
        """The outputs that the targets cannot stop from drifting."""
        self.min_move, self._rounds_moves = min_move, bool(min_move.any())
        self.rare = RareReadings(model, form.intervals, len(form.y)) if form.intervals.max() > 1 else None
        self.set_limits(form)

    def set_limits(self, form: Formulation) -> None:
        """Take over a formulation that the planner serves."""
        self.form, self.in_force = form, InForce(form, self.planner.scales, self.parameters, self.planner.back_off)
        self._limits = self.in_force.inputs[0]

    def allow_jumps(self, sizes: Mapping[str, float]) -> None:
        """Never take a change of up to these sizes, by the name of a signal, for absurd."""
        for gate in (self.outputs, self.disturbances):
            gate.bounds[2] = np.maximum(gate.bounds[2], [sizes.get(name, 0.0) for name in gate.names])

    @property
    def memory(self) -> dict[str, Array]:
        """All that the next step needs of the past."""
        streaks = np.append(self.outputs.streaks, self.disturbances.streaks)
        return {name: values.copy() for name, values in self._remembered().items()} | {"streaks": streaks}

    @memory.setter
    def memory(self, memory: dict[str, Array]) -> None:
        for name, values in self._remembered().items():
            values[:] = np.reshape(memory[name], values.shape)
        self.outputs.streaks[:], self.disturbances.streaks[:] = np.split(memory["streaks"], [len(self.reference)])

    def _remembered(self) -> dict[str, Array]:
        names = (*_MEMORY, "fed_back") if len(self.fed_back) else _MEMORY
        return {name: getattr(self, name) for name in names} | (self.rare.remembered if self.rare else {})

    @property
    def inputs(self) -> Array:
        """All the model's inputs at the last step."""
        inputs = np.empty(len(self.form.model.u_op))
        inputs[self.form.manipulated], inputs[self.form.measured] = self.applied, self.disturbance
        return inputs

    @property
    def state(self) -> Array:
        """The estimate for the coming sample."""
        return self.ahead + self.form.model.B @ (self.inputs - self.form.model.u_op)

    @property
    def law_state(self) -> Array:
        """The memory as the state of `linear_law`, unless the feedback is detuned."""
        form, model = self.form, self.form.model
        references = (self.reference - model.y_op)[form.reference_poles > 0]
        return np.concatenate([references, self.state, self.applied - model.u_op[form.manipulated]])

    def expected(self) -> Array:
        """The coming readings, if the measured disturbances stay as they are."""
        return self._advance[: len(self.reference)] @ self._memory + self._direct @ self.disturbance

    def start(self, state: Array, inputs: Array) -> None:
        """Go on from this estimate for the coming sample, after these inputs."""
        form, model, deviations = self.form, self.form.model, inputs - self.form.model.u_op
        self.memory = self.memory | {
            "ahead": state - model.B @ deviations,
            "applied": inputs[form.manipulated],
            "disturbance": inputs[form.measured],
            "reference": model.y_op + model.C @ state + model.D @ deviations,
            "fed_back": 0 * self.fed_back,
            "streaks": np.zeros(len(model.C) + len(form.measured)),
        }
        if self.rare:
            self.rare.start(self.reference)

    def reset(self) -> None:
        self.start(np.zeros(self.form.model.order), self.form.model.u_op)

    def take_over(self, history: Data) -> None:
        self.start(state_after(self.form.model, history), history.u[-1])

    def rest_at(self, inputs: Array, y: Array) -> None:
        """Go on from a steady state with these inputs and outputs."""
        model = self.form.model
        self.start(at_rest(model, inputs - model.u_op, y - model.y_op), inputs)

    def settle(self, outputs: list[int], values: Array) -> None:
        """Take these outputs to rest at their `values`."""
        form, inputs = self.form, self.inputs
        self.start(steady_at(self.state, form.model, inputs, form.objective.horizon, outputs, values), inputs)

    def rest_at_frequent(self, y: Array) -> None:
        """Go on as if the frequent outputs had long read `y`. Else a rare one's bias would get the blame."""
        assert self.rare is not None
        readings = np.where(self.form.intervals > 1, np.nan, y)
        for _ in range(self.form.model.order + _SETTLING * len(self.form.y)):
            self.observe(readings)
        self.start(self.state, self.inputs)

    def headed(self) -> tuple[Array, Array] | None:
        """The steady outputs and inputs that the last step aimed at, unless they follow from its plan alone."""
        return self.targets

    def following(self, old: Stepper) -> Stepper:
        """This stepper, going on with no bump from where another has got to."""
        if type(old) is not type(self):
            self.rest_at(old.inputs, old.expected())
            return self
        model, before, memory = self.form.model, old.form.model, old.memory
        followed = (old.form.reference_poles > 0) & (np.diag(old.form.sized.Q) > 0)
        memory["reference"] = np.where(followed, memory["reference"], before.simulate(old.inputs[None], old.state)[0])
        same = all(np.array_equal(getattr(model, name), getattr(before, name)) for name in _PLANT)
        if not (same and len(old.fed_back)):
            memory["fed_back"] = 0 * self.fed_back
        if not same:
            state = carried_over(old.state, before, model, old.inputs, len(self.form.y))
            memory["ahead"] = state - model.B @ (old.inputs - model.u_op)
        if self.rare and old.rare:
            memory["past"] = memory["past"][np.minimum(np.arange(len(self.rare.past)), len(old.rare.past) - 1)]
        self.memory = memory
        return self

    def warm_up(self) -> None:
        """Compile all that a step may need, and leave the memory as it is."""
        memory, model = self.memory, self.form.model
        with warnings.catch_warnings(action="ignore"):
            self.take(self.expected(), self.disturbance if self.form.measured else None)
            self.step(self.expected())
            self.planner.warm_up(self.parameters)
            carried_over(self.state, model, model, self.inputs, 1)
            rows = np.ones((3 * model.order + 3, 1))
            self.take_over(Data(rows * model.u_op, rows * model.y_op, model.dt, check=False))
        self.memory = memory

    def take(self, setpoint: ArrayLike | None, disturbance: ArrayLike | None, schedule: Rows | None = None) -> bool:
        """Check a step's arguments before the estimate is changed, and return whether they hold a preview."""
        if self.form.scheduled:
            self.in_force.take(schedule or {})
        ahead = fill_preview("setpoint", self._setpoints, setpoint, self.form.model.output_names)
        self.unset = np.False_
        if not math.isfinite(self._setpoints.sum()):
            self._do_without(~np.isfinite(self._setpoints))
        names = self._measured_names
        if bool(names) != (disturbance is not None):
            raise ArgumentError(
                f"step needs disturbance= exactly when the MPC has measured= inputs; it has {list(names)}."
            )
        if disturbance is not None:
            ahead |= fill_preview("disturbance", self.forecast, disturbance, names)
        return ahead

    def _do_without(self, unset: Array) -> None:
        """Leave these setpoints to the targets, or else to no weight."""
        if self._layer is not None:
            self._setpoints[:, unset.any(axis=0)] = np.nan
        elif (unset & (self.in_force.rows.get("output_weight", self.form.sized.Q.diagonal()) > 0)).any():
            raise ArgumentError(
                "setpoint is missing, NaN or infinite for a controlled output. Give it a number, or an output_weight "
                "of 0."
            )
        else:
            np.copyto(self._setpoints, self.reference, where=unset)
            self.unset = unset

    def step(self, y: Array, plans: bool = True) -> str:
        """Leave the new input in `applied`, and return the status. Unless it `plans`, only the estimate moves on."""
        self.observe(y)
        if not plans:
            return HELD
        if self.form.objective.violation_chance:
            self.in_force.keep_inside(self._setpoints)
        if self._layer is not None:
            self._aim_at_targets(self._layer)
        if self._lagged:
            _approach(self._setpoints, self.form.reference_poles, self.reference)
        status = self._solve()
        if self._rounds_moves:
            total = self.planner.decisions[: self.form.moves].reshape(-1, len(self.applied)).sum(axis=0)
            moves = rounded_moves(self.applied - self._previous, total, self.min_move)
            self.applied[:] = np.clip(
                self._previous + np.clip(moves, -self._limits[2], self._limits[2]), *self._limits[:2]
            )
        return status

    def observe(self, y: Array) -> None:
        """Move the estimate on by a sample."""
        np.dot(self._advance, self._memory, out=self._advanced)
        if self._measured_names:
            self._screen_disturbances()
            self._expected += self._direct @ self.disturbance
        self.outputs.screen(y, self._expected, self.setpoint)
        innovation = (
            self.rare.weighted(self.outputs.innovations, self.outputs.valid) if self.rare else self.outputs.innovations
        )
        _correct(self._free, self._gain, innovation, self._limits, self._memory, self.parameters)
        if len(self.fed_back):
            self.fed_back[:] = self.planner.feedback_dynamics @ self.fed_back
            self.fed_back[: len(self._gain)] += self._gain @ innovation

    def _solve(self) -> str:
        self.in_force.start_from(self._previous)
        return self.planner.solve(self.parameters, self.in_force.inputs, self.applied)

    def _screen_disturbances(self) -> None:
        """A value that is not valid keeps the last one, and so does a missing one in a preview."""
        rows, gate = self.forecast, self.disturbances
        gate.screen(rows[0], self.disturbance, self.disturbance)
        if not (gate.valid.all() and math.isfinite(rows.sum())):
            rows[(rows == rows[0]) & ~gate.valid] = np.nan
            for row, before in zip(rows, [self.disturbance, *rows], strict=False):
                np.copyto(row, before, where=~np.isfinite(row))
        self.disturbance[:] = rows[0]

    def _aim_at_targets(self, layer: TargetLayer) -> None:
        """Shift the setpoints and the soft limits by what they cannot have in the steady state."""
        sized, final = self.form.sized, self._setpoints[-1].copy()
        self._setpoints[:, np.isnan(final)] = 0.0
        (low, high), rows = self.in_force.output_limits(), self.in_force.rows
        limits = np.concatenate([low[-1], rows["u_min"][-1], high[-1], rows["u_max"][-1]]).reshape(2, -1)
        self.targets = y, self.parameters[self.form.targets] = layer.solve(self.form, self.parameters, final, limits)
        self.unbalanced = [name for name, value in zip(self.outputs.names, y, strict=True) if np.isinf(value)]
        y = np.where(np.isinf(y), np.where(np.isnan(final), np.clip(self._expected, low[-1], high[-1]), final), y)
        self._setpoints += np.where(np.isnan(final), y, sized.tracking_error(y, final))
        self.in_force.give_way(y)


def _reachable(form: Formulation) -> Array:
    """How far the inputs can move each output, where their limits are no mere large numbers."""
    room = form.sized.u_max - form.sized.u_min
    return reach_of_inputs(form) @ np.where(room < _NO_LIMIT, room, 0.0)


@kernel
def _correct(free: Array, gain: Array, innovation: Array, limits: Array, memory: Array, parameters: Array) -> None:
    """Both the memory and the parameters begin with the state, followed by the manipulated inputs."""
    for i in range(len(free)):
        value = free[i]
        for k in range(len(innovation)):
            value += gain[i, k] * innovation[k]
        memory[i] = parameters[i] = value
    # From outside its limits, the input returns to them at once and counts its moves from there.
    for j in range(limits.shape[1]):
        parameters[len(free) + j] = min(max(memory[len(free) + j], limits[0, j]), limits[1, j])


@kernel
def _approach(setpoints: Array, poles: Array, reference: Array) -> None:
    """Replace the setpoints by their lagged trajectories, and move the `reference` on by a sample."""
    for i in range(len(poles)):
        value = reference[i]
        for j in range(len(setpoints)):
            value = setpoints[j, i] = poles[i] * value + (1 - poles[i]) * setpoints[j, i]
        reference[i] = setpoints[0, i]
