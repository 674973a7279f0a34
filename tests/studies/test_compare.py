import json
import subprocess
import sys
import time
from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest

import idcontrol as idc

PLANT = idc.Plant(control.tf(1, [15, 23, 9, 1]), 1.0, disturbances=[idc.Disturbance("y1", 0.01)], sensor_noise=0.05)
OBJECTIVE = idc.Objective(15, move_weight=0.5)


def scenario(*candidates, plant=PLANT, objective=OBJECTIVE, runs=6, **options):
    trial = idc.Trial([0, 1, 0, -1, 1, 0], 100)
    return idc.Scenario("test", plant, idc.Experiment(1000, hold=8), objective, trial, candidates, runs=runs, **options)


def both(*orders):
    structure = idc.ARMAX(*orders, integrated=True)
    return idc.Candidate("one-step", structure), idc.Candidate("matched", structure, idc.MultiStep(15))


SMALL = scenario(*both(1, 1, 1))


def costs(orders, noise=0.05):
    plant = idc.Plant(control.tf(1, [15, 23, 9, 1]), 1.0, disturbances=PLANT.disturbances, sensor_noise=noise)
    return (
        idc.compare(scenario(*both(*orders), plant=plant))
        .table.set_index("name")["cost"][["one-step", "matched"]]
        .tolist()
    )


@pytest.mark.slow
def test_horizon_matching_pays_when_the_model_is_too_simple_and_not_otherwise():
    assert costs((1, 1, 1), 0.01) == [np.inf, pytest.approx(0.090, rel=0.1)]
    one_step, matched = costs((1, 1, 1))
    assert matched == pytest.approx(0.092, rel=0.1) and 1.05 * matched < one_step < 0.13
    assert costs((2, 2, 0)) == [np.inf, pytest.approx(0.195, rel=0.3)]
    assert costs((1, 1, 0)) == [np.inf, np.inf]
    assert costs((3, 3, 4)) == pytest.approx([0.0748, 0.0748], rel=0.04)


def test_failures_and_hidden_instability_are_counted(tmp_path):
    def broken(gain):
        raise RuntimeError("no licence")

    candidates = (
        both(1, 1, 0)[0],
        idc.Candidate("broken", idc.GreyBox(broken, {"gain": 1})),
        idc.Candidate("direct", idc.ARX(2, 2, delay=0)),
    )
    result = idc.compare(scenario(*candidates, objective=replace(OBJECTIVE, u_min=-2, u_max=2), runs=2))
    table = result.table.set_index("name")
    assert table.loc[["one-step", "broken", "direct"], ["runs", "unstable_runs", "failed_runs"]].values.tolist() == [
        [2, 2, 0],
        [2, 0, 2],
        [2, 0, 2],
    ]
    assert np.isfinite(result.runs[result.runs["name"] == "one-step"]["simulated_cost"]).all()  # saturation hid it
    assert any("no licence" in line for line in result.findings)
    result.save(tmp_path / "results.json")
    stored = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert stored["candidates"][0]["cost"] is None
    pd.testing.assert_frame_equal(idc.load_comparison(tmp_path / "results.json").table, result.table)
    assert "no licence" in idc.write_report(result, tmp_path / "report.html").read_text()


def test_differences_are_paired_and_honest():
    one_step, matched = both(1, 1, 1)
    result = idc.compare(scenario(one_step, matched, replace(matched, name="twin")))
    assert result.difference("twin", "matched") | {"name": ""} == {
        "name": "",
        "against": "matched",
        "difference": 0,
        "low": 0,
        "high": 0,
        "verdict": "no difference shown",
    }
    assert result.difference("one-step", "matched")["verdict"] == "worse"
    assert any("best open-loop fit is not the best controller" in line for line in result.findings)
    assert idc.compare(SMALL, runs=3).differences["verdict"].tolist() == ["no difference shown"]


def test_sweeps_vary_one_setting_at_a_time():
    result = idc.compare(SMALL, runs=2, sweeps=idc.Sweeps(detune=[1, 30], horizon=[1, 15], samples=[200, 1000]))
    sweeps, main = result.sweeps.set_index(["sweep", "value", "name"]), result.table.set_index("name")["cost"]
    assert [sweeps.loc[(*key, "matched"), "cost"] for key in (("detune", 1), ("horizon", 15), ("samples", 1000))] == [
        main["matched"]
    ] * 3
    assert sweeps.loc[("horizon", 1, "matched"), "cost"] == pytest.approx(main["one-step"], rel=0.01)
    calm, keen = (sweeps.loc[("detune", factor, "matched")] for factor in (30, 1))
    assert calm["move_cost"] < keen["move_cost"] and calm["tracking_cost"] > keen["tracking_cost"]


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_the_workers():
    distributed = pytest.importorskip("distributed")
    alone = idc.compare(SMALL, runs=3).runs
    pd.testing.assert_frame_equal(idc.compare(SMALL, runs=3, jobs=2).runs, alone, check_exact=True)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        pd.testing.assert_frame_equal(
            idc.compare(SMALL, runs=3, scheduler=cluster.scheduler_address).runs, alone, check_exact=True
        )


@pytest.mark.slow
def test_a_killed_comparison_resumes_with_the_same_results(tmp_path):
    options = f"runs=30, sweeps=idcontrol.Sweeps(), cache={str(tmp_path)!r}"
    script = f"import idcontrol; idcontrol.compare('recursive-report', {options})"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while len(list(tmp_path.glob("*/*.json"))) < 3 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    progress, options = [], {"runs": 12, "sweeps": idc.Sweeps()}
    resumed = idc.compare("recursive-report", cache=tmp_path, progress=lambda done, _: progress.append(done), **options)
    assert progress[0] >= 3
    pd.testing.assert_frame_equal(resumed.runs, idc.compare("recursive-report", **options).runs, check_exact=True)


def test_a_changed_scenario_reuses_nothing(tmp_path):
    def reused(changed, **options):
        progress = []
        idc.compare(changed, runs=1, cache=tmp_path, progress=lambda done, _: progress.append(done), **options)
        return bool(progress[0])

    def grey(delay):
        box = idc.GreyBox(
            lambda gain: idc.TransferMatrix(idc.Transfer.lags(gain, 7, delay=delay), sensor_std=0.2), {"gain": 1}
        )
        return scenario(idc.Candidate("grey", box))

    assert [reused(SMALL), reused(SMALL), reused(grey(2)), reused(grey(2))] == [False, True, False, True]
    changes = grey(3), replace(SMALL, objective=replace(OBJECTIVE, move_weight=0.6)), scenario(*both(1, 1, 2))
    assert not any(map(reused, changes)) and not reused(SMALL, seed=1)


def test_a_plant_with_no_model_is_ranked_against_the_best_candidate():
    class Lag:
        def reset(self):
            self.y, self.rng = 0.0, np.random.default_rng(0)
            return 0.0

        def step(self, u):
            self.y = 0.8 * self.y + 0.2 * u[0]
            return self.y + 0.01 * self.rng.standard_normal()

    result = idc.compare(scenario(*both(1, 1, 1), plant=idc.Plant(Lag(), 1.0, u_op=0), runs=1))
    assert result.reference == result.table["name"][0] and result.table["cost_ratio"][0] == 1


def test_the_adaptive_controller_wins_on_a_drifting_gain():
    table = idc.compare("drifting-gain", runs=4).table
    assert (table["name"][0], table["unstable_runs"][0]) == ("adaptive", 0) and table["cost"][0] < table["cost"][1]


def test_a_swap_causes_no_bump_and_a_flipped_gain_is_not_accepted():
    drifting = idc.load_scenario("drifting-gain")
    fit = idc.fit(drifting.experiment.run(drifting.plant), drifting.candidates[0].structure)
    mpc = idc.AdaptiveMPC(fit, drifting.objective, idc.Adaptation("aml"))
    quiet = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1.6, 2, 6, delay=2)), 1.0)
    result = idc.simulate_loop(mpc, quiet, idc.Trial([1, -1] * 4 + [1] * 4, 40))
    assert mpc.swaps > 0 and mpc.model.step_response(12) == pytest.approx(quiet.true_model.step_response(12), abs=0.1)
    assert np.abs(np.diff(result.u[-60:, 0])).max() < 1e-3
    idc.simulate_loop(mpc, idc.TransferMatrix(idc.Transfer.lags(-1, 2, 6, delay=2)), idc.Trial([1, -1] * 4, 40))
    assert mpc.model.gain[0, 0] > 0


@pytest.mark.parametrize("name", ["wood-berry", "shell", "quadruple-tank", "cstr", "tclab"])
@pytest.mark.slow
def test_each_benchmark_has_a_candidate_near_the_true_model(name):
    full = idc.load_scenario(name)
    best = {"quadruple-tank": 2, "cstr": 2, "tclab": 2}.get(name, 0)
    table = idc.compare(replace(full, candidates=[full.candidates[best]]), runs=3, sweeps=idc.Sweeps()).table
    assert table["unstable_runs"][0] == table["failed_runs"][0] == 0 and table["cost_ratio"][0] < 1.25


def test_an_objective_that_even_the_true_model_fails_is_pointed_out():
    inverse = idc.Plant(control.tf([-8, 1], [15, 8, 1]), 1.0, sensor_noise=0.05)
    result = idc.compare(scenario(*both(2, 2, 3), plant=inverse, objective=idc.Objective(3, move_weight=1e-3), runs=1))
    assert any("Even the true model" in line for line in result.findings)
