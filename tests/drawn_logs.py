"""Drawn logs whose columns have known roles: tests in open loop, loops under PID or on-off control, and houses."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from drawn_names import draw_names
from scipy import signal

NAMINGS = ("realistic", "blank", "misleading")


class Log(NamedTuple):
    frame: pd.DataFrame
    roles: dict  # of each column but the time; a "stray" or a "flag" has nothing to do with the plant
    kind: str
    naming: str


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def lagged(values, lag):
    pole = np.exp(-1 / lag)
    return signal.lfilter([1 - pole], [1, -pole], values)


def wandering(rng, rows, lag):
    values = lagged(lagged(rng.normal(size=rows + 200), lag), lag * rng.uniform(0.01, 0.5))[200:]
    return (values - values[0]) / values.std()


def held(rng, rows, hold, levels=None):
    lengths = np.maximum(1, hold * rng.uniform(0.4, 1.6, rows) if rng.random() < 0.6 else np.full(rows, hold))
    values = rng.uniform(-1, 1, rows) if levels is None else rng.choice(levels, rows)
    values[:3] = 0, 1, values[2] if levels is None else levels[0]
    return values[np.searchsorted(np.cumsum(np.minimum(lengths, rows // 4).astype(int)), np.arange(rows), "right")]


def excitation(rng, rows, lag, shape):
    time = np.arange(rows)
    if shape == "step":
        return 1.0 * (time >= between(rng, 1, rows / 2))
    if shape == "steps" and rng.random() < 0.25:  # a staircase, a pulse, a doublet or a square wave
        levels = [range(rng.integers(3, 9)), [0, 1, 0, 0], [0, 1, -1, 0], [0, 1] * rng.integers(2, 6)][rng.integers(4)]
        return np.array(levels)[((time / rows) ** rng.uniform(0.7, 1.2) * len(levels)).astype(int)] / max(levels)
    if shape == "steps":
        return held(rng, rows, lag * between(rng, 1, 8), None if rng.random() < 0.6 else [-1, 0, 1])
    if shape == "binary":
        return held(rng, rows, lag * between(rng, 0.1, 1.5), [-1, 1])
    if shape == "ramps":
        width = int(min(lag * between(rng, 0.5, 4), rows / 8)) + 2
        return signal.lfilter(np.ones(width) / width, 1, held(rng, rows, 2 * width))
    if shape == "sines":
        rates = np.minimum([between(rng, 0.15, 4) / lag for _ in range(rng.integers(2, 12))], 2.0)
        return np.sin(np.outer(time, rates) + rng.uniform(0, 7, len(rates))).sum(axis=1) / np.sqrt(len(rates))
    if shape == "chirp":
        rates = np.geomspace(between(rng, 0.05, 0.3) / lag, min(between(rng, 2, 8) / lag, 1.5), rows)
        return np.sin(np.cumsum(rates[:: rng.choice([1, 1, -1])]))
    if shape == "band":  # noise through an anti-aliasing filter
        values = signal.sosfilt(
            signal.butter(8, min(between(rng, 0.5, 4) / lag, 0.7), output="sos"), rng.normal(size=rows)
        )
        return values / values.std()
    return wandering(rng, rows, lag * between(rng, 0.02, 1.5))


def response(rng, u, lag):
    """Of a plant with a dead time and lags, a resonance, an integrator or an inverse response."""
    shape = rng.choice(["lags", "resonant", "integrating", "inverse", "quick"], p=[0.55, 0.2, 0.11, 0.07, 0.07])
    delay = int(rng.random() < 0.85) + int(lag * rng.uniform(0, 0.7) * (rng.random() < 0.5))
    u = np.append(np.zeros(delay), u + (rng.random() < 0.25) * 0.25 * u**2)[: len(u)]
    if shape == "resonant":
        pole = np.exp(min(2 / lag, 1.5) * np.exp(1j * np.arccos(-rng.uniform(0.03, 0.6))))
        return signal.lfilter([abs(1 - pole) ** 2], [1, -2 * pole.real, abs(pole) ** 2], u)
    if shape == "integrating":
        return lagged(lagged(u, lag / 4), 30 * lag) * 6
    if shape == "quick":  # as a battery's voltage or a flow, which jumps and then creeps
        return lagged(u, 0.5) + rng.uniform(-0.3, 1) * lagged(u, lag)
    y = lagged(u, lag * between(rng, 0.5, 2))
    y = lagged(y, lag * between(rng, 0.03, 0.8))
    return y - 0.5 * lagged(u, lag / 4) if shape == "inverse" else y


def sensed(rng, values, noisiest=0.15):
    """With noise unless it was simulated, and often through a coarse converter."""
    spread = values.std()
    values = values + (rng.random() < 0.9) * between(rng, 0.0005, noisiest) * spread * rng.normal(size=len(values))
    step = spread * between(rng, 0.01, 0.4)
    return np.round(values / step) * step if rng.random() < 0.35 else values


def units(rng):
    """The map from a deviation to what is logged."""
    scale = float(f"{between(rng, 0.1, 100):.1g}")
    offset = scale * rng.choice([0, 1, 2, 3, 5, 20])
    return lambda values: offset + scale * values


def open_loop(rng, shapes):
    single, every = shapes == ["step"], rng.choice([1, 1, 1, 4])  # the inputs may move between the logged rows
    rows = int(between(rng, 40, 1500) if single else between(rng, 120, 4000))
    lag = every * (rows / between(rng, 2.5, 15) if single else between(rng, 0.7, rows / 15))
    steps, shape, mixed = rows * every, rng.choice(shapes), rng.random() < 0.15
    inputs = 1 if single else rng.choice([1, 2, 3, 6], p=[0.54, 0.3, 0.13, 0.03])
    causes = [("input", excitation(rng, steps, lag, rng.choice(shapes) if mixed else shape)) for _ in range(inputs)]
    if not single and rng.random() < (0.25 if shape in ("steps", "binary") else 0.1):
        load = wandering(rng, steps, lag * between(rng, 0.01, 5)) if rng.random() < 0.7 else held(rng, steps, 6 * lag)
        causes.append(("disturbance", between(rng, 0.15, 1) * load))
    if read_back := rng.random() < 0.3:
        settling = min(rng.choice([0.01, rng.uniform(0.3, 1.5)]), lag / 10)
        causes = [(role, lagged(u, settling)) for role, u in causes]
    columns, common, time = [], wandering(rng, steps, 5 * lag), np.arange(steps)
    for k in range(rng.choice([1, 1, 1, 2, 2, 3, 5]) if inputs == 1 else rng.integers(inputs - 1, inputs + 3)):
        gains = [1.0 if j == k % inputs else rng.uniform(-0.8, 0.8) for j in range(len(causes))]
        y = sum(gain * response(rng, u, lag) for gain, (_, u) in zip(gains, causes, strict=True))
        drift = (rng.random() < 0.6) * between(rng, 0.02, 0.15 if single else 0.8) * y.std()
        y = y + drift * (common + wandering(rng, steps, lag * between(rng, 0.2, 3))) / 2
        y = y + (rng.random() < 0.15) * rng.normal() * y.std() * np.exp(-time / lag)
        y = np.minimum(y, np.quantile(y, 0.9)) if rng.random() < 0.05 and not single else y  # the end of a range
        hold = int(lag * rng.uniform(0.05, 0.6) * (rng.random() < 0.1)) + 1  # as an analyser reports
        columns.append(("output", sensed(rng, rng.choice([1, 1, -1]) * y)[time // hold * hold]))
    for role, u in causes:
        columns.append((role, sensed(rng, u, 0.05) if read_back or (role != "input" and rng.random() < 0.7) else u))
    if rng.random() < 0.3:  # deviations with gains near one, so that an output seems to track its input
        return [(role, values[::every]) for role, values in columns]
    shared = units(rng) if rng.random() < 0.3 else None  # as when all outputs are temperatures
    return [(role, (shared if shared and role == "output" else units(rng))(v[::every])) for role, v in columns]


def tuned_plant(rng, lag):
    """A plant's two poles and its gain as a difference equation, its delay, and a PID's gain, reset and rate times."""
    shape = rng.choice(["lags", "integrating", "resonant", "mass"], p=[0.55, 0.15, 0.18, 0.12])
    if shape in ("lags", "integrating"):
        second, delay = lag * between(rng, 0.03, 0.5), int(lag * rng.uniform(0, 0.3))
        poles, slow = np.exp([-(shape == "lags") / lag, -1 / second]), delay + second + 1
        gain = lag / (slow * between(rng, 1.5, 15))
        reset = min(lag, 8 * slow) * between(rng, 0.4, 3) if shape == "lags" else 6 * lag / gain
        return poles, (1 - poles[1]) / lag, delay, gain, reset, (rng.random() < 0.45) * second * between(rng, 0.2, 2)
    pace, delay = 1 / max(lag, 5), int(lag * rng.uniform(0, 0.1))
    if shape == "mass":
        gain = between(rng, 0.5, 3)
        return np.ones(2), pace**2, delay, gain, 15 / pace, rng.uniform(0.7, 2) / (pace * np.sqrt(gain))
    poles, gain = (
        np.exp(2 * pace * np.exp(np.array([1j, -1j]) * np.arccos(-rng.uniform(0.05, 0.5)))),
        between(rng, 0.1, 1),
    )
    return (
        poles,
        abs(1 - poles[0]) ** 2,
        delay,
        gain,
        gain / (pace * between(rng, 0.1, 0.6)),
        rng.uniform(0, 0.5) / (gain * pace),
    )


def pid_loop(rng, rows, lag, shape):
    """The controller may run faster than the logger, saturate, start in manual, and have a test added to its output."""
    every = rng.choice([1, 1, 1, 2, 4])
    steps, fixed = (rows + (unseen := rng.choice([0, 0, 1]) * int(lag))) * every, shape in ("constant", "cold start")
    r = np.full(steps, float(shape == "cold start")) if fixed else excitation(rng, steps, lag * every, shape)
    floor = rng.random() < 0.3 and shape != "constant"  # as a heater, which cannot cool
    r = (r - r.min()) / np.ptp(r) if floor and not fixed else r
    poles, push, delay, gain, reset, rate = tuned_plant(rng, lag * every)
    first, second = float(poles.sum().real), float(poles.prod().real)
    reset, on_error, ahead = reset if rng.random() < 0.9 else np.inf, rng.random() < 0.3, rng.choice([0, 0, 0, 0, 0.7])
    smoothing = 1 + rate * rng.choice([0, 0.05, 0.2])
    load = wandering(rng, steps, lag * every * between(rng, 0.3, 5))
    load *= 0.5 if shape == "constant" else between(rng, 0.005, 0.3)
    noise = (rng.random() < 0.9) * between(rng, 0.0002, 0.03) * rng.normal(size=steps)
    digit, limit = between(rng, 0.0005, 0.03) if rng.random() < 0.5 else 1e-9, rng.choice([1.5, 2.5, 50])
    manual = steps // 5 * (rng.random() < 0.1)
    test = (rng.random() < 0.1) * between(rng, 0.05, 0.5) * held(rng, steps, lag * every / 3, [-1, 1])
    pushed, log = [0.0] * (delay + 1), []
    now = last = integral = slope = before = 0.0
    for k, (wanted, upset, error, added) in enumerate(np.column_stack([r, load, noise, test]).tolist()):
        y = round((now + error) / digit) * digit
        slope, before = slope + (on_error * wanted - y - before - slope) / smoothing, on_error * wanted - y
        free = gain * (wanted - y + rate * slope) + integral + ahead * wanted
        u = min(max(free, -0.2 if floor else -limit), limit) if k >= manual else 0.5 * (k > manual / 3)
        log.append((wanted, y, u + added, gain * (wanted - y), integral, slope))
        integral += gain / reset * (wanted - y) * (u == free)
        pushed.append(u + added)
        now, last = first * now - second * last + push * (pushed[-1 - delay] + upset), now
        if abs(now) > 5:  # nobody would keep the log of a loop that ran away
            return pid_loop(rng, rows, lag, shape)
    r, y, u, *terms = np.array(log)[unseen * every :: every].T
    u = np.append(u[0], u[:-1]) if rng.random() < 0.15 else u
    u = np.round(u / (np.ptp(u) or 1) * (levels := between(rng, 20, 250))) / levels if rng.random() < 0.3 else u
    unit = units(rng)
    columns = [
        ("output", unit(y)),
        ("input", unit(u) if rng.random() < 0.2 else units(rng)(rng.choice([1, 1, -1]) * u)),
    ]
    if rng.random() < (0.8 if fixed else 0.95):
        columns += [("setpoint", unit(r))] + [("error", unit(r) - unit(y))] * (rng.random() < 0.25)
    if rng.random() < 0.15:  # a second response, such as a rate or a temperature further on
        further = response(rng, y - y[0], lag / 2) if rng.random() < 0.6 else np.diff(lagged(y - y[0], 2), prepend=0)
        columns.append(("output", (unit if rng.random() < 0.3 else units(rng))(sensed(rng, further))))
    columns += [("term", term) for term in terms if rng.random() < 0.8] if rng.random() < 0.08 else []
    measured = units(rng)(sensed(rng, load[unseen * every :: every], 0.05))
    return columns + [("disturbance", measured)] * (rng.random() < 0.1)


def loops(rng):
    rows, shapes = int(between(rng, 100, 2500)), ["steps", "step", "ramps", "sines", "constant", "cold start"]
    shape = rng.choice(shapes, p=[0.36, 0.14, 0.09, 0.1, 0.09, 0.22])
    lag = rows / between(rng, 1.5, 25) if shape in ("step", "cold start") else between(rng, 3, rows / 15)
    return [column for _ in range(1 + (rng.random() < 0.15)) for column in pid_loop(rng, rows, lag, shape)]


def house(rng):
    """Heated by a thermostat, by a schedule or in proportion, under the weather."""
    day = rng.choice([24, 48, 96, 144])
    rows = int(day * between(rng, 6, 25))
    phase = 2 * np.pi * np.arange(rows) / day + rng.uniform(0, 7)
    sun = np.maximum(np.sin(phase) - 0.2, 0) * np.clip(0.7 + 0.3 * wandering(rng, rows, day / 6), 0.1, 1)
    outside = 5 + 3 * wandering(rng, rows, 2 * day) + rng.uniform(1, 4) * np.sin(phase - 0.7)
    wanted = 20 - rng.choice([0, 3, 3]) * (np.sin(phase + 0.5) < -0.3)
    control, plan = rng.choice(["thermostat", "schedule", "proportional"]), held(rng, rows, day / 5, [0, 1])
    lag, quick, gain = day * between(rng, 0.5, 2), 1 - np.exp(-between(rng, 10, 50) / day), rng.uniform(5, 25)
    gains, room, heat, on, log = wandering(rng, rows, day / 8), 19.0, 0.5, 0.0, []
    for k in range(rows):
        error = wanted[k] - room
        on = {
            "thermostat": on if abs(error) < 0.5 else float(error > 0),
            "schedule": plan[k],
            "proportional": min(max(0.4 + 0.4 * error, 0), 1),
        }[control]
        log.append((room, on))
        heat += quick * (on - heat)
        room += (outside[k] - room + 32 * heat + gain * sun[k] + gains[k]) / lag
    room, power = np.array(log).T
    power = power * (1 + (rng.random() < 0.5) * (0.03 * rng.normal(size=rows) - 0.02 * (outside - 5)))
    columns = [("input", power * rng.choice([1, 100, 3000])), ("output", sensed(rng, room, 0.06))]
    columns += [("disturbance", sensed(rng, outside, 0.05))] + [("disturbance", 800 * sun)] * (rng.random() < 0.6)
    shown = control != "schedule" and rng.random() < 0.5
    return columns + [("setpoint", 1.0 * wanted)] * shown


def relay(rng):
    """An on-off controller with hysteresis, whose setpoint may not be logged."""
    rows = int(between(rng, 200, 2500))
    lag, band, wanted = between(rng, 8, rows / 8), between(rng, 0.01, 0.1), rng.uniform(0.3, 0.7)
    r = wanted + rng.choice([0, 0.2]) * held(rng, rows, rows / 5)
    load, quick = 0.05 * wandering(rng, rows, lag), 1 - np.exp(-between(rng, 3, 20) / lag)
    y, heat, on, log = rng.choice([0, wanted]), 0.0, 0.0, []
    for k in range(rows):
        on = on if abs(r[k] - y) < band else float(r[k] > y)
        log.append((y, on))
        y, heat = y + (heat + load[k] - y) / lag, heat + quick * (on - heat)
    (y, u), unit = np.array(log).T, units(rng)
    return [("input", u), ("output", unit(sensed(rng, y, 0.03)))] + [("setpoint", unit(r))] * (rng.random() < 0.6)


def outputs_only(rng):
    """The inputs were logged elsewhere."""
    return [column for column in open_loop(rng, ["steps", "binary"]) if column[0] == "output"]


KINDS = {
    "one step": (0.12, lambda rng: open_loop(rng, ["step"])),
    "steps or PRBS": (0.25, lambda rng: open_loop(rng, ["steps", "binary"])),
    "smooth test": (0.15, lambda rng: open_loop(rng, ["ramps", "sines", "chirp", "noise", "noise", "band"])),
    "PID loop": (0.32, loops),
    "on-off loop": (0.04, relay),
    "house": (0.1, house),
    "no input": (0.02, outputs_only),
}


def draw_log(seed, kind=None, naming=None):
    rng = np.random.default_rng(seed)
    kind = kind or str(rng.choice(list(KINDS), p=[share for share, _ in KINDS.values()]))
    naming = naming or str(rng.choice(NAMINGS))
    columns = KINDS[kind][1](rng)
    rows = len(columns[0][1])
    time = rng.choice([0.01, 1, 60]) * np.cumsum(1 + rng.choice([0, 0, 0.01]) * rng.uniform(-1, 1, rows))
    if rng.random() < 0.15:  # a second clock, which may be uneven or wrap around
        ticks = np.cumsum(rng.uniform(1 - (spread := rng.choice([0, 0.5])), 1 + spread, rows))
        columns.append(("counter", ticks % (rows / 3.3) if rng.random() < 0.3 else 1000 * ticks))
    if rng.random() < 0.08:  # a copy of a measurement, perhaps filtered
        values = next(values for role, values in columns if role == "output")
        columns.append(("output", values[0] + lagged(values - values[0], rng.choice([0.01, 1, 3, 8]))))
    if rng.random() < 0.06:  # which has nothing to do with the plant
        columns.append(("stray", units(rng)(sensed(rng, wandering(rng, rows, between(rng, 1, rows / 5))))))
    columns += [("flag", held(rng, rows, rows / 4, [0, 1, 2]))] * (rng.random() < 0.04)
    columns += [("constant", np.full(rows, 7.0))] * (rng.random() < 0.1)
    columns = [columns[k] for k in rng.permutation(len(columns))]
    names = draw_names(rng, [role for role, _ in columns], naming)
    roles = {
        name: "constant" if np.ptp(values) == 0 else "other" if role in ("error", "term") else role
        for name, (role, values) in zip(names, columns, strict=True)
    }
    frame = pd.DataFrame({name: values.round(6) for name, (_, values) in zip(names, columns, strict=True)})
    frame.insert(0, "ch0" if naming == "blank" else "time", time)
    return Log(frame, roles, kind, naming)


def roles_of(inputs, outputs, disturbances=()):
    given = {"input": inputs, "output": outputs, "disturbance": disturbances}
    return {key: role for role, keys in given.items() for key in keys}


# The roles that the sources of the measured records state. Their other columns are not judged.
RECORDS = {
    "tclab_kuntz_rawlings_2022.mat": roles_of(["data.udat[0]", "data.udat[1]"], ["data.ydat[0]", "data.ydat[1]"]),
    "tclab_apmonitor_2x2_steps.txt": roles_of(
        ["Heater 1 (%)", "Heater 2 (%)"], ["Temperature 1 (degC)", "Temperature 2 (degC)"]
    ),
    "tclab_apmonitor_1x1_steps.xlsx": roles_of([1], [2]),
    "daisy_dryer.dat": roles_of([0], [1]),
    "daisy_glassfurnace.dat": roles_of([1, 2, 3], range(4, 10)),
    "daisy_ballbeam.dat": roles_of([0], [1]),
    "daisy_exchanger.dat": roles_of([1], [2]),
    "daisy_industrial_dryer.dat": roles_of([1, 2, 3], [4, 5, 6]),
    "daisy_heating_system.dat": roles_of([1], [2]),
    "fractionator_historian.csv": roles_of(
        ["FIC-2001", "FIC-2002", "FIC-2004", "TIC-2003"], ["AI-2020", "AI-2021", "AI-2022"], ["FI-2005"]
    ),
    "fired_heater_steps.csv": roles_of(["Fuel", "Fan"], ["Temp", "O2"], ["Feed"]),
    "gas-furnace.csv": roles_of([0], [1]),
    "building_darkgreybox_demo_data.csv": roles_of(["Ph"], ["Ti"], ["Ta"]),
    "cascaded_tanks.csv": roles_of(["uEst", "uVal"], ["yEst", "yVal"]),
    "silverbox_SNLS80mV.mat": roles_of(["V1"], ["V2"]),
}


def verdict(found, roles):
    """Counts that compare an inspection with the true roles. Inputs and measured disturbances are judged apart."""
    sides = {"input": "input", "disturbance": "input", "setpoint": "setpoint", "output": "output"}
    table = found.table[found.table["key"].isin(list(roles))]
    true, guessed, sure = table["key"].map(roles), table["role"], table["sure"]
    agree, plant = true.map(sides).fillna("") == guessed.map(sides).fillna(""), true.isin(list(sides))
    right = found.sure and (agree & sure | ~plant & ~sure).all() if "input" in roles.values() else not found.sure
    causes = sure & agree & true.isin(["input", "disturbance"])
    return {
        "logs": 1,
        "right and sure": int(right),
        "wrong while sure": int(found.sure and (sure & ~agree).any()),
        "asked": int(not found.sure),
        "columns": plant.sum(),
        "right": (plant & sure & agree).sum(),
        "wrong": (sure & ~agree).sum(),
        "inputs": (causes & (true == "input")).sum(),
        "not moved": (causes & (true == "input") & (guessed != true)).sum(),
        "loads": (causes & (true == "disturbance")).sum(),
        "moved": (causes & (true == "disturbance") & (guessed != true)).sum(),
    }
