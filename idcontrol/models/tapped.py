"""State-space systems driven by delayed copies of the inputs: the form that all structures are fitted in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol import _limits
from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.models.kalman import stationary_filter
from idcontrol.models.linear import (
    delay_states,
    delayed_transfer_at,
    markov_parameters,
    plant_poles,
    reachable_basis,
    state_sizes,
)
from idcontrol.models.recursion import Entries, system_matrix

Tap = tuple[int, int]
"""An input and its lag in samples. Lag -1, the next input, lets a strictly proper form hold a direct term."""


@dataclass(frozen=True, eq=False)
class TappedSystem:
    """x(k+1) = A x + B w + process noise and y = C x + D w + sensor noise, where w holds the taps.

    A dead time costs no states here. The noise is given by the innovation `gain`, or by `noise`, the joint
    covariance of [sensor noise; process noise].
    """

    A: Array
    B: Array
    C: Array
    D: Array
    taps: tuple[Tap, ...]
    gain: Array | None = None
    noise: Array | None = None
    solved: tuple[Array, Array] | None = None
    """`stationary`, from a caller that has a quicker way to it."""

    @cached_property
    def stationary(self) -> tuple[Array, Array]:
        """K and the innovation covariance; the identity stands in where only the gain is known."""
        ny = len(self.C)
        if self.solved is not None:
            return self.solved
        if self.noise is None:
            return np.zeros(self.C.T.shape) if self.gain is None else self.gain, np.eye(ny)
        return stationary_filter(self.A, self.C, self.noise) if self.gain is None else (self.gain, self.noise[:ny, :ny])

    @property
    def K(self) -> Array:
        """The stationary innovation gain."""
        return self.stationary[0]

    @property
    def reach(self) -> int:
        """The longest lag among the taps."""
        return max([0, *(lag for _, lag in self.taps)])

    @property
    def joint_noise(self) -> Array:
        """The covariance of [sensor noise; process noise], for unit innovations where only the gain is known."""
        if self.noise is not None:
            return self.noise
        stacked = np.vstack([np.eye(len(self.C)), self.K])
        return stacked @ stacked.T

    def matrix(self) -> Array:
        """The system as one matrix, in the layout of `idcontrol.models.recursion`."""
        return system_matrix(self.A, self.B, self.C, self.D, self.K)

    def on_taps(self, taps: tuple[Tap, ...]) -> TappedSystem:
        """The same system written on a larger set of taps."""
        if taps == self.taps:
            return self
        spread = np.eye(len(taps))[[taps.index(tap) for tap in self.taps]]
        return replace(self, B=self.B @ spread, D=self.D @ spread, taps=taps)

    def with_delay_states(self, nu: int) -> tuple[Array, Array, Array, Array]:
        """A, B, C, D from the present inputs. A shift register for each input follows the present states."""
        n, ny = len(self.A), len(self.C)
        depth = [max([0, *(lag for source, lag in self.taps if source == j)]) for j in range(nu)]
        start = n + np.cumsum([0, *depth])
        total = start[-1]
        _limits.check_limit("The number of states", total, _limits.STATES, "Use a slower sample time.")
        A, B, C, D = np.zeros((total, total)), np.zeros((total, nu)), np.zeros((ny, total)), np.zeros((ny, nu))
        A[:n, :n], C[:, :n] = self.A, self.C
        for j in np.flatnonzero(depth).tolist():
            register = np.arange(start[j], start[j + 1])
            B[register[0], j] = A[register[1:], register[:-1]] = 1.0
        for (j, lag), b, d in zip(self.taps, self.B.T, self.D.T, strict=True):
            if lag > 0:
                A[:n, start[j] + lag - 1] += b
                C[:, start[j] + lag - 1] += d
            else:
                B[:n, j] += b if lag == 0 else self.A @ b
                D[:, j] += d if lag == 0 else self.C @ b
        return A, B, C, D

    def step_response(self, nu: int, steps: int) -> Array:
        """The response to a unit step in each input, shaped (steps, outputs, inputs), without delay states."""
        by_tap = markov_parameters(self.A, self.B, self.C, self.D, steps + 1).cumsum(axis=0)
        total = np.zeros((steps, len(self.C), nu))
        for column, (source, lag) in enumerate(self.taps):
            total[max(lag, 0) :, :, source] += by_tap[max(-lag, 0) : max(steps - lag, 0), :, column]
        return total

    def response(self, nu: int, z: Array) -> Array:
        """G(z), shaped (points, outputs, inputs), without delay states."""
        return delayed_transfer_at(self.A, self.B, self.C, self.D, self.taps, nu, z)

    def realize(self, nu: int) -> tuple[Array, Array, Array, Array, Array]:
        """A, B, C, D, K from the present inputs, without the states that no output shows."""
        observable = self.observable_part()
        A, B, C, D = observable.with_delay_states(nu)
        return A, B, C, D, np.vstack([observable.K, np.zeros((len(A) - len(observable.A), len(C)))])

    def observable_part(self) -> TappedSystem:
        """The system without the states that no output shows."""
        if np.array_equal(self.A[:, 1:], np.eye(len(self.A))[:, :-1]) and np.array_equal(
            self.C, np.eye(1, len(self.A))
        ):
            return self  # one chain in observer form
        size = state_sizes(self.A.T, self.C.T)
        A, C = self.A * size[:, None] / size, self.C / size
        basis = reachable_basis(A.T, C.T)
        if basis.shape[1] == len(A):
            return self
        into = basis.T * size
        part = TappedSystem(basis.T @ A @ basis, into @ self.B, C @ basis, self.D, self.taps, into @ self.K)
        full, reduced = (
            markov_parameters(s.A, np.hstack([s.B, s.K]), s.C, np.hstack([s.D, s.C @ s.K]), 2 * len(A))
            for s in (self, part)
        )
        peak = np.abs(full).max(axis=0)
        unchanged = np.abs(full - reduced) <= 1e-9 * peak + 1e-13 * peak.max(axis=1, keepdims=True)
        return part if unchanged.all() else self


def driven_poles(system: TappedSystem) -> Array:
    """The poles of the states that the inputs reach."""
    return plant_poles(system.A, system.B)


def without_delay_states(A: Array, B: Array, C: Array, D: Array, K: Array) -> tuple[TappedSystem, Array]:
    """The system with taps in the place of the states that only hold past inputs, and which states remain.

    The taps are the present inputs, and then one for each of the states that went.
    """
    nu, both = B.shape[1], np.hstack([B, A])
    # A state that the innovations reach is no copy of an input.
    taps = delay_states(A, np.where(K.any(axis=1, keepdims=True), np.nan, B)) if nu else {}
    kept, columns = ~np.isin(nu + np.arange(len(A)), list(taps)), list(taps)
    parts = A[kept][:, kept], both[kept][:, columns], C[:, kept], np.hstack([D, C])[:, columns]
    return TappedSystem(*parts, tuple(taps.values()), K[kept]), kept


class Block(NamedTuple):
    """A system that adds to some `outputs` of a larger plant, from some of its `inputs`."""

    system: TappedSystem
    inputs: Sequence[int]
    outputs: Sequence[int]


def side_by_side(blocks: Sequence[Block], ny: int) -> TappedSystem:
    """The sum of the blocks in innovation form. Equal taps are shared."""
    own_taps = [[(inputs[j], lag) for j, lag in system.taps] for system, inputs, _ in blocks]
    taps = sorted({tap for row in own_taps for tap in row})
    spread = np.eye(len(taps))[[taps.index(tap) for row in own_taps for tap in row]]
    gather = np.eye(ny)[:, [i for block in blocks for i in block.outputs]]
    A, B, C, D, K = (linalg.block_diag(*(getattr(block.system, name) for block in blocks)) for name in "ABCDK")
    return TappedSystem(A, B @ spread, gather @ C, gather @ D @ spread, tuple(taps), K @ gather.T)


def connected(system: TappedSystem, nu: int) -> TappedSystem:
    """The system with its own measured outputs fed to the taps whose source is `nu` plus an output's place.

    Such an output must itself depend on none of those taps, and must not act within its own sample.
    """
    own = np.array([source < nu for source, _ in system.taps], dtype=bool)
    if own.all():
        return system
    fed = TappedSystem(
        system.A,
        system.B[:, ~own],
        system.C,
        system.D[:, ~own],
        tuple((j - nu, lag) for j, lag in system.taps if j >= nu),
    )
    A, by_output, C, direct = fed.with_delay_states(len(system.C))
    if direct.any():
        raise ArgumentError("An output that is the source of another must act with a delay of at least one sample.")
    below, D = ((0, len(A) - len(system.A)), (0, 0)), system.D[:, own]
    B, K = np.pad(system.B[:, own], below) + by_output @ D, np.pad(system.K, below) + by_output
    return TappedSystem(A + by_output @ C, B, C, D, tuple(tap for tap in system.taps if tap[0] < nu), K)


def closed(blocks: Sequence[Block], nu: int, ny: int) -> list[Block]:
    """The same plant as blocks of the inputs alone, which takes a single one if any has an output as a source."""
    if all(j < nu for block in blocks for j in block.inputs):
        return list(blocks)
    return [Block(connected(side_by_side(blocks, ny), nu), range(nu), range(ny))]


@dataclass(frozen=True, eq=False)
class AffineForm:
    """A system in innovation form whose matrix is `base` plus a fixed pattern times the parameters."""

    base: Array
    pattern: Entries
    taps: tuple[Tap, ...]
    ny: int

    def system(self, parameters: Array) -> TappedSystem:
        """The system at these parameters."""
        matrix, pattern, ny = self.base.copy(), self.pattern, self.ny
        np.add.at(matrix, (pattern.row, pattern.column), pattern.value * parameters[pattern.parameter])
        n = len(matrix) - ny
        return TappedSystem(
            matrix[ny:, :n], matrix[ny:, n:-ny], matrix[:ny, :n], matrix[:ny, n:-ny], self.taps, matrix[ny:, -ny:]
        )


def pattern_of(entries: Sequence[tuple[int, int, int, float]]) -> Entries:
    """The pattern of an `AffineForm` from (row, column, parameter, factor)."""
    table = np.array(sorted(entries), dtype=float).reshape(-1, 4).T.copy()
    row, column, parameter = table[:3].astype(np.uint32)
    return Entries(row, column, parameter, table[3])


def tap_signals(u: Array, taps: Sequence[Tap], at_rest: bool = False) -> Array:
    """The taps as columns. Before and after the record each input is held; from rest, it was zero before."""
    signals = np.empty((len(u), len(taps)))
    for column, (source, lag) in enumerate(taps):
        signals[:, column] = u[:, source].take(np.arange(-lag, len(u) - lag), mode="clip")
        if at_rest and lag > 0:
            signals[:lag, column] = 0.0
    return signals
