"""An application file: all that an engineer states of a unit, with a table for each signal."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from idcontrol._files import PathLike
from idcontrol._toml import dotted, read_toml, validated
from idcontrol.data.readers.table import matches
from idcontrol.data.record import Data
from idcontrol.data.several_tests import joined
from idcontrol.errors import ArgumentError, FormatError, suggest, warn
from idcontrol.identify.records.statements import Known, Statements, as_statements, from_table
from idcontrol.mpc.estimation.readings import without_bad_values
from idcontrol.mpc.problem.objective import Objective
from idcontrol.synthesis.application_file import (
    IGNORED,
    ROLES,
    Controller,
    Disturbance,
    Document,
    Input,
    Output,
    Record,
    Server,
    Signal,
    TagFile,
)

FORMAT_VERSION = 1
Kind = TypeVar("Kind", bound=Signal)
_UNSTATED = {"soft_weight": Objective.soft_weight, "target_weight": 0.0}  # for the others None means that


@dataclass(frozen=True)
class Application:
    """The checked content of a file. `signals` leaves out the `ignored` ones."""

    path: PathLike
    name: str
    record: Record
    controller: Controller
    opcua: Server | None
    signals: Mapping[str, Signal]
    ignored: Sequence[str]
    known: Sequence[Known]

    def having(self, role: type[Kind]) -> dict[str, Kind]:
        """Return the signals of one role, in the order of the file."""
        return {name: signal for name, signal in self.signals.items() if isinstance(signal, role)}

    def stated(self, key: str) -> dict[str, Any]:
        """Return the value of a key by the name of each signal that has one."""
        values = {name: getattr(signal, key, None) for name, signal in self.signals.items()}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def names(self) -> tuple[list[str], list[str]]:
        """Those of a record's inputs, with the disturbances last, and of its outputs."""
        return [*self.having(Input), *self.having(Disturbance)], list(self.having(Output))

    @property
    def settings(self) -> dict[str, Any]:
        """The stated settings of the objective. A weight of None is left to the record."""
        settings = self.controller.model_dump(include=set(Controller.OF_THE_OBJECTIVE), exclude_none=True)
        for role in (Input, Output):
            for key, setting in role.SETTINGS.items():
                values = {name: getattr(signal, key) for name, signal in self.having(role).items()}
                if any(value is not None for value in values.values()):
                    unstated = _UNSTATED.get(setting)
                    settings[setting] = {name: unstated if value is None else value for name, value in values.items()}
        settings |= {"u_levels": levels} if (levels := self.stated("levels")) else {}
        outputs = self.having(Output)
        if any(item.follows for item in outputs.values()) or settings.keys() & set(Output.SETTINGS.values()):
            settings["output_weight"] = {name: item.weight if item.follows else 0.0 for name, item in outputs.items()}
        return settings

    def for_design(
        self,
        data: Data | Sequence[Data],
        objective: Objective | Mapping[str, Any] | None,
        measured: Iterable[str | int],
        known: Statements,
    ) -> tuple[list[Data], dict[str, Any], list[str], list[Known]]:
        """Return these arguments of `design` with the file's content added. A given setting wins over the file's."""
        fed = list(self.having(Disturbance))
        if (measured := [measured] if isinstance(measured, str | int) else list(measured)) and measured != fed:
            raise ArgumentError(f"{self.path} gives the roles, with the disturbances {fed}. Leave out measured=.")
        if isinstance(objective, Objective):
            raise ArgumentError(
                f"An Objective would replace all the limits of {self.path}. Give only the settings to change, as a "
                "mapping such as {'horizon': 40}."
            )
        records = [self.arranged(record) for record in joined(data)]
        return records, self.settings | dict(objective or {}), fed, [*self.known, *as_statements(known)]

    def arranged(self, record: Data) -> Data:
        """Return the record of the file's signals in their roles, without the readings that are not valid."""
        columns, (inputs, outputs) = record.input_names + record.output_names, self.names
        places = {name: self._place(name, columns) for name in (*inputs, *outputs)}
        for place, name in enumerate(columns):
            if place not in places.values() and name not in self.ignored:
                warn(f"{self.path} has no table for {name!r}, so that signal is left out.")
        if (record.input_names, record.output_names) != (tuple(inputs), tuple(outputs)):
            values = np.hstack([record.u, record.y])
            u, y = (values[:, [places[name] for name in names]] for names in (inputs, outputs))
            record = record.replace(u=u, y=y, input_names=inputs, output_names=outputs)
        return without_bad_values(record, valid) if (valid := self.stated("valid")) else record

    def _place(self, name: str, columns: Sequence[str]) -> int:
        column = self.signals[name].column
        found = matches(name, columns) or (matches(column, columns) if isinstance(column, str) else [])
        if len(found) != 1:
            raise ArgumentError(
                f"{self.path}: {dotted('signals', name)} is no signal of the record. {suggest(name, columns)}"
            )
        return found[0]


def read_application(source: Application | PathLike) -> Application:
    """Read and check an application file, or a tag file as the application that states nothing else."""
    if isinstance(source, Application):
        return source
    content = read_toml(source, "application", FORMAT_VERSION)
    document = validated(Document, _from_tag_file(content, source) if "endpoint" in content else content, source)
    tables = {name: table for name, table in document.signals.items() if table.get("role") != IGNORED}
    signals = {name: _signal(name, table, source) for name, table in tables.items()}
    application = Application(
        source,
        document.name,
        validated(Record, document.record, source, "record"),
        validated(Controller, document.controller, source, "controller"),
        None if document.opcua is None else validated(Server, document.opcua, source, "opcua"),
        signals,
        [name for name in document.signals if name not in signals],
        (),
    )
    if not application.having(Output):
        raise FormatError(f'{source}: no table under signals has role = "output". Give each signal its role.')
    return replace(application, known=_known(application))


def _signal(name: str, table: dict[str, Any], path: PathLike) -> Signal:
    role = table.get("role")
    if not isinstance(role, str) or role not in ROLES:
        fault = "is missing" if role is None else f"is {role!r:.40}"
        raise FormatError(f"{path}: {dotted('signals', name, 'role')} {fault}. Choose from {[*ROLES, IGNORED]}.")
    signal = validated(ROLES[role], table, path, "signals", name)
    for key in (key for key in signal.tags if key not in signal.TAGS):
        raise FormatError(
            f"{path}: {dotted('signals', name, 'tags', key)} is not a known key. {suggest(key, signal.TAGS)}"
        )
    return signal


def _known(application: Application) -> list[Known]:
    found, inputs = [], application.names[0]
    for output, pairs in application.stated("known").items():
        for source, table in pairs.items():
            place = f"{application.path}: {dotted('signals', output, 'known', source)}"
            if source in inputs:
                found.append(from_table(table, place, output=output, input=source))
            elif source not in application.ignored:
                raise FormatError(f"{place} names no input or disturbance. {suggest(source, inputs)}")
    return found


def _from_tag_file(content: dict[str, Any], path: PathLike) -> dict[str, Any]:
    tags = validated(TagFile, content, path).model_dump()
    signals: dict[str, dict[str, Any]] = {
        name: {"role": role, "tags": {"value": node}} for role in ROLES for name, node in tags[f"{role}s"].items()
    }
    for table, key, owners in (("setpoints", "setpoint", "outputs"), ("readback", "readback", "inputs")):
        for name, node in tags[table].items():
            if name not in tags[owners]:
                raise FormatError(
                    f"{path}: {table} has {name!r}, which is not among the {owners}. {suggest(name, tags[owners])}"
                )
            signals[name]["tags"][key] = node
    return {"opcua": {key: tags[key] for key in Server.model_fields}, "signals": signals}
