"""How good `design` is on fresh random plants, beside the choice by BIC with the same detunings.

python tests/benchmarks/design.py [--seed N] [--plants N] [--each] [STUDY ...]
"""

import argparse
import sys
import time
import warnings
import zlib
from inspect import signature
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc
from idcontrol.tuning.contenders import best_by_output, given_contenders
from idcontrol.tuning.examination import Reading, examine
from idcontrol.tuning.race import Race
from idcontrol.tuning.replay import best_fit

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_plants import BAD_DATA, FAMILIES, single, spoiled, true_cost

SIMPLE = [idc.ARX(2, 2, integrated=True), idc.ARMAX(1, 1, 1, integrated=True), idc.ARMAX(2, 2, 1, integrated=True)]
STUDIES = [*FAMILIES, "simple", *BAD_DATA]


def share_in_band(best, plant):
    """Of the plant's step responses, where they are not zero, within the band that the report shows."""
    low, high = (np.array(best.details[name], float) for name in ("step_low", "step_high"))
    truth = plant.true_model.step_response(len(low))
    return np.mean(((low <= truth) & (truth <= high))[np.abs(truth) > 1e-9])


def controller_by_bic(data, made, candidates):
    """The one-step fit with the best BIC, at the detuning that the stand-ins of `design` favour for it.

    It has a race of its own, because that of `design` drops the detunings that fall behind another entry.
    """
    examined = examine(data, Reading())
    contenders = (
        given_contenders(examined, made.objective, candidates, 1)[0] if candidates else [best_by_output(examined)]
    )
    by_bic = min((item for item in contenders if item.one_step), key=lambda item: item.bic).finished(1)
    detunes, limit = (signature(idc.design).parameters[name].default for name in ("detunes", "max_sensitivity"))
    race = Race(examined, made.objective, made.trial, best_fit(examined).y_op, detunes, limit, jobs=1)
    race.enter([by_bic])
    return idc.MPC(by_bic.model, made.objective, detune=race.ranked()[0].detune)


def one_plant(study, seed):
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    rng = np.random.default_rng(seed)
    made, candidates = FAMILIES.get(study, single)(rng), SIMPLE if study == "simple" else None
    data = spoiled(made.data, study, rng) if study in BAD_DATA else made.data
    row = {"ideal": true_cost(idc.MPC(made.plant.true_model, made.objective), made), "refused": False}
    start = time.perf_counter()
    try:
        best = idc.design(data, made.objective, made.trial, candidates=candidates)
    except idc.InsufficientData as refusal:
        return row | {"refused": True, "remark": str(refusal)}
    row |= {"seconds": time.perf_counter() - start, "design": true_cost(best.controller(), made)}
    row |= {"predicted": best.predicted_cost / row["design"], "doubted": bool(best.doubts)}
    row["band"] = share_in_band(best, made.plant)
    row["remark"] = (
        f"{best.name}, detune {best.detune:g}, peak {best.peak_sensitivity:.1f}, {best.details['stand_ins'][:2]}"
    )
    return row | {"BIC": true_cost(controller_by_bic(data, made, candidates), made)}


def summary(study, rows):
    designed = [row for row in rows if not row["refused"]]
    rated = [row for row in designed if np.isfinite(row["ideal"])]
    cells = [study, len(rows), len(rows) - len(designed), len(designed) - len(rated)]
    for name in ("design", "BIC"):
        ratios = [row[name] / row["ideal"] for row in rated]
        cells += [f"{np.median(ratios):.3f}", f"{max(ratios):.3f}"]
    cells += [sum(np.isinf(row[name]) for row in designed) for name in ("design", "BIC")]
    cells += [sum(row["doubted"] for row in designed)]
    cells += [f"{np.mean([abs(row['predicted'] - 1) <= 0.25 for row in designed]):.0%}"]
    cells += [f"{np.mean([row['band'] for row in designed]):.0%}"]
    return "| " + " | ".join(map(str, [*cells, f"{np.median([row['seconds'] for row in designed]):.1f}"])) + " |"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--each", action="store_true", help="also list the plants that cost over 3 %% more")
    options = parser.parse_args()
    print(
        "| study | plants | refused | no ratio | design median | design worst | BIC median | BIC worst "
        "| design unstable | BIC unstable | doubted | predicted within 25 % | in the band | seconds |"
    )
    with Parallel(2) as workers:
        for study in options.studies:
            seeds = [[options.seed, zlib.crc32(study.encode()), n] for n in range(options.plants)]
            rows = workers(delayed(one_plant)(study, seed) for seed in seeds)
            print(summary(study, rows), flush=True)
            for seed, row in zip(seeds, rows, strict=True):
                if options.each and (row["refused"] or row["design"] > 1.03 * row["ideal"]):
                    ratios = [f"{row.get(name, np.nan) / row['ideal']:.3f}" for name in ("design", "BIC")]
                    print("   ", seed, *ratios, row["remark"], flush=True)


if __name__ == "__main__":
    main()
