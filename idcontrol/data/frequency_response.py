"""A measured frequency response."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from idcontrol._checks import Array, finite, positive, signal_names
from idcontrol.errors import DataError

_SAMPLES_IN_A_PERIOD = 8  # of the highest frequency, by default: the aliases are then about a per cent
_FEWEST_POINTS = 2


def is_frequency_response(given: Any) -> bool:
    """Whether it is python-control's, which is told without the seconds that importing that takes."""
    return any(kind.__name__ == "FrequencyResponseData" for kind in type(given).__mro__)


class FrequencyData:
    """A frequency response for `fit`, with its errors if those are known. A bare ``control.frd`` serves too.

    Parameters
    ----------
    response : control.FrequencyResponseData
        Its frequencies are in radians for each time unit. One without a sample time is that of a continuous plant.
    dt : float, optional
        The sample time of the model; by default the response's own, or an eighth of its shortest period.
    coherence, variance : array_like, shape (frequencies,) or (outputs, inputs, frequencies), optional
        The squared coherence of each point, or the variance of its complex error. Only their proportions count. With
        neither, the errors have a fixed part and a part in proportion to the response, which are estimated.

    Examples
    --------
    >>> import control
    >>> measured = control.frd(control.tf(2, [5, 1]), np.geomspace(0.01, 1, 40))
    >>> idc.fit(idc.FrequencyData(measured, dt=0.5), idc.Process(1)).model.gain.round(2)
    array([[2.]])
    """

    def __init__(
        self,
        response: Any,
        dt: float | None = None,
        *,
        coherence: ArrayLike | None = None,
        variance: ArrayLike | None = None,
    ) -> None:
        if not is_frequency_response(response):
            raise DataError(f"FrequencyData takes control.frd(values, frequencies), not {response!r:.60}.")
        values = np.array(response.frdata if hasattr(response, "frdata") else response.fresp, dtype=complex)
        omega, spread = finite("The frequencies", response.omega), _variance(values, coherence, variance)
        if len(omega) < _FEWEST_POINTS or omega.min() < 0 or not np.isfinite(values).all():
            raise DataError(
                f"A frequency response needs {_FEWEST_POINTS} or more finite points, at no negative frequency."
            )
        own, order = response.dt if response.dt is not True else 1.0, np.argsort(omega)
        self.dt = positive("dt", dt or own or 2 * np.pi / _SAMPLES_IN_A_PERIOD / omega.max(), DataError)
        if own and not np.isclose(own, self.dt):
            raise DataError(
                f"The response was measured at dt={own:g}, so its model has that sample time. Leave dt out."
            )
        if omega.max() * self.dt > np.pi * (1 + 1e-9):
            raise DataError(
                f"The response goes up to {omega.max():g}, beyond the Nyquist frequency of dt={self.dt:g}. "
                "Lower dt, or leave out the highest points."
            )
        # A held input lags half a sample and loses a little of its size.
        hold = 1.0 if own else np.sinc(omega * self.dt / (2 * np.pi)) * np.exp(-0.5j * omega * self.dt)
        self.frequencies, self.values = omega[order], (values * hold).transpose(2, 0, 1)[order]
        """The latter are those of the sampled plant, shaped (frequencies, outputs, inputs)."""
        self.variance = None if spread is None else (spread * np.abs(hold) ** 2).transpose(2, 0, 1)[order]
        inputs, outputs = (
            None if own[0] in ("u[0]", "y[0]") else own for own in (response.input_labels, response.output_labels)
        )
        self.input_names = signal_names("input_names", inputs, values.shape[1], "u")
        self.output_names = signal_names("output_names", outputs, values.shape[0], "y")

    def __repr__(self) -> str:
        signals = f"{list(self.input_names)} -> {list(self.output_names)}"
        return f"FrequencyData({len(self.frequencies)} frequencies, dt={self.dt:g}, {signals})"


def _variance(values: Array, coherence: ArrayLike | None, variance: ArrayLike | None) -> Array | None:
    if coherence is not None and variance is not None:
        raise DataError("Give the coherence or the variance, not both.")
    if coherence is None and variance is None:
        return None
    name, given = ("variance", variance) if coherence is None else ("coherence", coherence)
    if (numbers := finite(name, given)).shape not in (values.shape, values.shape[2:]):
        raise DataError(f"{name} has shape {numbers.shape}; give {values.shape[2:]} or {values.shape}.")
    if (numbers < 0).any() or not numbers.any() or (name == "coherence" and numbers.max() > 1 + 1e-9):
        raise DataError("A variance must not be negative, and a coherence must lie between 0 and 1.")
    if name == "coherence":
        numbers = np.abs(values) ** 2 * np.clip(1 / np.maximum(numbers, 1e-6) - 1, 1e-6, None)
    return np.broadcast_to(np.maximum(numbers, 1e-14 * numbers.max()), values.shape)
