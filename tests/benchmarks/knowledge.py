"""What knowledge, a planned test and a fast signal are worth, on fresh random plants.

python tests/benchmarks/knowledge.py [--seed N] [--plants N] [--each] [PART ...]
"""

import argparse
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from motion_rigs import measured_beam
from random_plants import FAMILIES, true_cost
from rare_quality import RareQuality


def drawn(study, seed):
    """The case and the true model's cost. It is drawn again until that one's own loop is stable."""
    rng, ideal = np.random.default_rng(seed), np.inf
    while np.isinf(ideal):
        made = FAMILIES[study](rng)
        ideal = true_cost(idc.MPC(made.plant.true_model, made.objective), made)
    return made, ideal


def excess(made, ideal, data, **options):
    """In per cent; infinite for a refusal."""
    with suppress(idc.InsufficientData):
        return 100 * (true_cost(idc.design(data, made.objective, made.trial, **options).controller(), made) / ideal - 1)
    return np.inf


def gains(study, seed):
    made, ideal = drawn(study, seed)
    known = [
        idc.Known(*place, tuple(sorted((0.9 * g, 1.1 * g)))) for place, g in np.ndenumerate(made.plant.true_model.gain)
    ]
    return {"alone": excess(made, ideal, made.data), "gains within 10 %": excess(made, ideal, made.data, known=known)}


def tests(study, seed):
    """Both second tests have the first one's length and limits, and the same noise. The PRBS has its hold too."""
    made, ideal = drawn(study, seed)
    samples, hold = len(made.data), 8 if study == "ill-conditioned" else 12
    test = idc.design_experiment(made.data, made.objective, made.trial, samples=samples, u_min=-1, u_max=1)
    second = {"a PRBS": idc.Experiment(samples, hold=hold), "a planned test": idc.Experiment(signal=test.u)}
    found = {name: excess(made, ideal, [made.data, item.run(made.plant, seed)]) for name, item in second.items()}
    return found | {"forecast of that": 100 * test.excess_after}


def tests_within_output_limits(study, seed):
    """The outputs may also go only half as far as the first test took them. The true plant scales the PRBS to that."""
    made, ideal = drawn(study, seed)
    samples, hold, response = len(made.data), 8 if study == "ill-conditioned" else 12, made.plant.true_model.simulate
    room, plain = (
        np.abs(response(made.data.u)).max(axis=0) / 2,
        idc.Experiment(samples, hold=hold).run(made.plant, seed).u,
    )
    # The drift has moved the outputs' level, so their limits are about the fitted one.
    level, limits = idc.posterior(made.data).model.y_op, {"u_min": -1, "u_max": 1}
    limits |= {"y_min": level - room, "y_max": level + room}
    planned = idc.design_experiment(made.data, made.objective, made.trial, samples=samples, **limits).u
    found = {}
    for name, u in (("a PRBS", plain), ("a planned test", planned)):
        kept = u * min(1, np.min(room / np.abs(response(u)).max(axis=0)))
        second = idc.Experiment(signal=kept).run(made.plant, seed)
        found[f"{name} within output limits"] = excess(made, ideal, [made.data, second])
    return found


def rare(_, seed):
    """Ratios to the Kalman filter's cost. The PI loop has the true model, and the best of three speeds in hindsight."""
    plant = RareQuality.drawn(np.random.default_rng(seed))
    mpc = idc.design(plant.record(seed), plant.objective).controller()
    laws = [plant.kalman_loop(), lambda k, y: mpc.step(y, [0, 0])[0], *map(plant.pi_with_a_bias, (0.5, 1, 2))]
    ideal, ours, *rivals = (plant.run(law, 4000, [*seed, 1])[2] for law in laws)
    return {"design": ours / ideal, "PI with a lab bias": min(rivals) / ideal}


def beam(_, seed):
    made, response = measured_beam(np.random.default_rng(seed))
    ideal, model = idc.MPC(made.plant.true_model, made.objective), idc.fit(response, idc.StateSpace(6)).model
    return {"StateSpace(6)": true_cost(idc.MPC(model, made.objective), made) / true_cost(ideal, made)}


STUDIES = {
    gains: ["spare-inputs", "dense-3x3"],
    tests: ["spare-inputs", "dense-3x3", "ill-conditioned"],
    tests_within_output_limits: ["spare-inputs", "dense-3x3", "ill-conditioned"],
    rare: ["a rare quality"],
    beam: ["a beam"],
}


def quietly(work, *arguments):
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    return work(*arguments)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=[work.__name__ for work in STUDIES], help="%(default)s")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--each", action="store_true", help="also list every plant's figure")
    options = parser.parse_args()
    print("| study | case | a quarter | median | three quarters | worst |")
    for work, study in (
        (w, study) for w, studies in STUDIES.items() if w.__name__ in options.parts for study in studies
    ):
        rows = Parallel(options.jobs)(delayed(quietly)(work, study, [options.seed, n]) for n in range(options.plants))
        for name in rows[0]:
            values = np.minimum([row[name] for row in rows], 1e9)
            cells = (f"{value:.3g}".replace("1e+09", "∞") for value in np.quantile(values, [0.25, 0.5, 0.75, 1]))
            print(f"| {study} | {name} | {' | '.join(cells)} |", *[values.round(2)] * options.each, flush=True)


if __name__ == "__main__":
    main()
