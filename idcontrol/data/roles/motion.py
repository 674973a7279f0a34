"""How a signal moves by itself: in held steps as one that is set, smoothly as a response, or upwards as a clock."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array

_JUMP = 0.1  # of the range
_ALONE = 4.0  # times the changes on either side: such a jump is a step, and no part of a quick response
_NO_NOISE = 1e-5  # of the range, which allows for the digits of a file
_STRAIGHT = 0.03  # of its rise: the most that a clock with gaps or rounded ticks strays from a straight line
_FEWEST_TICKS, _RUNNING = 4, 0.9  # and the least share of rows in which a clock does not start again


def counts_up(values: Array, named_so: bool) -> bool:
    """Whether a signal is a time axis or a total. It never falls but to start again, as the time of day does."""
    steps = np.diff(values)
    if len(steps) >= _FEWEST_TICKS and np.ptp(steps) < _STRAIGHT * abs(steps.mean()):
        return True  # it may also count down
    steps = steps[(steps >= 0) | (values[1:] > values.min() + _JUMP * np.ptp(values))]
    if np.count_nonzero(steps) < _FEWEST_TICKS or steps.min() < 0 or len(steps) < _RUNNING * (len(values) - 1):
        return False
    if steps.max() > np.ptp(values) / 2:  # a switch also only rises and starts again
        return False
    # A response to a step may also keep rising, but its pace changes smoothly and a clock's at random.
    at_random = np.var(np.diff(steps)) >= np.var(steps)
    straight = np.abs(np.cumsum(steps - steps.mean())).max() < _STRAIGHT * np.ptp(values)
    return bool(named_so or (at_random and (straight or steps.all())))


def motion_clues(signals: Array) -> dict[str, Array]:
    """Measure each column's way of moving, in numbers of about unit size that do not depend on its units."""
    each = [_motion(values) for values in signals.T]
    clues = {name: np.array([own[name] for own in each]) for name in each[0]}
    return clues | {
        f"{name}, beside the others": clues[name] - clues[name].mean() for name in ("largest jump", "noise")
    }


def _motion(values: Array) -> dict[str, float]:
    unit = (values - values.min()) / np.ptp(values)
    steps = np.diff(unit)
    sizes, changes, bends = np.abs(steps), steps[steps != 0], np.abs(np.diff(steps)) + 1e-12
    beside = np.maximum(np.append(sizes[1:], 0), np.append(0, sizes[:-1]))
    lone = (sizes > _JUMP) & (sizes > _ALONE * beside)
    largest = np.flatnonzero(sizes > sizes.max() / 2)
    onward = np.abs(unit[np.minimum(largest + 3, len(unit) - 1)] - unit[largest + 1])
    still, gaps = 1 - len(changes) / len(steps), np.diff(np.flatnonzero(steps))
    return {
        "largest jump": sizes.max(),
        "travel in steps": sizes[lone].sum() / sizes.sum(),
        "power in steps": np.sum(sizes[lone] ** 2) / np.sum(sizes**2),
        "rests after a jump": sizes.max() * np.mean(onward < _JUMP * sizes[largest]),
        "rests exactly after a jump": sizes.max() * np.mean(onward == 0),
        "still": still,
        "moves by one digit": np.mean(np.abs(changes) < 1.5 * np.abs(changes).min()) * (1 - np.abs(changes).min()),
        "climbs stairs": still * np.sum(changes[1:] * changes[:-1] > 0) / len(changes),
        "keeps a beat": np.sum((gaps[1:] == gaps[:-1]) & (gaps[1:] > 1)) / len(changes),
        "near its ends": np.mean(np.abs(unit - 0.5) > 0.5 - _JUMP),
        "at its ends": np.sqrt(np.mean((unit == 0) | (unit == 1))),
        "straight": np.mean(bends < _NO_NOISE),
        "noise": 1 - np.log(np.median(np.abs(np.diff(unit, 3))) + _NO_NOISE) / np.log(_NO_NOISE),
        "speed": np.log10(np.sqrt(np.mean(steps**2)) / unit.std()) / 2,
        "smooth": steps[1:] @ steps[:-1] / (steps @ steps),
        "corners": np.log10(np.mean(bends**2) / np.mean(bends) ** 2) / 2,
    }
