"""Units as loggers write them."""

from __future__ import annotations

import math
import re

from idcontrol.data.durations import SECONDS

TIME_UNITS = {"s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "d|days?"}
_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_COUNTS = {"": 1.0, "K": 1e3, "Mil": 1e6, "Bil": 1e9}  # as Grafana shortens a number without a unit


def time_unit(word: str) -> str | None:
    """The unit of `Data.time_unit` that a word spells, if any."""
    return next((unit for unit, words in TIME_UNITS.items() if re.fullmatch(words, word)), None)


def size(unit: str, base: str) -> float:
    """How many of `base` make one `unit`, such as 1000 for kW and W. It is NaN if they measure different things."""
    if not base:
        return _COUNTS.get(unit, math.nan)
    if (own := time_unit(unit)) and (other := time_unit(base)):
        return SECONDS[own] / SECONDS[other]
    return _PREFIXES.get(unit.removesuffix(base), math.nan) if unit.endswith(base) else math.nan
