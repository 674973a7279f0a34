"""What the plant itself does is no spike."""

import numpy as np
import pytest
from plants import binary
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.inference.cleaning.records import clean

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def lag(rng, u):
    return lfilter([0, 0.15], [1, -0.85], np.ravel(u)) + 0.03 * rng.standard_normal(len(u))


@pytest.mark.parametrize("seed", range(10))
def test_pulses_of_a_load_are_kept_and_spikes_of_the_same_height_are_not(seed):
    rng, rows = np.random.default_rng(seed), np.arange(40, 960, 40)
    u, loads = binary(rng, 1000, 10).ravel(), np.zeros(1000)
    loads[rows[::2] - 1] = rng.uniform(5, 10, 12)
    y = lag(rng, u + loads)
    y[rows[1::2]] += 0.15 * rng.uniform(5, 10, 11)
    (faults,) = clean(idc.Data(u, y, check=False)).faults
    spikes = {row for fault in faults if fault.kind == "spike" for row in fault.rows}
    assert spikes >= set(rows[1::2]) and len(spikes & set(rows[::2])) <= 1


def test_a_fault_of_many_records_is_said_once():
    rng, records = np.random.default_rng(0), []
    for _ in range(8):
        y = lag(rng, u := binary(rng, 100, 5))
        y[50] += 3
        records.append(idc.Data(u, y, check=False))
    (sentence,) = clean(records).findings
    assert "'y1' (8 rows)" in sentence and "Set aside 8 rows" in sentence
