"""The spectrum that leaves the least excess cost, within limits on the variances of some signals."""

from __future__ import annotations

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

from idcontrol._checks import Array
from idcontrol.synthesis.experiment.excess_cost import ExcessCost

_MOST_ROUNDS, _LEAST_GAIN = 12, 0.995
_FLOOR = 1e-5  # of the largest: every band and direction keeps some power, from which it can grow again


def best_spectrum(excess: ExcessCost, responses: Array) -> Array:
    """`responses` lead from the test signal to signals whose variances may be 1; shaped (bands, signals, inputs).

    The problem is convex in the spectrum Φ, but as one semidefinite program it takes minutes. About any Φ0 the cost is at
    most a constant plus Σ trace(Φ⁻¹ Φ0 C Φ0), with equality at Φ0. Each round minimises that bound in cvxpy.
    """
    bands, _, inputs = responses.shape
    spectrum = np.tile(np.eye(inputs, dtype=complex), (bands, 1, 1)) / np.sum(np.abs(responses) ** 2, axis=(0, 2)).max()
    cost, slopes = excess.with_slopes(spectrum)
    for _ in range(_MOST_ROUNDS):
        worth, directions = np.linalg.eigh(spectrum @ slopes @ spectrum)
        worth = np.maximum(worth.ravel() / (worth.max() + 1e-300), _FLOOR**2)
        loads = (np.abs(responses @ directions) ** 2).transpose(1, 0, 2).reshape(-1, len(worth))
        if (powers := _powers(worth, loads)) is None:
            break
        rival = directions * powers.reshape(bands, 1, inputs) @ directions.conj().swapaxes(1, 2)
        before, (cost, slopes) = cost, excess.with_slopes(rival)
        spectrum = rival if cost < before else spectrum
        if cost > _LEAST_GAIN * before:
            break
    return spectrum


def _powers(worth: Array, loads: Array) -> Array | None:
    """Those that minimise Σ worth / power while loads @ powers <= 1. The unknowns are scaled to be about 1."""
    usual = np.sqrt(worth / loads.sum(axis=0))
    usual /= (loads @ usual).max()
    shares, prices = cp.Variable(len(worth)), worth / usual
    problem = cp.Problem(cp.Minimize(prices / prices.sum() @ cp.inv_pos(shares)), [loads * usual @ shares <= 1])
    with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
        problem.solve(solver="CLARABEL")
    return None if shares.value is None else usual * np.maximum(shares.value, 0.0)
