"""Seeded families of plants, records and bad data, for the tests and the benchmarks of `design`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import idcontrol as idc


class Case(NamedTuple):
    plant: idc.Plant
    data: idc.Data
    objective: idc.Objective
    trial: idc.Trial


def lags(rng, gain, fewest=2, most=4, delay=(0, 6), inverse=1 / 3, pace=1.0):
    times = pace * np.exp(rng.uniform(np.log(1), np.log(10), rng.integers(fewest, most + 1)))
    lead = -rng.uniform(0.3, 1) * times.mean() if rng.random() < inverse else 0.0
    return idc.Transfer(
        gain * np.array([lead, 1]), idc.Transfer.lags(1, *times).denominator, pace * rng.uniform(*delay)
    )


def signed_gain(rng):
    return rng.choice([-1, 1]) * rng.uniform(0.5, 2)


def with_noise(rng, system, ny=1, pace=1.0, on_inputs=False):
    """A drift on the inputs is a load, which reaches the outputs as smoothly as the test does."""
    letter, sizes = ("u", (0.01, 0.06)) if on_inputs else ("y", (0.003, 0.015))
    drifts = [idc.Disturbance(f"{letter}{i + 1}", rng.uniform(*sizes) / pace**0.5) for i in range(ny)]
    return idc.Plant(system, 1.0, disturbances=drifts, sensor_noise=rng.uniform(0.02, 0.08))


def case(
    rng, system, ny=1, samples=1000, hold=8, feedback=None, horizon=30, move_weight=0.5, step=1.0, pace=1, **noise
):
    plant = with_noise(rng, system, ny, pace, **noise)
    data = idc.Experiment(samples * pace, hold=hold * pace, feedback=feedback).run(plant, int(rng.integers(2**31)))
    rows = [0, 1, 0, -1, 1, 0] if ny == 1 else [np.zeros(ny), *np.tri(ny)[:: max(ny // 3, 1)], np.zeros(ny)]
    objective = idc.Objective(horizon * pace, None if pace == 1 else 30, move_weight=move_weight * pace**2)
    return Case(plant, data, objective, idc.Trial(step * np.array(rows), max(100, 2 * horizon) * pace))


def single(rng, pace=1, **options):
    """2 to 4 lags and a dead time of up to 6 samples; a third have an inverse response."""
    return case(rng, idc.TransferMatrix(lags(rng, signed_gain(rng), pace=pace)), pace=pace, **options)


def two_by_two(rng, coupling=(0.1, 0.6), **options):
    share = rng.uniform(*coupling)
    gains = np.array([[1, share], [share, 1]]) * rng.uniform(0.7, 1.5, 2) * rng.choice([-1, 1], 2)
    return case(rng, idc.TransferMatrix([[lags(rng, g, 1, 2, inverse=0) for g in row] for row in gains]), 2, **options)


def integrating(rng, **noise):
    slope = signed_gain(rng) / 15
    system = idc.Transfer(slope, [rng.uniform(1, 8), 1, 0], rng.uniform(0, 4))
    return case(rng, idc.TransferMatrix(system), feedback=0.04 / slope * (rng.random() < 0.5), **noise)


def unstable(rng):
    gain, growth = signed_gain(rng), rng.uniform(12, 30)
    system = idc.Transfer(gain, np.convolve([growth, -1], [rng.uniform(0.5, 2), 1]), rng.uniform(0, 1.5))
    return case(rng, idc.TransferMatrix(system), feedback=2.5 / gain)


def resonant(rng):
    time = rng.uniform(1.5, 5)
    bottom = np.convolve([time**2, 2 * rng.uniform(0.04, 0.3) * time, 1], [rng.uniform(0.3, 3), 1])
    return case(rng, idc.TransferMatrix(idc.Transfer(signed_gain(rng), bottom, rng.uniform(0, 4))), move_weight=2.0)


def long_delay(rng):
    return case(rng, idc.TransferMatrix(lags(rng, signed_gain(rng), 1, 2, (20, 60), 0)), horizon=90)


def closed_loop(rng):
    gain = signed_gain(rng)
    return case(rng, idc.TransferMatrix(lags(rng, gain, 2, 3, inverse=0)), feedback=rng.uniform(0.4, 0.9) / gain)


def wandering(rng):
    """A smooth disturbance of about half the size of the test's response, which never drifts away."""
    gain, time = signed_gain(rng), rng.uniform(5, 15)
    noise = idc.Transfer.lags(abs(gain) * rng.uniform(0.3, 0.7) * time**0.5, time, time)
    system = idc.TransferMatrix(lags(rng, gain), noise, rng.uniform(0.005, 0.02))
    made, plant = case(rng, system), idc.Plant(system, 1.0)
    return made._replace(plant=plant, data=idc.Experiment(1000, hold=8).run(plant, int(rng.integers(2**31))))


def nonlinear(rng):
    """Two lags behind a valve whose gain changes by up to a factor of two over the test."""
    gain, bend, (fast, slow) = signed_gain(rng), rng.uniform(0.1, 0.35), np.sort(rng.uniform(1.5, 10, 2))

    def rates(x, u):
        return [(gain * np.expm1(bend * u[0]) / bend - x[0]) / fast, (x[0] - x[1]) / slow]

    made = case(rng, idc.ODE(rates, [0.0, 0.0], [0.0], lambda x, u: x[1:]), step=0.5 * abs(gain))
    levels = np.repeat(rng.uniform(-1, 1, 125), 8)
    state, y = made.plant.dynamics.start(), []
    for level in levels:
        y.append(made.plant.dynamics.output(state, np.zeros(1)))
        state = made.plant.dynamics.advance(state, np.array([level]))
    noise = made.plant.draw_noise(len(levels), rng)
    return made._replace(data=idc.Data(levels, y + noise.on_outputs + noise.on_sensors))


def sparse(rng, size=6, inputs=None, samples=2000):
    """Lags with dead times: the diagonal, and about two more pairs in each row."""
    inputs = inputs or size
    gains = np.where(rng.random((size, inputs)) < 2 / inputs, rng.uniform(0.15, 0.45, (size, inputs)), 0)
    gains = np.where(np.eye(size, inputs), rng.uniform(1, 2, (size, inputs)), gains) * rng.choice([-1, 1], gains.shape)
    rows = [[lags(rng, g, 1, 2, (0, 10), 0, 1.5) if g else None for g in row] for row in gains]
    return case(rng, idc.TransferMatrix(rows), size, samples, hold=12, horizon=40)


def dense(rng, outputs, inputs):
    """Every input moves every output, and a short test under drifting loads shows the gains badly."""
    rows = [[lags(rng, signed_gain(rng), 1, 2, pace=2.0) for _ in range(inputs)] for _ in range(outputs)]
    return case(rng, idc.TransferMatrix(rows), outputs, 400, hold=12, horizon=40, on_inputs=True)


def element(rng, gain, kind):
    if kind == "integrating":
        return idc.Transfer(gain / 20, [rng.uniform(0.5, 6), 1, 0], rng.uniform(0, 4))
    if kind == "resonant":
        time = rng.uniform(1.5, 6)
        return idc.Transfer(gain, [time**2, 2 * rng.uniform(0.15, 0.6) * time, 1], rng.uniform(0, 4))
    if kind == "overshooting":
        fast, slow = rng.uniform(1, 3), rng.uniform(6, 15)
        lead = slow * rng.uniform(1.3, 2.2)
        return idc.Transfer([gain * lead, gain], [fast * slow, fast + slow, 1], rng.uniform(0, 3))
    if kind == "fast":
        return idc.Transfer.lags(gain, rng.uniform(0.1, 1), delay=rng.uniform(0, 2))
    return lags(rng, gain, 1, 3, (12, 22) if kind == "delayed" else (0, 8), 0.15)


def mixed(rng, signal="prbs", hold=10):
    """Two or three outputs, each of its own kind, with weaker couplings. "steps" moves one input after another."""
    size, rows = int(rng.integers(2, 4)), []
    for i in range(size):
        kind = rng.choice(["lag", "integrating", "resonant", "overshooting", "fast", "delayed"])
        coupling = kind if kind == "integrating" else "lag"
        rows.append([element(rng, signed_gain(rng) / 5, coupling) if rng.random() < 0.6 else None for _ in range(size)])
        rows[i][i] = element(rng, signed_gain(rng), kind)
    made = case(rng, idc.TransferMatrix(rows), size, horizon=45, move_weight=1.0)
    return made._replace(data=idc.Experiment(1000, signal, hold=hold).run(made.plant, int(rng.integers(2**31))))


FAMILIES = {
    "single": single,
    "short": lambda rng: single(rng, samples=200),
    "aggressive": lambda rng: single(rng, move_weight=0.005),
    "integrating": integrating,
    "integrating-load": lambda rng: integrating(rng, on_inputs=True),
    "unstable": unstable,
    "resonant": resonant,
    "long-delay": long_delay,
    "closed-loop": closed_loop,
    "wandering": wandering,
    "load": lambda rng: single(rng, on_inputs=True),
    "nonlinear": nonlinear,
    "2x2": two_by_two,
    "2x2-load": lambda rng: two_by_two(rng, on_inputs=True),
    "ill-conditioned": lambda rng: two_by_two(rng, (0.8, 0.92)),
    "spare-inputs": lambda rng: dense(rng, 2, 4),
    "dense-3x3": lambda rng: dense(rng, 3, 3),
    "mixed": mixed,
    "mixed-steps": lambda rng: mixed(rng, "steps", 50),
    "6x6": sparse,
}


def spoiled(data, kind, rng):
    """A record with one kind of bad data in its first input or output."""
    inputs, outputs = data.u.copy(), data.y.copy()
    u, y, samples = inputs[:, 0], outputs[:, 0], len(data)
    start, spread = int(rng.integers(samples // 10, 8 * samples // 10)), y.std()
    rows = rng.choice(samples, max(samples // 100, 4), replace=False)
    if kind == "spikes":
        y[rows] += rng.choice([-1, 1], len(rows)) * rng.uniform(1, 10, len(rows)) * spread
    elif kind == "sentinel":
        y[start : start + samples // 20] = -9999
    elif kind == "frozen":
        y[start : start + samples // 10] = y[start]
    elif kind == "upsets":
        for row in rows[:3]:
            y[row:] += (
                rng.choice([-1, 1])
                * rng.uniform(2, 6)
                * spread
                * -np.expm1(-np.arange(1, samples - row + 1) / rng.choice([0.1, 3, 8]))
            )
    elif kind == "input spikes":
        u[rows[:4]] += rng.choice([-1, 1], 4) * rng.uniform(5, 20, 4)
        u[start : start + 20] = -9999
    elif kind == "outage":  # as the reader fills the rows that a logger has lost
        inputs[start : start + 18], outputs[start : start + 18] = inputs[start - 1], np.nan
    elif kind == "analyser":
        y[:] = np.repeat(y[::4], 4)[:samples]
    elif kind == "dead band":
        for k in range(1, samples):
            y[k] = y[k] if abs(y[k] - y[k - 1]) > 0.3 * spread else y[k - 1]
    return idc.Data(inputs, outputs, check=False)


BAD_DATA = ("spikes", "sentinel", "frozen", "upsets", "input spikes", "analyser", "dead band")


def step_test(rng):
    """One step from rest, up or down, through one or two lags with a dead time; quantised. Also its gain."""
    gain, size = signed_gain(rng) * 10 ** rng.uniform(-1, 1), rng.choice([-1, 1]) * rng.uniform(5, 50)
    slow, before = rng.uniform(10, 120), int(rng.integers(1, 21))
    fast, delay = slow * rng.choice([1e-3, rng.uniform(0.05, 0.6)]), rng.uniform(0, 0.5) * slow
    age = np.maximum(np.arange(before + int(delay + rng.uniform(5, 9) * (slow + fast))) - before - delay, 0)
    rise = gain * size * (1 - (slow * np.exp(-age / slow) - fast * np.exp(-age / fast)) / (slow - fast))
    step = abs(gain * size) * rng.uniform(0.002, 0.015)
    y = rng.uniform(-100, 100) + rise + abs(gain * size) * rng.uniform(0.001, 0.012) * rng.standard_normal(len(age))
    return idc.Data(50 + size * (np.arange(len(age)) >= before), np.round(y / step) * step), gain


def true_cost(mpc, made, runs=2, linear=None):
    """On the plant itself, from a bumpless take-over; infinite if the loop with its `linear` part is unstable."""
    if not idc.analyze(mpc, linear or made.plant).stable:
        return np.inf
    # A design may have changed its controller's weights, and is still judged by those that were asked for.
    asked = made.objective.sized(len(made.plant.y_op), len(made.plant.manipulated))
    loops = [idc.simulate_loop(mpc, made.plant, made.trial, run) for run in range(runs)]
    return np.mean([replace(loop, weights=asked).cost for loop in loops])
