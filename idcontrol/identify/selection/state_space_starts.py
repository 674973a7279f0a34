"""Starts for a state-space model from the fit of a neighbour, with more or fewer states or with longer dead times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.identify.direct.long_arx import LongARX, default_order
from idcontrol.identify.direct.subspace import from_states, predictive_states
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.identify.structures.state_space import Drift, StateSpace
from idcontrol.models.linear import markov_parameters, spectral_radius, square_root
from idcontrol.models.tapped import TappedSystem, tap_signals

FIRST_DRIFT = 0.03
"""The gain of new integrators: small, so that the start predicts as its parent does."""

_LARGEST_NEW_POLE = 0.99
_MEMORY = 100  # samples of predictions over which the effect of a state is added up
_MOST_LAGS = 12  # that states may have stood for
_CHANCE = 0.002  # that lags without effect seem to have one


def later_lags(fitted: Fitted) -> Array | None:
    """Each input's first lag at which the fit's response differs from zero, by Wald's test. None if none is later."""
    minimum, training, structure = fitted.fitter.one_step_minimum, fitted.fitter.training, _structure(fitted)
    form, free, first = minimum.problem.setup.parametrization, minimum.free, structure.delays(training.nu)
    size = np.sqrt(minimum.hessian.diagonal()[free]) + 1e-100
    values, vectors = np.linalg.eigh(minimum.hessian[np.ix_(free, free)] / size / size[:, None])
    root = (vectors / np.sqrt(np.maximum(values, 1e-12)))[free < len(minimum.parameters)]

    def responses(parameters: Array) -> Array:
        s = form.system(parameters)
        h = markov_parameters(s.A, s.B, s.C, s.D, _MOST_LAGS + 1) / training.y_scale[:, None] * training.u_scale
        return np.where(first == 1, h[1:], h[:-1]).reshape(-1, training.nu)

    centre, steps = responses(minimum.parameters), 1e-3 * np.eye(len(minimum.parameters), len(root)) / size[: len(root)]
    spread = np.stack([(responses(minimum.parameters + step) - centre) / 1e-3 for step in steps.T], axis=2) @ root
    later, counts = first.copy(), training.ny * np.arange(1, _MOST_LAGS + 1)
    for j in np.flatnonzero(first > 0):
        covariance = spread[:, j] @ spread[:, j].T
        ridge = 1e-9 * np.trace(covariance) * np.eye(len(covariance))
        scores = np.cumsum(np.linalg.solve(np.linalg.cholesky(covariance + ridge), centre[:, j]) ** 2)[counts - 1]
        later[j] += np.argmax(scores > special.chdtri(counts, _CHANCE))
    later = replace(structure, delay=later.tolist())._knowing(training).delays(training.nu)
    return later if (later > first).any() else None


def start_from(parent: Fitted, structure: StateSpace) -> tuple[TappedSystem, Drift]:
    """For signals of unit size."""
    training, minimum, old = parent.fitter.training, parent.fitter.one_step_minimum, _structure(parent)
    whole, n, u, y = parent.system, old.order, training.u_scale, training.y_scale
    A, B, C, D, K = whole.A, whole.B * u, whole.C / y[:, None], whole.D * u / y[:, None], whole.K * y
    system = TappedSystem(A[:n, :n], B[:n], C[:, :n], D, whole.taps, K[:n])
    drift = Drift(A[:n, n:] * y, K[n:] / y[:, None]) if old.integrated else Drift.through(system, FIRST_DRIFT)
    signals, levels = np.vstack(minimum.point.details.signals), minimum.problem.setup.levels
    states, taps = signals[:, levels : levels + n], signals[:, levels + len(A) :][:, : training.nu] / u
    system, states = _delayed(system, structure.delays(training.nu), states, taps)
    if structure.order < n:
        return _reduced(system, drift, states, structure.order)
    if structure.order == n:
        return system, drift
    errors = np.split(np.nan_to_num(parent.innovations) / y, np.cumsum([len(part) for part in training.y])[:-1])
    inputs = [tap_signals(part / u, whole.taps) for part in training.u]
    return _grown(system, drift, list(zip(inputs, errors, strict=True)), structure.order - n)


def _structure(fitted: Fitted) -> StateSpace:
    assert isinstance(fitted.fit.structure, StateSpace)
    return fitted.fit.structure


def _delayed(system: TappedSystem, first_lags: Array, states: Array, taps: Array) -> tuple[TappedSystem, Array]:
    """Without its response before the `first_lags`; and its `states` in the record, less what those lags put there."""
    B, D, states = system.B.copy(), system.D.copy(), states.copy()
    lags = np.where(first_lags == 1, 0, first_lags).tolist()
    for j, (_, lag) in enumerate(system.taps):
        for age in range(1, lags[j] - lag + 1):
            states[age:] -= np.outer(taps[:-age, j], B[:, j])
            B[:, j], D[:, j] = system.A @ B[:, j], system.C @ B[:, j]
    return replace(system, B=B, D=D, taps=tuple(enumerate(lags))), states


def _grown(
    system: TappedSystem, drift: Drift, residuals: list[tuple[Array, Array]], count: int
) -> tuple[TappedSystem, Drift]:
    """The same predictor with further modes that nothing drives yet: the strongest of those in its `residuals`."""
    lags, n = max(default_order(residuals), count + 1), len(system.A)
    extra = from_states(residuals, predictive_states(LongARX(residuals, lags, shrink=True), count, True), lags, False)
    poles = extra.A / max(spectral_radius(extra.A) / _LARGEST_NEW_POLE, 1.0)
    A, below = np.block([[system.A, system.K @ extra.C], [np.zeros((count, n)), poles]]), ((0, count), (0, 0))
    grown = TappedSystem(
        A, np.pad(system.B, below), np.hstack([system.C, extra.C]), system.D, system.taps, np.pad(system.K, below)
    )
    return grown, Drift(np.pad(drift.into_states, below), drift.gain)


def _reduced(system: TappedSystem, drift: Drift, states: Array, order: int) -> tuple[TappedSystem, Drift]:
    """Balanced truncation, between how the `states` varied in the record and how they show in the predictions."""
    predictor = system.A - system.K @ system.C
    effects = markov_parameters(predictor, np.eye(len(predictor)), system.C, 0 * system.C, _MEMORY).reshape(
        -1, len(predictor)
    )
    shown = square_root(effects.T @ effects)
    varied = square_root(np.cov(states.T))
    left, sizes, right = np.linalg.svd(shown.T @ varied)
    if not sizes[order - 1] > 1e-14 * sizes[0]:
        raise np.linalg.LinAlgError("Fewer states than this order show in the predictions.")
    root = np.sqrt(sizes[:order])
    into, back = (shown @ left[:, :order] / root).T, varied @ right[:order].T / root
    small = TappedSystem(
        into @ system.A @ back, into @ system.B, system.C @ back, system.D, system.taps, into @ system.K
    )
    return small, Drift(into @ drift.into_states, drift.gain)
