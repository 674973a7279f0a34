"""A plant behind an OPC UA server, through asyncua."""

from __future__ import annotations

import math
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ConfigDict, PositiveFloat, ValidationError

from idcontrol._files import PathLike, check_version, read_text
from idcontrol.errors import ArgumentError, FormatError

FORMAT_VERSION = 1
_HEARTBEATS = 2**15  # the count starts again here, so that it fits a PLC's shortest integer


class _Tags(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    format_version: int
    endpoint: str
    timeout: PositiveFloat = 2.0
    security: str | None = None
    user: str | None = None
    password_variable: str | None = None
    enabled: str | None = None
    heartbeat: str | None = None
    outputs: dict[str, str]
    inputs: dict[str, str]
    readback: dict[str, str] = {}
    disturbances: dict[str, str] = {}
    setpoints: dict[str, str] = {}


class OPCUA:
    """The tags that a TOML file names, as a plant for `run`. It connects when it is read, and again after a failure.

    Only a value whose status is Good counts. Values are written in the tag's own type and with no timestamp, which
    some PLCs refuse. It needs the ``opcua`` extra.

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

    def __init__(self, path: PathLike) -> None:
        try:
            from asyncua import ua
        except ImportError:
            raise ArgumentError("OPC UA needs asyncua. Install idcontrol with its opcua extra.") from None
        try:
            content = tomllib.loads(read_text(path, "tag"))
            check_version(path, content.get("format_version"), FORMAT_VERSION)
            self._tags = tags = _Tags.model_validate(content)
        except (tomllib.TOMLDecodeError, RecursionError) as cause:
            raise FormatError(f"{path} is not valid TOML: {cause}.") from None
        except ValidationError as cause:
            error = cause.errors()[0]
            raise FormatError(f"{path}: {'.'.join(map(str, error['loc']))}: {error['msg']}.") from None
        if tags.password_variable and tags.password_variable not in os.environ:
            raise ArgumentError(f"{path} takes the password from {tags.password_variable}. Set that variable.")
        self._read = tags.outputs | tags.disturbances | tags.inputs | tags.readback
        self._read |= {f"{name} setpoint": node for name, node in tags.setpoints.items()}
        self._read |= {"enabled": tags.enabled} if tags.enabled else {}
        for node in (*self._read.values(), *tags.inputs.values(), *filter(None, [tags.heartbeat])):
            try:
                ua.NodeId.from_string(node)
            except ua.UaError:
                raise FormatError(f"{path}: {node!r} is no node id. Write one such as 'ns=2;s=TT101'.") from None
        self._client: Any = None
        self._types: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"OPCUA({self._tags.endpoint}, {len(self._read)} tags)"

    def __enter__(self) -> OPCUA:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(self) -> dict[str, float]:
        """By name, with NaN for a value that is not good. A switch that is not good is off."""
        try:
            client = self._connected()
            found = client.read_attributes([client.get_node(node) for node in self._read.values()])
        except Exception:
            self.close()
            raise
        values = {name: _number(item) for name, item in zip(self._read, found, strict=True)}
        return values | ({"enabled": values["enabled"] > 0} if "enabled" in values else {})

    def write(self, inputs: Mapping[str, float]) -> None:
        """All in one request. It raises if the server refuses any."""
        if unknown := [name for name in inputs if name not in self._tags.inputs]:
            raise ArgumentError(f"The tag file's inputs lack {unknown}. Add them.")
        self._write({self._tags.inputs[name]: value for name, value in inputs.items()})

    def heartbeat(self, count: int) -> None:
        """Write a count for the PLC's watchdog, or toggle a Boolean tag."""
        if self._tags.heartbeat:
            self._write({self._tags.heartbeat: count % _HEARTBEATS})

    def close(self) -> None:
        """Disconnect."""
        client, self._client = self._client, None
        with suppress(Exception):  # the connection may be gone already
            client.disconnect()

    def _connected(self) -> Any:
        from asyncua.sync import Client

        if self._client is None:
            tags = self._tags
            self._client = client = Client(tags.endpoint, tags.timeout, sync_wrapper_timeout=2 * tags.timeout)
            if tags.security:
                client.set_security_string(tags.security)
            if tags.user:
                client.set_user(tags.user)
                client.set_password(os.environ.get(tags.password_variable or "", ""))
            client.connect()
            written = [*tags.inputs.values(), *filter(None, [tags.heartbeat])]
            self._types = {node: client.get_node(node).read_data_type_as_variant_type() for node in written}
        return self._client

    def _write(self, values: Mapping[str, float]) -> None:
        from asyncua import ua

        if self._client is None:  # connecting now would make the value stale
            raise ConnectionError("There is no connection to the server.")
        typed = []
        for node, value in values.items():
            kind = self._types[node]
            number = value if kind in (ua.VariantType.Float, ua.VariantType.Double) else round(value)
            typed.append(ua.DataValue(ua.Variant(bool(number % 2) if kind == ua.VariantType.Boolean else number, kind)))
        self._client.write_values([self._client.get_node(node) for node in values], typed)


def _number(item: Any) -> float:
    """asyncua's own `read_values` passes an Uncertain value as a good one."""
    good = item.StatusCode is None or item.StatusCode.value >> 30 == 0
    value = item.Value.Value if good and item.Value is not None else None
    return float(value) if isinstance(value, int | float) else math.nan
