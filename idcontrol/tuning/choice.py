"""`design`: examine the record, race the models and tunings, and choose."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import floats, one_of, positive, signal_indices, whole
from idcontrol._parallel import Progress, check_jobs, phase
from idcontrol._threads import one_blas_thread
from idcontrol.data.record import Data, as_records
from idcontrol.errors import ArgumentError, FitError, IdcontrolError, warn
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.identify.structures.base import Method, Structure
from idcontrol.mpc.objective import Objective
from idcontrol.simulation.trial import Trial
from idcontrol.tuning.candidate import Candidate
from idcontrol.tuning.closed_loop import EXAMINED, ClosedLoop
from idcontrol.tuning.contenders import Contender, as_candidates, given_contenders, usual_contenders
from idcontrol.tuning.defaults import independent_outputs, objective_for, trial_for, uncontrolled
from idcontrol.tuning.examination import Reading, examine
from idcontrol.tuning.explanation import explain, next_experiment
from idcontrol.tuning.next_experiment import InsufficientData, Limits
from idcontrol.tuning.race import TIE, Entry, Race, best_supported
from idcontrol.tuning.replay import best_fit
from idcontrol.tuning.restraint import is_unstable_on_own_model, restraints, terminal_restraint
from idcontrol.tuning.result import Design

_DETUNES = (0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0, 1000.0)
_CALMINGS = (3, 10, 100)
_FINALISTS = 3
_HARDLY_DETUNED = 2  # such a factor on the move weight slows a loop by a fifth
_MOST_FOR_CLOSED_LOOP = 20  # parameters: each costs a controller in every iteration
_MOST_FOR_TERMINAL_COST = 100  # states: the Riccati equations of all tunings then take over a second
_SHAKY, _HOPELESS = 0.15, 0.4  # shares of the stand-ins on which the best loop is unstable


def design(
    data: Data | Sequence[Data],
    objective: Objective | Mapping[str, Any] | None = None,
    setpoints: ArrayLike | Trial | None = None,
    *,
    measured: Iterable[str | int] = (),
    candidates: Sequence[Candidate | Method] | None = None,
    detunes: Sequence[float] = _DETUNES,
    max_sensitivity: float = 3.0,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    speed: float = 1.0,
    hold_setpoints: bool = False,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
) -> Design:
    """Choose a model and a tuning by closed-loop cost, from a record alone.

    Bad rows are set aside, and an input whose effect is unknown is held. `Design.notes` says so, as do warnings.

    Parameters
    ----------
    data : Data, or a list of them
    objective : Objective or mapping, optional
        By default `suggest_objective`. A mapping such as ``{"u_min": 0}`` changes only those settings of it.
    setpoints : array_like, shape (samples, outputs), or Trial, optional
        What the cost is predicted for; by default a step in each output of the size that the record shows.
    measured : sequence of names or indices
        The inputs that are measured disturbances.
    candidates : optional
        A bare structure is fitted one step ahead, under `matched` and under `ClosedLoop`. By default process and
        polynomial models of each output, at the orders that the record supports, with integrating noise.
    detunes : sequence of float
        The factors on the move weight to try.
    max_sensitivity : float
        The peak sensitivity above which a loop counts as unsafe.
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
    if candidates is not None:
        as_candidates(candidates := list(candidates), Objective())
    measured = [measured] if isinstance(measured, str | int) else list(measured)
    reading = Reading(measured, operating_point, at_rest, keep_all, whole("seed", seed), check_jobs(jobs))
    with one_blas_thread():
        examined = examine(data, reading, _input_limits(data, measured, settings), phase(progress, 0.0, 0.6))
        if not isinstance(objective, Objective):
            objective = replace(objective_for(examined, speed), **settings)
        first = examined.records[0]
        objective = objective.for_signals(first.output_names, [first.input_names[j] for j in examined.manipulated])
        rest = best_fit(examined).y_op
        trial = trial_for(examined, objective, rest) if setpoints is None else setpoints
        if not isinstance(trial, Trial):
            trial = Trial(trial, max(2 * objective.horizon, 50) if hold_setpoints else 1)
        race = Race(examined, objective, trial, rest, factors, max_sensitivity, jobs)
        usual = usual_contenders(examined, objective, jobs) if candidates is None else []
        _run(race, usual, candidates, jobs, phase(progress, 0.6, 0.7))
        # An offset may be traded for a lower cost only if the user has said what that cost is.
        _restrain(race, "output_weight" in settings and setpoints is not None, phase(progress, 0.75, 0.9))
        while fewer := _fewer_outputs(race):
            race = Race(examined, fewer, trial, rest, factors, max_sensitivity, jobs)
            _run(race, usual, candidates, jobs, None)
            _restrain(race, False, None)
        if (share := race.ranked()[0].instability) > _HOPELESS:
            reason = f"Every candidate is unstable on at least {share:.0%} of the plants that fit it."
            reason += " Richer candidates may do better." * (candidates is not None)
            raise InsufficientData(reason, next_experiment(race))
        stated = "output_weight" in settings and race.objective is objective
        notes = examined.notes + uncontrolled(examined, race.objective) * (not stated)
        result = explain(race, *_choose(race, seed, jobs, phase(progress, 0.9, 0.97)), notes)
    if progress:
        progress(100, 100)
    for doubt in [*result.notes, *result.doubts]:
        warn(doubt)
    return result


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


def _run(
    race: Race,
    contenders: list[Contender],
    candidates: Sequence[Candidate | Method] | None,
    jobs: int,
    progress: Progress | None,
) -> None:
    """Enter the usual `contenders`, or in their place the user's `candidates`."""
    if candidates is not None:
        contenders, race.failures = given_contenders(race.examined, race.objective, candidates, jobs)
    race.enter(contenders, progress)
    if candidates is None and not _has_a_sound_leader(race):
        best = [item for item in contenders if item.name.split(",")[0] == contenders[0].name.split(",")[0]]
        race.enter([replace(item, name=f"{item.name}, plain noise", plain_noise=True) for item in best])
        race.enter(_calmed(race))
    race.enter(_fitted_to_the_loop(race, contenders, candidates or ()))
    if not race.entries:
        raise FitError(f"No candidate gives a controller. {next(iter(race.failures.values()))}")


def _has_a_sound_leader(race: Race) -> bool:
    """Whether the best loop is safe at about the pace that was asked for, so that no remedy need be tried."""
    return bool(race.entries) and (leader := race.ranked()[0]).safe and leader.detune <= _HARDLY_DETUNED


def _calmed(race: Race) -> list[Contender]:
    """The model with the cheapest loop on the best fit under calmer predictors, if it is stable but peaks too high."""
    entry = min(race.not_detuned.values(), key=lambda entry: entry.verdicts.costs[0], default=None)
    if entry is None or entry.contender.plain_noise or not race.limit < race.complete(entry).peak < np.inf:
        return []
    item = entry.contender
    return [replace(item, name=f"{item.name}, noise x{factor}", calming=factor) for factor in _CALMINGS]


def _restrain(race: Race, offset_allowed: bool, progress: Progress | None) -> None:
    """Try a terminal cost where it is lacking, one weight on every model, and the others where that does best."""
    if not _has_a_sound_leader(race) and (on_the_end := terminal_restraint(race.objective)):
        race.add([(item, on_the_end) for item in _short_sighted(race)], phase(progress, 0.0, 0.2))
    sound = _has_a_sound_leader(race)
    if not (found := restraints(race.examined, race.objective, offset_allowed and not sound)):
        return
    if sound:
        # Nothing else holds spare inputs, so even a loop that looks sound can play them against each other for ever.
        leader = _finalists(race)[0]
        if leader.restraint is race.unrestrained:
            race.add([(leader.contender, restraint) for restraint in found], progress)
        return
    race.add([(entry.contender, found[0]) for entry in race.not_detuned.values()], phase(progress, 0.2, 0.7))
    leaders = list(dict.fromkeys(entry.contender for entry in race.ranked()))[:_FINALISTS]
    race.add([(item, restraint) for item in leaders for restraint in found[1:]], phase(progress, 0.8, 1.0))


def _short_sighted(race: Race) -> Iterator[Contender]:
    """The contenders whose loops are unstable on their own models."""
    for item in (entry.contender for entry in race.not_detuned.values()):
        affordable = item.model.order <= _MOST_FOR_TERMINAL_COST
        if affordable and is_unstable_on_own_model(item.model, race.objective, race.examined.measured, item.detune):
            yield item


def _fitted_to_the_loop(
    race: Race, contenders: list[Contender], given: Sequence[Candidate | Method]
) -> list[Contender]:
    """The user's bare structures under `ClosedLoop`, where they are small and the records are taken whole."""
    examined, first, found = race.examined, race.examined.records[0], []
    if (examined.training.ny, examined.training.nu) != (first.y.shape[1], first.u.shape[1]):
        return []
    EXAMINED[examined.training] = {tuple(examined.measured): examined}
    criterion = ClosedLoop(race.objective, race.trial, measured=examined.measured, max_sensitivity=race.limit)
    bare = [f"{item}, one-step" for item in given if isinstance(item, Structure)]
    for item in contenders:
        part = item.parts[0]
        if item.one_step and item.name in bare and item.parameters <= _MOST_FOR_CLOSED_LOOP:
            with suppress(IdcontrolError):
                fitter, name = (
                    part.fitter.continued(part.fitter.max_iterations),
                    item.name.replace("one-step", "closed-loop"),
                )
                found.append(replace(item, name=name, parts=[Fitted(fitter, fitter.under(criterion))]))
    del EXAMINED[examined.training]
    return found


def _fewer_outputs(race: Race) -> Objective | None:
    """Where the best loop is shaky, the objective without the outputs that make it so."""
    examined, objective, weights = race.examined, race.objective, race.weights.Q
    if race.ranked()[0].instability <= _SHAKY:
        return None
    wanted = [k for k, i in enumerate(examined.outputs) if weights[i, i] > 0]
    independent = independent_outputs(examined, wanted)[: len(wanted) - 1]
    kept = np.isin(np.arange(len(weights)), [examined.outputs[k] for k in independent])
    if not independent:
        return None
    weights = weights * np.outer(kept, kept)
    full = floats("output_weight", objective.output_weight).ndim == 2
    return replace(objective, output_weight=(weights if full else np.diag(weights)).tolist())


def _choose(race: Race, seed: int, jobs: int, progress: Progress | None) -> tuple[Entry, Entry]:
    """The chosen entry, whose fit has run to convergence, and the baseline by BIC. Both have been simulated."""
    while True:
        finalists = _finalists(race)
        chosen = finalists[0]
        if not chosen.contender.rough:
            costs = {entry: race.simulate(entry, seed).mean() * entry.markup for entry in finalists}
            chosen = best_supported([entry for entry in finalists if costs[entry] <= TIE * min(costs.values())])
        if not chosen.contender.rough:
            break
        race.enter([chosen.contender.finished(jobs)], progress)
    plain = list(race.not_detuned.values())
    baseline = min(
        [entry for entry in plain if entry.contender.one_step] or plain, key=lambda entry: entry.contender.bic
    )
    race.simulate(baseline, seed)
    return chosen, baseline


def _finalists(race: Race) -> list[Entry]:
    """The best supported of the nearly cheapest. Where limits can change the order, also other models' best tunings."""
    ranked = race.ranked()
    safest = [entry for entry in ranked if entry.risk == ranked[0].risk]
    first = best_supported(
        [entry for entry in safest if entry.cost * entry.markup <= TIE * ranked[0].cost * ranked[0].markup]
    )
    weights = race.weights
    limited = np.isfinite([*weights.u_min, *weights.u_max, *weights.du_max, *weights.y_min, *weights.y_max]).any()
    if not (limited or weights.zone.any() or race.trial.loads or race.trial.gain_changes):
        return [first]
    best_tunings = {entry.contender.name: entry for entry in reversed(safest)}.values()
    return list(dict.fromkeys([first, *sorted(best_tunings, key=safest.index)[: _FINALISTS - 1]]))
