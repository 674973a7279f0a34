"""TOML files that users write, with errors that name the key."""

from __future__ import annotations

import json
import re
import tomllib
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from idcontrol._files import PathLike, check_version, read_text
from idcontrol.errors import FormatError, suggest


class Table(BaseModel):
    """A table that takes no unknown key and converts no value."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


Checked = TypeVar("Checked", bound=BaseModel)


def read_toml(path: PathLike, kind: str, newest: int, assumed: int | None = None) -> dict[str, Any]:
    """Return a file's content without its format version, which may be absent if one is `assumed`."""
    try:
        content = tomllib.loads(read_text(path, kind))
    except (tomllib.TOMLDecodeError, RecursionError) as cause:
        raise FormatError(f"{path} is not valid TOML: {cause}.") from None
    check_version(path, content.pop("format_version", assumed), newest)
    return content


def validated(kind: type[Checked], table: Any, path: PathLike, *keys: str) -> Checked:
    """Return the table at these keys of a file. No message shows the value, since that may hold a password."""
    try:
        return kind.model_validate(table)
    except ValidationError as cause:
        error = min(cause.errors(), key=lambda error: error["type"] != "extra_forbidden")
    within: Any = table
    place = list(keys)
    for key in error["loc"]:  # which goes on with the alternatives of a type
        if isinstance(within, dict) and (key in within or error["type"] == "missing"):
            place, within = [*place, str(key)], within.get(key)
    advice = {
        "extra_forbidden": f"is not a known key. {suggest(place[-1] if place else '', kind.model_fields)}",
        "missing": "is missing. Add it.",
        "value_error": f"is wrong: {error.get('ctx', {}).get('error')}",
    }.get(error["type"], f"is wrong. {error['msg']}.")
    raise FormatError(f"{path}: {dotted(*place)} {advice}")


def dotted(*keys: str) -> str:
    """Return a key as a file spells it."""
    return ".".join(key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else spelt(key) for key in keys)


def spelt(value: Any) -> str:
    """Return text, a number, a flag or a list of them as a file spells it."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
