import numpy as np
import pytest

import idcontrol as idc
from idcontrol.simulation.loop import run_trial


def test_a_trial_fails_a_sensor_and_moves_a_limit():
    model = idc.InnovationModel(0.8, 0.2, 1, 0, 0.3, 0, 1)
    events = {"sensor_failures": [idc.SensorFailure("y1", 30, 60, -9999)], "loads": [idc.Load("y1", 35, 0.2)]}
    trial = idc.Trial([1], 160, **events, limit_changes=[idc.LimitChange("y1", 120, "y_max", 0.5)])
    run = idc.simulate_loop(idc.MPC(model, idc.Objective(15, du_max=0.5)), model, trial)
    assert run.z[[59, 119, 159], 0] == pytest.approx([1.2, 1, 0.5], abs=3e-3)
    assert run.scores["violation"] == pytest.approx(np.maximum(run.z[120:] - 0.5, 0).sum())
    with pytest.raises(idc.ArgumentError, match="names 'y1', which is no signal"):
        idc.simulate_loop(idc.MPC(model, idc.Objective()), model, idc.Trial([1], 9, manual=[idc.Manual("y1", 2)]))


def test_noise_does_not_swamp_the_settling_time():
    system = idc.TransferMatrix(idc.Transfer.lags(1, 6, 3))
    noisy = idc.Plant(system, 1.0, disturbances=[idc.Disturbance("y1", 0.015)], sensor_noise=0.05)
    mpc, trial = idc.MPC(noisy.true_model, idc.Objective(20, move_weight=1)), idc.Trial([1, 0, 1], 100)
    quiet = idc.simulate_loop(mpc, idc.Plant(system, 1.0), trial).scores["settling_time"]
    times = [idc.simulate_loop(mpc, noisy, trial, seed).scores["settling_time"] for seed in range(7)]
    assert 0.4 * quiet < np.median(times) < 1.5 * quiet


def random_linear_loop(seed):
    """A plant with a measured disturbance, and a wrong model that lists its signals in another order."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    B, C, K = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), 0.05 * rng.normal(size=(3, 2))
    D, u_op, y_op = np.outer(rng.normal(size=2), [0, 1, 0]), rng.normal(size=3), rng.normal(size=2)
    names = {"input_names": ["a", "d", "b"], "output_names": ["p", "q"]}
    true = idc.InnovationModel(A, B, C, D, K, 1e-3, 1.0, u_op=u_op, y_op=y_op, **names)
    plant = idc.Plant(true, measured=["d"], disturbances=[idc.Disturbance("d", 0.02)], sensor_noise=0.01)
    names = {name: values[::-1] for name, values in names.items()}
    reversed_matrices = A, 1.1 * B[:, ::-1], C[::-1], D[::-1, ::-1], K[:, ::-1]
    model = idc.InnovationModel(*reversed_matrices, 1e-3, 1.0, u_op=u_op[::-1] + 0.1, y_op=y_op[::-1] - 0.2, **names)
    objective = idc.Objective(12, 4, move_weight=1, reference_time=[0, 3] if seed % 2 else None)
    return idc.MPC(model, objective, detune=3, measured=["d"]), plant, y_op + rng.normal(size=(3, 2))


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_loop_run_at_once_equals_the_stepped_one(seed):
    mpc, plant, setpoints = random_linear_loop(seed)
    trial = idc.Trial(setpoints, 30, loads=[idc.Load("a", 10, 0.3), idc.Load("q", 50, -0.2)])
    at_once = run_trial(mpc, plant, trial, seed, may_skip_steps=True)
    assert mpc.status == "ready"
    stepped = idc.simulate_loop(mpc, plant, trial, seed)
    for name in "uyz":
        assert getattr(at_once, name) == pytest.approx(getattr(stepped, name), abs=1e-7)


@pytest.mark.parametrize(
    ("settings", "events"),
    [
        ({"du_max": 0.1}, {}),
        ({"zone": 0.1}, {}),
        ({"u_target": 0, "target_weight": 1}, {}),
        ({}, {"preview": True}),
        ({}, {"manual": [idc.Manual("u1", 5)]}),
        ({}, {"gain_changes": [idc.GainChange("u1", 0, 9, 1.5)]}),
        ({}, {"loads": [idc.Load("y1", 20, 1e4)]}),
    ],
)
def test_whatever_bends_a_loop_makes_it_step(settings, events):
    model = idc.InnovationModel(0.8, 0.2, 1, 0, 0.3, 1e-4, 1)
    mpc, plant, trial = idc.MPC(model, idc.Objective(15, **settings)), idc.Plant(model), idc.Trial([0, 1], 20, **events)
    assert np.array_equal(
        run_trial(mpc, plant, trial, 0, may_skip_steps=True).u, idc.simulate_loop(mpc, plant, trial).u
    )


@pytest.mark.parametrize(
    ("options", "load"),
    [
        ({}, idc.Load("d", 10, 1e3)),
        ({"valid": {"d": (-0.5, 0.5)}}, idc.Load("d", 10, 1)),
        ({"valid": {"y1": (None, 0.7)}}, idc.Load("d", 10, 0)),
        ({"constraints": lambda plan: [plan.u <= 0.5]}, idc.Load("d", 10, 0)),
    ],
)
def test_a_reading_set_aside_or_a_term_of_the_users_makes_a_loop_step(options, load):
    model = idc.InnovationModel(0.8, [[0.2, 0.1]], 1, [[0, 0]], 0.3, 1e-3, 1, input_names=["u", "d"])
    plant, trial = idc.Plant(model, measured=["d"]), idc.Trial([0, 1], 20, loads=[load])
    mpc = idc.MPC(model, idc.Objective(15), measured=["d"], **options)
    assert np.array_equal(
        run_trial(mpc, plant, trial, 0, may_skip_steps=True).u, idc.simulate_loop(mpc, plant, trial).u
    )
