"""The stepwise search for the changes that explain one output's log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.inference.changes.feedback import SLOW
from idcontrol.inference.changes.output import LoggedOutput
from idcontrol.inference.changes.regression import Regression, Solution
from idcontrol.inference.changes.responses import Change, simulated

DECISIVE = 6.0
"""The lead in deviance, odds of 20 to 1, by which one explanation rules out another."""

_CONFIRMED = 3.0  # standard deviations: chance then confirms one in 700 of the changes that feedback has caused
_FITTED = 2  # of the screened changes in each round, since a fit with its own noise model can reorder them
_MOST_ROUNDS = 8


class Explanation(NamedTuple):
    """Some changes with their fit. The `score` is the deviance with their penalties."""

    changes: tuple[Change, ...]
    solution: Solution
    score: float


class ChangeSearch:
    """A change is of one pair, or of all the pairs of the output, as that of its sensor is.

    Each of those is tested at this `level`.
    """

    def __init__(self, output: LoggedOutput, level: float, regression: Regression | None = None) -> None:
        self.output, self.level, self.regression = output, level, regression or output.regression
        whole = tuple(np.flatnonzero(output.modelled & (output.moves > 0)).tolist())
        self.groups: list[tuple[int, ...]] = [(j,) for j in np.flatnonzero(output.moves > 0).tolist()]
        self.groups += [tuple(np.flatnonzero(output.modelled).tolist())] * (len(whole) > 1)
        self._fits: dict[frozenset[Change], Explanation] = {}
        self._additions: dict[tuple[frozenset[Change], Change], tuple[float, Change]] = {}

    def fitted(self, changes: tuple[Change, ...], start: Solution | None) -> Explanation:
        if (key := frozenset(changes)) not in self._fits:
            solution = self.regression.solve(*self.output.regressors(changes), start)
            self._fits[key] = Explanation(changes, solution, solution.deviance + sum(map(self._penalty, changes)))
        return self._fits[key]

    def best(self, changes: tuple[Change, ...] = (), start: Solution | None = None) -> Explanation:
        """Add, replace and drop changes while that lowers the score."""
        best = self.fitted(changes, start)
        for _ in range(_MOST_ROUNDS):
            options = [best, *self._extended(best, self.groups, None, best.score)]
            for change in best.changes:
                rest = self._without(best, change)
                options += [rest, *self._extended(rest, self.groups, change, best.score)]
            if (found := min(options, key=lambda item: item.score)) is best:
                break
            best = found
        return best

    def refined(self, found: Explanation) -> Explanation:
        """Improve each change, and keep its sources."""
        best = self.fitted(found.changes, found.solution)
        for _ in range(_MOST_ROUNDS):
            options = [best]
            for change in best.changes:
                options += self._extended(self._without(best, change), [change.sources], change, np.inf)
            if (found := min(options, key=lambda item: item.score)) is best:
                break
            best = found
        return best

    def rivals(self, best: Explanation, change: Change) -> list[int]:
        """Return the other inputs of which one, in the place of this change, explains the log about as well."""
        if change.of_sensor:  # its penalty holds that lead already
            return []
        groups = [group for group in self.groups if change.sources[0] not in group]
        options = self._extended(self._without(best, change), groups, None, best.score + DECISIVE, len(groups))
        return [item.changes[-1].sources[0] for item in options if item.score < best.score + DECISIVE]

    def confirms(self, best: Explanation, change: Change, free: Array) -> bool:
        """Test a change by its effect on the `free` motion of the inputs alone, so that feedback cannot pass for it."""
        output, place = self.output, 2 * best.changes.index(change)
        sizes = np.array([1, *best.solution.coefficients[place : place + 2]])
        fitted, instrument = (
            output.columns(change, output.effect(change, best.changes, effects)) @ sizes
            for effects in (output.effects, np.hstack([simulated(shape, free) for shape in output.shapes]))
        )
        return self.regression.score(best.solution, fitted, instrument, SLOW**output.interval) > _CONFIRMED

    def _penalty(self, change: Change) -> float:
        return change.penalty(self.level) + DECISIVE * change.of_sensor

    def _without(self, found: Explanation, change: Change) -> Explanation:
        return self.fitted(tuple(item for item in found.changes if item != change), found.solution)

    def _extended(
        self, base: Explanation, groups: list[tuple[int, ...]], near: Change | None, bound: float, most: int = _FITTED
    ) -> list[Explanation]:
        """Return the best explanations with one more change, which is sought `near` one that has the same sources."""
        taken = {change.sources for change in base.changes}
        starts = [near if near and near.sources == group else Change(group) for group in groups]
        screened = [self._addition(base, start) for start in starts if start.sources not in taken]
        screened.sort(key=lambda item: item[0])
        # The base's noise model has taken up a part of what a change explains, so the screening understates a gain.
        hopeful = [change for score, change in screened[:most] if score < max(bound, base.score) + DECISIVE]
        return [self.fitted((*base.changes, change), base.solution) for change in hopeful]

    def _addition(self, base: Explanation, start: Change) -> tuple[float, Change]:
        """Return the best of a change's neighbours, with the score that it promises."""
        if (key := (frozenset(base.changes), start)) not in self._additions:
            changes = self.output.neighbours(start, base.changes)
            effect = self.output.effect(start, base.changes)
            columns = np.stack([self.output.columns(change, effect) for change in changes], axis=1)
            scores = self.regression.screened(base.solution, columns) + list(map(self._penalty, changes))
            self._additions[key] = scores.min() + base.score - base.solution.deviance, changes[scores.argmin()]
        return self._additions[key]
