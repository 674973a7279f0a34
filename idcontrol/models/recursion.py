"""The predictor recursion and its sensitivities, for any system in innovation form.

A system is the matrix M in ``[ŷ(k); x(k+1)] = M [x(k); w(k); e(k)]``, that is [[C, D, 0], [A, B, K]]. It is kept
as a list of entries, because polynomial forms and delays leave most of it zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol._jit import in_place, inlined


class Entries(NamedTuple):
    """The nonzero entries of M, or of its derivative by each parameter, sorted by row."""

    row: Array
    column: Array
    parameter: Array
    value: Array

    @classmethod
    def of(cls, matrices: Array) -> Entries:
        """From one matrix, or a stack shaped (rows, columns, parameters)."""
        stack = np.atleast_3d(matrices)
        index = np.nonzero(stack)
        # Unsigned indices spare the compiled loops their test for negative ones.
        row, column, parameter = np.array(index, dtype=np.uint32)
        return cls(row, column, parameter, stack[index])


def system_matrix(A: Array, B: Array, C: Array, D: Array, K: Array) -> Array:
    """The matrix M of this module."""
    ny, (n, m) = len(C), B.shape
    matrix = np.zeros((ny + n, n + m + ny))
    matrix[:ny, :n], matrix[:ny, n : n + m] = C, D
    matrix[ny:, :n], matrix[ny:, n : n + m], matrix[ny:, n + m :] = A, B, K
    return matrix


def run_predictor(
    system: Entries, x0: Array, inputs: Array, y: Array, innovations: Array | None = None
) -> tuple[Array, Array]:
    """Run from the state `x0`, correcting with `y` wherever it is not NaN.

    Elsewhere the innovation is taken from `innovations`, or is zero. Returns the predictions, shaped like `y`,
    and the signals [x, w, e] with a row for each sample.
    """
    n, m = len(x0), inputs.shape[1]
    signals = np.zeros((len(y) + 1, n + m + y.shape[1]))
    signals[0, :n], signals[:-1, n : n + m] = x0, inputs
    if innovations is not None:
        signals[:-1, n + m :] = innovations
    predictions = np.zeros(y.shape)
    _predict(system.row, system.column, system.value, np.require(y, float, ["C", "W"]), signals, predictions)
    return predictions, signals[:-1]


def run_system(A: Array, B: Array, C: Array, x0: Array, inputs: Array) -> Array:
    """C x at each sample of x(k+1) = A x + B inputs. A long run is taken in blocks, to bound the memory."""
    system = Entries.of(system_matrix(A, B, C, np.zeros((len(C), B.shape[1])), np.zeros(C.T.shape)))
    outputs, rows = np.empty((len(inputs), len(C))), max(2**16 // (len(A) + B.shape[1] + 1), 2)
    for start in range(0, len(inputs), rows):
        block = slice(start, start + rows + 1)
        outputs[block], signals = run_predictor(system, x0, inputs[block], np.full(outputs[block].shape, np.nan))
        x0 = signals[-1, : len(A)]
    return outputs


def run_sensitivities(system: Entries, derivative: Entries, signals: Array, corrected: Array, dx: Array) -> Array:
    """The derivatives of the predictions, shaped (outputs, samples, parameters).

    `corrected` tells which measurements were used. `dx`, the derivative of the first state, is advanced in
    place to that of the state after the last sample, so that a long record can be taken in blocks.
    """
    result = np.empty((corrected.shape[1], len(signals), dx.shape[1]))
    now, ahead = np.zeros((signals.shape[1], dx.shape[1])), np.empty((len(result) + len(dx), dx.shape[1]))
    ahead[len(result) :] = dx
    varies = (system.column < len(dx)) | (system.column >= len(now) - len(result))  # the inputs have no derivative
    entries = system.row[varies], system.column[varies], system.value[varies]
    _differentiate(*entries, *derivative, signals, corrected, now, ahead, result)
    dx[:] = ahead[len(result) :]
    return result


def run_adjoint(matrix: Array, signals: Array, corrected: Array, by_prediction: Array) -> tuple[Array, Array]:
    """The derivatives of a cost by M and by the first state, given those by the predictions.

    This takes one backward pass however many parameters there are: the same recursion, on the dual system.
    """
    ny = corrected.shape[1]
    n = len(matrix) - ny
    dual = system_matrix(matrix[ny:, :n].T, np.empty((n, 0)), matrix[ny:, -ny:].T, np.empty((ny, 0)), matrix[:ny, :n].T)
    driving, none = by_prediction[::-1], np.empty((len(signals), 0))
    _, run = run_predictor(Entries.of(dual), np.zeros(n), none, np.where(corrected[::-1], driving, np.nan), driving)
    return np.roll(run[::-1], ny, axis=1).T @ signals, dual[ny:] @ run[-1]


@inlined
def _entries_above(row: Array, ny: int) -> int:
    """How many entries are in the rows of the outputs. numba takes a second to compile the same in array form."""
    count = 0
    while count < len(row) and row[count] < ny:
        count += 1
    return count


@in_place
def _predict(row: Array, column: Array, value: Array, y: Array, signals: Array, predictions: Array) -> None:
    samples, ny = y.shape
    first_e = signals.shape[1] - ny
    split = _entries_above(row, ny)
    state_row, state_column, state_value = row[split:], column[split:], value[split:]
    for k in range(samples):
        for i in range(split):
            predictions[k, row[i]] += value[i] * signals[k, column[i]]
        for a in range(ny):
            if not np.isnan(y[k, a]):
                signals[k, first_e + a] = y[k, a] - predictions[k, a]
        now, ahead, total, target = signals[k], signals[k + 1], 0.0, np.uint32(0)
        for i in range(len(state_row)):
            # A sum that stays in a register until its row ends takes half the time of one in memory.
            total = (total if state_row[i] == target else 0.0) + state_value[i] * now[state_column[i]]
            target = state_row[i]
            ahead[np.uint32(target - ny)] = 0.0 if abs(total) < 1e-280 else total  # denormal numbers are very slow


@inlined
def _add_products(row: Array, column: Array, value: Array, now: Array, ahead: Array) -> None:
    """ahead += M now. Four entries of one row go together, which spares most of the loads and stores."""
    i = 0
    while i < len(row):
        total, a, x = ahead[row[i]], value[i], now[column[i]]
        if i + 3 < len(row) and row[i + 3] == row[i]:
            b, c, d = value[i + 1], value[i + 2], value[i + 3]
            y, z, w = now[column[i + 1]], now[column[i + 2]], now[column[i + 3]]
            for p in range(len(total)):
                total[p] += (a * x[p] + b * y[p]) + (c * z[p] + d * w[p])
            i += 4
        else:
            for p in range(len(total)):
                total[p] += a * x[p]
            i += 1


@in_place
def _differentiate(
    row: Array,
    column: Array,
    value: Array,
    d_row: Array,
    d_column: Array,
    d_parameter: Array,
    d_value: Array,
    signals: Array,
    corrected: Array,
    now: Array,
    ahead: Array,
    result: Array,
) -> None:
    """`now` holds the derivatives of [x; w; e], and `ahead` those of [ŷ; x(k+1)]."""
    ny, samples, count = result.shape
    n, first_e = len(ahead) - ny, len(now) - ny
    split = _entries_above(row, ny)
    for k in range(samples):
        for i in range(n):
            for p in range(count):
                entry = ahead[ny + i, p]
                now[i, p] = 0.0 if abs(entry) < 1e-140 else entry  # keeps their products from being denormal
        ahead.fill(0.0)
        for i in range(len(d_row)):
            ahead[d_row[i], d_parameter[i]] += d_value[i] * signals[k, d_column[i]]
        _add_products(row[:split], column, value, now, ahead)
        for a in range(ny):
            factor = -1.0 if corrected[k, a] else 0.0
            for p in range(count):
                result[a, k, p] = ahead[a, p]
                now[first_e + a, p] = factor * ahead[a, p]
        _add_products(row[split:], column[split:], value[split:], now, ahead)
