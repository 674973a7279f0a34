import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from aged_units import Element, Unit

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")

UNIT = Unit(
    {
        (0, 0): Element(1.5, 10, 1, 3),
        (0, 1): Element(0.8, 14, 1, 5),
        (1, 0): Element(-0.6, 8, 1, 2),
        (1, 1): Element(1.2, 12, 1, 4),
    },
    (2, 2),
)
LEVEL = replace(UNIT, elements=UNIT.elements | {(1, 0): Element(-0.6, 0, 1, 2), (1, 1): Element(1.2, 0, 1, 4)})


@cache
def designed(level=False):
    unit = LEVEL if level else UNIT
    return idc.design(unit.test(0, 500), unit.objective)


def logged(unit, design=None, seed=0, **options):
    return unit.log((design or designed()).controller(supervised=False), seed, **{"samples": 900} | options)


def responses(item):
    return (item.system().to_model(1.0) if isinstance(item, Unit) else item.model).step_response(80)


def changed(design):
    return list(zip(design.changes["output"], design.changes["input"], strict=True))


@pytest.mark.parametrize("factors", [{"gain": 0.5}, {"delay": 3}, {"lag": 2.5}], ids=str)
def test_a_saved_design_gets_the_pair_that_changed_and_keeps_the_others(factors, tmp_path):
    designed().save(tmp_path / "design.json")
    old, aged = idc.load_design(tmp_path / "design.json"), UNIT.aged((0, 1), **factors)
    new = old.update(logged(aged))
    assert changed(new) == [("y1", "u2")] and new.next_experiment is None
    assert responses(new)[:, 0, 1] == pytest.approx(responses(aged)[:, 0, 1], abs=0.1)
    others = np.array([[True, False], [True, True]])
    assert responses(new)[:, others] == pytest.approx(responses(old)[:, others], abs=1e-7)
    for edge in ("step_low", "step_high"):
        before, after = (np.array(design.details[edge])[:40, others] for design in (old, new))
        assert after == pytest.approx(before, abs=1e-7)
    row = new.changes.iloc[0]
    assert row["new_gain"] / row["old_gain"] == pytest.approx(factors.get("gain", 1), abs=0.15)
    new.save(tmp_path / "new.json")
    assert idc.load_design(tmp_path / "new.json").changes.equals(new.changes)


def cost(mpc, unit):
    plant = idc.Plant(idc.TransferMatrix(unit.system().plant), 1.0, sensor_noise=0.03)
    trial = idc.Trial([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]], hold=120)
    return idc.simulate_loop(mpc, plant, trial, objective=unit.objective).cost


@pytest.mark.parametrize("level", [False, True])
def test_the_updated_loop_costs_about_what_the_true_model_would(level):
    unit, old = LEVEL if level else UNIT, designed(level)
    aged = unit.aged((1, 1), gain=0.5, delay=4)
    new = old.update(logged(aged, old))
    assert changed(new) == [("y2", "u2")] and not new.instability
    best = cost(aged.controller(), aged)
    assert cost(new.controller(supervised=False), aged) < 1.04 * best < cost(old.controller(supervised=False), aged)


def test_a_sound_design_stays_as_it_is_and_a_second_update_finds_nothing_more():
    old, aged = designed(), UNIT.aged((0, 0), gain=0.5)
    same = old.update(logged(UNIT))
    assert same.changes.empty and same.model is old.model and "no change" in repr(same)
    new = old.update(logged(aged))
    again = new.update(logged(aged, new, seed=1))
    assert changed(new) == [("y1", "u1")] and again.changes.empty and "times the model's" not in repr(again)


def test_a_quiet_log_gets_a_test_that_keeps_the_limits_and_settles_the_matter():
    limits = {"u_min": -0.6, "u_max": 0.6, "du_max": 0.2, "y_min": -0.5, "y_max": 0.5}
    old, aged = replace(designed(), objective=replace(designed().objective, **limits)), UNIT.aged((0, 0), gain=0.5)
    waiting = old.update(logged(aged, old, test=0))
    test = waiting.next_experiment
    assert waiting.changes.empty and test.closed_loop and "cannot judge" in " ".join(waiting.doubts)
    assert np.abs(np.diff(test.u, axis=0, prepend=0, append=0)).max() <= 0.1 + 1e-12
    log = logged(aged, old, test=test.u, samples=test.samples)
    assert np.abs(log.u).max() < 0.6 and np.abs(log.y).max() < 0.5
    new = waiting.update(log)
    assert changed(new) == [("y1", "u1")] and new.objective.u_max == 0.6


def test_a_pair_of_a_saved_design_changes_as_it_does_in_memory(tmp_path):
    known, limits = [idc.Known("y1", "u1", sign=1)], {"u_max": pd.DataFrame({"u2": [3, 2], "u1": [3, 0.6]})}
    trial = idc.Trial([[0, 0], [1, 0]], 60, loads=[idc.Load("u1", 90, 0.2)], schedule=limits)
    best = idc.design(UNIT.test(1, 300), UNIT.objective, trial, known=known)
    best.save(tmp_path / "design.json")
    given = "y1", "u2", idc.Transfer.lags(-1, 5, delay=2)
    first, second = best.with_pair(*given), idc.load_design(tmp_path / "design.json").with_pair(*given)
    assert second.model.gain[0, 1] == pytest.approx(-1) and repr(first) == repr(second)
    assert second.cost_interval == pytest.approx(first.cost_interval) and first.cost_interval != best.cost_interval


def test_an_older_or_damaged_file_is_refused_with_the_remedy(tmp_path):
    with pytest.raises(idc.ArgumentError, match="earlier release"):
        idc.load_design(Path(__file__).parents[1] / "samples" / "design-3.json").update(logged(UNIT))
    designed().save(path := tmp_path / "design.json")
    text = json.dumps(json.loads(path.read_text()))
    for damaged in (text.replace('"class": "Block"', '"class": "eval"'), text.replace('"array": "eA', '"array": "xx')):
        path.write_text(damaged)
        with pytest.raises(idc.FormatError, match="damaged"):
            idc.load_design(path)
