"""Schedules and levels, against the same problem written out in plain cvxpy or enumerated."""

import copy
import itertools

import cvxpy as cp
import numpy as np
import pytest

import idcontrol as idc

HORIZON = 12
LAG = np.exp(-1 / 40)
ROOM = idc.InnovationModel(LAG, 4 * (1 - LAG), 1, 0, 0.3, 1e-4, dt=1, input_names=["heat"], output_names=["room"])


def random_model(rng, ny=2, nu=2):
    A = rng.normal(size=(4, 4))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    return idc.StochasticStateSpace(A, rng.normal(size=(4, nu)), rng.normal(size=(ny, 4)), 0, 0.01, 0.01).to_model(1.0)


def plain_plan(model, setpoint, move_weight, rows):
    """The plan from rest, with hard limits on the outputs."""
    u, x, cost, limits = cp.Variable((HORIZON, model.B.shape[1])), np.zeros(model.order), 0, []
    for k in range(HORIZON):
        x = model.A @ x + model.B @ u[k]
        y = model.C @ x
        cost += rows["output_weight"][k] @ cp.square(y - setpoint) + rows["u_price"][k] @ u[k] + rows["y_price"][k] @ y
        cost += move_weight * cp.sum_squares(u[k] - u[k - 1] if k else u[0])
        limits += [u[k] >= rows["u_min"][k], u[k] <= rows["u_max"][k], y >= rows["y_min"][k], y <= rows["y_max"][k]]
    cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return u.value


def random_rows(rng):
    sizes = {name: rng.uniform(0.2, 1, (HORIZON, 2)) for name in ("u_min", "u_max", "y_min", "y_max", "output_weight")}
    sizes["output_weight"][rng.random((HORIZON, 2)) < 0.3] = 0
    prices = {name: rng.normal(size=(HORIZON, 2)) for name in ("u_price", "y_price")}
    return prices | {name: -rows if name.endswith("min") else rows for name, rows in sizes.items()}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_scheduled_plan_is_that_of_plain_cvxpy_and_needs_one_build(seed, solver):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    mpc = idc.MPC(model, idc.Objective(HORIZON, move_weight=0.3, u_max=0.1), solver=solver)
    mpc.prepare(random_rows(rng))
    built = mpc.formulation
    for _ in range(3):
        rows, setpoint = random_rows(rng), rng.normal(size=2)
        mpc.reset()
        mpc.step([0, 0], setpoint, schedule=rows)
        assert mpc.plan.u == pytest.approx(plain_plan(model, setpoint, 0.3, rows), abs=2e-5)
    assert mpc.formulation is built and (solver or "workspace" in mpc.solver)


@pytest.mark.parametrize("move_weight", [0, 1e-3])
@pytest.mark.parametrize("currency", [1e-2, 1, 1e6])
def test_a_tariff_shifts_the_load_and_comfort_holds_in_any_currency(move_weight, currency):
    hours = np.arange(240) % 48
    schedule = {"u_price": currency * np.where(hours < 24, 1.0, 4.0), "y_min": np.where(hours < 30, -np.inf, 2.0)}
    objective = idc.Objective(48, output_weight=0, move_weight=move_weight * currency, u_min=0, u_max=3)
    plant = idc.Plant(ROOM.replace(covariance=0))
    run = idc.simulate_loop(idc.MPC(ROOM, objective), plant, idc.Trial(preview=True, schedule=schedule))
    assert len(run.u) == 240 and run.scores["violation"] < 1e-6 and not run.solver_failures
    assert run.u[:192][hours[:192] >= 24].sum() < 0.01 * run.u.sum()
    assert run.scores["economic_cost"] == pytest.approx(np.mean(run.u[:, 0] * schedule["u_price"]))
    blind = idc.simulate_loop(idc.MPC(ROOM, objective), plant, idc.Trial(schedule=schedule))
    assert blind.scores["violation_share"] > 0.05


def test_a_price_that_soars_after_the_build_does_not_outweigh_a_limit():
    mpc = idc.MPC(ROOM, idc.Objective(30, output_weight=0, u_min=0, u_max=3))
    for price in (1e-3, 1e5):
        mpc.reset()
        mpc.step(0, schedule={"u_price": price, "y_min": [None] * 20 + [2]})
        assert mpc.plan.y[20:].min() == pytest.approx(2, abs=1e-5)


def test_a_cold_room_is_heated_though_its_limit_cannot_hold():
    mpc = idc.MPC(ROOM, idc.Objective(48, output_weight=0, u_min=0, u_max=3))
    assert mpc.step(0, schedule={"y_min": np.repeat([2.0, 6.0], 24)}) == pytest.approx(3) and mpc.status == "optimal"


def test_the_objective_fills_in_what_a_schedule_leaves_out():
    model = random_model(np.random.default_rng(0))
    objective = idc.Objective(HORIZON, u_min=-0.2, u_max=0.2)
    plain, mpc = idc.MPC(model, objective), idc.MPC(model, objective)
    mpc.step([0, 0], [9, 9], schedule={"u_max": {"u2": [0.1, np.nan, 0.05]}, "u_min": {"u2": -0.01}})
    assert mpc.plan.limits["u_max"][:4].T.tolist() == [[0.2] * 4, [0.1, 0.2, 0.05, 0.05]]
    mpc.reset()
    assert mpc.step([0, 0], [9, 9]) == pytest.approx(plain.step([0, 0], [9, 9]))


def test_limits_that_the_rate_or_the_blocks_cannot_follow_give_way_to_the_earlier():
    mpc = idc.MPC(ROOM, idc.Objective(20, du_max=0.1, blocks=[1, 1, 1, 17]))
    mpc.step(0, 1, schedule={"u_min": [0, 5, 0], "u_max": [9] * 10 + [0.15]})
    assert mpc.status == "optimal" and mpc.plan.u[[0, 1, 3, 19], 0] == pytest.approx([0.1, 0.2, 0.15, 0.15])


def test_signals_in_manual_or_out_of_service_ignore_their_schedule():
    mpc = idc.MPC(random_model(np.random.default_rng(1)), idc.Objective(HORIZON, output_weight=0))
    schedule = {"u_min": {"u1": 1.0}, "y_min": {"y2": 5.0}}
    assert mpc.step([0, 0], schedule=schedule)[0] >= 1
    mpc.reset()
    mpc.manual, mpc.out_of_service = ["u1"], ["y2"]
    assert mpc.step([0, 0], schedule=schedule) == pytest.approx([0, 0], abs=1e-9)


def test_a_saved_or_copied_controller_makes_the_same_scheduled_move(tmp_path):
    mpc = idc.MPC(ROOM, idc.Objective(20, u_min=0, u_max=3, violation_chance=0.05, u_levels={"heat": [0, (1, 3)]}))
    mpc.step(0, 1, schedule={"u_price": 5, "y_min": -np.inf})
    mpc.save(tmp_path / "mpc.json")
    others, schedule = [idc.load_controller(tmp_path / "mpc.json"), copy.deepcopy(mpc)], {"u_price": 1, "y_min": 0.2}
    expected = mpc.step(0.01, 1, schedule=schedule)
    assert expected >= 1 and all(other.step(0.01, 1, schedule=schedule) == pytest.approx(expected) for other in others)


def test_a_trial_leaves_the_controller_as_it_was_and_limits_any_other():
    class Greedy:
        def reset(self):
            self.shown = []

        def step(self, y, setpoint, schedule):
            self.shown.append(schedule["u_max"][0, 0])
            return [9.0]

    trial, plant = idc.Trial([1, 1], 3, schedule={"u_max": [2, 1]}), idc.Plant(ROOM)
    mpc, greedy = idc.MPC(ROOM, idc.Objective(10, move_weight=1e-3)), Greedy()
    for controller in (mpc, greedy):
        assert idc.simulate_loop(controller, plant, trial).u[:, 0] == pytest.approx([2, 2, 2, 1, 1, 1])
    assert greedy.shown == [2, 2, 2, 1, 1, 1] and not mpc.formulation.scheduled


def test_a_nonlinear_controller_takes_a_schedule():
    u = idc.prbs(600, 1.0, 8, np.random.default_rng(0)) * np.repeat(np.random.default_rng(1).random(30), 20)[:, None]
    y = idc.InnovationModel(0.8, 0.2, 1, 0, 0, 0, dt=1).simulate(u + 0.3 * u**2)
    noise = 0.01 * np.random.default_rng(2).normal(size=y.shape)
    model = idc.fit(idc.Data(u, y + noise), idc.HammersteinWiener(idc.OE(1, 1))).model
    mpc = idc.MPC(model, idc.Objective(15))
    mpc.step(model.y_op, 0.6, schedule={"u_max": [0.1, 0.1, 1], "y_max": [1] * 10 + [0.4], "output_weight": [0, 2]})
    assert mpc.plan.u[:2, 0] == pytest.approx(0.1) and mpc.plan.y[10:].max() == pytest.approx(0.4, abs=5e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda mpc: idc.Objective(24, y_min=np.ones((24, 1))), "give schedule="),
        (lambda mpc: mpc.step(0, 0, schedule={"ymin": 1}), "y_min"),
        (lambda mpc: mpc.step(0, 0, schedule={"y_min": np.ones((5, 2))}), "a column for each"),
        (lambda mpc: mpc.step(0, 0, schedule={"y_min": {"rom": 1}}), "room"),
        (lambda mpc: mpc.step(0, 0, schedule={"y_min": [0, 2], "y_max": 1}), "In row 1"),
        (lambda mpc: mpc.step(0, 0, schedule={"u_price": np.inf}), "infinity"),
        (lambda mpc: mpc.step(0, 0, schedule={"output_weight": -1}), "negative"),
        (lambda mpc: mpc.step(0), "setpoint is missing"),
        (lambda mpc: idc.simulate_loop(mpc, ROOM, idc.Trial()), "setpoints or a schedule"),
        (lambda mpc: idc.Objective(u_levels={"heat": [(3, 1)]}), "ranges"),
        (lambda mpc: mpc.retune(idc.Objective(u_levels={"pump": [0, 1]})), "pump"),
        (lambda mpc: mpc.retune(idc.Objective(u_levels=[0, 1], du_max=0.5)), "cannot get from"),
        (lambda mpc: mpc.retune(idc.Objective(u_levels=[0, 1], u_min=2)), "None of the u_levels"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(idc.ArgumentError, match=message):
        attempt(idc.MPC(ROOM, idc.Objective(10)))


@pytest.mark.parametrize("seed", range(10))
def test_a_plan_of_levels_is_the_best_of_all_that_there_are(seed):
    rng, levels = np.random.default_rng(seed), [-1, 0, 0.5]
    model, setpoint = random_model(rng, 1, 1), rng.normal()

    def cost(u):
        y = model.simulate(np.append(u, 0))[1:]
        return np.sum((y - setpoint) ** 2) + 0.2 * np.sum(np.diff(u, prepend=0) ** 2)

    mpc = idc.MPC(model, idc.Objective(6, move_weight=0.2, u_levels=levels))
    assert mpc.step(0, setpoint).item() in levels
    assert cost(mpc.plan.u[:, 0]) == pytest.approx(min(map(cost, itertools.product(levels, repeat=6))), rel=1e-6)


def test_a_switched_heater_holds_its_setpoint_and_the_move_weight_spares_the_switch():
    plant, switches = idc.Plant(ROOM), []
    for move_weight in (0.01, 0.5):
        mpc = idc.MPC(ROOM, idc.Objective(30, move_weight=move_weight, u_levels={"heat": [0, (1.5, 3)]}))
        run = idc.simulate_loop(mpc, plant, idc.Trial([2], 300))
        assert ((run.u == 0) | ((run.u >= 1.5) & (run.u <= 3))).all() and abs(run.z[100:].mean() - 2) < 0.2
        switches.append(np.sum(np.diff(run.u[100:, 0] > 0)))
    assert switches[0] > 2 * switches[1] > 0
