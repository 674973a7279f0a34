"""Random process units under an MPC, and the logs of their loops before and after they have aged."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

import idcontrol as idc

NOISE = 0.03
INTERVAL = 10  # samples between an analyser's results


@dataclass(frozen=True)
class Element:
    """A lag of 0 is an integrator."""

    gain: float
    lag: float
    second: float
    delay: float

    @property
    def transfer(self):
        if not self.lag:
            return idc.Transfer(self.gain / 40, [self.second, 1, 0], self.delay)
        return idc.Transfer.lags(self.gain, self.lag, self.second, delay=self.delay)


@dataclass(frozen=True)
class Unit:
    """The last `measured` inputs are disturbances. The first outputs, one for each other input, have setpoints."""

    elements: dict
    shape: tuple
    measured: int = 0
    analysers: tuple = ()

    @classmethod
    def drawn(cls, seed, most_inputs=8, most_outputs=10):
        """Half of the pairs act. A large unit has an analyser, and perhaps a level and measured disturbances."""
        rng = np.random.default_rng(seed)
        nu, ny = rng.integers(2, most_inputs + 1), rng.integers(2, most_outputs + 1)
        level, elements = ny - 1 if ny > 3 and rng.random() < 0.5 else None, {}
        measured = int(rng.integers(nu // 3 + 1))
        for i, j in np.ndindex(ny, nu):
            if (main := j == i % (nu - measured)) or rng.random() < 0.4:
                gain = rng.choice([-1, 1]) * (rng.uniform(1, 2) if main else rng.uniform(0.3, 0.9))
                lag = rng.uniform(4, 30) * (i != level)
                elements[i, j] = Element(gain, lag, rng.uniform(0.5, 4), rng.uniform(2, 10))
        return cls(elements, (int(ny), int(nu)), measured, (0,) * int(ny > 2))

    def aged(self, pair, **factors):
        old = self.elements[pair]
        new = replace(old, **{name: factor * getattr(old, name) for name, factor in factors.items()})
        return replace(self, elements=self.elements | {pair: new})

    def as_fitted(self, seed):
        """With errors like those of a fit: 4 % in each gain, 8 % in each lag, and a short second lag as dead time."""
        rng = np.random.default_rng(seed)
        elements = {}
        for pair, old in self.elements.items():
            gain, lag, delay = rng.normal([old.gain, old.lag, old.delay], [0.04 * abs(old.gain), 0.08 * old.lag, 0.3])
            dropped = old.second * (old.second < 2)
            elements[pair] = Element(gain, lag, old.second - dropped, delay + dropped)
        return replace(self, elements=elements)

    def system(self, drift=0.0):
        ny, nu = self.shape
        rows = [[(item := self.elements.get((i, j))) and item.transfer for j in range(nu)] for i in range(ny)]
        walks = [[idc.Transfer(drift, [1, 0]) if i == k else None for k in range(ny)] for i in range(ny)]
        return idc.TransferMatrix(rows, walks if drift else None, NOISE)

    @property
    def objective(self):
        weights = 1.0 * (np.arange(self.shape[0]) < self.shape[1] - self.measured)
        return idc.Objective(50, 8, output_weight=weights, move_weight=8)

    def test(self, seed, samples=1000):
        """In open loop."""
        nu, rng = self.shape[1], np.random.default_rng([seed, 3])
        u = idc.prbs(samples, [0.5] * nu, 15, rng)
        y = self.system().to_model(1.0).simulate(u)
        y += 0.005 * rng.normal(size=y.shape).cumsum(axis=0) + NOISE * rng.normal(size=y.shape)
        y[:, self.analysers] = y[np.arange(samples) // INTERVAL * INTERVAL][:, self.analysers]
        return idc.Data(u, y, check=False)

    def controller(self):
        (ny, nu), moved = self.shape, self.shape[1] - self.measured
        observer = idc.Observer(100, 100, intervals=[INTERVAL if i in self.analysers else 1 for i in range(ny)])
        return idc.MPC(self.system(0.005).to_model(1.0), self.objective, measured=range(moved, nu), observer=observer)

    def log(self, mpc, seed, samples=1500, test=0.3, setpoints=0.0, loads=0.0, before=None):
        """Of the loop, which is in motion when the log begins. `test` is a PRBS's size, or rows to add to the moves.

        Each output drifts, and one disturbance reaches them all at different speeds. `loads` is the size of unmeasured
        steps on the inputs. The first half of the log is that of the unit `before`, if one is given.
        """
        (ny, nu), rng, rows = self.shape, np.random.default_rng(seed), samples + 200
        moved = nu - self.measured

        def steps(size, hold, count):
            return size * np.repeat(rng.normal(size=(rows // hold + 1, count)), hold, axis=0)[:rows]

        common = signal.lfilter([0.02], [1, -0.99], rng.normal(size=rows))
        poles, shares = rng.uniform(0, 0.95, ny), rng.normal(size=ny)
        noise = np.column_stack([signal.lfilter([1 - pole], [1, -pole], common) for pole in poles]) * shares
        noise += 0.005 * rng.normal(size=(rows, ny)).cumsum(axis=0) + NOISE * rng.normal(size=(rows, ny))
        added = np.pad(test, ((200, 0), (0, 0))) if np.ndim(test) else idc.prbs(rows, [test + 1e-12] * moved, 20, seed)
        fed = signal.lfilter([0.2], [1, -0.8], steps(0.5, 70, self.measured), axis=0)
        wanted, unseen = steps(setpoints, 130, ny), steps(loads, 310, nu)
        models = [unit.system().to_model(1.0) for unit in (before or self, self)]
        states, u, y = [np.zeros(model.order) for model in models], np.zeros((rows, nu)), np.zeros((rows, ny))
        mpc.reset()
        for k in range(rows):
            outputs = [model.C @ x for model, x in zip(models, states, strict=True)]
            if k <= 200 + samples // 2:
                offset = (outputs[0] - outputs[1]) * (before is not None)
            y[k] = outputs[1] + offset + noise[k]
            y[k, self.analysers] = y[k - k % INTERVAL, self.analysers]
            u[k] = np.r_[mpc.step(y[k], wanted[k], fed[k] if self.measured else None) + added[k], fed[k]]
            states = [model.A @ x + model.B @ (u[k] + unseen[k]) for model, x in zip(models, states, strict=True)]
        return idc.Data(u[200:], y[200:], check=False)
