"""Short records of slow lags in white noise, on which a noise model can overfit."""

import numpy as np
from scipy import signal

import idcontrol as idc

NOISE = 0.25


def lags_in_noise(rng, ny, nu, order, samples, count=1, drift=0.0):
    """So many records to fit, and a long one to judge the fit."""
    poles = np.exp(-1 / rng.uniform(5, 25, order))
    B, C = rng.standard_normal((order, nu)), rng.standard_normal((ny, order)) if ny > 1 else np.ones((1, order))

    def record(length):
        u = idc.prbs(length + 100, np.ones(nu), 8, rng)
        states = np.column_stack([signal.lfilter([0, 1 - a], [1, -a], u @ b) for a, b in zip(poles, B, strict=True)])
        white, steps = rng.standard_normal((2, length, ny))
        return idc.Data(u[100:], states[100:] @ C.T + NOISE * white + drift * steps.cumsum(axis=0), check=False)

    return [record(samples) for _ in range(count)], record(3000)


def excess_variance(model, record):
    """By what share the variance of the one-step errors exceeds the sensors', once the start is forgotten."""
    predictor = model.A - model.K @ model.C, np.hstack([model.B, model.K]), model.C
    signals = np.hstack([record.u, record.y])
    errors = record.y - signal.dlsim((*predictor, np.zeros((len(model.C), signals.shape[1])), 1), signals)[1]
    return errors[300:].var(axis=0).mean() / NOISE**2 - 1
