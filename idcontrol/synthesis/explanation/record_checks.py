"""The chosen model against the longest record: simulated from the inputs, and predicting rows left out of its fit."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.thinning import thinned
from idcontrol.errors import IdcontrolError
from idcontrol.identify.fitting.fitter import Fitter
from idcontrol.identify.problems.exploration import ONE_STEP
from idcontrol.identify.records.training import held_out_rows
from idcontrol.identify.structures.base import Structure
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.search.fitted import errors_ahead, predictor_without
from idcontrol.models.linear import driven_part, markov_parameters, plant_radius
from idcontrol.models.nonlinear import NonlinearModel
from idcontrol.models.recursion import Entries, run_predictor
from idcontrol.models.tapped import tap_signals, without_delay_states
from idcontrol.synthesis.tuning.candidate_models import CandidateModel

_MOST_POINTS = 1500  # of a record, kept for the report
_ROWS_FOR_THE_START = 4000


def simulation(inference: Inference, chosen: CandidateModel) -> dict[str, Any] | None:
    """From rest, or from the first state that fits best. None for a plant that would run away."""
    training, model = inference.training, chosen.fit.model
    if isinstance(model, NonlinearModel):
        record = max(training.records, key=len)
        return _shown(inference, model.predict(record, None, "estimate"), np.ones(len(record), dtype=bool))
    system, _ = without_delay_states(model.A, model.B, model.C, model.D, model.K)
    if plant_radius(system.A, system.B) > 1 + 3 / training.longest:
        return None
    record, n = max(training.records, key=len), len(system.A)
    taps = tap_signals(record.u - model.u_op, system.taps, training.at_rest)
    simulated = model.y_op + run_predictor(Entries.of(system.matrix()), np.zeros(n), taps, np.nan * record.y)[0]
    if not training.at_rest:
        # The first state of the noise would add its trends and cycles, which the inputs do not explain.
        (A, _, C), scale = driven_part(system.A, system.B, system.C), training.y_scale
        simulated += _free_response(A, C / scale[:, None], (record.y - simulated) / scale) * scale
    return _shown(inference, simulated, np.ones(len(record), dtype=bool))


def _free_response(A: Array, C: Array, errors: Array) -> Array:
    """The response to the first state, with a level for each output, that is nearest to the `errors`."""
    rows = np.arange(0, len(errors), -(-len(errors) // _ROWS_FOR_THE_START))
    every = np.linalg.matrix_power(A, int(rows[1]))
    effects = markov_parameters(every.T, C.T, np.eye(len(A)), 0 * C.T, len(rows) + 1)[1:].transpose(0, 2, 1)
    seen = ~np.isnan(errors[rows])
    columns = np.concatenate([effects, np.tile(np.eye(len(C)), (len(rows), 1, 1))], axis=2)
    # The sizes are from all rows, so a state that shows only between an analyser's results is left at zero.
    sizes = np.linalg.norm(columns, axis=(0, 1)) + 1e-300
    start = np.linalg.lstsq(columns[seen] / sizes, errors[rows][seen], rcond=1e-3)[0] / sizes
    return markov_parameters(A, start[: len(A), None], C, 0 * C[:, :1], len(errors) + 1)[1:, :, 0] + start[len(A) :]


def held_out(inference: Inference, chosen: CandidateModel, steps: int) -> dict[str, Any] | None:
    """Predictions so many samples ahead by the same structures, fitted without a quarter of each record."""
    training = inference.training
    if chosen.source is None:
        return None
    fitters = [chosen.source] if isinstance(chosen.source, Fitter) else [fitted.fitter for fitted in chosen.source.fits]
    if not (all(isinstance(fitter.structure, Structure) for fitter in fitters) and chosen.fit.describes_plant):
        return None
    rows = held_out_rows(training)
    longest, errors = int(np.argmax([len(y) for y in training.y])), []
    with suppress(IdcontrolError, np.linalg.LinAlgError):
        for fitter in fitters:
            system, innovations = predictor_without(fitter, rows, chosen.fit.criterion or ONE_STEP)
            errors.append(errors_ahead(system, innovations[longest], rows[longest], steps).last)
        predicted = training.records[longest].y - np.hstack(errors)
        return _shown(inference, predicted, rows[longest]) | {"steps": steps}
    return None


def _shown(inference: Inference, predicted: Array, rows: Array) -> dict[str, Any]:
    """For the report, with the fit in these `rows`. The whole record sets its scale, since those may all be at rest."""
    record = max(inference.training.records, key=len)
    with np.errstate(all="ignore"):
        percent = 100 * (
            1 - np.sqrt(_mean((record.y - predicted)[rows] ** 2) / _mean((record.y - _mean(record.y)) ** 2))
        )
    stride = -(-len(record) // _MOST_POINTS)
    return {
        "outputs": record.output_names,
        "fit_percent": percent,
        "dt": record.dt * stride,
        "rows": rows[::stride],
        "measured": thinned(record.y, stride),
        "predicted": predicted[::stride],
    }


def _mean(values: Array) -> Array:
    """Of each column's known values. Unlike `nanmean` it does not warn about an empty column."""
    return np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
