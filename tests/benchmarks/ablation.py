"""What `design` loses without each of its penalties, overrides, second searches and cleaning rules.

python tests/benchmarks/ablation.py [--seed N] [--plants N] [--screen] [--studies NAME,NAME] [MECHANISM ...]

A plant counts if its cost changes by over 3 % or its doubt goes. Most mechanisms act on few plants. So `--screen` first
switches them all off at once, and then tries each on only the plants that this has changed.
"""

import argparse
import zlib
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from design import one_plant
from joblib import Parallel, delayed

SHARES = {"wide": 10, "outage": 0.5, "dirty": 1.5, "mixed-steps": 0.5, "setpoints": 1, "friction": 1, "warm_up": 1}
SHARES |= {"backlash": 1, "ramps": 1, "pulses": 0.5, "other_shapes": 1.5}
SEARCH, POSTERIOR, CLEANING = (f"idcontrol.inference.{name}." for name in ("search", "posterior", "cleaning"))


def gives(value):
    return lambda *_, **__: value


SWITCHES = {
    "other forms": (POSTERIOR + "mixture._OTHER_FORMS", 0.0),
    "second joint search": (SEARCH + "groupings.shared_mode_fits", gives([])),
    "joint first lags": (SEARCH + "groupings.joint_first_lags", lambda training, earliest: earliest),
    "simulation penalty": (SEARCH + "fitted._DRIFT_PENALTY", 0.0),
    "marginal mode penalty": (SEARCH + "fitted.MARGINAL_MODE", 0.0),
    "drift as a state": (SEARCH + "state_space._Search.with_drift_as_a_state", gives(None)),
    "truncation": (SEARCH + "state_space._Search.truncation", gives([])),
    "later lags": (SEARCH + "state_space.later_lags", gives(None)),
    "longer dead times": (SEARCH + "state_space._with_longer_dead_times", gives([])),
    "longer past": (SEARCH + "state_space._LONGER_PAST", 1),
    "backlash": (SEARCH + "groupings.backlash_fits", gives([])),
    "growing pairs": (SEARCH + "process_output._Search.grow", gives(None)),
    "integrators for slow lags": (SEARCH + "process_output._Search.try_integrators", gives(None)),
    "hidden responses": (POSTERIOR + "sampling.hidden_responses", gives([])),
    "running loop": (POSTERIOR + "weights.RunningLoop.stabilises", gives(True)),
    "plain models": (POSTERIOR + "inference.with_plain_models", lambda likely, *_: likely),
    "common bias": (POSTERIOR + "inference._BIAS", 0.0),
    "free inputs penalty": ("idcontrol.synthesis.tuning.risk._FREE_INPUTS_PENALTY", 1.0),
    "noisy stretches": (CLEANING + "disturbed_rows.noisy_stretches", gives([])),
    "standing still": (CLEANING + "disturbed_rows._standing_still", gives(np.empty(0, dtype=int))),
    "change of level": (CLEANING + "disturbed_rows._change_of_level", gives(0.0)),
}


def without(names, case):
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(patch(*SWITCHES[name]))
        return one_plant(*case, plain=False)


def change(usual, row):
    """1 if the plant is worse off, -1 if it is better off, and otherwise 0."""
    unwarned = [item["design"] > 1.5 and not item.get("doubted", True) for item in (usual, row)]
    by_cost = int(row["design"] > 1.03 * usual["design"]) - int(usual["design"] > 1.03 * row["design"])
    return usual["rated"] and (int(unwarned[1]) - int(unwarned[0]) or by_cost)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("mechanisms", nargs="*", default=list(SWITCHES))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--plants", type=int, default=20, help="for each share of a study")
    parser.add_argument("--screen", action="store_true")
    parser.add_argument("--studies", help="of design.py, each with one share, in the place of the usual mix")
    options, workers = parser.parse_args(), Parallel(2, batch_size=1)
    shares = dict.fromkeys(options.studies.split(","), 1) if options.studies else SHARES
    counts = {study: round(share * options.plants) for study, share in shares.items()}
    cases = [(s, (options.seed, zlib.crc32(s.encode()), n)) for s, count in counts.items() for n in range(count)]

    def run(names):
        return dict(zip(cases, workers(delayed(without)(names, case) for case in cases), strict=True))

    usual = run([])
    if options.screen:
        cases = [case for case, row in run(options.mechanisms).items() if change(usual[case], row)]
    print(f"{len(cases)} of {len(usual)} plants are tried.\n| without | worse | better | those plants |", flush=True)
    for name in options.mechanisms:
        changed = {case: (sign, row) for case, row in run([name]).items() if (sign := change(usual[case], row))}
        signs = [sign for sign, _ in changed.values()]
        costs = (
            f"{c[0]} {c[1][-1]}: {usual[c]['design']:.2f} to {row['design']:.2f}" for c, (_, row) in changed.items()
        )
        print(f"| {name} | {signs.count(1)} | {signs.count(-1)} | {'; '.join(costs)} |", flush=True)


if __name__ == "__main__":
    main()
