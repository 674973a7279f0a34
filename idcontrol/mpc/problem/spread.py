"""How far the outputs will stray from a plan, and the back-off from their limits that follows."""

from __future__ import annotations

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.models.linear import driven_part, square_root, transfer_at, white_floor
from idcontrol.mpc.problem.formulation import Formulation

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
    return np.sqrt(np.maximum(np.array(variances) - sensors, 0.0))


def back_off(chance: float, spread: Array) -> Array:
    """Return the distance that each row of a plan keeps from the output limits."""
    return special.ndtri(1 - chance) * spread


def backed_off(low: Array, high: Array, distance: Array | float) -> tuple[Array, Array]:
    """Return the limits that a plan keeps to. Where there is no room for both distances, they meet midway."""
    distance = np.minimum(distance, (high - low) / 2)
    return low + distance, high - distance


def _loop_responses(form: Formulation, detune: float) -> list[Array]:
    """Return the outputs over the horizon after a unit innovation, while no limit is active."""
    model, gains = form.model, form.gains(detune)
    responses, ahead, u = [np.eye(len(model.C))], model.K, np.zeros((len(form.manipulated), len(model.C)))
    for _ in range(len(form.y) - 1):
        u = gains.state @ ahead + gains.previous @ u
        state = ahead + model.B[:, form.manipulated] @ u
        responses.append(model.C @ state)
        ahead = model.A @ state
    return responses
