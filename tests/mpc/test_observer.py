"""The observer against Kalman filters of models that state the further noise themselves."""

import numpy as np
import pytest

import idcontrol as idc

OBJECTIVE = idc.Objective(30, move_weight=0.5)


def predictor(model, **settings):
    return idc.MPC(model, OBJECTIVE, observer=idc.Observer(**settings)).formulation.model


def slow_lag(delay=0.0, drift=1e-4):
    system = idc.TransferMatrix(idc.Transfer.lags(2, 60, 3, delay=delay))
    return idc.Plant(system, 1.0, disturbances=[idc.Disturbance("y1", drift)], sensor_noise=0.05)


def test_sensor_noise_gives_the_kalman_filter_of_a_noisier_sensor():
    def drifting(sensor):
        return idc.StochasticStateSpace(
            np.diag([0.5, 1]), [[1], [0]], [[1, 1]], 0, np.diag([0, 0.01]), sensor
        ).to_model(1.0)

    model = drifting(0.04)
    assert pytest.approx(drifting(0.04 + 9 * model.covariance).K, abs=1e-9) == predictor(model, sensor_noise=9).K


def test_a_load_time_gives_the_kalman_filter_of_some_drifting_load():
    quiet, z = idc.TransferMatrix(idc.Transfer.lags(2, 60, 3), sensor_std=0.05).to_model(1.0), np.geomspace(0.05, 3, 30)
    ours = predictor(quiet, load_time=5)

    def distance(size):
        loaded = idc.Plant(
            idc.TransferMatrix(idc.Transfer.lags(2, 60, 3)),
            1.0,
            disturbances=[idc.Disturbance("u1", size), idc.Disturbance("y1", 5e-4)],
            sensor_noise=0.05,
        )
        return np.abs(
            loaded.true_model.frequency_response(z, noise=True) / ours.frequency_response(z, noise=True) - 1
        ).max()

    assert min(map(distance, np.geomspace(0.01, 1, 120))) < 0.03


@pytest.mark.parametrize("delay", [0, 12.5])
@pytest.mark.parametrize(("signal", "setting"), [("u1", "load_time"), ("y1", "drift_time")])
@pytest.mark.parametrize("time", [8, 30])
def test_a_step_is_out_of_the_innovations_within_a_few_times(delay, signal, setting, time):
    model = slow_lag(delay).true_model
    step = model.step_response(400)[:, 0, 0] if signal == "u1" else np.ones(400)
    record = idc.Data(np.zeros(400), step, check=False)
    own, ours = (np.abs(step - item.predict(record)[:, 0]) for item in (model, predictor(model, **{setting: time})))
    later = slice(int(delay) + 5 * time, None)
    assert ours[later].max() < 0.15 * ours.max() and own[later].max() > 0.5 * own.max()


def test_a_slow_time_leaves_a_faster_predictor_as_it_is():
    model = slow_lag(drift=0.05).true_model
    assert pytest.approx(model.K, abs=1e-4) == predictor(model, drift_time=60).K


def test_it_is_saved_with_the_controller_and_outlasts_a_retuning(tmp_path):
    plant, trial = slow_lag(2), idc.Trial([0], 100, loads=[idc.Load("u1", 5, 1)])
    mpc = idc.MPC(plant.true_model, OBJECTIVE, detune=3, observer=idc.Observer(5, 40, 2))
    mpc.save(tmp_path / "controller.json")
    loaded = idc.load_controller(tmp_path / "controller.json")
    loaded.detune = 1
    fresh = idc.MPC(plant.true_model, OBJECTIVE, observer=idc.Observer(5, 40, 2))
    assert idc.simulate_loop(loaded, plant, trial).u == pytest.approx(idc.simulate_loop(fresh, plant, trial).u)
    assert (mpc.model.K == plant.true_model.K).all()


@pytest.mark.parametrize("settings", [{"load_time": 0.2}, {"drift_time": np.inf}, {"sensor_noise": -1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(idc.ArgumentError, match=next(iter(settings))):
        idc.Observer(**settings)


def test_it_needs_an_offset_free_controller():
    with pytest.raises(idc.ArgumentError, match="offset_free=False"):
        idc.MPC(slow_lag().true_model, OBJECTIVE, offset_free=False, observer=idc.Observer(5))
