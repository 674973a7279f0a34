"""Plants with a temperature in every row and a rare, late quality that follows the same load, and their rival loops."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import idcontrol as idc


class RareQuality(NamedTuple):
    """The quality follows the temperature, and partly the input itself. Each result is `late` rows old."""

    gain: float
    tray_lag: float
    quality_gain: float
    quality_lag: float
    bypass: float
    interval: int
    late: int
    load: float
    bias: float
    noise: float

    @classmethod
    def drawn(cls, rng):
        interval, signs = int(rng.integers(15, 61)), rng.choice([-1, 1], 2)
        gains, lags = signs * rng.uniform(0.7, 2, 2), (rng.uniform(4, 12), rng.uniform(6, 25))
        bypass, late = rng.uniform(-0.25, 0.25) * (rng.random() < 0.5), int(interval * rng.uniform(0.2, 0.8))
        sizes = rng.uniform(0.01, 0.03), rng.uniform(0.002, 0.006), rng.uniform(0.02, 0.05)
        return cls(gains[0], lags[0], gains[1], lags[1], bypass, interval, late, *sizes)

    @property
    def objective(self):
        return idc.Objective(self.late + 50, 10, [0, 1], 1)

    @property
    def matrices(self):
        """Of the state [temperature, quality, load, bias]."""
        a, b, direct = 1 / self.tray_lag, 1 / self.quality_lag, self.bypass * self.gain * self.quality_gain
        A = np.array([[1 - a, 0, a * self.gain, 0], [b * self.quality_gain, 1 - b, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        return A, np.array([a * self.gain, b * direct, 0, 0]), np.array([[1.0, 0, 0, 0], [0, 1, 0, 1]])

    def run(self, law, samples, seed):
        """The inputs, the readings with NaN between the results, and the cost."""
        (A, B, C), rng = self.matrices, np.random.default_rng(seed)
        x, u, z, y = np.zeros(4), np.zeros(samples), np.zeros(samples), np.zeros((samples, 2))
        for k, draw in enumerate(rng.standard_normal((samples, 4))):
            z[k] = C[1] @ x
            y[k] = np.array([x[0], np.nan if k % self.interval else z[max(k - self.late, 0)]]) + self.noise * draw[:2]
            u[k] = law(k, y[k])
            x = A @ x + B * u[k] + np.array([0, 0, self.load, self.bias]) * draw
        return u, y, np.mean(z**2 + np.diff(u, prepend=0) ** 2)

    def record(self, seed, results=60):
        """With the analyser holding its value."""
        test = np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], 4 * results), 30)
        u, y, _ = self.run(lambda k, y: test[k], results * self.interval, seed)
        y[:, 1] = np.repeat(y[:: self.interval, 1], self.interval)
        return idc.Data(u, y, check=False)

    def kalman_loop(self):
        """The true model's time-varying filter, with the late qualities as states, and the best state feedback."""
        (a, b, c), n = self.matrices, 4 + self.late
        A, H = linalg.block_diag(a, np.eye(self.late, k=-1)), np.eye(n)[[0, -1]]
        A[4, :4], B, Q = c[1], np.pad(b, (0, self.late)), np.diag(np.pad([self.load, self.bias], (2, self.late)) ** 2)
        F, G = np.block([[a, b[:, None]], [np.zeros((1, 4)), 1]]), np.append(b, 1)[:, None]
        weight, discount = np.outer(*[np.append(c[1], 0)] * 2), 1 - 1e-6
        S = linalg.solve_discrete_are(discount * F, discount * G, weight, np.eye(1))
        gain, x, P, u = (G.T @ S @ F / (1 + G.T @ S @ G))[0], np.zeros(n), np.zeros((n, n)), 0.0

        def law(k, y):
            nonlocal x, P, u
            for row, value in zip(H[~np.isnan(y)], y[~np.isnan(y)], strict=True):
                K = P @ row / (row @ P @ row + self.noise**2)
                x, P = x + K * (value - row @ x), P - np.outer(K, row @ P)
            u -= gain @ np.append(x[:4], u)
            x, P = A @ x + B * u, A @ P @ A.T + Q
            return u

        return law

    def pi_with_a_bias(self, speed):
        """A PI loop on the temperature, whose setpoint each result corrects against the true model's quality."""
        (A, B, _), model, bias, total = self.matrices, [0.0] * (self.late + 1), 0.0, 0.0

        def law(k, y):
            nonlocal bias, total
            bias += 0 if np.isnan(y[1]) else 0.6 * (y[1] - model[-1 - self.late] - bias)
            error = (-bias / self.quality_gain - y[0]) / self.gain
            total += speed * error / self.tray_lag
            model.append(A[1, :2] @ [y[0], model[-1]] + B[1] * (total + speed * error))
            return total + speed * error

        return law
