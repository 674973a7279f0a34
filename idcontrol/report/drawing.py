"""What all figures share: colours, grids, legends and axes."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from idcontrol._checks import Array
from idcontrol.data.durations import readable_unit

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C510A")
REFERENCE = {"color": "black", "linestyle": "--", "linewidth": 1.0}
MOST_SIGNALS, MOST_POINTS = 16, 4000
_LABEL_LINES = 3
_ROOMY = 4  # columns that fit the page at full size
_TALL = 7  # panels in one column, beyond which they go into two or three


def text(name: object) -> str:
    """A user's name as a label: a $ is no mathtext, and a leading underscore does not hide it from a legend."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def grid(rows: int, columns: int = 1, height: float = 2.0, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.5, 0.9 + height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return figure, axes


def legend(figure: Figure, *panels: Any) -> None:
    """One entry for each label in these panels, above the figure."""
    entries = {
        name: handle for panel in panels for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    handles, labels = list(entries.values()), list(entries)
    columns = 2 if max(map(len, labels), default=0) > 30 else 4
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)


def line_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    styles: dict[str, dict[str, Any]] = {}
    for number, name in enumerate(names):
        styles[name] = {
            "color": COLOURS[number % len(COLOURS)],
            "linestyle": "-" if number < len(COLOURS) else ":",
            "linewidth": 1.3,
        }
    return styles | {"true model": REFERENCE}


def log_scale(axis: Any) -> None:
    (axis.axes.set_xscale if axis.axis_name == "x" else axis.axes.set_yscale)("log")
    low, high = axis.get_view_interval()
    if high < 6 * low:
        return (axis.axes.set_xscale if axis.axis_name == "x" else axis.axes.set_yscale)("linear")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    return axis.set_minor_formatter(NullFormatter())


def frame_calm_traces(panel: Any, traces: list[Array]) -> None:
    """Keep a trace that runs away from flattening the others."""
    spans = [(np.nanmin(trace), np.nanmax(trace)) for trace in traces if np.isfinite(trace).any()]
    sizes = sorted(high - low for low, high in spans if high > low)
    calm = [(low, high) for low, high in spans if sizes and high - low <= 5 * sizes[0]]
    if sizes and len(calm) < len(spans):
        low, high = min(low for low, _ in calm), max(high for _, high in calm)
        panel.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))


def channels(
    outputs: Sequence[str], inputs: Sequence[str], x_label: str, shared_x: bool | str = True
) -> tuple[Figure, Iterator[tuple[Any, int, int]]]:
    shape = min(len(outputs), MOST_SIGNALS), min(len(inputs), MOST_SIGNALS)
    figure, axes = grid(*shape, height=2.8 if shape[0] == 1 else 2.0 if shape[0] <= _ROOMY else 1.25, sharex=shared_x)
    crowded = shape[1] > _ROOMY
    figure.set_figwidth(max(9.5, 1.0 + 1.65 * shape[1]))
    for i, j in np.ndindex(shape):
        axes[i, j].set_title(
            label(f"from {inputs[j]}", 18 if crowded else 30) * (i == 0), fontsize=10 if crowded else 11
        )
        axes[i, j].set(ylabel=label(outputs[i]) * (j == 0), xlabel=x_label * (i == shape[0] - 1))
        if crowded:
            axes[i, j].tick_params(labelsize=8)
            axes[i, j].xaxis.set_major_locator(MaxNLocator(3))
            axes[i, j].yaxis.set_major_locator(MaxNLocator(3))
    return figure, ((axes[i, j], i, j) for i, j in np.ndindex(shape))


def stack(count: int, height: float) -> tuple[Figure, list[Any], list[Any]]:
    """Panels on one time axis, in reading order down each column; and those at the bottom."""
    columns = min(-(-count // _TALL), 3)
    rows = -(-count // columns)
    figure, axes = grid(rows, columns, height if columns == 1 else 0.75 * height, sharex=True)
    figure.set_figwidth(9.5 if columns == 1 else 4.0 + 3.2 * columns)
    panels = list(axes.T.flat)
    for spare in panels[count:]:
        spare.remove()
    bottom = [panels[min(rows * (column + 1), count) - 1] for column in range(columns) if rows * column < count]
    for panel in bottom:
        panel.tick_params(labelbottom=True)
    return figure, panels[:count], bottom


def time_axis(dt: float, samples: int, unit: str | None) -> tuple[float, str]:
    """The sample time in a unit that suits this many samples, and the axis label."""
    factor, name = readable_unit(dt * samples, unit)
    return dt * factor, f"time ({name})" if name else "time"


def label(name: object, width: int = 16) -> str:
    """A name over several lines, so that it fits beside a low panel.

    A tag breaks between its parts. Where that takes too many lines it breaks anywhere, since tags often differ only
    in their ends.
    """
    lines = [""]
    for part in re.split(r"(?<=[ _./:-])", str(name)):
        if lines[-1] and len((lines[-1] + part).rstrip()) > width:
            lines.append("")
        lines[-1] += part
    lines = [line.rstrip() for line in lines]
    if len(lines) > _LABEL_LINES or max(map(len, lines)) > width:
        lines = textwrap.wrap(str(name), width, max_lines=_LABEL_LINES, placeholder="…")
    return text("\n".join(lines))
