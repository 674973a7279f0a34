"""What a record leaves open about a fitted model, in words. Each kind of doubt is stated once for all signals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.faults import fault_warnings, listed
from idcontrol.data.record import Data
from idcontrol.identify.diagnostics.nonlinearity import find_variations
from idcontrol.identify.diagnostics.validation import excitation_order, fit_percent
from idcontrol.identify.problems.likelihood import WithCovariance
from idcontrol.identify.problems.uncertainty import Uncertainty, plant_response
from idcontrol.identify.structures.base import StochasticParametrization
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import plant_radius, transfer_at

_LONGER = "Test for longer, or with larger and slower moves."
_NONLINEAR = "A linear model holds near one level only. Try select(nonlinear=True), or design."
_STRETCHES, _NOISY = 12, 10.0  # a twelfth of the rows with ten times the variance weighs as much as all the rest
_SHORTEST_STRETCH = 20  # rows, whose variance is then known well within that factor
_WILD = 1e4  # times the usual variance: that is a bad value, which has its own doubt
_OUTLASTS = 3  # a pole with fewer time constants in the record never settles
_UNKNOWN_SIGN, _NOISY_GAIN = 0.5, 0.2  # relative standard errors: the interval holds zero, or spans ±40 %
_SLOW_POLE = 10  # times the record's lowest frequency: it cannot tell how slow a pole within that is
_FEWEST_HOLDS, _UNSETTLED = 6, 0.2  # that make a square wave, and the share of a response that is still to come
_TIME_SCALES = 8  # from one sample to half the record, at which a response's sign is judged
_MOST_STATES = 200  # beyond this, finding the zeros takes longer than the fit


def find_doubts(
    model: InnovationModel, records: list[Data], uncertainty: Uncertainty | None, robust: bool
) -> list[str]:
    """Sentences on bad data, stability, nonlinearity, weak excitation, the signs of the gains and unstable zeros."""
    with np.errstate(all="ignore"):
        found = [*_bad_data(records, robust), *_predictor(model, records, uncertainty)]
        if len(model.u_op):
            found += [*_simulation(model, records), *_excitation(model, records), *_settling(model, records)]
            found += square_waves(model, records)
            variations = [item.describe() for item in find_variations(model, records)]
            found += [" ".join([*variations, _NONLINEAR])] * bool(variations)
        if len(model.u_op) and uncertainty is not None:
            found += [*_bounds(uncertainty), *_gains(model, records, uncertainty), *_zeros(model, uncertainty)]
            found += _reversals(model, records, uncertainty)
    return found


def uneven_errors(innovations: Array, first_row: int, names: Sequence[str]) -> Iterator[str]:
    """A doubt if some outputs' errors, shaped (outputs, samples), are far larger in some stretches."""
    length, found = innovations.shape[1] // _STRETCHES, []
    for errors, name in zip(innovations if length >= _SHORTEST_STRETCH else (), names, strict=False):
        squares = np.mean(errors[: _STRETCHES * length].reshape(_STRETCHES, length) ** 2, axis=1)
        usual = np.median(squares[squares > 0]) if squares.any() else np.inf
        if len(noisy := np.flatnonzero(squares > _NOISY * usual)) and squares.max() < _WILD * usual:
            found.append(
                f"in {name!r} are up to {np.sqrt(squares.max() / usual):.0f} times their usual size between "
                f"rows {first_row + noisy[0] * length} and {first_row + (noisy[-1] + 1) * length}"
            )
    if found:
        yield (
            f"The errors {', those '.join(found)}, and those rows decide the fit. If they are bad, leave them out with "
            'Data.exclude, or use loss="robust".'
        )


def square_waves(model: InnovationModel, records: Sequence[Data]) -> Iterator[str]:
    """A doubt if some inputs only switch to and fro on a fixed beat, too quickly for the response."""
    found = []
    for j, name in enumerate(model.input_names):
        moves = [np.flatnonzero(np.diff(record.u[:, j])) for record in records]
        holds = np.concatenate([np.diff(own) for own in moves])
        levels = max(len(np.unique(record.u[:, j])) for record in records)
        if levels == 2 and len(holds) >= _FEWEST_HOLDS and (holds[2:] == holds[:-2]).all():
            steps = model.step_response(10 * (hold := int(holds.max())) + 1)[:, :, j]
            if (np.abs(steps[-1] - steps[hold]) > _UNSETTLED * np.abs(steps).max(axis=0)).any():
                found.append(repr(name))
    if found:
        yield (
            f"Input {found[0]} is a square wave that switches before its response has settled.{likewise(found)} The "
            "gain is then extrapolated, and a longer dead time with the opposite sign fits as well. Use holds of "
            "varied length, some of them longer."
        )


def likewise(subjects: Sequence[str]) -> str:
    """A sentence that extends a doubt from its first subject to the others."""
    return f" The same holds for {listed(subjects[1:])}." * (len(subjects) > 1)


def _pairs(model: InnovationModel, chosen: Array) -> list[str]:
    return [f"the response of {model.output_names[i]!r} to {model.input_names[j]!r}" for i, j in np.argwhere(chosen)]


def _bad_data(records: list[Data], robust: bool) -> list[str]:
    faults, outputs = (fault for record in records for fault in record.faults), records[0].output_names
    return fault_warnings(f for f in faults if not (robust and f.kind == "spike" and f.signal in outputs))


def _predictor(model: InnovationModel, records: list[Data], uncertainty: Uncertainty | None) -> Iterator[str]:
    form = uncertainty and uncertainty.parametrization
    if isinstance(form, StochasticParametrization) and not isinstance(form, WithCovariance):
        return  # the pole of a Kalman filter nears the circle harmlessly, as a drift turns out small
    radius = np.abs(model.predictor_poles).max(initial=0.0)
    if radius > np.exp(-_OUTLASTS / max(map(len, records))):
        yield (
            f"The predictor has a pole near the unit circle (|z| = {radius:.4f}) that outlasts the record. It may "
            "follow this record's noise, so the standard errors are unreliable and a loop on it may be unstable. Try "
            "a lower order, noise that does not integrate, or a longer test."
        )


def _simulation(model: InnovationModel, records: list[Data]) -> Iterator[str]:
    radius, longest = plant_radius(model.A, model.B), max(records, key=len)[:20_000]
    if radius > 1 + 1 / max(map(len, records)):
        yield (
            f"The model is unstable, with a pole at |z| = {radius:.4f}. Unless the plant is too, try a lower order, "
            "integrating noise for a drift, or a multi-step criterion."
        )
        return
    # Estimating the start takes longer than a small fit, so it is done only if a start at rest simulates badly.
    spread = np.nanvar(longest.y, axis=0) if np.isnan(longest.y).any() else longest.y.var(axis=0)
    if (np.nansum((longest.y - model.simulate(longest.u)) ** 2, axis=0) > len(longest) * spread / 2).any():
        poor = fit_percent(model, records, None) < 0
        if poor.any():
            names = ", ".join(map(repr, np.compress(poor, model.output_names).tolist()))
            yield (
                f"From the inputs alone the model simulates {names} worse than its mean does. "
                "A disturbance dominates the record, or the model is wrong at low frequencies."
            )


def _excitation(model: InnovationModel, records: list[Data]) -> Iterator[str]:
    if all(np.count_nonzero(np.diff(record.u, axis=0)) < record.u.size / 3 for record in records):
        return  # steps hold all frequencies
    needed = min(2 * max(model.order // len(model.C), 1), 8)
    orders = [excitation_order(record, needed) for record in records]
    if 0 < sum(orders) < needed and max(map(len, records)) >= needed * (len(model.u_op) + 1):
        yield (
            f"Weak excitation: the inputs are persistently exciting of order {sum(orders)} only, "
            "too few frequencies for this model. Use steps or a PRBS."
        )


def _settling(model: InnovationModel, records: list[Data]) -> Iterator[str]:
    rate, distance = 1 / max(map(len, records)), np.abs(model.poles - 1)
    if not ((distance > 1e-9) & (distance < rate)).any():
        return
    seen, final = np.abs(transfer_at(model.A, model.B, model.C, model.D, np.array([1 + rate]))[0]), np.abs(model.gain)
    if pairs := _pairs(model, np.isfinite(final) & (final > 2 * seen)):
        yield (
            f"In the model, {pairs[0]} takes longer than the record to settle, so its steady-state gain means little."
            f"{likewise(pairs)} The plant may integrate there, or not respond at all."
        )


def _bounds(uncertainty: Uncertainty) -> Iterator[str]:
    parametrization, found = uncertainty.parametrization, {}
    for name, value, lower, upper in zip(
        parametrization.names, uncertainty.parameters, *parametrization.limits(), strict=True
    ):
        bounded = name in (parametrization.structure.bounds or ())
        ends = (lower, upper) if bounded else (upper,) if name.startswith("delay") else ()
        if lower < upper and any(abs(value - end) <= 1e-9 * abs(value) + 1e-12 * min(upper - lower, 1) for end in ends):
            found[name] = value
    if names := list(found):
        yield (
            f"{names[0]} is at its bound of {found[names[0]]:.4g}, so the record would have it further."
            f"{likewise(names)} Check that bound."
        )


def _gains(model: InnovationModel, records: list[Data], uncertainty: Uncertainty) -> Iterator[str]:
    """Judge the gain over half the record's length, which exists for integrating plants too."""
    ny, nu = model.D.shape
    z = np.array([1 + 2 / max(map(len, records))])
    if np.abs(model.poles - 1).min(initial=1.0) < _SLOW_POLE * (z[0] - 1):
        z = 1 + _SLOW_POLE * (z - 1)
    gain, spread = uncertainty.propagate(
        lambda near: plant_response(uncertainty.parametrization.system(near), nu, z)[0]
    )
    error = np.fmin(np.linalg.norm(spread, axis=2) / np.abs(gain), np.inf)
    relative = np.where(spread.any(axis=(0, 2)), error.min(axis=0), 0)  # all the gains of an input may be fixed
    names, found = np.array([repr(name) for name in model.input_names]), []
    if len(unknown := names[relative > _UNKNOWN_SIGN].tolist()):
        found.append(
            f"The sign of the gain from {unknown[0]} is uncertain: the excitation is too weak.{likewise(unknown)}"
        )
    if len(noisy := np.flatnonzero((relative > _NOISY_GAIN) & (relative <= _UNKNOWN_SIGN))):
        first, *others = (f"±{196 * relative[j]:.0f} %" for j in noisy)
        more = "".join(f", that from {name} to {width}" for name, width in zip(names[noisy[1:]], others, strict=True))
        found.append(f"Weak excitation: the gain from {names[noisy[0]]} is known to {first} only{more}.")
    if found:
        yield " ".join([*found, _LONGER])
    if not ny == nu > 1 or (error.min(axis=0) > _UNKNOWN_SIGN).any():
        return
    if (
        np.linalg.slogdet(gain)[0] == 0
        or np.linalg.norm(np.einsum("ab,bap->p", np.linalg.inv(gain), spread)) > _UNKNOWN_SIGN
    ):
        yield (
            "The sign of the gain matrix's determinant is uncertain, so control of all outputs may be unstable. "
            "Move the inputs together, along the direction in which the outputs respond least."
        )


def _reversals(model: InnovationModel, records: list[Data], uncertainty: Uncertainty) -> Iterator[str]:
    """A doubt if a pair clearly answers against the sign of its gain, if that sign is uncertain.

    At a real z above 1 the transfer function is a mean of the step response, over about 1 / (z - 1) samples.
    """
    z = 1 + np.geomspace(2 / max(map(len, records)), 1, _TIME_SCALES)

    def means_at(parameters: Array) -> Array:
        return plant_response(uncertainty.parametrization.system(parameters), len(model.u_op), z).real

    means = means_at(uncertainty.parameters)
    if not (opposed := means * means[0] < 0).any():
        return
    errors = np.linalg.norm(uncertainty.propagate(means_at)[1], axis=-1) / np.abs(means)
    if pairs := _pairs(model, (opposed & (errors < _NOISY_GAIN)).any(axis=0) & (errors[0] > _UNKNOWN_SIGN)):
        turning = " and ".join(f"{pair} turns round" for pair in pairs)
        yield (
            f"In the model, {turning} to end with the opposite sign, which the record does not establish and a drift "
            "can cause. State the sign with known=, or test with longer holds."
        )


def _zeros(model: InnovationModel, uncertainty: Uncertainty) -> Iterator[str]:
    """An unstable zero is doubtful if the response could as well vanish at the nearest point of the unit circle."""
    if len(model.C) != len(model.u_op) or model.order > _MOST_STATES:
        return
    zeros = model.zeros
    # Zeros on the left come from sampling, and those far out from the dead time; neither limits control much.
    for zero in zeros[(np.abs(zeros) > 1 + 1e-6) & (np.abs(zeros - 1) < 1) & (zeros.imag >= 0)]:
        z = np.array([zero, zero * (1 + 1e-5)])

        def determinant(parameters: Array, z: Array = z) -> Array:
            return np.linalg.det(plant_response(uncertainty.parametrization.system(parameters), len(model.u_op), z))

        value, spread = uncertainty.propagate(determinant)
        if not 1.96e-5 * np.linalg.norm((spread[0] / (value[1] - value[0])).real) < 1 - 1 / abs(zero):
            yield (
                f"The model has an unstable zero at |z| = {abs(zero):.3f} that the record does not establish, "
                "so its inverse response may be an artefact. Try a lower order or another delay."
            )
            return
