"""A signal's past and plan as the paths of a small SVG chart."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.runtime.sample import INPUT, OUTPUT, Signal

_MARGIN = 0.08  # of the chart's height, above and below the data
_NEAR = 2.0  # spans of the data, beyond which a limit would flatten them and is given as a number only
# The least span, so that a calm signal looks calm: of its size, and of the distance between its limits.
_FLAT, _CALM = 1e-3, 0.02


class Frame(NamedTuple):
    """The samples before and after the present one, and the size of the chart."""

    before: int
    after: int
    width: int = 300
    height: int = 90

    def x(self, samples: Array | int) -> Array:
        return np.asarray(self.width * (self.before + samples) / (self.before + self.after))


class Trend(NamedTuple):
    """SVG paths by their class, and the values at the bottom and the top of the chart."""

    paths: dict[str, str]
    bottom: float
    top: float

    def number(self, value: float) -> str:
        """Return a value with the digits that the chart can show."""
        if not math.isfinite(value):
            return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
        decimals = max(2 - math.floor(math.log10(self.top - self.bottom)), 0)
        return f"{value:z.{decimals}f}" if decimals < 7 and abs(value) < 1e9 else f"{value:.4g}"


class Point(NamedTuple):
    """What is kept of a sample. `wanted` is a setpoint or a move that was not made, and `target` is an input's."""

    value: float
    wanted: float
    target: float
    low: float
    high: float

    @classmethod
    def of(cls, signal: Signal, shadow: bool) -> Point:
        moved = signal.role == INPUT and not signal.note
        return cls(
            math.nan if signal.note and signal.role != INPUT else signal.value,
            signal.wanted if (shadow and moved) or signal.role == OUTPUT else math.nan,
            signal.target if moved else math.nan,
            signal.low[0],
            signal.high[0],
        )


def trend(signal: Signal, past: Array, frame: Frame) -> Trend:
    """Draw the rows of `Point` and the plan."""
    value, wanted, target, lows, highs = past.T
    first, stepped = int(signal.role == OUTPUT), signal.role == INPUT
    ahead = np.arange(first, frame.after + 1)
    behind, plan = np.arange(1 - len(past), 1), signal.plan[: len(ahead)] if len(signal.plan) > 1 else np.empty(0)
    limits = {
        word: np.append(before[: len(past) - 1 + first], rows[np.minimum(ahead - first, len(rows) - 1)])
        for word, before, rows in (("min", lows, signal.low), ("max", highs, signal.high))
    }
    noise = [side[0] for side in signal.band or ()]
    bottom, top = _span(np.concatenate([value, wanted, target, plan, noise]), np.concatenate([*limits.values()]))

    def path(samples: Array, values: Array, steps: bool = False) -> str:
        heights = np.clip(frame.height * (top - values) / (top - bottom), -frame.height, 2 * frame.height)
        return _path(frame.x(samples), np.where(np.isfinite(values), heights, np.nan), steps)

    paths = {}
    if signal.band and not signal.note:
        there, (low, high) = ahead[: len(plan)], (side[: len(plan)] for side in signal.band)
        paths["band"] = path(np.append(there, there[::-1]), np.append(low, high[::-1]))
    for word, values in limits.items():
        paths[f"limit {word}" + " active" * (word in signal.active)] = path(
            np.arange(behind[0], frame.after + 1), values, True
        )
    paths["setpoint" if signal.role == OUTPUT else "unmade"] = path(behind, wanted, True)
    paths["target"] = path(np.append(behind, frame.after), np.append(target, target[-1]), True)
    paths["past"], paths["plan"] = path(behind, value, stepped), path(ahead[: len(plan)], plan, stepped)
    return Trend({kind: drawn for kind, drawn in paths.items() if drawn}, bottom, top)


def _span(values: Array, limits: Array) -> tuple[float, float]:
    """Return the ends of an axis that holds the values and the limits near them."""
    values, limits = values[np.isfinite(values)], limits[np.isfinite(limits)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    least = max(_FLAT * max(abs(low), abs(high)), _CALM * np.ptp(limits) if len(limits) else 0.0) or _FLAT
    reach = _NEAR * max(high - low, least)
    near = limits[(low - reach <= limits) & (limits <= high + reach)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = max(_MARGIN * (high - low), (least - (high - low)) / 2)
    return float(low - margin), float(high + margin)


def _path(x: Array, y: Array, steps: bool) -> str:
    """A gap lifts the pen, and a lone value is a dot. Of a level stretch only the ends are written."""
    known = ~np.isnan(y)
    starts = known & ~np.append(False, known[:-1])
    level = np.append(False, y[1:] == y[:-1]) & np.append(y[:-1] == y[1:], False)
    drawn = np.flatnonzero(known & ~level)
    line = "H{:.1f}V{:.1f}" if steps else "L{:.1f} {:.1f}"
    return "".join(
        ("M{:.1f} {:.1f}h0" if start else line).format(across, down)
        for start, across, down in zip(*(part[drawn].tolist() for part in (starts, x, y)), strict=True)
    )
