"""Logs of ordinary operation on random plants, none of which was planned as a test."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from random_plants import Case, element, lags, signed_gain, two_by_two, with_noise

import idcontrol as idc

OBJECTIVE, TRIAL = idc.Objective(30, move_weight=0.5), idc.Trial([0, 1, 0, -1, 1, 0], 100)


def pace_of(plant):
    """The gain, and the dead time and the lag of the first-order model that a tuning rule would take."""
    steps = plant.true_model.step_response(400)[:, 0, 0]
    if (slope := steps[-1] - steps[-2]) / steps[-1] > 1e-3:  # an integrator counts as a long lag
        return 200 * slope, max(399 - steps[-1] / slope, 1.0), 200.0
    early, late = (np.argmax(steps / steps[-1] > share) for share in (0.283, 0.632))
    lag = max(1.5 * (late - early), 1.0)
    return steps[-1], max(late - lag, 1.0), lag


def pi_loop(rng, plant, setpoints, limit=np.inf):
    """A PI controller as SIMC tunes it, or up to three times calmer. It stops integrating at its limit."""
    (gain, delay, lag), integral = pace_of(plant), [0.0]
    closed = delay * rng.uniform(1.5, 6)
    proportional, reset = lag / (gain * (closed + delay)), min(lag, 4 * (closed + delay))

    def control(k, y):
        wish = proportional * (setpoints[k] - y) + integral[0]
        integral[0] += proportional / reset * (setpoints[k] - y) * (abs(wish) < limit)
        return np.clip(wish, -limit, limit)

    return control


def logged(rng, plant, control, samples, load=None, stiction=0.0, lag=0.0):
    """The log holds the controller's output. A valve moves once it is `stiction` away, and stops `lag` short."""
    noise, dynamics, load = plant.draw_noise(samples, rng), plant.dynamics, np.zeros(samples) if load is None else load
    state, valve, u, y = dynamics.start(), 0.0, [], []
    for k in range(samples):
        y.append((dynamics.output(state, np.zeros(1)) + noise.on_outputs[k] + noise.on_sensors[k]).item())
        u.append(control(k, y[-1]))
        valve = u[-1] - lag * np.sign(u[-1] - valve) if abs(u[-1] - valve) >= stiction else valve
        state = dynamics.advance(state, valve + load[k] + noise.on_inputs[k])
    return idc.Data(u, y, check=False)


def warm_up(rng, plant):
    samples, goal = int(rng.integers(200, 600)), rng.uniform(10, 30)
    limit, setpoints = (
        abs(goal / pace_of(plant)[0]) * rng.uniform(1.5, 4),
        goal * (np.arange(samples) >= rng.integers(2, 12)),
    )
    loop = pi_loop(rng, plant, setpoints, limit)
    return logged(rng, plant, lambda k, y: loop(k, y) if setpoints[k] else 0.0, samples)


def thermostat(rng, plant):
    band, duty, heater, sign = rng.uniform(0.2, 0.6), rng.uniform(-1, 1), [1.0], np.sign(pace_of(plant)[0])

    def control(k, y):
        heater[0] = -np.sign(y) if abs(y) > band else heater[0]
        return sign * 2 * heater[0] + duty

    return logged(rng, plant, control, 1500)


def setpoints(rng, plant, **valve):
    levels = np.repeat(np.append(0, rng.uniform(-2, 2, changes := rng.integers(2, 9))), 1500 // (changes + 1))
    return logged(rng, plant, pi_loop(rng, plant, levels), len(levels), **valve)


def friction(rng, plant):
    return setpoints(rng, plant, stiction=rng.uniform(0.1, 0.4) / abs(pace_of(plant)[0]))


def backlash(rng, plant):
    """The valve has play, and slips by up to half of that when it starts to move."""
    stiction = rng.uniform(0.1, 0.4) / abs(pace_of(plant)[0])
    return setpoints(rng, plant, stiction=stiction, lag=stiction * rng.uniform(0.5, 1))


def daily_cycle(rng, plant):
    """A night setback, and an unmeasured load that comes each day in another size."""
    hour, gain = np.arange(14 * 96) / 4 % 24, pace_of(plant)[0]
    sun = np.repeat(rng.uniform(0.2, 1, 14), 96) * np.sin((hour - 8) * np.pi / 8) * (np.abs(hour - 12) < 4)
    levels = -rng.uniform(0.5, 2) * ((hour < 5) | (hour > 21))
    return logged(rng, plant, pi_loop(rng, plant, levels), len(hour), rng.uniform(1, 3) * sun / gain)


def pulses(rng, plant):
    """Each dose answers an unmeasured upset of about its own size, which came a little earlier or later."""
    doses, upsets, gain = np.zeros(1500), np.zeros(1500), pace_of(plant)[0]
    for k in 30 + 100 * np.arange(14) + rng.integers(40, size=14):
        doses[k] = rng.uniform(10, 40) / gain
        upsets[(start := k + rng.integers(-6, 7)) : start + 8] = -doses[k] * rng.uniform(0.3, 1) / 8
    return logged(rng, plant, lambda k, y: doses[k], 1500, upsets)


def saturating(rng, plant):
    """The valve is too small for some of the setpoints, and the log is rounded."""
    levels = np.repeat(np.append(0, rng.uniform(-2, 2, 9)), 150)
    log = logged(rng, plant, pi_loop(rng, plant, levels, rng.uniform(0.6, 1.2) / abs(pace_of(plant)[0])), len(levels))
    return idc.Data(log.u.round(3), log.y.round(2), check=False)


def operator(rng, plant):
    """Somebody looks now and then, and corrects a large error by a round step. The load wanders, as does the goal."""
    (gain, delay, lag), valve = pace_of(plant), [0.0]
    goals, load = np.repeat(rng.uniform(-1, 1, 4), 375), rng.normal(0, rng.uniform(0.01, 0.05), 1500).cumsum() / gain
    looks = set(np.cumsum(rng.uniform(0.5, 2, 500) * (delay + lag)).astype(int))

    def control(k, y):
        if k in looks and abs(goals[k] - y) > 0.3:
            valve[0] += round(rng.uniform(0.3, 0.9) * (goals[k] - y) / gain, 1)
        return valve[0]

    return logged(rng, plant, control, 1500, load)


def upsets(rng, plant):
    """A PI loop answers steps of an unmeasured load, which are as large as its few changes of setpoint."""
    levels, load = np.repeat(np.append(0, rng.uniform(-2, 2, 4)), 300), np.zeros(1500)
    load[rng.integers(50, 1500, 5)] = rng.uniform(-2, 2, 5) / pace_of(plant)[0]
    return logged(rng, plant, pi_loop(rng, plant, levels), 1500, load.cumsum())


def ramps(rng, plant):
    """The setpoint goes to each new level at a limited rate."""
    levels, length = np.repeat(np.append(0, rng.uniform(-3, 3, 7)), 190), rng.integers(20, 80)
    return logged(rng, plant, pi_loop(rng, plant, np.convolve(levels, np.ones(length) / length)), len(levels))


def compressed(rng, plant):
    """A historian stores a value only once it has moved by a dead band, and its export holds the last one."""
    log = setpoints(rng, plant)
    rows, bands = np.hstack([log.u, log.y]), rng.uniform(0.01, 0.04) * np.ptp([log.u, log.y], axis=(1, 2))
    for before, row in pairwise(rows):
        row[:] = np.where(np.abs(row - before) > bands, row, before)
    return idc.Data(*rows.T, check=False)


KINDS = warm_up, thermostat, setpoints, friction, backlash, saturating, daily_cycle, pulses
ROUTINE = {kind.__name__: kind for kind in (*KINDS, operator, upsets, ramps, compressed)}


SHAPES = ["inverse", "overshooting", "resonant", "integrating"]


def routine(rng, kind, shape=None):
    """The plant has plain lags, unless it is given one of the `SHAPES`."""
    gain = signed_gain(rng)
    system = lags(rng, gain, inverse=bool(shape)) if shape in (None, "inverse") else element(rng, gain, shape)
    plant = with_noise(rng, idc.TransferMatrix(system), on_inputs=rng.random() < 0.5)
    return Case(plant, ROUTINE[kind](rng, plant), OBJECTIVE, TRIAL)


def slow_logger(rng):
    """The PI loop moves four times between two rows of the log, so the input is not held over a row."""
    system, sensor = idc.TransferMatrix(lags(rng, signed_gain(rng), inverse=0)), rng.uniform(0.02, 0.08)
    signal, drift = ("u1", rng.uniform(0.01, 0.06)) if rng.random() < 0.5 else ("y1", rng.uniform(0.003, 0.015))
    plant, fast = (
        idc.Plant(system, dt, disturbances=[idc.Disturbance(signal, drift * dt**0.5)], sensor_noise=sensor)
        for dt in (1.0, 0.25)
    )
    levels = np.repeat(np.append(0, rng.uniform(-2, 2, 7)), 600)
    log = logged(rng, fast, pi_loop(rng, fast, levels), len(levels))
    return Case(plant, idc.Data(log.u[::4], log.y[::4], check=False), OBJECTIVE, TRIAL)


def two_loops(rng):
    """Two calm PI loops that interact, each with a few changes of setpoint. Half of the valves have play."""
    made = two_by_two(rng, on_inputs=rng.random() < 0.5)
    model, dynamics, noise = made.plant.true_model, made.plant.dynamics, made.plant.draw_noise(2000, rng)
    alone = [SimpleNamespace(true_model=model.replace(B=model.B[:, [i, i]], C=model.C[[i, i]])) for i in range(2)]
    loops = [pi_loop(rng, own, np.repeat(rng.uniform(-2, 2, 20), rng.integers(200, 500, 20))) for own in alone]
    play = rng.uniform(0.05, 0.2, 2) * (rng.random(2) < 0.5) / np.abs(model.step_response(400)[-1].diagonal())
    state, valves, u, y = dynamics.start(), np.zeros(2), [], []
    for k in range(2000):
        y.append(dynamics.output(state, np.zeros(2)) + noise.on_outputs[k] + noise.on_sensors[k])
        u.append([loop(k, value) for loop, value in zip(loops, y[-1], strict=True)])
        valves = np.clip(valves, u[-1] - play, u[-1] + play)
        state = dynamics.advance(state, valves + noise.on_inputs[k])
    return made._replace(data=idc.Data(u, y, check=False)) if np.abs(y).max() < 10 else two_loops(rng)


def other_shapes(rng, number):
    """The kinds of log take turns on plants that two lags cannot hold. No such log comes from a loop that ran away."""
    kinds = ["setpoints", "friction", "thermostat", "pulses", "warm_up"]
    while True:
        made = routine(rng, kinds[number % len(kinds)], SHAPES[number % len(SHAPES)])
        if np.abs(made.data.y).max() < 100:
            return made
