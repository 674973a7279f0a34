"""`design` on wide-range plants, beside an MPC that knows their equations and their state.

python tests/benchmarks/nonlinear.py [--seed N] [--records N] [--cache FOLDER] [--each] [PLANT ...]

Four plants and the do-mpc oracle come from pcgym (M. Bloor and others, PC-Gym, MIT licence). It pulls in torch, so give
it an environment of its own:  pip install . jax casadi do-mpc gymnasium diffrax && pip install --no-deps pcgym
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from joblib import Memory
from pcgym import model_classes
from pcgym.oracle import oracle
from scipy.integrate import odeint

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from nonlinear_plants import HOLD, OWN, WideRange


def of_pcgym(model, inputs=None):
    """Its models take a column of inputs, whose shape tells them that no disturbance is given."""

    def rate(x, u):
        values = [u[j] for j in range(u.shape[0])]
        if inputs:
            return model([x[i] for i in range(x.shape[0])], inputs(values))
        return model(x, np.array(values, dtype=object)[:, None].view(_Column))

    return rate


class _Column(np.ndarray):
    def __getitem__(self, row):
        return np.asarray(self)[row, 0]


PLANTS = OWN | {
    "pcgym cstr": WideRange(of_pcgym(model_classes.cstr(int_method="casadi")), [0.9, 320], [288], [302], [0], 0.15),
    "pcgym four tanks": WideRange(
        of_pcgym(model_classes.four_tank(int_method="casadi")), [0.2] * 4, [3, 3], [11, 11], [0, 1], 20.0
    ),
    "pcgym extraction": WideRange(
        of_pcgym(model_classes.multistage_extraction(int_method="casadi")), [0.3] * 10, [5, 20], [40, 60], [8], 0.1, 1
    ),
    "pcgym column": WideRange(
        of_pcgym(model_classes.distillation_column(), lambda u: [u[0], 500.0]), [0.3] * 9, [0.5], [5], [0], 10.0
    ),
}


def oracle_cost(name):
    """pcgym's oracle also charges for the size of the inputs. That is switched off, so that it has our objective."""
    case = PLANTS[name]
    states, fed = [f"x{i}" for i in range(len(case.guess))], [f"d{j}" for j in range(case.measured)]
    # The oracle reads its schedules a sample late.
    inputs, setpoints = (np.roll(np.repeat(rows, HOLD, axis=0), -1, axis=0) for rows in (case.schedule, case.setpoints))

    def model(x, u):
        return case.rate(x, u)

    model.info = lambda: {"states": states, "disturbances": fed}
    wanted = {states[i]: column for i, column in zip(case.shown, setpoints.T, strict=True)}
    sizes = {"Nu": len(case.low), "Nd_model": case.measured, "Nx_oracle": len(states)}
    env = SimpleNamespace(model=model, SP=wanted, dt=case.dt, tsim=None, **sizes)
    settings = {"x0": None, "SP": wanted, "a_space": {"low": case.objective.u_min, "high": case.objective.u_max}}
    settings["disturbances"] = dict(zip(fed, inputs[:, case.moved :].T, strict=True)) or None
    weights, R = np.zeros(len(states)), case.objective.move_weight
    weights[case.shown] = case.objective.output_weight
    ideal = oracle(env, settings, {"N": case.objective.horizon, "Q": np.diag(weights), "R": np.diag(R)})
    ideal.R_sym *= 0
    mpc, x, u, total = ideal.setup_mpc()[0], case.rest(case.schedule[0]), case.schedule[0], 0.0
    mpc.x0, mpc.u0 = x, u[: case.moved]
    mpc.set_initial_guess()
    for k in range(len(setpoints)):
        mpc._t0 = (k + 0.5) * case.dt  # the public setter makes an array, which the oracle cannot index by
        before, u = u, np.append(mpc.make_step(x), inputs[k - 1, case.moved :])
        total += weights[case.shown] @ (x[case.shown] - setpoints[k - 1]) ** 2 + R @ (u - before)[: case.moved] ** 2
        x = odeint(lambda x, _, u=u: case.rate(x, u), x, [0, case.dt])[1]
    return total / len(setpoints)


def one_record(case, seed, nonlinear):
    data, start = case.record(seed), time.process_time()
    best = idc.design(data, case.objective, case.trial, measured=case.plant.measured_names, nonlinear=nonlinear)
    seconds, run = time.process_time() - start, idc.simulate_loop(best.controller(), case.plant, case.trial, seed)
    cost = replace(run, weights=case.objective.sized(len(case.shown), case.moved)).cost
    # A cycle is a swing of the inputs in the last quarter of a hold, where any other motion has ended.
    late = run.u.reshape(-1, HOLD, case.moved)[:, -HOLD // 4 :] / np.subtract(case.high, case.low)[: case.moved]
    swings = np.abs(np.diff(late, axis=1)).sum(axis=1) - np.abs(late[:, -1] - late[:, 0])
    row = {"cost": cost, "seconds": seconds, "covered": best.cost_interval[0] <= cost <= best.cost_interval[1]}
    row |= {"cycles": bool(((np.ptp(late, axis=1) > 0.1) & (swings > 0.2)).any()), "taken": bool(best.nonlinear_model)}
    return row | {"remark": f"{best.reasons[0]} {best.observer}, forecast {best.predicted_cost / cost:.2f}."}


def step_ratio(case, seed):
    """The median time of a step, over that with the same model's linearisation."""
    model, times = idc.select(case.record(seed), nonlinear=True).best.model, []
    for item in (model, model.at()):
        mpc, spent = idc.MPC(item, case.objective, measured=case.plant.measured_names), []

        def timed(*arguments, step=mpc.step, spent=spent):
            start, u = time.perf_counter(), step(*arguments)
            spent.append(time.perf_counter() - start)
            return u

        mpc.step = timed
        idc.simulate_loop(mpc, case.plant, case.trial)
        times.append(np.median(spent))
    return times[0] / times[1]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("plants", nargs="*", default=list(PLANTS))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--records", type=int, default=5)
    parser.add_argument("--cache", help="a folder that keeps the oracle's costs")
    parser.add_argument("--each", action="store_true", help="list each design, without the last two columns")
    options, ratios = parser.parse_args(), []
    warnings.simplefilter("ignore")
    print("| plant | median | worst | nonlinear | cycles | in the interval | seconds | nonlinear=False | step |")
    for name in options.plants:
        case, ideal = PLANTS[name], Memory(options.cache, verbose=0).cache(oracle_cost)(name)
        rows = [one_record(case, [options.seed, n], None) for n in range(options.records)]
        ratios += (own := [row["cost"] / ideal for row in rows])
        cells = [name, f"{np.median(own):.2f}", f"{max(own):.2f}"]
        cells += [sum(row[key] for row in rows) for key in ("taken", "cycles", "covered")]
        cells += [f"{np.median([row['seconds'] for row in rows]):.0f}"]
        if not options.each:
            linear = one_record(case, [options.seed, 0], False)
            cells += [
                f"{linear['cost'] / ideal:.2f}" + ", cycles" * linear["cycles"] + ", outside" * (not linear["covered"])
            ]
            cells += [f"{step_ratio(case, [options.seed, 0]):.0f}"]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        for row in rows if options.each else ():
            print(f"    {row['cost'] / ideal:.2f}. {row['remark']}", flush=True)
    print(f"Of all {len(ratios)}, the median, the 90th percentile and the worst:", np.quantile(ratios, [0.5, 0.9, 1]))


if __name__ == "__main__":
    main()
