"""`Recursive`: estimation that follows a plant sample by sample."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, finite, floats, per_signal
from idcontrol.data.record import Data, as_records
from idcontrol.errors import ArgumentError, DataError, WindUpWarning, warn
from idcontrol.identify.estimators.recursive.covariance import reset_covariance
from idcontrol.identify.estimators.recursive.engine import Engine
from idcontrol.identify.estimators.recursive.settings import RecursiveSettings
from idcontrol.identify.estimators.recursive.state import CAPPED, DIVERGED, SAMPLES, STALE
from idcontrol.identify.estimators.recursive.update import advance
from idcontrol.identify.records.operating_point import equilibrium
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.results.fit import Fit
from idcontrol.models.innovation import InnovationModel

if TYPE_CHECKING:
    import pandas as pd

_MOST_OUTPUTS = 50  # more values in one call are a record and not a sample
_FEWEST_FOR_A_LEVEL, _FAR_FROM_ZERO = 50, 3  # samples; and standard deviations, which a slow swing does not reach


@dataclass
class _Progress:
    """What an estimator has met so far; its settings stay frozen."""

    engine: Engine | None = None
    centre: Array = field(default_factory=lambda: np.empty(0))
    labels: dict[str, Any] = field(default_factory=dict)
    warned: bool = False
    warned_of_cap: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Recursive(RecursiveSettings):
    """A recursive estimator of a polynomial structure. In `fit` or a scenario it gives its final estimate.

    Parameters
    ----------
    structure
        Its `fixed` values, such as those of a known noise filter, are not estimated.
    method : str
        "rls" and "lhls" estimate A and B; "iql" and "aml" also C; "gls" also D; "extended_matrix" and "markov"
        C and D; "iv", "optimal_iv" and "refined_iv" C and D, with A or F.
    forgetting : float
        The weight of the past against each new sample.
    forgetting_rate : float
        The share of its distance to 1 that the forgetting factor rises by in each sample.
    start : Fit or mapping, optional
        An off-line fit, with its covariance and operating point; or first values by name.
    covariance : array_like, optional
        The first variance of each parameter per unit noise variance. By default nothing is assumed.
    drift : array_like, optional
        The Kalman filter form: the variance that each parameter gains in a sample, per unit noise variance.
    reset_every : int, optional
        Return to the first covariance after every so many samples.
    max_step : float, optional
        The most that a parameter may change in a sample.
    output_weight : array_like, optional
        Weighs the outputs' squared errors.
    cross_terms : bool, optional
        Keep the covariance between plant and noise parameters. By default all but "gls" and the IV methods do.
    instrument : {"adaptive_model", "fixed_model", "delayed_output", "delayed_input"}
        What stands in for past outputs in the IV methods. "fixed_model" simulates the A and B in `fixed_model`.
    instrument_delay : int, optional
        Of the delayed instruments; by default the order of A, or just past the inputs in B.
    horizon, weights
        Of "lhls"; the weights default to 1 / (1 + 0.1 step).
    level : bool
        Estimate a constant in each equation too.
    operating_point : (u_op, y_op), optional
        Subtracted from the signals. With neither this, `level` nor integrating noise, they are taken as deviations.
    dt : float, optional
        The sample time of `model`, where no record or start tells it.
    max_wind_up : float or None
        How far forgetting may raise a variance above the least that it has been. None is the textbook method, whose
        estimate bursts after a quiet spell.

    Examples
    --------
    >>> online = idc.Recursive(idc.ARMAX(1, 1, 1, delay=3), "aml")
    >>> online.run(data).shape, online.model.gain.round(1)
    ((600, 3), array([[2.]]))
    """

    @cached_property
    def _progress(self) -> _Progress:
        return _Progress()

    @property
    def parameters(self) -> dict[str, float]:
        """The present estimate, by name."""
        engine = self._engine()
        return dict(zip(engine.columns, engine.state.theta[engine.order].tolist(), strict=True))

    @property
    def diverged(self) -> bool:
        """Whether the errors have stayed far above the outputs themselves."""
        engine = self._progress.engine
        return engine is not None and bool(engine.state.counts[DIVERGED])

    @property
    def model(self) -> InnovationModel:
        """The present estimate, with the recent errors' covariance."""
        engine, progress = self._engine(), self._progress
        orders, theta = engine.orders, engine.state.theta[engine.order]
        nu, count = engine.rules.nu, len(orders.names)
        system, point = orders.form.system(theta[:count]), progress.centre
        if self.level:
            level = theta[count:] / (1 + engine.f_sums() if orders.nf.any() else 1.0)
            size = np.abs(engine.state.history[: len(point)]).max(axis=1) + 1e-12
            point = point + np.concatenate(equilibrium(system, orders.level_directions @ level, size[:nu], size[nu:]))
        labels: dict[str, Any] = {"dt": self.dt or 1.0} | progress.labels
        return InnovationModel(*system.realize(nu), engine.state.products, u_op=point[:nu], y_op=point[nu:], **labels)

    def update(self, u: ArrayLike | None, y: ArrayLike) -> None:
        """Take in one sample: the measurement, and the input applied from now on. NaN marks a missing value."""
        inputs, outputs = floats("u", [] if u is None else u).reshape(1, -1), floats("y", y).reshape(1, -1)
        if outputs.size > _MOST_OUTPUTS:
            raise DataError(f"update takes one sample, but y has {outputs.size} values. Use run for a record.")
        self._advance(inputs, outputs)

    def run(self, data: Data) -> pd.DataFrame:
        """Take in a record, as `update` would row by row. Returns the estimate after each sample."""
        import pandas as pd

        track = self._run(data)
        engine = self._engine()
        ordered = track if engine.names == engine.columns else track[:, engine.order]
        return pd.DataFrame(ordered, pd.Index(data.time, name="time"), engine.columns, copy=False)

    def reset_covariance(self) -> None:
        """Keep the estimate, but let the coming samples change it as freely as at the start."""
        engine = self._engine()
        reset_covariance(engine.layout.initial, engine.state)

    def fit(self, training: TrainingSet) -> Fit:
        """The final estimate of a fresh copy, about the records' means unless an operating point is given."""
        own_point = self.operating_point is not None or isinstance(self.start, Fit)
        fresh = replace(
            self, operating_point=self.operating_point if own_point else (training.u_centre, training.y_centre)
        )
        for record in training.records:
            fresh._run(record)
            engine = fresh._engine()
            engine.state.counts[STALE] = engine.rules.reach  # the next record does not continue this one
        return self._result(training, fresh.model, fresh.parameters, converged=not fresh.diverged)

    def _run(self, data: Data) -> Array:
        if len(as_records(data)) > 1 or not isinstance(data, Data):
            raise DataError("run takes one record at a time.")
        labels = {"dt": data.dt, **data.labels}
        track = self._advance(data.u, data.y)
        self._progress.labels = labels
        head = data.y[:10_000] - self._progress.centre[data.u.shape[1] :]
        head = head[~np.isnan(head).any(axis=1)]
        assumes_deviations = not (self.level or self.structure.integrated)
        judged = assumes_deviations and len(head) > _FEWEST_FOR_A_LEVEL
        if judged and (np.abs(head.mean(axis=0)) > _FAR_FROM_ZERO * head.std(axis=0)).any():
            warn("The outputs are far from zero, which biases the estimate. Use level=True or operating_point=.")
        return track

    def _advance(self, u: Array, y: Array) -> Array:
        engine, progress = self._engine(y.shape[1], u.shape[1]), self._progress
        nu = engine.rules.nu
        if (y.shape[1], u.shape[1]) != engine.orders.nb.shape or np.isinf(u).any() or np.isinf(y).any():
            raise DataError(f"A sample needs (outputs, inputs) = {engine.orders.nb.shape} values, none infinite.")
        track = np.empty((len(y), len(engine.names)))
        advance(engine.layout, engine.rules, engine.state, u - progress.centre[:nu], y - progress.centre[nu:], track)
        if self.diverged and not progress.warned:
            progress.warned = True
            other = "" if self.method == "markov" else '"markov", '
            warn(f'The "{self.method}" estimate has diverged. Try {other}less forgetting, or a max_step.')
        if engine.state.counts[CAPPED] * (1 - self.forgetting) > 1 and not progress.warned_of_cap:
            progress.warned_of_cap = True
            warn(
                "The signals have grown so quiet that forgetting is held back, and the estimate follows the plant more "
                "slowly than its factor says. Raise max_wind_up, or pass None.",
                WindUpWarning,
            )
        return track

    def _engine(self, ny: int | None = None, nu: int = 1) -> Engine:
        """The engine, built for these numbers of signals if there is none. Before any sample it is provisional."""
        progress, start = self._progress, self.start
        if progress.engine is not None and (ny is None or progress.engine.state.counts[SAMPLES]):
            return progress.engine
        point = self.operating_point or (0.0, 0.0)
        if isinstance(start, Fit):
            (ny, nu), stored = start.model.D.shape, start.model.to_dict()
            point = self.operating_point or (start.model.u_op, start.model.y_op)
            progress.labels = {name: stored[name] for name in ("dt", "input_names", "output_names", "time_unit")}
        elif ny is None:
            ny, nu = 1, int(np.any(getattr(self.structure, "nb", 0)))
        if len(point) != 2:
            raise ArgumentError("operating_point must be the pair (u_op, y_op).")
        parts = per_signal("u_op", point[0], nu, "input"), per_signal("y_op", point[1], ny, "output")
        progress.engine, progress.centre = Engine(self, ny, nu), finite("operating_point", np.concatenate(parts))
        return progress.engine
