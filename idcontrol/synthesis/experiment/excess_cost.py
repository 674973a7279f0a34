"""What a loop is expected to cost beyond the best one, because the plant is not known, before and after a test.

The plausible plants span the errors: G = mean + Σ ξ_k D_k, with ξ standard normal and its own for each output. The
excess cost is ξ' W ξ. A test adds the information M, which is linear in its spectrum, and leaves trace(W (I + M)⁻¹).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import FitError, IdcontrolError
from idcontrol.inference.posterior.inference import Inference
from idcontrol.models.bands import Bands
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import Objective
from idcontrol.synthesis.tuning.evaluation import Evaluator, Loop
from idcontrol.synthesis.tuning.settings import observers

_LOOPS, _LARGE = 6, 150  # plants whose own loops are averaged, unless they have more states than this


def deviations(responses: Array) -> Array:
    """The D_k, from the plausible plants' responses with the best fit's first."""
    return (responses[1:] - responses[1:].mean(axis=0)) / np.sqrt(len(responses) - 1)


def curvature(inference: Inference, objective: Objective, evaluator: Evaluator) -> Array:
    """W of each output, as a share of the loop's cost.

    An error D in the plant adds D u to the outputs, where u are the loop's own moves, and the loop must reject that.
    Each plant counts with the controller that one would give it if it were known. A controller that has been detuned
    for today's doubts avoids what is uncertain, and would ask for no test of it.
    """
    signals, errors, found = inference.signals, deviations(evaluator.plants), []
    for number in range(_LOOPS if inference.model.order <= _LARGE else 1):
        if loop := _own_loop(inference, objective, evaluator, number):
            cost, moves = evaluator.costs(loop)[0], loop.moves[0]
            tracking = np.sum(np.abs(evaluator.weights.roots[0] @ loop.sensitivity[0]) ** 2, axis=1)
            effort, own = np.sum(np.abs(evaluator.root_r @ loop.on_noise[0]) ** 2, axis=1), []
            for i in signals.outputs:
                weights = (tracking[:, [i]] * evaluator.fading**2 + effort[:, [i]]) * evaluator.widths[:, None]
                added = (errors[:, :, [i]] @ moves)[:, :, 0] * np.sqrt(weights / cost)
                own.append((added.reshape(len(added), -1).conj() @ added.reshape(len(added), -1).T).real)
            found.append(own)
    if not found:
        reason = "No test can be planned, since the objective gives no stable loop even if the model is exact."
        raise FitError(" ".join([reason, *(inference.contradictions or ["Try a longer horizon."])]))
    return np.mean(found, axis=0)


def _own_loop(inference: Inference, objective: Objective, evaluator: Evaluator, number: int) -> Loop | None:
    """One plant under its own controller. As in `design`, a terminal cost is added if the loop needs one."""
    observer, measured = observers(objective.horizon, False, inference)[0], inference.signals.measured
    for terminal_cost in dict.fromkeys((objective.terminal_cost, True)):
        with suppress(IdcontrolError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            own = replace(objective, terminal_cost=terminal_cost)
            form = Formulation(
                inference.signals.embedded(inference.realized(number)), own, True, measured, observer=observer
            )
            loop = evaluator.close(evaluator.law_of(form), np.array([number]))
            if loop.stable[0] and np.isfinite(evaluator.costs(loop)[0]):
                return loop
    return None


class ExcessCost:
    """`effects` are the D_k over the noise's amplitude, from the test signal; shaped (outputs, bands, k, inputs)."""

    def __init__(self, weights: Array, effects: Array, bands: Bands) -> None:
        self.weights, self.effects, self.bands = weights, effects * np.sqrt(bands.samples), bands
        self.now = float(np.einsum("ikk->", weights))
        self._by_sample = self.effects.transpose(0, 2, 1, 3).reshape(*weights.shape[:2], -1).conj()

    def after(self, spectrum: Array, repeats: float = 1.0) -> float:
        """Of a test with this spectrum that lasts `repeats` times as long."""
        return float(np.sum(self._covariances(repeats * spectrum) * self.weights))

    def with_slopes(self, spectrum: Array) -> tuple[float, Array]:
        """Also the matrices C by band, such that a change of the spectrum by Δ lowers the cost by Σ trace(C Δ)."""
        covariances = self._covariances(spectrum)
        pulled = (covariances @ self.weights @ covariances)[:, None] @ self.effects
        return float(np.sum(covariances * self.weights)), np.sum(self.effects.conj().swapaxes(2, 3) @ pulled, axis=0)

    def _covariances(self, spectrum: Array) -> Array:
        shaped = (self.effects @ spectrum).transpose(0, 2, 1, 3).reshape(self._by_sample.shape)
        return np.linalg.inv(np.eye(self.weights.shape[1]) + (shaped @ self._by_sample.swapaxes(1, 2)).real)
