"""The limits, prices and weights that are in force over one plan, written into the problem's parameters."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.scales import Scales
from idcontrol.mpc.problem.schedule import PRICES, Rows, stated_value
from idcontrol.mpc.problem.spread import backed_off

_OUTPUT_LIMITS = ("y_min", "y_max")
_NO_LIMIT = 1e25  # typical sizes, which every solver takes for infinity
_LEAST_WEIGHT = 1e-8  # of the typical one, so that the plan stays unique


class InForce:
    """`rows` has the limits and the scheduled settings for each sample of the plan, before any back-off.

    `inputs` has u_min, u_max and du_max for each move. The limits of `form.sized` follow the first row, so that
    whatever watches the loop sees those of this sample.
    """

    def __init__(self, form: Formulation, scales: Scales, parameters: Array, back_off: Array) -> None:
        self._form, self._scales, self._parameters, self._back_off = form, scales, parameters, back_off
        names = {"u_min", "u_max", *_OUTPUT_LIMITS, *form.scheduled, *(PRICES if form.pays_prices else ())}
        self.rows = {name: np.tile(stated_value(form.stated, name), (len(form.y), 1)) for name in names}
        self._ends = np.append(form.objective.move_times, len(form.y))
        self._columns = {name: ~np.isnan(values) for name, values in form.scheduled.items()}
        self.inputs = np.tile([form.stated.u_min, form.stated.u_max, form.stated.du_max], (len(self._ends) - 1, 1, 1))
        self._inputs_vary = "u_min" in form.scheduled or "u_max" in form.scheduled
        self._outermost_levels = np.transpose(
            [(-np.inf, np.inf) if own is None else (own[0, 0], own[-1, 1]) for own in form.levels]
        )
        parameters[form.targets] = form.stated.u_target
        self._write("du_max", form.stated.du_max[None], scales.inputs)
        self._write_inputs()
        self._write_outputs()
        self._write_costs()

    def take(self, schedule: Rows) -> None:
        """Follow a step's schedule. The objective fills in what it leaves out. If that raises, nothing has changed."""
        form, taken = self._form, {}
        for name, scheduled in self._columns.items():
            taken[name] = rows = np.empty(self.rows[name].shape)
            rows[:] = stated = stated_value(form.stated, name)
            if (given := schedule.get(name)) is not None:
                rows[: len(given)], rows[len(given) :] = given[: len(rows)], given[-1]
                np.copyto(rows, stated, where=np.isnan(rows) | ~scheduled)
            if name in ("u_min", "u_max"):
                np.clip(rows, *self._outermost_levels, out=rows)
        for signal in "uy":
            low, high = (taken.get(name, self.rows[name]) for name in (f"{signal}_min", f"{signal}_max"))
            if (low > high).any():
                row = int(np.argmax((low > high).any(axis=1)))
                raise ArgumentError(
                    f"In row {row} of the schedule, {signal}_min {low[row]} and {signal}_max {high[row]} leave no "
                    "room. Swap or widen them."
                )
        self.rows |= taken
        for name in taken.keys() - {*PRICES, "output_weight"}:
            getattr(form.sized, name)[:] = taken[name][0]
        if self._inputs_vary:
            self.inputs[0, :2] = self.rows["u_min"][0], self.rows["u_max"][0]
        self._write_outputs()
        self._write_costs()

    def start_from(self, previous: Array) -> None:
        """Set the input limits of each move, which depend on how far the inputs can get from here."""
        if self._inputs_vary:
            _limits_of_moves(self.rows["u_min"], self.rows["u_max"], self._ends, previous, self.inputs)
            self._write_inputs()

    def output_limits(self) -> tuple[Array, Array]:
        """Return the rows of y_min and y_max that the plan keeps to."""
        return backed_off(self.rows["y_min"], self.rows["y_max"], self._back_off)

    def keep_inside(self, setpoints: Array) -> None:
        """Move the setpoints that are nearer to a limit than the back-off allows."""
        np.clip(setpoints, *backed_off(self.rows["y_min"], self.rows["y_max"], self._back_off[-1]), out=setpoints)

    def give_way(self, y: Array) -> None:
        """Move the output limits by what they cannot have in the steady state `y`."""
        low, high = self.output_limits()
        self._write("y_min", low - np.maximum(low[-1] - y, 0.0), self._scales.outputs)
        self._write("y_max", high + np.maximum(y - high[-1], 0.0), self._scales.outputs)

    def _write_inputs(self) -> None:
        self._write("u_min", self.inputs[:, 0], self._scales.inputs)
        self._write("u_max", self.inputs[:, 1], self._scales.inputs)

    def _write_outputs(self) -> None:
        for name, rows in zip(_OUTPUT_LIMITS, self.output_limits(), strict=True):
            self._write(name, rows, self._scales.outputs)

    def _write_costs(self) -> None:
        """A violation must outweigh the dearest price and the largest weight, however those have grown."""
        form, scales, dearest = self._form, self._scales, 0.0
        for name, place in form.costs.items():
            rows, sizes = self.rows[name], scales.inputs if name == "u_price" else scales.outputs
            if name == "output_weight":
                rows, sizes = np.maximum(rows, _LEAST_WEIGHT * np.diag(form.sized.Q)), sizes**2
            self._parameters[place], dearest = rows.ravel(), max(dearest, np.abs(rows * sizes).max())
        self._parameters[form.severity] = max(dearest / scales.cost, 1.0)

    def _write(self, name: str, rows: Array, sizes: Array) -> None:
        table = self._parameters[self._form.limits[name]].reshape(-1, rows.shape[1])
        np.clip(rows[: len(table)], -_NO_LIMIT * sizes, _NO_LIMIT * sizes, out=table)


@kernel
def _limits_of_moves(low: Array, high: Array, ends: Array, previous: Array, limits: Array) -> None:
    """An input that is held keeps the limits of all its samples. One that cannot be kept gives way to the earlier."""
    for j in range(len(previous)):
        lowest = highest = previous[j]
        for move in range(len(limits)):
            lowest, highest = lowest - limits[move, 2, j], highest + limits[move, 2, j]
            floor, ceiling = -np.inf, np.inf
            for k in range(ends[move], ends[move + 1]):
                floor = max(floor, min(low[k, j], ceiling, highest))
                ceiling = min(ceiling, max(high[k, j], floor, lowest))
            lowest, highest = max(lowest, floor), min(highest, ceiling)
            limits[move, 0, j], limits[move, 1, j] = floor, ceiling
