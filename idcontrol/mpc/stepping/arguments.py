"""The arguments of a step, as arrays in the model's order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, finite, per_signal, signal_indices
from idcontrol._labels import numbers_in_order
from idcontrol.errors import ArgumentError


def fill_preview(name: str, table: Array, values: ArrayLike | None, names: Sequence[str]) -> bool:
    """Write one row or a preview over the horizon, and return whether it was a preview. None is NaN throughout."""
    given, (steps, signals) = numbers_in_order(name, values, names), table.shape
    if given.ndim == 0 or given.shape == (signals,):
        table[:] = given
        return False
    rows = given[:, None] if given.ndim == 1 else given
    if rows.shape[1:] != (signals,) or not len(rows):
        raise ArgumentError(f"{name} has shape {given.shape}; give ({signals},), or (samples, {signals}) as a preview.")
    table[: len(rows)], table[len(rows) :] = rows[:steps], rows[-1]
    return len(rows) > 1


def checked_measurement(y: ArrayLike | None, names: Sequence[str]) -> Array:
    """Return one reading for each output, with NaN for a missing one."""
    if type(y) is np.ndarray and y.shape == (len(names),) and y.dtype == float:
        return y
    values = np.full(len(names), np.nan) if y is None else numbers_in_order("y", y, names).ravel()
    if len(values) != len(names):
        raise ArgumentError(f"y has {values.size} values; the model has the outputs {list(names)}.")
    return values


def checked_ages(age: ArrayLike | Mapping[str, int] | None, names: Sequence[str]) -> Array:
    """Return how many samples ago each output's result was sampled."""
    ages = np.zeros(len(names))
    if isinstance(age, Mapping):
        ages[signal_indices("age", list(age), names)] = finite("age", list(age.values()))
    elif age is not None:
        ages = per_signal("age", finite("age", age), len(names), "output")
    if (ages < 0).any():
        raise ArgumentError("age counts the samples since a result was sampled, and cannot be negative.")
    return np.rint(ages).astype(int)
