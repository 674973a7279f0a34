"""Signs of bad data that show without a model.

They are suspicions, and finding them alters nothing. `identify/cleaning` judges them against the rest of the record.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.codes import is_code
from idcontrol.data.faults import LONGEST_SPIKE, Fault
from idcontrol.data.range_ends import censored, unwrapped, wraps

FROZEN_ROWS = 15
_CONTEXT = 10  # rows that show how a signal moved beside a constant run
_FAR = 20  # times the range of all other values
_FEWEST_REPORTS = 12  # changes of value, below which no rhythm or dead band can be told from chance
_MOST = 0.8  # the share of cases that must keep to a pattern, since a logger's clock slips and a spike may be real
_CHANCE = 0.01  # that faults follow an input's moves by coincidence
_ENOUGH_STRETCHES, _ENOUGH_ROWS = 100, 10_000
_MOVE = 0.05  # of an input's range: a smaller change is noise
_OFF_GRID, _OFF_GRID_CHANGES = 0.1, 0.4  # of a step, and of the changes: half of what arbitrary amounts would give
_NEAR_BAND, _NEAR_BAND_CHANGES = 1.5, 0.25  # a dead band is often exceeded only just
_NARROWEST_BAND, _WIDEST_BAND = 1e-6, 0.25  # of the range: outside these are rounding and a signal that is switched
_STRAIGHT = 0.01  # of the sharpest bends, which allows for rounding in the exported values
_LONE_CORNERS = 0.3  # share of the bends that lie between two straight lines; on a curve none does
_WILD = 5  # times the departure from the running median that a tenth of the rows exceed, since noise has tails
_JUMP = 6  # times the upper quartile of the steps, which is 7 standard deviations of Gaussian ones
_ISOLATED = 4  # times the steps on either side, so that a fast response is no spike
_FEW_JUMPS = 10  # so many are never common
_MOVING = 1.9  # steps of the sensor in each sample: a slower signal may rest on one value by rounding


def find_faults(u: Array, y: Array, input_names: Sequence[str], output_names: Sequence[str]) -> list[Fault]:
    """What looks wrong with each signal."""
    with np.errstate(all="ignore"):  # a wild value may overflow a difference, which then rightly counts as large
        faults = [
            *(fault for values, name in zip(u.T, input_names, strict=True) for fault in _input_faults(values, name)),
            *(fault for values, name in zip(y.T, output_names, strict=True) for fault in _output_faults(values, name)),
        ]
        return [f for f in faults if f.is_code or f.signal not in output_names or not _follows_moves(f, u)]


def _follows_moves(fault: Fault, u: Array) -> bool:
    """Whether a fault begins at one lag after an input's moves, beyond chance: then it is the plant's own answer."""
    if fault.kind not in ("spike", "sentinel", "frozen", "held"):
        return False
    starts = fault.stretches[:_ENOUGH_STRETCHES, 0]
    for values in u.T:
        moved = np.abs(np.diff(values, prepend=values[0])) > _MOVE * np.ptp(values)
        earlier = np.maximum(starts[:, None] - np.arange(2 * _CONTEXT), 0)
        lag = int(moved[earlier].sum(axis=0).argmax())
        hits, tries = int(moved[earlier[:, lag]].sum()), (lag + 1) * u.shape[1]
        if hits > _MOST * len(starts) and tries * moved.mean() ** hits < _CHANCE * 2.0 ** -(_MOST * len(starts)):
            return True
    return False


def _input_faults(values: Array, name: str) -> list[Fault]:
    """Sentinels and wild values. Steps, pulses and long rests are what an input is meant to hold."""
    faults, rows = _sentinels(values, name, codes_only=True)
    if len(rows) <= FROZEN_ROWS:
        return faults
    wild = rows[_wild(values[rows] if faults else values)]
    return [*faults, Fault("spike", name, wild, values[wild[0]])] if len(wild) else faults


def _output_faults(values: Array, name: str) -> list[Fault]:
    """Sentinels, wraps, held or compressed values, the ends of the sensor's range, spikes and a frozen sensor."""
    faults, rows = _sentinels(values, name, codes_only=False)
    if len(rows) <= FROZEN_ROWS or np.ptp(values := values[rows] if len(rows) < len(values) else values) == 0:
        return faults
    if wrap := wraps(values):
        faults.append(Fault("wrapped", name, rows[wrap.rows], wrap.period))
        values = unwrapped(values, wrap.period)
    fresh = np.append(True, values[1:] != values[:-1])
    if fresh.mean() < _MOST and (period := _reporting_period(np.flatnonzero(fresh)[1:])):
        places = np.arange(len(values))
        since_change = places - np.maximum.accumulate(np.where(fresh, places, 0))
        # A report may equal the last one, but a report that comes a sample late is not two of them.
        fresh |= (since_change % period == 0) & ~np.append(fresh[1:], False) & (places > places[fresh][1])
        faults.append(Fault("held", name, rows[~fresh], period * np.median(np.diff(rows))))
        values, rows = values[fresh], rows[fresh]
    elif compression := _compression(values, name, rows):
        faults.append(compression)
    steps = np.diff(values)
    resolution = max(np.abs(steps).min(where=steps != 0, initial=np.inf), 1e-9 * np.ptp(values))
    ends = censored(values, resolution)
    frozen = np.setdiff1d(_frozen(steps, resolution), np.concatenate([[], *ends])).astype(int)
    spikes = np.union1d(_spikes(steps, resolution), _wild(values))
    for kind, found in (*(("censored", end) for end in ends), ("spike", spikes), ("frozen", frozen)):
        faults += [Fault(kind, name, rows[found], values[found[0]])] if len(found) else []
    return faults


def _sentinels(values: Array, name: str, codes_only: bool) -> tuple[list[Fault], Array]:
    """Extreme values that stand apart from all others, and the rows of the other measurements.

    A step from rest also stands apart, so a value at an end of the record counts only if it is a usual error code.
    """
    faults, rows = [], np.flatnonzero(~np.isnan(values))
    while len(rows) > 2:
        known = values[rows] if len(rows) < len(values) else values
        for extreme in sorted((known.min(), known.max()), key=abs, reverse=True):
            same = known == extreme
            code = bool(is_code(extreme))
            stray = not (codes_only or same[0] or same[-1]) and np.count_nonzero(same) > LONGEST_SPIKE
            if not (code or stray) or len(rest := known[~same]) < 2:
                continue
            span, gap = np.ptp(rest), np.abs(rest - extreme).min()
            if span > 0 and ((code and gap > 2 * span) or (stray and gap > _FAR * span)):
                break
            if (
                code
                and (others := rest[(rest > rest.min()) & (rest < rest.max())]).size
                and gap > _FAR * np.ptp(others) > 0
            ):
                break  # a second sentinel at the other extreme widens the span
        else:
            break
        faults.append(Fault("sentinel", name, rows[same], float(extreme)))
        rows = rows[~same]
    return faults, rows


def _reporting_period(changes: Array) -> int:
    """The samples between an analyser's reports, or 0 if the changes keep to no such rhythm."""
    gaps = np.diff(changes)
    period = int(np.median(_some(gaps))) if len(gaps) >= _FEWEST_REPORTS else 0
    return period if period > 1 and np.mean(np.abs(gaps - period) <= period // 8) > _MOST else 0


def _compression(values: Array, name: str, rows: Array) -> Fault | None:
    """A dead band, which holds a value until it is off by so much, or straight lines between stored values."""
    values, every = values[: 10 * _ENOUGH_ROWS], values  # a historian treats all of a record alike
    steps = np.diff(values)
    changes = steps[steps != 0]
    if len(changes) < _FEWEST_REPORTS:
        return None
    if len(changes) < _MOST * len(steps):
        band = np.abs(changes).min()
        multiples = np.abs(changes) / band
        # A coarse sensor moves by whole multiples of its smallest step. A dead band is exceeded by any amount.
        off_grid = np.mean(np.abs(multiples - np.rint(multiples)) > _OFF_GRID) > _OFF_GRID_CHANGES
        just_beyond = np.mean(multiples < _NEAR_BAND) > _NEAR_BAND_CHANGES
        if off_grid and just_beyond and _NARROWEST_BAND < band / np.ptp(values) < _WIDEST_BAND:
            return Fault("dead band", name, rows[1:][every[1:] == every[:-1]], float(band))
        return None
    bends = np.abs(np.diff(steps))
    straight = bends < (least := _STRAIGHT * np.quantile(_some(bends), 0.98))
    if straight.mean() <= 0.5:
        return None
    corners = ~straight[1:-1] & straight[:-2] & straight[2:]
    turns = np.count_nonzero(np.diff(np.sign(changes)))
    lone_corners = corners.sum() >= max(_FEWEST_REPORTS, _LONE_CORNERS * np.count_nonzero(~straight))
    # The ramps of an integrating plant have as many slopes as its input has levels, and these have all slopes.
    many_slopes = len(np.unique(np.round(changes / np.abs(changes).max(), 2))) > _FEWEST_REPORTS
    if lone_corners and turns >= _FEWEST_REPORTS and many_slopes:
        return Fault("interpolated", name, rows[1:-1][np.abs(np.diff(every, 2)) < least], float(straight.mean()))
    return None


def _wild(values: Array) -> Array:
    """The rows of brief excursions that lie further from the signal's range than that is wide."""
    # A measured signal may glitch for a while, but in one that was stepped a longer pulse is part of the test.
    longest = LONGEST_SPIKE if np.count_nonzero(values[1:] == values[:-1]) > (len(values) - 1) / 2 else _CONTEXT

    def running_median(rows: Array) -> Array:
        last, around = len(values) - 1, np.abs(rows[:, None] + np.arange(-longest, longest + 1))
        return np.partition(values[last - np.abs(last - around)], longest, axis=1)[:, longest]

    smooth = running_median(np.arange(0, len(values), len(values) // _ENOUGH_ROWS | 1))
    low, high, usual = smooth.min(), smooth.max(), np.quantile(np.abs(_some(values) - smooth), 0.9)
    if high == low:
        return np.empty(0, dtype=int)
    rows = np.flatnonzero((values > 2 * high - low) | (values < 2 * low - high))
    return rows[np.abs(values[rows] - running_median(rows)) > _WILD * usual]


def _some(values: Array) -> Array:
    """Enough for a quantile, since sorting a long record takes longer than reading it."""
    return values[:: len(values) // _ENOUGH_ROWS | 1]


def _spikes(steps: Array, resolution: float) -> Array:
    """The rows of short excursions: a jump, and one back, with far smaller steps on both sides."""
    least = _JUMP * max(np.quantile(np.abs(_some(steps)), 0.75), resolution)
    if not len(jumps := np.flatnonzero((steps > least) | (steps < -least)) + 2):
        return jumps
    padded = np.pad(steps, (2, 2 + LONGEST_SPIKE))
    sizes, widths = np.abs(padded[jumps]), np.zeros(len(jumps), dtype=int)
    for width in range(LONGEST_SPIKE, 0, -1):
        out, back = padded[jumps], padded[jumps + width]
        around = np.abs([padded[jumps + shift] for shift in (-2, -1, *range(1, width), width + 1, width + 2)])
        widths[(np.abs(out + back) < sizes / 3) & (sizes > _ISOLATED * around.max(axis=0))] = width
    # Where jumps are common, as when a fast plant follows a binary input, a spike must stand out from them too.
    if len(jumps) > max(_FEW_JUMPS, min(len(steps) / 10, 3 * int(np.count_nonzero(widths)))):
        widths[sizes <= 2 * np.median(sizes)] = 0
    return np.unique(np.concatenate([jumps[widths > offset] - 1 + offset for offset in range(LONGEST_SPIKE)]))


def _frozen(steps: Array, resolution: float) -> Array:
    """The rows of constant runs that neither settling nor a coarse sensor explains."""
    runs = np.flatnonzero(np.diff(steps == 0, prepend=False, append=False)).reshape(-1, 2)
    rows: list[int] = []
    for start, stop in runs[runs[:, 1] - runs[:, 0] + 1 >= FROZEN_ROWS].tolist():
        if start < _CONTEXT:  # a simulated plant rests exactly until its test begins
            continue
        before, after = steps[start - _CONTEXT : start], np.abs(steps[stop : stop + _CONTEXT])
        pace = np.median(np.abs(before))
        if pace < _MOVING * resolution or np.count_nonzero(before) < _CONTEXT - 2:
            continue
        noisy = np.count_nonzero(np.diff(np.sign(before[before != 0]))) >= 2
        catches_up = len(after) > 1 and after[0] > 3 * max(pace, after[1:].max()) and after[1:].all()
        if noisy or catches_up:
            rows += range(start, stop + 1)
    return np.array(rows, dtype=int)
