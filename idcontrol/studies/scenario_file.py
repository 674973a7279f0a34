"""Scenario files: TOML that is validated and never executed."""

from __future__ import annotations

import dataclasses
import inspect
import tomllib
import typing
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from idcontrol._files import PathLike, check_version, plain, read_json, read_text
from idcontrol._fingerprint import fingerprint
from idcontrol.errors import ArgumentError, FormatError, IdcontrolError, LimitError, suggest
from idcontrol.identify.records.statements import from_tables
from idcontrol.models.innovation import StochasticStateSpace
from idcontrol.models.storage import load_model, model_from_dict
from idcontrol.models.transfer import Transfer, TransferMatrix
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.problem.objective import Objective
from idcontrol.runtime.adaptive import Adaptation
from idcontrol.simulation.benchmark_plants import BUILT_IN
from idcontrol.simulation.experiment import Experiment
from idcontrol.simulation.plant import Disturbance, Plant
from idcontrol.simulation.trial import GainChange, LimitChange, Load, Manual, SensorFailure, Trial
from idcontrol.studies.comparison import FORMAT_VERSION as COMPARISON_VERSION
from idcontrol.studies.random_plants import RandomPlants
from idcontrol.studies.registry import ARGUMENTS, CONTROLLERS, CRITERIA, METHODS
from idcontrol.studies.scenario import Scenario
from idcontrol.studies.shipped import find_scenario
from idcontrol.studies.sweeps import Sweeps
from idcontrol.synthesis.tuning.candidate import CRITERIA_OF_THE_TASK, Candidate

FORMAT_VERSION = 2
Built = TypeVar("Built")
Numbers = float | list[float] | list[list[float]]
Table = dict[str, Any]

_EVENTS = {
    "loads": Load,
    "gain_changes": GainChange,
    "limit_changes": LimitChange,
    "manual": Manual,
    "sensor_failures": SensorFailure,
}
# What a file may give where the class also takes Python objects.
_FILE_TYPES: dict[str, Any] = {
    "prefilter": tuple[list[float], list[float]] | list[list[float]],
    "bounds": dict[str, list[float]],
    "prior": dict[str, list[float]],
    "setpoints": Numbers,
    "signal": str | list[float] | list[list[float]],
    "start": dict[str, float],
    "fixed_model": dict[str, float],
    "operating_point": list[Numbers],
    "schedule": dict[str, Numbers | dict[str, Numbers]],
    "u_levels": dict[str, list[float | list[float]]] | list[float | list[float]],
    "valid": dict[str, list[float]],
}


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Element(_Section):
    gain: float = 1.0
    lags: list[float] = []
    numerator: list[float] = [1.0]
    denominator: list[float] = [1.0]
    delay: float = 0.0


class _StateSpace(_Section):
    A: Numbers
    B: Numbers
    C: Numbers
    D: Numbers = 0.0
    Q: Numbers = 0.0
    R: Numbers = 0.0
    S: Numbers | None = None
    continuous: bool = False


class _Plant(_Section):
    dt: float | None = None
    transfer: list[list[Table]] | None = None
    noise: list[list[Table]] | None = None
    state_space: Table | None = None
    built_in: str | None = None
    model: str | None = None
    input_names: list[str] | None = None
    output_names: list[str] | None = None
    measured: list[str] = []
    unmeasured: list[str] = []
    disturbances: list[Table] = []
    sensor_noise: Numbers = 0.0
    resolution: Numbers = 0.0
    u_op: Numbers | None = None
    y_op: Numbers | None = None


class _File(_Section):
    format_version: int
    name: str | None = None
    description: str = ""
    runs: int = 20
    seed: int = 0
    offset_free: bool | float = True
    plant: Table | None = None
    random_plants: Table | None = None
    experiment: Table | None = None
    objective: Table | None = None
    trial: Table | None = None
    sweeps: Table = {}
    candidates: list[Table]


def load_scenario(scenario: PathLike) -> Scenario:
    """The scenario with this name, if idcontrol ships one, or from this TOML file or its saved results.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> idc.load_scenario("wood-berry").plant.measured_names
    ['feed']
    """
    first, *others = load_scenarios(scenario)
    if others:
        raise FormatError(f"{scenario} holds the results of several scenarios. Pass it to compare, to repeat them all.")
    return first


def load_scenarios(scenario: PathLike) -> list[Scenario]:
    """The same, where saved results may hold several."""
    path = find_scenario(scenario)
    text = read_text(path, "scenario")
    if not text.lstrip().startswith("{"):
        return [_from_source({"text": text, "name": path.stem, "folder": str(path.parent)}, path)]
    stored = read_json(path, "comparison", COMPARISON_VERSION).get("scenario")
    parts = stored.get("parts") if isinstance(stored, dict) else None
    return [_repeated(part, path) for part in (parts if isinstance(parts, list) and parts else [stored])]


def _repeated(stored: Any, path: Path) -> Scenario:
    if not isinstance(source := isinstance(stored, dict) and stored.get("source"), dict):
        raise FormatError(f"{path} holds no scenario file, since a script stated its study. Run that script again.")
    try:
        repeated = _from_source({"folder": str(path.parent)} | source, path)
        return dataclasses.replace(
            repeated, runs=source["runs"], seed=source["seed"], sweeps=Sweeps(**source["sweeps"])
        )
    except (KeyError, TypeError, ArgumentError) as cause:
        raise FormatError(f"{path} is damaged ({cause!r}). Run the comparison again.") from None


def source_of(scenario: Scenario) -> dict[str, Any] | None:
    """What repeats a study of a scenario file. None if a script has stated or changed more than how it is run."""
    if scenario._source is None:
        return None
    running: dict[str, Any] = {"runs": scenario.runs, "seed": scenario.seed, "sweeps": scenario.sweeps}
    original = dataclasses.replace(_from_source(scenario._source, Path(scenario.name)), **running)
    if fingerprint(original) != fingerprint(scenario):
        return None
    source = {name: value for name, value in scenario._source.items() if name != "folder"}
    return source | running | {"sweeps": vars(scenario.sweeps)}


def _from_source(source: Mapping[str, Any], path: Path) -> Scenario:
    """`source` has the file's text, name and folder, and once it has been read the model that it names."""
    try:
        content = tomllib.loads(source["text"])
    except (tomllib.TOMLDecodeError, RecursionError) as cause:
        raise FormatError(f"{path} is not valid TOML: {cause}.") from None
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        return _scenario(_section(_File, content, ""), dict(source))
    except (ArgumentError, FormatError) as cause:
        raise FormatError(f"{path}: {cause}") from None
    except RecursionError:
        raise FormatError(f"{path} nests its keys too deeply to be a scenario. Check the path.") from None


def _scenario(file: _File, source: dict[str, Any]) -> Scenario:
    if (file.plant is None) == (file.random_plants is None):
        raise FormatError("plant is missing, or stands beside random_plants. Give one of the two.")
    for key in ("experiment", "objective", "trial"):
        if getattr(file, key) is None and file.plant is not None:
            raise FormatError(f"{key} is missing. Add it.")

    def optional(kind: type[Built], key: str, nested: Table | None = None) -> Built | None:
        return None if getattr(file, key) is None else _build(kind, getattr(file, key), key, nested)

    nested: Table = {"structure": _method, "criterion": _criterion, "controller": _controller, "known": from_tables}
    nested |= {"adaptive": partial(_build, Adaptation), "observer": partial(_build, Observer)}
    scenario = Scenario(
        file.name or source["name"],
        optional(RandomPlants, "random_plants") or _plant(_section(_Plant, file.plant or {}, "plant"), source),
        optional(Experiment, "experiment", {"controller": _linear_controller}),
        optional(Objective, "objective"),
        optional(Trial, "trial", {name: _list_of(kind) for name, kind in _EVENTS.items()}),
        [_build(Candidate, table, f"candidates[{i}]", nested) for i, table in enumerate(file.candidates)],
        sweeps=_build(Sweeps, file.sweeps, "sweeps"),
        runs=file.runs,
        seed=file.seed,
        description=file.description,
        offset_free=file.offset_free,
        _source=source,
    )
    return scenario if scenario._has_law else dataclasses.replace(scenario, candidates=scenario._instance(0).candidates)


def _criterion(given: Any, key: str) -> Any:
    return given if given in CRITERIA_OF_THE_TASK else from_table(CRITERIA, given, key, *CRITERIA_OF_THE_TASK)


def _controller(table: Any, key: str) -> Any:
    """A baseline with the table's settings, which still takes the record and the objective."""
    settings = dict(table) if isinstance(table, dict) else {"type": table}
    if not isinstance(name := settings.pop("type", None), str) or name not in CONTROLLERS:
        raise FormatError(f"{key}.type is {name!r}. {suggest(name, CONTROLLERS)}")
    known = set(inspect.signature(CONTROLLERS[name]).parameters) - {"data", "objective", "measured"}
    for item, value in settings.items():
        if item not in known:
            raise FormatError(f"{key}.{item} is not a known key. {suggest(item, sorted(known))}")
        _validated(Numbers | bool, value, f"{key}.{item}")
    return partial(CONTROLLERS[name], **settings) if settings else CONTROLLERS[name]


def _linear_controller(rows: Any, key: str) -> Any:
    """Rows of continuous elements, from the errors to the manipulated inputs."""
    import control

    elements = _elements(_validated(list[list[Table]], rows, key), key)
    if not elements or any(item and item.delay for row in elements for item in row) or len(set(map(len, elements))) > 1:
        raise FormatError(f"{key} needs equally long rows of elements, without a delay.")
    parts = [
        [[list(getattr(item or Transfer(0, 1), part)) for item in row] for row in elements]
        for part in ("numerator", "denominator")
    ]
    return control.tf(*parts)


def _plant(section: _Plant, source: dict[str, Any]) -> Plant:
    kinds = ("transfer", "state_space", "built_in", "model")
    if sum(getattr(section, kind) is not None for kind in kinds) != 1 or (section.noise and not section.transfer):
        raise FormatError(f"plant needs exactly one of {', '.join(kinds)}; noise goes with transfer.")
    options = section.model_dump(exclude={*kinds, "noise", "disturbances"})
    disturbances = _list_of(Disturbance)(section.disturbances, "plant.disturbances")
    plant, noise = (_elements(getattr(section, key), f"plant.{key}") for key in ("transfer", "noise"))
    matrices = section.state_space is not None and _section(_StateSpace, section.state_space, "plant.state_space")
    with _blamed_on("plant"):
        system: Any
        if section.built_in is not None:
            if section.built_in not in BUILT_IN:
                raise ArgumentError(f"built_in {section.built_in!r} is unknown. {suggest(section.built_in, BUILT_IN)}")
            system = BUILT_IN[section.built_in]()
        elif section.model is not None:
            if "model" not in source:
                source["model"] = plain(load_model(Path(source["folder"]) / section.model).to_dict())
            system = model_from_dict(source["model"], section.model)
        else:
            system = StochasticStateSpace(**matrices.model_dump()) if matrices else TransferMatrix(plant, noise or None)
        return Plant(system, disturbances=disturbances, **options)


def _elements(rows: list[list[Table]] | None, key: str) -> list[list[Transfer | None]]:
    def element(table: Table, place: str) -> Transfer | None:
        given = _section(_Element, table, place)
        with _blamed_on(place):
            bottom = np.convolve(Transfer.lags(1.0, *given.lags).denominator, given.denominator or [0.0])
            return Transfer(given.gain * np.array(given.numerator), bottom, given.delay) if table else None

    return [[element(table, f"{key}[{i}][{j}]") for j, table in enumerate(row)] for i, row in enumerate(rows or [])]


def _method(table: Any, key: str) -> Any:
    return from_table(METHODS, table, key)


def from_table(kinds: Mapping[str, Any], table: Any, key: str, *words: str) -> Any:
    """The object that a table describes by its ``type`` and that type's arguments."""
    name = table.get("type") if isinstance(table, dict) else table
    if not isinstance(name, str) or name not in kinds:
        raise FormatError(f"{key}.type is {name!r}. {suggest(name, [*kinds, *words])}")
    arguments = {item: value for item, value in table.items() if item != "type"} if isinstance(table, dict) else {}
    return _build(kinds[name], arguments, key, {item: partial(from_table, known) for item, known in ARGUMENTS.items()})


def _list_of(kind: type) -> Callable[[Any, str], list[Any]]:
    def build(tables: Any, key: str) -> list[Any]:
        return [_build(kind, table, f"{key}[{i}]") for i, table in enumerate(_validated(list[Table], tables, key))]

    return build


def _build(
    kind: type[Built], table: Any, key: str, nested: Mapping[str, Callable[[Any, str], Any]] | None = None
) -> Built:
    """One of the public dataclasses, from a table whose keys are its arguments. So files and scripts say the same."""
    fields = {item.name: item for item in dataclasses.fields(typing.cast(Any, kind))}
    arguments = {}
    for name, value in _validated(Table, table, key).items():
        if name not in fields:
            raise FormatError(f"{key}.{name} is not a known key. {suggest(name, fields)}")
        if nested and name in nested:
            arguments[name] = nested[name](value, f"{key}.{name}")
        else:
            if kind is Objective and isinstance(value, dict) and name not in _FILE_TYPES:
                arguments[name] = _validated(dict[str, float], value, f"{key}.{name}")
                continue
            hint = _FILE_TYPES.get(name) or typing.get_type_hints(kind)[name]
            arguments[name] = _validated(
                Numbers if hint in (ArrayLike, ArrayLike | None) else hint, value, f"{key}.{name}"
            )
    for name, item in fields.items():
        if name not in arguments and item.default is dataclasses.MISSING:
            raise FormatError(f"{key}.{name} is missing. Add it.")
    with _blamed_on(key):
        return kind(**arguments)


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint)


def _validated(hint: Any, value: Any, key: str) -> Any:
    try:
        return _adapter(hint).validate_python(value, strict=True)
    except ValidationError as cause:
        raise FormatError(f"{key} is {value!r:.60}. {cause.errors()[0]['msg']}.") from None


def _section(kind: type[_Section], table: Table, key: str) -> Any:
    try:
        return kind.model_validate(table)
    except ValidationError as cause:
        error = min(cause.errors(), key=lambda error: error["type"] != "extra_forbidden")
        name = str(error["loc"][0])
        advice = {
            "extra_forbidden": f"is not a known key. {suggest(name, kind.model_fields)}",
            "missing": "is missing. Add it.",
        }.get(error["type"], f"is {table.get(name)!r:.60}. {error['msg']}.")
        raise FormatError(f"{key}.{name} {advice}".lstrip(".")) from None


@contextmanager
def _blamed_on(key: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except IdcontrolError as cause:
        raise (LimitError if isinstance(cause, LimitError) else FormatError)(f"{key}: {cause}") from None
