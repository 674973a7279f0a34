"""The running state that a later run goes on from."""

from __future__ import annotations

import hashlib
import json
import time
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, FiniteFloat

from idcontrol._files import plain, read_json, write_json
from idcontrol.errors import ArgumentError, FormatError, warn
from idcontrol.mpc.controller import MPC
from idcontrol.runtime.actuators import GRACE
from idcontrol.runtime.machine import Machine

FORMAT_VERSION = 2


class _Stored(BaseModel):
    """The first format has no digests, no written values and no offsets."""

    signals: list[Any]
    controller: str | None = None
    estimator: str | None = None
    plant: str | None = None
    time: FiniteFloat
    setpoint: list[FiniteFloat | None]
    applied: list[FiniteFloat]
    written: list[FiniteFloat | None] | None = None
    offsets: list[list[FiniteFloat | None]] | None = None
    state: dict[str, Any]


class StateFile:
    """It belongs to one model, or to one plant if that can be told. No setting of the controller is taken from it."""

    def __init__(self, path: Path, machine: Machine) -> None:
        self._path, self._setpoints, self._actuators = path, machine.setpoints, machine.actuators
        self._service, self._plant = machine.service, getattr(machine.plant, "_address", None)
        self._digests = lru_cache(maxsize=1)(_digests)

    @property
    def _mpc(self) -> MPC:
        return self._service.mpc

    @property
    def _identity(self) -> dict[str, Any]:
        return self._digests(self._mpc) | {"plant": self._plant and _digest(self._plant)}

    def save(self) -> None:
        actuators = self._actuators
        kept = {"setpoint": self._setpoints.chosen, "applied": actuators.position, "written": actuators.written}
        kept |= {"offsets": actuators.offsets}
        content = self._identity | kept | {"time": time.time(), "state": self._mpc.snapshot()}
        write_json(self._path, "run state", FORMAT_VERSION, content)

    def resume(self, period: float) -> bool:
        """Restore the setpoints and the inputs, and return whether the estimate was recent enough to go on with too."""
        if not self._path.exists():
            return False
        content, actuators = read_json(self._path, "run state", FORMAT_VERSION), self._actuators
        try:
            stored = _Stored.model_validate(content)
            differs = [name for name, own in self._identity.items() if getattr(stored, name) not in (None, own)]
            same_plant = stored.plant is not None and "plant" not in differs
            if ("controller" in differs and not same_plant) or stored.signals[:2] != self._identity["signals"][:2]:
                raise ArgumentError(f"{self._path} holds the state of another controller. Delete it, or give another.")
            if "controller" in differs:
                warn(
                    f"The last run used another model. This one goes on from the setpoints and inputs in {self._path}."
                )
            recent = not differs and (period == 0 or 0 <= time.time() - stored.time < GRACE * period)
            self._setpoints.chosen = np.array(stored.setpoint, dtype=float).reshape(self._setpoints.chosen.shape)
            actuators.position[:], actuators.written[:] = stored.applied, np.array(stored.written, dtype=float)
            actuators.offsets[:] = np.array(stored.offsets, dtype=float)
            self._mpc.resume(stored.state, estimate=recent)
        except ArgumentError:
            raise
        except (KeyError, TypeError, ValueError) as cause:
            raise FormatError(f"{self._path} is damaged ({cause!r:.200}). Delete it to start afresh.") from None
        return recent


def _digests(mpc: MPC) -> dict[str, Any]:
    model, form = mpc.model, mpc.formulation
    shapes = {name: np.shape(values) for name, values in mpc.snapshot()["memory"].items()}
    return {
        "signals": plain([model.input_names, model.output_names, form.model.order]),
        "controller": _digest(model.A, model.B, model.C, model.dt, model.u_op, model.y_op, form.measured),
        "estimator": _digest(form.model.A, form.model.B, form.model.C, shapes),
    }


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts)).encode()).hexdigest()[:16]
