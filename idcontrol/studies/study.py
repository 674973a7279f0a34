"""`compare`: many runs of a scenario, in parallel, kept as they finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from idcontrol._files import PathLike, read_json, write_json
from idcontrol._fingerprint import fingerprint, versions
from idcontrol._parallel import as_they_finish, check_jobs
from idcontrol.errors import ArgumentError, FormatError, IdcontrolError
from idcontrol.identify.estimators.foreign import function_name
from idcontrol.simulation.plant import Plant
from idcontrol.studies.comparison import Comparison
from idcontrol.studies.run import LONGEST_TRACE, run_once
from idcontrol.studies.scenario import Scenario
from idcontrol.studies.scenario_file import load_scenarios, source_of
from idcontrol.studies.shipped import DEFAULT_SCENARIO
from idcontrol.studies.sweeps import Sweeps
from idcontrol.studies.variation import varied

Outcome = dict[str, Any]
Task = tuple[int, int]
"""The place of a scenario among those compared, and the number of a run."""

_MOST_STATES_SAVED = 100


def compare(
    scenario: Scenario | PathLike | Sequence[Scenario | PathLike] = DEFAULT_SCENARIO,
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
    scenario : Scenario, the name of a shipped one, or a path; or a list of them
        The path may be that of the saved results of a scenario file, whose study is then repeated. Several scenarios
        give one table, in which candidates of the same name are pooled. Each runs just as it would alone.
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
    changes: dict[str, Any] = {"runs": runs, "seed": seed, "sweeps": sweeps}
    changes = {name: value for name, value in changes.items() if value is not None}
    stated = [replace(item, **changes) for item in _listed(scenario)]
    check_jobs(jobs)
    summaries = [_summary(item) for item in stated]  # this also checks the sweeps, before any long work
    folders = [] if cache is None else [Path(cache).expanduser() / _key(item) for item in stated]
    outcomes = {
        (place, number): outcome
        for place, folder in enumerate(folders)
        for number, outcome in _kept(folder, stated[place].runs)
    }
    tasks = [(place, number) for place, item in enumerate(stated) for number in range(item.runs)]
    report = progress or (lambda done, total: None)
    report(len(outcomes), len(tasks))
    for task, outcome in _execute(stated, [task for task in tasks if task not in outcomes], jobs, scheduler):
        if folders:
            write_json(folders[task[0]] / f"{task[1]}.json", "run", 1, outcome)
        outcomes[task] = outcome
        report(len(outcomes), len(tasks))
    rows = [{"scenario": stated[task[0]].name} | row for task in tasks for row in outcomes[task]["rows"]]
    return Comparison(_pooled(summaries), rows, outcomes[0, 0]["traces"])


def _listed(given: Any) -> list[Scenario]:
    items = given if isinstance(given, list | tuple) else [given]
    found = [one for item in items for one in ([item] if isinstance(item, Scenario) else load_scenarios(item))]
    if not (names := [item.name for item in found]) or len(set(names)) < len(names):
        raise ArgumentError(f"compare needs at least one scenario, and each with a name of its own: {names}.")
    return found


def _key(scenario: Scenario) -> str:
    """The digest of the scenario and of a short record of its plant, which shows even changes in hidden code."""
    first, probe = scenario._instance(0), None
    with suppress(IdcontrolError):  # the runs will tell of it
        probe = replace(first.experiment, samples=min(first.experiment.samples, 200)).run(first.plant).y
    return fingerprint([replace(scenario, runs=1, description="", _source=None), probe])


def _kept(folder: Path, runs: int) -> Iterator[tuple[int, Outcome]]:
    for number in range(runs if folder.is_dir() else 0):
        try:
            yield number, read_json(folder / f"{number}.json", "run", 1)
        except FormatError:  # not finished, or damaged: run it again
            continue


def _numbered(scenario: Scenario, task: Task) -> tuple[Task, Outcome]:
    return task, run_once(scenario, task[1])


def _execute(
    scenarios: list[Scenario], tasks: list[Task], jobs: int, scheduler: str | None
) -> Iterator[tuple[Task, Outcome]]:
    if scheduler is None:
        yield from as_they_finish(_numbered, [(scenarios[task[0]], task) for task in tasks], jobs, ordered=False)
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
        futures = [client.submit(partial(_numbered, scenarios[task[0]], task), pure=False) for task in tasks]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _summary(scenario: Scenario) -> dict[str, Any]:
    """What a law draws is described as the first run has it."""
    first, sweeps = scenario._instance(0), scenario.sweeps
    plant, unswept = first.plant, [point for point in sweeps._points if not varied(scenario, 0, first, point.changes)]
    return {
        "name": scenario.name,
        "description": scenario.description,
        "seed": scenario.seed,
        "dt": plant.dt,
        "input_names": plant.recorded_names,
        "output_names": plant.output_names,
        "experiment": repr(first.experiment),
        "objective": repr(first.objective),
        "horizon": first.objective.horizon,
        "setpoints": first.trial._setpoint_rows(len(plant.y_op))[:LONGEST_TRACE],
        "methods": {item.name: item._description for item in (scenario if scenario._has_law else first).candidates},
        "unswept": sorted({axis for point in unswept for axis in point.place}),
        "law": _law_name(scenario.plant) if scenario._has_law else None,
        "plant": _described(plant),
        "trial": asdict(first.trial),
        "runs": scenario.runs,
        "source": source_of(scenario),
        "versions": versions(),
    }


def _law_name(law: Any) -> str:
    return repr(law) if is_dataclass(law) else function_name(law)


def _pooled(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """That of the first scenario, whose traces are kept, under the names of all and with each one as a part."""
    if len(summaries) == 1:
        return summaries[0]
    methods = {name: words for summary in reversed(summaries) for name, words in summary["methods"].items()}
    return summaries[0] | {
        "name": ", ".join(summary["name"] for summary in summaries),
        "description": "",
        "methods": {name: methods[name] for summary in summaries for name in summary["methods"]},
        "unswept": sorted({axis for summary in summaries for axis in summary["unswept"]}),
        "source": None,
        "parts": summaries,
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
