"""What the terminal shows: tables, progress, warnings and errors."""

from __future__ import annotations

import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from idcontrol.errors import IdcontrolError, IdcontrolWarning
from idcontrol.report.tables import Table

_FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "header=False": "--header 0",
    "at_rest=True": "--at-rest",
    "at_rest=False": "--not-at-rest",
    "quality=False": "--ignore-quality",
    "Data.exclude": "--exclude",
    " or make it NaN": "",
}
_OPTIONS = (
    "inputs|outputs|time|dt|resample|missing|decimal|delimiter|encoding|dayfirst|timezone|sheet|header|max_gap|measured"
    "|operating_point|speed|periods|max_bytes"
)


def in_flags(message: object) -> str:
    """A message of the library, with the arguments that it names spelt as flags."""
    text = str(message)
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return re.sub(
        rf"\b({_OPTIONS})=(?=(\S?))",
        lambda found: f"--{found[1].replace('_', '-')}" + " " * (found[2] not in ".,;)"),
        text,
    )


def say(*lines: str) -> None:
    """Print lines, and survive a terminal that cannot show some character."""
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        click.echo(line.encode(encoding, "replace").decode(encoding))


def show(table: Table, most_rows: int = 40) -> None:
    """Print a table. Long headers wrap, and no cell is cut."""
    columns = [
        Column(Text(title), justify="right" if place else "left", overflow="fold")
        for place, title in enumerate(table.header)
    ]
    for place, column in enumerate(columns[1:], start=1):
        cells = [row[place] for row in table.rows[:most_rows]]
        column.width = (
            max(map(len, [*table.header[place].split(), *cells])) if max(map(len, cells), default=0) < 25 else None
        )
    drawn = RichTable(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for row in table.rows[:most_rows]:
        drawn.add_row(*map(Text, row))
    console = Console(width=max(Console().width, 100) if sys.stdout.isatty() else 140, color_system=None)
    with console.capture() as captured:
        console.print(drawn)
    say(*(line.rstrip() for line in captured.get().splitlines()[1:]))
    if len(table.rows) > most_rows:
        say(f"The report has {len(table.rows) - most_rows} more rows.", "")


@contextmanager
def progress(label: str, percent: bool = False) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a line for each quarter."""
    console, quarters = Console(stderr=True), set()
    columns = (
        *Progress.get_default_columns()[:2],
        TaskProgressColumn() if percent else MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=None)

        def advance(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and 4 * done // total not in quarters:
                quarters.add(4 * done // total)
                click.echo(f"{label}: {done} %" if percent else f"{label}: {done}/{total}", err=True)

        yield advance


@contextmanager
def iterations(label: str) -> Iterator[Callable[[int], None]]:
    """For work whose end is not known: a live count on a terminal, and elsewhere a line every ten seconds."""
    console, start, lines = Console(stderr=True), time.monotonic(), 0
    columns = TextColumn("{task.description}: iteration {task.completed}"), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=None)

        def advance(count: int) -> None:
            nonlocal lines
            bar.update(task, completed=count)
            if not console.is_terminal and (seconds := time.monotonic() - start) > 10 * (lines + 1):
                lines = int(seconds / 10)
                click.echo(f"{label}: iteration {count} after {seconds:.0f} s", err=True)

        yield advance


@contextmanager
def readable_messages() -> Iterator[None]:
    """Each doubt once on a line of its own, and a user's mistake as one message with a non-zero status."""
    seen = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            click.echo(f"Warning: {in_flags(message)}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", IdcontrolWarning)
        warnings.showwarning = show_warning
        try:
            yield
        except IdcontrolError as cause:
            raise click.ClickException(in_flags(cause)) from None
