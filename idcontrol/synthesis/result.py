"""The result of `design`."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Protocol

import numpy as np
import pandas as pd

from idcontrol._checks import whole
from idcontrol._files import PathLike, write_json
from idcontrol._parallel import Progress
from idcontrol.data.faults import Fault
from idcontrol.errors import ArgumentError
from idcontrol.identify.records.statements import QUANTITIES
from idcontrol.inference.changes.logs import Logs
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.models.transfer import Transfer
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.schedule import from_text
from idcontrol.mpc.supervision.sensors import Sensor
from idcontrol.synthesis.basis import Basis
from idcontrol.synthesis.experiment.proposal import NextExperiment

FORMAT_VERSION = 4
CHANGES = ["output", "input", *(f"{age}_{name}" for name in QUANTITIES for age in ("old", "new"))]


class _Reviser(Protocol):
    """What `revision.py` gives a design. That module builds designs, and so cannot be imported here."""

    basis: Basis

    def with_pair(self, design: Design, output: str | int, source: str | int, response: Any) -> Design: ...

    def update(self, design: Design, log: Logs, seed: int, progress: Progress | None) -> Design: ...


class _WhenNeeded:
    """A field that may be given as a function, which is called when the field is first read."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if callable(value := vars(instance)[self.name]):
            value = vars(instance)[self.name] = value()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A model and a tuning, chosen by their loops with the plants that the record leaves plausible.

    Attributes
    ----------
    name : str
        Of the chosen candidate.
    model : InnovationModel
        As it was fitted. No tuning changes it. For a nonlinear controller it is that at the usual operating point.
    nonlinear_model : NonlinearModel or None
        What `controller` uses in its place, if the design has chosen one.
    objective : Objective
        The controller's. The tuning may have added a `target_weight` or a `terminal_cost`, which the costs leave out.
    detune : float
    measured : list of str
        The inputs that are fed forward.
    predicted_cost : float
        The mean closed-loop cost of the trial over the plausible plants.
    cost_interval : (float, float)
        Where the cost of one run of the trial lies, with a probability of 90 %.
    instability : float
        The share of the plausible plants that the loop does not stabilise.
    peak_sensitivity : float
        What the loop stays under on 80 % of them.
    baseline : dict
        The same figures for the one-step fit with the best BIC, not detuned.
    table : DataFrame
        Each candidate at its best `detune`, `observer` and `added_terms`: any terminal cost and input penalty.
        The chosen one is first. `cost` is from the linear analysis, and `simulated_cost` from the trial with limits.
    tunings : DataFrame
        Each candidate at each tuning, and the number of `plants` that it met: few, if it could not win.
    reasons, doubts : list of str
        Why this was chosen, and what the record leaves open.
    next_experiment : NextExperiment
        The test that would lower the cost most, as from `design_experiment`. After `update` it is a small test
        under the running controller, or None if none is needed. An older file may hold None too.
    details : dict
        The trial's setpoints, one simulated loop, and the plausible plants' step responses, for plots.
    pairs : DataFrame
        For each `output` and `input`: the `verdict` "clear", "uncertain" or "absent", and the model's `gain`,
        `time_constant` and `dead_time`. Where the response ramps, the gain is its slope and the time constant infinite.
        One that the plausible plants do not agree to settle is described only as far as the record reaches.
    held : list of str
        The manipulated inputs whose effect is unknown. The controller does not move them.
    notes : list of str
        What was set aside, assumed or left uncontrolled.
    faults : list of lists of Fault
        The bad data of each record.
    observer : Observer or None
    sensors : dict of Sensor
        What the record showed of each signal's readings, by which the controller is supervised.
    changes : DataFrame
        After `update`, each pair that it changed, with the old and the new gain, time constant and dead time.

    Examples
    --------
    >>> best = idc.design(data, objective)
    >>> best.pairs["verdict"].item(), best.controller().step(0, 1).shape
    ('clear', (1,))
    """

    name: str
    model: InnovationModel
    objective: Objective
    detune: float
    measured: list[str]
    predicted_cost: float
    cost_interval: tuple[float, float]
    instability: float
    peak_sensitivity: float
    baseline: dict[str, Any]
    table: pd.DataFrame
    tunings: pd.DataFrame
    reasons: list[str]
    doubts: list[str]
    next_experiment: NextExperiment | None
    details: dict[str, Any]
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    held: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[list[Fault]] = field(default_factory=list)
    observer: Observer | None = None
    sensors: dict[str, Sensor] = field(default_factory=dict)
    nonlinear_model: NonlinearModel | None = None
    _redo: _Reviser | None = None
    changes: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=CHANGES))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"next_experiment": self.next_experiment}

    def __repr__(self) -> str:
        return "\n".join([*self.reasons, *self.notes, *self.doubts])

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(line)}</p>" for line in repr(self).splitlines())
        tables = [self.changes] * (len(self.changes) > 0) + [self.pairs, self.table]
        return sentences + "".join(table._repr_html_() for table in tables)

    def controller(self, *, supervised: bool = True, **options: Any) -> MPC:
        """A new controller with the chosen model and tuning, `supervised` by the record's `sensors`.

        `options` go to `MPC`. An `offset_free` or a `disturbance_model` among them takes the place of the observer.
        """
        own_offsets = options.get("offset_free", True) is not True or options.get("disturbance_model") == "input"
        chosen: dict[str, Any] = {
            "detune": self.detune * (self.observer.feedback_detune if own_offsets and self.observer else 1),
            "measured": self.measured,
            "observer": None if own_offsets else self.observer,
        }
        mpc = MPC(self.nonlinear_model or self.model, self.objective, **chosen | options)
        mpc._expect(self.sensors)
        mpc.looks_ahead = self.details.get("preview", False)
        if scheduled := self.details.get("scheduled"):
            mpc._reconfigure(scheduled=from_text(scheduled))
        return mpc.supervise(self.sensors) if supervised and self.sensors else mpc

    def with_pair(self, output: str | int, input: str | int, response: Transfer | None) -> Design:
        """A new design in which one pair has this `response`, or with None no effect. Nothing is fitted again.

        The pair is changed in the model and in every plausible plant, and the tuning is searched anew.
        """
        return self._revisable().with_pair(self, output, input, response)

    def update(self, log: Logs, *, seed: int = 0, progress: Callable[[int, int], None] | None = None) -> Design:
        """A new design for the plant as a `log` of its loop shows it, which is taken as by `check_loop`.

        Only the pairs that have changed are fitted again, with all that was known as the prior. Then the tuning is
        searched anew. The result's `changes` has the old figures beside the new. Where the log cannot tell, its
        `next_experiment` is a small test to play under the running controller.
        """
        return self._revisable().update(self, log, whole("seed", seed), progress)

    def _revisable(self) -> _Reviser:
        if self._redo is None:
            why = "that of a nonlinear plant" if self.details.get("nonlinear") else "from an earlier release"
            raise ArgumentError(f"This design is {why}, and holds no plausible plants to change. Design again.")
        return self._redo

    def _with(self, **changes: Any) -> Design:
        """A copy with these changes. Unlike `dataclasses.replace`, it plans no test that nobody has asked for."""
        return Design(**vars(self) | changes)

    def save(self, path: PathLike) -> None:
        """Write strict JSON, from which `load_design` restores the same design. It holds the records too."""
        content = {name: getattr(self, name) for name in STORED_FIELDS}
        content["next_experiment"] = self.next_experiment and vars(self.next_experiment)
        content["observer"] = self.observer and vars(self.observer)
        content["sensors"] = {name: vars(sensor) for name, sensor in self.sensors.items()}
        content["model"] = self.model.to_dict()
        content["nonlinear_model"] = self.nonlinear_model and self.nonlinear_model.to_dict()
        content["objective"] = self.objective.to_dict()
        content["candidates"], content["tunings"] = (
            content.pop("table").to_dict("records"),
            self.tunings.to_dict("records"),
        )
        content["faults"] = [[vars(fault) for fault in found] for found in self.faults]
        content["pairs"] = self.pairs.assign(ramps=np.isinf(self.pairs.get("time_constant", []))).to_dict("records")
        # As text, a figure may be infinite or unknown.
        content["changes"] = self.changes.astype(str).to_dict("records")
        content["basis"] = self._redo and self._redo.basis.stored()
        write_json(path, "design", FORMAT_VERSION, content)


Design.next_experiment = _WhenNeeded("next_experiment")  # type: ignore[assignment]
STORED_FIELDS = [item.name for item in fields(Design) if not item.name.startswith("_")]
