"""`posterior`: what a record tells about a plant, with no objective in sight."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import whole
from idcontrol._parallel import check_jobs
from idcontrol._threads import one_blas_thread
from idcontrol.data.faults import Fault
from idcontrol.data.record import Data
from idcontrol.data.several_tests import joined
from idcontrol.errors import warn
from idcontrol.identify.records.statements import Statements, knowledge_of
from idcontrol.identify.results.fit import Band
from idcontrol.identify.structures.measures import Response
from idcontrol.inference.posterior.inference import Inference, infer
from idcontrol.inference.posterior.signals import Reading
from idcontrol.inference.posterior.verdicts import ABSENT, UNCERTAIN
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.step_summary import StepSummary, summarise_step
from idcontrol.models.tapped import without_delay_states

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The plants that a record leaves plausible.

    Attributes
    ----------
    model : InnovationModel
        The most likely one.
    pairs : DataFrame
        As in `Design`.
    weights : list of dict
        For each output, the share of the plants that each family of models supplies.
    under_feedback : bool
        Whether a controller was running during the record.
    notes : list of str
        What was set aside or assumed, and where the record contradicts what is known.
    faults : list of lists of Fault

    Examples
    --------
    >>> gains = [plant.gain.item() for plant in idc.posterior(data).plants]
    >>> 1.9 < min(gains) < max(gains) < 2.1
    True
    """

    model: InnovationModel
    pairs: pd.DataFrame
    weights: list[dict[str, float]]
    under_feedback: bool
    notes: list[str]
    faults: list[list[Fault]]
    _inference: Inference

    def __repr__(self) -> str:
        return "\n".join([self.pairs.to_string(index=False), *self.notes])

    @cached_property
    def plants(self) -> list[InnovationModel]:
        """Equally likely samples, about the operating point of `model`. `design` judges its loops on them."""
        found = self._inference
        return [found.signals.embedded(found.realized(number)) for number in range(1, len(found.plants))]

    def step_band(self, steps: int) -> Band:
        """The step response of `model`, with the range of the plants but the outermost on each side."""
        edges = self._inference.signals.widened(self._inference.plants.band(whole("steps", steps, 1)))
        return Band(self.model.step_response(steps), *edges)


def posterior(
    data: Data | Sequence[Data],
    measured: Iterable[str | int] = (),
    *,
    seed: int = 0,
    operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    at_rest: bool | None = None,
    keep_all: bool = False,
    jobs: int = 1,
    known: Statements = None,
) -> Posterior:
    """Clean a record, search all families of models, and draw plants from those that it supports.

    These are the first two steps of `design`, and the arguments are the same.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> idc.posterior(data).pairs["verdict"].item()
    'clear'
    """
    records, settings = joined(data), (operating_point, at_rest, keep_all, whole("seed", seed), check_jobs(jobs))
    with one_blas_thread():
        found = infer(records, Reading(measured, *settings, known=knowledge_of(known, records[0])))
    for note in (notes := [*found.notes, *found.contradictions, *found.confounded()]):
        warn(note)
    weights: list[dict[str, float]] = [{} for _ in found.model.output_names]
    for i, counts in zip(found.signals.outputs, found.origins, strict=True):
        weights[i] = {name: count / sum(counts.values()) for name, count in counts.items()}
    return Posterior(
        found.model, pair_table(found, found.model), weights, found.under_feedback, notes, found.faults, found
    )


def pair_table(inference: Inference, model: InnovationModel) -> pd.DataFrame:
    """The verdict on each pair of the records' signals, and a model's response in three numbers."""
    import pandas as pd

    signals, plants, rows = inference.signals, inference.plants, []
    verdicts, onsets = signals.widened(inference.verdicts, UNCERTAIN), signals.widened(plants.onsets)
    durations = signals.widened(plants.durations, len(plants.typical_steps))
    system, _ = without_delay_states(model.A, model.B, model.C, model.D, model.K)
    with np.errstate(all="ignore"):
        responses = system.step_response(len(model.u_op), int(durations.max()))
    for i, j in np.ndindex(verdicts.shape):
        response = responses[: int(durations[i, j]), i, j]
        step = summarise_step(response, float(onsets[i, j]))
        if (pair := inference.known.get((model.output_names[i], model.input_names[j]))) and not pair.absent:
            step = Response(system, i, j, model.dt).summary(pair, step)
        elif verdicts[i, j] == ABSENT:  # what little there is has no shape worth stating
            step = StepSummary(response[-1], np.nan, np.nan)
        rows.append(
            {
                "output": model.output_names[i],
                "input": model.input_names[j],
                "verdict": verdicts[i, j],
                "gain": step.gain / model.dt if step.ramps else step.gain,
                "time_constant": step.time_constant * model.dt,
                "dead_time": step.dead_time * model.dt,
            }
        )
    return pd.DataFrame(rows)
