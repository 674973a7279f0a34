"""Polynomial models, A y = (B/F) u + (C/D) e, as a state-space form that is affine in their coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.models.tapped import AffineForm, pattern_of


class Coefficient(NamedTuple):
    """One coefficient: its polynomial, its place in it from 1, its output, and the signal it multiplies."""

    letter: str
    place: int
    output: int
    source: int


@dataclass(frozen=True, eq=False)
class PolynomialOrders:
    """The orders of every element.

    `na` and `nc` are (outputs, outputs), `nd` is (outputs,), and `nb`, `nf` and `delay` are (outputs, inputs).
    With `integrated`, D has the further factor 1 - q⁻¹.
    """

    na: Array
    nb: Array
    nc: Array
    nd: Array
    nf: Array
    delay: Array
    integrated: bool

    @cached_property
    def coefficients(self) -> tuple[Coefficient, ...]:
        """The coefficients in the order of the parameter vector."""
        orders = {"a": self.na, "b": self.nb, "c": self.nc, "d": np.diag(self.nd), "f": self.nf}
        return tuple(
            Coefficient(letter, place + 1, output, source)
            for letter, matrix in orders.items()
            for output, row in enumerate(matrix.tolist())
            for source, order in enumerate(row)
            for place in range(order)
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """``a1, b1, ...``, followed by ``[output,source]`` from 0 if there are several inputs or outputs."""
        single = self.nb.shape[0] == 1 and self.nb.shape[1] <= 1
        return tuple(
            f"{letter}{place}" + ("" if single else f"[{output},{source}]")
            for letter, place, output, source in self.coefficients
        )

    @cached_property
    def _chains(self) -> dict[tuple[str, int, int], range]:
        """The states of each shift chain: an output's equation, its noise filter, and each B/F."""
        lengths: dict[tuple[str, int, int], int] = {}
        for i in range(len(self.na)):
            noise_order, nc = self.nd[i] + self.integrated, self.nc[i].max()
            direct = self.nb[i][self.nf[i] == 0].max(initial=0)
            lengths["equation", i, i] = max(self.na[i].max(), direct, 0 if noise_order else nc)
            lengths["noise", i, i] = max(noise_order, nc) if noise_order else 0
            for j in np.flatnonzero(self.nf[i]).tolist():
                lengths["plant", i, j] = max(self.nb[i, j], self.nf[i, j])
        ends = np.cumsum(list(lengths.values()))
        return {key: range(end - size, end) for (key, size), end in zip(lengths.items(), ends, strict=True) if size}

    @cached_property
    def form(self) -> AffineForm:
        """Observer forms in cascade. Each output is the sum of the heads of its chains and its innovation."""
        chains, ny = self._chains, len(self.na)
        taps = tuple(sorted({(int(j), int(self.delay[i, j]) - 1) for i, j in np.argwhere(self.nb)}))
        n = sum(map(len, chains.values()))
        first_e = n + len(taps)
        base = np.zeros((ny + n, first_e + ny))
        outputs = [[first_e + i] for i in range(ny)]
        for (kind, i, _), chain in chains.items():
            base[i, chain[0]] = 1.0
            base[[ny + state for state in chain[:-1]], chain[1:]] = 1.0
            outputs[i].append(chain[0])
            if kind == "noise" and self.integrated:
                base[ny + chain[0], [chain[0], first_e + i]] = 1.0

        entries = []
        for parameter, (letter, place, i, j) in enumerate(self.coefficients):
            if letter == "a":
                chain, columns = chains["equation", i, i], outputs[j]
            elif letter == "b":
                chain = chains.get(("plant", i, j)) or chains["equation", i, i]
                columns = [n + taps.index((j, self.delay[i, j] - 1))]
            elif letter == "c":
                chain, columns = chains.get(("noise", i, i)) or chains["equation", i, i], [first_e + j]
            elif letter == "d":
                chain = chains["noise", i, i]
                columns = [chain[0], first_e + i]
                if self.integrated:
                    entries += [(ny + chain[place], column, parameter, 1.0) for column in columns]
            else:
                chain = chains["plant", i, j]
                columns = [chain[0]]
            sign = 1.0 if letter in "bc" else -1.0
            entries += [(ny + chain[place - 1], column, parameter, sign) for column in columns]
        return AffineForm(base, pattern_of(entries), taps, ny)

    @property
    def level_directions(self) -> Array:
        """Where a constant added to each output's equation enters [y; x(k+1)]. Integrating noise needs none."""
        ny = len(self.na)
        rows = [ny + self._chains["equation", i, i][0] if self.na[i].any() else i for i in range(ny)]
        return np.eye(len(self.form.base))[:, [] if self.integrated else rows]
