"""The cost of the tracking errors under weights that change from step to step."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.problem.formulation import Formulation


class Reweighting:
    """The one term whose Hessian is not constant, so that it stands beside the compiled problem.

    A general solver adds the cvxpy expression `term`. The fast one adds `hessian` and `gradient` to its own.
    """

    def __init__(self, form: Formulation, cost: float, to_decisions: Array, variable: Any) -> None:
        errors = form.errors().reshape(-1, form.decisions + form.size) / np.sqrt(cost)
        self._by_variable, self._given = errors[:, : form.decisions] @ to_decisions, errors[:, form.decisions :]
        self.weights = form.costs["output_weight"]
        """Their place among the parameters."""
        self._roots, self._offsets = cp.Parameter(len(errors)), cp.Parameter(len(errors))
        self.term = cp.sum_squares(cp.multiply(self._roots, self._by_variable @ variable) + self._offsets)

    def assign(self, parameters: Array) -> None:
        """Give `term` the values of this step."""
        self._roots.value = roots = np.sqrt(parameters[self.weights])
        self._offsets.value = roots * (self._given @ parameters)

    def hessian(self, parameters: Array) -> Array:
        return 2 * self._by_variable.T * parameters[self.weights] @ self._by_variable

    def gradient(self, parameters: Array) -> Array:
        return 2 * (parameters[self.weights] * (self._given @ parameters)) @ self._by_variable
