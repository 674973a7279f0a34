"""The report of a comparison."""

from __future__ import annotations

import numpy as np

from idcontrol.report import figures, tables
from idcontrol.report.page import Page
from idcontrol.studies.comparison import Comparison

_SWEEPS = {
    "detune": (
        "Tuning",
        "Each model over a range of factors on the move weight. A missing point is unstable in most runs.",
    ),
    "horizon": ("Identification horizon", "The multi-step candidates, refitted at other horizons."),
    "samples": ("Record length", "Every candidate, refitted to shorter or longer experiments."),
    "noise": (
        "Noise",
        "All noise and disturbances scaled alike. The ratios are against the reference under that noise.",
    ),
}


def comparison_page(comparison: Comparison) -> Page:
    scenario, runs = comparison.scenario, comparison.table["runs"].iloc[0]
    page, names = Page(f"Comparison: {scenario['name']}"), list(scenario["methods"])
    page.findings(comparison.findings)
    about = f"{scenario['description']}. " if scenario["description"] else ""
    page.section(
        "Ranking",
        f"{about}Medians of {runs} runs; in each, all candidates get the same record and the same noise. The "
        "cost ratio is "
        f"against the {comparison.reference}. An unstable or failed run counts as an infinite cost.",
        tables.ranking(comparison),
        figures.ranking(comparison),
    )
    if len(names) > 1:
        explanation = "Each candidate against the best in the same run. All the intervals hold together at 95 %."
        page.section("Paired differences", explanation, tables.differences(comparison))
    traces = {
        name: comparison.traces[name] for name in ("true model", *comparison.table["name"]) if name in comparison.traces
    }
    if traces:
        dt, inputs, outputs = (scenario[key] for key in ("dt", "input_names", "output_names"))
        moved = inputs[: np.shape(next(iter(traces.values()))["u"])[-1]]
        loops = figures.loops(traces, scenario["setpoints"], dt, moved, outputs, names)
        page.section("Closed loop", "The first run, without sensor noise.", loops, tables.scores(comparison))
    if responses := {name: trace["step_response"] for name, trace in traces.items() if "step_response" in trace}:
        page.section(
            "Step responses",
            "The models of the first run.",
            figures.step_responses(responses, dt, inputs, outputs, order=names),
        )
    for over in comparison.sweeps["sweep"].unique():
        words = _SWEEPS.get(over, (f"Sweep of {over}", "The same runs with only this setting changed."))
        page.section(*words, figures.sweep(comparison, over), *[tables.best_tunings(comparison)] * (over == "detune"))
    settings = [
        ["experiment", scenario["experiment"]],
        ["objective", scenario["objective"]],
        *scenario["methods"].items(),
        *([name, version] for name, version in scenario.get("versions", {}).items()),
    ]
    page.section("Settings", f"Seed {scenario['seed']}.", tables.Table(["", ""], settings))
    return page
