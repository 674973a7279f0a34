"""A plant that is a Functional Mock-up Unit for co-simulation, run through FMPy."""

from __future__ import annotations

import shutil
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError


class FMU:
    """A stepping object for the real inputs and outputs of an FMI 2 or FMI 3 unit.

    An instance holds native memory and cannot be copied, so a copy starts from the file again.
    """

    def __init__(self, path: Path, dt: float, u_op: Array | None = None) -> None:
        try:
            import fmpy
        except ImportError:
            raise ArgumentError("An FMU needs FMPy. Install idcontrol with its fmu extra.") from None
        try:
            self._content, description = path.read_bytes(), fmpy.read_model_description(path, validate=False)
        except Exception as cause:  # FMPy raises plain exceptions
            raise ArgumentError(f"Cannot read the FMU {path} ({cause}). Check the path.") from None
        if description.coSimulation is None or description.fmiVersion == "1.0":
            raise ArgumentError(f"{path.name} is no FMI 2 or 3 unit for co-simulation. Export it as one.")
        real = [item for item in description.modelVariables if item.type in ("Real", "Float64") and not item.dimensions]
        inputs, outputs = ([item for item in real if item.causality == kind] for kind in ("input", "output"))
        if not (inputs and outputs):
            raise ArgumentError(f"{path.name} needs real scalar inputs and outputs. Export it with some.")
        self.path, self.dt = path.resolve(), dt
        self.names = [item.name for item in inputs], [item.name for item in outputs]
        self.u_op = np.array([float(item.start or 0) for item in inputs]) if u_op is None else u_op
        self._references = [item.valueReference for item in inputs], [item.valueReference for item in outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        return FMU, (self.path, self.dt, self.u_op)

    @property
    def _identity(self) -> list[Any]:
        return [self._content, self.dt, self.u_op]

    def reset(self) -> Array:
        import fmpy

        folder = fmpy.extract(self.path)
        description = fmpy.read_model_description(folder, validate=False)
        try:
            unit = self._unit = fmpy.instantiate_fmu(folder, description, "CoSimulation")
        except Exception as cause:
            shutil.rmtree(folder, ignore_errors=True)
            raise ArgumentError(
                f"{self.path.name} does not load here ({cause}). Export it for this platform."
            ) from None
        weakref.finalize(self, _release, unit, folder)
        if description.fmiVersion.startswith("2"):
            self._set, self._get = unit.setReal, unit.getReal
            unit.setupExperiment(startTime=0.0)
        else:
            self._set, self._get = unit.setFloat64, unit.getFloat64
        self._samples = 0
        unit.enterInitializationMode()
        self._set(self._references[0], self.u_op.tolist())
        unit.exitInitializationMode()
        return np.array(self._get(self._references[1]))

    def step(self, u: Array) -> Array:
        from fmpy.fmi1 import FMICallException

        try:
            self._set(self._references[0], u.tolist())
            self._unit.doStep(currentCommunicationPoint=self._samples * self.dt, communicationStepSize=self.dt)
            self._samples += 1
            return np.array(self._get(self._references[1]))
        except FMICallException:  # its solver gave up, which a loop counts as a runaway
            return np.full(len(self.names[1]), np.nan)


def _release(unit: Any, folder: str) -> None:
    unit.freeInstance()
    shutil.rmtree(folder, ignore_errors=True)
