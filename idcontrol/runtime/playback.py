"""A planned test, as the runner plays it."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np

from idcontrol._checks import Array, finite
from idcontrol._files import PathLike, read_text
from idcontrol._labels import positions
from idcontrol.data.record import Data, as_signals
from idcontrol.data.signals import ADDED_COLUMN
from idcontrol.errors import ArgumentError, IdcontrolWarning
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.runtime.in_service import InService

_MARGIN = 3.0  # standard deviations of the one-step errors, by which a test stays clear of the output limits


class Playback:
    """The rows of a test are the inputs themselves, or with `added` a signal on top of the controller's moves."""

    def __init__(self, service: InService, test: Any, added: bool | None, alarms: Alarms) -> None:
        self._service, self._alarms, self._played, mpc = service, alarms, 0, service.mpc
        self._rows, stated = _rows_of(test, mpc)
        if stated is None and added is None:
            raise ArgumentError(
                f"{test} does not say whether it is added to a running loop. If its values lie about zero and the "
                "plant's do not, it is. Give test_added=True or False, which is --added or --absolute as a flag."
            )
        if None not in (stated, added) and stated != added and isinstance(test, str | os.PathLike):
            raise ArgumentError(f"{test} says that it is {'' if stated else 'not '}added to a loop. Leave that to it.")
        self.added = bool(stated if added is None else added)
        self._past = np.zeros((mpc.objective.horizon, len(mpc.input_names)))

    @property
    def pending(self) -> bool:
        return self._played < len(self._rows)

    @property
    def unannounced(self) -> Array:
        """The part of the last inputs of which the controller is not told. A test is planned as a load on its loop."""
        return self._past[-1]

    def inputs(self, asked: Array, position: Array) -> Array:
        """Return the test's next inputs, or the controller's if an output would otherwise come too near a limit."""
        mpc = self._service.mpc
        form, plan, sized = mpc.formulation, mpc.plan, mpc.formulation.sized
        u = np.clip(self._rows[self._played] + self.added * asked, position - sized.du_max, position + sized.du_max)
        u = np.clip(u, sized.u_min, sized.u_max)
        # The difference from the plan lasts until the rate limit has let the controller undo it.
        lasting = int(np.max(np.abs(u - asked) / (sized.du_max + (sized.du_max == 0)))) + 1
        now, rows = len(self._past), len(self._past) + len(plan.y) + 1
        extra = np.zeros((rows, len(form.model.u_op)))
        extra[:now, form.manipulated], extra[now : now + lasting, form.manipulated] = self._past, u - asked
        pulses = form.model.impulse_response(rows)[::-1]
        effect = np.array([np.einsum("kij,kj->i", pulses[-k - 1 :], extra[: k + 1]) for k in range(now, rows)])
        y, margin = plan.y + effect[1:] - effect[0], _MARGIN * np.sqrt(mpc.model.covariance.diagonal())
        low, high = plan.limits["y_min"] + margin, plan.limits["y_max"] - margin
        beyond = ((y > np.maximum(high, plan.y)) | (y < np.minimum(low, plan.y))).any()
        message = "The test would take an output beyond its limits, so the controller steps in."
        self._alarms.keep(beyond, "test limit", None, message)
        return asked if beyond else u

    def advance(self, played: bool, extra: Array) -> None:
        """End a sample, in which the inputs were by `extra` above the controller's own if a row was `played`."""
        self._played += played
        self._past = np.vstack([self._past[1:], extra if played and self.added else np.zeros(len(extra))])


def _rows_of(test: Any, mpc: MPC) -> tuple[Array, bool | None]:
    """Return the rows, and whether they are added to the loop. An older file does not tell."""
    names, dt = mpc.input_names, mpc.model.dt
    if test is None:
        return np.empty((0, len(names))), False
    if isinstance(test, str | os.PathLike):
        return _read(test, names, dt)
    rows = finite("test", as_signals("test", getattr(test, "u", test)))
    if rows.shape[1] != len(names):
        raise ArgumentError(f"test has shape {rows.shape}; it needs a column for each of {list(names)}.")
    if not np.isclose(getattr(test, "dt", dt), dt, rtol=1e-2, atol=0):
        raise ArgumentError(f"The test has dt={test.dt:g}, but the controller runs at {dt:g}. Plan it for this plant.")
    order = positions("inputs", names, getattr(test, "input_names", names))
    return rows[:, order], bool(getattr(test, "closed_loop", False))


def _read(path: PathLike, names: tuple[str, ...], dt: float) -> tuple[Array, bool | None]:
    from idcontrol.data.readers.reader import read_data

    with warnings.catch_warnings(action="ignore", category=IdcontrolWarning):  # a test signal looks like a faulty one
        marked = ADDED_COLUMN in read_text(path, "test")
        found = read_data(path, None, [*names, *[ADDED_COLUMN] * marked], "time", dt)
    if not isinstance(found, Data) or np.isnan(found.y).any():
        raise ArgumentError(f"{path} has a gap. Give a row for each sample.")
    return found.y[:, : len(names)], bool(found.y[:, -1].any()) if marked else None
