"""The uses and extensions in section 8 of Åström, Bohlin and Wensmark. It has no figures, so the plants are ours.

Each function returns a fit of one record, and the true values of some of its parameters.
"""

from itertools import accumulate

import numpy as np
from plants import A2, C2
from scipy.signal import lfilter

import idcontrol as idc

SAMPLES, LAG = 2000, [1, -0.8]


def signals(seed, count):
    return np.random.default_rng(seed).standard_normal((count, SAMPLES))


def sensor_noise_only(seed):
    """The model reference case, in which C equals A."""
    u, v = signals(seed, 2)
    return idc.fit(idc.Data(u, lfilter([0, 1], LAG, u) + v), idc.ARMAX(1, 1, 1)), {"a1": -0.8, "c1": -0.8}


def two_noise_sources(seed):
    """Their form 2.15, which they set aside for its two-point boundary value problem."""

    def model(pole, gain, process, sensor):
        return idc.StochasticStateSpace(pole, gain, 1, 0, process**2, sensor**2)

    u, e, v = signals(seed, 3)
    data = idc.Data(u, lfilter([0, 1], LAG, u + 0.7 * e) + v)
    structure = idc.GreyBox(model, dict.fromkeys(["pole", "gain", "process", "sensor"], 0.5))
    return idc.fit(data, structure), {"process": 0.7, "sensor": 1.0}


def trend(seed):
    """Example 10 on a ramp, with time as an input."""
    time = np.arange(SAMPLES) / 1000
    data = idc.Data(time, 5 * time + lfilter(C2, A2, signals(seed, 1)[0]))
    return idc.fit(data, idc.BJ(1, 2, 2, 0, delay=0), check=False), {"b1": 5.0, "d1": -1.5, "c1": -1.0}


def several_inputs(seed):
    first, second, e = signals(seed, 3)
    y = lfilter([0, 1], LAG, first - 0.5 * second) + lfilter([1, 0.5], LAG, e)
    return idc.fit(idc.Data(np.column_stack([first, second]), y), idc.ARMAX(1, 1, 1)), {"b1[0,0]": 1.0, "b1[0,1]": -0.5}


def _disturbed(seed):
    """The input, the output, and a noisy measurement of the disturbance, which acts with a coefficient of 1."""
    u, e, v, w = signals(seed, 4)
    disturbance = lfilter([0, 1], [1, -0.5], e)
    return u, lfilter([0, 1], LAG, u + disturbance) + 0.3 * v, disturbance + w


def disturbance_as_input(seed):
    u, y, measured = _disturbed(seed)
    return idc.fit(idc.Data(np.column_stack([u, measured]), y), idc.ARMAX(1, 1, 1), check=False), {"b1[0,1]": 1.0}


def disturbance_as_output(seed):
    def model(pole, gain, coupling, memory, drive, first, second):
        A = [[pole, coupling], [0, memory]]
        return idc.StochasticStateSpace(A, [[gain], [0]], np.eye(2), 0, [0, drive**2], [first**2, second**2])

    u, y, measured = _disturbed(seed)
    rough = dict.fromkeys(["pole", "gain", "coupling", "memory", "drive", "first", "second"], 0.6)
    data = idc.Data(u, np.column_stack([y, measured]))
    return idc.fit(data, idc.GreyBox(model, rough), check=False), {"coupling": 1.0}


def under_feedback(seed, regulator=(0.3, 0.4)):
    """Nothing but the noise excites the loop u = -regulator(q) y, so a plain gain leaves the plant open."""
    y = lfilter([1], np.polynomial.polynomial.polyadd(LAG, [0, *regulator]), signals(seed, 1)[0])
    return idc.fit(idc.Data(-lfilter(regulator, 1, y), y), idc.ARX(1, 1), check=False), {"a1": -0.8, "b1": 1.0}


def _tank(inflow, outlet):
    """The level under a square-root outflow."""
    return np.array([*accumulate(inflow[:-1], lambda x, u: x + u - outlet * np.sqrt(x), initial=4.0)])


def nonlinear_state(seed, outlet=0.1):
    """A known nonlinear state equation, with ARMA noise on its output.

    Each round fits the misfit of the simulation to the simulation's derivative, which is a Gauss-Newton step on their
    likelihood. The estimate so far is added back, so that b1 is the outlet's coefficient itself.
    """
    u, e = signals(seed, 2)
    inflow = 0.4 + 0.3 * np.sign(u[::25]).repeat(25)
    y = _tank(inflow, 0.2) + 0.3 * lfilter(C2, A2, e)
    for _ in range(8):
        level = _tank(inflow, outlet)
        slope = (_tank(inflow, outlet + 1e-6) - level) / 1e-6
        data = idc.Data(slope, y - level + outlet * slope, check=False)
        fit = idc.fit(data, idc.BJ(1, 2, 2, 0, delay=0), operating_point=(0, 0), check=False)
        outlet = fit.parameters["b1"]
    return fit, {"b1": 0.2, "d1": -1.5, "c1": -1.0}


EXTENSIONS = {
    "Sensor noise only": sensor_noise_only,
    "Process and sensor noise": two_noise_sources,
    "A trend in a time series": trend,
    "Several inputs": several_inputs,
    "A nonlinear state equation": nonlinear_state,
    "A noisy measured disturbance as an output": disturbance_as_output,
    "The same as an input": disturbance_as_input,
    "Feedback without a test signal": under_feedback,
}


def on_line_gap(seed):
    """How far the recursive estimate ends from the off-line one, in standard errors."""
    fit = several_inputs(seed)[0]
    final = idc.Recursive(fit.structure, "aml").run(fit.records[0]).iloc[-1]
    return max(abs(final[name] - value) / fit.std_errors[name] for name, value in fit.parameters.items())
