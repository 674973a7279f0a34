"""The changes that a log has established, fitted anew to each plausible plant so that what was known before remains."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.inference.changes.evidence import WRONG, Evidence, OutputEvidence, PairChange, runs_away
from idcontrol.inference.changes.responses import Change, simulated
from idcontrol.inference.changes.search import Explanation
from idcontrol.inference.posterior.edits import PairEdit, part_of
from idcontrol.inference.posterior.signals import Signals
from idcontrol.models.linear import square_root
from idcontrol.models.tapped import Block, TappedSystem, side_by_side

_NEARBY = np.arange(-3, 4)  # samples by which a plant's new dead time may differ from the best


def on_all_signals(plant: TappedSystem, signals: Signals) -> TappedSystem:
    return side_by_side([Block(plant, signals.inputs, signals.outputs)], signals.named.y.shape[1])


class Refit:
    """`pairs` are the changed ones among the `signals` that models use, by their places in the log."""

    def __init__(self, evidence: Evidence, signals: Signals) -> None:
        self._signals = signals
        self.pairs = [(i, j) for i in signals.outputs for j in signals.inputs if evidence.verdicts[i, j] == WRONG]
        self._outputs = [_OutputRefit(evidence.outputs[i], signals) for i in sorted({i for i, _ in self.pairs})]

    def edits(self, plant: TappedSystem, rng: np.random.Generator | None = None) -> list[PairEdit]:
        """Return the best changes of a plant on those signals, or with `rng` a draw of them."""
        wide = on_all_signals(plant, self._signals)
        return [edit for output in self._outputs for edit in output.edits(wide, rng)]


class _OutputRefit:
    def __init__(self, evidence: OutputEvidence, signals: Signals) -> None:
        self._output, self._found, self._signals = evidence.output, evidence.explanation, signals
        self._wrong = [j for j in evidence.wrong if j in signals.inputs]
        self._established = [change in evidence.established for change in self._found.changes]
        self._changed = [j for change in self._found.changes for j in change.sources]
        self._regression = self._output.without_errors_of(self._changed, plausible=False)
        self._odds = [self._odds_of_shifts(change) for change in self._found.changes]

    def edits(self, plant: TappedSystem, rng: np.random.Generator | None) -> Iterator[PairEdit]:
        """A plant that runs away in the log is fitted as the model is."""
        output, log = self._output, self._output.log
        shapes = [part_of(plant, output.output, (j,)) for j in range(len(output.shapes))]
        effects, acting = output.effects, output.modelled
        if not any(runs_away(shape, log) for shape in shapes):
            lent = np.isin(np.arange(len(shapes)), self._changed) & ~output.modelled
            effects, acting = np.where(lent, effects, np.hstack([simulated(item, log.u) for item in shapes])), ~lent
        changes = tuple(
            change._replace(shift=change.shift + int(rng.choice(_NEARBY, p=odds))) if rng else change
            for change, odds in zip(self._found.changes, self._odds, strict=True)
        )
        regression = replace(self._regression, target=output.sampled(log.y[:, output.output] - effects @ acting))
        solution = regression.solve(*output.regressors(changes, effects), self._found.solution)
        if rng:
            error = square_root(solution.covariance) @ rng.standard_normal(len(solution.covariance))
            solution = solution._replace(coefficients=solution.coefficients + error)
        found = Explanation(changes, solution, solution.deviance)
        among = [change for change, kept in zip(changes, self._established, strict=True) if kept]
        # Pairs that change alike are edited together, and so keep the states that they share.
        alike = defaultdict[tuple[Change, float, float], list[int]](list)
        for j in self._wrong:
            pair = PairChange.of(output, j, found, among)
            alike[pair.change._replace(sources=()), pair.coefficients[0], pair.coefficients[1]].append(j)
        for (change, gain, lead), sources in alike.items():
            places = tuple(map(self._signals.inputs.index, sources))
            response: Any = partial(change.of_system, gain=gain, lead=lead)
            if not output.modelled[sources[0]]:
                shape = output.shapes[sources[0]]
                response = response(replace(shape, taps=tuple((places[0], lag) for _, lag in shape.taps)))
            yield PairEdit(self._signals.outputs.index(output.output), places, response)

    def _odds_of_shifts(self, change: Change) -> Array:
        """Return the posterior of the `_NEARBY` dead times. One that has not changed stays as it was known."""
        if not change.shift:
            return 1.0 * (_NEARBY == 0)
        others = [item for item in self._found.changes if item != change]
        nearby = (self._output.regressors([*others, change._replace(shift=change.shift + k)]) for k in _NEARBY.tolist())
        return special.softmax([-self._regression.solve(*item, self._found.solution).deviance / 2 for item in nearby])
