"""The OPC UA server and the tags that an application names."""

from __future__ import annotations

import os
from pathlib import Path
from urllib.parse import unquote, urlsplit

from idcontrol._toml import dotted
from idcontrol.errors import ArgumentError, FormatError
from idcontrol.runtime.in_service import key
from idcontrol.runtime.intake import SWITCH
from idcontrol.synthesis.application import Application
from idcontrol.synthesis.application_file import Input, Output, Server

_PUBLISHED = ("predicted", "target", "active")


class Tags(Server):
    """Nodes by name: those of a reading, those that take the inputs, and those that show the plan."""

    read: dict[str, str]
    inputs: dict[str, str]
    published: dict[str, str]
    outputs: list[str]

    @property
    def written(self) -> list[str]:
        return [*self.inputs.values(), *filter(None, [self.heartbeat]), *self.published.values()]

    @property
    def password(self) -> str:
        return os.environ.get(self.password_variable or "", "")

    @property
    def certificate(self) -> Path | None:
        """The client's own."""
        return Path(self.security.split(",")[2]) if self.security else None

    @property
    def server(self) -> str:
        """The endpoint without any user or password."""
        parts = urlsplit(self.endpoint)
        return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()

    def without_secrets(self, text: str) -> str:
        """Return a library's message with stars for the passwords of the user, the endpoint and the private key."""
        in_the_endpoint = urlsplit(self.endpoint).password or ""
        of_the_key = (self.security or "").partition("::")[2].partition(",")[0]
        for secret in filter(None, [self.password, in_the_endpoint, unquote(in_the_endpoint), of_the_key]):
            text = text.replace(secret, "***")
        return text


def tags_of(application: Application) -> Tags:
    """Collect an application's tags, and check all that needs no server."""
    path, server = application.path, application.opcua
    if server is None:
        raise FormatError(f"{path}: opcua.endpoint is missing. Add it, and a tags.value for each signal.")
    read, published = {SWITCH: server.enabled} if server.enabled else {}, dict[str, str]()
    for what in (what for what in ("enabled", "heartbeat") if getattr(server, what)):
        _check_node(getattr(server, what), f"{path}: opcua.{what}")
    for name, signal in application.signals.items():
        if "value" not in signal.tags:
            raise FormatError(f"{path}: {dotted('signals', name, 'tags', 'value')} is missing. Add it.")
        for what, node in signal.tags.items():
            _check_node(node, place := f"{path}: {dotted('signals', name, 'tags', what)}")
            if what not in ("value", "readback"):
                if key(name, what) in application.signals:
                    raise FormatError(f"{place} would pass for the signal {key(name, what)!r}. Rename that signal.")
                (published if what in _PUBLISHED else read)[key(name, what)] = node
        read[name] = signal.tags.get("readback", signal.tags["value"])
    inputs = {name: signal.tags["value"] for name, signal in application.having(Input).items()}
    tags = Tags(
        **server.model_dump(), read=read, inputs=inputs, published=published, outputs=[*application.having(Output)]
    )
    if tags.password_variable and tags.password_variable not in os.environ:
        raise ArgumentError(f"{path} takes the password from {tags.password_variable}. Set that variable.")
    for node in (node for node in tags.written if tags.written.count(node) > 1):
        raise FormatError(f"{path}: {node!r} would be written twice. Give all that is written a tag of its own.")
    for name, node in read.items():
        if node in tags.written and node not in inputs.values():
            raise FormatError(f"{path}: {node!r} is read for {name!r}, and would be overwritten. Use another tag.")
    if tags.security:
        parts = tags.security.split(",")
        if len(parts) < 4:
            raise FormatError(f"{path}: security must be 'Policy,Mode,certificate,private key'.")
        for file in (parts[2], parts[3].partition("::")[0], *parts[4:5]):
            if not Path(file).is_file():
                raise FormatError(tags.without_secrets(f"{path}: security names {file}, which is no file."))
    return tags


def _check_node(node: str, place: str) -> None:
    from asyncua import ua

    try:
        ua.NodeId.from_string(node)
    except ua.UaError:
        raise FormatError(f"{place}: {node!r} is no node id. Write one such as 'ns=2;s=TT101'.") from None
