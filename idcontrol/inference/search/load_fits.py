"""The plants of the best fits once more, under loads on the inputs in the place of their own noise models.

One load drifts through all outputs, which models by output cannot hold. A state-space model can, but spends a parameter
on each state and output, where the loads need one for each signal.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from idcontrol.errors import IdcontrolError
from idcontrol.identify.fitting.by_output import ByOutput
from idcontrol.identify.fitting.loads.plant import Source
from idcontrol.identify.fitting.loads.structure import LoadParametrization, WithLoads
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.process import Process
from idcontrol.identify.structures.state_space import StateSpace
from idcontrol.inference.search.fitted import LACKING_SOURCE, Part, quick_fit, relative_bic
from idcontrol.inference.search.state_space import family_name

_WITHIN_REACH = 10.0  # in BIC: what fitting the plant anew may gain
_MOST_ORDERS = 3

Rows = Sequence[Sequence[Part]]
"""The alternatives for some outputs in turn, the best first."""


def load_fits(training: TrainingSet, groupings: Sequence[Rows]) -> list[Part]:
    """Of all outputs together. A plant is fitted only if its innovations' spectrum promises to near the best fit."""
    plants = [parts for grouping in groupings for parts in _plants(grouping)]
    leaders = [[row[0].fitted for row in grouping] for grouping in groupings]
    behind = relative_bic([*([part.fitted for part in parts] for parts in plants), *leaders])
    forecasts = filter(None, (_forecast(training, *item) for item in zip(plants, behind, strict=False)))
    best, found = 0.0, []
    for bic, form, parts in sorted(forecasts, key=lambda item: item.bic):
        with suppress(IdcontrolError):
            if bic < best + _WITHIN_REACH:
                fitted = quick_fit(training, form.structure, starts=[(form, form.start)])
                # These modes have beaten a drift already, so it is no further claim if one turns out to be slower.
                fitted = replace(fitted, most_penalised_modes=sum(part.fitted.marginal_modes for part in parts))
                found.append(Part(_family(parts), fitted, range(training.nu), range(training.ny), parts))
                own, *others = relative_bic([[fitted], *leaders])
                best = min(best, own - min(others))
    return found


class _Forecast(NamedTuple):
    """The BIC over the best fit's that the plant of these `parts` would have under loads, before it is fitted anew."""

    bic: float
    form: LoadParametrization
    parts: Sequence[Part]


def _forecast(training: TrainingSet, parts: Sequence[Part], behind: float) -> _Forecast | None:
    """None if there is no hope, or no sign of a load."""
    structures: list[Any] = [part.fitted.fit.structure for part in parts]
    penalty = np.log(training.samples)
    # One state-space model's gain can follow any load, so all that is to be won is the penalty of that gain.
    first, ny = structures[0], training.ny
    if len(parts) == 1 and isinstance(first, StateSpace) and behind - (first.order + ny) * ny * penalty > _WITHIN_REACH:
        return None
    whole = len(parts) == 1 and len(parts[0].inputs) == training.nu
    structure = WithLoads(first if whole else ByOutput(structures, [list(part.inputs) for part in parts]))
    sources = [Source(part.fitted.fitter.one_step_minimum, part.inputs, part.outputs) for part in parts]
    try:
        with np.errstate(all="ignore"):
            form = LoadParametrization(structure, training, sources)
    except (IdcontrolError, np.linalg.LinAlgError):
        return None
    for_loads = LACKING_SOURCE * training.nu
    if form.gain < for_loads and all(isinstance(item, Process) and item.noise == "integrator" for item in structures):
        return None
    added = np.count_nonzero(form.lower < form.upper) - sum(part.fitted.fit.free_parameters for part in parts)
    return _Forecast(behind - form.gain + (added - ny - training.nu) * penalty + for_loads, form, parts)


def _plants(grouping: Rows) -> list[list[Part]]:
    """The best process models; and of one row the best few orders, or of several the best of either kind."""
    rows = [[part for part in row if not part.inputs or _keeps_its_drift_apart(part)] for row in grouping]
    black_boxes = [[part for part in row if isinstance(part.fitted.fit.structure, StateSpace)] for row in rows]
    simple = [[part for part in row if part not in boxes] for row, boxes in zip(rows, black_boxes, strict=True)]
    if len(rows) == 1:
        return [[part] for part in [*simple[0][:1], *black_boxes[0][:_MOST_ORDERS]]]
    if not all(rows):
        return []
    simplest, best = [(own or row)[0] for own, row in zip(simple, rows, strict=True)], [row[0] for row in rows]
    return [simplest] + [best] * (best != simplest)


def _keeps_its_drift_apart(part: Part) -> bool:
    """Other models may have spent states of the plant on it."""
    structure = part.fitted.fit.structure
    return isinstance(structure, Process) or (
        isinstance(structure, StateSpace) and (structure.integrated or structure.noise_order > 0)
    )


def _family(parts: Sequence[Part]) -> str:
    families = {_family_with_drift(part) for part in parts if part.inputs}
    return f"{families.pop() if len(families) == 1 else 'Best by output'} with loads"


def _family_with_drift(part: Part) -> str:
    """Under loads every model drifts."""
    if isinstance(structure := part.fitted.fit.structure, StateSpace):
        return family_name(replace(structure, integrated=True), len(part.outputs))
    return part.family
