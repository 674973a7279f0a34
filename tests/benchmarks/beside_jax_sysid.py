"""State-space fits of the simulation error, beside jax-sysid's at the same order and on the same records.

jax-sysid needs an older scipy than the other peers, so install it in an environment of its own.

python tests/benchmarks/beside_jax_sysid.py
"""

import sys
from pathlib import Path

import numpy as np
from jax_sysid.models import LinearModel
from speed import quietly, seconds

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from plants import random_model, record_of

ORDER, INPUTS, OUTPUTS, SAMPLES, PLANTS, STEPS = 8, 3, 4, 2000, 5, 60


def ours(data):
    return idc.fit(data, idc.StateSpace(ORDER), idc.Simulation()).model.step_response(STEPS)


def theirs(data, **loss):
    """The peer leaves the scaling to its user, and gets signals of zero mean and unit size."""
    u_size, y_size = data.u.std(axis=0), data.y.std(axis=0)
    model = LinearModel(ORDER, OUTPUTS, INPUTS)
    model.loss(**loss)
    model.optimization(iprint=-1)
    model.fit((data.y - data.y.mean(axis=0)) / y_size, (data.u - data.u.mean(axis=0)) / u_size)
    A, B, C, _ = map(np.asarray, model.ssdata())
    gain = np.zeros((ORDER, OUTPUTS))
    return idc.InnovationModel(A, B / u_size, y_size[:, None] * C, 0, gain, np.eye(OUTPUTS), 1.0).step_response(STEPS)


def main():
    fits = {
        "idcontrol": ours,
        "jax-sysid, its defaults": theirs,
        "jax-sysid, rho_th and rho_x0 of 1e-6": lambda data: theirs(data, rho_th=1e-6, rho_x0=1e-6),
    }
    print("| fit | median seconds | step response error in %, median | worst |")
    for name, fit in fits.items():
        times, errors = [], []
        for seed in range(PLANTS):
            plant = random_model(seed, ORDER, OUTPUTS, INPUTS)
            data, truth = record_of(plant, seed, SAMPLES), plant.step_response(STEPS)
            time, response = seconds(lambda fit=fit, data=data: quietly(lambda: fit(data)), 1)
            times.append(time)
            errors.append(100 * np.linalg.norm(response - truth) / np.linalg.norm(truth))
        print(f"| {name} | {np.median(times):.2f} | {np.median(errors):.2f} | {max(errors):.2f} |", flush=True)


if __name__ == "__main__":
    main()
