"""The Gauss-Newton matrix of a large model, from the record's spectrum in a few bands of frequency.

An entry (row, column) of the system matrix changes the prediction by G[:, row](z) s[column], where G is the predictor's
response and s = [x; taps; e]. The product of two such changes therefore splits into one factor for the rows and one for
the columns, and both vary little within a band that is narrow beside its distance to the poles. That takes parameters²
times bands products, in place of parameters² times samples times outputs. The result only steers the search: the cost
and its gradient stay exact.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from idcontrol._checks import Array
from idcontrol._jit import kernel
from idcontrol.identify.criteria.horizon import Curvature
from idcontrol.models.linear import eigenvalues
from idcontrol.models.recursion import Entries
from idcontrol.models.tapped import TappedSystem

_BAND_WIDTH = 0.5  # of the distance to the nearest pole: the responses then vary by a few per cent about their mean
_FEWEST_BANDS = 10  # for each radian
_SLOW = 0.5  # a pole within this radius changes the spectrum too gently to need bands of its own


def spectral_hessian(
    system: TappedSystem, levels: Array, pattern: Entries, signals: Array, curvature: Curvature
) -> Array:
    """Over one record's parameters, levels and initial state.

    `levels` holds the directions in which they enter [y; x(k+1)], and `signals` has the rows [x, taps, e].
    """
    (ny, n), count = system.C.shape, curvature.dh.shape[-1]
    predictor = system.A - system.K @ system.C
    poles = np.append(eigenvalues(system.A), eigenvalues(predictor))
    edges = _band_edges(len(signals), poles, max(curvature.horizon, n, _FEWEST_BANDS))
    z = np.exp(1j * np.pi * (edges[:-1] + edges[1:] - 1) / len(signals))
    by_columns = _signal_products(system, signals, edges, z)
    to_state = np.linalg.solve(z[:, None, None] * np.eye(n) - predictor, np.hstack([-system.K, np.eye(n)])[None])
    response = np.eye(ny, ny + n) + system.C @ to_state
    by_rows = response.conj().transpose(0, 2, 1) @ curvature.weight_at(z) @ response

    # A level is an entry on the constant signal, and an initial state one on the pulse.
    pulse, (level_rows, level_numbers) = signals.shape[1], np.nonzero(levels)
    rows = np.concatenate([pattern.row, level_rows, ny + np.arange(n)]).astype(np.intp)
    columns = np.concatenate([pattern.column, np.full(len(level_rows), pulse + 1), np.full(n, pulse)]).astype(np.intp)
    unknowns = np.concatenate([pattern.parameter, count + level_numbers, count + levels.shape[1] + np.arange(n)])
    values = np.concatenate([pattern.value, levels[level_rows, level_numbers], np.ones(n)])
    collect = sparse.csr_array((values, (unknowns, np.arange(len(rows)))))
    by_entries = _pair_products(_bands_last(by_rows), _bands_last(by_columns.conj()), rows, columns)
    hessian = collect @ (collect @ by_entries).T
    if curvature.horizon > 1:
        e = slice(pulse - ny, pulse)
        half = np.zeros_like(hessian)
        crossed = _against_noise_model(response[..., rows], by_columns[:, columns, e], z, curvature)
        half[:, :count] = -(collect @ crossed)
        ahead = z ** np.arange(curvature.horizon)[:, None]
        half[:count, :count] += curvature.noise_model_term(np.tensordot(ahead, by_columns[:, e, e], 1).real)
        hessian += half + half.T

    # In a periodic record each change comes round again as an initial state, which the real record does not have.
    by_pulse = z[:, None] * by_columns[:, pulse]
    returning = np.tensordot(to_state, by_pulse, (0, 0)).real[:, rows, columns] @ collect.T
    returning[:, -n:] = -np.eye(n)
    unwrap = np.eye(len(hessian))
    unwrap[-n:] = (np.linalg.matrix_power(predictor, len(signals)) - np.eye(n)) @ returning
    return unwrap.T @ hessian @ unwrap


def _band_edges(samples: int, poles: Array, memory: int) -> Array:
    """The first frequency of each band and the end of the last, counted in cycles per record. Zero is a band alone."""
    omega = 2 * np.pi * np.arange(1, samples // 2 + 1) / samples
    slow = poles[(np.abs(poles) > _SLOW) & (poles.imag >= 0)]
    squared = (1 - np.abs(slow)[:, None]) ** 2 + (omega - np.angle(slow)[:, None]) ** 2
    width = np.minimum(_BAND_WIDTH * np.sqrt(squared.min(axis=0, initial=np.inf)), 1 / memory)
    bands = np.floor(np.cumsum(omega[0] / np.maximum(width, omega[0])) + 1e-6)
    return np.concatenate([[0], 1 + np.flatnonzero(np.diff(bands, prepend=-1)), [len(omega) + 1]])


def _signal_products(system: TappedSystem, signals: Array, edges: Array, z: Array) -> Array:
    """Each band's part of the sums of products of [x, taps, e, a pulse before the first sample, a constant].

    The states are computed from the other signals at the centre of each band. Averaging their own spectra would blur
    the exact relations between them, and so make the directions that the record hardly determines look firm.
    """
    samples, n = len(signals), len(system.A)
    spectrum = np.column_stack([fft.rfft(signals[:, n:], axis=0), np.ones(samples // 2 + 1)])
    spectrum[-1] /= np.sqrt(2 - samples % 2)  # every other frequency stands for its mirror image too
    sources = np.array([spectrum[a:b].T.conj() @ spectrum[a:b] for a, b in pairwise(edges[1:])])
    driving, count = np.hstack([system.B, system.K]), spectrum.shape[1]
    # The transform takes the record for periodic, which the jump from its last state back to its first makes true.
    jump = signals[0, :n] - np.hstack([system.A, driving]) @ signals[-1]
    forcing = np.concatenate([np.tile(driving, (len(z) - 1, 1, 1)), z[1:, None, None] * jump[:, None]], axis=2)
    spread = np.zeros((len(z) - 1, n + count + 1, count), dtype=complex)
    spread[:, :n] = np.linalg.solve(z[1:, None, None] * np.eye(n) - system.A, forcing)
    spread[:, n:-1] = np.eye(count)
    spread[:, -2, -1] = z[1:]
    sums = np.append(signals.sum(axis=0), [1.0, samples])
    products = 2 * spread.conj() @ sources @ spread.transpose(0, 2, 1)
    return np.concatenate([np.outer(sums, sums)[None], products]) / samples


def _against_noise_model(response: Array, with_e: Array, z: Array, curvature: Curvature) -> Array:
    """The products of each entry's change of the predictions with each parameter's change of h."""
    delays, total = np.ascontiguousarray(z ** curvature.lags[:, None]).view(float), 0.0
    sources = np.ascontiguousarray(with_e.transpose(2, 1, 0))
    for path, taps in zip(response.transpose(1, 2, 0), curvature.on_innovations.transpose(1, 0, 2, 3), strict=True):
        spectra = (sources * np.ascontiguousarray(path.conj())).reshape(-1, len(z)).view(float)
        correlations = (delays @ spectra.T).reshape(-1, len(path))
        total = total + correlations.T @ taps.reshape(len(correlations), -1)
    return np.asarray(total)


def _bands_last(products: Array) -> Array:
    """With real and imaginary parts in turn along the last axis."""
    return np.ascontiguousarray(products.transpose(1, 2, 0)).view(float)


@kernel
def _pair_products(by_rows: Array, by_columns: Array, rows: Array, columns: Array) -> Array:
    result = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(i + 1):
            left, right, total = by_rows[rows[i], rows[j]], by_columns[columns[i], columns[j]], 0.0
            for band in range(len(left)):
                total += left[band] * right[band]
            result[i, j] = result[j, i] = total
    return result
