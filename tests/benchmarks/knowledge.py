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
from scipy import linalg

import idcontrol as idc
from idcontrol.models.linear import driven_states

sys.path.insert(0, str(Path(__file__).parents[1]))
from motion_rigs import measured_beam
from random_plants import FAMILIES, true_cost
from rare_quality import RareQuality

RUNS = 8  # of the trial, on the same noise for every controller: with two, a ratio is uncertain by about 1 %


def drawn(study, seed):
    """The case and the true model's cost. It is drawn again until that one's own loop is stable."""
    rng, ideal = np.random.default_rng(seed), np.inf
    while np.isinf(ideal):
        made = FAMILIES[study](rng)
        ideal = true_cost(idc.MPC(made.plant.true_model, made.objective), made, RUNS)
    return made, ideal


def excess(name, made, ideal, data, floor=False, **options):
    """In per cent; infinite for a refusal. The `floor` is what the noise model costs beside the true response."""
    costs = dict.fromkeys([name, f"{name}, its noise model only"][: 1 + floor], np.inf)
    with suppress(idc.InsufficientData):
        best = idc.design(data, made.objective, made.trial, **options)
        controllers = [best.controller(), idc.MPC(with_noise_of(best.model, made.plant.true_model), made.objective)]
        costs = {key: true_cost(mpc, made, RUNS) for key, mpc in zip(costs, controllers, strict=False)}
    return {key: 100 * (cost / ideal - 1) for key, cost in costs.items()}


def with_noise_of(noisy, plant):
    """The response of one model to the inputs, and that of the other to the noise."""
    g, h = driven_states(plant.A, plant.B), driven_states(noisy.A, noisy.K)
    A, C = linalg.block_diag(plant.A[g][:, g], noisy.A[h][:, h]), np.hstack([plant.C[:, g], noisy.C[:, h]])
    B, K = np.vstack([plant.B[g], 0 * noisy.B[h]]), np.vstack([0 * plant.K[g], noisy.K[h]])
    return plant.replace(A=A, B=B, C=C, K=K, covariance=noisy.covariance)


def gains(study, seed):
    made, ideal = drawn(study, seed)
    known = [
        idc.Known(*place, tuple(sorted((0.9 * g, 1.1 * g)))) for place, g in np.ndenumerate(made.plant.true_model.gain)
    ]
    return excess("alone", made, ideal, made.data, True) | excess(
        "gains within 10 %", made, ideal, made.data, known=known
    )


def tests(study, seed):
    """Both second tests have the first one's length and limits, and the same noise. The PRBS has its hold too."""
    made, ideal = drawn(study, seed)
    samples, hold = len(made.data), 8 if study == "ill-conditioned" else 12
    test = idc.design_experiment(made.data, made.objective, made.trial, samples=samples, u_min=-1, u_max=1)
    plain, planned = (
        [made.data, item.run(made.plant, seed)]
        for item in (idc.Experiment(samples, hold=hold), idc.Experiment(signal=test.u))
    )
    found = excess("a PRBS", made, ideal, plain, True) | excess("a planned test", made, ideal, planned)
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
        found |= excess(f"{name} within output limits", made, ideal, [made.data, second])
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
