"""Each baseline against a property that is known of it."""

import pickle

import numpy as np
import pytest

import idcontrol as idc

T = idc.Transfer.lags
COLUMN = idc.TransferMatrix([[T(0.4, 9), T(2, 6, delay=1), T(1, 7, delay=1)], [T(-1.5, 5), T(0.5, 8), T(0.5, 4)]])


def loops(controller, plant, trial, objective):
    return idc.simulate_loop(controller, plant, trial, objective=objective)


@pytest.mark.parametrize("kind", [idc.SPC, idc.DeePC])
@pytest.mark.parametrize("limits", [{}, {"u_min": -0.6, "u_max": 0.5, "du_max": 0.2}], ids=["free", "limited"])
def test_on_an_exact_record_it_equals_the_mpc(kind, limits):
    plant = idc.Plant(
        COLUMN, 1, measured=["u3"], disturbances=[idc.Disturbance("u3", 0.05, 0.8)], u_op=[0, 0, 3], y_op=7
    )
    objective = idc.Objective(12, 5, [1, 2], 0.3, **limits)
    data, trial = idc.Experiment(500).run(plant), idc.Trial([[8, 7], [7, 6.5]], 25)
    mpc = idc.MPC(plant.true_model, objective, measured=["u3"])
    ours, theirs = (loops(item, plant, trial, objective) for item in (kind(data, objective, measured=["u3"]), mpc))
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-4)


@pytest.mark.parametrize("kind", [idc.PID, idc.SPC, idc.DeePC])
def test_it_leaves_no_offset_and_its_linear_law_is_what_it_does(kind):
    plant, objective = (
        idc.Plant(COLUMN, 1, unmeasured=["u3"], sensor_noise=0.01, y_op=5),
        idc.Objective(20, move_weight=1),
    )
    controller = pickle.loads(pickle.dumps(kind(idc.Experiment(600, hold=4).run(plant), objective)))
    trial = idc.Trial([[6, 5]], 250, loads=[idc.Load("u3", 50, 1)])
    stepped, linear = (loops(item, plant, trial, objective) for item in (controller, controller.to_control()))
    np.testing.assert_allclose(stepped.u, linear.u, atol=1e-7)
    np.testing.assert_allclose(stepped.z[-40:].mean(axis=0), [6, 5], atol=0.01)
    assert idc.analyze(controller, plant).stable


@pytest.mark.parametrize(
    ("transfer", "gain", "integral", "derivative"),
    [
        (T(2, 10, delay=3), 10 / (2 * 8), 10, 0),
        (T(-3, 100, delay=3), 100 / (-3 * 8), 32, 0),
        (T(2, 20, 8, delay=3), 20 / (2 * 8), 20, 8),
        (idc.Transfer([0.2], [1, 0], 3), 1 / (0.2 * 8), 32, 0),
    ],
)
def test_the_simc_rules(transfer, gain, integral, derivative):
    model = idc.TransferMatrix(transfer, sensor_std=0.1).to_model(0.5)  # the hold adds a dead time of 0.25
    found = idc.PID(model, idc.Objective(60), closed_loop_time=4.75).loops.iloc[0]
    assert found[["gain", "integral_time", "derivative_time"]].tolist() == pytest.approx(
        [gain, integral, derivative], 0.01
    )


def test_loops_are_paired_by_relative_gains_and_do_not_wind_up():
    plant, objective = idc.Plant(COLUMN, 1, unmeasured=["u3"]), idc.Objective(20, u_min=-1, u_max=1)
    pid = idc.PID(plant.true_model, objective)
    assert pid.loops["input"].tolist() == ["u2", "u1"]
    run = idc.simulate_loop(pid, plant, idc.Trial([[10, 0], [0, 0]], 300))
    assert run.u[299, 1] == 1 and run.u[301, 1] < 1


def test_a_soft_output_limit_holds_and_what_is_not_supported_is_named():
    plant = idc.Plant(idc.TransferMatrix(T(2, 5)), 1, sensor_noise=0.001)
    data = idc.Experiment(300, hold=2).run(plant)
    assert idc.simulate_loop(idc.SPC(data, idc.Objective(10, y_max=0.5)), plant, np.ones(40)).z.max() < 0.51
    with pytest.raises(idc.ArgumentError, match="no zone"):
        idc.DeePC(data, idc.Objective(10, zone=0.1))
    with pytest.raises(idc.DataError, match="Record for longer"):
        idc.SPC(data[:60], idc.Objective(40))
