"""Deciding which readings to believe."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from idcontrol._checks import Array, floats, signal_indices
from idcontrol._jit import kernel
from idcontrol.data.codes import CODE_ROUNDING, CODES, is_code
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, warn

Ranges = Mapping[str, Sequence[float | None]]

PATIENCE = 2  # absurd readings in a row that are set aside before they are accepted
_SPANS, LEVELS = 20.0, 5.0  # a jump is absurd beyond so many of both the signal's excursions and its level
NEAR_A_CODE = 0.1
"""A number that is also an error code is accepted where the signal is within this share of it anyway."""


class Gate:
    """Sets aside the readings of some signals that are out of their valid range, or absurdly far from what is expected.

    `streaks` counts each signal's absurd readings in a row.
    """

    def __init__(self, names: Sequence[str], spans: Array, valid: Ranges) -> None:
        self.names, self.streaks = names, np.zeros(len(names), dtype=np.int64)
        self.ignored = np.zeros(len(names), dtype=bool)
        self.bounds = np.array([np.full(len(names), -np.inf), np.full(len(names), np.inf), _SPANS * spans])
        for name in (name for name in valid if name in names):
            self.bounds[:2, names.index(name)] = valid[name]
        self.bounds[:2] = np.where(np.isnan(self.bounds[:2]), [[-np.inf], [np.inf]], self.bounds[:2])
        self.innovations = np.zeros(len(names))
        """By how much the last readings exceeded what was expected; zero for those not valid."""
        self.valid = np.zeros(len(names), dtype=bool)

    def screen(self, readings: Array, expected: Array, wanted: Array) -> None:
        """Judge one sample. `wanted` is another value that is plausible too, such as the setpoint."""
        state = self.bounds, self.ignored, self.streaks, self.innovations, self.valid
        if not _screen(readings, expected, wanted, CODES, *state):
            return
        for k in np.flatnonzero(self.streaks).tolist():
            value, (low, high, _), first = readings[k], self.bounds[:, k], self.streaks[k] == 1
            if not low <= value <= high:
                reason = f"is outside its valid range of {low:g} to {high:g}. It is treated as missing"
            elif is_code(value) and not np.isfinite(high if value > 0 else low):
                reason = "looks like the code for a bad value. It is treated as missing"
            elif self.streaks[k] <= PATIENCE:
                reason = f"is absurd where {expected[k]:g} was expected. It is treated as missing unless it persists"
            else:
                self.innovations[k], self.valid[k] = value - expected[k], True
                continue
            if first:
                warn(f"The reading {value:g} of {self.names[k]!r} {reason}.")

    def usable(self, readings: Array, near: Array | float = np.nan) -> Array:
        """Which readings a working sensor could give. A code counts only if the signal is `near` it anyway."""
        low, high, _ = self.bounds
        coded = stray_codes(readings, near, low, high)
        return np.isfinite(readings) & (low <= readings) & (readings <= high) & ~coded & ~self.ignored

    def surely_believes(self, readings: Array, expected: Array) -> bool:
        """Whether `screen` would believe all these rows of readings, whatever was wanted."""
        low, high, reach = self.bounds
        plausible = (low <= readings) & (readings <= high) & (np.abs(readings - expected) <= reach)
        return bool(plausible.all()) and not (self.ignored.any() or is_code(readings).any())


def without_bad_values(record: Data, valid: Ranges) -> Data:
    """The record with outputs missing, and inputs held, where they are a stray code or outside their valid range."""
    signals, names = np.hstack([record.u, record.y]), record.input_names + record.output_names
    for values, name in zip(signals.T, names, strict=True):
        low, high = floats("valid", valid.get(name, (None, None)))
        codes = is_code(values) & ~np.isfinite(np.where(values > 0, high, low))
        if (ordinary := values[~codes & ~np.isnan(values)]).size:
            codes &= np.abs(values - np.clip(values, ordinary.min(), ordinary.max())) > NEAR_A_CODE * np.abs(values)
        if (bad := codes | (values < low) | (values > high)).any():
            warn(f"The record holds {values[bad][0]:g} for {name!r}. That is treated as missing.")
            values[bad] = np.nan
            if name in record.input_names:
                values[:] = values[np.maximum.accumulate(np.where(bad, np.argmin(bad), np.arange(len(bad))))]
    u, y = np.hsplit(signals, [record.u.shape[1]])
    return record.replace(u=u, y=y)


def stray_codes(values: Array, last: Array | float, low: Array, high: Array) -> Array:
    """Flag the codes for a bad value. Within declared limits, or near the last value, no number is one."""
    declared = np.isfinite(np.where(values > 0, high, low)) & (low <= values) & (values <= high)
    return is_code(values) & ~declared & ~(np.abs(values - last) <= NEAR_A_CODE * np.abs(values))


def checked_ranges(valid: Ranges | None, names: Sequence[str]) -> dict[str, list[float | None]]:
    """The valid ranges, for some of the signals with these names."""
    if not isinstance(valid, Mapping | None):
        raise ArgumentError(f"valid must map names of signals to (lowest, highest), not {valid!r}.")
    ranges = {}
    for name, given in (valid or {}).items():
        pair = floats("valid", given)
        if pair.shape != (2,) or pair[0] >= pair[1]:
            raise ArgumentError(f"valid gives {given!r} for {name!r}. Give (lowest, highest), with None for no bound.")
        ranges[names[signal_indices("valid", [name], names)[0]]] = pair.tolist()
    return ranges


@kernel
def _screen(
    readings: Array,
    expected: Array,
    wanted: Array,
    codes: Array,
    bounds: Array,
    ignored: Array,
    streaks: Array,
    innovations: Array,
    valid: Array,
) -> bool:
    """Believe the plausible readings. Returns whether any other is a number."""
    doubts = False
    for k in range(len(readings)):
        value, present = readings[k], np.isfinite(readings[k]) and not ignored[k]
        level = max(abs(expected[k]), abs(wanted[k])) if np.isfinite(wanted[k]) else abs(expected[k])
        near = abs(value - expected[k]) <= max(bounds[2, k], LEVELS * level)
        declared = np.isfinite(bounds[1 if value > 0 else 0, k])
        for code in codes:  # outside a declared range, such a number is accepted only where it was about to be
            if abs(abs(value) - code) <= CODE_ROUNDING * code and not declared:
                near = near and abs(value - expected[k]) < NEAR_A_CODE * code
        valid[k] = present and near and bounds[0, k] <= value <= bounds[1, k]
        innovations[k] = value - expected[k] if valid[k] else 0.0
        streaks[k] = streaks[k] + 1 if present and not valid[k] else 0
        doubts = doubts or streaks[k] > 0
    return doubts
