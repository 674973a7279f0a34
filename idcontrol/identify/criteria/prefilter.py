"""The filter that weighs prediction errors by frequency."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array, finite
from idcontrol.errors import ArgumentError
from idcontrol.models.filtering import apply_filter


class Prefilter(NamedTuple):
    """Polynomials in 1/q. It acts along the second axis, which is time, and starts from rest."""

    numerator: Array
    denominator: Array

    @classmethod
    def of(cls, given: object) -> Prefilter:
        """From the pair that the user gave."""
        if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
            raise ArgumentError("prefilter must be the pair (numerator, denominator), such as ([0.2], [1, -0.8]).")
        numerator, denominator = (np.atleast_1d(finite("prefilter", part)) for part in given)
        if numerator.ndim > 1 or denominator.ndim > 1 or not numerator.any() or not denominator[:1].any():
            raise ArgumentError("prefilter needs two lists of numbers, and a denominator that does not start at 0.")
        if np.abs(np.roots(denominator)).max(initial=0.0) >= 1:
            raise ArgumentError("The prefilter is unstable. Keep its poles inside the unit circle, or lower its order.")
        return cls(numerator, denominator)

    def forwards(self, signals: Array) -> Array:
        """The filtered signals."""
        return np.ascontiguousarray(apply_filter(self.numerator, self.denominator, signals, axis=1))

    def backwards(self, signals: Array) -> Array:
        """The transposed operation, which turns derivatives by filtered errors into those by the errors."""
        return np.ascontiguousarray(self.forwards(signals[:, ::-1])[:, ::-1])
