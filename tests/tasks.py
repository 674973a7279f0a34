"""Two real tasks with simulators of their own: a house under a tariff, and an axis on S-curves."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import idcontrol as idc

DAY = 96  # samples of a quarter of an hour


class House:
    """Two zones with floor heating, each of air, slab and wall. The sun and the occupants are not measured."""

    inputs, outputs = ("living kW", "bedroom kW", "outdoor"), ("living", "bedroom")

    def __init__(self, rng, days=42):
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
        self.loss = -np.linalg.solve(flows[:, :6], flows[:, 6:8])[[0, 3]].sum(axis=1) ** -1  # kW a K

        k = np.arange(days * DAY)
        self.hour, self.weekend, clear = k / 4 % 24, k // DAY % 7 > 4, rng.uniform(0.1, 1, days)[k // DAY]
        weather = sum(size * np.sin(k / about(time) + rng.uniform(0, 7)) for size, time in ((3, 168), (2, 66)))
        swing = np.interp(k, k[DAY // 2 :: DAY], 1.5 + 2 * clear[::DAY]) * np.sin((self.hour - 9) * np.pi / 12)
        self.outdoor = 2 + weather + swing + rng.normal(0, 0.1, len(k))
        sun = clear * np.sin((self.hour - 8) * np.pi / 8) * (np.abs(self.hour - 12) < 4)
        at_home = np.column_stack([np.abs(self.hour - 19.5) < 2.5, (self.hour < 6) | (self.hour > 22)])
        self.gains = np.outer(sun, [about(1.4), about(0.6)]) + at_home * [0.25, 0.1]
        self.noise = rng.normal(0, 0.03, (len(k), 2))
        wakes = np.where(self.weekend, 8, 6)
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
        inputs, names = np.column_stack([u, self.outdoor[: len(u)]]), {"input_names": self.inputs, "output_names": self.outputs}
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

    def week(self, mpc=None):
        """The bill and the discomfort in Kh of the fifth week, under an MPC or else the heating curve.

        Heat that is left in the house or taken from it counts at the mean price.
        """
        (data, start), first = self.record(), 28 * DAY

        def control(k, y):
            rows = {"y_min": self.comfort[k + 1 : k + DAY + 1], "u_price": self.schedule(k, DAY)["u_price"]}
            return mpc.step(y, None, self.outdoor[k : k + DAY + 1], schedule=rows)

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
