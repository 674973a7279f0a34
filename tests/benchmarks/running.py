"""What the log and the status page add to a sample of `run`, on a clock: python tests/benchmarks/running.py"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import idcontrol as idc

SAMPLES, PERIOD = 300, 0.05


class Timed:
    """Notes how long after the beginning of each sample the inputs are written."""

    def __init__(self, model):
        self.model, self.rng = model, np.random.default_rng(0)
        self.x, self.u, self.reads, self.writes = np.zeros(model.order), dict.fromkeys(model.input_names, 0.0), [], []

    def read(self):
        self.reads.append(time.monotonic())
        self.x = self.model.A @ self.x + self.model.B @ list(self.u.values())
        y = self.model.C @ self.x + 0.01 * self.rng.standard_normal(len(self.model.C))
        return dict(zip(self.model.output_names, y, strict=True)) | self.u

    def write(self, inputs):
        self.writes.append(time.monotonic() - self.reads[0] - PERIOD * (len(self.reads) - 1))
        self.u |= inputs


def main(folder):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    rows = [[idc.Transfer.lags(rng.normal(), rng.uniform(5, 30)) for _ in range(6)] for _ in range(10)]
    model = idc.Plant(idc.TransferMatrix(rows), 1, sensor_noise=0.01).true_model
    objective = idc.Objective(60, 5, u_min=-1, u_max=1, du_max=0.1, y_max=2)
    for name in ("nothing", "log", "status"):
        files, plant, start = {name: folder / name} if name != "nothing" else {}, Timed(model), time.process_time()
        idc.run(idc.MPC(model, objective), plant, 0.1, write=True, samples=SAMPLES, period=PERIOD, **files)
        late = 1e3 * np.quantile(plant.writes, [0.5, 0.99])
        print(
            f"With {name}: {len(plant.writes)} writes, {late[0]:.1f} ms into the sample (99 %: {late[1]:.1f} ms), and "
            f"{1e3 * (time.process_time() - start) / SAMPLES:.1f} ms of CPU for each"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
