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
from idcontrol.runtime.actuators import BIAS, GRACE, NOISE, Actuators
from idcontrol.runtime.in_service import InService
from idcontrol.runtime.recent import Recent

_ODDS = math.log(1000)  # at which the outputs have told a stopped valve from a wrong readback
_AT_THE_STOP = 1e-4  # of an input's range, which is more than the solver leaves
_ROUNDING = 1e-20  # of the larger sum of squares, so that a plant without noise gives finite odds


class Stops:
    """Where a readback has long differed from what is written, the outputs decide which of the two is true.

    If the readback is, the input cannot go further that way. Its stop then limits the plan, and what is written rests
    a little beyond it, so that the readback shows when the input follows again. One that has stopped both ways, or
    that someone else has moved, is `pinned`.
    """

    def __init__(self, service: InService, actuators: Actuators, recent: Recent, alarms: Alarms) -> None:
        self._service, self._actuators, self._recent, self._alarms = service, actuators, recent, alarms
        self._wrong_readback = np.zeros(len(service.inputs), dtype=bool)

    @property
    def pinned(self) -> Array:
        low, high = self._actuators.stops
        return low == high

    def judge(self) -> bool:
        """Set and lift stops by the latest readbacks. Returns whether the inputs' past has been corrected."""
        actuators, corrected = self._actuators, False
        self._wrong_readback &= actuators.apart
        for j in np.flatnonzero(actuators.apart | np.isfinite(actuators.stops).any(axis=0)).tolist():
            readbacks = self._recent.readbacks[:, j] if len(self._recent) >= GRACE else np.array([np.nan])
            if math.isnan(latest := float(np.median(readbacks[-GRACE:]))):
                continue
            (low, high), margin = actuators.stops[:, j], BIAS / 2 * actuators.ranges[j]
            if not low - margin <= latest <= high + margin:
                actuators.lift_stops(j)
            elif actuators.apart[j] and not self._wrong_readback[j]:
                corrected |= self._weigh(j, pd.Series(readbacks).ffill().bfill().to_numpy(), latest)
        for name, stops in zip(self._service.inputs, actuators.stops.T, strict=True):
            said = f"{name!r} does not follow what is written, as if in manual. The plan takes it to stay where it is."
            self._alarms.keep(np.isfinite(stops).any(), "stopped", name, said)
        return corrected

    def probing(self, asked: Array) -> Array:
        """Return the inputs to write for those that are asked."""
        probed = asked.copy()
        for j, (low, high) in enumerate(self._actuators.stops.T):
            near, beyond = np.array([_AT_THE_STOP, BIAS]) * self._actuators.ranges[j]
            if asked[j] >= high - near and (above := self._service.spans(j, high + beyond, math.inf)):
                probed[j] = above[0][0]
            elif asked[j] <= low + near and (below := self._service.spans(j, -math.inf, low - beyond)):
                probed[j] = below[-1][1]
        return probed

    def _weigh(self, j: int, readbacks: Array, latest: float) -> bool:
        """Take a verdict on an input if the outputs allow one, and return whether it has stopped."""
        actuators, form, record = self._actuators, self._service.mpc.formulation, self._recent.record
        place, reach = form.manipulated[j], actuators.ranges[j]
        written, u = record.u[:, place], record.u.copy()
        u[:, place] = readbacks - (readbacks[0] - written[0])
        agreeing = np.flatnonzero(np.abs(u[:, place] - written) <= NOISE * reach)
        odds = _log_odds(form.model, record, record.replace(u=u), agreeing[agreeing < len(u) - GRACE].max(initial=0))
        self._wrong_readback[j] = odds < -_ODDS
        if odds <= _ODDS:
            return False
        if written.min() - BIAS * reach <= latest <= written.max() + BIAS * reach:
            actuators.stop(j, latest, [int(written[-1] > latest)])
        else:  # nothing has been written near there, and no write must lead there on a readback's word
            actuators.stop(j, latest, [0, 1])
        self._recent.rewrite(j, readbacks)
        return True


def _log_odds(model: InnovationModel, first: Data, second: Data, start: int) -> float:
    """Return the log likelihood ratio of the second record to the first, from a row on, for noise of unknown size."""
    levels = pd.DataFrame(first.y - model.y_op).bfill().fillna(0.0).to_numpy()[0]
    state = at_rest(model, first.u[0] - model.u_op, levels)
    errors = np.array([(record.y - model.predict(record, 1, state))[start:] for record in (first, second)])
    squares, counts = np.nansum(errors**2, axis=1), np.sum(~np.isnan(errors[0]), axis=0)
    squares += _ROUNDING * squares.max() + np.finfo(float).tiny
    return float(counts @ np.log(squares[0] / squares[1]) / 2)
