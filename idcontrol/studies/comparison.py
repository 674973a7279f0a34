"""The result of `compare`, and the statistics on it."""

from __future__ import annotations

import html
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from idcontrol._checks import Array
from idcontrol._files import PathLike, plain, read_json, write_json
from idcontrol.errors import ArgumentError, FormatError, suggest
from idcontrol.simulation.scores import SCORES
from idcontrol.studies.run import FITS
from idcontrol.studies.scenario import TRUE_MODEL
from idcontrol.studies.significance import FEWEST_RUNS, paired_interval

FORMAT_VERSION = 2
NO_DIFFERENCE = "no difference shown"
_NUMBERS = (*SCORES, "simulated_cost", "peak_sensitivity", *FITS)
_SCENARIO: dict[str, Any] = {"seed": int, "horizon": int, "dt": int | float, "methods": dict}
_SCENARIO |= dict.fromkeys(("name", "description", "experiment", "objective"), str)
_SCENARIO |= dict.fromkeys(("input_names", "output_names", "setpoints"), list)


class Comparison:
    """The candidates of a scenario, ranked by closed-loop cost.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, the best first, with medians over all runs. `ratio_low` and `ratio_high` are the
        10th and 90th percentiles of the cost ratio. The ``fit_`` columns are percentages on held-out data.
    runs : DataFrame
        A row for each run and candidate, and for the true model. `sweep` maps each swept value to its cost ratio.
    sweep_runs : DataFrame
        The same columns for each run, candidate, `sweep` and `value`.
    differences : DataFrame
        Each candidate against the best; see `difference`.
    sweeps : DataFrame
        Medians for each sweep, value and candidate.
    findings : list of str

    Examples
    --------
    >>> result = idc.compare("recursive-report", runs=1)
    >>> result.difference("RLS", "off-line ML")["verdict"]
    'no difference shown'
    """

    def __init__(self, scenario: Mapping[str, Any], rows: list[dict[str, Any]], traces: Mapping[str, Any]) -> None:
        self.scenario, self.traces, self._rows = plain(scenario), traces, rows
        columns = ["run", "name", "sweep", "value", "unstable", "failure", "converged", "solver_failures", *_NUMBERS]
        frame = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_NUMBERS, float))
        with suppress(ValueError):  # unless a sweep's values are words
            frame["value"] = frame["value"].astype(float)
        frame["failed"] = frame["failure"].notna()
        # JSON has no infinity, so it is restored from the flags.
        frame.loc[frame["unstable"] | frame["failed"], [*SCORES, "peak_sensitivity"]] = np.inf
        frame = frame.fillna({"simulated_cost": np.inf} | dict.fromkeys(FITS, -np.inf))
        frame.loc[[not row.get("modelled", True) for row in rows], list(FITS)] = np.nan
        swept = frame["sweep"].notna()
        main = frame[~swept]
        self.reference = (
            TRUE_MODEL if TRUE_MODEL in set(main["name"]) else main.groupby("name")["cost"].median().idxmin()
        )
        """Whose cost the ratios divide by: the true model, or the best candidate if the plant has no model."""
        base = _reference_costs(frame, self.reference)
        frame["cost_ratio"] = (
            (frame["cost"] / base).where(frame["cost"] != base, 1.0).where(frame["cost"] < np.inf, np.inf)
        )
        self.sweep_runs = frame[swept].reset_index(drop=True)
        self.runs = frame[~swept].drop(columns=["sweep", "value"]).reset_index(drop=True)
        ratios: dict[tuple[int, str], dict[str, float]] = {}
        for row in self.sweep_runs.itertuples():
            value = row.value if isinstance(row.value, str) else f"{row.value:g}"
            ratios.setdefault((row.run, row.name), {})[f"{row.sweep}={value}"] = row.cost_ratio
        self.runs["sweep"] = [ratios.get(key) for key in zip(self.runs["run"], self.runs["name"], strict=True)]

    def __repr__(self) -> str:
        shown = self.table[["name", "cost", "cost_ratio", "runs", "unstable_runs", "failed_runs"]]
        return "\n".join([shown.to_string(index=False), *self.findings])

    def _repr_html_(self) -> str:
        return self.table._repr_html_() + "".join(f"<p>{html.escape(finding)}</p>" for finding in self.findings)

    @cached_property
    def table(self) -> pd.DataFrame:
        of_candidates = self.runs[self.runs["name"] != TRUE_MODEL]
        rows = [{"name": name, **_summarise(group)} for name, group in of_candidates.groupby("name", sort=False)]
        table = pd.DataFrame(rows).sort_values(["cost", "failed_runs", "unstable_runs"], kind="stable")
        return table.reset_index(drop=True)

    @cached_property
    def sweeps(self) -> pd.DataFrame:
        keys = ["sweep", "value", "name"]
        kept = [
            "cost",
            "cost_ratio",
            "ratio_low",
            "ratio_high",
            "tracking_cost",
            "move_cost",
            "unstable_runs",
            "failed_runs",
        ]
        groups = self.sweep_runs.groupby(keys)
        return pd.DataFrame(
            [dict(zip(keys, key, strict=True)) | _summarise(group) for key, group in groups], columns=keys + kept
        )

    @cached_property
    def differences(self) -> pd.DataFrame:
        best, *others = self.table["name"]
        columns = ["name", "against", "difference", "low", "high", "verdict"]
        return pd.DataFrame([self.difference(name, best) for name in others], columns=columns)

    def difference(self, name: str, against: str) -> dict[str, Any]:
        """How much more one candidate costs than another in the same run, as a fraction.

        Gives the median over the runs, an interval from `low` to `high`, and a verdict. The intervals of all pairs of
        candidates hold together with a probability of 95 %.
        """
        costs = self.runs.pivot(index="run", columns="name", values="cost")
        for given in (name, against):
            if given not in costs:
                raise ArgumentError(f"{given!r} is no candidate. {suggest(given, costs.columns)}")
        count = len(set(costs) - {TRUE_MODEL} | {name, against})
        median, low, high = paired_interval(costs[name].to_numpy(), costs[against].to_numpy(), count)
        shown = len(costs) >= FEWEST_RUNS and (low > 1e-6 or high < -1e-6)
        verdict = ("worse" if low > 0 else "better") if shown else NO_DIFFERENCE
        return {
            "name": name,
            "against": against,
            "difference": median,
            "low": low,
            "high": high,
            "verdict": verdict,
        }

    @cached_property
    def findings(self) -> list[str]:
        table, best = self.table, self.table.iloc[0]
        if np.isinf(best["cost"]):
            found = ["No candidate gives a stable loop in most runs. Try other structures, or a larger move weight."]
        else:
            found = [
                f"Lowest cost: {best['name']}, at {best['cost_ratio']:.3f} times that of the {self._reference_text}."
            ]
            ties = self.differences[self.differences["verdict"] == NO_DIFFERENCE]["name"]
            if len(ties):
                few = f" It takes at least {FEWEST_RUNS} runs to show one." * bool(best["runs"] < FEWEST_RUNS)
                found.append(f"Against {'; '.join(ties)}: {NO_DIFFERENCE}.{few}")
            found += self._misleading_fits()
        if self.runs[self.runs["name"] == TRUE_MODEL]["unstable"].any():
            found.append("Even the true model's loop is unstable, so the ratios mean little. Lengthen the horizon.")
        for row in table.itertuples():
            if row.unstable_runs:
                found.append(f"{row.name} is unstable in {row.unstable_runs} of {row.runs} runs.{self._cure(row.name)}")
            if row.failed_runs:
                reason = self.runs[(self.runs["name"] == row.name) & self.runs["failed"]]["failure"].iloc[0]
                found.append(f"{row.name} gave no controller in {row.failed_runs} of {row.runs} runs: {reason}")
            if row.unconverged_runs:
                found.append(f"The fit of {row.name} did not converge in {row.unconverged_runs} of {row.runs} runs.")
        for sweep, names in self.sweep_runs.groupby("sweep")["name"]:
            if left_out := [name for name in table["name"] if name not in set(names)]:
                found.append(f"The sweep of {sweep} leaves out {'; '.join(left_out)}: there is no such setting.")
        if self.scenario.get("unswept"):
            found.append(f"No candidate has a setting for the sweep of {', '.join(self.scenario['unswept'])}.")
        return found

    def save(self, path: PathLike) -> None:
        """Write strict JSON, in which an infinite cost is null. `load_comparison` reads it."""
        derived = {"candidates": self.table, "differences": self.differences, "sweeps": self.sweeps}
        content = {name: frame.to_dict("records") for name, frame in derived.items()}
        rest = {"findings": self.findings, "scenario": self.scenario, "rows": self._rows, "traces": self.traces}
        write_json(path, "comparison", FORMAT_VERSION, content | rest)

    @property
    def _reference_text(self) -> str:
        return TRUE_MODEL if self.reference == TRUE_MODEL else "best candidate (this plant has no true model)"

    def _misleading_fits(self) -> list[str]:
        """Where a better open-loop fit goes with a clearly worse loop."""
        best, found = self.table.iloc[0], []
        verdicts = dict(zip(self.differences["name"], self.differences["verdict"], strict=True))
        for column, label in zip(FITS, ("one-step", f"{self.scenario['horizon']}-step", "simulation"), strict=True):
            leader = self.table.iloc[int(np.argmax(self.table[column].fillna(-np.inf)))]
            if leader[column] > best[column] and verdicts[leader["name"]] == "worse":
                found.append(
                    f"The best open-loop fit is not the best controller: {leader['name']} has the best {label} fit on "
                    f"held-out data ({leader[column]:.1f} % against {best[column]:.1f} %), but a higher cost."
                )
        return found[:1]

    def _cure(self, name: str) -> str:
        detuned = self.sweeps[(self.sweeps["sweep"] == "detune") & (self.sweeps["name"] == name)]
        stable = detuned[(detuned["unstable_runs"] == 0) & (detuned["cost"] < np.inf)].sort_values("cost")
        if stable.empty:
            return ""
        best = stable.iloc[0]
        return f" Detuned by {best['value']:g} it is stable, at a cost ratio of {best['cost_ratio']:.2f}."


def load_comparison(path: PathLike) -> Comparison:
    """Read the results that `Comparison.save` or ``idcontrol compare`` wrote.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> idc.compare("recursive-report", runs=1).save("results.json")
    >>> len(idc.load_comparison("results.json").table)
    6
    """
    stored = read_json(path, "comparison", FORMAT_VERSION)
    try:
        scenario = stored["scenario"]
        for name, kind in _SCENARIO.items():
            if not isinstance(scenario[name], kind):
                raise TypeError(f"scenario.{name} is {scenario[name]!r:.40}")
        return Comparison(scenario, stored["rows"], dict(stored["traces"]))
    except (KeyError, TypeError, ValueError) as cause:
        raise FormatError(f"{path} is damaged ({cause!r}). Run the comparison again.") from None


def _reference_costs(frame: pd.DataFrame, reference: str) -> Array:
    """For each row. A sweep of the plant, the objective or the trial has its own, since it changes what is possible."""
    keys = list(
        zip(
            frame["run"],
            frame["sweep"].fillna(""),
            frame["value"].astype(object).where(frame["value"].notna(), 0),
            strict=True,
        )
    )
    known = {
        key: cost
        for key, name, cost in zip(keys, frame["name"], frame["simulated_cost"], strict=True)
        if name == reference
    }
    own = [key[1].partition(".")[0] in ("noise", "plant", "objective", "trial") for key in keys]
    return np.array(
        [known.get(key if apart else (key[0], "", 0), np.nan) for key, apart in zip(keys, own, strict=True)]
    )


def _summarise(runs: pd.DataFrame) -> dict[str, Any]:
    ratios = runs["cost_ratio"].to_numpy()
    medians = {name: float(np.median(runs[name])) for name in (*SCORES, "peak_sensitivity", *FITS)}
    return {
        "cost": medians["cost"],
        "cost_ratio": float(np.median(ratios)),
        "ratio_low": _quantile(ratios, 0.1),
        "ratio_high": _quantile(ratios, 0.9),
        "runs": len(runs),
        "unstable_runs": int(runs["unstable"].sum()),
        "failed_runs": int(runs["failed"].sum()),
        "unconverged_runs": int(runs["converged"].eq(False).sum()),
    } | medians


def _quantile(values: Array, share: float) -> float:
    """An actual value, rounded outwards, since infinite ones cannot be interpolated."""
    return float(np.quantile(values, share, method="lower" if share < 0.5 else "higher"))
