"""The spectrum that leaves the least excess cost, within limits on the variances of some signals."""

from __future__ import annotations

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

from idcontrol._checks import Array
from idcontrol.synthesis.experiment.excess_cost import ExcessCost

_BLURS = 0.5 * 0.8 ** np.arange(20)
_LEAST_MULTIPLIER = 1e-3  # of the highest, so that no input is free
_FLOOR = 1e-5  # of the largest: every band and direction keeps some power, from which it can grow again


def best_spectrum(excess: ExcessCost, responses: Array) -> Array:
    """`responses` lead from the test signal to signals whose variances may be 1; shaped (bands, signals, inputs).

    The problem is convex in the spectrum Φ, but as one semidefinite program it takes minutes. About any Φ0 the cost is
    at most a constant plus Σ trace(Φ⁻¹ Φ0 C Φ0), with equality at Φ0. Each round minimises that bound in cvxpy.
    """
    bands, _, inputs = responses.shape
    spectrum = np.tile(np.eye(inputs, dtype=complex), (bands, 1, 1)) / np.sum(np.abs(responses) ** 2, axis=(0, 2)).max()
    multipliers = np.ones(responses.shape[1])
    for blur in _BLURS:
        # A direction that has lost all its power cannot regain any, so the early rounds spread some over all of them.
        even = np.trace(spectrum, axis1=1, axis2=2)[:, None, None] * np.eye(inputs) / inputs
        slopes = excess.with_slopes(spectrum := (1 - blur) * spectrum + blur * even)[1]
        # At the last round's multipliers of the limits, the bound is least for a spectrum along these directions.
        charged = responses * np.sqrt(multipliers)[:, None]
        basis = np.linalg.inv(root := np.linalg.cholesky(_adjoint(charged) @ charged))
        worth, turned = np.linalg.eigh(_adjoint(root) @ spectrum @ slopes @ spectrum @ root)
        worth, directions = np.maximum(worth.ravel() / (worth.max() + 1e-300), _FLOOR**2), _adjoint(basis) @ turned
        loads = (np.abs(responses @ directions) ** 2).transpose(1, 0, 2).reshape(-1, len(worth))
        if (found := _powers(worth, loads)) is None:
            break
        spectrum, multipliers = directions * found[0].reshape(bands, 1, inputs) @ _adjoint(directions), found[1]
    return spectrum


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _powers(worth: Array, loads: Array) -> tuple[Array, Array] | None:
    """Those that minimise Σ worth / power while loads @ powers <= 1, and the multipliers of those limits."""
    usual = np.sqrt(worth / loads.sum(axis=0))
    usual /= (loads @ usual).max()
    shares, costs = cp.Variable(len(worth)), worth / usual  # scaled so that the unknowns are about 1
    limits = loads * usual @ shares <= 1
    with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(costs / costs.sum() @ cp.inv_pos(shares)), [limits]).solve(solver="CLARABEL")
    if shares.value is None:
        return None
    return usual * np.maximum(shares.value, 0.0), limits.dual_value + _LEAST_MULTIPLIER * limits.dual_value.max()
