"""`design` outside process plants, under feedback, and with the tunings that it needs there."""

import zlib
from dataclasses import replace

import control
import numpy as np
import pytest
from motion_rigs import rig
from random_plants import FAMILIES, single, true_cost
from scipy import signal
from wide_law import recorded, wide

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def ratio(best, made, linear=None):
    ideal = idc.MPC((linear or made.plant).true_model, made.objective)
    return true_cost(best.controller(), made, linear=linear) / true_cost(ideal, made, linear=linear)


@pytest.mark.parametrize(
    ("name", "test"), [("pendulum", "prbs"), ("two-mass", "chirp"), ("beam", "steps"), ("levitator", "chirp")]
)
def test_motion_rigs(name, test):
    made, linear = rig(np.random.default_rng(0), name, test)
    best = idc.design(made.data, made.objective, made.trial)
    assert ratio(best, made, linear) < 1.05 and best.pairs["dead_time"].max() <= 5 * made.data.dt
    if name == "pendulum":
        assert best.next_experiment.closed_loop and "loop kept closed" in best.doubts[-1]


@pytest.mark.slow
def test_a_two_mass_drive_under_pd_control_costs_what_a_fit_of_the_true_order_does():
    A = [[0, 1, 0, 0], [-4e4, -7.5, 4e4, 6.5], [0, 0, 0, 1], [2e4, 3.25, -2e4, -3.25]]
    drive = control.c2d(control.ss(A, [[0], [1e3], [0], [0]], [0, 0, 1, 0], 0), 1e-3)
    loads = [idc.Disturbance("u1", 1.5e-4), idc.Disturbance("u1", 0.003, pole=0)]
    sweep = 0.3 * signal.chirp(np.arange(4000) * 1e-3, 1, 4, 120, "logarithmic", phi=-90)
    law = tuple(np.array([[value]]) for value in (0.0, 1.0, 12.0, -12.5))
    plant = idc.Plant(drive, sensor_noise=2e-4, input_names=["u1"])
    tested = idc.Plant(drive, disturbances=loads, sensor_noise=2e-4, input_names=["u1"])
    data, goal = recorded(tested, sweep[:, None], np.random.default_rng(0), law), idc.Objective(80, move_weight=0.1)
    trial = idc.Trial([0.2, 0, 0], 300, loads=[idc.Load("u1", 600, 0.075)])
    best, peer = idc.design(data, goal, trial), idc.MPC(idc.fit(data, idc.ARMAX(4, 4, 4)).model, goal)
    costs = [idc.simulate_loop(mpc, plant, trial).cost for mpc in (best.controller(), peer)]
    assert costs[0] < 1.02 * costs[1] and best.pairs["dead_time"].item() <= 5e-3


@pytest.mark.parametrize(
    ("seed", "number"),
    [
        pytest.param(3001, 72, id="a faint resonance that only a long past shows"),
        pytest.param(3001, 220, id="a resonance with hardly any steady gain is no upset"),
        pytest.param(3001, 194, id="outputs share an integrator, and each drifts", marks=pytest.mark.slow),
        pytest.param(8008, 295, id="the joint search stalls and its lags are too early", marks=pytest.mark.slow),
        pytest.param(10010, 51, id="the joint search stalls among high orders", marks=pytest.mark.slow),
        pytest.param(7007, 57, id="the joint model starts with many states to spare", marks=pytest.mark.slow),
        pytest.param(12012, 232, id="spare inputs beside a faint second integrator", marks=pytest.mark.slow),
        pytest.param(12012, 268, id="spare inputs beside two nearly alike integrators", marks=pytest.mark.slow),
        pytest.param(13013, 19, id="a load on an integrator is no nonlinearity", marks=pytest.mark.slow),
        pytest.param(12012, 41, id="a slow mode turns out an integrator under loads", marks=pytest.mark.slow),
        pytest.param(11011, 183, id="a state stands for the drift", marks=pytest.mark.slow),
    ],
)
def test_hard_draws_of_the_wide_law(seed, number):
    made = wide(np.random.default_rng([seed, zlib.crc32(b"wide"), number]))
    assert ratio(idc.design(made.data, made.objective, made.trial), made) < 1.03


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "number"), [("trend", 4), ("trend", 41), ("cycle", 48)])
def test_outputs_that_share_their_loads_and_a_trend_or_a_cycle(kind, number):
    made = wide(np.random.default_rng([1, zlib.crc32(kind.encode()), number]), kind)
    best = idc.design(made.data, made.objective, made.trial)
    assert ratio(best, made) < 1.03 and not best.doubts


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_draws_of_the_wide_law(seed):
    made = wide(np.random.default_rng([5, seed]))
    best = idc.design(made.data, made.objective, made.trial)
    assert ratio(best, made) < (1.5 if best.doubts else 1.05)


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.slow
def test_a_level_under_a_drifting_load(seed):
    made = FAMILIES["integrating-load"](np.random.default_rng([7, seed]))
    assert ratio(idc.design(made.data, made.objective, made.trial), made) < 1.05


def under_pi(added, digits=12):
    plant = idc.Plant(
        idc.TransferMatrix(idc.Transfer.lags(1.5, 10)),
        1.0,
        disturbances=[idc.Disturbance("y1", 0.05)],
        sensor_noise=0.02,
    )
    law = tuple(np.array([[value]]) for value in (1.0, 1.0, -0.05, -0.55))
    data = recorded(plant, added.reshape(-1, 1), np.random.default_rng(0), law)
    return idc.Data((50 + data.u).round(digits), (50 + data.y).round(digits))


@pytest.mark.parametrize("digits", [12, 3, 2])
def test_a_log_of_a_controller_alone_is_refused_and_the_proposed_test_mends_it(digits):
    with pytest.raises(idc.InsufficientData, match=r"feedback.*only answers.*loop kept closed") as refusal:
        idc.design(under_pi(np.zeros(1000), digits))
    value, low, high = idc.posterior(under_pi(refusal.value.next_experiment.signal, digits)).step_band(11)
    assert value[-1] == pytest.approx(1.5 * (1 - np.exp(-1)), rel=0.15) and 0.7 < low[-1] < high[-1] < 1.2


def test_the_band_of_a_resonance_lasts_until_it_has_rung_out():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer(1.0, [4, 0.2, 1])), 1.0, sensor_noise=0.02)
    best = idc.design(idc.Experiment(600, hold=3).run(plant, 0), idc.Objective(15))
    # The envelope exp(-t / 40) falls to a tenth of the peak of 1.85 after 67 samples.
    assert 60 <= len(best.details["step_low"]) <= 75


def test_a_slow_sweep_under_feedback_counts_as_a_test():
    data = under_pi(np.sin(np.geomspace(3, 300, 1000)))
    assert idc.design(data).pairs["gain"].item() == pytest.approx(1.5, rel=0.25)


@pytest.mark.parametrize(("zero", "doubted"), [(400, True), (5, False)])
def test_a_loop_that_does_worse_than_constant_inputs_is_doubted(zero, doubted):
    plant = idc.Plant(
        idc.TransferMatrix(idc.Transfer([-zero, 1], np.convolve([5, 1], [zero, 1]))), 1.0, sensor_noise=0.01
    )
    trial = idc.Trial([[0], [1], [0]], 100)
    best = idc.design(idc.Experiment(4000, hold=60).run(plant), idc.Objective(20), trial)
    assert (idc.simulate_loop(best.controller(), plant, trial, 0).cost > 1 / 3) == doubted
    assert any("constant inputs" in doubt for doubt in best.doubts) == doubted


def test_a_loop_that_is_unstable_on_most_plants_is_refused():
    made = FAMILIES["unstable"](np.random.default_rng(0))
    with pytest.raises(idc.InsufficientData, match=r"unstable on at least.*Richer candidates.*loop kept closed"):
        idc.design(
            made.data, made.objective, made.trial, candidates=[idc.Candidate("too slow", idc.FIR(3), detune=1e6)]
        )


def test_a_stated_limit_on_the_peak_is_kept_by_a_calmer_observer_and_the_model_stays():
    system = idc.TransferMatrix(idc.Transfer.lags(1, 3, 5, delay=4))
    plant = idc.Plant(system, 1.0, disturbances=[idc.Disturbance("y1", 0.04)], sensor_noise=0.01)
    data, goal, trial = (
        idc.Experiment(1000, hold=8).run(plant),
        idc.Objective(30, move_weight=0.05),
        idc.Trial([0, 3, 0], 100),
    )
    free, kept = idc.design(data, goal, trial), idc.design(data, goal, trial, max_sensitivity=1.4)
    assert idc.analyze(kept.controller(), plant).peak_sensitivity < 1.45 < 1.6 < free.peak_sensitivity
    assert kept.observer.sensor_noise > 0 and kept.detune <= 2 and (kept.model.K == free.model.K).all()


def test_the_default_loop_rejects_a_load_as_a_pi_does_though_the_record_had_none():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(10, 200, 10)), 1.0, sensor_noise=0.01)
    best = idc.design(idc.Experiment(600, hold=100).run(plant))
    trial = idc.Trial([0], 600, loads=[idc.Load("u1", 0, 1)])
    # Skogestad's rule with a closed-loop time of 15 samples gives Kc = 1 and Ti = 80, so the error integrates to 80.
    assert np.abs(idc.simulate_loop(best.controller(), plant, trial).z).sum() < 1.5 * 80
    assert idc.analyze(best.controller(), plant).peak_sensitivity < 3


def test_the_default_trial_stays_in_the_middle_of_a_test_from_cold():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(0.6, 40, delay=3)), 1.0, sensor_noise=0.05)
    u = np.repeat([0.0, 100.0], [20, 300])
    y = 20 + plant.true_model.simulate(u)[:, 0] + 0.05 * np.random.default_rng(0).normal(size=320)
    best = idc.design(idc.Data(u, y))
    loop = best.details["loops"]["chosen"]
    assert loop["z"][0] == pytest.approx([50], abs=2) and 0 < np.min(loop["u"]) < np.max(loop["u"]) < 100
    assert best.details["simulation"]["fit_percent"][0] > 99


@pytest.mark.parametrize("record", [3, 6])
@pytest.mark.slow
def test_neither_a_seed_nor_a_row_decides_which_outputs_are_controlled(record):
    lag = idc.Transfer.lags
    column = idc.TransferMatrix(
        [[lag(12.8, 16.7, delay=1), lag(-18.9, 21, delay=3)], [lag(6.6, 10.9, delay=7), lag(-19.4, 14.4, delay=3)]]
    )
    plant = idc.Plant(column, 1.0, sensor_noise=0.5, disturbances=[idc.Disturbance(y, 0.2) for y in ("y1", "y2")])
    data = idc.Experiment(201, hold=10).run(plant, record)
    for first, seed in ((1, 0), (1, 1), (0, 2)):
        assert all(
            idc.suggest_objective(data[first:]).output_weight
            if seed == 0
            else idc.design(data[first:], seed=seed).objective.output_weight
        )


@pytest.mark.parametrize("terminal_cost", [False, True])
def test_detune_is_a_factor_on_the_move_weight_and_nothing_else(terminal_cost):
    made = FAMILIES["single"](np.random.default_rng(0))
    goal = idc.Objective(6, move_weight=0.5, terminal_cost=terminal_cost)
    detuned, weighted = (
        idc.MPC(made.plant.true_model, goal, detune=7),
        idc.MPC(made.plant.true_model, replace(goal, move_weight=3.5)),
    )
    assert idc.simulate_loop(detuned, made.plant, made.trial).u == pytest.approx(
        idc.simulate_loop(weighted, made.plant, made.trial).u, abs=1e-6
    )


def with_an_early_gap(data):
    y = data.y.copy()
    y[6:178] = np.nan
    return data.replace(y=y)


@pytest.mark.parametrize("seed", [0, 2])
def test_an_early_gap_does_not_spoil_the_check_on_held_out_rows(seed):
    made = single(np.random.default_rng(seed))
    best = idc.design(with_an_early_gap(made.data), made.objective, made.trial)
    assert best.details["held_out"]["fit_percent"][0] > 80 and not best.doubts


def test_an_initial_state_that_dies_out_in_a_gap_does_not_scatter_the_plausible_plants():
    made = single(np.random.default_rng(2))
    true = made.plant.true_model.step_response(100)
    for plant in idc.posterior(with_an_early_gap(made.data)).plants:
        assert plant.step_response(100) == pytest.approx(true, abs=0.05)
