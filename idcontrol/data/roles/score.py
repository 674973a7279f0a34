"""The one score of each role for each column: the log odds of its name, plus those of the clues in the record.

The clues are weighed twice. In the second round a link counts by the likely role of the signal at its other end, since
following an input means something else than following a setpoint. `tests/benchmarks/role_weights.py` fits the weights.
"""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from idcontrol._checks import Array
from idcontrol.data.roles.links import find_links
from idcontrol.data.roles.loops import loop_clues
from idcontrol.data.roles.motion import motion_clues
from idcontrol.data.roles.names import ROLES

WEIGHTS = Path(__file__).with_name("weights.json")


class Evidence(NamedTuple):
    """The `clues` that each signal gives by itself, and the `links` between signals."""

    clues: dict[str, Array]
    links: dict[str, Array]

    @classmethod
    def of(cls, signals: Array, constants: Array) -> Evidence:
        """Gather it from signals that all move, and the values of the columns that do not."""
        clues, links = loop_clues(signals, constants)
        rows, count = signals.shape
        clues |= motion_clues(signals)
        clues |= {"signals": np.full(count, np.log(count) / 2), "rows": np.full(count, np.log(rows / 500) / 2)}
        return cls(clues, links | find_links((signals - signals.mean(axis=0)) / signals.std(axis=0)))

    def table(self, chances: Array | None) -> dict[str, Array]:
        """Return the clues with each signal's strongest links, also to each role if their `chances` are known."""
        table, count = dict(self.clues), len(self.clues["signals"])
        ends = {"any": np.ones(count)}
        if chances is not None:
            inputs, disturbances, setpoints, outputs, _ = chances.T
            ends |= {"input": inputs + disturbances, "setpoint": setpoints, "output": outputs}
            others = (1 - np.eye(count))[:, :, None] * chances
            table |= {f"another is {role}": own for role, own in zip(ROLES, others.max(axis=1).T, strict=True)}
        for name, link in self.links.items():
            for end, chance in ends.items():
                table[f"{name}: to {end}"], table[f"{name}: from {end}"] = np.max([link * chance, link.T * chance], 2)
        return table


class Weights(NamedTuple):
    """A logistic regression on the clues, and on a few `hidden` combinations of them that count only when positive."""

    direct: Array
    hidden: Array
    combined: Array

    def odds(self, clues: Array) -> Array:
        """Return the log odds of the roles for each row of clues."""
        clues = np.column_stack([np.ones(len(clues)), clues])
        return clues @ self.direct + np.maximum(clues @ self.hidden, 0) @ self.combined


def role_chances(evidence: Evidence, name_odds: Array) -> Array:
    """Return the probability of each of the `ROLES`, shaped (signals, roles)."""
    chances = None
    for names, weights in _rounds():
        table = evidence.table(chances)
        chances = softmax(name_odds + weights.odds(np.column_stack([table[name] for name in names])), axis=1)
    assert chances is not None
    return chances


@cache
def _rounds() -> list[tuple[list[str], Weights]]:
    """Return each round's clues and weights. The first row of weights is the constant term."""
    rounds = []
    for stored in json.loads(WEIGHTS.read_text("utf-8")):
        direct, hidden = np.hsplit(np.array(list(stored["clues"].values())), [len(ROLES)])
        rounds.append((list(stored["clues"])[1:], Weights(direct, hidden, np.array(stored["combined"]))))
    return rounds
