import numpy as np
import pytest
from scipy import signal

import idcontrol as idc


@pytest.mark.parametrize("seed", range(30))
def test_any_polynomial_model_keeps_its_responses(seed):
    rng = np.random.default_rng(seed)
    ny, nu = rng.integers(1, 3, 2).tolist()
    shapes = (ny, ny), (ny, nu), (ny, ny), (ny,), (ny, nu), (ny, nu)
    na, nb, nc, nd, nf, delay = (rng.integers(0, 4, shape) * (rng.random() < 0.8) for shape in shapes)
    nb[0, 0] += 1
    orders = idc.Polynomial(na, nb, nc, nd, nf, delay, integrated=seed % 3 == 0).orders(ny, nu)
    values = 0.3 * rng.standard_normal(len(orders.names))
    model = idc.InnovationModel(*orders.form.system(values).realize(nu), 1.0, 1.0)

    q = np.exp(-0.7j)
    parts = {
        "a": np.eye(ny) + 0j,
        "b": np.zeros((ny, nu), complex),
        "c": np.eye(ny) + 0j,
        "d": np.eye(ny) + 0j,
        "f": np.ones((ny, nu), complex),
    }
    for (letter, place, i, j), value in zip(orders.coefficients, values, strict=True):
        parts[letter][i, j] += value * q ** (place + (delay[i, j] - 1 if letter == "b" else 0))
    noise = np.linalg.solve(parts["d"] @ parts["a"], parts["c"]) / (1 - q * orders.integrated)
    assert model.frequency_response([0.7])[0] == pytest.approx(np.linalg.solve(parts["a"], parts["b"] / parts["f"]))
    assert model.frequency_response([0.7], noise=True)[0] == pytest.approx(noise)


@pytest.mark.parametrize("delay", [0.0, 0.1, 0.75, 5.2])
@pytest.mark.parametrize(
    ("top", "bottom"),
    [([2], [3, 4, 1]), ([-1, 1], [4, 1, 1]), ([0.5], [2, 1, 0]), ([3, 1], [1, 1]), ([1], [1e-3, 1.001, 1])],
)
def test_sampling_is_exact_for_any_dead_time(top, bottom, delay):
    model = idc.TransferMatrix(idc.Transfer(top, bottom, delay), sensor_std=1.0).to_model(0.25)
    fine = np.concatenate([np.zeros(round(delay / 0.05)), signal.step((top, bottom), T=0.05 * np.arange(200))[1]])
    assert model.step_response(40)[:, 0, 0] == pytest.approx(fine[:200:5], abs=1e-9)


def test_noise_with_different_dead_times_has_the_continuous_covariances():
    dt, delays, lags = 0.5, (0.2, 1.35, 0.45), (1.0, 2.5, 0.01)
    noise = [[idc.Transfer.lags(1.0, lag, delay=delay)] for lag, delay in zip(lags, delays, strict=True)]
    model = idc.TransferMatrix([[idc.Transfer.lags(1, 1)]] * 3, noise, 0.1).to_model(dt)
    h = model.impulse_response(300, noise=True)

    def pulse(output, t):
        return np.exp(-(t - delays[output]) / lags[output]) / lags[output]

    for shift in (0, 1, 3):
        found = np.einsum("kab,bc,kdc->ad", h[shift:], model.covariance, h[: 300 - shift])
        for i, j in np.ndindex(3, 3):
            start = max(delays[i] - shift * dt, delays[j])
            expected = pulse(i, start + shift * dt) * pulse(j, start) / (1 / lags[i] + 1 / lags[j])
            assert found[i, j] == pytest.approx(expected + 0.01 * (i == j and not shift), abs=1e-6)


@pytest.mark.parametrize(("pole", "deviation", "gain"), [(0.95, 1.5964, 0.9214), (-0.5, 1.4604, -0.3878)])
def test_astroms_conversions_and_the_way_back(pole, deviation, gain):
    model = idc.StochasticStateSpace(pole, 1, 1, 0, Q=1, R=1).to_model(1.0)
    assert (model.covariance[0, 0] ** 0.5, model.K[0, 0] * deviation) == pytest.approx((deviation, gain), abs=1e-4)
    form = model.to_sensor_noise_form()
    assert (form.Q[0, 0], form.R[0, 0]) == pytest.approx((1, 1))


def test_astroms_example_8_has_no_form_with_sensor_noise():
    with pytest.raises(idc.IdcontrolError, match="no form with independent"):
        idc.InnovationModel(-0.5, 1, 1, 0, -1, 1, 1).to_sensor_noise_form()


def test_sensor_noise_is_recovered_beside_delay_states_and_for_several_outputs():
    delayed = idc.TransferMatrix(idc.Transfer.lags(1, 3, delay=2.5), idc.Transfer.lags(0.4, 2), 0.2).to_model(1.0)
    assert delayed.to_sensor_noise_form().R[0, 0] == pytest.approx(0.04)
    coupled = idc.StochasticStateSpace([[0.8, 0.2], [0, 0.6]], None, [[1, 0], [1, 1]], None, [1, 2], [0.3, 0.5])
    assert pytest.approx(coupled.R) == coupled.to_model(1.0).to_sensor_noise_form().R


def test_correlated_noises_give_the_limit_of_the_riccati_recursion():
    A, C, Q, S, P = (
        np.array([[1.1, 0.3], [0, 0.5]]),
        np.array([[1.0, 0]]),
        np.eye(2),
        np.array([[0.4], [-0.3]]),
        np.eye(2),
    )
    for _ in range(200):
        K = (A @ P @ C.T + S) / (C @ P @ C.T + 0.5)
        P = A @ P @ A.T + Q - K @ (A @ P @ C.T + S).T
    assert pytest.approx(K) == idc.StochasticStateSpace(A, None, C, None, Q, 0.5, S).to_model(1.0).K


def test_a_continuous_state_space_model_equals_its_transfer_function():
    states = idc.StochasticStateSpace(-0.5, 1.5, 1, 0, Q=0.04, R=0.01, continuous=True).to_model(0.3)
    transfer = idc.TransferMatrix(idc.Transfer.lags(3, 2), idc.Transfer.lags(0.4, 2), 0.1).to_model(0.3)
    assert states.step_response(9) == pytest.approx(transfer.step_response(9))
    assert states.noise_spectrum([0.1, 3]) == pytest.approx(transfer.noise_spectrum([0.1, 3]))
