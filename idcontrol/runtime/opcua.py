"""A plant behind an OPC UA server, through asyncua."""

from __future__ import annotations

import datetime
import importlib.util
import math
import time
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._files import PathLike
from idcontrol.errors import ArgumentError, IdcontrolError
from idcontrol.runtime.actuators import WriteRefused
from idcontrol.runtime.tags import tags_of
from idcontrol.synthesis.application import Application, read_application

if TYPE_CHECKING:
    from idcontrol.runtime.opcua_session import Session

Result = TypeVar("Result")

_HEARTBEATS = 2**15  # the count starts again here at the latest, so that it fits a PLC's usual integer
# A source timestamp tells the last change, so a sound value at rest can be old. These are the seconds and the periods.
_USUAL_AGE, _PERIODS = 3600.0, 4


class OPCUA:
    """The tags that an application file or a tag file names, as a plant for `run`.

    It connects when it is read, and again after a failure. The first connection checks every tag. Only a value whose
    status is Good counts, and of an output only a recent one. Values are written in the tag's own type and with no
    timestamp, which some PLCs refuse. It needs the ``opcua`` extra.

    Attributes
    ----------
    input_types : dict
        The numpy type of each input's tag, once it has connected.

    Examples
    --------
    >>> text = '''format_version = 1
    ... endpoint = "opc.tcp://localhost:4840"
    ... outputs = { y1 = "ns=2;s=TT101" }
    ... inputs = { u1 = "ns=2;s=FV101" }'''
    >>> _ = open("tags.toml", "w").write(text)
    >>> idc.OPCUA("tags.toml")
    OPCUA(opc.tcp://localhost:4840, 2 tags)
    """

    def __init__(self, path: PathLike | Application) -> None:
        if importlib.util.find_spec("asyncua") is None:
            raise ArgumentError("OPC UA needs asyncua. Install idcontrol with its opcua extra.")
        self._application = read_application(path)
        self._tags = tags = tags_of(self._application)
        self._address = tags.server, sorted(tags.inputs.items()), sorted(tags.read[name] for name in tags.outputs)
        """What tells this plant from others."""
        self._max_age, self._checked = self._tags.max_age or _USUAL_AGE, False
        self.input_types: dict[str, np.dtype] = {}
        self._session: Session | None = None
        self._thread: Any = None
        self._rejection: IdcontrolError | None = None
        self._changes: dict[str, tuple[datetime.datetime, float]] = {}
        """For each output, its last source timestamp, and when that was new by this machine's monotonic clock."""

    def __repr__(self) -> str:
        return f"OPCUA({self._tags.server}, {len(self._tags.read)} tags)"

    def __enter__(self) -> OPCUA:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(self) -> dict[str, float | list[float]]:
        """By name, with NaN for a value that is not good, and a list for a tag that holds an array."""
        from idcontrol.runtime.opcua_session import number

        session, nodes = self._session or self._connect(), self._tags.read
        found = dict(zip(nodes, self._wait(session.values(list(nodes.values()))), strict=True))
        values = {name: number(item) for name, item in found.items()}
        for name in self._tags.outputs:
            if self._age(name, found[name].SourceTimestamp) > self._max_age:
                values[name] = math.nan
        return values

    def write(self, inputs: Mapping[str, float]) -> None:
        """Write the inputs. If the server refuses some, the error names them, and the others have been written."""
        self._expect(list(inputs))
        results = self._store({self._tags.inputs[name]: value for name, value in inputs.items()})
        if refused := {name: result.name for name, result in zip(inputs, results, strict=True) if not result.is_good()}:
            raise WriteRefused(refused)

    def heartbeat(self, count: int) -> None:
        """Write a count for the PLC's watchdog, or toggle a Boolean tag."""
        if node := self._tags.heartbeat:
            kind = self._type_of(node)
            counts = 2 if kind.kind == "b" else _HEARTBEATS if kind.kind == "f" else np.iinfo(kind).max + 1
            if not (result := self._store({node: count % min(counts, _HEARTBEATS)})[0]).is_good():
                raise ConnectionError(f"The server refused the heartbeat's tag {node!r} ({result.name}).")

    def publish_plan(self, values: Mapping[str, ArrayLike]) -> None:
        """Write those of the values that have tags. A tag that holds no array takes the first row."""
        nodes = {node: values[name] for name, node in self._tags.published.items() if name in values}
        results = self._store(nodes) if nodes else []
        if refused := [node for node, result in zip(nodes, results, strict=True) if not result.is_good()]:
            raise ConnectionError(f"The server refused the tags {refused}.")

    def close(self) -> None:
        """Disconnect."""
        session, thread, self._session, self._thread = self._session, self._thread, None, None
        if session is not None:
            with suppress(Exception):  # the connection may be gone already
                thread.post(session.disconnect())
            thread.stop()

    def _expect(self, inputs: Sequence[str], period: float = 0.0) -> None:
        """Check that these inputs have tags, and allow for values that are as old as a few periods."""
        if unknown := [name for name in inputs if name not in self._tags.inputs]:
            raise ArgumentError(f"{self._application.path} has no tags for the inputs {unknown}. Add them.")
        self._max_age = self._tags.max_age or max(self._max_age, _PERIODS * period)

    def _connect(self) -> Session:
        from asyncua.sync import ThreadLoop

        from idcontrol.runtime.opcua_session import LoginError, Session, TagError

        if self._rejection:  # another try could lock the account
            raise self._rejection
        self._session, self._thread = (session := Session(self._tags)), ThreadLoop(None)
        self._thread.daemon = True
        self._thread.start()
        try:
            self._wait(session.open())
        except LoginError as cause:
            self._rejection = cause
            raise
        except TagError as cause:
            if self._checked:  # a server that has restarted may still be building its address space
                raise ConnectionError(str(cause)) from None
            raise
        self._checked = True
        self.input_types = {name: self._type_of(node) for name, node in self._tags.inputs.items()}
        return session

    def _type_of(self, node: str) -> np.dtype:
        from idcontrol.runtime.opcua_session import NUMPY_TYPES

        return np.dtype(NUMPY_TYPES[self._connected.types[node]])

    @property
    def _connected(self) -> Session:
        if self._session is None:  # connecting now would make the value to be written stale
            raise ConnectionError("There is no connection to the server.")
        return self._session

    def _store(self, values: Mapping[str, ArrayLike]) -> list[Any]:
        return self._wait(self._connected.store(values))

    def _wait(self, request: Coroutine[Any, Any, Result]) -> Result:
        """Return a request's result. After any failure the next reading connects anew."""
        try:
            return self._thread.post(request)
        except Exception as cause:
            self.close()
            if isinstance(cause, IdcontrolError):
                raise
            raise ConnectionError(self._tags.without_secrets(f"{type(cause).__name__}: {cause}")) from None

    def _age(self, name: str, stamp: datetime.datetime | None) -> float:
        """Return the seconds since a value was new. Once its stamp has changed, the source's clock may be wrong."""
        if stamp is None:
            return 0.0
        now = time.monotonic()
        if name not in self._changes:
            age = datetime.datetime.now(datetime.UTC) - stamp.replace(tzinfo=stamp.tzinfo or datetime.UTC)
            self._changes[name] = stamp, now - max(age.total_seconds(), 0.0)
        elif stamp != self._changes[name][0]:
            self._changes[name] = stamp, now
        return now - self._changes[name][1]
