"""What predicts what. A link is a matrix of numbers from 0 to 1, with the sources in rows and targets in columns."""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter

from idcontrol._checks import Array

_MOST_TERMS, _ROWS_FOR_A_TERM = 600, 3  # of the regression on all signals at once
_CHANCE = 0.8  # the strength that unrelated signals reach: log 2 on average
_LAGS = 7  # in the bank that simulates one signal from another
_RIDGE = 1e-7  # of a signal's variance, since signals may be copies of each other or free of noise


def find_links(unit: Array) -> dict[str, Array]:
    """Measure the links between standardised signals, each also with time reversed.

    Noise on a cause lets its effect predict it too. But only a true link turns round when time does.
    """
    (alone, jointly, together), (back_alone, back_jointly, _) = granger(unit), granger(unit[::-1])
    simulates, back_simulates = _simulation(unit), _simulation(unit[::-1])
    turns = alone - back_alone + simulates - back_simulates
    joint_turns = jointly - back_jointly
    links = {
        "predicts": alone - _CHANCE,
        "predicts beside the others": 2 * (jointly - _CHANCE),
        "predicts backwards beside the others": back_jointly - _CHANCE,
        "predicts more than it is predicted": alone - alone.T,
        "predicts more than backwards": alone - back_alone,
        "simulates": simulates,
        "simulates more than it is simulated": simulates - simulates.T,
        "simulates more than backwards": simulates - back_simulates,
        "leads": (turns - turns.T) / 2,
        "leads beside the others": joint_turns - joint_turns.T,
        "shares its innovations": together,
    }
    return {name: np.tanh(np.maximum(link, 0) / 2) * (1 - np.eye(len(link))) for name, link in links.items()}


def granger(unit: Array) -> tuple[Array, Array, Array]:
    """Return how much each signal's past adds to another's own past, and to that of all others (Granger causality).

    Each is log(1 + deviance for each term). The third matrix measures what two signals' innovations have in common.
    A signal's past is averaged over windows that double in length, so that a few terms reach any dead time and lag.
    """
    samples, count = unit.shape
    terms = max(min(int(np.log2(samples / 8 + 1)) + 2, min(samples // _ROWS_FOR_A_TERM, _MOST_TERMS) // count), 2)
    windows = np.array([1, 2, 3, *2 ** np.arange(2, terms)])[:terms]
    sums = np.cumsum(np.pad(unit, ((windows[-1] + 1, 0), (0, 0)), "edge"), axis=0)
    ends = np.arange(3, samples) + windows[-1]
    past = np.stack([(sums[ends] - sums[ends - width]) / width for width in windows], axis=2).reshape(len(ends), -1)
    past, now = past - past.mean(axis=0), unit[3:] - unit[3:].mean(axis=0)
    gram, cross = past.T @ past + _RIDGE * samples * np.eye(count * terms), past.T @ now
    total, own = np.sum(now**2, axis=0) + _RIDGE * samples, np.arange(count * terms).reshape(count, terms)

    def strength(without: Array, with_it: Array, used: int) -> Array:
        return np.log1p(max(samples - used * terms, 1) * np.log(np.maximum(without / with_it, 1)) / terms)

    # A signal paired with itself adds nothing, so the diagonal holds what its own past leaves unexplained.
    both = np.concatenate(np.broadcast_arrays(own[:, None], own[None]), axis=2)
    targets = cross[both, np.arange(count)[:, None]]
    grams = gram[both[..., None], both[..., None, :]] + _RIDGE * samples * np.eye(2 * terms)
    weights = np.linalg.solve(grams, targets[..., None])[..., 0]
    left = total - np.sum(weights * targets, axis=2)
    innovations = now - np.einsum("rkt,kt->rk", past[:, np.tile(own, 2)], np.einsum("kkt->kt", weights))
    innovations /= np.sqrt(np.diag(left))

    inverse = np.linalg.inv(gram)
    joint = inverse @ cross
    joint_left = np.sum((now - past @ joint) ** 2, axis=0) + _RIDGE * samples
    lost = np.sum(joint[own] * np.linalg.solve(inverse[own[..., None], own[:, None]], joint[own]), axis=1)
    return (
        strength(np.diag(left), left, 2),
        strength(joint_left + lost, joint_left, count),
        -np.log(np.maximum(1 - (innovations.T @ innovations) ** 2, _RIDGE)),
    )


def _simulation(unit: Array) -> Array:
    """Return -log of the share of each signal that a bank of lags, driven by another, leaves unexplained."""
    poles = np.exp(-1 / np.geomspace(0.5, len(unit) / 4, _LAGS))
    bank = np.stack([lfilter([1 - pole], [1, -pole], (unit - unit[0]).T) for pole in poles], axis=2)
    basis = np.linalg.qr(bank - bank.mean(axis=1, keepdims=True))[0]
    explained = np.sum((basis.swapaxes(1, 2) @ unit) ** 2, axis=1) / len(unit)
    return -np.log(1.003 - explained)  # beyond 99.7 % it is the bank that limits the fit
