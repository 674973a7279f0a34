"""All of a controller that may change between two steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from idcontrol._files import plain
from idcontrol._labels import chosen_signals
from idcontrol.errors import ArgumentError
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.problem.objective import LIMITS, Objective
from idcontrol.mpc.problem.schedule import Rows, as_text, without_signals


@dataclass(frozen=True, eq=False)
class Configuration:
    """`inputs` names the manipulated ones, and `scheduled` has the typical values of the settings that may vary."""

    model: InnovationModel
    objective: Objective
    detune: float
    inputs: tuple[str, ...]
    manual: tuple[str, ...] = ()
    out_of_service: tuple[str, ...] = ()
    scheduled: Rows = field(default_factory=dict)

    def changed(self, **changes: Any) -> Configuration:
        """Return it with these fields, where signals may also be given by their places."""
        new = replace(self, **changes)
        if not isinstance(new.objective, Objective):
            raise ArgumentError(f"objective must be an Objective, not {new.objective!r}.")
        manual = tuple(self.inputs[j] for j in new.held)
        return replace(new, manual=manual, out_of_service=tuple(new.model.output_names[i] for i in new.ignored))

    @cached_property
    def held(self) -> list[int]:
        return chosen_signals("manual", self.manual, self.inputs)

    @cached_property
    def ignored(self) -> list[int]:
        return chosen_signals("out_of_service", self.out_of_service, self.model.output_names)

    @cached_property
    def acting(self) -> Objective:
        """The objective without the signals that are in manual or out of service."""
        outputs, inputs = self.model.output_names, self.inputs
        return self.objective.for_signals(outputs, inputs).without(len(outputs), len(inputs), self.ignored, self.held)

    @property
    def varying(self) -> Rows:
        """The scheduled settings without those signals."""
        return without_signals(self.scheduled, self.ignored, self.held)

    def has_the_law_of(self, other: Configuration) -> bool:
        return self.model is other.model and self.detune == other.detune

    def differs_in_limits_alone(self, other: Configuration) -> bool:
        return self.has_the_law_of(other) and self._but_limits == other._but_limits

    @cached_property
    def _but_limits(self) -> Any:
        settings = {name: value for name, value in self.acting.to_dict().items() if name not in LIMITS}
        return plain(settings), as_text(self.varying)
