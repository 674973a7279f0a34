"""Anyone's methods in one comparison, judged fairly and repeatable from its file."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import idcontrol as idc
from idcontrol._fingerprint import fingerprint
from idcontrol.cli import main
from idcontrol.studies.significance import paired_interval

PLANT = idc.Plant(control.tf(2, [10, 7, 1]), 1, sensor_noise=0.05, disturbances=[idc.Disturbance("y1", 0.01)])
OBJECTIVE = idc.Objective(12, move_weight=0.5)
SAMPLES = Path(__file__).parents[1] / "samples"


def study(*candidates):
    return idc.Scenario("lags", PLANT, idc.Experiment(400, hold=4), OBJECTIVE, idc.Trial([0, 1], 40), candidates)


def test_functions_models_designs_and_controllers_in_workers_and_in_the_cache(tmp_path):
    def scenario():
        return study(
            idc.Candidate("ready", PLANT.true_model),
            idc.Candidate("system", lambda data: idc.fit(data, idc.OE(2, 2), check=False).model.to_control()),
            idc.Candidate("criterion", idc.ARX(3, 3), lambda model, data: data.y - model.predict(data, 3)),
            idc.Candidate("select", idc.select),
            idc.Candidate("design", idc.design),
            idc.Candidate("PI", controller=control.tf([0.6, -0.5], [1, -1], 1)),
            idc.Candidate("made", controller=lambda data, objective: idc.SPC(data, objective)),
            idc.Candidate("broken", controller=lambda data, objective: 1 / 0),
        )

    result = idc.compare(scenario(), 2, jobs=2, cache=tmp_path / "runs")
    table = result.table.set_index("name")
    assert table["cost_ratio"]["ready"] == pytest.approx(1) and table["cost_ratio"]["design"] < 1.05
    assert table["failed_runs"].sum() == 2 and "ZeroDivisionError" in result.findings[-1]
    assert table["cost_ratio"].drop("broken").max() < 3 and np.isnan(table["fit_one_step"]["PI"])
    calls = []
    again = idc.compare(scenario(), 2, cache=tmp_path / "runs", progress=lambda done, total: calls.append(done))
    pd.testing.assert_frame_equal(again.runs, result.runs)
    assert calls == [2] and "design" in idc.write_report(result, tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("runs", "candidates"), [(6, 2), (7, 2), (6, 10), (10, 6), (50, 2), (50, 10)])
@pytest.mark.parametrize("lost", [0, 0.3])
def test_equal_candidates_seldom_differ(runs, candidates, lost):
    rng, wrong = np.random.default_rng(2026), 0
    for _ in range(1000):
        costs = np.where(rng.random((candidates, runs)) < lost, np.inf, rng.lognormal(0, 0.1, (candidates, runs)))
        best, *others = costs[np.argsort(np.median(costs, axis=1))]
        intervals = (paired_interval(own, best, candidates) for own in others)
        wrong += any(low > 1e-6 or high < -1e-6 for _, low, high in intervals)
    assert wrong <= 50


def test_a_real_difference_shows_in_spite_of_a_lost_run():
    costs = np.random.default_rng(0).lognormal(0, 0.02, (2, 20)) * [[1.1], [1]]
    costs[1, 0] = np.inf
    assert paired_interval(*costs, 4)[1] > 0


def test_a_sweep_gives_what_the_changed_scenario_gives():
    candidates = [
        idc.Candidate("matched", idc.ARX(1, 1), idc.matched(OBJECTIVE)),
        idc.Candidate("SPC", controller=idc.SPC),
    ]
    settings = {"objective.horizon": [5], "controller.past": [4], "experiment.signal": ["chirp"]}
    result = idc.compare(study(*candidates), 2, sweeps=idc.Sweeps(noise=[3], settings=settings))
    short = idc.Objective(5, move_weight=0.5)
    noisy = idc.Plant(control.tf(2, [10, 7, 1]), 1, sensor_noise=0.15, disturbances=[idc.Disturbance("y1", 0.03)])
    changed = {
        "noise": replace(study(*candidates), plant=noisy),
        "objective.horizon": replace(study(replace(candidates[0], criterion=idc.matched(short))), objective=short),
        "controller.past": study(idc.Candidate("SPC", controller=partial(idc.SPC, past=4))),
        "experiment.signal": replace(study(*candidates), experiment=idc.Experiment(400, "chirp", hold=4)),
    }
    for sweep, scenario in changed.items():
        swept = result.sweep_runs[result.sweep_runs["sweep"] == sweep].set_index(["name", "run"])["cost_ratio"]
        for row in idc.compare(scenario, 2).runs.query("name != 'true model'").itertuples():
            assert swept[row.name, row.run] == pytest.approx(row.cost_ratio, rel=1e-6)
    assert "controller.past leaves out matched" in " ".join(result.findings) and len(result.runs) == 6
    with pytest.raises(idc.ArgumentError, match="horizon"):
        idc.compare(study(*candidates), 1, sweeps=idc.Sweeps(settings={"objective.horizn": [5]}))


def test_a_horizon_sweep_includes_the_closed_loop_criterion():
    candidate = idc.Candidate("loop", idc.ARX(1, 1), idc.ClosedLoop(OBJECTIVE))
    result = idc.compare(study(candidate), 1, sweeps=idc.Sweeps(horizon=[3, 12]))
    assert result.sweeps["cost"][1] == result.table["cost"][0] != result.sweeps["cost"][0]


@pytest.mark.slow
def test_the_results_of_a_scenario_file_repeat_its_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PLANT.true_model.save("plant.json")
    Path("study.toml").write_text(
        'format_version = 1\nplant = { model = "plant.json" }\nobjective = { horizon = 10, u_max = inf }\n'
        "trial = { setpoints = [0, 1], hold = 30 }\n"
        '[experiment]\nsamples = 300\nsignal = "multisine"\nat = "setpoint"\n'
        "controller = [[{ numerator = [3, 0.5], denominator = [5, 0] }]]\n"
        '[[candidates]]\nname = "a_b & c"\nstructure = { type = "ARX", na = 2, nb = 2 }\n'
        '[[candidates]]\nname = "PID"\ncontroller = { type = "PID", closed_loop_time = 3 }\n'
    )
    flags = "compare study.toml --runs 2 --seed 4 --jobs 1 --sweep experiment.signal=prbs,chirp --latex --out out"
    assert CliRunner().invoke(main, flags.split(), catch_exceptions=False).exit_code == 0
    for name in ("plant.json", "study.toml"):
        Path(name).unlink()
    saved, again = idc.load_comparison("out/results.json"), idc.compare("out/results.json")
    pd.testing.assert_frame_equal(again.sweep_runs, saved.sweep_runs)
    assert not saved.sweep_runs["failed"].any() and saved.scenario["versions"]["idcontrol"] == idc.__version__
    assert r"a\_b \& c &" in Path("out/latex/ranking.tex").read_text("utf-8")
    assert Path("out/latex/ranking.pdf").read_bytes().startswith(b"%PDF")


def test_a_scenario_that_a_script_changed_is_not_passed_off_as_its_file(tmp_path):
    changed = replace(idc.load_scenario(SAMPLES / "scenario-1.toml"), experiment=idc.Experiment(150))
    idc.compare(changed, 1).save(tmp_path / "results.json")
    assert json.loads((tmp_path / "results.json").read_text())["scenario"]["plant"]["state_space"]["A"]
    with pytest.raises(idc.FormatError, match="a script stated"):
        idc.compare(tmp_path / "results.json")


def test_a_comparison_of_format_version_2_opens_and_repeats():
    saved = idc.load_comparison(SAMPLES / "comparison-2.json")
    np.testing.assert_allclose(idc.compare(SAMPLES / "comparison-2.json").runs["cost"], saved.runs["cost"], rtol=0.02)


def test_lazy_annotations_do_not_enter_the_digest():
    def tank():
        unpicklable = iter(x for x in ())
        return type("Tank", (), {"gain": 2.0, "__annotate_func__": lambda style: unpicklable})

    first, second = tank(), tank()
    assert fingerprint(first()) == fingerprint(second())
