"""How good `design` is on fresh random plants, beside the choice by BIC among one-step fits.

python tests/benchmarks/design.py [--seed N] [--plants N] [STUDY ...]
"""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc


def random_element(rng, gain, most_lags=4):
    lags = np.exp(rng.uniform(np.log(1), np.log(10), rng.integers(2 if most_lags > 2 else 1, most_lags + 1)))
    lead = -rng.uniform(0.3, 1) * lags.mean() if most_lags > 2 and rng.random() < 1 / 3 else 0.0
    return idc.Transfer(gain * np.array([lead, 1]), idc.Transfer.lags(1, *lags).denominator, rng.uniform(0, 6))


def random_plant(rng, size):
    """2 to 4 lags, dead time up to 6, a third with inverse response; 2x2: 1 or 2 lags, a third ill-conditioned."""
    if size == 1:
        system = idc.TransferMatrix(random_element(rng, rng.choice([-1, 1]) * rng.uniform(0.5, 2)))
    else:
        coupling = rng.uniform(0.8, 0.92) if rng.random() < 1 / 3 else rng.uniform(0.1, 0.6)
        gains = np.array([[1, coupling], [coupling, 1]]) * rng.uniform(0.7, 1.5, 2) * rng.choice([-1, 1], 2)
        system = idc.TransferMatrix([[random_element(rng, gain, 2) for gain in row] for row in gains])
    drifts = [idc.Disturbance(f"y{i + 1}", rng.uniform(0.003, 0.015)) for i in range(size)]
    return idc.Plant(system, 1.0, disturbances=drifts, sensor_noise=rng.uniform(0.02, 0.08))


SIMPLE = [idc.ARX(2, 2, integrated=True), idc.ARMAX(1, 1, 1, integrated=True), idc.ARMAX(2, 2, 1, integrated=True)]
STUDIES = {  # outputs, plants, samples, move weight, candidates
    "siso": (1, 100, 1000, 0.5, None),
    "mimo": (2, 50, 1000, 0.5, None),
    "short": (1, 60, 200, 0.5, None),
    "aggressive": (1, 40, 1000, 0.005, None),
    "simple": (1, 40, 1000, 0.5, SIMPLE),
}


def one_plant(study, seed):
    size, _, samples, move_weight, candidates = STUDIES[study]
    plant = random_plant(np.random.default_rng(seed), size)
    data = idc.Experiment(samples, hold=8).run(plant, seed)
    objective = idc.Objective(30, move_weight=move_weight)
    rows = [0, 1, 0, -1, 1, 0] if size == 1 else [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]
    trial = idc.Trial(rows, 100)

    def cost(mpc):
        stable = idc.analyze(mpc, plant).stable
        return (
            np.mean([idc.simulate_loop(mpc, plant, trial, [*seed, run]).cost for run in range(3)]) if stable else np.inf
        )

    ideal, start = cost(idc.MPC(plant.true_model, objective)), time.perf_counter()
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", idc.IdcontrolWarning)
        try:
            best = idc.design(data, objective, trial, candidates=candidates)
        except idc.InsufficientData:
            return np.nan, np.nan, ideal, np.nan, True, time.perf_counter() - start
    seconds, achieved = time.perf_counter() - start, cost(best.controller())
    by_bic = eval(best.baseline["name"].removesuffix(", one-step"), {name: getattr(idc, name) for name in idc.__all__})
    baseline = cost(idc.MPC(idc.fit(data, by_bic, check=False).model, objective))
    return achieved, baseline, ideal, best.predicted_cost / achieved, bool(doubts), seconds


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--plants", type=int)
    options = parser.parse_args()
    for study in options.studies:
        seeds = [[options.seed, list(STUDIES).index(study), n] for n in range(options.plants or STUDIES[study][1])]
        results = np.array(Parallel(2)(delayed(one_plant)(study, seed) for seed in seeds))
        refused = np.isnan(results[:, 0])
        achieved, baseline, ideal, predicted, warned, seconds = results[~refused].T
        rated = np.isfinite(ideal)
        print(f"{study}: {len(seeds)} plants, {refused.sum()} refused, {warned.sum():.0f} with a warning")
        print(f"  without a ratio, since the true model's own loop is unstable: {np.sum(~rated)}")
        for name, costs in (("design", achieved), ("BIC", baseline)):
            ratios = costs[rated] / ideal[rated]
            worst = ratios[np.isfinite(ratios)].max()
            print(
                f"  {name}: median {np.median(ratios):.3f}, worst stable {worst:.3f}, {np.isinf(costs).sum()} unstable"
            )
        print(f"  unstable without a warning: {np.sum(np.isinf(achieved) & (warned == 0))}")
        print(f"  predicted cost within 25 %: {np.mean(np.abs(predicted - 1) <= 0.25):.0%}")
        print(f"  seconds on one core: median {np.median(seconds):.1f}, 90 % {np.quantile(seconds, 0.9):.1f}")


if __name__ == "__main__":
    main()
