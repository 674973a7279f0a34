"""Starting values for process models: a scan over time constants, with all dead times at once by FFT."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from idcontrol._checks import Array
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.regression.long_arx import lagged, ridge_solve
from idcontrol.identify.structures.process_element import Shape
from idcontrol.models.filtering import apply_filter

Values = dict[str, float]
_STARTS = 4
_NEARLY_CANCELLED = 1.2  # the ratio of a lead to its lag in a start; the search stalls where the two are equal
_SLOWER = 5  # than an element's slowest lag: where the search for a nearly cancelled one starts
_CALM_WINDOW = 50  # samples, over which the size of the errors is judged
_NEAR_THE_BEST = 0.8  # of what the best dead time explains
_EVIDENT = 16.0  # noise variances that a response must explain beyond its penalty, for its dead time to be accepted
_SAME_DELAY = 0.15  # dead times within this share of each other lead to the same minimum


@dataclass(frozen=True, eq=False)
class _Trial:
    values: Values
    gain: float
    delay: int
    responses: list[Array]

    def output(self, record: int) -> Array:
        return self.gain * lagged(self.responses[record], [self.delay])[0]


def scan_output(
    training: TrainingSet,
    output: int,
    shapes: list[Shape],
    delay_ranges: list[tuple[float, float]],
    noise_lags: bool,
    noise_integrates: bool,
) -> Iterator[tuple[list[Values], Values]]:
    """Guesses for one output, each with values for its elements and for its noise, in the user's units.

    The elements are fitted in turn to what the others leave, on signals whitened by the noise model so far.
    Later guesses differ clearly in dead time, since that is where the false minima lie.
    """
    records = training.scaled
    targets, longest = [y[:, output] - y[0, output] for _, y in records], max(len(y) for _, y in records)
    grids = [
        [(values, [_response(shape, values, u[:, j]) for u, _ in records]) for values in _grid(shape, longest)]
        for j, shape in enumerate(shapes)
    ]
    integrating = any(shape.integrator for shape in shapes)
    rankings: dict[int, list[_Trial]] = {}
    pole, root = 1.0, 0.8

    def rest(without: int | None) -> list[Array]:
        return [
            target - sum(effect[record] for j, effect in effects.items() if j != without)
            for record, target in enumerate(targets)
        ]

    effects = _effects_without_delay([u for u, _ in records], targets, integrating)
    for _ in range(2 if len(shapes) == 1 else 3):
        # An integrating plant drifts when the input's level is off, which only a full difference removes.
        whitening = ([1.0, -1.0 if integrating else -pole], [1.0, -min(root, 0.95)])
        weights = _calm_weights([apply_filter(*whitening, target) for target in rest(None)])
        # The strongest input goes first, or another that it repeats would take over its effect with a long dead time.
        sizes = {j: sum(np.var(apply_filter(*whitening, part)) for part in effect) for j, effect in effects.items()}
        for j in sorted(sizes, key=sizes.__getitem__, reverse=True):
            grid = grids[j]
            white = [apply_filter(*whitening, target) for target in rest(j)]
            responses = [apply_filter(*whitening, np.array([item[1][r] for item in grid])) for r in range(len(white))]
            rankings[j] = [
                _Trial(grid[row][0], gain, delay, grid[row][1])
                for row, delay, gain in _best_delays(white, responses, weights, delay_ranges[j])
            ]
            effects[j] = [rankings[j][0].output(record) for record in range(len(targets))]
        pole, root, variance = _noise_filter(max(rest(None), key=len), noise_lags and not noise_integrates)
    noise = noise_values(pole, root, variance * training.y_scale[output] ** 2, training.dt, noise_integrates)
    for rank in range(_STARTS):
        trials = [ranking[min(rank, len(ranking) - 1)] for _, ranking in sorted(rankings.items())]
        gains = training.y_scale[output] / training.u_scale
        elements = [_in_user_units(*item, training.dt) for item in zip(shapes, trials, gains, strict=True)]
        yield elements, noise
        if rank == 0 and (cancelled := list(map(_with_a_cancelled_lag, shapes, elements))) != elements:
            yield cancelled, noise


def _with_a_cancelled_lag(shape: Shape, values: Values) -> Values:
    """A like response, with the fastest lag made slow and cancelled by the zero.

    The scan spends the zero on the fraction of the dead time, and so misses a slow creep or overshoot.
    """
    lags = sorted(value for name, value in values.items() if name.startswith("lag"))
    if not shape.zero or not lags or shape.states < 2:
        return values
    slow = _SLOWER * max(*lags, values.get("time_constant", 0.0))
    moved = {f"lag{k}": lag for k, lag in enumerate([*lags[1:], slow], start=1)}
    moved["delay"] = max(values["delay"] + lags[0] - values["lead"], values["delay"] / 2)
    return values | moved | {"lead": _NEARLY_CANCELLED * slow, "gain": values["gain"] / _NEARLY_CANCELLED}


def _effects_without_delay(inputs: list[Array], targets: list[Array], integrating: bool) -> dict[int, list[Array]]:
    """Each input's effect in each record, from one regression on banks of lags.

    In a repeated step sequence one input is a delayed copy of another. From here, neither stands in for the other.
    """
    poles = [*np.exp(-1 / np.geomspace(1, max(map(len, targets)) / 10 + 2, 6)), *[1.0] * integrating]
    banks = [np.stack([apply_filter([0.0, 1.0], [1.0, -pole], (u - u[0]).T) for pole in poles], axis=1) for u in inputs]
    rows = np.hstack([np.vstack([*bank, target]) for bank, target in zip(banks, targets, strict=True)])
    white = apply_filter([1.0, -1.0], [1.0, -0.8], rows)
    white -= white.mean(axis=1, keepdims=True)
    coefficients = ridge_solve(white[:-1] @ white[:-1].T, white[:-1] @ white[-1], 1e-6).reshape(-1, len(poles))
    return {j: [row @ bank[j] for bank in banks] for j, row in enumerate(coefficients)}


def _calm_weights(residuals: list[Array]) -> list[Array]:
    """Weights that keep a disturbed stretch from choosing the dead time: 1 where the errors are of the usual size."""
    from scipy.ndimage import uniform_filter1d

    local = [uniform_filter1d((errors - np.median(errors)) ** 2, _CALM_WINDOW) for errors in residuals]
    usual = 2 * np.median(np.concatenate(local)) + 1e-3 * max(part.max() for part in local) + 1e-300
    return [usual / np.maximum(part, usual) for part in local]


def _grid(shape: Shape, samples: int) -> Iterator[Values]:
    """Time constants, in samples, spread over all that a record of this length can show."""
    times = np.geomspace(0.5, samples / 2, 30 if shape.underdamped else 14) if shape.lags else np.ones(1)
    spreads = (0.1, 0.3, 0.8) if shape.underdamped else (0.15, 0.6) if shape.lags > 1 else (1.0,)
    for time, spread, lead in product(times, spreads, (0.05, -0.4, -1.5, 2.0) if shape.zero else (0.0,)):
        values = {"time_constant": time, "damping": spread, "lead": lead * time}
        values |= {f"lag{k + 1}": time * spread ** (shape.lags - 1 - k) for k in range(shape.lags)}
        yield {name: values[name] for name in shape.names if name in values}


def _response(shape: Shape, values: Values, u: Array) -> Array:
    """The element's response with unit gain and no dead time, by matching poles: close enough for a start."""
    poles = np.exp(np.roots(shape.denominator(values))[: shape.lags])
    bottom = np.atleast_1d(np.poly(poles).real)
    lead = values.get("lead", 0.0)
    response = apply_filter(bottom.sum() * np.array([0.0, 1 + lead, -lead]), bottom, u - u[0])
    return response.cumsum() if shape.integrator else response


def _best_delays(
    targets: list[Array], responses: list[Array], weights: list[Array], allowed: tuple[float, float]
) -> list[tuple[int, int, float]]:
    """(row, delay, gain) of the best delayed responses, with delays well apart."""
    delays = np.arange(int(allowed[0]), int(allowed[1]) + 1)
    products, energies = np.zeros((2, len(responses[0]), len(delays)))
    total = 0.0
    for target, rows, weight in zip(targets, responses, weights, strict=True):
        size = fft.next_fast_len(len(target) + delays[-1] + 1, real=True)
        centred = target - np.average(target, weights=weight)
        by_target, by_weight = fft.rfft([weight * centred, weight], size)
        plain, squared = fft.rfft([rows, rows**2], size).conj()
        product, mean, energy = fft.irfft([by_target * plain, by_weight * plain, by_weight * squared], size)[
            ..., delays
        ]
        products, energies = products + product, energies + energy - mean**2 / weight.sum()
        total += weight @ centred**2
    gains = products / (energies + 1e-9 * energies.max(axis=1, keepdims=True) + 1e-300)
    # Among the many long dead times some fit by chance, so they are penalised in units of the noise variance.
    left = abs(total - (gains * products).max())
    explained = gains * products - 3 * left / sum(map(len, targets)) * np.log1p((delays - delays[0]) / 3)
    if explained.max() < _EVIDENT * left / sum(map(len, targets)):
        # A pair without effect would take a long dead time by chance, and cost the fit that many rows and states.
        best = int(np.argmax(explained[:, 0]))
        return [(best, int(delays[0]), float(gains[best, 0]))]
    found: list[tuple[int, int, float]] = []
    least = max(explained.max() - 0.3 * left, _NEAR_THE_BEST * explained.max())  # a candidate must come near the best
    for _ in range(_STARTS):
        row, column = np.unravel_index(np.argmax(explained), explained.shape)
        if explained[row, column] < least and found:
            break
        found.append((int(row), int(delays[column]), float(gains[row, column])))
        explained[:, np.abs(delays - delays[column]) <= max(1, _SAME_DELAY * delays[column])] = -np.inf
    return found


def _noise_filter(residual: Array, free_pole: bool) -> tuple[float, float, float]:
    """The pole, root and variance of the first-order noise model (1 - root/q)/(1 - pole/q) that fits best."""

    def variance(pair: tuple[float, float]) -> float:
        return float(np.var(apply_filter([1.0, -pair[0]], [1.0, -pair[1]], residual - residual[:5].mean())))

    poles = (0.4, 0.7, 0.85, 0.95, 0.99) if free_pole else (1.0,)
    best = min(((pole, pole * share) for pole in poles for share in (0.1, 0.4, 0.7, 0.85, 0.95)), key=variance)
    return *best, variance(best) + 1e-12


def noise_values(pole: float, root: float, variance: float, dt: float, integrates: bool) -> Values:
    """The noise whose innovations have this variance and pass through (1 - root/q)/(1 - pole/q)."""
    sensor = variance * root / pole
    process = variance * (1 + root**2) - sensor * (1 + pole**2)
    if integrates or pole == 1:
        return {"noise_gain": np.sqrt(process / dt), "noise_lag": dt, "sensor_std": np.sqrt(sensor)}
    lag = -dt / np.log(pole)
    return {"noise_gain": np.sqrt(2 * lag * process / (1 - pole**2)), "noise_lag": lag, "sensor_std": np.sqrt(sensor)}


def _in_user_units(shape: Shape, trial: _Trial, gain_unit: float, dt: float) -> Values:
    values = {name: value * (1.0 if name == "damping" else dt) for name, value in trial.values.items()}
    # Each matched pole after the first leads its true counterpart by half a sample. Whole delays are kinks.
    delay = max(trial.delay - 0.5 * (shape.lags + shape.integrator - 1), 0.0) + 0.15
    return values | {"gain": trial.gain * gain_unit / dt**shape.integrator, "delay": delay * dt}
