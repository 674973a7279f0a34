import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import idcontrol as idc
from idcontrol.cli.calls import parse_criterion, parse_method
from idcontrol.studies.shipped import shipped_scenarios

TEXTS = {name: path.read_text(encoding="utf-8") for name, path in shipped_scenarios().items()}


def load(folder, text):
    (folder / "edited.toml").write_text(text, encoding="utf-8")
    return idc.load_scenario(folder / "edited.toml")


@pytest.mark.parametrize(
    "name",
    [
        "astrom",
        "di-ruscio",
        "janiszowski",
        "recursive-report",
        "under-feedback",
        "wrong-delay",
        "criteria-paper",
        "quadruple-tank-nmp",
        "mattsson",
        "flexible-transmission",
        "population",
        "wide-law",
    ],
)
@pytest.mark.slow
def test_the_other_shipped_scenarios_run(name):
    table = idc.compare(name, runs=1, sweeps=idc.Sweeps()).table
    assert table["cost_ratio"][0] < 1.25


def test_the_flexible_transmission_has_the_published_model_and_20_db_of_noise():
    model, frequencies = idc.load_scenario("flexible-transmission").plant.true_model, np.linspace(0, np.pi / 0.05, 4000)
    z, response = np.exp(0.05j * frequencies), model.frequency_response(frequencies).ravel()
    published = np.polyval([0.28261, 0.50666], z) / np.polyval([1, -1.41833, 1.58939, -1.31608, 0.88642], z)
    np.testing.assert_allclose(response, published, rtol=1e-8)
    shaping = 1 + (model.C @ np.linalg.solve(z[:, None, None] * np.eye(4) - model.A, model.K[None])).ravel()
    noise = model.covariance.item() * np.mean(np.abs(shaping) ** 2)
    assert 1 + np.mean(np.abs(response) ** 2) / noise == pytest.approx(100, rel=0.02)


def test_a_file_and_a_script_give_the_same_numbers():
    structure, objective = idc.ARMAX(1, 1, 1, integrated=True), idc.Objective(15, move_weight=0.5)
    plant = idc.Plant(
        idc.TransferMatrix(idc.Transfer.lags(1, 1, 3, 5)),
        1,
        disturbances=[idc.Disturbance("y1", 0.01)],
        sensor_noise=0.05,
    )
    candidates = [idc.Candidate("too simple, matched", structure, idc.matched(objective))]
    script = idc.Scenario(
        "script", plant, idc.Experiment(1000, hold=8), objective, idc.Trial([0, 1, 0, -1, 1, 0], 100), candidates
    )
    file = idc.load_scenario("horizon-matching")
    file = replace(file, candidates=file.candidates[1:2], sweeps=idc.Sweeps())
    assert idc.compare(script, runs=2).table["cost"][0] == idc.compare(file, runs=2).table["cost"][0]


def test_a_saved_model_can_be_the_plant(tmp_path):
    idc.InnovationModel(0.5, 1, 1, 0, 0.2, 0.01, 1.0, y_op=3.0).save(tmp_path / "model.json")
    assert load(tmp_path, re.sub("state_space = .*", 'model = "model.json"', TEXTS["astrom"])).plant.y_op == [3.0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("move_weight", "move_wieght", r"objective\.move_wieght.*Did you mean 'move_weight'"),
        ("sensor_noise", "sensor_nose", r"plant\.sensor_nose.*Did you mean 'sensor_noise'"),
        ("horizon = 15", 'horizon = "15"', r"objective\.horizon.*integer"),
        ("horizon = 15", "horizon = 0", "objective: horizon"),
        ('"ARMAX"', '"ARMX"', r"candidates\[0\]\.structure\.type.*'ARMAX'"),
        (", nc = 1", "", r"candidates\[0\]\.structure\.nc is missing"),
        ('"matched"', '"mached"', "Did you mean 'matched'"),
        ("lags =", "lag =", r"plant\.transfer\[0\]\[0\]\.lag "),
        ("format_version = 1", "format_version = 3", "Upgrade"),
        ("format_version = 1", "", "format_version"),
        ("[trial]", "[trial", "not valid TOML"),
        ("runs = 16", "runs = 10_000_000", "limit"),
        ("samples = 1000", "samples = 10_000_000_000", "limit"),
    ],
)
def test_an_error_names_the_key(tmp_path, old, new, words):
    with pytest.raises(idc.IdcontrolError, match=words):
        load(tmp_path, TEXTS["horizon-matching"].replace(old, new, 1))


VALUES = [
    "0",
    "-1",
    "0.5",
    "3",
    "1e300",
    "1e-300",
    "nan",
    "inf",
    "true",
    '"x"',
    "[]",
    "[[]]",
    "[1, [2]]",
    "[1, 2]",
    "{}",
    "{ a = 1 }",
    "1979-05-27",
    "99999999999999999999",
]


@settings(max_examples=700, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(TEXTS)), st.integers(0, 10**6), st.sampled_from([*VALUES, None]))
@pytest.mark.slow
def test_a_mutated_file_gives_a_scenario_or_our_own_error(tmp_path_factory, name, place, value):
    text = TEXTS[name]
    found = list(
        re.finditer(r"(?m)^\w.*$" if value is None else r'-?\d+(\.\d+)?|"[^"]*"|\[[^\[\]=a-z]*\]|\{[^{}]*\}|true', text)
    )
    start, end = found[place % len(found)].span()
    try:
        scenario = load(tmp_path_factory.getbasetemp(), text[:start] + (value or "") + text[end:])
    except idc.IdcontrolError as error:
        assert len(str(error)) > 20
    else:
        assert scenario.candidates


def test_calls_on_the_command_line_are_parsed_and_never_run():
    assert parse_method("armax(2, 2, 1, delay=3, integrated=True)") == idc.ARMAX(2, 2, 1, 3, integrated=True)
    assert parse_method("LHLS(ARX(2, 2), 5)") == idc.LHLS(idc.ARX(2, 2), 5)
    assert parse_criterion("Simulation") == idc.Simulation()
    for text in ("print('hello')", "ARX(1 + 1, 2)", "ARX(1, 2, 3, 4)", "3", "ARX("):
        with pytest.raises(idc.IdcontrolError):
            parse_method(text)


def test_a_scenario_may_have_a_schedule_levels_and_no_setpoints(tmp_path):
    (tmp_path / "tariff.toml").write_text(
        """
        format_version = 2
        plant = {dt = 1.0, transfer = [[{gain = 2, lags = [8]}]], sensor_noise = 0.01}
        experiment = {samples = 200, hold = 5}
        objective = {horizon = 20, output_weight = 0, move_weight = 0.01, u_levels = {u1 = [0, [0.5, 3]]}}
        candidates = [{name = "ARMAX", structure = {type = "ARMAX", na = 1, nb = 1, nc = 1}}]
        trial = {hold = 10, preview = true, schedule = {u_price = [1, 4, 4], y_min = {y1 = [-inf, 1, 1]}}}
        """
    )
    row = idc.compare(tmp_path / "tariff.toml", runs=1).table.iloc[0]
    assert 0.5 < row["economic_cost"] < 4 * 0.5 * 2 / 3 and row["cost_ratio"] == pytest.approx(1, abs=0.1)
