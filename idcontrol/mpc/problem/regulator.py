"""The MPC while no limit is active: its gains, its linear law, and the detuning of its feedback alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.models.linear import reachable_basis
from idcontrol.mpc.problem.formulation import Formulation


class Gains(NamedTuple):
    """What the input takes of the free next state, the previous input, the setpoints and the measured disturbances.

    `preview` and `forecast` hold the gains on each row of the last two. The input also takes `reference` of the
    distance that a reference trajectory still has to go.
    """

    state: Array
    previous: Array
    preview: Array
    forecast: Array
    reference: Array

    @property
    def setpoint(self) -> Array:
        return self.preview.sum(axis=1)

    @property
    def disturbance(self) -> Array:
        return self.forecast.sum(axis=1)


def gains(form: Formulation, detune: float) -> Gains:
    """Return those of the first input of the plan."""
    nu, horizon = len(form.manipulated), form.objective.horizon
    first = _free_moves(form, detune, nu)
    preview = first[:, form.setpoints].reshape(nu, horizon, -1)
    return Gains(
        first[:, form.state],
        np.eye(nu) + first[:, form.previous],
        preview,
        first[:, form.disturbances].reshape(nu, horizon + 1, len(form.measured)),
        np.sum(preview * form.reference_poles ** np.arange(1, horizon + 1)[:, None], axis=1),
    )


def feedback_gains(form: Formulation, detune: float) -> Gains:
    """Return those by which the controller answers its innovations."""
    return gains(form, detune * form.feedback_detune)


def feedback_dynamics(form: Formulation, detune: float) -> Array:
    """Return the matrix that takes what the innovations have caused, `form.fed_back`, on by a sample."""
    own, model = feedback_gains(form, detune), form.model
    u = np.hstack([own.state, own.previous])
    return np.vstack([np.pad(model.A, ((0, 0), (0, len(u)))) + model.A @ model.B[:, form.manipulated] @ u, u])


def feedback_slope(form: Formulation, detune: float) -> Array:
    """Return the linear term that makes a plan answer `form.fed_back` as the detuned regulator would.

    It takes the parameters to a gradient by the decisions. This is a Youla filter on the innovations, so a plant that
    does as its model says never notices it, with or without limits.
    """
    slope = np.zeros((form.decisions, form.size))
    if form.feedback_detune != 1:
        asked, calm = (_free_moves(form, factor, form.moves) for factor in (detune, detune * form.feedback_detune))
        triangle = form.least_squares(detune)[0]
        slope[:, form.fed_back] = 2 * triangle.T @ (triangle @ (asked - calm)[:, : form.previous.stop])
    return slope


def linear_law(form: Formulation, detune: float) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C, D of the controller from [y; setpoint; disturbance] to u, for signals that are not previewed.

    Signals are deviations from the operating point, zones have no width, and targets stay where they are. The state is
    [reference trajectories; the undisturbed loop, if the feedback is detuned; x̂; previous u].
    """
    form = form.about(form.model.u_op)
    model, calm, lagged = form.model, feedback_gains(form, detune), np.flatnonzero(form.reference_poles)
    ny, nu, moved, fed = len(model.C), len(form.manipulated), model.B[:, form.manipulated], model.B[:, form.measured]
    basis = reachable_basis(model.A, model.B) if (split := form.feedback_detune != 1) else model.A[:, :0]
    ends = np.cumsum([len(lagged), basis.shape[1], nu * split, model.order, nu, ny, ny, len(form.measured)])
    reference, own_state, own_input, state, previous, y, r, d = np.split(np.eye(ends[-1]), ends[:-1])

    def input_by(own: Gains, ahead: Array, before: Array) -> Array:
        known = own.setpoint @ r + own.disturbance @ d + own.reference[:, lagged] @ (reference - r[lagged])
        return own.state @ ahead + own.previous @ before + known

    ahead = model.A @ state + model.K @ (y - model.C @ state - model.D[:, form.measured] @ d)
    u, poles = input_by(calm, ahead, previous), form.reference_poles[lagged, None]
    following = [poles * reference + (1 - poles) * r[lagged]]
    if split:
        own_ahead = model.A @ basis @ own_state
        own_u = input_by(gains(form, detune), own_ahead, own_input)
        u += own_u - input_by(calm, own_ahead, own_input)
        following += [basis.T @ (own_ahead + moved @ own_u + fed @ d), own_u]
    A, B = np.hsplit(np.vstack([*following, ahead + moved @ u + fed @ d, u]), [ends[4]])
    return A, B, A[-nu:], B[-nu:]


def _free_moves(form: Formulation, detune: float, count: int) -> Array:
    """Return the first so many moves as a matrix times the parameters. Inputs in manual do not move."""
    triangle, offset = form.least_squares(detune)
    moves, free = form.moves, np.resize(form.sized.du_max > 0, form.moves)
    triangle, offset = triangle[:moves, :moves], offset[:moves]
    if not free.all():
        basis, triangle = np.linalg.qr(triangle[:, free])
        offset = basis.T @ offset
    return -linalg.solve_triangular(triangle, np.eye(moves, count)[free], trans="T").T @ offset
