"""One model of the whole plant from models of some of its signals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from idcontrol._checks import Array
from idcontrol.data.record import Data
from idcontrol.errors import FitError
from idcontrol.identify.result import Fit
from idcontrol.identify.training import TrainingSet
from idcontrol.models.innovation import InnovationModel, StochasticStateSpace
from idcontrol.models.linear import driven_states, reachable_part, spectral_radius, transfer_at
from idcontrol.models.tapped import TappedSystem


def stacked(
    fits: Sequence[Fit], sources: Sequence[Sequence[int]], correlation: Array, training: TrainingSet
) -> InnovationModel:
    """Fit i models output i from the inputs `sources[i]`. Other pairs are zero, and delays share their states."""
    systems = [fit._system.observable_part() for fit in fits if fit._system is not None]
    own_taps = [[(inputs[j], lag) for j, lag in system.taps] for system, inputs in zip(systems, sources, strict=True)]
    taps = sorted({tap for row in own_taps for tap in row})
    spread = np.eye(len(taps))[[taps.index(tap) for row in own_taps for tap in row]]
    A, B, C, D, K = (linalg.block_diag(*(getattr(system, name) for system in systems)) for name in "ABCDK")
    A, B, C, D = TappedSystem(A, B @ spread, C, D @ spread, tuple(taps)).with_delay_states(training.nu)
    deviations, named = np.sqrt([fit.model.covariance[0, 0] for fit in fits]), training.records[0]
    return InnovationModel(
        A,
        B,
        C,
        D,
        np.pad(K, ((0, len(A) - len(K)), (0, 0))),
        correlation * np.outer(deviations, deviations),
        training.dt,
        *_operating_point([fit.model for fit in fits], sources, training),
        input_names=named.input_names,
        output_names=named.output_names,
    )


def embedded(model: InnovationModel, record: Data, held: Sequence[str]) -> InnovationModel:
    """The model on all the record's signals. Those that it lacks keep their first value; `held` inputs do nothing."""
    into_u = np.array(model.input_names)[:, None] == np.array(record.input_names)
    into_y = np.array(model.output_names)[:, None] == np.array(record.output_names)
    acting = into_u * ~np.isin(record.input_names, held)
    first_y = np.nan_to_num(record.y[np.argmax(~np.isnan(record.y), axis=0), np.arange(record.y.shape[1])])
    return InnovationModel(
        model.A,
        model.B @ acting,
        into_y.T @ model.C,
        into_y.T @ model.D @ acting,
        model.K @ into_y,
        into_y.T @ model.covariance @ into_y,
        model.dt,
        np.where(into_u.any(axis=0), model.u_op @ into_u, record.u[0]),
        np.where(into_y.any(axis=0), model.y_op @ into_y, first_y),
        input_names=record.input_names,
        output_names=record.output_names,
    )


def without_pairs(model: InnovationModel, absent: Array) -> InnovationModel:
    """The model with the `absent` pairs zero, if its plant is stable. Each pattern of pairs gets its own plant."""
    A, B, C = reachable_part(model.A, model.B, model.C)
    if not absent.any() or spectral_radius(A) >= 1:
        return model
    patterns = np.unique(absent, axis=0)
    noisy = driven_states(model.A, model.K)
    return model.replace(
        A=linalg.block_diag(*[A] * len(patterns), model.A[noisy][:, noisy]),
        B=np.vstack([*(B * ~pattern for pattern in patterns), 0 * model.B[noisy]]),
        C=np.hstack([*(C * (absent == pattern).all(axis=1)[:, None] for pattern in patterns), model.C[:, noisy]]),
        D=model.D * ~absent,
        K=np.vstack([np.zeros((len(patterns) * len(A), len(C))), model.K[noisy]]),
    )


def without_noise_model(model: InnovationModel) -> InnovationModel:
    """The plant alone, to which the MPC adds its plain offset estimate: gentler than a noise model fitted to misfit."""
    kept = driven_states(model.A, model.B)
    return model.replace(A=model.A[kept][:, kept], B=model.B[kept], C=model.C[:, kept], K=0 * model.K[kept])


def with_noisier_sensors(model: InnovationModel, factor: float) -> InnovationModel:
    """The model with the Kalman gain for `factor` times its innovations' variance on the sensors.

    Such a calmer predictor lowers a peak sensitivity that stems from chasing disturbances, which no move weight does.
    """
    if not (noisy := driven_states(model.A, model.K)).any():
        raise FitError("Its predictor takes no notice of the measurements, so it cannot be made calmer.")
    A, C, K, covariance = model.A[noisy][:, noisy], model.C[:, noisy], model.K[noisy], model.covariance
    system = StochasticStateSpace(A, None, C, None, K @ covariance @ K.T, factor * covariance, K @ covariance)
    gain = np.zeros(model.K.shape)
    gain[noisy] = system.sampled(model.dt).K
    return model.replace(K=gain)


def _operating_point(
    models: Sequence[InnovationModel], sources: Sequence[Sequence[int]], training: TrainingSet
) -> tuple[Array, Array]:
    """The inputs nearest the records' centre at which no integrating output ramps, and the outputs there."""
    u_ops, gains = np.tile(training.u_centre, (len(models), 1)), np.zeros((len(models), training.nu))
    ramps = np.zeros(len(models), dtype=bool)
    for i, (model, inputs) in enumerate(zip(models, map(list, sources), strict=True)):
        if inputs:
            u_ops[i, inputs], gain = model.u_op, model.gain[0]
            ramps[i] = np.isinf(gain).any()
            slow = np.array([1 + 1 / training.longest])
            gains[i, inputs] = transfer_at(model.A, model.B, model.C, model.D, slow)[0, 0].real if ramps[i] else gain
    scaled, misses = gains * training.u_scale, np.sum(gains * (u_ops - training.u_centre), axis=1)
    size = np.linalg.norm(scaled[ramps], axis=1)
    shift = np.linalg.pinv(scaled[ramps] / size[:, None], 1e-2) @ (misses[ramps] / size)
    u_op = training.u_centre + training.u_scale * shift
    return u_op, np.array([model.y_op[0] for model in models]) + ~ramps * np.sum(gains * (u_op - u_ops), axis=1)
