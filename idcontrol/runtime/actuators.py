"""Where the manipulated inputs stand, and the runner's one way out to them."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError, IdcontrolError
from idcontrol.mpc.problem.scales import input_ranges, typical_sizes
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.runtime.in_service import InService, Span

GRACE = 3
"""The samples for which a fault counts as a glitch."""

# Shares of an input's range: the noise of a readback, its largest bias, and a jump that must be read twice.
NOISE, BIAS, _JUMP = 0.01, 0.05, 0.1
SLOW_VALVE = 20  # samples, after which a readback should have followed


class WriteRefused(IdcontrolError):
    """The plant took some inputs and not others. `reasons` has those others by name."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        super().__init__(dict(reasons))
        self.reasons = dict(reasons)

    def __str__(self) -> str:
        return "The plant refused " + ", ".join(f"{name!r} ({reason})" for name, reason in self.reasons.items())


class Actuators:
    """An input stands where it was last written, until a readback shows that someone else has moved it.

    So a wrong or biased readback cannot move an input that is under control.
    """

    def __init__(self, service: InService, alarms: Alarms) -> None:
        form, self._service, self._alarms, count = service.mpc.formulation, service, alarms, len(service.inputs)
        self.ranges = input_ranges(form, typical_sizes(form))
        self.position = service.mpc.last_inputs[form.manipulated]
        self.written = np.full(count, np.nan)
        """The last value that the plant took, while the input is still there."""
        self.offsets = np.full((GRACE, count), np.nan)
        """By how much the latest readbacks exceeded the written values."""
        self.known = np.ones(count, dtype=bool)
        """Whether control can start from the position."""
        self.outside = np.zeros(count, dtype=bool)
        """Whether the position is so far outside the limits that no write could keep both those and the rate limit."""
        self.stops = np.outer([-np.inf, np.inf], np.ones(count))
        """The values below and above which each input has been found not to follow."""
        self.locked = np.zeros(count, dtype=bool)
        """The inputs that nothing may be written to."""
        self._idle, self._apart = np.full(count, np.inf), np.zeros(count)
        self._last_readback = np.full(count, np.nan)

    def follow(self, readback: Array, has_readback: Array) -> None:
        """Take this sample's readbacks, with NaN for a bad one."""
        sized, ranges, written = self._service.stated, self.ranges, self.written
        good, ours = ~np.isnan(readback), self._idle <= GRACE
        fresh = good & (self._idle == 0)
        latest = np.vstack([self.offsets[1:], readback - written])
        self.offsets[:, fresh] = np.where(np.isnan(latest), latest[-1], latest)[:, fresh]
        measured = ~np.isnan(self.offsets[-1])
        offset, noise = (
            np.where(measured, np.median(self.offsets, axis=0), 0.0),
            np.where(measured, NOISE, BIAS) * ranges,
        )
        bias = np.where(np.abs(offset) <= BIAS * ranges, offset, 0.0)
        # A valve may still be on its way to the written value, and a broken readback stays as wrong as it was.
        ours |= np.abs(readback - written - bias / 2) <= np.abs(bias) / 2 + noise
        ours |= np.abs(readback - written - offset) <= noise
        near = np.abs(readback - bias - self.position) <= _JUMP * ranges
        steady = np.abs(readback - self._last_readback) <= np.fmin(_JUMP * ranges, sized.du_max + (sized.du_max == 0))
        steady |= near & np.isnan(self._last_readback) & np.isnan(written)
        moved = good & ~ours & (steady | (near & np.isnan(written)))
        self.position, self.written = np.where(moved, readback - bias, self.position), np.where(moved, np.nan, written)
        self.known = ~has_readback | ours | steady
        self._last_readback, self._idle = np.where(good, readback, self._last_readback), self._idle + 1
        unexplained = np.abs(offset + self.standing - self.actual) > BIAS * ranges
        self._apart = np.where(fresh, (self._apart + 1) * unexplained, self._apart * np.isfinite(self.written))

        beyond = np.maximum(sized.u_min - self.standing, self.standing - sized.u_max)
        self.outside = beyond > sized.du_max + np.isnan(self.written) * BIAS * ranges
        self.known &= ~self.outside
        for j, name in enumerate(self._service.inputs):
            far = f"{name!r} stands at {self.position[j]:g}, further outside its limits than du_max can mend."
            waits = self.outside[j] and (steady[j] or not good[j]) and not self.locked[j]
            self._alarms.keep(waits, "outside", name, f"{far} Bring it within them.")
            apart = (
                f"The readback of {name!r} is {offset[j]:+.3g} from what is written. Check the valve and its sensor."
            )
            self._alarms.keep(self.apart[j], "stuck", name, apart)

    @property
    def apart(self) -> Array:
        """Flags for the inputs whose readbacks have long differed from where they should be."""
        return self._apart >= SLOW_VALVE

    def stop(self, j: int, at: float, sides: list[int]) -> None:
        """Note that an input does not follow below (side 0) or above (side 1) a value."""
        self.stops[sides, j], self._apart[j] = at, 0
        if np.isfinite(self.stops[:, j]).all():
            self.stops[:, j] = at

    def lift_stops(self, j: int) -> None:
        self.stops[:, j] = -np.inf, np.inf

    def distrust(self, j: int) -> None:
        """Note that an input has followed after all, although its readback has not."""
        self.lift_stops(j)
        self._apart[j] = SLOW_VALVE

    def release(self, inputs: Array) -> None:
        """Note that someone else is in charge of the flagged inputs, so only a readback can tell where they are."""
        self._idle[inputs] = np.inf
        for j in np.flatnonzero(inputs & np.isfinite(self.stops).any(axis=0)).tolist():
            self.position[j], self.written[j] = self.actual[j], np.nan
            self.lift_stops(j)

    def gated(self, targets: Array, types: Mapping[str, np.dtype], within: Array | None = None) -> dict[str, float]:
        """Return by name the values nearest to the `targets` that keep the limits, rates, levels and `types`.

        They also keep `within` the rows of narrower limits, as soon as the rate limits let them. An input that is
        locked, or whose target is NaN, is left out.
        """
        sized, origin = self._service.stated, self.standing
        origin = np.where(np.isnan(self.written), np.clip(origin, sized.u_min, sized.u_max), origin)
        low, high = np.maximum(sized.u_min, origin - sized.du_max), np.minimum(sized.u_max, origin + sized.du_max)
        narrow = (low, high) if within is None else np.clip(within, low, high)
        values = {}
        for j, name in enumerate(self._service.inputs):
            if math.isfinite(targets[j]) and not self.locked[j]:
                wanted = min(max(targets[j], narrow[0][j]), narrow[1][j])
                preferred, allowed = (self._service.spans(j, ends[0][j], ends[1][j]) for ends in (narrow, (low, high)))
                if allowed:  # an input between two levels may be too far from both
                    values[name] = _nearest(name, float(wanted), [preferred, allowed], types.get(name))
        return values

    def taken(self, values: Mapping[str, float], targets: Array, types: Mapping[str, np.dtype]) -> None:
        """Note the values that the plant has taken."""
        for name, value in values.items():
            j = self._service.inputs.index(name)
            # The controller keeps what rounding drops, or else its small moves would never add up.
            rounding = 0.5 if name in types and types[name].kind != "f" else 1e-6 * abs(value) * (name in types)
            self.written[j], self._idle[j] = value, 0
            self.position[j] = min(max(targets[j], value - rounding), value + rounding)

    @property
    def standing(self) -> Array:
        """The positions as the plant has them, after any rounding."""
        return np.where(np.isnan(self.written), self.position, self.written)

    @property
    def reached(self) -> Array:
        """The positions as the controller is told them."""
        return np.clip(self.position, *self.stops)

    @property
    def actual(self) -> Array:
        """Where the inputs are, which is short of what was written if they have stopped."""
        return np.clip(self.standing, *self.stops)


def check_types(service: InService, types: Mapping[str, np.dtype]) -> None:
    """Refuse a tag of whole numbers that the limits would never let move."""
    sized = service.stated
    for name, low, high, rate in zip(service.inputs, sized.u_min, sized.u_max, sized.du_max, strict=True):
        if name in types and types[name].kind != "f" and rate > 0 and (rate < 1 or np.floor(high) - np.ceil(low) < 1):
            raise ArgumentError(
                f"The tag of {name!r} holds whole numbers, and its limits or its du_max of {rate:g} allow no move "
                "between two of them. Widen those, or write to a tag of real numbers."
            )


def _nearest(name: str, value: float, choices: list[list[Span]], kind: np.dtype | None) -> float:
    """Return the nearest number of this type within the first choice of spans that holds any."""
    for spans in choices:
        rounded = [(low, _representable(min(max(value, low), high), low, high, kind), high) for low, high in spans]
        if held := [number for low, number, high in rounded if low <= number <= high]:
            return min(held, key=lambda number: abs(number - value))
    low, high = spans[0][0], spans[-1][1]
    raise ArgumentError(f"The tag of {name!r} has the type {kind}, which holds nothing from {low:g} to {high:g}.")


def _representable(value: float, low: float, high: float, kind: np.dtype | None) -> float:
    """Round a value between `low` and `high` to this type, and stay between them if the type allows."""
    if kind is None:
        return float(value)
    if kind.kind == "f":
        rounded = kind.type(value)
        if not low <= float(rounded) <= high:
            rounded = np.nextafter(rounded, kind.type(math.copysign(math.inf, value - float(rounded))))
        return float(rounded)
    least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    return float(min(max(round(value), math.ceil(max(low, least))), math.floor(min(high, most)), most))
