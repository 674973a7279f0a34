"""`design` on what users bring: hard plants, bad data, weak inputs, many signals and measured records."""

import numpy as np
import pytest
from plants import binary
from random_plants import FAMILIES, case, single, sparse, spoiled, step_test, true_cost
from scipy.signal import lfilter

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def cost_ratio(best, made):
    return true_cost(best.controller(), made) / true_cost(idc.MPC(made.plant.true_model, made.objective), made)


def final_errors(best, model, samples=None):
    """Of the controlled outputs on another model of the plant, after a step that inputs could reach, relative to it."""
    mpc, controlled = best.controller(), np.array(best.objective.output_weight) > 0
    plant = idc.Plant(model.replace(covariance=0), measured=best.measured)
    step = best.details["setpoint_rows"][1] - np.array(best.details["setpoint_rows"][0])
    loop = idc.simulate_loop(mpc, plant, idc.Trial([model.y_op + step], samples or 40 * best.objective.horizon))
    return np.abs(loop.z[-1] - loop.setpoint[-1])[controlled] / np.abs(step).max()


@pytest.mark.parametrize("family", ["unstable", "long-delay", "nonlinear", "2x2", "mixed-steps"])
@pytest.mark.slow
def test_hard_plants(family):
    made = FAMILIES[family](np.random.default_rng(5))
    assert cost_ratio(idc.design(made.data, made.objective, made.trial), made) < 1.04


def test_a_level_that_wandered_in_its_test_is_priced_from_where_it_stands():
    rng = np.random.default_rng(1)
    made = case(rng, idc.TransferMatrix(idc.Transfer(0.08, [3, 1, 0], 1)), on_inputs=True)
    best = idc.design(made.data, made.objective, made.trial, max_sensitivity=5)
    assert abs(made.data.y.mean()) > 3 and cost_ratio(best, made) < 1.05
    assert best.predicted_cost == pytest.approx(true_cost(best.controller(), made), rel=0.25)


@pytest.mark.parametrize("kind", ["spikes", "frozen", "upsets"])
def test_bad_data_cost_nothing_and_are_named(kind):
    rng = np.random.default_rng(6)
    made = single(rng)
    best = idc.design(spoiled(made.data, kind, rng), made.objective, made.trial)
    assert cost_ratio(best, made) < 1.03 and any(kind.rstrip("s") in note for note in best.notes)
    assert best.predicted_cost == pytest.approx(true_cost(best.controller(), made), rel=0.25)


@pytest.mark.slow
def test_absent_pairs_are_zero_and_the_workers_change_nothing():
    made = sparse(np.random.default_rng(2), 3, samples=1000)
    steps = []
    best = idc.design(made.data, made.objective, made.trial, progress=lambda done, total: steps.append(done / total))
    absent = np.abs(made.plant.true_model.gain) < 1e-6
    assert absent.any() and not best.model.step_response(200)[:, absent].any() and cost_ratio(best, made) < 1.02
    assert ((best.pairs["verdict"] == "absent") == absent.ravel()).all()
    assert best.pairs["gain"].to_numpy() == pytest.approx(best.model.step_response(1000)[-1].ravel())
    low, high = (np.array(best.details[name]) for name in ("step_low", "step_high"))
    truth = made.plant.true_model.step_response(len(low))
    # The band spans 30 of the 34 gaps between 33 draws, so 88 % are due. From plant to plant that scatters by 9 %.
    assert np.mean(((low <= truth) & (truth <= high))[15:, ~absent]) > 0.88 - 2 * 0.09
    assert steps == sorted(steps) and steps[0] < 0.2 and steps[-1] == 1
    assert idc.design(made.data, made.objective, made.trial, jobs=2).predicted_cost == pytest.approx(
        best.predicted_cost
    )


def test_a_dead_time_beyond_the_horizon_is_named_unless_its_input_is_only_measured():
    rng = np.random.default_rng(0)
    u = np.column_stack([binary(rng, 800, 15), binary(rng, 800, 15)])
    y = lfilter([0, 0.2], [1, -0.8], u[:, 0] + np.pad(u[:-40, 1], (40, 0))) + 0.05 * rng.normal(size=800)
    data = idc.Data(u, y, 60.0, input_names=["fuel", "feed"], output_names=["outlet"], time_unit="s")

    def notes(horizon, **options):
        return [note for note in idc.design(data, {"horizon": horizon}, **options).notes if "dead time" in note]

    (note,) = notes(20)
    assert "'feed' reaches 'outlet'" in note and "horizon of 20 min" in note
    assert float(note.split("dead time of ")[1].split(" min")[0]) == pytest.approx(40, abs=0.5)
    assert not notes(60) and not notes(20, measured="feed")


def test_inputs_of_unknown_effect_are_held_and_the_rest_is_designed(tmp_path):
    rng = np.random.default_rng(0)
    u = np.column_stack([binary(rng, 800, 15), 1e-3 * binary(rng, 800, 15), np.full(800, 7.0)])
    y = lfilter([0, 0.1], [1, -0.9], u[:, :2] @ [[1, 0], [1, 1]], axis=0) + 0.05 * rng.normal(size=(800, 2))
    best = idc.design(idc.Data(u, y, input_names=["good", "weak", "still"]))
    assert best.held == ["weak", "still"] and best.objective.output_weight[1] == 0
    assert all(any(repr(name) in note for note in best.notes) for name in ("weak", "still", "y2"))
    best.save(tmp_path / "design.json")
    mpc = idc.load_design(tmp_path / "design.json").controller()
    mpc.take_over(idc.Data([[0, 0.5, 7]], [[0, 0]]))
    moves = np.array([mpc.step([0.1, 3], [1, -2]) for _ in range(5)])
    assert moves[:, 1:] == pytest.approx(np.tile([0.5, 7], (5, 1)), abs=1e-12) and moves[0, 0] > 0.1
    low, high = best.next_experiment.signal.min(axis=0), best.next_experiment.signal.max(axis=0)
    assert (low[:2] >= u.min(axis=0)[:2]).all() and (high[:2] <= u.max(axis=0)[:2]).all() and high[2] > 7


def test_an_input_logged_a_row_late_gives_the_true_plant():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(2, 6)), 1.0, sensor_noise=0.03)
    data = idc.Experiment(800, hold=8).run(plant)
    best = idc.design(idc.Data(data.u[:-1], data.y[1:]))
    assert any("very row" in note for note in best.notes)
    assert best.model.step_response(30) == pytest.approx(plant.true_model.step_response(30), abs=0.03)


@pytest.mark.parametrize("seed", [11, 12, 14])
def test_an_unstable_plant_that_a_stable_response_predicts_as_well(seed):
    made = FAMILIES["unstable"](np.random.default_rng([2026, 3886444561, seed]))
    assert cost_ratio(idc.design(made.data, made.objective, made.trial), made) < 1.1


def test_outputs_that_share_an_unstable_pole():
    A, B, C = np.diag([1.05, 0.8]), np.array([[0.2, 0.1], [0.05, 0.3]]), np.array([[1, 0.3], [0.6, 1]])
    plant = idc.Plant(idc.StochasticStateSpace(A, B, C, 0, 1e-4, 1e-3), 1.0)
    data = idc.Experiment(1000, hold=6, feedback=0.3 * np.linalg.inv(C @ B)).run(plant)
    best = idc.design(data, idc.Objective(20, move_weight=0.5))
    assert best.objective.output_weight == 1 and idc.analyze(best.controller(), plant).stable


def test_an_ill_conditioned_plant_is_tested_next_along_its_weak_direction():
    rng, gain = np.random.default_rng(1), np.array([[1, 1], [1, 1.01]])
    u = binary(rng, 600, 10, 2)
    y = lfilter([0, 0.2], [1, -0.8], u @ gain.T, axis=0) + 0.15 * rng.normal(size=(600, 2))
    best = idc.design(idc.Data(u, y), idc.Objective(20))
    assert np.count_nonzero(best.objective.output_weight) == 1 and any("No setpoint" in note for note in best.notes)
    signal = best.next_experiment.signal
    assert np.var(signal @ [1, -1]) > 3 * np.var(signal @ [1, 1]) and np.abs(signal).max() <= 1


@pytest.mark.parametrize("seed", range(3))
def test_one_step_from_rest_is_enough(seed):
    data, gain = step_test(np.random.default_rng([4, seed]))
    assert idc.design(data).model.gain[0, 0] == pytest.approx(gain, rel=0.05)


@pytest.mark.slow
def test_speed_makes_the_loop_faster_and_a_mapping_sets_only_what_it_names():
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 30, delay=2)), 1.0, sensor_noise=0.01)
    data, rise = idc.Experiment(1000, hold=60).run(plant), []
    for speed in (0.5, 1, 2):
        best = idc.design(data, {"u_max": 50}, speed=speed)
        rise.append(np.argmax(idc.simulate_loop(best.controller(), plant, np.ones(300)).z > 0.63))
    assert best.objective.u_max == 50 and 12 < rise[1] < 24 and rise[0] > 1.5 * rise[1] > 2.1 * rise[2]
    with pytest.raises(idc.ArgumentError, match="Did you mean 'u_max'"):
        idc.design(data, {"umax": 50})
    with pytest.raises(idc.ArgumentError, match="speed="):
        idc.design(data, idc.Objective(), speed=2)


@pytest.mark.parametrize(
    ("file", "inputs", "outputs", "measured", "other"),
    [
        ("daisy_exchanger.dat", [1], [2], [], idc.ARX(8, 8)),
        ("fired_heater_steps.csv", ["Fuel", "Fan", "Feed"], ["Temp", "O2"], ["Feed"], idc.ARX(1, 1, 2, coupled=False)),
        ("building_darkgreybox_demo_data.csv", ["Ph", "Ta"], ["Ti"], ["Ta"], idc.StateSpace(3)),
        ("daisy_ballbeam.dat", [0], [1], [], idc.ARX(6, 6)),
        ("daisy_dryer.dat", [0], [1], [], idc.ARX(8, 8)),
        ("daisy_heating_system.dat", [1], [2], [], idc.ARX(8, 8)),
        ("gas-furnace.csv", [0], [1], [], idc.BJ(3, 0, 2, 1, 3)),
        ("tclab_apmonitor_1x1_steps.xlsx", [1], [2], [], idc.OE(1, 2)),
    ],
)
@pytest.mark.slow
def test_measured_records_give_controllers_that_track_on_another_model(records, file, inputs, outputs, measured, other):
    data = idc.read_data(records / file, inputs, outputs, dt=1)
    best = idc.design(data, measured=measured)
    data = idc.Data(data.u[1:], data.y[:-1]) if "exchanger" in file else data
    assert final_errors(best, idc.fit(data, other).model).max() < 0.01


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_output_whose_gain_the_record_leaves_open_is_doubted_and_the_others_are_tracked(records, seed):
    """Models that fit this record about alike put the gain from the third input to 'y3' between 0.001 and 0.007."""
    data = idc.read_data(records / "daisy_industrial_dryer.dat", [1, 2, 3], [4, 5, 6], dt=1)
    other = idc.fit(data, idc.ARX([4, 4, 4], 4, [[1, 1, 1], [1, 1, 1], [1, 1, 65]], coupled=False)).model
    whole = idc.design(data, seed=seed)
    assert [any(repr(name) in text for text in whole.doubts) for name in data.output_names] == [False, False, True]
    objective = idc.Objective(90, 45, [*whole.objective.output_weight[:2], 0], whole.objective.move_weight)
    assert final_errors(idc.design(data, objective, seed=seed), other).max() < 0.01


def test_three_steps_a_heater_give_a_sound_loop(records):
    """The two heaters' effects are so alike here that an oscillation slower than the record fits them too."""
    best = idc.design(idc.read_data(records / "tclab_apmonitor_2x2_steps.txt", [1, 2], [3, 4], time=0))
    assert best.detune <= 2 and best.peak_sensitivity < 3 and (np.diag(best.model.gain) > 0.1).all()
    # A heater cools nothing, so a negative gain must not be called clear.
    assert (best.pairs.query("verdict == 'clear'")["gain"] > 0).all()
    # The slower coupling is still rising when the record ends, but it is no integrator.
    assert best.pairs["gain"].tolist() == pytest.approx(best.model.gain.ravel(), rel=0.02)


def test_a_nonlinear_model_that_loses_leaves_no_warning(records, recwarn):
    data = idc.read_data(records / "building_darkgreybox_demo_data.csv", ["Ph", "Ta"], "Ti", time=0)
    best = idc.design(data, measured=["Ta"])
    assert best.nonlinear_model is None and {str(item.message) for item in recwarn} == {*best.notes, *best.doubts}


@pytest.mark.parametrize(("noise", "doubted"), [(0.05, False), (2.5, True)])
def test_an_output_that_is_hardly_predicted_is_doubted(noise, doubted):
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 4)), 1.0, sensor_noise=noise)
    best = idc.design(idc.Experiment(2000, hold=15).run(plant))
    assert any("with a fit of only" in doubt for doubt in best.doubts) == doubted


def test_a_drift_that_passes_one_output_before_the_other_is_foreseen():
    rng = np.random.default_rng(0)
    u, drift = np.repeat(rng.choice([-1.0, 1.0], (100, 2)), 8, axis=0), 0.05 * rng.standard_normal(803).cumsum()
    y = lfilter([0, 0.3], [1, -0.7], u, axis=0) + np.column_stack([drift[3:], drift[:-3]])
    data = idc.Data(u, y + 0.01 * rng.standard_normal(y.shape))
    best = idc.design(data, idc.Objective(10, move_weight=0.01), np.zeros((100, 2)))
    # From its own past, the second output could be predicted no better than to the drift's step of 0.05.
    assert np.std((data.y - best.model.predict(data))[50:, 1]) < 0.03
