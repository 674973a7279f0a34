"""What a controller does not say of itself, found by stepping it at rest: its linear law, and its use of a preview."""

from __future__ import annotations

import copy
import inspect
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.models.linear import hankel_realization, markov_parameters
from idcontrol.simulation.plant import Plant

_PULSES = 1e-3, 1e-6  # of a signal's size: the first is clear of a solver's tolerance, the second of any limit
_LENGTHS = 120, 480  # samples, which show a law of up to a third as many states for each output
_LINEAR = 1e-5  # of the largest response: a law holds if it misses by no more
_LONGEST_GROWTH = 1e3  # times the early response: a growing one is cut here, or its fast modes would be lost


def start_at_rest(controller: Any, plant: Plant) -> None:
    """Reset a controller that is no MPC, and show it the plant at rest if it can take over."""
    controller.reset()
    if hasattr(controller, "take_over"):
        names: dict[str, Any] = {"input_names": plant.recorded_names, "output_names": plant.output_names}
        controller.take_over(Data(plant.u_op[None, plant.recorded], plant.y_op[None], plant.dt, **names))


def takes_applied(controller: Any) -> bool:
    return "applied" in inspect.signature(controller.step).parameters


def takes_schedule(controller: Any) -> bool:
    return "schedule" in inspect.signature(controller.step).parameters


def takes_preview(controller: Any, plant: Plant, setpoint: Array, samples: int) -> bool:
    """Whether it answers rows that all hold one setpoint just as it answers that setpoint."""
    controller, fed = _spare(controller), [plant.u_op[plant.measured]] * bool(plant.measured)
    rows = [np.tile(setpoint, (samples, 1)), *(np.tile(row, (samples + 1, 1)) for row in fed)]
    plain, previewed = (_answers(controller, plant, [[plant.y_op, *given]] * 3) for given in ([setpoint, *fed], rows))
    return plain is not None and previewed is not None and bool(np.allclose(plain, previewed, rtol=1e-6, atol=1e-12))


def probed_law(controller: Any, plant: Plant) -> tuple[Array, Array, Array, Array] | None:
    """A, B, C, D from [y; setpoint; disturbances] to u, realized from the responses to small pulses at rest.

    None unless a later pulse of the other sign gives the same response, and a law of few states reproduces it.
    """
    controller, rest = _spare(controller), np.concatenate([plant.y_op, plant.y_op, plant.u_op[plant.measured]])
    for length in _LENGTHS:
        linear = False
        for pulse in _PULSES:
            sizes = pulse * (1 + np.abs(rest) / 100)
            responses = _pulse_responses(controller, plant, rest, sizes, length)
            if responses is None:
                continue
            linear = True
            if law := _realized(responses):
                return law[0], law[1] / sizes, law[2], law[3] / sizes
        if not linear:
            break
    return None


def _pulse_responses(controller: Any, plant: Plant, rest: Array, sizes: Array, length: int) -> Array | None:
    """Shaped (samples, inputs, pulsed signals); None if they are not those of a linear law that stays the same."""
    ny, later = len(plant.y_op), 7

    def answers(signal: int, at: int, size: float) -> Array:
        rows = np.tile(rest, (length + later, 1))
        rows[at, signal] += size
        found = _answers(controller, plant, [np.split(row, [ny, 2 * ny])[: 2 + bool(plant.measured)] for row in rows])
        return np.full((len(rows), len(plant.manipulated)), np.nan) if found is None else found

    calm = answers(0, 0, 0.0)
    first = np.dstack([(answers(j, 0, size) - calm)[:length] for j, size in enumerate(sizes)])
    second = np.dstack([(calm - answers(j, later, -2 * size))[later:] / 2 for j, size in enumerate(sizes)])
    # One that ignores a small error may sit at a limit or in a dead band, which says nothing of its law.
    if not (np.isfinite(first + second).all() and first[..., :ny].any()):
        return None
    peaks = np.maximum.accumulate(np.abs(first).max(axis=(1, 2)))
    kept = int(np.sum(peaks <= _LONGEST_GROWTH * peaks[length // 12])) if peaks[length // 12] else length
    first, second = first[:kept], second[:kept]
    return first if (np.abs(first - second) <= _LINEAR * np.abs(first).max(axis=(0, 2))[:, None]).all() else None


def _realized(responses: Array) -> tuple[Array, Array, Array, Array] | None:
    """The law of least order that two thirds of the responses give, and that reproduces them all."""
    size = np.abs(responses).max(axis=(0, 2))[:, None] + 1e-300
    scaled, used = responses / size, 2 * len(responses) // 3
    most = (used - 1) // 2 * min(responses.shape[1:])
    A, B, C = hankel_realization(scaled[1:used], most)
    # The realization is balanced, so its leading states give that of any lower order.
    with np.errstate(all="ignore"):
        for order in range(1, most):
            law = A[:order, :order], B[:order], C[:, :order], scaled[0]
            if np.abs(markov_parameters(*law, len(scaled)) - scaled).max() < _LINEAR:
                return law[0], law[1], size * law[2], responses[0]
    return None


def _spare(controller: Any) -> Any:
    """A copy to experiment on. One that holds native memory has none, and its own reset must do."""
    with suppress(Exception):
        return copy.deepcopy(controller)
    return controller


def _answers(controller: Any, plant: Plant, steps: list[list[Array]]) -> Array | None:
    """The inputs that it gives from rest, for these arguments of each step. None if it cannot take them."""
    u, told = [plant.u_op[plant.manipulated]], takes_applied(controller)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            start_at_rest(controller, plant)
            for given in steps:
                asked = controller.step(*(part.copy() for part in given), **{"applied": u[-1].copy()} if told else {})
                u.append(np.array(asked, dtype=float).reshape(u[0].shape))
    except Exception:  # this is the user's code, and the trial itself reports any error that it meets
        return None
    return np.array(u[1:])
