"""Linear analysis of a controller against a plant, valid while no limit is active."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.errors import ArgumentError
from idcontrol.models.innovation import InnovationModel, StochasticStateSpace
from idcontrol.models.linear import driven_states, state_sizes, transfer_at
from idcontrol.mpc.problem import regulator
from idcontrol.mpc.problem.objective import Objective, SizedObjective
from idcontrol.simulation.controllers import Law, linear_law, with_last_input
from idcontrol.simulation.dynamics import model_within
from idcontrol.simulation.plant import Plant, as_plant, wiring

_MARGINAL = 1e-6  # poles this close to the unit circle are drifts that nothing in the loop can or need move
_UNBOUNDED = 1.01  # a cost that grows by this factor when the integrators leak half as much has no limit


class Margins(NamedTuple):
    """For each manipulated input, with the other loops closed."""

    gain: Array
    """The least factor, up or down, that makes the loop unstable; given as a number above 1."""
    phase: Array
    """In degrees."""


def analyze(mpc: Any, plant: Any = None, *, objective: Objective | None = None) -> LoopAnalysis:
    """The loop of a controller and a `Plant`, or anything that one can be made from, about its operating point.

    The controller is an `MPC`, a `Design`, a python-control system as for `simulate_loop`, or any `Controller` that
    gives or shows a linear law. A model, a `Fit` or a `Posterior` stands for its MPC under `objective`, which otherwise
    only weighs the cost and the outputs, and is by default the controller's own. A `Fit`, a `Design` or a `Posterior`
    may be the plant too. Without a plant, the loop is closed on what the controller was made from.

    Returns
    -------
    LoopAnalysis
        With `stable`, `poles`, `peak_sensitivity`, `margins` and `stationary_cost`. For a `Posterior`, `plausible`
        holds the same for each of its plants, and `instability` is the share of them whose loop is unstable.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective)
    >>> idc.analyze(mpc, plant).stable
    True
    """
    if hasattr(mpc, "predicted_cost"):  # a Design, whose type this layer does not know
        mpc = mpc.controller(supervised=False)
    elif isinstance(model := model_within(mpc), InnovationModel):
        from idcontrol.mpc.controller import MPC

        if objective is None:
            raise ArgumentError(f"A {type(mpc).__name__} is no controller yet. Give the objective= of its MPC.")
        plant = mpc if plant is None else plant
        mpc = MPC(model, objective, measured=getattr(plant, "measured_names", ()))
    if plant is None and (plant := getattr(mpc, "model", None)) is None:
        raise ArgumentError(f"A {type(mpc).__name__} has no model of its own. Give the plant to analyse it against.")
    found = _analysis(mpc, as_plant(plant, mpc), objective)
    found.plausible = tuple(_analysis(mpc, as_plant(other, mpc), objective) for other in getattr(plant, "plants", ()))
    return found


def _analysis(mpc: Any, plant: Plant, objective: Objective | None) -> LoopAnalysis:
    system, names = plant.linearized(True), (plant.output_names, plant.recorded_names[: len(plant.manipulated)])
    own = getattr(mpc, "objective", None)
    stated = objective or (Objective() if hasattr(mpc, "formulation") or not isinstance(own, Objective) else own)
    weights = stated.for_signals(*names).sized(*map(len, names))
    if not hasattr(mpc, "formulation"):
        return LoopAnalysis(with_last_input(linear_law(mpc, plant)), system, weights, plant.dt, names[1])
    wires = wiring(plant, mpc)
    weights = mpc.formulation.sized if objective is None else weights.reordered(wires.outputs, wires.inputs)
    y, u = np.append(wires.outputs, len(wires.outputs) + wires.measured), wires.inputs
    noises = system.Q, system.R[y][:, y], system.S[:, y]
    system = StochasticStateSpace(system.A, system.B[:, u], system.C[y], system.D[y][:, u], *noises)
    local = mpc.formulation.about(wires.recorded(plant, mpc.formulation))
    return LoopAnalysis(regulator.linear_law(local, mpc.detune), system, weights, plant.dt, mpc.formulation.input_names)


class LoopAnalysis:
    """Poles, peak sensitivity, margins and the stationary cost of a linear loop."""

    plausible: tuple[LoopAnalysis, ...] = ()
    """The same controller on each plausible plant of a `Posterior`."""

    def __init__(
        self, law: Law, plant: StochasticStateSpace, weights: SizedObjective, dt: float, input_names: Sequence[str]
    ) -> None:
        """`plant` has the measured disturbances as its last outputs."""
        self._ny, self._plant, self._weights, self._B = len(weights.Q), plant, weights, plant.B
        self._whole_law, self._dt, self._input_names = law, dt, input_names
        sensed = np.delete(np.arange(law[1].shape[1]), slice(self._ny, 2 * self._ny))
        self._law = law[0], law[1][:, sensed], law[2], law[3][:, sensed]
        self._closed = closed_loop_matrix(plant.A, self._B, plant.C, self._law)

    def __repr__(self) -> str:
        others = f"; unstable on {100 * self.instability:.0f} % of the plausible plants" * bool(self.plausible)
        if not self.stable:
            return f"Unstable loop, with a pole at |z| = {np.abs(self.poles).max():.4f}{others}"
        return (
            f"Stable loop: peak sensitivity {self.peak_sensitivity:.2f}, gain margin {self.margins.gain.min():.2f}, "
            f"phase margin {self.margins.phase.min():.0f}°, stationary cost {self.stationary_cost:.4g}{others}"
        )

    def with_gains(self, factors: Array | float) -> LoopAnalysis:
        """The same controller on a plant whose manipulated inputs act so many times as strongly."""
        plant = copy.copy(self._plant)
        plant.B = plant.B * factors
        return LoopAnalysis(self._whole_law, plant, self._weights, self._dt, self._input_names)

    @cached_property
    def poles(self) -> Array:
        """Of the closed loop, without those of disturbances that the inputs cannot reach."""
        reached = np.append(driven_states(self._plant.A, self._B), np.ones(len(self._law[0]), bool))
        return np.linalg.eigvals(self._closed[reached][:, reached])

    @property
    def stable(self) -> bool:
        """Whether no pole lies outside the unit circle."""
        return bool(np.abs(self.poles).max() < 1 + _MARGINAL)

    @property
    def instability(self) -> float:
        """The share of the `plausible` loops that are unstable; without any, 0 or 1."""
        return float(np.mean([not loop.stable for loop in self.plausible or [self]]))

    @cached_property
    def peak_sensitivity(self) -> float:
        """The largest gain from output disturbances to the controlled outputs, scaled by the output weight."""
        if not self.stable:
            return np.inf
        return float(sensitivity_peaks(self._sensitivity, self._weights.Q))

    @cached_property
    def margins(self) -> Margins:
        """Gain and phase margins, one input at a time; 1 and 0 if the loop is unstable."""
        nu = self._B.shape[1]
        if not self.stable:
            return Margins(np.ones(nu), np.zeros(nu))
        gain, phase = np.full(nu, np.inf), np.full(nu, np.inf)
        for j, loop in enumerate(self._open_loops):
            real = np.append(_at_crossings(loop.imag, loop), loop[-1]).real
            gain[j] = np.exp(np.abs(np.log(-real[(real < 0) & (real > -1e6)])).min(initial=np.inf))
            phase[j] = np.degrees(np.abs(np.angle(-_at_crossings(np.abs(loop) - 1, loop)))).min(initial=np.inf)
        return Margins(gain, phase)

    @cached_property
    def stationary_cost(self) -> float:
        """The mean tracking and move cost that the plant's noise sustains at a constant setpoint.

        It comes from a Lyapunov equation, and is infinite if the loop is unstable or leaves a drift uncorrected.
        """
        if not self.stable:
            return np.inf
        plant, (_, B, C, D), (root_q, root_r, _) = self._plant, self._law, self._weights.roots
        n, (nu, states) = len(plant.A), C.shape
        moves = np.hstack([D @ plant.C, C - np.eye(nu, states, k=states - nu)])
        scored = np.vstack([root_q @ np.pad(plant.C[: self._ny], ((0, 0), (0, states))), root_r @ moves])
        forcing = np.block([[self._B @ D, np.eye(n)], [B, np.zeros((states, n))]])
        size = state_sizes(self._closed.T, scored.T)[:, None]
        triangle, basis, marginal = linalg.schur(size * self._closed / size.T, sort=_is_marginal)
        scored, forcing = scored / size.T @ basis, basis.T @ (size * forcing)
        noise = forcing @ plant.joint_noise @ forcing.T
        # Discounting keeps the equation regular. A drift that shows in the cost then gives itself away.
        with warnings.catch_warnings(action="ignore"):
            costs = [
                np.sum(scored @ linalg.solve_discrete_lyapunov((1 - leak) * triangle, noise) * scored)
                for leak in ((1e-7, 2e-7) if marginal else (0.0,))
            ]
        if costs[0] > _UNBOUNDED * costs[-1]:
            return np.inf
        return float(2 * costs[0] - costs[-1] + np.sum(root_r @ D @ plant.R * (root_r @ D)))

    @cached_property
    def _open_loops(self) -> Array:
        """Broken at each input with the other loops closed, shaped (inputs, frequencies)."""
        plant, controller = self._responses
        return 1 / np.diagonal(np.linalg.inv(np.eye(plant.shape[2]) - controller @ plant), axis1=1, axis2=2).T - 1

    @property
    def _sensitivity(self) -> Array:
        plant, controller = self._responses
        return np.linalg.inv(np.eye(self._ny) - plant @ controller)

    @cached_property
    def _sensitivities(self) -> Array:
        """The gains of the sensitivity and of its complement at each frequency, weighted as for the peak."""
        both = np.stack([self._sensitivity, np.eye(self._ny) - self._sensitivity])
        return sensitivity_peaks(both[:, :, None], self._weights.Q)

    @cached_property
    def _frequencies(self) -> Array:
        """In radians for each unit of time, on a grid that includes the resonances."""
        angles = np.abs(np.angle(self.poles))
        grid = [np.geomspace(1e-4, np.pi, 300), np.linspace(0.01, np.pi, 300), angles[angles > 1e-4]]
        return np.unique(np.concatenate(grid)) / self._dt

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        """The plant and the feedback part of the controller."""
        z, ny, (A, B, C, D) = np.exp(1j * self._dt * self._frequencies), self._ny, self._law
        plant = transfer_at(self._plant.A, self._B, self._plant.C[:ny], self._plant.D[:ny], z)
        return plant, transfer_at(A, B[:, :ny], C, D[:, :ny], z)


def closed_loop_matrix(A: Array, B: Array, C: Array, feedback: Law) -> Array:
    """For a plant under a controller from its outputs to its inputs. The plant's state comes first."""
    return np.block([[A + B @ feedback[3] @ C, B @ feedback[2]], [feedback[1] @ C, feedback[0]]])


def sensitivity_peaks(sensitivity: Array, output_weight: Array) -> Array:
    """The peak over frequency, the third axis from the end, of the weighted sensitivity's largest singular value."""
    controlled = np.flatnonzero(np.diag(output_weight)) if output_weight.any() else np.arange(len(output_weight))
    size = np.sqrt(np.diag(output_weight)[controlled]) if output_weight.any() else np.ones(len(controlled))
    scaled = size[:, None] * sensitivity[..., controlled[:, None], controlled] / size
    total = np.sum(np.abs(scaled) ** 2, axis=(-1, -2))
    if len(controlled) == 2:  # in closed form, since design asks for thousands of these
        determinant = np.abs(scaled[..., 0, 0] * scaled[..., 1, 1] - scaled[..., 0, 1] * scaled[..., 1, 0])
        total = (total + np.sqrt(np.maximum(total**2 - 4 * determinant**2, 0.0))) / 2
    elif len(controlled) > 2:
        # The largest eigenvalue lies between the largest diagonal entry and row sum, so few frequencies need it.
        gram = scaled.conj().swapaxes(-1, -2) @ scaled
        total = np.einsum("...ii->...i", gram).real.max(axis=-1)
        near_peak = np.abs(gram).sum(axis=-1).max(axis=-1) >= total.max(axis=-1, keepdims=True)
        total[near_peak] = np.linalg.eigvalsh(gram[near_peak])[..., -1]
    return np.sqrt(total.max(axis=-1))


def _is_marginal(real: float, imaginary: float) -> bool:
    return bool(np.hypot(real, imaginary) > 1 - _MARGINAL)


def _at_crossings(signal: Array, values: Array) -> Array:
    """`values`, interpolated to where `signal` changes its sign."""
    before = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    share = signal[before] / (signal[before] - signal[before + 1])
    return values[before] + share * (values[before + 1] - values[before])
