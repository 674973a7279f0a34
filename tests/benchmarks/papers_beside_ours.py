"""Writes docs/papers.md: the papers' results beside idcontrol's.

python tests/benchmarks/papers_beside_ours.py
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
import papers


def table(header, rows):
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *cells])


def criteria():
    published = {
        ("I", 1): (0.980, 0.56, 3.42, 5.32, 1.38),
        ("I", 200): (0.943, 1.14, 2.88, 5.06, 0.90),
        ("II", 200): (0.976, 0.77, 3.30, 5.18, 6.20),
        ("III", 1): (0.980, 0.57, 3.42, 5.32, 1.38),
        ("III", 200): (0.943, 1.12, 2.89, 5.07, 0.03),
        ("IV", 200): (0.990, 0.53, 3.56, 5.30, 1.33),
        ("V", 1): (1.004, 3.84, "", 5.72, ""),
        ("V", 200): (0.947, 3.37, "", 5.83, ""),
        ("VI", 200): (1.002, 3.82, "", 5.73, ""),
    }
    names, fits, rows = (
        ("gain", "lag1", "lag2", "delay", "noise_lag"),
        papers.criteria_paper_tables(papers.criteria_paper_record(0)),
        [],
    )
    for (number, steps), values in published.items():
        fit = fits[number][steps]
        ours = [
            f"{value} / {fit.parameters[name]:.3g}" if value else "" for name, value in zip(names, values, strict=True)
        ]
        rows.append([number, f"`{fit.criterion}`", *ours])
    return table(["Table", "Criterion", *names], rows)


def astrom():
    rows = []
    for number, (_, truth) in papers.ASTROM.items():
        medians = np.median([papers.astrom_example(number, seed)[1] for seed in range(30)], axis=0)
        rows.append([number, *(f"{true:g} / {ours:.2f}" for true, ours in zip(truth, medians, strict=True))])
    return table(["Example", "a1", "b1", "c1", "b0", "k", "c0"], rows)


def janiszowski():
    rows = [
        ["coloured" if colour else "white", size, horizon]
        + [
            f"{papers.error_index(size, colour, 100, **options):.3f}"
            for options in ({}, {"method": "lhls", "horizon": horizon})
        ]
        for colour, horizon in ((False, 2), (True, 6))
        for size in (0.1, 0.2, 0.5, 1.0)
    ]
    published = [
        (0.085, 0.010),
        (0.087, 0.019),
        (0.106, 0.050),
        (0.109, 0.058),
        (0.284, 0.035),
        (0.265, 0.070),
        (0.254, 0.124),
        (0.234, 0.258),
    ]
    rows = [
        [*row[:3], f"{ls:.3f} / {row[3]}", f"{lhls:.3f} / {row[4]}"]
        for row, (ls, lhls) in zip(rows, published, strict=True)
    ]
    return table(["Noise", "λ", "Horizon", "Recursive LS", "Recursive LHLS"], rows)


def cross_terms():
    rows = [
        [f"`{method}`", *(f"{papers.cross_term_miss(method, kept):.2f}" for kept in (True, False))]
        for method in ("markov", "extended_matrix")
    ]
    return table(["Method", "With cross terms", "Without"], rows)


def page():
    c, a, rest = idc.regress(*papers.antoine())
    diverging, returning = (papers.counter_example(method).iloc[-1] for method in ("extended_matrix", "markov"))
    return f"""# The papers' results beside ours

`python tests/benchmarks/papers_beside_ours.py` writes this page. The papers' records are not published, so the
figures agree statistically and not digit for digit.

## Single- and multi-step criteria for continuous models with dead time

The plant is exp(-5.2 s) / ((s + 1)(3 s + 1)) with a noise lag of 1. Each cell is the paper's estimate / ours from one
record. Tables I to IV fit `Process(2, "lag")`, and V and VI `Process(1, "integrator")`.

{criteria()}

- Multi-step likelihood is the one-step likelihood with sample k weighted by min(k + 1, horizon). Its loss grows with
  the horizon, as in Table VI; the loss column of Table IV does not fit that identity.
- A 200-step error says nothing about the noise. The paper's noise parameters then stay at their starting values or
  vanish; ours are only weakly tied to the one-step estimate, and mean little too.
- Least squares fixes only the ratio of process to sensor noise. We take the scale from the residuals.

## Åström, Bohlin and Wensmark: maximum likelihood

Each cell is the true value / our median over 30 records of 100 samples. Their algorithm failed on example 1 at that
length and on example 5, where C has a root at or near the unit circle. Example 8 has no form with independent sensor
noise, and `to_sensor_noise_form` says so.

{astrom()}

## Di Ruscio: regression and state-space models

The Antoine regression gives c = {c:.2f}, a = {a:.2f} and ac - b = {rest:.2f}, as published. It uses the fourth and
sixth temperatures of his matrices, 142.92 and 158.08, which his table rounds. `StateSpace(n, feedthrough=True)` has the
parameter count of his equation 154, less the n initial states, which are estimated but not reported.

## Janiszowski: long-horizon least squares

His error index for a1: the paper's / ours over 100 runs.

{janiszowski()}

- His recursion 19 applies the gain twice as printed. With the right gain plain recursive LS is far better than in his
  tables, and LHLS leads only in strong coloured noise.
- Equation 13 is not a closed-form minimum, since its regressors depend on the parameters. `LHLS` iterates it with
  damping and reports convergence; `MultiStep` on an `ARX` finds the minimum itself.

## The report on recursive estimators

On its counter-example, after a nudge of 0.01 and 800 samples, the extended matrix estimate of the gain 1 is
{diverging:.0f} and still growing, with a warning. The Markov estimate is {returning:.6f}.

Section 6.2 finds the covariance's cross terms helpful in strong noise. The median of the largest error after 1000
samples, over 40 runs with a1 = -0.3 and d1 = -0.72:

{cross_terms()}

Wong's and Young's instrumental variable methods are the same recursion in causal form, as the report shows. Both names
are accepted.
"""


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=idc.IdcontrolWarning):
        (Path(__file__).parents[2] / "docs" / "papers.md").write_text(page(), encoding="utf-8")
