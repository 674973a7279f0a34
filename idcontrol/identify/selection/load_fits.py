"""The plants of the best fits once more, under loads on the inputs in the place of their own noise models.

One load drifts through all outputs, which models by output cannot hold. A state-space model can, but spends a parameter
on each state and output, where the loads need one for each signal.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from idcontrol.errors import IdcontrolError
from idcontrol.identify.by_output import ByOutput
from idcontrol.identify.loads.plant import Source
from idcontrol.identify.loads.structure import LoadParametrization, WithLoads
from idcontrol.identify.selection.fitted import LACKING_SOURCE, Part, quick_fit, relative_bic
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.identify.training import TrainingSet

_WITHIN_REACH = 10.0  # in BIC: what fitting the plant anew may gain
_MOST_TRIED = 3


def load_fits(training: TrainingSet, groupings: Sequence[Sequence[Sequence[Part]]]) -> list[Part]:
    """Of all outputs together. Each grouping has the alternatives for some outputs in turn, the best first."""
    models = [parts for grouping in groupings for parts in _plants(grouping)]
    leaders = [[row[0].fitted for row in grouping] for grouping in groupings]
    bic = relative_bic([*([part.fitted for part in parts] for parts in models), *leaders])
    forecasts, found = [], []
    for parts, own in zip(models, bic, strict=False):
        with suppress(IdcontrolError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            form = _parametrization(training, parts)
            added = np.count_nonzero(form.lower < form.upper) - training.ny - training.nu
            added -= sum(part.fitted.fit.free_parameters for part in parts)
            forecasts.append(
                (own - form.gain + added * np.log(training.samples) + LACKING_SOURCE * training.nu, form, parts)
            )
    best = 0.0
    for forecast, form, parts in sorted(forecasts, key=lambda item: item[0]):
        if forecast < best + _WITHIN_REACH:
            with suppress(IdcontrolError):
                fitted = quick_fit(training, form.structure, starts=[(form, form.start)])
                found.append(Part(_family(parts), fitted, range(training.nu), range(training.ny), parts))
                ranks = relative_bic([[fitted], *leaders])
                best = min(best, ranks[0] - ranks[1:].min())
    return found


def _plants(grouping: Sequence[Sequence[Part]]) -> list[list[Part]]:
    """The best few of one row. Of several rows, the best process models and the best of any kind."""
    rows = [[part for part in row if _holds_a_plant(part)] for row in grouping]
    if len(rows) == 1:
        return [[part] for part in rows[0][:_MOST_TRIED] if part.inputs]
    simple = [[part for part in row if not isinstance(part.fitted.fit.structure, StateSpace)] or row for row in rows]
    found = [[row[0] for row in choice] for choice in (simple, rows) if all(choice)]
    return found[: 1 + (found[:1] != found[1:])]


def _holds_a_plant(part: Part) -> bool:
    """Apart from its noise model. A state-space model without drift may have spent states on that."""
    structure = part.fitted.fit.structure
    return (
        not part.inputs
        or isinstance(structure, Process)
        or (isinstance(structure, StateSpace) and structure.integrated)
    )


def _parametrization(training: TrainingSet, parts: Sequence[Part]) -> LoadParametrization:
    structures = [part.fitted.fit.structure for part in parts]
    whole = len(parts) == 1 and len(parts[0].inputs) == training.nu
    structure = WithLoads(structures[0] if whole else ByOutput(structures, [list(part.inputs) for part in parts]))
    sources = [Source(part.fitted.fitter.one_step_minimum, part.inputs, part.outputs) for part in parts]
    return LoadParametrization(structure, training, sources)


def _family(parts: Sequence[Part]) -> str:
    families = {part.family for part in parts if part.inputs}
    return f"{families.pop() if len(families) == 1 else 'Best by output'} with loads"
