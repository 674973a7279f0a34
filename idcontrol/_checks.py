"""Conversion of users' arguments, with errors that name the argument."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idcontrol._limits import check_limit
from idcontrol.errors import ArgumentError, IdcontrolError, suggest

Array = NDArray[Any]


def floats(name: str, value: Any, error: type[IdcontrolError] = ArgumentError) -> Array:
    """A new C-ordered float array. Masked entries become NaN."""
    try:
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError("complex numbers and times are not accepted")
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as cause:
        raise error(f"{name} must hold real numbers in a regular array ({cause}).") from None


def finite(name: str, value: Any) -> Array:
    """A new float array without NaN or infinity."""
    array = floats(name, value)
    if not np.isfinite(array).all():
        raise ArgumentError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def whole(name: str, value: Any, minimum: int = 0, limit: int | None = None) -> int:
    """An integer of at least `minimum` and within a stated limit."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if limit is not None:
        check_limit(name, int(value), limit, "Choose a smaller value.")
    return int(value)


def positive(name: str, value: Any, error: type[IdcontrolError] = ArgumentError) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise error(f"{name} must be a positive number, not {value!r:.60}.")
    return float(value)


def one_of(name: str, value: Any, options: Sequence[str]) -> str:
    """One of a few fixed words."""
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"Unknown {name} {value!r}. {suggest(value, options)}")
    return value


def per_signal(name: str, value: Any, count: int, kind: str) -> Array:
    """One number for each of `count` signals; a single number serves them all."""
    array = floats(name, value)
    if array.ndim == 0:
        return np.full(count, array)
    if array.shape != (count,):
        raise ArgumentError(f"{name} has shape {array.shape}; give one number, or one for each of the {count} {kind}s.")
    return array


def semidefinite(name: str, value: Any, count: int, kind: str) -> Array:
    """A symmetric positive semidefinite matrix, given as a number, its diagonal or in full."""
    matrix = finite(name, value)
    if matrix.ndim < 2:
        matrix = np.diag(per_signal(name, matrix, count, kind))
    if matrix.shape != (count, count):
        raise ArgumentError(f"{name} has shape {matrix.shape}, but there are {count} {kind}s.")
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal() > 0):  # most are diagonal
        return matrix
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1.0
    unit = matrix / size / size[:, None]
    if count and (np.abs(unit - unit.T).max() > 1e-8 or np.linalg.eigvalsh(unit)[0] < -1e-8):
        raise ArgumentError(f"{name} must be symmetric and not negative.")
    return matrix


def signal_names(argument: str, given: Iterable[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    """Distinct names for `count` signals; by default the prefix and a number from 1."""
    if given is None:
        return tuple(f"{prefix}{i + 1}" for i in range(count))
    names = (given,) if isinstance(given, str) else tuple(str(name) for name in given)
    if len(names) != count or len(set(names)) != count:
        raise ArgumentError(f"{argument} must hold {count} distinct names, not {list(names)}.")
    return names


def signal_indices(argument: str, chosen: Iterable[str | int] | str | int, names: Sequence[str]) -> list[int]:
    """The positions of signals chosen by name or by index from 0."""
    indices = []
    for item in chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]:
        if isinstance(item, str) and item in names:
            indices.append(names.index(item))
        elif isinstance(item, Integral) and 0 <= int(item) < len(names):
            indices.append(int(item))
        else:
            raise ArgumentError(f"{argument} names {item!r}, which is no signal here. {suggest(item, names)}")
    if len(set(indices)) != len(indices):
        raise ArgumentError(f"{argument} names a signal twice.")
    return indices
