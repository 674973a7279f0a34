"""The verdict of a log on each pair of a model, with the error of the whole table held to `LEVEL`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.inference.changes.feedback import FreeMotion, free_motion
from idcontrol.inference.changes.logs import Log
from idcontrol.inference.changes.output import LoggedOutput, TooFewReadings
from idcontrol.inference.changes.responses import Change, simulated
from idcontrol.inference.changes.search import ChangeSearch, Explanation
from idcontrol.inference.search.fitted import GROWING
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import plant_radius
from idcontrol.models.tapped import TappedSystem, without_delay_states

RIGHT, WRONG, UNTESTED = "right", "wrong", "untested"

LEVEL = 0.05
"""The chance that any pair of a sound model is called wrong."""
TOLERATED = 0.2
"""The relative error of a response that a loop with usual margins hardly feels."""

_SLIGHT = 0.05  # of an output's main response: a smaller error is tolerated, however weak its pair is
# A delay costs phase margin, however little it alters the step response. It counts beyond both of these.
_LATER, _LATER_SAMPLES = 0.1, 1.5  # of the time to rise, and in samples


class PairChange(NamedTuple):
    """All that has changed of one pair, with the `coefficients` of `Change.of_system` and their covariance."""

    change: Change
    coefficients: Array
    covariance: Array

    @classmethod
    def of(cls, output: LoggedOutput, source: int, found: Explanation, among: Sequence[Change]) -> PairChange:
        """Add up the fitted changes of this source, as far as they are `among` some."""
        own, solution = sorted((c for c in among if source in c.sources), key=lambda c: c.of_sensor), found.solution
        merged = Change((source,), any(c.scaled for c in own), sum(c.shift for c in own), own[0].pole, own[0].since)
        total = np.hstack([np.diag([c.scaled, c.pole is not None]) * float(c in own) for c in found.changes])
        coefficients = total @ solution.coefficients + np.array([output.modelled[source], 0])
        return cls(merged, coefficients, total @ solution.covariance @ total.T)


@dataclass(frozen=True, eq=False)
class OutputEvidence:
    """What the log says of one output. The arrays have an entry for each input, and times are in samples."""

    output: LoggedOutput
    explanation: Explanation
    """Every confirmed change, though some may be too small to matter or not surely of their input."""
    established: list[Change]
    """Those that matter, and that no other input explains as well."""
    suspects: list[list[int]]
    """Groups of inputs of which one has changed, though the log cannot tell which."""
    factors: Array
    std_errors: Array
    lags: Array

    @property
    def wrong(self) -> list[int]:
        return sorted({j for change in self.established for j in change.sources})

    @property
    def determined(self) -> Array:
        """Which gains the log shows to be near the model's."""
        return self.output.modelled & (np.abs(self.factors - 1) + 2 * self.std_errors < 2 * TOLERATED)

    def verdicts(self, excited: Array) -> list[str]:
        """An error that is slight beside the output's main response vouches for a pair only if its input is excited."""
        output = self.output
        errors = np.abs(self.factors - output.modelled) + 2 * self.std_errors
        slight = errors * np.abs(output.steps).max(axis=1) < 2 * _SLIGHT * output.size / (output.moves + 1e-100)
        found = np.where(self.determined | (slight & excited), RIGHT, UNTESTED).astype(object)
        found[[j for group in self.suspects for j in group]] = UNTESTED
        found[self.wrong] = WRONG
        return list(found)


class Evidence(NamedTuple):
    outputs: dict[int, OutputEvidence]
    """By their places, those that have readings enough."""
    verdicts: Array
    """Shaped (outputs, inputs)."""


def runs_away(system: TappedSystem, log: Log) -> bool:
    return plant_radius(system.A, system.B) > 1 + GROWING / len(log.u)


def weigh(
    model: InnovationModel, log: Log, plants: Sequence[TappedSystem] = (), unknown: Sequence[int] = ()
) -> Evidence:
    """Test each pair against the errors that a sound model has, and against those that the `plants` leave plausible.

    The `unknown` inputs did not act as they were logged, and stay untested.
    """
    system, (ny, nu) = without_delay_states(model.A, model.B, model.C, model.D, model.K)[0], model.D.shape
    if runs_away(system, log):
        raise ArgumentError("A log cannot judge an unstable model. Fit a new one to the log, and compare the two.")
    usable = [plant for plant in plants if not runs_away(plant, log)]
    free, level = free_motion(log.u, log.y - simulated(system, log.u)), LEVEL / (ny * (nu + (nu > 1)))
    free.u[:, unknown] = free.shares[list(unknown)] = 0.0
    judged, lacking = {}, []
    for i in range(ny):
        try:
            judged[i] = _judged(LoggedOutput(system, log, i, usable), level, free)
        except TooFewReadings as cause:
            lacking.append(cause)
    if not judged:
        raise lacking[0]
    excited = np.any([own.determined | np.isin(np.arange(nu), own.wrong) for own in judged.values()], axis=0)
    verdicts = [judged[i].verdicts(excited) if i in judged else [UNTESTED] * nu for i in range(ny)]
    return Evidence(judged, np.array(verdicts))


def _judged(output: LoggedOutput, level: float, free: FreeMotion) -> OutputEvidence:
    first = ChangeSearch(output, level).best()
    output.weigh_bursts_less(first.solution)
    search, established, suspects = ChangeSearch(output, level), [], []
    best = search.best(first.changes, first.solution)
    final = search.fitted(tuple(c for c in best.changes if search.confirms(best, c, free.u)), best.solution)
    # The changes are sized without the errors of their own pairs, which would take up a part of them.
    if changed := [j for change in final.changes for j in change.sources]:
        final = ChangeSearch(output, level, output.without_errors_of(changed)).refined(final)
    for change in final.changes:
        main = max(change.sources, key=lambda j: output.sizes[j] ** 2 * free.shares[j])
        tested = next(item for item in best.changes if item.sources == change.sources)
        pair = PairChange.of(output, main, final, [change])
        if _matters(output, pair, free.shares[main]):
            rivals = search.rivals(best, tested)
            suspects += [sorted([main, *rivals])] * bool(rivals)
            established += [change] * (not rivals)
    factors, errors, lags = _estimates(output, final)
    # Only the free part of an input's motion tells of the plant.
    errors = np.divide(errors, np.sqrt(free.shares), out=np.full(len(errors), np.inf), where=free.shares > 0)
    return OutputEvidence(output, final, established, suspects, factors, errors, lags)


def _delay(output: LoggedOutput, pair: PairChange) -> float:
    (j,) = pair.change.sources
    return pair.change.delay_at(1 / output.rises[j], *pair.coefficients) * output.modelled[j]


def _matters(output: LoggedOutput, pair: PairChange, share: float) -> bool:
    """Whether the pair's step response is surely off by more than is tolerated, if only a `share` of the log counts."""
    (j,), change, covariance = pair.change.sources, pair.change, pair.covariance / (share + 1e-100)
    old = output.steps[j] * output.modelled[j]
    parts = np.column_stack([output.step_response(change.of_system(output.shapes[j], *unit)) for unit in np.eye(2)])
    # Scheffé's band holds the whole response, for which a gain, a lead and its pole may have been fitted.
    band = special.chdtri(max(change.scaled + 2 * (change.pole is not None), 1), LEVEL)
    errors = np.abs(parts @ pair.coefficients - old) - np.sqrt(band * np.sum(parts @ covariance * parts, axis=1))
    peak, slight = np.abs(old).max(), _SLIGHT * output.size / (output.moves[j] + 1e-100)
    late = peak > 2 * slight and _delay(output, pair) > max(_LATER * output.rises[j], _LATER_SAMPLES)
    return bool(late or errors.max() > max(TOLERATED * peak, slight))


def _estimates(output: LoggedOutput, found: Explanation) -> tuple[Array, Array, Array]:
    """Return each input's factor, its standard error and its lag.

    The gains that no change holds are fitted all at once, under a wide prior that keeps them near the model's
    where the log says nothing.
    """
    nu, changed = len(output.shapes), sorted({j for change in found.changes for j in change.sources})
    pairs, effects = {j: PairChange.of(output, j, found, found.changes) for j in changed}, output.effects.copy()
    reach = np.abs(output.steps).max(axis=1) * np.where(output.moves > 0, output.moves, np.inf)
    widths = np.array([np.where(output.modelled, 1.0, output.size / reach), output.rises * output.modelled])
    for j, pair in pairs.items():
        widths[:, j] *= not pair.change.scaled, False
        effects[:, j] = pair.change.parts(effects[:, j])[0]
    columns = output.sampled(np.hstack([effects, -np.diff(effects, axis=0, prepend=0)]))
    wide = replace(output.regression, uncertain=columns * widths.ravel())
    solution = wide.solve(*output.regressors(found.changes), found.solution)
    (factors, lags), errors = solution.uncertain.reshape(2, nu) * widths, solution.uncertain_errors[:nu] * widths[0]
    factors += output.modelled
    for j, pair in pairs.items():
        lags[j] = _delay(output, pair)
        if pair.change.scaled:
            factors[j], errors[j] = pair.coefficients[0], np.sqrt(pair.covariance[0, 0])
    return factors, errors, lags
