"""Control for real tasks, on fresh seeds and with default settings.

python tests/benchmarks/real_tasks.py [--seed N] [--count N] [house] [axis] [limits] [motion] [step]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from tasks import DAY, Axis, House, at_a_limit, quiet_resonance


def quantiles(values):
    return "{:.3g}, {:.3g}, {:.3g}".format(*np.quantile(values, [0, 0.5, 1]))


def house(rngs):
    """The share of the true model's saving over the heating curve. Half of the houses have no weekends."""
    for weekends in (True, False):
        rows = []
        for made in (House(rng, weekends) for rng in rngs(20)[weekends::2]):
            curve, ideal, ours = (made.week(mpc) for mpc in (None, made.ideal(), made.designed().controller()))
            rows.append([(curve.bill - ours.bill) / (curve.bill - ideal.bill), ours.discomfort, curve.discomfort])
        saving, ours, theirs = map(quantiles, np.transpose(rows))
        print(f"{len(rows)} houses, {weekends=}: saving {saving}; Kh {ours}, and under the heating curve {theirs}")


def axis(rngs):
    for cyclic in (0, 10):
        ratios = []
        for made in map(Axis, rngs(5)):
            path, mpc = made.path(), made.designed(cyclic, max_bytes=64_000).controller()
            ratios.append(
                made.error(made.following(mpc, path), path, cyclic) / made.error(made.cascade(path), path, cyclic)
            )
        print(f"{len(ratios)} axes with a cyclic load of {cyclic} N: error over the cascade's {quantiles(ratios)}")


def limits(rngs, chance=0.02):
    ratios = []
    for plant, best in (at_a_limit(rng, chance) for rng in rngs(50)):
        ratios.append(
            idc.simulate_loop(best.controller(supervised=False), plant, idc.Trial([0], 10_000)).scores[
                "violation_share"
            ]
            / chance
        )
    low, high = np.sum(np.less(ratios, 1 / 3)), np.sum(np.greater(ratios, 2))
    print(f"{len(ratios)} plants at a limit: share over chance {quantiles(ratios)}; {low} under 1/3, {high} over 2")


def motion(rngs):
    """Beside the same feedback with one knob, which detunes the steps too."""
    rows = []
    for plant, data, objective, steps, load in map(quiet_resonance, rngs(18)):
        best = idc.design(data, objective)
        observer = idc.Observer(**vars(best.observer) | {"feedback_detune": 1})
        one_knob = best.controller(observer=observer, detune=best.detune * best.observer.feedback_detune)
        controllers = best.controller(), one_knob, idc.MPC(plant.true_model, objective)
        costs = np.array(
            [[idc.simulate_loop(c, plant, t, objective=objective).cost for c in controllers] for t in (steps, load)]
        )
        rows.append([*costs[0, :2] / costs[0, 2], costs[1, 0] / costs[1, 1]])
    ours, one_knob, loads = np.transpose(rows)
    print(f"{len(rows)} motion tests: steps within 5 % in {np.sum(ours < 1.05)} ({quantiles(ours)}),", end=" ")
    print(
        f"with one knob in {np.sum(one_knob < 1.05)} ({quantiles(one_knob)}); loads over that one's {quantiles(loads)}"
    )


def plain_cvxpy(model):
    x, u, slack = cp.Variable((DAY + 1, model.order)), cp.Variable((DAY, 2)), cp.Variable((DAY, 2), nonneg=True)
    given = [cp.Parameter(shape) for shape in (model.order, 2, (DAY, 1), (DAY, 2), (DAY, 2))]
    start, previous, outdoor, comfort, price = given
    moves = cp.sum_squares(u[0] - previous) + cp.sum_squares(cp.diff(u))
    dynamics = [x[0] == start, x[1:] == x[:-1] @ model.A.T + cp.hstack([u, outdoor]) @ model.B.T]
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(price, u)) + 1e-3 * moves + 30 * cp.sum(slack)),
        [*dynamics, u >= 0, u <= 1.5, x[1:] @ model.C.T + slack >= comfort],
    )

    def solve(*values):
        for parameter, value in zip(given, values, strict=True):
            parameter.value = value
        problem.solve(solver="CLARABEL")
        return u.value[0]

    return solve


def by_do_mpc(model):
    import do_mpc

    plant = do_mpc.model.Model("discrete")
    x, u = plant.set_variable("_x", "x", (model.order, 1)), plant.set_variable("_u", "u", (2, 1))
    known = plant.set_variable("_tvp", "known", (5, 1))
    plant.set_rhs("x", model.A @ x + model.B[:, :2] @ u + model.B[:, 2:] @ known[0])
    plant.setup()
    x, u, known = plant.x["x"], plant.u["u"], plant.tvp["known"]
    following = model.A @ x + model.B[:, :2] @ u + model.B[:, 2:] @ known[0]
    mpc = do_mpc.controller.MPC(plant)
    mpc.settings.n_horizon, mpc.settings.t_step = DAY, 1.0
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=0 * x[0], lterm=known[3:].T @ u)
    mpc.set_rterm(u=1e-3)
    mpc.set_nl_cons("comfort", known[1:3] - model.C @ following, ub=0, soft_constraint=True, penalty_term_cons=30)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1.5
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    mpc.set_initial_guess()

    def solve(start, previous, *rows):
        template.master[: 5 * DAY] = np.hstack(rows).ravel()
        return mpc.make_step(start[:, None]).ravel()

    return solve


def step(rngs):
    """A day of steps on the true model without sun, so that all solvers know the state."""
    made = House(rngs(1)[0])
    model, first = made.true_model(), 28 * DAY

    def day(solve):
        x, u, times, inputs = np.append(made.record()[1], [0, 0]), np.zeros(2), [], []
        for k in range(first, first + DAY):
            rows = made.outdoor[k : k + DAY, None], made.comfort[k + 1 : k + DAY + 1], made.schedule(k, DAY)["u_price"]
            start = time.process_time()
            u = solve(x, u, *rows)
            times.append(time.process_time() - start)
            x = model.A @ x + model.B @ np.append(u, made.outdoor[k])
            inputs.append(u @ rows[2][0])
        return 1e3 * np.median(times), np.sum(inputs)

    def ours(**moves):
        objective = idc.Objective(DAY, output_weight=0, move_weight=1e-3, u_min=0, u_max=1.5, **moves)
        mpc = idc.MPC(model, objective, offset_free=False, measured=["outdoor"])
        mpc.prepare(made.schedule(0, DAY))

        def solve(x, u, outdoor, comfort, price):
            if mpc.status == "ready":
                mpc._stepper.start(x, np.append(u, outdoor[0]))
            return mpc.step(model.C @ x, None, outdoor, schedule={"y_min": comfort, "u_price": price})

        return solve

    blocks = {"blocks": [1] * 8 + [2] * 8 + [4] * 12 + [6] * 4}
    solvers = {"32 blocks": ours(**blocks), "96 moves": ours(), "cvxpy": plain_cvxpy(model), "do-mpc": by_do_mpc(model)}
    for name, solve in solvers.items():
        print("{}: {:.2f} ms a step, for a bill of {:.3f}".format(name, *day(solve)))


if __name__ == "__main__":
    studies, parser = (
        {study.__name__: study for study in (house, axis, limits, motion, step)},
        argparse.ArgumentParser(),
    )
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--count", type=int, help="in the place of each study's own")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.studies:
        studies[name](lambda count: [np.random.default_rng([options.seed, n]) for n in range(options.count or count)])
