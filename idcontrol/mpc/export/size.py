"""The memory and the work of an exported controller, counted from its tables or foreseen from its formulation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array, one_of
from idcontrol.mpc.export.layout import Layout
from idcontrol.mpc.export.packing import packed
from idcontrol.mpc.export.tables import advance
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.schedule import PRICES
from idcontrol.mpc.problem.statement import slack_blocks

Shapes = dict[str, tuple[int, ...]]

# About what gcc -O2 makes of the code for a Cortex-M4, and what a preview and a schedule add.
_CODE_BYTES, _PREVIEW_BYTES, _SCHEDULE_BYTES = 5_000, 500, 2_000
_INT_BYTES = 4
_PLACES_IN_A_ROW = 14  # for its start and up to three runs, both in `rows` and in `upper`


class Precision(NamedTuple):
    type: str
    size: int
    tolerance: float
    """Of the solver, for rows of unit length."""
    negligible: float
    """The share of a row's largest entry below which another is left out."""
    agreement: float
    """With Python's moves, as a share of an input's range."""
    largest: float


_PRECISIONS = {
    "double": Precision("double", 8, 1e-10, 1e-13, 1e-6, 1e300),
    "single": Precision("float", 4, 1.2e-7, 1e-10, 1e-3, 1e37),  # the tolerance is one rounding of a float
}


def precision_named(name: str) -> Precision:
    return _PRECISIONS[one_of("precision", name, list(_PRECISIONS))]


class State(NamedTuple):
    """The shapes of the arrays in a C controller's state."""

    reals: Shapes
    whole: Shapes

    def bytes(self, real: Precision) -> int:
        reals, whole = (sum(map(math.prod, shapes.values())) for shapes in self)
        return real.size * (reals + math.ceil(whole * _INT_BYTES / real.size))


def state_of(layout: Layout, unknowns: int, rows: int, flat: int = 0) -> State:
    """Return the state for a problem of least distance of this size."""
    form, (ny, inputs), active = layout.form, layout.form.model.D.shape, min(unknowns, rows)
    order, nu = form.model.order, len(form.manipulated)
    reals: Shapes = {"p": (layout.size + flat,), "inputs": (inputs,), "free": (ny + order,)}
    reals |= dict.fromkeys(("reference", "last_seen"), (ny,))
    reals |= dict.fromkeys(("w", "direction", "along"), (unknowns,))
    reals |= dict.fromkeys(("rates", "multipliers", "sides"), (active,))
    reals |= {"upper": (rows,), "basis": (active, unknowns), "triangle": (active * (active + 1) // 2,)}
    reals |= {"caused": (order + inputs,)} if layout.sizes["fed_back"] else {}
    reals |= {"range": (nu, 2)} if "u_min" in layout.varying else {}
    whole: Shapes = {"streaks": (ny + inputs - nu,), "silent": (ny,), "returning": (ny,), "active": (active,)}
    return State(reals, whole | {"iterations": ()})


def code_bytes(layout: Layout, real: Precision) -> int:
    """Return about the size of the code on a 32-bit processor. Double precision takes longer instructions or calls."""
    single = _CODE_BYTES + _PREVIEW_BYTES * layout.preview + _SCHEDULE_BYTES * bool(layout.scheduled)
    return single * (real.size + 4) // 8


def place_bytes(largest: int) -> int:
    """Return the size of an index that holds this number."""
    return np.min_scalar_type(largest).itemsize


def most_iterations(unknowns: int, rows: int) -> int:
    """Return the iterations after which the solver gives up, which is several times what hard problems need."""
    return 10 * unknowns + 2 * rows + 10 if rows else 0


def multiplications(tables: Mapping[str, Array], layout: Layout, unknowns: int, rows: int) -> tuple[int, int]:
    """Return bounds on those of a step without iterations, and on those of one iteration."""
    stored, active = sum(table.size for table in tables.values() if table.dtype == float), min(unknowns, rows)
    in_rows = tables["rows_values"].size if rows else 0
    # The search for the worst row may take the size of each one's terms.
    search = 2 * in_rows + (rows + 1) * (unknowns + 1)
    # Two passes of projection and the refinement, their triangular solves, and the rotations that release a row.
    update = 10 * active * unknowns + 3 * active**2 + 6 * unknowns + 12 * active
    return stored + 4 * layout.size + search, search + update


def exported_bytes(form: Formulation, precision: str = "single", preview: bool = False) -> int:
    """Return a close upper bound on `Export.total_bytes` of an MPC without terms of its own, and compile nothing."""
    real, layout, model = precision_named(precision), Layout(form, preview), form.model
    (ny, inputs), nu, transition = model.D.shape, len(form.manipulated), packed(advance(form))
    rows, slacks, entries = _limits(layout)
    unknowns = form.decisions + slacks if rows else 0
    entries += _start(layout) + slacks + 2 * nu**2 + 2 * nu * unknowns if rows else 2 * nu * layout.size
    # These are the predictor's tables, and the small ones with some numbers for each signal.
    entries += len(transition.values) + model.order * (2 * ny + inputs) + (ny + 18) * (ny + inputs)
    entries += layout.sizes["fed_back"] * nu + layout.sizes.get("y_min", 0) * bool(form.objective.violation_chance)
    places = len(transition.runs) + _PLACES_IN_A_ROW * (rows + unknowns + 2 * nu)
    constants = entries * real.size + places * place_bytes(max(entries, places, layout.size))
    return int(constants + state_of(layout, unknowns, rows).bytes(real) + code_bytes(layout, real))


def _limits(layout: Layout) -> tuple[int, int, int]:
    """Return the number of rows, of slacks, and of entries in the rows, their bounds and their widths."""
    form, sized, sizes = layout.form, layout.form.sized, layout.sizes
    (horizon, ny), nu, nd = form.y.shape[:2], len(form.manipulated), len(form.measured)

    def sides(*names: str) -> Array:
        return np.sum([np.isfinite(getattr(sized, name)) | layout.scheduled.get(name, False) for name in names], axis=0)

    # Fixed limits of an input share a row, which ends at its own move. Its bound and width add up to four entries.
    by_input = np.minimum(sides("u_min", "u_max"), 1 + layout.varying.get("u_min", 0)) + sides("du_max")
    by_move = np.resize(by_input, form.moves)
    entries = int(by_move @ (np.arange(form.moves) + 5))
    # A row of an output or a zone ends at the moves of its sample, and its bound at the forecast for that sample.
    moves = nu * np.searchsorted(form.objective.move_times, np.arange(horizon), "right")
    known = sizes["state"] + nu + nd + layout.preview * nd * np.arange(1, horizon + 1)
    by_sample = form.reached * sides("y_min", "y_max")
    entries += (moves + known + 4) @ by_sample.sum(axis=1) + len(form.zoned) * np.sum(moves + ny + 2)
    slacks = sum(len(slack_blocks(np.flatnonzero(limited))) for limited in by_sample.T)
    return by_move.sum() + by_sample.sum() + form.decisions - form.moves + slacks, slacks, entries + 2 * slacks


def _start(layout: Layout) -> int:
    """Return the entries of the optimum without limits. A decision answers the later setpoints and prices only."""
    form, sizes, tracks = layout.form, layout.sizes, bool(layout.form.sized.Q.any())
    (horizon, ny), nu = form.y.shape[:2], len(form.manipulated)
    held = sum(sizes[name] for name in ("state", "fed", "setpoint", "lagged", "fed_back", "forecast"))
    signals = ny * (tracks and layout.preview) + sum(sizes.get(name, 0) for name in PRICES) // horizon
    later = nu * np.sum(horizon - form.objective.move_times) + len(form.zoned) * horizon * ny
    return form.decisions * (tracks * held + nu + 1) + signals * later
