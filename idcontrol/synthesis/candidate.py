"""The candidates that `design` and `compare` choose among."""

from __future__ import annotations

from dataclasses import dataclass, field

from idcontrol._checks import positive
from idcontrol.errors import ArgumentError
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.recursive.adaptation import Adaptation
from idcontrol.identify.structures.base import Method, Structure


@dataclass(frozen=True)
class Candidate:
    """One way to get a model, and the tuning of its controller.

    Parameters
    ----------
    name : str
    structure
        A structure, a direct estimator, or a `Recursive` estimator whose final estimate is used.
    criterion : optional
        As for `fit`.
    detune : float
    adaptive : Adaptation, optional
        Go on identifying in the loop.
    regularise : bool
        As for `fit`.
    offset_free : bool or float, optional
        As for `MPC`, in the place of the scenario's setting. `design` always removes offsets.

    Examples
    --------
    >>> idc.Candidate("matched", idc.ARX(2, 2), idc.matched(objective), detune=2).criterion.horizon
    15
    """

    name: str
    structure: Method
    criterion: Criterion | None = None
    detune: float = field(default=1.0, kw_only=True)
    adaptive: Adaptation | None = field(default=None, kw_only=True)
    regularise: bool = field(default=True, kw_only=True)
    offset_free: bool | float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        positive("detune", self.detune)
        if not isinstance(self.name, str) or not isinstance(self.structure, Method):
            raise ArgumentError("A Candidate takes a name, then a structure such as ARX(2, 2), then a criterion.")
        if self.criterion is not None and not (
            isinstance(self.criterion, Criterion) and isinstance(self.structure, Structure)
        ):
            raise ArgumentError(f"Candidate {self.name!r}: {self.structure} cannot be fitted under {self.criterion!r}.")
        if self.adaptive is not None:
            self.adaptive.estimator(self.structure)
