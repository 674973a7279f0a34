"""The commands that work on records and scenarios."""

from __future__ import annotations

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import idcontrol as idc
from idcontrol._files import read_text, write_json, write_text
from idcontrol.cli.console import in_flags, iterations, progress, say, show
from idcontrol.cli.output_folder import publish, write_beside
from idcontrol.cli.records import START, application_of, read, read_for_a_loop, read_options
from idcontrol.errors import ArgumentError, IdcontrolError, suggest, warn
from idcontrol.identify.records.statements import as_statements
from idcontrol.report import tables
from idcontrol.studies.shipped import DEFAULT_SCENARIO, shipped_scenarios

if TYPE_CHECKING:
    from idcontrol.data.record import Data
    from idcontrol.report.fit_page import FitStudy

_MANY = 30  # parameters, beyond which the check on held-out data starts from the whole record's fit to save minutes


def compare(
    scenario: tuple[str, ...],
    runs: int | None,
    jobs: int,
    seed: int | None,
    scheduler: str | None,
    sweep: tuple[str, ...],
    crossed: bool,
    latex: bool,
    out: Path,
    **sweeps: Any,
) -> None:
    from idcontrol.cli.calls import parse_sweep
    from idcontrol.studies.scenario_file import load_scenarios

    def swept(stated: idc.Scenario) -> idc.Scenario:
        own = stated.sweeps
        named = {name.removeprefix("sweep_"): values for name, values in sweeps.items() if values}
        settings = {**(own.settings or {}), **dict(map(parse_sweep, sweep))} or None
        return replace(stated, sweeps=replace(own, **named, settings=settings, crossed=crossed or own.crossed))

    stated = [swept(item) for given in scenario or [DEFAULT_SCENARIO] for item in load_scenarios(given)]
    with progress("Runs") as advance:
        result = idc.compare(
            stated,
            runs,
            seed=seed,
            jobs=jobs,
            cache=out / "runs",
            scheduler=scheduler,
            progress=advance,
        )
    report = publish(out, {"results.json": result.save, "report.html": partial(idc.write_report, result)})[
        "report.html"
    ]
    show(tables.ranking(result))
    say(*result.findings, "", f"Report: {report}")
    if latex:
        say(f"Tables and figures: {idc.write_latex(result, out / 'latex')[0].parent}")


def inspect(out: Path, **reading: Any) -> None:
    from idcontrol.cli.first_application import first_application
    from idcontrol.report.record_page import inspection_page

    found = idc.inspect(**read_options(reading))
    report = inspection_page(found).write(out / "inspection.html")
    application = write_beside(out / "application.toml", first_application(found))
    say(found.headline, "")
    show(tables.columns(found), 200)
    say(*map(in_flags, found.notes), "", f"Report: {report}", f"Application file to fill in: {application}")
    say(*["", "Try next, with the columns that belong to your plant:"] * bool(found.commands), *found.commands)


def fit(
    structure: str | None,
    criterion: str | None,
    regularise: bool,
    train: float,
    out: Path,
    nonlinear: bool = False,
    application: str | None = None,
    **arguments: Any,
) -> None:
    from idcontrol.cli.calls import parse_criterion, parse_method
    from idcontrol.report.fit_page import FitStudy, fit_page

    method, suggested = parse_method(structure) if structure else None, criterion == "closed-loop"
    rule = parse_criterion(criterion) if criterion and not suggested else None
    if method is None and (suggested or isinstance(rule, idc.ClosedLoop) or not regularise):
        raise ArgumentError("A closed-loop fit and --no-regularise are for one model. Name it with --structure.")
    if nonlinear and method:
        raise ArgumentError(
            "--nonlinear widens the search. For one model, give --structure 'Scheduled(...)' or the like."
        )
    records, options = read(arguments, unit := application_of(application))
    options["known"] = [*unit.known, *as_statements(options["known"])] if unit else options["known"]
    if suggested:
        rule = idc.ClosedLoop(idc.suggest_objective(records, **options))
    options |= {"regularise": regularise} if method else {}
    if method is None:
        with progress("Structures") as advance:
            selection = idc.select(records, None, rule, progress=advance, nonlinear=nonlinear, **options)
        study = FitStudy(selection.best, selection=selection.table, as_read=records, faults=selection.faults)
    else:
        study = _fit_without_faults(records, method, rule, options)
    result = study.fit
    study = _with_held_out_check(study, train, options) if train < 1 and result.describes_plant else study
    files = {"model.json": result.model.save, "results.json": study.save}
    saved = publish(out, files | {"report.html": lambda path: fit_page(study).write(path)})
    if method is None:
        show(tables.selection(selection.table), 5)
    say(study.headline, *result.remarks, "")
    show(tables.parameters(result), 30)
    if result.model.input_names:
        show(tables.gains(result))
    show(tables.fit_percentages(study.percentages))
    show(tables.residual_tests(result))
    say(f"Model: {saved['model.json']}", f"Report: {saved['report.html']}")


def design(
    setpoints: tuple[list[float], ...],
    speed: float,
    nonlinear: bool | None,
    periods: list[float] | None,
    max_bytes: int | None,
    application: str | None,
    out: Path,
    **rest: Any,
) -> None:
    from idcontrol.report.design_page import design_settings, refusal_page, signal_settings

    records, stated, options = read_for_a_loop(rest, application_of(application))
    options |= {"speed": speed, "hold_setpoints": True, "nonlinear": nonlinear, "application": application}
    options |= {"periods": periods or (), "max_bytes": max_bytes}
    try:
        with progress("Design", percent=True) as advance:
            result = idc.design(records, stated, setpoints or None, progress=advance, **options)
    except idc.InsufficientData as refusal:
        saved = publish(
            out,
            {
                "results.json": partial(write_json, kind="refusal", version=1, content={"reason": str(refusal)}),
                "next_experiment.csv": refusal.next_experiment.to_csv,
                "report.html": refusal_page(refusal, records).write,
            },
        )
        say(f"Report: {saved['report.html']}", f"Test signal: {saved['next_experiment.csv']}")
        raise
    saved = publish_design(out, result, records)
    show(tables.pairs(result), 30)
    for table in signal_settings(result):
        show(table)
    show(design_settings(result))
    show(tables.candidates(result), 8)
    say(*result.reasons, "", f"Design: {saved['results.json']}", f"Report: {saved['report.html']}")


def publish_design(out: Path, result: idc.Design, records: Sequence[Data] = ()) -> dict[str, Path]:
    """Write the files of a design, and say where each is."""
    from idcontrol.report.design_page import design_page

    files: dict[str, Any] = {"model.json": (result.nonlinear_model or result.model).save, "results.json": result.save}
    files |= {"next_experiment.csv": result.next_experiment.to_csv} if result.next_experiment else {}
    return publish(out, files | {"report.html": lambda path: design_page(result, records).write(path)})


def experiment(samples: int | None, application: str | None, out: Path, **rest: Any) -> None:
    from idcontrol.mpc.problem.objective import LIMITS
    from idcontrol.report.design_page import experiment_page

    records, stated, options = read_for_a_loop(rest, unit := application_of(application))
    options |= {name: stated.pop(name) for name in LIMITS if name in stated}
    if unit:
        records, stated, options["measured"], options["known"] = unit.for_design(records, stated, (), options["known"])
    try:
        test = idc.design_experiment(records, stated, samples=samples, **options)
    except idc.InsufficientData as refusal:
        warn(f"No test can be planned from this record. {refusal.reason}")
        test = refusal.next_experiment
    page = experiment_page(test)
    saved = publish(out, {"next_experiment.csv": test.to_csv, "report.html": page.write})
    say(f"Record {test}.")
    if test.excess_now is not None:
        show(tables.lengths_of_a_test(test))
    say(f"Test signal: {saved['next_experiment.csv']}", f"Report: {saved['report.html']}")


def scenarios(name: str | None, out: Path) -> None:
    shipped = shipped_scenarios()
    if name is None:
        rows = [[known, tomllib.loads(read_text(path, "scenario"))["description"]] for known, path in shipped.items()]
        say(
            *(f"{known:<{max(map(len, shipped))}}  {description}" for known, description in rows),
            "",
            "Copy one for editing: idcontrol scenarios NAME",
        )
        return
    if name not in shipped:
        raise ArgumentError(f"There is no scenario {name!r}. {suggest(name, shipped)}")
    target = out if out.suffix == ".toml" else out / f"{name}.toml"
    if target.exists():
        raise ArgumentError(f"{target} exists already. Remove it, or choose another place with --out.")
    say(
        f"Copied to {write_text(target, read_text(shipped[name], 'scenario'))}. Run it with: idcontrol compare {target}"
    )


def _fit_without_faults(records: list[Data], method: Any, rule: Any, options: dict[str, Any]) -> FitStudy:
    from idcontrol.inference.cleaning.records import clean
    from idcontrol.report.fit_page import FitStudy

    start = {name: options[name] for name in START}
    found = None if options["keep_all"] else clean(records, **start, jobs=options["jobs"])
    for finding in found.findings if found else ():
        warn(finding)
    with iterations("Fit") as advance:
        kept = found.training.records if found else records
        result = idc.fit(
            kept, method, rule, **start, regularise=options["regularise"], known=options["known"], progress=advance
        )
    return FitStudy(result, as_read=records, faults=found.faults) if found else FitStudy(result)


def _with_held_out_check(study: FitStudy, train: float, options: dict[str, Any]) -> FitStudy:
    fit = study.fit
    cuts = [max(round(train * len(record)), 1) for record in fit.records]
    try:
        held_out = [record[cut:] for record, cut in zip(fit.records, cuts, strict=True)]
        if fit.model.input_names and not any((record.u != record.u[0]).any() for record in held_out):
            raise ArgumentError("No input moves after that, so a fit percentage would measure only the noise.")
        first = [record[:cut] for record, cut in zip(fit.records, cuts, strict=True)]
        settings = {name: options[name] for name in (*START, "regularise", "known") if name in options}
        if len(fit.parameters) > _MANY and isinstance(fit.structure, idc.Process | idc.BJ | idc.ARMAX):
            settings |= {"start": fit, "max_iterations": 40}
        with iterations("Check on held-out rows") as advance:
            check = idc.fit(first, fit.structure, fit.criterion, check=False, progress=advance, **settings)
        checked = replace(study, check=check, held_out=held_out)
        return checked if len(checked.percentages) else study
    except IdcontrolError as cause:
        warn(f"There is no check on held-out data, since the record does not bear a split at {train:.0%}. {cause}")
        return study
