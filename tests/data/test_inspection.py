import csv
import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from plants import armax_record
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.cli import main
from idcontrol.data.durations import duration


def test_it_finds_the_roles_and_the_faults_and_its_command_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = armax_record(samples=400, hold=9)
    y = np.where(np.arange(400) // 10 == 20, -9999, data.y[:, 0])
    columns = {"Time (s)": 2.0 * np.arange(400), "valve, top": data.u[:, 0], "level": y, "limit": 7.0}
    pd.DataFrame(columns).to_csv("plant test.csv", index=False)
    found = idc.inspect("plant test.csv")
    assert found.table["role"].tolist() == ["input", "output", "constant"]
    assert found.table["faults"].tolist() == ["", "sentinel", ""] and any("-9999" in note for note in found.notes)
    output = CliRunner().invoke(main, ["inspect", "plant test.csv"], catch_exceptions=False).output
    assert found.commands[0] in output and "<img" in (tmp_path / "idcontrol-results" / "inspection.html").read_text(
        "utf-8"
    )
    assert (
        CliRunner().invoke(main, [*shlex.split(found.commands[0])[1:], "--jobs", "1"], catch_exceptions=False).exit_code
        == 0
    )
    model = idc.load_model("idcontrol-results/model.json")
    assert (model.dt, model.gain[0, 0]) == (2, pytest.approx(7.5, rel=0.03))


@pytest.mark.parametrize(
    ("file", "inputs"),
    [
        ("gas-furnace.csv", [0]),
        ("daisy_glassfurnace.dat", [1, 2, 3]),
        ("fired_heater_steps.csv", ["Fuel", "Fan", "Feed"]),
        ("fractionator_historian.csv", ["FI-2005", "FIC-2001", "FIC-2002", "FIC-2004", "TIC-2003"]),
    ],
)
def test_the_inputs_of_measured_records(records, file, inputs):
    table = idc.inspect(records / file).table
    assert table["key"][table["role"] == "input"].tolist() == inputs


@pytest.mark.parametrize(
    ("time", "unit", "text"),
    [(79200, "s", "22 h"), (79200, None, "79,200"), (0.08, "s", "0.08 s"), (3600, "s", "1 h"), (0.1, "h", "6 min")],
)
def test_times_read_well(time, unit, text):
    assert duration(time, unit) == text


def heated_room(samples=1200, lag=100):
    rng, time = np.random.default_rng(0), np.arange(samples)
    power = np.repeat([0.0, 1, 0, 1, 0, 0], samples // 6) * (2000 + 60 * rng.normal(size=samples))
    room = 18 + lfilter([0, 1 / lag], [1, 1 / lag - 1], power / 500) + 0.01 * rng.normal(size=samples)
    return pd.DataFrame({"time": time, "room": room, "power": power})


def test_a_coarse_thermometer_follows_and_a_noisy_power_leads():
    frame = heated_room().assign(room=lambda frame: (2 * frame["room"]).round() / 2)
    frame["outside"] = np.sin(frame["time"] / 200) + 0.03 * np.random.default_rng(1).normal(size=1200)
    found = idc.inspect(frame)
    assert found.table["role"].tolist() == ["output", "input", "input"]
    assert found.table["sure"].tolist() == [True, True, False] and "unsure for 'outside'" in found.notes[-1]
    assert "No column looks like an input" in idc.inspect(frame[["time", "room"]]).notes[-1]


def test_only_an_oversampled_record_gets_a_slower_sample_time():
    assert 10 <= float(idc.inspect(heated_room(30_000, 1000)).commands[-1].split("--resample")[1]) <= 200
    assert "--resample" not in idc.inspect(heated_room(30_000, 10)).commands[-1]


def test_roles_under_feedback_are_unsure_and_a_stored_sample_time_is_used(records):
    assert not idc.inspect(records / "daisy_ballbeam.dat").table["sure"].any()
    assert idc.inspect(records / "cascaded_tanks.csv").records[0].dt == 4


def test_names_are_quoted_for_each_shell(monkeypatch):
    frame = heated_room().rename(columns={"room": 'pipe 3", flow', "power": "heat $ & power"})
    words = shlex.split(idc.inspect(frame).commands[0])
    assert [next(csv.reader([words[k]])) for k in (4, 6)] == [["heat $ & power"], ['pipe 3", flow']]
    monkeypatch.setattr("idcontrol.data.inspection.sys", SimpleNamespace(platform="win32"))
    assert '--inputs "heat $ & power" --outputs """pipe 3"""", flow"""' in idc.inspect(frame).commands[0]
