"""Compilation of the recursions over time."""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN keeps its meaning, since it marks a missing sample.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
_UNUSED = {"no_cfunc_wrapper": True, "no_rewrites": True}  # no kernel is a C callback or holds an array expression


class _RepairingCache(FunctionCache):
    """Compiles anew where a power cut or a full disk has damaged the stored code, or there is no room to store it."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(sig, data)


def kernel(function: Kernel, allocates: bool = True) -> Kernel:
    """Compile on first use, and keep the machine code on disk where some cache folder is writable."""
    options: dict[str, Any] = _OPTIONS | _UNUSED | {"_nrt": allocates}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return cast(Kernel, numba.njit(**options)(function))
    if hasattr(compiled, "_cache"):
        compiled._cache = _RepairingCache(function)
    return cast(Kernel, compiled)


def in_place(function: Kernel) -> Kernel:
    """A kernel that makes no array. It counts no references to those it is given, which can cost more than its work."""
    return kernel(function, allocates=False)


def inlined(function: Kernel) -> Kernel:
    """A part of a kernel, compiled into it: a call with array arguments would cost more than the work."""
    return cast(Kernel, numba.njit(inline="always", **_OPTIONS)(function))
