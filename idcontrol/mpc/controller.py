"""The controller."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, finite, per_signal, positive
from idcontrol._files import PathLike, write_json
from idcontrol._labels import numbers_in_order
from idcontrol.data.codes import is_code
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, warn
from idcontrol.models.foreign import is_linear_system, model_of_system
from idcontrol.models.innovation import InnovationModel, control_labels
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.estimation.readings import Ranges, checked_ranges, stray_codes, without_bad_values
from idcontrol.mpc.estimation.starts import with_signals_of
from idcontrol.mpc.export.refusals import check_exportable
from idcontrol.mpc.export.writer import Export, write_c
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import BY_INPUT, BY_OUTPUT, Objective
from idcontrol.mpc.problem.plan import Plan, make_plan
from idcontrol.mpc.problem.planner import FAILED, INACCURATE
from idcontrol.mpc.problem.regulator import linear_law
from idcontrol.mpc.problem.scales import Scales
from idcontrol.mpc.problem.schedule import (
    Rows,
    Schedule,
    as_text,
    checked_schedule,
    extended,
    from_text,
    lacking,
)
from idcontrol.mpc.problem.statement import Constraints, Cost
from idcontrol.mpc.stepping.arguments import checked_ages, checked_measurement, fill_preview
from idcontrol.mpc.stepping.building import formulation_for, stepper_for
from idcontrol.mpc.stepping.configuration import Configuration
from idcontrol.mpc.stepping.least_moves import checked_least_moves
from idcontrol.mpc.stepping.stepper import HELD, UNDOING, Stepper
from idcontrol.mpc.supervision.alarms import Alarm
from idcontrol.mpc.supervision.sensor_watch import LARGEST_LOAD
from idcontrol.mpc.supervision.sensors import Sensor, checked_sensors
from idcontrol.mpc.supervision.service import Service

if TYPE_CHECKING:
    import control

FORMAT_VERSION = 3
_MANY_MOVES = 2000  # the work grows with their cube, and takes about a minute here
_FIXED = frozenset(
    (*BY_INPUT, *BY_OUTPUT, "horizon", "valid", "offset_free", "disturbance_model", "observer", "min_move")
)


class MPC:
    """A model predictive controller with the model's own Kalman predictor. It starts at rest at `model.u_op`.

    Parameters
    ----------
    model : InnovationModel, NonlinearModel, or a discrete python-control system
        A system has no noise model and no operating point, so call `take_over` unless the plant rests at zero.
    objective : Objective
    offset_free : bool or float
        Add integrating noise where the model has none. A float is the pole of that estimate; by default
        it lies between 0.81 and 0.98, according to the horizon and the predictor's gain.
    detune : float
        Multiplies the move weight.
    solver : str, optional
        A cvxpy solver such as "CLARABEL". By default DAQP solves the compiled problem directly.
    measured : sequence of names or indices
        The model's inputs that are measured disturbances. The others are manipulated.
    constraints, cost : callable, optional
        Each takes the `Planned` expressions ``u``, ``du``, ``y`` and ``setpoint``, and returns a list of cvxpy
        constraints, or a term to add to the cost.
    disturbance_model : {"output", "input"}
        Where an offset is taken to come from. "input" replaces the model's noise by loads on the inputs, which a slow
        plant then rejects faster than it settles.
    valid : mapping, optional
        ``(lowest, highest)`` by the name of an output or a measured disturbance. Other readings count as missing.
    observer : Observer, optional
        Tunes the answer to disturbances: faster or calmer than the model's own, or with cycles.
    min_move : array_like
        The least move that each valve follows. A smaller one is made that large, or not at all.

    Attributes
    ----------
    model, objective, detune
        Assigning one is the same as `retune`.
    status : {"ready", "optimal", "inaccurate", "failed", "undoing", "held"}
        Of the last step. An inaccurate plan is used within the limits; after a failure the input is held. Both warn.
        "held" means that a supervised controller has handed its inputs back. Before that it may be "undoing" the
        moves that it made on false readings.
    failures : int
    looks_ahead : bool
        Whether it has been given coming setpoints or disturbances, or was designed for them. Its C then takes them too.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> mpc.take_over(idc.Data([0.5], [1.0]))
    >>> mpc.step(y=1.0, setpoint=1.0).round(3)
    array([0.5])
    """

    def __init__(
        self,
        model: InnovationModel,
        objective: Objective,
        offset_free: bool | float = True,
        detune: float = 1.0,
        solver: str | None = None,
        *,
        measured: Iterable[str | int] = (),
        constraints: Constraints | None = None,
        cost: Cost | None = None,
        disturbance_model: str = "output",
        valid: Ranges | None = None,
        observer: Observer | None = None,
        min_move: ArrayLike = 0.0,
    ) -> None:
        model = model_of_system(model) if is_linear_system(model) else model
        estimation = {"offset_free": offset_free, "disturbance_model": disturbance_model, "observer": observer}
        form = formulation_for(model, objective, estimation | {"measured": measured})
        self._configuration = Configuration(model, objective, detune, form.input_names)
        self._terms = constraints, cost
        self._options: dict[str, Any] = {
            **estimation,
            "solver": solver,
            "measured": form.measured,
            "min_move": checked_least_moves(min_move, form.input_names, form.sized.du_max),
            "valid": checked_ranges(valid, [*model.output_names, *(model.input_names[j] for j in form.measured)]),
        }
        self._sensors: dict[str, Sensor] = {}
        self._jumps: dict[str, float] = {}
        self.looks_ahead = False
        if form.moves > _MANY_MOVES:
            warn(f"A plan of {form.moves} moves can take minutes to build. Plan fewer, with control_horizon or blocks.")
        self._stepper = self._built(form, detune)
        rest, width = model.u_op[form.manipulated], form.sized.u_max - form.sized.u_min
        if (np.abs(rest - np.clip(rest, form.sized.u_min, form.sized.u_max)) > width).any():
            warn(f"The model's u_op = {rest} is far outside the input limits. Limits are not deviations.")
        self.reset()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built anew, since the workspace and the views into shared arrays cannot be copied."""
        build = partial(MPC, detune=self.detune, constraints=self._terms[0], cost=self._terms[1], **self._options)
        return build, (self.model, self.objective), self.snapshot()

    @property
    def _identity(self) -> list[Any]:
        return [self.model, self.objective, self.detune, self._terms, self._options, self._sensors, self._jumps]

    def __setstate__(self, state: dict[str, Any]) -> None:
        scheduled = from_text(state.get("scheduled", {}))
        self._reconfigure(manual=state["manual"], out_of_service=state["out_of_service"], scheduled=scheduled)
        outputs, inputs, cost = (finite("scales", part) for part in state["scales"])
        if not np.array_equal(np.hstack([outputs, inputs, cost]), np.hstack(self._stepper.planner.scales)):
            self._stepper = self._built(self.formulation, self.detune, Scales(outputs, inputs, float(cost)))
        self._stepper.outputs.ignored[:] = np.isin(self.model.output_names, self.out_of_service)
        if sensors := state.get("sensors"):  # which the first format lacks
            self.supervise({name: Sensor(**settings) for name, settings in sensors.items()})
        self._allow_jumps(state.get("jumps", {}))
        self.looks_ahead = bool(state.get("looks_ahead"))
        self.resume(state)
        self.failures, self._service.resumed = int(state["failures"]), False

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED:
            warn(f"Assigning mpc.{name} has no effect. Retune with a new objective, or build a new MPC.")
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        names, form = self.model.input_names, self.formulation
        fed = f", feeding {[names[j] for j in form.measured]} forward" if form.measured else ""
        return (
            f"MPC of {list(self.model.output_names)} by {list(self.input_names)}{fed}: {form.model.order} states, "
            f"horizon {self.objective.horizon}, {form.moves} moves, detune {self.detune:g}, {self.solver}"
        )

    @property
    def model(self) -> InnovationModel:
        return self._configuration.model

    @model.setter
    def model(self, model: InnovationModel) -> None:
        self.retune(model=model)

    @property
    def objective(self) -> Objective:
        return self._configuration.objective

    @objective.setter
    def objective(self, objective: Objective) -> None:
        self.retune(objective)

    @property
    def detune(self) -> float:
        return self._configuration.detune

    @detune.setter
    def detune(self, detune: float) -> None:
        self.retune(detune=detune)

    @property
    def manual(self) -> tuple[str, ...]:
        """The inputs that the controller leaves where they are. Assign names, and report their moves as `applied`."""
        return self._configuration.manual

    @manual.setter
    def manual(self, inputs: Iterable[str | int]) -> None:
        self._reconfigure(manual=inputs)

    @property
    def out_of_service(self) -> tuple[str, ...]:
        """The outputs whose readings, setpoints, limits and prices are ignored. Assign names."""
        return self._configuration.out_of_service

    @out_of_service.setter
    def out_of_service(self, outputs: Iterable[str | int]) -> None:
        self._reconfigure(out_of_service=outputs)

    @property
    def formulation(self) -> Formulation:
        """The problem that is being solved, without the signals that are in manual or out of service."""
        return self._stepper.form

    @property
    def input_names(self) -> tuple[str, ...]:
        """The manipulated inputs, in the order in which `step` returns them."""
        return self.formulation.input_names

    @property
    def last_inputs(self) -> Array:
        """All the model's inputs at the last step: those chosen, and the measured disturbances."""
        return self._stepper.inputs

    @property
    def believed(self) -> Array:
        """Which outputs' readings the last step used."""
        return self._stepper.outputs.valid.copy()

    @property
    def solver(self) -> str:
        """What solves each step."""
        return self._stepper.planner.name

    def reset(self) -> None:
        """Return to rest at the model's operating point."""
        self._stepper.reset()
        self.failures, self.status, self._service = 0, "ready", Service(self._stepper, self._sensors)

    def supervise(self, sensors: Mapping[str, Sensor] | Data | None = None) -> MPC:
        """From now on drop a failed, frozen or stale sensor, and hand back when control is lost or goes unstable.

        `sensors` says by name what each signal's readings are like, or is a sound record that shows it. A sensor is
        used again, with no bump, once its readings are sound. Returns the controller itself.
        """
        before, self._sensors = self._service, checked_sensors(sensors, self.model)
        self._service = Service(self._stepper, self._sensors, before.alarms)
        self._service.assumes_rest, self._service.resumed = before.assumes_rest, before.resumed
        self._expect(self._sensors)
        return self

    def _expect(self, sensors: Mapping[str, Sensor]) -> None:
        """Take no change for absurd that is of the kind which these sensors have shown."""
        self._allow_jumps({name: LARGEST_LOAD * sensor.rate for name, sensor in sensors.items() if sensor.rate})

    def _allow_jumps(self, sizes: Mapping[str, float]) -> None:
        self._jumps = dict(sizes)
        self._stepper.allow_jumps(self._jumps)

    @property
    def sensors(self) -> dict[str, Sensor]:
        """By signal, if the controller is supervised."""
        return dict(self._sensors)

    @property
    def alarms(self) -> list[Alarm]:
        """Each time that one began or ended, the oldest first."""
        return list(self._service.alarms.history)

    @property
    def active_alarms(self) -> list[Alarm]:
        """Those that have not ended."""
        return list(self._service.alarms.active.values())

    def valid_range(self, output: str) -> tuple[float, float]:
        """Return the range of an output's readings that both `valid` and its `Sensor` allow."""
        low, high = self._stepper.outputs.bounds[:2, self.model.output_names.index(output)].tolist()
        lowest, highest = self._sensors.get(output, Sensor())._bounds
        return max(low, lowest), min(high, highest)

    @property
    def lost(self) -> tuple[str, ...]:
        """The outputs and measured disturbances that the last step had to do without.

        An output that is out of service is not among them, nor is a rare one between its readings.
        """
        outputs, fed, supervisor = self._stepper.outputs, self._stepper.disturbances, self._service.supervisor
        due = self.formulation.intervals == 1
        if supervisor:
            due = (due & [self._sensors[name].interval == 1 for name in outputs.names]) | supervisor.dropped
        flags = np.append(~outputs.valid & ~outputs.ignored & (due | (self.status == "ready")), ~fed.valid)
        return tuple(compress((*outputs.names, *fed.names), flags))

    def start(
        self,
        y: ArrayLike | None,
        setpoint: ArrayLike | None,
        disturbance: ArrayLike | None = None,
        *,
        applied: ArrayLike,
    ) -> Array:
        """Take over from one sample of a steady plant, whose readings are judged first. Returns the assumed outputs.

        The arguments are those of `step`. A reading that cannot be used is then in `lost`, and its output is taken to
        be at its setpoint until there is a sound one.
        """
        stepper, outputs = self._stepper, self.model.output_names
        fill_preview("setpoint", stepper.setpoint[None], setpoint, outputs)
        fed = np.full((1, len(stepper.disturbance)), np.nan)
        if disturbance is not None:
            fill_preview("disturbance", fed, disturbance, stepper.disturbances.names)
        self.status = "ready"
        return self._service.start(stepper, self.measurement(y), self.applied_inputs(applied), fed[0])

    def prepare(self, schedule: Schedule) -> None:
        """Compile the problem for schedules of these settings and signals, so that no step has to.

        Otherwise the first step with such a schedule does it. Once a price has been scheduled, all prices are paid in
        each sample of the plan, and no longer set the steady-state targets.
        """
        self._make_room(checked_schedule(schedule, self.model.output_names, self.input_names))

    def _make_room(self, rows: Rows) -> None:
        if lacking(self._configuration.scheduled, rows):
            self._reconfigure(scheduled=extended(self._configuration.scheduled, rows))

    def warm_up(self) -> None:
        """Compile all that a step may need, so that no step on a clock has to. The state stays as it is."""
        self._stepper.warm_up()

    def take_over(self, history: Data) -> None:
        """Continue from a running plant's recent record, with no bump.

        The record holds all the model's inputs, and its last row is the sample before the next `step`. One row
        of a steady plant is enough.
        """
        self.model.check_record(history)
        history = without_bad_values(history, self._options["valid"])
        self._stepper.take_over(history)
        self._service.taken_over()
        self.status = "ready"

    def retune(
        self, objective: Objective | None = None, detune: float | None = None, model: InnovationModel | None = None
    ) -> None:
        """Change the controller between two steps, with no bump. If that raises, nothing has changed.

        New values for the present limits need no rebuild. A new model has the same signals and sample time.
        """
        model = model_of_system(model, self.model.dt) if is_linear_system(model) else model
        changes = {
            "model": None if model is None else with_signals_of(self.model, model),
            "objective": objective,
            "detune": None if detune is None else positive("detune", detune),
        }
        self._reconfigure(**{name: value for name, value in changes.items() if value is not None})

    def step(
        self,
        y: ArrayLike | None,
        setpoint: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        *,
        schedule: Schedule | None = None,
        applied: ArrayLike | None = None,
        age: ArrayLike | Mapping[str, int] | None = None,
        shadow: bool = False,
        readback: ArrayLike | None = None,
    ) -> Array:
        """Take the measurement of this sample and return the input to apply until the next.

        Parameters
        ----------
        y : array_like, shape (outputs,)
            NaN marks a missing measurement, whose correction is skipped; None means all are missing.
        setpoint : array_like, shape (outputs,) or (samples, outputs)
            Rows preview the setpoints from the next sample on; the last row is held. An output without a weight needs
            none.
        disturbance : array_like, shape (measured,) or (samples, measured)
            The measured disturbances; rows preview them from this sample on. NaN keeps the last value.
        schedule : mapping, optional
            Rows of "y_min", "y_max", "u_min", "u_max", "u_price", "y_price" or "output_weight", in the place of the
            objective's values for this step. Rows for outputs start at the next sample, and those for inputs at this
            one; the last row is held. A setting may be a mapping from some of the signals to their rows.
        applied : array_like, optional
            The input that really acted since the last step, if it was not the one returned.
        age : array_like or mapping, optional
            By output, how many samples ago a late result was sampled. It needs an `Observer` with `intervals`.
        shadow : bool
            Someone else chose the `applied` inputs, so the controller does not judge its loop or its valves by them.
        readback : array_like, optional
            Where the inputs are measured to be, with NaN for none. Unlike `applied` it may be wrong, so it changes no
            estimate. The supervision blames no sensor for ignoring a move that it does not confirm.
        """
        measurement, rows = self.measurement(y), None
        if schedule is not None:
            self._make_room(rows := checked_schedule(schedule, self.model.output_names, self.input_names))
        stepper = self._stepper
        self.looks_ahead |= stepper.take(setpoint, disturbance, rows)
        reported = None if applied is None else self.applied_inputs(applied)
        if age is not None and not stepper.rare:
            raise ArgumentError("age= needs a controller that expects rare readings. Give it Observer(intervals=...).")
        ages = checked_ages(age, self.model.output_names) if stepper.rare else None
        if readback is not None:
            names = self.input_names
            readback = per_signal("readback", numbers_in_order("readback", readback, names), len(names), "input")
        measurement, plans = self._service.before(stepper, measurement, reported, shadow, readback)
        if stepper.rare and ages is not None:
            measurement = stepper.rare.current(measurement, stepper.expected(), ages)
        self.status = self._service.after(stepper, measurement, stepper.step(measurement, plans))
        if self.status == FAILED:
            self.failures += 1
            warn("The MPC's solver failed or its constraints are infeasible, so the input is held within its limits.")
        elif self.status == INACCURATE:
            warn("The MPC's plan is inaccurate; its first move was kept within the limits. Try a larger move_weight.")
        return stepper.applied.copy()

    @property
    def plan(self) -> Plan:
        """The trajectory that the last step planned, its active limits, and where the plant is headed."""
        if self.status in ("ready", HELD, UNDOING):
            raise ArgumentError("There is no plan yet, or the inputs are held. Call step first.")
        stepper = self._stepper
        plan = make_plan(stepper.form, stepper.planner, stepper.parameters, stepper.in_force.rows, stepper.headed())
        np.copyto(plan.setpoint, np.nan, where=stepper.unset)
        return plan

    def snapshot(self) -> dict[str, Any]:
        """Return the running state, which `save` stores beside the settings and `resume` takes."""
        service = self._service
        return {
            "manual": self.manual,
            "out_of_service": self.out_of_service,
            "scheduled": as_text(self._configuration.scheduled),
            "looks_ahead": self.looks_ahead,
            "scales": self._stepper.planner.scales,
            "memory": self._stepper.memory,
            "failures": self.failures,
            "assumes_rest": service.assumes_rest,
            "returning": sorted(service.returning),
            "sensors": {name: vars(sensor) for name, sensor in self._sensors.items()},
            "jumps": self._jumps,
            "watches": service.supervisor.memory if service.supervisor else {},
        }

    def resume(self, snapshot: Mapping[str, Any], estimate: bool = True) -> None:
        """Take from a snapshot what it knows of the sensors and, with `estimate`, of the plant. No setting changes.

        The next reading must confirm that estimate.
        """
        service = self._service
        if service.supervisor:
            service.supervisor.memory = snapshot.get("watches", {})
        if estimate:
            self._stepper.memory = {name: finite(name, values) for name, values in snapshot["memory"].items()}
            service.assumes_rest, service.resumed = bool(snapshot["assumes_rest"]), True
            service.returning = set(snapshot.get("returning", ()))

    def save(self, path: PathLike) -> None:
        """Write JSON with the running state, from which `load_controller` makes the same next move."""
        terms = [name for name, term in zip(("constraints", "cost"), self._terms, strict=True) if term is not None]
        settings = {"model": self.model.to_dict(), "objective": self.objective.to_dict(), "detune": self.detune}
        content = settings | self._options | {"terms": terms, "state": self.snapshot()}
        content["observer"] = content["observer"] and vars(content["observer"])
        write_json(path, "controller", FORMAT_VERSION, content)

    def export_c(
        self, folder: PathLike, name: str = "mpc", precision: str = "double", *, preview: bool | None = None
    ) -> Export:
        """Write the controller as C99: `name`.h, `name`.c and a self-test. `precision` is "double" or "single".

        With `preview`, the C also takes rows of coming setpoints and disturbances; by default if this controller
        `looks_ahead`. It always takes the schedules that this one has been given or prepared for. The C starts afresh.
        The result states its memory and the work of a step. What C cannot do is refused by name.
        """
        check_exportable(self._stepper, self.manual, self.out_of_service)
        if self._sensors:
            warn("The supervision of the sensors is not exported. Pass NaN to the C controller for a bad reading.")
        form = self.formulation.with_limits(self.formulation.asked)  # a copy, since steps change a schedule's limits
        stepper = self._built(form, self.detune, self._stepper.planner.scales)
        return write_c(stepper, folder, name, precision, self.looks_ahead if preview is None else preview)

    def to_control(self) -> control.StateSpace:
        """The controller while no limit is active, from [y; setpoint; disturbances] to u, all as deviations."""
        import control

        outputs, form = self.model.output_names, self.formulation
        inputs = [
            *outputs,
            *(f"setpoint_{name}" for name in outputs),
            *(self.model.input_names[j] for j in form.measured),
        ]
        names = {"inputs": control_labels(inputs), "outputs": control_labels(self.input_names)}
        return control.ss(*linear_law(form, self.detune), self.model.dt, **names)

    def measurement(self, y: ArrayLike | None) -> Array:
        """The outputs as `step` reads them."""
        return checked_measurement(y, self.model.output_names)

    def applied_inputs(self, applied: ArrayLike) -> Array:
        """The manipulated inputs as `step` reads them."""
        values = finite("applied", numbers_in_order("applied", applied, self.input_names))
        values, last = per_signal("applied", values, len(self.input_names), "manipulated input"), self._stepper.applied
        if not is_code(values).any():
            return values
        sized = self.objective.for_signals(self.model.output_names, self.input_names).sized(
            len(self.model.C), len(last)
        )
        if (bad := stray_codes(values, last, sized.u_min, sized.u_max)).any():
            warn(f"applied holds {values[bad][0]:g}, a code for a bad value. The last input is taken instead.")
        return np.where(bad, last, values)

    def _built(self, form: Formulation, detune: float, scales: Scales | None = None) -> Stepper:
        stepper = stepper_for(form, detune, self._terms, self._options, scales)
        stepper.allow_jumps(self._jumps)
        return stepper

    def _reconfigure(self, **changes: Any) -> None:
        """Change some fields of the configuration. If that raises, nothing has changed."""
        stepper, old, new = self._stepper, self._configuration, self._configuration.changed(**changes)
        if new.differs_in_limits_alone(old) and stepper.planner.serves(form := stepper.form.with_limits(new.acting)):
            stepper.set_limits(form)
        else:
            form = formulation_for(new.model, new.acting, self._options, new.varying)
            self._stepper = self._built(form, new.detune).following(stepper)
        if supervisor := self._service.supervisor:
            supervisor.follow(self._stepper)
            if not new.has_the_law_of(old):
                supervisor.restart()
        self._service.returning |= set(old.ignored) - set(new.ignored)
        self._stepper.outputs.ignored[:] = np.isin(new.model.output_names, new.out_of_service)
        self._configuration, self.status = new, "ready"
