"""`design` and `ClosedLoop` for tasks with previews, paths, schedules, prices, cycles and limits."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from tasks import Axis, House, at_a_limit, quiet_resonance

import idcontrol as idc
from idcontrol.inference.cleaning.cycles import repeats_after, shared_cycle, without_cycles
from idcontrol.synthesis.tuning.blocking import growing_blocks

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
PLANT = idc.Plant(idc.Transfer.lags(2, 8, delay=2), dt=1, sensor_noise=0.02)
HOURS = np.arange(200) % 40
TARIFF = idc.Trial(
    preview=True, schedule=pd.DataFrame({"u_price": 1.0 + 4 * (HOURS > 19), "y_min": 1.0 * (HOURS > 19)})
)


@pytest.fixture(scope="module")
def record():
    return idc.Experiment(500, hold=8).run(PLANT)


@pytest.mark.parametrize("preview", [False, True])
@pytest.mark.parametrize("reference_time", [None, 4])
@pytest.mark.parametrize("setpoints", [np.repeat([0, 3, 0], 100), 3 - 3 * np.cos(np.arange(400) / 400 * 16 * np.pi)])
def test_the_linear_cost_is_that_of_the_trial_with_its_preview_and_its_path(record, preview, reference_time, setpoints):
    objective, trial = (
        idc.Objective(25, move_weight=3, reference_time=reference_time),
        idc.Trial(setpoints, preview=preview),
    )
    best = idc.design(record, objective, trial, candidates=[PLANT.true_model], detunes=[1])
    assert best.table["cost"][0] == pytest.approx(idc.simulate_loop(best.controller(), PLANT, trial).cost, rel=0.1)


def test_the_closed_loop_criterion_counts_a_preview(record):
    objective = idc.Objective(25, move_weight=1)
    for trial in (idc.Trial([0, 1, 0, -1], 50, preview=preview) for preview in (False, True)):
        fit = idc.fit(record, idc.ARMAX(1, 1, 1, delay=3, integrated=True), idc.ClosedLoop(objective, trial))
        assert fit.loss == pytest.approx(idc.simulate_loop(idc.MPC(fit.model, objective), PLANT, trial).cost, rel=0.15)


def test_a_task_of_prices_and_limits_is_designed_saved_and_run_with_no_further_build(record, tmp_path):
    best = idc.design(record, {"u_min": 0, "u_max": 3}, TARIFF)
    best.save(tmp_path / "design.json")
    mpc = idc.load_design(tmp_path / "design.json").controller()
    built, run = mpc.formulation, idc.simulate_loop(mpc, PLANT, TARIFF)
    objective = idc.Objective(40, output_weight=0, move_weight=1e-4, u_min=0, u_max=3)
    ideal = idc.simulate_loop(idc.MPC(PLANT.true_model, objective), PLANT, TARIFF).scores["economic_cost"]
    assert mpc.formulation is built and not mpc.alarms and run.scores["violation"] < 1
    assert run.scores["economic_cost"] < 1.1 * ideal and best.predicted_cost == pytest.approx(run.cost, rel=0.15)
    assert best.reasons[1].startswith("Task: no setpoint") and "In the trial, " in best.reasons[3]


def test_a_band_at_the_least_price_needs_no_setpoint(record):
    task = {"output_weight": 0, "y_min": 0.5, "y_max": 1.5, "u_min": 0, "u_max": 2, "u_price": 1}
    run = idc.simulate_loop(idc.design(record, task).controller(), PLANT, idc.Trial([0], 200))
    assert run.z[100:].mean() == pytest.approx(0.5, abs=0.03)


def test_a_price_does_not_move_an_input_whose_effect_is_unknown(record):
    data = idc.Data(np.column_stack([record.u, np.ones(len(record))]), record.y)
    best = idc.design(data, {"u_min": -2, "u_max": 2, "u_price": [0, 1]})
    mpc = best.controller(supervised=False)
    assert best.held == ["u2"] and [mpc.step(0, 0)[1] for _ in range(5)] == [1] * 5


def test_a_design_says_how_often_a_limit_is_passed_and_keeps_to_a_stated_chance():
    shares = []
    for chance in (None, 0.05):
        plant, best = at_a_limit(np.random.default_rng(0), chance)
        shares.append(idc.simulate_loop(best.controller(), plant, idc.Trial([0], 3000)).scores["violation_share"])
        assert any("violation_chance such as" in note for note in best.notes) == (chance is None)
    assert shares[0] > 0.15 and 0.01 < shares[1] < 0.1


def test_a_limit_on_an_inverse_response_gets_a_terminal_cost():
    plant, best = at_a_limit(np.random.default_rng([2027, 29]), 0.02)
    without = idc.MPC(best.model, replace(best.objective, terminal_cost=False), observer=best.observer)
    runs = [idc.simulate_loop(mpc, plant, idc.Trial([0], 1000)) for mpc in (best.controller(), without)]
    assert runs[0].scores["violation_share"] < 0.06 and runs[1].diverged


def test_a_test_is_planned_for_a_task_without_setpoints(record):
    test = idc.design_experiment(record, {"u_min": -1, "u_max": 1}, TARIFF, samples=200)
    assert test.excess_after < test.excess_now


def test_stated_weights_are_kept_for_steps_while_the_feedback_is_calmed():
    plant = idc.Plant(idc.Transfer([1], [25, 1.5, 1]), dt=1, sensor_noise=0.002)
    objective, (steps, load) = idc.Objective(30, move_weight=0.05), quiet_resonance(np.random.default_rng(0))[3:]
    best = idc.design(idc.Experiment(1500, hold=4).run(plant), objective)
    ours, asked = best.controller(), idc.MPC(plant.true_model, objective)
    ratios = [
        np.divide(*(idc.simulate_loop(mpc, plant, trial).cost for mpc in (ours, asked))) for trial in (steps, load)
    ]
    assert ratios[0] < 1.02 and ratios[1] < 0.05 and idc.analyze(ours, plant).peak_sensitivity < 2.3
    assert best.peak_sensitivity == pytest.approx(idc.analyze(best, best.model).peak_sensitivity, rel=0.1)
    assert best.controller(offset_free=0.9).detune == best.detune * best.observer.feedback_detune > 1


def test_the_summary_gives_the_rise_time_of_the_loop(record):
    best = idc.design(record, idc.Objective(30, move_weight=50), detunes=[1])
    run = idc.simulate_loop(best.controller(), best.model.replace(covariance=0, y_op=0), idc.Trial([1], 100))
    assert f"takes {np.argmax(run.z >= 0.9)} samples for 'y1'" in best.reasons[1]
    assert [line.split(":")[0] for line in best.reasons[:5]] == ["Model", "Speed", "Margins", "Trust", "Cost"]


def test_a_plan_is_no_larger_than_its_cost_needs_and_keeps_to_a_budget(tmp_path):
    plant = idc.Plant(idc.Transfer.lags(1, 60, 20), dt=1, sensor_noise=0.01)
    data, limits = idc.Experiment(2000, hold=40).run(plant), {"u_min": -9, "u_max": 9}
    whole, trial = idc.suggest_objective(data), idc.Trial([0, 0.3], 300)
    usual, small = idc.design(data, limits), idc.design(data, limits, max_bytes=9000)
    costs = [
        idc.simulate_loop(mpc, plant, trial, objective=whole).cost
        for mpc in (usual.controller(), idc.MPC(plant.true_model, whole))
    ]
    assert len(usual.objective.move_times) < len(whole.move_times) / 2 and costs[0] < 1.05 * costs[1]
    assert small.controller(supervised=False).export_c(tmp_path, precision="single").total_bytes <= 9000
    with pytest.raises(idc.ArgumentError, match="smallest controller takes"):
        idc.design(data, limits, max_bytes=1000)


@pytest.mark.parametrize(("horizon", "moves"), [(96, 32), (33, 32), (400, 6), (2000, 54)])
def test_growing_blocks_fill_the_horizon_from_a_single_sample_on(horizon, moves):
    blocks = growing_blocks(horizon, moves)
    assert (len(blocks), sum(blocks), blocks[0]) == (moves, horizon, 1) and blocks == sorted(blocks)


@pytest.mark.parametrize("seed", range(10))
def test_without_its_cycles_a_record_still_obeys_the_plant(seed):
    """A cycle of varying size, an input that shares it, and a trend that ends elsewhere than it began."""
    rng, time, model = np.random.default_rng(seed), np.arange(1440), PLANT.true_model
    u = idc.prbs(1440, 0.5, 9, rng) + (time % 48 < 20)[:, None] + time[:, None] / 500
    sun = np.repeat(rng.uniform(0, 2, 30), 48) * np.maximum(-np.cos(time * np.pi / 24), 0) ** 2
    added = model.simulate(sun)
    cleaned = without_cycles(idc.Data(u, model.simulate(u) + added + rng.normal(0, 0.005, u.shape)), [48], [0])
    assert np.std((cleaned.y - model.simulate(cleaned.u))[100:]) < 0.1 * np.std(added)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": [86400]}, "record's time unit"),
        ({"periods": [1]}, "two samples"),
        ({"periods": [50], "nonlinear": True}, "linear model"),
        ({"objective": idc.Objective(), "setpoints": TARIFF}, "output_weight=0"),
        ({"objective": {"output_weight": 0}}, "asks nothing"),
        ({"setpoints": idc.Trial([0], 50, schedule={"y_min": {"room": 1}})}, "room"),
    ],
)
def test_a_task_that_cannot_be_meant_is_refused(record, options, message):
    with pytest.raises(idc.ArgumentError, match=message):
        idc.design(record, **options)


@pytest.mark.slow
def test_a_house_under_its_heating_curve_gets_most_of_the_possible_saving():
    savings, discomforts = [], []
    for house in (House(np.random.default_rng(seed)) for seed in range(5)):
        curve, ideal, ours = (house.week(mpc) for mpc in (None, house.ideal(), house.designed().controller()))
        savings.append((curve.bill - ours.bill) / (curve.bill - ideal.bill))
        discomforts.append(ours.discomfort)
    assert np.median(savings) > 0.8 and np.median(discomforts) < 5


@pytest.mark.slow
@pytest.mark.parametrize(("cyclic", "most"), [(0, 1.25), (10, 0.5)])
def test_an_axis_follows_its_path_as_well_as_a_tuned_cascade_in_the_median(cyclic, most):
    ratios = []
    for axis in (Axis(np.random.default_rng(seed)) for seed in range(5)):
        path, mpc = axis.path(), axis.designed(cyclic, max_bytes=64_000).controller()
        ours, theirs = (axis.error(own, path, cyclic) for own in (axis.following(mpc, path), axis.cascade(path)))
        ratios.append(ours / theirs)
    assert np.median(ratios) < most


def test_a_cycle_that_the_inputs_share_is_found_named_and_taken_out():
    house = House(np.random.default_rng(0), weekends=False)
    found = idc.posterior(house.record()[0], measured=["outdoor"])
    steps, truth = (model.step_response(25)[-1, :, :2].diagonal() for model in (found.model, house.true_model()))
    assert steps == pytest.approx(truth, rel=0.25)
    assert all(any(words in note for note in found.notes) for words in ("periods=[86400]", "only follow a cycle"))


def test_a_room_compensation_is_no_answer_in_the_same_row():
    found = idc.posterior(House(np.random.default_rng(3), weekends=False).record()[0], measured=["outdoor"])
    assert not any("in the very row" in note for note in found.notes)


@pytest.mark.parametrize("seed", range(10))
def test_a_repeated_test_with_an_upset_shows_no_cycle(seed):
    rng = np.random.default_rng(seed)
    u = np.tile(idc.prbs(100, 1.0, 5, rng), (10, 1))
    noise = rng.normal(0, 0.05, u.shape) + rng.normal(0, 0.01, u.shape).cumsum(axis=0)
    y = PLANT.true_model.simulate(u + (np.arange(1000) > rng.integers(1000))[:, None] * 0.3) + noise
    assert repeats_after(u[:, 0], 24) == 100 and not shared_cycle(idc.Data(u, y), [0])


def test_a_saved_design_opens_without_warning_again_of_its_record(record, tmp_path):
    idc.design(record.replace(y=np.where(np.arange(500) == 99, -9999, record.y[:, 0]))).save(tmp_path / "design.json")
    with warnings.catch_warnings(action="error"):
        assert idc.load_design(tmp_path / "design.json").faults[0][0].kind == "sentinel"
