"""Criteria: which prediction errors count, and how they become one number."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, finite, floats, one_of, semidefinite, whole
from idcontrol._settings import Settings
from idcontrol.errors import ArgumentError
from idcontrol.identify.criteria.losses import LOSSES
from idcontrol.identify.criteria.prefilter import Prefilter


class Prior:
    """A Gaussian prior on named parameters.

    Parameters
    ----------
    mean : mapping
        The expected value of each parameter that the prior speaks of.
    covariance : array_like
        In the order of `mean`: a variance for all, a variance for each, or a matrix.

    Examples
    --------
    >>> criterion = idc.OneStep(loss="map", prior=idc.Prior({"gain": 2.5}, 1e-10))
    >>> round(idc.fit(data, idc.Process(1), criterion).parameters["gain"], 2)
    2.5
    """

    def __init__(self, mean: Mapping[str, float], covariance: ArrayLike) -> None:
        self.names, self.mean = tuple(mean), finite("The prior's mean", list(mean.values()))
        self.covariance = semidefinite("The prior's covariance", covariance, len(self.mean), "parameter")
        if np.linalg.slogdet(self.covariance)[0] <= 0:
            raise ArgumentError("The prior leaves no freedom in some parameter. Use fixed= on the structure for that.")

    def cost(self, values: Array) -> float:
        """The negative logarithm of the density at these values of the named parameters."""
        miss = values - self.mean
        distance = miss @ np.linalg.solve(self.covariance, miss)
        return float(distance + np.linalg.slogdet(2 * np.pi * self.covariance)[1]) / 2

    def __repr__(self) -> str:
        return f"Prior(on {', '.join(self.names)})"


@dataclass(frozen=True, repr=False)
class Criterion(Settings, ABC):
    """What all criteria share, and the base of a fast one of your own.

    A subclass says by `step_weights` how much each step's prediction error counts, and gets exact derivatives and
    standard errors. Any other criterion is a function of a model and a record; see `fit`.

    Parameters
    ----------
    loss : {"ls", "ml", "map", "det", "max_eig", "robust"}
        With S the weighted sum of error outer products: half its trace; the negative log-likelihood; that with
        a prior; the determinant of S per sample; its largest eigenvalue per sample; half its trace, without the
        errors that are outliers.
    output_weight : array_like, optional
        Weighs squared errors in the user's units: a number, a diagonal or a matrix. By default each output
        counts relative to its own variance.
    prior : Prior, or a mapping from names to (mean, standard deviation), optional
        Makes maximum likelihood maximum a posteriori.
    prefilter : (numerator, denominator), optional
        A stable filter in powers of 1/q, as `scipy.signal.butter` gives. The errors pass through it, so the fit is best
        in its band. A free noise model would undo the filter, so that part of the model is fitted without it.

    Examples
    --------
    >>> class Discounted(idc.Criterion):
    ...     def step_weights(self, ny):
    ...         return np.outer(0.9 ** np.arange(20), np.ones(ny))
    >>> idc.fit(data, idc.ARX(1, 1, 3), Discounted()).model.gain.round(1)
    array([[2.]])
    """

    loss: str = field(default="ls", kw_only=True)
    output_weight: ArrayLike | None = field(default=None, kw_only=True)
    prior: Prior | Mapping[str, tuple[float, float]] | None = field(default=None, kw_only=True)
    prefilter: tuple[ArrayLike, ArrayLike] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        loss = LOSSES[one_of("loss", self.loss, list(LOSSES))]
        if loss.needs_prior and self.prior is None:
            raise ArgumentError('loss="map" needs prior={name: (mean, standard deviation)}.')
        if self.prior is not None and not self.likelihood:
            raise ArgumentError(f'A prior has no meaning beside loss="{self.loss}", which is no likelihood. Use "map".')
        if self.output_weight is not None and not loss.weighs_outputs:
            raise ArgumentError(
                f'output_weight has no meaning for loss="{self.loss}", which weighs the outputs by their own noise.'
            )
        if self.error_filter() is not None and self.likelihood:
            raise ArgumentError('Filtered errors have no likelihood. Use loss="det" or "ls" with a prefilter.')
        self.gaussian_prior()

    @property
    def likelihood(self) -> bool:
        """Whether the loss is a negative log-likelihood."""
        return LOSSES[self.loss].likelihood

    @abstractmethod
    def step_weights(self, ny: int) -> Array | None:
        """The weight of each step and output, shaped (horizon, outputs); None for a simulation."""

    @property
    def repeats(self) -> int:
        """How often a likelihood counts each sample. Above 1, it takes the place of the errors of several steps."""
        return 1

    def with_horizon(self, horizon: int) -> Criterion | None:
        """The same criterion at another horizon, for a scenario's sweep; None if it has no horizon."""
        return None

    def counted_steps(self, ny: int) -> Array | None:
        """The checked weights of the errors that the cost is made of."""
        if (weights := self.step_weights(ny)) is None:
            return None
        weights = finite(f"The step weights of {self}", weights)
        if weights.ndim != 2 or weights.shape[1] != ny or (weights < 0).any() or not weights.any():
            raise ArgumentError(
                f"The step weights of {self} must be shaped (horizon, {ny}), with none negative and not all zero."
            )
        return np.ones((1, ny)) if self.repeats > 1 else weights

    def error_filter(self) -> Prefilter | None:
        """The prefilter in its checked form."""
        return None if self.prefilter is None else Prefilter.of(self.prefilter)

    def gaussian_prior(self) -> Prior | None:
        """The prior in its full form."""
        if self.prior is None or isinstance(self.prior, Prior):
            return self.prior
        pairs = finite("prior", list(self.prior.values()) if isinstance(self.prior, Mapping) else self.prior)
        if not isinstance(self.prior, Mapping) or pairs.shape[1:] != (2,) or (pairs[:, 1] <= 0).any():
            raise ArgumentError("prior must map each name to (mean, standard deviation), with a positive deviation.")
        return Prior(dict(zip(self.prior, pairs[:, 0], strict=True)), pairs[:, 1] ** 2)


@dataclass(frozen=True, repr=False)
class OneStep(Criterion):
    """The errors of predicting one sample ahead.

    Examples
    --------
    >>> idc.fit(data, idc.OE(1, 1, 3), idc.OneStep(loss="robust")).model.gain.round(1)
    array([[2.]])
    """

    def step_weights(self, ny: int) -> Array:
        return np.ones((1, ny))


@dataclass(frozen=True, repr=False)
class KStep(Criterion):
    """The errors of predicting exactly `k` samples ahead.

    Examples
    --------
    >>> idc.fit(data, idc.ARX(1, 1, 3), idc.KStep(20)).model.gain.round(1)
    array([[2.]])
    """

    k: int

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("k", self.k, 1, _limits.HORIZON)

    def step_weights(self, ny: int) -> Array:
        return np.eye(1, self.k, self.k - 1).T * np.ones(ny)

    def with_horizon(self, horizon: int) -> KStep:
        return replace(self, k=horizon)


@dataclass(frozen=True, repr=False)
class MultiStep(Criterion):
    """The errors of predicting 1 to `horizon` samples ahead, summed.

    With ``loss="ml"`` this is the one-step likelihood with sample k weighted by min(k + 1, horizon). It costs
    the same at any horizon, and unlike least squares it does not move a simple model towards long-range accuracy.

    Parameters
    ----------
    horizon : int
    weights : array_like, shape (horizon,) or (horizon, outputs), optional
        Weigh the squared errors of each step, or of each step and output.
    all_outputs : bool
        An output whose `output_weight` is 0 counts like the average of the others, relative to its own variance.

    Examples
    --------
    >>> idc.fit(data, idc.ARX(1, 1, 3), idc.MultiStep(20)).model.gain.round(1)
    array([[2.]])
    """

    horizon: int
    weights: ArrayLike | None = None
    all_outputs: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("horizon", self.horizon, 1, _limits.HORIZON)
        if self.weights is None:
            return
        if self.likelihood:
            raise ArgumentError('A likelihood has no step weights. Leave them out, or use loss="ls".')
        weights = finite("weights", self.weights)
        if weights.ndim not in (1, 2) or len(weights) != self.horizon or (weights < 0).any() or not weights.any():
            raise ArgumentError(
                f"weights must have a row for each of the {self.horizon} steps, none negative and not all zero. "
                "To weigh outputs alone, use output_weight."
            )

    def step_weights(self, ny: int) -> Array:
        weights = np.ones(self.horizon) if self.weights is None else finite("weights", self.weights)
        if weights.shape[1:] not in ((), (1,), (ny,)):
            raise ArgumentError(f"weights has shape {weights.shape}, but the record has {ny} outputs.")
        return weights.reshape(self.horizon, -1) * np.ones(ny)

    @property
    def repeats(self) -> int:
        return self.horizon if self.likelihood else 1

    def with_horizon(self, horizon: int) -> MultiStep:
        if self.weights is None:
            return replace(self, horizon=horizon)
        rows = np.minimum(np.arange(horizon), self.horizon - 1)
        return replace(self, horizon=horizon, weights=np.asarray(self.weights)[rows])


@dataclass(frozen=True, repr=False)
class Simulation(Criterion):
    """The errors of a simulation from the inputs alone. The noise model is then fitted one step ahead.

    Examples
    --------
    >>> idc.fit(data, idc.ARX(1, 1, 3), idc.Simulation()).model.gain.round(1)
    array([[2.]])
    """

    def step_weights(self, ny: int) -> None:
        return None


class _HasHorizon(Protocol):
    @property
    def horizon(self) -> int: ...

    @property
    def output_weight(self) -> ArrayLike: ...


def matched(objective: _HasHorizon) -> MultiStep:
    """The multi-step criterion with an `Objective`'s horizon and output weight.

    An output without weight is modelled too, since it may have limits, and its errors feed the predictor.

    Returns
    -------
    MultiStep

    Examples
    --------
    >>> idc.matched(objective).horizon
    15
    """
    if not hasattr(objective, "horizon") or not hasattr(objective, "move_weight"):
        raise ArgumentError(f"matched takes an Objective, not {objective!r}.")
    weight = objective.output_weight
    values = np.atleast_1d(
        floats("output_weight", list(dict(weight).values()) if isinstance(weight, Mapping) else weight)
    )
    return MultiStep(
        objective.horizon, output_weight=weight, all_outputs=not values.reshape(len(values), -1).any(axis=1).all()
    )
