"""Results as tables of text, for the terminal and the page alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from idcontrol.data.durations import duration, readable_unit
from idcontrol.inference.posterior.verdicts import CLEAR
from idcontrol.models.step_summary import summarise_step

if TYPE_CHECKING:
    import pandas as pd

    from idcontrol.data.inspection import Inspection
    from idcontrol.identify.results.fit import Fit
    from idcontrol.runtime.monitoring import LoopCheck
    from idcontrol.studies.comparison import Comparison
    from idcontrol.synthesis.experiment.proposal import NextExperiment
    from idcontrol.synthesis.result import Design

_MOST_COLUMNS = 6


class Table(NamedTuple):
    """A header and rows. The first column holds names."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: Any, style: str = ".4g") -> str:
    """A number, with ∞ for an unstable loop and a dash for what is not known."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "–"
    return format(value, style if abs(value) < 1e5 else ".2g")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    return Table(header, list(rows))


def ranking(comparison: Comparison) -> Table:
    """The cost ratio and the unstable runs beside the open-loop fits."""
    fits = [
        f"{horizon} fit %, held-out" for horizon in ("1-step", f"{comparison.scenario['horizon']}-step", "simulation")
    ]
    return _table(
        ["candidate", "cost", "cost ratio", "10 to 90 %", "unstable", "failed", *fits],
        (
            [
                row.name,
                number(row.cost),
                number(row.cost_ratio, ".3f"),
                f"{number(row.ratio_low, '.2f')} to {number(row.ratio_high, '.2f')}",
                f"{row.unstable_runs}/{row.runs}",
                str(row.failed_runs),
                *(number(fit, ".1f") for fit in (row.fit_one_step, row.fit_horizon, row.fit_simulation)),
            ]
            for row in comparison.table.itertuples()
        ),
    )


def scores(comparison: Comparison) -> Table:
    """The medians of the other scores."""
    titles = {
        "tracking_cost": "tracking cost",
        "move_cost": "move cost",
        "iae": "IAE",
        "overshoot": "overshoot %",
        "settling_time": "settling time",
        "offset": "offset",
        "violation": "limit violation",
        "violation_share": "share beyond a limit",
        "economic_cost": "economic cost",
        "peak_sensitivity": "peak sensitivity",
    }
    rows = comparison.table.to_dict("records")
    for key in ("violation_share", "economic_cost"):  # most tasks have no limits or prices
        if not any(np.nan_to_num(row.get(key) or 0.0) for row in rows):
            del titles[key]
    return _table(
        ["candidate", *titles.values()], ([row["name"], *(number(row[key], ".3g") for key in titles)] for row in rows)
    )


def differences(comparison: Comparison) -> Table:
    """Each candidate against the best."""
    return _table(
        ["candidate", "extra cost %", "95 % interval", "verdict"],
        (
            [
                row.name,
                number(100 * row.difference, "+.1f"),
                f"{number(100 * row.low, '+.1f')} to {number(100 * row.high, '+.1f')}",
                row.verdict,
            ]
            for row in comparison.differences.itertuples()
        ),
    )


def shares(comparison: Comparison) -> Table:
    """The percentages of the runs that each row's candidate won, tied and lost against the leading ones."""
    names = comparison.table["name"].tolist()

    def cell(name: str, against: str) -> str:
        if name == against or not comparison._have_met(name, against):
            return "–"
        return " / ".join(f"{100 * share:.0f}" for share in comparison.shares(name, against).values())

    leading = names[:_MOST_COLUMNS]
    return _table(
        ["won / tied / lost %", *leading], ([name, *(cell(name, other) for other in leading)] for name in names)
    )


def by_scenario(comparison: Comparison) -> Table:
    """The median cost ratio in each scenario, with the runs that were unstable or failed."""
    cells = {
        (row.name, row.scenario): number(row.cost_ratio, ".3f") + f" ({lost} lost)" * (lost > 0)
        for row in comparison.by_scenario.itertuples()
        for lost in [row.unstable_runs + row.failed_runs]
    }
    scenarios = comparison.runs["scenario"].unique().tolist()
    rows = ([name, *(cells.get((name, scenario), "–") for scenario in scenarios)] for name in comparison.table["name"])
    return _table(["candidate", *scenarios], rows)


def best_tunings(comparison: Comparison) -> Table:
    """Each candidate at the `detune` with the fewest lost runs and then the lowest cost."""
    rows = comparison.sweeps[comparison.sweeps["sweep"] == "detune"]
    best = (
        rows.assign(lost=rows["unstable_runs"] + rows["failed_runs"])
        .sort_values(["lost", "cost_ratio" if comparison._over_plants else "cost"])
        .drop_duplicates("name")
    )
    return _table(
        ["candidate", "best detune", "cost ratio", "unstable or failed"],
        ([row.name, f"{row.value:g}", number(row.cost_ratio, ".3f"), str(row.lost)] for row in best.itertuples()),
    )


def parameters(fit: Fit) -> Table:
    """The parameters with their standard errors."""
    rows = ([name, number(value, ".5g"), number(fit.std_errors[name], ".2g")] for name, value in fit.parameters.items())
    return _table(["parameter", "value", "standard error"], rows)


def gains(fit: Fit) -> Table:
    """Each pair's steady-state gain, and the time constant and dead time of the nearest simple lag."""
    model, unit = fit.model, fit.records[0].time_unit
    with np.errstate(all="ignore"):
        responses, gain = model.step_response(min(2 * max(map(len, fit.records)), 8000)), model.gain
    rows = []
    for i, j in np.ndindex(gain.shape):
        step = summarise_step(responses[:, i, j])
        times = (duration(samples * model.dt, unit) for samples in (step.time_constant, step.dead_time))
        rows.append([f"{model.input_names[j]} → {model.output_names[i]}", format(gain[i, j], ".4g"), *times])
    return Table(["pair", "gain", "time constant", "dead time"], rows)


def pairs(design: Design) -> Table:
    """The verdict on each pair that is not absent, with the model's response."""
    unit = design.details.get("time_unit")
    return _table(
        ["pair", "verdict", "gain", "time constant", "dead time"],
        (
            [
                f"{row.input} → {row.output}",
                row.verdict,
                _slope(row.gain, unit) if math.isinf(row.time_constant) else number(row.gain, ".3g"),
                duration(row.time_constant, unit),
                duration(row.dead_time, unit),
            ]
            for row in design.pairs.itertuples()
            if row.verdict != "absent"
        ),
    )


def changed_pairs(design: Design) -> Table:
    """The old response beside the new, for each pair that an update has changed."""
    unit = design.model.time_unit
    return _table(
        ["pair", "gain", "time constant", "dead time"],
        (
            [
                f"{row.input} → {row.output}",
                f"{number(row.old_gain, '.3g')} → {number(row.new_gain, '.3g')}",
                f"{duration(row.old_time_constant, unit)} → {duration(row.new_time_constant, unit)}",
                f"{duration(row.old_dead_time, unit)} → {duration(row.new_dead_time, unit)}",
            ]
            for row in design.changes.itertuples()
        ),
    )


def checked_pairs(check: LoopCheck) -> Table:
    """The verdicts of a check, with a row for each output and a column for each input."""
    verdicts = check.pairs.pivot(index="output", columns="input", values="verdict")
    outputs, inputs = (list(dict.fromkeys(check.pairs[name])) for name in ("output", "input"))
    shown = verdicts.loc[outputs, inputs].replace("wrong", "WRONG")
    return _table(["output", *inputs], map(list, shown.itertuples()))


def pair_caption(pair: Any, unit: str | None) -> str:
    """A row of `Design.pairs` in a few short lines."""
    if pair.gain == 0:
        return str(pair.verdict)
    verdict = f"{pair.verdict}\n" * (pair.verdict != CLEAR)
    if math.isinf(pair.time_constant):
        return f"{verdict}{_slope(pair.gain, unit)}\nθ {duration(pair.dead_time, unit)}"
    if math.isnan(pair.time_constant):
        return f"{verdict}K {pair.gain:.3g}"
    factor, name = readable_unit(max(pair.time_constant, pair.dead_time), unit)
    times = f"τ {pair.time_constant * factor:.3g}, θ {pair.dead_time * factor:.3g} {name}"
    return f"{verdict}K {pair.gain:.3g}\n{times.strip()}"


def lengths_of_a_test(test: NextExperiment) -> Table:
    """How long a planned test must be to come within some shares of the best cost."""
    lengths = {share: test.samples_for(share) for share in (0.1, 0.05, 0.02, 0.01, 0.002)}
    return _table(
        ["above the best cost", "samples", "time"],
        (
            [
                f"{100 * share:g} %",
                number(samples, ",.0f"),
                duration(samples * test.dt, test.time_unit) if 0 < samples < np.inf else "–",
            ]
            for share, samples in lengths.items()
        ),
    )


def relative_gains(interaction: Mapping[str, Any]) -> Table:
    """The relative gain array of a design."""
    rows = zip(interaction["outputs"], interaction["relative_gains"], strict=True)
    return _table(
        ["", *interaction["inputs"]],
        ([name, *(f"{round(g, 2) + 0.0:.2f}" if g else "0" for g in row)] for name, row in rows),
    )


def columns(inspection: Inspection) -> Table:
    """What a file's columns look like."""
    return _table(
        ["column", "looks like", "least", "greatest", "missing %", "faults"],
        (
            [name, role + " (unsure)" * (not sure), number(least), number(greatest), f"{100 * missing:.1f}", faults]
            for name, _, role, least, greatest, missing, faults, sure in inspection.table.itertuples(index=False)
        ),
    )


def _slope(slope: float, unit: str | None) -> str:
    return f"{slope:.3g}/{unit or 'time'}"


def fit_percentages(fits: pd.DataFrame) -> Table:
    """The table of `Fit.fit_by_horizon`."""
    return _table(
        ["fit %", *fits.columns],
        (
            [label, *("diverges" if value == -math.inf else number(value, ".1f") for value in row)]
            for label, row in fits.iterrows()
        ),
    )


def residual_tests(fit: Fit) -> Table:
    """The p-values, with those under 0.01 marked."""
    tests, model = fit.residual_tests(), fit.model

    def cell(p: float) -> str:
        return f"{p:.2f}" if p >= 0.01 else "< 0.01, fails"

    rows = zip(model.output_names, tests.whiteness, tests.independence, strict=True)
    return _table(
        ["residual p-values", "white", *(f"free of {name}" for name in model.input_names)],
        ([name, cell(white), *map(cell, independent)] for name, white, independent in rows),
    )


def selection(table: pd.DataFrame) -> Table:
    """The table of `select`, with the criteria counted from their least."""
    return _table(
        ["structure", "parameters", "BIC above the best", "AIC above the best", "remark"],
        (
            [
                row.structure,
                number(row.parameters),
                number(row.bic - table["bic"].min(), ".1f"),
                number(row.aic - table["aic"].min(), ".1f"),
                row.failure if isinstance(row.failure, str) else "" if row.converged else "not converged",
            ]
            for row in table.itertuples()
        ),
    )


def candidates(design: Design) -> Table:
    """Each candidate of a design at its best tuning."""
    return _table(
        ["candidate", "detune", "cost, linear", "cost, simulated", "unstable %", "peak sensitivity", "remark"],
        (
            [
                row.name,
                number(row.detune),
                number(row.cost),
                number(row.simulated_cost),
                number(100 * row.instability, ".0f"),
                number(row.peak_sensitivity, ".2f"),
                row.failure
                if isinstance(row.failure, str)
                else ", ".join(
                    ["chosen"] * row.chosen
                    + ["best BIC"] * (row.name == design.baseline["name"])
                    + [row.added_terms] * (row.added_terms != "none")
                    + ["not safe"] * (not row.safe)
                ),
            ]
            for row in design.table.itertuples()
        ),
    )
