"""The files of an exported controller, from its matrices and a recorded run."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from idcontrol import __version__
from idcontrol._checks import Array
from idcontrol._files import PathLike, write_text
from idcontrol.data.codes import CODE_ROUNDING
from idcontrol.errors import ArgumentError
from idcontrol.mpc.estimation import readings
from idcontrol.mpc.export import size
from idcontrol.mpc.export.layout import Layout
from idcontrol.mpc.export.packing import packed
from idcontrol.mpc.export.program import LeastDistance, least_distance
from idcontrol.mpc.export.recording import recorded_run
from idcontrol.mpc.export.size import Precision
from idcontrol.mpc.export.tables import advance, predictor_tables, schedule_tables
from idcontrol.mpc.problem.schedule import SCHEDULED
from idcontrol.mpc.stepping import least_moves
from idcontrol.mpc.stepping.stepper import Stepper

_PROXIMAL_ROUNDS = 100


@dataclass(frozen=True)
class Export:
    """The `files` of an exported controller, and what it needs of a device.

    `code_bytes` is an estimate for a 32-bit processor. A step takes at most `multiplications`, and
    `iteration_multiplications` for each of at most `max_iterations`. `preview` names what a step takes rows of.
    """

    files: list[Path]
    constant_bytes: int
    state_bytes: int
    max_iterations: int
    code_bytes: int
    multiplications: int
    iteration_multiplications: int
    preview: tuple[str, ...]

    @property
    def total_bytes(self) -> int:
        """The constants, the code and one state."""
        return self.constant_bytes + self.state_bytes + self.code_bytes

    def __str__(self) -> str:
        rows = f"It takes rows of {', '.join(self.preview)} for the coming samples."
        held = "It holds each setpoint and disturbance over the horizon. To give it coming ones, export with preview."
        return (
            f"Wrote {', '.join(map(str, self.files))}.\nThe controller needs {self.total_bytes / 1e3:,.1f} kB: "
            f"{self.constant_bytes:,} bytes of constants, {self.state_bytes:,} of state and about {self.code_bytes:,} "
            f"of code.\nA step takes up to {self.multiplications:,} multiplications, and "
            f"{self.iteration_multiplications:,} for each of at most {self.max_iterations:,} iterations.\n"
            f"{rows if self.preview else held}"
        )


def write_c(stepper: Stepper, folder: PathLike, name: str, precision: str, preview: bool) -> Export:
    """The stepper is a fresh one, which records the self-test."""
    real, form, model = size.precision_named(precision), stepper.form, stepper.form.model
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise ArgumentError(f"name must be an identifier of C, such as 'mpc', not {name!r}.")
    layout = Layout(form, preview)
    problem = least_distance(layout, stepper.planner.statement(), stepper.parameters, real.negligible)
    matrices, (rows, unknowns) = _matrices(stepper, problem), problem.rows.shape
    tables = predictor_tables(stepper) | schedule_tables(stepper, layout) | {"width": problem.width}
    for key, matrix in matrices.items():
        tables[f"{key}_values"], tables[f"{key}_runs"] = packed(matrix)
    tables = {key: table for key, table in tables.items() if table.size}
    if any(np.abs(table[np.isfinite(table)]).max(initial=0) > real.largest for table in tables.values()):
        raise ArgumentError(f"The controller's numbers are too large for {precision} precision. Change its units.")
    place = size.place_bytes(max(table.max() for table in tables.values() if table.dtype != float))
    constants = sum(table.size * (real.size if table.dtype == float else place) for table in tables.values())
    state, rounds = size.state_of(layout, unknowns, rows, problem.flat), _PROXIMAL_ROUNDS if problem.flat else 1
    fixed, each = size.multiplications(tables, layout, unknowns, rows)
    result = Export(
        files=[],
        constant_bytes=constants,
        state_bytes=state.bytes(real),
        max_iterations=size.most_iterations(unknowns, rows) * rounds,
        code_bytes=size.code_bytes(layout, real),
        multiplications=fixed * rounds,
        iteration_multiplications=each,
        preview=("setpoint", *["disturbance"] * bool(form.measured), *layout.scheduled) if layout.preview else (),
    )
    values: dict[str, Any] = {"nx": model.order, "ny": len(model.C), "nu": len(form.manipulated)}
    values |= {"nd": len(form.measured), "horizon": len(form.y), "dt": model.dt, "pays_prices": form.pays_prices}
    values |= {"nw": unknowns, "rows": rows, "flat": problem.flat, "checks": len(problem.checks)}
    values |= {"rounds": rounds, "layout": layout, "varying": layout.varying}
    values |= {"tables": tables, "place_bytes": place, "state": state, "result": result}
    values["signals"] = [model.output_names, form.input_names, [model.input_names[j] for j in form.measured]]
    result.files.extend(_written(Path(folder), name, real, values | _self_test(stepper, layout, real)))
    return result


def _matrices(stepper: Stepper, problem: LeastDistance) -> dict[str, Array]:
    """Return those that are stored without their zeros. Only `min_move` needs the sums of the planned moves."""
    results = slice(None if stepper.min_move.any() else -len(stepper.min_move))
    matrices = {"transition": advance(stepper.form), "by_parameters": problem.by_parameters[results]}
    if len(problem.rows):
        matrices |= {"start": problem.start, "rows": problem.rows, "upper": problem.upper}
        matrices["by_plan"] = problem.by_plan[results]
    return matrices | ({"checks": problem.checks} if len(problem.checks) else {})


def _self_test(stepper: Stepper, layout: Layout, real: Precision) -> dict[str, Any]:
    """Return a recorded run, and by how much each input may differ from it."""
    room, recorded = stepper.form.sized.u_max - stepper.form.sized.u_min, recorded_run(stepper, layout.preview)
    typical = np.maximum(stepper.planner.scales.inputs, np.ptp(recorded["moves"], axis=0))
    spans = np.where((room > 0) & (room < 1e3 * typical), room, typical)
    return {"recorded": recorded, "allowed": real.agreement * spans}


def _written(folder: Path, name: str, real: Precision, values: dict[str, Any]) -> list[Path]:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "templates")
    templates = jinja2.Environment(loader=loader, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True)
    templates.filters |= {"array": lambda table: _initialiser(table, real), "comment": _comment, "chosen": compress}
    shared = {"gate": readings, "valves": least_moves, "code_rounding": CODE_ROUNDING, "settings": SCHEDULED}
    values = values | shared | {"name": name, "real": real, "version": __version__}
    return [
        write_text(folder / f"{name}{ending}", templates.get_template(f"mpc{ending}.j2").render(values))
        for ending in (".h", ".c", "_test.c")
    ]


def _initialiser(table: Array, real: Precision) -> str:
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
