"""The marks of a control loop: a measurement stays near its setpoint, and a third signal is a PID law of the two."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array

_TESTS = ("law", "law of two", "law in levels")
_MEMORY = 3  # rows: the change of a PID controller's output depends on the last three errors
_FEWEST_ROWS = 20  # in which a controller's output is off its limits
_SAME = 0.02  # of a difference's size: the rounding of a column that logs it
_FAR = 0.1  # what a law counts for if the measurement is far from the setpoint, as in a warm-up


def nearness(setpoints: Array, signals: Array) -> Array:
    """Return, from 0 to 1, how near each signal stays to each candidate for its setpoint, in the units of the file."""
    gaps = np.array([np.quantile(np.abs(signals - own[:, None]), 0.4, axis=0) for own in setpoints.T])
    spread = np.minimum(np.maximum(setpoints.std(axis=0)[:, None], signals.std(axis=0)), 2 * signals.std(axis=0))
    return np.exp(-1.5 * gaps.reshape(spread.shape) / spread)


def loop_clues(signals: Array, constants: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Measure each signal's part in a loop, and the links between them. A setpoint may be one of the constants."""
    count, law = signals.shape[1], _Law(signals)
    setpoints = np.hstack([signals, np.tile(constants, (len(signals), 1))])
    near = nearness(setpoints, signals) * (1 - np.eye(setpoints.shape[1], count))
    by_itself, by_one = law.unexplained(), np.array([law.unexplained(values) for values in signals.T])
    # For each test of a law, each column's share as the setpoint, as the measurement and as the controller's output.
    parts = np.zeros((len(_TESTS), 3, setpoints.shape[1]))
    is_error = np.zeros(count, dtype=bool)
    pairs = np.column_stack(np.unravel_index(np.argsort(-near, axis=None, kind="stable"), near.shape))
    for r, y in pairs[: 2 * count]:
        if r == y or is_error[y] or (r < count and is_error[r]):
            continue
        error, third = setpoints[:, r] - signals[:, y], ~np.isin(np.arange(count), [r, y])
        apart = np.abs(np.abs(signals) - np.abs(error)[:, None]).mean(axis=0)
        is_error |= third & (apart < _SAME * error.std())
        slope = np.diff(signals[:, y], prepend=signals[0, y])
        left, by_either = law.unexplained(error, slope), np.minimum(by_one[y], by_one[r if r < count else y])
        gains = _gain(by_itself, left), _gain(by_either, left), _in_levels(signals, error, np.cumsum(error), slope)
        shares = np.array(gains) * np.sqrt(max(near[r, y], _FAR)) * (third & ~is_error)
        parts[:, [0, 1], [r, y]] = np.maximum(parts[:, [0, 1], [r, y]], shares.max(axis=1, keepdims=True))
        parts[:, 2, :count] = np.maximum(parts[:, 2, :count], shares)
    clues = {"is a control error": 1.0 * is_error, "near a constant": near[count:].max(axis=0, initial=0)}
    distance = np.abs(constants[:, None] - signals[-1]) / (
        np.abs(constants[:, None] - signals[0]) + signals.std(axis=0)
    )
    clues["approaches a constant"] = np.max(1 - distance, axis=0, initial=0)
    for test, own in zip(_TESTS, parts[:, :, :count], strict=True):
        clues |= {f"{part} of a {test}": own[k] for k, part in enumerate(("setpoint", "measurement", "result"))}
    in_levels = np.array([_in_levels(signals, y, np.cumsum(y), np.gradient(y), np.arange(len(y))) for y in signals.T])
    links = {"is tracked": near[:count], "gives by a law": _gain(by_itself, by_one), "gives in levels": in_levels}
    return clues, {name: link * (1 - np.eye(count)) for name, link in links.items()}


def _in_levels(signals: Array, *terms: Array) -> Array:
    """How well some terms give each signal itself. Unlike its changes, that bears coarse values and a slow logger."""
    regressors = np.column_stack([(term - term.mean()) / (term.std() or 1) for term in terms])
    unit = (signals - signals.mean(axis=0)) / signals.std(axis=0)
    weights = np.linalg.lstsq(regressors.T @ regressors, regressors.T @ unit)[0]
    return _gain(np.ones(1), np.sqrt(np.mean((unit - regressors @ weights) ** 2, axis=0)) + 1e-9)


class _Law:
    """Regressions of each signal's changes on the last rows of some others, wherever it is off its limits."""

    def __init__(self, signals: Array) -> None:
        free = (signals > signals.min(axis=0)) & (signals < signals.max(axis=0))
        self._used = 1.0 * (free[1:] & free[:-1])[_MEMORY:]
        self._changes = np.diff(signals, axis=0)[_MEMORY:] * self._used / signals.std(axis=0)

    def unexplained(self, *causes: Array) -> Array:
        """Return the variance that is left of each signal's changes, or 1 where there are too few to tell."""
        rows, used = len(self._used), self._used.sum(axis=0)
        scaled = [(cause - cause.mean()) / (cause.std() or 1) for cause in causes]
        terms = np.column_stack(
            [np.ones(rows), *(c[len(c) - rows - k :][:rows] for c in scaled for k in range(_MEMORY))]
        )
        size = terms.shape[1]
        grams = (self._used.T @ (terms[:, :, None] * terms[:, None]).reshape(rows, -1)).reshape(-1, size, size)
        cross = self._changes.T @ terms
        explained = np.sum(cross * np.linalg.solve(grams + 1e-6 * np.eye(size), cross[..., None])[..., 0], axis=1)
        left = np.maximum(np.sum(self._changes**2, axis=0) - explained, 0) / np.maximum(used - size, 1)
        return np.where(used < _FEWEST_ROWS, 1, left + 1e-9)


def _gain(before: Array, after: Array) -> Array:
    """From 0 to 1, how far a variance has fallen."""
    return np.tanh(np.maximum(np.log(before / after), 0) / 3)
