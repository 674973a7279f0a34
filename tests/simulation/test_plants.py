"""Plants, experiments, scores and linear analysis."""

import control
import numpy as np
import pytest
from plants import random_model

import idcontrol as idc

LAG = idc.TransferMatrix(idc.Transfer.lags(2.0, 5.0))


class Tank:
    def reset(self):
        self.level = 0.0
        return self.level

    def step(self, u):
        self.level += (1 - np.exp(-0.1)) * (2 * u[0] - self.level)
        return self.level


@pytest.mark.parametrize(
    "system",
    [
        control.tf(2, [5, 1]),
        control.ss(-0.2, 0.4, 1, 0),
        control.c2d(control.tf(2, [5, 1]), 0.5),
        control.nlsys(lambda t, x, u, _: (2 * u - x) / 5, states=1, inputs=1, outputs=1),
        LAG,
        idc.Transfer.lags(2.0, 5.0),
        LAG.to_model(0.5).replace(covariance=0),
        idc.ODE(lambda x, u: (2 * u - x) / 5, [0.3], [0.0]),
        Tank(),
    ],
    ids=["tf", "ss", "discrete", "nlsys", "transfer matrix", "transfer", "model", "ode", "stepping"],
)
def test_every_kind_of_plant_gives_the_closed_form_response(system):
    plant = idc.Plant(system, 0.5, **{"u_op": 0.0} if isinstance(system, Tank) else {})
    data = idc.Experiment(30, "steps", 3.0, hold=40).run(plant)
    assert data.y[:, 0] == pytest.approx(6 * (1 - np.exp(-0.1 * np.maximum(np.arange(30) - 10, 0))), abs=1e-5)


def test_a_python_control_transfer_matrix_needs_no_slycot():
    system = control.tf([[[1], [2]], [[3], [4]]], [[[1, 1], [2, 1]], [[3, 1], [4, 1]]])
    assert idc.Plant(system, 1.0).true_model.gain == pytest.approx(np.array([[1, 2], [3, 4]]))


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("quadruple-tank", [12.26, 12.78, 1.63, 1.41]),
        ("quadruple-tank-nmp", [12.44, 13.17, 4.73, 4.99]),
        ("cstr", [0.878, 324.5, 0.659]),
    ],
)
def test_the_benchmark_plants_rest_where_the_literature_says(name, levels):
    plant = idc.load_scenario(name).plant
    assert plant.dynamics.x0 == pytest.approx(levels, rel=3e-3)
    if "tank" in name:
        assert (np.abs(plant.true_model.zeros).max() > 1) == name.endswith("nmp")


def test_a_prbs_is_balanced_and_white_and_seeds_differ():
    signal = idc.prbs(1022 * 3, [1.0, 2.0], hold=3, seed=1)[::3] / [1, 2]
    assert set(signal.ravel()) == {-1, 1} and np.abs(signal.mean(axis=0)).max() < 0.1
    assert max(abs(np.mean(signal[lag:, 0] * signal[:-lag, i])) for lag in range(1, 30) for i in (0, 1)) < 0.12
    assert (idc.prbs(100, seed=1) != idc.prbs(100, seed=2)).any() and (
        idc.prbs(100, seed=1) == idc.prbs(100, seed=1)
    ).all()


def test_noise_disturbances_and_resolution_have_their_stated_sizes():
    drifts = [idc.Disturbance("y1", 0.3, pole=0.8)]
    y = (
        idc.Experiment(20_000, amplitude=0)
        .run(idc.Plant(LAG, 1.0, disturbances=drifts, sensor_noise=0.4, resolution=0.125))
        .y
    )
    assert y.var() == pytest.approx(0.09 / 0.36 + 0.16, rel=0.06) and (y * 8 == np.round(y * 8)).all()


def test_scores_equal_their_definitions():
    mpc = idc.MPC(LAG.to_model(1.0), idc.Objective(10, output_weight=2.0, move_weight=3.0), detune=4.0)
    result = idc.simulate_loop(mpc, idc.Plant(LAG, 1.0), idc.Trial([0, 2], 60))
    error, moves = (result.z - result.setpoint)[:, 0], np.diff(result.u[:, 0], prepend=0)
    assert result.cost == pytest.approx(np.mean(2 * error**2 + 3 * moves**2))
    assert result.scores["iae"] == pytest.approx(np.abs(error).sum())
    assert result.scores["overshoot"] == pytest.approx(50 * (result.z.max() - 2)) and result.z.max() > 2
    assert result.scores["settling_time"] == np.flatnonzero(np.abs(error) > 0.1)[-1] - 59
    capped = idc.MPC(LAG.to_model(1.0), idc.Objective(u_min=1, y_max=1.5))
    result = idc.simulate_loop(capped, idc.Plant(LAG, 1.0), np.zeros(100))
    assert result.scores["violation"] == pytest.approx(np.maximum(result.z - 1.5, 0).sum())
    assert result.scores["offset"] == pytest.approx(2, abs=1e-4)


def test_preview_lowers_the_cost_and_a_diverging_loop_is_a_result():
    model = LAG.to_model(1.0)
    plain, ahead = (
        idc.simulate_loop(idc.MPC(model, idc.Objective()), model, idc.Trial([0, 1], 30, preview=on)).cost
        for on in (False, True)
    )
    assert ahead < plain / 2
    wrong = idc.simulate_loop(idc.MPC(model.replace(B=-model.B, K=[[1.0]]), idc.Objective()), model, np.ones(2000))
    assert wrong.diverged and wrong.cost == np.inf


def test_the_analysis_equals_python_controls():
    plant = idc.TransferMatrix(idc.Transfer.lags(1.3, 1, 3, 5, delay=1.5), idc.Transfer(0.05, [1, 0]), 0.1).to_model(
        1.0
    )
    mpc = idc.MPC(plant.replace(B=plant.B / 1.3), idc.Objective(15, move_weight=0.5))
    loop, analysis = -mpc.to_control()[0, 0] * plant.to_control(), idc.analyze(mpc, plant)
    omega = np.geomspace(1e-2, 3.1, 3000)
    gain, phase, distance, *_ = control.stability_margins(control.frd(loop(np.exp(1j * omega)), omega))
    assert analysis.stable and (analysis.margins.gain[0], analysis.margins.phase[0]) == pytest.approx(
        (gain, phase), rel=1e-2
    )
    assert analysis.peak_sensitivity == pytest.approx(1 / distance, rel=1e-2)
    assert [idc.analyze(mpc, plant.replace(B=plant.B * gain * factor)).stable for factor in (0.97, 1.03)] == [
        True,
        False,
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_simulated_cost_agrees_with_the_lyapunov_value(seed):
    truth = random_model(seed, nu=3, radius=0.8)
    drifts = [idc.Disturbance("y1", 0.02), idc.Disturbance("u2", 0.02), idc.Disturbance("u3", 0.1, 0.9)]
    plant = idc.Plant(truth, measured=["u3"], disturbances=drifts, sensor_noise=0.1)
    mpc = idc.MPC(truth.replace(B=1.1 * truth.B), idc.Objective(move_weight=2.0), measured=["u3"])
    costs = [idc.simulate_loop(mpc, plant, np.zeros((4000, 2)), run).cost for run in range(6)]
    assert idc.analyze(mpc, plant).stationary_cost == pytest.approx(np.mean(costs), abs=4 * np.std(costs) / 6**0.5)


def test_an_uncorrected_drift_costs_infinitely_much():
    plant = idc.Plant(LAG, 1.0, disturbances=[idc.Disturbance("y1", 0.1)])
    assert idc.analyze(idc.MPC(LAG.to_model(1.0), idc.Objective(), offset_free=False), plant).stationary_cost == np.inf


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: idc.Plant("tank", 1.0), "python-control system"),
        (lambda: idc.Plant(LAG), "dt"),
        (lambda: idc.Plant(control.tf([1, 0], [1, 1]), 1.0), "at once"),
        (lambda: idc.Plant(LAG, 1.0, disturbances=[idc.Disturbance("y", 1)]), "Did you mean 'y1'"),
        (lambda: idc.Plant(idc.ODE(lambda x, u: u, [0], [1]), 1.0), "no equilibrium"),
        (lambda: idc.analyze(idc.MPC(LAG.to_model(2.0), idc.Objective()), idc.Plant(LAG, 1.0)), "dt=2"),
        (lambda: idc.Experiment().run(idc.Plant(control.tf(1, [1, -1]), 1.0)), "feedback"),
    ],
)
def test_mistakes_are_named(action, words):
    with pytest.raises(idc.IdcontrolError, match=words):
        action()
