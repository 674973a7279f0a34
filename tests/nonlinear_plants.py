"""Plants whose gain and pace change over their range, with a staircase test and a trial that covers it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import odeint

import idcontrol as idc

HOLD = 60
# Small steps, since the cost of a large one is that of the limits, whatever the model.
LEVELS = np.array(
    [
        [0.5, 0.62, 0.75, 0.88, 0.7, 0.55, 0.42, 0.3, 0.2, 0.1, 0.25],
        [0.5, 0.5, 0.7, 0.7, 0.8, 0.5, 0.5, 0.2, 0.2, 0.2, 0.3],
    ]
).T


@dataclass
class WideRange:
    """dx/dt = rate(x, u). The last `measured` inputs are disturbances, and `shown` are the states that are measured."""

    rate: object
    guess: list
    low: list
    high: list
    shown: list
    dt: float
    measured: int = 0

    @property
    def moved(self):
        return len(self.low) - self.measured

    def inputs(self, shares):
        return np.add(self.low, np.multiply(shares, np.subtract(self.high, self.low)))

    def rest(self, u):
        return odeint(lambda x, _: self.rate(x, u), self.guess, np.linspace(0, 3000 * self.dt, 50), rtol=1e-9)[-1]

    @cached_property
    def schedule(self):
        """The inputs that hold each row of the trial's setpoints."""
        return self.inputs(LEVELS[:, : len(self.low)])

    @cached_property
    def setpoints(self):
        return np.array([self.rest(u)[self.shown] for u in self.schedule])

    @cached_property
    def spans(self):
        ends = [
            self.rest(self.inputs(np.where(np.arange(len(self.low)) < self.moved, s, 0.5)))[self.shown] for s in (0, 1)
        ]
        return np.maximum(np.abs(ends[1] - ends[0]), np.ptp(self.setpoints, axis=0))

    @cached_property
    def plant(self):
        ode = idc.ODE(self.rate, self.rest(self.schedule[0]), self.schedule[0], lambda x, u: x[self.shown])
        return idc.Plant(ode, self.dt, measured=range(self.moved, len(self.low)), sensor_noise=0.005 * self.spans)

    @cached_property
    def objective(self):
        low, high = self.low[: self.moved], self.high[: self.moved]
        weights = {"output_weight": self.spans**-2.0, "move_weight": 0.3 / np.subtract(high, low) ** 2}
        return idc.Objective(25, **weights, u_min=low, u_max=high)

    @cached_property
    def trial(self):
        steps = np.diff(self.schedule[:, self.moved :], axis=0)
        loads = [
            idc.Load(f"u{self.moved + j + 1}", HOLD * (k + 1), size) for (k, j), size in np.ndenumerate(steps) if size
        ]
        return idc.Trial(self.setpoints, HOLD, loads=loads)

    def record(self, seed, samples=1600):
        """Each input goes through eight levels in an order of its own, with small binary moves about them."""
        rng, count = np.random.default_rng(seed), len(self.low)
        stairs = np.column_stack([np.repeat(rng.permutation(8), samples // 8) for _ in range(count)]) / 7
        u = self.inputs(
            0.06 + 0.88 * stairs + 0.06 * np.repeat(rng.choice([-1, 1], (samples // 10, count)), 10, axis=0)
        )
        x, y = self.rest(u[0]), []
        for held in u:
            y.append(x[self.shown])
            x = odeint(lambda x, _, held=held: self.rate(x, held), x, [0, self.dt])[1]
        return idc.Data(u, y + 0.005 * self.spans * rng.standard_normal(np.shape(y)), self.dt, check=False)


def _neutralisation(x, u):
    """The excess of base in a stirred tank, and an electrode behind a buffered titration curve."""
    excess = x[0] / 0.03
    return [(u[0] * (1 - x[0]) - (1 + x[0])) / 20, (7 + np.log(excess + np.sqrt(excess**2 + 1)) - x[1]) / 2]


def _exchanger(x, u):
    """Three cells that steam heats through an equal-percentage valve, under a varying throughput."""
    steam = 25 * np.exp(3.2 * (u[0] - 1))
    return [
        (u[1] * (before - now) + steam) / 4 for before, now in zip((20, x[0], x[1]), (x[0], x[1], x[2]), strict=True)
    ]


def _cone(x, u):
    return [(u[0] - np.sqrt(x[0])) / (1 + 2 * x[0] ** 2)]


def _reactor(x, u):
    """A first-order exothermic reaction in dimensionless form, below ignition."""
    reacting = 0.11 * (1 - x[0]) * np.exp(x[1] / (1 + x[1] / 20))
    return [reacting - x[0], 5 * reacting - x[1] - 1.5 * (x[1] - u[0])]


OWN = {
    "neutralisation": WideRange(_neutralisation, [0, 7], [0.6], [1.6], [1], 1.0),
    "exchanger": WideRange(_exchanger, [30, 40, 50], [0.1, 0.6], [1.0, 1.5], [2], 1.0, measured=1),
    "conical tank": WideRange(_cone, [1.5], [0.6], [1.7], [0], 2.0),
    "reactor": WideRange(_reactor, [0.2, 0.5], [-1.0], [3.0], [0], 0.15),
}
