"""An exported controller, compiled and called from Python, and random controllers to export."""

import ctypes
import subprocess
import warnings

import numpy as np

import idcontrol as idc

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]


class Compiled:
    def __init__(self, mpc, folder, precision="double"):
        self.export, self.inputs = mpc.export_c(folder, precision=precision), len(mpc.input_names)
        subprocess.run(
            ["cc", *STRICT, "-O1", "-shared", "-fPIC", "mpc.c", "-o", "mpc.so", "-lm"], cwd=folder, check=True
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
