"""Recognising a step test that starts at rest.

After a single step, a transient from an unknown first state looks just like the step's response. Only the knowledge
that the plant was at rest tells them apart.
"""

from __future__ import annotations

from typing import Literal, Protocol

import numpy as np

from idcontrol._checks import Array

FEW_MOVES = 6
"""With fewer moves of an input than this, the start of a record is a large part of what it tells."""

_MOVE = 0.1  # of an input's range; smaller changes are the noise of its measurement
_ROWS_TO_JUDGE = 4  # fewer rows cannot show a trend
_SIGNIFICANT = 4.0  # standard errors


class _Record(Protocol):
    u: Array
    y: Array


def starts_at_rest(record: _Record, operating_point: tuple[Array, Array] | None) -> bool:
    """Whether this is a warm-up or a test with few steps, in which no output moves before the first move."""
    return start_of(record, operating_point) == "at rest"


def start_of(record: _Record, operating_point: tuple[Array, Array] | None) -> Literal["at rest", "in motion"] | None:
    """How a warm-up or a test with few steps starts. None means that its moves determine the start."""
    if not record.u.size:
        return None
    u = np.vstack([record.u[:1] if operating_point is None else operating_point[0], record.u])
    least = _MOVE * np.ptp(u, axis=0)
    (jumps, moves), squares = _moves(u), (np.diff(u, axis=0) / np.where(least > 0, least, 1)) ** 2
    stepped = np.sum(squares * jumps, axis=0) > squares.sum(axis=0) / 3  # a noisy input jumps now and then too
    warms_up = _leaves_for_good(u).any()
    if not ((few := (stepped & (moves < FEW_MOVES)).any()) or warms_up):
        return None
    away = np.abs(u[1:] - u[0]) > least
    before = int(np.argmax(away.any(axis=1)))
    if before < _ROWS_TO_JUDGE and operating_point is None and not warms_up and moves[_early(away)].min() > 2:
        return None  # the start cannot be judged, and the later steps determine it
    levels = [None] * record.y.shape[1] if operating_point is None else operating_point[1]
    moving = any(_in_motion(y, before, level) for y, level in zip(record.y.T, levels, strict=True))
    return "at rest" if not moving else "in motion" if few else None


def steps_once_in_motion(record: _Record, operating_point: tuple[Array, Array] | None) -> bool:
    """Whether the record starts in motion, and an input makes its only move while that transient may last."""
    if start_of(record, operating_point) != "in motion":
        return False
    jumps, moves = _moves(record.u if operating_point is None else np.vstack([operating_point[0], record.u]))
    return bool((moves[_early(jumps)] == 1).any())


def _moves(u: Array) -> tuple[Array, Array]:
    """Where each input jumps to the next row, and its number of moves. Jumps in a row are one move."""
    jumps = np.abs(np.diff(u, axis=0)) > _MOVE * np.ptp(u, axis=0)
    return jumps, np.count_nonzero(jumps & ~np.vstack([np.zeros_like(jumps[:1]), jumps[:-1]]), axis=0)


def _leaves_for_good(u: Array) -> Array:
    """Which inputs rest at first and then settle far from there, as in a warm-up, which tells as little as one step."""
    late = u[len(u) // 2 :]
    return (u[:3] == u[0]).all(axis=0) & (np.abs(late - u[0]).min(axis=0) > 2 * np.ptp(late, axis=0))


def _early(events: Array) -> Array:
    """Which inputs have one of these in the first tenth of the record."""
    return np.count_nonzero(events[: _ROWS_TO_JUDGE + len(events) // 10], axis=0) > 0


def _in_motion(y: Array, before: int, level: float | None) -> bool:
    """Whether an output has a trend in its first rows, or is off its known level, beyond noise and slight drift."""
    known = ~np.isnan(y)
    count, y = int(known[:before].sum()), y[known]
    if len(y) < _ROWS_TO_JUDGE:
        return False
    steps = np.abs(np.diff(y))
    resolution = steps[steps > 0].min(initial=np.ptp(y))
    noise = max(np.quantile(np.abs(np.diff(y, 2)), 0.68) / np.sqrt(6), resolution / 3)
    slight = _MOVE * np.ptp(y)
    if level is not None and abs(y[: max(count, 1)].mean() - level) > max(slight, _SIGNIFICANT * noise):
        return True
    if count < 2:
        return False
    if np.ptp(y[:count]) > slight + 2 * _SIGNIFICANT * noise:
        return True
    time = np.arange(count) - (count - 1) / 2
    slope = abs(time @ y[:count]) / (time @ time)
    span = min(max(count, _ROWS_TO_JUDGE), len(y) - 1)
    steepest = np.abs(y[span:] - y[:-span]).max() / span
    return bool(slope > max(_SIGNIFICANT * noise / np.linalg.norm(time), 2 * _MOVE * steepest))
