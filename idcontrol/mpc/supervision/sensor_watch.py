"""Telling a failed sensor from a load on the plant, one reading at a time.

A load can take a sound sensor to any value, so no value alone shows a failure. But a load cannot take away the sensor's
noise, and only a load that happens to mirror the inputs can hide their effect. Those are the two tests here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from idcontrol.mpc.estimation.readings import PATIENCE
from idcontrol.mpc.supervision.sensors import Sensor

FAILED, FROZEN, STALE = "failed", "frozen", "stale"
LARGEST_LOAD = 5.0
"""A load may be this many times as large as anything that the record held."""

_CERTAIN = 20.0  # the log of the likelihood ratio at which a sensor has lost its noise
_AFTER_A_JUMP = 14.0  # how much of that a jump gives which no plausible load makes
_POLLING = 0.05  # the least chance of a repeated value, since a server may be read twice between its updates
_LEARNING = 0.005  # the weight of the latest reading in the estimate of the noise
_ZIGZAG = 1.16  # the mean reversal of the second difference of white noise, in its standard deviations
_FAINT = 0.01  # of the noise: a smaller change is rounding
_NOISY = 0.4  # the least share of reversals in a noisy signal; white noise has 0.73
_NOISE_BAND = 8.0  # standard deviations between the extremes of a long stretch of noise
_SOUND_READINGS = 5  # after which a dropped sensor is trusted again


class Hidden(NamedTuple):
    """The largest responses that friction, and that a load, can plausibly hide."""

    by_friction: float
    by_load: float


@dataclass
class Stretch:
    """Readings that have stayed between `low` and `high` since the sample `start`. `before` is the last earlier one."""

    start: int = 0
    before: float = math.nan
    low: float = math.nan
    high: float = math.nan
    jumped: bool = False

    def widened(self, value: float) -> float:
        """Take in a reading, and return the width of the band. It is NaN for a stretch that has not begun."""
        self.low, self.high = min(self.low, value), max(self.high, value)
        return self.high - self.low


@dataclass
class SensorState:
    """What a watch has learnt and concluded, all of which outlasts a restart."""

    readings: int = 0
    noise: float = 0.0
    reversals: float = 0.0
    """The noise of the recent readings, and the share of them at which the curvature changed its sign."""
    least_change: float = math.inf
    lowest: float = math.inf
    highest: float = -math.inf
    fault: str | None = None
    end: int = 0
    """1 or -1 while the readings rest at the upper or the lower end of the sensor's range."""
    stuck: list[float] = field(default_factory=lambda: [math.inf, -math.inf])
    """The band that the readings must leave to end either condition."""
    quiet: float = -math.inf
    """A change up to this size is no sign of life."""

    def stored(self) -> dict[str, Any]:
        """Return the fields that differ from a fresh state's, all of which are finite."""
        fresh = vars(SensorState())
        return {name: value for name, value in asdict(self).items() if value != fresh[name]}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> SensorState:
        """Return the state that `stored` gave."""
        return TypeAdapter(cls).validate_python(stored)


class SensorWatch:
    """Judges one sensor's readings. A `noticeable` change is surely no noise.

    `usable` says whether a value is valid and no code, and `expected` gives the predicted reading.
    `ignored` is `Supervisor._ignored` for this output.
    """

    def __init__(
        self,
        sensor: Sensor,
        noticeable: float,
        usable: Callable[[float], bool],
        expected: Callable[[], float],
        ignored: Callable[[int, int], tuple[float, float, float]],
    ) -> None:
        self.sensor, self.noticeable, self.hidden = sensor, noticeable, Hidden(math.inf, math.inf)
        self.patience = 0
        """The samples without a reading after which the sensor is stale."""
        self._usable, self._expected, self._ignored = usable, expected, ignored
        self._noise, self._range = sensor.noise or 0.0, sensor._usual_side
        self._jump = max(LARGEST_LOAD * (sensor.rate or 0.0), noticeable)
        self.state = SensorState(lowest=min(sensor.seen or [math.inf]), highest=max(sensor.seen or [-math.inf]))
        self.culprit: Stretch | None = None
        """Readings that counted as valid and have turned out wrong, until the estimate has been mended."""
        self.last = self.last_valid = self._aim = math.nan
        self.missing = self._withheld = self._sound = 0
        self._change, self._bend, self._doubted = 0.0, 0.0, False
        self._leap: Stretch | None = None
        """The jump that the last reading made, or went on with."""
        self._excursion: Stretch | None = None
        """The readings since they left the range of the record."""
        self._arrival, self._still = Stretch(), Stretch()
        """The readings since they came to rest, and those of them that the controller has tried to move one way."""
        self._quiet = [(0.0, 0, math.nan, False)] * 3
        """For each width of a quiet band: the evidence, its first sample, the reading before, and whether it jumped."""

    def read(self, sample: int, value: float, aim: float) -> float:
        """Return the value to use, or NaN. `aim` is where the plan takes the output, or NaN if none is carried out."""
        state, self._aim = self.state, aim
        # An analyser with fine steps never gives the same result twice, but a coarse one does when the next is due.
        due = self._noise <= self._step and self.missing >= self.sensor.interval
        if not math.isfinite(value) or (self.sensor.holds and value == self.last and not due):
            self.missing += 1
            self._sound *= self.missing < self.sensor.interval
            state.fault = state.fault or (STALE if self.missing >= self.patience else None)
            return math.nan
        change, self.last, self.missing = value - self.last, value, 0
        if state.fault and not self._recovers(value, change):
            return math.nan
        # A damped transmitter spreads one jump over several samples.
        onward = (value - self.last_valid) * self._change > 0
        jumped, leap = self._jumped(value), self._leap if onward else None
        if (jumped and self._implausible(value, change)) or (
            leap and abs(change) < self.noticeable and self._impossible(value)
        ):
            self._withheld += 1
            if self._withheld > PATIENCE:
                quiet = -math.inf if self._impossible(value) else _FAINT * self._noise
                self._drop(FAILED, leap, value, quiet, self.noticeable)
            return math.nan
        self._withheld, self._doubted = 0, False
        low, high = self.sensor.seen or self._range
        self._excursion = (
            None if low <= value <= high else self._excursion or Stretch(sample, self.last_valid, value, value)
        )
        self._leap = leap or (Stretch(sample, self.last_valid, value, value, True) if jumped else None)
        if state.end and not state.stuck[0] <= value <= state.stuck[1]:
            state.end = 0
        state.lowest, state.highest = min(state.lowest, value), max(state.highest, value)
        self._test_the_noise(sample, value, value - self.last_valid)
        if not state.fault:
            self._test_the_response(sample, value)
        if state.fault:
            return math.nan
        self.last_valid = value
        return value

    def start(self, value: float, usual: float, steady: float) -> bool:
        """Return whether to take over from this reading.

        The model's output is `usual` at its operating point. It is `steady` under the present inputs, if it settles.
        """
        if self.state.fault or not math.isfinite(value):
            return math.isfinite(self.read(0, value, math.nan))
        change, self.last, self.last_valid, self._still = value - self.last, value, usual, Stretch()
        if not self._range[0] <= value <= self._range[1]:
            sound = (steady - value) * math.copysign(1.0, usual - value) <= self._jump
        else:  # a linear model is only a rough guide so far from the record, and none for an output that ramps
            sound = not (self._implausible(value, change) and abs(value - steady) > abs(steady - usual) / 2)
        self.last_valid = value if sound else usual
        return sound

    def give_another_chance(self, if_noisy: bool = False) -> None:
        """Trust a sensor again that was dropped only for ignoring the inputs, since a valve may have been at fault."""
        state = self.state
        noisy = state.stuck[1] - state.stuck[0] > _NOISE_BAND * self._flicker / 2
        if state.fault == FROZEN and state.quiet < 0 and (noisy or not if_noisy):
            self._trust()

    @property
    def value(self) -> float:
        """The last reading, or after a restart the one at which the sensor was stuck."""
        return sum(self.state.stuck) / 2 if math.isnan(self.last) else self.last

    @property
    def starts(self) -> tuple[int, int]:
        """The samples since which the response is being followed."""
        return self._arrival.start, self._still.start

    @property
    def _flicker(self) -> float:
        """The largest change of a value that has frozen."""
        return max(1.5 * self._step, self._noise / 3)

    @property
    def _step(self) -> float:
        """A resampled record hides the sensor's steps, so those of the live readings count too."""
        least = self.state.least_change
        return max(self.sensor.resolution, least if least < self.noticeable else 0.0)

    def _outside(self, value: float) -> bool:
        return not (self._range[0] <= value <= self._range[1] and self._usable(value))

    def _impossible(self, value: float) -> bool:
        """Whether no sign of life makes up for a jump to this value. Beyond a broken wire's zero, one does."""
        low, high = self.sensor._bounds
        return not (low <= value <= high and abs(value) >= self.sensor._about_zero and self._usable(value))

    def _astray(self, value: float) -> bool:
        """Whether a reading is outside the sensor's range, where the controller has not led the plant."""
        low, high = self._range
        return not low <= value <= high and low <= self._aim <= high and abs(self._aim - value) > self.noticeable

    def _jumped(self, value: float) -> bool:
        """Whether neither the model nor a plausible load explains the change since the last valid reading."""
        allowed = self._jump + 2 * abs(self._change) * ((value - self.last_valid) * self._change > 0)
        if abs(value - self.last_valid) <= allowed:
            return False
        expected = self._expected()
        return abs(value - expected) > allowed + (
            0.0 if math.isnan(self.last_valid) else abs(expected - self.last_valid)
        )

    def _implausible(self, value: float, change: float) -> bool:
        """Whether a reading is impossible, or far beyond the record and without a sign of life."""
        if self._impossible(value):
            return True
        low, high = self.sensor.seen or (-math.inf, math.inf)
        far = self._outside(value) or max(low - value, value - high) > LARGEST_LOAD * (high - low)
        alive, self._doubted = self._doubted and abs(change) > _FAINT * self._noise, far
        return far and not alive

    def _test_the_noise(self, sample: int, value: float, change: float) -> None:
        """Sum the log-likelihood ratio of a frozen value against a noisy one, while the changes stay small."""
        state, size, step = self.state, abs(change), self._step
        since = 2 * self.sensor.repeats * self.sensor.interval
        # Rounding looks like noise while the plant moves, but a sensor at rest has none of it.
        noise = math.sqrt(max(min(state.noise, self._noise) ** 2 * (state.reversals > _NOISY) - step**2 / 12, 1e-300))
        for k, width in enumerate((0.0, 1.01 * step, noise / 3)):
            evidence, start, before, after_a_jump = self._quiet[k]
            if not size <= width:
                self._quiet[k] = 0.0, sample, self.last_valid, bool(self._leap)
                continue
            evidence -= math.log(max(math.erf((width + step / 2) / noise / math.sqrt(2)) if step else 1.0, _POLLING))
            self._quiet[k] = evidence, start, before, after_a_jump
            if evidence + _AFTER_A_JUMP * after_a_jump >= _CERTAIN and sample - start >= since and not state.end:
                self._conclude(Stretch(start, before, value, value, after_a_jump), *[max(width, noise / 3)] * 2)
                return
        if state.end:
            return
        # A smooth motion never reverses from one sample to the next, so it adds nothing to this estimate.
        bend, self._change = change - self._change, change if size >= 0 else 0.0
        reversal = min(abs(bend), abs(self._bend), 5 * self._noise) if bend * self._bend < 0 else 0.0
        self._bend = bend
        state.readings += 1
        weight = max(_LEARNING, 1 / (state.readings + 10))
        state.noise += weight * (reversal / _ZIGZAG - state.noise)
        state.reversals += weight * ((reversal > _FAINT * self._noise) - state.reversals)
        state.least_change = min(state.least_change, size) if size > 0 else state.least_change

    def _test_the_response(self, sample: int, value: float) -> None:
        """Follow the readings that stay put while the controller tries to move them."""
        still, state, band = self._still, self.state, _NOISE_BAND * self._noise + 1.5 * self._step
        if not self._arrival.widened(value) <= band:
            self._arrival = Stretch(sample, self.last_valid, value, value)
        scatter = still.widened(value)
        if not (scatter <= band and (self._aim > still.high or self._aim < still.low)):
            self._still = Stretch(sample, self.last_valid, value, value, bool(self._leap))
            return
        if sample - still.start <= PATIENCE:
            return
        # The last live readings before a freeze must not pass for noise that goes on.
        if sample - self._quiet[0][1] > 2 * max(self.sensor.repeats, _SOUND_READINGS) * self.sensor.interval:
            still.low, still.high, scatter = value, value, 0.0
        (response, new, most), width = (
            self._ignored(still.start, self._arrival.start),
            max(1.5 * scatter, self._flicker),
        )
        # A jump is evidence of its own, so less of a response has to be missing after it.
        enough = max(self.hidden.by_friction / (LARGEST_LOAD if still.jumped else 1.0), self.noticeable)
        # A sound sensor without noise also wavers by one step, so that alone is not taken for frozen.
        frozen = scatter <= max(self.sensor.resolution / 2, self._noise / 3)
        if scatter == 0 and self._noise > self._step:  # no ramping load holds a noisy sensor at one value
            new = abs(response)
        by_load = min(self.hidden.by_load, max(most, self.hidden.by_friction))
        beyond_any_load = (abs(response) if frozen else new) > by_load
        lifeless = state.reversals < _NOISY and sample - still.start > self.patience and self._astray(value)
        if state.end:
            if beyond_any_load and state.end * response < 0:
                self._drop(FROZEN, still, value, -math.inf, width)
        elif beyond_any_load or (new > enough and (frozen or still.jumped)) or lifeless:
            self._conclude(still, -math.inf, width)

    def _conclude(self, stretch: Stretch, quiet: float, width: float) -> None:
        """The readings have stopped following the plant. Where they went no further before, the range may end there."""
        state, value, slack = self.state, self.last, max(2 * width, self._flicker)
        above, below = state.highest - value, value - state.lowest
        astray = self._astray(value)
        if not (stretch.jumped or astray) and min(above, below) <= slack and max(above, below) > self.noticeable:
            state.end, state.stuck = 1 if above < below else -1, [value - width, value + width]
            # Moves towards a setpoint beyond the end have wound the estimate up, while moves back are right.
            self.culprit = stretch if state.end * (self._aim - value) > 0 else None
        else:
            culprit = self._excursion if astray and self._excursion else stretch
            self._drop(FAILED if stretch.jumped or astray else FROZEN, culprit, value, quiet, width)

    def _drop(self, fault: str, culprit: Stretch | None, value: float, quiet: float, width: float) -> None:
        state, self.culprit = self.state, culprit
        state.fault, state.end, state.quiet, state.stuck = fault, 0, quiet, [value - width, value + width]
        if culprit is None:
            state.stuck = SensorState().stuck
        elif not math.isnan(culprit.before):
            self.last_valid = culprit.before
        self._sound, self._withheld, self._leap = 0, 0, None

    def _recovers(self, value: float, change: float) -> bool:
        """Count the readings that are plausible, away from the stuck value, and as lively as the sensor was."""
        state, back = self.state, abs(value - self.last_valid) <= self._jump
        moves_on = change != 0 and state.stuck[0] <= state.stuck[1] and self._usable(value)
        plausible = back or moves_on or not self._impossible(value)
        if not plausible or state.stuck[0] <= value <= state.stuck[1]:
            self._sound = max(self._sound - 1, 0)
        elif abs(change) > (max(state.quiet, 0.0) if self._outside(value) and not back else state.quiet) or (
            back and state.fault == FAILED
        ):
            self._sound += 1
        if self._sound >= (_SOUND_READINGS if self.sensor.interval == 1 else 1):
            self._trust()
        return not state.fault

    def _trust(self) -> None:
        state, fresh = self.state, SensorState()
        state.fault, state.stuck, state.quiet = None, fresh.stuck, fresh.quiet
        self.last_valid, self._sound, self._still, self._leap = self.last, 0, Stretch(), None
        self._quiet = [(-math.inf, 0, math.nan, False)] * 3
