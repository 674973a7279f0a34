"""The numbers that loggers and historians store for a failed reading."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array

CODES = np.array([888.8, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 32768, 65535, 99999, 999999, 9999999])
"""With either sign."""

CODE_ROUNDING = 1e-7
"""The relative error of a code that was stored in single precision."""

_NO_MEASUREMENT = 1e19  # nothing measured is so large, whichever number the logger chose


def is_code(values: Array | float) -> Array:
    """Which values are such a number. A signal that passes through one anyway has no fault."""
    sizes = np.abs(values)
    return (np.abs(np.subtract.outer(sizes, CODES)) <= CODE_ROUNDING * CODES).any(axis=-1) | (sizes > _NO_MEASUREMENT)
