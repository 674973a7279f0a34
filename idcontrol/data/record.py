"""The record of one experiment."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol import _limits
from idcontrol._checks import Array, floats, one_of, positive, signal_indices, signal_names, whole
from idcontrol.data.durations import SECONDS
from idcontrol.data.faults import Fault, fault_warnings
from idcontrol.data.quality import find_faults
from idcontrol.data.rest import starts_at_rest
from idcontrol.errors import ArgumentError, DataError, FaultWarning, warn

if TYPE_CHECKING:
    import pandas as pd

_CLOCK_TOLERANCE = 0.01  # lets a nominal 1 s stand for a clock that ran at 1.002 s


class Data:
    """Inputs and outputs of one experiment, sampled evenly.

    Parameters
    ----------
    u : array_like, shape (samples, inputs), or None
        Row k is held from sample k to sample k + 1. None makes a time series. 1-D means one signal.
    y : array_like, shape (samples, outputs)
        NaN marks a missing measurement.
    dt : float
        The sample time.
    input_names, output_names : sequence of str, optional
        By default the columns of a DataFrame, or ``u1, u2, ...`` and ``y1, y2, ...``.
    notes : sequence of str
        What was done to the record on its way here, such as resampling.
    time_unit : {"s", "min", "h", "d"}, optional
        The unit of `dt`, if known. Reports then show long times in hours or days.
    check : bool
        Warn of `faults`. The values are never altered.

    Examples
    --------
    >>> idc.Data([0, 1, 1], [20.0, 20.0, 20.6], dt=10, input_names=["valve"])
    Data(3 samples, dt=10, ['valve'] -> ['y1'])
    """

    def __init__(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        dt: float = 1.0,
        *,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        notes: Iterable[str] = (),
        time_unit: str | None = None,
        check: bool = True,
    ) -> None:
        self.y = as_signals("y", y)
        self.u = np.empty((len(self.y), 0)) if u is None else as_signals("u", u)
        self.dt = positive("dt", dt, DataError)
        if self.y.size == 0:
            raise DataError(f"y has shape {self.y.shape}; a record needs at least one sample of one output.")
        if len(self.u) != len(self.y):
            raise DataError(
                f"u has {len(self.u)} samples and y has {len(self.y)}. "
                "Both must be shaped (samples, signals) and equally long."
            )
        self.input_names = signal_names("input_names", _labels(u, input_names), self.u.shape[1], "u")
        self.output_names = signal_names("output_names", _labels(y, output_names), self.y.shape[1], "y")
        self.notes = tuple(notes)
        self.time_unit = time_unit and one_of("time_unit", time_unit, list(SECONDS))
        _refuse(
            ~np.isfinite(self.u),
            self.input_names,
            "Input {} is NaN or infinite at sample {}. Fill it in or cut it out.",
        )
        _refuse(np.isinf(self.y), self.output_names, "Output {} is infinite at sample {}. Mark it as missing with NaN.")
        self.u.flags.writeable = self.y.flags.writeable = False
        for message in fault_warnings(self.faults) if check else ():
            warn(message, FaultWarning)

    @cached_property
    def faults(self) -> list[Fault]:
        """Sentinels, spikes, frozen sensors, held values and compression, as each signal shows them by itself."""
        return find_faults(self.u, self.y, self.input_names, self.output_names)

    @property
    def time(self) -> Array:
        """The time of each sample, from 0."""
        return np.arange(len(self)) * self.dt

    @property
    def labels(self) -> dict[str, Any]:
        """The signals' names and the time unit, as arguments for a model of this record."""
        return {"input_names": self.input_names, "output_names": self.output_names, "time_unit": self.time_unit}

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> Data:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise DataError("Index a record with a range of samples, as in data[:500]; resample() changes its rate.")
        return self.replace(u=self.u[rows], y=self.y[rows])

    def __repr__(self) -> str:
        return f"Data({len(self)} samples, dt={self.dt:g}, {list(self.input_names)} -> {list(self.output_names)})"

    def resample(self, dt: float) -> Data:
        """The record at a slower sample time, which need not be a multiple of the present one.

        Inputs and outputs pass through the same zero-phase anti-aliasing filter, so neither lags the other. Each new
        input is then the mean over the interval that it is held. An output is missing where its interval has no
        measurement. If a test from rest begins within the filter's reach, a few rows of that rest are put ahead.
        """
        from idcontrol.data.decimate import decimate, decimate_from_rest

        ratio = positive("The sample time for resample=", dt) / self.dt
        if not 1 - _CLOCK_TOLERANCE <= ratio <= len(self) * (1 + 1e-9):
            raise DataError(
                f"resample={dt:g} must lie between the present sample time, {self.dt:g}, "
                f"and the length of the record, {len(self) * self.dt:g}."
            )
        if abs(ratio - 1) < 1e-9:
            return self
        note = f"Resampled from dt={self.dt:g} to dt={dt:g} with a zero-phase anti-aliasing filter."
        resting = ratio > 1 and starts_at_rest(self, None)
        u, y, ahead = decimate_from_rest(self.u, self.y, ratio) if resting else (*decimate(self.u, self.y, ratio), 0)
        note += f" {ahead} rows without outputs were put ahead, to keep the rest before the first move." * bool(ahead)
        return self.replace(u=u, y=y, dt=dt, notes=[*self.notes, note])

    def exclude(self, start: int, stop: int, outputs: Iterable[str | int] | str | int | None = None) -> Data:
        """A new record in which the rows from `start` up to `stop` have no measurement of these outputs, or of any.

        The inputs stay, since they go on acting on later rows.
        """
        if not whole("start", start) < min(whole("stop", stop), len(self)):
            raise ArgumentError(f"exclude({start}, {stop}) holds none of the rows 0 to {len(self) - 1}. Count in rows.")
        columns = signal_indices("outputs", self.output_names if outputs is None else outputs, self.output_names)
        y, names = self.y.copy(), ", ".join(repr(self.output_names[column]) for column in columns)
        y[start:stop, columns] = np.nan
        return self.replace(y=y, notes=[*self.notes, f"Excluded rows {start} to {min(stop, len(y)) - 1} of {names}."])

    def replace(self, **changes: Any) -> Data:
        """A copy with some of the constructor's arguments changed. It does not warn of faults again."""
        kept = {
            name: getattr(self, name) for name in ("u", "y", "dt", "input_names", "output_names", "notes", "time_unit")
        }
        return Data(**{**kept, "check": False, **changes})

    def part(self, inputs: Sequence[int], outputs: Sequence[int]) -> Data:
        """The record of the inputs and outputs at these positions."""
        names = {
            "input_names": [self.input_names[j] for j in inputs],
            "output_names": [self.output_names[i] for i in outputs],
        }
        part = self.replace(u=self.u[:, inputs], y=self.y[:, outputs], **names)
        if "faults" in vars(self):  # they have been found, or judged, with all the signals in view
            part.faults = [fault for fault in self.faults if fault.signal in part.input_names + part.output_names]
        return part

    def to_pandas(self) -> pd.DataFrame:
        """The inputs and outputs as columns, indexed by time."""
        import pandas as pd

        columns = [*self.input_names, *self.output_names]
        return pd.DataFrame(np.hstack([self.u, self.y]), index=pd.Index(self.time, name="time"), columns=columns)


def as_signals(name: str, values: ArrayLike) -> Array:
    """A float array shaped (samples, signals)."""
    _limits.check_limit(
        f"The length of {name}", max(getattr(values, "shape", ()), default=0), _limits.SAMPLES, "Use a part of it."
    )
    array = floats(name, values, DataError)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} has shape {array.shape}; it must be (samples,) or (samples, signals).")
    return array[:, None] if array.ndim == 1 else array


def as_records(data: Data | Sequence[Data]) -> list[Data]:
    """One record or several as a list, checked to have the same signals and sample time."""
    records = list(data) if isinstance(data, list | tuple) else [data]
    checked = [record for record in records if isinstance(record, Data)]
    if not checked or len(checked) != len(records):
        if any("Frequency" in type(record).__name__ for record in records):
            raise DataError("Only fit takes a frequency response, and only one: a control.frd or a FrequencyData.")
        raise DataError("data must be a Data or a list of them. Wrap arrays as Data(u, y, dt).")
    first = checked[0]
    for number, record in enumerate(checked[1:], start=1):
        if (record.input_names, record.output_names) != (first.input_names, first.output_names):
            raise DataError(f"Record {number} is {record}, but record 0 is {first}. Give all the same signals.")
        if not np.isclose(record.dt, first.dt, rtol=1e-3, atol=0):
            raise DataError(f"Record {number} has dt={record.dt:g}, but record 0 has {first.dt:g}. Resample them.")
    return checked


def _labels(values: object, names: Iterable[str] | None) -> Iterable[str] | None:
    """The given names, or else the text labels of a DataFrame or Series."""
    if names is not None:
        return names
    labels = list(getattr(values, "columns", [getattr(values, "name", None)]))
    return labels if all(isinstance(label, str) for label in labels) else None


def _refuse(bad: Array, names: Sequence[str], message: str) -> None:
    if bad.any():
        sample, column = np.argwhere(bad)[0]
        raise DataError(message.format(repr(names[column]), sample))
