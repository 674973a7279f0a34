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
    with pytest.warns(idc.IdcontrolWarning, match=r"'u' has a spike in sample 7, reading -9999.*missing="):
        read(NOISY, np.where(np.arange(1200) == 7, -9999, STEPS))


@pytest.mark.parametrize("signal", [NOISY, NOISY.round(2), np.sin(np.arange(1200) / 50)])
def test_frozen_sensors(signal):
    y = signal.copy()
    y[450:490] = y[450]
    with pytest.warns(idc.IdcontrolWarning, match="frozen for up to 4[01] rows from sample 4(49|50)"):
        np.testing.assert_array_equal(read(y).y[:, 0], y)


@pytest.mark.parametrize(
    ("y", "kind", "value", "words"),
    [
        (
            np.where(np.arange(1200) // 45 == 9, -9999, NOISY),
            "sentinel",
            -9999,
            "holds -9999 for up to 45 rows.*missing=",
        ),
        (np.where(np.arange(1200) < 30, 3.4e38, NOISY), "sentinel", 3.4e38, "holds 3.4e.38"),
        (np.where(np.arange(1200) // 8 == 70, 0, NOISY + 300), "sentinel", 0, "holds 0 for up to 8 rows"),
        (np.repeat(NOISY[::5], 5), "held", 5, "for 5 samples, as an analyser"),
        (np.interp(np.arange(1200), np.arange(0, 1200, 7), NOISY[::7]), "interpolated", None, "straight lines"),
    ],
)
def test_a_record_warns_of_its_faults_and_keeps_its_values(y, kind, value, words):
    with pytest.warns(idc.IdcontrolWarning, match=words):
        data = idc.Data(STEPS, y)
    assert [fault.kind for fault in data.faults] == [kind] and value in (None, data.faults[0].value)
    np.testing.assert_array_equal(data.y[:, 0], y)


def test_a_dead_band_is_told_from_a_coarse_sensor():
    y = NOISY.copy()
    for k in range(1, len(y)):
        y[k] = y[k] if abs(y[k] - y[k - 1]) > 0.05 else y[k - 1]
    (fault,) = idc.Data(STEPS, y, check=False).faults
    assert (fault.kind, fault.value) == ("dead band", pytest.approx(0.05, rel=0.05))
    assert not idc.Data(STEPS, np.round(NOISY / 0.05) * 0.05).faults


def test_the_spikes_of_a_high_pass_plant_are_its_own():
    u = np.repeat(RNG.choice([-1.0, 1], 100), 12)
    assert not idc.Data(u, np.diff(u, prepend=u[0]) + 0.01 * RNG.normal(size=1200)).faults


def test_excluded_rows_are_missing_in_a_new_record():
    data = idc.Data(STEPS, np.column_stack([NOISY, LAG]), output_names=["a", "b"])
    some, every = data.exclude(10, 20, "b"), data.exclude(1190, 5000)
    assert np.argwhere(np.isnan(some.y)).tolist() == [[row, 1] for row in range(10, 20)]
    assert np.isnan(every.y).sum() == 20 and not np.isnan(data.y).any() and "rows 10 to 19 of 'b'" in some.notes[-1]
    with pytest.raises(idc.ArgumentError, match="Count in rows"):
        data.exclude(1200, 1300)


def test_faults_of_one_kind_share_a_warning_that_counts_their_rows():
    y = np.random.default_rng(0).normal(size=(400, 8))
    y[100, :7], y[200, 6], y[300:330, 7] = 90, 90, -9999
    with pytest.warns(idc.IdcontrolWarning) as caught:
        data = idc.Data(None, y)
    spikes, codes = (str(item.message) for item in caught)
    assert "spikes, in 'y7' (2 rows), 'y1' (1 row)" in spikes and "and 2 more" in spikes and "'y8' holds -9999" in codes
    assert [fault.rows.tolist() for fault in data.faults[5:7]] == [[100], [100, 200]]
