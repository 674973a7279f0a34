"""A linear system between static maps, whose state equation may vary with some signals, and its sensitivities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from idcontrol._checks import Array, finite
from idcontrol._jit import kernel
from idcontrol.errors import ArgumentError
from idcontrol.models.linear import state_sizes
from idcontrol.models.static_map import StaticMap, locate, value_and_slope
from idcontrol.models.tapped import Tap, TappedSystem

UNDIVIDED = -1
_NEWTON_STEPS, _HALVINGS = 50, 12


class Channel(NamedTuple):
    """What the linear part sees of an input: the `curve` of it, or of its ratio to the input `divisor`."""

    source: int
    divisor: int
    curve: StaticMap


class Schedule(NamedTuple):
    """`changes` are the spline coefficients of what is added to the state equation, from `low` to `high` of a signal.

    `signal` counts the inputs, and then the linear part's outputs. Beyond the range the change stays as it is.
    """

    signal: int
    low: float
    high: float
    changes: Array


@dataclass(frozen=True, eq=False)
class Equations:
    """[z; x(k+1)] = M [x; w; 1] and y = maps(z), where w holds the `taps` of the `channels`."""

    matrix: Array
    taps: tuple[Tap, ...]
    channels: tuple[Channel, ...]
    maps: tuple[StaticMap, ...]
    schedules: tuple[Schedule, ...]
    nu: int

    @property
    def order(self) -> int:
        return len(self.matrix) - len(self.maps)

    @cached_property
    def reach(self) -> int:
        """The longest lag."""
        return max([0, *(lag for _, lag in self.taps)])

    def run(self, x: Array, u: Array, dx: Array | None = None, du: Array | None = None) -> tuple[Array, Array, Array]:
        """The outputs, their derivatives, and the states, for the rows of `u` after the first `reach`.

        `dx` and `du` are the derivatives of `x` and `u`, along a last axis. `dx` is advanced in place to the last row.
        """
        dx, du = np.empty((len(x), 0)) if dx is None else dx, np.empty((0, self.nu, 0)) if du is None else du
        return _run(*self._tables, self.reach, x, u, dx, du)

    def linearised(self, x: Array, u: Array) -> tuple[TappedSystem, Array, Array]:
        """With the inputs held at `u`: the system on the inputs' own taps, the outputs and the next state."""
        n, taps, rows = len(x), self.input_taps, self.reach + 2
        du, held = np.zeros((rows, self.nu, n + len(taps))), np.tile(u, (rows, 1))
        for column, (j, lag) in enumerate(taps):
            du[self.reach - lag, j, n + column] = 1.0
        y, dy, states = self.run(x, held, dx := np.eye(n, n + len(taps)), du)
        return TappedSystem(dx[:, :n], dx[:, n:], dy[0, :, :n], dy[0, :, n:], taps), y[0], states[1]

    @cached_property
    def input_taps(self) -> tuple[Tap, ...]:
        """All the lags of the inputs themselves that matter."""
        taps = {(j, lag) for place, lag in self.taps for j in self.channels[place][:2] if j != UNDIVIDED}
        return tuple(sorted(taps | {(item.signal, 0) for item in self.schedules if item.signal < self.nu}))

    def equilibrium(self, x: Array, u: Array, y: Array, u_freedom: Array, y_weight: Array) -> tuple[Array, Array]:
        """The state and the inputs at rest, by Newton's method from `x` and `u`, with the outputs nearest to `y`.

        `u_freedom` is the size of each input's moves, and zero for one that stays. `y_weight` is the inverse of each
        output's size, and zero for one that is free. Where nothing can rest, as on a ramp, the least drift is taken.
        """
        select = np.equal.outer([j for j, _ in self.input_taps], range(self.nu)) * u_freedom

        def miss_at(x: Array, u: Array) -> tuple[Array, Array]:
            system, outputs, following = self.linearised(x, u)
            slopes = np.block([[system.A - np.eye(len(x)), system.B @ select], [system.C, system.D @ select]])
            return np.append(following - x, outputs - y), slopes

        miss, slopes = miss_at(x, u)
        # Each state is measured by how much it shows in the outputs, and rest counts for far more than the outputs.
        sizes = self._state_sizes
        rows, columns = np.append(1e4 / sizes, y_weight), np.append(sizes, np.ones(len(u)))
        for _ in range(_NEWTON_STEPS):
            step = columns * np.linalg.lstsq(rows[:, None] * slopes * columns, -rows * miss, rcond=1e-10)[0]
            for share in 0.5 ** np.arange(_HALVINGS) / max(np.abs(step[len(x) :]).max(initial=0.0), 1.0):
                near = x + share * step[: len(x)], u + share * u_freedom * step[len(x) :]
                found = miss_at(*near)
                # The test is in the space of the unknowns, where a slow state's small drift does not hide its distance.
                left = np.linalg.lstsq(rows[:, None] * slopes * columns, rows * np.nan_to_num(found[0]), rcond=1e-10)[0]
                if np.isfinite(found[0]).all() and np.linalg.norm(left) < np.linalg.norm(step / columns):
                    break
            else:
                break
            (x, u), (miss, slopes) = near, found
            if np.abs(step / columns).max(initial=0.0) < 1e-10:
                break
        return x, u

    @cached_property
    def _state_sizes(self) -> Array:
        n, ny = self.order, len(self.maps)
        spans = np.array([item.high - item.low for item in self.maps])
        return 1 / state_sizes(self.matrix[ny:, :n].T, (self.matrix[:ny, :n] / spans[:, None]).T)

    def to_dict(self) -> dict[str, Any]:
        return {
            "matrix": self.matrix,
            "taps": self.taps,
            "channels": [item._asdict() | {"curve": item.curve._asdict()} for item in self.channels],
            "maps": [item._asdict() for item in self.maps],
            "schedules": [item._asdict() for item in self.schedules],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], nu: int) -> Equations:
        """Every index is checked, since the compiled recursion does not check any."""

        def curve(part: Mapping[str, Any]) -> StaticMap:
            return StaticMap(float(part["low"]), float(part["high"]), finite("coefficients", part["coefficients"]))

        found = cls(
            finite("matrix", stored["matrix"]),
            tuple((int(place), int(lag)) for place, lag in stored["taps"]),
            tuple(Channel(int(c["source"]), int(c["divisor"]), curve(c["curve"])) for c in stored["channels"]),
            tuple(map(curve, stored["maps"])),
            tuple(
                Schedule(int(s["signal"]), float(s["low"]), float(s["high"]), finite("changes", s["changes"]))
                for s in stored["schedules"]
            ),
            nu,
        )
        n, curves = found.order, [*(item.curve for item in found.channels), *found.maps]
        sound = [
            found.matrix.shape[1:] == (n + len(found.taps) + 1,) and n >= 0,
            *(0 <= place < len(found.channels) and lag >= 0 for place, lag in found.taps),
            *(0 <= item.source < nu and UNDIVIDED <= item.divisor < nu for item in found.channels),
            *(item.coefficients.ndim == 1 for item in curves),
            *(0 <= item.signal < nu + len(found.maps) for item in found.schedules),
            *(item.changes.shape[1:] == (n, found.matrix.shape[-1]) for item in found.schedules),
            *(low < high and len(values) >= 3 for low, high, values in [*curves, *(s[1:] for s in found.schedules)]),
        ]
        if not all(sound):
            raise ArgumentError("The parts of its nonlinear equations do not fit together.")
        return found

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
        """Each spline has a row of its first coefficient, their number and its signals, and a row of its range."""
        curves = [*(item.curve for item in self.channels), *self.maps]
        signals = [*(item[:2] for item in self.channels), *[(0, 0)] * len(self.maps)]
        signals += [(item.signal, 0) for item in self.schedules]
        counts = [[len(item[-1]) for item in items] for items in (curves, self.schedules)]
        firsts = [first for own in counts for first in np.cumsum([0, *own])[:-1]]
        changes = [np.empty((0, self.order, self.matrix.shape[1])), *(item.changes for item in self.schedules)]
        return (
            np.ascontiguousarray(self.matrix),
            np.array(self.taps, dtype=np.int64).reshape(-1, 2),
            np.column_stack([firsts, counts[0] + counts[1], signals]).astype(np.int64),
            np.array([*(item[:2] for item in curves), *(item[1:3] for item in self.schedules)]),
            np.concatenate([item.coefficients for item in curves]),
            np.concatenate(changes),
            np.array([len(self.channels), len(self.maps)]),
        )


def side_by_side(blocks: Sequence[tuple[Equations, Sequence[int], Sequence[int]]], nu: int, rest: Array) -> Equations:
    """Equations, each with its inputs and outputs in a larger plant. An output that has none stays at its `rest`."""
    ny, n, width = len(rest), sum(part.order for part, *_ in blocks), sum(len(part.taps) for part, *_ in blocks)
    matrix, maps = np.zeros((ny + n, n + width + 1)), [StaticMap.identity().plus(value) for value in rest]
    taps, channels, schedules, first = list[Tap](), list[Channel](), [], 0
    for part, inputs, outputs in blocks:
        states = first + np.arange(part.order)
        columns = np.r_[states, n + len(taps) + np.arange(len(part.taps)), n + width].astype(int)
        matrix[np.ix_(np.r_[outputs, ny + states].astype(int), columns)] = part.matrix
        for item in part.schedules:
            changes = np.zeros((len(item.changes), n, n + width + 1))
            changes[:, states[:, None], columns] = item.changes
            schedules.append(
                item._replace(signal=[*inputs, *np.add(outputs, nu).tolist()][item.signal], changes=changes)
            )
        taps += [(len(channels) + place, lag) for place, lag in part.taps]
        channels += [Channel(inputs[c.source], [*inputs, UNDIVIDED][c.divisor], c.curve) for c in part.channels]
        for i, curve in zip(outputs, part.maps, strict=True):
            maps[i] = curve
        first += part.order
    return Equations(matrix, tuple(taps), tuple(channels), tuple(maps), tuple(schedules), nu)


@kernel
def _run(
    matrix: Array,
    taps: Array,
    splines: Array,
    ranges: Array,
    coefficients: Array,
    changes: Array,
    counts: Array,
    reach: int,
    x: Array,
    u: Array,
    dx: Array,
    du: Array,
) -> tuple[Array, Array, Array]:
    """The forward mode of differentiation: each signal is followed by its derivatives, whose name begins with d."""
    channels, ny = counts[0], counts[1]
    n, width, count, nu, steps = len(x), matrix.shape[1], dx.shape[1], u.shape[1], len(u) - reach
    v, dv = np.empty((len(u), channels)), np.zeros((len(u), channels, count))
    for c in range(channels):
        first, size, j, divisor = splines[c]
        for k in range(len(u)):
            below = u[k, divisor] if divisor >= 0 else 1.0
            ratio = u[k, j] / below
            v[k, c], slope = value_and_slope(ranges[c, 0], ranges[c, 1], coefficients, first, size, ratio)
            for p in range(du.shape[2]):
                dv[k, c, p] = slope * (du[k, j, p] - (ratio * du[k, divisor, p] if divisor >= 0 else 0.0)) / below
    y, dy, states = np.empty((steps, ny)), np.empty((steps, ny, count)), np.empty((steps, n))
    now, d_now, ahead, d_ahead = np.ones(width), np.zeros((width, count)), np.empty(ny + n), np.empty((ny + n, count))
    for i in range(n):
        now[i] = x[i]
    for k in range(steps):
        for i in range(n):
            states[k, i] = now[i]
            for p in range(count):
                d_now[i, p] = dx[i, p]
        for t in range(len(taps)):
            row, c = reach + k - taps[t, 1], taps[t, 0]
            now[n + t] = v[row, c]
            for p in range(count):
                d_now[n + t, p] = dv[row, c, p]
        for i in range(ny + n):
            ahead[i] = 0.0
            for column in range(width):
                ahead[i] += matrix[i, column] * now[column]
            for p in range(count):
                d_ahead[i, p] = 0.0
            for column in range(width if count else 0):
                for p in range(count if matrix[i, column] else 0):
                    d_ahead[i, p] += matrix[i, column] * d_now[column, p]
        for s in range(channels + ny, len(splines)):
            signal = splines[s, 2]
            value = u[reach + k, signal] if signal < nu else ahead[signal - nu]
            place, part, spacing = locate(ranges[s, 0], ranges[s, 1], splines[s, 1], value)
            place, before, after = place + splines[s, 0], (1 - part) ** 2 / 2, part**2 / 2
            for i in range(n):
                total = slope = 0.0
                for column in range(width):
                    middle = changes[place + 1, i, column]
                    left, right = changes[place, i, column] - middle, changes[place + 2, i, column] - middle
                    change = middle + before * left + after * right
                    total += change * now[column]
                    if count and change:
                        for p in range(count):
                            d_ahead[ny + i, p] += change * d_now[column, p]
                    slope += (part * right - (1 - part) * left) * now[column]
                ahead[ny + i] += total
                if count and ranges[s, 0] <= value <= ranges[s, 1]:
                    for p in range(count if signal >= nu else du.shape[2]):
                        of_signal = du[reach + k, signal, p] if signal < nu else d_ahead[signal - nu, p]
                        d_ahead[ny + i, p] += slope / spacing * of_signal
        for i in range(ny):
            c = channels + i
            y[k, i], slope = value_and_slope(
                ranges[c, 0], ranges[c, 1], coefficients, splines[c, 0], splines[c, 1], ahead[i]
            )
            for p in range(count):
                dy[k, i, p] = slope * d_ahead[i, p]
        for i in range(n if k < steps - 1 else 0):
            now[i] = ahead[ny + i]
            for p in range(count):
                dx[i, p] = d_ahead[ny + i, p]
    return y, dy, states
