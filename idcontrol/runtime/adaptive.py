"""An MPC that goes on identifying while it controls."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError, IdcontrolError, IdcontrolWarning, WindUpWarning
from idcontrol.identify.estimators.recursive.adaptation import Adaptation
from idcontrol.identify.results.fit import Fit
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.linear import transfer_at
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.formulation import Formulation
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.problem.schedule import Schedule
from idcontrol.simulation.analysis import analyze

_CLEARLY_BETTER = 0.8  # of the present model's error, so that noise alone does not keep changing the controller


class AdaptiveMPC:
    """An `MPC` whose model is replaced, with no bump, whenever a recursive estimate passes a check.

    The estimate must not have diverged; its gain must keep its sign and stay within `max_gain_change`; it must
    predict the recent window clearly better over the horizon; and its controller must stabilise it.

    Parameters
    ----------
    fit : Fit
        Of a polynomial structure: the first model, and the estimator's start.
    objective : Objective
    adaptation : Adaptation, optional
    **options
        Passed to `MPC`.

    Attributes
    ----------
    controller : MPC
        The present one.
    swaps : int

    Examples
    --------
    >>> mpc = idc.AdaptiveMPC(idc.fit(data, idc.ARX(3, 3, delay=3)), objective)
    >>> idc.simulate_loop(mpc, plant, idc.Trial([1], 80)).z[-1].round(1)
    array([1.])
    """

    def __init__(self, fit: Fit, objective: Objective, adaptation: Adaptation | None = None, **options: Any) -> None:
        if not isinstance(fit, Fit):
            raise ArgumentError("AdaptiveMPC starts from the result of fit, not from a model alone.")
        self.fit, self.adaptation, self.controller = (
            fit,
            adaptation or Adaptation(),
            MPC(fit.model, objective, **options),
        )
        self._options = {name: value for name, value in options.items() if name != "detune"}
        self.reset()

    @property
    def objective(self) -> Objective:
        """That of the present controller and its successors. Assigning it acts at once."""
        return self.controller.objective

    @objective.setter
    def objective(self, objective: Objective) -> None:
        self.controller.objective = objective

    @property
    def detune(self) -> float:
        """As for `objective`."""
        return self.controller.detune

    @detune.setter
    def detune(self, detune: float) -> None:
        self.controller.detune = detune

    @property
    def manual(self) -> tuple[str, ...]:
        """As `MPC.manual`."""
        return self.controller.manual

    @manual.setter
    def manual(self, inputs: Iterable[str | int]) -> None:
        self.controller.manual = inputs

    @property
    def model(self) -> InnovationModel:
        """The model in use."""
        return self.controller.model

    @property
    def formulation(self) -> Formulation:
        """That of the present controller."""
        return self.controller.formulation

    @property
    def failures(self) -> int:
        """The steps in which a solver failed."""
        return self._earlier_failures + self.controller.failures

    def reset(self) -> None:
        """Return to the first model, at rest."""
        self.controller.model, self.swaps, self._earlier_failures, self._samples = self.fit.model, 0, 0, 0
        self.controller.reset()
        self.estimator = self.adaptation.estimator(self.fit.structure, self.fit)
        self._history: deque[tuple[Array, Array]] = deque(maxlen=2 * self.adaptation.window)
        self._pending: tuple[Array, Array] | None = None

    def take_over(self, history: Data) -> None:
        """As `MPC.take_over`."""
        self.controller.take_over(history)
        self._history.clear()
        self._history.extend(zip(history.u[:-1], history.y[:-1], strict=True))
        self._pending = history.u[-1].copy(), history.y[-1]

    def step(
        self,
        y: ArrayLike | None,
        setpoint: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        *,
        schedule: Schedule | None = None,
        applied: ArrayLike | None = None,
    ) -> Array:
        """As `MPC.step`."""
        if self._pending is not None:  # only now is it known what input really acted
            if applied is not None:
                self._pending[0][self.formulation.manipulated] = self.controller.applied_inputs(applied)
            self._learn(*self._pending)
        u = self.controller.step(y, setpoint, disturbance, schedule=schedule, applied=applied)
        measured = self.controller.measurement(y)
        self._pending = self.controller.last_inputs, np.where(self.controller.believed, measured, np.nan)
        return u

    def _learn(self, u: Array, y: Array) -> None:
        self._history.append((u, y))
        with warnings.catch_warnings(action="ignore", category=WindUpWarning):  # a loop at rest should be quiet
            self.estimator.update(u, y)
        self._samples += 1
        if (
            self._samples % self.adaptation.every
            or self.estimator.diverged
            or len(self._history) < 2 * self.adaptation.every
        ):
            return
        inputs, outputs = zip(*self._history, strict=True)
        history = Data(inputs, outputs, self.model.dt, check=False)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=IdcontrolWarning):
                model = self.estimator.model
                if not (
                    self._plausible(model)
                    and self._error(model, history) < _CLEARLY_BETTER * self._error(self.model, history)
                ):
                    return
                successor = MPC(model, self.objective, detune=self.detune, **self._options)
                if not analyze(successor, model).stable:
                    return
                successor.manual, successor.out_of_service = self.manual, self.controller.out_of_service
                successor.take_over(history)
        except (IdcontrolError, np.linalg.LinAlgError):  # such a model fails the check
            return
        self._earlier_failures, self.controller, self.swaps = self.failures, successor, self.swaps + 1

    def _plausible(self, model: InnovationModel) -> bool:
        """Whether the gain over one horizon is like the first model's in every direction that the inputs have."""
        z, columns = np.array([1 + 1 / self.objective.horizon]), self.formulation.manipulated
        first, new = (transfer_at(m.A, m.B, m.C, m.D, z)[0].real[:, columns] for m in (self.fit.model, model))
        ratios = np.linalg.eigvals(
            np.linalg.pinv(first) @ new if len(first) >= len(columns) else new @ np.linalg.pinv(first)
        )
        limit = self.adaptation.max_gain_change
        return bool((ratios.real > 1 / limit).all() and (np.abs(ratios) < limit).all())

    def _error(self, model: InnovationModel, history: Data) -> float:
        errors = (history.y - model.predict(history, self.objective.horizon, "estimate"))[-self.adaptation.window :]
        return float(np.nansum(errors**2 / np.diag(self.fit.model.covariance)))
