"""A trend or a cycle that no input explains is held by the noise, and leaves the plant as it is."""

import numpy as np
import pytest
from scipy import signal

import idcontrol as idc
from idcontrol.identify.records.training import TrainingSet
from idcontrol.inference.search.fitted import quick_fit
from idcontrol.inference.search.noise_modes import input_evidence, with_noise_modes

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
PLANT = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1.5, 12, 3)), 1.0, sensor_noise=0.02)
TIME, PERIOD = np.arange(1200)[:, None], 170
ADDED = {"trend": 3 * TIME / 1200, "cycle": 0.6 * np.sin(2 * np.pi * TIME / PERIOD + 1)}
OBJECTIVE, TRIAL = idc.Objective(30, move_weight=0.5), idc.Trial([0, 1, 0], 80)


def disturbed(kind, seed=0):
    data = idc.Experiment(1200, hold=8).run(PLANT, seed)
    return data.replace(y=data.y + ADDED[kind])


@pytest.mark.parametrize("loads", [False, True])
@pytest.mark.parametrize(("kind", "poles"), [("trend", [1.0]), ("cycle", np.exp(np.array([2j, -2j]) * np.pi / PERIOD))])
def test_a_fit_finds_the_plant_and_the_noises_poles_with_no_start(kind, poles, loads):
    structure = idc.StateSpace(2, noise_order=len(poles))
    fit = idc.fit(disturbed(kind), idc.WithLoads(structure) if loads else structure)
    assert fit.model.step_response(2000) == pytest.approx(PLANT.true_model.step_response(2000), abs=0.02)
    assert np.abs(np.subtract.outer(poles, fit.model.poles)).min(axis=1).max() < 1e-3
    assert not any("unstable" in doubt for doubt in fit.doubts)
    # A plant's state has a pole, a residue and a gain; a state of the noise lacks the residue.
    assert loads or fit.free_parameters == 3 * 2 + 2 * len(poles)


def test_the_canonical_form_is_refused():
    with pytest.raises(idc.ArgumentError, match="Leave out noise_order"):
        idc.StateSpace(2, noise_order=2, fixed={"B[0,0]": 1})


@pytest.mark.parametrize("ringing", [[1, -0.985], np.poly(0.99 * np.exp([0.3j, -0.3j])).real])
def test_the_evidence_is_walds_statistic_by_differences(ringing):
    rng, u = np.random.default_rng(0), idc.prbs(1500, hold=2, seed=0).ravel()
    y = signal.lfilter([0, 0.3], [1, -0.7], u) + signal.lfilter([0, 0.002], ringing, u + 5 * rng.normal(size=1500))
    fitted = quick_fit(TrainingSet(idc.Data(u, y + 0.02 * rng.normal(size=1500))), idc.StateSpace(len(ringing)))
    minimum, (poles, right) = fitted.fitter.one_step_minimum, np.linalg.eig(fitted.system.A)
    mode = np.abs(poles).argmax()

    def drive(parameters):
        system = minimum.problem.setup.parametrization.system(parameters)
        near, vectors = np.linalg.eig(system.A)
        left = np.linalg.inv(vectors)[np.abs(near - poles[mode]).argmin()]
        value = (left @ system.B / (left @ right[:, mode])).item()
        return np.array([value.real, value.imag])[: len(ringing) - 1]

    values = minimum.parameters
    slopes = np.array([drive(values + step) - drive(values - step) for step in 1e-7 * np.eye(len(values))]) / 2e-7
    covariance = slopes.T @ np.linalg.inv(minimum.hessian)[: len(values), : len(values)] @ slopes * minimum.point.unit
    wald = drive(values) @ np.linalg.solve(covariance, drive(values))
    assert input_evidence(fitted, poles, right, [mode]).item() == pytest.approx(wald, rel=1e-3) and wald > 10


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ADDED)
def test_the_design_is_as_good_as_the_true_models_and_has_no_doubt(kind, seed):
    best = idc.design(disturbed(kind, seed), OBJECTIVE, TRIAL)
    ours, ideal = (
        idc.simulate_loop(mpc, PLANT, TRIAL, 0).cost
        for mpc in (best.controller(), idc.MPC(PLANT.true_model, OBJECTIVE))
    )
    assert ours < 1.02 * ideal and not best.doubts
    assert any(f"period of {PERIOD}" in note for note in best.notes) == (kind == "cycle")


def test_a_resonance_that_the_inputs_drive_weakly_stays_with_the_plant():
    rng, u = np.random.default_rng(0), idc.prbs(600, hold=2, seed=0).ravel()
    ringing = signal.lfilter([0, 0.02], np.poly(0.997 * np.exp([0.3j, -0.3j])).real, 0.3 * u + rng.normal(size=600))
    data = idc.Data(u, signal.lfilter([0, 0.3], [1, -0.7], u) + ringing + 0.002 * rng.normal(size=600))
    fitted = quick_fit(TrainingSet(data), idc.StateSpace(3))
    assert with_noise_modes([fitted]) == [fitted] and fitted.marginal_modes > 1.9


def test_the_reported_simulation_leaves_the_cycle_unexplained():
    data = disturbed("cycle")
    (percent,) = idc.design(data, at_rest=False).details["simulation"]["fit_percent"]
    assert percent == pytest.approx(100 * (1 - ADDED["cycle"].std() / data.y.std()), abs=2)


def test_a_trend_that_grows_slightly_is_no_unstable_plant_to_a_pid():
    plain = idc.fit(disturbed("trend").replace(y=disturbed("trend").y - ADDED["trend"]), idc.StateSpace(2)).model
    A, B = np.diag([0, 0, 1.0001]) + np.pad(plain.A, (0, 1)), np.pad(plain.B, ((0, 1), (0, 0)))
    growing = plain.replace(A=A, B=B, C=np.append(plain.C, [[1]], axis=1), K=np.append(plain.K, [[0.05]], axis=0))
    costs = [idc.simulate_loop(idc.PID(model, OBJECTIVE), PLANT, TRIAL, 0).cost for model in (plain, growing)]
    assert costs[1] == pytest.approx(costs[0], rel=0.01)
