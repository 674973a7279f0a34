"""The linear analysis on the frequency grid, against eigenvalues and simulations, and the risk that it feeds."""

import numpy as np
import pytest
from random_plants import FAMILIES

import idcontrol as idc
from idcontrol.inference.posterior.inference import infer
from idcontrol.inference.posterior.signals import Reading
from idcontrol.synthesis.tuning.evaluation import Evaluator, Scores
from idcontrol.synthesis.tuning.laws import Law
from idcontrol.synthesis.tuning.risk import Risk, peak

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def evaluated(data, objective, trial):
    """The evaluator, and the best fit as a plant without noise."""
    inference, ny = infer(data, Reading()), data.y.shape[1]
    steps = np.diff(trial._setpoint_rows(ny), axis=0, prepend=0)
    evaluator = Evaluator(inference, inference.moved, objective.sized(ny, data.u.shape[1]), steps, trial.loads)
    return evaluator, inference.model.replace(u_op=0, y_op=0)


def sharp_resonance(rng):
    made = FAMILIES["single"](rng)
    bottom = np.convolve([1 / 0.7**2, 2 * 0.003 / 0.7, 1], [4, 1])
    plant = idc.Plant(
        idc.TransferMatrix(idc.Transfer(1, bottom, 1.2)),
        1.0,
        sensor_noise=0.02,
        disturbances=[idc.Disturbance("y1", 0.005)],
    )
    return made._replace(plant=plant, data=idc.Experiment(1500, hold=2).run(plant))


@pytest.mark.parametrize("family", [FAMILIES["single"], FAMILIES["unstable"], FAMILIES["2x2"], sharp_resonance])
def test_stability_and_peaks_agree_with_the_eigenvalues_of_the_loop(family):
    made = family(np.random.default_rng(1))
    (evaluator, plant), model, found = evaluated(made.data, made.objective, made.trial), made.plant.true_model, set()
    for factor, damping in [(f, d) for f in (3, 1, 0.6, 0.3, 0.1, -1) for d in (1, 0.9)]:
        mpc = idc.MPC(model.replace(A=damping * model.A, B=factor * model.B, K=damping * model.K), made.objective)
        exact, peaks = idc.analyze(mpc, plant), evaluator.judge(evaluator.law_of(mpc.formulation)).peaks
        assert np.isfinite(peaks[0]) == exact.stable
        assert min(peaks[0], 6) == pytest.approx(min(exact.peak_sensitivity, 6), rel=0.06)
        found.add(exact.stable)
    assert found == {True, False}


@pytest.mark.parametrize("loads", [[], [idc.Load("u1", 250, 2)], [idc.Load("y1", 250, 2)]], ids=repr)
@pytest.mark.parametrize("observer", [None, idc.Observer(4)], ids=repr)
def test_the_cost_agrees_with_a_simulation(loads, observer):
    made = FAMILIES["single"](np.random.default_rng(2))
    trial = idc.Trial([0, 1, 1, 1, 0], 100, loads=loads)
    evaluator, plant = evaluated(made.data, made.objective, trial)
    mpc = idc.MPC(made.plant.true_model, made.objective, detune=2, observer=observer)
    simulated = np.mean([idc.simulate_loop(mpc, plant, trial, seed).cost for seed in range(3)])
    assert evaluator.judge(evaluator.law_of(mpc.formulation, 2)).costs[0] == pytest.approx(simulated, rel=0.08)


def test_a_wrong_sign_shows_in_a_loop_that_is_all_but_switched_off():
    made = FAMILIES["single"](np.random.default_rng(2))
    evaluator, _ = evaluated(made.data, made.objective, made.trial)
    right, wrong = (
        idc.MPC(made.plant.true_model.replace(B=sign * made.plant.true_model.B), made.objective).formulation
        for sign in (1, -1)
    )
    slow = [evaluator.judge(evaluator.law_of(form, 5e7)).costs[0] for form in (right, wrong)]
    assert np.isfinite(slow[0]) and np.isinf(slow[1])


@pytest.mark.parametrize("rows", [[[1]], [[0], [1], [1], [0], [-1], [-1]], [[2], [0]]])
def test_a_loop_that_does_nothing_is_priced_at_the_mean_square_of_the_setpoints(rows):
    plant, trial = (
        idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 4.5)), 1.0, sensor_noise=0.15),
        idc.Trial(rows, 100),
    )
    evaluator, _ = evaluated(idc.Experiment(600, hold=10).run(plant), idc.Objective(20), trial)
    one, zero = np.ones((len(evaluator.z), 1, 1)), np.zeros((len(evaluator.z), 1, 1))
    costs = evaluator.judge(Law(one, zero, zero, zero[..., :0])).costs
    assert costs[0] == pytest.approx(np.mean(trial._setpoint_rows(1) ** 2), rel=0.03)


def test_the_peak_is_one_that_most_plants_stay_under():
    assert peak(Scores(np.ones(11), np.arange(11.0)[::-1])) == 8


def test_the_risk_rises_with_instability_with_an_offset_and_steeply_beyond_the_ceiling():
    def risk(height, unstable=0, offset=False):
        return Risk(3.0).of(Scores(*np.where(np.arange(33) < unstable, np.inf, [[5.0], [height]])), offset)

    assert risk(1.5) == 5 < risk(2.9) < 5.2 and risk(4.5) > 25
    assert 7 < risk(1.5, 1) < risk(1.5, offset=True) < risk(1.5, 2) and risk(1.5, 33) == np.inf
