"""Cycles of the disturbances as part of a model's noise, so that a controller learns them and foresees them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.estimation.observer import Observer, reading_intervals

_PERIODS_TO_LEARN = 2.0  # fewer would chase the noise and raise the sensitivity between the harmonics


def harmonics_of(periods: Sequence[float], count: int) -> tuple[Array, Array]:
    """Return the radians a sample of the first harmonics below the Nyquist frequency, and the period that each is of.

    One that two periods share is listed once, under the shorter.
    """
    found: dict[float, float] = {}
    for period in sorted(periods):
        for harmonic in range(1, min(count, int(np.ceil(period / 2)) - 1) + 1):
            found.setdefault(round(2 * np.pi * harmonic / period, 12), period)
    return np.array(list(found)), np.array(list(found.values()))


def with_cycles(model: InnovationModel, observer: Observer) -> InnovationModel:
    """Return the model with an undamped oscillator for each harmonic and output, in series with its noise model.

    The predictor keeps its poles, and gains a pair for each oscillator that fades within about `cycle_time`.
    """
    if not observer.periods:
        return model
    angles, periods = harmonics_of(observer.periods, observer.harmonics)
    ny, times = len(model.C), observer.cycle_time or _PERIODS_TO_LEARN * periods
    # While the gains add up to at most 1, each correction shrinks the oscillators' error.
    gains = np.minimum(2 / times, 1 / (len(angles) * reading_intervals(observer, ny).max())) * np.ones(len(angles))
    turns = linalg.block_diag(*([[np.cos(w), -np.sin(w)], [np.sin(w), np.cos(w)]] for w in angles))
    shown = np.tile([[1.0, 0.0]], len(angles))
    A, C, K = (np.kron(np.eye(ny), part) for part in (turns, shown, turns @ (shown * np.repeat(gains, 2)).T))
    return model.replace(
        A=np.block([[model.A, model.K @ C], [np.zeros((len(A), model.order)), A]]),
        B=np.pad(model.B, ((0, len(A)), (0, 0))),
        C=np.hstack([model.C, C]),
        K=np.vstack([model.K, K]),
    )
