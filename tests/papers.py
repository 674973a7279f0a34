"""The papers' examples, as the tests and the benchmarks use them."""

import numpy as np
from plants import A2, binary
from scipy.signal import lfilter

import idcontrol as idc

HORIZONS = (1, 4, 8, 20, 40, 80, 100, 200)


def criteria_paper_record(seed):
    """Simulated on a grid five times finer, on which the dead time of 5.2 is whole."""
    rng, fine = np.random.default_rng(seed), 0.05
    u = binary(rng, 2000, 50)
    fast, slow = np.exp(-fine / 1), np.exp(-fine / 3)
    held = np.concatenate([np.zeros(104), np.repeat(u, 5)])[:10_000]
    z = 1.5 * lfilter([0, 1 - slow], [1, -slow], held) - 0.5 * lfilter([0, 1 - fast], [1, -fast], held)
    z += lfilter([0, 0.2 * np.sqrt((1 - fast**2) / 2)], [1, -fast], rng.standard_normal(10_000))
    return idc.Data(u, z[::5] + 0.2 * rng.standard_normal(2000), 0.25)


def criteria_paper_tables(data, **options):
    right, simple = idc.Process(2, "lag"), idc.Process(1, "integrator")
    tables = {
        "I": (right, idc.KStep, "ls"),
        "II": (right, idc.MultiStep, "ls"),
        "III": (right, idc.KStep, "ml"),
        "IV": (right, idc.MultiStep, "ml"),
        "V": (simple, idc.KStep, "ml"),
        "VI": (simple, idc.MultiStep, "ml"),
    }
    return {
        name: {steps: idc.fit(data, structure, kind(steps, loss=loss), check=False, **options) for steps in HORIZONS}
        for name, (structure, kind, loss) in tables.items()
    }


# Åström, Bohlin and Wensmark, section 7: samples, and (a1, b1, c1, b0, k, c0) of their form 7.3.
ASTROM = {
    1: (100, (-0.95, 1, 0, 0, 0, 1)),
    2: (100, (-0.95, 0, 0.9214, 0, 0, 1.5964)),
    3: (100, (-0.95, 1, 0.45, 0, 0, 1)),
    4: (100, (-0.95, 0, 0.9214, 1, 1, 1.5964)),
    5: (100, (0, -1, -1, 1, 1, 1)),
    6: (100, (0.5, 1, 0, 0, 0, 1)),
    7: (100, (0.5, 0, -0.3878, 0, 0, 1.4604)),
    8: (100, (0.5, 1, -1, 0, 0, 1)),
    9: (100, (0.5, 0, -0.3878, 1, 1, 1.4604)),
}


def astrom_example(number, seed, samples=None, **settings):
    """The fit, its estimate of (a1, b1, c1, b0, k, c0), and the loss of the true parameters."""
    (a1, b1, c1, b0, k, c0), rng = ASTROM[number][1], np.random.default_rng([number, seed])
    samples = samples or ASTROM[number][0]
    u, e = rng.standard_normal((2, samples))
    y = lfilter([0, 1], [1, a1], b1 * u + c1 * e) + b0 * u + c0 * e + k
    fit = idc.fit(idc.Data(u, y), idc.ARMAX(1, 2, 1, delay=0), check=False, **settings)
    (alpha, beta0, beta1, gamma), model = fit.parameters.values(), fit.model
    size, level = np.sqrt(model.covariance[0, 0]), (model.y_op - model.gain @ model.u_op)[0]
    estimate = alpha, beta1 - alpha * beta0, size * (gamma - alpha), beta0, level, size
    return fit, np.array(estimate), samples / 2 * np.log(2 * np.pi * np.e * np.mean((c0 * e) ** 2))


def antoine():
    """Di Ruscio's regressors and targets for saturated steam."""
    temperature = np.array([99.1, 119.6, 132.9, 142.92, 151.1, 158.08, 164.2, 169.6, 174.5, 179.0])
    log_pressure = np.log(np.arange(1, 11))
    return np.column_stack([-log_pressure, temperature, np.ones(10)]), temperature * log_pressure


def janiszowski(seed, size, colour=False, b1=1.0, coloured_input=False):
    rng = np.random.default_rng(seed)
    u, noise = rng.standard_normal((2, 500))
    u = lfilter([0.1], [1, -0.9], u) if coloured_input else u
    driven = b1 * lfilter([0, 1], 1, u) + lfilter([0, 0, -0.5], 1, u)
    return idc.Data(u, lfilter([1], A2, driven + size * (lfilter([0.1], [1, -0.9], noise) if colour else noise)))


def error_index(size, colour, runs, **options):
    """Janiszowski's equation 22 for a1."""
    tracks = [idc.Recursive(idc.ARX(2, 2), **options).run(janiszowski(seed, size, colour)) for seed in range(runs)]
    return np.mean([np.abs(track["a1"].to_numpy()[50:] + 1.5) for track in tracks])


def counter_example(method, samples=800):
    """The recursive report's sine, with a fixed noise filter and the estimate nudged by 0.01."""
    u = np.sin(np.arange(samples) * np.pi / 4)
    structure = idc.Polynomial(nb=1, nd=2, delay=0, fixed={"d1": -1.9, "d2": 0.93})
    return idc.Recursive(structure, method, 0.95, start={"b1": 1.01}, covariance=0.1).run(idc.Data(u, u))["b1"]


def cross_term_miss(method, cross_terms, runs=40):
    """Section 6.2 of the recursive report: the median of the largest final error, on a sine and a step."""
    misses, u = [], np.sin(0.8 * np.arange(1000)) + 1
    for seed in range(runs):
        noise = lfilter([1], [1, -0.72], np.random.default_rng(seed).uniform(-2, 2, 1000))
        online = idc.Recursive(idc.Polynomial(1, 1, nd=1, delay=0), method, cross_terms=cross_terms)
        misses.append(
            np.abs(online.run(idc.Data(u, lfilter([1], [1, -0.3], u + noise))).iloc[-1] - [-0.3, 1, -0.72]).max()
        )
    return np.median(misses)
