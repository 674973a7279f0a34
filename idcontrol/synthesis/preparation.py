"""The first steps of `design` and its kin: the checked settings, a posterior that supports a loop, the objective."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from idcontrol._checks import finite, one_of, positive, signal_indices
from idcontrol._parallel import Progress
from idcontrol.data.durations import duration
from idcontrol.data.record import Data, as_records
from idcontrol.data.roles.swapped import controller_for_plant
from idcontrol.errors import ArgumentError, DataError
from idcontrol.identify.records.training import IN_MOTION
from idcontrol.inference.cleaning.cycles import FEWEST_PERIODS
from idcontrol.inference.cleaning.hypotheses import without_faults
from idcontrol.inference.posterior.inference import Inference, infer
from idcontrol.inference.posterior.signals import OnlyFeedback, Reading
from idcontrol.mpc.problem.objective import Objective
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.experiment.proposal import (
    InsufficientData,
    Limits,
    added_to_a_loop,
    plain_test,
    propose,
)
from idcontrol.synthesis.tuning.defaults import objective_for, usual_weights

_MUCH_SET_ASIDE = 0.9  # the share of the rows that must remain for the cleaning to be no likely cause of a refusal


def checked_settings(
    objective: Objective | Mapping[str, Any] | None, speed: float, trial: object = None
) -> dict[str, Any]:
    """The settings of the objective that the user gave, or that a `trial` without setpoints implies."""
    if not isinstance(objective, Objective | Mapping | None):
        raise ArgumentError(f"objective must be an Objective, or a mapping of some of its settings, not {objective!r}.")
    names = [item.name for item in fields(Objective)]
    given = vars(objective) if isinstance(objective, Objective) else dict(objective or {})
    settings = {one_of("setting of the objective", name, names): value for name, value in given.items()}
    if isinstance(trial, Trial) and trial.setpoints is None:
        settings = {"output_weight": 0.0} | settings
    if positive("speed", speed) != 1 and "move_weight" in settings:
        raise ArgumentError("speed= sets the move weight, which was given too. Leave one of them out.")
    return {"control_horizon": None} | settings if "horizon" in settings or "blocks" in settings else settings


def input_limits(
    data: Data | Sequence[Data], measured: Sequence[str | int], settings: Mapping[str, Any], trial: object = None
) -> Limits | None:
    """For a refusal's proposal. This also checks the settings and the trial against the record before any long work."""
    first = as_records(data)[0]
    sizeable = {name: value for name, value in settings.items() if name not in ("control_horizon", "blocks")}
    places = signal_indices("measured", measured, first.input_names)
    if not (inputs := [name for j, name in enumerate(first.input_names) if j not in places]):
        return None
    sizeable = _with_weights(sizeable, dict.fromkeys(first.output_names, 1.0), dict.fromkeys(inputs, 1.0))
    sized = Objective(**sizeable).for_signals(first.output_names, inputs).sized(first.y.shape[1], len(inputs))
    if isinstance(trial, Trial):
        trial._scheduled_rows(first.output_names, inputs)
        if np.isnan(trial._setpoint_rows(len(sized.Q))).any() and sized.Q.any():
            raise ArgumentError("The trial has no setpoints, but the objective weighs an output. Give output_weight=0.")
    return sized.u_min, sized.u_max


def periods_in_samples(periods: Sequence[float], records: Sequence[Data], nonlinear: bool | None) -> list[float]:
    """The periods of the disturbances, which are given in the records' time unit."""
    given, first = np.unique(finite("periods", periods)), records[0]
    for period in given[(given <= 2 * first.dt) | (FEWEST_PERIODS * given > max(map(len, records)) * first.dt)]:
        raise ArgumentError(
            f"A period of {duration(period, first.time_unit)} must be longer than two samples of "
            f"{duration(first.dt, first.time_unit)}, and come {FEWEST_PERIODS} times in a record. Give it in the "
            "record's time unit, or leave it out."
        )
    if len(given) and nonlinear:
        raise ArgumentError("periods= needs a linear model. Leave it or nonlinear=True out.")
    return (given / first.dt).tolist()


def informative(
    data: Data | Sequence[Data], reading: Reading, limits: Limits | None, progress: Progress | None
) -> Inference:
    """The posterior of records that show the effect of some manipulated input. Raises `InsufficientData` otherwise."""
    records = as_records(data)
    if swapped := controller_for_plant(max(records, key=len)):
        raise ArgumentError(f"{swapped} To model the controller itself, use fit or select.")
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
    if inference.contradictions:
        return " ".join(inference.contradictions)
    records, training = inference.signals.records, inference.training
    recorded = sum(np.sum(~np.isnan(record.y[:, inference.signals.outputs])) for record in records)
    faults = [fault for found in inference.faults for fault in found if fault.spoils_rows]
    if training.observed.sum() < _MUCH_SET_ASIDE * recorded or any(f.signal in records[0].input_names for f in faults):
        worst = max(faults, key=lambda fault: len(fault.rows))
        return f"Part of the record was set aside, since {worst.describe()}. If that is real, give keep_all=True."
    if training.in_motion:
        return IN_MOTION
    if inference.variations:
        return f"{inference.variations[0].describe()} That can hide an effect; a gentler test may show it."
    if inference.under_feedback:
        return "If there is one, the excitation is too weak beside the feedback under which the record was taken."
    return "If there is one, the excitation is too weak beside the noise and the disturbances."


def full_objective(
    inference: Inference, given: Objective | Mapping[str, Any] | None, settings: Mapping[str, Any], speed: float
) -> Objective:
    """The given one, or the suggested one with the given `settings`, in the order of the records' signals."""
    signals = inference.signals
    outputs, inputs = signals.named.output_names, [signals.named.input_names[j] for j in signals.manipulated]
    if not isinstance(given, Objective):
        suggested, by_output = objective_for(inference, speed), usual_weights(inference)
        weights = (
            dict(zip(outputs, by_output, strict=True)),
            dict(zip(inputs, np.ravel(suggested.move_weight).tolist(), strict=True)),
        )
        given = replace(suggested, **_with_weights(settings, *weights))
    return given.for_signals(outputs, inputs)


def _with_weights(
    settings: Mapping[str, Any], outputs: Mapping[str, float], inputs: Mapping[str, float]
) -> dict[str, Any]:
    """The settings with these weights where a mapping of weights has None."""
    filled = dict(settings)
    for name, usual in (("output_weight", outputs), ("move_weight", inputs)):
        if isinstance(given := settings.get(name), Mapping):
            filled[name] = {signal: usual.get(signal) if value is None else value for signal, value in given.items()}
    return filled
