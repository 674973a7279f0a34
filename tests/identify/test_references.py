"""The reference values of the papers, and the measured records."""

import numpy as np
import pytest
from measured_records import measured_case
from papers import ASTROM, antoine, astrom_example, criteria_paper_record, janiszowski
from plants import A2, C2, random_model, record_of
from scipy.signal import lfilter

import idcontrol as idc


@pytest.mark.parametrize(
    ("structure", "means", "deviations"),
    [
        (
            idc.Process(2, "lag"),
            [1.003, 1.01, 2.98, 5.22, 0.206, 1.06, 0.200, -72],
            [0.011, 0.33, 0.26, 0.14, 0.019, 0.22, 0.005, 21],
        ),
        (idc.Process(1, "integrator"), [1.011, 3.62, 5.93, 0.084, 0.219, -9], [0.023, 0.12, 0.10, 0.010, 0.003, 22]),
    ],
    ids=["table III", "table V"],
)
def test_the_criteria_papers_one_step_estimates(structure, means, deviations):
    fits = [idc.fit(criteria_paper_record(seed), structure, check=False) for seed in range(12)]
    found = np.array([[*fit.parameters.values(), fit.loss] for fit in fits])
    assert (np.abs(found.mean(axis=0) - means) < 3 * np.sqrt((found.var(axis=0) + np.square(deviations)) / 12)).all()


def test_multi_step_likelihood_barely_moves_the_estimate_and_its_loss_grows_with_the_horizon():
    data, structure = criteria_paper_record(1), idc.Process(1, "integrator")
    one, many = idc.fit(data, structure), idc.fit(data, structure, idc.MultiStep(20, loss="ml"))
    assert many.parameters == pytest.approx(one.parameters, rel=0.02)
    assert many.loss / 20 == pytest.approx(one.loss, abs=8)


def test_least_squares_takes_the_noise_scale_from_the_residuals():
    likelihood, squares = (
        idc.fit(criteria_paper_record(0), idc.Process(), criterion) for criterion in (None, idc.OneStep())
    )
    assert squares.parameters == pytest.approx(likelihood.parameters, rel=0.02)
    assert squares.std_errors == pytest.approx(likelihood.std_errors, rel=0.1)


@pytest.mark.parametrize("number", ASTROM)
def test_astroms_first_order_examples(number):
    fits, estimates, true_losses = zip(*(astrom_example(number, seed) for seed in range(30)), strict=True)
    assert all(fit.converged and np.abs(fit.model.predictor_poles).max() < 1 for fit in fits)
    plain = [astrom_example(number, seed, regularise=False)[0] for seed in range(30)]
    assert sum(fit.loss <= loss for fit, loss in zip(plain, true_losses, strict=True)) >= 29
    miss = np.abs(np.median(estimates, axis=0) - ASTROM[number][1])
    assert (miss < np.maximum(0.1, np.std(estimates, axis=0))).all()


def test_astroms_tenth_example_and_its_spectrum():
    series = [lfilter(C2, A2, np.random.default_rng(seed).standard_normal(500)) for seed in range(30)]
    fits = [idc.fit(idc.Data(None, y), idc.ARMA(2, 2)) for y in series]
    assert np.median([list(fit.parameters.values()) for fit in fits], axis=0) == pytest.approx(
        [-1.5, 0.7, -1, 0.2], abs=0.04
    )
    q = np.exp(-1j * np.array([0.1, 0.45, 2.0]))
    spectra = np.median([fit.model.noise_spectrum([0.1, 0.45, 2.0]).real.ravel() for fit in fits], axis=0)
    assert spectra == pytest.approx(np.abs(np.polyval(C2[::-1], q) / np.polyval(A2[::-1], q)) ** 2, rel=0.15)


def test_di_ruscios_antoine_regression_and_parameter_count():
    assert idc.regress(*antoine()) == pytest.approx([226.37, 11.68, -1157.23], abs=0.006)
    n, m, r = 3, 2, 2
    for canonical in (False, True):
        fit = idc.fit(record_of(random_model(0, n)), idc.StateSpace(n, feedthrough=True, canonical=canonical))
        assert len(fit.parameters) + n == (2 * m + r + 1) * n + m * r  # his equation 154 counts the initial state too


@pytest.mark.parametrize("seed", range(4))
def test_off_line_lhls_lies_between_least_squares_and_the_true_minimum(seed):
    data = janiszowski(seed, 3.0, colour=True)

    def cost(fit):
        return sum(np.sum((data.y - fit.model.predict(data, steps))[12:] ** 2) for steps in range(1, 11))

    plain, best = (
        idc.fit(data, idc.ARX(2, 2), check=False),
        idc.fit(data, idc.ARX(2, 2), idc.MultiStep(10), check=False),
    )
    assert cost(best) < cost(idc.fit(data, idc.LHLS(idc.ARX(2, 2), 10, np.ones(10)), check=False)) < 0.99 * cost(plain)


@pytest.mark.parametrize(
    ("name", "documented"), [("dryer", 85.3), ("glass furnace", 72.7), ("ball and beam", 91.1), ("TCLab", 87.6)]
)
def test_state_space_keeps_its_documented_fit_on_measured_records(records, name, documented):
    data, rows, structure = measured_case(records, name)
    found = float(idc.fit(data[:rows], structure, idc.MultiStep(10), check=False).fit_percent(data[rows:], 10, skip=50))
    assert found > documented - 0.3


def test_the_gas_furnace_coefficients(records):
    fit = idc.fit(idc.read_data(records / "gas-furnace.csv", 0, 1, dt=9), idc.BJ(3, 0, 2, 1, delay=3))
    expected = {"b1": -0.530, "b2": -0.380, "b3": -0.519, "d1": -1.531, "d2": 0.632, "f1": -0.549}
    assert fit.parameters == pytest.approx(expected, abs=0.02)
    assert fit.model.covariance[0, 0] == pytest.approx(0.0574, abs=0.002)
