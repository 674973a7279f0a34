"""Whether the default cleaning harms sound but unusual tests: python tests/benchmarks/cleaning.py [RECORDS] [SEED]"""

import sys
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from unusual_tests import KINDS, unusual


def gains(kind, seed):
    """By default and with `keep_all`, as shares of the true gain; and the kinds of faults that were set aside."""
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    data, gain = unusual(np.random.default_rng(seed), kind)
    found = idc.posterior(data)
    kept = idc.posterior(data, keep_all=True) if found.faults[0] else found
    shares = [item.model.step_response(150)[-1].item() / gain for item in (found, kept)]
    return *shares, [fault.kind for fault in found.faults[0]]


def main(records=204, seed=2026):
    print("| test | records | with rows set aside | within 2 % of keep_all | within 5 % of the true gain |")
    for number, kind in enumerate(KINDS):
        rows = Parallel(2)(delayed(gains)(kind, [seed, number, n]) for n in range(records // len(KINDS)))
        default, kept = np.array([row[:2] for row in rows]).T
        counts = (
            sum(bool(row[2]) for row in rows),
            np.sum(abs(default / kept - 1) < 0.02),
            np.sum(abs(default - 1) < 0.05),
        )
        print("|", " | ".join(map(str, [kind, len(rows), *counts])), "|", flush=True)
        for n in np.flatnonzero((abs(default / kept - 1) >= 0.02) | (abs(default - 1) >= 0.05)):
            print(f"    {n}: {default[n]:.3f}, with keep_all {kept[n]:.3f}", *rows[n][2])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
