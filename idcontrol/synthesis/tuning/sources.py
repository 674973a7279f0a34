"""What drives a loop in its trial, each as a filter from unit white noise to a signal's increments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from idcontrol._checks import Array, signal_indices
from idcontrol.identify.regression.long_arx import LongARX
from idcontrol.inference.posterior.inference import Inference
from idcontrol.models.linear import square_root
from idcontrol.simulation.trial import Load

_LEAST_TRANSFORM = 2**14  # points, which resolve the spectrum of a move as finely as the grid of frequencies needs


def setpoint_moves(steps: Array) -> list[slice]:
    """Return the runs of samples in which some setpoint changes. A step is a run of one, and a path a longer one."""
    edges = np.flatnonzero(np.diff(steps.any(axis=1), prepend=False, append=False))
    return list(map(slice, edges[::2], edges[1::2]))


def setpoint_model(steps: Array, hold: float, omega: Array, edges: Array) -> Array:
    """Return the filter for the setpoints, shaped (points, outputs, sources). Each move is an event of its own."""
    jumps, paths = steps.copy(), [move for move in setpoint_moves(steps) if move.stop - move.start > 1]
    for path in paths:
        jumps[path] = 0.0
    parts = [_jump_model(jumps, hold, 2 * np.sin(omega / 2))]
    return np.concatenate(
        [*parts, recorded_model([steps[path] for path in paths], len(steps), edges)] if paths else parts, axis=2
    )


def recorded_model(increments: Sequence[Array], samples: int, edges: Array) -> Array:
    """Return the filter whose power between the `edges` is that of these independent stretches in a trial."""
    size = max(_LEAST_TRANSFORM, *map(len, increments))
    transforms = np.array([np.fft.rfft(part, size, axis=0) for part in increments])
    spectra = np.einsum("pwa,pwb->wab", transforms, transforms.conj()) / samples
    # The sums run from the high frequencies, where a smooth path has so little that rounding would hide it.
    above = np.cumsum(np.append(spectra[1:] + spectra[:-1], 0 * spectra[:1], axis=0)[::-1], axis=0)[::-1] * np.pi / size
    at_edges = np.apply_along_axis(lambda sums: np.interp(edges, 2 * np.pi * np.fft.rfftfreq(size), sums), 0, above)
    powers, directions = np.linalg.eigh(-np.diff(at_edges, axis=0) / np.diff(edges)[:, None, None])
    roots = directions * np.sqrt(np.maximum(powers, 0.0))[:, None]
    return roots[..., -max(np.linalg.matrix_rank(np.vstack(increments)), 1) :]


def load_sizes(inference: Inference, loads: Sequence[Load]) -> Array:
    """Return a column for each loaded signal, with the root sum of squares at its place in [inputs; outputs]."""
    names = inference.signals.named.input_names + inference.signals.named.output_names
    squares = np.zeros(len(names))
    for load in loads:
        squares[signal_indices("signal", [load.signal], names)] += load.size**2
    return np.diag(np.sqrt(squares))[:, squares > 0]


def disturbance_model(inference: Inference, z: Array) -> Array:
    """Return the filter for the measured disturbances, by an autoregression."""
    varying = [place for place, j in enumerate(inference.signals.measured) if j in inference.signals.inputs]
    response = np.zeros((len(z), len(inference.signals.measured), len(varying)), dtype=complex)
    if varying:
        columns = [inference.signals.inputs.index(inference.signals.measured[place]) for place in varying]
        increments = [np.diff(u[:, columns], axis=0, prepend=u[:1, columns]) for u in inference.training.u]
        model = LongARX([(np.empty((len(part), 0)), part) for part in increments], 3)
        lagged = np.einsum("zl,lab->zab", z[:, None] ** -np.arange(1, 4), model.coefficients)
        response[:, varying] = np.linalg.inv(np.eye(model.ny) - lagged) @ square_root(model.covariance)
    return response


def _jump_model(steps: Array, hold: float, frequencies: Array) -> Array:
    """A fast loop sees independent steps. A slow one sees their sums, in which a step back undoes an earlier offset."""
    root = square_root(steps.T @ steps / len(steps))
    root = root[:, root.any(axis=0)]
    levels = np.linalg.pinv(root) @ steps.cumsum(axis=0).T
    # With these weights, a loop that does nothing costs the mean square of the levels. Steps that add up, as in a
    # staircase, do so more slowly than one hold, so they count as no more than independent ones.
    weights, directions = np.linalg.eigh(2 / hold * levels @ levels.T / len(steps) - np.eye(len(levels)))
    slow = 1 / (1 + (2 * hold * frequencies[:, None, None]) ** 2)
    return root @ directions * np.sqrt(1 - slow + slow * np.clip(weights, 0.0, 1.0))
