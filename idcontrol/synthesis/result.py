"""The result of `design`."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._files import PathLike, read_json, write_json
from idcontrol.data.faults import Fault
from idcontrol.errors import ArgumentError, FormatError, IdcontrolError
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.models.storage import model_from_dict
from idcontrol.models.transfer import Transfer
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.problem.objective import Objective, objective_from_dict
from idcontrol.mpc.problem.schedule import from_text
from idcontrol.mpc.supervision.sensors import Sensor
from idcontrol.synthesis.experiment.proposal import NextExperiment

FORMAT_VERSION = 4
_INFINITE_WHEN_NULL = ("cost", "peak_sensitivity")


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
        Each candidate at its best `detune`, `observer` and `restraint`, which names any penalty and terminal cost.
        The chosen one is first. `cost` is from the linear analysis, and `simulated_cost` from the trial with limits.
    tunings : DataFrame
        Each candidate at each tuning, and the number of `plants` that it met: few, if it could not win.
    reasons, doubts : list of str
        Why this was chosen, and what the record leaves open.
    next_experiment : NextExperiment
        The test that would lower the cost most, as from `design_experiment`. An older file may hold None.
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
    _redo: Callable[..., Design] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"next_experiment": self.next_experiment, "_redo": None}

    def __repr__(self) -> str:
        return "\n".join([*self.reasons, *self.notes, *self.doubts])

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(line)}</p>" for line in repr(self).splitlines())
        return sentences + self.pairs._repr_html_() + self.table._repr_html_()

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
            mpc._schedule(from_text(scheduled))
        return mpc.supervise(self.sensors) if supervised and self.sensors else mpc

    def with_pair(self, output: str | int, input: str | int, response: Transfer | None) -> Design:
        """A new design in which one pair has this `response`, or with None no effect. Nothing is fitted again.

        The pair is changed in every model and every plausible plant, and the tuning is searched anew.
        """
        if self._redo is None:
            raise ArgumentError("A design from a file has no plausible plants to tune on. Design again, with known=.")
        return self._redo(output, input, response)

    def save(self, path: PathLike) -> None:
        """Write strict JSON, from which `load_design` restores the same controller."""
        content = {item.name: getattr(self, item.name) for item in _stored(self)}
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
        write_json(path, "design", FORMAT_VERSION, content)


Design.next_experiment = _WhenNeeded("next_experiment")  # type: ignore[assignment]


def load_design(path: PathLike) -> Design:
    """Read what `Design.save` or ``idcontrol design`` wrote.

    Returns
    -------
    Design

    Examples
    --------
    >>> idc.design(data, objective).save("design.json")
    >>> idc.load_design("design.json").controller().objective.horizon
    15
    """
    stored = read_json(path, "design", FORMAT_VERSION)
    model = model_from_dict(stored.get("model"), path)
    added: dict[str, Any] = {}
    if stored["format_version"] == 1:  # it judged no pairs, and its objective had no targets
        added = dict.fromkeys(("reference_time", "u_price", "y_price", "y_rank")) | {"targets": False}
        stored |= {"pairs": [], "held": [], "notes": [], "faults": []}
    if stored["format_version"] < 3:  # its model holds the tuning of the observer
        stored |= {"observer": None, "sensors": {}, "nonlinear_model": None}
    try:
        stored["nonlinear_model"] = stored["nonlinear_model"] and model_from_dict(stored["nonlinear_model"], path)
        if stored["format_version"] < 4 and (unit := stored["details"].get("time_unit")):  # only its report knew it
            model = model.replace(time_unit=unit)
            stored["nonlinear_model"] = stored["nonlinear_model"] and stored["nonlinear_model"].replace(time_unit=unit)
        stored["observer"] = stored["observer"] and Observer(**stored["observer"])
        stored["sensors"] = {name: Sensor(**settings) for name, settings in stored["sensors"].items()}
        stored["faults"] = [
            [Fault(**row | {"rows": np.array(row["rows"])}) for row in rows] for rows in stored["faults"]
        ]
        stored["pairs"] = pd.DataFrame(map(_pair, stored["pairs"]))
        stored["table"], stored["tunings"] = (
            pd.DataFrame([row | {"restraint": row.get("restraint", "none")} for row in stored[name]])
            .astype(dict.fromkeys(_INFINITE_WHEN_NULL, float))
            .fillna(dict.fromkeys(_INFINITE_WHEN_NULL, float("inf")))
            for name in ("candidates", "tunings")
        )
        stored |= {"model": model, "objective": objective_from_dict(added | stored["objective"])}
        stored |= {name: _infinite_if_null(stored[name]) for name in ("predicted_cost", "peak_sensitivity")}
        stored["next_experiment"] = stored["next_experiment"] and NextExperiment(**stored["next_experiment"])
        stored["cost_interval"] = tuple(map(_infinite_if_null, stored["cost_interval"]))
        stored["baseline"] = {name: _infinite_if_null(value) for name, value in stored["baseline"].items()}
        return Design(**{item.name: stored[item.name] for item in _stored(Design)})
    except (KeyError, TypeError, ValueError, AttributeError, IdcontrolError) as cause:
        raise FormatError(f"{path} is damaged ({cause!r}). Run the design again.") from None


def _stored(design: Any) -> list[Any]:
    return [item for item in fields(design) if not item.name.startswith("_")]


def _pair(row: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: np.nan if value is None else value for name, value in row.items() if name != "ramps"}
    return numbers | ({"time_constant": np.inf} if row["ramps"] else {})


def _infinite_if_null(value: Any) -> Any:
    return float("inf") if value is None else value
