"""Whether `run` tells a stopped valve from a wrong readback: python tests/benchmarks/stopped_valves.py [first seed]

Each plant has two inputs for one output, and a load that the cheaper input has to answer.
"""

import sys
import warnings

import numpy as np

import idcontrol as idc

PLANTS, SAMPLES, FAULT = 30, 200, 30
FAULTS = ("manual", "frozen readback", "zero readback", "slow valve", "none")


class Unit:
    def __init__(self, model, fault, rng):
        self.model, self.fault, self.rng, self.k, self.y = model, fault, rng, 0, []
        self.x, self.written, self.u, self.shown = np.zeros(model.order), np.full(2, 50.0), np.full(2, 50.0), 50.0
        self.load, self.start, self.rise = -rng.uniform(10, 25), FAULT + rng.integers(20), rng.integers(1, 30)

    def read(self):
        self.k += 1
        share = {"manual": 0.0, "slow valve": 0.1}.get(self.fault, 1.0) if self.k > FAULT else 1.0
        self.u += [share, 1.0] * (self.written - self.u)
        load = self.load * np.clip((self.k - self.start) / self.rise, 0, 1)
        self.x = self.model.A @ self.x + self.model.B @ (self.u - 50 + [load, 0])
        self.y.append(50 + (self.model.C @ self.x).item())
        wrong = {"frozen readback": self.shown, "zero readback": 0.0} if self.k > FAULT else {}
        self.shown = wrong.get(self.fault, self.u[0] + 0.1 * self.rng.normal())
        return {"y1": self.y[-1] + 0.1 * self.rng.normal(), "u1": self.shown, "u2": self.u[1]}

    def write(self, inputs):
        self.written[:] = inputs.get("u1", self.written[0]), inputs.get("u2", self.written[1])


def trial(seed, fault):
    """Returns whether a stop was set, whether it stayed, whether control was handed back, and the mean error."""
    rng = np.random.default_rng(seed)
    pairs = rng.uniform([0.7, 3, 0], [1.5, 15, 5], (2, 3))
    true, model = (
        idc.Plant(
            idc.TransferMatrix([[idc.Transfer.lags(gain, lag, delay=delay) for gain, lag, delay in pairs * errors]]),
            1, sensor_noise=0.1, u_op=50, y_op=50,
        ).true_model
        for errors in (1, rng.uniform(0.8, 1.25, (2, 3)))
    )  # fmt: skip
    objective = idc.Objective(40, 10, 1, 3, [0, 50], 100, rng.uniform(1, 5), u_price=[1, 5])
    unit = Unit(true, fault, rng)
    alarms = idc.run(idc.MPC(model, objective), unit, 50, write=True, samples=SAMPLES, period=0).alarms
    stops, errors = [alarm for alarm in alarms if alarm.kind == "stopped"], np.abs(np.subtract(unit.y, 50))
    return bool(stops), len(stops) % 2, any(alarm.kind == "handed back" for alarm in alarms), errors.mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    for fault in FAULTS:
        stopped, stayed, handed_back, errors = np.transpose([trial(first + k, fault) for k in range(PLANTS)])
        print(
            f"{fault}: of {PLANTS}, {stopped.sum():.0f} stopped, {stayed.sum():.0f} stayed so, {handed_back.sum():.0f} "
            f"handed back; the mean error is {np.median(errors):.2f} in the median, and {errors.max():.2f} at worst"
        )
