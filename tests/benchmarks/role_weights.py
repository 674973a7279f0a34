"""Fit the weights of the score of roles to drawn logs: python tests/benchmarks/role_weights.py [LOGS]

It takes about ten minutes, and rewrites idcontrol/data/roles/weights.json. Run it after changing a clue.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

import idcontrol as idc
from idcontrol.data.roles.guess import good_values
from idcontrol.data.roles.names import ROLES, name_odds
from idcontrol.data.roles.score import WEIGHTS, Evidence, Weights

sys.path.insert(0, str(Path(__file__).parents[1]))
from drawn_logs import draw_log

SEED, FITS, HIDDEN, PENALTY, ITERATIONS = 1, 3, 16, 4.0, 300
BLUR = 0.03  # noise on the clues, since real logs are not quite like drawn ones
# A column that shows no link may still be an input with a small effect, or an output that the test left unmoved.
UNRELATED = {"stray": [0.1, 0.2, 0, 0.15, 0.55], "flag": [0.3, 0.05, 0, 0, 0.65]}


def example(log):
    """The evidence of the columns that move, their names, and the share of each role that they should get."""
    names = [name for name, role in log.roles.items() if role not in ("constant", "counter")]
    signals = good_values([idc.Data(None, log.frame[names], check=False)])
    names, signals = np.compress(moves := np.ptp(signals, axis=0) > 0, names).tolist(), signals[:, moves]
    constants = np.unique([log.frame[name].iloc[0] for name, role in log.roles.items() if role == "constant"])
    shares = [UNRELATED.get(log.roles[name], np.equal(ROLES, log.roles[name])) for name in names]
    return Evidence.of(signals, constants), names, np.array(shares, dtype=float)


def fitted(clues, from_names, shares, seed):
    """Penalised maximum likelihood."""
    rng, middle = np.random.default_rng(seed), clues.mean(axis=0)
    clues = np.column_stack([np.ones(len(clues)), clues - middle + BLUR * rng.normal(size=clues.shape)]).astype("f")
    from_names, shares = from_names.astype("f"), shares.astype("f")
    shapes = [(clues.shape[1], len(ROLES)), (clues.shape[1], HIDDEN), (HIDDEN, len(ROLES))]
    ends = np.cumsum([rows * columns for rows, columns in shapes])

    def unpacked(vector):
        return Weights(*map(np.reshape, np.split(vector, ends[:-1]), shapes))

    def loss(vector):
        weights = unpacked(vector.astype("f"))
        hidden = np.maximum(clues @ weights.hidden, 0)
        logs = log_softmax(from_names + clues @ weights.direct + hidden @ weights.combined, axis=1)
        errors = np.exp(logs) - shares
        slopes = clues.T @ errors, clues.T @ (errors @ weights.combined.T * (hidden > 0)), hidden.T @ errors
        value = PENALTY * vector @ vector / 2 - np.sum(logs * shares, dtype=float)
        return value, PENALTY * vector + np.concatenate(slopes, axis=None)

    start = 0.1 * rng.normal(size=ends[-1])
    weights = unpacked(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": ITERATIONS}).x)
    for part in (weights.direct, weights.hidden):
        part[0] -= middle @ part[1:]
    return weights


def averaged(fits):
    """The mean log odds of several fits, which depends less on where each started."""
    direct, hidden, combined = zip(*fits, strict=True)
    return Weights(np.mean(direct, 0).round(2), np.hstack(hidden).round(2), (np.vstack(combined) / len(fits)).round(2))


def rounds(examples):
    """The clues' names and the weights of both rounds."""
    from_names = np.vstack([name_odds(names) for _, names, _ in examples])
    shares, chances = np.vstack([own for *_, own in examples]), [None] * len(examples)
    for _ in range(2):
        tables = [evidence.table(own) for (evidence, *_), own in zip(examples, chances, strict=True)]
        clues = np.vstack([np.column_stack(list(table.values())) for table in tables])
        weights = averaged([fitted(clues, from_names, shares, seed) for seed in range(FITS)])
        ends = np.cumsum([len(names) for _, names, _ in examples])
        chances = np.split(softmax(from_names + weights.odds(clues), axis=1), ends[:-1])
        yield list(tables[0]), weights


def stored(names, weights):
    """With a line for each clue: its weights for the roles, and then those in the hidden combinations."""
    rows = zip(["constant", *names], np.hstack([weights.direct, weights.hidden]).tolist(), strict=True)
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows)
    return f'{{"clues": {{\n{lines}\n}},\n"combined": {json.dumps(weights.combined.tolist())}}}'


def main(logs=26_000):
    drawn = (draw_log([SEED, number]) for number in range(logs))
    examples = [example(log) for log in drawn if "output" in log.roles.values()]
    WEIGHTS.write_text("[" + ",\n".join(stored(*own) for own in rounds(examples)) + "]\n", "utf-8")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
