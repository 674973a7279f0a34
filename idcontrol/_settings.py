"""A base for frozen dataclasses of settings."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True, repr=False)
class Settings:
    """Prints as the call that makes it, with defaults left out and long values shortened."""

    def __repr__(self) -> str:
        shown = []
        for item in sorted(fields(self), key=lambda item: bool(item.kw_only)):
            value = getattr(self, item.name)
            if not (type(value) is type(item.default) and value == item.default):
                text = getattr(value, "__name__", None) or repr(
                    value.tolist() if isinstance(value, np.ndarray) else value
                )
                shown.append(f"{item.name}={text if len(text) <= 60 else '...'}")
        return f"{type(self).__name__}({', '.join(shown)})"


class Unstated(int):
    """A default that can be told from the same number given by the user."""
