"""A small unit whose operator, valves and readings a test can change while it runs."""

import numpy as np

import idcontrol as idc

LAG = idc.Transfer.lags
NAMES = {"input_names": ["cheap", "dear", "feed"], "output_names": ["temp", "dp"]}
LIVE = {"write": True, "period": 0}


def model(cheap=1.0):
    system = idc.TransferMatrix([[LAG(cheap, 8), LAG(0.8, 5), LAG(-0.5, 6)], [LAG(0.3, 4), LAG(0.1, 4), LAG(0.1, 3)]])
    return idc.Plant(system, dt=1, sensor_noise=0.01, u_op=[1, 0, 0], y_op=[cheap, 0.3], **NAMES).true_model


MODEL = model()


def controller(plant=MODEL, **settings):
    """It holds temp with the cheap input alone, as long as that is enough."""
    usual = {"output_weight": [1, 0], "move_weight": 1, "u_min": 0, "u_max": 3, "du_max": 0.1, "y_max": [None, 5]}
    return idc.MPC(plant, idc.Objective(25, **usual | {"u_price": [1, 3]} | settings), measured=["feed"])


class Unit:
    """It starts at rest. `says(k)` adds to a reading, and `valves(k, written, before)` gives the positions."""

    def __init__(
        self, says=lambda k: {}, valves=lambda k, written, before: written, load=lambda k: 0, seed=0, plant=MODEL
    ):
        self.says, self.valves, self.load, self.rng, self.plant = says, valves, load, np.random.default_rng(seed), plant
        self.written, self.u, self.feed = np.array([1.0, 0.0]), np.array([1.0, 0.0]), 0.0
        self.x = np.zeros(plant.order)
        self.rows, self.writes, self.beats, self.shown = [], [], [], []

    def read(self):
        k = len(self.rows)
        self.u = np.array(self.valves(k, self.written.copy(), self.u), dtype=float)
        self.x = self.plant.A @ self.x + self.plant.B @ ([*self.u, self.feed] - self.plant.u_op)
        y = self.plant.y_op + self.plant.C @ self.x + [self.load(k), 0]
        self.rows.append([*y, *self.u, *self.written]), self.writes.append({})
        values = [*y + 0.01 * self.rng.standard_normal(2), *self.u, self.feed]
        return dict(zip(["temp", "dp", "cheap", "dear", "feed"], values, strict=True)) | self.says(k)

    def write(self, inputs):
        self.writes[-1] = inputs
        self.written[:] = inputs.get("cheap", self.written[0]), inputs.get("dear", self.written[1])

    def heartbeat(self, count):
        self.beats.append(count)

    def publish_plan(self, values):
        self.shown.append(values)

    def __getitem__(self, name):
        return np.array(self.rows)[:, ["temp", "dp", "cheap", "dear", "cheap written", "dear written"].index(name)]


def raised(result):
    return [(alarm.kind, alarm.signal) for alarm in result.alarms if not alarm.cleared]
