"""A comparison's whole statement: plant, experiment, objective, trial and candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from idcontrol import _limits
from idcontrol._checks import positive, whole
from idcontrol.closedloop.adaptive import Adaptation
from idcontrol.closedloop.plant import Plant
from idcontrol.closedloop.simulation import Experiment, Trial
from idcontrol.errors import ArgumentError
from idcontrol.identify.criteria import Criterion
from idcontrol.identify.estimator import Estimator
from idcontrol.identify.structures.base import Structure
from idcontrol.mpc.objective import Objective

TRUE_MODEL = "true model"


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
    """

    name: str
    structure: Structure | Estimator
    criterion: Criterion | None = None
    detune: float = field(default=1.0, kw_only=True)
    adaptive: Adaptation | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        positive("detune", self.detune)
        if not isinstance(self.name, str) or not isinstance(self.structure, Structure | Estimator):
            raise ArgumentError("A Candidate takes a name, then a structure such as ARX(2, 2), then a criterion.")
        if self.criterion is not None and not (
            isinstance(self.criterion, Criterion) and isinstance(self.structure, Structure)
        ):
            raise ArgumentError(f"Candidate {self.name!r}: {self.structure} cannot be fitted under {self.criterion!r}.")
        if self.adaptive is not None:
            self.adaptive.estimator(self.structure)


@dataclass(frozen=True)
class Sweeps:
    """Settings to vary, one at a time, beside the main comparison.

    Parameters
    ----------
    detune : sequence of float
        Factors on each candidate's own.
    horizon : sequence of int
        Of the candidates whose criterion is `MultiStep` or `KStep`.
    samples : sequence of int
        The length of the experiment.
    """

    detune: Sequence[float] = ()
    horizon: Sequence[int] = ()
    samples: Sequence[int] = ()

    def __post_init__(self) -> None:
        for factor in self.detune:
            positive("detune", factor)
        for horizon in self.horizon:
            whole("horizon", horizon, 1, _limits.HORIZON)
        for samples in self.samples:
            whole("samples", samples, 1, _limits.SAMPLES)


@dataclass(frozen=True)
class Scenario:
    """What `compare` runs. `runs` and `seed` are its defaults."""

    name: str
    plant: Plant
    experiment: Experiment
    objective: Objective
    trial: Trial
    candidates: Sequence[Candidate]
    sweeps: Sweeps = field(default=Sweeps(), kw_only=True)
    runs: int = field(default=20, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    description: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        whole("runs", self.runs, 1, _limits.RUNS)
        whole("seed", self.seed)
        for name, kind in (
            ("plant", Plant),
            ("experiment", Experiment),
            ("objective", Objective),
            ("trial", Trial),
            ("sweeps", Sweeps),
        ):
            if not isinstance(getattr(self, name), kind):
                raise ArgumentError(f"{name} must be an idcontrol.{kind.__name__}, not {getattr(self, name)!r}.")
        names = [candidate.name for candidate in self.candidates if isinstance(candidate, Candidate)]
        if not names or len({*names, TRUE_MODEL}) != len(self.candidates) + 1:
            raise ArgumentError(
                f"candidates must be Candidates with distinct names other than {TRUE_MODEL!r}: {names}."
            )
        self.objective.sized(len(self.plant.y_op), len(self.plant.manipulated))
        self.experiment.sized(self.plant)
        self.trial.events(self.plant)
