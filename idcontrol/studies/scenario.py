"""A comparison's whole statement: plant, experiment, objective, trial and candidates."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from idcontrol import _limits
from idcontrol._checks import signal_indices, whole
from idcontrol.errors import ArgumentError
from idcontrol.models.foreign import control_classes
from idcontrol.mpc.problem.objective import Objective
from idcontrol.simulation.experiment import Experiment
from idcontrol.simulation.plant import Plant
from idcontrol.simulation.trial import Trial
from idcontrol.studies.sweeps import Sweeps
from idcontrol.synthesis.tuning.candidate import Candidate

TRUE_MODEL = "true model"
EXPERIMENT, VALIDATION, TRIAL, PLANT = range(4)
"""What a run draws random numbers for, as the last part of their seed."""

PlantLaw = Callable[[np.random.Generator], Plant | Mapping[str, Any]]
_PARTS = {"plant": Plant, "experiment": Experiment, "objective": Objective, "trial": Trial}


@dataclass(frozen=True)
class Instance:
    """A scenario as one run meets it, with its plant drawn and its criteria made for its objective."""

    plant: Plant
    experiment: Experiment
    objective: Objective
    trial: Trial
    candidates: Sequence[Candidate]
    offset_free: bool | float

    def __post_init__(self) -> None:
        outputs, inputs = self.plant.output_names, self.plant.recorded_names[: len(self.plant.manipulated)]
        self.objective.for_signals(outputs, inputs).sized(len(outputs), len(inputs))
        self.trial.operations(self.objective, inputs, outputs)
        self.trial._scheduled_rows(outputs, inputs)
        for candidate in self.candidates:
            for item in candidate.known or ():
                signal_indices(f"The output of {item}", [item.output], outputs)
                signal_indices(f"The input of {item}", [item.input], self.plant.recorded_names)
        self.experiment.sized(self.plant)
        self.trial.events(self.plant)


@dataclass(frozen=True)
class Scenario:
    """What `compare` runs. `runs` and `seed` are its defaults. `offset_free` holds for the true model too.

    `plant` is a `Plant`, or a law from which each run draws its own: `RandomPlants`, or any function ``draw(rng)`` of a
    numpy generator. A law may also give a dict of the "plant" and an "experiment", "objective" or "trial" to go with
    it. Those count where the scenario has None in their place.

    Examples
    --------
    >>> candidates = [idc.Candidate("lag", idc.Process(1))]
    >>> scenario = idc.Scenario("tank", plant, idc.Experiment(300), objective, idc.Trial([0, 1], 40), candidates)
    >>> idc.compare(scenario, runs=2).table["cost_ratio"].round(1).item()
    1.0
    """

    name: str
    plant: Plant | PlantLaw
    experiment: Experiment | None
    objective: Objective | None
    trial: Trial | None
    candidates: Sequence[Candidate]
    sweeps: Sweeps = field(default=Sweeps(), kw_only=True)
    runs: int = field(default=20, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    description: str = field(default="", kw_only=True)
    offset_free: bool | float = field(default=True, kw_only=True)
    _source: Mapping[str, Any] | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        whole("runs", self.runs, 1, _limits.RUNS)
        whole("seed", self.seed)
        if not isinstance(self.sweeps, Sweeps):
            raise ArgumentError(f"sweeps must be an idcontrol.Sweeps, not {self.sweeps!r}.")
        names = [candidate.name for candidate in self.candidates if isinstance(candidate, Candidate)]
        if not names or len({*names, TRUE_MODEL}) != len(self.candidates) + 1:
            raise ArgumentError(
                f"candidates must be Candidates with distinct names other than {TRUE_MODEL!r}: {names}."
            )
        if self._has_law and (isinstance(self.plant, type) or not _takes_one_argument(self.plant)):
            raise ArgumentError(f"A law is called as draw(rng), as RandomPlants() can be; not {self.plant!r}.")
        self._instance(0)

    @property
    def _has_law(self) -> bool:
        return callable(self.plant) and not control_classes(self.plant)

    def _instance(self, number: int, law: Any = None) -> Instance:
        """That of a run. `law` takes the place of the scenario's own."""
        drawn: Any = self.plant
        if self._has_law:
            drawn = (law or drawn)(np.random.default_rng([self.seed, number, PLANT]))
        offered = dict(drawn) if self._has_law and isinstance(drawn, Mapping) else {"plant": drawn}
        if unknown := [name for name in offered if name not in _PARTS]:
            raise ArgumentError(f"The law of the plants gives {unknown}. It can give only {list(_PARTS)}.")
        parts = offered | {name: part for name in list(_PARTS)[1:] if (part := getattr(self, name)) is not None}
        for name, kind in _PARTS.items():
            if not isinstance(parts.get(name), kind):
                origin = ", from the scenario or its law" * self._has_law
                raise ArgumentError(f"{name} must be an idcontrol.{kind.__name__}{origin}, not {parts.get(name)!r}.")
        task = parts["objective"], parts["trial"], parts["plant"].measured_names, self.offset_free
        return Instance(**parts, candidates=[item._for_task(*task) for item in self.candidates], offset_free=task[-1])


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    return True
