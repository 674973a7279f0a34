"""`compare`: many runs of a scenario, in parallel, kept as they finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from idcontrol._files import PathLike, read_json, write_json
from idcontrol._fingerprint import fingerprint, versions
from idcontrol._parallel import as_they_finish, check_jobs
from idcontrol.errors import ArgumentError, FormatError
from idcontrol.simulation.plant import Plant
from idcontrol.studies.comparison import Comparison
from idcontrol.studies.run import LONGEST_TRACE, run_once
from idcontrol.studies.scenario import Scenario, Sweeps
from idcontrol.studies.scenario_file import load_scenario, source_of
from idcontrol.studies.shipped import DEFAULT_SCENARIO
from idcontrol.studies.variation import varied

Outcome = dict[str, Any]
_MOST_STATES_SAVED = 100


def compare(
    scenario: Scenario | PathLike = DEFAULT_SCENARIO,
    runs: int | None = None,
    *,
    seed: int | None = None,
    jobs: int = 1,
    sweeps: Sweeps | None = None,
    cache: PathLike | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Repeat experiment, fit and closed loop, and rank the candidates by the cost of their loops.

    Within a run every candidate gets the same record and the same noise. A failed fit or an unstable loop counts
    as an infinite cost.

    Parameters
    ----------
    scenario : Scenario, the name of a shipped one, or a path
        The path may be that of the saved results of a scenario file, whose study is then repeated.
    runs, seed, sweeps : optional
        In place of the scenario's own.
    jobs : int
        Worker processes; -1 for one on each core. The numbers do not depend on it.
    cache : path, optional
        A folder in which finished runs are kept, so that an interrupted comparison resumes.
    scheduler : str, optional
        The address of a Dask scheduler to run on. Needs the ``cluster`` extra.
    progress : callable, optional
        Called with the numbers of finished and of all runs.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> len(idc.compare("recursive-report", runs=1).table)
    6
    """
    stated = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    changes: dict[str, Any] = {"runs": runs, "seed": seed, "sweeps": sweeps}
    stated = replace(stated, **{name: value for name, value in changes.items() if value is not None})
    check_jobs(jobs)
    summary = _summary(stated)  # this also checks the sweeps, before any long work
    folder = None if cache is None else Path(cache).expanduser() / _key(stated)
    outcomes = dict(_kept(folder, stated.runs)) if folder is not None and folder.is_dir() else {}
    report = progress or (lambda done, total: None)
    report(len(outcomes), stated.runs)
    for number, outcome in _execute(stated, [n for n in range(stated.runs) if n not in outcomes], jobs, scheduler):
        if folder is not None:
            write_json(folder / f"{number}.json", "run", 1, outcome)
        outcomes[number] = outcome
        report(len(outcomes), stated.runs)
    rows = [row for number in range(stated.runs) for row in outcomes[number]["rows"]]
    return Comparison(summary, rows, outcomes[0]["traces"])


def _key(scenario: Scenario) -> str:
    """The digest of the scenario and of a short record of its plant, which shows even changes in hidden code."""
    probe = replace(scenario.experiment, samples=min(scenario.experiment.samples, 200)).run(scenario.plant)
    return fingerprint([replace(scenario, runs=1, description="", _source=None), probe.y])


def _kept(folder: Path, runs: int) -> Iterator[tuple[int, Outcome]]:
    for number in range(runs):
        try:
            yield number, read_json(folder / f"{number}.json", "run", 1)
        except FormatError:  # not finished, or damaged: run it again
            continue


def _numbered(scenario: Scenario, number: int) -> tuple[int, Outcome]:
    return number, run_once(scenario, scenario.seed, number)


def _execute(scenario: Scenario, numbers: list[int], jobs: int, scheduler: str | None) -> Iterator[tuple[int, Outcome]]:
    if scheduler is None:
        yield from as_they_finish(_numbered, [(scenario, number) for number in numbers], jobs, ordered=False)
        return
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ArgumentError("A scheduler needs Dask. Install idcontrol with its cluster extra.") from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as cause:
        raise ArgumentError(f"No Dask scheduler answers at {scheduler!r}: {cause}") from None
    with client:
        futures = [client.submit(partial(_numbered, scenario), number, pure=False) for number in numbers]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _summary(scenario: Scenario) -> dict[str, Any]:
    plant = scenario.plant
    return {
        "name": scenario.name,
        "description": scenario.description,
        "seed": scenario.seed,
        "dt": plant.dt,
        "input_names": plant.recorded_names,
        "output_names": plant.output_names,
        "experiment": repr(scenario.experiment),
        "objective": repr(scenario.objective),
        "horizon": scenario.objective.horizon,
        "setpoints": scenario.trial.schedule(len(plant.y_op))[:LONGEST_TRACE],
        "methods": {candidate.name: candidate._description for candidate in scenario.candidates},
        "unswept": sorted({name for name, value in scenario.sweeps._values if not varied(scenario, name, value)}),
        "plant": _described(plant),
        "trial": asdict(scenario.trial),
        "runs": scenario.runs,
        "source": source_of(scenario),
        "versions": versions(),
    }


def _described(plant: Plant) -> dict[str, Any]:
    """With its linear model about the operating point, if it has one."""
    linear = plant.dynamics.linear
    settings = {name: getattr(plant, name) for name in ("input_names", "u_op", "y_op", "sensor_noise", "resolution")}
    small = linear is not None and len(linear.A) <= _MOST_STATES_SAVED
    return settings | {
        "disturbances": [asdict(item) for item in plant.disturbances],
        "state_space": {name: getattr(linear, name) for name in "ABCDQRS"} if small else None,
    }
