"""The typical sizes of a controller's signals, which free its tolerances and penalties from the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.models.kalman import PERFECT_SENSOR
from idcontrol.mpc.problem.formulation import Formulation

_FAR = 1e4  # times a signal's size: a limit this far away was typed to mean "none"
_LARGE_NUMBER = 1e5  # which nobody does with a smaller number
_INFINITE = 1e13  # a limit beyond this many of both units and typical sizes leaves a solver no digits
_UNLIMITED = 100.0  # typical sizes, which stand for the range of an input without limits
_NEAR = 1.5  # decades, by which a solver's tolerances may be off without harm


class Scales(NamedTuple):
    """The size of each output's excursions, of the move of each input that causes one, and of one step's cost."""

    outputs: Array
    inputs: Array
    cost: float

    def near(self, other: Scales) -> bool:
        """Whether a problem that was scaled by one serves for the other."""
        return bool(np.abs(np.log10(np.hstack(self[:2]) / np.hstack(other[:2]))).max() < _NEAR)


def reach_of_inputs(form: Formulation) -> Array:
    """The largest step response of each pair within the horizon, but before an unstable one has run far away."""
    model = form.model
    reach = np.abs(model.step_response(min(form.objective.horizon, 200) + 1)[..., form.manipulated]).max(axis=0)
    return np.minimum(reach, 1e3 * np.abs(model.step_response(model.order + 2)[..., form.manipulated]).max(axis=0))


def typical_sizes(form: Formulation) -> Scales:
    """From the output limits where there are any, or else from the input limits, or else from the noise."""
    sized, model, reach = form.sized, form.model, reach_of_inputs(form)
    noise = 30 * np.sqrt(np.diag(model.covariance)) * (np.diag(model.covariance) > 2 * PERFECT_SENSOR)
    room = np.fmin(sized.u_max - sized.u_min, 10 * sized.du_max)
    room = np.where(np.isfinite(room), room, 0.0)
    far = _FAR * (noise + np.abs(model.y_op))
    near = (room < _LARGE_NUMBER) | (reach * room < far[:, None]).any(axis=0) | (far == 0).all()
    low, high = (
        np.where((np.abs(limit) < _LARGE_NUMBER) | (np.abs(limit - model.y_op) < far) | (far == 0), limit, none)
        for limit, none in ((sized.y_min, -np.inf), (sized.y_max, np.inf))
    )
    guesses = np.array(
        [reach @ (room * near), np.fmin(np.abs(high - model.y_op), np.abs(low - model.y_op)), high - low]
    )
    guesses = np.where(guesses > 0, guesses, np.inf)
    outputs = np.where(noise > 0, noise, 1.0)
    for guess in guesses:
        outputs = np.where(np.isfinite(guess), guess, outputs)
    outputs = np.minimum(outputs, 1e3 * np.maximum(guesses.min(axis=0), noise))
    effect = (reach / outputs[:, None]).max(axis=0)
    inputs = np.divide(1.0, effect, out=np.where(room * near > 0, room, 1.0), where=effect > 0)
    moves = np.diag(sized.R + sized.S) * inputs**2 * (effect > 0)
    paid = form.pays_prices * np.abs(np.append(sized.u_price * inputs, sized.y_price * outputs)).max()
    cost = max(np.max(np.diag(sized.Q) * outputs**2), moves.min(), paid) or moves.max() or 1.0
    return Scales(outputs, inputs, float(cost))


def input_ranges(form: Formulation, scales: Scales) -> Array:
    """Return the distance between each input's limits, or a plausible one where it has none."""
    room = form.sized.u_max - form.sized.u_min
    return np.where((room > 0) & (room < _FAR * scales.inputs), room, _UNLIMITED * scales.inputs)


def limit_distances(form: Formulation, scales: Scales) -> dict[str, Array]:
    """How far each limit is from the operating point, in units of a thousand typical sizes; at least 1."""
    u, y = (form.model.u_op[form.manipulated], scales.inputs), (form.model.y_op, scales.outputs)
    origins = {"u_min": u, "u_max": u, "du_max": (0.0, scales.inputs), "y_min": y, "y_max": y}
    distances = {}
    for name, (origin, size) in origins.items():
        gap = np.abs(getattr(form.sized, name) - origin)
        distances[name] = np.where(gap < _INFINITE * np.maximum(size, 1.0), np.maximum(gap / size / 1e3, 1.0), np.inf)
        if name in form.scheduled:  # any row may come near
            distances[name][~np.isnan(form.scheduled[name])] = 1.0
    return distances
