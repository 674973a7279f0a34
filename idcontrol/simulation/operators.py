"""Running a controller through the events of a trial, in the plant's order of signals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from idcontrol._checks import Array, floats, whole
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.objective import BY_OUTPUT, Objective, SizedObjective
from idcontrol.mpc.problem.schedule import ahead, filled
from idcontrol.simulation.plant import Plant, wiring
from idcontrol.simulation.probing import start_at_rest, takes_applied, takes_preview, takes_schedule
from idcontrol.simulation.trial import Operation, Trial


class Operator(ABC):
    """Starts a controller on a plant at rest. `weights` are those of its objective, in the plant's order."""

    weights: SizedObjective
    preview: int
    """How many coming setpoints the controller is shown."""

    def __init__(self, controller: Any, plant: Plant, trial: Trial) -> None:
        self.controller, self.plant, self.setpoints = controller, plant, trial._setpoint_rows(len(plant.y_op))
        self.schedule = trial._scheduled_rows(plant.output_names, plant.recorded_names[: len(plant.manipulated)])
        """In the plant's order."""

    @abstractmethod
    def control(self, k: int, y: Array, disturbances: Array | None) -> Array:
        """The manipulated inputs at sample k. `disturbances` has a row for every sample of the trial."""

    def finish(self) -> None:  # noqa: B027
        """Restore the settings that the trial changed."""

    def _now(self, k: int, disturbances: Array | None) -> tuple[Array, Array | None]:
        """The setpoints and the disturbances. A preview holds their last rows beyond the end of the trial."""
        if not self.preview:
            return self.setpoints[k], None if disturbances is None else disturbances[k]
        rows = np.minimum(k + np.arange(self.preview + 1), len(self.setpoints) - 1)
        return self.setpoints[rows[1:]], None if disturbances is None else disturbances[rows]


def operator_for(controller: Any, plant: Plant, trial: Trial, objective: Objective | None) -> Operator:
    """`objective` holds the limits of the actuators, for a controller that is no MPC."""
    if hasattr(controller, "formulation"):
        return MPCOperator(controller, plant, trial)
    own = getattr(controller, "objective", None)
    return _AnyOperator(controller, plant, trial, objective or (own if isinstance(own, Objective) else Objective()))


class MPCOperator(Operator):
    """An MPC is told of new limits and of inputs in manual, and its signals are matched by name."""

    def __init__(self, mpc: Any, plant: Plant, trial: Trial) -> None:
        super().__init__(mpc, plant, trial)
        self.wires = wires = wiring(plant, mpc)
        form, model = mpc.formulation, mpc.model
        self._rows = {
            name: own[:, wires.outputs if name in BY_OUTPUT else wires.inputs] for name, own in self.schedule.items()
        }
        self._planning = getattr(mpc, "controller", mpc)  # an adaptive MPC holds a plain one
        self._compiled = self._planning._configuration.scheduled
        self._planning.prepare(self._rows)
        mpc.reset()
        names = {"input_names": model.input_names, "output_names": model.output_names}
        mpc.take_over(Data(wires.recorded(plant, form)[None], plant.y_op[None, wires.outputs], plant.dt, **names))
        self._to_plant, self.preview = np.argsort(wires.inputs), trial.preview * mpc.objective.horizon
        self.weights = mpc.formulation.stated.reordered(np.argsort(wires.outputs), self._to_plant)
        self.setpoints = self.setpoints[:, wires.outputs]
        stated = mpc.objective.for_signals(model.output_names, form.input_names)
        inputs, outputs = [plant.recorded_names[j] for j in wires.inputs], np.array(plant.output_names)[wires.outputs]
        self._operations = trial.operations(stated, inputs, outputs.tolist())
        self._before, self._readings = (mpc.objective, mpc.manual), dict[int, float]()

    def control(self, k: int, y: Array, disturbances: Array | None) -> Array:
        mpc = self.controller
        if k in self._operations:
            mpc.objective, manual, self._readings = self._operations[k]
            mpc.manual = sorted({*self._before[1], *(mpc.formulation.input_names[j] for j in manual)})
        y = y[self.wires.outputs]
        if self._readings:
            y[list(self._readings)] = list(self._readings.values())
        setpoint, fed = self._now(k, disturbances)
        fed, schedule = None if fed is None else fed[..., self.wires.measured], ahead(self._rows, k, self.preview)
        return mpc.step(y, setpoint, fed, schedule=schedule or None)[self._to_plant]

    def finish(self) -> None:
        if self._operations:
            self.controller.objective, self.controller.manual = self._before
        if self._planning._configuration.scheduled is not self._compiled:
            self._planning._reconfigure(scheduled=self._compiled)


class _AnyOperator(Operator):
    """The actuators keep the hard limits and stay put in manual, whatever the controller asks for."""

    def __init__(self, controller: Any, plant: Plant, trial: Trial, objective: Objective) -> None:
        super().__init__(controller, plant, trial)
        inputs, outputs = plant.recorded_names[: len(plant.manipulated)], plant.output_names
        objective = objective.for_signals(outputs, inputs)
        self.weights = self._limits = objective.sized(len(outputs), len(inputs))
        self._operations, self._operation = trial.operations(objective, inputs, outputs), Operation(objective, [], {})
        self.preview = self._preview_taken(objective.horizon) if trial.preview else 0
        self._applied, self._told = plant.u_op[plant.manipulated], takes_applied(controller)
        self._shown = bool(self.schedule) and takes_schedule(controller)
        start_at_rest(controller, plant)

    def control(self, k: int, y: Array, disturbances: Array | None) -> Array:
        if k in self._operations:
            self._operation = self._operations[k]
            self._limits = self._operation.objective.sized(len(y), len(self._applied))
        (_, manual, readings), limits, last, y = self._operation, self._limits, self._applied, y.copy()
        y[list(readings)] = list(readings.values())
        given = [signal.copy() for signal in self._now(k, disturbances) if signal is not None]
        further: dict[str, Any] = {"applied": last.copy()} if self._told else {}
        further |= {"schedule": ahead(self.schedule, k, self.preview)} if self._shown else {}
        asked = self.controller.step(y, *given, **further)
        asked = floats("What the controller's step returns", asked).ravel()
        if asked.shape != last.shape:
            raise ArgumentError(
                f"The controller's step returns {asked.size} values, for {last.size} manipulated inputs."
            )
        now = ahead(self.schedule, k, 0)
        low, high = (filled(now.get(name, np.nan), getattr(limits, name)).ravel() for name in ("u_min", "u_max"))
        self._applied = np.clip(np.clip(asked, last - limits.du_max, last + limits.du_max), low, high)
        self._applied[manual] = last[manual]
        return self._applied

    def _preview_taken(self, horizon: int) -> int:
        if hasattr(self.controller, "preview"):
            return whole("The controller's preview", self.controller.preview)
        setpoints = filled(self.setpoints, self.plant.y_op)
        farthest = setpoints[np.argmax(np.abs(setpoints - self.plant.y_op).sum(axis=1))]
        return horizon * takes_preview(self.controller, self.plant, farthest, horizon)
