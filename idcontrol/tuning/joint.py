"""Models of all outputs together, for what models by output with integrating noise miss.

Outputs may share states that the disturbances drive, or an unstable pole. And a disturbance may wander without
drifting, so that the slow part of the record, which integrating noise discards, tells the gains.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol._parallel import Progress, in_parallel
from idcontrol.errors import IdcontrolError
from idcontrol.identify.diagnostics.uncertainty import plausible_systems
from idcontrol.identify.direct.long_arx import LongARX
from idcontrol.identify.selection.fitted import Fitted, quick_fit
from idcontrol.identify.selection.noise import FIRST_GUESS
from idcontrol.identify.selection.pairs import ABSENT, CERTAIN, CLEAR, SMALL, UNCERTAIN
from idcontrol.identify.selection.survey import Survey
from idcontrol.identify.structures.base import Structure
from idcontrol.identify.structures.polynomial import ARX
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.identify.training import TrainingSet
from idcontrol.models.tapped import TappedSystem
from idcontrol.tuning.ensemble import Ensemble
from idcontrol.tuning.stand_ins import DRAWS, SystemDraws, driven_poles, held_out_errors, held_out_rows

LONG_ARX = "Long ARX"

_WORK = 4e8  # samples times outputs times squared parameters: a fit beyond this takes too long
_LAGS = 4
_LONG_LAGS, _ROWS_FOR_A_REGRESSOR = (5, 8, 12), 8  # with fewer rows a long model's variance outweighs what it gains
_FURTHER, _FEWEST_INDEPENDENT = 4, 6  # times as far ahead, while the held-out rows still give this many errors
_WORTHWHILE = 0.03  # of an innovation's variance: a smaller gain from the other outputs does not show in a loop


def shares_an_unstable_pole(ensemble: Ensemble) -> bool:
    """Whether the best fits of several outputs are unstable. Their stand-ins are then uncontrollable."""
    edge = 1 + 3 / ensemble.training.longest
    return sum(np.abs(block.groups[0].poles()[0]).max(initial=0.0) > edge for block in ensemble.blocks) > 1


def has_coloured_noise(found: Survey) -> bool:
    """Whether some output's noise is more than drift and sensor noise, so that it may not drift at all.

    Under a denominator, as for an unstable plant, even plain noise looks coloured, so those outputs tell nothing.
    """
    models = [output.model for output in found.outputs if len(output.model.denominator) == 1]
    return any(model.noise.structure != FIRST_GUESS.structure for model in models)


def outputs_predict_each_other(innovations: Array) -> bool:
    """Whether the innovations of models by output, shaped (samples, outputs), leave a clear joint prediction."""
    samples, ny = innovations.shape
    if ny < 2 or samples < 10 * _LAGS * ny:
        return False
    joint = LongARX([(np.empty((samples, 0)), innovations)], _LAGS)
    gain = np.log(np.var(innovations[_LAGS:], axis=0) / (joint.covariance.diagonal() + 1e-300) + 1e-300)
    return bool(gain.max() > _WORTHWHILE + 10 * np.sqrt(_LAGS * ny) / samples)


def joint_fits(training: TrainingSet, delays: Array, jobs: int, progress: Progress | None = None) -> dict[str, Fitted]:
    """State-space and ARX models with and without drift, each at the best order by BIC that time allows.

    BIC gives up slow modes that add little to a one-step prediction but can upset a loop. So there is a long ARX model
    too, which assumes no dead time either.
    """
    ny, nu = training.ny, training.nu
    most = np.sqrt(_WORK / training.samples / ny)
    earlier = np.maximum(delays - 1, 1).tolist()
    orders = [n for n in (ny, ny + ny // 2, 2 * ny, 3 * ny) if n * (2 * ny + nu) <= most]
    lags = [n for n in (1, 2, 3, 5, 8) if n * ny * (ny + nu) <= most]
    ladders: dict[str, list[Structure]] = {}
    for suffix, drifts in (("", True), (" without drift", False)):
        ladders[f"State space{suffix}"] = [StateSpace(n, integrated=drifts) for n in orders]
        ladders[f"Joint ARX{suffix}"] = [ARX(n, n + 1, earlier, integrated=drifts) for n in lags]
    longest = min(training.samples / _ROWS_FOR_A_REGRESSOR, 2 * most / ny) / (ny + nu)
    if long_lags := max((n for n in _LONG_LAGS if n <= longest), default=0):
        ladders[LONG_ARX] = [ARX(long_lags, long_lags)]
    found = in_parallel(_best_order, [(training, ladder) for ladder in ladders.values()], jobs, progress)
    return {name: fitted for name, fitted in zip(ladders, found, strict=True) if fitted}


def with_joint_stand_ins(ensemble: Ensemble, fits: dict[str, Fitted], seed: int) -> Ensemble:
    """The ensemble in which the joint models have their shares.

    Short predictions settle how many plants they take from the models by output. Among themselves they are weighed by
    long ones: those show the slow modes and the gains, and since they are few, no model alone lends all its mistakes.
    """
    training, checks = ensemble.training, [block.check for block in ensemble.blocks]
    rows, near = np.concatenate(held_out_rows(training)), [check.steps for check in checks]
    far = max(min(_FURTHER * max(near), rows.sum() // _FEWEST_INDEPENDENT), 1)
    against_by_output, odds = [], {}
    for name, fitted in fits.items():
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            errors = held_out_errors(fitted.fitter, np.array([near, [far] * training.ny]))[..., rows]
            short, long = np.sum(errors**2, axis=2) / np.maximum(np.count_nonzero(errors, axis=2), 1) + 1e-300
            # The outputs' errors are alike, so together they count as one.
            against_by_output.append(
                np.mean([c.independent / 2 * np.log(c.mean_square / s) for c, s in zip(checks, short, strict=True)])
            )
            odds[name] = -rows.sum() / far / 2 * np.log(long).mean()
    if not odds:
        return ensemble
    share = 1.0 if shares_an_unstable_pole(ensemble) else special.expit(special.logsumexp(against_by_output))
    shares = share * special.softmax(list(odds.values()))
    counts = np.diff(np.rint((DRAWS - 1) * np.cumsum([0, *shares]))).astype(int).tolist()
    if not sum(counts):
        return ensemble
    best, leads, rng = max(odds, key=odds.__getitem__), share > 0.5, np.random.default_rng(seed)
    systems = [fits[best].fitter.one_step_minimum.point.system] * int(leads)
    names = [best] * int(leads) + np.repeat(list(odds), counts).tolist()
    for name, count in zip(odds, counts, strict=True):
        systems += joint_draws(fits[name], count, rng) if count else []
    places = [0] * int(leads) + (1 + rng.permutation(DRAWS - 1)[: sum(counts)]).tolist()
    covariance = fits[best].fit.model.covariance if leads else ensemble.covariance
    joint = SystemDraws(systems, range(training.nu), training.nu)
    return Ensemble(training, ensemble.blocks, covariance, joint, dict(zip(places, names, strict=True)))


def joint_draws(fitted: Fitted, count: int, rng: np.random.Generator) -> list[TappedSystem]:
    """Plausible systems with no more modes that outlast the record than the fit has.

    No record rules out such a mode if a zero nearly cancels it, yet it can give a gain any size and either sign.
    """
    minimum, training = fitted.fitter.one_step_minimum, fitted.fitter.training

    def lasting_modes(system: TappedSystem) -> int:
        return int(np.sum(np.abs(driven_poles(system)) > 1 - 1 / training.longest))

    most = lasting_modes(minimum.point.system)
    return plausible_systems(minimum, count, rng, lambda system: lasting_modes(system) <= most)


def verdicts_in_the_light_of(ensemble: Ensemble, verdicts: Array) -> Array:
    """The verdicts by output, revised where a joint model predicts better and so sees through more of the noise."""
    if 0 not in ensemble.places:
        return verdicts
    settled = np.nanmax([item.dead_time + 2 * item.time_constant for row in ensemble.summaries for item in row])
    steps = int(np.clip(settled, 10, min(len(ensemble.typical_steps), ensemble.training.longest / 10 + 10)))
    responses = ensemble.step_responses(steps)[ensemble.places] * ensemble.training.u_scale
    size, spread = np.abs(np.median(responses, axis=0)), responses.std(axis=0)
    small = SMALL * size.max(axis=(0, 2))[:, None]
    certain = (size - CERTAIN * spread).max(axis=0) > small / 10
    possible = (verdicts == ABSENT) & ((size + 2 * spread).max(axis=0) > small)
    return np.where(certain, CLEAR, np.where(possible, UNCERTAIN, verdicts))


def disputed_pairs(ensemble: Ensemble, verdicts: Array) -> Array:
    """The clear pairs whose band holds zero throughout, since models that predict about as well see no such effect."""
    low, high = ensemble.band(len(ensemble.typical_steps))
    return (verdicts == CLEAR) & ~((low > 0) | (high < 0)).any(axis=0)


def _best_order(training: TrainingSet, ladder: list[Structure]) -> Fitted | None:
    found: list[Fitted] = []
    for structure in ladder:
        with suppress(IdcontrolError):
            found.append(quick_fit(training, structure))
        if len(found) > 1 and found[-1].fit.bic > found[-2].fit.bic:
            break
    sound = [fitted for fitted in found if not fitted.drifts_in_disguise]
    return min(sound, key=lambda fitted: fitted.fit.bic, default=None)
