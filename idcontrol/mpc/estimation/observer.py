"""The tuning of the MPC's state estimate, apart from the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from idcontrol._checks import Array, finite, per_signal, positive, whole
from idcontrol._settings import Settings
from idcontrol.errors import ArgumentError
from idcontrol.models.innovation import InnovationModel
from idcontrol.models.kalman import stationary_filter
from idcontrol.models.linear import markov_parameters, state_sizes
from idcontrol.models.tapped import TappedSystem, without_delay_states

_LONGEST = 1e5  # samples
_MOST_HARMONICS = 100


@dataclass(frozen=True, repr=False)
class Observer(Settings):
    """A Kalman filter for the model's own noise and for further noise that the record did not show.

    A time only ever makes the filter faster: a disturbance that the model's own noise follows sooner changes little.

    Parameters
    ----------
    load_time : float, optional
        The samples in which a step added to a manipulated input is to be noticed, once it shows.
    drift_time : float, optional
        The same for a step added to an output.
    sensor_noise : float
        Further white noise on the sensors, in units of the innovations' variance. It makes the filter calmer, which
        lowers a peak sensitivity that stems from following disturbances.
    intervals : sequence of float, optional
        For each output, the usual samples between its readings. The model's gain is taken to be that for one reading,
        as a fit to such a record gives it. A value that a rare output only repeats is then not used again.
    periods : sequence of float, optional
        The samples in which some disturbances repeat. Their shapes are learnt from the readings, and then foreseen.
    harmonics : int
        How many sines make up the shape of each cycle.
    cycle_time : float, optional
        The samples in which a change in a cycle is learnt; by default two of its periods.
    feedback_detune : float
        Multiplies the move weight in the answer to what the model did not foresee. That calms the feedback as `detune`
        would, while setpoints and measured disturbances are followed as the objective asks.
    spread : float or sequence of float
        How many times further each output strays than the model's noise accounts for. It widens the bands of a plan
        and the back-off for a `violation_chance`.

    Examples
    --------
    >>> trial, observers = idc.Trial([0], 80, loads=[idc.Load("u1", 10, 1)]), (None, idc.Observer(load_time=3))
    >>> plain, fast = (idc.MPC(plant.true_model, objective, observer=item) for item in observers)
    >>> idc.simulate_loop(fast, plant, trial).cost < idc.simulate_loop(plain, plant, trial).cost
    True
    """

    load_time: float | None = None
    drift_time: float | None = None
    sensor_noise: float = 0.0
    intervals: Sequence[float] | None = None
    periods: Sequence[float] | None = field(default=None, kw_only=True)
    harmonics: int = field(default=5, kw_only=True)
    cycle_time: float | None = field(default=None, kw_only=True)
    feedback_detune: float = field(default=1.0, kw_only=True)
    spread: float | Sequence[float] = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("load_time", "drift_time", "cycle_time"):
            if (time := getattr(self, name)) is not None and not 1 <= positive(name, time) <= _LONGEST:
                raise ArgumentError(f"{name} is in samples, and must lie between 1 and {_LONGEST:g}, not {time}.")
        if self.sensor_noise != 0:
            positive("sensor_noise", self.sensor_noise)
        if self.intervals is not None:
            if not ((gaps := finite("intervals", self.intervals).ravel()) >= 1).all() or (gaps > _LONGEST).any():
                raise ArgumentError(f"intervals are in samples, and must lie between 1 and {_LONGEST:g}.")
            object.__setattr__(self, "intervals", tuple(gaps.tolist()))
        positive("feedback_detune", self.feedback_detune)
        if not ((factors := finite("spread", self.spread)) > 0).all():
            raise ArgumentError(f"spread holds factors, which must be positive, not {self.spread!r}.")
        object.__setattr__(self, "spread", tuple(factors.ravel().tolist()) if factors.ndim else float(factors))
        whole("harmonics", self.harmonics, 1, _MOST_HARMONICS)
        if self.periods is not None:
            if not ((periods := finite("periods", self.periods).ravel()) > 2).all():
                raise ArgumentError(f"periods must be longer than two samples, not {periods.tolist()}.")
            object.__setattr__(self, "periods", tuple(periods.tolist()))

    @property
    def _sets_the_pace(self) -> bool:
        """Whether it says how fast an offset goes. One that has only settings of other kinds does not."""
        return bool(
            self.load_time or self.drift_time or not (self.periods or self.feedback_detune != 1 or self.spread != 1)
        )


def reading_intervals(observer: Observer | None, outputs: int) -> Array:
    return per_signal("intervals", observer.intervals if observer and observer.intervals else 1.0, outputs, "output")


def observer_gain(observer: Observer, model: InnovationModel, manipulated: list[int]) -> Array:
    """K for a model whose noise integrates in every output. Loads act behind the dead times.

    A rare output stands as one that is read in every sample, and tells as much in the same time.
    """
    intervals = reading_intervals(observer, len(model.C))
    system, dynamic = without_delay_states(model.A, model.B, model.C, model.D, model.K / intervals)
    # An output without noise is one that the model leaves out, and any variance will do for it.
    covariance = model.covariance + np.diag(
        model.covariance.diagonal() * (intervals - 1) + (model.covariance.diagonal() == 0)
    )
    sizes = np.sqrt(covariance.diagonal())
    states = state_sizes(system.A.T, (system.C / sizes[:, None]).T)[:, None]
    A, C, K = states * system.A / states.T, system.C / sizes[:, None] / states.T, states * system.K * sizes
    covariance = covariance / sizes / sizes[:, None]
    if observer.sensor_noise:
        share = 1 / (1 + observer.sensor_noise)
        K, covariance = _refined(A, C, share * K, covariance / share, (1 - share) * K @ covariance @ K.T)
    scaled = replace(system, A=A, B=states * system.B, C=C, D=system.D / sizes[:, None], gain=K)
    walks = np.zeros(A.shape)
    for time, steps in zip(
        (observer.load_time, observer.drift_time), _equivalent_jumps(scaled, manipulated), strict=True
    ):
        if time is not None:
            shown = markov_parameters(A - K @ C, steps, C, C @ steps, int(np.ceil(time)) + 2)[1:]
            information = np.einsum("kaj,ab,kbj->kj", shown, np.linalg.pinv(covariance), shown)
            total, lingering = information.sum(axis=0), information[len(shown) // 2 :].mean(axis=0)
            # A random walk of the variance 1 / (time * total) is followed with about that time constant. It is needed
            # only as far as the predictor leaves the step in its innovations.
            needed = np.minimum(lingering * len(shown) / (total + 1e-300), 1.0)
            walks += steps * needed / np.where(total > 0, time * total, np.inf) @ steps.T
    gain = np.zeros(model.K.shape)
    gain[dynamic] = _refined(A, C, K, covariance, walks)[0] / states / sizes
    return gain


def _equivalent_jumps(system: TappedSystem, manipulated: list[int]) -> list[Array]:
    """The jumps of the state that act as lasting unit steps on the manipulated inputs, and on the outputs."""
    (ny, n), by_input = system.C.shape, np.equal.outer([source for source, _ in system.taps], manipulated)
    steps = np.hstack([np.vstack([system.B, system.D]) @ by_input, np.eye(n + ny, ny, -n)])
    jumps = np.linalg.lstsq(np.vstack([system.A - np.eye(n), system.C]), steps, rcond=1e-10)[0]
    return np.hsplit(jumps, [len(manipulated)])


def _refined(A: Array, C: Array, K: Array, sensors: Array, process: Array) -> tuple[Array, Array]:
    """The gain and the innovations' covariance of the predictor with gain K, under further process noise."""
    further, covariance = stationary_filter(A - K @ C, C, linalg.block_diag(sensors, process))
    return K + further, covariance
