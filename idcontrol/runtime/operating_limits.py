"""The limits and prices that the plant and the caller set, within the engineering limits."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.estimation.readings import stray_codes
from idcontrol.mpc.problem.objective import BY_OUTPUT
from idcontrol.mpc.problem.schedule import Rows, Schedule, ahead, checked_schedule, filled, held, stated_value
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.runtime.in_service import InService, key

Scheduled = Schedule | Callable[[int], Schedule | None] | None

_WORDS = {"u_min": "min", "u_max": "max", "y_min": "min", "y_max": "max", "u_price": "price", "y_price": "price"}
_PAIRS = (("u_min", "u_max"), ("y_min", "y_max"))


class OperatingLimits:
    """`rows` is the schedule in force, with NaN for a signal that nobody sets.

    The plant's limits narrow the objective's, and the caller's narrow those. A value that cannot be used leaves the
    last sound one in force.
    """

    def __init__(self, service: InService, given: Scheduled, alarms: Alarms) -> None:
        self._service, self._alarms = service, alarms
        self._given = given if callable(given) else checked_schedule(given, service.outputs, service.inputs)
        self.places = {
            key(name, word): (setting, k)
            for setting, word in _WORDS.items()
            for k, name in enumerate(self._signals(setting))
            if key(name, word) not in service.signals
        }
        """By the name in a reading, the setting and the signal's position."""
        self._offered: set[str] = set()
        self._sound: dict[str, Array] = {}
        self._compiled: object = None
        self.rows: Rows = {}

    @property
    def unknown(self) -> Array:
        """Flags for the inputs that have a limit of which no sound value has been read."""
        waiting = {self.places[name] for name in self._offered - self._sound.keys()}
        return np.array([bool(waiting & {("u_min", j), ("u_max", j)}) for j in range(len(self._service.inputs))])

    def in_force(self, setting: str) -> Array:
        """Return the rows of a setting."""
        stated = stated_value(self._service.stated, setting)
        return filled(self.rows[setting], stated) if setting in self.rows else stated[None]

    def expect(self, names: Collection[str]) -> None:
        """Compile the controller for what readings with these names and the caller's rows will set."""
        self._offered |= self.places.keys() & names
        self.rows = self._of_the_plant(self._service.mpc.objective.horizon)
        if not callable(self._given):
            self._service.mpc.prepare(self._given)
            self.add_schedule(0)
        self.compile(self._service.mpc)

    def compile(self, mpc: MPC) -> None:
        """Prepare a controller for the present rows, unless that has been done."""
        wanted = mpc, {setting: np.isnan(rows).all(axis=0).tolist() for setting, rows in self.rows.items()}
        if wanted != self._compiled:
            mpc.prepare(self.rows)
            mpc.warm_up()
            self._compiled = wanted

    def update(self, read: Mapping[str, Array]) -> None:
        """Take a sample's rows by their names in a reading, with NaN for a bad value."""
        service, count = self._service, self._service.mpc.objective.horizon
        self._offered |= read.keys()
        self._sound = {name: held(rows, 1, count) for name, rows in self._sound.items()}
        fresh = {name: held(rows, 0, count) for name, rows in read.items()}
        faults = {name: self._fault(name, rows) for name, rows in fresh.items()}
        proposed = self._sound | {name: rows for name, rows in fresh.items() if not faults[name]}
        for low, high in ((key(name, "min"), key(name, "max")) for name in service.signals):
            if low in proposed and high in proposed and (proposed[low] > proposed[high]).any():
                faults |= {
                    name: faults[name] or "leaves the min above the max" for name in (low, high) if name in fresh
                }
        for name, fault in faults.items():
            self._alarms.keep(fault, "bad status", name, f"{name!r} {fault}, and is not followed.")
            if not fault:
                self._sound[name] = fresh[name]
        self.rows = self._of_the_plant(count)

    def add_schedule(self, sample: int) -> None:
        """Add the caller's rows to the plant's. Where they cannot hold with the plant's limits, those win."""
        given = self._of_the_caller(sample, self._service.mpc.objective.horizon)
        for pair in _PAIRS:
            low, high = map(self.in_force, pair)
            given |= {setting: np.clip(given[setting], low, high) for setting in pair if setting in given}
        self.rows |= {setting: filled(rows, self.rows.get(setting, rows)) for setting, rows in given.items()}

    def _signals(self, setting: str) -> tuple[str, ...]:
        return self._service.outputs if setting in BY_OUTPUT else self._service.inputs

    def _engineering(self, setting: str) -> tuple[Array, Array]:
        """Return the values between which a setting must lie."""
        stated = self._service.stated
        for low, high in (pair for pair in _PAIRS if setting in pair):
            return getattr(stated, low), getattr(stated, high)
        unlimited = np.full(len(self._signals(setting)), np.inf)
        return -unlimited, unlimited

    def _fault(self, name: str, rows: Array) -> str:
        """Say why these values cannot be used. To clip a max that is under the engineering min would shut a valve."""
        setting, k = self.places[name]
        low, high = (end[k] for end in self._engineering(setting))
        unlimited = rows == {"min": -np.inf, "max": np.inf}.get(_WORDS[setting], np.nan)
        numbers, last = rows[~unlimited], self._sound.get(name, [np.nan])[0]
        if not np.isfinite(numbers).all() or stray_codes(numbers, last, low, high).any():
            return "is bad"
        if (rows > high if _WORDS[setting] == "min" else rows < low).any():
            return f"leaves no room within the engineering limits of {low:g} to {high:g}"
        return ""

    def _of_the_plant(self, count: int) -> Rows:
        found: Rows = {}
        for name in self._offered:
            setting, k = self.places[name]
            rows = found.setdefault(setting, np.full((count, len(self._signals(setting))), np.nan))
            rows[:, k] = self._sound.get(name, stated_value(self._service.stated, setting)[k])
        return {setting: self._within(setting, rows, "plant") for setting, rows in found.items()}

    def _of_the_caller(self, sample: int, count: int) -> Rows:
        if not callable(self._given):
            given = ahead(self._given, sample, count)
        else:
            given = checked_schedule(self._given(sample), self._service.outputs, self._service.inputs)
        return {setting: self._within(setting, held(rows, 0, count), "schedule") for setting, rows in given.items()}

    def _within(self, setting: str, rows: Array, source: str) -> Array:
        if not any(setting in pair for pair in _PAIRS):
            return rows
        low, high = self._engineering(setting)
        beyond = np.isfinite(rows) & ((rows < low) | (rows > high))
        for k, name in enumerate(self._signals(setting)):
            said = (
                f"The {source} sets the {setting} of {name!r} beyond the engineering limits of {low[k]:g} to "
                f"{high[k]:g}, which are kept."
            )
            self._alarms.keep(
                beyond[:, k].any(), "limit", key(name, _WORDS[setting] if source == "plant" else setting), said
            )
        return np.clip(rows, low, high)
