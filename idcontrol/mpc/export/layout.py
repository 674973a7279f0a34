"""The parameters p of a step in C, and how those of the formulation follow from them."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import BY_OUTPUT, LIMITS
from idcontrol.mpc.problem.schedule import PRICES


class Layout:
    """`parts` has the place of each part of p, which ends in 1. Signals are deviations from the operating point.

    The setpoints and the disturbances are held over the horizon. With `preview`, the `path` and the `forecast` say how
    their later rows differ from the first. A setting that does not vary is no parameter, but a multiple of the 1.
    """

    def __init__(self, form: Formulation, preview: bool) -> None:
        self.form, self.preview = form, preview or bool(form.scheduled)
        (horizon, ny), nu, nd = form.y.shape[:2], len(form.manipulated), len(form.measured)
        self.scheduled = {name: ~np.isnan(values) for name, values in form.scheduled.items()}
        """By setting, the signals whose rows a step may give."""
        self.varying = {name: signals for name, signals in self.scheduled.items() if name in PRICES}
        """The same for the rows that the plan gets. One limit can shift the other, so both of a signal vary."""
        for pair in (("u_min", "u_max"), ("y_min", "y_max")):
            if given := [self.scheduled[name] for name in pair if name in self.scheduled]:
                self.varying |= {name: np.logical_or.reduce(given) for name in pair}
        self._settings = form.limits | form.costs
        sizes = {"state": form.model.order, "previous": nu, "fed": nd, "setpoint": ny}
        sizes["lagged"] = ny * bool(form.reference_poles.any())
        sizes["fed_back"] = form.fed_back.stop - form.fed_back.start
        sizes |= {"forecast": self.preview * horizon * nd, "path": self.preview * (horizon - 1) * ny}
        sizes |= {name: self._settings[name].stop - self._settings[name].start for name in self.varying}
        sizes["severity"] = int(form.pays_prices)
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.parts = dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))
        self.sizes, self.size = sizes, ends[-1] + 1

    def expansion(self, parameters: Array) -> Array:
        """Return the matrix from p to the formulation's parameters. What does not vary is as in `parameters`."""
        form, model, (horizon, ny) = self.form, self.form.model, self.form.y.shape[:2]
        own = {name: np.eye(self.sizes[name], self.size, part.start) for name, part in self.parts.items()}
        one, u_op = np.eye(1, self.size, self.size - 1)[0], model.u_op[form.manipulated]
        full = np.outer(parameters, one)
        full[form.state], full[form.previous] = own["state"], own["previous"] + np.outer(u_op, one)
        setpoints = np.tile(own["setpoint"] + np.outer(model.y_op, one), (horizon, 1, 1))
        if len(own["lagged"]):
            remaining = form.reference_poles ** np.arange(1, horizon + 1)[:, None]
            setpoints += remaining[..., None] * (own["lagged"] - own["setpoint"])
        full[form.setpoints] = setpoints.reshape(-1, self.size)
        full[form.disturbances] = np.tile(own["fed"] + np.outer(model.u_op[form.measured], one), (horizon + 1, 1))
        if self.preview:
            full[form.setpoints][ny:] += own["path"]
            full[form.disturbances][len(form.measured) :] += own["forecast"]
        for name, signals in self.varying.items():
            origin, count = (model.y_op if name in BY_OUTPUT else u_op) * (name in LIMITS), len(own[name])
            varies = np.resize(signals, count)
            full[self._settings[name]][varies] = (own[name] + np.outer(np.resize(origin, count), one))[varies]
        full[form.fed_back], full[form.severity] = own["fed_back"], own["severity"]
        return full
