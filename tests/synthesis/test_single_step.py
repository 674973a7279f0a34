"""Designs and selections from one step from rest, with little noise or none."""

import numpy as np
import pytest
from random_plants import Case, lags, signed_gain, step_test, true_cost

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def stepped(element, before, after, noise):
    plant = idc.Plant(idc.TransferMatrix(element), 1.0, sensor_noise=noise)
    y = np.pad(plant.true_model.step_response(after)[:, 0, 0], (before, 0))
    u = np.repeat([0.0, 1.0], [before, after])
    return idc.Data(u, y + noise * np.random.default_rng(0).normal(size=len(y))), y[before:]


@pytest.mark.parametrize("seed", [1, 2])
def test_an_oversampled_step_without_noise_gives_the_true_models_loop(seed):
    rng = np.random.default_rng([7, seed])
    element = lags(rng, signed_gain(rng), pace=6)
    data, response = stepped(element, 90, 630, 0.0)
    given = data.y.copy()
    best = idc.design(data, setpoints=(trial := idc.Trial([0, 1, 0], 360)))
    assert best.model.step_response(630)[:, 0, 0] == pytest.approx(response, abs=0.005 * np.abs(response).max())
    assert any("no noise on 'y1'" in note for note in best.notes) and (data.y == given).all()

    plant = idc.Plant(idc.TransferMatrix(element), 1.0, disturbances=[idc.Disturbance("y1", 1e-5)], sensor_noise=1e-4)
    made = Case(plant, data, best.objective, trial)
    assert true_cost(best.controller(), made, 1) < 1.01 * true_cost(idc.MPC(plant.true_model, best.objective), made, 1)


@pytest.mark.slow
def test_select_follows_a_noise_free_response_that_no_structure_holds():
    errors = []
    for slowest in (25.0, 35.0, 45.0):
        data, response = stepped(idc.Transfer.lags(1.0, 7.0, 12.0, 20.0, 30.0, slowest, delay=14.3), 60, 540, 0.0)
        errors.append(np.abs(idc.select(data).best.model.step_response(540)[:, 0, 0] - response).max())
    assert np.median(errors) < 0.005 and max(errors) < 0.05


def test_select_stays_exact_where_a_structure_holds_the_noise_free_plant():
    data, _ = stepped(idc.Transfer.lags(2.0, 6.0, delay=1.3), 15, 105, 0.0)
    best = idc.select(data, [idc.Process(lags, "white") for lags in (1, 2)]).best
    assert [best.parameters[name] for name in ("gain", "lag1", "delay")] == pytest.approx([2.0, 6.0, 1.3], rel=1e-9)
    assert (best.records[0].y == data.y).all()


def test_a_faint_second_lag_is_found_though_the_loop_hardly_needs_it():
    data, response = stepped(idc.Transfer.lags(1.0, 6.0, 8.0, delay=1.3), 15, 105, 0.001)
    best = idc.design(data)
    assert best.model.step_response(105)[:, 0, 0] == pytest.approx(response, abs=0.01)
    assert not any("no noise" in note for note in best.notes)


def test_held_out_rows_at_rest_do_not_pass_for_a_noisy_output():
    data, _ = stepped(idc.Transfer.lags(1.0, 3.0, 4.0, delay=1.3), 20, 580, 0.01)
    best = idc.design(data)
    assert best.details["held_out"]["fit_percent"][0] > 90 and not best.doubts


def test_a_trial_that_leaves_the_tested_range_is_pointed_out_unless_a_limit_allows_it():
    data, _ = stepped(idc.Transfer.lags(1.0, 20.0, delay=1.3), 15, 105, 0.001)
    assert "(tested: 0 to 1). Give u_min and u_max" in idc.design(data, speed=4).reasons[-1]
    assert "tested" not in idc.design(data, {"u_min": -1, "u_max": 2}, speed=4).reasons[-1]


def test_a_start_that_looks_in_motion_is_doubted_and_its_remedy_works():
    data, gain = step_test(np.random.default_rng([3003, 80]))  # by chance the two rows before the step differ widely
    assert "moves before the first step" in idc.design(data).doubts[0]
    with pytest.warns(idc.IdcontrolWarning, match=r"moves before the first step.*at_rest=True"):
        idc.select(data)
    best = idc.design(data, at_rest=True)
    assert best.model.gain.item() == pytest.approx(gain, rel=0.01) and not best.doubts


def stepped_in_motion(before, size, seed=0):
    """A step of a plant that still answers an earlier step of this size."""
    data, response = stepped(idc.Transfer.lags(1.0, 20.0, 5.0, delay=1.3), before, 300, 0.0)
    noise = 0.005 * np.random.default_rng(seed).normal(size=200)
    return idc.Data(data.u[:200], data.y[:200, 0] + size * (response[12:212] - 1) + noise)


@pytest.mark.parametrize(("before", "size", "seed"), [(10, 1, 0), (10, -2, 0), (5, 2, 1)])
def test_a_single_step_during_a_transient_is_doubted_and_not_taken_for_a_nonlinearity(before, size, seed):
    best = idc.design(stepped_in_motion(before, size, seed))
    assert "moves before the first step" in best.doubts[0]
    assert not any("varies with" in remark for remark in [*best.doubts, *best.notes])


def test_a_refusal_names_a_start_in_motion_as_its_cause():
    with pytest.raises(idc.InsufficientData, match=r"moves before the first step.*add a step back"):
        idc.design(stepped_in_motion(3, 1))
