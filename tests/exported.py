"""An exported controller, compiled and called from Python, and random controllers to export."""

import ctypes
import subprocess
import warnings
from dataclasses import replace

import numpy as np

import idcontrol as idc

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]


class Rows(ctypes.Structure):
    _fields_ = (("values", ctypes.c_void_p), ("count", ctypes.c_int))


class Compiled:
    def __init__(self, mpc, folder, precision="double", flags=(), **options):
        self.export, self.inputs = mpc.export_c(folder, precision=precision, **options), len(mpc.input_names)
        subprocess.run(
            ["cc", *STRICT, *flags, "-O1", "-shared", "-fPIC", "mpc.c", "-o", "mpc.so", "-lm"], cwd=folder, check=True
        )
        self.library, self.type = (
            ctypes.CDLL(str(folder / "mpc.so")),
            {"double": float, "single": np.float32}[precision],
        )
        self.state = np.zeros(self.export.state_bytes // 8 + 1)
        self.call("init")

    def call(self, name, *arrays):
        arrays = [None if values is None else np.ascontiguousarray(values, self.type) for values in arrays]
        pointers = (None if values is None else ctypes.c_void_p(values.ctypes.data) for values in (self.state, *arrays))
        return getattr(self.library, f"mpc_{name}")(*pointers)

    def step(self, y, setpoint, disturbance=None):
        u = np.zeros(self.inputs, self.type)
        return self.call("step", y, setpoint, disturbance, u), u

    def step_ahead(self, y, **given):
        assert set(given) <= set(self.export.preview)
        arrays = [np.ascontiguousarray(given.get(name, []), self.type) for name in self.export.preview]
        coming = (Rows * len(arrays))(*(Rows(rows.ctypes.data, len(rows)) for rows in arrays))
        y, u = np.ascontiguousarray(y, self.type), np.zeros(self.inputs, self.type)
        state, y_at, u_at = (ctypes.c_void_p(values.ctypes.data) for values in (self.state, y, u))
        return self.library.mpc_step_ahead(state, y_at, coming, u_at), u

    def following(self, path):
        """The control law of one output along a path, from rest at zero."""
        self.call("take_over", [0], [0], None)
        path = np.append(path, path[-1]).astype(self.type)
        return lambda k, y: self.step_ahead([y], setpoint=path[k + 1 :])[1][0]


def random_controller(rng):
    """In random units about a random operating point, with a random choice of the objective's terms."""
    ny, nu, nd, n = *rng.integers(1, 4, 2), rng.integers(2), rng.integers(2, 7)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.01) / np.abs(np.linalg.eigvals(A)).max()
    u_unit, y_unit = 10 ** rng.uniform(-3, 3, nu + nd), 10 ** rng.uniform(-3, 3, ny)
    B, C, D = (
        rng.normal(size=(n, nu + nd)),
        rng.normal(size=(ny, n)),
        np.pad(rng.normal(size=(ny, nd)), ((0, 0), (nu, 0))),
    )
    system = idc.StochasticStateSpace(
        A, B / u_unit, y_unit[:, None] * C, y_unit[:, None] * D / u_unit, 1e-3, 1e-2 * y_unit**2
    )
    model = system.to_model(1.0).replace(
        u_op=5 * u_unit * rng.normal(size=nu + nd), y_op=5 * y_unit * rng.normal(size=ny)
    )
    rest, unit, horizon = model.u_op[:nu], u_unit[:nu], int(rng.integers(4, 25))
    optional = {
        "du_max": unit * rng.uniform(0.05, 0.5, nu),
        "y_max": model.y_op + y_unit * rng.uniform(0.3, 2, ny),
        "y_min": model.y_op - y_unit * rng.uniform(0.3, 2, ny),
        "reference_time": rng.uniform(0, 5, ny),
    }
    optional |= [{"zone": 0.1 * y_unit}, {"terminal_cost": True}][rng.integers(2)]
    objective = idc.Objective(
        horizon,
        int(rng.integers(1, min(horizon, 10) + 1)),
        rng.uniform(0.1, 10, ny) / y_unit**2,
        10 ** rng.uniform(-2, 1, nu) / unit**2,
        rest - unit * rng.uniform(0.2, 1, nu),
        rest + unit * rng.uniform(0.2, 1, nu),
        **{name: value for name, value in optional.items() if rng.random() < 0.4},
    )
    return idc.MPC(model, objective, measured=range(nu, nu + nd)), u_unit, y_unit


def differences(seed, folder, precision, steps=40):
    """The largest difference from Python's moves and the largest excess over a limit, as shares of an input's range."""
    rng = np.random.default_rng(seed)
    mpc, u_unit, y_unit = random_controller(rng)
    model, goal, nu, compiled = mpc.model, mpc.objective, len(mpc.input_names), Compiled(mpc, folder, precision)
    inputs, y = model.u_op + 0.1 * u_unit * rng.uniform(-1, 1, len(u_unit)), model.y_op + 0.1 * y_unit
    mpc.take_over(idc.Data([inputs], [y]))
    compiled.call("take_over", y, inputs[:nu], inputs[nu:])
    x, worst, excess = np.zeros(model.order), 0.0, 0.0
    for k in range(steps):
        if k % 8 == 0:
            setpoint = model.y_op + y_unit * rng.normal(size=len(y_unit))
            inputs[nu:] = model.u_op[nu:] + 0.2 * u_unit[nu:] * rng.normal()
        y = model.y_op + model.C @ x + model.D @ (inputs - model.u_op) + 0.1 * y_unit * rng.normal(size=len(y_unit))
        y[rng.random(len(y)) < 0.1] = np.nan
        fed = inputs[nu:] if len(inputs) > nu else None
        status, u = compiled.step(y, setpoint, fed)
        beyond = [
            u - goal.u_max,
            goal.u_min - u,
            np.abs(u - inputs[:nu]) - (np.inf if goal.du_max is None else goal.du_max),
        ]
        with warnings.catch_warnings(action="ignore"):
            inputs[:nu] = mpc.step(y, setpoint, fed)
        worst = max(worst, np.inf if status else 0, *np.abs(u - inputs[:nu]) / (goal.u_max - goal.u_min))
        excess = max(excess, np.max(beyond / (goal.u_max - goal.u_min)))
        compiled.call("set_applied", inputs[:nu])
        x = model.A @ x + model.B @ (inputs - model.u_op)
    return worst, excess


def random_task(rng, steps):
    """A controller with a random choice of what looks ahead, and rows of setpoints, disturbances and a schedule."""
    plain, u_unit, y_unit = random_controller(rng)
    model, goal, nu = plain.model, plain.objective, len(plain.input_names)

    def varying(low, high, units):
        return units * np.repeat(rng.uniform(low, high, (steps, len(units))), rng.integers(2, 9), axis=0)[:steps]

    def with_gaps(rows, gap):
        rows = np.where(varying(0, 1, np.ones(rows.shape[1])) < 0.2, gap, rows)
        return np.where(np.arange(rows.shape[1]) == rng.integers(1, 5), np.nan, rows)

    u_op, sizes = model.u_op[:nu], np.sqrt(np.mean(goal.output_weight * y_unit**2))
    possible = {
        "u_min": with_gaps(u_op + varying(-1, 0.1, u_unit[:nu]), np.nan),
        "u_max": with_gaps(u_op + varying(0.1, 1, u_unit[:nu]), np.nan),
        "y_min": with_gaps(model.y_op + varying(-2, 0.2, y_unit), -np.inf),
        "y_max": with_gaps(model.y_op + varying(0.2, 2, y_unit), np.inf),
        "u_price": with_gaps(varying(-1, 1, sizes / u_unit[:nu]), np.nan),
        "y_price": with_gaps(varying(-1, 1, sizes / y_unit), np.nan),
    }
    schedule = {name: rows for name, rows in possible.items() if rng.random() < 0.25}
    if rng.random() < 0.3:
        goal = replace(goal, violation_chance=0.05)
    if rng.random() < 0.3:
        goal = replace(goal, control_horizon=None, blocks=[1, 2, goal.horizon - 3])
    if "u_price" in schedule and rng.random() < 0.5:
        goal = replace(goal, output_weight=0.0, terminal_cost=False, u_price=0.3 * sizes / u_unit[:nu])
    settings = {"periods": [rng.uniform(5, 30)], "feedback_detune": rng.uniform(2, 20), "load_time": 5}
    settings = {name: value for name, value in settings.items() if rng.random() < 0.3}
    observer = idc.Observer(**settings, harmonics=2) if settings else None
    mpc = idc.MPC(model, goal, measured=range(nu, len(u_unit)), observer=observer)
    mpc.prepare(schedule)
    given = {"setpoint": model.y_op + varying(-1.5, 1.5, y_unit)}
    if len(u_unit) > nu:
        given["disturbance"] = with_gaps(model.u_op[nu:] + varying(-0.3, 0.3, u_unit[nu:]), np.nan)
    return mpc, given | schedule, y_unit


def differences_ahead(seed, folder, precision, steps=40):
    """As `differences`, with rows of random lengths. The excess is over the limits of each sample."""
    rng = np.random.default_rng(seed)
    mpc, given, y_unit = random_task(rng, steps)
    model, goal, compiled = mpc.model, mpc.objective, Compiled(mpc, folder, precision, preview=True)
    x, worst, excess, room = np.zeros(model.order), 0.0, 0.0, goal.u_max - goal.u_min
    for k in range(steps):
        y = model.y_op + model.C @ x + 0.1 * y_unit * rng.normal(size=len(y_unit))
        y[rng.random(len(y)) < 0.1] = np.nan
        shown = {name: rows[k : k + rng.integers(1, 2 * goal.horizon)] for name, rows in given.items()}
        status, u = compiled.step_ahead(y, **shown)
        with warnings.catch_warnings(action="ignore"):
            expected = mpc.step(y, shown.pop("setpoint"), shown.pop("disturbance", None), schedule=shown)
        low, high = (mpc.plan.limits[name][0] for name in ("u_min", "u_max"))
        worst = max(worst, np.inf if status else 0, *np.abs(u - expected) / room)
        excess = max(excess, *(u - high) / room, *(low - u) / room)
        compiled.call("set_applied", expected)
        x = model.A @ x + model.B @ (mpc.last_inputs - model.u_op)
    return worst, excess
