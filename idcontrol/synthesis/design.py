"""`design`: clean the records, build the posterior, search models and tunings under one risk, and verify the best."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import one_of, positive, signal_indices, whole
from idcontrol._parallel import Progress, check_jobs, phase
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data, as_records
from idcontrol.data.several_tests import joined
from idcontrol.errors import ArgumentError, DataError, warn
from idcontrol.identify.cleaning.hypotheses import without_faults
from idcontrol.identify.knowledge.statements import Statements, knowledge_of
from idcontrol.identify.posterior.edits import pair_edit
from idcontrol.identify.posterior.inference import Inference, infer
from idcontrol.identify.posterior.signals import OnlyFeedback, Reading
from idcontrol.identify.structures.base import Method
from idcontrol.mpc.objective import LIMITS, Objective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.candidate import Candidate
from idcontrol.synthesis.candidate_models import as_candidates, embedded, stated_by_all
from idcontrol.synthesis.defaults import (
    objective_for,
    uncontrolled,
    with_all_outputs,
    without_dependent_outputs,
)
from idcontrol.synthesis.experiment.planning import planned_within
from idcontrol.synthesis.experiment.proposal import (
    InsufficientData,
    Limits,
    NextExperiment,
    added_to_a_loop,
    plain_test,
    propose,
)
from idcontrol.synthesis.explanation import explain
from idcontrol.synthesis.outcome import Request, synthesise
from idcontrol.synthesis.result import Design

Limit = ArrayLike | Mapping[str, float] | None


class _Default(float):
    """A number that the user did not state."""


_DETUNES = (0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0, 1000.0)
_SHORTEST_TEST, _LONGEST_TEST = 20, 100_000
_USUAL_LIMIT = _Default(3.0)
_MUCH_SET_ASIDE = 0.9  # the share of the rows that must remain for the cleaning to be no likely cause of a refusal


def design(
    data: Data | Sequence[Data],
    objective: Objective | Mapping[str, Any] | None = None,
    setpoints: ArrayLike | Trial | None = None,
    *,
    measured: Iterable[str | int] = (),
    candidates: Sequence[Candidate | Method] | None = None,
    detunes: Sequence[float] = _DETUNES,
    max_sensitivity: float = _USUAL_LIMIT,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    speed: float = 1.0,
    hold_setpoints: bool = False,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
    nonlinear: bool | None = None,
    known: Statements = None,
) -> Design:
    """Choose a model and a tuning by closed-loop cost, from a record alone.

    Bad rows are set aside, and an input whose effect is unknown is held. `Design.notes` says so, as do warnings.

    Parameters
    ----------
    data : Data, or a list of them
    objective : Objective or mapping, optional
        By default `suggest_objective`. A mapping such as ``{"u_min": 0}`` changes only those settings of it.
    setpoints : array_like, shape (samples, outputs), or Trial, optional
        What the cost is predicted for; by default a step in each output and a load on each input, sized by the record.
    measured : sequence of names or indices
        The inputs that are measured disturbances.
    candidates : optional
        A bare structure is fitted one step ahead, under `matched` and under `ClosedLoop`. A ready model, or a function
        that gives one, is only tuned. By default the most likely models of the search that `select` runs.
    detunes : sequence of float
        The factors on the move weight to try.
    max_sensitivity : float
        The peak sensitivity above which a loop counts as unsafe. A limit that you state is kept wherever a tuning can.
        The default yields where the objective itself asks for more, as it must of an unstable plant; a note says so.
    seed : int
    progress : callable, optional
        Called with the finished and the whole amount of work.
    speed : float
        Makes the suggested objective's loop this many times faster.
    hold_setpoints : bool
        Hold each row of `setpoints` for two horizons, and not for one sample.
    operating_point, at_rest : optional
        As for `fit`.
    keep_all : bool
        Set nothing aside.
    jobs : int
        Worker processes, which share the outputs between them; -1 for one on each core.
    nonlinear : bool, optional
        By default the controller gets a nonlinear model if held-out rows and the predicted loop both favour one. True
        takes one whenever held-out rows do, and False never; the tuning and the forecast then still span the levels.
    known : list of Known, or the path of a file of them, optional
        Every model and every plausible plant obeys these statements. A doubt says where the record contradicts one.

    Returns
    -------
    Design

    Raises
    ------
    InsufficientData
        If no output can be controlled. It carries a proposal for the next experiment.

    Examples
    --------
    >>> idc.design(data, {"u_min": -1, "u_max": 1}).model.gain.round(1)
    array([[2.]])
    """
    settings = _checked_settings(objective, speed)
    factors = sorted({positive("detunes", factor) for factor in detunes})
    if not factors or positive("max_sensitivity", max_sensitivity) <= 1:
        raise ArgumentError("detunes needs at least one factor, and max_sensitivity must be above 1.")
    if nonlinear not in (None, True, False):
        raise ArgumentError(f"nonlinear must be True, False or None, not {nonlinear!r}.")
    data = joined(data)
    knowledge = knowledge_of(known, data[0])
    if candidates is not None:
        knowledge = {**stated_by_all(as_candidates(candidates := list(candidates), Objective()), data[0]), **knowledge}
    measured = [measured] if isinstance(measured, str | int) else list(measured)
    seed, jobs = whole("seed", seed), check_jobs(jobs)
    reading = Reading(measured, operating_point, at_rest, keep_all, seed, jobs, nonlinear, knowledge)
    with one_blas_thread():
        inference = _informative(data, reading, _input_limits(data, measured, settings), phase(progress, 0.0, 0.7))
        asked = _objective(inference, objective, settings, speed)
        # Weights that the user has stated, with the trial to judge them by, are left as they are.
        priced = "output_weight" in settings and setpoints is not None
        objective = asked if priced else without_dependent_outputs(inference, asked)
        stated = "output_weight" in settings and objective is asked
        asked = asked if "output_weight" in settings else with_all_outputs(inference, asked)
        if setpoints is not None and not isinstance(setpoints, Trial):
            setpoints = Trial(setpoints, max(2 * objective.horizon, 50) if hold_setpoints else 1)
        # The default limit yields to the peak that the user's own move weight asks for, or to the least there is.
        yields_at = [] if not isinstance(max_sensitivity, _Default) else [1.0] if "move_weight" in settings else factors
        limit = float(max_sensitivity)
        request = Request(objective, asked, setpoints, candidates, factors, limit, yields_at, seed, jobs, nonlinear)
        result = _tuned(inference, request, [] if stated else uncontrolled(inference, objective), progress)
    if progress:
        progress(100, 100)
    for doubt in [*result.notes, *result.doubts]:
        warn(doubt)
    return result


def design_experiment(
    data: Data | Sequence[Data],
    objective: Objective | Mapping[str, Any] | None = None,
    setpoints: ArrayLike | Trial | None = None,
    *,
    samples: int | None = None,
    u_min: Limit = None,
    u_max: Limit = None,
    du_max: Limit = None,
    y_min: Limit = None,
    y_max: Limit = None,
    measured: Iterable[str | int] = (),
    known: Statements = None,
    seed: int = 0,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
) -> NextExperiment:
    """Plan the test that, with the records so far, most lowers the expected cost of the loop.

    Parameters
    ----------
    data, objective, setpoints, measured, known, seed, operating_point, at_rest, keep_all, jobs
        As for `design`.
    samples : int, optional
        The length of the test; by default twice that of the records, from 400 to 10,000.
    u_min, u_max, du_max, y_min, y_max : array_like or mapping, optional
        The limits during the test, stated as for an `Objective`. The inputs stay by default in their recorded range and
        the objective's limits. The output limits are kept by the predictions, so leave room for noise and drift.

    Returns
    -------
    NextExperiment

    Raises
    ------
    InsufficientData
        If the records give no model to plan with. It carries a PRBS to begin with.

    Examples
    --------
    >>> test = idc.design_experiment(data[:100], objective, samples=300, u_min=-1, u_max=1, y_min=-1.2, y_max=1.2)
    >>> test.u.shape, bool(np.abs(plant.true_model.simulate(test.u)).max() < 1.25)
    ((300, 1), True)
    """
    settings, data = _checked_settings(objective, 1.0), joined(data)
    given = dict(zip(LIMITS, (u_min, u_max, du_max, y_min, y_max), strict=True))
    limits = {name: settings[name] for name in LIMITS if name in settings}
    limits |= {name: value for name, value in given.items() if value is not None}
    samples = samples if samples is None else whole("samples", samples, _SHORTEST_TEST, _LONGEST_TEST)
    measured = [measured] if isinstance(measured, str | int) else list(measured)
    options = operating_point, at_rest, keep_all, whole("seed", seed), check_jobs(jobs)
    reading = Reading(measured, *options, known=knowledge_of(known, data[0]))
    with one_blas_thread():
        inference = _informative(data, reading, _input_limits(data, measured, limits), None)
        asked = _objective(inference, objective, settings, 1.0)
        asked = asked if "output_weight" in settings else with_all_outputs(inference, asked)
        trial = setpoints if setpoints is None or isinstance(setpoints, Trial) else Trial(setpoints)
        stated = _objective(inference, Objective(**limits), {}, 1.0).sized(
            len(inference.model.C), len(inference.signals.manipulated)
        )
        test = planned_within(inference, asked, trial, stated, (u_min is not None, u_max is not None), samples, seed)
    for note in [*inference.notes, *inference.contradictions]:
        warn(note)
    return test


def suggest_objective(
    data: Data | Sequence[Data],
    measured: Iterable[str | int] = (),
    *,
    speed: float = 1.0,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
    known: Statements = None,
) -> Objective:
    """An objective without limits that suits a record. The arguments are those of `design`.

    The loop aims at twice the plant's pace, or faster on a plant that is all lag. Outputs that the inputs cannot hold
    independently of the others get no weight, with a warning.

    Returns
    -------
    Objective

    Examples
    --------
    >>> idc.suggest_objective(data, speed=2).move_weight < idc.suggest_objective(data).move_weight
    True
    """
    with one_blas_thread():
        data = joined(data)
        reading = Reading(measured, operating_point, at_rest, keep_all, jobs=jobs, known=knowledge_of(known, data[0]))
        inference = _informative(data, reading, None, None)
        objective = objective_for(inference, speed)
    for note in uncontrolled(inference, objective):
        warn(note)
    return objective


def _objective(
    inference: Inference, given: Objective | Mapping[str, Any] | None, settings: Mapping[str, Any], speed: float
) -> Objective:
    """The given one, or the suggested one with the given `settings`, in the order of the records' signals."""
    signals = inference.signals
    found = given if isinstance(given, Objective) else replace(objective_for(inference, speed), **settings)
    return found.for_signals(signals.named.output_names, [signals.named.input_names[j] for j in signals.manipulated])


def _tuned(inference: Inference, request: Request, notes: list[str], progress: Progress | None = None) -> Design:
    outcome = synthesise(inference, request, phase(progress, 0.7, 1.0))
    models = list(dict.fromkeys(setting.candidate for setting, _ in outcome.search.tunings))
    return explain(outcome, notes, partial(_with_pair, inference, request._replace(ready=models), notes))


def _with_pair(
    inference: Inference, request: Request, notes: list[str], output: str | int, source: str | int, response: Any
) -> Design:
    """What `Design.with_pair` does."""
    edit, note = pair_edit(inference, output, source, response)
    with one_blas_thread():
        inference = edit.of_inference(inference)
        if not inference.moved:
            raise ArgumentError("Without this pair no input has a clear effect, so there is nothing to control with.")
        fits = ((item, replace(item.fit, model=edit.of_model(item.fit.model))) for item in request.ready)
        ready = [embedded(inference, item.name, fit, None, item.detune) for item, fit in fits]
        objective = without_dependent_outputs(inference, request.objective)
        lost = [] if objective is request.objective else uncontrolled(inference, objective)
        result = _tuned(inference, request._replace(objective=objective, ready=ready), [*notes, note, *lost])
    for doubt in [*lost, *result.doubts]:
        warn(doubt)
    return result


def _informative(
    data: Data | Sequence[Data], reading: Reading, limits: Limits | None, progress: Progress | None
) -> Inference:
    """The posterior of records that show the effect of some manipulated input. Raises `InsufficientData` otherwise."""
    records = as_records(data)
    try:
        inference = infer(records, reading, progress)
    except DataError as cause:
        measured = signal_indices("measured", reading.measured, records[0].input_names)
        sound = [record if reading.keep_all else without_faults(record, record.faults) for record in records]
        test = propose(sound, measured, limits)
        raise InsufficientData(str(cause), added_to_a_loop(test) if isinstance(cause, OnlyFeedback) else test) from None
    if not inference.moved:
        signals = inference.signals
        names = ", ".join(repr(signals.named.input_names[j]) for j in signals.inputs if j not in signals.measured)
        reason = f"The effect of {names} is absent or uncertain. {_why_unclear(inference)}"
        test = plain_test(inference, limits)
        raise InsufficientData(reason, added_to_a_loop(test) if inference.under_feedback else test)
    return inference


def _why_unclear(inference: Inference) -> str:
    """The likeliest reason why no input shows a clear effect."""
    records, training = inference.signals.records, inference.training
    recorded = sum(np.sum(~np.isnan(record.y[:, inference.signals.outputs])) for record in records)
    faults = [fault for found in inference.faults for fault in found if fault.spoils_rows]
    if training.observed.sum() < _MUCH_SET_ASIDE * recorded or any(f.signal in records[0].input_names for f in faults):
        worst = max(faults, key=lambda fault: len(fault.rows))
        return f"Part of the record was set aside, since {worst.describe()}. If that is real, give keep_all=True."
    if inference.under_feedback:
        return "If there is one, the excitation is too weak beside the feedback under which the record was taken."
    return "If there is one, the excitation is too weak beside the noise and the disturbances."


def _checked_settings(objective: Objective | Mapping[str, Any] | None, speed: float) -> dict[str, Any]:
    """The settings of the objective that the user gave."""
    if not isinstance(objective, Objective | Mapping | None):
        raise ArgumentError(f"objective must be an Objective, or a mapping of some of its settings, not {objective!r}.")
    names = [item.name for item in fields(Objective)]
    given = vars(objective) if isinstance(objective, Objective) else dict(objective or {})
    settings = {one_of("setting of the objective", name, names): value for name, value in given.items()}
    if positive("speed", speed) != 1 and "move_weight" in settings:
        raise ArgumentError("speed= sets the move weight, which was given too. Leave one of them out.")
    return {"control_horizon": None} | settings if "horizon" in settings or "blocks" in settings else settings


def _input_limits(
    data: Data | Sequence[Data], measured: Sequence[str | int], settings: Mapping[str, Any]
) -> Limits | None:
    """For a refusal's proposal. This also checks the settings against the record before any long work."""
    first = as_records(data)[0]
    sizeable = {name: value for name, value in settings.items() if name not in ("control_horizon", "blocks")}
    places = signal_indices("measured", measured, first.input_names)
    if not (inputs := [name for j, name in enumerate(first.input_names) if j not in places]):
        return None
    sized = Objective(**sizeable).for_signals(first.output_names, inputs).sized(first.y.shape[1], len(inputs))
    return sized.u_min, sized.u_max
