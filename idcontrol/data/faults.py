"""What can be wrong with a signal of a record, and how that is put into words."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.codes import is_code
from idcontrol.data.notes import FaultNote
from idcontrol.data.places import Places

LONGEST_SPIKE = 3
_MANY_HOLDS = 50  # under a dead band: the stored values between so many are enough for a model
_MOST_NAMED = 5  # signals in one sentence
_KINDS = {
    "sentinel": "values that look like a code for a failed reading",
    "spike": "spikes",
    "frozen": "stretches that look frozen",
    "censored": "values that stay at the end of a range",
    "wrapped": "jumps like those of an angle that wraps around",
    "upset": "upsets that no input explains",
    "noisy": "stretches that are far more disturbed than usual",
    "held": "values that are held, as between an analyser's reports",
    "dead band": "signs of a historian's dead-band compression",
    "interpolated": "straight lines between a few values, as after a historian's compression",
}
_REMEDIES = {
    "sentinel": "if that number marks a failed reading, name it in missing= or make it NaN",
    "spike": "if that number marks a failed reading, name it in missing= or make it NaN",
    "held": "make the repeats NaN, or they will pass for a dead time",
    "dead band": "fast dynamics and the noise are lost, so export uncompressed values if you can",
    "interpolated": "fast dynamics and the noise are lost, so export uncompressed values if you can",
    "censored": "if the plant went further, make those rows NaN, or the gain will come out too small",
    "wrapped": "unwrap it with numpy.unwrap, since no linear model follows such jumps",
}


@dataclass(frozen=True, eq=False)
class Fault:
    """Something wrong with one signal of a record.

    Attributes
    ----------
    kind : {"sentinel", "spike", "frozen", "censored", "wrapped", "upset", "noisy", "held", "dead band", "interpolated"}
    signal : str
    rows : array of int
        The samples that it affects.
    value : float
        The sentinel, the first bad value, the size of an upset, how many times larger the errors of a noisy stretch
        are, the samples between reports, the dead band, the end of a sensor's range, or the period of an angle.
    """

    kind: str
    signal: str
    rows: Array
    value: float

    @property
    def stretches(self) -> Array:
        """The first row and the row after the last of each unbroken stretch, shaped (stretches, 2)."""
        breaks = np.flatnonzero(np.diff(self.rows) > 1)
        return np.column_stack([self.rows[np.append(0, breaks + 1)], self.rows[np.append(breaks, -1)] + 1])

    @property
    def is_code(self) -> bool:
        """Whether this is a logger's code for a failed reading, which no model can explain."""
        return self.kind == "sentinel" and bool(is_code(self.value))

    @property
    def spoils_rows(self) -> bool:
        """Whether a fit does better without these rows.

        Values that a dead band holds pass for lag and dead time. But where few were stored, as in a step test, the
        holds are what shows the steady states.
        """
        return len(self.stretches) >= _MANY_HOLDS if self.kind == "dead band" else self.kind != "interpolated"

    def describe(self, places: Places | None = None) -> str:
        """A sentence without its full stop. Rows are counted from 0, unless `places` names them."""
        places = places or Places("sample", np.arange(self.rows[-1] + 1))
        starts, longest = places.name(self.stretches[:, 0]), int(np.diff(self.stretches).max())
        value = f"{'the first ' * (len(self.stretches) > 1)}reading {self.value:g}"
        found = {
            "sentinel": f"holds {self.value:g} for up to {longest} rows from {starts}",
            "spike": f"has a spike in {starts}, {value}",
            "frozen": f"looks frozen for up to {longest} rows from {starts}, {value}",
            "censored": f"stays at {self.value:g}, as at the end of its range, for up to {longest} rows from {starts}",
            "wrapped": f"jumps by {self.value:g} in {starts}, as an angle does that wraps around",
            "upset": f"has an upset of up to {self.value:+.3g} that no input explains, from {starts}",
            "noisy": f"is disturbed {self.value:.0f} times as much as usual for up to {longest} rows from {starts}",
            "held": f"holds each value for {self.value:g} samples, as an analyser does between its reports",
            "dead band": f"changes only by {self.value:.2g} or more, as under a historian's dead-band compression",
            "interpolated": "runs in straight lines between a few values, as after a historian's compression",
        }
        kind = "spike" if self.kind == "sentinel" and longest <= LONGEST_SPIKE else self.kind
        return f"{self.signal!r} {found[kind]}"


def by_kind(faults: Iterable[Fault]) -> list[list[Fault]]:
    """Group faults by their kind, in the order in which the kinds first occur."""
    groups = defaultdict[str, list[Fault]](list)
    for fault in faults:
        groups[fault.kind].append(fault)
    return list(groups.values())


def summarise(alike: Sequence[Fault], places: Places | None = None) -> str:
    """Describe faults of one kind in a sentence without its full stop. One has its rows named, and several counted."""
    if len(alike) == 1:
        return alike[0].describe(places)
    rows = Counter[str]()
    for fault in alike:
        rows[repr(fault.signal) + f" at {fault.value:g}" * (fault.kind == "sentinel")] += len(fault.rows)
    counts = [f"{signal} ({count} row{'s' * (count > 1)})" for signal, count in rows.most_common()]
    return f"There are {_KINDS[alike[0].kind]}, in {listed(counts)}"


def listed(items: Sequence[str]) -> str:
    """Join the first few items with commas, and count the rest."""
    return ", ".join(items[:_MOST_NAMED]) + f" and {len(items) - _MOST_NAMED} more" * (len(items) > _MOST_NAMED)


def fault_warnings(faults: Iterable[Fault], places: Places | None = None) -> list[str]:
    """Give one warning for each kind of fault, with its remedy, for where nothing is set aside."""
    messages = list[str]()
    for alike in by_kind(faults):
        where = ". The report of `inspect` shows the rows" * (len(alike) > 1)
        remedy = _REMEDIES.get(alike[0].kind, "leave those rows out with Data.exclude")
        messages.append(FaultNote(f"{summarise(alike, places)}{where}. Nothing was altered; {remedy}."))
    return messages
