"""Fits at plant size, beside the same fits by an earlier commit in the same run.

python tests/benchmarks/plant_size.py [--against COMMIT] [WORK ...]
"""

import argparse
import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from plants import armax_record, lags_and_delays, random_model, record_of

ROOT = Path(__file__).parents[2]


def column(seed):
    return record_of(lags_and_delays(seed, 4, 6), seed, 2000, 10)


def with_gaps(seed, share):
    data = record_of(random_model(seed, 8, 4, 3), seed, 2000)
    return idc.Data(data.u, np.where(np.random.default_rng(seed).random(data.y.shape) < share, np.nan, data.y))


# For each piece of work: how many seeds it is run on, and the arguments of `fit` for a seed.
WORK = {
    "process": (5, lambda seed: (column(seed), idc.Process(1, "integrator"))),
    "state-space": (5, lambda seed: (column(seed), idc.StateSpace(8, integrated=True), idc.MultiStep(30))),
    "plain": (5, lambda seed: (column(seed), idc.StateSpace(8, integrated=True), idc.MultiStep(30))),
    "complete": (5, lambda seed: (with_gaps(seed, 0.0), idc.StateSpace(8))),
    "gaps": (5, lambda seed: (with_gaps(seed, 0.1), idc.StateSpace(8))),
    "10x10": (
        1,
        lambda seed: (record_of(random_model(seed, 30, 10, 10), seed, 20_000), idc.StateSpace(30), idc.MultiStep(20)),
    ),
}


def time_one_fit(name, seed):
    """In a process of its own, once a small fit of each kind has loaded the compiled code."""
    warnings.simplefilter("ignore")
    small = armax_record(samples=200)
    idc.fit(small, idc.Process(1)), idc.fit(small, idc.ARX(1, 1), idc.MultiStep(3))
    idc.fit(with_gaps(0, 0.0), idc.StateSpace(8))
    # A commit without this option never regularises.
    options = {"regularise": False} if name == "plain" and "regularise" in inspect.signature(idc.fit).parameters else {}
    arguments, start = WORK[name][1](int(seed)), time.perf_counter()
    loss = idc.fit(*arguments, **options).loss
    print(json.dumps([time.perf_counter() - start, loss]))


def run_from(folder, name, seed):
    command = [sys.executable, __file__, "--one", name, str(seed)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.run(command, env=environment, check=True, capture_output=True).stdout)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("work", nargs="*", default=list(WORK))
    parser.add_argument("--against", default="405872c")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return time_one_fit(*options.one)
    print("| Work | Seconds | Seconds before | Times faster | Loss change in %, median | Loss change in %, worst |")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", options.against], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for name in options.work:
            runs = [[run_from(folder, name, seed) for folder in (ROOT, earlier)] for seed in range(WORK[name][0])]
            (now, before), (loss, loss_before) = np.transpose(runs)
            change = 100 * (loss - loss_before) / np.abs(loss_before)
            speed = f"{np.median(now):.2f} | {np.median(before):.2f} | {np.median(before / now):.1f}"
            print(f"| {name} | {speed} | {np.median(change):+.3f} | {change.max():+.3f} |", flush=True)
    return None


if __name__ == "__main__":
    main()
