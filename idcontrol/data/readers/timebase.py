"""From rows with times to evenly sampled stretches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.data.places import Places
from idcontrol.data.readers.interpolation import input_moves, output_between
from idcontrol.data.readers.table import Log
from idcontrol.errors import DataError

LONG_GAP = 20  # sample times
LONGEST_INTERPOLATION = 3  # sample times
_DRIFT_ROWS = 20  # over which the drift of a clock is judged
_SAME_RATE = 0.02  # a given dt may differ from the clock's by this share, as a nominal rate does from a real one
_ROUNDING = 1e-4  # of a sample: timestamps are written with few digits
_MOST_DRIFT = 0.75  # samples, over so many rows: beyond it a row belongs to another tick
_MOST_JITTER = 0.9  # samples, from the earliest row to the latest: each is then still nearest to its own tick
_MOST_CONFLICTS = 0.2  # share of rows that repeat a time with other values; with more, the clock is too coarse


@dataclass(frozen=True)
class Rows:
    """Times, inputs and outputs, and where they came from."""

    time: Array
    u: Array
    y: Array
    places: Places

    def __getitem__(self, rows: Array | slice) -> Rows:
        return Rows(self.time[rows], self.u[rows], self.y[rows], self.places[rows])


def put_in_order(rows: Rows, log: Log) -> Rows:
    """The rows by rising time, one for each instant."""
    steps = np.diff(rows.time)
    if (steps > 0).all():
        return rows
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        log.note("The newest row came first; the order was reversed.")
        rows = rows[::-1]
    if steps.any() and rows.time[0] == rows.time[1] and (np.abs(rows.u[1] - rows.u[0]) > 0).any():
        log.note("The first two rows share their time, before and after a step. The first was put one sample earlier.")
        earlier = rows.time[0] - np.quantile(np.abs(steps[steps != 0]), 0.5, method="lower")
        rows = Rows(np.append(earlier, rows.time[1:]), rows.u, rows.y, rows.places)
    late = rows.time < np.maximum.accumulate(rows.time)
    order = np.argsort(rows.time, kind="stable")
    rows, late = rows[order], late[order]
    steps, values = np.diff(rows.time), np.hstack([rows.u, rows.y])
    same = ((values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))).all(axis=1)
    copies, conflicts = (steps == 0) & same, (steps == 0) & ~same
    # A simulator writes one row before each step and one after it, with the same outputs. That is no rounded clock.
    at_a_step = (rows.y[1:] == rows.y[:-1]).all(axis=1) & (np.count_nonzero(steps == 0) < len(steps) / 2)
    # Late rows that fall between others, and not into holes, are a second run over the same times.
    crowded = (steps < np.quantile(steps, 0.75) / 2) & ~copies & (late[1:] != late[:-1])
    if np.count_nonzero(crowded) > 2:
        raise DataError(
            f"Time runs back over itself from {rows.places.unit} {rows.places.numbers[late].min()}. Save each "
            "experiment in its own file, give timezone= if the clock changed, or give dt= instead of time=."
        )
    if np.count_nonzero(conflicts & ~at_a_step) > max(2, _MOST_CONFLICTS * len(steps)):
        raise DataError(
            f"Rows with different values share their time in {rows.places.name(np.flatnonzero(conflicts) + 1)}. "
            "If the time column is rounded, give dt= instead of time=."
        )
    if (moved := late & np.append(True, ~copies)).any():
        log.warn(f"Time was out of order in {rows.places.name(moved)}; the rows were sorted.")
    if copies.any():
        log.warn(f"Dropped the duplicate {rows.places.name(np.flatnonzero(copies) + 1)}.")
    if conflicts.any():
        found = rows.places.name(np.flatnonzero(conflicts) + 1)
        log.warn(f"Duplicate time with other values in {found}; the later row was kept.")
    return rows[np.append(steps > 0, True)]


def sample_evenly(rows: Rows, dt: float | None, max_gap: float | None, log: Log) -> tuple[list[Rows], float]:
    """The stretches between long gaps, each on an even grid, and the sample time that they share."""
    steps = np.diff(rows.time)
    if not len(steps):
        raise DataError("The time column holds only one time. Choose another with time=, or give dt=.")
    usual = float(np.quantile(steps, 0.5, method="lower"))
    longest = LONG_GAP * max(usual, dt or 0) if max_gap is None else max_gap
    if longest < usual:
        raise DataError(f"max_gap={longest:g} is less than the sample time, {usual:g}. Give it in the unit of time.")
    # The margin keeps jitter and rounding from splitting a record at a step of just max_gap.
    breaks = steps > longest + usual / 2
    span = float(steps[~breaks].sum()) / min(usual, dt or usual)
    _limits.check_limit("The number of samples with the gaps filled", span, _limits.SAMPLES, "Give a smaller max_gap=.")
    stretches = _split(rows, breaks, log)
    regular = _regular_steps(steps[~breaks], usual)
    if regular is None:
        dt = dt or float(f"{max(np.median(steps[~breaks]), usual):.3g}")
        log.warn(
            f"The sampling is irregular, with steps from {steps.min():.4g} to {steps[~breaks].max():.4g}. Resampled to "
            f"dt={dt:g}: inputs held, outputs interpolated, or missing in gaps over {LONGEST_INTERPOLATION} samples."
        )
        return [_interpolate(stretch, dt) for stretch in stretches], dt
    counts = np.zeros(len(steps), dtype=np.int64)
    counts[~breaks] = regular
    measured, jitter = _sample_time(rows.time, counts)
    if dt is not None and abs(dt - measured) > _SAME_RATE * measured:
        raise DataError(f"dt={dt:g}, but the time column steps by {measured:g}. Leave dt= out, or give resample=.")
    dt = dt or measured
    if jitter > _ROUNDING * dt:
        log.note(f"The clock jitters by up to {jitter:.3g}; the rows were kept as they are, with dt={dt:g}.")
    if (gaps := np.flatnonzero(counts > 1)).size:
        log.warn(
            f"Gaps before {rows.places.name(gaps + 1)}: added {(counts[gaps] - 1).sum()} samples "
            "with missing outputs and held inputs."
        )
    slots = np.append(0, np.cumsum(counts))
    return [_fill(stretch, slots[np.searchsorted(rows.time, stretch.time[0]) :], dt) for stretch in stretches], dt


def _split(rows: Rows, breaks: Array, log: Log) -> list[Rows]:
    if not breaks.any():
        return [rows]
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(rows.time)]])
    lone = np.diff(edges) == 1
    if lone.any():
        log.warn(f"Dropped {rows.places.name(edges[:-1][lone])}, far in time from all other rows. See max_gap=.")
    starts, stops = edges[:-1][~lone], edges[1:][~lone]
    if len(starts) > 1:
        log.warn(
            f"A long gap before {rows.places.name(starts[1:])} splits the record into {len(starts)} experiments. "
            f"To keep one record, give max_gap={1.01 * np.diff(rows.time).max():.3g}."
        )
    return [rows[start:stop] for start, stop in zip(starts, stops, strict=True)]


def _regular_steps(steps: Array, usual: float) -> Array | None:
    """How many sample times each step lasts, or None if the clock does not keep to one rate."""
    single = np.abs(steps - usual) < usual / 2
    counts = np.rint(steps / steps[single].mean())
    # Small errors may add up slowly, as in a loop that sleeps, but not within a few rows.
    drift = np.append(0, np.cumsum(steps / steps[single].mean() - counts))
    window = min(_DRIFT_ROWS, len(steps))
    if counts.min() >= 1 and np.abs(drift[window:] - drift[:-window]).max() < _MOST_DRIFT:
        return counts
    if np.ptp(np.cumsum(steps / steps.mean() - 1)) < _MOST_JITTER and len(steps) > _DRIFT_ROWS:
        return np.ones(len(steps))
    return None


def _sample_time(time: Array, counts: Array) -> tuple[float, float]:
    """The mean step, with no more digits than the clock supports, and the largest departure from it."""
    single = counts == counts[counts > 0].min()
    steps = np.diff(time)[single] / counts[single]
    mean = float(steps.mean())
    jitter = float(np.abs(steps - mean).max())
    # Along an unbroken run the errors of the steps cancel, all but those of its two ends.
    runs = np.count_nonzero(~single) + 1
    doubt = (jitter + np.spacing(np.abs(time).max())) * runs / len(steps)
    rounded = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if abs(value - mean) <= doubt), jitter


def _fill(rows: Rows, slots: Array, dt: float) -> Rows:
    """Put each row in its slot; the slots between them repeat the inputs and have no outputs."""
    slots = slots[: len(rows.time)] - slots[0]
    if slots[-1] + 1 == len(slots):
        return rows
    held = rows[np.repeat(np.arange(len(slots)), np.diff(slots, append=slots[-1] + 1))]
    y = np.full(held.y.shape, np.nan)
    y[slots] = rows.y
    return Rows(rows.time[0] + dt * np.arange(len(y)), held.u, y, held.places)


def _interpolate(rows: Rows, dt: float) -> Rows:
    position = (rows.time - rows.time[0]) / dt
    ticks = np.rint(position)
    position = np.where(np.abs(position - ticks) < _ROUNDING, ticks, position)  # rounding must not delay an input
    grid = np.arange(int(position[-1]) + 1)
    y = np.full((len(grid), rows.y.shape[1]), np.nan)
    moves = np.concatenate([[], *(input_moves(position, values) for values in rows.u.T)])
    for column, values in enumerate(rows.y.T):
        # Historians log each signal when it changes, so each output has times of its own.
        known = ~np.isnan(values)
        if known.any():
            at = position[known]
            before = np.searchsorted(at, grid, side="right") - 1
            near = (np.diff(at, append=np.inf)[before] <= LONGEST_INTERPOLATION) | (at[before] == grid)
            y[near, column] = output_between(at, values[known], grid[near], moves, np.ceil)
    held = rows[np.searchsorted(position, grid, side="right") - 1]
    return Rows(rows.time[0] + dt * grid, held.u, y, held.places)
