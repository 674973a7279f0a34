"""Six mechatronic rigs with friction or another mild nonlinearity and with encoders, each under three tests."""

from typing import NamedTuple

import numpy as np
from random_plants import Case
from scipy import linalg, signal
from wide_law import recorded

import idcontrol as idc


class Rig(NamedTuple):
    """`extra` is the nonlinear force, as a function of the state and in the input's unit. `pd` holds the test."""

    A: list
    B: list
    C: list
    dt: float
    resolution: list
    extra: object
    pd: tuple
    amplitude: float
    top_frequency: float
    objective: idc.Objective
    step: list


def friction(size, state, slip):
    return lambda x: -size * np.tanh(x[state] / slip)


def beam_matrices():
    frequencies, gains = 2 * np.pi * np.array([8, 50, 140]), [1, -0.08, 0.015]
    A = linalg.block_diag(*([[0, w], [-w, -0.02 * w]] for w in frequencies))
    return A, np.kron(frequencies, [0, 1]), [np.kron(gains, [1, 0])]


RIGS = {
    "servo": Rig(
        [[0, 1], [0, -4]], [0, 400], [[1, 0]], 2e-3, [1.5e-3], friction(0.02, 1, 0.1), ([1], [0.06]),
        0.4, 80, idc.Objective(50, move_weight=0.3), [0.5],
    ),
    "two-mass": Rig(
        [[0, 1, 0, 0], [-4e4, -7.5, 4e4, 6.5], [0, 0, 0, 1], [2e4, 3.25, -2e4, -3.25]], [0, 1e3, 0, 0], [[0, 0, 1, 0]],
        1e-3, [4e-4], friction(0.008, 1, 0.1), ([0.5], [0.012]), 0.3, 120, idc.Objective(80, move_weight=0.1), [0.2],
    ),
    "beam": Rig(
        *beam_matrices(), 1e-3, [0.02], friction(0.004, 1, 0.05), ([0], [0]),
        0.3, 200, idc.Objective(60, move_weight=1), [0.5],
    ),
    "levitator": Rig(
        [[0, 1, 0], [1400, 0, 2000], [0, 0, -300]], [0, 0, 300], [[1, 0, 0]], 1e-3, [2e-3], lambda x: 0.05 * x[0] ** 2,
        ([2], [0.04]), 0.3, 100, idc.Objective(60, move_weight=1, terminal_cost=True), [0.3],
    ),
    "pendulum": Rig(
        [[0, 1, 0, 0], [0, -0.5, -1.962, 0], [0, 0, 0, 1], [0, 1.25, 29.43, 0]], [0, 1, 0, -2.5],
        [[1, 0, 0, 0], [0, 0, 1, 0]], 0.01, [1e-4, 1.5e-3], friction(0.02, 1, 0.01), ([-3, -35], [-4.5, -6]),
        0.8, 12, idc.Objective(60, move_weight=0.01, terminal_cost=True), [0.2, 0],
    ),
    "converter": Rig(
        [[-400, -5e3], [4e3, -500]], [6e4, 0], [[0, 1]], 5e-5, [0.012], friction(0.002, 0, 0.2), ([0], [0]),
        0.05, 4000, idc.Objective(40, move_weight=300), [0.6],
    ),
}  # fmt: skip
TESTS = ("prbs", "chirp", "steps")


class Simulator:
    def __init__(self, A, B, C, extra):
        self.A, self.B, self.C, self.extra = A, B, C, extra

    def reset(self):
        self.x = np.zeros(len(self.A))
        return self.C @ self.x

    def step(self, u):
        self.x = self.A @ self.x + self.B @ (u + self.extra(self.x))
        return self.C @ self.x


def rig(rng, name, test, samples=4000):
    """The case on the nonlinear plant, and the linear plant whose model is the one to compare with."""
    made = RIGS[name]
    matrices = np.array(made.A, float), np.array(made.B, float)[:, None], np.array(made.C, float), 0
    A, B, C, *_ = signal.cont2discrete(matrices, made.dt)
    noise = {"sensor_noise": np.array(made.resolution) / 4, "resolution": made.resolution}
    noise["disturbances"] = [
        idc.Disturbance("u1", 0.01 * made.amplitude, pole=0),
        idc.Disturbance("u1", 5e-4 * made.amplitude),
    ]
    plant = idc.Plant(Simulator(A, B, C, made.extra), made.dt, u_op=[0.0], **noise)
    time = made.dt * np.arange(samples)
    added = {
        "prbs": idc.prbs(samples, 1.0, 5, rng).ravel(),
        "chirp": signal.chirp(time, made.top_frequency / 150, time[-1], made.top_frequency, "logarithmic", phi=-90),
        "steps": np.repeat([0, *((-1) ** np.arange(19) * rng.uniform(0.3, 1, 19))], samples // 20),
    }[test]
    proportional, derivative = np.array([made.pd[0]]), np.array([made.pd[1]]) / made.dt
    law = np.zeros((len(C), len(C))), np.eye(len(C)), derivative, -proportional - derivative
    data = recorded(plant, made.amplitude * added[:, None], rng, law)
    hold = 4 * made.objective.horizon
    trial = idc.Trial(np.outer([0, 1, 0, 0], made.step), hold, loads=[idc.Load("u1", 3 * hold, made.amplitude / 4)])
    return Case(plant, data, made.objective, trial), idc.Plant(
        idc.StochasticStateSpace(A, B, C, 0, 0, 0), made.dt, **noise
    )


def measured_beam(rng, points=300, noise=0.03):
    """A beam of three modes, and its frequency response with errors in proportion and above a floor."""
    import control

    modes = zip([1, -0.08, 0.015], 2 * np.pi * np.array([8, 50, 140]) * rng.uniform(0.8, 1.2, 3), strict=True)
    beam = sum(gain * control.ss(control.tf(w * w, [1, 0.02 * w, w * w])) for gain, w in modes)
    omega = 2 * np.pi * np.geomspace(1, 250, points)
    errors = rng.standard_normal((2, points, 2)) @ [1, 1j] / np.sqrt(2)
    response = control.frd(beam(1j * omega) * (1 + noise * errors[0]) + 1e-3 * errors[1], omega)
    plant, objective = idc.Plant(beam, 1e-3, sensor_noise=0.003), idc.Objective(60, move_weight=1)
    return Case(plant, None, objective, idc.Trial([0, 1, 0], 200)), idc.FrequencyData(response, 1e-3)
