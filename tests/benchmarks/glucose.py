"""`design` on the patients of `simglucose`, from logs of their own basal-bolus therapy, beside plain fits.

pip install --no-deps simglucose gym gym_notices
python tests/benchmarks/glucose.py [--seed N] [--patients N]

This tests identification from a routine log on a third-party simulator. It is no medical advice.
"""

import argparse
import warnings
from types import SimpleNamespace

import numpy as np
from simglucose.controller.basal_bolus_ctrller import BBController
from simglucose.patient.t1dpatient import Action, T1DPatient
from simglucose.sensor.cgm import CGMSensor

import idcontrol as idc

MINUTES, DAY, TARGET = 5, 288, 130.0
SIGNS = [idc.Known("glucose", "insulin", sign=-1), idc.Known("glucose", "carbs", sign=1)]


def live(name, seed, days, control):
    """Rows of the insulin in U, the announced meals in g, the reading and the true glucose in mg/dL."""
    rng, patient = np.random.default_rng(seed), T1DPatient.withName(name)
    patient._params = SimpleNamespace(**patient._params)  # a Series makes each derivative ten times as slow
    sensor, meals, rows = CGMSensor.withName("GuardianRT", seed=int(rng.integers(2**31))), np.zeros(days * DAY), []
    times = DAY * np.arange(days)[:, None] + [84, 114, 150, 180, 216, 258] + rng.integers(-9, 10, (days, 6))
    meals[times] = (
        rng.uniform(0.6, 1.4, times.shape) * [45, 10, 70, 10, 80, 10] * (rng.random(times.shape) < [1, 0.5] * 3)
    )
    for meal, announced in zip(meals, np.round(meals * rng.lognormal(0, 0.2, len(meals))), strict=True):
        reading = sensor.measure(patient)
        rows.append([dose := max(control(reading, announced), 0.0), announced, reading, patient.observation.Gsub])
        for minute in range(MINUTES):
            patient.step(Action(meal * (minute == 0), dose / MINUTES))
    return np.array(rows)


def therapy(name):
    policy = BBController()._bb_policy
    basal = policy(name, 0, 0, MINUTES).basal
    return lambda reading, meal: MINUTES * (sum(policy(name, meal / MINUTES, reading, MINUTES)) if meal else basal)


def record(name, seed):
    rows, names = (
        live(name, [seed, 0], 7, therapy(name)),
        {"input_names": ["insulin", "carbs"], "output_names": ["glucose"]},
    )
    return idc.Data(rows[:, :2], rows[:, 2], MINUTES, time_unit="min", **names)


def error(name, seed, control):
    """The rms distance from the target over two days, and the lowest glucose."""
    glucose = live(name, [seed, 1], 2, control)[:, 3]
    return f"{np.sqrt(np.mean((glucose - TARGET) ** 2)):.0f} ({glucose.min():.0f})"


def closed(mpc, data):
    mpc.take_over(data[:12])
    return lambda reading, meal: mpc.step(reading, TARGET, [meal, 0])[0]  # a meal does not go on


def compared(name, seed):
    data = record(name, seed)
    cells = [name, error(name, seed, therapy(name))]
    try:
        best = idc.design(data, {"u_min": 0}, measured=["carbs"], known=SIGNS)
    except idc.InsufficientData:
        return [*cells, "refused"]
    cells += [error(name, seed, closed(best.controller(supervised=False), data)), best.name, len(best.doubts)]
    for criterion in (idc.OneStep(), idc.matched(best.objective)):
        model = idc.fit(data, idc.Process(2), criterion, known=SIGNS).model
        cells.append(error(name, seed, closed(idc.MPC(model, best.objective, measured=["carbs"]), data)))
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--patients", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| patient | therapy | design | its model | doubts | Process(2) | the same, matched |")
    for number in range(1, options.patients + 1):
        print("|", " | ".join(map(str, compared(f"adult#{number:03}", options.seed + number))), "|", flush=True)
