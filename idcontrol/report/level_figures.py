"""Figures of a nonlinear plant across its tested range."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from idcontrol.report.drawing import channels, label, legend, text, time_axis
from idcontrol.report.page import Page


def levels_section(page: Page, levels: Mapping[str, Any], dt: float, unit: str | None) -> None:
    """`levels` is what `across_levels` gives."""
    page.section(
        "The plant across its range",
        "First the steady state as one input goes over its tested range, with the others at their usual values. Then "
        "the responses to a small step at several levels, scaled to a unit step. A linear plant has only one.",
        _steady_states(levels),
        _local_responses(levels, dt, unit),
    )


def _steady_states(levels: Mapping[str, Any]) -> Figure:
    figure, panels = channels(levels["outputs"], levels["inputs"], "", shared_x="col")
    for panel, i, j in panels:
        curve = levels["curves"][j]
        values = np.array(curve["y"], dtype=float)[:, i]
        panel.plot(curve["u"], values, color="black", linewidth=1.3)
        panel.set(title="", xlabel=label(levels["inputs"][j], 30) * (i == len(levels["outputs"]) - 1))
        if np.isnan(values).all():
            panel.text(0.5, 0.5, "does not settle", transform=panel.transAxes, ha="center")
    return figure


def _local_responses(levels: Mapping[str, Any], dt: float, unit: str | None) -> Figure:
    local = levels["levels"]
    dt, time_label = time_axis(dt, len(local[0]["steps"]), unit)
    figure, panels = channels(levels["outputs"], levels["inputs"], time_label)
    for panel, i, j in panels:
        for item, colour in zip(local, colormaps["viridis"](np.linspace(0, 0.9, len(local))), strict=True):
            steps = np.array(item["steps"], dtype=float)[:, i, j]
            name = ", ".join(
                f"{name} = {value:.3g}" for name, value in list(zip(levels["inputs"], item["u"], strict=True))[:3]
            )
            panel.plot(dt * np.arange(len(steps)), steps, color=colour, linewidth=1.3, label=text(name))
    legend(figure, figure.axes[0])
    return figure
