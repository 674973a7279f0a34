"""Values of a few named classes as strict JSON, with every bit of their arrays. Reading it executes nothing."""

from __future__ import annotations

import base64
import inspect
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from idcontrol import _limits

_TYPES = ("<f8", "<i8", "|b1")


class Encoding:
    """An instance of one of the `classes` must have each argument of its constructor as an attribute."""

    def __init__(self, classes: Iterable[type], left_out: Iterable[str], fixed: Mapping[type, dict[str, Any]]) -> None:
        """The arguments that are `left_out` get their defaults back, or the values that are `fixed` for a class."""
        self._classes, self._left_out, self._fixed = {item.__name__: item for item in classes}, set(left_out), fixed

    def encoded(self, value: Any) -> Any:
        kind = type(value)
        if self._classes.get(kind.__name__) is kind:
            names = (name for name in inspect.signature(kind).parameters if name not in self._left_out)
            return {"class": kind.__name__, "arguments": {name: self.encoded(getattr(value, name)) for name in names}}
        if isinstance(value, np.ndarray) and value.dtype.kind in "fib" and value.ndim:
            # Most entries of a plant's matrices are zero, so that as text they would take ten times the room.
            stored = _TYPES["fib".index(value.dtype.kind)]
            packed = base64.b64encode(zlib.compress(value.astype(stored).tobytes(), 1)).decode()
            return {"array": packed, "type": stored, "shape": list(value.shape)}
        if isinstance(value, np.ndarray | np.generic):
            return self.encoded(value.tolist())
        if hasattr(value, "keys"):  # a mapping, or a table by column
            return {"mapping": [[self.encoded(key), self.encoded(value[key])] for key in value.keys()]}  # noqa: SIM118
        if isinstance(value, tuple):
            return {"tuple": list(map(self.encoded, value))}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        return value if isinstance(value, str | int | float | None) else list(map(self.encoded, value))

    def decoded(self, stored: Any) -> Any:
        """Raises `KeyError`, `TypeError` or `ValueError` for what is damaged."""
        if isinstance(stored, list):
            return list(map(self.decoded, stored))
        if not isinstance(stored, Mapping):
            return stored
        if "class" in stored:
            arguments = {name: self.decoded(value) for name, value in stored["arguments"].items()}
            kind = self._classes[stored["class"]]
            return kind(**arguments | self._fixed.get(kind, {}))
        if "array" in stored:
            return _array(stored["array"], _TYPES[_TYPES.index(stored["type"])], stored["shape"])
        if "mapping" in stored:
            return dict(self.decoded(stored["mapping"]))
        return tuple(self.decoded(stored["tuple"])) if "tuple" in stored else float(stored["float"])


def _array(packed: str, kind: str, shape: list[int]) -> np.ndarray:
    size = math.prod(shape) * np.dtype(kind).itemsize
    if not 0 <= size <= _limits.FILE_BYTES:
        raise ValueError(f"an array has the shape {shape}")
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(packed), size + 1)
    except zlib.error as cause:
        raise ValueError(str(cause)) from None
    return np.frombuffer(content, kind).reshape(shape).copy()
