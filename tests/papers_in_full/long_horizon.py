"""Janiszowski's Tables 1 and 2, and ours. The coefficients have his signs."""

from functools import cache

import numpy as np
from papers import janiszowski

import idcontrol as idc

TRUTH = np.array([1.5, -0.7, 1.0, -0.5])
PRINTED = {
    (False, 0.1, "LS"): ((1.468, -0.681, 0.980, -0.482), (0.085, 0.052, 0.055, 0.054)),
    (False, 0.1, "IV"): ((1.536, -0.733, 0.983, -0.550), (0.077, 0.057, 0.054, 0.070)),
    (False, 0.1, "LHLS"): ((1.500, -0.700, 1.002, -0.499), (0.010, 0.008, 0.005, 0.012)),
    (False, 0.2, "LS"): ((1.467, -0.681, 0.982, -0.481), (0.087, 0.052, 0.055, 0.052)),
    (False, 0.2, "IV"): ((1.525, -0.725, 0.983, -0.543), (0.070, 0.049, 0.054, 0.059)),
    (False, 0.2, "LHLS"): ((1.498, -0.700, 1.003, -0.496), (0.019, 0.016, 0.010, 0.023)),
    (False, 0.5, "LS"): ((1.452, -0.675, 0.993, -0.471), (0.106, 0.061, 0.053, 0.065)),
    (False, 0.5, "IV"): ((3.472, -1.224, 1.431, -2.868), (0.114, 0.064, 0.060, 0.081)),
    (False, 0.5, "LHLS"): ((1.484, -0.695, 1.014, -0.472), (0.050, 0.042, 0.036, 0.062)),
    (False, 1.0, "LS"): ((1.449, -0.672, 1.008, -0.473), (0.109, 0.069, 0.063, 0.080)),
    (False, 1.0, "LHLS"): ((1.487, -0.693, 0.995, -0.491), (0.058, 0.050, 0.074, 0.097)),
    (True, 0.05, "LS"): ((1.412, -0.576, 0.958, -0.738), (0.302, 0.293, 0.122, 0.282)),
    (True, 0.05, "IV"): ((1.720, -0.741, 0.935, -1.057), (0.279, 0.229, 0.136, 0.496)),
    (True, 0.05, "LHLS"): ((1.494, -0.694, 1.003, -0.496), (0.017, 0.012, 0.018, 0.032)),
    (True, 0.1, "LS"): ((1.436, -0.588, 0.960, -0.769), (0.284, 0.279, 0.123, 0.296)),
    (True, 0.1, "IV"): ((1.722, -0.745, 0.937, -1.058), (0.277, 0.228, 0.135, 0.488)),
    (True, 0.1, "LHLS"): ((1.498, -0.690, 1.011, -0.516), (0.035, 0.024, 0.034, 0.067)),
    (True, 0.2, "LS"): ((1.489, -0.616, 0.964, -0.837), (0.265, 0.250, 0.124, 0.330)),
    (True, 0.2, "IV"): ((1.725, -0.751, 0.941, -1.060), (0.271, 0.222, 0.135, 0.478)),
    (True, 0.2, "LHLS"): ((1.529, -0.690, 1.022, -0.597), (0.070, 0.042, 0.064, 0.152)),
    (True, 0.5, "LS"): ((1.592, -0.683, 0.979, -0.948), (0.254, 0.208, 0.117, 0.440)),
    (True, 0.5, "IV"): ((1.711, -0.745, 0.953, -1.059), (0.261, 0.202, 0.124, 0.514)),
    (True, 0.5, "LHLS"): ((1.598, -0.700, 1.027, -0.738), (0.124, 0.105, 0.060, 0.358)),
    (True, 1.0, "LS"): ((1.656, -0.737, 1.002, -1.005), (0.234, 0.178, 0.133, 0.529)),
    (True, 1.0, "IV"): ((1.726, -0.765, 0.980, -1.070), (0.238, 0.182, 0.141, 0.569)),
    (True, 1.0, "LHLS"): ((1.760, -0.824, 1.031, -0.886), (0.258, 0.128, 0.104, 0.414)),
}
"""By (coloured, λ, method): the estimates of a1, a2, b1 and b2, and their error indices. His IV failed at white 1."""
NOISE_TO_SIGNAL = {
    (False, 0.1): 0.11,
    (False, 0.2): 0.28,
    (False, 0.5): 0.79,
    (False, 1.0): 1.62,
    (True, 0.05): 0.001,
    (True, 0.1): 0.034,
    (True, 0.2): 0.192,
    (True, 0.5): 0.614,
    (True, 1.0): 1.28,
}
METHODS = ("LS", "IV", "LHLS")


@cache
def records(colour, size, runs):
    """Table 2 comes out only if the input passes through the noise's filter too, which he does not say."""
    return [janiszowski(seed, size, colour, coloured_input=colour) for seed in range(runs)]


def summary(tracks):
    """The mean final estimate, and his error index 22."""
    return tracks[:, -1].mean(axis=0), np.abs(tracks[:, 50:] - TRUTH).mean(axis=(0, 1))


@cache
def ours(colour, size, method, runs, horizon=None):
    options = {"LS": {}, "IV": {"method": "iv"}, "LHLS": {"method": "lhls", "horizon": horizon or (6 if colour else 2)}}
    tracks = [idc.Recursive(idc.ARX(2, 2), **options[method]).run(data) for data in records(colour, size, runs)]
    return summary(np.array(tracks) * [-1, -1, 1, 1])


def written_out(colour, size, runs, as_printed):
    """His recursion 19 at a horizon of 1, on all runs at once. As printed, the gain takes P from after the update."""
    u, y = (np.hstack([getattr(data, name) for data in records(colour, size, runs)]) for name in "uy")
    P, tracks = np.tile(1e6 * np.eye(4), (runs, 1, 1)), np.zeros((runs, len(y), 4))
    for k in range(2, len(y)):
        w = np.column_stack([y[k - 1], y[k - 2], u[k - 1], u[k - 2]])
        V = np.einsum("rij,rj->ri", P, w)
        gamma = 1 / (1 + np.sum(w * V, axis=1, keepdims=True))
        P = P - (gamma * V)[:, :, None] * V[:, None]
        gain = gamma * (np.einsum("rij,rj->ri", P, w) if as_printed else V)
        tracks[:, k] = tracks[:, k - 1] + gain * (y[k] - np.sum(w * tracks[:, k - 1], axis=1))[:, None]
    return summary(tracks)


def noise_to_signal(colour, size, runs):
    """His equation 24: the power that the noise adds, relative to that of the response."""
    pairs = zip(records(colour, size, runs), records(colour, 0.0, runs), strict=True)
    return np.mean([np.sum(noisy.y**2) / np.sum(clean.y**2) - 1 for noisy, clean in pairs])
