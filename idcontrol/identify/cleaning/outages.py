"""Outages, in which the inputs may have moved unseen, and the pieces into which they cut a record.

The plant's state after an outage is unknown. An integrator or a resonance never forgets that, so leaving out further
rows does not help. The rest of the record needs a first state of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from idcontrol.data.faults import LONGEST_SPIKE, Fault
from idcontrol.data.places import Places
from idcontrol.data.record import Data
from idcontrol.identify.cleaning.hypotheses import FEWEST_SAMPLES

_LIKELY = 0.5  # moves that an input would make during an outage at its usual pace
_MOST_CUTS = 12  # of one record; each adds a first state to every fit


def outages(record: Data) -> list[slice]:
    """The long gaps in all outputs through which every input stands still, although one has probably moved.

    A reader fills lost rows in this way. The usual gaps between an analyser's readings are no outages.
    """
    read = np.flatnonzero(~np.isnan(record.y).all(axis=1))
    if len(read) < 2 or not record.u.size:
        return []
    moves, steps = np.diff(record.u, axis=0) != 0, np.diff(read)
    pace, long = moves.mean(axis=0).max(), np.flatnonzero(steps - 1 > LONGEST_SPIKE * np.median(steps))
    return [
        slice(last + 1, first)
        for last, first in zip(read[long].tolist(), read[long + 1].tolist(), strict=True)
        if not moves[last : first - 1].any() and (moves[first - 1].any() or pace * (first - last) > _LIKELY)
    ]


def describe_outages(by_record: Sequence[Sequence[slice]]) -> list[str]:
    """A sentence for each record that has any."""
    sentences = []
    for number, gaps in enumerate(by_record):
        if gaps:
            opening = f"In record {number}, no" if len(by_record) > 1 else "No"
            starts = Places("sample", np.array([gap.start for gap in gaps])).name()
            sentences.append(
                f"{opening} output was read for up to {max(gap.stop - gap.start for gap in gaps)} rows from {starts}. "
                "The inputs may have moved unseen, so the fits do not rely on them there."
            )
    return sentences


def cuts(record: Data, gaps: Sequence[slice]) -> list[int]:
    """The ends of the longest `gaps`, as far as they leave pieces with enough readings."""
    read, chosen = np.cumsum(np.append(0, ~np.isnan(record.y).all(axis=1))), list[int]()
    for gap in sorted(gaps, key=lambda gap: gap.start - gap.stop):
        if np.abs(read[[0, -1, *chosen]] - read[gap.stop]).min() >= FEWEST_SAMPLES:
            chosen.append(gap.stop)
    return sorted(chosen[:_MOST_CUTS])


def cut_at(record: Data, rows: Sequence[int]) -> list[Data]:
    return [record[start:stop] for start, stop in pairwise([0, *rows, len(record)])] if rows else [record]


def cut_like(records: Sequence[Data], pieces: Sequence[Data]) -> list[Data]:
    """The records, cut where other versions of them were cut into these `pieces`."""
    starts = _edges(pieces)
    return [
        piece
        for record, (first, end) in zip(records, pairwise(_edges(records)), strict=True)
        for piece in cut_at(record, [row - first for row in starts if first < row < end])
    ]


def regrouped(faults: Sequence[Sequence[Fault]], old: Sequence[Data], new: Sequence[Data]) -> list[list[Fault]]:
    """The faults of the `old` records as those of `new` ones, which divide the same rows in another way."""
    placed = [(fault, fault.rows + first) for own, first in zip(faults, _edges(old), strict=False) for fault in own]
    return [
        [
            replace(fault, rows=inside - first)
            for fault, rows in placed
            if len(inside := rows[(first <= rows) & (rows < end)])
        ]
        for first, end in pairwise(_edges(new))
    ]


def _edges(records: Sequence[Data]) -> list[int]:
    return list(np.cumsum([0, *map(len, records)]).tolist())
