"""The exceptions and warnings of idcontrol."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable


class IdcontrolError(Exception):
    """Base of every error that idcontrol raises on purpose."""


class ArgumentError(IdcontrolError, ValueError):
    """An argument has an impossible value, shape or combination."""


class DataError(IdcontrolError, ValueError):
    """A record cannot be read, or cannot support what was asked of it."""


class FormatError(IdcontrolError, ValueError):
    """A scenario, model or result file is missing, damaged, invalid or from a newer release."""


class LimitError(IdcontrolError, ValueError):
    """A request is beyond one of the stated size limits."""


class FitError(IdcontrolError):
    """No model could be fitted."""


class IdcontrolWarning(UserWarning):
    """A doubt about a record, a fit or a controller."""


class FaultWarning(IdcontrolWarning):
    """A record has faults, which were left in place."""


class WindUpWarning(IdcontrolWarning):
    """A recursive estimator forgets less than asked, since its signals are quiet."""


def warn(message: str, category: type[IdcontrolWarning] = IdcontrolWarning) -> None:
    """Issue a warning that points at the caller's line outside this package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to a wrong one."""
    by_folded = {option.casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=3, cutoff=0.5)
    if near:
        return "Did you mean " + " or ".join(repr(by_folded[option]) for option in near) + "?"
    if not by_folded:
        return "There are none to choose from."
    options = [repr(option) for option in by_folded.values()]
    return "Choose from " + ", ".join(options[:20]) + (", ..." if len(options) > 20 else ".")
