"""Section 7 of Åström, Bohlin and Wensmark: their estimates and covariances, and ours."""

from functools import cache

import numpy as np
from papers import astrom_example
from plants import A2, C2
from scipy.signal import lfilter

import idcontrol as idc

NAMES = ["a1", "b1", "c1", "b0", "k", "c0"]
ESTIMATES = {
    1: (-0.948, 1.034, 0.012, 0.081, -0.067, 1.047),
    2: (-0.866, 0.269, 0.892, 0.290, 0.397, 1.563),
    3: (-0.929, 0.947, 0.480, 0.033, -0.100, 0.941),
    4: (-0.873, 0.267, 0.897, 1.289, 0.536, 1.564),
    6: (0.624, 0.868, 0.010, 0.023, -0.059, 0.982),
    7: (0.663, -0.122, -0.328, 0.314, 0.083, 1.469),
    8: (0.610, 0.903, -0.904, 0.047, -0.008, 0.934),
    9: (0.666, -0.126, -0.329, 1.318, 1.237, 1.468),
}
"""Example 5 has none. Example 1 is from 300 samples, and the others are from 100."""
# Upper triangles by rows, in millionths. The scan mirrors that of example 3 and folds its last row into the fifth.
_COVARIANCES = {
    1: "6 51 14 0 -78 0 | 959 120 74 43 0 | 431 -27 -11 21 | 3873 313 0 | 7912 0 | 1828",
    2: "4929 -3054 1808 -1304 -18401 0 | 39480 -533 18488 74621 0 | 27220 1765 -1911 6975 | 29278 39690 0 | 863380 0"
    " | 12215",
    3: "664 -109 354 -442 -20029 0 | 12591 -941 6253 42707 0 | 8556 -1889 -15363 2258 | 11125 34995 0 | 1335370 0"
    " | 4426",
    4: "4584 -3222 1871 -1401 -22835 0 | 39964 -575 18795 82869 0 | 27395 1679 -4083 7013 | 29409 43645 0 | 990694 0"
    " | 12234",
    6: "5275 -3612 2288 -1166 -1137 0 | 9763 -1613 610 1705 0 | 9356 -472 -583 51 | 11608 2601 0 | 10654 0 | 4823",
    7: "25971 3512 381 1803 1120 0 | 22655 1202 -5540 1798 0 | 16009 494 394 -2410 | 25453 4662 0 | 17474 0 | 10796",
    8: "5049 630 -1166 71 -271 0 | 18352 1788 -9888 236 0 | 13692 -2361 -272 -4223 | 10864 1038 0 | 1692 0 | 4362",
    9: "21056 2194 49 1803 680 0 | 22326 1164 -5607 1698 0 | 15974 454 353 -2413 | 25426 4630 0 | 17398 0 | 10772",
}
PAIRS = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (2, 5), (3, 4)]
"""The correlations that are not zero by construction."""
SERIES = [(-1.524, 0.689, -1.028, 0.168, 0.978), (-1.537, 0.763, -1.034, 0.246, 1.020)]
"""The two estimates of example 10: A, C and the innovations' standard deviation."""


def printed_covariance(number):
    upper = np.zeros((6, 6))
    upper[np.triu_indices(6)] = [int(entry) for entry in _COVARIANCES[number].replace("|", "").split()]
    return 1e-6 * (upper + np.triu(upper, 1).T)


def errors_and_correlations(covariance):
    errors = np.sqrt(np.diag(covariance))
    return errors, np.array([covariance[i, j] / errors[i] / errors[j] for i, j in PAIRS])


def covariance_in_their_form(fit):
    """Of (a1, b1, c1, b0, k, c0), by linearising b1 = β1 - α β0, c1 = λ (γ - α) and k = level - gain u_op."""
    (alpha, beta0, beta1, gamma), size = fit.parameters.values(), np.sqrt(fit.model.covariance[0, 0])
    ours = np.diag([0, 0, 0, 0, np.nan_to_num(fit.level_error[0]), fit.variance_error[0] / (2 * size)]) ** 2
    ours[:4, :4] = fit.parameter_covariance
    ours[4, :4] = ours[:4, 4] = np.nan_to_num(fit.level_covariance[0])
    of_gain = np.array([-(beta0 + beta1) / (1 + alpha), 1, 1, 0]) / (1 + alpha)
    slopes = np.array(
        [
            [1, 0, 0, 0, 0, 0],
            [-beta0, -alpha, 1, 0, 0, 0],
            [-size, 0, 0, size, 0, gamma - alpha],
            [0, 1, 0, 0, 0, 0],
            [*(-fit.model.u_op[0] * of_gain), 1, 0],
            [0, 0, 0, 0, 0, 1],
        ]
    )
    covariance = slopes @ ours @ slopes.T
    covariance[4, 4] += 0 * fit.level_error[0]  # NaN where the estimated plant all but integrates
    return covariance


@cache
def ours(number, runs, samples=None):
    """The estimates, their standard errors and their correlations, each with a row for each record."""
    fits = [astrom_example(number, seed, 300 if number == 1 else samples) for seed in range(runs)]
    errors, correlations = zip(*(errors_and_correlations(covariance_in_their_form(f)) for f, *_ in fits), strict=True)
    return np.array([estimate for _, estimate, _ in fits]), np.array(errors), np.array(correlations)


def tenth_example(runs):
    """The estimates and their standard errors, each with a row for each series."""
    series = [lfilter(C2, A2, np.random.default_rng(seed).standard_normal(500)) for seed in range(runs)]
    fits = [idc.fit(idc.Data(None, y), idc.ARMA(2, 2), check=False) for y in series]
    sizes = np.sqrt([fit.model.covariance[0, 0] for fit in fits])
    size_errors = np.array([fit.variance_error[0] for fit in fits]) / (2 * sizes)
    values, errors = ([list(getattr(fit, name).values()) for fit in fits] for name in ("parameters", "std_errors"))
    return np.column_stack([values, sizes]), np.column_stack([errors, size_errors])


def spread(values):
    """The standard deviation down each column, from the quartiles: a pole near 1 gives a few wild levels."""
    return np.subtract(*np.nanpercentile(values, [75, 25], axis=0)) / 1.349
