"""What a step of the controller intends."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import LIMITS
from idcontrol.mpc.problem.planner import Planner
from idcontrol.mpc.problem.scales import Scales
from idcontrol.mpc.problem.schedule import Rows
from idcontrol.mpc.problem.spread import backed_off
from idcontrol.mpc.problem.targets import SteadyStates

_TOUCHING = 1e-5  # of a signal's typical size
_ROUNDING = 1e-9  # of a signal's largest planned value
_BAND = 1.645  # standard deviations on each side, which hold 90 %


class ActiveLimit(NamedTuple):
    """A `limit` such as "u_max" that the plan first reaches in `row`. A soft one may be passed, by `excess` at most."""

    signal: str
    limit: str
    row: int
    excess: float


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What the last step intended. Row j of `u` is for sample k + j; of `y` and `setpoint`, for k + j + 1.

    Attributes
    ----------
    active : tuple of ActiveLimit
        An output's limit counts from its back-off on, if the objective has a `violation_chance`.
    u_final, y_final : array
        Where the plant is headed: the steady-state targets, or without them where the last planned inputs lead.
        A level that no inputs within their limits can balance is infinite.
    y_low, y_high : array
        The band that should hold each output in 90 % of the cases, given the model's noise and the later feedback.
    limits : dict
        The rows of "u_min", "u_max", "y_min" and "y_max" that were in force.
    """

    u: Array
    y: Array
    setpoint: Array
    dt: float
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    active: tuple[ActiveLimit, ...] = ()
    u_final: Array | None = None
    y_final: Array | None = None
    y_low: Array | None = None
    y_high: Array | None = None
    limits: dict[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        import pandas as pd

        names = [*self.input_names, *self.output_names]
        columns = {"next": (self.u[0], self.y[0]), "at the horizon": (self.u[-1], self.y[-1])}
        if self.u_final is not None and self.y_final is not None:
            columns["headed for"] = self.u_final, self.y_final
        table = pd.DataFrame({title: np.append(*parts) for title, parts in columns.items()}, names)
        sizes = np.append(np.abs(self.u).max(axis=0), np.abs(self.y).max(axis=0))[:, None]
        table = table.mask(table.abs() < _ROUNDING * sizes, 0.0)
        table["limits reached"] = [
            ", ".join(map(_when, (a for a in self.active if a.signal == name))) for name in names
        ]
        return table.to_string(float_format="{:.4g}".format)


def _when(active: ActiveLimit) -> str:
    ahead = active.row + active.limit.startswith("y")
    return f"{active.limit} {f'in {ahead}' if ahead else 'now'}" + f" (passed by {active.excess:.3g})" * bool(
        active.excess
    )


def make_plan(
    form: Formulation, planner: Planner, parameters: Array, rows: Rows, targets: tuple[Array, Array] | None
) -> Plan:
    """From the solution of a step, the limits in force, and its steady-state outputs and inputs if it had targets."""
    known, outputs, scales = np.concatenate([planner.decisions, parameters]), form.model.output_names, planner.scales
    limits = {name: rows[name].copy() for name in LIMITS if name in rows}
    y_min, y_max = backed_off(rows["y_min"], rows["y_max"], planner.back_off)
    kept = limits | {"du_max": form.sized.du_max, "y_min": y_min, "y_max": y_max}
    u, y, active = form.u @ known, form.y @ known, []
    for limit, values in zip(LIMITS, (u, u, np.abs(form.du @ known), y, y), strict=True):
        names, sizes = (outputs, scales.outputs) if limit[0] == "y" else (form.input_names, scales.inputs)
        beyond = (values - kept[limit]) * (-1 if limit.endswith("min") else 1) / sizes
        manual = (form.sized.du_max == 0) if limit == "du_max" else np.False_
        for k in np.flatnonzero((beyond > -_TOUCHING).any(axis=0) & ~manual).tolist():
            excess = float(beyond[:, k].max() * sizes[k]) if beyond[:, k].max() > _TOUCHING else 0.0
            active.append(ActiveLimit(names[k], limit, int(np.argmax(beyond[:, k] > -_TOUCHING)), excess))
    y_final, u_final = targets or _headed(form, scales, parameters, y[-1], u[-1])
    setpoints = parameters[form.setpoints].reshape(y.shape).copy()
    band = y - _BAND * planner.spread, y + _BAND * planner.spread
    return Plan(
        u, y, setpoints, form.model.dt, form.input_names, outputs, tuple(active), u_final, y_final, *band, limits
    )


def _headed(form: Formulation, scales: Scales, parameters: Array, y: Array, u: Array) -> tuple[Array, Array]:
    """An input that the plan leaves on a limit, or in manual, stays there. Too few others make a compromise."""
    steady, sized = SteadyStates(form, scales), form.sized
    on_a_limit = np.minimum(y - sized.y_min, sized.y_max - y) < _TOUCHING * scales.outputs
    y, balanced = np.split(steady.nearest(parameters, y, u), [len(y)])
    held = sized.du_max == 0
    low, high = np.where(held, u, sized.u_min), np.where(held, u, sized.u_max)
    free = np.minimum(u - low, high - u) > _TOUCHING * scales.inputs
    if 0 < free.sum() < np.count_nonzero(np.diag(sized.Q)) and not on_a_limit.any():
        # The last moves of a plan serve only the quickest outputs, while the loop rests where all errors weigh least.
        errors = np.append(sized.tracking_error(y, parameters[form.setpoints][-len(y) :]), balanced - sized.u_target)
        roots, ways = linalg.block_diag(*sized.roots[::2]), steady.sizes[:, None] * steady.directions
        ways = ways @ linalg.null_space(steady.directions[len(y) :][~free])
        best = np.append(y, balanced) - ways @ np.linalg.lstsq(roots @ ways, roots @ errors)[0]
        return steady.within(parameters, best[: len(y)], best[len(y) :], low, high)
    blocked = (balanced < low) | (balanced > high)
    if blocked.any() and (blocked | np.isclose(balanced, u, rtol=0, atol=_TOUCHING * scales.inputs)).all():
        return steady.within(parameters, y, balanced, low, high)
    return y, balanced
