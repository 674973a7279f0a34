"""Real tasks with simulators of their own: a house under a tariff, an axis on S-curves, and loops at a limit."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from random_plants import lags, signed_gain, with_noise
from scipy import linalg, optimize

import idcontrol as idc

DAY = 96  # samples of a quarter of an hour


class House:
    """Two zones with floor heating, each of air, slab and wall. The sun and the occupants are not measured."""

    inputs, outputs = ("living kW", "bedroom kW", "outdoor"), ("living", "bedroom")

    def __init__(self, rng, weekends=True, days=42):
        def about(value):
            return value * rng.uniform(0.75, 1.33)

        # Conductances in kW/K, from each of the six masses to the masses, the two powers, the outdoors and the gains.
        flows, capacities = np.zeros((6, 11)), np.array([about(c) for c in (1.0, 5.0, 8.0) * 2])
        links = [(0, 3, about(0.08))]
        for zone, (air, slab, wall) in enumerate([(0, 1, 2), (3, 4, 5)]):
            links += [(air, slab, about(0.65)), (air, wall, about(0.6)), (air, 8, about(0.06)), (wall, 8, about(0.06))]
            flows[slab, 6 + zone], flows[air, 9 + zone], flows[slab, 9 + zone] = 3.4, 0.6, 0.4
        for first, second, size in links:
            for one, other in ((first, second), (second, first))[: 1 + (second < 6)]:
                flows[one, one], flows[one, other] = flows[one, one] - size, flows[one, other] + size
        self.matrix = linalg.expm(np.vstack([flows / capacities[:, None], np.zeros((5, 11))]) / 4)[:6]
        self.loss = -(np.linalg.solve(flows[:, :6], flows[:, 6:8])[[0, 3]].sum(axis=1) ** -1)  # kW a K

        k = np.arange(days * DAY)
        self.hour, self.weekend, clear = k / 4 % 24, k // DAY % 7 > 4, rng.uniform(0.1, 1, days)[k // DAY]
        weather = sum(size * np.sin(k / about(time) + rng.uniform(0, 7)) for size, time in ((3, 168), (2, 66)))
        swing = np.interp(k, k[DAY // 2 :: DAY], 1.5 + 2 * clear[::DAY]) * np.sin((self.hour - 9) * np.pi / 12)
        self.outdoor = 2 + weather + swing + rng.normal(0, 0.1, len(k))
        sun = clear * np.sin((self.hour - 8) * np.pi / 8) * (np.abs(self.hour - 12) < 4)
        at_home = np.column_stack([np.abs(self.hour - 19.5) < 2.5, (self.hour < 6) | (self.hour > 22)])
        self.gains = np.outer(sun, [about(1.4), about(0.6)]) + at_home * [0.25, 0.1]
        self.noise = rng.normal(0, 0.03, (len(k), 2))
        wakes = np.where(self.weekend & weekends, 8, 6)
        self.comfort = np.column_stack(
            [
                np.where((wakes <= self.hour) & (self.hour < 22), 20.5, 18),
                np.where((self.hour < wakes + 1) | (self.hour >= 20), 19, 17),
            ]
        )
        self.price = np.select([self.hour < 6, np.abs(self.hour - 18.5) < 2.5], [0.15, 0.45], 0.3)

    def heating_curve(self, k, y):
        """Power by the outdoor temperature, with room compensation. It follows the comfort schedule 3 hours early."""
        setpoint = self.comfort[k + 12] + 1.2
        return self.loss * (setpoint - self.outdoor[k]) - 0.08 + 0.3 * (setpoint - y)

    def run(self, control, first, samples, x=None):
        """The powers, the readings, the true temperatures and the final state."""
        x, rows = np.array([21, 23, 19.5, 19.5, 21.5, 18]) if x is None else x, []
        for k in range(first, first + samples):
            y = np.round(x[[0, 3]] + self.noise[k], 1)
            rows.append([u := np.clip(control(k, y), 0, 1.5), y, x[[0, 3]]])
            x = self.matrix @ np.concatenate([x, u, self.outdoor[k : k + 1], self.gains[k]])
        return *np.transpose(rows, (1, 0, 2)), x

    def record(self):
        """The second to the fourth week under the heating curve, and the state after them."""
        u, y, _, x = self.run(self.heating_curve, 0, 28 * DAY)
        inputs, names = (
            np.column_stack([u, self.outdoor[: len(u)]]),
            {"input_names": self.inputs, "output_names": self.outputs},
        )
        return idc.Data(inputs[7 * DAY :], y[7 * DAY :], 900, **names, time_unit="s"), x

    def schedule(self, first, samples):
        rows = slice(first, first + samples)
        return {"y_min": self.comfort[rows], "u_price": np.tile(self.price[rows, None] / 4, 2)}

    def true_model(self):
        """With the gains as a random walk, since nobody measures them."""
        A, B = np.pad(self.matrix[:, :6], (0, 2)), np.pad(self.matrix[:, 6:9], ((0, 2), (0, 0)))
        A[:6, 6:], A[6:, 6:] = self.matrix[:, 9:], np.eye(2)
        model = idc.StochasticStateSpace(A, B, np.eye(8)[[0, 3]], 0, [0] * 6 + [0.003] * 2, 0.002).to_model(900.0)
        return model.replace(input_names=self.inputs, output_names=self.outputs)

    def designed(self, **options):
        """The design from the record, with nothing but the task and the length of a day."""
        trial = idc.Trial(preview=True, schedule=self.schedule(7 * DAY, 7 * DAY))
        limits = {"u_min": 0, "u_max": 1.5}
        return idc.design(self.record()[0], limits, trial, measured=["outdoor"], **{"periods": [86400]} | options)

    def ideal(self):
        objective = idc.Objective(DAY, output_weight=0, move_weight=1e-3, u_min=0, u_max=1.5)
        return idc.MPC(self.true_model(), objective, measured=["outdoor"], observer=idc.Observer(periods=[DAY]))

    def week(self, mpc=None):
        """The bill and the discomfort in Kh of the fifth week, under an MPC or else the heating curve.

        Heat that is left in the house or taken from it counts at the mean price.
        """
        (data, start), first = self.record(), 28 * DAY

        def control(k, y):
            rows = {"y_min": self.comfort[k + 1 :], "u_price": self.schedule(k, 5 * DAY)["u_price"]}
            return mpc.step(y, None, self.outdoor[k:], schedule=rows)

        if mpc:
            mpc.take_over(data[-5 * DAY :])
        u, _, z, end = self.run(control if mpc else self.heating_curve, first, 7 * DAY, start)
        plan = self.schedule(first, 7 * DAY)
        stored = np.linalg.solve(np.eye(6) - self.matrix[:, :6], end - start)[[0, 3]] @ self.loss / 4
        bill = np.sum(u * plan["u_price"]) - stored * self.price.mean()
        return Week(bill, np.maximum(plan["y_min"] - z, 0).sum() / 4)


class Week(NamedTuple):
    bill: float
    discomfort: float


class Axis:
    """A motor and a load on a belt at 1 kHz, with Coulomb friction and an encoder of 1 µm. It is in A and mm."""

    LIMIT, PERIOD = 6.0, 125  # the period of the cyclic load, in samples

    def __init__(self, rng):
        motor, load, stiffness, self.friction = np.array([2, 3, 1.7e5, 4]) * rng.uniform(0.7, 1.4, 4)
        self.mass, self.rng = motor + load, rng
        rates = np.zeros((7, 7))  # the motor's and the load's position and speed, the current, its demand, a force
        rates[[0, 2], [1, 3]], rates[4, 4:6] = 1, (-2500, 2500)
        rates[1] = np.array([-stiffness, -60, stiffness, 40, 20, 0, 1]) / motor
        rates[3, :4] = np.array([stiffness, 40, -stiffness, -40]) / load
        self.quarter, self.whole = (linalg.expm(rates * time)[:5] for time in (2.5e-4, 1e-3))

    def path(self, moves=8):
        """S-curves of 0.3 s between random points, with rests of 0.1 s."""
        share, points = np.arange(1, 301) / 300, np.append(0, self.rng.uniform(0, 50, moves))
        shape = np.append(np.zeros(100), 10 * share**3 - 15 * share**4 + 6 * share**5)
        return np.concatenate([a + (b - a) * shape for a, b in pairwise(points)])

    def run(self, control, samples, cyclic=0.0):
        """The demanded currents and the readings. A load of `cyclic` newtons swings at 8 Hz."""
        x, rows = np.zeros(7), np.zeros((samples, 2))
        for k, row in enumerate(rows):
            row[1] = np.round(1e3 * x[0], 3)
            row[0] = x[5] = np.clip(control(k, row[1]), -self.LIMIT, self.LIMIT)
            for _ in range(4):
                x[6] = cyclic * np.sin(2 * np.pi * k / self.PERIOD) - self.friction * np.tanh(x[1] / 2e-3)
                x[:5] = self.quarter @ x
        return rows.T

    def cascade(self, path, gains=None):
        """P on the position and PI on the speed, with the exact speed, mass and viscous friction fed forward."""
        (outer, inner, reset), memory = self.tuned if gains is None else gains, [0.0, 0.0]
        path = np.pad(path, (1, 2), mode="edge")

        def control(k, y):
            before, now, then, last = path[k : k + 4]
            error = outer * (now - y) + 1e3 * (now - before - y + memory[0])
            memory[:] = y, memory[1] + reset * error
            acceleration = 5e5 * (last - then - now + before)
            return inner * (error + memory[1]) + (self.mass * acceleration + 2e4 * (then - now)) / 2e4

        return control

    @cached_property
    def tuned(self):
        """The gains with the least error from forces on the motor, at the peak sensitivity that `design` allows."""
        z = np.exp(1j * np.geomspace(1e-3, np.pi, 400))
        plant = 1e3 * np.linalg.solve(z[:, None, None] * np.eye(5) - self.whole[:, :5], self.whole[:, 5:6])[:, 0, 0]

        def cost(logs):
            outer, inner, reset = np.exp(logs)
            difference = 1 + plant * inner * (1 + reset / (1 - 1 / z)) * (outer + 1e3 * (1 - 1 / z))
            excess = max(1 / np.abs(difference).min() - 3, 0)
            return np.log(np.sum(np.abs(plant / difference) ** 2 / np.abs(1 - z))) + 30 * excess

        return np.exp(optimize.minimize(cost, np.log([30, 0.02, 0.02]), method="Nelder-Mead").x)

    def record(self, cyclic=0.0):
        """Four seconds of moves under a soft cascade, with a random binary current added."""
        path, added = self.path(10), idc.prbs(4000, 0.8, 3, self.rng).ravel()
        control = self.cascade(path, self.tuned / 2)
        u, y = self.run(lambda k, y: control(k, y) + added[k], 4000, cyclic)
        return idc.Data(u, y, 1e-3, input_names=["current"], output_names=["position"], time_unit="s")

    def designed(self, cyclic=0.0, **options):
        trial, limits = idc.Trial(self.path(4), preview=True), {"u_min": -self.LIMIT, "u_max": self.LIMIT}
        return idc.design(self.record(cyclic), limits, trial, **{"periods": [0.125] * bool(cyclic)} | options)

    def error(self, control, path, cyclic=0.0):
        """The rms error in µm, after the first second."""
        return 1e3 * np.sqrt(np.mean((self.run(control, len(path), cyclic)[1] - path)[1000:] ** 2))

    @staticmethod
    def following(mpc, path):
        mpc.take_over(idc.Data([0.0], [0.0], 1e-3))
        return lambda k, y: mpc.step(y, path[min(k + 1, len(path) - 1) :])[0]


def at_a_limit(rng, chance):
    """A plant, and the design that holds its output at an upper limit of 0."""
    plant = with_noise(rng, idc.TransferMatrix(lags(rng, signed_gain(rng))), on_inputs=rng.random() < 0.5)
    data = idc.Experiment(1000, hold=8).run(plant, int(rng.integers(2**31)))
    objective = idc.Objective(30, move_weight=0.5, y_max=0, violation_chance=chance)
    return plant, idc.design(data, objective, idc.Trial([0], 300))


def quiet_resonance(rng):
    """A motion test with a quiet sensor and stated weights: the plant, its record, the objective, steps and a load."""
    time, gain = rng.uniform(2, 8), signed_gain(rng)
    bottom = np.convolve([time**2, 2 * rng.uniform(0.03, 0.4) * time, 1], [rng.uniform(0, 2), 1])
    plant = idc.Plant(idc.Transfer(gain, bottom, rng.uniform(0, 1)), 1.0, sensor_noise=rng.uniform(1e-3, 5e-3))
    objective = idc.Objective(30, move_weight=gain**2 * 10 ** rng.uniform(-2, 0))
    trials = idc.Trial([0, 1, 0], 100), idc.Trial([0], 200, loads=[idc.Load("u1", 20, 0.3)])
    return plant, idc.Experiment(1500, hold=4).run(plant, int(rng.integers(2**31))), objective, *trials
