"""The likeliest role of each column, and whether it is sure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.optimize import linear_sum_assignment

from idcontrol._checks import Array
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data
from idcontrol.data.roles.links import granger
from idcontrol.data.roles.loops import nearness
from idcontrol.data.roles.motion import counts_up
from idcontrol.data.roles.names import (
    CONSTANT,
    COUNTER,
    DISTURBANCE,
    INPUT,
    OUTPUT,
    ROLES,
    SETPOINT,
    name_odds,
    names_a_count,
    names_a_setpoint,
)
from idcontrol.data.roles.score import Evidence, role_chances

_SURE = 0.9  # the probability at which about 1 % of the drawn logs get a wrong command
_FEWEST_ROWS, _MOST_ROWS = 30, 4000  # the weights were fitted on logs of about such lengths
_MOST_SIGNALS, _GROUP = 60, 15  # a wider file is judged in groups, and so is unsure
_HUGE = 1e100  # the squares of larger numbers may overflow
_TRACKS = 0.3  # the least nearness of an output to its setpoint


class Roles(NamedTuple):
    """For each column its role, whether that is `sure`, and its `chances` of each of the `ROLES`.

    Sure does not tell an input from a measured disturbance. `setpoints` maps an output's position to its setpoint's.
    """

    names: list[str]
    sure: Array
    chances: Array
    setpoints: dict[int, int]


def guess_roles(signals: Array, names: Sequence[str]) -> Roles:
    """Score the roles of columns that have no missing values."""
    sizes = np.abs(signals).max(axis=0)
    signals = signals / np.where((sizes > _HUGE) | ((sizes > 0) & (sizes < 1 / _HUGE)), sizes, 1)
    roles = np.array([_without_role(values, name) for values, name in zip(signals.T, names, strict=True)], dtype=object)
    moving, sure, chances = np.flatnonzero(roles == ""), roles != "", np.zeros((len(roles), len(ROLES)))
    if not len(moving):
        return Roles(roles.tolist(), sure, chances, {})
    whole, odds = len(moving) <= _MOST_SIGNALS, name_odds(names)
    rising = (np.diff(signals, axis=0) > 0).all(axis=0)  # which may be a clock that changes its pace
    odds[np.ix_(rising, np.isin(ROLES, [INPUT, DISTURBANCE]))] = -np.inf
    constants = np.unique(signals[0, roles == CONSTANT])
    with one_blas_thread():
        for group in [moving] if whole else [moving[part] for part in _groups(signals[:, moving])]:
            chances[group] = _chances(_clearest_part(signals[:, group]), constants, odds[group])
    likeliest = np.array(ROLES)[_with_causes_joined(chances).argmax(axis=1)].astype(object)
    likeliest[(likeliest == INPUT) & (chances[:, ROLES.index(DISTURBANCE)] > chances[:, ROLES.index(INPUT)])] = (
        DISTURBANCE
    )
    roles[moving] = likeliest[moving]
    clear = _with_causes_joined(chances).max(axis=1) > _SURE
    # Signals without a clear cause among them more likely show a loop that was missed than a file without its input.
    caused = (clear & np.isin(roles, [INPUT, SETPOINT])).any() or len(moving) == 1
    sure |= clear & (caused and whole and len(signals) >= _FEWEST_ROWS)
    return Roles(roles.tolist(), sure, chances, _setpoints(signals, names, roles, sure))


def good_values(records: Sequence[Data]) -> Array:
    """Return the values to judge the roles by, with the last good one in place of each that is bad or missing.

    Joins between records look like steps, so the longest record stands for all if every signal moves in it.
    """
    parts = []
    for record in records:
        values = record.y.copy()
        for fault in (fault for fault in record.faults if fault.kind in ("sentinel", "spike")):
            values[fault.rows, record.output_names.index(fault.signal)] = np.nan
        parts.append(pd.DataFrame(values))
    longest, joined = max(parts, key=len), pd.concat(parts)
    enough = (longest.max() > longest.min()).equals(joined.max() > joined.min())
    return (longest if enough else joined).ffill().bfill().fillna(0.0).to_numpy()


def _without_role(values: Array, name: str) -> str:
    """Say whether a column is no signal at all, which no score can outweigh."""
    return CONSTANT if np.ptp(values) == 0 else COUNTER if counts_up(values, names_a_count(name)) else ""


def _groups(signals: Array) -> list[Array]:
    """Split the columns into groups, so that those that move together mostly share one."""
    some = signals[:: -(-len(signals) // _MOST_ROWS)]
    unit = (some - signals.mean(axis=0)) / signals.std(axis=0)
    apart = np.maximum(1 - np.abs(unit.T @ unit) / len(unit), 0)[np.triu_indices(unit.shape[1], 1)]
    return np.array_split(leaves_list(linkage(apart, "average")), unit.shape[1] // _GROUP)


def _chances(signals: Array, constants: Array, odds: Array) -> Array:
    """Score the signals that move in these rows. A copy would hide its original's links, and just shares its role."""
    originals = {values.tobytes(): k for k, values in reversed(list(enumerate(signals.T)))}
    scored = sorted(k for k in originals.values() if np.ptp(signals[:, k]) > 0)
    chances = np.zeros_like(odds)
    chances[scored] = role_chances(Evidence.of(signals[:, scored], constants), odds[scored])
    return chances[[originals[values.tobytes()] for values in signals.T]]


def _with_causes_joined(chances: Array) -> Array:
    """Count the chance of a measured disturbance as that of an input."""
    joined, disturbance = chances.copy(), ROLES.index(DISTURBANCE)
    joined[:, ROLES.index(INPUT)] += joined[:, disturbance]
    joined[:, disturbance] = 0
    return joined


def _clearest_part(signals: Array) -> Array:
    """Return a usual number of rows. Of a long record they are the busiest stretch, at the rate that shows the most."""
    if len(signals) <= _MOST_ROWS:
        return np.pad(signals, ((max(_FEWEST_ROWS - len(signals), 0), 0), (0, 0)), "edge")
    parts, middle, spread = [], signals.mean(axis=0), signals.std(axis=0)
    for stride in np.unique(np.ceil(np.geomspace(1, len(signals) / _MOST_ROWS, 3)).astype(int)):
        stretches = np.array_split(signals[::stride], -(-len(signals[::stride]) // _MOST_ROWS))
        parts.append(max(stretches, key=lambda part: np.log(part.std(axis=0) / spread + 1e-3).sum()))

    def clarity(part: Array) -> tuple[int, float]:
        strength = granger((part - middle) / spread)[0]
        return int(np.count_nonzero(np.ptp(part, axis=0))), np.abs(strength - strength.T).max(axis=0).sum()

    return max(parts, key=clarity)


def _setpoints(signals: Array, names: Sequence[str], roles: Array, sure: Array) -> dict[int, int]:
    """Pair each setpoint with the output that stays nearest to it. A constant counts if it is named as a setpoint."""
    named = (roles == CONSTANT) & np.array([names_a_setpoint(name) for name in names])
    setpoints, outputs = np.flatnonzero(named | (sure & (roles == SETPOINT))), np.flatnonzero(sure & (roles == OUTPUT))
    some = signals[:: -(-len(signals) // _MOST_ROWS)]
    near = nearness(some[:, setpoints], some[:, outputs])
    pairs = zip(*linear_sum_assignment(near, maximize=True), strict=True)
    return {int(outputs[y]): int(setpoints[r]) for r, y in pairs if near[r, y] > _TRACKS or not named[setpoints[r]]}
