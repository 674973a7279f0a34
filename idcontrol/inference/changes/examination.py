"""The whole judgement of a log: its faults, what no linear model explains in it, and the verdict on each pair."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.durations import duration
from idcontrol.data.record import Data
from idcontrol.inference.changes.evidence import Evidence, OutputEvidence, weigh
from idcontrol.inference.changes.feedback import free_motion
from idcontrol.inference.changes.limit_cycles import cycles, stiction
from idcontrol.inference.changes.logs import Log
from idcontrol.inference.changes.responses import Change
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.tapped import TappedSystem

_MOSTLY_CYCLING = 0.7  # of the rows: too few are then left to judge the model by
_QUICK_CYCLE = 25  # samples: no setpoint is stepped so often


@dataclass(frozen=True, eq=False)
class Examination:
    """`nonlinear` has a sentence on each limit cycle and sticking valve."""

    records: list[Data]
    evidence: Evidence
    nonlinear: list[str]

    @property
    def suspects(self) -> list[int]:
        return sorted({j for own in self.evidence.outputs.values() for group in own.suspects for j in group})

    def changes(self) -> Iterator[str]:
        """Say how each pair has changed."""
        for own in self.evidence.outputs.values():
            for change in sorted(own.established, key=lambda change: (not change.of_sensor, change.sources)):
                yield self._described(own, change)

    def ambiguities(self) -> Iterator[str]:
        """Say where a pair has changed, but the log does not tell which."""
        named = self.records[0]
        for i, own in self.evidence.outputs.items():
            output = named.output_names[i]
            for group in own.suspects:
                names = " or ".join(repr(named.input_names[j]) for j in group)
                yield f"The effect of {names} on {output!r} is off. They moved too much alike to tell which."

    def unread(self) -> Iterator[str]:
        """Say which outputs have too few readings."""
        names = [name for i, name in enumerate(self.records[0].output_names) if i not in self.evidence.outputs]
        if names:
            yield f"The log has too few values of {', '.join(map(repr, names))} to judge the model there."

    def _described(self, own: OutputEvidence, change: Change) -> str:
        named, output = self.records[0], own.output
        alone = [j for j in change.sources if change.of_sensor and all(c.sources != (j,) for c in own.established)]
        j = max(alone or change.sources, key=lambda j: output.sizes[j])
        source = "every input" if change.of_sensor else repr(named.input_names[j])
        how = [f"is {own.factors[j]:.2f} ± {own.std_errors[j]:.2f} times the model's"] * change.scaled
        if abs(lag := own.lags[j]) >= 1 or not how:
            how.append(f"comes {self._time(abs(lag))} {'later' if lag > 0 else 'earlier'}")
        text = ", and ".join(how) if output.modelled[j] else "is missing from the model"
        since = f", from about {self._time(change.since)} into the log" * bool(change.since)
        return f"The effect of {source} on {named.output_names[output.output]!r} {text}{since}."

    def _time(self, samples: float) -> str:
        return duration(float(f"{samples:.2g}") * self.records[0].dt, self.records[0].time_unit)


def examine(
    model: InnovationModel, records: list[Data], moved: Sequence[int], plants: Sequence[TappedSystem] = ()
) -> Examination:
    """Judge a model by sound records. Neither the rows of a limit cycle count, nor the demands on a sticking valve."""
    sentences, sticking, steady = list[str](), list[int](), []
    for record in records:
        found, hidden, cycling = _nonlinear_findings(model, record, moved)
        sentences, sticking = sentences + found, sticking + hidden
        steady.append(record.replace(y=np.where(cycling[:, None], np.nan, record.y)))
    left, read = (sum(np.sum(~np.isnan(record.y)) for record in own) for own in (steady, records))
    if left < (1 - _MOSTLY_CYCLING) * read:
        steady, sticking = records, list(range(len(model.u_op)))
    return Examination(records, weigh(model, Log.of(steady), plants, sticking), sentences)


def _nonlinear_findings(model: InnovationModel, log: Data, moved: Sequence[int]) -> tuple[list[str], list[int], Array]:
    """Return sentences on cycles and stiction, the inputs whose log is not what acted, and the rows of the cycles."""
    valves = {j: found for j in moved if (found := stiction(model, log, j))}
    sentences, rows = [], np.zeros(len(log), dtype=bool)
    for j, valve in valves.items():
        sentences.append(
            f"The valve {model.input_names[j]!r} shows stiction: it ignores moves under about {valve.band:.2g}. "
            + "That keeps the loop in a limit cycle. " * valve.hunts
            + "Repair it, or give the MPC min_move= and its position as applied=."
        )
    for cycle in cycles(log, np.sqrt(model.covariance.diagonal())):
        if valves.keys() & cycle.inputs:
            continue
        # Setpoints that go up and down to a rhythm make a cycle too, but then the inputs do more than answer.
        answering = not free_motion(log.u[cycle.rows], log.y[cycle.rows]).shares[cycle.inputs].all()
        if answering or (cycle.period < _QUICK_CYCLE and len(np.unique(log.u[:, cycle.inputs[0]])) > cycle.period):
            rows |= cycle.rows
            sentences.append(
                f"{model.output_names[cycle.output]!r} is in a limit cycle for {cycle.rows.mean():.0%} of the log, "
                f"with a period of {duration(cycle.period * log.dt, log.time_unit)} and a swing of {cycle.swing:.3g}. "
                "Unless a setpoint has that rhythm, the plant is stronger or later there than the model. Detune, or "
                "test that level."
            )
    return sentences, [j for j, valve in valves.items() if valve.hidden], rows
