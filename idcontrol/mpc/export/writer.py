"""The files of an exported controller, from its matrices and a recorded run."""

from __future__ import annotations

import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from idcontrol import __version__
from idcontrol._checks import Array, one_of
from idcontrol._files import PathLike, write_text
from idcontrol.data.codes import CODE_ROUNDING, CODES
from idcontrol.errors import ArgumentError
from idcontrol.mpc.estimation import readings
from idcontrol.mpc.estimation.starts import at_rest
from idcontrol.mpc.export.program import least_distance
from idcontrol.mpc.export.recording import recorded_run
from idcontrol.mpc.stepping import least_moves
from idcontrol.mpc.stepping.stepper import Stepper
from idcontrol.mpc.supervision.service import RUNAWAY, tolerances


class _Precision(NamedTuple):
    type: str
    size: int
    tolerance: float
    """Of the solver, for rows of unit length."""
    agreement: float
    """With Python's moves, as a share of an input's range."""
    largest: float


_PRECISIONS = {
    "double": _Precision("double", 8, 1e-10, 1e-6, 1e300),
    "single": _Precision("float", 4, 1.2e-7, 1e-3, 1e37),  # the tolerance is one rounding of a float
}
_PROXIMAL_ROUNDS = 100


@dataclass(frozen=True)
class Export:
    """The `files`, the bytes of constants and of a state, and the most iterations that a step takes."""

    files: list[Path]
    constant_bytes: int
    state_bytes: int
    max_iterations: int

    def __str__(self) -> str:
        return (
            f"Wrote {', '.join(map(str, self.files))}.\nThe controller has {self.constant_bytes:,} bytes of constants "
            f"and at most {self.state_bytes:,} of state. A step takes at most {self.max_iterations:,} iterations."
        )


def write_c(stepper: Stepper, folder: PathLike, name: str, precision: str) -> Export:
    """The stepper is a fresh one, which records the self-test."""
    import jinja2

    real = _PRECISIONS[one_of("precision", precision, list(_PRECISIONS))]
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise ArgumentError(f"name must be an identifier of C, such as 'mpc', not {name!r}.")
    form, problem = stepper.form, least_distance(stepper.form, stepper.planner.statement(), stepper.parameters)
    model, (m, n), sized = form.model, problem.rows.shape, form.sized
    tables = _predictor(stepper) | problem._asdict()
    tables = {key: np.asarray(value) for key, value in tables.items() if key != "flat" and np.size(value)}
    if any(np.abs(table[np.isfinite(table)]).max(initial=0) > real.largest for table in tables.values()):
        raise ArgumentError(f"The controller's numbers are too large for {precision} precision. Change its units.")
    sizes = {"nx": model.order, "ny": len(model.C), "nu": len(form.manipulated), "nd": len(form.measured)}
    sizes |= {"nw": n, "np": problem.upper.shape[1], "rows": m, "flat": problem.flat, "checks": len(problem.checks)}
    iterations, rounds = 10 * n + 2 * m + 10, _PROXIMAL_ROUNDS if problem.flat else 1
    workspace = 2 * n * n + 8 * n + m + sizes["np"] + 2 * model.order + 9 * (len(model.C) + len(model.u_op)) + 8
    constants = sum(table.size * (real.size if table.dtype == float else 4) for table in tables.values())
    room, recorded = sized.u_max - sized.u_min, recorded_run(stepper)
    typical = np.maximum(stepper.planner.scales.inputs, np.ptp(recorded[:, -len(room) :], axis=0))
    spans = np.where((room > 0) & (room < 1e3 * typical), room, typical)
    result = Export([], constants, real.size * workspace, iterations * rounds)
    values: dict[str, Any] = sizes | {
        "name": name,
        "real": real,
        "result": result,
        "tables": tables,
        "iterations": iterations,
        "rounds": rounds,
        "lagged": np.flatnonzero(form.reference_poles).tolist(),
        "signals": [model.output_names, form.input_names, [model.input_names[j] for j in form.measured]],
        "dt": model.dt,
        "version": __version__,
        "recorded": recorded,
        "allowed": real.agreement * spans,
        "gate": readings,
        "code_rounding": CODE_ROUNDING,
        "valves": least_moves,
    }
    templates = jinja2.Environment(trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True)
    templates.filters |= {"array": lambda table: _initialiser(table, real), "comment": _comment}
    for template, file in (("mpc.h", f"{name}.h"), ("mpc.c", f"{name}.c"), ("mpc_test.c", f"{name}_test.c")):
        source = resources.files(__package__).joinpath(f"{template}.j2").read_text(encoding="utf-8")
        result.files.append(write_text(Path(folder) / file, templates.from_string(source).render(values)))
    return result


def _predictor(stepper: Stepper) -> dict[str, Array]:
    """Inputs are ordered with the manipulated ones first. A long dead time makes the matrices sparse."""
    form, sized, model = stepper.form, stepper.form.sized, stepper.form.model
    order, ny, u_op = [*form.manipulated, *form.measured], len(model.C), model.u_op[form.manipulated]
    advance = np.vstack([model.C, model.A]) @ np.hstack([np.eye(model.order), model.B[:, order]])
    units = np.eye(ny + len(order))
    inputs = units[ny:][np.argsort(order)]
    return {
        "advance_starts": np.append(0, np.count_nonzero(advance, axis=1).cumsum()),
        "advance_columns": np.append(np.nonzero(advance)[1], 0),
        "advance_values": np.append(advance[advance != 0], 0.0),
        "gain": model.K,
        "direct": model.D[:, form.measured],
        "rest": at_rest(model, inputs, units[:ny]) - model.B @ inputs,
        "origin": np.concatenate([model.y_op, model.u_op[form.measured], u_op]),
        "limits": np.array([sized.u_min, sized.u_max, sized.du_max]).T,
        "least_move": stepper.min_move if stepper.min_move.any() else np.empty(0),
        "valid": np.hstack([stepper.outputs.bounds, stepper.disturbances.bounds]).T,
        "outage": np.transpose([RUNAWAY * stepper.planner.scales.outputs, tolerances(stepper)]),
        "poles": form.reference_poles[form.reference_poles > 0],
        "codes": CODES,
        "weighed": (np.diag(sized.Q) > 0).astype(int),
    }


def _initialiser(table: Array, real: _Precision) -> str:
    def number(value: float) -> str:
        if not np.isfinite(value):
            return "NAN" if np.isnan(value) else "-" * (value < 0) + "INFINITY"
        if real.type == "double":
            return repr(value)
        return f"{value * (abs(value) > 1 / real.largest):.9e}f"

    if table.ndim > 1:
        return "{\n    " + ",\n    ".join(_initialiser(row, real) for row in table) + "\n}"
    return "{" + ", ".join(map(number if table.dtype == float else str, table.tolist())) + "}"


def _comment(names: list[str]) -> str:
    return re.sub(r"[^ \w,.%()\[\]-]", "_", ", ".join(names), flags=re.ASCII) or "none"
