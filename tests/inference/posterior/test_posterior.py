"""The plausible plants, against the plants that made the records."""

from itertools import cycle

import numpy as np
import pytest
from plants import binary
from random_plants import FAMILIES, case
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.inference.posterior import sampling

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


def responses(data, steps):
    return np.array([plant.step_response(steps) for plant in idc.posterior(data).plants])


@pytest.mark.parametrize(("denominator", "gain"), [([4900, 140, 1], 2), ([70 * 250, 250, 0], 2 / 250)])
def test_a_response_that_still_rises_at_the_end_ramps_only_if_the_plant_integrates(denominator, gain):
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer(2, denominator)), 1.0, sensor_noise=0.003)
    pair = idc.posterior(idc.Experiment(signal=np.repeat([0, 1, -1], [15, 75, 60])).run(plant)).pairs.iloc[0]
    assert pair["gain"] == pytest.approx(gain, rel=0.2) and np.isinf(pair["time_constant"]) == (denominator[-1] == 0)


def test_the_spread_of_the_gain_is_that_between_repeated_tests():
    plant, scores = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(2, 6, delay=1.4)), 1.0, sensor_noise=0.3), []
    for seed in range(12):
        gains = responses(idc.Experiment(300, hold=10).run(plant, seed), 80)[:, -1, 0, 0]
        scores.append((np.median(gains) - 2) / gains.std())
    # The root mean square of 12 standard normal numbers lies within these limits in 99 % of the cases.
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.55


@pytest.mark.parametrize("seed", range(3))
def test_no_plant_loses_a_response_that_is_faster_than_a_sample(seed):
    rng = np.random.default_rng(seed)
    made = case(rng, idc.TransferMatrix([[idc.Transfer.lags(1, 0.05), idc.Transfer.lags(0.4, 6, delay=3)]]), hold=60)
    assert responses(made.data, 10)[:, -1, 0, 0] == pytest.approx(1, abs=0.1)


def test_rounding_does_not_change_which_plants_a_seed_draws():
    plant = idc.Plant(
        idc.TransferMatrix([[idc.Transfer.lags(1, 4.5), idc.Transfer.lags(2, 3)]]), 1.0, sensor_noise=0.15
    )
    data = idc.Experiment(600, hold=10).run(plant)
    first, second = responses(data, 30), responses(data.replace(y=data.y * (1 + 1e-13)), 30)
    # Other plants would differ by more than their spread. A fit with a flat cost may end at a slightly different point.
    differences = np.abs(first - second).max(axis=(1, 2, 3)) / first[:, -1].std(axis=0).min()
    assert np.median(differences) < 0.01 and differences.max() < 0.3


@pytest.mark.parametrize("change", [0.0, 0.07])
def test_a_gain_that_changes_along_the_record_spreads_the_plants_by_as_much(change):
    rng = np.random.default_rng(0)
    u, gains = binary(rng, 1200, 8).ravel(), 1 + change * np.sign(np.sin(np.arange(1200) * np.pi / 300))
    y = lfilter([0, 0.3], [1, -0.7], gains * u) + 0.05 * rng.normal(size=1200)
    assert responses(idc.Data(u, y), 6)[:, -1, 0, 0].std() == pytest.approx(0.8 * change, abs=0.02 + change / 4)


def test_a_disturbance_that_does_not_drift_gets_models_without_drift():
    found = idc.posterior(FAMILIES["wandering"](np.random.default_rng(0)).data)
    assert sum(share for name, share in found.weights[0].items() if "without drift" in name) > 0.5
    assert sum(found.weights[0].values()) == pytest.approx(1) and not found.under_feedback


def test_a_faint_slow_resonance_that_the_outputs_share_is_found():
    rng = np.random.default_rng(3)
    u, ringing = binary(rng, 1000, 20, 2), np.poly(0.99 * np.exp([0.05j, -0.05j])).real
    parts = [([0, 0.4], [1, -0.6], np.eye(2)), ([0, 0.2 * ringing.sum()], ringing, [[1, -1], [0.5, 1]])]

    def respond(inputs):
        return sum(lfilter(top, bottom, inputs @ gain, axis=0) for top, bottom, gain in parts)

    wander = lfilter([0.02], np.poly([0.9, 0.7]), rng.normal(size=(1000, 1)), axis=0)
    found = idc.posterior(idc.Data(u, respond(u) + wander + 0.05 * rng.normal(size=(1000, 2))))
    assert np.median([np.abs(plant.poles - 0.99 * np.exp(0.05j)).min() for plant in found.plants]) < 0.005


@pytest.mark.parametrize("seed", range(2))
def test_one_input_integrates_and_the_other_settles_on_nearly_every_plant(seed):
    level = idc.TransferMatrix([[idc.Transfer(0.05, [3, 1, 0], 2.3), idc.Transfer(1.0, [6, 1], 3.4)]])
    steps = responses(case(np.random.default_rng(seed), level, samples=600, hold=10).data, 300)[:, :, 0]
    slopes = np.quantile(steps[:, -1] - steps[:, -2], [0.1, 0.9], axis=0)
    assert slopes[:, 0] == pytest.approx(0.05, rel=0.25) and slopes[:, 1] == pytest.approx(0.0, abs=1e-5)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_drift_on_a_level_is_not_taken_for_a_second_slow_mode(seed):
    made = FAMILIES["integrating-load"](np.random.default_rng([7, seed]))
    truth = made.plant.true_model.step_response(60)[-1, 0, 0]
    assert np.median(responses(made.data, 60)[:, -1, 0, 0]) == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("seed", range(10))
def test_a_short_noisy_record_leaves_several_models_their_share(seed):
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(2, 6, delay=1.4)), 1.0, sensor_noise=0.5)
    assert max(idc.posterior(idc.Experiment(200, hold=10).run(plant, seed)).weights[0].values()) < 0.9


def test_plants_under_feedback_are_stable_with_the_controller_that_ran(monkeypatch):
    """Every fourth draw is given the wrong sign, since a fit's own draws are seldom that far off."""
    signs, with_gains = cycle([1, 1, 1, -1]), sampling.with_gains
    monkeypatch.setattr(sampling, "with_gains", lambda block, factors: with_gains(block, next(signs) * factors))
    A, B, C = np.diag([1.05, 0.8]), np.array([[0.2, 0.1], [0.05, 0.3]]), np.array([[1, 0.3], [0.6, 1]])
    plant, gain = idc.Plant(idc.StochasticStateSpace(A, B, C, 0, 1e-4, 1e-3), 1.0), 0.3 * np.linalg.inv(C @ B)
    found = idc.posterior(idc.Experiment(1000, hold=6, feedback=gain).run(plant))
    assert found.under_feedback
    assert max(np.abs(np.linalg.eigvals(p.A - p.B @ gain @ p.C)).max() for p in found.plants) < 1 + 1e-9


def test_the_model_of_a_step_test_from_rest_reproduces_it(records):
    data = idc.read_data(records / "tclab_apmonitor_2x2_steps.txt", [1, 2], [3, 4], 0)
    rest, size = data.y[:10].mean(axis=0), np.linalg.norm(data.y - data.y.mean(axis=0), axis=0)
    # Both start from the measured rest. The process model's own level lies half a degree above it.
    ours, process = (
        np.linalg.norm(data.y - rest - model.simulate(data.u) + model.y_op, axis=0) / size
        for model in (idc.posterior(data).model, idc.fit(data, idc.Process(2), check=False).model)
    )
    assert (ours < np.minimum(process + 0.015, 0.15)).all()
