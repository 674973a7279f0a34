"""Stepwise selection of a state-space model's order, and of whether its noise drifts.

The search begins at the order whose subspace estimate has the best BIC. It fits neighbours of the best model so far,
each from that model and from a subspace estimate, and moves to the first that is better, until none is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idcontrol._checks import Array
from idcontrol.errors import IdcontrolError
from idcontrol.identify.criteria.losses import uneven_deviance
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.regression.long_arx import LongARX, default_order
from idcontrol.identify.structures.state_space import Drift, StateSpace, StateSpaceParametrization
from idcontrol.identify.structures.subspace import from_states, predictive_states
from idcontrol.inference.search.fitted import OUT_OF_REACH, Fitted, mean_products, quick_fit, relative_bic
from idcontrol.inference.search.noise_modes import with_noise_modes
from idcontrol.inference.search.state_space_starts import (
    FIRST_DRIFT,
    later_lags,
    start_from,
    strongest_mode,
    structure_of,
    truncated_deviances,
)
from idcontrol.models.recursion import Entries, run_predictor
from idcontrol.models.tapped import TappedSystem

_MOST_STATES, _MOST_WORK = 40, 1e9  # products in one iteration, for the curvature and for the sensitivities each
_ROWS_FOR_A_PARAMETER, _ROWS_FOR_A_LAG = 6, 3
_LONGER_PAST = 3  # times the usual one
_UNSEEN_GAIN = 0.03  # of an innovation's variance: what a richer model may gain although a long ARX model does not
_FAINTEST = 0.25  # of its penalty, which a resonance must explain before a fit if a long ARX model gains nothing
_LEAST_GAIN = 0.002  # of an innovation's variance, for which the order still grows
_LATER = 2 ** np.arange(1, 6)  # samples


class Node(NamedTuple):
    """One of the models that the search moves between."""

    order: int
    drifts: bool


class Move(NamedTuple):
    """A change of the order; or with `toggles`, of the drift, for which so many states at most are given or taken."""

    states: int
    toggles: bool = False

    def applied_to(self, node: Node, ny: int) -> Node:
        if not self.toggles:
            return Node(node.order + self.states, node.drifts)
        return Node(node.order + min(self.states, ny) * (1 if node.drifts else -1), not node.drifts)


_RESONANCE = Move(2)
# A model without drift spends up to one state on each output's.
_MOVES = (Move(0, True), Move(1), Move(-1), Move(1, True), Move(_MOST_STATES, True), _RESONANCE)
_FEW_MOVES = (Move(0, True), Move(1), Move(_MOST_STATES, True), Move(-1))


def state_space_fits(training: TrainingSet, delays: Sequence[Array], incumbent: list[Fitted]) -> list[Fitted]:
    """All that were tried. Each of the `delays` holds a first lag for every input, and the subspace estimates choose.

    Orders are left out that could not beat the `incumbent`, whose fits cover the outputs in turn, even if they removed
    its misfit. While an incumbent without misfit leads by far, few neighbours are tried, from one start each.
    """
    standing, pasts = _Incumbent.of(training, incumbent), _pasts(training)
    searches = [
        _Search(training, np.array(lags, dtype=int), past)
        for lags in dict.fromkeys(map(tuple, delays))
        for past in pasts
    ]
    skip, budget = pasts[0] + pasts[-1], standing.budget
    (score, order), search = min(((s.best_subspace_order(budget, skip), s) for s in searches), key=lambda pair: pair[0])
    if not np.isfinite(score) or not search.visit(leader := Node(order, False), None):
        return []
    fits = _fits_from(search, leader, standing)
    if standing.lead_over(best := _best(fits)) < OUT_OF_REACH:
        fits += _with_longer_dead_times(best, search.lags)
    return with_noise_modes(fits)


def shared_mode_fits(training: TrainingSet, delays: Array, incumbent: list[Fitted], best: Fitted) -> list[Fitted]:
    """A second search for outputs that share their modes, from the order of the richest of their own fits.

    With little noise, subspace estimates need far more states than a fit does, and the first search can stall among
    those orders. The second goes on only if its start is near the first one's `best`, with its lags or `delays`.
    """
    start = Node(max(map(_order, incumbent)), False)
    # Two copies of one marginal mode may be impossible to stabilise, so fits that may hold them set no limit.
    copies = sum(fitted.marginal_modes > 0.5 for fitted in incumbent) > 1
    if 0 < start.order < _order(best):
        for lags in dict.fromkeys(map(tuple, (delays, structure_of(best).delays(training.nu)))):
            search = _Search(training, np.array(lags, dtype=int), _pasts(training)[0])
            if search.starts_within_reach(start, None, best):
                return with_noise_modes(_fits_from(search, start, _Incumbent.of(training, [] if copies else incumbent)))
    return []


def family_name(structure: StateSpace, outputs: int) -> str:
    """What the user is told of a model with so many outputs."""
    noise = f" and noise order {structure.noise_order}" * bool(structure.noise_order)
    drift = " without drift" * (not structure.integrated)
    return f"{'Joint state' if outputs > 1 else 'State'} space of order {structure.order}{noise}{drift}"


def _order(fitted: Fitted) -> int:
    structure = fitted.fit.structure
    return structure.order + structure.noise_order if isinstance(structure, StateSpace) else len(fitted.system.A)


def _fits_from(search: _Search, leader: Node, standing: _Incumbent) -> list[Fitted]:
    """Stepwise searches, each with later first lags than the one before."""
    training, found = search.training, list[Fitted]()
    while True:
        leader = _stepwise(search, leader, standing)
        best = search.fits[leader]
        found += search.fits.values()
        # States that stood for a dead time are no longer needed once it is known.
        leader = leader._replace(order=max(leader.order - 1, 1))
        saving = search.penalty(leader.order + 1) - search.penalty(leader.order)
        if standing.lead_over(best) - saving > OUT_OF_REACH or (later := later_lags(best)) is None:
            return found
        search = _Search(training, later, search.lags)
        if not search.starts_within_reach(leader, best, best):
            return [*found, *search.fits.values()]


def _with_longer_dead_times(best: Fitted, past: int) -> Iterator[Fitted]:
    """Yield the same form with ever later first lags of an output's main input, if that is smooth.

    Such an input hardly tells a dead time from a lag. No parameter of the fit stands for that doubt, so without these
    fits every plausible plant would answer at once, and the loop be tuned far too fast.
    """
    training, structure = best.fitter.training, structure_of(best)
    node, variances = Node(structure.order, structure.integrated), mean_products(best.innovations).diagonal()
    for j in np.unique(np.argmax(np.sum(np.square(best.effects), axis=1), axis=0)) if training.nu else ():
        # This is what one more sample of dead time would cost without a new fit.
        if np.sum(np.diff(best.effects[j], axis=0) ** 2 / variances) > OUT_OF_REACH:
            continue
        for later in _LATER[training.longest / 20 > _LATER]:
            search = _Search(training, structure.delays(training.nu) + later * (np.arange(training.nu) == j), past)
            if not search.visit(node, best, False) or relative_bic([[best], [search.fits[node]]])[1] > OUT_OF_REACH:
                break
            yield search.fits[node]


class _Incumbent(NamedTuple):
    """The incumbent's fits, its misfit, and the highest penalty at which a model could still beat it."""

    fits: list[Fitted]
    misfit: float
    budget: float

    @classmethod
    def of(cls, training: TrainingSet, fits: list[Fitted]) -> _Incumbent:
        misfit = _misfit(training, fits) if fits else np.inf
        budget = sum(part.penalty for part in fits) + misfit + _UNSEEN_GAIN * training.observed.sum() + OUT_OF_REACH
        return cls(fits, misfit, budget)

    def lead_over(self, fitted: Fitted) -> float:
        return float(np.subtract(*relative_bic([[fitted], self.fits]))) if self.fits else 0.0


def _stepwise(search: _Search, leader: Node, incumbent: _Incumbent) -> Node:
    """The model that no neighbour beats."""
    moves, training = list(_MOVES), search.training
    while True:
        best = search.fits[leader]
        behind = incumbent.lead_over(best)
        thorough = behind <= OUT_OF_REACH or incumbent.misfit > 0
        # A model that fits as well as the incumbent trails only by its penalty, and may have several states to spare.
        fits_worse = behind >= best.penalty - sum(part.penalty for part in incumbent.fits)
        for move in [*search.truncation(leader), *(moves if thorough else _FEW_MOVES)]:
            node = move.applied_to(leader, training.ny)
            # A smaller model fits no better, so it can gain only its lower penalty.
            saving = search.penalty(leader.order) - search.penalty(node.order)
            hopeless = fits_worse and node.drifts == leader.drifts and 0 < saving < behind - OUT_OF_REACH
            affordable = behind <= 0 or saving > 0 or search.penalty(node.order) < incumbent.budget
            worth_a_fit = 1 <= node.order <= search.largest and node not in search.tried and affordable and not hopeless
            if worth_a_fit and move == _RESONANCE:
                worth_a_fit = _misfit(training, [best]) > 0 or strongest_mode(best, True).gain > -_FAINTEST * saving
            if not (worth_a_fit and search.visit(node, best, thorough)):
                continue
            # On a long record of a real plant, every further state gains enough for BIC and nothing for a loop.
            least_gain = _LEAST_GAIN * training.observed.sum() * (node.order > leader.order)
            if np.subtract(*relative_bic([[best], [search.fits[node]]])) > least_gain:
                leader, moves = node, sorted(_MOVES, key=lambda other: other != move)
                break
        else:
            if not (thorough and (better := search.with_drift_as_a_state(leader))):
                return leader
            leader = better


def _pasts(training: TrainingSet) -> list[int]:
    """The lags for the subspace estimates. Under much noise, a slow or faint mode shows only in a longer past."""
    usual, width = default_order(training.scaled), training.nu + training.ny
    rows = training.samples // (_ROWS_FOR_A_LAG * width), training.longest // 6
    longer = min(_LONGER_PAST * usual, *rows, int(np.sqrt(_MOST_WORK / training.samples) / width))
    return [usual, longer] if longer > 1.5 * usual else [usual]


def _misfit(training: TrainingSet, incumbent: list[Fitted]) -> float:
    """The deviance that a long ARX model gains on the incumbent."""
    errors = np.hstack([fitted.innovations for fitted in incumbent]) / training.y_scale
    excess = np.linalg.slogdet(mean_products(errors))[1] - np.linalg.slogdet(training.long_arx.covariance)[1]
    return float(training.observed.mean() * np.fmax(excess, 0.0))


class _Search:
    """The fits so far, and the starts for further ones. Systems are for signals of unit size."""

    def __init__(self, training: TrainingSet, delays: Array, lags: int) -> None:
        self.training, self.fits, self.tried = training, dict[Node, Fitted](), set[Node]()
        self.parents = set[tuple[Node, Fitted | None]]()
        self.structure = StateSpace(1, delay=int(delays[0]) if len(set(delays)) == 1 else delays.tolist() or 1)
        self.structure = self.structure._knowing(training)
        self.records = self.structure.aligned(training.scaled)
        self.lags, ny = lags, training.ny
        self.width, self.direct = 2 * ny + training.nu, ny * int(np.sum(delays != 1))
        parameters = min(np.sqrt(_MOST_WORK / training.samples / ny), training.observed.sum() / _ROWS_FOR_A_PARAMETER)
        by_recursion = int(np.cbrt(_MOST_WORK / training.samples / self.width))
        self.largest = max(min(int(parameters / self.width), self.lags * ny, by_recursion, _MOST_STATES), 1)
        self.states = predictive_states(LongARX(self.records, self.lags, shrink=True), self.largest, True)

    def penalty(self, order: int) -> float:
        """What BIC adds for the parameters of this order."""
        return float((order * self.width + self.direct) * np.log(self.training.samples))

    def subspace(self, order: int) -> TappedSystem:
        """The estimate for the aligned records."""
        return from_states(self.records, [state[:order] for state in self.states], self.lags, False)

    def best_subspace_order(self, budget: float, skip: int) -> tuple[float, int]:
        """The best BIC without the first `skip` rows, and its order. Growth ends when four in a row are no better."""
        best = np.inf, 0
        for order in range(1, self.largest + 1):
            if self.penalty(order) >= budget or order > best[1] + 4:
                break
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                entries, start = Entries.of(self.subspace(order).matrix()), np.zeros(order)
                e = np.vstack([(y - run_predictor(entries, start, u, y)[0])[skip:] for u, y in self.records])
                # The estimate has no constant, so the errors' mean is left out.
                e -= e.mean(axis=0)
                counts = len(e) * self.training.observed / self.training.samples
                score = uneven_deviance(e.T @ e, counts)[0] + self.penalty(order)
                best = (score, order) if score < best[0] else best
        return best

    def visit(self, node: Node, parent: Fitted | None, thorough: bool = True) -> bool:
        """Fit a model, and tell whether that could be done."""
        self.tried.add(node)
        structure, starts = replace(self.structure, order=node.order, integrated=node.drifts), []
        if parent is not None:
            with suppress(IdcontrolError, np.linalg.LinAlgError):
                starts.append(start_from(parent, structure))
        with suppress(IdcontrolError, np.linalg.LinAlgError):
            if thorough or not starts:
                system = structure.on_delayed_inputs(self.subspace(node.order))
                starts.append((system, Drift.through(system, FIRST_DRIFT)))
            forms = [StateSpaceParametrization(structure, self.training, *start) for start in starts]
            fitted = quick_fit(
                self.training, structure, starts=[(form, form.start) for form in forms], incumbent=parent
            )
            self.fits[node] = _best([fitted, self.fits.get(node, fitted)])
            self.parents.add((node, parent))
        return node in self.fits

    def starts_within_reach(self, node: Node, parent: Fitted | None, best: Fitted) -> bool:
        """Fit the first model. One fit need not beat the `best` of a whole earlier search to be worth going on from."""
        return self.visit(node, parent) and relative_bic([[best], [self.fits[node]]])[1] <= OUT_OF_REACH

    def truncation(self, leader: Node) -> list[Move]:
        """To the order that is best even without a new fit. One state at a time cannot remove a needless resonance."""
        if leader.order <= 2:
            return []
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            rises = truncated_deviances(self.fits[leader])
            order = 1 + int(np.argmin([rise + self.penalty(k) for k, rise in enumerate(rises, start=1)]))
            return [Move(order - leader.order)] * (order < leader.order)
        return []

    def with_drift_as_a_state(self, leader: Node) -> Node | None:
        """A better leader, if the drift of the best model with one is the work of an integrator in the plant."""
        drifting = Node(leader.order, True)
        node, parent = Node(leader.order + 1, False), self.fits.get(drifting)
        if self.training.ny > 1 or not parent or node.order > self.largest or (node, parent) in self.parents:
            return None
        found = self.visit(node, parent, False) and _best([self.fits[leader], self.fits[node]]) is self.fits[node]
        return node if found else None


def _best(fits: Sequence[Fitted]) -> Fitted:
    return fits[int(np.argmin(relative_bic([[fitted] for fitted in fits])))]
