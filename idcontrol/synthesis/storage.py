"""A design from its file, in any of the formats so far."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from idcontrol._files import PathLike, read_json
from idcontrol.data.faults import Fault
from idcontrol.errors import FormatError, IdcontrolError
from idcontrol.models.storage import model_from_dict
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.problem.objective import objective_from_dict
from idcontrol.mpc.supervision.sensors import Sensor
from idcontrol.synthesis.basis import Basis
from idcontrol.synthesis.experiment.proposal import NextExperiment
from idcontrol.synthesis.result import CHANGES, FORMAT_VERSION, STORED_FIELDS, Design
from idcontrol.synthesis.revision import Reviser

_INFINITE_WHEN_NULL = ("cost", "peak_sensitivity")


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
        stored["faults"] = [list(map(_fault, rows)) for rows in stored["faults"]]
        stored["pairs"] = pd.DataFrame(map(_pair, stored["pairs"]))
        stored["table"], stored["tunings"] = (
            pd.DataFrame(map(_tuning, stored[name]))
            .astype(dict.fromkeys(_INFINITE_WHEN_NULL, float))
            .fillna(dict.fromkeys(_INFINITE_WHEN_NULL, float("inf")))
            for name in ("candidates", "tunings")
        )
        stored |= {"model": model, "objective": objective_from_dict(added | stored["objective"])}
        stored |= {name: _infinite_if_null(stored[name]) for name in ("predicted_cost", "peak_sensitivity")}
        stored["next_experiment"] = stored["next_experiment"] and NextExperiment(**stored["next_experiment"])
        stored["cost_interval"] = tuple(map(_infinite_if_null, stored["cost_interval"]))
        stored["baseline"] = {name: _infinite_if_null(value) for name, value in stored["baseline"].items()}
        stored["changes"] = pd.DataFrame(map(_change, stored.get("changes", [])), columns=CHANGES)
        reviser = Reviser(Basis.restored(basis)) if (basis := stored.get("basis")) else None
        return Design(**{name: stored[name] for name in STORED_FIELDS}, _redo=reviser)
    except (KeyError, TypeError, ValueError, AttributeError, IdcontrolError) as cause:
        raise FormatError(f"{path} is damaged ({cause!r}). Run the design again.") from None


def _fault(row: dict[str, Any]) -> Fault:
    """Before version 4 a noisy stretch was called "rough"."""
    changes: dict[str, Any] = {
        "rows": np.array(row["rows"]),
        "kind": "noisy" if row["kind"] == "rough" else row["kind"],
    }
    return Fault(**row | changes)


def _tuning(row: dict[str, Any]) -> dict[str, Any]:
    """Before version 4 the added terms were a "restraint", in other words."""
    words = {"none": "none", "the plan's end": "a terminal cost"}
    terms = [words.get(term, f"a penalty on {term}") for term in row.get("restraint", "none").split(" and ")]
    return {name: value for name, value in row.items() if name != "restraint"} | {
        "added_terms": row.get("added_terms", " and ".join(terms))
    }


def _pair(row: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: np.nan if value is None else value for name, value in row.items() if name != "ramps"}
    return numbers | ({"time_constant": np.inf} if row["ramps"] else {})


def _change(row: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: value for name, value in row.items() if name not in ("output", "input")}
    return row | {name: np.nan if value is None else float(value) for name, value in numbers.items()}


def _infinite_if_null(value: Any) -> Any:
    return float("inf") if value is None else value
