"""Supervision leaves sound loops alone, and catches failed sensors and unstable loops."""

import pickle

import numpy as np
import pytest
from served_loops import LAG, OBJECTIVE, PLANT, T, looped
from supervised_loops import FAILURES, SOUND, draw, failing

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def raised(mpc):
    return [alarm.kind for alarm in mpc.alarms if not alarm.cleared]


def noisy(sensor, size=0.1, seed=0):
    rng = np.random.default_rng(seed)
    return lambda k, y: sensor(k, y + size * rng.normal(size=len(y)))


@pytest.fixture(scope="module")
def design():
    return idc.design(idc.Experiment(600, amplitude=3, hold=10).run(PLANT), OBJECTIVE)


@pytest.mark.parametrize(
    ("kind", "reading"), [("failed", 0), ("failed", 51.9), ("frozen", None), ("stale", np.nan)], ids=str
)
def test_a_designs_controller_drops_a_bad_sensor_and_takes_it_back(design, kind, reading):
    mpc, noise = pickle.loads(pickle.dumps(design.controller())), 0.1 * np.random.default_rng(0).normal(size=600)

    def sensor(k, y):
        bad = 49.7 if reading is None else reading - 8 * (reading > 50)
        return bad if 100 <= k < 300 else y + noise[k]

    y, u = looped(mpc, 600, 50, sensor, load=lambda k: 2 * (k > 200))
    # A value that a load could give is believed for a few samples, and the moves that follow are undone.
    assert np.sum(np.abs(u[:300] - u[90]) > 1) <= 3 * (reading == 51.9) and np.ptp(u[170:300]) == 0
    assert [(alarm.kind, alarm.cleared) for alarm in mpc.alarms] == [
        (name, cleared) for cleared in (False, True) for name in (kind, "handed back")
    ]
    assert y[-50:].mean() == pytest.approx(50, abs=0.1) and np.abs(np.diff(u[110:])).max() < 3


def test_an_encoder_that_never_rested_in_its_test_may_rest_on_one_count():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 5)), 1, sensor_noise=0.002, resolution=0.01)
    record = idc.Experiment(400, hold=2).run(plant)
    mpc = idc.MPC(idc.fit(record, idc.Process(1)).model, idc.Objective(15, move_weight=0.01)).supervise(record)
    loop = idc.simulate_loop(mpc, plant, idc.Trial([0, 1, -1, 1, -1, 1, -1, 1, -1, *[0] * 30, *[1] * 8], 5))
    assert (np.diff(loop.y[:, 0]) == 0).sum() > 100 and loop.z[-20:] == pytest.approx(1, abs=0.02)


def test_a_frozen_coarse_sensor_is_told_by_the_moves_that_it_ignores():
    mpc = idc.MPC(PLANT.true_model, OBJECTIVE).supervise({"y1": idc.Sensor(resolution=0.5, repeats=100)})
    y, unsupervised = (
        looped(item, 500, 51, lambda k, y: 50)[0] for item in (mpc, idc.MPC(PLANT.true_model, OBJECTIVE))
    )
    assert mpc.alarms[0].kind == "frozen" and y.max() - 50 < np.ptp(unsupervised) / 5


@pytest.mark.parametrize("noise", [0, 0.1])
def test_real_upsets_are_followed_and_no_sound_sensor_is_dropped(design, noise):
    mpc, rng = design.controller(), np.random.default_rng(1)
    loads = np.repeat(np.append(0, rng.uniform(-10, 10, 29)), 150)
    y, _ = looped(mpc, len(loads), 50, lambda k, y: y + noise * rng.normal(), load=lambda k: loads[k])
    assert not mpc.alarms and np.abs(y[149::150] - 50).max() < 0.7


@pytest.mark.parametrize("seed", range(10))
def test_a_frozen_value_that_flickers_is_dropped(design, seed):
    mpc = design.controller()
    y, u = looped(mpc, 300, 50, noisy(lambda k, y: y if k < 100 else 49 + 1e-4 * (k % 2), seed=seed))
    assert raised(mpc) == ["frozen", "handed back"] and mpc.alarms[0].sample < 120
    assert np.abs(y - 50).max() < 1.5 and u[-1] == pytest.approx(60, abs=0.6)


def test_the_end_of_a_sensors_range_still_says_on_which_side_the_plant_is(design):
    mpc, clipped = design.controller(), noisy(lambda k, y: np.minimum(y, 56))
    y, _ = looped(mpc, 700, 50, clipped, load=lambda k: np.clip(k - 100, 0, 10) * 2.0)
    assert y.max() > 60 and y[-50:].mean() == pytest.approx(50, abs=0.1) and set(raised(mpc)) <= {"range"}
    y, _ = looped(mpc := design.controller(), 500, 58, clipped)
    assert raised(mpc) == ["range"] and y[-1] == pytest.approx(58, abs=1)


def test_a_ramping_load_is_not_taken_for_a_sensor_that_ignores_the_inputs():
    for resolution in (0.0, 0.1):
        mpc = idc.MPC(PLANT.true_model, OBJECTIVE).supervise({"y1": idc.Sensor(noise=0.01, resolution=resolution)})
        sensor = noisy(lambda k, y, step=resolution or 1e-9: np.round(y / step) * step, 0.01)
        looped(mpc, 200, 50, sensor, load=lambda k: 0.14 * k)
        assert not mpc.alarms


def test_a_noise_free_simulation_with_steps_raises_no_alarm():
    mpc = idc.MPC(LAG, idc.Objective(10)).supervise()
    looped(mpc, 3000, 1.0, load=lambda k: 0.02 * (k // 500 % 2))
    assert not mpc.alarms


def test_the_other_outputs_go_on_and_the_windup_is_forgotten():
    model = idc.TransferMatrix([[T(1, 6), T(0.3, 6)], [T(0.3, 6), T(1, 6)]], sensor_std=0.02).to_model(1.0)
    mpc = idc.MPC(model, idc.Objective(20, u_min=-20, u_max=20)).supervise({"y1": idc.Sensor(resolution=0.5)})
    y1, y2, *_ = looped(mpc, 600, [0.2, 1], lambda k, y: np.array([0.0, y[1]]))
    assert raised(mpc) == ["frozen"] and mpc.lost == ("y1",) and y1.max() > 2
    assert (y1[-1], y2[-1]) == (pytest.approx(0.2, abs=0.3), pytest.approx(1, abs=0.01))


def test_a_sensor_that_kept_its_noise_gets_another_chance_with_a_new_setpoint():
    """The valve will not open beyond 60, which looks like a sensor that ignores it."""
    mpc, level, rng = idc.MPC(PLANT.true_model, OBJECTIVE), np.full(4, 50.0), np.random.default_rng(0)
    mpc.supervise({"y1": idc.Sensor(seen=(40, 60))})
    for setpoint in [57] * 500 + [48] * 300:
        u = min(mpc.step(level[0] + 0.1 * rng.normal(), setpoint)[0], 60)
        level = np.append(level[1:], level[-1] + 0.095 * (u - 10 - level[-1]))
    assert raised(mpc)[0] == "frozen" and level[0] == pytest.approx(48, abs=0.2)


def test_a_dropped_sensor_stays_dropped_through_a_restart(design, tmp_path):
    looped(mpc := design.controller(), 150, 50, noisy(lambda k, y: y if k < 100 else 49.0))
    mpc.save(tmp_path / "mpc.json")
    again = idc.load_controller(tmp_path / "mpc.json")
    assert again.step(49, 50) == pytest.approx(mpc.step(49, 50)) and again.status == "held"


def test_a_sensors_resolution_and_noise_are_those_of_the_raw_record():
    for noise, resolution in ((0.0, 0.01), (0.05, 0.0)):
        plant = idc.Plant(idc.TransferMatrix(T(1, 8)), 1, sensor_noise=noise, resolution=resolution)
        found = idc.design(idc.Experiment(500, hold=12).run(plant), candidates=[idc.Process(1)]).sensors["y1"]
        assert found.resolution == pytest.approx(resolution, abs=1e-3)
        assert found.noise == pytest.approx(noise, rel=0.3, abs=0.01)


@pytest.mark.parametrize("supervised", [True, False])
def test_a_pulse_such_as_the_record_held_is_fed_forward_at_once(supervised):
    model = idc.TransferMatrix([[T(1, 10), T(1, 10, delay=2)]], sensor_std=1e-3).to_model(1.0)
    u = np.column_stack([idc.prbs(400, 0.1, hold=8)[:, 0], 50.0 * (np.arange(400) % 80 == 40)])
    y = model.simulate(u, innovations=1e-3 * np.random.default_rng(0).normal(size=400))
    mpc = idc.design(idc.Data(u, y), idc.Objective(20), measured=["u2"], candidates=[model]).controller(
        supervised=supervised
    )
    mpc.take_over(idc.Data([[0, 0]], [0]))
    assert mpc.step(0, 0, 50) < -1 and not mpc.lost


@pytest.mark.parametrize(
    ("plant", "limits"),
    [
        (T(-1, 10, delay=3), {"u_min": 0, "u_max": 100}),
        (T(-1, 10, delay=3), {}),
        (T(12, 10, delay=3), {"u_min": 0, "u_max": 100}),
        (T(12, 10, delay=3), {}),
        (T(2, 10, delay=25), {"u_min": 55, "u_max": 65}),
    ],
    ids=["reversed", "reversed without limits", "gain", "gain without limits", "dead time"],
)
@pytest.mark.parametrize("seed", range(10))
def test_an_unstable_loop_is_handed_back_near_where_it_began(plant, limits, seed):
    mpc = idc.MPC(PLANT.true_model, idc.Objective(30, 8, move_weight=1, **limits), observer=idc.Observer(5)).supervise()
    wrong = idc.Plant(idc.TransferMatrix(plant), 1, sensor_noise=0.1, u_op=60, y_op=50)
    run = idc.simulate_loop(mpc, wrong, idc.Trial([50, *[51] * 15], 50), seed=seed)
    assert raised(mpc)[-2:] == ["unstable", "handed back"] and np.ptp(run.u[-100:]) == 0 and abs(run.u[-1] - 60) < 25


def test_an_unstable_plant_that_has_escaped_is_handed_back():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer([1], [10, -1])), 1, sensor_noise=0.01)
    mpc = idc.MPC(plant.true_model, idc.Objective(20, u_min=-1, u_max=1)).supervise()
    idc.simulate_loop(mpc, plant, idc.Trial([0], 110, loads=[idc.Load("u1", 20, 1.5)]))
    assert raised(mpc) == ["unstable", "handed back"]


@pytest.mark.parametrize("cause", ["setpoints", "overload", "shadow"])
def test_inputs_at_their_limits_are_no_instability_in_themselves(cause):
    mpc = idc.MPC(PLANT.true_model, idc.Objective(30, 8, u_min=55, u_max=65)).supervise()
    if cause == "shadow":
        for k in range(400):
            mpc.step(50 + 5 * np.sin(k / 3), 50, applied=60 + 5 * np.sign(np.sin(k / 3)), shadow=True)
    else:
        trial = (
            idc.Trial([40, 60] * 12, 25)
            if cause == "setpoints"
            else idc.Trial([50], 400, loads=[idc.Load("u1", 50, 20)])
        )
        assert np.isin(idc.simulate_loop(mpc, PLANT, trial).u.round(6), [55, 65]).mean() > 0.7
    assert not mpc.alarms


@pytest.mark.parametrize("number", range(12))
def test_designed_loops_of_each_kind_are_left_alone_until_their_sensor_fails(number):
    loop = draw(SOUND[number % len(SOUND)], [0, number])
    best, rng = loop.designed(), np.random.default_rng(number)
    (cost, statuses, *_), plain = loop.run(best.controller()), loop.run(best.controller(supervised=False))[0]
    assert cost < 1.02 * plain and "held" not in statuses
    loop.run(mpc := best.controller(), failing(loop, FAILURES[3 + number % 4], rng)[1])
    assert {"failed", "frozen", "stale"} & set(raised(mpc))


def test_a_code_is_a_failure_even_where_nothing_is_known_of_the_sensor():
    mpc = idc.MPC(PLANT.true_model, OBJECTIVE).supervise()
    _, u = looped(mpc, 100, 50, lambda k, y: -9999.0 if 20 <= k < 60 else y)
    assert raised(mpc) == ["failed", "handed back"] and not mpc.active_alarms and u == pytest.approx(60)


@pytest.mark.parametrize("damping", [0.3, 0.6, 0.9, 0.97])
def test_a_broken_wire_behind_a_damped_transmitter_is_no_end_of_the_range(design, damping):
    mpc = design.controller()
    _, u = looped(mpc, 400, 50, noisy(lambda k, y: y if k < 100 else 50 * damping ** (k - 99)))
    assert mpc.status == "held" and np.sum(u > 70) < 8 / (1 - damping) and u[-1] < 70


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("transfer", [T(1, 10, delay=3), idc.Transfer([0.02], [1, 0])], ids=["lag", "level"])
def test_a_sensor_that_sticks_with_its_noise_near_the_setpoint_is_dropped(transfer, seed):
    model = idc.Plant(idc.TransferMatrix(transfer), 1, sensor_noise=0.1, u_op=60, y_op=50).true_model
    mpc = idc.MPC(model, idc.Objective(60, 8, move_weight=1, u_min=0, u_max=100), observer=idc.Observer(10)).supervise()
    _, u = looped(mpc, 600, 50, noisy(lambda k, y: np.where(k < 100, y, 49.0), seed=seed))
    assert mpc.status == "held" and u[-1] < 99


def test_a_periodic_load_that_throws_the_input_about_is_not_held_against_the_loop():
    mpc = idc.MPC(PLANT.true_model, idc.Objective(30, 8, u_min=55, u_max=65), observer=idc.Observer(5)).supervise()
    y, _ = looped(mpc, 1500, 50, noisy(lambda k, y: y), load=lambda k: 8 * np.sin(k / 8) if k < 1000 else 3)
    assert raised(mpc).count("unstable") <= 1 and y[-50:].mean() == pytest.approx(50, abs=0.1)


def test_a_coarse_analyser_may_repeat_its_result_and_a_fine_one_may_not():
    for resolution, expected in ((0.5, []), (0.001, ["stale", "handed back"])):
        sensor = idc.Sensor(noise=0.1, resolution=resolution, interval=6, holds=True)
        looped(mpc := idc.MPC(PLANT.true_model, OBJECTIVE).supervise({"y1": sensor}), 300, 50, lambda k, y: 50.0)
        assert raised(mpc) == expected


def test_a_broken_wire_of_a_disturbance_is_not_fed_forward():
    model = idc.TransferMatrix([[T(1, 10), T(1, 10)]], sensor_std=0.01).to_model(1.0).replace(u_op=[0, 100])
    record = idc.Data(u := model.u_op + idc.prbs(100, [1, 3], 5), model.simulate(u))
    mpc = idc.MPC(model, idc.Objective(20), measured=["u2"]).supervise(record)
    assert [mpc.step(0, 0, value)[0] for value in (100, 0, 0)] == pytest.approx([0, 0, 0]) and mpc.lost == ("u2",)
    assert mpc.step(0, 0, 90) > 1 and not mpc.active_alarms


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("leak", [0.004, 0.0])
def test_an_input_that_runs_away_under_a_steady_output_raises_an_alarm(seed, leak):
    """The model lacks the plant's faint integrator of the opposite sign."""
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 10)), 1, sensor_noise=0.1)
    mpc = idc.MPC(plant.true_model, idc.Objective(20, move_weight=1)).supervise(idc.Experiment(300).run(plant, seed))
    lag = level = 0.0
    for noise in 0.1 * np.random.default_rng(seed).normal(size=1200):
        if abs(u := mpc.step(lag + level + noise, 0.5)[0]) > 16:
            break
        lag, level = lag + (1 - np.exp(-0.1)) * (u - lag), level - leak * u
    assert raised(mpc) == ["untested"] * bool(leak)
