"""A controller while no limit is active, as frequency responses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import FitError
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.tapped import without_delay_states
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.regulator import Gains


class Law(NamedTuple):
    """on_inputs(z) u = feedback(z) y + on_setpoint(z) r + feedforward(z) d, for the moved inputs. All four are stable.

    A nonlinear controller's have a first axis, for the level of each plausible plant.
    """

    on_inputs: Array
    feedback: Array
    on_setpoint: Array
    feedforward: Array


def predictor_response(model: InnovationModel, gain: Array, z: Array) -> Array:
    """From [y; u] to the next state without the effect of the present inputs, shaped (states, points, sources)."""
    ny, nu = model.D.shape
    driving = np.hstack([gain, model.B - gain @ model.D])
    states = np.eye(model.order)
    system, _ = without_delay_states(model.A - gain @ model.C, driving, states, 0 * driving, 0 * states[:, :0])
    response = system.response(ny + nu, z).transpose(1, 0, 2)
    return z[:, None] * response - np.pad(model.B, ((0, 0), (ny, 0)))[:, None]


def law(form: Formulation, gains: Gains, predictor: Array, moved: Sequence[int], z: Array, preview: bool) -> Law:
    """The controller made of a regulator's `gains` and a `predictor_response`."""
    places, ny, poles = [form.manipulated.index(j) for j in moved], len(form.model.C), form.reference_poles
    part = np.tensordot(gains.state[places], predictor, 1).transpose(1, 0, 2)
    if preview:
        leads = z[:, None] ** np.arange(len(form.y) + 1)
        on_setpoint = np.tensordot(leads[:, 1:], gains.preview[places], (1, 1))
        on_setpoint *= ((1 - poles) / (1 - poles / z[:, None]))[:, None]
        on_disturbance = np.tensordot(leads, gains.forecast[places], (1, 1))
    else:
        lagging = (1 - z[:, None]) / (z[:, None] - poles)  # a reference trajectory, less its setpoint
        on_setpoint = gains.setpoint[places] + gains.reference[places] * lagging[:, None]
        on_disturbance = gains.disturbance[places]
    return Law(
        np.eye(len(moved)) - gains.previous[np.ix_(places, places)] / z[:, None, None] - part[..., ny:][..., moved],
        part[..., :ny],
        on_setpoint,
        part[..., ny:][..., form.measured] + on_disturbance,
    )


def with_feedback_of(calm: Law, asked: Law, form: Formulation, moved: Sequence[int], z: Array) -> Law:
    """The law with the feedback of `calm`, which on its own model follows the known signals as `asked` does."""
    model = form.fitted
    response = without_delay_states(model.A, model.B, model.C, model.D, model.K)[0].response(len(model.u_op), z)
    own, theirs = (item.on_inputs - item.feedback @ response[..., moved] for item in (calm, asked))
    change, fed = own @ np.linalg.inv(theirs), response[..., form.measured]
    if np.rint(half_turns(np.linalg.det(change))):
        raise FitError("The loop is unstable on its own model unless it is detuned.")
    feedforward = change @ (asked.feedforward + asked.feedback @ fed) - calm.feedback @ fed
    return calm._replace(on_setpoint=change @ asked.on_setpoint, feedforward=feedforward)


def half_turns(values: Array) -> Array:
    """How far complex values go round the origin along their last axis."""
    return np.angle(values[..., 1:] / values[..., :-1]).sum(axis=-1) / np.pi
