"""`design` from logs of two third-party simulators under their own controllers, beside a plain `Process(2)`.

pip install --no-deps bsm2-python gym-electric-motor; pip install tqdm gymnasium control-block-diagram ipython
python tests/benchmarks/simulators.py [--seed N] [--logs N]

Each loop's setpoint changes a few times. The figures are rms errors on another run, with other setpoints and noise.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc


def levels(rng, low, high, samples, changes):
    return np.repeat(rng.uniform(low, high, changes + 1), -(-samples // (changes + 1)))[:samples]


class Replaced:
    """This takes the place of one of the plant's PID controllers, and moves every so many minutes."""

    def __init__(self, control, minutes):
        self.control, self.minutes, self.calls, self.setpoint = control, minutes, 0, 0.0

    def output(self, reading, *_):
        if self.calls % self.minutes == 0:
            self.value = self.control(float(np.squeeze(reading)), self.setpoint)
        self.calls += 1
        return self.value


def sewage(rng, control, loop, minutes, setpoints):
    """Benchmark Simulation Model no. 1 in dry weather. The first six hours, under its own control, are left out."""
    import bsm2_python
    from bsm2_python.bsm1_cl import BSM1CL

    influent, rows = str(Path(bsm2_python.__file__).parent / "data" / "dryinfluent.csv"), []
    plant = BSM1CL(influent, endtime=7.0, evaltime=1, use_noise=2, noise_seed=int(rng.integers(2**31)))
    for minute, setpoint in enumerate(np.append(np.full(360, setpoints[0]), np.repeat(setpoints, minutes))):
        if control and minute == 360:
            setattr(plant, f"{loop}_pid", Replaced(control, minutes))
        plant.step(minute, **{"so4ref" if loop == "kla5" else "sno2ref": setpoint})
        reading, true = (plant.so5_signal, plant.y_out5[7]) if loop == "kla5" else (plant.sno2_signal, plant.y_out2[8])
        rows.append([*map(np.squeeze, (getattr(plant, f"{loop}_pid_signal"), reading)), true - setpoint])
    return np.array(rows[360::minutes], dtype=float)


def oxygen(rng, control=None):
    return sewage(rng, control, "kla5", 1, levels(rng, 1.2, 2.8, 720 if control else 2160, 6))


def nitrate(rng, control=None):
    return sewage(rng, control, "qintr", 5, levels(rng, 0.7, 2.0, 288 if control else 864, 6))


def motor(rng, control=None):
    """The speed of a series DC motor from its voltage, under a cascade of speed and current loops. All is per unit."""
    import gem_controllers
    import gym_electric_motor as gem

    plant = gem.make(name := "Cont-SC-SeriesDc-v0", visualization=(), constraints=())
    own = gem_controllers.GemController.make(plant, name, block_diagram=False)
    (state, _), _ = plant.reset(seed=int(rng.integers(2**31)))
    rows = []
    for setpoint in levels(rng, 0.02, 0.1, 4000, 5):
        seen = state + 2e-4 * rng.standard_normal(len(state))
        action = [control(seen[0], setpoint)] if control else own.control(seen, np.array([setpoint]))
        rows.append([action := float(np.clip(action[0], -1, 1)), seen[0], state[0] - setpoint])
        (state, _), *_ = plant.step(np.array([action]))
    return np.array(rows)


LIMITS = {oxygen: (0, 360), nitrate: (0, 92230), motor: (0, 1)}


def compared(unit, seed):
    warnings.simplefilter("ignore")
    log = unit(np.random.default_rng([seed, 0]))
    data, cells = idc.Data(log[:, 0], log[:, 1]), [unit.__name__, f"{np.sqrt(np.mean(log[:, 2] ** 2)):.3g}"]

    def error(mpc):
        mpc.take_over(data[:12])
        errors = unit(np.random.default_rng([seed, 1]), lambda y, setpoint: mpc.step(y, setpoint)[0])[:, 2]
        return f"{np.sqrt(np.mean(errors**2)):.3g}"

    try:
        best = idc.design(data, dict(zip(("u_min", "u_max"), LIMITS[unit], strict=True)))
    except idc.InsufficientData:
        return [*cells, "refused"]
    plain = idc.MPC(idc.fit(data, idc.Process(2)).model, best.objective)
    return [*cells, error(best.controller(supervised=False)), error(plain), best.name, len(best.doubts)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--logs", type=int, default=3)
    options = parser.parse_args()
    print("| loop | its own controller, in the log | design | Process(2) | design's model | doubts |")
    tasks = (delayed(compared)(unit, options.seed + k) for unit in LIMITS for k in range(options.logs))
    for cells in Parallel(2, return_as="generator")(tasks):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
