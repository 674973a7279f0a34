"""How far the outputs will stray from a plan, and the back-off from their limits that follows."""

from __future__ import annotations

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.models.linear import driven_part, square_root, transfer_at, white_floor
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.regulator import feedback_gains

_EDGES = np.concatenate([[0.0], np.geomspace(1e-5, 0.1, 100)[:-1], np.linspace(0.1, np.pi, 150)])  # radians a sample


def prediction_spread(form: Formulation, detune: float) -> Array:
    """Return the standard deviation of each output about its plan, without its sensor's noise, for each row.

    The noise is the model's own, whatever the observer assumes. Later plans answer it as the linear law does.
    """
    form = form.about(form.model.u_op)
    model, fitted, ny = form.model, form.fitted, len(form.model.C)
    z, widths = np.exp(0.5j * (_EDGES[1:] + _EDGES[:-1])), np.diff(_EDGES) / np.pi
    own_noise, root = driven_part(fitted.A, fitted.K, fitted.C), square_root(fitted.covariance)
    whitening = transfer_at(model.A - model.K @ model.C, model.K, -model.C, np.eye(ny), z)
    innovations = whitening @ transfer_at(*own_noise, np.eye(ny), z) @ root
    # An error j samples ahead is the sum of the loop's responses to the innovations that are still to come.
    error, variances = np.zeros(innovations.shape, dtype=complex), []
    for lag, response in enumerate(_loop_responses(form, detune)):
        error += z[:, None, None] ** -lag * (response @ innovations)
        variances.append(widths @ np.sum(np.abs(error) ** 2, axis=2))
    sensors = white_floor(lambda z: transfer_at(*own_noise, np.eye(ny), z) @ root, fitted.covariance)
    return form.spread * np.sqrt(np.maximum(np.array(variances) - sensors, 0.0))


def back_off(form: Formulation, spread: Array) -> Array:
    """Return the distance that each row of a plan keeps from the output limits, for the objective's chance.

    A setpoint is kept at the last row's distance. Feedback is then already removing an output's usual deviations, so
    the earlier rows allow for those. Else every reading would call for a violent move, and the limit be passed far more
    seldom than is allowed.
    """
    assert form.objective.violation_chance is not None
    distance = special.ndtri(1 - form.objective.violation_chance) * np.maximum.accumulate(spread)
    return np.where(held_by_setpoints(form), distance[-1] - np.sqrt(distance[-1] ** 2 - distance**2), distance)


def held_by_setpoints(form: Formulation) -> Array:
    """Flag the outputs that feedback returns to their setpoints, since nothing else in the cost pulls them away."""
    sized, weighted = form.sized, np.diag(form.sized.Q) > 0
    free_inputs = np.count_nonzero(sized.du_max) - np.linalg.matrix_rank(sized.S)
    return weighted & (sized.zone == 0) & (weighted.sum() <= free_inputs and not form.costs)


def backed_off(low: Array, high: Array, distance: Array) -> tuple[Array, Array]:
    """Return the limits that a plan keeps to. Where there is no room for both distances, they meet midway."""
    distance = np.minimum(distance, (high - low) / 2)
    return low + distance, high - distance


def _loop_responses(form: Formulation, detune: float) -> list[Array]:
    """Return the outputs over the horizon after a unit innovation, while no limit is active."""
    model, gains = form.model, feedback_gains(form, detune)
    responses, ahead, u = [np.eye(len(model.C))], model.K, np.zeros((len(form.manipulated), len(model.C)))
    for _ in range(len(form.y) - 1):
        u = gains.state @ ahead + gains.previous @ u
        state = ahead + model.B[:, form.manipulated] @ u
        responses.append(model.C @ state)
        ahead = model.A @ state
    return responses
