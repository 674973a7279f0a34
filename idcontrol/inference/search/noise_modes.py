"""Giving the modes of a trend or a cycle to the noise.

A black box holds such a disturbance in modes that the inputs drive by chance alone. As the plant's, they would make
half of the plausible plants unstable beyond any controller's reach, and a controller would rely on their chance effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.data.durations import duration
from idcontrol.data.record import Data
from idcontrol.errors import IdcontrolError
from idcontrol.identify.structures.base import AffineParametrization
from idcontrol.identify.structures.state_space import Drift, StateSpaceParametrization, with_noise_states
from idcontrol.inference.search.fitted import (
    GROWING,
    MARGINAL_MODE,
    OUT_OF_REACH,
    Fitted,
    Part,
    deviances,
    marginal_shares,
    quick_fit,
    relative_bic,
)
from idcontrol.inference.search.state_space_starts import plant_and_drift, structure_of
from idcontrol.models.linear import noise_poles

_SLOW = 0.98  # the radius beyond which a mode may be a disturbance's
_CHANCE = 0.002  # that the inputs seem to drive a disturbance's mode
_MOST_FITS = 3


class _Forecast(NamedTuple):
    """The BIC over the best fit's that a fit would have with these poles as the noise's."""

    bic: float
    fitted: Fitted
    poles: Array


def with_noise_modes(fits: list[Fitted]) -> list[Fitted]:
    """The state-space fits, of which the most promising are replaced where that lowers their BIC."""
    forecasts, better = list[_Forecast](), dict[Fitted, Fitted]()
    for fitted, behind in zip(fits, relative_bic([[fitted] for fitted in fits]), strict=True):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            forecasts += _forecasts(fitted, behind)
    waiting = (item for item in sorted(forecasts, key=lambda item: item.bic) if item.fitted not in better)
    for _, fitted, poles in islice(waiting, _MOST_FITS):
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            found = _refitted(fitted, poles)
            # Wald's test only screens. Where a fit has states to spare, it misses what the likelihood ratio shows.
            rise = np.subtract(*deviances([found.innovations, fitted.innovations]))
            if _not_significant(rise, len(poles), fitted) and relative_bic([[fitted], [found]])[1] == 0:
                better[fitted] = found
    return [better.get(fitted, fitted) for fitted in fits]


def describe_cycles(parts: Sequence[Part], record: Data) -> Iterator[str]:
    """The cycles in the noise of these fits that last through the records."""
    periods: list[float] = []
    for part in parts:
        poles, samples = noise_poles(part.fitted.system.A, part.fitted.system.B), part.fitted.fitter.training.longest
        for angle in np.angle(poles[marginal_shares(poles, samples) > 0.5]):
            if angle > 2 * np.pi / samples and not np.isclose(2 * np.pi / angle, periods, rtol=0.05).any():
                periods.append(2 * np.pi / angle)
    for period in periods:
        yield (
            f"The record holds a cycle with a period of {duration(period * record.dt, record.time_unit)} that no input "
            "explains. The model holds it as noise, so a controller expects it to go on."
        )


def _forecasts(fitted: Fitted, bic: float) -> Iterator[_Forecast]:
    """With more and more of the slow modes whose link to the inputs is not significant."""
    training, n = fitted.fitter.training, structure_of(fitted).order
    poles, right = np.linalg.eig(fitted.system.A[:n, :n])
    radii = np.where(poles.imag >= 0, np.abs(poles), 0.0)
    slow = np.flatnonzero((radii > _SLOW) & (radii < 1 + GROWING / training.longest))
    states, marginal = np.where(poles[slow].imag, 2, 1), marginal_shares(poles[slow], training.longest)
    penalties = states * (training.nu * np.log(training.samples) + MARGINAL_MODE * marginal)
    if not (training.nu and len(slow)) or bic - penalties.sum() > OUT_OF_REACH:
        return
    evidence, chosen = input_evidence(fitted, poles, right, slow), poles[:0]
    for k in np.argsort(evidence - penalties):
        if _not_significant(evidence[k], states[k], fitted):
            bic, chosen = bic + evidence[k] - penalties[k], np.union1d(chosen, [poles[slow[k]], poles[slow[k]].conj()])
            if bic < OUT_OF_REACH and len(chosen) < n:
                yield _Forecast(bic, fitted, chosen)


def _not_significant(statistic: float, states: int, fitted: Fitted) -> bool:
    """BIC alone would also take a weakly driven resonance from the plant, given the penalty on marginal modes."""
    return bool(statistic < special.chdtri(states * fitted.fitter.training.nu, _CHANCE))


def input_evidence(fitted: Fitted, poles: Array, right: Array, modes: Array) -> Array:
    """For some modes of the plant, Wald's statistic that the inputs drive each. `right` holds the eigenvectors."""
    minimum, (ny, size), n = fitted.fitter.one_step_minimum, fitted.system.C.shape, len(poles)
    form = minimum.problem.setup.parametrization
    assert isinstance(form, AffineParametrization)
    left, pattern, B, free = np.linalg.inv(right), form.form.pattern, fitted.system.B[:n], minimum.free
    scale, found = np.sqrt(minimum.hessian.diagonal()[free]) + 1e-100, []
    information = minimum.hessian[np.ix_(free, free)] / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
    for k in modes:
        # The drive is w B for the left eigenvector w. It moves by w (dA R B + dB), where R is the reduced resolvent.
        before, after = np.zeros(ny + size, complex), np.zeros((size + B.shape[1] + ny, B.shape[1]), complex)
        before[ny : ny + n], after[size:-ny] = left[k], np.eye(B.shape[1])
        after[:n] = right / np.where(np.arange(n) == k, np.inf, poles[k] - poles) @ left @ B
        slopes = np.zeros((len(minimum.hessian), B.shape[1]), complex)
        slopes[pattern.parameter] = before[pattern.row, None] * after[pattern.column]
        both = np.vstack([left[k] @ B, slopes[free] / scale[:, None]])
        both = np.hstack([both.real, both.imag]) if poles[k].imag else both.real
        found.append(both[0] @ np.linalg.solve(both[1:].T @ np.linalg.solve(information, both[1:]), both[0]))
    return np.array(found) / minimum.point.unit


def _refitted(fitted: Fitted, poles: Array) -> Fitted:
    training, old, (system, drift) = fitted.fitter.training, structure_of(fitted), plant_and_drift(fitted)
    structure = replace(old, order=old.order - len(poles), noise_order=len(poles))
    system, into = with_noise_states(system, poles)
    form = StateSpaceParametrization(structure, training, system, Drift(into @ drift.into_states, drift.gain))
    return quick_fit(training, structure, starts=[(form, form.start)], incumbent=fitted)
