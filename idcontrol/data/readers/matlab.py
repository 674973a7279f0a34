"""MATLAB files as tables."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.data.readers.matlab_hdf5 import load_hdf5
from idcontrol.data.readers.sources import MATLAB_VERSIONS, opening, whole_cells
from idcontrol.data.readers.table import SAMPLE_TIME_NAMES, Cells, Log, Table, rises_like_a_clock
from idcontrol.errors import DataError

# Codes from MathWorks' "MAT-File Format": the types of data elements, and the classes of arrays.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_COMPLEX_FLAG = 0x800


def matlab_table(path: Path) -> Table:
    """The numeric arrays of a MATLAB file under their dotted names."""
    with opening(path, "MATLAB"):
        leaves = dict(_leaves(_variables(path), ""))
    found = {name: leaf for name, leaf in leaves.items() if not isinstance(leaf, str)}
    arrays = {name: array for name, array in found.items() if array.ndim}
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    advice = (
        "Only numeric arrays and structs are read; convert an iddata with struct(z), and a table with table2struct."
    )
    names: list[str] = []
    columns: list[Array] = []
    sample_times: dict[int, float] = {}
    groups, turned = {}, set()
    for name, array in arrays.items():
        # A wide matrix whose orientation nothing shows is refused if it is asked for.
        if array.ndim == 2 and array.shape[1] > len(array) and (array.shape[1] in lengths or _is_clock(array[0])):
            array = array.T
            turned.add(name)
        signals = [array] if array.ndim == 1 or array.shape[1] > array.shape[0] else list(array.T)
        groups[name] = range(len(names), len(names) + len(signals))
        names += [name] if len(signals) == 1 else [f"{name}[{i}]" for i in range(len(signals))]
        columns += signals
        if dt := _sample_time(found, name):
            sample_times |= dict.fromkeys(groups[name], dt)
    if not names:
        raise DataError(f"{path.name} holds no signals. {advice}")

    def load(chosen: Sequence[int], log: Log) -> Cells:
        shapes = {names[position]: columns[position].shape for position in chosen}
        if len(set(shapes.values())) > 1 or columns[chosen[0]].ndim > 1:
            raise DataError(f"The shapes are {shapes}. Save all as (samples, signals), with equally many samples.")
        for name in (name for name in sorted(turned) if set(groups[name]) & set(chosen)):
            log.note(f"{name!r} has its signals in rows, as a time in its first row or a vector beside it shows.")
        return whole_cells({position: columns[position] for position in chosen}, path.name, log)

    labels = [_label(leaves, name) for name in names]
    labels = [label if label and labels.count(label) == 1 else name for label, name in zip(labels, names, strict=True)]
    return Table(
        [labels, names],
        load,
        groups={label: range(k, k + 1) for k, label in enumerate(labels) if label != names[k]} | groups,
        advice=advice,
        sample_times=sample_times,
        lengths=[column.size for column in columns],
        clocks=[position for position, column in enumerate(columns) if _is_clock(column)],
    )


def _is_clock(values: Array) -> bool:
    return values.ndim == 1 and values.dtype.kind in "iuf" and rises_like_a_clock(values)


def _label(leaves: Mapping[str, Array | str], name: str) -> str:
    """The name that a capture stores beside a signal's values, or nothing."""
    struct, _, field = name.rpartition(".")
    beside = (leaves.get(f"{struct}.{key}") for key in ("Name", "name", "label", "Label"))
    return next((text.strip() for text in beside if isinstance(text, str) and field.lower() in ("data", "values")), "")


def _variables(path: Path) -> dict[str, object]:
    import scipy.io

    with path.open("rb") as file:
        if MATLAB_VERSIONS.get(file.read(128)[124:]) == "HDF5":
            return load_hdf5(path)
    content = path.read_bytes()
    _check_structure(content, path.name)
    variables = dict(scipy.io.loadmat(io.BytesIO(content), simplify_cells=True))
    return _modelica_signals(variables) if {"Aclass", "name", "dataInfo", "data_2"} <= set(variables) else variables


def _modelica_signals(variables: Mapping[str, Any]) -> dict[str, object]:
    """The trajectories of a Modelica result by name, without its parameters.

    `dataInfo` gives the block of each, and its column counted from 1, which is negative for an alias of opposite sign.
    """
    names, places, values = variables["name"], variables["dataInfo"], variables["data_2"]
    if variables["Aclass"][3].startswith("binTrans"):
        names, places, values = map("".join, zip_longest(*names, fillvalue=" ")), places.T, values.T
    values = values[np.append(np.diff(values[:, 0]) != 0, True)]  # an event has a row before it and one after it
    return {
        name.strip("\0 "): values[:, column - 1] if column > 0 else -values[:, -column - 1]
        for name, (block, column) in zip(names, places[:, :2].astype(int), strict=True)
        if block != 1
    }


def _leaves(value: object, name: str) -> Iterator[tuple[str, Array | str]]:
    """Texts, scalars, vectors and matrices, from inside structs, cells and objects too."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 0:
        value = value.item()
    if fields := getattr(value, "_fieldnames", None):  # an object of an old class, such as iddata
        value = {field: getattr(value, field) for field in fields}
    if isinstance(value, dict):
        for key, item in value.items():
            if not str(key).startswith("__"):
                yield from _leaves(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1):
        for position, item in enumerate(value):
            yield from _leaves(item, f"{name}[{position}]")
    elif isinstance(value, str):
        yield name, value
    elif isinstance(value, np.ndarray | int | float):
        array = np.asarray(value)
        if array.dtype.kind in "biufc" and array.ndim <= 2 and array.size:
            yield name, array


def _sample_time(numbers: Mapping[str, Array], signal: str) -> float | None:
    """The positive scalar called Ts or the like in the signal's own struct, or at the top of the file."""
    scalars = {name.lower(): value for name, value in numbers.items() if value.ndim == 0 and value.dtype.kind in "iuf"}
    struct, _, field = signal.lower().rpartition(".")
    experiment = field[field.index("[") :] if "[" in field else ""  # an iddata of several holds cells
    places = (
        f"{place}{name}{end}" for place in (f"{struct}.", "") for name in SAMPLE_TIME_NAMES for end in (experiment, "")
    )
    return next((float(scalars[place]) for place in places if 0 < scalars.get(place, 0) < np.inf), None)


def _check_structure(content: bytes, origin: str) -> None:
    """Walk the elements of a file first, because scipy trusts their tags and crashes Python on a damaged one."""
    if 0 in content[:4]:  # version 4, which scipy reads in pure Python
        return
    order, total = "<" if content[126:128] == b"IM" else ">", 0
    for kind, body in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(body[:4096], 8), 4)
            total += size
            _limits.check_limit(f"The unpacked size of {origin}", total, _limits.FILE_BYTES, "Export less.")
            _, body = next(_elements(memoryview(zlib.decompressobj().decompress(body, size + 8)), order))
        _check_array(body, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, at)
        if kind >> 16:  # a small element packs its size, its type and its data into eight bytes
            kind, size, start, step = kind & 0xFFFF, kind >> 16, at + 4, 8
        else:
            start, step = at + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        # Octave overstates the size of some arrays, whose parts are checked in their turn.
        if kind != _MATRIX and (kind not in {*_PLAIN_TYPES, _COMPRESSED} or start + size > len(content)):
            raise ValueError("an element is cut short or of no known type")
        yield kind, content[start : start + size]
        at += step


def _check_array(content: memoryview, order: str) -> None:
    if not len(content):
        return
    parts = list(_elements(content, order))
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class, nested = flags & 0xFF, [body for kind, body in parts if kind not in _PLAIN_TYPES]
    if _CHAR <= array_class <= _LAST_NUMERIC:
        expected = (6 if array_class == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        if nested or len(parts) != expected or len(parts[1][1]) < 4:
            raise ValueError("an array has the wrong parts")
    elif array_class in (_CELL, _STRUCT, _OBJECT):
        size = math.prod(np.frombuffer(parts[1][1], order + "i4").tolist())
        if size > max(len(nested), 1):
            raise ValueError("an array has fewer items than it declares")
    for body in nested:
        _check_array(body, order)
