"""A new time base keeps each cause ahead of its effect, and the rest before the first move."""

import control
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_an_output_that_jumps_never_moves_before_its_input(seed, joined):
    rng = np.random.default_rng(seed)
    time, u = np.cumsum(rng.uniform(0.3, 1.7, 200)), 1.0 * (np.arange(200) >= rng.choice([1, 50, 77]))
    frame = pd.DataFrame({"time": time, "u": u, "y": 2 * u + 1e-4 * rng.normal(size=200)})
    data = idc.read_data([frame[["time", "u"]], frame[["time", "y"]]] if joined else frame, "u", "y", "time")
    assert data.u[0] == 0 and np.argmax(data.u > 0.5) <= np.argmax(data.y > 0.01)
    assert np.nanmax(np.abs(np.abs(data.y - 1) - 1)) < 0.01


@pytest.mark.parametrize("rest", [1, 7, 25])
def test_resampling_keeps_a_short_rest(rest):
    u = 0.5 * np.isin(np.arange(4000), rest + np.arange(150))
    y = 50 + 200 * lfilter([0, 0.002], [1, -0.998], u) + 0.01 * np.random.default_rng(0).normal(size=4000)
    slow = idc.Data(u, y, 0.1).resample(1.0)
    assert slow.u[0] == 0 and "put ahead" in slow.notes[-1]
    assert idc.fit(slow, idc.Process(1)).model.gain.item() == pytest.approx(200, rel=0.01)


def test_the_input_of_a_continuous_response_was_not_held():
    u, plant = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 80), 5), control.tf(2, [3, 1])
    with pytest.warns(idc.IdcontrolWarning, match="interpolated the inputs"):
        data = idc.read_data(control.forced_response(plant, np.arange(400.0), u))
    model = idc.fit(data, idc.ARX(1, 1)).model
    assert (model.gain.item(), -1 / np.log(model.poles.real.max())) == pytest.approx((2, 3), rel=0.02)
    held = idc.read_data(control.forced_response(plant.sample(1), np.arange(400.0), u))
    np.testing.assert_array_equal(held.u[:, 0], u)
