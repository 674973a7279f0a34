"""The application file: its errors, what it states, and the controller that it puts into service."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import idcontrol as idc
from idcontrol.synthesis.application import read_application
from idcontrol.synthesis.commissioning import commissioned

SAMPLES = Path(__file__).parents[1] / "samples"
TEXT = (SAMPLES / "application-1.toml").read_text(encoding="utf-8")
MODEL = idc.InnovationModel(
    0.8 * np.eye(2), [[0.2, 0.1, 0.1], [0.1, 0.2, 0]], np.eye(2), 0, 0.3 * np.eye(2), 1e-4, 1,
    input_names=["gas", "steam", "feed"], output_names=["dp", "temp"],
)  # fmt: skip


@pytest.fixture
def edited(tmp_path):
    def read(*changes, encoding="utf-8"):
        text = TEXT
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "unit.toml").write_bytes(text.encode(encoding))
        return read_application(tmp_path / "unit.toml")

    return read


def test_each_signals_keys_become_the_objectives_settings_by_name(edited):
    assert edited().settings == {
        "horizon": 20,
        "u_min": {"steam": -3, "gas": -2},
        "u_max": {"steam": 3, "gas": 2},
        "du_max": {"steam": 0.5, "gas": None},
        "u_price": {"steam": 1, "gas": None},
        "move_weight": {"steam": None, "gas": 7},
        "y_max": {"temp": None, "dp": 5},
        "y_rank": {"temp": None, "dp": 1},
        "output_weight": {"temp": None, "dp": 0},
    }
    assert edited().known == [idc.Known("temp", "steam", sign=1), idc.Known("dp", "feed", gain=0)]


def test_the_record_chooses_the_outputs_if_the_file_asks_nothing_of_any(edited):
    bare = edited("setpoint = 1\n", "", ', setpoint = "ns=2;s=temp.sp"', "", "max = 5\nrank = 1\n", "")
    assert "output_weight" not in bare.settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_reads_the_same(edited, encoding):
    assert edited(TEXT, TEXT.replace("\n", "\r\n"), encoding=encoding) == edited()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_move", "maxmove", "signals.steam.maxmove is not a known key. Did you mean 'max_move'"),
        ("rank = 1", "safe = 1", "signals.dp.safe is not a known key"),
        ("max = 5", 'max = "5"', "signals.dp.max is wrong. Input should be a valid number"),
        ("max = 5", "max = nan", "signals.dp.max is wrong"),
        ("max = 5", "max = true", "signals.dp.max is wrong"),
        ("min = -3", "min = 4", "signals.steam is wrong: its min of 4 is above its max of 3"),
        ("safe = 0", "safe = 9", "signals.steam is wrong: its safe of 9 is outside"),
        ("safe = 0", "target = 1", "signals.steam is wrong: target and target_weight go together"),
        ("rank = 1", "zone = 1", "signals.dp is wrong: a zone or a reference_time needs a setpoint"),
        ("[-50, 50]", "[50, -50]", "signals.temp.valid is wrong: write"),
        ("[-50, 50]", '[0, "x"]', "signals.temp.valid is wrong"),
        ('role = "ignored"', 'role = "MV"', """signals."row count".role is 'MV'. Choose from"""),
        ('role = "disturbance"', "", "signals.feed.role is missing"),
        ("known.steam", "known.Steam", "signals.temp.known.Steam names no input or disturbance. Did you mean 'steam'"),
        ("sign = 1", "sing = 1", "signals.temp.known.steam.sing is not a known key. Did you mean 'sign'"),
        ("sign = 1", "sign = 2", "signals.temp.known.steam: .* sign must be"),
        ("active =", "activ =", "signals.dp.tags.activ is not a known key. Did you mean 'active'"),
        ('value = "ns=2;s=gas"', "value = 3", "signals.gas.tags.value is wrong"),
        ("endpoint =", "# ", "opcua.endpoint is missing"),
        ("[controller]", "[control]", "control is not a known key. Did you mean 'controller'"),
        ('time = "time"', "time = 1.5", "record.time is wrong"),
        ("format_version = 1", "format_version = 2", "Upgrade idcontrol"),
        ("horizon = 20", "horizon = __import__('os')", "not valid TOML"),
    ],
)
def test_an_error_names_the_key(edited, old, new, message):
    with pytest.raises(idc.FormatError, match=message):
        edited(old, new)


def test_a_record_is_arranged_by_name_and_loses_only_what_is_said(edited):
    values = np.arange(7.0) + np.arange(20)[:, None] / 100
    values[3, 0] = 60
    names = ["Temp (°C)", "gas", "row count", "feed", "spare", "dp", "steam"]
    with pytest.warns(idc.IdcontrolWarning) as doubts:
        record = edited().arranged(idc.Data(None, values, output_names=names, check=False))
    assert (record.input_names, record.output_names) == (("steam", "gas", "feed"), ("temp", "dp"))
    assert [*record.u[0], *record.y[0]] == [6, 1, 3, 0, 5] and np.flatnonzero(np.isnan(record.y)).tolist() == [6]
    assert len(doubts) == 2 and "no table for 'spare'" in str(doubts[0].message)


def controller():
    objective = idc.Objective(20, None, [0, 1], [7, 1], -9, 9, [0.1, 1], y_min=[-4, None], y_max=8)
    return idc.MPC(MODEL, objective, measured=["feed"])


def test_a_controller_takes_the_stated_limits_and_prices_and_keeps_the_rest(edited):
    sized = commissioned(controller(), edited("valid = [-50, 50]", "")).formulation.sized
    assert [values.tolist() for values in (sized.u_min, sized.du_max, sized.u_price, sized.y_min, sized.y_max)] == [
        [-2, -3],
        [0.1, 0.5],
        [0, 1],
        [-4, -np.inf],
        [5, 8],
    ]


def test_a_changed_weight_is_named_and_not_taken_into_service(edited):
    with pytest.warns(idc.IdcontrolWarning, match="tuning in controller.horizon, signals.gas.move_weight. The tuning"):
        mpc = commissioned(controller(), edited("valid = [-50, 50]", "", "weight = 7", "weight = 0", "= 20", "= 9"))
    assert mpc.objective.move_weight == [7, 1] and mpc.objective.horizon == 20


def test_a_price_does_not_move_an_input_that_the_design_holds(tmp_path):
    design = idc.load_design(SAMPLES / "design-4.json")
    (u,), (y,), file = design.model.input_names, design.model.output_names, tmp_path / "unit.toml"
    tables = f"{y} = {{ role = 'output' }}\n{u} = {{ role = 'input', min = -9, max = 9, max_move = 1, price = 1 }}"
    file.write_text(f"format_version = 1\n[signals]\n{tables}")
    free, held = (commissioned(replace(design, held=names), read_application(file)) for names in ([], [u]))
    assert free.step(design.model.y_op, np.nan) < design.model.u_op == held.step(design.model.y_op, np.nan)


def test_a_limit_for_a_signal_that_the_controller_lacks_is_refused(edited):
    with pytest.raises(idc.ArgumentError, match=r"signals\.Gas is no input of this controller\. Did you mean 'gas'"):
        commissioned(controller(), edited("valid = [-50, 50]", "", "signals.gas", "signals.Gas"))
