"""The reports of a design and of a refusal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from idcontrol._checks import Array
from idcontrol._files import plain
from idcontrol.data.durations import duration
from idcontrol.data.record import Data
from idcontrol.mpc.problem.objective import BY_INPUT, BY_OUTPUT, LIMITS, Objective
from idcontrol.report import figures, tables
from idcontrol.report.drawing import label, stack, time_axis
from idcontrol.report.level_figures import levels_section
from idcontrol.report.page import Page
from idcontrol.report.record_page import record_section
from idcontrol.synthesis.experiment.proposal import InsufficientData, NextExperiment
from idcontrol.synthesis.result import Design

_HEADLINES = 4  # the reasons that lead: the model, the speed, the margins and the trust


def design_page(design: Design, records: Sequence[Data] = (), saved_as: str = "results.json") -> Page:
    """The plant first, then the controller. A design from an earlier release lacks some of the sections."""
    model, details, unit = design.model, design.details, design.details.get("time_unit")
    page = Page(f"Controller for {', '.join(model.output_names)}")
    page.findings(design.reasons[:_HEADLINES], design.doubts)
    if len(design.changes):
        page.section("What has changed", "The pairs that the log showed to differ.", tables.changed_pairs(design))
    _responses(page, design)
    if details.get("nonlinear"):
        levels_section(page, details["nonlinear"], model.dt, unit)
    if details.get("interaction") and np.size(details["interaction"]["relative_gains"]) > 1:
        condition = tables.number(details["interaction"]["condition_number"], ".3g")
        page.section(
            "Interaction",
            f"The relative gains of the controlled outputs. Values far from 0 and 1 mean strong coupling. The "
            f"condition number is {condition}, with each signal scaled by its size in the record; above 10, some "
            "combination of setpoints takes large moves and an accurate model.",
            tables.relative_gains(details["interaction"]),
        )
    if details.get("simulation"):
        _simulation(page, design)
    if details.get("held_out"):
        _held_out(page, design)
    page.section("The choice", "")
    page.findings([*design.reasons[_HEADLINES:], *design.notes])
    low, high = design.cost_interval
    moved = _moved(design)
    sized = design.objective.for_signals(model.output_names, moved).sized(len(model.C), len(moved))
    limits = {name: getattr(sized, name) for name in LIMITS} | details.get("limits", {})
    setpoints = np.where(np.diag(sized.Q) > 0, np.array(details["setpoints"], dtype=float), np.nan)
    page.section(
        "The loop to expect",
        f"One run of the trial on the best fit to the record. With a probability of 90 %, such a run costs between "
        f"{low:.4g} and {high:.4g} on the real plant.",
        figures.loops(details["loops"], setpoints, model.dt, moved, model.output_names, (), unit, limits),
    )
    times = (duration(samples * model.dt, unit) for samples in (1, design.objective.horizon))
    explanation = "The sample time is {}; horizons are in samples, and this one spans {}.".format(*times)
    page.section("Objective and trial", explanation, *signal_settings(design), design_settings(design))
    explanation = (
        "A pair is safe if it is stable on every plausible plant and its peak sensitivity is within the limit."
    )
    page.section("Candidates", explanation, figures.tunings(design), tables.candidates(design))
    if records:
        record_section(page, records, design.faults or [[] for _ in records])
    page.section(
        "Run it", "This script closes the loop on the model itself. Replace the two marked lines with your own I/O."
    )
    page.code(_script(design, saved_as))
    return page


def _responses(page: Page, design: Design) -> None:
    model, details, unit = design.model, design.details, design.details.get("time_unit")
    band = "plausible plants", details["step_low"], details["step_high"]
    captions = {
        (model.output_names.index(pair.output), model.input_names.index(pair.input)): (
            pair.verdict,
            tables.pair_caption(pair, unit),
        )
        for pair in design.pairs.itertuples()
    }
    responses = {"chosen model": model.step_response(len(details["step_low"]))}
    page.section(
        "Step responses",
        "To a unit step in each input, with the gain K, the time constant τ and the dead time θ of the nearest simple "
        "lag, or else the slope. A pair is clear unless it is marked. An absent pair has at most a small effect, and "
        "an uncertain one may hide a large one.",
        figures.step_responses(responses, model.dt, model.input_names, model.output_names, band, (), unit, captions),
    )


def _measured_and_predicted(check: dict[str, Any], unit: str | None) -> tuple[Data, Array]:
    measured, predicted = (np.array(check[name], dtype=float) for name in ("measured", "predicted"))
    return Data(None, measured, check["dt"], output_names=check["outputs"], time_unit=unit, check=False), predicted


def _simulation(page: Page, design: Design) -> None:
    check = design.details["simulation"]
    record, simulated = _measured_and_predicted(check, design.details["time_unit"])
    fits = zip(check["outputs"], check["fit_percent"], strict=True)
    page.section(
        "The model against the whole record",
        "The model is driven by the recorded inputs alone, and sees no measurement. It puts the gap down to noise and "
        "drift. Of several records, or of the pieces between outages, the longest is shown. The fit is "
        + ", ".join(f"{tables.number(percent, '.0f')} % for {name}" for name, percent in fits)
        + ".",
        figures.record(record, {"simulated": simulated}),
    )


def _held_out(page: Page, design: Design) -> None:
    check, unit = design.details["held_out"], design.details["time_unit"]
    record, predicted = _measured_and_predicted(check, unit)
    sources = [", ".join(f"{count} {name}" for name, count in shares.items()) for shares in design.details["stand_ins"]]
    rows = [
        [name, tables.number(percent, ".0f"), source]
        for name, percent, source in zip(
            check["outputs"], check["fit_percent"], sources * len(predicted.T), strict=False
        )
    ]
    ahead = f"{check['steps']} samples" + f" ({duration(check['steps'] * design.model.dt, unit)})" * bool(unit)
    page.section(
        "The model against held-out rows",
        f"The chosen method, fitted without the shaded rows, predicts {ahead} ahead. The fit compares the errors "
        "there with the whole record's variation. The last column counts the plausible plants from each model.",
        figures.record(record, {"predicted": predicted}, np.array(check["rows"])),
        tables.Table(["output", "fit %, held-out", "plausible plants"], rows),
    )


def refusal_page(refusal: InsufficientData, records: Sequence[Data]) -> Page:
    page, proposal = Page("This record cannot support a controller"), refusal.next_experiment
    page.findings([], [refusal.reason])
    page.section("Next experiment", f"Try {proposal}. The signal is in next_experiment.csv.")
    record_section(page, records)
    return page


def experiment_page(test: NextExperiment) -> Page:
    page = Page("The next test")
    page.findings([f"Record {test}."], test.doubts)
    page.section("The signal", "It is in next_experiment.csv.", signal_figure(test))
    if test.excess_now is not None:
        explanation = "The length of a test of this kind that brings the loop's expected cost so near to the best one."
        page.section("How long to test", explanation, tables.lengths_of_a_test(test))
    return page


def signal_figure(test: NextExperiment) -> Figure:
    figure, panels, bottom = stack(len(test.input_names), 1.7)
    dt, time_label = time_axis(test.dt, test.samples, test.time_unit)
    for panel, name, values in zip(panels, test.input_names, test.u.T, strict=True):
        panel.step(dt * np.arange(test.samples), values, where="post", linewidth=1)
        panel.set_ylabel(label(name))
    for panel in bottom:
        panel.set_xlabel(time_label)
    return figure


def signal_settings(design: Design) -> list[tables.Table]:
    """The objective's settings for each output and for each input. Of a matrix of weights the diagonal is shown."""
    outputs, inputs = design.model.output_names, _moved(design)
    objective, found = design.objective.for_signals(outputs, inputs), []
    for title, names, settings in (("output", outputs, BY_OUTPUT), ("input", inputs, BY_INPUT)):
        stated = {name: np.array(getattr(objective, name), dtype=float) for name in settings if name != "u_levels"}
        columns = {
            name + " (diagonal)" * (values.ndim == 2): values.diagonal()
            if values.ndim == 2
            else np.resize(values, len(names))
            for name, values in stated.items()
            if np.isfinite(values).any() and (name != "soft_weight" or (values != Objective.soft_weight).any())
        }
        cells = np.transpose([np.where(np.isfinite(values), values, np.nan) for values in columns.values()])
        rows = [[name, *(tables.number(value, ".6g") for value in row)] for name, row in zip(names, cells, strict=True)]
        found.append(tables.Table([title, *columns], rows))
    return found


def _moved(design: Design) -> list[str]:
    return [name for name in design.model.input_names if name not in design.measured]


def design_settings(design: Design) -> tables.Table:
    """The objective's settings that belong to no signal, and the trial."""
    rows = [
        [name, str(plain(value))]
        for name, value in vars(design.objective).items()
        if value is not None and value is not False and name not in (*BY_OUTPUT, *BY_INPUT)
    ]
    details = design.details
    trial = (
        f"{details['setpoint_rows']}, each for {details['hold']} samples" if details["setpoint_rows"] else "as given"
    )
    trial = trial if len(trial) < 80 else f"{len(details['setpoint_rows'])} rows, each for {details['hold']} samples"
    return tables.Table(
        ["setting", "value"],
        [
            *rows,
            ["measured disturbances", ", ".join(design.measured) or "none"],
            ["held inputs", ", ".join(design.held) or "none"],
            ["observer", str(design.observer or "the model's own")],
            ["setpoints", trial],
            [
                "loads",
                ", ".join("{size:+g} on {signal} from sample {at}".format(**load) for load in details.get("loads", ()))
                or "none",
            ],
        ],
    )


def _script(design: Design, saved_as: str) -> str:
    model, setpoints = design.model, np.array(design.details["setpoints"], dtype=float)
    rows = np.where(np.isnan(setpoints), model.y_op, setpoints)
    target = None if np.isnan(setpoints).all() else rows[np.argmax((rows != rows[0]).any(axis=1))].tolist()
    resting = [float(f"{model.u_op[model.input_names.index(name)]:.4g}") for name in design.measured]
    return f"""import numpy as np
import idcontrol as idc

mpc = idc.load_design({saved_as!r}).controller()
# On a running plant, first call mpc.take_over(recent), where recent is a Data of the last samples.
model, x = mpc.model{".at()" * bool(design.nonlinear_model)}, np.zeros(mpc.model.order)
for k in range({min(len(setpoints), 200)}):
    y = model.y_op + model.C @ x  # replace: read the sensors
    u = mpc.step(y, setpoint={target}{f", disturbance={resting}" if resting else ""})
    x = model.A @ x + model.B @ (mpc.last_inputs - model.u_op)  # replace: write u, then wait one sample
print(y, u)
"""
