"""The criterion that is the cost of the closed loop itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, positive, signal_indices
from idcontrol.data.signals import prbs
from idcontrol.errors import ArgumentError, DataError, FitError, IdcontrolError, warn
from idcontrol.identify.criteria.definitions import Criterion, MultiStep, Simulation
from idcontrol.identify.fitting.fitter import ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING, Fitter
from idcontrol.identify.fitting.indirect import IndirectCriterion, served_fit
from idcontrol.identify.optimise.constraints import Infeasible
from idcontrol.identify.optimise.optimiser import LOOSE
from idcontrol.identify.problems.solution import Solution, minimise
from idcontrol.identify.problems.unknowns import Point
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.results.fit import Fit
from idcontrol.identify.structures.base import Method
from idcontrol.inference.posterior.inference import Inference, infer
from idcontrol.inference.posterior.signals import Reading
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import reachable_part, spectral_radius
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import Objective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.tuning.defaults import trial_for
from idcontrol.synthesis.tuning.evaluation import Evaluator
from idcontrol.synthesis.tuning.loop_problem import PLANTS, LoopProblem, Loops, hidden_poles

_MOST_ITERATIONS, _FEWEST_STARTS = 60, 3
_SAME_COST = 1e-3  # searches that end within this share of each other have found one minimum

_FEWEST_STABLE = 0.6  # share of the plants that a start must stabilise, or the structure is too poor


@dataclass(frozen=True, repr=False)
class ClosedLoop(IndirectCriterion):
    """The cost of the model's own MPC on the plants that fit the record, while no limit is active.

    The result serves this objective, and is no description of the plant: a model that is too simple buys a sound loop
    with a wrong gain or lag. The fit's `loss` is the predicted cost.

    Parameters
    ----------
    objective : Objective
    setpoints : array_like, shape (samples, outputs), or Trial, optional
        Their steps, and a trial's loads, set how much each counts beside the noise. By default as for `design`: a step
        in each output and a load on each input. Those loads also stand in for one on a signal that the record lacks.
    measured : sequence of names or indices
        The inputs that are measured disturbances.
    max_sensitivity : float, optional
        A bound on the peak sensitivity, which holds where the structure allows it.
    offset_free : bool or float
        As for the `MPC` that will use the model.

    Examples
    --------
    >>> plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 4, 7, delay=3)), 1.0, sensor_noise=0.05)
    >>> data, objective = idc.Experiment(800, hold=8).run(plant), idc.Objective(25, move_weight=1)
    >>> fit = idc.fit(data, idc.ARMAX(1, 1, 1, integrated=True), idc.ClosedLoop(objective))
    >>> idc.analyze(idc.MPC(fit.model, objective), plant).stable
    True
    """

    objective: Objective
    setpoints: ArrayLike | Trial | None = None
    measured: Sequence[str | int] = field(default=(), kw_only=True)
    max_sensitivity: float | None = field(default=None, kw_only=True)
    offset_free: bool | float = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.objective, Objective):
            raise ArgumentError(f"ClosedLoop takes an Objective, not {self.objective!r}.")
        if self.loss != "ls" or any(item is not None for item in (self.output_weight, self.prior, self.prefilter)):
            raise ArgumentError("ClosedLoop takes no loss, output_weight, prior or prefilter. Its objective weighs.")
        if self.max_sensitivity is not None and positive("max_sensitivity", self.max_sensitivity) <= 1:
            raise ArgumentError("max_sensitivity must be above 1.")

    def with_horizon(self, horizon: int) -> ClosedLoop:
        return replace(self, objective=self.objective.with_horizon(horizon))

    def minimise(self, fitter: Fitter) -> Fit:
        measured = signal_indices("measured", self.measured, fitter.training.records[0].input_names)
        return self._minimise_on(fitter, _posterior(fitter.training, measured))

    def _minimise_on(self, fitter: Fitter, inference: Inference) -> Fit:
        first = fitter.one_step_minimum
        plain = fitter.loose_fit()
        loops, iterations = self._loops(inference, plain.model), min(_MOST_ITERATIONS, fitter.max_iterations)
        starts, found = _searched(loops, chain([first], _starts(fitter, inference, self.objective.horizon)), iterations)
        if not found:
            loops, start = _on_fewer_plants(loops, starts, fitter.structure)
            found = _searched(loops, iter([start]), iterations)[1]
        if not found:
            raise FitError(f"No start of {fitter.structure} has a stable predictor for the search in closed loop.")
        return self._result(plain, loops, min(found, key=lambda solution: solution.point.cost))

    def value(self, model: InnovationModel, training: TrainingSet) -> float:
        inference = _posterior(training, signal_indices("measured", self.measured, model.input_names))
        loops = self._loops(inference, model)
        return loops.mean_cost(loops.of(model))

    def _loops(self, inference: Inference, model: InnovationModel) -> Loops:
        form = Formulation(model, self.objective, self.offset_free, inference.signals.measured)
        if not inference.moved:
            raise DataError("The record shows no clear effect of a manipulated input, so no loop can be judged on it.")
        given = trial_for(inference, form.objective) if self.setpoints is None else self.setpoints
        trial = given if isinstance(given, Trial) else Trial(given)
        rows = trial._setpoint_rows(len(model.C))
        if not form.sized.Q.any() or trial.setpoints is None:
            raise ArgumentError(
                "The task weighs no output's setpoint, so its loop has no linear cost to minimise. Use matched."
            )
        if 1 < len(rows) < self.objective.horizon:
            warn(f"The setpoints last only {len(rows)} samples, one for each row. Give a Trial with a longer hold.")
        steps = np.diff(rows, axis=0, prepend=_before(rows, inference.model.y_op))
        names = model.input_names + model.output_names
        loads = [load for load in trial.loads if load.signal in names]
        if unknown := {load.signal for load in trial.loads} - set(names):
            warn(
                f"The record lacks {', '.join(map(repr, sorted(unknown)))}, so a load on each input is counted instead."
            )
            loads += trial_for(inference, form.objective).loads
        evaluator = Evaluator(inference, inference.signals.manipulated, form.sized, steps, loads, trial.preview)
        settings = self.offset_free, inference.signals.measured, self.max_sensitivity
        return Loops(evaluator, form.objective, model, *settings, np.arange(PLANTS))

    def _result(self, plain: Fit, loops: Loops, best: Solution) -> Fit:
        model = loops.model(best.point.system)
        errors = np.nan_to_num(np.vstack([r.y - model.predict(r, 1, "estimate") for r in plain.records]))
        found = served_fit(plain, model.replace(covariance=errors.T @ errors / len(errors)), best)
        return replace(found, criterion=self, loss=loops.mean_cost(loops.of(model)), describes_plant=False)


def _before(setpoints: Array, rest: Array) -> Array:
    """Where the setpoints come from. Unless they never change, the way to the first one is taken as no step."""
    return setpoints[:1] if np.ptp(setpoints, axis=0).any() else rest[None]


def _posterior(training: TrainingSet, measured: list[int]) -> Inference:
    """Kept with the records, so that all fits to them share their plausible plants."""
    key = ClosedLoop, *measured
    if key not in training.shared:
        reading = Reading(measured, training.operating_point, training.at_rest, known=training.known)
        training.shared[key] = infer([record.replace() for record in training.records], reading)
    return training.shared[key]


def _starts(fitter: Fitter, inference: Inference, horizon: int) -> Iterator[Solution]:
    """The fit over the horizon; then fits to slow moves of the most likely model, with ever more gain.

    Those have the right steady state, and a model that overrates the gain makes a gentle controller.
    """
    training, plant = fitter.training, inference.model
    criterion: Criterion = MultiStep(min(horizon, training.longest // 2))
    with suppress(IdcontrolError):
        yield fitter.continued(ITERATIONS_WHEN_SCREENING, True).minimum(criterion)
    records = training.records
    if spectral_radius(reachable_part(plant.A, plant.B, plant.C)[0]) < 1 - 1e-6:
        rng, criterion = np.random.default_rng(0), Simulation()
        u = plant.u_op + prbs(20 * horizon * training.nu, training.u_scale, horizon, rng)
        # So much sensor noise beside the drift makes the predictor gentle too, whatever the misfit.
        white, drift = rng.standard_normal((2, len(u), training.ny)) * training.y_scale
        y = plant.simulate(u) + 0.5 * (white + drift.cumsum(axis=0) / horizon)
        records = [records[0].replace(u=u, y=y)]
    for factor in (1, 2, 4, 16):
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            gentler = TrainingSet(
                [record.replace(u=record.u / factor) for record in records], None, False, training.known
            )
            settings = ITERATIONS_WHEN_SCREENING, STARTS_WHEN_SCREENING
            yield Fitter(gentler, fitter.structure, *settings, loose=True).stages(criterion)[-1]


def _searched(loops: Loops, starts: Iterator[Solution], iterations: int) -> tuple[list[Solution], list[Solution]]:
    """The starts that were tried, until more are unlikely to do better, and the minima of those with stable loops.

    A start with a sharp resonance, which a search could exploit, is used only if there is no other.
    """
    tried, found, sharp = [], list[Solution](), list[tuple[LoopProblem, Point]]()
    for start in starts:
        tried.append(start)
        problem, hidden = LoopProblem(loops, start), hidden_poles(start.point.system)
        if (point := problem.at(start.point.unknowns)) is None:
            continue
        if hidden[0]:
            sharp.append((problem, point))
            continue
        least = min((solution.point.cost for solution in found), default=np.inf)
        try:
            found.append(minimise(problem, point, iterations, LOOSE, to_beat=least))
        except Infeasible:
            continue
        agrees = abs(np.log(found[-1].point.cost / least + 1e-300)) < _SAME_COST
        if len(tried) >= _FEWEST_STARTS and (agrees or not any(hidden)):
            break
    return tried, found or [minimise(problem, point, iterations, LOOSE) for problem, point in sharp]


def _on_fewer_plants(loops: Loops, starts: list[Solution], structure: Method) -> tuple[Loops, Solution]:
    """The plants that the best start stabilises, where the record is too open for one model to suit them all."""
    best, plants = starts[0], loops.plants[:0]
    for start in starts:
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            if len(stable := loops.plants[loops.of(loops.model(start.point.system)).stable]) > len(plants):
                best, plants = start, stable
    if len(plants) < _FEWEST_STABLE * PLANTS:
        raise FitError(
            f"No start of {structure} gives a stable loop on most of the plants that fit the record. "
            "Try a richer structure, more move_weight, or a test with longer holds."
        )
    return loops._replace(plants=plants), best
