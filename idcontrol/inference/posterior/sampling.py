"""Drawing plausible plants from fitted models, with what those models leave out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.problems.uncertainty import balanced_normals, plausible_systems
from idcontrol.identify.records.training import TrainingSet
from idcontrol.inference.search.fitted import Fitted, Part
from idcontrol.models.filtering import apply_filter
from idcontrol.models.tapped import Block, TappedSystem, driven_poles

DRAWS = 32
SMALL = 0.25
"""Of an output's main response: a pair whose response is surely less may be called absent."""

_STRETCHES = 8
_NEARLY_MARGINAL = 3  # time constants in the record, up to which the fitted mode may as well be an integrator
_WIDEST = 0.3  # the largest relative spread that is added to a gain


def shares(weights: Array, total: int) -> list[int]:
    """Whole numbers in proportion to the weights."""
    return list(np.diff(np.rint(total * np.cumsum([0, *weights]) / np.sum(weights))).astype(int))


def draw(fitted: Fitted, count: int, rng: np.random.Generator) -> list[TappedSystem]:
    """Plausible systems in which a mode outlasts the record only if one of the fit nearly does.

    No record rules out such a mode if a zero nearly cancels it, yet it can give a gain any size and either sign.
    """
    minimum, training = fitted.minimum, fitted.fitter.training

    def marginal_modes(system: TappedSystem, time_constants: int = 1) -> int:
        return int(np.sum(np.abs(driven_poles(system)) > 1 - time_constants / training.longest))

    most = marginal_modes(minimum.point.system, _NEARLY_MARGINAL)
    return plausible_systems(minimum, count, rng, lambda system: marginal_modes(system) <= most) if count else []


def normals(rng: np.random.Generator, size: int) -> Array:
    """`DRAWS` rows of standard normal numbers, in opposite pairs."""
    half = balanced_normals(rng, size, DRAWS // 2).T
    return np.stack([half, -half], axis=1).reshape(DRAWS, size)


def with_gains(block: Block, factors: Array) -> Block:
    """The block with the effect of each of the whole plant's inputs multiplied by its factor."""
    system, by_tap = block.system, factors[[block.inputs[j] for j, _ in block.system.taps]]
    return block._replace(
        system=TappedSystem(system.A, system.B * by_tap, system.C, system.D * by_tap, system.taps, system.K)
    )


def with_outputs_scaled(block: Block, factors: Array) -> Block:
    """The block with the response of each of the whole plant's outputs multiplied by its factor, but not the noise."""
    system, own = block.system, factors[list(block.outputs), None]
    scaled = TappedSystem(system.A, system.B, own * system.C, own * system.D, system.taps, system.K / own.T)
    return block._replace(system=scaled)


def gain_spreads(parts: Sequence[Part], nu: int) -> Array:
    """How much each input's gain differs between stretches of the record beyond chance, as on a nonlinear plant.

    This is the random-effects estimate of DerSimonian and Laird, less two of its standard errors.
    """
    information, moments = np.full((_STRETCHES, nu), 1e-100), np.zeros((_STRETCHES, nu))
    for part in (part for part in parts if max(part.inputs, default=0) < nu):
        errors = np.nan_to_num(part.fitted.innovations)
        weights = 1 / (np.mean(errors**2, axis=0) + 1e-300)
        for j, effect in zip(part.inputs, part.fitted.effects, strict=True):
            for total, product in ((information, effect**2), (moments, effect * errors)):
                total[:, j] += [rows.sum() for rows in np.array_split(product @ weights, _STRETCHES)]
    changes, total, freedom = moments / information, information.sum(axis=0), _STRETCHES - 1
    scatter = np.sum(information * (changes - moments.sum(axis=0) / total) ** 2, axis=0)
    excess = np.maximum(scatter - freedom - 2 * np.sqrt(2 * freedom), 0.0)
    return np.minimum(np.sqrt(excess / (total - np.sum(information**2, axis=0) / total + 1e-3 * total)), _WIDEST)


def hidden_responses(
    training: TrainingSet, part: Part, size: float, time: float, rng: np.random.Generator
) -> Iterator[list[Block]]:
    """For each input that a fit of one output leaves out, and whose effect may not be small, `DRAWS` responses.

    They are two lags that share the output's own response `time`. Their gains come from a regression of the
    fit's innovations. Its prior is as wide as half of the output's main response, which has this `size` for inputs of
    the recorded size.
    """
    pole, errors = np.exp(-2 / max(time, 1.0)), np.nan_to_num(part.fitted.innovations[:, 0])

    def effect_of(inputs: list[Array]) -> Array:
        lagged = [apply_filter([0, 0, (1 - pole) ** 2], np.poly([pole, pole]), u)[:, None] for u in inputs]
        return part.fitted.innovations_for([0 * u for u in part.fitted.fitter.training.u], lagged)[:, 0]

    # Unless the record starts at rest, an input may have been at another level before it.
    start = [] if training.at_rest else [effect_of([np.ones(len(u)) for u in training.u])]
    known = np.column_stack([np.ones(len(errors)), *start, *part.fitted.effects])
    for j in (j for j in range(training.nu) if j not in part.inputs and (*part.outputs, j) not in training.pairs):
        effect = effect_of([u[:, j] - u[0, j] for u in training.u])
        effect -= known @ np.linalg.lstsq(known, effect, rcond=None)[0]
        main = size / training.u_scale[j]
        variance = 1 / (effect @ effect / np.var(errors) + (2 / main) ** 2)
        mean = variance * (effect @ errors) / np.var(errors)
        if abs(mean) + 2 * np.sqrt(variance) > SMALL * main:
            A, C, D = np.array([[pole, 0], [1 - pole, pole]]), np.array([[0.0, 1.0]]), np.zeros((1, 1))
            gains = mean + np.sqrt(variance) * rng.permutation(normals(rng, 1)[:, 0])
            systems = (TappedSystem(A, np.array([[gain * (1 - pole)], [0]]), C, D, ((0, 0),)) for gain in gains)
            yield [Block(system, [j], part.outputs) for system in systems]
