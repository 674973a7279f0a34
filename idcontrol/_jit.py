"""Compilation of the recursions over time."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN keeps its meaning, since it marks a missing sample.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}


def kernel(function: Kernel) -> Kernel:
    """Compile on first use, and keep the machine code on disk where some cache folder is writable."""
    try:
        return cast(Kernel, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Kernel, numba.njit(**_OPTIONS)(function))


def inlined(function: Kernel) -> Kernel:
    """A part of a kernel, compiled into it: a call with array arguments would cost more than the work."""
    return cast(Kernel, numba.njit(inline="always", **_OPTIONS)(function))
