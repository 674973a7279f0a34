"""Matrices without their zeros. Dead times, causality and limits leave long stretches of them in every row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array

_BRIDGED = 1  # zeros between two runs that are stored, since a further run would take as much room


class Packed(NamedTuple):
    """The `values` of each row's runs of adjacent entries, end to end.

    `runs` begins with the place in itself of each row's first run. A run is the place of its first value and its
    first column. Both lists have one more entry, which marks their end.
    """

    values: Array
    runs: Array


def packed(matrix: Array) -> Packed:
    starts, runs, values = [], list[int](), list[float]()
    for row in matrix:
        starts.append(len(matrix) + 1 + len(runs))
        columns = np.flatnonzero(row)
        for run in np.split(columns, np.flatnonzero(np.diff(columns) > _BRIDGED + 1) + 1) if len(columns) else ():
            runs += [len(values), run[0]]
            values += row[run[0] : run[-1] + 1].tolist()
    # C has no empty array.
    return Packed(np.array(values or [0.0]), np.array([*starts, len(matrix) + 1 + len(runs), *runs, len(values)]))
