"""The ways in which a response can change, and what each does to a signal and to a system."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.models.filtering import apply_filter
from idcontrol.models.recursion import run_system
from idcontrol.models.tapped import TappedSystem, tap_signals

_LAGS = 2.0 ** np.arange(-3, 3)  # the time constants of a new lag that are tried, in units of the response's own
_MOMENTS = 12  # at which a change may have begun within a log
# How a test's level is shared out, by whether the gain, the dead time and the lags change.
_SHARES = {
    (True, False, False): 0.4,
    (False, True, False): 0.3,
    (True, True, False): 0.1,
    (False, False, True): 0.1 / len(_LAGS),
    (True, False, True): 0.05 / len(_LAGS),
    (True, True, True): 0.05 / len(_LAGS),
}
_FROM_THE_START = 0.8  # the share for changes that are older than the log


class Change(NamedTuple):
    """An output's response G to these `sources` becomes (gain + lead · (L - 1)) G, and comes `shift` samples later.

    L is a lag with this `pole`, so that a lead-lag can replace a time constant. The gain is 1 unless `scaled`, and
    without a pole the lead is 0. The change holds from the row `since`. One of several sources is that of the output's
    sensor. It has no pole, and changes of single pairs add to it.
    """

    sources: tuple[int, ...]
    scaled: bool = True
    shift: int = 0
    pole: float | None = None
    since: int = 0

    @property
    def kind(self) -> tuple[bool, bool, bool]:
        return self.scaled, self.shift != 0, self.pole is not None

    @property
    def of_sensor(self) -> bool:
        return len(self.sources) > 1

    def penalty(self, level: float) -> float:
        """Return the drop in deviance at which it is significant, if all changes of its sources share this level."""
        share = _SHARES[self.kind] * ((1 - _FROM_THE_START) / _MOMENTS if self.since else _FROM_THE_START)
        share /= 2 * abs(self.shift) * (abs(self.shift) + 1) or 1
        return float(special.chdtri(sum(self.kind), level * share))

    def neighbours(self, shifts: Array, time: float, rows: int) -> Iterator[Change]:
        """Yield the changes that differ in the dead time, in the lag or in the beginning. `time` is a time constant."""
        poles = [] if self.of_sensor else np.exp(-1 / (time * _LAGS)).tolist()
        near = [shift for shift in range(self.shift - 1, self.shift + 2) if shifts[0] <= shift <= shifts[-1]]
        for shift in {*shifts.tolist(), *near}:
            yield self._replace(shift=shift, scaled=True)
            yield self._replace(shift=shift, scaled=not shift, pole=None)
        for shift in near:
            yield self._replace(shift=shift, scaled=True, pole=None)
            yield from (self._replace(shift=shift, scaled=True, pole=pole) for pole in poles)
        yield from (self._replace(shift=0, scaled=False, pole=pole) for pole in poles)
        yield from (self._replace(since=rows * k // _MOMENTS) for k in range(_MOMENTS))

    def parts(self, effect: Array) -> tuple[Array, Array]:
        """Return an effect after the shift, and what a unit lead adds to that."""
        later = effect.take(np.arange(len(effect)) - self.shift, mode="clip")
        if self.pole is None:
            return later, np.zeros(len(later))
        return later, apply_filter([-self.pole, self.pole], [1.0, -self.pole], later - later[0])

    def delay_at(self, omega: float, gain: float, lead: float) -> float:
        """Return the samples by which it delays a sine of this frequency, whatever the sign of the gain."""
        pole = self.pole or 0.0
        response = gain + lead * ((1 - pole) / (1 - pole * np.exp(-1j * omega)) - 1)
        return self.shift - float(np.angle(response**2)) / (2 * omega)

    def of_system(self, system: TappedSystem, gain: float, lead: float) -> TappedSystem:
        """Return the changed response. The lag acts on each tap, and its last outputs follow the old states."""
        system = shifted(system, self.shift)
        A, B, C, D = system.A, system.B, system.C, system.D
        if self.pole is None:
            return TappedSystem(A, gain * B, C, gain * D, system.taps)
        lagged, taps = lead * self.pole, np.eye(len(system.taps))
        A, C = np.block([[A, lagged * B], [0 * B.T, self.pole * taps]]), np.hstack([C, lagged * D])
        B = np.vstack([(gain - lagged) * B, (1 - self.pole) * taps])
        return TappedSystem(A, B, C, (gain - lagged) * D, system.taps)


def shifted(system: TappedSystem, shift: int) -> TappedSystem:
    """Return the response so many samples later. Of an earlier one, what would precede its input's next row is cut."""
    if not shift:
        return system
    taps = tuple(sorted({(j, max(lag + shift, 0)) for j, lag in system.taps}))
    B, D = np.zeros((len(system.A), len(taps))), np.zeros((len(system.C), len(taps)))
    for (j, lag), b, d in zip(system.taps, system.B.T, system.D.T, strict=True):
        column = taps.index((j, max(lag + shift, 0)))
        B[:, column] += np.linalg.matrix_power(system.A, max(-lag - shift, 0)) @ b
        D[:, column] += d * (shift >= 0 or lag + shift > 0)
    return TappedSystem(system.A, B, system.C, D, taps)


def simulated(system: TappedSystem, u: Array) -> Array:
    """Return the outputs for inputs that rested at their first values."""
    taps = tap_signals(u - u[0], system.taps)
    return run_system(system.A, system.B, system.C, np.zeros(len(system.A)), taps) + taps @ system.D.T
