"""What an operator sets while the controller runs, and inputs that the plant takes away."""

import os

import numpy as np
import pandas as pd
import pytest
from operated_units import LIVE, MODEL, Unit, controller, model, raised

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def test_a_lowered_limit_is_reached_at_the_rate_limit_and_the_other_input_makes_up(tmp_path):
    unit, log = Unit(lambda k: {"cheap max": 3 if k < 20 else 0.4}), tmp_path / "log.csv"
    result = idc.run(controller(), unit, [1, 0], samples=100, log=log, **LIVE)
    assert unit["cheap"][21:27] == pytest.approx([0.9, 0.8, 0.7, 0.6, 0.5, 0.4], abs=0.03)
    assert unit["cheap"][28:].max() <= 0.4 and np.abs(np.diff(unit["cheap"])).max() <= 0.1 + 1e-12 and not result.alarms
    last = pd.read_csv(log).iloc[-1]
    targets = last[["cheap target", "dear target", "temp target", "dp target", "temp predicted", "cheap max"]]
    assert list(targets) == pytest.approx([0.4, 0.6 / 0.8, 1, 0.3 * 0.4 + 0.1 * 0.75, 1, 0.4], abs=0.02)
    assert last["active limits"] == "cheap max" and np.isnan(last["dp setpoint"])
    shown = unit.shown[-1]
    assert (shown["cheap active"], shown["dear active"], len(shown["temp predicted"])) == (1, 0, 25)


def test_an_outputs_limit_is_kept_where_the_objective_has_none():
    idc.run(controller(y_max=None), unit := Unit(lambda k: {"dp max": 0.2}), [1, 0], samples=100, **LIVE)
    assert unit.rows[-1][:2] == pytest.approx([1, 0.2], abs=0.02)


def test_the_plant_cannot_widen_the_engineering_limits():
    unit = Unit(lambda k: {"cheap max": 50, "dear max": np.inf, "dp max": 9})
    result = idc.run(controller(y_max=[None, 1.1]), unit, [9, 0], samples=100, **LIVE)
    assert unit["cheap"].max() <= 3 and unit["dear"].max() <= 3 and unit["dp"][-1] == pytest.approx(1.1, abs=0.02)
    assert sorted(raised(result)) == [("limit", "cheap max"), ("limit", "dp max")]


@pytest.mark.parametrize(
    "value", [np.nan, None, "Bad", -9999, 9999.0, -np.inf, -1, 0.1, [], [0.7, np.nan], [[0.7]]], ids=str
)
def test_a_limit_that_cannot_be_used_leaves_the_last_one_in_force(value):
    unit = Unit(lambda k: {"cheap min": 0.2, "cheap max": 0.7 if k < 40 else value})
    result = idc.run(controller(), unit, [1, 0], samples=60, **LIVE)
    assert unit["cheap"][30:] == pytest.approx(0.7, abs=0.03) and unit["cheap"][30:].max() <= 0.7
    assert ("bad status", "cheap max") in raised(result) and len(unit.beats) == 60


def test_an_input_waits_for_its_first_sound_limit():
    idc.run(controller(), unit := Unit(lambda k: {"cheap max": np.nan if k < 30 else 3}), [2, 0], samples=120, **LIVE)
    assert ["cheap" in inputs for inputs in unit.writes] == [False] * 30 + [True] * 90
    assert unit["temp"][29] == pytest.approx(2, abs=0.1) and unit["cheap"][-1] == pytest.approx(2, abs=0.1)


def test_a_signal_whose_name_ends_like_a_limit_is_no_limit():
    plant = MODEL.replace(output_names=["temp", "cheap max"])
    idc.run(controller(plant), unit := Unit(lambda k: {"cheap max": 0.3}), [1, 0], samples=20, **LIVE)
    assert unit["cheap"].min() > 0.9


def test_an_input_that_is_switched_off_is_not_written_and_returns_from_where_it_was_left():
    def valves(k, written, before):
        return [0.5 if 30 <= k <= 90 else before[0] if 20 < k < 30 else written[0], written[1]]

    unit, mpc = Unit(lambda k: {"cheap enabled": not 20 <= k < 90}, valves), controller()
    result = idc.run(mpc, unit, [1, 0], samples=180, **LIVE)
    assert ["cheap" in inputs for inputs in unit.writes] == [not 20 <= k < 90 for k in range(180)]
    assert [unit.shown[89][f"{name} target"] for name in ("temp", "cheap", "dear")] == pytest.approx(
        [1, 0.5, 0.625], abs=0.02
    )
    assert abs(unit.writes[90]["cheap"] - 0.5) <= 0.1 + 1e-12 and np.abs(unit["temp"][60:] - 1).max() < 0.05
    assert unit["cheap"][-1] == pytest.approx(1, abs=0.05) and not result.alarms and mpc.manual == ()


def test_an_input_that_comes_back_far_outside_its_limits_waits_for_the_operator():
    unit = Unit(lambda k: {"cheap enabled": not 5 <= k < 20}, lambda k, u, _: [3.5 if k > 8 else u[0], u[1]])
    result = idc.run(controller(), unit, [1, 0], samples=30, **LIVE)
    assert not any("cheap" in inputs for inputs in unit.writes[5:])
    assert [(alarm.kind, alarm.sample) for alarm in result.alarms] == [("outside", 20)]


def test_the_heartbeat_goes_on_while_every_input_is_off_and_stops_while_a_critical_one_is(tmp_path):
    unit, log = Unit(lambda k: {"cheap enabled": k >= 10, "dear enabled": k >= 5}), tmp_path / "log.csv"
    idc.run(controller(), unit, [2, 0], samples=15, critical=["cheap"], safe={"cheap": 1}, log=log, **LIVE)
    rows = pd.read_csv(log)
    assert list(rows["mode"][:15]) == ["shadow"] * 5 + ["handed back"] * 5 + ["control"] * 5
    assert unit.beats == [*range(5), *range(10, 15)] and not any(unit.writes[:10])
    assert rows["cheap asked"][2] == pytest.approx(1.1)


def test_an_output_that_is_switched_off_has_no_say_until_it_is_back():
    def says(k):
        return {"dp enabled": False, "dp": 77.0} if 60 <= k < 130 else {}

    unit, mpc = Unit(says), controller(y_max=[None, 0.2])
    result = idc.run(mpc, unit, [1, 0], samples=200, **LIVE)
    assert unit["dp"][[59, 129, 199]] == pytest.approx([0.2, 0.3, 0.2], abs=0.02) and not result.alarms
    assert mpc.out_of_service == ()


def test_there_is_no_control_while_the_last_controlled_output_is_off():
    result = idc.run(controller(), unit := Unit(lambda k: {"temp enabled": k < 10}), [1, 0], samples=20, **LIVE)
    assert (
        unit.beats == list(range(10))
        and not any(unit.writes[10:])
        and "switched off 'temp'" in result.alarms[0].message
    )


def test_a_disturbance_that_is_switched_on_again_is_no_step():
    unit = Unit(lambda k: setattr(unit, "feed", 1.0 * (k >= 20)) or {"feed enabled": not 10 <= k < 100})
    result = idc.run(controller(), unit, [1, 0], samples=140, **LIVE)
    assert np.abs(unit["temp"][90:] - 1).max() < 0.04 and not result.alarms


@pytest.mark.parametrize("late", [0, 10])
def test_a_readback_that_is_believed_later_than_the_others_is_no_step(late):
    elsewhere, unit = (
        MODEL.replace(u_op=[2, 0, 0], y_op=[2, 0.6]),
        Unit(lambda k: {"cheap": np.nan} if k < late else {}),
    )
    idc.run(controller(elsewhere), unit, [1, 0], samples=40, **LIVE)
    assert unit["temp"] == pytest.approx(1, abs=0.05) and "cheap" in unit.writes[late + 1]


def stays(first, last=np.inf):
    return lambda k, written, before: [before[0] if first < k < last else written[0], written[1]]


@pytest.mark.parametrize("seed", range(10))
def test_an_input_that_the_plant_takes_to_manual_unannounced_is_made_up_for_and_taken_back(seed):
    unit = Unit(valves=stays(20, 150), load=lambda k: np.interp(k, [30, 40], [0, -0.5]), seed=seed)
    result = idc.run(controller(), unit, [1, 0], samples=240, **LIVE)
    assert np.abs(unit["temp"][80:] - 1).max() < 0.1 and ("stopped", "cheap") in raised(result)
    targets = [unit.shown[149][f"{name} target"] for name in ("temp", "cheap", "dear")]
    assert targets == pytest.approx([1, unit["cheap"][149], unit["dear"][149]], abs=0.04)
    assert unit["cheap"][150] - unit["cheap"][149] < 0.16 and unit["cheap"][-1] == pytest.approx(1.5, abs=0.06)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("readback", [0.0, 1.0])
def test_a_readback_that_has_failed_takes_no_working_input_away(readback, seed):
    unit = Unit(lambda k: {"cheap": readback} if k > 20 else {}, load=lambda k: -0.5 * (k > 30), seed=seed)
    result = idc.run(controller(), unit, [1, 0], samples=120, **LIVE)
    assert unit["cheap"][-1] == pytest.approx(1.5, abs=0.06) and raised(result) == [("stuck", "cheap")]


@pytest.mark.parametrize("seed", range(10))
def test_a_stop_that_a_load_has_mimicked_behind_a_frozen_readback_is_lifted(seed):
    unit = Unit(lambda k: {"cheap": 1.0}, lambda k, u, _: u - [np.interp(k, [10, 25], [0, 0.8]), 0], seed=seed)
    result = idc.run(controller(), unit, [1, 0], samples=110, **LIVE)
    assert [alarm.cleared for alarm in result.alarms if alarm.kind == "stopped"] == [False, True]
    assert unit.written[0] == pytest.approx(1.8, abs=0.06) and np.abs(unit["temp"][75:] - 1).max() < 0.1


def test_a_valve_at_the_end_of_its_travel_is_still_used_the_other_way():
    unit = Unit(valves=lambda k, written, _: np.minimum(written, 1.2), load=lambda k: -0.6 if 10 < k < 110 else 0.4)
    idc.run(controller(), unit, [1, 0], samples=200, **LIVE)
    assert unit["cheap written"][70:110].max() < 1.4 and unit["temp"][109] == pytest.approx(1, abs=0.03)
    assert [unit[name][-1] for name in ("temp", "cheap", "dear")] == pytest.approx([1, 0.6, 0], abs=0.05)


def test_no_write_follows_a_valve_that_someone_else_has_moved():
    unit = Unit(valves=lambda k, written, _: [0.2 if k > 20 else written[0], written[1]])
    idc.run(mpc := controller(), unit, [1, 0], samples=120, **LIVE)
    assert unit["cheap written"].min() > 0.9 and unit["temp"][-1] == pytest.approx(1, abs=0.03) and mpc.manual == ()
    assert [unit.shown[-1][f"{name} target"] for name in ("cheap", "dear")] == pytest.approx([0.2, 1], abs=0.04)


def moves_of_step(samples, arguments, **settings):
    """The inputs of a plain loop on the same noise, whose `step` takes `arguments(k)`."""
    unit, mpc = Unit(), controller(**settings).supervise()
    for k in range(samples):
        y = {name: value for name, value in unit.read().items() if name in MODEL.output_names}
        given = {"setpoint": [1, 0], "disturbance": 0.0} | arguments(k)
        if not k:
            mpc.start(y, [1, 0], 0.0, applied=[1, 0])
        unit.write(dict(zip(mpc.input_names, mpc.step(y, **given), strict=True)))
    return np.array(unit.rows)[:, 2:4]


RISE = np.repeat([1.0, 1.6], [30, 60])
TARIFF = np.column_stack([np.repeat([0.01, 0.2], [30, 60]), np.full(90, 0.05)])


@pytest.mark.parametrize(
    ("says", "options", "arguments"),
    [
        (
            lambda k: {"temp setpoint": RISE[k + 1 :]},
            {"setpoint": None},
            lambda k: {"setpoint": np.outer(RISE[k + 1 :], [1, 0])},
        ),
        (lambda k: {}, {"setpoint": np.outer(RISE, [1, 0])}, lambda k: {"setpoint": np.outer(RISE[k + 1 :], [1, 0])}),
        (lambda k: {"feed": list(RISE[k:] - 1)}, {}, lambda k: {"disturbance": RISE[k:] - 1}),
        (lambda k: {"temp min": RISE[k + 1 :]}, {}, lambda k: {"schedule": {"y_min": {"temp": RISE[k + 1 :]}}}),
        (
            lambda k: {},
            {"schedule": {"y_min": {"temp": RISE}}},
            lambda k: {"schedule": {"y_min": {"temp": RISE[k + 1 :]}}},
        ),
        (
            lambda k: {},
            {"schedule": lambda k: {"u_price": TARIFF[k:]}},
            lambda k: {"schedule": {"u_price": TARIFF[k:]}},
        ),
    ],
    ids=["plant's setpoints", "caller's setpoints", "forecast", "plant's limit", "caller's limit", "prices"],
)
def test_rows_reach_the_controller_as_they_would_through_step(says, options, arguments):
    result = idc.run(controller(), unit := Unit(says), **{"setpoint": [1, 0]} | options, samples=30, **LIVE)
    expected, plain = moves_of_step(30, arguments), moves_of_step(30, lambda k: {})
    assert np.array(unit.rows)[:, 2:4] == pytest.approx(expected, abs=1e-4) and not result.alarms
    assert np.abs(expected - plain).max() > 0.1


def test_a_schedule_from_the_plant_goes_on_while_it_cannot_be_read():
    sound, failing = (
        Unit(lambda k: {"temp min": RISE[k + 1 :]}),
        Unit(lambda k: {"temp min": RISE[k + 1 :] if k < 12 else None}),
    )
    for unit in (sound, failing):
        idc.run(controller(), unit, [1, 0], samples=40, **LIVE)
    assert failing["cheap"] == pytest.approx(sound["cheap"], abs=1e-6)


def test_the_operators_limit_wins_over_the_callers_schedule():
    unit = Unit(lambda k: {"cheap max": 0.5})
    idc.run(controller(), unit, [1, 0], schedule={"u_min": {"cheap": 0.8}, "u_max": {"dear": 0.2}}, samples=40, **LIVE)
    assert unit.rows[-1][2:4] == pytest.approx([0.5, 0.2], abs=0.01)


@pytest.mark.parametrize(("value", "valid"), [(-9999, None), ("Bad", None), (60, {"feed": (-5, 5)})])
def test_a_bad_value_in_a_forecast_moves_nothing(value, valid):
    mpc = idc.MPC(MODEL, controller().objective, measured=["feed"], valid=valid)
    idc.run(mpc, unit := Unit(lambda k: {"feed": [0, 0, 0, value, 0]}), [1, 0], samples=20, **LIVE)
    assert unit["cheap"] == pytest.approx(1, abs=0.05) and len(unit.beats) == 20


def test_every_write_keeps_to_the_levels_also_in_a_test():
    mpc, test = controller(du_max=None, u_levels={"dear": [0, (0.6, 3)]}), np.tile([[1, 0.2], [1, 0.4]], (5, 1))
    idc.run(mpc, unit := Unit(), [1, 0], test=test, samples=10, **LIVE)
    assert [inputs["dear"] for inputs in unit.writes] == [0, 0.6] * 5
    with pytest.raises(idc.ArgumentError, match="between its levels"):
        idc.run(mpc, Unit(), safe={"dear": 0.3}, **LIVE)


APPLICATION = """format_version = 1
controller.period = 0
signals.temp = { role = "output", setpoint = 1.5 }
signals.dp = { role = "output", critical = true }
signals.cheap = { role = "input", max = 1.2, safe = 0.9 }
"""


def test_an_application_gives_limits_setpoints_and_the_hand_back(tmp_path):
    (file := tmp_path / "unit.toml").write_text(APPLICATION)
    unit, options = Unit(lambda k: {"dp": np.nan} if k == 5 else {}), {"application": file, "state": tmp_path / "state"}
    idc.run(controller(), unit, samples=80, write=True, **options)
    assert unit.rows[79][:3:2] == pytest.approx([1.5, 1.2], abs=0.03) and 5 not in unit.beats and unit.written[0] == 0.9
    file.write_text(APPLICATION.replace("1.5", "1.1"))
    idc.run(controller(), unit, samples=60, write=True, safe={"cheap": 1.1}, **options)
    assert unit["temp"][-1] == pytest.approx(1.1, abs=0.03) and unit.written[0] == 1.1


def replaced_at(sample, path, write):
    def says(k):
        if k == sample:
            write(draft := path.with_suffix(".new"))
            os.replace(draft, path)
        return {"cheap max": 2.5, "dear enabled": False}

    return says


def test_a_new_controller_takes_over_with_no_bump_and_with_what_the_operator_has_set(tmp_path):
    aged, path, state = model(cheap=0.5), tmp_path / "live.json", tmp_path / "state"
    controller().save(path)
    unit = Unit(replaced_at(150, path, controller(aged).save), plant=aged)
    result = idc.run(path, unit, lambda k: [1 + (k > 200), 0], samples=260, reload=True, state=state, **LIVE)
    assert np.abs(unit["cheap"][140:200] - 2).max() < 0.06 and len(unit.beats) == 260 and not result.alarms
    assert unit["cheap"].max() == 2.5 and not any("dear" in inputs for inputs in unit.writes)
    # The old model would expect twice the rise from the half unit that is left.
    assert unit.shown[201]["temp target"] == pytest.approx(1.25, abs=0.03)
    assert idc.run(path, unit, samples=1, state=state, **LIVE).writes == 1


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: path.write_text('{"format": "idcontrol contr'), "truncated"),
        (controller(MODEL.replace(output_names=["T", "dp"])).save, "signals"),
        (controller(MODEL.replace(dt=2)).save, "sample time"),
        (controller(u_min=1).save, "safe value"),
    ],
)
def test_a_replacement_that_cannot_serve_leaves_the_present_controller_in_charge(write, words, tmp_path):
    controller().save(path := tmp_path / "live.json")
    unit = Unit(replaced_at(5, path, write))
    result = idc.run(path, unit, [1.5, 0], samples=60, reload=True, safe={"cheap": 0.5}, **LIVE)
    assert raised(result)[0] == ("design", None) and words in result.alarms[0].message
    assert len(unit.beats) == 60 and unit["temp"][59] == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize(("old", "new", "cheap"), [("max = 1.2", "max = 1.4", 1.4), ("1.5 }", "1.1 }", 1.2)])
def test_a_reload_takes_new_limits_from_the_application_and_refuses_what_needs_a_new_run(old, new, cheap, tmp_path):
    controller().save(path := tmp_path / "live.json")
    (file := tmp_path / "unit.toml").write_text(APPLICATION)
    unit = Unit(
        replaced_at(5, path, lambda draft: (file.write_text(APPLICATION.replace(old, new)), controller().save(draft)))
    )
    result = idc.run(path, unit, samples=40, write=True, reload=True, application=file)
    assert unit["cheap"][39] == pytest.approx(cheap) and (("design", None) in raised(result)) == (cheap == 1.2)


@pytest.mark.parametrize("seed", range(10))
def test_no_sensor_is_blamed_for_moves_that_the_readback_does_not_confirm(seed):
    unit = Unit(
        valves=lambda k, written, before: before if k > 20 else written, load=lambda k: -0.5 * (k > 30), seed=seed
    )
    result = idc.run(controller(), unit, [1, 0], samples=70, **LIVE)
    assert {signal for _, signal in raised(result)} <= {"cheap", "dear"} and ("stopped", "cheap") in raised(result)


def test_a_sensor_that_ignores_confirmed_moves_is_still_dropped():
    noise = np.random.default_rng(0).normal(0.5, 0.01, 70)
    result = idc.run(controller(), Unit(lambda k: {"temp": noise[k]} if k > 30 else {}), [1, 0], samples=70, **LIVE)
    assert raised(result)[0] == ("failed", "temp")


def test_a_schedule_that_fails_does_not_keep_an_input_from_its_safe_value():
    with pytest.raises(IndexError):
        idc.run(
            controller(),
            unit := Unit(lambda k: {"cheap min": 0.9}),
            schedule=([None] * 5).__getitem__,
            safe={"cheap": 0.5},
            **LIVE,
        )
    assert unit.written[0] == 0.5
