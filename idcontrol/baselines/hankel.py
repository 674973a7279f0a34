"""A record as the triangular factor of its Hankel matrices, which is all that data-driven control needs of it.

The rows are increments of the signals, so that a controller built on them leaves no offset.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.errors import DataError

_RIDGE = 1e-8  # exact records have Hankel matrices of low rank
_LONGEST_PAST, _COLUMNS_FOR_A_ROW = 60, 1.5


class Predictor(NamedTuple):
    """y(k + j) - y(k) = on_past w + on_inputs v + spread γ, for past increments w and coming moves v.

    In the Hankel form, [w; v; y] = H g and γ is the part of g that the record's noise alone explains. The part that v
    takes is `excitation` [w; v]. Both have unit variance over the record.
    """

    on_past: Array
    on_inputs: Array
    spread: Array
    excitation: Array
    columns: int


def predictor(records: list[Data], past: int, horizon: int, causal: bool) -> Predictor:
    """`causal` leaves out the effect of inputs on earlier outputs, which in a record is chance or feedback."""
    nu, ny = records[0].u.shape[1], records[0].y.shape[1]
    hankel, known = _hankel(records, past, horizon), past * (nu + ny)
    given = known + horizon * nu
    if len(hankel) <= given:
        raise DataError(
            f"The record has {len(hankel)} whole windows of {past} + {horizon} samples, and this controller needs over "
            f"{given}. Record for longer, or shorten the horizon or past=."
        )
    sizes = np.sqrt(np.mean(hankel**2, axis=0)) + 1e-150
    scaled = hankel / sizes / np.sqrt(len(hankel))
    factor = sizes[:, None] * _triangle(scaled).T
    inverse, on_given = (
        linalg.solve_triangular(factor[:given, :given], np.eye(given), lower=True),
        factor[given:, :given],
    )
    if causal:
        on_given[:, known:] *= np.kron(np.tri(horizon), np.ones((ny, nu)))
    on_past, on_inputs = np.hsplit(on_given @ inverse, [known])
    return Predictor(on_past, on_inputs, factor[given:, given:], inverse[known:], len(hankel))


def past_by_aic(records: list[Data], horizon: int) -> int:
    """The lags that predict one step ahead best, among those that leave enough windows."""
    nu, ny, rows = records[0].u.shape[1], records[0].y.shape[1], sum(len(record) - horizon for record in records)
    most = int(np.clip((rows / _COLUMNS_FOR_A_ROW - horizon * nu) / (nu + ny + 1), 1, _LONGEST_PAST))
    hankel = _hankel(records, most, 1)
    if len(hankel) <= hankel.shape[1]:
        return 1
    # With the latest lags first, one factor holds the errors of every order.
    lags = hankel[:, : most * (nu + ny)].reshape(len(hankel), most, -1)[:, ::-1].reshape(len(hankel), -1)
    columns = np.hstack([hankel[:, -ny - nu : -ny], lags, hankel[:, -ny:]])
    columns /= np.linalg.norm(columns, axis=0) + 1e-150
    left = _triangle(columns)[:, -ny:]
    scores = []
    for used in nu + (nu + ny) * np.arange(1, most + 1):
        deviance = len(hankel) * np.linalg.slogdet(left[used:].T @ left[used:] + 1e-13 * np.eye(ny))[1]
        scores.append(deviance + 2 * used * ny * len(hankel) / (len(hankel) - used))
    return int(np.argmin(scores)) + 1


def _triangle(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([columns, _RIDGE * np.eye(columns.shape[1])]), mode="r"))


def _hankel(records: list[Data], past: int, horizon: int) -> Array:
    """A row for each window without a gap: [Δu(k - i), Δy(k + 1 - i)] from the oldest on, then Δu, then y - y(k)."""
    width = past * (records[0].u.shape[1] + records[0].y.shape[1])
    parts = [np.empty((0, width + horizon * width // past))]
    for record in (record for record in records if len(record) > past + horizon + 1):
        pairs = np.hstack([np.diff(record.u, axis=0)[:-1], np.diff(record.y, axis=0)[1:]])
        windows = np.lib.stride_tricks.sliding_window_view(pairs, past + horizon, axis=0).transpose(0, 2, 1)
        moves, changes = np.split(windows[:, past:], [record.u.shape[1]], axis=2)
        blocks = windows[:, :past], moves, changes.cumsum(axis=1)
        parts.append(np.hstack([block.reshape(len(windows), -1) for block in blocks]))
    rows = np.vstack(parts)
    return rows[~np.isnan(rows).any(axis=1)]
