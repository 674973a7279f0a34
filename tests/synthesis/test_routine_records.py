"""`design` on logs of ordinary operation."""

from itertools import pairwise

import numpy as np
import pytest
from random_plants import true_cost
from routine_records import logged, pi_loop, routine
from scipy.signal import lfilter
from tasks import DAY, House

import idcontrol as idc
from idcontrol.inference.posterior.inference import infer
from idcontrol.inference.posterior.signals import Reading

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


@pytest.mark.parametrize("seed", range(10))
def test_a_warm_up_under_a_pi_loop_is_enough(seed):
    made = routine(np.random.default_rng(seed), "warm_up")
    best = idc.design(made.data, made.objective, made.trial)
    assert best.pairs["gain"].item() == pytest.approx(made.plant.true_model.gain.item(), rel=0.15)
    assert true_cost(best.controller(), made) < 1.5 * true_cost(idc.MPC(made.plant.true_model, made.objective), made)


@pytest.mark.parametrize("seed", range(10))
def test_a_gentle_warm_up_with_a_long_hold_is_known_to_start_at_rest(seed):
    """Without its cold start, such a record leaves the gain to be traded against drift."""
    rng = np.random.default_rng(seed)
    heater = idc.Plant(idc.TransferMatrix(idc.Transfer([50, 25], [50, 51, 1])), 1, sensor_noise=0.15)
    loop = pi_loop(rng, heater, np.full(200, 150.0), 35)
    data = logged(rng, heater, lambda k, y: min(loop(k, y), 2.0 * max(k - 2, 0)), 200, 0.25 * rng.normal(size=200))
    with pytest.warns(idc.IdcontrolWarning, match="assumed to start at rest"):
        assert idc.design(data).pairs["gain"].item() == pytest.approx(25, rel=0.1)


def test_a_pi_loop_at_one_setpoint_is_still_refused():
    rng = np.random.default_rng(0)
    plant = routine(rng, "setpoints").plant
    loop = pi_loop(rng, plant, np.zeros(800))
    with pytest.raises(idc.InsufficientData):
        idc.design(logged(rng, plant, lambda k, y: loop(k, y) * (k > 3), 800))


def lag(rng, u, load, **labels):
    y = lfilter([0, 0, 0.15], [1, -0.85], u + load) + 0.05 * rng.standard_normal(len(u))
    return idc.Data(u, y, check=False, **labels)


def said(texts, words):
    return any(words in text for text in texts)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("together", [True, False])
def test_doses_are_doubted_only_if_they_come_with_the_upsets(seed, together):
    rng, doses, upsets = np.random.default_rng(seed), np.zeros(2500), np.zeros(2500)
    times = 20 + 60 * np.arange(40) + rng.integers(25, size=40)
    doses[times] = 20.0
    upsets[times if together else rng.choice(2500, 40)] = -20 * rng.uniform(0, 0.9, 40)
    best = idc.design(lag(rng, doses, upsets), nonlinear=False)
    assert said(best.doubts, "from one move to the next") == together
    assert together or best.pairs["gain"].item() == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("sun", [1.5, 0.0])
def test_a_daily_schedule_is_doubted_only_under_a_daily_disturbance(seed, sun):
    rng, hour = np.random.default_rng(seed), np.arange(14 * 48) / 2 % 24
    load = sun * np.repeat(rng.uniform(0, 1, 14), 48) * (np.abs(hour - 12) < 4)
    found = idc.posterior(lag(rng, 1.0 * (np.abs(hour - 13) < 8), load, dt=0.5, time_unit="h"))
    assert said(found.notes, "only follow a cycle of 1 d") == bool(sun)


@pytest.mark.parametrize("kind", ["pulses", "daily_cycle"])
def test_a_log_that_misleads_a_rich_model_gets_a_plain_one_and_wide_bands(kind):
    """The search's own winner has under half of the gain from doses, and its plants hold the true one in a third."""
    ratios, held = [], 0
    for seed in range(12):
        made = routine(np.random.default_rng(seed), kind)
        found, truth = idc.posterior(made.data), made.plant.true_model.step_response(41)[40].item()
        band = found.step_band(41)
        ratios.append(found.model.step_response(41)[40].item() / truth)
        held += band.lower[40].item() <= truth <= band.upper[40].item()
    assert 0.5 < np.median(ratios) < 1.3 and held >= 7


@pytest.mark.parametrize("seed", range(10))
def test_an_input_that_follows_a_measured_disturbance_is_fitted_over_the_horizon(seed):
    """A dose answers each measured upset nearly in proportion, and the sensor filters its own noise."""
    rng, upsets = np.random.default_rng(seed), np.zeros(1500)
    upsets[20 + 50 * np.arange(29) + rng.integers(20, size=29)] = rng.uniform(10, 30, 29)
    doses = upsets * rng.uniform(0.6, 1.4, 1500)
    y = lfilter([0, 0.02], np.poly([0.9, 0.8]), upsets) - lfilter([0, 0, 0.01], np.poly([0.9, 0.9]), doses)
    y += lfilter([0.02], [1, -1.5, 0.7], rng.standard_normal(1500))
    best = idc.design(idc.Data(np.c_[doses, upsets], y, check=False), measured=[1], nonlinear=False)
    assert best.name == "Two lags, multi-step"
    assert best.model.gain.ravel() == pytest.approx([-1, 1], rel=0.2)
    assert said(best.doubts, "only follow those of the other inputs")


def saturating_log(rng):
    """A PI controller in velocity form is at its limit for over half of its ten setpoints."""
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 2, delay=2)), 1, sensor_noise=0.05)
    levels, last = np.repeat(rng.uniform(-2, 2, 10), 150), [0.0, 0.0]

    def control(k, y):
        error = levels[k] - y
        last[:] = np.clip(last[0] + 0.6 * (error - last[1]) + 0.15 * error, -0.8, 0.8), error
        return last[0]

    return logged(rng, plant, control, 1500, np.cumsum(0.02 * rng.standard_normal(1500)))


def integral_log(rng):
    """The loop of a plant that is mostly dead time has little proportional action."""
    return routine(rng, "setpoints", "overshooting").data


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("log", [saturating_log, integral_log])
def test_a_controllers_answer_in_the_same_row_is_not_taken_for_the_plant(seed, log):
    found = idc.posterior(log(np.random.default_rng(seed)))
    assert found.under_feedback and not said(found.notes, "very row")


def axis(rng, dither):
    """A mass with dry friction makes smooth moves under a PD loop with feedforward."""
    s = np.arange(1, 301) / 300
    shape = np.r_[np.zeros(100), 10 * s**3 - 15 * s**4 + 6 * s**5]
    path = np.hstack([a + (b - a) * shape for a, b in pairwise([0, *rng.uniform(0, 50, 8)])])
    position, speed, u, y = 0.0, 0.0, [], [0.0]
    for k, extra in enumerate(dither * idc.prbs(len(path) - 1, 1, 3, rng).ravel()):
        y.append(position + 0.002 * rng.standard_normal())
        u.append(20 * (path[k] - y[-1]) + 60 * (path[k + 1] - path[k] - y[-1] + y[-2]) + extra)
        change = 0.004 * (u[-1] - 0.3 * np.tanh(speed / 0.001)) - 0.004 * speed
        position, speed = position + speed + change / 2, speed + change
    return idc.Data(u, y[1:], check=False)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("dither", [0.0, 2.0])
def test_a_loop_that_is_as_fast_as_the_one_that_ran_needs_a_test_signal(seed, dither):
    data = axis(np.random.default_rng(seed), dither)
    try:
        best = idc.design(data, idc.Objective(30, move_weight=1e-3), nonlinear=False)
    except idc.InsufficientData:
        assert not dither
    else:
        assert said(best.doubts, "only answered the outputs") != bool(dither)


def test_an_output_that_is_an_exact_function_of_the_others_does_not_stall_the_search():
    """The log of a PID loop holds the setpoint, the measurement and the command."""
    rng, dt, rows = np.random.default_rng(0), 0.02, []
    angle = rate = thrust = integral = before = 0.0
    for setpoint in np.repeat(rng.uniform(20, 60, 10), 200):
        y = round(angle + 0.05 * rng.normal(), 2)
        integral += 0.6 * dt * (setpoint - y)
        command, before = 0.4 * (setpoint - y) + integral - 0.1 * (y - before) / dt, y
        rows.append((setpoint, y, command))
        thrust += 0.3 * (command + 0.5 * rng.normal() - thrust)
        rate += dt * (25 * thrust - 12 * angle - 2 * rate)
        angle += dt * rate
    log = np.array(rows)
    gains = idc.posterior(idc.Data(log[:, 0], log[:, 1:], dt)).model.gain.ravel()
    assert gains == pytest.approx([1, 12 / 25], rel=0.02)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("play", [0.2, 0.0])
def test_a_valve_with_play_is_named_and_not_taken_for_the_plant(seed, play):
    rng = np.random.default_rng(seed)
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer([1], [24, 11, 1], 2)), 1, sensor_noise=0.03)
    loop = pi_loop(rng, plant, np.repeat([0, 1, -0.5, 0.4, -1, 0.2, 1.2, -0.3], 150))
    found = idc.posterior(logged(rng, plant, loop, 1200, stiction=play, lag=play))
    assert said(found.notes, "a reversal of 'u1'") == bool(play)
    assert found.model.step_response(60) == pytest.approx(plant.true_model.step_response(60), abs=0.08)


def test_a_faint_pair_of_a_plain_model_does_not_end_in_any_gain():
    """Unbounded, the plain fit lets the living room's heating raise the bedroom by 99 K a kW, for about 1."""
    data = House(np.random.default_rng([77, 3]), weekends=False).record()[0]
    found = infer(data, Reading(["outdoor"], periods=[DAY]))
    assert np.abs(found.model.gain[1, 0]) < 20


def test_a_slow_loop_leaves_the_dead_time_open():
    """First-order models without a dead time fit such a log best. From them alone, five plants would start late."""
    load, late = idc.Disturbance("u1", 0.05), []
    plant = idc.Plant(
        idc.TransferMatrix(idc.Transfer.lags(1.5, 9, 4, delay=7)), 1, disturbances=[load], sensor_noise=0.06
    )
    for seed in range(10):
        goal, errors = np.convolve(np.repeat([0, 2, -1, 1, -2], 300), np.ones(50) / 50), np.zeros(1500)

        def integral_control(k, y, goal=goal, errors=errors):
            errors[k] = goal[k] - y
            return 0.006 * errors.sum()

        found = idc.posterior(logged(np.random.default_rng(seed), plant, integral_control, 1500))
        late.append(sum(abs(sample.step_response(6)[5].item()) < 0.03 for sample in found.plants))
    assert np.median(late) >= 8
