"""`plot`: the main figure of any result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from idcontrol._checks import Array, one_of
from idcontrol.data.inspection import Inspection
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError
from idcontrol.identify.fitting.frequency_fit import FrequencyFit
from idcontrol.identify.results.fit import Fit
from idcontrol.inference.posterior.result import Posterior
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.problem.objective import BY_OUTPUT
from idcontrol.mpc.problem.plan import Plan
from idcontrol.report import figures, loop_figures, response_figures
from idcontrol.report.design_page import signal_figure
from idcontrol.report.frequency_page import measured_response
from idcontrol.report.response_figures import Modelled
from idcontrol.simulation.analysis import LoopAnalysis
from idcontrol.simulation.scores import LoopResult
from idcontrol.studies.comparison import Comparison
from idcontrol.synthesis.experiment.proposal import NextExperiment
from idcontrol.synthesis.result import Design


def plot(result: Any, kind: str | None = None) -> Figure:
    """A matplotlib figure of a record, a model or any result, such as a fit, a loop, an analysis or a comparison.

    It belongs to no window: call its ``savefig``, or let a notebook show it.

    Parameters
    ----------
    result
    kind : str, optional
        "step" or "bode" for the responses of a model, a `Fit`, a `Posterior` or a `Design`, with any band.
        "nyquist" or "sensitivity" for what `analyze` gives, which by default shows both.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> idc.plot(data).savefig("record.png")
    >>> idc.plot(idc.fit(data, idc.Process(1)), "bode").savefig("bode.png")
    """
    if isinstance(result, LoopAnalysis):
        return loop_figures.loop(result, None if kind is None else one_of("kind", kind, ("nyquist", "sensitivity")))
    if kind is not None:
        if not isinstance(result, Modelled):
            raise ArgumentError(f"A {type(result).__name__} has one kind of figure. Leave kind out, or pass a model.")
        draw = response_figures.steps if one_of("kind", kind, ("step", "bode")) == "step" else response_figures.bode
        return draw(result)
    match result:
        case Data():
            return figures.record(result)
        case Inspection():
            longest = int(np.argmax([len(record) for record in result.records]))
            return figures.record(result.records[longest], faults=result.faults[longest], most=60)
        case FrequencyFit():
            return measured_response(result)
        case NextExperiment():
            return signal_figure(result)
        case Fit() if not result.model.input_names:
            return figures.frequency_responses(result)
        case Fit() | InnovationModel() | Posterior():
            return response_figures.steps(result)
        case Comparison():
            return figures.ranking(result)
        case Design():
            return figures.tunings(result)
        case LoopResult():
            trace = {"loop": {"u": result.u, "z": result.z}}
            names = result.input_names, result.output_names
            return figures.loops(trace, result.setpoint, result.dt, *names, limits=result.schedule)
        case Plan():
            return _plan(result)
        case pd.DataFrame():
            return figures.tracks(result)
    raise ArgumentError(
        f"There is no figure of type {type(result).__name__}. Pass a record or a result, such as a Fit."
    )


def _plan(plan: Plan) -> Figure:
    """The rows of the outputs begin a sample after those of the inputs."""

    def later(rows: Any) -> Array:
        return np.vstack([np.full_like(rows[0], np.nan), rows])

    limits = {name: later(rows) if name in BY_OUTPUT else rows for name, rows in plan.limits.items()}
    band = [later(side) for side in (plan.y_low, plan.y_high) if side is not None]
    trace, names = {"plan": {"u": plan.u, "z": later(plan.y)}}, (plan.input_names, plan.output_names)
    return figures.loops(trace, later(plan.setpoint), plan.dt, *names, limits=limits, band=band)
