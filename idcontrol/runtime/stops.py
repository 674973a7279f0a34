"""Inputs that do not follow what is written, as in manual or at the end of a valve's travel."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.estimation.starts import at_rest
from idcontrol.mpc.supervision.alarms import Alarms
from idcontrol.runtime.actuators import BIAS, GRACE, NOISE, SLOW_VALVE, Actuators
from idcontrol.runtime.in_service import InService
from idcontrol.runtime.recent import Recent

_ODDS = math.log(1000)  # at which the outputs have told a stopped valve from a wrong readback
_AT_THE_STOP = 1e-4  # of an input's range, which is more than the solver leaves
_ROUNDING = 1e-20  # of the larger sum of squares, so that a plant without noise gives finite odds


class Stops:
    """Where a readback has long differed from what is written, the outputs decide which of the two is true.

    If it seems to be the readback, the input cannot go further that way, and its stop limits the plan. A load can give
    the same evidence, so the verdict is put to a test: what is written creeps back, and the stop is lifted if the
    outputs answer. It comes to rest a little beyond the stop, so that the readback shows when the input follows again.
    An input that has stopped both ways, or that someone else has moved, is `pinned`.
    """

    def __init__(self, service: InService, actuators: Actuators, recent: Recent, alarms: Alarms) -> None:
        self._service, self._actuators, self._recent, self._alarms = service, actuators, recent, alarms
        self._wrong_readback = np.zeros(len(service.inputs), dtype=bool)
        self._since = np.zeros(len(service.inputs), dtype=int)
        """The samples since each input's last stop was set."""

    @property
    def pinned(self) -> Array:
        low, high = self._actuators.stops
        return low == high

    def judge(self) -> bool:
        """Set and lift stops by the latest samples. Returns whether the inputs' past has been corrected."""
        actuators, self._since = self._actuators, self._since + 1
        self._wrong_readback &= actuators.apart
        doubted = (actuators.apart & ~self._wrong_readback) | np.isfinite(actuators.stops).any(axis=0)
        corrected = [self._judge(j) for j in np.flatnonzero(doubted).tolist() if len(self._recent) >= GRACE]
        for name, stops in zip(self._service.inputs, actuators.stops.T, strict=True):
            said = f"{name!r} does not follow what is written, as if in manual. The plan takes it to stay where it is."
            self._alarms.keep(np.isfinite(stops).any(), "stopped", name, said)
        return any(corrected)

    def probing(self, asked: Array) -> Array:
        """Return the inputs to write for those that are asked."""
        actuators, probed = self._actuators, asked.copy()
        for j, (low, high) in enumerate(actuators.stops.T):
            near, beyond, creep = np.array([_AT_THE_STOP, BIAS, NOISE]) * actuators.ranges[j]
            if asked[j] >= high - near and (above := self._service.spans(j, high + beyond, math.inf)):
                probed[j] = max(above[0][0], actuators.position[j] - creep)
            elif asked[j] <= low + near and (below := self._service.spans(j, -math.inf, low - beyond)):
                probed[j] = min(below[-1][1], actuators.position[j] + creep)
        return probed

    def _judge(self, j: int) -> bool:
        actuators, rows = self._actuators, self._recent.columns
        written, (low, high), reach = rows.written[:, j], actuators.stops[:, j], actuators.ranges[j]
        if math.isnan(latest := float(np.median(rows.readback[-GRACE:, j]))):
            return False
        readbacks, margin = pd.Series(rows.readback[:, j]).ffill().bfill().to_numpy(), BIAS / 2 * reach
        if not low - margin <= latest <= high + margin:
            actuators.lift_stops(j)
            return False
        unbiased = readbacks - (readbacks[0] - written[0])
        if not actuators.apart[j]:
            if (
                self._since[j] >= len(written)
                or self._odds(j, written, unbiased, len(written) - self._since[j]) >= -_ODDS
            ):
                return False
            actuators.distrust(j)
            self._wrong_readback[j] = True
            self._recent.rewrite(j, written)
            return True
        if (latest - np.median(readbacks[-SLOW_VALVE:])) * np.sign(written[-1] - latest) > margin:
            return False  # it is slow, and on its way
        agreed = np.flatnonzero(np.abs(unbiased - written)[:-GRACE] <= NOISE * reach).max(initial=0)
        odds = self._odds(j, written, unbiased, agreed)
        self._wrong_readback[j] = odds < -_ODDS
        if odds <= _ODDS:
            return False
        # No write must lead, on a readback's word, to where nothing has lately been written.
        visited = written.min() - BIAS * reach <= latest <= written.max() + BIAS * reach
        actuators.stop(j, latest, [int(written[-1] > latest)] if visited else [0, 1])
        self._since[j] = 0
        self._recent.rewrite(j, readbacks)
        return True

    def _odds(self, j: int, written: Array, readbacks: Array, start: int) -> float:
        """Return the log odds that an input has been at its readbacks, by the outputs from a row on."""
        form, record = self._service.mpc.formulation, self._recent.record
        place = np.arange(record.u.shape[1]) == form.manipulated[j]
        first, second = (record.replace(u=np.where(place, u[:, None], record.u)) for u in (written, readbacks))
        return _log_odds(form.model, first, second, start)


def _log_odds(model: InnovationModel, first: Data, second: Data, start: int) -> float:
    """Return the log likelihood ratio of the second record to the first, from a row on, for noise of unknown size."""
    levels = pd.DataFrame(first.y - model.y_op).bfill().fillna(0.0).to_numpy()[0]
    state = at_rest(model, first.u[0] - model.u_op, levels)
    errors = np.array([(record.y - model.predict(record, 1, state))[start:] for record in (first, second)])
    squares, counts = np.nansum(errors**2, axis=1), np.sum(~np.isnan(errors[0]), axis=0)
    squares += _ROUNDING * squares.max() + np.finfo(float).tiny
    return float(counts @ np.log(squares[0] / squares[1]) / 2)
