"""Spikes and frozen sensors draw a warning; healthy signals do not."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(5)
STEPS = np.repeat([0.0, 1, 0, 3], 300)
SWITCHING = np.repeat(RNG.choice([-1.0, 1], 400), 3)
LAG = lfilter([0, 0.1], [1, -0.9], STEPS)
NOISY = LAG + 0.02 * RNG.normal(size=1200)


def read(y, u=STEPS):
    return idc.read_data(pd.DataFrame({"u": u, "y": y}), "u", "y", dt=1)


HEALTHY = {
    "noisy": NOISY,
    "noise-free": LAG,
    "rounded": LAG.round(3),
    "quantised": NOISY.round(1),
    "static": 2 * STEPS,
    "fast": lfilter([0, 0.95], [1, -0.05], SWITCHING),
    "oscillating": lfilter([0, 1], [1, -1, 0.7], STEPS).round(4),
    "integrating": np.cumsum(STEPS),
    "high-pass": lfilter([1, -1], [1, -0.5], STEPS),
}


@pytest.mark.parametrize("kind", HEALTHY)
def test_healthy_outputs(kind):
    np.testing.assert_array_equal(read(HEALTHY[kind]).y[:, 0], HEALTHY[kind])


def test_a_pulse_is_a_healthy_input():
    assert read(NOISY, np.arange(1200) == 100).u.sum() == 1


@pytest.mark.parametrize("width", [1, 2, 3])
def test_spikes(width):
    y = NOISY.copy()
    y[500 : 500 + width] += 1
    with pytest.warns(idc.IdcontrolWarning, match="'y' has a spike in sample 500,"):
        np.testing.assert_array_equal(read(y).y[:, 0], y)


def test_a_sentinel_in_an_input():
    with pytest.warns(idc.IdcontrolWarning, match=r"'u' has a spike in sample 7, the first at -9999.*missing="):
        read(NOISY, np.where(np.arange(1200) == 7, -9999, STEPS))


@pytest.mark.parametrize("signal", [NOISY, NOISY.round(2), np.sin(np.arange(1200) / 50)])
def test_frozen_sensors(signal):
    y = signal.copy()
    y[450:490] = y[450]
    with pytest.warns(idc.IdcontrolWarning, match="frozen for up to 4[01] rows from sample 4(49|50)"):
        np.testing.assert_array_equal(read(y).y[:, 0], y)
