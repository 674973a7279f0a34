"""The choice among the best tunings by their runs in the trial, which has the task's limits, prices and schedule."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from idcontrol._checks import Array
from idcontrol._parallel import Progress
from idcontrol.errors import ArgumentError
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.estimation.observer import Observer
from idcontrol.mpc.export.size import exported_bytes
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import LIMITS, Objective
from idcontrol.mpc.problem.schedule import typical_values
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.tuning.blocking import smaller_blockings
from idcontrol.synthesis.tuning.defaults import output_spans, rounded
from idcontrol.synthesis.tuning.risk import mean_cost
from idcontrol.synthesis.tuning.search import Search
from idcontrol.synthesis.tuning.settings import Tuning
from idcontrol.synthesis.tuning.task import Task
from idcontrol.synthesis.verification import FittedPlant, Verified, analysed, verify, verify_by_runs

_RUNS_AGREE = 1.01  # a ratio of costs between runs on the same noise that means nothing
_WORTH_A_LARGER_PLAN = 1.02
_SMALL_PLAN = 40  # moves of all inputs: with no more, a step takes microseconds and the C a few kilobytes
_FEWEST_MOVES = 16  # unless a budget forces fewer, since a trial does not show every way to run into a limit
_SECOND_OF_WORK = 2e5  # the samples of a trial times the moves of a plan, for which one run takes about a second
_LEAST_WORK = 64  # moves: a smaller plan's step is no faster


class Finalists:
    """`runs` has those that have been through the trial, which starts from the inputs and outputs of `rest`."""

    def __init__(
        self, task: Task, search: Search, trial: Trial, rest: tuple[Array, Array], seed: int, revised: bool
    ) -> None:
        self.task, self.search, self.trial, self.rest, self.seed = task, search, trial, rest, seed
        self.progress: Progress | None = None
        self.runs: dict[Tuning, Verified] = {}
        self.revised, self.runs_the_trial = revised, not revised or bool(self._runs_in_a_second(task.objective))

    def objective(self, tuning: Tuning) -> Objective:
        """Return that of a tuning's controller."""
        return tuning.setting.objective(self.task.objective)

    def knobs(self, tuning: Tuning) -> tuple[float, Observer]:
        """Return its `detune` and `observer`, with the `spread` that a `violation_chance` must allow for."""
        search, (detune, observer) = self.search, tuning.knobs
        if self.task.objective.violation_chance:
            spreads = search.evaluator.spreads(search.law(tuning.setting, tuning.detune))
            observer = replace(observer, spread=rounded(np.sqrt(np.mean(spreads**2, axis=0))) if len(spreads) else 1.0)
        return detune, observer

    def run(self, tuning: Tuning) -> Verified:
        if tuning not in self.runs:
            self.runs[tuning] = self._verified(self.search.completed(tuning))
            if self.progress:  # how many runs there will be is not known yet
                self.progress(len(self.runs) + 1, len(self.runs) + 2)
        return self.runs[tuning]

    def best(self, tunings: Sequence[Tuning], margin: float = _RUNS_AGREE) -> Tuning:
        """Return the first, unless the runs show that a later one has less risk by this ratio."""
        if len(set(tunings)) == 1:
            return tunings[0]
        bills = [self._bill(tuning) for tuning in tunings]
        risks = [self._risk(tuning, bill - min(bills)) for tuning, bill in zip(tunings, bills, strict=True)]
        least = int(np.argmin(np.nan_to_num(risks, nan=np.inf, posinf=np.inf)))
        return tunings[least if margin * risks[least] < risks[0] else 0]

    def variants(self, best: Tuning) -> list[Tuning]:
        """Return as many other tunings as there is time to run, where the linear analysis misses part of the task.

        The first has a terminal cost, without which a plan that rests on a limit may cancel an unstable zero. Then come
        those ten times less and more detuned, and the next best with other observers or models.
        """
        search, setting = self.search, best.setting._replace(setpoint_factor=None)
        count = self._runs_in_a_second(self.objective(best))
        if self.task.is_linear or not (count := max(count, np.isinf(self.run(best).cost))):
            return []
        ends = [] if setting.terminal_cost else search.with_terminal_cost(setting)
        factors = (min(search.factors, key=lambda f: abs(np.log(f / best.factor / step))) for step in (0.1, 10))
        others: dict[object, Tuning] = {}
        for tuning in sorted((item for item in search.tunings.values() if item.complete), key=search.risk_of):
            others.setdefault((tuning.setting.candidate, tuning.setting.observer.load_time), tuning)
        others.pop((setting.candidate, setting.observer.load_time), None)
        found = [search.tuning(item, best.factor) for item in ends]
        found += [*(search.tuning(setting, factor) for factor in factors), *others.values()]
        alike = (search.tuning(item.setting._replace(blocking=setting.blocking), item.factor) for item in found if item)
        return [tuning for tuning in dict.fromkeys(alike) if tuning and tuning is not best][:count]

    def smallest(self, best: Tuning, horizon_is_free: bool, moves_are_free: bool, max_bytes: int | None) -> Tuning:
        """Return the tuning with as small a plan as costs no more, and with one that fits the budget in any case."""
        task, search, own = self.task, self.search, self.objective(best)
        limited = any(np.isfinite(getattr(task.typical, name)).any() for name in LIMITS)
        plain = task.follows_setpoints and not task.schedule
        if moves_are_free and plain and len(own.move_times) * len(task.weights.R) > _SMALL_PLAN:
            # A short plan sees a limit too late. Blocks only make it careful, since each has one move within du_max.
            smaller = self._smaller(best, horizon_is_free and not limited, _FEWEST_MOVES)
            fitting = (tuning for tuning in smaller if self._costs_no_more(tuning, best))
            if small := next(fitting, None):
                compared = limited and self._runs_in_a_second(own)
                best = self.best([small, best], _WORTH_A_LARGER_PLAN) if compared else small
        if max_bytes is None or self.bytes_of(best) <= max_bytes:
            return best
        whole = search.tuning(best.setting._replace(blocking=None), best.factor) or best
        options = list(self._smaller(whole, horizon_is_free and task.follows_setpoints, 1)) if moves_are_free else []
        if not (within := [tuning for tuning in options if self.bytes_of(tuning) <= max_bytes]):
            raise ArgumentError(
                f"The smallest controller takes {min(map(self.bytes_of, [best, *options])):,} bytes, which is above "
                "max_bytes. Raise that, leave the horizon and the moves to the design, or resample the record."
            )
        if plain:
            return min(within, key=lambda tuning: search.risk_of(search.completed(tuning)))
        return self.best(sorted(within, key=self.bytes_of, reverse=True)[:3])

    def bytes_of(self, tuning: Tuning) -> int:
        """Return the size of its controller as C in single precision."""
        model, scheduled = tuning.setting.candidate.model, typical_values(self.task.schedule)
        objective, observer = self.objective(tuning), tuning.knobs[1]
        form = Formulation(model, objective, measured=self.search.measured, observer=observer, scheduled=scheduled)
        return exported_bytes(form, "single", self.trial.preview)

    def _runs_in_a_second(self, objective: Objective) -> int:
        moves = max(len(objective.move_times) * len(self.task.weights.R), _LEAST_WORK)
        return int(_SECOND_OF_WORK // (len(self.trial._setpoint_rows(len(self.rest[1]))) * moves))

    def _costs_no_more(self, small: Tuning, large: Tuning) -> bool:
        """Coarse blocks spoil the following of a path, which the loads and the noise in the risk could hide."""
        search, pair = self.search, (small, large)
        ours, theirs = (search.evaluator.setpoint_cost(search.law(item.setting, item.detune), 1) for item in pair)
        if ours > _WORTH_A_LARGER_PLAN * theirs:
            return False
        return search.risk_of(search.completed(small)) < _WORTH_A_LARGER_PLAN * search.risk_of(large)

    def _smaller(self, tuning: Tuning, shorter: bool, fewest: int) -> Iterator[Tuning]:
        for blocking in smaller_blockings(self.objective(tuning), shorter):
            setting = tuning.setting._replace(blocking=blocking)
            if blocking.moves >= fewest and (found := self.search.tuning(setting, tuning.factor)):
                yield found

    def _verified(self, tuning: Tuning) -> Verified:
        if not self.runs_the_trial:
            return analysed(tuning.scores)
        task, search, (detune, observer) = self.task, self.search, self.knobs(tuning)
        model, objective = tuning.setting.candidate.model, self.objective(tuning)
        mpc = MPC(model, objective, detune=detune, measured=search.measured, observer=observer)
        inference, (inputs, outputs) = task.inference, self.rest
        if inference.levels or task.is_billed or not task.follows_setpoints:
            unset = np.diag(search.evaluator.weights.Q) == 0 if inference.levels else False
            rest, stake = (inputs, np.where(unset, np.nan, outputs)), task.stake * task.is_billed
            return verify_by_runs(inference, mpc, task.weights, self.trial, rest, self.seed, stake)
        noise_cost = search.evaluator.noise_cost(search.law(tuning.setting, tuning.detune))
        plant = FittedPlant(inference, self.rest)
        return verify(inference, mpc, tuning.scores, noise_cost, task.weights, self.trial, plant, self.seed)

    def _bill(self, tuning: Tuning) -> float:
        loops = self.run(tuning).loops
        return float(np.mean([loop.scores["economic_cost"] for loop in loops])) if loops else np.inf

    def _risk(self, tuning: Tuning, extra_bill: float) -> float:
        """Return the cost of the runs, raised for the limits that they pass and by the factors of the linear risk.

        Payments may have any sign, so only their excess over the cheapest finalist's counts, on top of the stake.
        """
        task, run, linear = self.task, self.run(tuning), mean_cost(tuning.scores)
        if not np.isfinite([linear, run.cost, extra_bill]).all():
            return np.inf
        cost = run.cost - task.is_billed * self._bill(tuning) + extra_bill + task.stake
        outputs = task.inference.signals.outputs
        beyond = np.mean([loop._beyond.mean(axis=0) for loop in run.loops], axis=0)[outputs]
        passing = np.sqrt(task.weights.soft_weight[outputs]) @ (beyond / output_spans(task.inference))
        return float(cost * (1 + passing) * self.search.risk_of(tuning) / linear)
