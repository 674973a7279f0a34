"""What `design` does differently for a nonlinear plant: its candidates, its trial, its runs and its words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from idcontrol.data.durations import duration
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.posterior.levels import Levels
from idcontrol.mpc.problem.objective import Objective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.tuning.candidate_models import CandidateModel, embedded
from idcontrol.synthesis.tuning.defaults import controlled_outputs

_INNER = (0.5, 0.8, 0.2, 0.5)  # of the tested range of the inputs: the levels that the usual trial goes through


def nonlinear_candidate(inference: Inference, levels: Levels) -> CandidateModel:
    kinds = {kind for part in levels.estimate.parts for kind, _ in part.solved.problem.form.knots}
    return embedded(
        inference, "Nonlinear, with " + " and ".join(f"{kind}s" for kind in sorted(kinds)), levels.fit, None
    )


def local_candidates(inference: Inference, levels: Levels, horizon: int) -> list[CandidateModel]:
    """The linear model of the typical level, and that of the strongest response, which is the safe one."""
    training = inference.training
    sizes = [
        np.abs(item.step_response(horizon) * training.u_scale / training.y_scale[:, None]).sum()
        for item in levels.local
    ]
    names = {int(np.argmax(sizes)): "Local model where the response is strongest", 0: "Local model at a typical level"}
    return [embedded(inference, name, replace(levels.fit, model=levels.local[k]), None) for k, name in names.items()]


def across_the_range(inference: Inference, levels: Levels, objective: Objective, usual: Trial) -> Trial:
    """The `usual` trial, after a tour of the tested range. A plant that does not settle has no levels to tour."""
    model, signals = levels.model, inference.signals
    if not np.isfinite(model.gain).all():
        return usual
    sized, rows = (
        objective.sized(len(usual._setpoint_rows(len(inference.model.C))[0]), len(signals.manipulated)),
        np.array(usual.setpoints),
    )
    moved, (low, high) = inference.acting, model.tested[:, : len(model.u_op)]
    tour = np.tile(rows[0], (len(_INNER), 1))
    for row, share in zip(tour, _INNER, strict=True):
        inputs = model.u_op.copy()
        inputs[moved] = np.clip(
            (low + share * (high - low))[moved],
            *(limit[[signals.manipulated.index(j) for j in inference.moved]] for limit in (sized.u_min, sized.u_max)),
        )
        y = np.clip(model.linear_at(*model.steady_state(inputs)).y_op, *model.tested[:, len(inputs) :])
        kept = controlled_outputs(inference, sized.Q)
        row[np.array(signals.outputs)[kept]] = [float(f"{value:.4g}") for value in y[kept]]
    rows = np.clip(np.vstack([tour[:-1], rows - rows[0] + tour[-1]]), sized.y_min, sized.y_max).round(12)
    loads = [replace(load, at=load.at + (len(tour) - 1) * usual.hold) for load in usual.loads]
    return Trial(rows, usual.hold, loads=loads)


def reversed_gains(inference: Inference) -> Iterator[str]:
    """Say where a moved input's gain changes its sign, which turns the feedback round."""
    moved = [inference.signals.named.input_names[j] for j in inference.moved]
    for output, source, ranges in inference.levels.variations() if inference.levels else ():
        if source in moved and np.prod(ranges.get("gain", 1.0)) < 0:
            yield (
                f"The gain from {source!r} to {output!r} changes its sign within the tested range. A small error in "
                "where it does so can make the loop run away. Limit the input to one side, or state the sign."
            )


def sentences(inference: Inference, uses_nonlinear: bool) -> Iterator[str]:
    """How the plant varies, and what was done about it."""
    named = inference.signals.named
    if inference.levels is None:
        yield from (item.describe() for item in inference.variations)
        if inference.variations:
            yield "No static map or schedule holds that, so the loop may differ from the forecast."
        return
    for number, (output, source, ranges) in enumerate(inference.levels.variations()):
        parts = []
        for name, (low, high) in ranges.items():
            if name == "gain":
                fold = (
                    f", {max(high / low, low / high):.2g}-fold".replace("e+0", "e")
                    if low * high > 0
                    else ", and changes its sign"
                )
                parts.append(f"its gain from {low:.3g} to {high:.3g}{fold}")
            else:
                ends = (duration(float(f"{end * named.dt:.2g}"), named.time_unit) for end in (low, high))
                parts.append(f"its {name.replace('_', ' ')} from {' to '.join(ends)}")
        varying = f"the response of {output!r} to {source!r} varies: {'; '.join(parts)}"
        yield "The plant is nonlinear. " * (not number) + f"Over the tested range, {varying}."
    yield (
        "The controller uses a nonlinear model, which holds within the tested range only."
        if uses_nonlinear
        else "The controller is linear. It was tuned, and its cost predicted, across those levels."
    )
