"""Writes docs/papers.md: the papers' results beside idcontrol's. It takes about 90 s.

python tests/benchmarks/papers_beside_ours.py
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
import papers
from papers_in_full import astrom, astrom_extensions, criteria, di_ruscio, long_horizon
from papers_in_full import recursive_report as report


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def cells(values, digits=3):
    return [f"{round(value, digits) + 0.0:.{digits}f}" for value in values]


def criteria_rows(name):
    printed = criteria.PRINTED[name]
    runs = pd.concat([criteria.ours(seed)[name][printed.columns] for seed in range(12)]).groupby(level=0)
    far, rows = np.abs(printed - runs.mean()) > 3 * runs.std(), []

    def line(values):
        return [*cells(values[:-1]), *cells(values[-1:], 1)]

    for steps in papers.HORIZONS:
        marked = (
            f"**{cell}**" if bold else cell for cell, bold in zip(line(printed.loc[steps]), far.loc[steps], strict=True)
        )
        rows += [[name, steps, "paper", *marked], ["", "", "ours", *line(runs.median().loc[steps])]]
    return rows + [[name, 1, "scatter", *line(runs.std().loc[1])]] * (name in ("I", "III", "V"))


def criteria_section():
    right, simple = (
        table(["Table", "Horizon", "", *columns], [row for name in names for row in criteria_rows(name)])
        for columns, names in ((criteria.RIGHT, ("I", "II", "III", "IV")), (criteria.SIMPLE, ("V", "VI")))
    )
    return f"""## The criteria paper

A comparison of single- and multi-step prediction error methods, by least squares and maximum likelihood, for
continuous-discrete transfer functions with dead time. Our copy has no title, authors, date or references.

The plant is exp(-5.2 s) / ((s + 1)(3 s + 1)), with the noise 0.2 / (s + 1), sensor noise 0.2 and 2000 samples of 0.25.
The paper has one record. Ours are medians over 12 with `regularise=False`, and the scatter is their standard deviation.
A figure of the paper is bold if it lies more than three of its row's standard deviations from our mean. `ratio` is
`noise_gain / sensor_std`.

- The printed V of least squares is the sum of squares, twice that of equation 3. The tables show twice `Fit.loss`.
- Least squares fixes only `ratio`. The paper's `noise_gain` and `sensor_std` have an arbitrary scale there, and ours
  have that of the residuals.
- A single step far beyond the noise lag tells only the total noise. The paper's noise parameters then stay at their
  starting values or vanish. Ours stay near the one-step fit, and mean as little.
- From 80 steps on the paper's single-step gain and V jump about, most at 100 and 200. Such long predictors no longer
  differ, so ours stay put. The paper gives no reason.
- The paper's `noise_lag` under least squares jumps to between 6 and 10 at 20 single and 40 multiple steps. It changes
  the loss little at those horizons; our median stays below 2.
- Multi-step likelihood is the one-step likelihood with sample k weighted by min(k + 1, horizon). So the estimate
  hardly moves and V grows with the horizon, as in Table VI. Table IV does not fit that identity.
- In Table V our integrator vanishes at 4 steps, and the paper's at 8.
- The `sensor_std` of Table VI repeats that of Table V, and contradicts its own `ratio`.

### Tables I to IV: `Process(2, "lag")`

I is `KStep` and II is `MultiStep`; III and IV are the same with `loss="ml"`.

{right}

### Tables V and VI: `Process(1, "integrator")`

V is `KStep` and VI is `MultiStep`, both with `loss="ml"`.

{simple}"""


def astrom_section():
    estimates, correlations, coverage = [], [], []
    for number, (_, truth) in papers.ASTROM.items():
        found, errors, ours = astrom.ours(number, 200)
        estimates.append([number, "true", *cells(truth), *[""] * 6])
        if number in astrom.ESTIMATES:
            their_errors, theirs = astrom.errors_and_correlations(astrom.printed_covariance(number))
            estimates.append(["", "theirs", *cells([*astrom.ESTIMATES[number], *their_errors])])
            correlations += [[number, "theirs", *cells(theirs, 2)], ["", "ours", *cells(np.nanmedian(ours, axis=0), 2)]]
        estimates.append(["", "ours", *cells([*np.median(found, axis=0), *np.nanmedian(errors, axis=0)])])
        inside = (np.abs(found - truth) < 1.96 * errors).mean(axis=0)
        coverage.append([number, *cells(100 * inside, 0)])
    series, errors = astrom.tenth_example(200)
    tenth = [("true", (-1.5, 0.7, -1, 0.2, 1)), ("their first series", astrom.SERIES[0])]
    tenth += [("their second series", astrom.SERIES[1]), ("our estimate", np.median(series, axis=0))]
    tenth += [("our error", np.median(errors, axis=0)), ("our scatter", astrom.spread(series))]
    extensions = []
    for title, experiment in astrom_extensions.EXTENSIONS.items():
        fit, truth = experiment(0)
        name, value = next(iter(truth.items()))
        extensions.append([title, f"`{name}`", *cells([value, fit.parameters[name], fit.std_errors[name]])])
    gap = astrom_extensions.on_line_gap(0)
    pairs = [f"{astrom.NAMES[i]}, {astrom.NAMES[j]}" for i, j in astrom.PAIRS]
    return f"""## Åström, Bohlin and Wensmark

K. J. Åström, T. Bohlin and S. Wensmark, *Automatic Construction of Linear Stochastic Dynamic Models for Stationary
Industrial Processes with Random Disturbances Using Operating Records*, Technical Paper TP 18.150, IBM Nordic
Laboratory, Sweden, 1 June 1965.

### Section 7: examples 1 to 9

`ARMAX(1, 2, 1, delay=0)`, converted to their form 7.3, in which k is the level and c0 the innovations' standard
deviation. They have one record of 100 samples, or 300 in example 1. Ours are medians over 200 such records. The
standard errors (±) of k and c0 come from `Fit.level_error` and `Fit.variance_error`. Their algorithm failed on example
5, where C has a root on the unit circle. Example 8 has no form with independent sensor noise, and
`to_sensor_noise_form` says so.

{table(["Example", "", *astrom.NAMES, *(f"± {name}" for name in astrom.NAMES)], estimates)}

The rest of their covariances, as correlations. Those of k come from `Fit.level_covariance`, and depend on the mean of
the one input record. Those of c0 with a1, b1, b0 and k are zero on both sides. Their c1 with b1 and k in examples 6
and 8, and with a1 in examples 1 and 6, lie beyond our records. They finish on exact second derivatives, which vary more
than our Gauss-Newton ones.

{table(["Example", "", *pairs], correlations)}

Standard errors are asymptotic, and too small on records this short. That matters most where the root of C is near
the unit circle (example 1), for the level of a slow plant (2 and 4), and where A and C nearly cancel (7 and 9).
The percentage of our 95 % intervals that hold the truth:

{table(["Example", *astrom.NAMES], coverage)}

### Section 7: example 10

`ARMA(2, 2)` on 500 samples, over 200 series.

{table(["", "a1", "a2", "c1", "c2", "λ"], [[name, *cells(row)] for name, row in tenth])}

### Section 8: uses and extensions

The section has no figures, so these plants are ours, each with one record of 2000 samples.

{table(["Case", "Parameter", "True", "Estimate", "Error"], extensions)}

- As they warn, a disturbance that is measured with noise must not be taken as an input. A `GreyBox` with it as a second
  output finds its coefficient.
- The regulator under feedback has two terms, and the fit need not know it. With a plain gain the plant cannot be
  identified, and the standard errors say so.
- On the record with several inputs, `Recursive` with `"aml"` ends {gap:.1f} standard errors from the off-line fit.
- No structure is nonlinear. Their nonlinear state equation, here a tank with a square-root outflow, is fitted by a
  loop of `BJ` fits to the simulation's derivative, each of which is a Gauss-Newton step on their likelihood."""


def di_ruscio_section():
    c, a, rest = idc.regress(*papers.antoine())
    rows = [[number, *cells(di_ruscio.track(data)[-1], 4)] for number, data in enumerate(di_ruscio.records(), 1)]
    return f"""## Di Ruscio

David Di Ruscio, *Prediction Error Methods*, Telemark University College, Porsgrunn, Norway, revised 22 March 2024.

The Antoine regression of example 9.2 gives c = {c:.2f}, a = {a:.2f} and ac - b = {rest:.2f}, as published. It uses the
fourth and sixth temperatures of his matrices, 142.92 and 158.08, which his table rounds.
`StateSpace(n, feedthrough=True)` has the parameter count of his equation 154, with the n initial states.

His example 7.2 is `Recursive(ARX(2, 2), covariance=1e4, output_weight=0.998)`, which equals his recursion at every
sample. His 0.998 weighs the errors, and is no forgetting factor. He prints no estimates; these are ours after 200
samples with sensor noise 0.01, in his signs.

{table(["Record", *di_ruscio.NAMES], [["true", *cells(di_ruscio.TRUTH, 4)], *rows])}"""


def janiszowski_table(colour):
    rows, names = [], ["a1", "a2", "b1", "b2"]
    for size in [size for coloured, size in long_horizon.NOISE_TO_SIGNAL if coloured == colour]:
        for method in long_horizon.METHODS:
            printed = long_horizon.PRINTED.get((colour, size, method))
            rows.append(
                [f"{size:g}", method, "paper", *(cells(np.ravel(printed)) if printed else ["failed"] + [""] * 7)]
            )
            if method == "LS" and not colour:
                rows.append(["", "", "as printed", *cells(np.ravel(long_horizon.written_out(colour, size, 100, True)))])
            rows.append(["", "", "ours", *cells(np.ravel(long_horizon.ours(colour, size, method, 100)))])
    return table(["λ", "Method", "", *names, *(f"Index {name}" for name in names)], rows)


def janiszowski_section():
    cases = long_horizon.NOISE_TO_SIGNAL
    noises = ["Noise to signal", *(f"{'Coloured' if colour else 'White'} {size:g}" for colour, size in cases)]
    ratios = [["paper", *cells(cases.values())], ["ours", *cells(long_horizon.noise_to_signal(*c, 100) for c in cases)]]
    indices = np.array([long_horizon.ours(False, 0.2, "LHLS", 100, horizon)[1].mean() for horizon in (2, 4, 6)])
    four, six = 100 * (indices[1:] / indices[0] - 1)
    return f"""## Janiszowski

Krzysztof B. Janiszowski, *Least-Squares Estimation for a Long-Horizon Performance Index*, Institute of Industrial
Automatic Control, Warsaw University of Technology, received 14 March 2000, revised 27 July 2000. Our copy names no
journal.

The plant has a1 = 1.5, a2 = -0.7, b1 = 1 and b2 = -0.5 in his signs, and λ scales the noise. The tables have the mean
final estimate, and his index 22: the mean absolute error from sample 50 to 500. He has 20 runs. We have 100, of
`Recursive` with `"rls"`, `"iv"` and `"lhls"`, on unit normal sequences.

- His recursion 19 applies the gain twice. Run as printed, it gives the LS rows of Table 1. With the right gain LS is
  far better, and LHLS leads it only in coloured noise.
- Table 2 needs an input that passes through the noise's filter 25 too, which he does not state. With it our LHLS has
  his error indices within 15 % up to λ = 0.2. In stronger noise they differ by up to a factor of three, and so do the
  noise-to-signal ratios. His LS and IV rows are far off even in faint noise, and neither gain gives them.
- His IV fails in white noise from λ = 0.5 on. Ours is the worst of the three there, but does not fail.
- In white noise he finds horizons of 4 and 6 worse than 2 by 15 % and 30 %.
  At λ = 0.2 we find {four:.0f} % and {six:.0f} %.
- Equation 13 is not a closed-form minimum, since its regressors depend on the parameters. `LHLS` iterates it with
  damping and reports convergence; `MultiStep` on an `ARX` finds the minimum itself.

### Table 1: white noise, horizon 2

{janiszowski_table(False)}

### Table 2: coloured noise, horizon 6

{janiszowski_table(True)}

{table(noises, ratios)}"""


def limit_cycles():
    rows = []
    for nb, figures in ((1, ("6.4", "6.5", "6.6")), (2, ("6.9", "6.10", "6.7, 6.8"))):
        cases = {
            "held": lambda *run: report.written_out_track(*run, held=True),
            "estimated, no cross terms": lambda *run: report.sine_track(*run, cross_terms=False),
            "estimated": report.sine_track,
        }
        for figure, (name, run) in zip(figures, cases.items(), strict=True):
            for amplitude in (0.02, 0.1)[: 1 + (nb == 2)]:
                tracks = [run(nb, amplitude, seed) for seed in range(20)]
                found = np.median([[*report.swing(t, nb)[1:], *t[2000:, nb:].mean(axis=0)] for t in tracks], axis=0)
                rows.append([figure, nb, name, amplitude, *cells(found)])
    return table(["Figure", "nb", "Noise filter", "Noise", "Second 1000", "Third 1000", "d1", "d2"], rows)


def report_section():
    diverging, returning = (papers.counter_example(method).iloc[-1] for method in ("extended_matrix", "markov"))
    finals, header = [], ["Noise", "Method", "Cross terms", "a1", "b1", "d1 or c1", "Our a1", "Our b1", "Our d1 or c1"]
    for (noise, method, cross), printed in report.FINAL_VALUES.items():
        case, truth = [noise, f"`{method}`", "yes" if cross else "no"], report.FIRST_ORDER[noise]
        strong, weak = (report.final_values(noise, method, cross, size, **report.TEXTBOOK) for size in (2, 0.25))
        misses = [report.miss(found, truth) for found in (strong, weak, report.final_values(noise, method, cross))]
        finals.append([*case, *cells([*printed, *np.median(strong, axis=0), *misses])])
    waves = [["true", "", *cells(report.SECOND_ORDER)]] + [
        [name, "yes" if cross else "no", *cells(np.median(report.square_wave_values(cross, **options), axis=0))]
        for name, options in (("the report's", report.TEXTBOOK), ("our default", {}))
        for cross in (True, False)
    ]
    off_line = [
        [
            name,
            f"`{method}`".replace("structure=", ""),
            *cells(np.sqrt(np.mean(report.off_line_errors(method, 100) ** 2, axis=0))),
        ]
        for name, method in report.OFF_LINE.items()
    ]
    return f"""## The recursive report

A report that compares the extended matrix, approximate Markov and instrumental variable estimators, with simulations on
a PDP-8. Our copy has no title, authors, date or references; the latest work that it cites is from 1975. The report's
start is `start={{}}, covariance=1e6, max_wind_up=None`, without the warm-up that is our default.

### Section 6.1: divergence and limit cycles

The input is sin(kπ/4), and the noise filter has d1 = -1.9 and d2 = 0.93. With that filter fixed, no noise and a nudge
of 0.01, the extended matrix estimate of the gain 1 is {diverging:.0f} after 800 samples and still growing, with a
warning. The Markov estimate is {returning:.6f}.

The table has the extended matrix method's root mean square error in b1 over two stretches of samples, and its mean
noise filter over the last, as medians of 20 runs. As in the report, cross terms in the covariance bound the error, to
a swing in proportion to the noise. Without them d1 stops near -√2 (the report has -1.426), and b1 stalls far off.
The rows with a held filter are from the report's recursion written out: it keeps the cross terms of parameters that it
does not estimate, which `Recursive` cannot.

{limit_cycles()}

### Section 6.2: cross terms, with D or C

Final values on a sine and a step, with uniform noise within ±2. The truth is a1 = -0.3, b1 = 1 and d1 = -0.72 or
c1 = -0.5. The report has one run, and ours are medians of 100. Our copy has lost a1, c1, the length and the rise of the
forgetting factor. We round its best estimates for the first two, and take 1000 samples and a rise of 0.005 from 0.99.

The miss is our median of the largest error. Cross terms help in strong noise and hardly in weak. The report's run has
the extended matrix method behind the Markov one on C even when only the latter lacks cross terms; our medians do not.

{table([*header, "Miss", "Miss, noise ±0.25", "Miss, default start"], finals)}

Figures 6.17 and 6.18 have `"markov"` on a second-order plant and five harmonics of a square wave. These are medians of
100 runs, with noise within ±1 in place of the lost amplitude. From our default start, cross terms do not help here.

{table(["Start", "Cross terms", "a1", "a2", "b1", "d1", "d2"], waves)}

### Sections 4.2 and 5.2: the off-line methods

The report describes Furht's quasi-linearisation and Wong's optimal instrumental variables without an example. This is
their root mean square error over 100 records of 1000 samples, with A = 1 - 1.5 q⁻¹ + 0.7 q⁻², B = q⁻¹ + 0.5 q⁻²,
C = 1 - q⁻¹ + 0.2 q⁻² and a unit white input and noise. We apply 1/C exactly, where Furht truncates it.

{table(["Method", "In `fit`", "a1", "a2", "b1", "b2"], off_line)}

Wong's and Young's methods are the same recursion in causal form, as the report shows. `Recursive` accepts both
`"optimal_iv"` and `"refined_iv"`."""


def page():
    head = """# The papers' results beside ours

`python tests/benchmarks/papers_beside_ours.py` writes this page. The papers' records are not published, so the
figures agree statistically and not digit for digit."""
    sections = criteria_section, astrom_section, di_ruscio_section, janiszowski_section, report_section
    return "\n\n".join([head, *(section() for section in sections)]) + "\n"


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=idc.IdcontrolWarning):
        (Path(__file__).parents[2] / "docs" / "papers.md").write_text(page(), encoding="utf-8")
