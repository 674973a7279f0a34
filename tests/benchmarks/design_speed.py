"""The time and memory of `design` by size, warm and on two cores, beside one `Process` fit for each output.

python tests/benchmarks/design_speed.py [--seed N] [SIZE ...]
"""

import argparse
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_plants import single, sparse, true_cost

SIZES = {
    "1x1": single,
    "1x1-oversampled": lambda rng: single(rng, pace=10),
    "5x4": lambda rng: sparse(rng, 4, 5, 1000),
    "6x6": sparse,
    "12x12": lambda rng: sparse(rng, 12, samples=5000),
}


def memory_in_use():
    """In GB, of this process and its workers together. Pages that they share count once where Linux can tell."""
    total = 0
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            memory = process.memory_full_info()
            total += getattr(memory, "pss", memory.rss)
    return total / 1e9


def with_peak_memory(work):
    """The result of the work, and the most memory in use at any of ten looks a second."""
    readings, finished = [memory_in_use()], threading.Event()

    def watch():
        while not finished.wait(0.1):
            readings.append(memory_in_use())

    threading.Thread(target=watch, daemon=True).start()
    result = work()
    finished.set()
    return result, max(readings)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("sizes", nargs="*", default=list(SIZES))
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    idc.design(sparse(np.random.default_rng(0), 2, samples=400).data, jobs=2)
    idc.design(single(np.random.default_rng(0)).data)
    print(
        "| inputs x outputs | samples | seconds, default objective | seconds, given | ratio to the fits | cost ratio |"
    )
    for size in options.sizes:
        made = SIZES[size](np.random.default_rng(options.seed))
        data, inputs = made.data, range(made.data.u.shape[1])
        _, by_default = timed(lambda data=data: idc.design(data, jobs=2))
        best, seconds = timed(lambda made=made: idc.design(made.data, made.objective, made.trial, jobs=2))
        parts = [data.part(inputs, [i]) for i in range(data.y.shape[1])]
        _, fits = timed(
            lambda parts=parts: [
                idc.fit(part, idc.Process(1, "integrator", max_delay=40), check=False) for part in parts
            ]
        )
        ratio = true_cost(best.controller(), made, 1) / true_cost(
            idc.MPC(made.plant.true_model, made.objective), made, 1
        )
        print(
            f"| {size} | {len(data)} | {by_default:.1f} | {seconds:.1f} | {seconds / fits:.1f} | {ratio:.3f} |",
            flush=True,
        )
    # Reading the memory takes time, so it has a run of its own.
    _, peak = with_peak_memory(lambda: idc.design(data, jobs=2))
    print(f"The {size} design peaks at {peak:.2f} GB, in this process and its workers together.")


if __name__ == "__main__":
    main()
