"""Gains from one step at the start of a record, and what the protections cost on clean records.

python tests/benchmarks/step_tests.py [--seed N] [--tests N]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_plants import single, step_test, true_cost


def gain_errors(seed):
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    data, gain = step_test(np.random.default_rng(seed))
    models = [idc.fit(data, idc.Process(2)).model, idc.select(data).best.model]
    try:
        best = idc.design(data)
        designed = np.nan if best.doubts else best.model.gain[0, 0]
    except idc.InsufficientData:
        designed = np.nan
    return np.abs(np.array([*(model.gain[0, 0] for model in models), designed]) / gain - 1)


def price_of_protection(seed):
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    made = single(np.random.default_rng(seed))
    cleaned, kept = (idc.design(made.data, made.objective, made.trial, keep_all=keep) for keep in (False, True))
    rows = sum(len(fault.rows) for fault in cleaned.faults[0])
    return rows / len(made.data), true_cost(cleaned.controller(), made) / true_cost(kept.controller(), made) - 1


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--tests", type=int, default=100)
    options = parser.parse_args()
    errors = np.array(Parallel(2)(delayed(gain_errors)([options.seed, n]) for n in range(options.tests)))
    for name, column in zip(("Process(2)", "select", "design"), errors.T, strict=True):
        missed = np.flatnonzero(~(column < 0.05)).tolist()
        print(f"{name}: {options.tests - len(missed)} gains within 5 %, worst {np.nanmax(column):.1%}, missed {missed}")
    print(f"design refused or doubted {np.isnan(errors[:, 2]).sum()}")
    prices = np.array(Parallel(2)(delayed(price_of_protection)([options.seed, n]) for n in range(options.tests // 5)))
    print(
        f"clean records: at most {prices[:, 0].max():.2%} of the rows set aside, and {prices[:, 1].max():.2%} more cost"
    )


if __name__ == "__main__":
    main()
