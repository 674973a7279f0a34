"""The records of one fit: checked, centred, and with the summaries that starting values share."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, finite, per_signal
from idcontrol.data.gaps import bridged
from idcontrol.data.record import Data, as_records
from idcontrol.data.rest import start_of, starts_at_rest, steps_once_in_motion
from idcontrol.errors import ArgumentError, DataError
from idcontrol.identify.records.statements import Knowledge, Pair, by_position
from idcontrol.identify.regression.long_arx import LongARX, default_order
from idcontrol.identify.regression.repeated_inputs import repeat_correlations

_SAMPLES_FOR_STARTS = 20_000
_LONG_GAP = 10
_HELD_OUT_STRETCHES = 4
_RARE, _FREQUENT = 8, 0.8  # the least rows between rare readings, and the least share of rows with frequent ones
AT_REST = (
    "The record was assumed to start at rest, since no output moves before the first step. "
    "Confirm that with at_rest=True, or deny it with at_rest=False."
)
IN_MOTION = (
    "An output moves before the first step, so the response is hard to tell from a transient of the start. "
    "If the plant was at rest, give at_rest=True. If not, add a step back."
)
_FEWEST_SAMPLES = 4
_SMALLEST_SPAN, _LARGEST_SPAN = 1e-60, 1e60  # a fit takes up to fourth powers of the signals, which must not overflow


class TrainingSet:
    """Records as deviations from their common mean, from a known operating point, or from their state of rest.

    `at_rest=None` lets the records tell whether they start at rest.
    """

    def __init__(
        self,
        data: Data | Sequence[Data],
        operating_point: tuple[ArrayLike, ArrayLike] | None = None,
        at_rest: bool | None = False,
        known: Knowledge | None = None,
    ) -> None:
        self.records, self.known = as_records(data), known or {}
        first = self.records[0]
        self.dt, self.nu, self.ny = first.dt, first.u.shape[1], first.y.shape[1]
        self.operating_point = point = checked_operating_point(operating_point, first)
        if at_rest not in (None, True, False):
            raise ArgumentError(f"at_rest must be True, False or None, not {at_rest!r}.")
        self.at_rest = all(starts_at_rest(r, point) for r in self.records) if at_rest is None else bool(at_rest)
        self.assumptions = [AT_REST] if self.at_rest and at_rest is None else []
        if at_rest is None and all(steps_once_in_motion(record, point) for record in self.records):
            self.assumptions = [IN_MOTION]
        u, y = (np.vstack([getattr(record, name) for record in self.records]) for name in "uy")
        self.samples, self.observed = len(y), np.count_nonzero(~np.isnan(y), axis=0)
        self.complete = bool((self.observed == self.samples).all())
        if self.at_rest and point is not None:
            u = np.vstack([point[0], u])
        _refuse_constant(u, y, self.observed, first)
        self.u_centre, self.u_scale = u.mean(axis=0), u.std(axis=0)
        self.y_centre = y.mean(axis=0) if self.complete else np.nanmean(y, axis=0)
        self.y_scale = y.std(axis=0) if self.complete else np.nanstd(y, axis=0)
        _refuse_collinear((u - self.u_centre) / self.u_scale, first.input_names, "Input", "Move them independently")
        if self.complete:
            _refuse_collinear((y - self.y_centre) / self.y_scale, first.output_names, "Output", "Use other sensors")
        self.shared: dict[Hashable, Any] = {}
        """What a criterion has derived from the records, for further fits to them."""
        if point is not None:
            self.u_centre, self.y_centre = point
        origins = [record.u[0] if self.at_rest and point is None else self.u_centre for record in self.records]
        self.u = [record.u - origin for record, origin in zip(self.records, origins, strict=True)]
        self.y = [record.y - self.y_centre for record in self.records]
        if self.at_rest:
            self.u_centre = np.average(origins, axis=0, weights=list(map(len, self.records)))
            self.u_scale = np.sqrt(np.mean(np.vstack(self.u) ** 2, axis=0))

    @property
    def level_known(self) -> bool:
        """Whether an operating point was given."""
        return self.operating_point is not None

    @property
    def in_motion(self) -> bool:
        """Whether a test of few steps seems to start in motion, which leaves its response poorly determined."""
        return not self.at_rest and any(start_of(item, self.operating_point) == "in motion" for item in self.records)

    def on(self, records: Sequence[Data]) -> TrainingSet:
        """Other records of the same signals, under the same assumptions."""
        other = TrainingSet(records, self.operating_point, self.at_rest, self.known)
        other.assumptions = self.assumptions
        return other

    def part(self, inputs: Sequence[int], outputs: Sequence[int]) -> TrainingSet:
        """The same for some of the signals. An input beyond the last is an output, with its gaps interpolated."""
        point = self.operating_point and (
            np.append(self.u_centre, self.y_centre)[list(inputs)],
            self.y_centre[list(outputs)],
        )
        other = TrainingSet([_part(r, inputs, outputs) for r in self.records], point, self.at_rest, self.known)
        other.assumptions = self.assumptions
        return other

    def knowing(self, known: Knowledge) -> TrainingSet:
        """The same, with these statements binding every fit to it."""
        other = copy.copy(self)
        other.known, other.shared = known, {}
        return other if known or self.known else self

    @property
    def pairs(self) -> dict[tuple[int, int], Pair]:
        """What is known of these signals, by the positions of the output and the input."""
        return by_position(self.known, self.records[0].output_names, self.records[0].input_names)

    def of_output(self, output: int) -> TrainingSet:
        """All inputs and one output, with its values as they stand in `self.y`."""
        return self.part(range(self.nu), [output]).with_outputs([y[:, [output]] for y in self.y])

    def with_outputs(self, y: Sequence[Array]) -> TrainingSet:
        """The same with other values of `self.y`, about the same centre and missing in the same places."""
        changed = copy.copy(self)
        changed.y = list(y)
        changed.release_memory()
        return changed

    def release_memory(self) -> None:
        """Drop the arrays derived from the outputs. They are built again when they are needed."""
        for derived in ("scaled_in_full", "scaled", "long_arx"):
            vars(self).pop(derived, None)

    @property
    def longest(self) -> int:
        """The number of samples in the longest record."""
        return max(map(len, self.y))

    def require(self, method: object, parameters: int, reach: int, at_least: int = 0) -> None:
        """Refuse records too short for this many parameters and a model that looks `reach` samples back."""
        usable = min(sum(max(len(y) - reach, 0) for y in self.y), self.observed.min())
        needed = max(parameters // self.ny + 4, at_least)
        if usable < needed:
            raise DataError(
                f"Too few samples for {method}: its {parameters} parameters need at least {needed} after the "
                f"first {reach}, and there are {usable}. Lower the order or the delay, or record for longer."
            )

    @cached_property
    def scaled_in_full(self) -> list[tuple[Array, Array]]:
        """(u, y) of unit size, for methods with no filter: cut at long gaps, and interpolated over short ones."""
        pairs = [(u / self.u_scale, y / self.y_scale) for u, y in zip(self.u, self.y, strict=True)]
        if self.complete:
            return pairs
        pieces = [(u[rows], y[rows]) for u, y in pairs for rows in _between_long_gaps(y) if not self.at_rest]
        pairs = pieces if sum(len(y) for _, y in pieces) > self.observed.min() / 2 else pairs
        for column in (column for _, y in pairs for column in y.T):
            column[:] = bridged(column)
        return pairs

    @cached_property
    def scaled(self) -> list[tuple[Array, Array]]:
        """The same, cut to a length that is enough for starting values."""
        pairs = [self._after_a_rest(*pair) if self.at_rest else pair for pair in self.scaled_in_full]
        return [(u[rows], y[rows]) for u, y in pairs for rows in [self._informative(u)]]

    @cached_property
    def informative_rows(self) -> list[slice]:
        """Of each record: all rows, or as many as are enough for a first look."""
        return [self._informative(u) for u in self.u]

    def _informative(self, u: Array) -> slice:
        """The record's share of the samples for a start, from just before the inputs first move."""
        length = max(int(min(1.0, _SAMPLES_FOR_STARTS / self.samples) * len(u)), min(len(u), 2000))
        first_move = int(np.argmax((u[1:] != u[:-1]).any(axis=1))) if length < len(u) else 0
        begin = min(max(first_move - length // 10, 0), len(u) - length)
        return slice(begin, begin + length)

    def _after_a_rest(self, u: Array, y: Array) -> tuple[Array, Array]:
        """With rows of rest ahead. Regressions spend the first rows on their lags, and would lose the step."""
        rows, before = max(len(y) // 4, _LONG_GAP), max(int(np.argmax(u.any(axis=1))), 1)
        level = np.zeros(self.ny) if self.level_known else y[:before].mean(axis=0)
        return np.pad(u, ((rows, 0), (0, 0))), np.vstack([np.tile(level, (rows, 1)), y])

    @property
    def frequent(self) -> list[int]:
        """The outputs that are measured in most rows."""
        return list(np.flatnonzero(self.observed > _FREQUENT * self.samples).tolist())

    @cached_property
    def intervals(self) -> Array:
        """The usual rows between the readings of each output that is rare beside a frequent one, and else 1."""
        rows = ([np.flatnonzero(~np.isnan(y[:, i])) for y in self.y] for i in range(self.ny))
        usual = np.array([np.median(np.concatenate([[1], *map(np.diff, own)])) for own in rows])
        return np.where((usual >= _RARE) & bool(self.frequent), usual, 1.0)

    @cached_property
    def input_repeats(self) -> Array:
        """By input and lag, how closely another input repeats its moves."""
        return repeat_correlations(self.u)

    @cached_property
    def long_arx(self) -> LongARX:
        """A high-order ARX model of the scaled records."""
        return LongARX(self.scaled, default_order(self.scaled))


def held_out_rows(training: TrainingSet) -> list[Array]:
    """A quarter of each record, in stretches spread over it, since inputs are often tested one after another.

    They are placed by the share of the readings so far. A stretch right after an early gap would be predicted from an
    initial state that no fitted row determines.
    """
    return [(_share_read(y) * _HELD_OUT_STRETCHES - 0.6) % 1 < 0.25 for y in training.y]


def _share_read(y: Array) -> Array:
    """For each row, the least share of any output's readings that comes before it."""
    rows = np.arange(len(y))
    readings = [rows[seen] for seen in ~np.isnan(y.T) if seen.any()] or [rows]
    return np.min([np.interp(rows, at, np.arange(len(at)) / len(at), right=1.0) for at in readings], axis=0)


def checked_operating_point(point: tuple[ArrayLike, ArrayLike] | None, record: Data) -> tuple[Array, Array] | None:
    """(u_op, y_op) as one finite number for each signal of the record."""
    if point is None:
        return None
    if not isinstance(point, tuple | list) or len(point) != 2:
        raise ArgumentError("operating_point must be the pair (u_op, y_op).")
    return (
        per_signal("u_op", finite("u_op", point[0]), record.u.shape[1], "input"),
        per_signal("y_op", finite("y_op", point[1]), record.y.shape[1], "output"),
    )


def _part(record: Data, sources: Sequence[int], outputs: Sequence[int]) -> Data:
    if max(sources, default=-1) < record.u.shape[1]:
        return record.part(sources, outputs)
    u, names = np.hstack([record.u, record.y])[:, list(sources)], record.input_names + record.output_names
    return record.part([], outputs).replace(u=bridged(u), input_names=[names[j] for j in sources])


def _between_long_gaps(y: Array) -> list[slice]:
    """The stretches of some length in which no output is missing for long."""
    usable = np.ones(len(y) + 2, dtype=bool)
    usable[[0, -1]] = False
    for missing in np.isnan(y).T:
        for start, end in np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2):
            usable[start + 1 : end + 1] &= end - start <= _LONG_GAP
    stretches = np.flatnonzero(np.diff(usable)).reshape(-1, 2).tolist()
    return [slice(start, end) for start, end in stretches if end - start >= 4 * _LONG_GAP]


def _refuse_constant(u: Array, y: Array, observed: Array, named: Data) -> None:
    if len(y) < _FEWEST_SAMPLES:
        raise DataError(f"Too few samples: the record has {len(y)}. Arrays are shaped (samples, signals).")
    for name, count in zip(named.output_names, observed, strict=True):
        if count == 0:
            raise DataError(f"Output {name!r} has no measurement at all. Leave it out.")
    for kind, names, signals in (("Input", named.input_names, u), ("Output", named.output_names, y)):
        for name, column in zip(names, signals.T, strict=True):
            low, high = np.fmin.reduce(column), np.fmax.reduce(column)
            if high - low <= 1e-14 * abs(high):
                raise DataError(
                    f"{kind} {name!r} is constant, so the record tells nothing about it. "
                    "Leave it out, or record a test in which it moves."
                    + " If it stepped in the very first row, give the values before that in operating_point=."
                    * (kind == "Input")
                )
            if not _SMALLEST_SPAN < high - low < _LARGEST_SPAN:
                raise DataError(f"{kind} {name!r} spans {high - low:.3g}. Remove sentinel values or change its unit.")


def _refuse_collinear(unit: Array, names: Sequence[str], kind: str, remedy: str) -> None:
    if len(names) < 2:
        return
    sizes, directions = np.linalg.eigh(unit.T @ unit / len(unit))
    if sizes[0] < 1e-12:
        tied = ", ".join(repr(name) for name, share in zip(names, directions[:, 0], strict=True) if abs(share) > 1e-3)
        raise DataError(f"{kind}s {tied} are collinear, so they cannot be told apart. {remedy}, or leave one out.")
