"""The check of a loop and the update of a design, on random units: python maintenance.py [case] [first seed] [units].

The cases are those of `LOGS`, or "designs". In the former, the controller's model has errors like those of a fit.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from aged_units import Unit

import idcontrol as idc

TEST = {"test": 0.4, "samples": 2000}
LOGS = {
    "unchanged": TEST,
    "changed": TEST,
    "unchanged-quiet": {"test": 0},
    "unchanged-loads": {"test": 0, "loads": 0.4},
    "unchanged-setpoints": {"test": 0, "setpoints": 0.7, "loads": 0.2},
    "changed-setpoints": {"test": 0, "setpoints": 0.7},
}


def with_a_change(unit, seed):
    """Any one pair, however weak, gets half its gain or twice its dead time."""
    pair = list(unit.elements)[np.random.default_rng([seed, 1]).integers(len(unit.elements))]
    return pair, unit.aged(pair, **({"gain": 0.5} if seed % 2 else {"delay": 2}))


def checks(case, first, count):
    faults = named = others = 0
    times, right = [], []
    for seed in range(first, first + count):
        unit = Unit.drawn(seed)
        mpc, (pair, aged) = unit.as_fitted([seed, 2]).controller(), with_a_change(unit, seed)
        log = (aged if case.startswith("changed") else unit).log(mpc, seed, **LOGS[case])
        start, check = time.process_time(), idc.check_loop(mpc, log)
        times.append(time.process_time() - start)
        verdicts = check.pairs["verdict"].to_numpy().reshape(unit.shape)
        wrong = verdicts == "wrong"
        faults += bool(check.retest) or not check.findings[0].startswith("The log")
        named, others = named + wrong[pair], others + (wrong.sum() > wrong[pair])
        right.append(np.mean(verdicts == "right"))
    print(f"{case}, seeds {first} to {first + count - 1}: {faults} of {count} checks find a fault.")
    if case.startswith("changed"):
        print(f"{named} name the pair that changed, and {others} name another.")
    print(
        f"Pairs called right: {np.mean(right):.0%}. CPU seconds, median and most:",
        np.quantile(times, [0.5, 1]).round(1),
    )


def designs(first, count):
    """Units of up to 3 inputs and 3 outputs are tested, designed, aged, logged and updated."""
    named = kept = 0
    errors, covered = [], []
    for seed in range(first, first + count):
        unit = Unit.drawn(seed, 3, 3)
        nu, (pair, aged) = unit.shape[1], with_a_change(unit, seed)
        old = idc.design(unit.test(seed), unit.objective, measured=range(nu - unit.measured, nu))
        new = old.update(aged.log(old.controller(supervised=False), seed, **TEST))
        low, high = (np.array(old.details[name]) for name in ("step_low", "step_high"))
        before, after, true = (m.step_response(len(low)) for m in (old.model, new.model, aged.system().to_model(1.0)))
        inside = ((np.minimum(low, before) - 1e-6 <= after) & (after <= np.maximum(high, before) + 1e-6)).all(axis=0)
        inside[pair], place = True, (slice(None), *pair)
        found = (f"y{pair[0] + 1}", f"u{pair[1] + 1}") in zip(new.changes["output"], new.changes["input"], strict=True)
        named, kept = named + found, kept + inside.all()
        if found:
            errors.append([np.abs(own - true)[place].max() / np.abs(true[place]).max() for own in (before, after)])
            band = [np.array(new.details[name])[place][: len(true)] for name in ("step_low", "step_high")]
            own = true[place][: len(band[0])]
            covered.append(np.mean(((band[0] <= own) & (own <= band[1]))[own != 0]))
    print(f"Seeds {first} to {first + count - 1}: {named} of {count} updates change the pair that changed.")
    print(f"{kept} leave all other pairs within their bands.")
    print("That pair's largest error, median before and after:", np.median(errors, axis=0).round(2))
    print(f"The new band holds {np.mean(covered):.0%} of its true response.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    cases, numbers = sys.argv[1:2] or ["unchanged", "changed"], [int(value) for value in sys.argv[2:]] or [1000, 40]
    for name in cases:
        designs(*numbers) if name == "designs" else checks(name, *numbers)
