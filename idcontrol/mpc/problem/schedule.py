"""Limits, prices and output weights that vary from sample to sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from idcontrol._checks import Array, floats, one_of, signal_indices
from idcontrol._labels import is_labelled
from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.objective import BY_OUTPUT, SizedObjective

Schedule = Mapping[str, Any]
"""By the name of a setting, its rows: one for each sample, with a column for each signal or labelled by signal."""
Rows = dict[str, Array]
"""A checked schedule. NaN stands for the objective's own value."""

PRICES = ("u_price", "y_price")
SCHEDULED = ("y_min", "y_max", "u_min", "u_max", *PRICES, "output_weight")


def checked_schedule(schedule: Schedule | None, outputs: Sequence[str], inputs: Sequence[str]) -> Rows:
    """Return each setting as an array of rows, in the order of these outputs and manipulated inputs."""
    if schedule is None:
        return {}
    if not is_labelled(schedule):
        raise ArgumentError(f"schedule maps settings to their rows, as in {{'y_min': rows}}; not {schedule!r:.60}.")
    found = {}
    for name in schedule.keys():  # noqa: SIM118
        signals = outputs if one_of("scheduled setting", name, SCHEDULED) in BY_OUTPUT else inputs
        found[name] = rows = _rows(f"schedule[{name!r}]", schedule[name], signals)
        if (rows == (np.inf if name.endswith("min") else -np.inf)).any() or (
            not name.endswith(("min", "max")) and np.isinf(rows).any()
        ):
            raise ArgumentError(f"schedule[{name!r}] holds an infinity that cannot be met. Give numbers.")
    if "output_weight" in found and (found["output_weight"] < 0).any():
        raise ArgumentError("schedule['output_weight'] must not be negative.")
    return found


def held(rows: Array, first: int, count: int) -> Array:
    """Return so many rows from the first one on. Beyond the end, the last row holds."""
    return rows[np.minimum(np.arange(first, first + count), len(rows) - 1)]


def longest(schedule: Any) -> int:
    """Return the most rows that any setting of a schedule has."""
    if isinstance(schedule, Mapping):
        return max(map(longest, schedule.values()), default=1)
    return len(np.atleast_1d(floats("schedule", schedule)))


def ahead(rows: Rows, sample: int, count: int) -> Rows:
    """Return what a step at this sample is shown of a whole schedule: so many rows, or with 0 the present one."""
    return {name: held(own, sample + bool(count and name in BY_OUTPUT), max(count, 1)) for name, own in rows.items()}


def filled(rows: Array | float, stated: Array) -> Array:
    """Return the rows with the stated values in the place of NaN."""
    return np.where(np.isnan(rows), stated, rows)


def stated_value(sized: SizedObjective, name: str) -> Array:
    """Return what the objective says of a setting that may be scheduled."""
    return np.diag(sized.Q) if name == "output_weight" else getattr(sized, name)


def typical_values(rows: Rows) -> Rows:
    """Return one value for each signal, by which the problem is scaled: the widest limit, the largest price or weight.

    It is NaN for a signal that is not scheduled, and infinite for a limit that no row sets.
    """
    found = {}
    for name, values in rows.items():
        sign = -1 if name.endswith("min") else 1
        sizes = np.abs(values) if name in PRICES else sign * values
        largest = np.where(np.isfinite(values), sizes, -np.inf).max(axis=0)
        found[name] = np.where(
            np.isnan(values).all(axis=0), np.nan, sign * np.where(np.isinf(largest), np.inf, largest)
        )
    return found


def lacking(compiled: Rows, rows: Rows) -> bool:
    """Whether a schedule has a setting of some signal for which the compiled problem has no place."""
    return any(
        name not in compiled or (np.isnan(compiled[name]) & ~np.isnan(values)).any() for name, values in rows.items()
    )


def extended(compiled: Rows, rows: Rows) -> Rows:
    """Return the typical values of both. Those that are compiled stay as they are."""
    added = typical_values(rows)
    return added | {name: filled(old, added.get(name, old)) for name, old in compiled.items()}


def as_text(typical: Rows) -> dict[str, list[str]]:
    """Return typical values in a form that JSON keeps whole, since NaN and infinity mean different things here."""
    return {name: list(map(repr, values.tolist())) for name, values in typical.items()}


def from_text(stored: Mapping[str, Sequence[str]]) -> Rows:
    return {name: np.array(values, dtype=float) for name, values in stored.items()}


def without_signals(typical: Rows, outputs: Sequence[int], inputs: Sequence[int]) -> Rows:
    """Return the typical values of a problem that asks nothing of these outputs, and does not move these inputs."""
    return {
        name: np.where(np.isin(np.arange(len(values)), outputs if name in BY_OUTPUT else inputs), np.nan, values)
        for name, values in typical.items()
    }


def with_typical_values(sized: SizedObjective, typical: Rows) -> SizedObjective:
    """Return the objective that a problem with these scheduled settings is built for."""
    changes = {name: filled(values, stated_value(sized, name)) for name, values in typical.items()}
    if (weights := changes.pop("output_weight", None)) is not None:
        if np.count_nonzero(sized.Q) > np.count_nonzero(np.diag(sized.Q)):
            raise ArgumentError("A scheduled output_weight has one weight for each output. Give no matrix beside it.")
        # Weights that begin at zero still need a size, and that of the other outputs is as good as any.
        unknown = ~np.isnan(typical["output_weight"]) & (weights == 0)
        changes["Q"] = np.diag(np.where(unknown, np.where(np.diag(sized.Q) > 0, np.diag(sized.Q), 1.0), weights))
    return replace(sized, **changes)


def _rows(argument: str, given: Any, signals: Sequence[str]) -> Array:
    if isinstance(given, Mapping) or (is_labelled(given) and any(label in signals for label in given.keys())):  # noqa: SIM118
        labels = list(given.keys())
        columns = [_rows(argument, given[label], [label])[:, 0] for label in labels]
        rows = np.full((max(map(len, columns), default=1), len(signals)), np.nan)
        for place, column in zip(signal_indices(argument, labels, signals), columns, strict=True):
            rows[:, place] = held(column, 0, len(rows))
        return rows
    values = floats(argument, given)
    if values.ndim == 0 or values.shape == (len(signals),):
        return np.broadcast_to(values, (1, len(signals)))
    rows = values[:, None] if values.ndim == 1 and len(signals) == 1 else values
    rows = np.repeat(rows, len(signals), axis=1) if rows.shape[1:] == (1,) else rows
    if rows.shape[1:] != (len(signals),) or not len(rows):
        raise ArgumentError(
            f"{argument} has shape {values.shape}. Give a row for each sample with a column for each of "
            f"{list(signals)}, or a mapping from some of those names to their rows."
        )
    return rows
