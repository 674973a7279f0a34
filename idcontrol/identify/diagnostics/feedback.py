"""Recognising a record that was taken under feedback."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.identify.regression.long_arx import LongARX, default_order, lagged, least_squares
from idcontrol.models.filtering import apply_filter

_LAGS, _MOST_ROWS = 6, 5000
_MOST_LAGS, _ROWS_FOR_A_LAG = 60, 8  # of an input's own past
_STEP = 0.25  # of an input's largest moves
_ROUNDING = 1e-10  # of an input's variance: if its own past leaves less, it answers nothing
_RESTING = 0.3  # of the rows: a controller that answers the noise never leaves its input still so often
_UNEXPLAINED = 0.05  # of the variance of an input's innovations: rounding may leave this much
_STEPPED_ROWS = 0.2  # with more steps than this, Granger's test sees the loop
_CHANCE = 1e-3  # of a false alarm, kept small since every input is tested against every output


def shows_feedback(inputs: Sequence[Array], outputs: Sequence[Array], innovations: Array) -> bool:
    """Whether any input answers the outputs. The `innovations` are those of a model on all the records in turn."""
    u, y, errors = (part[:_MOST_ROWS] for part in (np.vstack(inputs), np.vstack(outputs), innovations))
    predicted, errors = np.nan_to_num(y - errors), np.nan_to_num(errors)
    return any(
        under_feedback(moves, errors) or answers_between_steps(moves, y) or _fed_between_steps(moves, predicted, errors)
        for moves in u.T
    )


def under_feedback(u: Array, innovations: Array) -> bool:
    """Whether the past innovations of any output, in columns, help to predict an input (Granger's test).

    The input's own past is long enough to predict a sum of sines. Otherwise that would drown a controller's answer to
    the noise, and whatever a model misses of its effect would help to predict it.
    """
    if (rows := regulated_rows(u)).sum() < 10 * _LAGS:
        return False
    lags = int(np.clip(rows.sum() // _ROWS_FOR_A_LAG, 2 * _LAGS, _MOST_LAGS))
    rows[:lags] = False
    own_past = np.vstack([np.ones(len(u)), lagged(u - u.mean(), range(1, lags))])
    errors = np.array([lagged(e, range(1, _LAGS + 1)) for e in innovations.reshape(len(u), -1).T])
    return _help_to_predict(u[rows] - u.mean(), own_past[:, rows], errors[..., rows])


def regulated_rows(u: Array) -> Array:
    """Mark the rows in which a linear controller may have set an input: none at a limit, and none if it often rests."""
    inside = (u.min() < u) & (u < u.max())
    rows = inside & np.append(False, inside[:-1])
    return rows & bool(np.sum(np.diff(u, prepend=u[0])[rows] == 0) <= _RESTING * rows.sum())


def _fed_between_steps(u: Array, predicted: Array, innovations: Array) -> bool:
    """Whether the last innovations help to predict an input's small moves, between the steps of a test signal.

    Those steps would drown them. Most of such a move answers the `predicted` outputs, so these are allowed for.
    """
    moves = np.diff(u, prepend=u[0])
    steps = np.abs(moves) > _STEP * np.quantile(np.abs(moves), 0.995)
    # The large moves of a smooth signal come in runs.
    if (
        not (regulated := regulated_rows(u)).any()
        or np.sum(np.diff(np.sign(moves) * steps)[steps[1:]] == 0) > steps.sum() / 4
    ):
        return False
    signals, lags = np.column_stack([moves * steps, moves * ~steps, predicted - predicted.mean(axis=0)]), 2 * _LAGS
    known = [np.ones(len(u)), *(lagged(s, range(1, lags)) for s in signals.T)]
    known += [lagged(e, range(2, lags)) for e in innovations.T]
    last, rows = np.array([lagged(e, [1]) for e in innovations.T]), regulated & ~steps & (np.arange(len(u)) > lags)
    return _help_to_predict(moves[rows], np.vstack(known)[:, rows], last[..., rows])


def _help_to_predict(target: Array, known: Array, groups: Array) -> bool:
    """Whether any group of regressors explains more than chance would of what the `known` ones leave (an F test)."""
    size, freedom = groups.shape[1], len(target) - len(known) - groups.shape[1]
    if freedom < len(known):
        return False
    left = np.vstack([target, *groups])
    left -= least_squares(known, left).T @ known
    if (total := left[0] @ left[0]) <= _ROUNDING * (target @ target):
        return False
    explained = max(least_squares(rows, left[0]) @ (rows @ left[0]) for rows in np.split(left[1:], len(groups)))
    return bool(special.fdtrc(size, freedom, explained / size * freedom / max(total - explained, 1e-300)) < _CHANCE)


def answers_between_steps(u: Array, y: Array) -> bool:
    """Whether a controller moves an input, apart from a few steps of a test signal or a setpoint.

    Granger's test misses such a loop, since the input's own past already holds the noise that it answered.
    """
    return only_answers(u, y, y[:, :0], _STEPPED_ROWS)


def only_answers(u: Array, y: Array, disturbances: Array, exceptions: float = 0.0) -> bool:
    """Whether an input's moves follow from the outputs and the measured disturbances, as with no test signal.

    What the input's own past does not predict must be explained all but wholly. A test signal cannot pass, even a
    smooth one: a regression that cancels it through the outputs no longer cancels the controller's answer to the noise.
    With `exceptions`, that share of the rows may be otherwise, and so may all those at a limit.
    """
    signals = np.hstack([y, disturbances])
    if len(u) > 1 and u[0] == u[1]:  # an input at rest gives the first rows a past, so that a step among them counts
        u, y, signals = (np.concatenate([part[:1].repeat(2 * _LAGS, axis=0), part]) for part in (u, y, signals))
    moves = np.diff(u, prepend=u[0])
    answers = np.vstack([np.ones(len(u)), *(lagged(s - np.nanmean(s), range(2 * _LAGS)) for s in signals.T)])
    own_past = np.vstack([np.ones(len(u)), lagged(moves, range(1, 2 * _LAGS))])
    rows = np.isfinite(answers).all(axis=0) & (np.arange(len(u)) >= 2 * _LAGS)
    if exceptions:
        # Integral action turns a setpoint into a constant part of the moves, which the last move holds too.
        answers, rows = np.vstack([answers, own_past[1]]), rows & regulated_rows(u)
    if rows.sum() < 4 * len(answers) or np.mean(moves[rows] == 0) > _RESTING:
        return False
    # White noise into a plant that answers within the row obeys such a regression too, but its outputs are smoother.
    roughness = [np.nanvar(np.diff(signal, axis=0), axis=0) / np.nanvar(signal, axis=0) for signal in (u, y)]
    if roughness[0] > max(1.0, 2 * roughness[1].min()):
        return False
    left, unpredicted = (_trimmed_variance(x[:, rows], moves[rows], exceptions) for x in (answers, own_past))
    return bool(left < _UNEXPLAINED * unpredicted)


def _trimmed_variance(regressors: Array, target: Array, share: float) -> float:
    """Of the residuals of a regression that leaves out this share of the rows, those that it fits worst."""
    errors = target
    for _ in range(3 if share else 1):
        kept = np.abs(errors) <= np.quantile(np.abs(errors), 1 - share)
        errors = target - least_squares(regressors[:, kept], target[kept]) @ regressors
    return float(np.var(errors[kept]))


def running_controller(
    records: Sequence[tuple[Array, Array]], robust: bool = False
) -> tuple[Array, Array, Array, Array]:
    """A, B, C, D from y to u of the feedback in records of unit size, by regressing the inputs on the past.

    A `robust` regression passes over the steps of a test signal, and so finds the gain far more precisely.
    """
    arx = LongARX([(y, u) for u, y in records], min(default_order(records), 2 * _LAGS), direct=True, robust=robust)
    ny, nu = arx.nu, arx.ny
    on_y, on_u = (part.reshape(arx.order * nu, -1) for part in np.split(arx.coefficients, [ny], axis=2))
    C = np.eye(nu, arx.order * nu)
    return np.eye(arx.order * nu, k=nu) + on_u @ C, on_y + on_u @ arx.D, C, arx.D


def share_of_feedback(u: Array, innovations: Array) -> float:
    """The largest share of an input's variance that the innovations so far explain, through a few lags."""
    e = np.nan_to_num(innovations)
    columns = np.hstack(
        [np.ones((len(e), 1)), *(apply_filter([1.0], [1.0, -pole], e, axis=0) for pole in (0, 0.6, 0.9, 0.98))]
    )
    left = u - columns @ np.linalg.lstsq(columns, u, rcond=None)[0]
    return float(1 - np.min(left.var(axis=0) / u.var(axis=0)))
