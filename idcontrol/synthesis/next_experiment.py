"""The test to run next, where a record leaves too much open."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass

import numpy as np

from idcontrol._checks import Array
from idcontrol._files import PathLike, write_text
from idcontrol.data.durations import duration
from idcontrol.data.record import Data
from idcontrol.data.signals import prbs
from idcontrol.errors import DataError
from idcontrol.identify.posterior.inference import Inference
from idcontrol.identify.posterior.verdicts import CLEAR, UNCERTAIN
from idcontrol.synthesis.defaults import input_spans, plant_pace, scaled_gains

Limits = tuple[Array, Array]
"""The lower and upper limits of the manipulated inputs."""

_ILL_CONDITIONED = 8.0  # a condition number above which independent moves hardly show the weak direction
_SHARED = 0.75  # of the amplitude, along the weak direction; the rest keeps the inputs independent


@dataclass(frozen=True, eq=False, repr=False)
class NextExperiment:
    """A proposed test: a PRBS of ± `amplitude` about `centre` that may switch every `hold` samples.

    With a `direction`, most of the signal moves the inputs together in those proportions of their amplitudes. With
    `closed_loop`, the signal is to be added to the moves of the controller that was running, so its centre is 0.
    """

    input_names: list[str]
    centre: list[float]
    amplitude: list[float]
    hold: int
    samples: int
    dt: float
    direction: list[float] | None = None
    time_unit: str | None = None
    closed_loop: bool = False

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{name} = {centre:.4g} ± {size:.3g}"
            for name, centre, size in zip(self.input_names, self.centre, self.amplitude, strict=True)
        )
        hold, length = (duration(samples * self.dt, self.time_unit) for samples in (self.hold, self.samples))
        together = ""
        if self.direction is not None:
            ratio = " : ".join(
                f"{share * size:.2g}" for share, size in zip(self.direction, self.amplitude, strict=True)
            )
            together = f" moved mostly together as {ratio}, which the outputs answer least,"
        return (
            f"a PRBS with {sizes},{together} a switching time of {hold} and a length of {length} "
            f"({self.hold} and {self.samples} samples)"
        ) + ", added to the moves of the controller that was running, with that loop kept closed" * (self.closed_loop)

    @property
    def signal(self) -> Array:
        """The inputs to apply, a row for each sample."""
        if self.direction is None:
            return prbs(self.samples, self.amplitude, self.hold) + self.centre
        sequences, shared = (
            prbs(self.samples, np.ones(len(self.centre) + 1), self.hold),
            _SHARED * np.array(self.direction),
        )
        return (sequences[:, :1] * shared + sequences[:, 1:] * (1 - np.abs(shared))) * self.amplitude + self.centre

    def to_csv(self, path: PathLike) -> None:
        """Write the time and the inputs. A name that a spreadsheet would run as a formula gets a leading quote."""
        text = io.StringIO()
        names = [f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in self.input_names]
        rows = np.column_stack([self.dt * np.arange(self.samples), self.signal])
        csv.writer(text).writerows([["time", *names], *([f"{value:.10g}" for value in row] for row in rows)])
        write_text(path, text.getvalue())


class InsufficientData(DataError):
    """The record cannot support a controller. `next_experiment` proposes a test that could."""

    def __init__(self, reason: str, next_experiment: NextExperiment) -> None:
        super().__init__(reason, next_experiment)
        self.reason, self.next_experiment = reason, next_experiment

    def __str__(self) -> str:
        return f"This record cannot support a controller. {self.reason} Next, try {self.next_experiment}."


def propose(
    records: list[Data],
    measured: list[int],
    limits: Limits | None,
    response_time: float | None = None,
    unknown: Array | None = None,
    direction: Array | None = None,
    closed_loop: bool = False,
) -> NextExperiment:
    """A longer test at the plant's own pace. It leaves the recorded range only where limits say that it may.

    Inputs marked `unknown` get their full amplitude and the others half. `direction` is in the inputs' own units.
    """
    first, samples = records[0], sum(map(len, records))
    moved = [j for j in range(first.u.shape[1]) if j not in measured]
    u = np.vstack([record.u[:, moved] for record in records])
    low, high = u.min(axis=0), u.max(axis=0)
    never_moved = np.where(low == high, np.where(low != 0, 0.1 * np.abs(low), 1.0), 0.0)
    low, high = low - never_moved, high + never_moved
    if limits is not None:
        width, (least, most) = high - low, limits
        low = np.where(
            np.isfinite(least),
            np.clip(low - width / 2, least, np.maximum(most - width, least)),
            np.minimum(low, most - width),
        )
        high = np.where(
            np.isfinite(most),
            np.clip(high + width / 2, np.minimum(low + width, most), most),
            np.maximum(high, low + width),
        )
    centre, amplitude, shares = (low + high) / 2, (high - low) / 2, None
    if direction is not None:
        relative = direction / np.where(amplitude > 0, amplitude, np.inf)
        shares = (relative / (np.abs(relative).max() + 1e-300)).round(3).tolist()
    elif unknown is not None and unknown[moved].any():
        amplitude = np.where(unknown[moved], amplitude, amplitude / 2)
    hold = max(samples // 20, 5) if response_time is None else max(round(0.7 * response_time), 1)
    length, names = max(2 * samples, 20 * hold * len(moved), 400), [first.input_names[j] for j in moved]
    if closed_loop:  # the controller's own moves need room too
        centre, amplitude = np.zeros(len(moved)), amplitude / 2
    return NextExperiment(
        names, centre.tolist(), amplitude.tolist(), hold, length, first.dt, shares, first.time_unit, closed_loop
    )


def experiment_after(inference: Inference, limits: Limits | None, horizon: int | None = None) -> NextExperiment:
    """A test aimed at the uncertain pairs, or at the direction of the inputs that the outputs answer least."""
    signals, training, direction, response_time = inference.signals, inference.training, None, None
    if horizon is not None:
        clear = np.flatnonzero((inference.verdicts[:, inference.acting] == CLEAR).any(axis=1))
        gains = np.median(scaled_gains(inference, 4 * horizon), axis=0)[clear]
        _, sizes, directions = np.linalg.svd(gains, full_matrices=False)
        if sizes[0] > _ILL_CONDITIONED * sizes[-1] and not inference.held:
            direction = directions[-1] * input_spans(inference)
        response_time = plant_pace(inference, clear.tolist()).response_time
    cleaned = np.vstack([record.u for record in signals.records])
    cleaned[:, signals.inputs] = np.vstack([record.u for record in training.records])
    if training.level_known and training.at_rest:
        cleaned[0, signals.inputs] = training.u_centre
    records = [signals.named.replace(u=cleaned, y=np.zeros((len(cleaned), signals.named.y.shape[1])))]
    unknown = (signals.widened(inference.verdicts, UNCERTAIN)[signals.outputs] == UNCERTAIN).any(axis=0)
    return propose(records, signals.measured, limits, response_time, unknown, direction, inference.under_feedback)
