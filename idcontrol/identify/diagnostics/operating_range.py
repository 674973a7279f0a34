"""A nonlinear model across its tested range, in a few levels and curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from idcontrol.models.innovation import InnovationModel
from idcontrol.models.nonlinear import NonlinearModel

_LEVELS, _CURVE_POINTS = 6, 41
_SETTLED = 0.03  # of a response's peak


def distinct_levels(model: NonlinearModel, steps: int) -> list[InnovationModel]:
    """Linear models at a few levels whose responses over so many samples differ most. The first is the most typical."""
    found, (inputs, outputs) = model.across_the_range, np.split(np.ptp(model.tested, axis=0), [len(model.u_op)])
    times = np.unique(np.geomspace(1, steps, 8).astype(int)) - 1
    with np.errstate(all="ignore"):
        responses = np.array([item.step_response(steps)[times] * inputs / outputs[:, None] for item in found])
    responses = np.clip(np.nan_to_num(responses), -1e6, 1e6).reshape(len(found), -1)
    sizes = np.linalg.norm(responses, axis=1) + 1e-100
    distances = np.linalg.norm(responses[:, None] - responses, axis=2) / np.sqrt(np.outer(sizes, sizes))
    chosen = [int(np.median(distances, axis=1).argmin())]
    while len(chosen) < min(_LEVELS, len(found)):
        chosen.append(int(distances[chosen].min(axis=0).argmax()))
    return [found[k] for k in chosen]


def across_levels(model: NonlinearModel, longest: int) -> dict[str, Any]:
    """For a report: the steady outputs as each input alone goes over its range, and step responses by level."""
    curves, local = [], sorted(distinct_levels(model, longest), key=lambda item: item.u_op[0])
    for j, name in enumerate(model.input_names):
        inputs = np.linspace(model.tested[0, j], model.tested[1, j], _CURVE_POINTS)
        rests = [model.equations.linearised(*model.steady_state({name: value}))[1] for value in inputs]
        curves.append({"u": inputs, "y": np.where(np.isfinite(model.gain[:, j]), rests, np.nan)})
    with np.errstate(all="ignore"):
        responses = np.array([item.step_response(longest) for item in local])
        moving = (np.abs(responses - responses[:, -1:]) > _SETTLED * np.abs(responses).max(axis=(0, 1))).any(
            axis=(0, 2, 3)
        )
    shown = int(1.3 * np.flatnonzero(moving).max(initial=0)) + 5
    levels = [
        {"u": item.u_op, "y": item.y_op, "steps": own[:shown]} for item, own in zip(local, responses, strict=True)
    ]
    return {"inputs": model.input_names, "outputs": model.output_names, "curves": curves, "levels": levels}
