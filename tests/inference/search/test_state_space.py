"""The moves of the search over state-space models, each on a plant that needs it."""

import numpy as np
import pytest
from scipy import signal

import idcontrol as idc
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.structures.state_space import StateSpaceParametrization
from idcontrol.inference.search.fitted import quick_fit
from idcontrol.inference.search.state_space import state_space_fits
from idcontrol.inference.search.state_space_starts import later_lags, start_from, strongest_mode, truncated_deviances

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
RESONANCE = [1, -1.6, 0.8]


def training(response, seed=0, samples=1200, noise=0.02):
    rng = np.random.default_rng(seed)
    u = idc.prbs(samples, hold=2, seed=seed).ravel()
    return TrainingSet(idc.Data(u, response(u) + noise * rng.standard_normal(samples)))


def delayed(u):
    return signal.lfilter([0] * 5 + [0.2, 0.1], RESONANCE, u)


@pytest.mark.parametrize("seed", range(3))
def test_states_that_stand_for_a_dead_time_give_way_to_it(seed):
    records = training(delayed, seed)
    assert later_lags(quick_fit(records, idc.StateSpace(6))).tolist() == [5]
    assert later_lags(quick_fit(records, idc.StateSpace(2, delay=5))) is None
    best = min(state_space_fits(records, [np.array([1])], []), key=lambda fitted: fitted.fit.bic)
    assert (best.fit.structure.order, best.fit.structure.delay) == (2, 5)


def test_truncation_costs_nothing_down_to_the_true_order():
    rises = truncated_deviances(
        quick_fit(training(lambda u: signal.lfilter([0, 0.2], RESONANCE, u)), idc.StateSpace(6))
    )
    assert rises[0] > 1000 and rises[1] < 40 and rises[-1] == 0


@pytest.mark.parametrize("angle", [0.15, 0.9, 2.2])
def test_a_grown_model_finds_a_faint_sharp_resonance(angle):
    ringing = np.poly(0.99 * np.exp([1j * angle, -1j * angle])).real
    records = training(
        lambda u: signal.lfilter([0, 0.3], [1, -0.7], u) + signal.lfilter([0, 0.004 * angle], ringing, u)
    )
    structure = idc.StateSpace(3)
    form = StateSpaceParametrization(structure, records, *start_from(quick_fit(records, idc.StateSpace(1)), structure))
    poles = quick_fit(records, structure, starts=[(form, form.start)]).fit.model.poles
    assert np.abs(poles - 0.99 * np.exp(1j * angle)).min() < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_integrator_is_not_taken_for_a_drift(seed):
    rng, time = np.random.default_rng(seed), np.arange(900)[:, None]
    u = np.sin(time * np.exp(rng.uniform(np.log(0.015), np.log(1.5), 25)) + rng.uniform(0, 7, 25)).sum(axis=1) / 4
    y = signal.lfilter([0, 0.1, 0.2], [1, -0.7], u) - signal.lfilter([0, 0.0013], [1, -1], u)
    steps = idc.select(idc.Data(u, y + 0.01 * rng.standard_normal(900))).best.model.step_response(301)[:, 0, 0]
    assert steps[300] == pytest.approx(1 - 0.39, abs=0.08)


def test_a_faint_resonance_explains_about_what_a_fit_of_it_gains():
    ringing = np.poly(0.95 * np.exp([0.9j, -0.9j])).real
    records = training(lambda u: signal.lfilter([0, 0.3], [1, -0.7], u) + signal.lfilter([0, 0.0015], ringing, u))
    small, large = quick_fit(records, idc.StateSpace(1)), idc.StateSpace(3)
    form = StateSpaceParametrization(large, records, *start_from(small, large))
    gained = 2 * (small.fit.loss - quick_fit(records, large, starts=[(form, form.start)]).fit.loss)
    assert gained > 40 and 0.5 < strongest_mode(small, True).gain / gained < 1.1


def test_no_resonance_is_fitted_where_the_innovations_show_none():
    records = training(lambda u: signal.lfilter([0, 0.3], [1, -0.7], u))
    assert max(fitted.fit.structure.order for fitted in state_space_fits(records, [np.array([1])], [])) == 2


def test_a_fit_that_cannot_catch_up_ends_early():
    records = training(lambda u: signal.lfilter([0, 0.3], [1, -0.7], u))
    rival = quick_fit(records, idc.StateSpace(1))
    full, short = (quick_fit(records, idc.StateSpace(5), incumbent=r).fit for r in (None, rival))
    assert short.iterations < full.iterations and full.bic > rival.fit.bic
