"""Telling a loop that has gone unstable from one that is working against a large load.

Both take the inputs to their limits. The verdict therefore rests on what the inputs did to the outputs.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.gaps import bridged
from idcontrol.models.linear import plant_poles
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.supervision.history import History

_SWINGS = 6  # of an input, before they count as an oscillation
_WIDE = 0.25  # of an input's range: a smaller swing does not bang, though it may touch a limit
_GROWING, _GROWN = 1.05, 10.0  # the factors by which swings grow in each cycle, and in all
_CLEARLY_BETTER = 10.0  # the factor on the squared errors by which a reversed gain must beat every load
_TOUCHING = 1e-5  # of an input's typical size, which is more than a solver's tolerance
_ONSETS = 50  # times at which a load is tried
_BETWEEN_CHECKS = 8  # samples


class Instability(NamedTuple):
    """A `message`, and the manipulated `inputs` from before it began."""

    message: str
    inputs: Array


class _Cycle(NamedTuple):
    """An oscillation that was found in this `sample`, with its `period` and its `amplitude` in one `output`."""

    sample: int
    period: float
    output: int
    amplitude: float


class _Swings:
    """The turning points of one input. A reversal counts once it has undone a quarter of the last swing."""

    def __init__(self, least: float) -> None:
        self.turns: deque[tuple[int, float]] = deque(maxlen=_SWINGS + 1)
        self._least, self._direction, self._extreme = least, 1.0, (0, math.nan)
        self.sizes, self.growing_from = [math.inf, math.inf], math.inf

    def turned(self, sample: int, value: float) -> bool:
        back = self._direction * (self._extreme[1] - value)
        if not back >= 0:
            self._extreme = sample, value
            return False
        size = abs(self._extreme[1] - self.turns[-1][1]) if self.turns else 0.0
        if back <= max(self._least, size / 4):
            return False
        self.growing_from = min(self.growing_from, size) if size > _GROWING * self.sizes[0] else math.inf
        self.turns.append(self._extreme)
        self.sizes, self._direction, self._extreme = (
            [self.sizes[1], size or math.inf],
            -self._direction,
            (sample, value),
        )
        return len(self.turns) > _SWINGS


class LoopWatch:
    """`noticeable` is by output the least error that is surely no noise, and `sizes` the inputs' typical moves."""

    def __init__(self, form: Formulation, history: History, noticeable: Array, sizes: Array, unstable: bool) -> None:
        self.form, self._history, self._noticeable, self._sizes = form, history, noticeable, sizes
        self._unstable = unstable
        self._cycle: _Cycle | None = None
        self._forced = False
        """Whether the present swings have turned out to answer a load."""
        self.restart()

    def restart(self) -> None:
        """Judge only what follows, as after a time in which the loop was open."""
        self._swings, self._start = [_Swings(size / 100) for size in self._sizes.tolist()], self._history.sample

    def check(self, inputs: Array) -> Instability | None:
        """Take the manipulated inputs of the history's last row."""
        sample, found = self._history.sample - 1, None
        for j, (swings, value) in enumerate(zip(self._swings, inputs.tolist(), strict=True)):
            if swings.turned(sample, value):
                found = found or self._oscillation(j, swings)
        return found or (None if sample % _BETWEEN_CHECKS else self._runaway(inputs))

    def goes_on_by_itself(self) -> bool:
        """Return whether the last oscillation has outlasted the hand-back, which shows that a load drives it."""
        history, cycle = self._history, self._cycle
        if cycle is None or history.sample < cycle.sample + 2.5 * cycle.period:
            return False
        self._cycle, y = None, bridged(history.y[-round(2 * cycle.period) :])[:, cycle.output]
        poles = plant_poles(self.form.model.A, self.form.model.B)
        rings = (np.abs(poles[poles.imag > 0]) ** cycle.period > 0.5).any()
        self._forced = not rings and _amplitude(y, cycle.period) > cycle.amplitude / 3
        return self._forced

    def _oscillation(self, j: int, swings: _Swings) -> Instability | None:
        """Swings are unstable if they keep growing or go from limit to limit, unless the known signals call for them.

        Others that reach a limit are so if, by the model, the outputs would be calmer with the inputs held.
        """
        form, sized, history = self.form, self.form.sized, self._history
        spans = sized.u_max - sized.u_min
        grown, wide = swings.sizes[1] > _GROWN * swings.growing_from, swings.sizes[1] > _WIDE * spans[j]
        self._forced &= bool((np.array([item.sizes[1] for item in self._swings]) > _WIDE * spans).any())
        # Prices, levels and limits without a setpoint are meant to drive the inputs from one end to the other.
        wide = wide and sized.Q.any() and not (form.costs or form.has_gaps)
        if self._forced or not (grown or wide):
            return None
        first, sizes = history.row(swings.turns[0][0]), np.abs(np.diff([value for _, value in swings.turns]))
        u = history.u[first:, form.manipulated]
        # An unstable mode grows at one rate and has one period, which a chance sequence of upsets has not.
        rates, periods = np.log(sizes[2:] / sizes[:-2]), np.diff([sample for sample, _ in swings.turns])
        grown = grown and 0 < rates.max() < 2 * rates.min() and periods.max() <= 2 * periods.min()
        limited = self.at_a_limit(u)[:, j].any()
        limited |= np.abs(np.diff(u[:, j])).max() > 0.999 * sized.du_max[j]
        lasting = sizes.min() > _WIDE * spans[j] and sizes[-2:].sum() > 0.9 * sizes[:2].sum()
        y, wanted = (bridged(rows[first:]) for rows in (history.y, history.setpoints))
        if not (grown or (limited and lasting)) or not (np.ptp(y, axis=0) > 2 * self._noticeable).any():
            return None
        window = np.hanning(len(u) + 2)[1:-1, None]
        signals = u, history.u[first:, form.measured], y, wanted
        U, D, Y, R = (np.fft.rfft((rows - rows.mean(axis=0)) * window, axis=0)[1:] for rows in signals)
        lines = np.flatnonzero(np.abs(U[:, j]) > np.abs(U[:, j]).max() / 2)
        response = form.model.frequency_response(2 * np.pi * (lines + 1) / len(u) / form.model.dt)
        load = Y[lines] - (response[..., form.manipulated] @ U[lines, :, None])[..., 0]
        fed = (response[..., form.measured] @ D[lines, :, None])[..., 0]
        weights = np.diag(sized.Q) if sized.Q.any() else 1 / self._noticeable**2
        error, if_held, of_load, of_known = (
            np.sum(np.abs(part) ** 2 @ weights)
            for part in ((Y - R)[lines], load - R[lines], load - fed, fed - R[lines])
        )
        if of_load <= of_known or not (grown or sizes.min() > 0.999 * spans[j] or error > if_held):
            return None
        period, i = 2 * float(periods.mean()), int(np.argmax(np.ptp(y, axis=0) / self._noticeable))
        self._cycle = _Cycle(history.sample, period, i, _amplitude(y[:, i], period))
        what = "swings wider and wider" if grown else "bangs against its limits"
        message = f"{form.input_names[j]!r} {what}, and the outputs swing with it."
        before = history.usual_inputs(swings.turns[0][0], len(history))[form.manipulated]
        return Instability(message, before if grown else u[: swings.turns[4][0] - swings.turns[0][0]].mean(axis=0))

    def _runaway(self, inputs: Array) -> Instability | None:
        """An error that grows while an input is at its limit, or far away, is unstable if the inputs drive it."""
        form, sized, history = self.form, self.form.sized, self._history
        first = max(history.row(self._start), len(history) - 8 * len(form.y))
        travel = np.abs(inputs - history.u[first, form.manipulated]) / self._sizes
        if not (travel > np.where(self.at_a_limit(inputs), _TOUCHING, _GROWN)).any():
            return None
        u = history.u[first:, form.manipulated]
        errors = np.nan_to_num(np.abs(history.y - history.setpoints)[first:]) * (np.diag(sized.Q) > 0)
        growing = (errors[-1] > 2 * self._noticeable) & (errors[-1] > 0.9 * errors.max(axis=0))
        for i in np.flatnonzero(growing & (errors[-1] > 2 * errors.min(axis=0))).tolist():
            onset = int(np.flatnonzero(errors[:, i] <= max(errors[-1, i] / _GROWN, errors[:, i].min()))[-1])
            start = max(onset - len(form.y), 0)
            if self._escapes(errors[onset:, i], u[onset:]) if self._unstable else self._reversed(i, first + start):
                message = f"{form.model.output_names[i]!r} runs away from its setpoint, against all that the inputs do."
                return Instability(message, np.median(u[start : max(onset, 1)], axis=0))
        return None

    def at_a_limit(self, u: Array) -> Array:
        """Flag the manipulated inputs that are at one of their limits."""
        return np.minimum(u - self.form.sized.u_min, self.form.sized.u_max - u) < _TOUCHING * self._sizes

    def _escapes(self, errors: Array, u: Array) -> bool:
        """Whether an unstable plant has gone beyond recall: the error doubles and doubles under unchanging inputs."""
        moved = (np.abs(np.diff(u, axis=0)) > _TOUCHING * self._sizes).any(axis=1)
        held = len(u) - np.flatnonzero(np.append(True, moved))[-1]
        ends = errors[len(errors) - held + np.arange(4) * (held - 1) // 3]
        return held > len(self.form.y) // 2 and bool((ends[1:] > 2 * ends[:-1]).all())

    def _reversed(self, i: int, first: int) -> bool:
        """Whether a response of the wrong sign explains an output clearly better than a load at any time does."""
        form, history = self.form, self._history
        pulses, y = form.model.impulse_response(len(history))[:, i], bridged(history.y[first:, i : i + 1])[:, 0]
        size = len(pulses) + len(history)
        spectra = np.fft.rfft(pulses, size, axis=0) * np.fft.rfft(history.u - history.u[0], size, axis=0)
        effects = np.fft.irfft(spectra, size, axis=0)[first : len(history)]
        response, rows = effects[:, form.manipulated].sum(axis=1), np.arange(len(y))
        y = y - effects[:, form.measured].sum(axis=1)
        steps = [np.trim_zeros(own, "f").cumsum() for own in pulses[:, form.manipulated].T if own.any()]
        shapes = np.array([*(own[np.minimum(rows, len(own) - 1)] for own in steps), np.ones(len(y))])
        # A load is tried at even times, and wherever the output bends most sharply.
        bends = np.argsort(np.abs(np.diff(y - response, 2)))[-_ONSETS:] + 2
        lags = rows - np.union1d(np.linspace(1, len(y) - 1, _ONSETS).astype(int), bends)[:, None]
        loads = np.vstack([shape[lags] * (lags >= 0) for shape in (*shapes, *shapes.cumsum(axis=1))])
        drift = [np.ones(len(y)), rows]
        by_load = min(_least_squares(target, drift, loads)[0] for target in (y - response, y))
        by_gain, (gain, *_) = _least_squares(y, [response, np.gradient(response), *drift], loads)
        return gain < 0 and by_load > _CLEARLY_BETTER * max(by_gain, len(y) * (self._noticeable[i] / 10) ** 2)


def _amplitude(values: Array, period: float) -> float:
    """Return that of a sine with this period, fitted beside a slow trend."""
    phase = 2 * np.pi * np.arange(len(values)) / period
    regressors = np.column_stack([np.sin(phase), np.cos(phase), np.vander(phase / phase[-1], 4)])
    return float(np.hypot(*np.linalg.lstsq(regressors, values)[0][:2]))


def _least_squares(y: Array, fixed: list[Array], choices: Array) -> tuple[float, Array]:
    """Fit the `fixed` regressors and the best of the `choices`. Return the squared errors and the coefficients."""
    basis = np.linalg.qr(np.transpose(fixed))[0]
    left, choices_left = y - basis @ (basis.T @ y), choices - choices @ basis @ basis.T
    sizes = np.sum(choices_left**2, axis=1) + 1e-12 * np.sum(choices**2, axis=1) + 1e-300
    regressors = np.transpose([*fixed, choices[np.argmax((choices_left @ left) ** 2 / sizes)]])
    coefficients = np.linalg.lstsq(regressors, y)[0]
    return float(np.sum((y - regressors @ coefficients) ** 2)), coefficients
