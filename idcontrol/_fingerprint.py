"""A digest of everything that a run's result depends on, so that a stale result is never reused."""

from __future__ import annotations

import functools
import hashlib
import pickle
import platform
import sysconfig
import types
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from idcontrol import __version__


def fingerprint(value: Any) -> str:
    """A digest of a value with the user's code inside it, and of this installation's own code."""
    digest = hashlib.sha256(_installation())
    for piece in _pieces(value, {}):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:20]


@functools.cache
def _installation() -> bytes:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join(sources) + repr(versions()).encode()).digest()


def versions() -> dict[str, str]:
    """Of Python and of the packages on which the numbers depend."""
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "cvxpy", "daqp")}
    return {"idcontrol": __version__, "python": platform.python_version(), **packages}


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    yield type(value).__qualname__.encode()
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic | types.ModuleType):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield repr((value.shape, value.dtype)).encode() + value.tobytes()
    elif id(value) in seen:
        yield b"the same as object %d" % seen[id(value)][0]
    else:
        seen[id(value)] = len(seen), value  # keeps it alive, so that its id is not given to another
        for part in _parts(value):
            yield from _pieces(part, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple | np.ndarray):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        if _is_library(value.__code__.co_filename) and not value.__closure__:
            return [value.__module__, value.__qualname__]
        used = {} if _is_library(value.__code__.co_filename) else _globals_of(value.__code__, value.__globals__)
        return [
            value.__code__,
            value.__defaults__,
            value.__kwdefaults__,
            used,
            [cell.cell_contents for cell in value.__closure__ or ()],
        ]
    if isinstance(value, type):
        if value.__module__.partition(".")[0] == "idcontrol":
            return [value.__qualname__]
        members = [item for base in value.__mro__ for item in vars(base).items()]
        # Python 3.14 keeps annotations as functions, which close over things that have no lasting identity.
        members = [item for item in members if not item[0].startswith(("__firstlineno__", "__annotate"))]
        return [item for item in members if isinstance(item[1], types.FunctionType | int | float)]
    if hasattr(value, "_identity"):  # it holds a solver or native memory beside what defines it
        return [type(value), value._identity]
    if type(value).__module__.partition(".")[0] == "control":  # its name counts the systems made so far
        return [{name: item for name, item in vars(value).items() if name != "name"}]
    if hasattr(value, "__dict__"):
        cached = {
            name for name in vars(value) if isinstance(getattr(type(value), name, None), functools.cached_property)
        }
        return [type(value), {name: item for name, item in vars(value).items() if name not in cached}]
    try:
        return [pickle.dumps(value)]
    except (pickle.PicklingError, TypeError, AttributeError):
        return [id(value)]  # what cannot be read counts as changed


def _globals_of(code: types.CodeType, namespace: Mapping[str, Any]) -> dict[str, Any]:
    used = {name: namespace[name] for name in code.co_names if name in namespace}
    for inner in code.co_consts:
        used |= _globals_of(inner, namespace) if isinstance(inner, types.CodeType) else {}
    return used


@functools.cache
def _is_library(filename: str) -> bool:
    folders = (str(Path(__file__).parent), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen")
    return filename.startswith(folders)
