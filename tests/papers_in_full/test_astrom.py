"""Their figures are from one record for each example, so each must be one that our records could have given."""

import numpy as np
import pytest
from papers import ASTROM
from papers_in_full import astrom, astrom_extensions
from papers_in_full.astrom import ESTIMATES, spread

import idcontrol as idc

RUNS = 40
DIFFERENT = {1: [(0, 2)], 6: [(0, 2), (1, 2), (2, 4)], 8: [(1, 2), (2, 4)]}
"""Correlations with c1 that none of our records reaches; the manual has the figures."""


def among(printed, found):
    return (np.abs(printed - np.nanmedian(found, axis=0)) < 3.5 * spread(found)).all()


@pytest.mark.parametrize("number", ESTIMATES)
def test_their_estimates_errors_and_correlations(number):
    estimates, errors, correlations = astrom.ours(number, RUNS)
    their_errors, their_correlations = astrom.errors_and_correlations(astrom.printed_covariance(number))
    assert among(ESTIMATES[number], estimates)
    assert among(np.log(their_errors), np.log(errors))
    alike = [pair not in DIFFERENT.get(number, []) for pair in astrom.PAIRS]
    assert among(their_correlations[alike], correlations[:, alike])


def test_on_long_records_our_errors_are_the_scatter_of_our_estimates_for_the_level_and_the_variance_too():
    estimates, errors, _ = astrom.ours(3, 100, samples=3000)
    assert ((estimates - ASTROM[3][1]) / errors).std(axis=0) == pytest.approx(1, abs=0.22)


def test_both_series_of_the_tenth_example():
    estimates, errors = astrom.tenth_example(100)
    assert all(among(series, estimates) for series in astrom.SERIES)
    assert np.median(errors, axis=0) == pytest.approx(estimates.std(axis=0), rel=0.25)


@pytest.mark.parametrize("name", [name for name in astrom_extensions.EXTENSIONS if name != "The same as an input"])
def test_each_extension_of_section_8_finds_the_truth(name):
    for seed in range(3):
        fit, truth = astrom_extensions.EXTENSIONS[name](seed)
        assert all(abs(fit.parameters[key] - value) < 3.5 * fit.std_errors[key] < 0.2 for key, value in truth.items())


def test_a_noisy_measurement_taken_as_an_input_shrinks_its_coefficient():
    # Between the signal's share of the measurement's power, and that share of what the past cannot predict.
    assert astrom_extensions.disturbance_as_input(0)[0].parameters["b1[0,1]"] == pytest.approx(0.54, abs=0.05)


def test_a_plain_gain_in_the_loop_leaves_the_plant_open():
    fit = astrom_extensions.under_feedback(0, regulator=[0.3])[0]
    assert min(fit.std_errors.values()) > 100 and fit.doubts
    assert fit.parameters["a1"] + 0.3 * fit.parameters["b1"] == pytest.approx(-0.5, abs=0.06)


def test_the_likelihood_gives_one_model_in_either_form():
    sources = astrom_extensions.two_noise_sources(0)[0]
    armax = idc.fit(sources.records, idc.ARMAX(1, 1, 1)).model
    for noise in (False, True):
        assert sources.model.impulse_response(10, noise) == pytest.approx(armax.impulse_response(10, noise), abs=0.003)


def test_the_recursive_estimate_ends_near_the_off_line_one():
    assert max(map(astrom_extensions.on_line_gap, range(3))) < 2
