"""The race of models and tunings on the stand-in plants, and the simulation of the finalists with their limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol._parallel import Progress, in_parallel
from idcontrol.errors import IdcontrolError
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.formulation import Formulation
from idcontrol.mpc.objective import Objective
from idcontrol.simulation.loop import run_trial
from idcontrol.simulation.scores import LoopResult
from idcontrol.simulation.trial import Trial
from idcontrol.tuning.contenders import Contender
from idcontrol.tuning.examination import Examination
from idcontrol.tuning.replay import ReplayPlant
from idcontrol.tuning.restraint import Restraint
from idcontrol.tuning.screening import Law, Screen, Verdicts, laws

TIE = 1.005
"""Within this ratio of costs, the model that the record supports best wins."""

_FIRST_HEAT = 3  # plants that every tuning meets
_BEHIND = 1.1  # a tuning whose cost in the first heat is this far above a safe one's cannot win
_INSTABILITY_PRICE = 15.0  # one unstable plant of 33 weighs like 1.6 times the cost, and four like 6 times
_OFFSET_PRICE = 2.0  # an offset is certain and outlasts the trial, so it weighs more than one unstable plant
_SIMULATED_SAMPLES = 1500  # at least, so that the noise's share of the cost averages out


@dataclass(eq=False)
class Entry:
    """A model at one tuning, with its figures on the stand-in plants that it has met."""

    contender: Contender
    detune: float
    restraint: Restraint
    law: Law
    verdicts: Verdicts
    limit: float
    loops: list[LoopResult] = field(default_factory=list)
    simulated: Array | None = None
    """Costs with the limits, one for each plant that it stabilises."""

    @property
    def instability(self) -> float:
        return float(np.isinf(self.verdicts.costs).mean())

    @property
    def peak(self) -> float:
        return float(np.quantile(self.verdicts.peaks, 0.8, method="higher"))

    @property
    def cost(self) -> float:
        """The mean over the plants that it stabilises."""
        costs = self.verdicts.costs
        return float(costs[np.isfinite(costs)].mean()) if self.instability < 1 else np.inf

    @property
    def risk(self) -> float:
        """By how many tenths the peak exceeds its limit, which no saving makes up for."""
        return float(np.ceil(10 * max(self.peak / self.limit - 1, 0.0)))

    @property
    def markup(self) -> float:
        """The factor on the cost that prices offset and instability. One plant may be a freak; several are not."""
        return float(np.exp(_INSTABILITY_PRICE * self.instability) * _OFFSET_PRICE**self.restraint.leaves_offset)

    @property
    def safe(self) -> bool:
        return not (self.risk or self.instability)

    def row(self) -> dict[str, Any]:
        figures = {"cost": self.cost, "instability": self.instability, "peak_sensitivity": self.peak, "safe": self.safe}
        tuning = {"detune": self.detune, "restraint": self.restraint.name}
        return {"name": self.contender.name, **tuning, **figures, "plants": len(self.verdicts.costs)}


class Race:
    """Every tuning meets a few plants, and only those that could win meet all."""

    def __init__(
        self,
        examined: Examination,
        objective: Objective,
        trial: Trial,
        rest: Array,
        factors: Sequence[float],
        limit: float,
        jobs: int,
    ) -> None:
        self.jobs = jobs if examined.training.ny > 2 else 1  # a smaller plant's work is not worth sharing
        self.examined, self.objective, self.trial, self.factors, self.limit = examined, objective, trial, factors, limit
        self.weights, self.setpoints = objective.sized(len(rest), len(examined.manipulated)), trial.schedule(len(rest))
        # Where the plant will rest is known only to within its drift; a first setpoint that near is no step.
        training, reach = examined.training, np.zeros(len(rest))
        slowest = np.exp(1j * np.array([2 * np.pi / training.longest]))
        drift = np.linalg.norm(examined.ensemble.noise_responses(slowest)[0], axis=1) / np.sqrt(training.longest)
        ramps = [any(item.ramps for item in row) for row in examined.ensemble.summaries]  # these can rest anywhere
        reach[examined.outputs] = np.where(ramps, np.inf, 10 * drift + 0.1 * training.y_scale)
        self.rest = np.where(np.abs(self.setpoints[0] - rest) <= reach, self.setpoints[0], rest)
        self.screen = Screen(examined, self.weights, np.diff(self.setpoints, axis=0, prepend=self.rest[None]))
        self.unrestrained = Restraint("none", objective)
        self.entries: list[Entry] = []
        self.not_detuned: dict[str, Entry] = {}
        self.failures: dict[str, str] = {}

    def enter(self, contenders: Sequence[Contender], progress: Progress | None = None) -> None:
        """Add each model at every detuning. It takes the place, and the restraints, of an earlier one of its name."""
        pairs = []
        for item in contenders:
            earlier = {e.restraint.name: e.restraint for e in self.entries if e.contender.name == item.name}
            pairs += [(item, restraint) for restraint in earlier.values() or [self.unrestrained]]
            self.entries = [entry for entry in self.entries if entry.contender.name != item.name]
        self.add(pairs, progress)

    def add(self, pairs: Sequence[tuple[Contender, Restraint]], progress: Progress | None = None) -> None:
        """Add each model under its restraint at every detuning."""
        factors, examined = sorted({*self.factors, 1.0}), self.examined
        signals = examined.measured, examined.moved, self.screen.z
        pairs = [(item, way) for item, way in pairs if self._has_a_model(item)]
        tasks = [(item.model, way.objective, [item.detune * f for f in factors], *signals) for item, way in pairs]
        outcomes = in_parallel(_laws, tasks, self.jobs, progress)
        first_heat = partial(self.screen.judge, draws=_FIRST_HEAT)
        for (item, restraint), outcome in zip(pairs, outcomes, strict=True):
            if isinstance(outcome, str):
                self.failures[item.name] = outcome
                continue
            entries = {
                factor: Entry(item, item.detune * factor, restraint, law, first_heat(law), self.limit)
                for factor, law in zip(factors, outcome, strict=True)
            }
            self.entries += [entries[factor] for factor in self.factors]
            if restraint is self.unrestrained:
                self.not_detuned[item.name] = entries[1.0]

    def complete(self, entry: Entry) -> Entry:
        """The entry, having met all the plants."""
        if len(entry.verdicts.costs) == _FIRST_HEAT:
            entry.verdicts = self.screen.judge(entry.law)
        return entry

    def ranked(self) -> list[Entry]:
        """The entries that have met all plants, the safest first and then the cheapest. Each model has one at least."""

        def first_heat(entry: Entry) -> tuple[bool, float]:
            costs, peaks = (values[:_FIRST_HEAT] for values in entry.verdicts)
            return bool(np.median(peaks) > self.limit), float(costs.mean())

        to_beat = True, np.inf
        seen: set[str] = set()
        for entry in sorted(self.entries, key=first_heat):
            fragile, cost = first_heat(entry)
            always_unstable = np.isinf(entry.verdicts.costs[:_FIRST_HEAT]).all()
            if entry.contender.name in seen and (always_unstable or (fragile, cost / _BEHIND) > to_beat):
                continue
            seen.add(entry.contender.name)
            if not self.complete(entry).risk:
                to_beat = min(to_beat, (fragile, cost * entry.markup))
        finished = [entry for entry in self.entries if len(entry.verdicts.costs) > _FIRST_HEAT]
        return sorted(finished, key=lambda entry: (entry.risk, entry.cost * entry.markup))

    def simulate(self, entry: Entry, seed: int) -> Array:
        """Costs with the limits, one for each plant that the entry stabilises.

        The best fit is simulated. Each other plant adds the difference of its linear cost.
        """
        costs, examined = self.complete(entry).verdicts.costs, self.examined
        if entry.simulated is None and np.isinf(costs[0]):
            entry.simulated = costs[np.isfinite(costs)] if entry.instability < 1 else costs[:1]
        if entry.simulated is None:
            plant = ReplayPlant(examined, self.rest)
            mpc = MPC(entry.contender.model, entry.restraint.objective, detune=entry.detune, measured=examined.measured)
            runs = min(-(-_SIMULATED_SAMPLES // len(self.setpoints)), 8)
            entry.loops = [run_trial(mpc, plant, self.trial, [seed, run], may_skip_steps=True) for run in range(runs)]
            # The simulation leaves the whole newest innovation out of the cost, though only a part is the sensor's.
            unseen = np.diag(examined.ensemble.covariance) - examined.ensemble.sensor_variance
            judged = [replace(loop, weights=self.weights).cost for loop in entry.loops]
            simulated = np.array(judged) + np.diag(self.weights.Q)[examined.outputs] @ unseen
            scale = np.minimum(simulated / (costs[0] + 1e-300), 1.0)[:, None]
            entry.simulated = (simulated[:, None] + scale * (costs[np.isfinite(costs)] - costs[0])).ravel()
        return entry.simulated

    def _has_a_model(self, contender: Contender) -> bool:
        """If it has none, as when no calmer predictor exists, the reason is noted."""
        try:
            return contender.model is not None
        except (IdcontrolError, np.linalg.LinAlgError) as cause:
            self.failures[contender.name] = str(cause)
            return False


def best_supported(entries: Sequence[Entry]) -> Entry:
    """The one with the best BIC, then without a restraint, and then with the lowest cost.

    Feedback hides much of a model's error, so a tie in cost can include models that the record plainly contradicts.
    """
    return min(entries, key=lambda entry: (entry.contender.bic, entry.restraint.name != "none", entry.cost))


def _laws(
    model: InnovationModel, objective: Objective, detunes: list[float], measured: list[int], moved: list[int], z: Array
) -> list[Law] | str:
    """The controllers of a model, or why it gives none."""
    try:
        with np.errstate(all="ignore"):
            return laws(Formulation(model, objective, True, measured), detunes, moved, z)
    except (IdcontrolError, np.linalg.LinAlgError) as cause:
        return str(cause)
