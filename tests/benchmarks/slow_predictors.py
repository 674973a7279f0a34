"""How well a state-space fit to short records predicts a fresh one, at several weights of the penalty on slow poles."""

import argparse
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

import idcontrol as idc
from idcontrol.identify.optimise import stability

sys.path.insert(0, str(Path(__file__).parents[1]))
from short_records import excess_variance, lags_in_noise

# Outputs, inputs, order, samples, records and drift.
STUDIES = [(1, 1, 2, 200, 1, 0), (1, 2, 2, 200, 2, 0), (2, 2, 3, 400, 1, 0), (1, 2, 2, 300, 1, 0.01)]
STUDIES += [(1, 1, 2, 2000, 1, 0)]
FACTORS = 0, 0.25, 0.5, 1, 2


def excess(study, seed, factor):
    records, fresh = lags_in_noise(np.random.default_rng(seed), *study)
    weight = stability.penalty_weight
    with patch.object(stability, "penalty_weight", lambda *counts: factor * weight(*counts)):
        fit = idc.fit(records, idc.StateSpace(study[2], integrated=study[-1] > 0), check=False)
    return 100 * excess_variance(fit.model, fresh)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    seed = parser.parse_args().seed
    print("| outputs, inputs, order, samples, records, drift | " + " | ".join(map(str, FACTORS)) + " |")
    for study in STUDIES:
        found = [np.quantile([excess(study, [seed, n], factor) for n in range(40)], [0.5, 0.9]) for factor in FACTORS]
        print(f"| {study} | " + " | ".join(f"{median:.0f}; {high:.0f}" for median, high in found) + " |", flush=True)


if __name__ == "__main__":
    main()
