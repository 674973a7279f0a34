"""Di Ruscio's observability canonical form: the first n rows of [C; A] are the identity."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.models.linear import unit_columns


def transformation(A: Array, C: Array) -> Array:
    """The matrix that takes a state to the canonical one: the first n rows of the observability matrix."""
    blocks = [C]
    while len(blocks) * len(C) < len(A):
        blocks.append(blocks[-1] @ A)
    rows = np.vstack(blocks)[: len(A)]
    if len(A) and np.linalg.cond(unit_columns(unit_columns(rows).T)) > 1e12:
        raise ArgumentError(
            "This model has no observability canonical form: the outputs, taken in turn, do not reveal "
            "its states. Lower the order or reorder the outputs."
        )
    return rows


def exact_pattern(A: Array, C: Array) -> tuple[Array, Array]:
    """A and C with the ones and zeros of the form free of rounding."""
    stacked = np.vstack([C, A])
    stacked[: len(A)] = np.eye(len(A))
    return stacked[len(C) :], stacked[: len(C)]
