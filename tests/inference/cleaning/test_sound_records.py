"""What only looks like a fault is kept, and what is one is named for what it is."""

from pathlib import Path

import numpy as np
import pytest
from rare_quality import RareQuality
from scipy.signal import lfilter
from unusual_tests import KINDS, unusual

import idcontrol as idc
from idcontrol.identify.criteria.losses import uneven_deviance
from idcontrol.inference.cleaning.hypotheses import confirmed
from idcontrol.inference.cleaning.records import clean

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
STEPS = np.repeat(np.random.default_rng(0).uniform(-1, 1, 30), 25)
NOISE = 0.01 * np.random.default_rng(1).normal(size=750)


def gain(chosen):
    return chosen.best.model.step_response(150)[-1].item()


@pytest.mark.parametrize("number", [*range(2), *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 34))])
@pytest.mark.parametrize("kind", KINDS)
def test_an_unusual_test_gives_the_gain_of_keep_all(kind, number):
    data, _ = unusual(np.random.default_rng([5, KINDS.index(kind), number]), kind)
    structures = [idc.OE(1, 1, delay) for delay in range(1, 5)]
    default, kept = (gain(idc.select(data, structures, keep_all=keep)) for keep in (False, True))
    assert default == pytest.approx(kept, rel=0.02)


def test_a_sensor_at_the_end_of_its_range_is_censored():
    chosen = idc.select(idc.Data(STEPS, np.minimum(lfilter([0, 0.4], [1, -0.8], STEPS) + NOISE, 1.0)), [idc.OE(1, 1)])
    assert [(fault.kind, fault.value) for fault in chosen.faults[0]] == [("censored", 1.0)]
    assert gain(chosen) == pytest.approx(2, rel=0.01)


def test_the_overflowing_tank_is_censored(records):
    data = idc.read_data(records / "cascaded_tanks.csv", "uEst", "yEst", dt=4)
    assert [(fault.kind, fault.value) for fault in data.faults] == [("censored", 10.0)]


@pytest.mark.parametrize(("period", "start"), [(2 * np.pi, -np.pi), (360, 0), (4096, 0)])
def test_an_angle_that_wraps_is_said_and_unwrapped(period, start):
    angle = period * (lfilter([0, 0.1], [1, -0.95], STEPS) + NOISE / 5)
    with pytest.warns(idc.IdcontrolWarning, match="It was unwrapped"):
        chosen = idc.select(idc.Data(STEPS, (angle - start) % period + start), [idc.OE(1, 1)])
    assert gain(chosen) == pytest.approx(2 * period, rel=0.01)


@pytest.mark.parametrize("number", [4, 18])
def test_an_analyser_with_a_rhythm_of_its_own_is_held_however_few_its_results(number):
    seed = [3003, number]
    record = RareQuality.drawn(np.random.default_rng(seed)).record(seed)
    assert [fault.kind for fault in confirmed([record], None, None, 1)[0]] == ["held"]


def test_a_held_analyser_beside_a_fast_output():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 40), 40)
    tray = lfilter([0, 1 / 8], [1, -7 / 8], u + np.cumsum(0.02 * rng.normal(size=1600)))
    y = np.c_[tray, lfilter([0, 1.5 / 15], [1, -14 / 15], tray)] + 0.03 * rng.normal(size=(1600, 2))
    y[:, 1] = np.repeat(y[::10, 1], 10)
    np.testing.assert_allclose(idc.posterior(idc.Data(u, y)).model.gain.ravel(), [1, 1.5], rtol=0.06)


def test_a_rare_output_weighs_by_its_own_samples():
    root = np.random.default_rng(0).normal(size=(3, 5))
    total, counts = root @ root.T, np.array([20.0, 300, 100])
    assert uneven_deviance(total, np.full(3, 7.0))[0] == pytest.approx(7 * np.linalg.slogdet(total / 7)[1])
    assert uneven_deviance(np.diag([2.0, 3, 4]), counts)[0] == pytest.approx(counts @ np.log([2, 3, 4] / counts))
    change = 1e-6 * np.add.outer(root[0, :3], root[0, :3])
    ahead, behind = (uneven_deviance(total + sign * change, counts)[0] for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(np.vdot(uneven_deviance(total, counts)[1], change), rel=1e-5)


@pytest.mark.parametrize(("lag", "doubted"), [(1.0, False), (12.0, True)])
def test_a_square_wave_that_is_too_quick_for_the_plant_is_doubted(lag, doubted):
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(2, lag, delay=1)), 1, sensor_noise=0.02)
    data = idc.Experiment(signal=np.resize(np.repeat([1.0, -1.0], 10), 400)).run(plant)
    for result in (idc.fit(data, idc.Process(1)), idc.design(data)):
        assert any("square wave" in doubt for doubt in result.doubts) == doubted


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_the_inverse_of_a_controller_is_not_taken_for_an_unstable_plant():
    """The sample is the log of a simulated heater under an MPC, at one setpoint."""
    log = idc.read_data(Path(__file__).parents[2] / "samples" / "quiet_loop.csv", "Q1", "T1", "time")
    assert np.abs(np.roots(clean(log).responses[0].denominator)).max(initial=0) < 5
