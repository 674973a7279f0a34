"""The test that most lowers the expected cost of a loop, within limits on the inputs and the predicted outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from idcontrol._checks import Array
from idcontrol._threads import one_blas_thread
from idcontrol.errors import ArgumentError, FitError, IdcontrolError
from idcontrol.identify.diagnostics.feedback import running_controller
from idcontrol.inference.posterior.inference import Inference
from idcontrol.inference.search.plants import PlausiblePlants
from idcontrol.models.bands import Bands
from idcontrol.models.linear import transfer_at
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.objective import Objective, SizedObjective
from idcontrol.mpc.problem.regulator import linear_law
from idcontrol.simulation.trial import Trial
from idcontrol.synthesis.experiment.excess_cost import ExcessCost, curvature, deviations
from idcontrol.synthesis.experiment.nonlinear_outputs import NonlinearOutputs
from idcontrol.synthesis.experiment.proposal import NextExperiment, added_to_a_loop, plain_test
from idcontrol.synthesis.experiment.realisation import Limited, multisine, polished, window_points
from idcontrol.synthesis.experiment.spectrum import best_spectrum
from idcontrol.synthesis.tuning.defaults import settles, tested_centre, trial_for
from idcontrol.synthesis.tuning.evaluation import Evaluator

_CREST = 1.6  # the peak of a response over its standard deviation, once the signal has been polished
_LENGTHS = 2.0 ** np.arange(-4, 13)  # times that of the test
_LONGEST_USUAL = 10_000  # samples
_PLANTS_FOR_THE_LIMITS = 17


Designed = Callable[[], MPC]


class Aim(NamedTuple):
    """The loop that a test is to serve. `designed` gives its controller, if the test must run under that."""

    inference: Inference
    objective: Objective
    trial: Trial | None
    seed: int
    designed: Designed | None


class Room(NamedTuple):
    """The limits of a test: on the manipulated inputs and their moves, and on all outputs."""

    u_min: Array
    u_max: Array
    du_max: Array
    y_min: Array
    y_max: Array


def next_test(
    inference: Inference, objective: Objective, trial: Trial | None, seed: int, designed: Designed | None = None
) -> NextExperiment:
    """What a design proposes. It is a PRBS where no test can be planned, as for limits that exclude the record."""
    sized = objective.sized(len(inference.model.C), len(inference.signals.manipulated))
    with one_blas_thread(), suppress(IdcontrolError):
        return planned_within(Aim(inference, objective, trial, seed, designed), sized, (False, False), None)
    plain = plain_test(inference, (sized.u_min, sized.u_max))
    if np.isfinite([sized.y_min, sized.y_max]).any():
        plain = replace(plain, doubts=["This test was not planned for the output limits. Let `run` play it."])
    return added_to_a_loop(plain) if inference.under_feedback else plain


def planned_within(
    aim: Aim, limits: SizedObjective, meant_for_the_test: tuple[bool, bool], samples: int | None
) -> NextExperiment:
    """The inputs go to a lower and an upper limit that is `meant_for_the_test`, and else not far beyond the records."""
    plain = plain_test(aim.inference, ends := (limits.u_min, limits.u_max))
    usual = np.subtract(plain.centre, plain.amplitude), np.add(plain.centre, plain.amplitude)
    low, high = (
        np.where(meant & np.isfinite(end), end, own)
        for meant, end, own in zip(meant_for_the_test, ends, usual, strict=True)
    )
    signals = aim.inference.signals
    present = np.clip(signals.records[-1].u[-1, signals.manipulated], *ends)
    low, high = (np.where(limits.du_max > 0, end, present) for end in (low, high))
    sizes = {"centre": ((low + high) / 2).tolist(), "amplitude": (np.minimum(high - low, limits.du_max) / 2).tolist()}
    plain = replace(plain, samples=samples or min(plain.samples, _LONGEST_USUAL), **sizes)
    return _plan(aim, plain, Room(low, high, limits.du_max, limits.y_min, limits.y_max))


def _curvature(aim: Aim, moved: list[int]) -> Array:
    inference, objective = aim[:2]
    trial, rest = aim.trial or trial_for(inference, objective), inference.model.y_op
    weights, setpoints = objective.sized(len(rest), len(inference.signals.manipulated)), trial._setpoint_rows(len(rest))
    steps = np.diff(setpoints, axis=0, prepend=setpoints[:1] if np.ptp(setpoints, axis=0).any() else rest[None])
    return curvature(inference, objective, Evaluator(inference, moved, weights, steps, trial.loads, trial.preview))


def _plan(aim: Aim, plain: NextExperiment, room: Room) -> NextExperiment:
    """In the place of the `plain` PRBS, which stays for the inputs that no model knows."""
    inference, samples = aim.inference, plain.samples
    signals, plants = inference.signals, inference.plants
    moved = [j for j in signals.manipulated if j in signals.inputs]
    places = [signals.manipulated.index(j) for j in moved]
    room = Room(*(limit[places] for limit in room[:3]), *(limit[signals.outputs] for limit in room[3:]))
    if not (sizes := (room.u_max - room.u_min) / 2).any():
        raise ArgumentError("The limits leave no input any room to move in a test. Widen u_min and u_max.")
    weights, feedback = _curvature(aim, moved), _feedback(inference, aim.designed, moved)
    loop = TestedLoop(inference, moved, sizes, feedback and feedback[1])
    curved = _nonlinear_limits(inference, room, bool(feedback))
    u_rest, y_rest = _resting_point(inference, moved, room, curved)
    low, high = (
        np.r_[room.u_min - u_rest, -room.du_max, room.y_min - y_rest],
        np.r_[room.u_max - u_rest, room.du_max, room.y_max - y_rest],
    )
    # In open loop the inputs are the signal itself, whose limits are bounds of the search.
    watched = (
        np.isfinite([low, high]).any(axis=0) & (high > low) & ((np.arange(len(low)) >= len(moved)) | bool(feedback))
    )
    watched[2 * len(moved) :] &= curved is None  # the linear plants do not tell where a nonlinear one's outputs go
    box = (low[: len(moved)] / (sizes + 1e-300), high[: len(moved)] / (sizes + 1e-300))

    bands = Bands.of(samples)
    responses, noise = loop.responses(0, bands.points), plants.noise_responses(bands.points)
    errors = deviations(plants.responses(bands.points)[..., loop.columns]) @ responses[:, : len(moved)]
    effects = errors / (np.linalg.norm(noise, axis=2) * np.sqrt(inference.training.intervals))[..., None]
    excess = ExcessCost(weights, effects.transpose(2, 1, 0, 3), bands)
    reach = np.minimum(high, -low)[watched] / _CREST
    by_variance = np.concatenate(
        [np.tile(np.eye(len(moved)), (len(responses), 1, 1)), responses[:, watched] / reach[:, None]], axis=1
    )
    start = multisine(best_spectrum(excess, by_variance), bands, np.random.default_rng(aim.seed))

    def limited(number: int) -> Limited:
        if not watched.any():
            return Limited(np.zeros((samples + 1, 0, len(moved))), low[watched], high[watched])
        return Limited(loop.responses(number, window_points(samples))[:, watched], low[watched], high[watched])

    signal = polished(excess, start, *box, limited(0))
    shares = [limited(number).share_allowed(signal) for number in range(min(_PLANTS_FOR_THE_LIMITS, len(plants)))]
    signal *= share_for_all(shares)
    if curved:
        signal *= share_for_all(curved.shares_allowed(moved, u_rest, signal * sizes, room.y_min, room.y_max))
    spectrum, rows = bands.spectrum(signal), plain.signal - np.multiply(plain.centre, bool(feedback))
    rows[:, places] = signal * sizes if feedback else np.clip(signal * sizes + u_rest, room.u_min, room.u_max)
    switches = np.count_nonzero(np.diff(signal > signal.mean(axis=0), axis=0)) / len(moved)
    return replace(
        plain,
        centre=((rows.max(axis=0) + rows.min(axis=0)) / 2).tolist(),
        amplitude=(np.ptp(rows, axis=0) / 2).tolist(),
        hold=max(round(samples / (switches + 1)), 1),
        closed_loop=bool(feedback),
        under_the_design=bool(feedback and feedback[0]),
        rows=rows.tolist(),
        doubts=[*inference.contradictions, *_beyond_the_record(inference, moved, room)],
        excess_now=excess.now,
        excess_by_length=[[samples * times, excess.after(spectrum, times)] for times in _LENGTHS.tolist()],
    )


def share_for_all(shares: list[float]) -> float:
    """The factor on the signal with which the first plant, and all others but the outermost, keep the limits."""
    return min(shares[0], sorted(shares)[1])


def _nonlinear_limits(inference: Inference, room: Room, closed_loop: bool) -> NonlinearOutputs | None:
    """The plants that must keep the output limits, if linear ones cannot. Without such plants the test is refused."""
    signals = inference.signals
    limited = np.isfinite(room.y_min) | np.isfinite(room.y_max)
    names = [signals.named.output_names[i] for i in np.array(signals.outputs)[limited]]
    if inference.levels and names and not closed_loop and settles(inference):
        return NonlinearOutputs(inference, inference.levels, _PLANTS_FOR_THE_LIMITS)
    varying = names if inference.levels else [item.output for item in inference.variations]
    for name in (name for name in names if name in varying):
        raise ArgumentError(
            f"The response of {name!r} is not linear, and no model can promise that a test keeps its limits. Leave "
            "them out of the plan, and narrow u_min and u_max to a range in which the record shows it to be safe."
        )
    return None


def _beyond_the_record(inference: Inference, moved: list[int], room: Room) -> Iterator[str]:
    u = np.vstack([record.u[:, moved] for record in inference.signals.records])
    for k in np.flatnonzero((room.u_min > u.max(axis=0)) | (room.u_max < u.min(axis=0))).tolist():
        yield (
            f"The limits of {inference.signals.named.input_names[moved[k]]!r} exclude the whole record, so the test is "
            "planned where nothing is known. Give them in the record's units, not as deviations."
        )


class TestedLoop:
    """From the test signal, in units of `sizes`, to the inputs, their moves and the outputs."""

    def __init__(
        self, inference: Inference, moved: list[int], sizes: Array, feedback: Callable[[Array], Array] | None
    ) -> None:
        self._plants, self._sizes, self._feedback = inference.plants, sizes, feedback
        self.columns = [inference.signals.inputs.index(j) for j in moved]

    def responses(self, number: int, z: Array) -> Array:
        """Of one of the plausible plants."""
        plants, identity = self._plants, np.eye(len(self._sizes))
        plant = PlausiblePlants(plants.training, [plants.samples[number]], plants.covariance).responses(z)[0]
        plant = plant[..., self.columns]
        u = np.linalg.inv(identity - self._feedback(z) @ plant) if self._feedback else identity + 0 * z[:, None, None]
        return np.concatenate([u, u * (1 - 1 / z)[:, None, None], plant @ u], axis=1) * self._sizes


def _feedback(
    inference: Inference, designed: Designed | None, moved: list[int]
) -> tuple[bool, Callable[[Array], Array]] | None:
    """Whether the loop of the test is the designed one or the recorded one, and its response. None for an open loop."""
    signals, training = inference.signals, inference.training
    if not inference.under_feedback and settles(inference):
        return None
    if inference.estimates[0].under_feedback if inference.estimates else inference.under_feedback:
        law, rows = running_controller(training.scaled, robust=True), [signals.inputs.index(j) for j in moved]
        return False, lambda z: (transfer_at(*law, z) * training.u_scale[:, None] / training.y_scale)[:, rows]
    if designed is None:
        raise FitError("The plant does not settle, and there is no controller to test it under.")
    return True, feedback_of(designed(), inference, moved)


def feedback_of(mpc: MPC, inference: Inference, moved: list[int]) -> Callable[[Array], Array]:
    """The response of a controller's linear law, from the modelled outputs to these inputs."""
    signals = inference.signals
    (A, B, C, D), rows = linear_law(mpc.formulation, mpc.detune), [signals.manipulated.index(j) for j in moved]
    return lambda z: transfer_at(A, B[:, signals.outputs], C[rows], D[rows][:, signals.outputs], z)


def _resting_point(
    inference: Inference, moved: list[int], room: Room, curved: NonlinearOutputs | None
) -> tuple[Array, Array]:
    """The inputs and the outputs about which the test moves: the middle of the inputs' range, if the outputs allow."""
    signals, model, (u, y) = inference.signals, inference.model, tested_centre(inference)
    middle, sizes, y = (room.u_min + room.u_max) / 2, (room.u_max - room.u_min) / 2, y[signals.outputs]
    both = np.isfinite(room.y_min) & np.isfinite(room.y_max)
    gain = model.gain[np.ix_(signals.outputs, moved)]
    # The likeliest model can have a faint integrator although most plausible plants settle.
    if curved or (settles(inference) and np.isfinite(gain).all()):

        def steady(shift: Array) -> Array:
            u = middle + shift * sizes
            return curved.steady(moved, u) if curved else model.y_op[signals.outputs] + gain @ (u - model.u_op[moved])

        # A one-sided limit is kept at the distance of the output's own size in the record.
        margin = inference.training.y_scale
        aim = np.clip(steady(0 * sizes), room.y_min + margin, np.maximum(room.y_max - margin, room.y_min + margin))
        aim[both] = (room.y_min[both] + room.y_max[both]) / 2
        limited = np.isfinite(room.y_min) | np.isfinite(room.y_max)
        shift = optimize.least_squares(
            lambda shift: np.append(((steady(shift) - aim) / margin)[limited], 0.1 * shift),
            0 * sizes,
            bounds=(-0.8, 0.8),
        ).x
        u, y = middle + shift * sizes, steady(shift)
    else:
        u = u[moved]
        y[both] = (room.y_min[both] + room.y_max[both]) / 2
    inside = np.r_[(room.u_min < u) & (u < room.u_max) | (sizes == 0), (room.y_min < y) & (y < room.y_max)]
    if not inside.all():
        names = [signals.named.input_names[j] for j in moved] + [signals.named.output_names[i] for i in signals.outputs]
        raise ArgumentError(f"The plant cannot rest with {names[inside.argmin()]!r} within its limits. Widen them.")
    return u, y
