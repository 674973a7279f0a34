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


def test_a_coarse_thermometer_follows_a_noisy_power_and_alone_it_has_no_input():
    frame = heated_room().assign(room=lambda frame: (2 * frame["room"]).round() / 2)
    assert idc.inspect(frame).commands[-1] == "idcontrol design FILE --inputs power --outputs room --time time"
    alone = idc.inspect(heated_room()[["time", "room"]])
    assert "No column looks like an input" in alone.notes[-1] and not alone.sure
    assert alone.commands == ["idcontrol fit FILE --outputs room --time time"]


def test_only_an_oversampled_record_gets_a_slower_sample_time():
    assert 10 <= float(idc.inspect(heated_room(30_000, 1000)).commands[-1].split("--resample")[1]) <= 200
    assert "--resample" not in idc.inspect(heated_room(30_000, 10)).commands[-1]


def test_a_stored_sample_time_is_used(records):
    assert idc.inspect(records / "cascaded_tanks.csv").records[0].dt == 4


def test_names_are_quoted_for_each_shell(monkeypatch):
    frame = heated_room().rename(columns={"room": 'pipe 3", flow', "power": "heat $ & power"})
    words = shlex.split(idc.inspect(frame).commands[0])
    assert [next(csv.reader([words[k]])) for k in (4, 6)] == [["heat $ & power"], ['pipe 3", flow']]
    monkeypatch.setattr("idcontrol.data.next_steps.sys", SimpleNamespace(platform="win32"))
    assert '--inputs "heat $ & power" --outputs """pipe 3"""", flow"""' in idc.inspect(frame).commands[0]


def test_faults_of_a_kind_share_a_note_and_the_report_has_their_rows(tmp_path):
    frame = heated_room().assign(wall=lambda frame: frame["room"] / 2, spare=3.0)
    frame.loc[[333], "room"], frame.loc[[777, 901], "wall"] = 90.0, 70.0
    found = idc.inspect(frame)
    assert [note for note in found.notes if "spike" in note] == [
        "There are spikes, in 'wall' (2 rows), 'room' (1 row)."
    ]
    assert not any("frozen" in note for note in found.notes)
    assert "777, 901" in idc.write_report(found, tmp_path / "page.html").read_text("utf-8")
