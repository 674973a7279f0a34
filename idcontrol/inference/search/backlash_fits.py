"""Models in which a controller's small moves do not reach the plant, because its valve has play or sticks.

Under feedback, a linear fit learns the fast response mostly from the controller's answer to the noise. A valve that
ignores those moves makes that fit both wrong and sure. So models with backlash compete, and where the record cannot
decide, both kinds supply plausible plants.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from idcontrol.errors import IdcontrolError
from idcontrol.identify.diagnostics.feedback import regulated_rows
from idcontrol.identify.structures.base import Method
from idcontrol.identify.structures.process import Process
from idcontrol.inference.search.backlash import Backlash
from idcontrol.inference.search.fitted import Fitted, Part, quick_fit, relative_bic

_WIDTHS = (0.05, 2.0)  # of an input's standard deviation
_PRECISION = 0.1  # of the width


def backlash_fits(leader: Part, manipulated: Sequence[int]) -> list[Part]:
    """Return fits of the `leader`'s output with backlash in its main manipulated input, if a controller moves that.

    Two lags find the width, since a richer model could stand in for part of it. The leader's own form then gets it too.
    """
    training = leader.fitted.fitter.training
    valves = [k for k, j in enumerate(leader.inputs) if j in manipulated]
    if not (valves and training.intervals[0] == 1 and leader.fitted.under_feedback):
        return []
    main = max(valves, key=lambda k: np.sum(leader.fitted.effects[k] ** 2))
    if not regulated_rows(np.vstack(training.u)[:, main]).any():
        return []

    name, fits = training.records[0].input_names[main], dict[float, Fitted]()

    def behind(log_width: float, structure: Method) -> Fitted:
        valve = Backlash(name, float(np.exp(log_width) * training.u_scale[main]))
        return replace(quick_fit(training.on(list(map(valve.felt, training.records))), structure), backlash=valve)

    def score(log_width: float) -> float:
        fits[log_width] = behind(log_width, Process(2, "integrator"))
        return float(np.subtract(*relative_bic([[fits[log_width]], [leader.fitted]])))

    found = []
    with suppress(IdcontrolError):
        best = optimize.minimize_scalar(score, bounds=np.log(_WIDTHS), options={"xatol": _PRECISION}).x
        found.append(("Two lags", fits[best]))
        found.append((leader.family, behind(best, leader.fitted.fit.structure)))
    return [leader._replace(family=f"{family} behind backlash", fitted=fitted) for family, fitted in found]
