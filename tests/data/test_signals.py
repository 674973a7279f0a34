import numpy as np
import pytest
from scipy.signal import max_len_seq

from idcontrol.data.signals import _maximum_length_sequence


@pytest.mark.parametrize("bits", range(4, 23))
def test_the_shift_register_agrees_with_scipy(bits):
    assert np.array_equal(_maximum_length_sequence(bits), max_len_seq(bits)[0])
