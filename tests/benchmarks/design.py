"""How good and how honest `design` is on fresh random plants, beside the plain order search without tuning.

python tests/benchmarks/design.py [--seed N] [--plants N] [--each] [--default-trial] [--no-plain] [STUDY ...]
"""

import argparse
import sys
import time
import warnings
import zlib
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from motion_rigs import RIGS, TESTS, rig
from random_plants import BAD_DATA, FAMILIES, single, spoiled, true_cost
from routine_records import ROUTINE, other_shapes, routine, slow_logger, two_loops
from wide_law import AMBIENT, plain_search, wide

SIMPLE = [idc.ARX(2, 2, integrated=True), idc.ARMAX(1, 1, 1, integrated=True), idc.ARMAX(2, 2, 1, integrated=True)]
LOGS = {"slow_logger": slow_logger, "two_loops": two_loops}
STUDIES = ["wide", *AMBIENT, "outage", "dirty", "rigs", *ROUTINE, *LOGS, "other_shapes"]
STUDIES += [*FAMILIES, "simple", *BAD_DATA]
RIG_TESTS = list(product(RIGS, TESTS))
COLUMNS = """study|plants|refused|design median|design 90 %|design within 5 %|design unstable|plain median|plain 90 %\
|plain within 5 %|plain unstable|doubted|good but doubted|bad and not doubted|called nonlinear\
|in the interval|in the band|seconds"""


def drawn(study, seed):
    """The case, with the record as `design` gets it, and the linear plant that gives the true model."""
    rng = np.random.default_rng(seed)
    if study == "rigs":
        return rig(rng, *RIG_TESTS[seed[-1] % len(RIG_TESTS)])
    if study in ROUTINE:
        return (made := routine(rng, study)), made.plant
    if study in (*LOGS, "other_shapes"):
        return (made := LOGS[study](rng) if study in LOGS else other_shapes(rng, seed[-1])), made.plant
    if study in AMBIENT:
        return (made := wide(rng, study)), made.plant
    if study in ("outage", "dirty"):
        made, kind = wide(rng), study if study == "outage" else BAD_DATA[seed[-1] % len(BAD_DATA)]
        return made._replace(data=spoiled(made.data, kind, rng)), made.plant
    made = wide(rng) if study == "wide" else FAMILIES.get(study, single)(rng)
    return made._replace(data=spoiled(made.data, study, rng) if study in BAD_DATA else made.data), made.plant


def share_in_band(best, plant):
    """Of the plant's step responses, where they are not zero, within the band that the report shows."""
    low, high = (np.array(best.details[name], float) for name in ("step_low", "step_high"))
    truth = plant.true_model.step_response(len(low))
    return np.mean(((low <= truth) & (truth <= high))[np.abs(truth) > 1e-9])


def one_plant(study, seed, default_trial=False, plain=True):
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    made, linear = drawn(study, seed)
    ideal = true_cost(idc.MPC(linear.true_model, made.objective), made, linear=linear)
    row = {"seed": seed, "rated": np.isfinite(ideal), "design": np.inf, "plain": np.nan, "refused": True}
    if plain:
        try:
            row["plain"] = (
                true_cost(idc.MPC(plain_search(made.data).model, made.objective), made, linear=linear) / ideal
            )
        except idc.IdcontrolError:
            row["plain"] = np.inf
    start, trial = time.perf_counter(), None if default_trial else made.trial
    try:
        best = idc.design(made.data, made.objective, trial, candidates=SIMPLE if study == "simple" else None)
    except (idc.InsufficientData, idc.FitError) as refusal:
        return row | {"remark": str(refusal)}
    row |= {"seconds": time.perf_counter() - start, "refused": False, "doubted": bool(best.doubts)}
    row["nonlinear"] = any("varies with" in text or "is nonlinear" in text for text in [*best.notes, *best.doubts])
    row["design"] = true_cost(best.controller(), made, linear=linear) / ideal
    # The interval is that of one run of the trial.
    run = idc.simulate_loop(best.controller(), made.plant, made.trial, seed)
    cost = replace(run, weights=made.objective.sized(*linear.true_model.D.shape)).cost
    row |= {"covered": best.cost_interval[0] <= cost <= best.cost_interval[1], "band": share_in_band(best, linear)}
    return row | {"remark": " ".join([best.reasons[0], f"Peak {best.peak_sensitivity:.1f}.", *best.doubts[:1]])}


def summary(study, rows):
    """A refusal counts as an infinite cost."""
    rated = [row for row in rows if row["rated"]]
    designed = [row for row in rated if not row["refused"]]
    cells = [study, len(rated), len(rated) - len(designed)]
    for name, counted in (("design", designed), ("plain", rated)):
        ratios = np.array([row[name] for row in rated])
        cells += [f"{np.quantile(ratios, share, method='nearest'):.3f}" for share in (0.5, 0.9)]
        cells += [np.sum(ratios <= 1.05), sum(np.isinf(row[name]) for row in counted)]
    cells += [
        sum(row["doubted"] for row in designed),
        sum(row["doubted"] and row["design"] <= 1.05 for row in designed),
    ]
    cells += [sum(not row["doubted"] and row["design"] > 1.5 for row in designed)]
    cells += [sum(row["nonlinear"] for row in designed)]
    cells += [f"{np.mean([row[name] for row in designed]):.0%}" for name in ("covered", "band")]
    return "| " + " | ".join(map(str, [*cells, f"{np.median([row['seconds'] for row in designed]):.1f}"])) + " |"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--plants", type=int, default=20, help="in each study; the rigs are always 18")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--each", action="store_true", help="also list the plants that cost over 3 %% more")
    parser.add_argument("--default-trial", action="store_true", help="do not tell design the trial that scores it")
    parser.add_argument("--no-plain", action="store_true", help="leave out the plain search, which takes longest")
    options, everything = parser.parse_args(), []
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"{sorted(unknown)} are not among {STUDIES}")
    print("| " + COLUMNS.replace("|", " | ") + " |")
    with Parallel(options.jobs) as workers:
        for study in options.studies:
            count = len(RIG_TESTS) if study == "rigs" else options.plants
            seeds = [[options.seed, zlib.crc32(study.encode()), n] for n in range(count)]
            rows = workers(delayed(one_plant)(study, s, options.default_trial, not options.no_plain) for s in seeds)
            print(summary(study, rows), flush=True)
            everything += rows
            for row in rows if options.each else ():
                if row["design"] > 1.03 or row.get("doubted"):
                    print(
                        f"    {row['seed'][-1]}: {row['design']:.3f}, plain {row['plain']:.3f}.",
                        row["remark"],
                        flush=True,
                    )
    print(summary("all", everything))


if __name__ == "__main__":
    main()
