"""The check of a running loop from its log: is the model still right, and if not, where?"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from idcontrol._threads import one_blas_thread
from idcontrol.errors import ArgumentError
from idcontrol.inference.changes.evidence import UNTESTED, WRONG
from idcontrol.inference.changes.examination import Examination, examine
from idcontrol.inference.changes.logs import Logs, read_log
from idcontrol.models.innovation import InnovationModel
from idcontrol.mpc.controller import MPC
from idcontrol.synthesis.result import Design

if TYPE_CHECKING:
    import pandas as pd

_NOISIER = 1.5  # times the model's errors: more than the record's luck explains


@dataclass(frozen=True, eq=False, repr=False)
class LoopCheck:
    """What a log says of a controller's model.

    Attributes
    ----------
    pairs : DataFrame
        For each `output` and `input`, the `verdict` "right", "wrong" or "untested"; the `factor` by which the plant's
        response exceeds the model's, with its `std_error`; the `lag`, the time by which it comes later; and for a
        wrong pair `since`, the time into the log from which it is so.
    outputs : DataFrame
        For each `output`, the `error_ratio` of the one-step errors' standard deviation to what the model expects.
    retest : list of str
        The inputs that are worth a new test.
    findings : list of str
    notes : list of str
        What was set aside.
    """

    pairs: pd.DataFrame
    outputs: pd.DataFrame
    retest: list[str]
    findings: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join(self.findings)

    def _repr_html_(self) -> str:
        return self.pairs._repr_html_()


def check_loop(controller: Design | MPC | InnovationModel, log: Logs) -> LoopCheck:
    """Tell from a log of all inputs and outputs whether the model still holds, and which pairs are off.

    If the model is sound, the chance that any pair is called wrong is at most 5 %. Only inputs that moved for reasons
    of their own, such as setpoint changes or a test signal, can be judged. A change in the disturbances alone, a limit
    cycle and a sticking valve are named, and not blamed on the model.

    Parameters
    ----------
    controller : Design, MPC or InnovationModel
        A design also allows for the errors that its own record left open.
    log : Data, a list of them, or the path of a log that `run` wrote
        Its signals are matched by name. Faults and an analyser's repeated values are set aside, as by `design`.

    Returns
    -------
    LoopCheck
        With the tables `pairs` and `outputs`, the inputs to `retest`, and `findings`.

    Examples
    --------
    >>> idc.check_loop(plant.true_model, data.replace(y=1.5 * data.y)).retest
    ['u1']
    """
    import pandas as pd

    with one_blas_thread():
        model, found, notes = _examined(controller, log)
        errors = np.vstack([record.y - model.predict(record, 1, "estimate") for record in found.records])
    shape, judged = model.D.shape, found.evidence.outputs
    figures, variances = np.full((4, *shape), np.nan), np.full(shape[0], np.nan)
    for i, own in judged.items():
        # A pair that the model lacks borrows another's response, so its factor says nothing.
        shown = own.output.modelled & np.isfinite(own.std_errors)
        figures[:3, i] = np.where(shown, [own.factors, own.std_errors, own.lags * model.dt], np.nan)
        for change in own.established:
            figures[3, i, change.sources] = change.since * model.dt
        # The errors are those of the better predictor: the model's own, or the one that was fitted to the log.
        variances[i] = min(np.nanmean(errors[:, i] ** 2), own.explanation.solution.variance)
    pairs = pd.DataFrame(product(model.output_names, model.input_names), columns=["output", "input"])
    pairs["verdict"] = found.evidence.verdicts.ravel()
    pairs[["factor", "std_error", "lag", "since"]] = figures.reshape(4, -1).T
    ratios = np.sqrt(variances / (np.diag(model.covariance) + 1e-300))
    outputs = pd.DataFrame({"output": model.output_names, "error_ratio": ratios})
    changes = [(own.output, change) for own in judged.values() for change in own.established]
    doubted = {*found.suspects, *(max(change.sources, key=output.sizes.item) for output, change in changes)}
    retest = [model.input_names[j] for j in sorted(doubted)]
    return LoopCheck(pairs, outputs, retest, _findings(found, pairs, outputs, retest), notes)


def _examined(controller: Design | MPC | InnovationModel, log: Logs) -> tuple[InnovationModel, Examination, list[str]]:
    if isinstance(controller, Design):
        basis, observer = controller._redo and controller._redo.basis, controller.observer
        model, plants = (basis.plant_model, basis.plants()) if basis else (controller.model, [])
        moved = [j for j, name in enumerate(model.input_names) if name not in controller.measured]
    elif isinstance(controller, MPC):
        form = controller.formulation
        model, observer, plants, moved = form.model, controller._options["observer"], [], form.manipulated
    elif isinstance(controller, InnovationModel):
        model, observer, plants, moved = controller, None, [], list(range(len(controller.u_op)))
    else:
        raise ArgumentError(f"check_loop takes a Design, an MPC or a model, not {controller!r:.80}.")
    records, notes = read_log(log, model, moved, (observer and observer.periods) or ())
    return model, examine(model, records, moved, plants), notes


def _findings(found: Examination, pairs: pd.DataFrame, outputs: pd.DataFrame, retest: list[str]) -> list[str]:
    wrong, untested = (pairs[pairs["verdict"] == verdict] for verdict in (WRONG, UNTESTED))
    sentences = [*found.nonlinear, *[f"The model is off. Test {', '.join(map(repr, retest))} again."] * bool(retest)]
    if len(untested) == len(pairs) and not sentences:
        sentences = ["The log tests nothing of the model."]
    elif not sentences:
        sentences = [f"The log shows no fault of {'all that it tests' if len(untested) else 'the model'}."]
    sentences += [*found.changes(), *found.ambiguities(), *found.unread()]
    noisier = outputs[(outputs["error_ratio"] > _NOISIER) & ~outputs["output"].isin(wrong["output"])]
    for row in () if found.nonlinear else noisier.itertuples():
        sentences.append(
            f"The errors of {row.output!r} are {row.error_ratio:.1f} times those expected, but no input "
            "explains them: the disturbances have grown."
        )
    if len(untested):
        names = ", ".join(map(repr, dict.fromkeys(untested["input"])))
        sentences.append(f"The log cannot judge all effects of {names}. Change a setpoint, or add a small test signal.")
    return sentences
