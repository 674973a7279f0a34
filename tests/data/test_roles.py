"""`inspect` finds the roles of columns where a log shows them, and otherwise asks."""

import control
import numpy as np
import pandas as pd
import pytest
from drawn_logs import RECORDS, draw_log, verdict
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.data.roles.links import granger
from idcontrol.data.roles.names import ROLES, name_odds
from idcontrol.data.roles.swapped import controller_for_plant

pytestmark = pytest.mark.filterwarnings("error")


def roles(found):
    return found.table["role"].where(found.table["sure"], "unsure").tolist()


def loop_log(seed, rows=900):
    """A PI loop that python-control simulates, so that it shares no code with the logs that fitted the weights."""
    rng, time = np.random.default_rng(seed), np.arange(float(rows))
    lag, gain = rng.uniform(10, 30), rng.uniform(0.5, 3)
    plant = control.c2d(control.tf(gain, np.polymul([lag, 1], [lag / 5, 1])), 1)
    law = control.c2d(control.tf([lag, 1], [lag * gain, 0]), 1, "tustin")
    r, noise = np.repeat(rng.uniform(-5, 5, rows // 150), 150), 0.03 * rng.normal(size=rows)
    u = control.forced_response(control.feedback(law, plant), time, r - noise).outputs
    y = control.forced_response(plant, time, u).outputs + noise
    return np.column_stack([time, 60 + r, 60 + y, 40 + u]).round(3)


def step_log(seed, rows=600):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(20, 80, 12), rows // 12)
    pole = np.exp(-rng.uniform(50, 100) / rows)
    return u, 5 + lfilter([0, 0, 1 - pole], [1, -pole], u - u[0]) / 10 + 0.02 * rng.normal(size=rows)


@pytest.mark.parametrize("names", [["SP", "PV", "OP"], ["a", "b", "c"], ["Setpoint", "Input", "Output"]])
@pytest.mark.parametrize("seed", range(10))
def test_a_pid_log_gives_the_plant_and_not_the_controller(seed, names):
    found = idc.inspect(pd.DataFrame(loop_log(seed), columns=["time", *names]))
    assert roles(found) == ["setpoint", "output", "input"] and found.setpoints == {names[1]: names[0]}
    assert found.commands[1] == f"idcontrol design FILE --inputs {names[2]} --outputs {names[1]} --time time"


@pytest.mark.parametrize("seed", range(10))
def test_a_controller_in_the_place_of_the_plant_is_recognised(seed):
    _, r, y, u = loop_log(seed).T
    assert "Give 'y1' as the input and 'u2' as the output" in controller_for_plant(
        idc.Data(np.c_[r, y], u, check=False)
    )
    assert controller_for_plant(idc.Data(np.c_[r, u], y, check=False)) is None


def test_design_refuses_a_controller_in_the_place_of_the_plant():
    _, r, y, u = loop_log(0).T
    with pytest.raises(idc.ArgumentError, match="describe that controller and not the plant"):
        idc.design(idc.Data(np.c_[r, y], u, check=False))


def test_a_logged_control_error_is_neither_input_nor_output():
    frame = pd.DataFrame(loop_log(0), columns=["time", "a", "b", "c"]).eval("d = a - b")
    assert roles(idc.inspect(frame)) == ["setpoint", "output", "input", "other"]


@pytest.mark.parametrize("seed", range(10))
def test_a_clear_record_outweighs_misleading_names_in_any_order_and_units(seed):
    u, y = step_log(seed)
    assert roles(idc.inspect(pd.DataFrame({"temperature": u, "valve": y}))) == ["input", "output"]
    assert roles(idc.inspect(pd.DataFrame({"input": 1e-7 * y, "output": 3e9 - 1e6 * u}))) == ["output", "input"]


@pytest.mark.parametrize("seed", range(10))
def test_unrelated_signals_get_a_question_and_no_command(seed):
    walks = np.random.default_rng(seed).normal(size=(500, 3)).cumsum(axis=0)
    found = idc.inspect(pd.DataFrame(walks, columns=list("abc")), dt=2)
    assert not found.sure and found.commands == [] and found.keys("input") == []
    assert "Which columns" in found.notes[-1] and found.notes[-1].endswith("--inputs INPUTS --outputs OUTPUTS --dt 2")


def test_no_clock_becomes_an_input_and_an_uneven_first_one_is_the_time():
    (u, y), rng = step_log(0), np.random.default_rng(0)
    clocks = {"input": np.arange(600) // 4 % 60, "u": np.arange(600.0) * 3, "valve": rng.uniform(0, 2, 600).cumsum()}
    frame = pd.DataFrame({"a": rng.uniform(0.7, 1.3, 600).cumsum(), "b": u, "c": y})
    assert idc.inspect(frame).options == {"time": "a"}
    found = idc.inspect(frame.assign(a=np.arange(600), **clocks))
    assert roles(found) == ["input", "output", "counter", "counter", "counter"]


def test_the_weather_is_fed_forward():
    (u, y), rng = step_log(1), np.random.default_rng(1)
    weather = lfilter([0.1], [1, -1.9, 0.9025], rng.normal(size=600))
    y += lfilter([0, 0.05], [1, -0.9], weather)
    found = idc.inspect(pd.DataFrame({"outdoor temp": weather, "heater": u, "room": y}))
    assert found.commands[1].endswith('--inputs "heater,outdoor temp" --outputs room --measured "outdoor temp"')


def test_a_long_record_is_judged_by_all_its_rows_and_a_very_wide_one_is_unsure():
    u, y = step_log(2, 120_000)
    u, y = np.append(np.full(30_000, u[0]), u), np.append(np.full(30_000, 5.0), y)
    assert roles(idc.inspect(pd.DataFrame({"a": u, "b": y}))) == ["input", "output"]
    wide = idc.inspect(pd.DataFrame(np.column_stack([step_log(k)[part] for part in (0, 1) for k in range(35)])))
    assert not wide.table["sure"].any() and wide.commands == []
    assert np.mean(wide.table["role"] == ["input"] * 35 + ["output"] * 35) > 0.7


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("TIC-204.OP", "input"),
        ("TIC-204.PV", "output"),
        ("TIC-204.SP", "setpoint"),
        ("ValvePosition (%)", "input"),
        ("heater_temp", "output"),
        ("OutdoorAirTemp_°C", "disturbance"),
        ("Außentemperatur", "disturbance"),
        ("ch3 [W/m²]", "disturbance"),
        ("relay_status", "input"),
        ("pitch_error", "other"),
    ],
)
def test_what_a_name_says(name, role):
    assert ROLES[name_odds([name]).argmax()] == role


def test_granger_strength_is_that_of_two_least_squares_fits():
    unit = np.random.default_rng(0).normal(size=(20, 2))  # so short that the windows span the last three rows
    unit[1:, 1] += unit[:-1, 0]
    past = np.stack([unit[3 - lag : -lag] for lag in (1, 2, 3)], axis=2)
    own, both = (np.column_stack([np.ones(17), terms]) for terms in (past[:, 1], past.reshape(17, -1)))
    ratio = np.linalg.lstsq(own, unit[3:, 1])[1] / np.linalg.lstsq(both, unit[3:, 1])[1]
    alone, jointly, _ = granger(unit)
    assert [alone[0, 1], jointly[0, 1]] == pytest.approx([np.log1p(14 * np.log(ratio[0]) / 3)] * 2, rel=1e-4)


def test_the_weights_still_suit_the_clues():
    """The benchmark gives about 84 % and 1 %. These bounds are three standard errors off for 100 logs."""
    counts = pd.DataFrame(verdict(idc.inspect(log.frame), log.roles) for log in map(draw_log, range(100))).sum()
    assert counts["right and sure"] >= 73 and counts["wrong while sure"] <= 4


@pytest.mark.parametrize("file", RECORDS)
def test_no_measured_record_gets_a_wrong_role_and_planned_tests_are_sure(records, file):
    counts = verdict(idc.inspect(records / file), RECORDS[file])
    assert counts["wrong"] == counts["not moved"] == 0
    assert counts["right and sure"] or any(word in file for word in ("ballbeam", "industrial", "silverbox"))
