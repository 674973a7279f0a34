"""A step with economic targets on units of 6 inputs and 10 outputs: python tests/benchmarks/targets.py"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

from idcontrol.mpc.problem import goals

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_units import KINDS, random_unit, steps_of


def milliseconds(kind, seed):
    rng = np.random.default_rng([909, seed])
    unit = random_unit(rng, kind, 10, 6)
    return 1e3 * np.diff([time.process_time() for _ in steps_of(rng, *unit, 40)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for kind in KINDS:
        compiled = np.array([milliseconds(kind, seed) for seed in range(10)])
        with mock.patch.object(goals, "make_solver", lambda goal, _: goals.GeneralSolver(goal, "CLARABEL")):
            general = np.median([milliseconds(kind, seed) for seed in range(10)])
        median, slow = np.quantile(compiled, [0.5, 0.9])
        print(f"{kind}: {median:.2f} ms in the median and {slow:.2f} at 90 %; ", end="")
        print(f"{general / median:.0f} times that with the goals through Problem.solve")
