import numpy as np
import pytest
from scipy.signal import lfilter

from idcontrol.models.filtering import apply_filter


@pytest.mark.parametrize("seed", range(8))
def test_a_filter_agrees_with_scipy_along_any_axis(seed):
    rng = np.random.default_rng(seed)
    top, bottom = rng.normal(size=rng.integers(1, 9)), 3 * np.atleast_1d(np.poly(rng.uniform(-1, 1, seed % 4)))
    signals = rng.normal(size=(4, 50, 3))
    untouched = signals.copy()
    for axis in (0, 1, -1):
        assert apply_filter(top, bottom, signals, axis) == pytest.approx(lfilter(top, bottom, signals, axis), rel=1e-9)
    assert np.array_equal(signals, untouched)
