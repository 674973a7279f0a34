"""Faint noise for outputs that have none, as in a simulation.

Without any, a smooth response is predicted one step ahead to the last digits by its own past. The fits then match those
digits at the cost of the response, and neither BIC nor a held-out row shows it.
"""

from __future__ import annotations

import numpy as np

from idcontrol.data.record import Data
from idcontrol.inference.cleaning.records import Cleaned
from idcontrol.inference.impulse.response import LEAST_VARIANCE

_FLOOR = np.sqrt(LEAST_VARIANCE)


def with_noise_floor(found: Cleaned, seed: int = 0) -> tuple[list[Data], str] | None:
    """The cleaned records with white noise on their noise-free outputs, and a note on it; None if there are none."""
    exact = np.array([response.variance <= LEAST_VARIANCE for response in found.responses], dtype=bool)
    # The impulse response holds any dead time, and the long ARX model any resonance.
    exact |= bool(found.responses) and found.training.long_arx.covariance.diagonal() <= LEAST_VARIANCE / 100
    if not exact.any():
        return None
    records, deviations = found.training.records, _FLOOR * found.training.y_scale * exact
    names = ", ".join(repr(records[0].output_names[i]) for i in np.flatnonzero(exact))
    note = (
        f"There is next to no noise on {names}, so the fits were given sensor noise of "
        f"{100 * _FLOOR:g} % of the standard deviation."
    )
    rng = np.random.default_rng(seed)
    return [record.replace(y=record.y + deviations * rng.standard_normal(record.y.shape)) for record in records], note
