"""The scenarios that come with idcontrol."""

from __future__ import annotations

import os
from pathlib import Path

from idcontrol._files import PathLike
from idcontrol.errors import FormatError, suggest

DEFAULT_SCENARIO = "horizon-matching"


def shipped_scenarios() -> dict[str, Path]:
    """Their files by name: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "scenarios" if (package / "scenarios").is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def scenario_names() -> list[str]:
    """The names that `compare` and `load_scenario` know.

    Returns
    -------
    list of str

    Examples
    --------
    >>> "shell" in idc.scenario_names()
    True
    """
    return list(shipped_scenarios())


def find_scenario(scenario: PathLike) -> Path:
    """The file of a shipped scenario's name, or the path as given."""
    shipped = shipped_scenarios()
    if isinstance(scenario, str) and scenario in shipped:
        return shipped[scenario]
    if not isinstance(scenario, str | Path) or not Path(os.path.expanduser(scenario)).is_file():
        raise FormatError(
            f"{str(scenario)!r} is neither a scenario file nor a shipped scenario. {suggest(scenario, shipped)}"
        )
    return Path(os.path.expanduser(scenario))
