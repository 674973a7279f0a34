"""The input penalty and the terminal cost that a design may add to its objective."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_plants import dense

import idcontrol as idc
from idcontrol.inference.posterior.inference import infer
from idcontrol.inference.posterior.signals import Reading
from idcontrol.synthesis.tuning.input_penalty import input_penalties

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def plant_with(gains, noise=0.0):
    rows = [[idc.Transfer.lags(gain, 4.5) for gain in row] for row in gains]
    return idc.Plant(idc.TransferMatrix(rows), 1.0, sensor_noise=noise)


def record_of(gains, seed=0):
    return idc.Experiment(600, hold=10).run(plant_with(gains, 0.15), seed)


def test_spare_inputs_return_to_their_levels_and_leave_no_offset_on_another_plant():
    data = record_of([[1, 2]])
    model = idc.fit(data, idc.Process(1)).model
    found = input_penalties(infer(data, Reading()), idc.Objective(20), np.zeros(2))
    assert found and not any(penalty.leaves_offset for penalty in found)
    for penalty in found:
        mpc = idc.MPC(model, penalty.added_to(idc.Objective(20)))
        loop = idc.simulate_loop(mpc, plant_with([[1.5, 1.2]]), idc.Trial([[1.0]], 3000), 0)
        moved = loop.u[-1] - penalty.levels
        assert loop.z[-1] == pytest.approx(1, abs=1e-3)
        # The least move that the record's gains of 1 and 2 allow is in their own proportion.
        assert moved[1] / moved[0] == pytest.approx(2, rel=0.1)


@pytest.mark.slow
def test_spare_inputs_do_not_run_away_where_drift_looks_like_a_slow_response():
    # The fit triples one gain. Left free, the inputs then ramp against each other, though the plausible plants agree.
    made = dense(np.random.default_rng([2026, 2995893483, 17]), 2, 4)
    best = idc.design(made.data, made.objective, made.trial)
    assert np.abs(idc.simulate_loop(best.controller(), made.plant, idc.Trial([[1, -1]], 5000)).u).max() < 10


def test_spare_inputs_stay_free_where_a_penalty_gains_nothing():
    best = idc.design(record_of([[1, 2]]), idc.Objective(20))
    assert best.tunings["added_terms"].str.contains("a penalty on spare inputs").any()
    assert best.objective.u_target is None


def test_targets_of_the_user_are_left_alone():
    inference = infer(record_of([[1, 2]]), Reading())
    assert not input_penalties(inference, idc.Objective(20, u_target=[0, 1], target_weight=0.1), np.zeros(2))


@pytest.mark.slow
def test_a_nearly_singular_plant_follows_what_it_can_and_says_how_much(tmp_path):
    gains, asked, widths, covered = [[1, 1], [1, 1.01]], idc.Objective(20), [], 0
    trial, plant = idc.Trial([[0, 0], [1, 1], [1, 0], [-1, -1]], 100), plant_with(gains)

    def cost(mpc):
        return replace(idc.simulate_loop(mpc, plant, trial), weights=asked.sized(2, 2)).cost

    def settled(best, setpoint):
        return idc.simulate_loop(best.controller(), plant, idc.Trial([setpoint], 2000)).z[-1]

    one_output = cost(idc.MPC(plant.true_model, replace(asked, output_weight=[1, 0])))
    for seed in range(5):
        idc.design(record_of(gains, seed), asked, trial).save(tmp_path / "design.json")
        best = idc.load_design(tmp_path / "design.json")
        assert idc.analyze(best.controller(), plant).stable and cost(best.controller()) < 0.8 * one_output
        # By chance a record can seem to settle the sign of the weak direction, and then the loop leaves no offset.
        if any("leaves offsets" in note for note in best.notes):
            assert settled(best, [1, 1]) == pytest.approx([1, 1], abs=0.02)
            stated = np.array(re.findall(r"(-?\d+)% to (-?\d+)% for", " ".join(best.notes)), dtype=float) / 100
            followed = np.diag([settled(best, step) - settled(best, [0, 0]) for step in np.eye(2)])
            widths.append(np.ptp(stated, axis=1).max())
            covered += np.all((stated[:, 0] - 0.01 <= followed) & (followed <= stated[:, 1] + 0.01))
            assert best.predicted_cost == pytest.approx(cost(best.controller()), rel=0.25)
    assert covered >= max(len(widths) - 1, 2)
    # A record that leans to one sign gets a weak penalty, and so a wide range.
    assert np.median(widths) < 0.5 and max(widths) < 1


@pytest.mark.parametrize("seed", range(2))
def test_an_inverse_response_that_outlasts_the_horizon_gets_a_terminal_cost(seed, tmp_path):
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer([-30, 1], [24, 10, 1])), 1.0, sensor_noise=0.05)
    data, asked = idc.Experiment(1500, hold=25).run(plant, seed), idc.Objective(10, move_weight=1)
    idc.design(data, asked).save(tmp_path / "design.json")
    best = idc.load_design(tmp_path / "design.json")
    assert best.objective.terminal_cost and "terminal_cost was switched on" in " ".join(best.notes)
    assert idc.simulate_loop(best.controller(), plant, idc.Trial([1], 600)).z[-100:].mean() == pytest.approx(
        1, abs=0.03
    )


def test_the_words_of_an_earlier_file_are_translated(tmp_path):
    stored = json.loads((Path(__file__).parents[1] / "samples" / "design-3.json").read_text(encoding="utf-8"))
    stored["candidates"][0]["restraint"] = "the plan's end and spare inputs x1"
    stored["faults"] = [[{"kind": "rough", "signal": "y1", "rows": [3, 4], "value": 5.0}]]
    (tmp_path / "design.json").write_text(json.dumps(stored), encoding="utf-8")
    opened = idc.load_design(tmp_path / "design.json")
    assert opened.table["added_terms"][0] == "a terminal cost and a penalty on spare inputs x1"
    assert "restraint" not in opened.table and opened.faults[0][0].kind == "noisy"
