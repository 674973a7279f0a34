import errno
import json
import re
import subprocess
import sys
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from plants import armax_record

import idcontrol as idc
from idcontrol.cli import main


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words, status=0):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def results(folder="idcontrol-results"):
    with open(f"{folder}/results.json") as file:
        return json.load(file, parse_constant=pytest.fail)


def page(folder="idcontrol-results"):
    with open(f"{folder}/report.html", encoding="utf-8") as file:
        text = file.read()
    assert not re.search(r"(src|href)=\"(?!data:)", text)
    return text


def write_record(names="u,y", data=None):
    data = data or armax_record(samples=400)
    np.savetxt("test.csv", np.hstack([data.u, data.y]), delimiter=",", header=names, comments="")


def test_a_fit_file_still_holds_all_of_format_version_1():
    """The sample is what 405872c wrote for the same record."""
    sample = json.loads((Path(__file__).parents[1] / "samples" / "fit-1.json").read_text())
    write_record(data=armax_record(samples=300))
    run("fit", "test.csv", "--inputs", "u", "--outputs", "y", "--dt", 1, "--structure", "ARMAX(2,2,2)")
    assert set(sample) <= set(results()) and results()["format_version"] == sample["format_version"] == 1
    assert results()["parameters"] == pytest.approx(sample["parameters"], abs=1e-3)


@pytest.mark.parametrize("pair", ["([0.2], [1, -0.8])", "[[0.2], [1, -0.8]]"])
def test_a_criterion_takes_a_prefilter(pair):
    write_record()
    words = "--structure", "ARX(1,1)", "--criterion", f"OneStep(prefilter={pair})", "--keep-all"
    run("fit", "test.csv", "--inputs", "u", "--outputs", "y", "--dt", 1, *words)
    same = idc.fit(armax_record(samples=400), idc.ARX(1, 1), idc.OneStep(prefilter=([0.2], [1, -0.8])), check=False)
    assert results()["parameters"] == pytest.approx(same.parameters)


@pytest.mark.slow
def test_a_scenario_is_copied_out_and_compared():
    assert "wood-berry" in run("scenarios")
    run("scenarios", "horizon-matching")
    assert "exists already" in run("scenarios", "horizon-matching", status=1)
    output = run(
        "compare", "horizon-matching.toml", "--runs", 2, "--jobs", 1, "--sweep-horizon", "2,9", "--sweep-samples", 300
    )
    assert "15-step" in output and "Runs: 2/2" in output
    best = results()["candidates"][0]
    assert (
        best["name"].startswith("right order")
        and (best["runs"], best["unstable_runs"]) == (2, 0)
        and best["cost_ratio"] < 1.1
    )
    assert page().count("<img") == 6


def test_names_from_a_file_stay_text():
    write_record("<script>[red]$\\frac$,_y $x")
    output = run(
        "fit",
        "test.csv",
        "--inputs",
        0,
        "--outputs",
        1,
        "--dt",
        2,
        "--structure",
        "ARMAX(2,2,2)",
        "--criterion",
        "MultiStep(5)",
    )
    assert "[red]" in output and "<script>" not in page() and "&lt;script&gt;" in page()
    assert results()["parameters"]["a1"] == pytest.approx(-1.5, abs=0.02)
    assert "5-step, held-out data" in results()["fit_percent"]


def test_a_time_series_is_fitted():
    write_record()
    assert "ARMA(" in run("fit", "test.csv", "--outputs", "y")


def test_the_script_in_a_design_report_runs(capsys, monkeypatch):
    write_record()
    run(
        "design",
        "test.csv",
        "--inputs",
        "u",
        "--outputs",
        "y",
        "--dt",
        1,
        "--u-max",
        0.7,
        "--horizon",
        12,
        "--setpoint",
        0,
        "--setpoint",
        2,
    )
    assert idc.load_model("idcontrol-results/model.json").gain[0, 0] == pytest.approx(7.5, rel=0.1)
    script = unescape(re.search("<pre>(.*)</pre>", page(), re.DOTALL)[1])
    monkeypatch.chdir("idcontrol-results")
    exec(script, names := {})
    assert names["y"] == pytest.approx([2], abs=1e-3) and names["mpc"].objective.u_max == 0.7


def test_a_useless_record_gets_a_plain_refusal_and_a_test_signal():
    write_record(data=idc.Data(np.ones(100), np.arange(100)))
    assert "cannot support a controller" in run("design", "test.csv", "--inputs", "u", "--outputs", "y", status=1)
    assert (
        len(np.loadtxt("idcontrol-results/next_experiment.csv", delimiter=",", skiprows=1)) == 400 and "PRBS" in page()
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "wood-bery"], "Did you mean 'wood-berry'"),
        (["compare", "--runs", "0"], "runs must be"),
        (["design", "test.csv", "--inputs", "u", "v", "--outputs", "y"], "no file v. If that is a signal, join"),
        (["fit", "absent.csv", "--outputs", "y"], "absent.csv"),
        (["fit", "test.csv", "--inputs", "u", "--outputs", "yy"], "'y'"),
        (["fit", "test.csv", "--inputs", "u", "--outputs", "y", "--structure", "ARX(2)"], "nb is missing"),
        (
            [
                "fit",
                "test.csv",
                "--inputs",
                "u",
                "--outputs",
                "y",
                "--structure",
                "ARX(2,2)",
                "--out",
                "test.csv/below",
            ],
            "Cannot write",
        ),
        (["design", "test.csv", "--outputs", "y"], "no manipulated input"),
    ],
)
def test_a_mistake_gives_one_message(words, message):
    write_record()
    assert message in run(*words, status=1).splitlines()[-1]


def test_help_loads_no_heavy_library():
    script = "import sys, idcontrol.cli; sys.exit(bool({'numpy', 'pandas', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("daisy_dryer.dat", "--inputs 0 --outputs 1 --dt 0.08 --train 0.5"),
        ("tclab_apmonitor_2x2_steps.txt", "--inputs 1,2 --outputs 3,4 --time 0"),
    ],
)
def test_a_measured_record_is_fitted_and_its_model_closes_a_loop(records, file, options):
    run("fit", records / file, *options.split())
    model = idc.load_model("idcontrol-results/model.json")
    mpc = idc.MPC(model, idc.Objective(60, 10))
    assert (
        idc.simulate_loop(mpc, model.replace(covariance=0), np.tile(model.y_op + 0.5, (900, 1))).scores["offset"] < 0.01
    )
    if "dryer" in file:
        assert results()["fit_percent"]["simulation, held-out data"]["y1"] >= 85


@pytest.mark.parametrize(
    ("file", "options", "gain"),
    [
        ("gas-furnace.csv", "--inputs 0 --outputs 1 --dt 9", (-3.6, -2.6)),
        (
            "building_darkgreybox_demo_data.csv",
            "--inputs Ph --measured Ta --outputs Ti --time 0 --u-min 0",
            (0.05, 0.4),
        ),
    ],
)
@pytest.mark.slow
def test_a_measured_record_gives_a_safe_design(records, file, options, gain):
    run("design", records / file, *options.split())
    best = idc.load_design("idcontrol-results/results.json")
    assert gain[0] < best.model.gain[0, 0] < gain[1] and best.instability == 0 and best.peak_sensitivity <= 3


@pytest.mark.parametrize("command", ["fit", "design"])
def test_results_are_saved_even_if_nobody_reads_the_output(command, monkeypatch):
    def closed_pipe(*_, **__):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    write_record()
    monkeypatch.setattr("idcontrol.cli.commands.show", closed_pipe)
    run(command, "test.csv", "--inputs", "u", "--outputs", "y", "--dt", 1, status=1)
    assert page() and results() and Path("idcontrol-results/model.json").exists()


def test_a_repeated_list_of_signals_loses_none():
    u = np.random.default_rng(0).normal(size=(300, 3))
    np.savetxt("log.csv", np.c_[u, np.roll(u.sum(axis=1), 1)], delimiter=",", header="a,b,c,y", comments="")
    run("fit", "log.csv", "--inputs", "a,b", "--inputs", "c", "--outputs", "y", "--structure", "ARX(1, 1)")
    assert idc.load_model("idcontrol-results/model.json").input_names == ("a", "b", "c")
