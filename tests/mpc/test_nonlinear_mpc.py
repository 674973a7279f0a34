"""The MPC of a nonlinear model."""

import copy
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, signal

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
OBJECTIVE = idc.Objective(12, move_weight=0.3, u_min=0.2, u_max=2.2)


def plant(**options):
    return idc.Plant(idc.ODE(lambda x, u: (np.exp(u) - x) / 5, [np.e], [1.0], lambda x, u: x**2 / 10), 1.0, **options)


@cache
def model():
    u = np.repeat(np.random.default_rng(0).uniform(0.1, 2.3, 50), 20)
    x = signal.lfilter([0, 1 - np.exp(-0.2)], [1, -np.exp(-0.2)], np.exp(u) - np.exp(u[0])) + np.exp(u[0])
    data = idc.Data(u, x**2 / 10 + 0.002 * np.random.default_rng(1).standard_normal(len(u)))
    return idc.fit(data, idc.HammersteinWiener(idc.Process(1, fixed={"delay": 0}), "exp", "sqrt")).model


def running(objective=OBJECTIVE, **options):
    mpc = idc.MPC(model(), objective, **options)
    mpc.take_over(idc.Data([1.0], [np.e**2 / 10]))
    return mpc


def test_the_plan_is_the_minimum_that_a_general_optimiser_finds_on_the_true_equations():
    def cost(u):
        x = signal.lfilter([1 - np.exp(-0.2)], [1, -np.exp(-0.2)], np.exp(u) - np.e) + np.e
        return np.sum((x**2 / 10 - 4) ** 2) + 0.3 * np.sum(np.diff(u, prepend=1.0) ** 2)

    best, mpc = optimize.minimize(cost, np.ones(12), bounds=[(0.2, 2.2)] * 12), running()
    mpc.step(np.e**2 / 10, 4.0)
    assert mpc.status == "optimal" and mpc.plan.u[:, 0] == pytest.approx(best.x, abs=0.01)
    assert mpc.plan.y_final == pytest.approx([4.0], abs=0.05) and mpc.plan.active[0].limit == "u_max"


@pytest.mark.parametrize(
    "changes",
    [{}, {"y_max": 3.0, "du_max": 0.2}, {"zone": 0.3, "blocks": [1, 2, 4]}, {"u_target": 1, "target_weight": 0.1}],
    ids=str,
)
def test_the_substituted_problem_gives_the_moves_of_cvxpy(changes):
    objective, trial = replace(OBJECTIVE, **changes), idc.Trial([4, 0.5], 12)
    fast, general = (idc.simulate_loop(running(objective, solver=name), plant(), trial) for name in (None, "CLARABEL"))
    assert fast.u == pytest.approx(general.u, abs=1e-4) and not fast.solver_failures
    assert fast.z.max() < changes.get("y_max", 9) + 0.01


def test_no_step_compiles_anything(monkeypatch):
    mpc = running()
    monkeypatch.setattr(cp.Problem, "get_problem_data", None)
    assert idc.simulate_loop(mpc, plant(), idc.Trial([4, 0.5], 30)).z[-1] == pytest.approx([0.5], abs=0.02)


@pytest.mark.parametrize("level", [0.4, 2.0, 5.0])
def test_loads_leave_no_offset_at_any_level(level):
    trial = idc.Trial([level], 260, loads=[idc.Load("u1", 40, 0.1), idc.Load("y1", 60, 0.1)])
    assert idc.simulate_loop(running(), plant(), trial).z[-1] == pytest.approx([level], abs=2e-3)


def test_the_users_terms_hold():
    mpc = running(constraints=lambda plan: [cp.sum(plan.u) <= 15], cost=lambda plan: 0.01 * cp.sum(plan.y))
    mpc.step(np.e**2 / 10, 4.0)
    assert mpc.status == "optimal" and mpc.plan.u.sum() == pytest.approx(15, abs=1e-5)


@pytest.mark.parametrize(("u", "y"), [(0.5, 0.3), (1.9, 4.0), (1.0, 3.0)])
def test_taking_over_and_retuning_do_not_bump(u, y):
    mpc = idc.MPC(model(), OBJECTIVE)
    mpc.take_over(idc.Data([u] * 3, [y] * 3))
    for change in ({}, {"detune": 5}, {"model": model().at(u)}, {"model": model()}):
        mpc.retune(**change)
        assert mpc.step(y, y) == pytest.approx([u], abs=1e-4)


def test_a_saved_or_copied_controller_makes_the_same_next_moves(tmp_path):
    mpc = running()
    idc.simulate_loop(mpc, plant(sensor_noise=0.01), idc.Trial([3], 6))
    mpc.save(tmp_path / "mpc.json")
    others = idc.load_controller(tmp_path / "mpc.json"), copy.deepcopy(mpc)
    for y in (2.9, np.nan, 3.0):
        assert [other.step(y, 3)[0] for other in others] == pytest.approx([mpc.step(y, 3)[0]] * 2)


def test_the_analysis_is_at_the_plants_level():
    local = idc.MPC(model().at(1.0), OBJECTIVE, observer=(observer := idc.Observer(5, 10)))
    ours = idc.analyze(idc.MPC(model(), OBJECTIVE, observer=observer), plant())
    assert ours.peak_sensitivity == pytest.approx(idc.analyze(local, plant()).peak_sensitivity, rel=1e-6)


def test_what_needs_a_linear_model_is_refused_by_name(tmp_path):
    for name, value in (("terminal_cost", True), ("targets", True)):
        with pytest.raises(idc.ArgumentError, match=name):
            idc.MPC(model(), replace(OBJECTIVE, **{name: value}))
    with pytest.raises(idc.ArgumentError, match="no nonlinear model"):
        running().export_c(tmp_path)
