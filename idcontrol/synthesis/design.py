"""`design`: clean the records, build the posterior, search models and tunings under one risk, and verify the best."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from idcontrol._checks import positive, whole
from idcontrol._files import PathLike
from idcontrol._parallel import check_jobs, phase
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data
from idcontrol.data.several_tests import joined
from idcontrol.errors import ArgumentError, warn
from idcontrol.identify.records.statements import Statements, knowledge_of
from idcontrol.identify.structures.base import Method
from idcontrol.inference.posterior.signals import Reading
from idcontrol.mpc.problem.objective import Objective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.application import read_application
from idcontrol.synthesis.outcome import Request
from idcontrol.synthesis.preparation import (
    checked_settings,
    full_objective,
    informative,
    input_limits,
    periods_in_samples,
)
from idcontrol.synthesis.result import Design
from idcontrol.synthesis.revision import tuned
from idcontrol.synthesis.tuning.candidate import Candidate
from idcontrol.synthesis.tuning.candidate_models import as_candidates, stated_by_all
from idcontrol.synthesis.tuning.defaults import (
    objective_for,
    uncontrolled,
    with_all_outputs,
    without_dependent_outputs,
)
from idcontrol.synthesis.tuning.task import Task, states_moves

_DETUNES = (0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0, 1000.0)
_USUAL_LIMIT = 3.0


def design(
    data: Data | Sequence[Data],
    objective: Objective | Mapping[str, Any] | None = None,
    setpoints: ArrayLike | Trial | None = None,
    *,
    measured: Iterable[str | int] = (),
    candidates: Sequence[Candidate | Method] | None = None,
    detunes: Sequence[float] = _DETUNES,
    max_sensitivity: float | None = None,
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
    application: PathLike | None = None,
    periods: Sequence[float] = (),
    max_bytes: int | None = None,
) -> Design:
    """Choose a model and a tuning by closed-loop cost, from a record alone.

    Bad rows are set aside, and an input whose effect is unknown is held. `Design.notes` says so, as do warnings.

    Parameters
    ----------
    data : Data, or a list of them
    objective : Objective or mapping, optional
        By default `suggest_objective`. A mapping such as ``{"u_min": 0}`` changes only those settings of it, and
        a weight of None in it is the suggested one.
    setpoints : array_like, shape (samples, outputs), or Trial, optional
        What the cost is predicted for; by default a step in each output and a load on each input, sized by the record.
        A trial's preview, schedule and events count too. One without setpoints asks only for limits and prices.
    measured : sequence of names or indices
        The inputs that are measured disturbances.
    candidates : optional
        A bare structure is fitted one step ahead, under `matched` and under `ClosedLoop`. A ready model, or a function
        that gives one, is only tuned. By default the most likely models of the search that `select` runs.
    detunes : sequence of float
        The factors on the move weight to try.
    max_sensitivity : float, optional
        The peak sensitivity above which a loop counts as unsafe. A limit that you state is kept wherever a tuning can.
        By default it is 3, and yields with a note where the objective asks for more, as it must of an unstable plant.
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
    application : path, optional
        An application file, with each signal's role, limits, weight and price, and what is known. The other arguments
        win over it.
    periods : sequence of float
        Of disturbances that repeat, in the record's time unit. They are not taken for the plant's response, and the
        controller learns to foresee them.
    max_bytes : int, optional
        The most memory that the controller may take as C in single precision.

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
    if application is not None:
        unit = read_application(application)
        data, objective, measured, known = unit.for_design(data, objective, measured, known)
        speed = (unit.controller.speed or speed) if speed == 1 else speed
        nonlinear = unit.controller.nonlinear if nonlinear is None else nonlinear
        periods = periods if len(periods) else unit.controller.periods or ()
        max_bytes = unit.controller.max_bytes if max_bytes is None else max_bytes
    settings = checked_settings(objective, speed, setpoints)
    factors = sorted({positive("detunes", factor) for factor in detunes})
    limit = _USUAL_LIMIT if max_sensitivity is None else positive("max_sensitivity", max_sensitivity)
    if not factors or limit <= 1:
        raise ArgumentError("detunes needs at least one factor, and max_sensitivity must be above 1.")
    if nonlinear not in (None, True, False):
        raise ArgumentError(f"nonlinear must be True, False or None, not {nonlinear!r}.")
    data = joined(data)
    knowledge = knowledge_of(known, data[0])
    if candidates is not None:
        knowledge = {**stated_by_all(as_candidates(candidates := list(candidates), Objective()), data[0]), **knowledge}
    measured = [measured] if isinstance(measured, str | int) else list(measured)
    seed, jobs = whole("seed", seed), check_jobs(jobs)
    cycles, max_bytes = periods_in_samples(periods, data, nonlinear), max_bytes and whole("max_bytes", max_bytes, 1)
    reading = Reading(measured, operating_point, at_rest, keep_all, seed, jobs, nonlinear, knowledge, cycles)
    with one_blas_thread():
        inference = informative(
            data, reading, input_limits(data, measured, settings, setpoints), phase(progress, 0.0, 0.7)
        )
        asked = full_objective(inference, objective, settings, speed)
        # Weights that the user has stated, with the trial to judge them by, are left as they are.
        as_given = "output_weight" in settings and setpoints is not None
        objective = asked if as_given else without_dependent_outputs(inference, asked)
        stated = "output_weight" in settings and objective is asked
        asked = asked if "output_weight" in settings else with_all_outputs(inference, asked)
        if setpoints is not None and not isinstance(setpoints, Trial):
            setpoints = Trial(setpoints, max(2 * objective.horizon, 50) if hold_setpoints else 1)
        task = Task(inference, objective, setpoints)
        objective, stated = task.with_defaults(settings, cycles), stated or not task.follows_setpoints
        # The default limit yields to the peak that the user's own move weight asks for, or to the least there is.
        asked_for = [1.0] if "move_weight" in settings and task.follows_setpoints else factors
        yields_at = asked_for if max_sensitivity is None else []
        request = Request(objective, asked, setpoints, candidates, factors, limit, yields_at, seed, jobs, nonlinear)
        request = request._replace(
            periods=cycles,
            free_horizon="horizon" not in settings,
            free_moves=not states_moves(settings),
            max_bytes=max_bytes,
        )
        notes = [] if stated else uncontrolled(inference, objective)
        result = tuned(inference, request, notes, phase(progress, 0.7, 1.0))
    if progress:
        progress(100, 100)
    for doubt in [*result.notes, *result.doubts]:
        warn(doubt)
    return result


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
        inference = informative(data, reading, None, None)
        objective = objective_for(inference, speed)
    for note in uncontrolled(inference, objective):
        warn(note)
    return objective
