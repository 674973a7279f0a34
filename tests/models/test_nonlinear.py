"""Static maps, the nonlinear recursion and `NonlinearModel`."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline

import idcontrol as idc
from idcontrol.models.equations import Channel, Equations, Schedule
from idcontrol.models.static_map import StaticMap


def random_equations(rng):
    """Two outputs of three inputs, with every kind of part: a ratio, dead times, maps and two schedules."""
    matrix = 0.25 * rng.standard_normal((5, 8))
    matrix[:2, 3:7] = 0.0
    curves = [StaticMap.monotone(-1, 2, rng.standard_normal(5)) for _ in range(4)]
    channels = Channel(0, -1, curves[0]), Channel(1, 2, curves[1])
    schedules = tuple(Schedule(signal, -2, 3, 0.05 * rng.standard_normal((4, 3, 8))) for signal in (2, 4))
    return Equations(matrix, ((0, 0), (0, 2), (1, 0), (1, 1)), channels, tuple(curves[2:]), schedules, 3)


def spline(low, high, coefficients):
    width = (high - low) / (len(coefficients) - 2)
    return BSpline(low + width * np.arange(-2, len(coefficients) + 1), coefficients, 2)


def random_model(seed):
    equations = random_equations(np.random.default_rng(seed))
    noise = idc.InnovationModel(0.9 * np.eye(2), None, np.eye(2), None, 0.3 * np.eye(2), 0.01, 1.0)
    x, u = equations.equilibrium(np.zeros(3), np.ones(3), np.zeros(2), np.zeros(3), np.zeros(2))
    return idc.NonlinearModel(equations, noise, x, u, np.array([[0.5] * 3 + [-9] * 2, [1.5] * 3 + [9] * 2]))


def test_a_map_is_scipys_spline_and_goes_on_straight():
    curve = StaticMap.monotone(1, 4, np.random.default_rng(0).standard_normal(7))
    reference, x = spline(*curve), np.linspace(1, 4, 50)
    assert curve.at(x) == pytest.approx(reference(x))
    assert (np.diff(curve.at(x)) > 0).all() and curve.at(np.array([1, 4])) == pytest.approx([1, 4])
    assert curve.at(np.array([-1, 6])) == pytest.approx([1 - 2 * reference(1, 1), 4 + 2 * reference(4, 1)])
    assert StaticMap.tabulated(np.log, 0.1, 5, 1024).at(x) == pytest.approx(np.log(x), abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_recursion_is_the_stated_one(seed):
    rng = np.random.default_rng(seed)
    equations, u, x = random_equations(rng), rng.uniform(0.8, 1.2, (22, 3)), 0.1 * rng.standard_normal(3)
    found = equations.run(x, u)[0]
    v = np.column_stack([equations.channels[0].curve.at(u[:, 0]), equations.channels[1].curve.at(u[:, 1] / u[:, 2])])
    for k in range(2, 22):
        now = np.r_[x, [v[k - lag, channel] for channel, lag in equations.taps], 1]
        z, x = np.split(equations.matrix @ now, [2])
        assert found[k - 2] == pytest.approx([float(g.at(value)) for g, value in zip(equations.maps, z, strict=True)])
        for signal, low, high, changes in equations.schedules:
            x = x + spline(low, high, changes)(np.clip(np.r_[u[k], z][signal], low, high)) @ now


@pytest.mark.parametrize("seed", range(3))
def test_its_derivatives_agree_with_differences(seed):
    rng = np.random.default_rng(seed)
    equations, u, x = random_equations(rng), rng.uniform(0.8, 1.2, (22, 3)), 0.1 * rng.standard_normal(3)
    dx, du = rng.standard_normal((3, 4)), rng.standard_normal((22, 3, 4))
    slopes = equations.run(x, u, dx.copy(), du)[1]
    for p in range(4):
        above, below = (equations.run(x + h * dx[:, p], u + h * du[..., p])[0] for h in (1e-6, -1e-6))
        assert slopes[..., p] == pytest.approx((above - below) / 2e-6, abs=1e-6)


def test_the_model_at_a_level_gives_the_response_to_small_moves_there():
    model, level = random_model(1), np.array([1.3, 0.7, 1.1])
    local, moves = model.at(level), 1e-5 * np.random.default_rng(0).standard_normal((40, 3))
    whole = model.simulate(np.vstack([np.tile(level, (300, 1)), level + moves]))[300:]
    assert type(local) is idc.InnovationModel
    assert whole - local.y_op == pytest.approx(local.simulate(level + moves) - local.y_op, abs=1e-8)
    assert model.at(u={"u3": 1.1}, y=local.y_op).y_op == pytest.approx(local.y_op)


def test_predictions_use_the_measurements_through_the_noise_model():
    model, rng = random_model(2), np.random.default_rng(0)
    u, e, x0 = rng.uniform(0.6, 1.4, (200, 3)), 0.1 * rng.standard_normal((200, 2)), np.zeros(model.order)
    data = idc.Data(u, model.simulate(u, innovations=e), check=False)
    assert data.y - model.predict(data) == pytest.approx(e)
    x0[:3], u[:] = 0.3, np.vstack([model.u_op, u[1:]])
    quiet = idc.Data(u, model.simulate(u, x0), check=False)
    assert model.predict(quiet, None, "estimate") == pytest.approx(quiet.y, abs=1e-6)


def test_it_says_when_it_leaves_the_tested_range():
    with pytest.warns(idc.IdcontrolWarning, match=r"'u2' goes to 2, but .* from 0.5 to 1.5 only"):
        random_model(0).simulate([[1, 2, 1]])


def test_a_saved_model_is_the_same_and_a_damaged_one_is_refused(tmp_path):
    model, u = random_model(0), np.random.default_rng(0).uniform(0.6, 1.4, (30, 3))
    model.save(path := tmp_path / "model.json")
    assert np.array_equal(idc.load_model(path).simulate(u), model.simulate(u))
    stored = json.loads(path.read_text())
    stored["equations"]["channels"][0]["source"] = 7
    path.write_text(json.dumps(stored))
    with pytest.raises(idc.FormatError, match="do not fit together"):
        idc.load_model(path)


def test_a_file_of_the_second_format_opens():
    model = idc.load_model(Path(__file__).parents[1] / "samples" / "model-2.json")
    assert [model.at(u=level).gain.item() for level in (0.8, 1.5)] == pytest.approx([1.6, 3.0], rel=0.1)
