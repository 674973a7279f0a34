"""The best fit as a plant that is disturbed just as the record was."""

from __future__ import annotations

import numpy as np

from idcontrol._checks import Array
from idcontrol.identify.selection.fitted import Fitted
from idcontrol.models.innovation import InnovationModel
from idcontrol.simulation.plant import Noise, Plant
from idcontrol.tuning.assembly import embedded
from idcontrol.tuning.contenders import best_by_output
from idcontrol.tuning.examination import Examination


def best_fit(examined: Examination) -> InnovationModel:
    """The model that is the first of the stand-ins."""
    if joint := _leading_joint_fit(examined):
        return embedded(joint.fit.model, examined.records[0], examined.held)
    return best_by_output(examined).model


class ReplayPlant(Plant):
    """The first stand-in, at rest at `y_op`. Its innovations and measured disturbances replay the longest record.

    Fresh random innovations would let an integrating noise model drift much further than the plant ever did, and hold
    the inputs at their limits.
    """

    def __init__(self, examined: Examination, y_op: Array) -> None:
        model = best_fit(examined)
        super().__init__(model.replace(y_op=y_op, input_names=None, output_names=None), measured=examined.measured)
        self.input_names, self.output_names, self._gain = model.input_names, model.output_names, model.K
        joint, record = _leading_joint_fit(examined), int(np.argmax([len(u) for u in examined.training.u]))
        e = np.hstack([_innovations(part, record) for part in ([joint] if joint else best_by_output(examined).parts)])
        u = examined.training.u[record] * np.isin(examined.inputs, self.measured)
        # The record is played forwards and then backwards, so that it has no end.
        self._inputs, self._innovations = np.zeros((2 * len(u), len(self.u_op))), np.zeros((2 * len(u), len(y_op)))
        self._inputs[:, examined.inputs] = np.vstack([u, u[::-1]])
        self._innovations[:, examined.outputs] = np.vstack([e, -e[::-1]])

    def draw_noise(self, samples: int, rng: np.random.Generator) -> Noise:
        rows = (rng.integers(len(self._inputs)) + np.arange(samples)) % len(self._inputs)
        e = self._innovations[rows]
        return Noise(self._inputs[rows] - self._inputs[rows[0]], 0 * e, e @ self._gain.T, e)


def _leading_joint_fit(examined: Examination) -> Fitted | None:
    return examined.joint_fits.get(examined.ensemble.origins.get(0, ""))


def _innovations(part: Fitted, record: int) -> Array:
    """Shaped (samples, outputs). They are zero in the rows that the fit did not see."""
    minimum = part.fitter.one_step_minimum
    setup, samples = minimum.problem.setup, len(part.fitter.training.y[record])
    e = minimum.point.details.innovations[list(setup.members).index(record)].T
    seen = e != 0
    e = e * np.sqrt(samples / np.maximum(seen.sum(axis=0), 1))  # so that gaps do not lower the variance
    return np.pad(e, ((samples - len(e), 0), (0, 0)))
