"""An output folder that is used again, or by two runs at once: nothing is lost, and nothing stale looks current."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from idcontrol._files import write_text
from idcontrol.errors import warn

_RESULTS = ("results.json", "model.json", "report.html", "next_experiment.csv")
_PATIENCE = 10.0  # seconds; a run holds the lock only to rename its files, so an older lock was left by a crash


def publish(folder: Path, writers: Mapping[str, Callable[[Path], object]]) -> dict[str, Path]:
    """Write a run's files, move an earlier run's into a numbered folder under ``earlier``, and say where each is."""
    drafts = {name: folder / f".{uuid.uuid4().hex}.{name}" for name in writers}
    places = {}
    try:
        for name, write in writers.items():
            write(drafts[name])
    finally:  # what was written is kept, even if a later file fails
        if finished := {name: draft for name, draft in drafts.items() if draft.exists()}:
            with _locked(folder):
                _make_room(folder)
                places = {name: draft.replace(_free_place(folder / name)) for name, draft in finished.items()}
    return places


def write_beside(path: Path, text: str) -> Path:
    """Write a file that the user will edit. If a different one is there, the new one takes a numbered name."""
    return path if path.is_file() and path.read_bytes() == text.encode() else write_text(_free_place(path), text)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock, deadline = folder / ".lock", time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with suppress(FileExistsError):
            lock.mkdir()
            break
        time.sleep(0.02)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.rmdir()


def _make_room(folder: Path) -> None:
    found = [folder / name for name in _RESULTS if (folder / name).is_file()]
    target = next(place for number in count(1) if not (place := folder / "earlier" / str(number)).exists())
    for path in found:
        try:
            target.mkdir(parents=True, exist_ok=True)
            path.rename(target / path.name)
        except OSError as cause:
            warn(f"{path} is from an earlier run, and could not be moved away: {cause.strerror}.")
    if not all(path.exists() for path in found):
        warn(f"{folder} held the results of an earlier run. They were moved to {target}.")


def _free_place(path: Path) -> Path:
    """The path, or a numbered one if a file is there."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(place for place in numbered if not place.exists()) if path.exists() else path
