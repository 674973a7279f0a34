"""idcontrol beside its peers in one run, with a check that the answers are as good. Needs the ``bench`` extra.

python tests/benchmarks/speed.py [BENCHMARK ...]
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from papers import criteria_paper_record, criteria_paper_tables
from plants import armax_record, random_model, record_of


def seconds(work, repeats=5):
    """The least time after a warm-up, and the last result."""
    result, times = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(*works, rounds=12):
    """`seconds` for several pieces of work in turns, so that a machine's changing pace affects all alike."""
    timed = [[seconds(work, repeats) for work, repeats in works] for _ in range(rounds)]
    return [min(column, key=lambda pair: pair[0]) for column in zip(*timed, strict=True)]


def quietly(work):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        return work()


def armax():
    from sippy_unipi import system_identification
    from statsmodels.tsa.arima.model import ARIMA

    data = armax_record(samples=2000)
    u, y, structure = data.u[:, 0].copy(), data.y[:, 0].copy(), idc.ARMAX(2, 2, 2)

    def variance(a, b, c):
        return np.var(lfilter(a, c, y) - lfilter(b, c, u))

    def sippy():
        return system_identification(y, u, "ARMAX", ARMAX_orders=[2, 2, 2, 0], ARMAX_mod="OPT")

    (ours, fit), (bare, _), (squares, _), (likelihood, _), (theirs, peer) = in_turns(
        (lambda: idc.fit(data, structure), 10),
        (lambda: idc.fit(data, structure, check=False), 10),
        (lambda: idc.fit(data, structure, idc.MultiStep(200)), 5),
        (lambda: idc.fit(data, structure, idc.MultiStep(200, loss="ml")), 5),
        (lambda: quietly(sippy), 1),
    )
    a1, a2, b1, b2, c1, c2 = fit.parameters.values()
    found = variance([1, a1, a2], [0, b1, b2], [1, c1, c2])
    rival = variance(peer.DENOMINATOR[0][0], [0, *peer.NUMERATOR[0][0]], peer.NUMERATOR_H[0][0])
    assert found < 1.002 * rival
    print(
        f"ARMAX(2,2,2): {1e3 * ours:.1f} ms, SIPPY {1e3 * theirs:.0f} ms: {theirs / ours:.0f}x; variances "
        f"{found:.5f}, {rival:.5f}"
    )
    usual, _ = seconds(lambda: quietly(lambda: system_identification(y, u, "ARMAX", ARMAX_orders=[2, 2, 2, 0])))
    print(f"  SIPPY's default mode, ILLS: {1e3 * usual:.0f} ms: {usual / ours:.0f}x")
    print(f"  with check=False: {1e3 * bare:.1f} ms: {theirs / bare:.0f}x")
    print(f"  MultiStep(200): {squares / ours:.1f} times the one-step fit, and {likelihood / ours:.1f} by likelihood")

    series = lfilter([1, -1, 0.2], [1, -1.5, 0.7], np.random.default_rng(0).standard_normal(2000))
    ours, fit = seconds(lambda: idc.fit(idc.Data(None, series), idc.ARMA(2, 2)), 30)
    theirs, peer = seconds(lambda: quietly(lambda: ARIMA(series, order=(2, 0, 2)).fit()))
    assert fit.loss < 0.5 - peer.llf
    print(
        f"ARMA(2,2): {1e3 * ours:.1f} ms, statsmodels {1e3 * theirs:.0f} ms: {theirs / ours:.0f}x; losses "
        f"{fit.loss:.1f}, {-peer.llf:.1f}"
    )


def output_error():
    import llsi

    data = armax_record(samples=2000, c=[1, -1.5, 0.7])
    u, y = data.u[:, 0].copy(), data.y[:, 0].copy()
    ours, fit = seconds(lambda: idc.fit(data, idc.OE(2, 2)), 30)
    theirs, peer = seconds(
        lambda: quietly(lambda: llsi.sysid(llsi.SysIdData(Ts=1.0, y=y, u=u), "y", "u", (2, 2, 1), method="oe"))
    )
    found, rival = (np.var((y - model.simulate(u).ravel())[50:]) for model in (fit.model, peer))
    assert found < 1.002 * rival
    print(
        f"OE(2,2): {1e3 * ours:.1f} ms, llsi {1e3 * theirs:.0f} ms: {theirs / ours:.1f}x; variances "
        f"{found:.5f}, {rival:.5f}"
    )


def sparse_mpc(model, horizon, moves):
    import cvxpy as cp

    x, u = cp.Variable((model.order, horizon + 1)), cp.Variable((2, horizon))
    start, previous, setpoint = cp.Parameter(model.order), cp.Parameter((2, 1)), cp.Parameter((2, 1))
    du = cp.diff(cp.hstack([previous, u]), axis=1)
    rules = [x[:, 0] == start, x[:, 1:] == model.A @ x[:, :-1] + model.B @ u, u <= 1, u >= -1, du <= 0.2, du >= -0.2]
    cost = cp.sum_squares(model.C @ x[:, 1:] - setpoint @ np.ones((1, horizon))) + 0.1 * cp.sum_squares(du)
    problem = cp.Problem(cp.Minimize(cost), [*rules, du[:, moves:] == 0])

    def step(state, last, target):
        start.value, previous.value, setpoint.value = state, last[:, None], target[:, None]
        problem.solve(solver="OSQP", warm_start=True)
        return u.value[:, 0]

    return step


def do_mpc_controller(model, horizon):
    """do-mpc has no control horizon, so it plans every move."""
    import do_mpc

    plant = do_mpc.model.Model("discrete")
    x, last, du = (
        plant.set_variable("_x", "x", (model.order, 1)),
        plant.set_variable("_x", "u", (2, 1)),
        plant.set_variable("_u", "du", (2, 1)),
    )
    target = plant.set_variable("_tvp", "r", (2, 1))
    plant.set_rhs("x", model.A @ x + model.B @ (last + du))
    plant.set_rhs("u", last + du)
    plant.setup()
    mpc, error = do_mpc.controller.MPC(plant), model.C @ x - target
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, 1.0
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=error.T @ error, lterm=error.T @ error + 0.1 * du.T @ du)
    for side, sign in (("lower", -1), ("upper", 1)):
        mpc.bounds[side, "_x", "u"], mpc.bounds[side, "_u", "du"] = sign * 1.0, sign * 0.2
        mpc.terminal_bounds[side, "u"] = sign * 1.0
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    mpc.set_initial_guess()

    def step(state, previous, setpoint):
        template["_tvp", :, "r"] = setpoint
        return previous + mpc.make_step(np.concatenate([state, previous])[:, None]).ravel()

    return step


def mpc():
    model = random_model(0, 8)
    setpoints = np.repeat(np.random.default_rng(0).uniform(-4, 4, (10, 2)), 30, axis=0)

    def loop(step):
        x, u, inputs, spent = np.zeros(8), np.zeros(2), [], 0.0
        for setpoint in setpoints:
            y, start = model.C @ x, time.perf_counter()
            u = step(x, y, u, setpoint)
            spent += time.perf_counter() - start
            x = model.A @ x + model.B @ u
            inputs.append(u)
        return spent / len(setpoints), np.array(inputs)

    def best_of(step, repeats, reset=lambda: None):
        return min(((reset(), loop(step))[1] for _ in range(repeats)), key=lambda result: result[0])

    for name, moves, peer in (
        ("cvxpy on OSQP", 10, sparse_mpc(model, 30, 10)),
        ("do-mpc", 30, quietly(lambda: do_mpc_controller(model, 30))),
    ):
        own = idc.MPC(model, idc.Objective(30, moves, u_min=-1, u_max=1, du_max=0.2), offset_free=False)
        ours, u = best_of(lambda x, y, last, target, own=own: own.step(y, target), 3, own.reset)
        theirs, rival = best_of(lambda x, y, last, target, peer=peer: peer(x, last, target), 3)
        limited = np.mean(
            (np.abs(u) > 1 - 1e-6).any(axis=1) | (np.abs(np.diff(u, axis=0, prepend=0)) > 0.2 - 1e-6).any(axis=1)
        )
        assert np.abs(u - rival).max() < 0.02
        print(f"MPC step, {moves} moves: {1e6 * ours:.0f} µs, {name} {1e6 * theirs:.0f} µs: {theirs / ours:.0f}x")
        print(f"  inputs differ by {np.abs(u - rival).max():.0e}; a limit is active in {limited:.0%} of the steps")


def criteria_paper():
    data = criteria_paper_record(0)
    idc.fit(data, idc.Process(1), idc.MultiStep(2)), idc.fit(data, idc.Process(1))
    start = time.perf_counter()
    fits = [fit for table in criteria_paper_tables(data).values() for fit in table.values()]
    print(
        f"The criteria paper's {len(fits)} fits: {time.perf_counter() - start:.0f} s; "
        f"{sum(fit.converged for fit in fits)} converged"
    )


def recursive():
    data = armax_record(samples=50_000, c=[1])

    def by_numpy():
        u, y, theta, P, track = data.u[:, 0], data.y[:, 0], np.zeros(4), 1e6 * np.eye(4), np.zeros((len(data), 4))
        for k in range(2, len(y)):
            x = np.array([-y[k - 1], -y[k - 2], u[k - 1], u[k - 2]])
            gain = P @ x / (0.99 + x @ P @ x)
            track[k] = theta = theta + gain * (y[k] - x @ theta)
            P = (P - np.outer(gain, x @ P)) / 0.99
        return track

    ours, track = seconds(lambda: idc.Recursive(idc.ARX(2, 2), forgetting=0.99).run(data), 20)
    theirs, rival = seconds(by_numpy, 3)
    assert np.allclose(track.iloc[-1], rival[-1], atol=1e-6)
    print(
        f"Recursive run: {1e9 * ours / len(data):.0f} ns a sample, a numpy loop "
        f"{1e9 * theirs / len(data):.0f}: {theirs / ours:.0f}x"
    )


def scaling():
    for samples in (10_000, 100_000, 1_000_000):
        data = armax_record(samples=samples)
        for criterion in (idc.OneStep(loss="ml"), idc.MultiStep(20)):
            spent, fit = seconds(lambda data=data, criterion=criterion: idc.fit(data, idc.ARMAX(2, 2, 2), criterion), 3)
            tracemalloc.start()
            idc.fit(data, idc.ARMAX(2, 2, 2), criterion)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert abs(fit.parameters["a1"] + 1.5) < 0.01
            print(f"{samples:,} samples, {criterion}: {spent:.3f} s, {peak / 1e6:.0f} MB")


def large():
    plant = random_model(0, 30, 10, 10)
    data, start = record_of(plant, samples=20_000), time.perf_counter()
    objective = idc.Objective(20, 5, u_min=-1, u_max=1)
    fit = idc.fit(data, idc.StateSpace(30), idc.matched(objective))
    fitted, trial = time.perf_counter(), idc.Trial(np.random.default_rng(0).uniform(-1, 1, (10, 10)), 100)
    cost = idc.simulate_loop(idc.MPC(fit.model, objective), plant, trial).cost
    print(
        f"10x10, order 30: fit {fitted - start:.0f} s, 1000 MPC steps {time.perf_counter() - fitted:.1f} s, "
        f"converged {fit.converged}"
    )
    print(f"  cost ratio {cost / idc.simulate_loop(idc.MPC(plant, objective), plant, trial).cost:.3f}")


def parallel():
    times = {
        jobs: seconds(lambda jobs=jobs: idc.compare(runs=40, jobs=jobs, sweeps=idc.Sweeps()), 1)[0] for jobs in (1, 2)
    }
    print(f"compare, 40 runs: {times[1]:.1f} s, with 2 workers {times[2]:.1f} s: {times[1] / times[2]:.2f}x")


def python(*arguments, **environment):
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)


def start_up():
    commands = {
        "import scipy.linalg": ("-c", "import scipy.linalg"),
        "import idcontrol": ("-c", "import idcontrol"),
        "--help": ("-m", "idcontrol", "--help"),
    }
    print(
        ", ".join(
            f"{name}: {1e3 * seconds(lambda words=words: python(*words), 9)[0]:.0f} ms"
            for name, words in commands.items()
        )
    )


def compilation():
    setup = "import numpy as np, idcontrol as idc; r = np.random.default_rng(0); d = idc.Data(*r.random((2, 99)));"
    calls = {
        "a multi-step fit": "idc.fit(d, idc.ARX(1, 1), idc.MultiStep(3))",
        "the exact likelihood": "idc.fit(d, idc.Process(1))",
        "the recursive update": "idc.Recursive(idc.ARX(1, 1)).run(d)",
    }
    with tempfile.TemporaryDirectory() as cache:
        for name, call in calls.items():
            times = []
            for _ in range(2):
                start = time.perf_counter()
                python("-c", setup + call, NUMBA_CACHE_DIR=cache)
                times.append(time.perf_counter() - start)
            print(f"Compiling for {name}: {times[0] - times[1]:.0f} s")


def first_compare():
    """As in a fresh installation, with nothing compiled."""
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        start = time.perf_counter()
        python("-m", "idcontrol", "compare", NUMBA_CACHE_DIR=empty)
        print(f"The first compare: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    known = (armax, output_error, mpc, criteria_paper, recursive, scaling, large, parallel, start_up, compilation)
    for benchmark in (*known, first_compare):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark()
