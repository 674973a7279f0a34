"""The knobs that concern disturbances alone: a detuned feedback, known cycles, and the back-off from limits."""

from dataclasses import replace

import control
import numpy as np
import pytest
from random_plants import lags, signed_gain, with_noise

import idcontrol as idc

LAGS = idc.Transfer.lags
FED = idc.TransferMatrix([[LAGS(1, 6, 2), LAGS(0.4, 4, delay=2), LAGS(1, 3)], [LAGS(-0.3, 5), LAGS(1, 8), None]])
STEPS = idc.Trial([[0, 0], [1, 0], [1, -1]], 40)


def controllers(objective, **settings):
    """Not detuned, detuned in its feedback alone, and detuned as a whole."""
    model, observer = idc.Plant(FED, 1, sensor_noise=0.01).true_model, idc.Observer(3, 20, **settings)
    tunings = (1, observer), (1, replace(observer, feedback_detune=20)), (20, observer)
    return [idc.MPC(model, objective, detune=detune, observer=own, measured=["u3"]) for detune, own in tunings]


@pytest.mark.parametrize(
    "settings",
    [{}, {"terminal_cost": True}, {"move_weight": [0, 1]}, {"move_weight": 0, "u_target": 0, "target_weight": 0.01}],
)
def test_a_detuned_feedback_answers_setpoints_as_asked_and_loads_as_detuned(settings):
    objective, plant = idc.Objective(20, **settings), idc.Plant(FED, 1, measured=["u3"])
    asked, split, whole = controllers(objective)
    load = idc.Trial([[0, 0]], 80, loads=[idc.Load("u1", 5, 1), idc.Load("y2", 30, 1)])
    for trial, alike, unlike in ((replace(STEPS, loads=[idc.Load("u3", 9, 1)]), asked, whole), (load, whole, asked)):
        ours, same, other = (idc.simulate_loop(mpc, plant, trial).u for mpc in (split, alike, unlike))
        assert ours == pytest.approx(same, abs=1e-5) and np.abs(ours - other).max() > 0.1
    peaks = [idc.analyze(mpc, plant).peak_sensitivity for mpc in (split, whole)]
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-3)


def test_under_limits_a_detuned_feedback_leaves_the_steps_as_they_are():
    objective, plant = idc.Objective(20, u_max=1.3, du_max=0.3, y_max=1.01), idc.Plant(FED, 1, measured=["u3"])
    asked, split = (idc.simulate_loop(mpc, plant, STEPS).u for mpc in controllers(objective)[:2])
    assert split == pytest.approx(asked, abs=1e-7) and asked.max() == pytest.approx(1.3)


def test_the_linear_law_and_a_restart_include_a_detuned_feedback_and_cycles(tmp_path):
    mpc = controllers(idc.Objective(20, reference_time=[3, 0]), periods=[17.5])[1]
    given, u = 0.1 * np.random.default_rng(0).normal(size=(60, 5)), []
    for k, row in enumerate(given):
        u.append(mpc.step(row[:2], row[2:4], row[4:]))
        if k == 30:
            mpc.save(tmp_path / "mpc.json")
            mpc = idc.load_controller(tmp_path / "mpc.json")
    assert u == pytest.approx(control.forced_response(mpc.to_control(), U=given.T).outputs.T, abs=1e-7)


def cyclic_error(mpc, plant, load):
    """The late error of a loop whose input bears a load."""
    x, model, errors = np.zeros(plant.true_model.order), plant.true_model, []
    for added in load:
        errors.append(model.C @ x)
        x = model.A @ x + model.B @ (mpc.step(errors[-1], 0) + added)
    return np.std(errors[-len(load) // 4 :])


@pytest.mark.parametrize("seed", range(10))
def test_a_known_cycle_is_foreseen_through_a_dead_time(seed):
    rng = np.random.default_rng(seed)
    plant = idc.Plant(lags(rng, signed_gain(rng), 1, 2, (3, 8), 0), 1, sensor_noise=0.01)
    period, objective = rng.uniform(30, 60), idc.Objective(40, move_weight=0.001)
    phase = 2 * np.pi * np.arange(800) / period
    load = np.sin(phase) + 0.5 * np.cos(2 * phase) + 0.3 * np.sin(3 * phase)
    blind, aware = (
        idc.MPC(plant.true_model, objective, observer=item) for item in (None, idc.Observer(periods=[period]))
    )
    assert cyclic_error(aware, plant, load) < 0.05 * cyclic_error(blind, plant, load)
    assert idc.analyze(aware, plant).peak_sensitivity < 1.35 * idc.analyze(blind, plant).peak_sensitivity


@pytest.mark.parametrize("seed", range(10))
def test_a_limit_is_passed_about_as_often_as_is_allowed(seed):
    rng = np.random.default_rng(seed)
    plant = with_noise(rng, idc.TransferMatrix(lags(rng, signed_gain(rng))), on_inputs=seed % 2)
    mpc = idc.MPC(plant.true_model, idc.Objective(30, move_weight=0.5, y_max=0, violation_chance=0.1))
    assert 0.1 / 3 < idc.simulate_loop(mpc, plant, idc.Trial([0], 3000), seed).scores["violation_share"] < 0.15


def test_the_band_of_a_plan_has_the_closed_form_of_a_random_walk_behind_a_dead_time():
    plant = idc.Plant(idc.TransferMatrix(LAGS(1, 1, delay=4)), 1, disturbances=[idc.Disturbance("y1", 0.1)])
    mpc = idc.MPC(plant.true_model, idc.Objective(12, move_weight=1e-6))
    mpc.step(0, 0)
    floor = 0.1**2 / 4  # of the walk's spectrum, which is taken for the sensor's
    expected = np.sqrt(0.1**2 * np.minimum(np.arange(1, 13), 5) - floor)
    assert (mpc.plan.y_high - mpc.plan.y)[:, 0] == pytest.approx(1.645 * expected, rel=0.03)


def test_a_plan_prints_as_a_table():
    mpc = idc.MPC(idc.Plant(LAGS(1, 5), 1).true_model, idc.Objective(u_max=1.5, y_max=0.9))
    mpc.step(0, 1)
    header, u, y = repr(mpc.plan).splitlines()
    assert "headed for" in header and u.split()[:2] == ["u1", "1.5"] and "u_max now" in u and "y_max in" in y


def test_a_model_without_noise_or_limits_plans_around_an_input_in_manual():
    mpc = idc.MPC(idc.Plant(FED, 1).true_model, idc.Objective(40, move_weight=0.3))
    mpc.manual = ["u2"]
    assert mpc.step([0, 0], [1, -1])[1] == 0 and mpc.status == "optimal"
