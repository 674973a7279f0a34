"""Statements about pairs of an output and an input."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike as OsPath
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import signal_indices
from idcontrol._files import PathLike
from idcontrol._settings import Settings
from idcontrol._toml import read_toml
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, FormatError, suggest

FORMAT_VERSION = 1
QUANTITIES = ("gain", "time_constant", "dead_time")
_WHOLE = 1e-9  # samples, by which a dead time may miss a whole number through rounding


class Range(NamedTuple):
    low: float = -np.inf
    high: float = np.inf

    def __bool__(self) -> bool:
        """Whether it rules anything out."""
        return bool(np.isfinite(self).any())

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{self.low:.4g}"
        if np.isfinite(self).all():
            return f"{self.low:.4g} to {self.high:.4g}"
        return f"at least {self.low:.4g}" if np.isfinite(self.low) else f"at most {self.high:.4g}"

    @classmethod
    def of(cls, ends: Sequence[float | None] | None) -> Range:
        """From (low, high), with None for no bound."""
        return cls(*(float(side if end is None else end) for end, side in zip(ends or cls(), cls(), strict=True)))

    def within(self, other: Range) -> Range:
        return Range(max(self.low, other.low), min(self.high, other.high))

    @property
    def size(self) -> float:
        """The largest finite end; zero if it states only a sign."""
        return max((abs(end) for end in self if np.isfinite(end)), default=0.0)


class Pair(NamedTuple):
    """All that is known of one pair. Times are in the record's unit."""

    gain: Range = Range()
    time_constant: Range = Range()
    dead_time: Range = Range()
    integrates: bool | None = None

    @property
    def absent(self) -> bool:
        return self.gain == (0, 0)

    @property
    def acts(self) -> bool:
        """Whether the gain is surely not zero."""
        return self.gain.low > 0 or self.gain.high < 0

    @property
    def may_integrate(self) -> bool:
        """A size of the gain or a time constant says that the pair settles, unless it is stated to integrate."""
        return not (self.gain.size or self.time_constant) if self.integrates is None else self.integrates

    def first_lags(self, dt: float) -> tuple[int, float]:
        """The earliest and the latest sample at which a step can first show."""
        low, high = np.floor(np.array(self.dead_time) / dt + _WHOLE) + 1
        return int(low) if self.dead_time.low > 0 else 0, high


Knowledge = Mapping[tuple[str, str], Pair]
"""By the names of the output and the input."""

Stated = float | tuple[float | None, float | None] | None


@dataclass(frozen=True, repr=False)
class Known(Settings):
    """What is known of the response of one output to one input, for `known=` of `fit`, `select` and `design`.

    A number fixes a value. (low, high) bounds it, with None for no bound. Times are in the record's unit.

    Parameters
    ----------
    output, input : name or index
    gain : optional
        The steady change of the output for a unit step; where the pair integrates, its slope. 0 means no effect at all.
    time_constant : optional
        The time from the end of the dead time until the step response reaches 63 %.
    dead_time : optional
        The time before the output begins to answer.
    integrates : bool, optional
        Whether a step makes the output ramp, as a level does.
    sign : {1, -1}, optional
        Of the gain; for an unstable pair, the direction in which it runs away.

    Examples
    --------
    >>> idc.fit(data, idc.StateSpace(3), known=[idc.Known("y1", "u1", gain=2)]).model.gain.round(9)
    array([[2.]])
    """

    output: str | int
    input: str | int
    gain: Stated = None
    time_constant: Stated = None
    dead_time: Stated = None
    integrates: bool | None = None
    sign: int | None = None

    def __post_init__(self) -> None:
        if self._pair() == Pair():
            raise ArgumentError(f"{self} states nothing. Give a gain, sign, time_constant, dead_time or integrates.")

    def _pair(self) -> Pair:
        gain, time_constant, dead_time = (self._range(name) for name in QUANTITIES)
        if self.sign not in (None, 1, -1) or self.integrates not in (None, True, False):
            raise ArgumentError(f"In {self}, sign must be 1 or -1, and integrates True or False.")
        if time_constant.high <= 0 or dead_time.high < 0 or -np.inf < min(time_constant.low, dead_time.low) < 0:
            raise ArgumentError(f"In {self}, a time constant must be positive, and a dead time at least 0.")
        by_sign = {None: Range(), 1: Range(low=0.0), -1: Range(high=0.0)}[self.sign]
        return _combined(Pair(gain, time_constant, dead_time, self.integrates), Pair(by_sign), repr(self))

    def _range(self, name: str) -> Range:
        given = getattr(self, name)
        ends = tuple(given) if isinstance(given, list | tuple | np.ndarray) else (given, given)
        if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
            low, high = Range.of(ends)
            if low <= high and low < np.inf and high > -np.inf:
                return Range(low, high)
        raise ArgumentError(f"In {self}, {name} must be a finite number, or (low, high) with the lower one first.")


Statements = Known | Iterable[Known] | PathLike | None


def knowledge_of(known: Statements, record: Data) -> Knowledge:
    """The statements, or those of a file, checked against a record's signals and against each other."""
    found: dict[tuple[str, str], Pair] = {}
    for item in as_statements(known):
        (i,), (j,) = (
            signal_indices(f"The {kind} of {item}", [getattr(item, kind)], getattr(record, f"{kind}_names"))
            for kind in ("output", "input")
        )
        names = record.output_names[i], record.input_names[j]
        found[names] = _combined(found.get(names, Pair()), item._pair(), f"What is known of {pair_name(*names)}")
    return found


def as_statements(known: Statements) -> list[Known]:
    if isinstance(known, str | OsPath):
        return _read(known)
    listed = [] if known is None else list(known) if isinstance(known, Iterable) else [known]
    if not all(isinstance(item, Known) for item in listed):
        raise ArgumentError(f'known must be a list such as [Known("level", "feed", sign=1)], or a file, not {known!r}.')
    return listed


def from_tables(tables: Any, place: str) -> list[Known]:
    """From the tables of a TOML file, in which inf and -inf stand for no bound."""
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise FormatError(f"{place} needs a [[known]] table for each pair.")
    return [from_table(table, f"{place}[{number}]") for number, table in enumerate(tables)]


def from_table(table: Mapping[str, Any], place: str, **pair: str) -> Known:
    """From one such table. It names the output and the input, unless they are given as the `pair`."""
    names = [item.name for item in fields(Known) if item.name not in pair]
    for key in table.keys() - names:
        raise FormatError(f"{place}.{key} is not a known key. {suggest(key, names)}")
    if not {"output", "input"} <= table.keys() | pair.keys():
        raise FormatError(f"{place} needs the names of an output and an input.")
    try:
        return Known(**{**table, **pair})
    except ArgumentError as cause:
        raise FormatError(f"{place}: {cause}") from None


def by_position(known: Knowledge, outputs: Sequence[str], inputs: Sequence[str]) -> dict[tuple[int, int], Pair]:
    """The statements about these signals."""
    return {(outputs.index(y), inputs.index(u)): pair for (y, u), pair in known.items() if y in outputs and u in inputs}


def pair_name(output: str, source: str) -> str:
    return f"the response of {output!r} to {source!r}"


def _read(path: PathLike) -> list[Known]:
    content = read_toml(path, "known=", FORMAT_VERSION, assumed=FORMAT_VERSION)
    for key in content.keys() - {"known"}:
        raise FormatError(f"{path}: {key} is not a known key. Begin each pair with [[known]].")
    return from_tables(content.get("known"), f"{path}: known")


def _combined(first: Pair, second: Pair, what: str) -> Pair:
    ranges = [getattr(first, name).within(getattr(second, name)) for name in QUANTITIES]
    both = Pair._make([*ranges, second.integrates if first.integrates is None else first.integrates])
    only_zero = both.absent and not (first.absent or second.absent)
    if any(low > high for low, high in ranges) or only_zero or {first.integrates, second.integrates} >= {True, False}:
        raise ArgumentError(f"{what} is impossible, since its parts exclude each other. Correct one of them.")
    if (both.absent and (both.time_constant or both.dead_time or both.integrates)) or (
        both.integrates and both.time_constant
    ):
        raise ArgumentError(
            f"{what} is impossible: a pair with a gain of 0 has no dynamics, and one that integrates no time constant."
        )
    return both
