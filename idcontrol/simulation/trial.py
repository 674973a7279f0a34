"""The closed-loop test: its setpoints, and what happens to the plant and the controller along the way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, finite, one_of, signal_indices, whole
from idcontrol._labels import is_labelled
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.objective import LIMITS, Objective
from idcontrol.mpc.problem.schedule import Rows, Schedule, checked_schedule, longest
from idcontrol.simulation.plant import Plant


@dataclass(frozen=True)
class Load:
    """A step of `size` added to an input or an output from sample `at` on.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> run = idc.simulate_loop(mpc, plant, idc.Trial([1], 80, loads=[idc.Load("u1", 20, 0.2)]))
    >>> run.u[-10:].mean().round(1).item()
    0.3
    """

    signal: str
    at: int
    size: float


@dataclass(frozen=True)
class GainChange:
    """The effect of an input's moves goes linearly to `factor` times its own between samples `at` and `until`.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> run = idc.simulate_loop(mpc, plant, idc.Trial([1], 80, gain_changes=[idc.GainChange("u1", 0, 10, 1.25)]))
    >>> run.u[-10:].mean().round(1).item()
    0.4
    """

    signal: str
    at: int
    until: int
    factor: float


@dataclass(frozen=True)
class LimitChange:
    """From sample `at` on, a signal's `limit`, such as "u_max", has this `value`.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> run = idc.simulate_loop(mpc, plant, idc.Trial([1], 80, limit_changes=[idc.LimitChange("u1", 9, "u_max", 0.3)]))
    >>> run.u[-1].round(3)
    array([0.3])
    """

    signal: str
    at: int
    limit: str
    value: float


@dataclass(frozen=True)
class Manual:
    """An input stays where it is from sample `at`, and returns to the controller at `until`.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> run = idc.simulate_loop(mpc, plant, idc.Trial([1], 80, manual=[idc.Manual("u1", at=0, until=40)]))
    >>> run.u[39]
    array([0.])
    """

    signal: str
    at: int
    until: int | None = None


@dataclass(frozen=True)
class SensorFailure:
    """An output's sensor gives this `reading` from sample `at`, and works again at `until`. Nobody tells the MPC.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> run = idc.simulate_loop(mpc, plant, idc.Trial([1], 80, sensor_failures=[idc.SensorFailure("y1", 40)]))
    >>> run.z[-1].round(1)
    array([1.])
    """

    signal: str
    at: int
    until: int | None = None
    reading: float = np.nan


class Operation(NamedTuple):
    """The objective in force, the positions of the inputs in manual, and the false readings by position."""

    objective: Objective
    manual: list[int]
    readings: dict[int, float]


@dataclass(frozen=True)
class Trial:
    """The closed-loop test.

    Parameters
    ----------
    setpoints : array_like, shape (rows, outputs), optional
        In the user's units. 1-D means one output. A task without any lasts as long as its schedule.
    hold : int
        The samples for which each row applies.
    loads : sequence of Load
    gain_changes : sequence of GainChange
    preview : bool
        The controller sees the coming setpoints, measured disturbances and rows of the schedule.
    schedule : mapping, optional
        Rows of limits, prices and output weights, as for `MPC.step`. Row k is for sample k, and the last row holds.
        `hold` applies to them too if there are as many rows as setpoints, or no setpoints.
    limit_changes : sequence of LimitChange
    manual : sequence of Manual
    sensor_failures : sequence of SensorFailure

    Examples
    --------
    >>> trial = idc.Trial([1, 1], hold=30, schedule={"u_max": [1, 0.3]})
    >>> idc.simulate_loop(idc.MPC(plant.true_model, objective), plant, trial).u[-1].round(3)
    array([0.3])
    """

    setpoints: ArrayLike | None = None
    hold: int = 1
    loads: Sequence[Load] = field(default=(), kw_only=True)
    gain_changes: Sequence[GainChange] = field(default=(), kw_only=True)
    preview: bool = field(default=False, kw_only=True)
    limit_changes: Sequence[LimitChange] = field(default=(), kw_only=True)
    manual: Sequence[Manual] = field(default=(), kw_only=True)
    sensor_failures: Sequence[SensorFailure] = field(default=(), kw_only=True)
    schedule: Schedule | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if is_labelled(self.schedule):  # a DataFrame has a column for each setting
            object.__setattr__(self, "schedule", dict(self.schedule))  # type: ignore[arg-type]

    def _setpoint_rows(self, ny: int) -> Array:
        """The setpoints of every sample; NaN if there are none."""
        if self.setpoints is None and not self.schedule:
            raise ArgumentError("A Trial needs setpoints or a schedule, which says how long it lasts.")
        rows = (
            np.full((longest(self.schedule), ny), np.nan)
            if self.setpoints is None
            else finite("setpoints", self.setpoints)
        )
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.shape[1:] != (ny,) or not len(rows):
            raise ArgumentError(f"setpoints has shape {rows.shape}; it needs rows of {ny} outputs.")
        _limits.check_limit(
            "The trial's length", len(rows) * whole("hold", self.hold, 1), _limits.SAMPLES, "Shorten it."
        )
        return np.repeat(rows, self.hold, axis=0)

    def _scheduled_rows(self, outputs: Sequence[str], inputs: Sequence[str]) -> Rows:
        """The schedule with a row for each sample, for as long as it changes."""
        rows = checked_schedule(self.schedule, outputs, inputs)
        count = None if self.setpoints is None else len(finite("setpoints", self.setpoints))
        return {
            name: np.repeat(own, self.hold if count in (None, len(own)) else 1, axis=0) for name, own in rows.items()
        }

    def events(self, plant: Plant) -> tuple[Array, Array]:
        """What the loads add to [inputs, outputs], and the factor on each input, for every sample."""
        samples, nu = len(self._setpoint_rows(len(plant.y_op))), len(plant.u_op)
        added, factors = np.zeros((samples, nu + len(plant.y_op))), np.ones((samples, nu))
        for load in self.loads:
            if whole("at", load.at) >= samples:
                raise ArgumentError(f"{load} comes after the trial's {samples} samples. Move it earlier.")
            added[load.at :] += finite("size", load.size) * plant.place(load.signal)
        for change in self.gain_changes:
            place = plant.place(change.signal)[:nu]
            if not place.any() or whole("until", change.until) < whole("at", change.at):
                raise ArgumentError(f"{change} must name an input, and end no earlier than it begins.")
            share = np.clip((np.arange(samples) - change.at + 1) / (change.until - change.at + 1), 0, 1)
            factors *= 1 + np.outer(share * (finite("factor", change.factor) - 1), place)
        return added, factors

    def operations(self, objective: Objective, inputs: Sequence[str], outputs: Sequence[str]) -> dict[int, Operation]:
        """How the controller of these manipulated inputs and outputs runs, from each sample at which that changes."""
        samples, objective = len(self._setpoint_rows(len(outputs))), objective.for_signals(outputs, inputs)
        spells: list[Manual | SensorFailure] = [*self.manual, *self.sensor_failures]
        events: list[Manual | SensorFailure | LimitChange] = [*spells, *self.limit_changes]
        for event in events:
            if whole("at", event.at) >= samples:
                raise ArgumentError(f"{event} comes after the trial's {samples} samples. Move it earlier.")
        for spell in spells:
            signal_indices("signal", [spell.signal], inputs if isinstance(spell, Manual) else outputs)
        ends = {whole("until", spell.until, spell.at + 1) for spell in spells if spell.until is not None}
        found = {}
        for k in sorted({event.at for event in events} | ends):
            for change in (change for change in self.limit_changes if change.at == k):
                values = getattr(objective.sized(len(outputs), len(inputs)), one_of("limit", change.limit, LIMITS))
                names = outputs if change.limit.startswith("y") else inputs
                values[signal_indices("signal", [change.signal], names)] = change.value
                objective = replace(objective, **{change.limit: values})
            going = [spell for spell in spells if spell.at <= k < (spell.until or samples)]
            failed = [spell for spell in going if isinstance(spell, SensorFailure)]
            found[k] = Operation(
                objective,
                sorted({inputs.index(spell.signal) for spell in going if isinstance(spell, Manual)}),
                {outputs.index(spell.signal): spell.reading for spell in failed},
            )
        return found
