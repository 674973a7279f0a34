"""Random units with prices and ranked limits, among them degenerate and unbalanced ones."""

import numpy as np

import idcontrol as idc

KINDS = ("plain", "degenerate", "integrating", "uneven")


def random_unit(rng, kind, ny=None, nu=None):
    """A controller, and the units of its outputs and inputs. The last input is a measured disturbance.

    A degenerate unit has twin inputs at one price, twin outputs, and an output that no input moves. An integrating one
    has levels, which the disturbance may unbalance. An uneven one has weights and prices over many decades.
    """
    ny, nu = ny or int(rng.integers(3, 11)), nu or int(rng.integers(2, 7))
    gain = rng.normal(size=(ny, nu + 1)) * (rng.random((ny, nu + 1)) < 0.7)
    decades = 3 if kind == "uneven" else 0.5
    prices, poles = rng.normal(size=nu) * 10 ** rng.uniform(-decades, 0, nu), rng.uniform(0.6, 0.95, ny)
    prices *= rng.random(nu) < 0.8
    if kind == "degenerate":
        gain[:, 1], prices[1] = gain[:, 0], prices[0]
        gain[1], gain[2, :nu] = gain[0], 0
    y_unit, u_unit = 10 ** rng.uniform(-2, 2, ny), 10 ** rng.uniform(-2, 2, nu + 1)
    B = (1 - poles)[:, None] * gain
    if kind == "integrating":
        poles[: rng.integers(1, 3)] = 1
        B[poles == 1] = 0.05 * rng.normal(size=(np.sum(poles == 1), nu + 1)) * np.append(np.ones(nu), 3)
    y_op, u_op = 5 * y_unit * rng.normal(size=ny), 5 * u_unit * rng.normal(size=nu + 1)
    model = idc.InnovationModel(
        np.diag(poles), B / u_unit, np.diag(y_unit), 0, np.diag(0.3 / y_unit), 1e-4 * y_unit**2, 1.0, u_op, y_op
    )
    middle, unit = y_op + 0.5 * y_unit * rng.normal(size=ny), u_unit[:nu]
    weighted = (rng.random(ny) < 0.2) | (poles == 1)
    objective = idc.Objective(
        30,
        5,
        weighted * 10 ** rng.uniform(-2 * decades, 0, ny) / y_unit**2,
        0.3 / unit**2,
        u_op[:nu] - unit * rng.uniform(0.3, 1, nu),
        u_op[:nu] + unit * rng.uniform(0.3, 1, nu),
        0.2 * unit,
        np.where(rng.random(ny) < 0.7, middle - y_unit * rng.uniform(0.1, 1.5, ny), -np.inf),
        np.where(rng.random(ny) < 0.7, middle + y_unit * rng.uniform(0.1, 1.5, ny), np.inf),
        zone=0.1 * y_unit * (rng.random(ny) < 0.3),
        soft_weight=1e3 * 10 ** rng.uniform(-decades, decades, ny),
        u_price=prices / unit * (rng.random() < 0.8),
        y_rank=rng.integers(1, 4, ny),
    )
    return idc.MPC(model, objective, measured=[nu]), y_unit, u_unit


def steps_of(rng, mpc, y_unit, u_unit, steps):
    """Run a noisy loop with changing disturbances and setpoints, some of them free, and yield after each step."""
    model, x = mpc.model, np.zeros(mpc.model.order)
    for k in range(steps):
        if k % 4 == 0:
            setpoint = np.where(
                rng.random(len(y_unit)) < 0.2, np.nan, model.y_op + y_unit * rng.normal(size=len(y_unit))
            )
            fed = model.u_op[-1] + 0.5 * u_unit[-1] * rng.normal()
        mpc.step(model.y_op + model.C @ x + 0.01 * y_unit * rng.normal(size=len(y_unit)), setpoint, fed)
        yield
        x = model.A @ x + model.B @ (mpc.last_inputs - model.u_op)
