"""The commands with an application file."""

import re
import tomllib
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import idcontrol as idc
from idcontrol.cli import main
from idcontrol.synthesis.application import read_application

LAG = idc.Transfer.lags
APPLICATION = """format_version = 1
record = { time = "time", missing = "n/c" }
controller.horizon = 12

[signals.temp]
role = "output"
column = "TT101"
setpoint = 1
zone = 0.01
known.feed = { gain = 0 }

[signals.feed]
role = "disturbance"
column = 2

[signals.steam]
role = "input"
min = -2
max = 3
max_move = 0.25
"""


def run(*words, status=0):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def record(samples=300):
    names = {"input_names": ["steam", "FI7"], "output_names": ["TT101"]}
    plant = idc.Plant(idc.TransferMatrix([[LAG(2, 5), LAG(0.02, 3)]]), 1, sensor_noise=0.05, **names)
    return idc.Experiment(samples, hold=6).run(plant).to_pandas()


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unit")
    table = record().astype(object)
    table.iloc[50, 2] = "n/c"
    table.to_csv(folder / "test.csv"), (folder / "unit.toml").write_text(APPLICATION)
    words = [folder / "test.csv", "--application", folder / "unit.toml", "--out", folder, "--jobs", 1]
    return folder, run("design", *words, "--u-max", 2.5)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_design_needs_no_flags_beside_the_file_and_a_flag_wins(designed):
    best = idc.load_design(designed[0] / "results.json")
    sized = best.objective.sized(1, 1)
    assert (best.model.input_names, best.model.output_names, best.measured) == (("steam", "feed"), ("temp",), ["feed"])
    assert [*sized.u_min, *sized.u_max, *sized.du_max, *sized.zone] == [-2, 2.5, 0.25, 0.01]
    assert best.model.gain[0].tolist() == [pytest.approx(2, abs=0.05), 0] and best.objective.horizon == 12
    assert re.search(r"steam +\S+ +-2 +2.5 +0.25\n", designed[1]) and not re.search(
        r"\d{9}", designed[1].split("Design: /")[0]
    )


def test_fit_and_experiment_read_the_same_file(designed):
    words = [designed[0] / "test.csv", "--application", designed[0] / "unit.toml", "--jobs", 1]
    run("fit", *words, "--structure", "Process(1)", "--train", 1)
    assert idc.load_model("idcontrol-results/model.json").gain[0, 1] == 0
    run("experiment", *words, "--samples", 60, "--u-max", 0.5, "--out", "next")
    test = pd.read_csv("next/next_experiment.csv")
    assert "feed" not in test and -2 <= test["steam"].min() < test["steam"].max() <= 0.5
    assert test["steam"].diff().abs().max() <= 0.25 + 1e-9


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_export_takes_the_files_present_limits(designed):
    Path("unit.toml").write_text(APPLICATION.replace("max = 3", "max = 1.375"))
    for folder, words in (("plain", []), ("changed", ["--application", "unit.toml"])):
        run("export", designed[0] / "results.json", "--out", folder, *words)
    assert ["1.375" in Path(folder, "mpc.c").read_text() for folder in ("plain", "changed")] == [False, True]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("design test.csv", "or give --application"),
        ("design test.csv --application unit.toml --outputs TT101", "unit.toml gives the roles"),
        ("design test.csv --application unit.toml --measured feed", "unit.toml gives the roles"),
        ("design test.csv --application absent.toml", "Cannot read the application file"),
        ("run results.json unit.toml", "opcua.endpoint is missing"),
        ("run results.json unit.toml --reload", "Run a copy"),
    ],
)
def test_a_mistake_gives_one_message(designed, words, message, monkeypatch):
    monkeypatch.chdir(designed[0])
    assert message in run(*words.split(), status=1).splitlines()[-1]


def test_inspect_writes_a_file_that_works_as_it_is_and_with_every_hint_taken():
    names = ['steam "A" \\ #1', "feed\n[signals.x]", "Température (°C)"]
    record().set_axis(names, axis=1).to_csv("test.csv", sep=";", decimal=",")
    assert "application.toml" in run("inspect", "test.csv", "--delimiter", ";")
    file = Path("idcontrol-results/application.toml")
    found, text = read_application(file), file.read_text(encoding="utf-8")
    assert (found.record.time, found.record.delimiter) == ("time", ";")
    assert [name.split()[0] for name in (*found.signals, *found.ignored)] == ["steam", "feed", "Température"]
    run("fit", "test.csv", "--application", file, "--structure", "Process(1)", "--train", 1, "--out", "fit")
    assert idc.load_model("fit/model.json").gain[0, 0] == pytest.approx(2, abs=0.05)
    file.write_text(edited := re.sub(r"^# (?=\[opcua\]|\w+ = )", "", text, flags=re.MULTILINE), encoding="utf-8")
    assert 1 in read_application(file).settings["u_max"].values() and read_application(file).opcua
    assert "application-2.toml" in run("inspect", "test.csv", "--delimiter", ";")
    assert file.read_text(encoding="utf-8") == edited


def test_the_file_of_a_record_with_unclear_roles_cannot_be_used_until_they_are_chosen():
    np.savetxt("test.csv", np.random.default_rng(0).normal(size=(300, 3)), delimiter=",")
    run("inspect", "test.csv")
    file = Path("idcontrol-results/application.toml")
    assert [table["column"] for table in tomllib.loads(file.read_text())["signals"].values()] == [0, 1, 2]
    assert "role is '?'" in run("design", "test.csv", "--application", file, status=1)


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_a_task_of_limits_and_prices_alone_gets_a_report_whose_script_runs(monkeypatch):
    record().to_csv("test.csv")
    signals = (
        "TT101 = { role = 'output', min = 0.5, rank = 1 }\nsteam = { role = 'input', min = 0, max = 2, price = 1 }"
    )
    Path("unit.toml").write_text(f"format_version = 1\ncontroller.max_bytes = 60000\n[signals]\n{signals}")
    run("design", "test.csv", "--application", "unit.toml", "--jobs", 1)
    monkeypatch.chdir("idcontrol-results")
    exec(unescape(re.search(r"<pre>(.*?)</pre>", Path("report.html").read_text("utf-8"), re.DOTALL)[1]), names := {})
    assert [*names["y"], *names["u"]] == pytest.approx([0.5, 0.25], abs=0.03)


def test_check_and_update_take_a_historians_record_through_the_file(designed):
    aged = record(400)
    aged.assign(TT101=0.5 * aged["TT101"]).to_csv("later.csv")
    words = [designed[0] / "results.json", "later.csv", "--application", designed[0] / "unit.toml"]
    assert re.search(r"temp +WRONG", run("check", *words))
    assert "steam → temp" in run("update", *words)
    new = idc.load_design("idcontrol-results/results.json")
    assert new.model.gain[0, 0] == pytest.approx(1, abs=0.05) and np.ravel(new.objective.u_max) == 3
    assert "What has changed" in Path("idcontrol-results/report.html").read_text("utf-8")
