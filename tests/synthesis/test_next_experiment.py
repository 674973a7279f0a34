"""`design_experiment`, and changing one pair of a design."""

import pickle
import zlib
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner
from random_plants import FAMILIES

import idcontrol as idc
from idcontrol.cli import main
from idcontrol.models.bands import Bands
from idcontrol.synthesis.experiment.excess_cost import ExcessCost
from idcontrol.synthesis.experiment.realisation import Limited, log_cost, multisine, window_points
from idcontrol.synthesis.experiment.spectrum import best_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
LAGS, OBJECTIVE = idc.Transfer.lags, idc.Objective(20, move_weight=0.5)
PLANT = idc.Plant(idc.TransferMatrix(LAGS(2, 6, delay=2)), 1.0, sensor_noise=0.3)


def random_cost(samples, directions=3, seed=0):
    rng, bands = np.random.default_rng(seed), Bands.of(samples)
    roots = rng.standard_normal((2, directions, directions))
    effects = rng.standard_normal((2, len(bands.first), directions, 2, 2)) @ [1, 1j]
    return ExcessCost(roots @ roots.swapaxes(1, 2), effects, bands)


@pytest.mark.parametrize("samples", [40, 41])
def test_the_gradients_are_those_of_differences(samples):
    rng, excess = np.random.default_rng(1), random_cost(samples)
    signal, change = rng.standard_normal((2, samples, 2))
    limited = Limited(
        rng.standard_normal((3, 2)) / (window_points(samples) - 0.8)[:, None, None], -np.ones(3), np.full(3, 2)
    )
    for function in (lambda u: log_cost(excess, u), limited.penalty):
        above, below = (function(signal + side * 1e-6 * change)[0] for side in (1, -1))
        assert np.vdot(function(signal)[1], change) == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_the_spectrum_is_as_good_as_that_of_the_semidefinite_program():
    excess, powers, total = random_cost(12), [cp.Variable((2, 2), hermitian=True) for _ in range(5)], 0
    assert len(excess.bands.first) == len(powers)
    for weight, effects in zip(excess.weights, excess.effects, strict=True):
        information = np.eye(3) + sum(cp.real(e @ power @ e.conj().T) for e, power in zip(effects, powers, strict=True))
        total += cp.matrix_frac(np.linalg.cholesky(weight), (information + information.T) / 2)
    least = cp.Problem(cp.Minimize(total), [cp.real(cp.diag(sum(powers))) <= 1, *(p >> 0 for p in powers)]).solve(
        "CLARABEL"
    )
    spectrum = best_spectrum(excess, np.tile(np.eye(2), (5, 1, 1)))
    assert (
        least - 1e-6 < excess.after(spectrum) < 1.03 * least and spectrum.sum(axis=0).diagonal().real.max() < 1 + 1e-6
    )


def test_a_multisine_has_its_spectrum():
    bands = Bands.of(301)
    spectrum = np.random.default_rng(0).random((len(bands.first), 1, 1))
    signal = multisine(spectrum, bands, np.random.default_rng(0))
    assert bands.spectrum(signal) == pytest.approx(spectrum) and signal.var() == pytest.approx(spectrum.sum())


def test_it_keeps_its_limits_on_the_real_plant_and_uses_them():
    limits = {"u_min": -1, "u_max": 2, "du_max": 0.5, "y_min": -0.2, "y_max": 2}
    test = idc.design_experiment(idc.Experiment(300, hold=6).run(PLANT), OBJECTIVE, samples=200, **limits)
    y = PLANT.true_model.simulate(np.vstack([np.full((100, 1), 0.45), test.u]))[100:]
    assert -1 <= test.u.min() < test.u.max() <= 2 and 0.45 < np.abs(np.diff(test.u, axis=0)).max() <= 0.5 + 1e-9
    assert -0.3 < y.min() < 0 and 1.8 < y.max() < 2.1 and not test.closed_loop


@pytest.mark.slow
def test_the_forecast_is_what_repeated_tests_cost():
    trial, first = idc.Trial([0, 1, 0], 60), idc.Experiment(100, hold=6).run(PLANT)
    test, quiet = idc.design_experiment(first, OBJECTIVE, trial, samples=200), PLANT.with_noise(0)

    def cost(model):
        return idc.simulate_loop(idc.MPC(model, OBJECTIVE, observer=idc.Observer(40, 40)), quiet, trial).cost

    records = (
        [idc.Experiment(100, hold=6).run(PLANT, s), idc.Experiment(signal=test.u).run(PLANT, 50 + s)] for s in range(30)
    )
    excess = (
        np.mean([cost(idc.fit(item, idc.Process(1, "white")).model) for item in records]) / cost(PLANT.true_model) - 1
    )
    assert excess / 4 < test.excess_after < 4 * excess and test.samples_for(test.excess_after / 2) > 400


def test_an_unstable_plant_is_tested_in_its_loop_within_the_limits():
    made = FAMILIES["unstable"](np.random.default_rng(1))
    test = idc.design_experiment(made.data, made.objective, samples=300, u_min=-1, u_max=1, y_min=-0.4, y_max=0.4)
    loop = idc.Experiment(signal=test.u, feedback=2.5 / -made.plant.true_model.gain).run(made.plant.with_noise(0))
    assert test.closed_loop and not test.under_the_design
    assert 0.6 < max(np.abs(loop.u).max(), np.abs(loop.y).max() / 0.4) < 1.15


@pytest.mark.slow
def test_a_level_is_tested_under_its_designed_controller_within_the_limits():
    system = idc.TransferMatrix([[idc.Transfer(0.05, [3, 1, 0]), idc.Transfer(-0.08, [1, 0])]])
    plant = idc.Plant(system, 1.0, sensor_noise=0.05, u_op=[50, 40], y_op=60)
    data, known = idc.Experiment(200, hold=6).run(plant), [idc.Known(0, j, integrates=True) for j in (0, 1)]
    limits = {"u_min": [48, 38], "u_max": [52, 42], "y_min": 59, "y_max": 61}
    test, best = (
        idc.design_experiment(data, OBJECTIVE, known=known, samples=200, **limits),
        idc.design(data, OBJECTIVE, known=known),
    )
    mpc = best.controller(supervised=False)
    mpc.reset = lambda: mpc.take_over(idc.Data([[50, 40]], [60]))
    loop = idc.Experiment(signal=test.u, controller=mpc).run(plant.with_noise(0))
    assert test.under_the_design and 1.5 < np.abs(loop.u - plant.u_op).max() < 2.15 and np.abs(loop.y - 60).max() < 1.05


def test_it_is_planned_for_a_loop_that_needs_a_terminal_cost():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer([-30, 2], [24, 10, 1])), 1.0, sensor_noise=0.05)
    objective = idc.Objective(10, move_weight=0.5)
    assert not idc.analyze(idc.MPC(plant.true_model, objective), plant.true_model).stable
    test = idc.design_experiment(idc.Experiment(300, hold=8).run(plant), objective, samples=100)
    assert 0 < test.excess_after < test.excess_now


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_it_is_planned_where_only_the_likeliest_model_integrates():
    made = FAMILIES["dense-3x3"](np.random.default_rng([4004, zlib.crc32(b"dense-3x3"), 1]))
    test = idc.design_experiment(made.data, made.objective, made.trial, samples=200, u_min=-1, u_max=1)
    assert 0.9 < np.abs(test.u).max() <= 1 and test.excess_after < test.excess_now


def test_limits_that_cannot_be_meant_are_named():
    data = idc.Experiment(100, hold=6).run(PLANT)
    with pytest.raises(idc.ArgumentError, match="no input any room"):
        idc.design_experiment(data, OBJECTIVE, u_min=0.5, u_max=0.5)
    assert (
        "exclude the whole record" in idc.design_experiment(data, OBJECTIVE, samples=50, u_min=48, u_max=52).doubts[0]
    )


def test_compare_ranks_a_planned_test_and_takes_what_is_known(tmp_path):
    (tmp_path / "study.toml").write_text(
        """format_version = 1
        plant = { dt = 1.0, transfer = [[{ gain = 2.0, lags = [6.0] }]], sensor_noise = 0.5 }
        experiment = { samples = 200, hold = 1 }
        objective = { horizon = 15 }
        trial = { setpoints = [0.0, 1.0], hold = 40 }
        sweeps = { settings = { "experiment.signal" = ["prbs", "planned"] } }
        [[candidates]]
        name = "plain"
        structure = { type = "OE", nb = 1, nf = 1 }
        [[candidates]]
        name = "misled"
        structure = { type = "OE", nb = 1, nf = 1 }
        known = [{ output = "y1", input = "u1", gain = [5.0, inf] }]
        """
    )
    ratios = idc.compare(tmp_path / "study.toml", 1, jobs=1).sweeps.set_index(["name", "value"])["cost_ratio"]
    assert (
        ratios["plain", "planned"] < 1.02 < ratios["misled", "planned"]
        and ratios["plain", "planned"] != ratios["plain", "prbs"]
    )


def test_the_command_plans_with_a_file_of_what_is_known(tmp_path):
    idc.Experiment(150, hold=6).run(PLANT).to_pandas().to_csv(tmp_path / "test.csv")
    (tmp_path / "known.toml").write_text('[[known]]\noutput = "y1"\ninput = "u1"\ngain = [3, inf]\n')
    arguments = f"{tmp_path}/test.csv --inputs u1 --outputs y1 --time time --known {tmp_path}/known.toml --jobs 1"
    result = CliRunner().invoke(main, f"experiment {arguments} --samples 120 --u-min 0 --u-max 3 --out {tmp_path}")
    u = np.loadtxt(tmp_path / "next_experiment.csv", delimiter=",", skiprows=1)[:, 1]
    assert result.exit_code == 0 and "contradicts" in result.output and (len(u), u.min(), u.max()) == (120, 0, 3)
    (tmp_path / "known.toml").write_text('[[known]]\noutput = "y1"\ninput = "u1"\ngian = 2\n')
    assert "Did you mean 'gain'" in CliRunner().invoke(main, f"fit {arguments} --out {tmp_path}").output


@cache
def coupled():
    system = idc.TransferMatrix([[LAGS(2, 6), LAGS(0.5, 9, delay=2)], [LAGS(0.4, 4), LAGS(-1, 5, delay=1)]])
    return idc.design(idc.Experiment(200, hold=6).run(idc.Plant(system, 1.0, sensor_noise=0.05)), OBJECTIVE)


def test_one_pair_is_replaced_or_removed_without_a_refit(monkeypatch):
    best, given = coupled(), LAGS(-3, 7, delay=2.5)
    monkeypatch.setattr("idcontrol.identify.fitting.fitter.Fitter.under", None)
    changed = best.with_pair("y1", "u2", given).with_pair("y2", "u1", None)
    expected = best.model.step_response(60) * np.eye(2)
    expected[:, 0, 1] = idc.TransferMatrix(given).to_model(1.0).step_response(60)[:, 0, 0]
    assert changed.model.step_response(60) == pytest.approx(expected, abs=1e-9)
    assert changed.pairs["verdict"][2] == "absent" and changed.predicted_cost != best.predicted_cost
    assert np.subtract(changed.details["step_high"], changed.details["step_low"])[:, 0, 1] == pytest.approx(0, abs=1e-9)


def test_every_design_has_a_planned_test_which_outlasts_a_copy():
    copied = pickle.loads(pickle.dumps(coupled()))
    assert not copied.doubts and copied.next_experiment.excess_after < copied.next_experiment.excess_now
    assert copied.with_pair(0, 1, None).pairs["verdict"][1] == "absent"


@pytest.mark.parametrize(("after", "text"), [(0.00123, "to 0.12 %"), (1.2e-8, "to under 0.01 %")])
def test_a_forecast_is_stated_no_more_finely_than_it_can_hold(after, text):
    test = idc.NextExperiment(["u1"], [0.0], [1.0], 5, 100, 1.0, excess_now=0.0234, excess_by_length=[[100, after]])
    assert str(test).endswith(f"from 2.3 % above its best cost {text}")


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (1.5, 2.4), (None, -2.1)])
def test_output_limits_hold_on_a_nonlinear_plant(low, high):
    curve = idc.ODE(lambda x, u: (u - x) / 6, [0.0], [0.0], lambda x, u: 2 * np.tanh(2 * x) + x / 4)
    plant = idc.Plant(curve, 1, sensor_noise=0.02)
    levels = np.repeat([0, 1, 2, 3, -0.5, -1, -2, -3], 100) + idc.prbs(800, 0.25, hold=8)[:, 0]
    test = idc.design_experiment(idc.Experiment(signal=levels).run(plant), samples=300, y_min=low, y_max=high)
    y = idc.Experiment(signal=np.vstack([np.full((60, 1), test.u.mean()), test.u])).run(plant).y[60:]
    assert (low or -np.inf) - 0.12 < y.min() < y.max() < high + 0.12 and np.ptp(y) > 0.3


def test_output_limits_are_refused_where_no_model_holds_the_nonlinearity():
    """A level behind a curved valve must be tested in closed loop, which is planned on linear plants alone."""
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(-1, 1, 100), 10), np.zeros(1000)
    y[1:] = 0.05 * np.cumsum(np.sinh(3 * u))[:-1] + 0.01 * rng.normal(size=999)
    with pytest.raises(idc.ArgumentError, match="no model can promise"):
        idc.design_experiment(idc.Data(u, y), y_min=-5, y_max=5)


def test_an_input_that_may_not_move_stays_where_it_is():
    system = idc.TransferMatrix([[LAGS(1, 12), LAGS(-0.9, 14)], [LAGS(0.5, 15), LAGS(-1, 10)]])
    data = idc.Experiment(300, hold=8).run(idc.Plant(system, 1, sensor_noise=0.1))
    u = idc.design_experiment(data, samples=200, du_max=[0, 0.5]).u
    assert (u[:, 0] == data.u[-1, 0]).all() and 0.2 < np.abs(np.diff(u[:, 1])).max() <= 0.5 + 1e-9
