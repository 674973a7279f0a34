"""`design_experiment`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from idcontrol._checks import whole
from idcontrol._parallel import check_jobs
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data
from idcontrol.data.several_tests import joined
from idcontrol.errors import IdcontrolWarning, warn
from idcontrol.identify.records.statements import Statements, as_statements, knowledge_of
from idcontrol.inference.posterior.signals import Reading
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.objective import LIMITS, Objective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.design import design
from idcontrol.synthesis.experiment.planning import Aim, planned_within
from idcontrol.synthesis.experiment.proposal import (
    NextExperiment,
)
from idcontrol.synthesis.preparation import checked_settings, full_objective, informative, input_limits
from idcontrol.synthesis.tuning.defaults import (
    with_all_outputs,
)
from idcontrol.synthesis.tuning.task import Task

Limit = ArrayLike | Mapping[str, float] | None
_SHORTEST_TEST, _LONGEST_TEST = 20, 100_000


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
        On a nonlinear plant a nonlinear model keeps them, and without one they are refused.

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
    settings, data, known = checked_settings(objective, 1.0, setpoints), joined(data), as_statements(known)
    given = dict(zip(LIMITS, (u_min, u_max, du_max, y_min, y_max), strict=True))
    limits = {name: settings[name] for name in LIMITS if name in settings}
    limits |= {name: value for name, value in given.items() if value is not None}
    samples = samples if samples is None else whole("samples", samples, _SHORTEST_TEST, _LONGEST_TEST)
    measured = [measured] if isinstance(measured, str | int) else list(measured)
    options = operating_point, at_rest, keep_all, whole("seed", seed), check_jobs(jobs)
    reading = Reading(measured, *options, known=knowledge_of(known, data[0]))
    with one_blas_thread():
        inference = informative(data, reading, input_limits(data, measured, limits), None)
        asked = full_objective(inference, objective, settings, 1.0)
        asked = asked if "output_weight" in settings else with_all_outputs(inference, asked)
        trial = setpoints if setpoints is None or isinstance(setpoints, Trial) else Trial(setpoints)
        stated = full_objective(inference, Objective(**limits), {}, 1.0).sized(
            len(inference.model.C), len(inference.signals.manipulated)
        )
        given_as = {"measured": measured, "known": known, "seed": seed, "operating_point": operating_point}
        given_as |= {"at_rest": at_rest, "keep_all": keep_all, "jobs": jobs}
        task = Task(inference, asked, trial)
        asked, trial = task.tracking, trial if task.has_setpoints else None
        aim = Aim(inference, asked, trial, seed, partial(_designed, data, objective, setpoints, **given_as))
        test = planned_within(aim, stated, (u_min is not None, u_max is not None), samples)
    for note in [*inference.notes, *test.doubts]:
        warn(note)
    return test


def _designed(*arguments: Any, **options: Any) -> MPC:
    """The controller that `design` gives for the same arguments."""
    with warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
        return design(*arguments, **options).controller(supervised=False)
