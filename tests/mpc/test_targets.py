"""Steady-state targets against linear programs written from the published gains."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from random_units import KINDS, random_unit, steps_of
from scipy.optimize import linprog

import idcontrol as idc

GAIN = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]])
SHELL = idc.load_scenario("shell-economic")
MODEL = SHELL.plant.true_model
QUIET = MODEL.replace(covariance=0)


def optimum(bounds, low=(-0.5, -0.5, -0.5), high=(0.5, 0.5, 1e3)):
    """Each output's violation is minimised in the order y2, y1, y7, and then the price."""
    rows, limits = np.block([[GAIN, -np.eye(3)], [-GAIN, -np.eye(3)]]), np.append(high, np.negative(low))
    bounds = [*bounds, *[(0, None)] * 3]
    for i in (4, 3, 5):
        bounds[i] = (0, linprog(np.eye(6)[i], rows, limits, bounds=bounds).fun + 1e-9)
    return linprog([-1, -0.5, 0.3, 0, 0, 0], rows, limits, bounds=bounds).x[:3]


def test_the_fractionator_settles_at_the_optimum_through_a_manual_input_and_a_new_limit():
    mpc = idc.MPC(MODEL, SHELL.objective)
    run, free = idc.simulate_loop(mpc, QUIET, SHELL.trial), (-0.5, 0.5)
    held = (run.u[149, 1],) * 2
    for row, bounds in ((149, [free] * 3), (299, [free, held, free]), (449, [(-0.5, 0.1), held, free])):
        assert run.u[row] == pytest.approx(optimum(bounds), abs=2e-3)
    assert run.scores["economic_cost"] == pytest.approx(np.mean(run.u @ [-1, -0.5, 0.3]))
    assert mpc.manual == () and mpc.objective is SHELL.objective and not run.solver_failures


def test_limits_that_conflict_give_way_in_their_order():
    low, high = [0.4, -0.5, 1.5], [0.5, -0.4, 1e3]
    goal = replace(SHELL.objective, y_min=low, y_max=high, u_min=-0.2, u_max=0.2)
    run, best = (
        idc.simulate_loop(idc.MPC(MODEL, goal), QUIET, idc.Trial([[0, 0, 0]], 200)),
        optimum([(-0.2, 0.2)] * 3, low, high),
    )
    assert run.u[-1] == pytest.approx(best, abs=2e-3) and run.z[-1, 1] < -0.399 and run.z[-1, 2] < 1


def test_setpoints_come_before_prices_and_an_unreachable_one_becomes_a_reachable_target():
    goal = replace(SHELL.objective, output_weight=[1, 1, 0], y_min=[None, None, -0.5], y_max=None)
    mpc = idc.MPC(MODEL, goal)
    run = idc.simulate_loop(mpc, QUIET, idc.Trial([[0.2, 0.1, 0]], 200, loads=[idc.Load("y1", 0, 0.1)]))
    best = linprog([-1, -0.5, 0.3], -GAIN[2:], [0.5], GAIN[:2], [0.1, 0.1], (-0.5, 0.5)).x
    assert run.u[-1] == pytest.approx(best, abs=2e-3)
    mpc.step(run.y[-1], [20, np.nan, 0])
    assert mpc.plan.u_final == pytest.approx([0.5] * 3, abs=1e-5)
    assert mpc.plan.setpoint[-1, 0] == pytest.approx(0.1 + GAIN[0].sum() / 2, abs=0.01)


def test_an_integrating_plant_balances_its_flows_at_the_lowest_price():
    level = idc.InnovationModel(1, [[0.1, 0.1, -0.1]], 1, 0, 0.5, 1e-4, 1, [1, 1, 2], 50)
    goal = idc.Objective(20, u_min=0, u_max=1.5, u_price=[1, 2])
    plant = idc.Plant(level.replace(covariance=0), measured=[2])
    run = idc.simulate_loop(
        idc.MPC(level, goal, measured=[2]), plant, idc.Trial([51], 150, loads=[idc.Load("u3", 9, 0.4)])
    )
    assert run.u[-1] == pytest.approx([1.5, 0.9], abs=1e-3) and run.z[-1] == pytest.approx(51, abs=1e-3)
    with pytest.raises(idc.ArgumentError, match="Give u_min and u_max"):
        idc.MPC(level, idc.Objective(u_price=1))


def plain_targets(mpc, setpoint, fed):
    """The first step's steady inputs, by one cone program a goal."""
    model, sized, sizes = mpc.model, mpc.formulation.sized, mpc._stepper.planner.scales
    y, u = cp.Variable(len(model.C)), cp.Variable(len(sized.R))  # in typical sizes, from the operating point
    outputs, inputs = (model.y_op, sizes.outputs, y), (model.u_op[:-1], sizes.inputs, u)
    effects = model.C @ model.B / sizes.outputs[:, None]
    kept = [cp.multiply(1 - np.diag(model.A), y) == effects[:, :-1] * sizes.inputs @ u + effects[:, -1] * fed]

    def misses(signal, low, high):
        origin, size, value = signal
        low, high = np.clip([(low - origin) / size, (high - origin) / size], -1e4, 1e4)
        return cp.maximum(low - value, value - high, 0)

    goals = [(misses(inputs, sized.u_min, sized.u_max), np.ones(u.size))]
    for rank in np.unique(sized.y_rank):
        goals.append((misses(outputs, sized.y_min, sized.y_max), np.sqrt(sized.soft_weight) * (sized.y_rank == rank)))
    weights, wanted = np.sqrt(np.diag(sized.Q)) * sizes.outputs * ~np.isnan(setpoint), np.nan_to_num(setpoint)
    goals.append((misses(outputs, wanted - sized.zone, wanted + sized.zone), weights))
    for miss, weights in (goal for goal in goals if goal[1].any()):
        cp.Problem(cp.Minimize(cp.norm(cp.multiply(weights / weights.max(), miss))), kept).solve("CLARABEL")
        kept.append(miss[weights > 0] <= miss.value[weights > 0] + 1e-6)
    prices = sized.u_price * sizes.inputs
    cost = prices / np.abs(prices).max() @ u + 1e-4 * cp.norm(u) if prices.any() else cp.norm(u)
    cp.Problem(cp.Minimize(cost), kept).solve("CLARABEL")
    return model.u_op[:-1] + sizes.inputs * u.value


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_the_targets_are_those_of_plain_cone_programs(seed, kind):
    rng = np.random.default_rng([4, seed])
    mpc, y_unit, u_unit = random_unit(rng, kind)
    model, goal, fed = mpc.model, mpc.objective, u_unit[-1] * rng.normal()
    setpoint = np.where(rng.random(len(y_unit)) < 0.2, np.nan, model.y_op + y_unit * rng.normal(size=len(y_unit)))
    mpc.step(model.y_op, setpoint, model.u_op[-1] + fed)
    expected = plain_targets(mpc, setpoint, fed)
    possible = np.clip(expected, goal.u_min, goal.u_max)
    assert mpc.plan.u_final / u_unit[:-1] == pytest.approx(possible / u_unit[:-1], abs=3e-3)
    assert np.isinf(mpc.plan.y_final).any() == (np.abs(expected - possible) > 0.01 * u_unit[:-1]).any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_a_step_with_targets_stays_on_the_compiled_path(kind, monkeypatch):
    rng = np.random.default_rng(0)
    unit = random_unit(rng, kind, 10, 6)
    monkeypatch.delattr(cp.Problem, "solve")
    assert {unit[0].status for _ in steps_of(rng, *unit, 40)} == {"optimal"}
