"""The command line: arguments in, text out. The work is imported only when a command runs."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from idcontrol import __version__

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


class _List(click.ParamType):
    """Values separated by commas."""

    name = "list"

    def __init__(self, item: Callable[[str], Any]) -> None:
        self.item = item

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        import csv

        try:
            return [self.item(part.strip()) for part in next(csv.reader([value], skipinitialspace=True))]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers separated by commas.", param, ctx)


def _names(flag: str, text: str) -> Decorator:
    """An option for a list of signals. If it is repeated, the lists are joined."""
    return click.option(
        flag,
        type=_List(str),
        multiple=True,
        callback=lambda _context, _option, lists: [name for names in lists for name in names] if lists else None,
        help=text,
    )


_NUMBERS = _List(float)
_OUT = click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    default="idcontrol-results",
    show_default=True,
    help="The folder for the report and the JSON files.",
)


def _options(*decorators: Any) -> Decorator:
    def apply(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


_FILE_OPTIONS = (
    click.argument("file", nargs=-1, required=True),
    click.option("--time", help="The column of times or timestamps."),
    click.option("--dt", type=float, help="The sample time, if there is no time column."),
    click.option("--resample", type=float, help="A slower sample time to work at."),
    click.option("--missing", multiple=True, help="A number or word that marks a missing value. May be repeated."),
    click.option("--decimal", help="The decimal mark."),
    click.option("--delimiter", help="The separator; also 'tab' or 'blank'."),
    click.option("--encoding", help="The text encoding."),
    click.option("--dayfirst/--monthfirst", default=None, help="The order of ambiguous dates."),
    click.option("--timezone", help="The zone of timestamps that state none."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--header", type=click.IntRange(0), help="The line of the column names, from 1; 0 for none."),
    click.option("--max-gap", type=float, help="A longer gap splits the record into experiments."),
    click.option("--ignore-quality", is_flag=True, help="Keep values that a quality column marks as bad."),
)
_FILES = _options(*_FILE_OPTIONS, _OUT)
_SEED = click.option("--seed", type=click.IntRange(0), default=0, help="Of the plausible plants and their noise.")
_JOBS = click.option("--jobs", type=int, default=-1, help="Worker processes; by default one on each core.")
_APPLICATION = click.option(
    "--application", metavar="FILE", help="A TOML file with each signal's role, limits and prices. Flags win over it."
)
_READING = _options(
    _names("--inputs", "Columns by name or by index from 0, as A,B."),
    _names("--outputs", "Likewise."),
    _APPLICATION,
    _FILES,
    click.option(
        "--exclude",
        multiple=True,
        metavar="START:STOP[:OUTPUTS]",
        help="Rows from 0 to leave out, as 100:250 or 100:250:A,B. May be repeated.",
    ),
    click.option("--keep-all", is_flag=True, help="Do not set aside spikes, sentinels, frozen values and upsets."),
    click.option("--at-rest/--not-at-rest", default=None, help="Whether the plant starts in a steady state."),
    click.option(
        "--operating-point",
        type=_NUMBERS,
        help="A known steady state, such as that before a step in the first row: the inputs, then the outputs.",
    ),
    click.option("--known", metavar="FILE", help="A TOML file of known gains, signs, time constants and dead times."),
    click.option("--also", multiple=True, metavar="FILE", help="Another test of the same plant. May be repeated."),
    _JOBS,
)
_LOOP = _options(
    _names("--measured", "Those inputs that are measured disturbances."),
    click.option("--horizon", type=int, help="In samples. This and the weights default from the record."),
    click.option("--control-horizon", type=int, help="In samples."),
    click.option("--output-weight", type=_NUMBERS, help="One number, or one for each output."),
    click.option("--move-weight", type=_NUMBERS, help="One number, or one for each manipulated input."),
    *(
        click.option(f"--{name}", type=_NUMBERS, help=f"A {kind} limit; inf for none.")
        for name, kind in (
            ("u-min", "hard"),
            ("u-max", "hard"),
            ("du-max", "hard"),
            ("y-min", "soft"),
            ("y-max", "soft"),
        )
    ),
    _SEED,
)


def _run(command: str, module: str = "commands", **arguments: Any) -> None:
    from importlib import import_module

    from idcontrol.cli import console

    if "out" in arguments:
        arguments["out"] = arguments["out"].expanduser()
    with console.readable_messages():
        getattr(import_module(f"idcontrol.cli.{module}"), command)(**arguments)


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows click would take any argument with a star or a bracket for a pattern of file names.
        return super().main(*arguments, **{"windows_expand_args": False, **options})


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="idcontrol")
def main() -> None:
    """Design an MPC from a plant record, run and maintain it, and compare ways of fitting by their loops."""


@main.command(short_help="Rank ways of fitting by their closed loops on a simulated plant.")
@click.argument("scenario", nargs=-1)
@click.option("--runs", type=int, help="How often to repeat experiment, fit and loop.")
@_JOBS
@click.option("--seed", type=int, help="In place of the scenario's.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--sweep-detune", type=_NUMBERS, help="Factors on the move weight, as 1,10,100.")
@click.option("--sweep-horizon", type=_List(int), help="Identification horizons.")
@click.option("--sweep-samples", type=_List(int), help="Record lengths.")
@click.option("--sweep-noise", type=_NUMBERS, help="Factors on all noise and disturbances.")
@click.option("--sweep", multiple=True, metavar="NAME=VALUES", help="Any setting, as objective.horizon=10,20.")
@click.option("--crossed", is_flag=True, help="Run every combination of the swept values.")
@click.option("--latex", is_flag=True, help="Also write the tables as LaTeX and the figures as PDF.")
@_OUT
def compare(**arguments: Any) -> None:
    """Rank the candidates of SCENARIO, a shipped name or a TOML file, by closed-loop cost.

    The default is horizon-matching, and several give one table. Finished runs are kept in the output folder, so an
    interrupted comparison resumes.
    """
    _run("compare", **arguments)


@main.command(short_help="Look at every column of a file, and suggest what to run.")
@_FILES
def inspect(**arguments: Any) -> None:
    """Plot every column of FILE, say what is wrong with it and which move like inputs. It needs no options.

    It also writes a first application file.
    """
    _run("inspect", **arguments)


@main.command(short_help="Fit a model to a record.")
@_READING
@click.option(
    "--structure",
    help="Such as 'ARMAX(2,2,2,delay=3)', 'StateSpace(4)' or 'Process(1)'; by default the best of several by BIC.",
)
@click.option(
    "--criterion",
    help="Such as 'MultiStep(20)', 'Simulation' or 'ClosedLoop(Objective(30, move_weight=1))'; 'closed-loop' takes "
    "the objective that the record suggests. By default one-step maximum likelihood.",
)
@click.option("--regularise/--no-regularise", default=True, help="The latter gives the criterion's plain minimiser.")
@click.option("--nonlinear", is_flag=True, help="Let the search go on to static maps and schedules.")
@click.option(
    "--train",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.7,
    show_default=True,
    help="The share of the record that the check on held-out data trains on; 1 skips the check.",
)
def fit(**arguments: Any) -> None:
    """Fit a model to the record in FILE, check it, and save it as model.json. Several files are joined on time."""
    _run("fit", **arguments)


@main.command(short_help="Choose a model and a tuning from a record alone.")
@_READING
@_LOOP
@click.option(
    "--setpoint", "setpoints", type=_NUMBERS, multiple=True, help="A row of the trial's setpoints. May be repeated."
)
@click.option(
    "--speed", type=float, default=1.0, help="Above 1 for a faster loop than the default, below for a calmer."
)
@click.option(
    "--nonlinear/--linear",
    default=None,
    help="Ask for a nonlinear controller, or forbid one; by default as the record shows.",
)
@click.option("--periods", type=_NUMBERS, help="Of disturbances that repeat, in the record's time unit.")
@click.option(
    "--max-bytes", type=click.IntRange(1), help="The most memory for the controller as C in single precision."
)
def design(**arguments: Any) -> None:
    """Choose a model and a tuning for the plant recorded in FILE, by closed-loop cost."""
    _run("design", **arguments)


@main.command(short_help="Plan the next test for the loop's sake.")
@_READING
@_LOOP
@click.option("--samples", type=int, help="The length of the test; by default twice that of the record.")
def experiment(**arguments: Any) -> None:
    """Plan the test that most lowers the cost of a loop for the plant recorded in FILE, and save it as CSV.

    The limits are those during the test.
    """
    _run("experiment", **arguments)


@main.command(short_help="Write a controller as C.")
@click.argument("controller")
@click.option("--name", default="mpc", show_default=True, help="Of the files, and the prefix of the functions.")
@click.option("--precision", type=click.Choice(["double", "single"]), default="double", show_default=True)
@click.option(
    "--preview/--no-preview",
    default=None,
    help="Take coming setpoints and disturbances. By default it does if the design's trial had a preview.",
)
@_APPLICATION
@_OUT
def export(**arguments: Any) -> None:
    """Write CONTROLLER, a design's results.json or a saved controller, as C99 with a self-test."""
    _run("export", "service", **arguments)


@main.command(short_help="Run a controller against OPC UA tags.")
@click.argument("controller")
@click.argument("tags", metavar="APPLICATION")
@click.option("--write", is_flag=True, help="Write the inputs. Without this the controller only shadows the plant.")
@click.option(
    "--setpoint", type=_NUMBERS, help="By output; by default the tags', the file's, the saved ones or the readings."
)
@click.option("--period", type=float, help="In seconds; by default the model's sample time, if its unit is known.")
@click.option("--samples", type=click.IntRange(1), help="Stop after so many; by default at Ctrl-C.")
@click.option("--test", metavar="FILE", help="A planned test to play first, as CSV.")
@click.option(
    "--added/--absolute",
    "test_added",
    default=None,
    help="Whether the test is added to the controller's moves, if its file does not say.",
)
@_names("--critical", "The signals without which there is no control, as A,B.")
@click.option(
    "--safe", multiple=True, metavar="INPUT=VALUE", help="Where an input goes at a hand-back. May be repeated."
)
@click.option("--reload", is_flag=True, help="Take over with no bump whenever CONTROLLER has been replaced.")
@_OUT
def run(**arguments: Any) -> None:
    """Step CONTROLLER, a design's results.json or a saved controller, against the tags in the file APPLICATION.

    The log, the status page and the running state are kept in the output folder, from which a later run goes on.
    """
    _run("run", "service", **arguments)


@main.command(short_help="Tell from a log whether a controller's model still holds.")
@click.argument("controller")
@_APPLICATION
@_options(*_FILE_OPTIONS)
def check(**arguments: Any) -> None:
    """Judge each pair of CONTROLLER's model by FILE, the log of a run or a record of the same signals."""
    _run("check", "service", **arguments)


@main.command(short_help="Correct a design by a log of its loop.")
@click.argument("design")
@_APPLICATION
@_FILES
@_SEED
def update(**arguments: Any) -> None:
    """Change those pairs of DESIGN that FILE shows to have changed, and tune again.

    FILE is the log of a run or a record of the same signals. Where it cannot tell, a test is planned.
    """
    _run("update", "service", **arguments)


@main.command(short_help="List the shipped scenarios, or copy one out.")
@click.argument("name", required=False)
@click.option("--out", type=click.Path(path_type=Path), default=".", help="The folder or the .toml file to copy to.")
def scenarios(**arguments: Any) -> None:
    """List the shipped scenarios, or copy the one called NAME for editing."""
    _run("scenarios", **arguments)
