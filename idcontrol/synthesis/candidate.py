"""The candidates that `design` and `compare` choose among."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from idcontrol._checks import positive
from idcontrol.errors import ArgumentError
from idcontrol.identify.by_output import ByOutput
from idcontrol.identify.criteria.definitions import Criterion
from idcontrol.identify.direct.foreign import as_method, function_name, takes_knowledge
from idcontrol.identify.function_criterion import as_criterion
from idcontrol.identify.knowledge.statements import Known, as_statements
from idcontrol.identify.recursive.adaptation import Adaptation
from idcontrol.identify.structures.base import Method, NonlinearStructure, Structure
from idcontrol.models.foreign import is_linear_system
from idcontrol.simulation.controllers import Controller


@dataclass(frozen=True)
class Candidate:
    """One way to get a model and the tuning of its MPC, or one way to get another controller.

    In `compare`, a function that has a parameter called `objective` or `measured` is given the scenario's.

    Parameters
    ----------
    name : str
    structure
        A structure; an estimator, such as `Subspace` or `Recursive`; a ready model; or any function from a record
        to a model, a `Fit`, a python-control system or a `Design`, which brings its own tuning.
    criterion : optional
        As for `fit`.
    detune : float
    adaptive : Adaptation, optional
        Go on identifying in the loop.
    regularise : bool
        As for `fit`.
    offset_free : bool or float, optional
        As for `MPC`, in the place of the scenario's setting. `design` always removes offsets.
    controller : optional
        In the place of a structure, for `compare`: ``make(data, objective)``, such as `PID`, `SPC` or `DeePC`, which
        gives a `Controller` or a python-control system; or a ready one. `detune` multiplies the move weight.
    known : list of Known, optional
        For `compare`: what binds this candidate's fit. A function gets it as `known`.

    Examples
    --------
    >>> idc.Candidate("matched", idc.ARX(2, 2), idc.matched(objective), detune=2).criterion.horizon
    15
    """

    name: str
    structure: Any = None
    criterion: Criterion | Callable[..., Any] | None = None
    detune: float = field(default=1.0, kw_only=True)
    adaptive: Adaptation | None = field(default=None, kw_only=True)
    regularise: bool = field(default=True, kw_only=True)
    offset_free: bool | float | None = field(default=None, kw_only=True)
    controller: Any = field(default=None, kw_only=True)
    known: Sequence[Known] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        positive("detune", self.detune)
        if not isinstance(self.name, str) or (self.structure is None) == (self.controller is None):
            raise ArgumentError(
                "A Candidate takes a name, then a structure such as ARX(2, 2) and a criterion, or else controller=."
            )
        if self.known is not None:
            object.__setattr__(self, "known", as_statements(self.known))
            if self.controller is not None or not takes_knowledge(self._method):
                raise ArgumentError(f"Candidate {self.name!r}: known= needs a structure, or a function that takes it.")
        if self.controller is not None:
            if not (self._is_ready_controller or callable(self.controller)):
                raise ArgumentError(
                    f"Candidate {self.name!r}: controller= takes make(data, objective), or a controller."
                )
            if any(item is not None for item in (self.criterion, self.adaptive, self.offset_free)):
                raise ArgumentError(f"Candidate {self.name!r}: a controller has no criterion, adaptive or offset_free.")
            return
        if self._criterion is not None and not isinstance(self._method, Structure | NonlinearStructure | ByOutput):
            raise ArgumentError(f"Candidate {self.name!r}: {self._method} cannot be fitted under {self.criterion!r}.")
        if (method := self._method) and self.adaptive is not None:
            self.adaptive.estimator(method)

    @property
    def _method(self) -> Method:
        return as_method(self.structure)

    @property
    def _criterion(self) -> Criterion | None:
        return None if self.criterion is None else as_criterion(self.criterion)

    @property
    def _is_ready_controller(self) -> bool:
        given = self.controller
        return is_linear_system(given) or (isinstance(given, Controller) and not isinstance(given, type))

    @property
    def _description(self) -> str:
        return " ".join(
            [repr(self._method) if self.controller is None else f"the controller {function_name(self.controller)}"]
            + [f"under {self._criterion}"] * (self.criterion is not None)
            + [f"with detune {self.detune:g}"] * (self.detune != 1)
            + [f"knowing {self.known}"] * bool(self.known)
            + ["not regularised"] * (not self.regularise)
            + [f"with offset_free={self.offset_free}"] * (self.offset_free is not None)
            + [f"and {self.adaptive}"] * (self.adaptive is not None)
        )
