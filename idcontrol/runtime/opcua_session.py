"""One connection to an OPC UA server: the login, the check of the tags, and requests within the server's limits."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509
from numpy.typing import ArrayLike

from idcontrol.errors import ArgumentError
from idcontrol.mpc.problem.schedule import held
from idcontrol.runtime.tags import Tags

Item = TypeVar("Item")
Result = TypeVar("Result")

_CODES, _IDS = ua.StatusCodes, ua.ObjectIds
_WRONG_TAG = {
    *(_CODES.BadNodeIdUnknown, _CODES.BadNodeIdInvalid, _CODES.BadAttributeIdInvalid),
    *(_CODES.BadNotReadable, _CODES.BadUserAccessDenied),
}
_WRONG_LOGIN = {_CODES.BadUserAccessDenied, _CODES.BadIdentityTokenInvalid, _CODES.BadIdentityTokenRejected}
_WHOLE = {"i=27": ua.VariantType.Int32, "i=28": ua.VariantType.UInt32}  # for the abstract Integer and UInteger

NUMPY_TYPES = {
    ua.VariantType[name]: kind
    for name, kind in {
        "Boolean": "bool",
        "SByte": "int8",
        "Byte": "uint8",
        "Float": "float32",
        "Double": "float64",
        **{f"{sign}Int{bits}": f"{sign.lower()}int{bits}" for sign in ("", "U") for bits in (16, 32, 64)},
    }.items()
}


class TagError(ArgumentError):
    """A tag does not exist on the server, or cannot serve."""


class LoginError(ArgumentError):
    """A login has been rejected, or would give the password away. It must not be tried again."""


class Session(Client):
    def __init__(self, tags: Tags) -> None:
        super().__init__(tags.endpoint, tags.timeout, watchdog_intervall=tags.timeout)
        self._tags, self._most_read, self._most_written = tags, 0, 0
        self._ids: dict[str, ua.NodeId] = {}
        self.types: dict[str, ua.VariantType] = {}
        """Of the nodes that are written."""
        self._lengths: dict[str, int] = {}
        """Of those that show a plan and hold an array."""

    async def open(self) -> None:
        """Connect, and check every tag."""
        tags = self._tags
        if tags.security:
            await self._secure(tags.security)
        if tags.user:
            self.set_user(tags.user)
            self.set_password(tags.password)
        await self.connect()
        limits = "Server_ServerCapabilities_OperationLimits_MaxNodesPer"
        self._most_read, self._most_written = [
            _value((await self.uaclient.read_attributes([node], ua.AttributeIds.Value))[0]) or 0
            for node in (ua.NodeId(getattr(_IDS, limits + service)) for service in ("Read", "Write"))
        ]
        namespaces = await self.get_namespace_array()
        self._ids = {node: _resolved(node, namespaces) for node in (*tags.read.values(), *tags.written)}
        for (name, node), item in zip(tags.read.items(), await self.values(list(tags.read.values())), strict=True):
            _check_status(node, item)
            if is_good(item) and not _numeric(_value(item), name not in (*tags.outputs, *tags.inputs)):
                raise TagError(
                    f"The tag {node!r} of {name!r} holds {_value(item)!r:.40}. Name one that holds a number."
                )
        for node, item in zip(tags.written, await self.values(tags.written, ua.AttributeIds.DataType), strict=True):
            _check_status(node, item)
            self.types[node] = await self._type_to_write(node, _value(item))
        shown = list(tags.published.values())
        for node, item in zip(shown, await self.values(shown), strict=True):
            if isinstance(_value(item), list):
                self._lengths[node] = len(_value(item))

    async def values(self, nodes: Sequence[str], part: ua.AttributeIds = ua.AttributeIds.Value) -> list[ua.DataValue]:
        """Read one attribute of each node."""
        ids = [self._ids[node] for node in nodes]
        return await _in_batches(ids, self._most_read, lambda some: self.uaclient.read_attributes(some, part))

    async def store(self, values: Mapping[str, ArrayLike]) -> list[ua.StatusCode]:
        """Write each node in its own type and with no timestamp, and return each one's result."""
        items = [(self._ids[node], ua.DataValue(self._variant(node, value))) for node, value in values.items()]
        return await _in_batches(
            items,
            self._most_written,
            lambda some: self.uaclient.write_attributes([node for node, _ in some], [value for _, value in some]),
        )

    def _variant(self, node: str, value: ArrayLike) -> ua.Variant:
        """An array keeps its length, as a PLC's must, unless it is empty."""
        kind, rows, length = self.types[node], np.atleast_1d(value), self._lengths.get(node)
        if length is None:
            return ua.Variant(_typed(rows[0], kind), kind)
        return ua.Variant([_typed(item, kind) for item in held(rows, 0, length or len(rows))], kind)

    async def activate_session(
        self, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> ua.ActivateSessionResult:
        """Only now has the server said how it wants the password, so this is where to stop a plain one."""
        policy = (
            self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri or security_policies.SecurityPolicyNone.URI
        )
        encrypted = self.security_policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
        encrypted |= policy != security_policies.SecurityPolicyNone.URI
        if password and not (encrypted or self._tags.allow_plain_password):
            raise LoginError(
                f"{self._tags.server} would get the password in plain text, so it was not sent. Give `security` with "
                "SignAndEncrypt in the file, or `allow_plain_password = true` on a network that you trust."
            )
        try:
            return await super().activate_session(username, password, certificate)
        except ua.UaStatusCodeError as cause:
            if cause.code not in _WRONG_LOGIN:
                raise
            raise LoginError(
                f"{self._tags.server} rejected the login of {username or 'an anonymous user'} "
                f"({ua.StatusCode(cause.code).name}). Check `user` and the password, and start again."
            ) from None

    async def _secure(self, security: str) -> None:
        """A server refuses a client whose application URI is not that in its certificate."""
        try:
            certificate = await uacrypto.load_certificate(self._tags.certificate or "")
            for extension in certificate.extensions:
                if isinstance(extension.value, x509.SubjectAlternativeName):
                    uris = extension.value.get_values_for_type(x509.UniformResourceIdentifier)
                    self.application_uri = next(iter(uris), self.application_uri)
            await self.set_security_string(security)
        except (ValueError, TypeError, AttributeError) as cause:
            raise LoginError(self._tags.without_secrets(f"The file's security cannot be used: {cause}")) from None

    async def _type_to_write(self, node: str, data_type: ua.NodeId) -> ua.VariantType:
        """An abstract type takes any of its kind, so the most exact is chosen."""
        kind = await self.get_node(self._ids[node]).read_data_type_as_variant_type()
        if kind == ua.VariantType.Variant:
            kind = _WHOLE.get(data_type.to_string(), ua.VariantType.Double)
        if kind not in NUMPY_TYPES:
            raise TagError(f"The tag {node!r} has the type {kind.name}. Name one that holds a number.")
        return kind


def is_good(item: ua.DataValue) -> bool:
    """asyncua's own `read_values` passes an Uncertain value as a good one."""
    return item.StatusCode is None or item.StatusCode.value >> 30 == 0


def number(item: ua.DataValue) -> float | list[float]:
    """Return the value if it is a good number or an array of them, or else NaN."""
    value = _value(item)
    if not is_good(item) or value is None or not _numeric(value, True):
        return float("nan")
    return [float(part) for part in value] if isinstance(value, list) else float(value)


def _numeric(value: Any, rows: bool) -> bool:
    """Whether a value is a number or absent, or with `rows` an array of numbers."""
    if rows and isinstance(value, list):
        return all(isinstance(part, int | float) for part in value)
    return isinstance(value, int | float | None)


def _value(item: ua.DataValue) -> Any:
    return None if item.Value is None else item.Value.Value


def _typed(value: float, kind: ua.VariantType) -> float | int | bool:
    """A type of whole numbers has no NaN, and takes 0 for it."""
    if kind in (ua.VariantType.Float, ua.VariantType.Double):
        return float(value)
    if kind == ua.VariantType.Boolean:
        return bool(round(np.nan_to_num(value)))
    span = np.iinfo(NUMPY_TYPES[kind])
    return min(max(round(np.nan_to_num(value)), span.min), span.max)


def _resolved(node: str, namespaces: list[str]) -> ua.NodeId:
    """A namespace's index may change with each start of the server, while its URI stays."""
    parsed = ua.NodeId.from_string(node)
    if not (uri := getattr(parsed, "NamespaceUri", None)):
        return parsed
    if uri not in namespaces:
        raise TagError(f"The server has no namespace {uri!r} for the tag {node!r}. It has {namespaces}.")
    return ua.NodeId(parsed.Identifier, ua.Int16(namespaces.index(uri)), parsed.NodeIdType)


def _check_status(node: str, item: ua.DataValue) -> None:
    if item.StatusCode is not None and item.StatusCode.value & 0xFFFF0000 in _WRONG_TAG:
        raise TagError(f"The server cannot give the tag {node!r} ({item.StatusCode.name}). Correct the file.")


async def _in_batches(
    items: list[Item], most: int, request: Callable[[list[Item]], Awaitable[list[Result]]]
) -> list[Result]:
    """Send no more items in a request than the `most` that the server takes, if it has a limit."""
    size = most or len(items) or 1
    return [result for start in range(0, len(items), size) for result in await request(items[start : start + size])]
