"""The three criteria on random plants, by the cost of their loops over that of the true model's controller.

python tests/benchmarks/closed_loop.py [--seed N] [--share FRACTION] [STUDY ...]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_plants import single, true_cost, two_by_two


def under_loads(rng):
    loads = [idc.Load("u1", at, size) for at, size in ((10, 0.5), (110, -0.5), (210, -0.5))]
    return single(rng)._replace(trial=idc.Trial([0], 310, loads=loads))


STUDIES = {
    "too simple": (50, single, idc.ARMAX(1, 1, 1, integrated=True)),
    "2x2, too simple": (20, two_by_two, idc.ARMAX(1, 1, 1, integrated=True, coupled=False)),
    "adequate": (20, single, idc.Process(3, "integrator", zero=True)),
    "loads, too simple": (50, under_loads, idc.ARMAX(1, 1, 1, integrated=True)),
    "loads, adequate": (50, under_loads, idc.Process(3, "integrator", zero=True)),
}
CRITERIA = ("one-step", "matched", "closed-loop, default trial", "closed-loop")


def one_plant(study, seed):
    """The cost ratios of the criteria, and the time of the last fit."""
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    _, family, structure = STUDIES[study]
    made, ratios = family(np.random.default_rng(seed)), []
    ideal = true_cost(idc.MPC(made.plant.true_model, made.objective), made)
    loops = idc.ClosedLoop(made.objective), idc.ClosedLoop(made.objective, made.trial)
    for criterion in (None, idc.matched(made.objective), *loops):
        start = time.perf_counter()
        try:
            model = idc.fit(made.data, structure, criterion, check=False).model
            seconds = time.perf_counter() - start
            ratios.append(true_cost(idc.MPC(model, made.objective), made) / ideal if np.isfinite(ideal) else np.nan)
        except idc.IdcontrolError:
            ratios.append(np.inf)
    return [*ratios, seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--share", type=float, default=1.0, help="of the plants to run")
    options = parser.parse_args()
    print("| study | plants | criterion | median | 90 % | unstable |")
    for name in options.studies:
        seeds = [[options.seed, n] for n in range(round(options.share * STUDIES[name][0]))]
        rows = np.array(Parallel(2)(delayed(one_plant)(name, seed) for seed in seeds))
        rows = rows[~np.isnan(rows).any(axis=1)]  # the true model's own loop is unstable there
        for criterion, ratios in zip(CRITERIA, rows.T, strict=False):
            figures = (
                f"{np.median(ratios):.3f} | {np.quantile(ratios, 0.9, method='nearest'):.3f} | {np.isinf(ratios).sum()}"
            )
            print(f"| {name} | {len(rows)} | {criterion} | {figures} |")
        print(f"A closed-loop fit takes {np.median(rows[:, 4]):.1f} s in the median, {rows[:, 4].max():.1f} s at most.")
