"""What a sound sensor does, as a record shows it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idcontrol._checks import Array, finite, signal_indices, whole
from idcontrol._settings import Settings
from idcontrol.data.record import Data
from idcontrol.errors import ArgumentError
from idcontrol.models.innovation import InnovationModel

_MEDIAN_SIZE = 0.6745  # of a standard normal variable


@dataclass(frozen=True, repr=False)
class Sensor(Settings):
    """What `MPC.supervise` expects of a signal's readings. A design takes all of it from the record.

    Parameters
    ----------
    low, high : float, optional
        A reading that jumps out of this range has failed. One that the plant takes there is accepted.
    rate : float, optional
        The largest change in one sample that is ordinary.
    noise : float, optional
        The standard deviation of the readings' noise; by default that of the model's one-step errors.
    resolution : float
        The sensor's smallest step. For a manipulated input, a move that the plant answers in spite of any friction.
    repeats : int
        The most equal readings in a row that a working sensor gives while it is noisy.
    interval : int
        The most samples between two readings.
    holds : bool
        The sensor repeats its last value between readings, as an analyser does. Only a new value is then used.
    seen : (float, float), optional
        The lowest and highest reading so far, between which the sensor's range cannot end. If they are far from zero,
        a jump to zero is a broken wire.

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective).supervise({"y1": idc.Sensor(low=-5, high=5, rate=1)})
    >>> moves = [mpc.step(y, 0) for y in (0, 0, -40, -40, -40, -40)]
    >>> mpc.alarms[0].kind, mpc.status
    ('failed', 'held')
    """

    low: float | None = None
    high: float | None = None
    rate: float | None = None
    noise: float | None = None
    resolution: float = 0.0
    repeats: int = 1
    interval: int = 1
    holds: bool = False
    seen: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        whole("repeats", self.repeats, 1), whole("interval", self.interval, 1)
        if (finite("rate, noise and resolution", [self.rate or 0, self.noise or 0, self.resolution]) < 0).any():
            raise ArgumentError("A sensor's rate, noise and resolution are sizes, and must not be negative.")
        if self.low is not None and self.high is not None and not self.low < self.high:
            raise ArgumentError(f"A sensor's low, {self.low}, must be under its high, {self.high}.")
        if self.seen is not None:
            if (ends := finite("seen", self.seen)).shape != (2,) or ends[0] > ends[1]:
                raise ArgumentError(f"A sensor's seen must be (lowest, highest), not {self.seen!r}.")
            object.__setattr__(self, "seen", tuple(ends.tolist()))

    @property
    def _bounds(self) -> tuple[float, float]:
        return -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high

    @property
    def _about_zero(self) -> float:
        """The size of what a broken wire reads, for a signal that has stayed well away from zero; or else 0."""
        low, high = self.seen or (0.0, 0.0)
        distance = max(low, -high) if max(low, -high) > high - low else 0.0
        return min(max(10 * (self.noise or 0.0), distance / 100), distance / 10)

    @property
    def _usual_side(self) -> tuple[float, float]:
        """The bounds, less what lies at or beyond such a zero."""
        (low, high), zero = self._bounds, self._about_zero
        if zero and self.seen:
            return (max(low, zero), high) if self.seen[0] > 0 else (low, min(high, -zero))
        return low, high


def checked_sensors(given: Mapping[str, Sensor] | Data | None, model: InnovationModel) -> dict[str, Sensor]:
    """Return a sensor with its noise for each of the model's outputs, and those that are given for its inputs."""
    if isinstance(given, Data):
        model.check_record(given)
        given = recorded_sensors(
            [given.replace(input_names=model.input_names, output_names=model.output_names)], model.covariance
        )
    if not isinstance(given, Mapping | None) or not all(isinstance(item, Sensor) for item in (given or {}).values()):
        raise ArgumentError(f"supervise takes a record, or a Sensor by the name of each signal, not {given!r:.80}.")
    sensors, names = dict.fromkeys(model.output_names, Sensor()), model.output_names + model.input_names
    for name, sensor in (given or {}).items():
        sensors[names[signal_indices("sensors", [name], names)[0]]] = sensor
    for name, noise in zip(model.output_names, np.sqrt(model.covariance.diagonal()).tolist(), strict=True):
        if sensors[name].noise is None:
            sensors[name] = replace(sensors[name], noise=noise)
    return sensors


def recorded_sensors(records: Sequence[Data], covariance: Array, analysers: Collection[str] = ()) -> dict[str, Sensor]:
    """Describe each signal of records as they were logged, less their bad rows and the repeats of the `analysers`.

    The `covariance` of a model's one-step errors bounds the noise, where the plant's own motion would pass for it.
    """
    first = records[0]
    outputs = {
        name: replace(
            _recorded([item.y[:, i] for item in records], math.sqrt(covariance[i, i])), holds=name in analysers
        )
        for i, name in enumerate(first.output_names)
    }
    inputs = {
        name: replace(_recorded([item.u[:, j] for item in records], math.inf), resolution=move)
        for j, (name, move) in enumerate(zip(first.input_names, _answered_moves(records).tolist(), strict=True))
    }
    return outputs | {name: sensor for name, sensor in inputs.items() if name not in outputs}


def _answered_moves(records: Sequence[Data]) -> Array:
    """Return twice each input's standard deviation while the outputs move. Friction cannot have taken more."""
    u, y = np.vstack([item.u for item in records]), np.vstack([item.y for item in records])
    steps = np.nan_to_num(np.abs(np.diff(y, axis=0, append=y[-1:])))
    motion = steps @ (1 / (steps.sum(axis=0) + 1e-300)) + 1e-9 / len(y)
    return 2 * np.sqrt(np.average((u - u.mean(axis=0)) ** 2, axis=0, weights=motion))


def _recorded(columns: list[Array], most_noise: float) -> Sensor:
    parts = [values[~np.isnan(values)] for values in columns]
    values, steps = np.concatenate(parts), np.abs(np.hstack([*map(np.diff, parts)]))
    if not steps.any():
        return Sensor()
    gaps = np.hstack([np.diff(np.flatnonzero(~np.isnan(column))) for column in columns])
    return Sensor(
        rate=float(steps.max()),
        noise=min(_white_noise(parts), most_noise),
        resolution=float(steps[steps > 0].min()),
        repeats=int(np.diff(np.flatnonzero(np.concatenate([[1], steps, [1]]))).max()),
        interval=int(np.quantile(gaps, 0.9, method="higher")),
        seen=(float(values.min()), float(values.max())),
    )


def _white_noise(parts: list[Array]) -> float:
    """Return the noise's standard deviation. Differences of any order show it, and the plant's motion only adds."""
    differences = {order: np.hstack([np.diff(part, order) for part in parts]) for order in (1, 2, 3)}
    return min(
        float(np.median(np.abs(values))) / _MEDIAN_SIZE / math.sqrt(math.comb(2 * order, order))
        for order, values in differences.items()
        if values.size
    )
