"""Janiszowski's figures are means of 20 runs, with an input and a noise of unstated distribution."""

import numpy as np
import pytest
from papers_in_full.long_horizon import PRINTED, TRUTH, ours, written_out

RUNS, WHITE, COLOURED = 40, (0.1, 0.2, 0.5, 1.0), (0.05, 0.1, 0.2, 0.5, 1.0)


def matches(found, printed):
    """The estimates within his own error index, and the indices within a factor of 1.6."""
    (estimates, indices), (his_estimates, his_indices) = found, np.array(printed)
    return (np.abs(estimates - his_estimates) < his_indices).all() and np.abs(
        np.log(indices / his_indices)
    ).max() < np.log(1.6)


@pytest.mark.parametrize("size", WHITE)
def test_table_1_has_our_lhls_and_the_least_squares_of_his_misprinted_gain(size):
    assert matches(ours(False, size, "LHLS", RUNS), PRINTED[False, size, "LHLS"])
    assert matches(written_out(False, size, RUNS, as_printed=True), PRINTED[False, size, "LS"])
    assert not matches(ours(False, size, "LS", RUNS), PRINTED[False, size, "LS"])


@pytest.mark.parametrize(("colour", "size"), [(False, size) for size in WHITE] + [(True, size) for size in COLOURED])
def test_our_least_squares_is_his_recursion_with_the_right_gain(colour, size):
    found = np.array(ours(colour, size, "LS", RUNS))
    assert found == pytest.approx(np.array(written_out(colour, size, RUNS, as_printed=False)), abs=1e-3)


@pytest.mark.parametrize("size", COLOURED[:3])
def test_table_2_has_our_lhls_up_to_moderate_noise(size):
    (estimates, indices), (his_estimates, his_indices) = ours(True, size, "LHLS", RUNS), PRINTED[True, size, "LHLS"]
    assert (np.abs(estimates - his_estimates) < his_indices).all() and indices == pytest.approx(his_indices, rel=0.15)


@pytest.mark.parametrize("size", COLOURED[3:])
def test_in_strong_coloured_noise_lhls_has_the_direction_of_his_bias_and_leads_least_squares(size):
    ours_off, his_off = ours(True, size, "LHLS", RUNS)[0] - TRUTH, PRINTED[True, size, "LHLS"][0] - TRUTH
    assert ours_off @ his_off > 0.9 * np.linalg.norm(ours_off) * np.linalg.norm(his_off)
    assert ours(True, size, "LHLS", RUNS)[1].sum() < ours(True, size, "LS", RUNS)[1].sum()


@pytest.mark.parametrize("size", COLOURED)
def test_in_coloured_noise_our_iv_is_less_biased_than_his(size):
    ours_off, his_off = ours(True, size, "IV", RUNS)[0] - TRUTH, PRINTED[True, size, "IV"][0] - TRUTH
    assert np.linalg.norm(ours_off) < np.linalg.norm(his_off) / 3


def test_in_white_noise_iv_is_the_first_to_break_down():
    for size in (0.1, 0.2):
        assert (ours(False, size, "IV", RUNS)[1] < PRINTED[False, size, "IV"][1]).all()
    for size in (0.5, 1.0):
        assert ours(False, size, "IV", RUNS)[1].sum() > 1.3 * ours(False, size, "LHLS", RUNS)[1].sum()


def test_in_white_noise_a_longer_horizon_does_harm():
    two, four, six = (ours(False, 0.2, "LHLS", RUNS, horizon)[1].mean() for horizon in (2, 4, 6))
    assert four > 1.15 * two and six > 1.3 * two and six > four
