"""One output in a log: what its model leaves unexplained, and the signals by which a change of the model would show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from idcontrol._checks import Array
from idcontrol.data.faults import LONGEST_SPIKE
from idcontrol.errors import DataError
from idcontrol.identify.diagnostics.outliers import robust_deviation
from idcontrol.inference.changes.logs import Log
from idcontrol.inference.changes.regression import Regression, Solution
from idcontrol.inference.changes.responses import Change, shifted, simulated
from idcontrol.inference.posterior.edits import part_of
from idcontrol.models.step_summary import summarise_step
from idcontrol.models.tapped import TappedSystem

# No model is exact, and a long log shows any error. These are the standard deviations of a sound model's errors.
_GAIN_ERROR, _LAG_ERROR = 0.06, 0.08
_TIMING_ERROR, _ROUNDED_TIMING = 0.02, 0.25  # of the time to rise, and in samples
_WEAK_ERROR = 0.015  # of the output's main response
_ROUNDING = 1e-11  # of an output's largest response
_USUAL_TIME = 10.0  # samples: the time constant that stands in where a response has none
_LONGEST_RESPONSE = 2000  # samples
_BURST, _BURST_ROWS = 2.5, 7  # errors whose variance over so many rows is so many times the usual one weigh less
_FEWEST_READINGS = 30  # beyond those that the start and the noise model take


class TooFewReadings(DataError):
    """An output has too few readings in the log to be judged."""


class LoggedOutput:
    """`shapes` has each input's response, and `effects` what that does in the log.

    A pair that the model lacks borrows the shape of the output's main one. `sizes` are the responses to the inputs'
    usual `moves`, and `size` is that of the output itself.
    """

    def __init__(self, system: TappedSystem, log: Log, output: int, plants: Sequence[TappedSystem]) -> None:
        self.log, self.output, self._plants, nu = log, output, plants, log.u.shape[1]
        self.rows = np.flatnonzero(~np.isnan(log.y[:, output]))
        self._check_length(len(self.rows))
        gaps = np.diff(self.rows)
        self.interval = int(np.median(gaps))
        new_record = np.diff(np.searchsorted(log.starts, self.rows, "right")) > 0
        self._breaks = np.flatnonzero(new_record | (gaps > LONGEST_SPIKE * self.interval)) + 1

        own = [part_of(system, output, (j,)) for j in range(nu)]
        steps = np.array([self.step_response(item) for item in own])
        steps[np.abs(steps) < _ROUNDING * np.abs(steps).max()] = 0.0
        peaks = np.abs(steps).max(axis=1)
        self.modelled: Array = peaks > 0
        main = int(np.argmax(peaks * log.u.std(axis=0) + 1e-300 * self.modelled))
        self._lent = [_prompt(own[main], steps[main], j) for j in range(nu)]
        self.shapes = [own[j] if self.modelled[j] else self._lent[j] for j in range(nu)]
        self.steps = np.where(self.modelled[:, None], steps, self.step_response(self._lent[0]))
        self.effects = np.column_stack([simulated(item, log.u) for item in self.shapes])

        self.rises, self.times = np.transpose([_pace(step) for step in self.steps])
        pace = min(self.rises[main] + self.times[main], len(log.u) / 10)
        self.moves = _usual_changes(log.u, pace)
        self.sizes = peaks * self.moves
        own_motion = _usual_changes(log.y[self.rows, output], pace / self.interval)
        self.size = max(self.sizes.max(), float(own_motion), 1e-100)
        self._errors = self._sound_errors()
        self.regression = self._first_regression()
        self._check_length(self.regression.freedom)

    def step_response(self, system: TappedSystem) -> Array:
        """Return the response to a step in all its inputs at once."""
        return system.step_response(self.log.u.shape[1], min(len(self.log.u), _LONGEST_RESPONSE))[:, 0].sum(axis=1)

    def sampled(self, signals: Array) -> Array:
        """Return signals at the readings, from zero. They are joined across gaps, over which the drift is unknown."""
        values = signals[self.rows] - signals[self.rows[0]]
        if len(self._breaks):
            jumps = np.zeros(values.shape)
            jumps[self._breaks] = values[self._breaks] - values[self._breaks - 1]
            values -= jumps.cumsum(axis=0)
        return values

    def effect(self, change: Change, beside: Sequence[Change], effects: Array | None = None) -> Array:
        """Return the signal on which a change acts. For one pair, that is after any new dead time of the sensor."""
        effect = (self.effects if effects is None else effects)[:, change.sources].sum(axis=1)
        for other in beside:
            if other.of_sensor and not change.of_sensor and change.sources[0] in other.sources:
                added = other.parts(effect)[0] - effect
                effect[other.since :] += added[other.since :] - added[other.since]
        return effect

    def columns(self, change: Change, effect: Array) -> Array:
        """Return what the shift adds to the output, and then what a unit more of the gain and of the lead adds."""
        later, lead = change.parts(effect)
        parts = np.column_stack([(later - effect) * self.modelled[change.sources[0]], later * change.scaled, lead])
        parts[: change.since] = parts[change.since]
        return self.sampled(parts)

    def regressors(self, changes: Sequence[Change], effects: Array | None = None) -> tuple[Array, Array]:
        """Return what these changes surely add, and the regressors of the gain's increase and the lead of each."""
        own = (self.columns(change, self.effect(change, changes, effects)) for change in changes)
        parts = np.stack([np.zeros((len(self.rows), 3)), *own], axis=1)
        return parts[..., 0].sum(axis=1), parts[:, 1:, 1:].reshape(len(parts), -1)

    def neighbours(self, change: Change, beside: Sequence[Change]) -> list[Change]:
        """Return the changes to try next. No response may come so early that feedback could pass for it."""
        sources = list(change.sources)
        main = sources[int(np.argmax(self.sizes[sources]))]
        first = np.argmax(self.steps[sources] != 0, axis=1)
        latest = min(4 * (first.max() + _USUAL_TIME), len(self.log.u) / 10)
        sizes = np.unique(np.rint(np.geomspace(1, max(latest, 1), 24))).astype(int)
        # A sensor's change and those of its pairs add up.
        added = [other.shift for other in beside if not set(other.sources).isdisjoint(sources)]
        earliest = int(first.min()) - 1 + min([0, *added] if change.of_sensor else added or [0])
        shifts = np.unique([0, *sizes, *-np.minimum(sizes, max(earliest, 0))])
        found = dict.fromkeys(change.neighbours(shifts, self.times[main], len(self.log.u)))
        return [item for item in found if item.scaled or self.modelled[main]]

    def without_errors_of(self, sources: Sequence[int], plausible: bool = True) -> Regression:
        """Return the regression in which changes of these sources must explain all that they do.

        The other pairs keep a sound model's errors, and if `plausible` also those of the plausible plants.
        """
        return replace(self.regression, uncertain=self._uncertain(sources, self._plants if plausible else []))

    def errors_after(self, u: Array, sources: Sequence[int], noise: Solution) -> Array:
        """Return the standard errors of these inputs' factors after a log of the inputs `u`, with this fit's noise."""
        effects = np.hstack([u[:, :0], *(simulated(self.shapes[j], u) for j in sources)])[:: self.interval]
        white = self.regression.whitened(effects, noise.noise)
        return np.sqrt(noise.variance * np.linalg.inv(white.T @ white + 1e-100 * np.eye(len(sources))).diagonal())

    def weigh_bursts_less(self, solution: Solution) -> None:
        """Lower the weights of the rows in which this fit's errors are unusually large."""
        errors, counted = solution.innovations, self.regression.weights > 0
        usual = _BURST * (robust_deviation(errors[counted]) ** 2 + self.regression.floor**2)
        local = ndimage.uniform_filter1d(errors**2 * counted, _BURST_ROWS)
        self.regression = replace(self.regression, weights=counted * np.sqrt(usual / np.maximum(local, usual)))

    def _uncertain(self, but: Sequence[int], plants: Sequence[TappedSystem]) -> Array:
        others = [j for j in range(len(self.shapes)) if j not in but]
        runs = [simulated(part_of(plant, self.output, tuple(others)), self.log.u) for plant in plants]
        deviations = np.hstack([self.effects[:, :0], *runs]) - (self.effects * self.modelled)[:, others].sum(1)[:, None]
        own = self._errors[:, others].reshape(len(self.rows), -1)
        return np.hstack([own, self.sampled(deviations) / np.sqrt(max(len(plants), 1))])

    def _sound_errors(self) -> Array:
        """Return the errors of a sound model in gain, lag, timing and weak paths, shaped (readings, inputs, 4)."""
        own, lent = self.effects * self.modelled, np.hstack([simulated(item, self.log.u) for item in self._lent])
        timing = _ROUNDED_TIMING + _TIMING_ERROR * self.rises
        weak = _WEAK_ERROR * self.size / np.where(self.moves > 0, self.moves, np.inf)
        leads = [Change((), pole=np.exp(-1 / time)).parts(x)[1] for time, x in zip(self.times, own.T, strict=True)]
        errors = _GAIN_ERROR * own, _LAG_ERROR * np.transpose(leads), timing * np.diff(own, axis=0, prepend=0)
        return self.sampled(np.stack([*errors, weak * lent], axis=2))

    def _first_regression(self) -> Regression:
        """The inputs before each record are unknown. Their responses are fitted, and their dead times left out."""
        log, rows = self.log, self.rows
        steps = self.steps[self.modelled] / np.abs(self.steps[self.modelled]).max(axis=1, keepdims=True)
        weights, starts = np.ones(len(rows)), [np.ones((len(rows), 1))]
        dead_time = np.argmax(steps != 0, axis=1).max(initial=0)
        for start, stop in zip(log.starts, [*log.starts[1:], len(log.u)], strict=True):
            weights[(start <= rows) & (rows < start + min(dead_time + 2, (stop - start) / 5))] = 0.0
            step = np.where(np.arange(len(log.u))[:, None] > start, np.ones(log.u.shape[1]), 0.0)
            responses = [simulated(self.shapes[j], step)[:, 0] for j in np.flatnonzero(self.modelled)]
            free = np.reshape([*responses, *(np.gradient(item) for item in responses)], (-1, len(log.u))).T
            free[stop:] = free[stop - 1]
            starts.append(_main_directions(self.sampled(free)))
        weights[:2] = weights[self._breaks] = 0.0
        target = self.sampled(log.y[:, self.output] - self.effects @ self.modelled)
        uncertain = self._uncertain([], self._plants)
        return Regression(target, np.hstack(starts), uncertain, weights, 1e-5 * self.size)

    def _check_length(self, readings: float) -> None:
        if readings < _FEWEST_READINGS:
            name, count = self.log.output_names[self.output], len(self.rows)
            raise TooFewReadings(f"The log has {count} values of {name!r}, too few to judge the model. Log for longer.")


def _pace(step: Array) -> tuple[float, float]:
    """Return the samples in which a response rises to 28 %, and its time constant. A ramp rises after its dead time."""
    summary = summarise_step(step)
    if summary.ramps:
        return max(summary.dead_time, 1.0), _USUAL_TIME
    return max(summary.dead_time + summary.time_constant / 3, 1.0), max(summary.time_constant, 1.0)


def _usual_changes(signals: Array, rows: float) -> Array:
    """Return the size of the motion within so many rows. Feedback makes up for a model's error in any slower motion."""
    lag = max(round(rows), 1)
    return np.sqrt(np.mean((signals[lag:] - signals[:-lag]) ** 2, axis=0) / 2)


def _prompt(main: TappedSystem, step: Array, source: int) -> TappedSystem:
    """Return the main response without its dead time and with a peak of 1, as one to this source."""
    if not step.any():
        pole = np.full((1, 1), np.exp(-1 / _USUAL_TIME))
        return TappedSystem(pole, 1 - pole, np.ones((1, 1)), np.zeros((1, 1)), ((source, 0),))
    main, peak = shifted(main, min(1 - int(np.argmax(step != 0)), 0)), np.abs(step).max()
    return TappedSystem(main.A, main.B, main.C / peak, main.D / peak, tuple((source, lag) for _, lag in main.taps))


def _main_directions(columns: Array) -> Array:
    """Return an orthonormal basis that holds each column to within a thousandth."""
    directions, sizes, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return directions[:, sizes > 1e-3]
