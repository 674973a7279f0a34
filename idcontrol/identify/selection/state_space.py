"""Stepwise selection of a state-space model's order, and of whether its noise drifts.

The search begins at the order whose subspace estimate has the best BIC. It then fits the neighbours of the best model so
far, each from that model and from a subspace estimate, until none is better.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.direct.long_arx import LongARX, default_order
from idcontrol.identify.direct.subspace import from_states, predictive_states
from idcontrol.identify.selection.fitted import Fitted, quick_fit, relative_bic
from idcontrol.identify.structures.state_space import Drift, StateSpace, StateSpaceParametrization
from idcontrol.identify.training import TrainingSet
from idcontrol.models.linear import spectral_radius, square_root
from idcontrol.models.recursion import Entries, run_predictor
from idcontrol.models.tapped import TappedSystem, tap_signals

_MOST_STATES, _MOST_WORK = 40, 1e9  # the work of an iteration is samples times outputs times squared parameters
_ROWS_FOR_A_PARAMETER = 6
_FIRST_DRIFT = 0.03  # the gain of new integrators: small, so that the start predicts as its parent does
_OUT_OF_REACH = 30.0  # in BIC: a model that must end this far behind has no weight in the posterior
_LARGEST_NEW_POLE = 0.99


class Node(NamedTuple):
    """One of the models that the search moves between."""

    order: int
    drifts: bool


def state_space_fits(training: TrainingSet, delays: Array, rival: list[Fitted], headroom: float) -> list[Fitted]:
    """All that were tried, for inputs that first show at these `delays`.

    Orders are left out that could not beat the `rival`, whose fits cover the outputs in turn, even if they lowered its
    deviance by `headroom`.
    """
    search = _Search(training, delays)
    budget = sum(part.price for part in rival) + headroom + _OUT_OF_REACH if rival else np.inf
    orders = [n for n in range(1, search.largest + 1) if search.price(n) < budget]
    if not orders:
        return []
    search.visit(Node(search.best_subspace_order(orders), False), None)
    expanded: set[Node] = set()
    while search.fits:
        *scores, of_rival = relative_bic([*([fitted] for fitted in search.fits.values()), rival or [search.any_fit]])
        leader = list(search.fits)[int(np.argmin(scores))]
        if leader in expanded:
            break
        expanded.add(leader)
        behind = min(scores) - of_rival if rival else 0.0
        for node in _neighbours(leader, training.ny):
            # A smaller model fits no better, so it can gain only its lower price.
            hopeless = node.order < leader.order and node.drifts == leader.drifts
            hopeless &= behind - search.price(leader.order) + search.price(node.order) > _OUT_OF_REACH
            affordable = behind <= 0 or search.price(node.order) < budget
            if 1 <= node.order <= search.largest and node not in search.tried and affordable and not hopeless:
                search.visit(node, leader)
    return list(search.fits.values())


def _neighbours(node: Node, ny: int) -> Iterator[Node]:
    """A resonance takes two states at once, and a model without drift spends up to one on each output's."""
    yield from (Node(node.order + change, node.drifts) for change in (-1, 1, 2))
    for change in dict.fromkeys((0, 1, ny)):
        yield Node(node.order + (change if node.drifts else -change), not node.drifts)


class _Search:
    """The fits so far, and the starts for further ones. Systems are for signals of unit size."""

    def __init__(self, training: TrainingSet, delays: Array) -> None:
        self.training, self.fits, self.tried = training, dict[Node, Fitted](), set[Node]()
        self.structure = StateSpace(1, delay=int(delays[0]) if len(set(delays)) == 1 else delays.tolist() or 1)
        self.records = self.structure.aligned(training.scaled)
        self.lags, ny = default_order(self.records), training.ny
        self.width, self.direct = 2 * ny + training.nu, ny * int(np.sum(delays != 1))
        parameters = min(np.sqrt(_MOST_WORK / training.samples / ny), training.observed.sum() / _ROWS_FOR_A_PARAMETER)
        self.largest = max(min(int(parameters / self.width), self.lags * ny, _MOST_STATES), 1)
        self.states = predictive_states(LongARX(self.records, self.lags, shrink=True), self.largest, True)

    @property
    def any_fit(self) -> Fitted:
        return next(iter(self.fits.values()))

    def price(self, order: int) -> float:
        """What BIC adds for the parameters of this order."""
        return float((order * self.width + self.direct) * np.log(self.training.samples))

    def subspace(self, order: int) -> TappedSystem:
        """The estimate for the aligned records."""
        return from_states(self.records, [state[:order] for state in self.states], self.lags, False)

    def best_subspace_order(self, orders: list[int]) -> int:
        """Growth ends when four orders in a row are no better."""
        scores: list[float] = []
        for order in orders:
            entries = Entries.of(self.subspace(order).matrix())
            errors = [(y - run_predictor(entries, np.zeros(order), u, y)[0])[2 * self.lags :] for u, y in self.records]
            e = np.vstack(errors)
            # The estimate has no constant and no initial state, which differencing the errors' mean makes up for.
            scores.append(len(e) * np.linalg.slogdet(np.atleast_2d(np.cov(e.T)))[1] + self.price(order))
            if len(scores) - np.argmin(np.nan_to_num(scores, nan=np.inf)) > 4:
                break
        return orders[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]

    def visit(self, node: Node, parent: Node | None) -> None:
        """Fit a model. One that cannot be fitted is left out."""
        self.tried.add(node)
        structure, starts = replace(self.structure, order=node.order, integrated=node.drifts), []
        if parent is not None:
            with suppress(IdcontrolError, np.linalg.LinAlgError):
                starts.append(self._from_parent(node, parent))
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            system = structure.on_delayed_inputs(self.subspace(node.order))
            starts.append((system, Drift.through(system, _FIRST_DRIFT)))
            forms = [StateSpaceParametrization(structure, self.training, *start) for start in starts]
            self.fits[node] = quick_fit(self.training, structure, starts=[(form, form.start) for form in forms])

    def _from_parent(self, node: Node, parent: Node) -> tuple[TappedSystem, Drift]:
        fitted, n, training = self.fits[parent], parent.order, self.training
        whole, u, y = fitted.system, training.u_scale, training.y_scale
        A, B, C, D, K = whole.A, whole.B * u, whole.C / y[:, None], whole.D * u / y[:, None], whole.K * y
        system = TappedSystem(A[:n, :n], B[:n], C[:, :n], D, whole.taps, K[:n])
        drift = Drift(A[:n, n:] * y, K[n:] / y[:, None]) if parent.drifts else Drift.through(system, _FIRST_DRIFT)
        if node.order < n:
            signals = fitted.fitter.one_step_minimum.point.details.signals
            levels = fitted.fitter.one_step_minimum.problem.setup.levels
            return _reduced(system, drift, np.vstack(signals)[:, levels : levels + n], node.order)
        if node.order == n:
            return system, drift
        errors = np.split(np.nan_to_num(fitted.innovations) / y, np.cumsum([len(part) for part in training.y])[:-1])
        inputs = [tap_signals(part / u, whole.taps) for part in training.u]
        return _grown(system, drift, list(zip(inputs, errors, strict=True)), node.order - n)


def _grown(
    system: TappedSystem, drift: Drift, residuals: list[tuple[Array, Array]], count: int
) -> tuple[TappedSystem, Drift]:
    """The same predictor with further modes that nothing drives yet: the strongest of those in its `residuals`."""
    lags, n = max(default_order(residuals), count + 1), len(system.A)
    extra = from_states(residuals, predictive_states(LongARX(residuals, lags, shrink=True), count, True), lags, False)
    poles = extra.A / max(spectral_radius(extra.A) / _LARGEST_NEW_POLE, 1.0)
    A, below = np.block([[system.A, system.K @ extra.C], [np.zeros((count, n)), poles]]), ((0, count), (0, 0))
    grown = TappedSystem(
        A, np.pad(system.B, below), np.hstack([system.C, extra.C]), system.D, system.taps, np.pad(system.K, below)
    )
    return grown, Drift(np.pad(drift.into_states, below), drift.gain)


def _reduced(system: TappedSystem, drift: Drift, states: Array, order: int) -> tuple[TappedSystem, Drift]:
    """Balanced truncation, between how the `states` varied in the record and how they show in the predictions."""
    predictor = system.A - system.K @ system.C
    predictor = predictor / max(spectral_radius(predictor) / _LARGEST_NEW_POLE, 1.0)
    shown = square_root(linalg.solve_discrete_lyapunov(predictor.T, system.C.T @ system.C))
    varied = square_root(np.cov(states.T))
    left, sizes, right = np.linalg.svd(shown.T @ varied)
    root = np.sqrt(sizes[:order] + 1e-300)
    into, back = (shown @ left[:, :order] / root).T, varied @ right[:order].T / root
    small = TappedSystem(
        into @ system.A @ back, into @ system.B, system.C @ back, system.D, system.taps, into @ system.K
    )
    return small, Drift(into @ drift.into_states, drift.gain)
