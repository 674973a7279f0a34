"""Sound tests that look like faults: pulses, on and off, a saturated valve, coarse sensors, a relay, rare samples."""

import numpy as np
from scipy.signal import lfilter

import idcontrol as idc

KINDS = ("pulses", "on and off", "saturated", "coarse", "relay", "rare samples")


def switched(rng, samples, shortest, longest):
    holds = rng.integers(shortest, longest + 1, samples)
    return np.repeat(np.arange(samples) % 2, holds)[:samples].astype(float)


def unusual(rng, kind):
    """A record, and its plant's gain."""
    samples, gain = int(rng.integers(300, 900)), rng.choice([-1, 1]) * 10 ** rng.uniform(-0.5, 1.5)
    pole, delay = np.exp(-1 / rng.choice([0.1, rng.uniform(1, 4), rng.uniform(4, 15)])), int(rng.integers(1, 5))
    noise, level = abs(gain) * rng.uniform(0.002, 0.02) * rng.standard_normal(samples), rng.uniform(-50, 50)

    def answer(u):
        return gain * lfilter([0] * delay + [1 - pole], [1, -pole], u - u[0])

    if kind == "pulses":
        starts = 20 + rng.choice((samples - 80) // 30, rng.integers(1, 6), replace=False) * 30
        u = 10.0 * np.isin(np.arange(samples), np.add.outer(starts, np.arange(rng.integers(1, 9))))
        u += rng.choice([0, 1]) * (np.arange(samples) > rng.integers(100, samples - 100))
        u += rng.choice([0, 0.005]) * rng.standard_normal(samples)
        y = level + answer(u) + noise
    elif kind == "on and off":  # a flow, whose noise is in proportion and which reads 0 under a cut-off
        u = switched(rng, samples, *[(12, 12), (20, 90)][rng.integers(2)])
        y = answer(u) * (1 + noise / abs(gain))
        y[np.abs(y) < 0.002 * abs(gain)] = 0
    elif kind == "saturated":  # the valve spends much of its time at its ends
        u = np.clip(0.5 + lfilter([0.3], [1, -0.97], rng.standard_normal(samples)), 0, 1)
        y = level + answer(u) + noise
    elif kind == "coarse":
        u, step = switched(rng, samples, *[(10, 10), (15, 80)][rng.integers(2)]), abs(gain) / rng.uniform(5, 20)
        y = step * np.round((level + answer(u) + noise) / step)
    elif kind == "relay":
        u, y, state = np.zeros(samples), np.zeros(samples), 0.0
        for k in range(20, samples):
            state = pole * state + (1 - pole) * u[k - delay]
            y[k] = gain * state
            seen = (y[k] + noise[k]) / gain
            u[k] = -np.sign(seen) if abs(seen) > 0.3 else u[k - 1] or 1.0
        y += level + noise
    else:
        u, every = switched(rng, samples, 15, 60), int(rng.integers(2, 8))
        y = np.where(np.arange(samples) % every, np.nan, level + answer(u) + noise)
    return idc.Data(u, y, check=False), gain
