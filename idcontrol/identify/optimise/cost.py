"""What the optimiser needs of any cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.optimise.constraints import Constraints
from idcontrol.models.tapped import AffineForm


@dataclass(frozen=True, eq=False)
class Value:
    """The cost at some values of the unknowns."""

    unknowns: Array
    cost: float
    unit: float
    """The change in cost that corresponds to one unit of log-likelihood."""


At = TypeVar("At", bound=Value)


class Cost(ABC, Generic[At]):
    """A function of unknowns within limits, with its gradient and a Gauss-Newton matrix."""

    def __init__(self, lower: Array, upper: Array, positive: Array) -> None:
        self.lower, self.upper, self.positive = lower, upper, positive
        self.held = np.zeros(len(lower), dtype=bool)
        """Unknowns that this cost is not to determine."""
        self.strides = np.full(len(lower), np.inf)
        """How far each unknown may move in one step."""
        self.stable_form: AffineForm | None = None
        """The form whose predictor must stay stable. A Kalman filter needs no such care."""
        self.constraints: Constraints | None = None
        self.resolution = 1e-9
        """The relative curvature below which a direction is rounding. It is less for exact derivatives."""
        self.overlap = 1.0
        """How many times an error repeats in the cost, which scales the penalty on slow poles."""

    @abstractmethod
    def at(self, unknowns: Array) -> At | None:
        """None where the model does not exist."""

    @abstractmethod
    def linearize(self, point: At) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton matrix."""

    def stability_limits(self, point: At) -> tuple[Array, Array]:
        """Rows and room such that rows @ step <= room keeps the slow predictor poles inside, to first order."""
        return np.empty((0, len(point.unknowns))), np.empty(0)
