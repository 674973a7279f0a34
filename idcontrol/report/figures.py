"""Figures of fits, loops, plans, comparisons and designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from idcontrol._checks import Array
from idcontrol.data.faults import Fault
from idcontrol.data.thinning import thinned
from idcontrol.identify.diagnostics.nonparametric import FrequencyEstimate
from idcontrol.report.drawing import (
    COLOURS,
    MOST_POINTS,
    MOST_SIGNALS,
    REFERENCE,
    channels,
    frame_calm_traces,
    grid,
    label,
    legend,
    line_styles,
    log_scale,
    stack,
    text,
    time_axis,
)

if TYPE_CHECKING:
    import pandas as pd

    from idcontrol.data.record import Data
    from idcontrol.identify.results.fit import Fit
    from idcontrol.studies.comparison import Comparison
    from idcontrol.synthesis.result import Design

_CAPTION_HEIGHT = 0.33  # of the lowest panels, for two lines


def loops(
    traces: Mapping[str, Mapping[str, Any]],
    setpoints: Any,
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    order: Sequence[str] = (),
    time_unit: str | None = None,
    limits: Mapping[str, Any] | None = None,
    band: Sequence[Array] = (),
) -> Figure:
    """Outputs `z` above inputs `u`, for each named trace.

    `limits` has rows by name, such as "y_max", of which those near the traces are drawn. `band` has the outputs' ends.
    """
    setpoints = np.array(setpoints, dtype=float)
    panels = [("z", i, name) for i, name in enumerate(outputs[:MOST_SIGNALS])] + [
        ("u", j, name) for j, name in enumerate(inputs[:MOST_SIGNALS])
    ]
    figure, axes, bottom = stack(len(panels), 1.8)
    dt, time_label = time_axis(dt, len(setpoints), time_unit)
    styles = line_styles(order or list(traces))
    for panel, (kind, column, name) in zip(axes, panels, strict=True):
        if kind == "z" and not np.isnan(setpoints[:, column]).all():
            panel.step(
                dt * np.arange(len(setpoints)),
                setpoints[:, column],
                "0.6",
                where="post",
                linewidth=2.5,
                label="setpoint",
            )
        signals = {
            title: np.array(trace[kind], dtype=float)[:, column] for title, trace in traces.items() if len(trace[kind])
        }
        for rank, (title, values) in enumerate(signals.items()):
            style = "steps-post" if kind == "u" else "default"
            panel.plot(
                dt * np.arange(len(values)),
                values,
                drawstyle=style,
                label=text(title),
                zorder=20 - rank / 100,
                **styles[title],
            )
        frame_calm_traces(panel, list(signals.values()))
        if kind == "z" and len(band):
            low, high = (side[:, column] for side in band)
            panel.fill_between(dt * np.arange(len(low)), low, high, color="0.88", linewidth=0, label="90 % band")
        for setting in ("y_min", "y_max") if kind == "z" else ("u_min", "u_max"):
            if limits and setting in limits:
                _limit(panel, np.array(limits[setting], dtype=float, ndmin=2)[:, column], dt, len(setpoints))
        panel.set(ylabel=label(name), xlabel=time_label * (panel in bottom))
    legend(figure, *axes)
    return figure


def _limit(panel: Any, rows: Array, dt: float, samples: int) -> None:
    """Draw a limit whose last row holds, if it comes within a third of the panel's height."""
    low, high = panel.get_ylim()
    rows = np.where(np.isfinite(rows), rows, np.nan)[np.minimum(np.arange(samples), len(rows) - 1)]
    if len(near := rows[np.abs(rows - np.clip(rows, low, high)) <= (high - low) / 3]):
        panel.step(dt * np.arange(samples), rows, ":", where="post", color=COLOURS[1], linewidth=1.3, label="limit")
        margin = (high - low) / 20
        panel.set_ylim(min(low, near.min() - margin), max(high, near.max() + margin))


def step_responses(
    responses: Mapping[str, Any],
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    band: Any = None,
    order: Sequence[str] = (),
    time_unit: str | None = None,
    captions: Mapping[tuple[int, int], tuple[str, str]] | None = None,
) -> Figure:
    """Named responses to unit steps. `band` is a label and two limits; a caption is a verdict and a text."""
    dt, time_label = time_axis(dt, len(next(iter(responses.values()))), time_unit)
    figure, panels = channels(outputs, inputs, time_label)
    styles = line_styles(order or list(responses))
    for panel, i, j in panels:
        curves = {name: np.array(response, dtype=float)[:, i, j] for name, response in responses.items()}
        time = dt * np.arange(len(next(iter(curves.values()))))
        if band:
            panel.fill_between(
                time, *(np.array(side, dtype=float)[:, i, j] for side in band[1:]), color="0.8", label=band[0]
            )
        for name, curve in curves.items():
            panel.plot(time, curve, label=text(name), **styles[name])
        frame_calm_traces(panel, list(curves.values()))
        if captions:
            _caption(panel, *captions[i, j], next(iter(curves.values())), small=len(inputs) > 4)
    legend(figure, figure.axes[0])
    return figure


def _caption(panel: Any, verdict: str, words: str, curve: Array, small: bool) -> None:
    """In the corner that the curve leaves freer. An absent pair is greyed, an uncertain one tinted."""
    panel.set_facecolor({"absent": "0.95", "uncertain": "#fdf3e7"}.get(verdict, "white"))
    if verdict == "absent" and panel.dataLim.height == 0:  # a band needs its scale to show how small it is
        panel.set_yticks([])
    below = _clear_a_corner(panel, curve[len(curve) // 5 :])
    place = {"y": 0.04, "va": "bottom"} if below else {"y": 0.96, "va": "top"}
    panel.text(x=0.98, s=words, ha="right", transform=panel.transAxes, fontsize=8 if small else 9.5, **place)


def _clear_a_corner(panel: Any, curve: Array) -> bool:
    """Extend the axis until a caption fits below or above the curve, and tell whether that is below."""
    low, high = panel.get_ylim()
    shown = np.clip(np.nan_to_num(curve), low, high)
    if below := bool(shown.min() - low >= high - shown.max()):
        panel.set_ylim(min(low, high - (high - shown.min()) / (1 - _CAPTION_HEIGHT)), high)
    else:
        panel.set_ylim(low, max(high, low + (shown.max() - low) / (1 - _CAPTION_HEIGHT)))
    return below


def ranking(comparison: Comparison) -> Figure:
    """The cost ratio of every run, with the median marked."""
    table, styles = comparison.table, line_styles(list(comparison.scenario["methods"]))
    figure, axes = grid(1, height=0.45 * len(table) + 0.3)
    panel, rng, labels = axes[0, 0], np.random.default_rng(0), []
    for position, row in enumerate(table.itertuples()):
        ratios = comparison.runs[comparison.runs["name"] == row.name]["cost_ratio"].to_numpy()
        ratios = ratios[np.isfinite(ratios)]
        panel.plot(
            ratios,
            position + rng.uniform(-0.18, 0.18, len(ratios)),
            "o",
            color=styles[row.name]["color"],
            alpha=0.5,
            markersize=5,
        )
        panel.plot([row.cost_ratio] * 2, [position - 0.32, position + 0.32], "black", linewidth=2)
        lost = row.unstable_runs + row.failed_runs
        labels.append(text(row.name) + f"\n{lost} of {row.runs} unstable or failed" * (lost > 0))
    panel.axvline(1, **REFERENCE)
    panel.set(yticks=range(len(table)), yticklabels=labels, ylim=(len(table) - 0.5, -0.5))
    panel.set_xlabel(f"closed-loop cost ÷ that of the {text(comparison.reference)}")
    log_scale(panel.xaxis)
    return figure


def sweep(comparison: Comparison, over: str) -> Figure:
    """The cost ratio against the swept value; for `detune` also tracking error against input movement."""
    rows = comparison.sweeps[comparison.sweeps["sweep"] == over]
    figure, axes = grid(1, 2 if over == "detune" else 1, height=3.2)
    values = list(dict.fromkeys(rows["value"]))
    if worded := any(isinstance(value, str) for value in values):
        axes[0, 0].set_xticks(range(len(values)), map(text, values))
    for name, style in line_styles(list(comparison.scenario["methods"])).items():
        swept = rows[rows["name"] == name].replace(np.inf, np.nan)
        if len(swept):
            places = [values.index(value) for value in swept["value"]] if worded else swept["value"]
            axes[0, 0].plot(places, swept["cost_ratio"], marker="o", markersize=4, label=text(name), **style)
            if over == "detune":
                axes[0, 1].plot(swept["move_cost"], swept["tracking_cost"], marker="o", markersize=4, **style)
    labels = {"detune": "detune", "horizon": "identification horizon", "samples": "samples in the record"}
    axes[0, 0].set(
        xlabel=labels.get(over, "factor on the noise" if over == "noise" else text(over)), ylabel="median cost ratio"
    )
    if over == "detune":
        axes[0, 1].set(xlabel="input movement (move cost)", ylabel="tracking error (tracking cost)")
    for panel in axes.flat if (np.isfinite(rows["cost"]) & (rows["move_cost"] > 0)).any() else ():
        if all(not isinstance(value, str) and value > 0 for value in rows["value"]):
            log_scale(panel.xaxis)
        log_scale(panel.yaxis)
    legend(figure, axes[0, 0])
    return figure


def tunings(design: Design) -> Figure:
    """Cost against peak sensitivity for each pair of model and tuning that is stable on all the plausible plants."""
    pairs = design.tunings[np.isfinite(design.tunings["peak_sensitivity"])]
    pairs = pairs[
        (pairs["cost"] < 5 * design.table["cost"][0]) & (pairs["peak_sensitivity"] < 3 * design.peak_sensitivity + 3)
    ]
    figure, axes = grid(1, height=3.2)
    panel, chosen = axes[0, 0], pairs[pairs["name"] == design.name]
    for title, part, marker in (("safe", pairs[pairs["safe"]], "o"), ("not safe", pairs[~pairs["safe"]], "x")):
        panel.plot(part["peak_sensitivity"], part["cost"], marker, color="0.6", markersize=4, label=title)
    panel.plot(
        chosen["peak_sensitivity"],
        chosen["cost"],
        "o",
        color=COLOURS[0],
        markersize=4,
        label="the chosen model's tunings",
    )
    panel.plot(design.peak_sensitivity, design.table["cost"][0], "*", color=COLOURS[1], markersize=15, label="chosen")
    panel.set(xlabel="peak sensitivity", ylabel="cost by linear analysis")
    legend(figure, panel)
    return figure


def record(
    data: Data,
    predictions: Mapping[str, Array] | None = None,
    held_out: Array | None = None,
    faults: Sequence[Fault] = (),
    most: int = MOST_SIGNALS,
) -> Figure:
    """Outputs with named predictions, above the inputs. Rows marked `held_out`, and those of `faults`, are shaded."""
    signals = [
        *zip(data.output_names[:most], data.y.T, strict=False),
        *zip(data.input_names[:most], data.u.T, strict=False),
    ]
    figure, panels, bottom = stack(len(signals), 1.7)
    dt, time_label = time_axis(data.dt, len(data), data.time_unit)
    time, rows = dt * np.arange(len(data)), slice(None, None, -(-len(data) // MOST_POINTS))
    styles = line_styles(list(predictions or {}))
    for place, (panel, (name, values)) in enumerate(zip(panels, signals, strict=True)):
        shaded = [
            fault
            for fault in faults
            if fault.signal == name and fault.kind not in ("held", "dead band", "interpolated")
        ]
        shown = values.copy()
        for fault in shaded:
            shown[fault.rows] = np.nan if fault.kind == "sentinel" else shown[fault.rows]  # it would flatten the rest
            for start, stop in fault.stretches[:200]:
                panel.axvspan(dt * (start - 0.5), dt * (stop - 0.5), color=COLOURS[1], alpha=0.3, label="bad data")
        if place < min(len(data.output_names), most):
            shown = thinned(shown, rows.step)
            seen = ~np.isnan(shown)
            marker = "." if np.mean(seen[1:] & seen[:-1]) < 0.5 * seen.mean() else ""  # lone values draw no line
            panel.plot(time[rows], shown, "0.5", linewidth=1, marker=marker, markersize=3, label="measured")
            panel.set_ylim(panel.get_ylim())
            for title, predicted in (predictions or {}).items():
                panel.plot(time[rows], predicted[rows, place], label=title, **styles[title] | {"linewidth": 1.0})
        else:
            panel.step(time[rows], shown[rows], "0.25", where="post", linewidth=1)
        for start, stop in (
            () if held_out is None else np.flatnonzero(np.diff(held_out, prepend=0, append=0)).reshape(-1, 2)
        ):
            panel.axvspan(dt * start, dt * (stop - 1), color="#F0E442", alpha=0.22, linewidth=0, label="held out")
        panel.set(ylabel=label(name), xlabel=time_label * (panel in bottom))
    legend(figure, *panels)
    return figure


def frequency_responses(fit: Fit, estimate: FrequencyEstimate | None = None) -> Figure:
    """The magnitudes with their band, beside an estimate from the record; for a time series, the spectrum."""
    model = fit.model
    frequencies = np.geomspace(2 * np.pi / max(map(len, fit.records)), np.pi, 200) / model.dt
    figure, panels = channels(
        model.output_names, model.input_names or ["the noise"], f"rad per {fit.records[0].time_unit or 'time unit'}"
    )
    banded = model.input_names and fit._has_bands
    band = fit.frequency_band(frequencies).magnitude if banded else None
    spectrum = np.diagonal(model.noise_spectrum(frequencies), axis1=1, axis2=2)[..., None]
    sizes = np.abs(model.frequency_response(frequencies) if model.input_names else spectrum) + 1e-300
    for panel, i, j in panels:
        panel.loglog(frequencies, sizes[:, i, j], color=COLOURS[0], label="model" if model.input_names else "spectrum")
        if band is not None:
            panel.set_ylim(sizes[:, i, j].min() / 2, sizes[:, i, j].max() * 2)
            panel.fill_between(
                frequencies, band.lower[:, i, j] + 1e-300, band.upper[:, i, j], color="0.8", label="95 % band"
            )
        if estimate is not None:
            for title, alpha, rows in (
                ("record, coherence above 0.5", 1.0, estimate.coherence[:, i] > 0.5),
                ("record, below", 0.2, estimate.coherence[:, i] <= 0.5),
            ):
                points = estimate.frequencies[rows], np.abs(estimate.response[rows, i, j])
                panel.plot(*points, ".", color=COLOURS[1], alpha=alpha, markersize=4, label=title)
    legend(figure, figure.axes[0])
    return figure


def coherence_and_order(estimate: FrequencyEstimate, outputs: Sequence[str], hankel: Mapping[str, Array]) -> Figure:
    """Each output's coherence with the inputs, and named Hankel singular values."""
    figure, ((left, right),) = grid(1, 2, height=2.8)
    for (name, style), values in zip(line_styles(outputs).items(), estimate.coherence.T, strict=False):
        left.semilogx(estimate.frequencies, values, label=text(name), **style)
    left.set(xlabel="frequency", ylabel="coherence", ylim=(0, 1.02))
    left.legend(frameon=False, fontsize=8, ncols=1 + len(outputs) // 7)
    for (name, values), marker, colour in zip(hankel.items(), "ox", COLOURS[1::-1], strict=False):
        right.semilogy(
            1 + np.arange(len(values)), np.where(values > 1e-6, values, np.nan), marker, color=colour, label=name
        )
    right.set(xlabel="state", ylabel="Hankel singular value")
    right.xaxis.get_major_locator().set_params(integer=True)
    right.legend(frameon=False)
    return figure


def residuals(fit: Fit) -> Figure:
    """Correlations of the one-step errors with their own past and with the past inputs."""
    tests, model = fit.residual_tests(), fit.model
    figure, panels = channels(model.output_names, ["its own past", *model.input_names], "lag")
    values = np.concatenate([tests.autocorrelation[..., None], tests.cross_correlation], axis=2)
    for panel, i, j in panels:
        panel.axhspan(-tests.bound, tests.bound, color="0.87", label="99 % range of a perfect model")
        panel.bar(1 + np.arange(len(values)), values[:, i, j], 0.5, color=COLOURS[0], label="correlation")
        panel.xaxis.get_major_locator().set_params(integer=True)
    legend(figure, figure.axes[0])
    return figure


def tracks(track: pd.DataFrame) -> Figure:
    """The parameters of a recursive estimator over time."""
    figure, axes = grid(1, height=3.2)
    panel, shown = axes[0, 0], track.iloc[:: -(-len(track) // MOST_POINTS)]
    styles = line_styles(list(track.columns))
    for name in track.columns:
        panel.plot(shown.index, shown[name], label=text(name), **styles[name])
    later = shown.iloc[len(shown) // 20 :].to_numpy()  # the first estimates are wild
    margin = 0.15 * np.ptp(later) + 1e-12
    panel.set(xlabel="time", ylabel="estimate", ylim=(later.min() - margin, later.max() + margin))
    legend(figure, panel)
    return figure
