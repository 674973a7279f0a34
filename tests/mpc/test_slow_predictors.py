"""Predictors fitted to records without drift, which forget slowly."""

import numpy as np
import pytest
from scipy import signal

import idcontrol as idc


def with_predictor_poles(own, predictor):
    """Lags in parallel. A pole of 1 belongs to the noise alone."""
    A, C = np.diag(own), np.ones((1, len(own)))
    K = signal.place_poles(A, C.T, predictor).gain_matrix.T
    return idc.InnovationModel(A, 1 - np.array(own)[:, None], C, 0, K, 0.01, 1)


def outputs_under_an_offset(model, horizon, samples, observer=None):
    """The model itself as the plant, with its sensor off by 1."""
    mpc, x, outputs = idc.MPC(model, idc.Objective(horizon), observer=observer), np.zeros(model.order), []
    mpc.take_over(idc.Data([0.0], [0.0]))
    for _ in range(samples):
        outputs.append((model.C @ x).item() + 1)
        x = model.A @ x + model.B @ mpc.step(outputs[-1], 0.0)
    return np.abs(outputs)


def test_a_stuck_predictor_without_an_integrator_is_moved_on_request_only():
    model = with_predictor_poles([0.9], [0.999])
    assert idc.MPC(model, idc.Objective(20)).formulation.model.predictor_poles.real.max() == pytest.approx(0.999)
    assert outputs_under_an_offset(model, 20, 400, idc.Observer(40, 40))[-1] < 0.01


@pytest.mark.parametrize(
    ("own", "predictor"), [([0.93, 0.92], [0.989 + 0.002j, 0.989 - 0.002j]), ([1.0, 0.85], [0.976, 0.977])]
)
def test_slow_poles_in_series_are_made_to_remove_an_offset_promptly(own, predictor):
    model = with_predictor_poles(own, predictor)
    assert outputs_under_an_offset(model, 30, 150)[-1] > 0.5
    assert outputs_under_an_offset(model, 30, 150, idc.Observer(30, 30))[-1] < 0.05


@pytest.mark.parametrize("gap", [False, True])
def test_take_over_of_a_moving_plant_finds_its_state(gap):
    model = with_predictor_poles([1.0, 0.85, 0.6], [0.98, 0.84, 0.61])
    u = np.repeat([2.0, -1.0, 1.0, 0.0], 15)
    y = model.simulate(np.r_[u, 0.0])
    y[30] = np.nan if gap else y[30]
    whole, recent = idc.MPC(model, idc.Objective()), idc.MPC(model, idc.Objective())
    whole.step(y[0], 0.0)
    moves = [whole.step(y[k], 0.0, applied=u[k - 1]) for k in range(1, 61)]
    recent.take_over(idc.Data(u[16:], y[16:60]))
    assert recent.step(y[60], 0.0) == pytest.approx(moves[-1], abs=1e-6)


@pytest.mark.parametrize("offset_free", [True, False])
def test_more_rows_of_a_steady_plant_change_nothing(offset_free):
    moves = []
    for rows in (1, 40):
        mpc = idc.MPC(with_predictor_poles([0.9, 0.6], [0.94, 0.5]), idc.Objective(), offset_free=offset_free)
        mpc.take_over(idc.Data(np.full(rows, 3.0), np.full(rows, 7.0)))
        moves.append(mpc.step(7.0, 7.0))
    assert moves[0] == pytest.approx(moves[1])
