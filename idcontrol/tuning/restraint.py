"""Terms that `design` may add to a controller's cost, where no move weight gives a sound loop.

Most keep the inputs near their tested levels in the directions whose effect is uncertain. An input u with an uncertain
gain G adds u' E[ΔG' Q ΔG] u to the expected tracking cost, as in cautious control. A move weight cannot stand in for
that term: however slowly integral action proceeds, it ends in the same place.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import spectral_radius
from idcontrol.mpc.formulation import Formulation
from idcontrol.mpc.objective import Objective
from idcontrol.tuning.defaults import NEARLY_ALL, input_spans, output_spans, scaled_gains
from idcontrol.tuning.examination import Examination
from idcontrol.tuning.replay import best_fit

PLANS_END = "the plan's end"

_BEYOND_A_DRIFT = 1 + 1e-6  # the integrators of the noise lie on the unit circle, but for rounding
_STRENGTHS = (1.0, 0.1, 0.3, 3.0)  # times the expected cost, which itself comes first


class Restraint(NamedTuple):
    """The `objective` that a controller is given, in the place of the one by which it is judged."""

    name: str
    objective: Objective
    leaves_offset: bool = False


def restraints(examined: Examination, objective: Objective, offset_allowed: bool) -> list[Restraint]:
    """Of the spare input directions, which leaves no offset on any plant; and if allowed, of all directions.

    There is none if the objective already says where the inputs are to go.
    """
    if objective.u_target is not None or objective.has_targets:
        return []
    sized = objective.sized(examined.records[0].y.shape[1], len(examined.manipulated))
    root = sized.roots[0][:, examined.outputs] * output_spans(examined)
    gains = root[root.any(axis=1)] @ scaled_gains(examined, 4 * objective.horizon)
    typical, (outputs, inputs) = np.median(gains, axis=0), gains.shape[1:]
    if not outputs or not np.isfinite(spread := _spread(gains - typical)).all():
        return []
    weights = {}
    if offset_allowed and outputs > 1:
        weights["all inputs", True] = spread
    if inputs > outputs:
        spare = np.linalg.svd(typical)[2][outputs:]
        weights["spare inputs", False] = spare.T @ (spare @ spread @ spare.T) @ spare
    unscaled = np.equal.outer(examined.moved, examined.manipulated) / input_spans(examined)[:, None]
    levels = np.clip(best_fit(examined).u_op[examined.manipulated], sized.u_min, sized.u_max).tolist()
    return [
        Restraint(
            f"{name} x{strength:g}",
            replace(objective, u_target=levels, target_weight=(strength * unscaled.T @ weight @ unscaled).tolist()),
            leaves_offset,
        )
        for (name, leaves_offset), weight in weights.items()
        for strength in _STRENGTHS
    ]


def terminal_restraint(objective: Objective) -> Restraint | None:
    """The cost of all that follows the horizon, if the objective lacks it and can take it.

    Without it a plan may cancel a slow unstable zero, since the inputs run away only after the horizon has ended.
    """
    if objective.terminal_cost or objective.zone is not None:
        return None
    return Restraint(PLANS_END, replace(objective, terminal_cost=True))


def is_unstable_on_own_model(model: InnovationModel, objective: Objective, measured: list[int], detune: float) -> bool:
    """Whether the loop runs away even if every prediction comes true. That is the horizon's fault, not the model's."""
    form = Formulation(model, objective, True, measured)
    A, B, C, _ = form.linear_law(detune)
    predicted = form.model.C @ np.eye(form.model.order, len(A), k=len(A) - len(C) - form.model.order)
    return spectral_radius(A + B[:, : len(predicted)] @ predicted) > _BEYOND_A_DRIFT


def _spread(errors: Array) -> Array:
    """The mean of ΔG' ΔG over the stand-ins, without the few freak ones that would dominate it."""
    kept = errors[np.argsort(np.linalg.norm(errors, axis=(1, 2)))[: round(NEARLY_ALL * len(errors))]]
    return np.einsum("kai,kaj->ij", kept, kept) / len(kept)
