"""From the constant that a fit estimates to an operating point."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.experiments import Experiments
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.tapped import TappedSystem


def realized(system: TappedSystem, level: Array, covariance: Array, experiments: Experiments) -> InnovationModel:
    """The model at an equilibrium near the records' means, given the constant `level` that enters [y; x(k+1)].

    u_op is the mean input, unless the plant would then settle far away or never, as an integrating one does.
    """
    ny, nu, n = experiments.ny, experiments.nu, len(system.A)
    u, y = np.zeros(nu), np.zeros(ny)
    if level.any():
        # At an equilibrium the predictor's error is zero: on_y y = on_u u + constant.
        level = np.append(level, np.zeros(n))[: ny + n]
        select = np.array([source for source, _ in system.taps])[:, None] == np.arange(nu)
        direct = np.column_stack([np.zeros((ny, ny)), system.D @ select, level[:ny]])
        driven = np.column_stack([system.K, system.B @ select, level[ny:]]) - system.K @ direct
        steady = direct + system.C @ np.linalg.solve((1 + 1e-13) * np.eye(n) - system.A + system.K @ system.C, driven)
        steady /= experiments.y_scale[:, None]
        on_y = np.eye(ny) - steady[:, :ny] * experiments.y_scale
        on_u, constant = steady[:, ny:-1] * experiments.u_scale, steady[:, -1]
        y = np.linalg.lstsq(on_y, constant, rcond=1e-10)[0]
        if np.abs(y).max() > 3 or not np.allclose(on_y @ y, constant, atol=1e-9):
            size = np.abs(np.column_stack([on_y, on_u])).max(axis=1, initial=1e-6)
            both = np.linalg.lstsq(np.column_stack([on_y, -on_u]) / size[:, None], constant / size, rcond=1e-8)[0]
            y, u = both[:ny], both[ny:]
    return experiments.model(system.realize(nu), covariance, u * experiments.u_scale, y * experiments.y_scale)
