"""A quality that is measured seldom and late, beside a temperature that follows the same load."""

import copy
from functools import cache

import numpy as np
import pytest
from rare_quality import RareQuality

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
PLANT = RareQuality(1.0, 8.0, 1.5, 15.0, 0.0, 20, 10, 0.02, 0.004, 0.03)
INFERRED = idc.ByOutput([idc.StateSpace(1, integrated=True), idc.Process(1, "integrator")], [["u1"], ["y1"]])


def cost(mpc, plant=PLANT, **options):
    return plant.run(lambda k, y: mpc.step(y, [0, 0], **options)[0], 2000, 3)[2]


@cache
def prompt_model():
    """Of a plant whose record has each result in the row in which it was sampled."""
    return idc.select(PLANT._replace(late=0).record(1)).best.model


def test_the_design_infers_the_quality_and_takes_no_held_value_as_fresh(tmp_path):
    best = idc.design(PLANT.record(0), PLANT.objective)
    assert cost(best.controller()) < 1.3 * PLANT.run(PLANT.kalman_loop(), 2000, 3)[2]
    assert best.pairs["gain"].tolist() == pytest.approx([1, 1.5], rel=0.05) and best.observer.intervals == (1, 20)
    best.save(tmp_path / "design.json")
    mpc, last = idc.load_design(tmp_path / "design.json").controller(supervised=False), np.zeros(2)

    def holding(k, y):
        np.copyto(last, y, where=~np.isnan(y))
        return mpc.step(last.copy(), [0, 0])[0]

    assert PLANT.run(holding, 2000, 3)[2] == pytest.approx(cost(best.controller(supervised=False)))


def test_an_output_is_the_source_of_another():
    data = idc.Data(*PLANT.run(lambda k, y: (-1) ** (k // 70), 1500, 0)[:2])
    model, rows = idc.fit(data, INFERRED).model, ~np.isnan(data.y[:, 1])
    by_hand = idc.fit(idc.Data(data.y[:, 0], data.y[:, 1]), INFERRED.structures[1]).model
    expected = by_hand.predict(idc.Data(data.y[:, 0], data.y[:, 1]))[rows][15:, 0]
    assert model.predict(data)[rows][15:, 1] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(idc.ArgumentError, match="depend on inputs alone"):
        idc.fit(data, idc.ByOutput(INFERRED.structures, [["y2"], ["y1"]]))


def test_a_late_result_counts_for_the_time_at_which_it_was_sampled():
    plant, observer = PLANT._replace(late=16), idc.Observer(intervals=(1, 20))

    def errors(age):
        """Of the estimated quality while the setpoint moves, which makes an old result differ from the present one."""
        mpc = idc.MPC(prompt_model(), idc.Objective(40, 10, [0, 1], 1), observer=observer)
        y = plant.run(lambda k, y: mpc.step(y, [0, (-1) ** (k // 150)], age=age)[0], 1500, 3)[1]
        rows = np.flatnonzero(~np.isnan(y[:, 1]) & (np.arange(1500) % 150 > 80))
        return np.sqrt(np.mean((y[rows, 1] - (-1) ** (rows // 150)) ** 2))

    assert errors({"y2": 16}) < 0.06 < 0.5 * errors(None)


def test_a_copy_makes_the_same_moves_and_what_cannot_be_done_is_named(tmp_path):
    mpc = idc.MPC(prompt_model(), idc.Objective(40, 10, [0, 1], 1), observer=idc.Observer(intervals=(1, 20)))
    PLANT.run(lambda k, y: mpc.step(y, [0, 1])[0], 50, 3)
    mpc.save(tmp_path / "mpc.json")
    twins = mpc, copy.deepcopy(mpc), idc.load_controller(tmp_path / "mpc.json")
    assert np.ptp([twin.step([0.6, 0.7], [0, 1], age=[0, 12]) for twin in twins]) < 1e-9
    with pytest.warns(idc.IdcontrolWarning, match="is not used"):
        mpc.step([0.6, 0.8], [0, 1], age=[0, 500])
    with pytest.raises(idc.ArgumentError, match="no rare outputs"):
        mpc.export_c(tmp_path)
    with pytest.raises(idc.ArgumentError, match="intervals"):
        idc.MPC(prompt_model(), idc.Objective(40)).step([0, 0], 0, age=[0, 3])
