"""Step tests from rest, the robust loss, and doubts where a fit would otherwise be wrong without a word."""

import warnings

import numpy as np
import pytest
from plants import A2, B2, C2, armax_record, binary
from random_plants import single, spoiled, step_test
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.inference.cleaning.records import clean

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")

TIME = np.arange(800.0)
RISE = 35 * (1 - (140 * np.exp(-TIME / 140) - 20 * np.exp(-TIME / 20)) / 120)


def heater_step(before):
    y = 21 + np.append(np.zeros(before), RISE) + 0.08 * np.random.default_rng(before).normal(size=800 + before)
    return idc.Data(np.append(np.zeros(before), np.full(800, 50.0)), np.round(y / 0.32) * 0.32)


@pytest.mark.parametrize("before", [1, 3, 10])
@pytest.mark.parametrize("structure", [idc.Process(2), idc.OE(2, 2), idc.ARMAX(2, 2, 2), idc.StateSpace(2)], ids=repr)
def test_a_step_near_the_start_is_not_swallowed(before, structure):
    with pytest.warns(idc.IdcontrolWarning, match="assumed to start at rest"):
        fit = idc.fit(heater_step(before), structure)
    assert fit.model.gain[0, 0] == pytest.approx(0.7, rel=0.02) and "at rest" in repr(fit)
    assert (fit.model.u_op[0], fit.model.y_op[0]) == (0, pytest.approx(21, abs=0.3))
    assert not any("excitation" in doubt for doubt in fit.doubts)


def test_a_step_in_the_first_row_needs_the_earlier_input():
    with pytest.raises(idc.DataError, match=r"first row.*operating_point="):
        idc.fit(heater_step(0), idc.Process(2))
    fit = idc.fit(heater_step(0), idc.Process(2), operating_point=(0, 21), at_rest=True)
    assert [fit.parameters[name] for name in ("gain", "lag1", "lag2")] == pytest.approx([0.7, 20, 140], rel=0.05)
    assert not fit.assumptions
    assert idc.select(heater_step(0), operating_point=(0, 21)).best.model.gain[0, 0] == pytest.approx(0.7, rel=0.01)


def test_a_start_in_motion_is_not_taken_for_rest():
    u = np.repeat([0.0, 1, 0.3], [10, 60, 200])
    data = idc.Data(u, lfilter([0, 0.1], [1, -0.95], u) + 0.003 * np.random.default_rng(0).normal(size=270))[25:]
    free, forced = idc.fit(data, idc.Process(1, "white")), idc.fit(data, idc.Process(1, "white"), at_rest=True)
    assert not free.assumptions and free.parameters["gain"] == pytest.approx(2, rel=0.02)
    assert forced.loss > free.loss + 100
    assert not idc.fit(heater_step(5), idc.Process(2), at_rest=False).assumptions


@pytest.mark.slow
def test_random_step_tests_give_their_gains():
    cases = [step_test(np.random.default_rng([3, seed])) for seed in range(25)]
    for data, gain in cases:
        assert idc.fit(data, idc.Process(2), check=False).parameters["gain"] == pytest.approx(gain, rel=0.05)
    for data, gain in cases[:6]:
        assert idc.select(data).best.model.gain[0, 0] == pytest.approx(gain, rel=0.05)


@pytest.mark.parametrize("criterion", [idc.OneStep(loss="robust"), idc.MultiStep(10, loss="robust")], ids=repr)
@pytest.mark.parametrize("kind", ["spikes", "shocks"])
@pytest.mark.slow
def test_the_robust_loss_ignores_outliers_and_its_intervals_cover(criterion, kind):
    truth, covered, errors = np.array([*A2[1:], *B2[1:], *C2[1:]]), [], []
    for seed in range(50):
        rng, data = np.random.default_rng([seed, 1]), armax_record(seed)
        bad = (rng.random(1000) < 0.03) * rng.choice([-1, 1], 1000) * rng.uniform(3, 30, 1000)
        spoilt = data.replace(y=data.y[:, 0] + (bad if kind == "spikes" else lfilter(C2, A2, bad)))
        fit = idc.fit(spoilt, idc.ARMAX(2, 2, 2), criterion, check=False)
        errors.append(list(fit.parameters.values()) - truth)
        covered.append(np.abs(errors[-1]) < 1.96 * np.array(list(fit.std_errors.values())))
    clean = np.array(list(idc.fit(data, idc.ARMAX(2, 2, 2), idc.MultiStep(10)).std_errors.values()))
    assert 0.9 <= np.mean(covered) <= 0.99 and (np.sqrt(np.mean(np.square(errors), axis=0)) < 1.5 * clean).all()


@pytest.mark.slow
def test_a_disturbed_start_buys_no_false_dead_time():
    rng = np.random.default_rng(3)
    u = np.repeat(rng.choice([-1.0, 0, 1], 31), 97)[:3000]
    y = lfilter([0, 0, 0.03], [1, -0.9], u) + np.cumsum(0.01 * rng.normal(size=3000))
    data = idc.Data(u, y + lfilter([0, 0.2], [1, -0.9], np.append(binary(rng, 496, 31), np.zeros(2504))))
    plain = idc.fit(data, idc.Process(1))
    assert plain.parameters["delay"] < 2 and plain.parameters["gain"] == pytest.approx(0.3, abs=0.04)
    alike = idc.fit(data, idc.Process(1), idc.OneStep(loss="ml"))
    assert alike.parameters["delay"] < 2 and any("those rows decide the fit" in doubt for doubt in alike.doubts)
    assert idc.select(data).best.model.step_response(60)[-1].item() == pytest.approx(0.3, abs=0.04)
    assert idc.fit(data.exclude(0, 560), idc.Process(1)).parameters["gain"] == pytest.approx(0.3, abs=0.04)
    chosen = idc.select(data, [idc.ARX(1, 1, delay, integrated=True) for delay in (2, 550)], keep_all=True).best
    assert chosen.structure.delay == 2


def record_with_a_noisy_stretch(seed):
    rng, size = np.random.default_rng([seed, 5]), np.where(np.abs(np.arange(1000) - 400) < 100, 15.0, 1.0)
    u = binary(rng, 1000, 4)
    return idc.Data(
        u, lfilter([0, 1], [1, -0.8], u) + lfilter([1], [1, -0.8], 0.1 * size * rng.normal(size=1000))
    ), size


def test_a_noisy_stretch_counts_as_in_weighted_least_squares():
    errors, covered = [], []
    for seed in range(40):
        data, size = record_with_a_noisy_stretch(seed)
        u, y, fit = data.u[:, 0], data.y[:, 0], idc.fit(data, idc.ARX(1, 1), check=False)
        regressors = np.column_stack([-y[:-1], u[:-1], np.ones(999)]) / size[1:, None]
        weighted = np.linalg.lstsq(regressors, y[1:] / size[1:])[0][:2]
        found = np.array([list(fit.parameters.values()), weighted])
        errors.append(found - [-0.8, 1])
        covered.append(np.abs(errors[-1][0]) < 1.96 * np.array(list(fit.std_errors.values())))
    ours, with_known_sizes = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (ours < 1.25 * with_known_sizes).all() and 0.88 <= np.mean(covered) < 1
    assert fit.model.covariance.item() == pytest.approx(0.01, rel=0.15) and "count less" in " ".join(fit.doubts)
    assert fit.loss == pytest.approx(np.sum(np.log(2 * np.pi * np.e * (0.1 * size) ** 2)) / 2, abs=250)
    plain = idc.fit(data, idc.ARX(1, 1), check=False, regularise=False)
    assert plain.model.covariance.item() == pytest.approx(np.mean((0.1 * size) ** 2), rel=0.3)


def test_select_sets_a_noisy_stretch_aside_with_the_level_that_it_leaves():
    data, size = record_with_a_noisy_stretch(0)
    chosen = idc.select(data.replace(y=data.y[:, 0] + 8 * (np.arange(1000) > 400)), [idc.ARX(1, 1)])
    (fault,) = chosen.faults[0]
    assert fault.kind == "noisy" and set(np.flatnonzero(size > 1)) <= set(fault.rows) and len(fault.rows) < 320
    assert list(chosen.best.parameters.values()) == pytest.approx([-0.8, 1], abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_noisy_stretches_that_leave_the_level_alone_change_no_other_row(seed):
    rng = np.random.default_rng(seed)
    u, size = binary(rng, 4000, 8), np.where(np.arange(4000) % 800 // 100 == 5, 0.6, 0.05)
    data = idc.Data(u, lfilter([0, 1], [1, -0.8], u) + size * rng.normal(size=4000))
    chosen = idc.select(data, [idc.OE(1, 1)])
    (kept,) = chosen.best.records
    assert "noisy" in [fault.kind for fault in chosen.faults[0]] and np.nanmax(np.abs(kept.y - data.y)) == 0


def test_most_rows_keep_their_level_across_a_noisy_stretch():
    data, _ = record_with_a_noisy_stretch(0)
    model = idc.select(data.replace(y=data.y[:, 0] + 8 * (np.arange(1000) > 400)), [idc.ARX(1, 1)]).best.model
    assert model.y_op - model.gain @ model.u_op == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize("seed", range(6))
def test_the_response_to_an_unknown_input_does_not_hide_its_spikes(seed):
    rng, spikes = np.random.default_rng(seed), [130, 452, 828, 944]
    u = binary(rng, 1000, 8)
    u[300:321] = [1] + [-1] * 20  # the last good value is wrong for the whole stretch
    y = lfilter([0, 0, 0, 0, 0.1], [1, -1.5, 0.5625], u) + 0.03 * rng.normal(size=1000)
    u[spikes] += [18, 7, -14, 10]
    u[301:321] = -9999
    faults = idc.select(idc.Data(u, y, check=False), [idc.OE(1, 2, 4)]).faults[0]
    assert [fault.rows.tolist() for fault in faults if (fault.kind, fault.signal) == ("spike", "u1")] == [spikes]


def test_the_misfit_of_the_only_moves_is_no_noisy_stretch():
    rng = np.random.default_rng(0)
    u = np.concatenate([np.zeros(400), binary(rng, 200, 10), np.zeros(400)])
    data = idc.Data(u, lfilter([0, 0.1], [1, -1.4, 0.5], u) + 0.002 * rng.normal(size=1000))
    assert not any("count less" in doubt for doubt in idc.fit(data, idc.OE(1, 1), at_rest=False).doubts)


@pytest.mark.parametrize("noise", [0, 0.002, 0.05])
def test_a_measured_sine_is_one_sine(noise):
    rng, u = np.random.default_rng(0), np.sin(2 * np.pi * np.arange(3000) / 200)
    data = idc.Data(u + noise * rng.normal(size=3000), lfilter([0, 1], [1, -0.5], u) + 0.001 * rng.normal(size=3000))
    assert idc.excitation_order(data) == 2
    assert any("order 2 only" in doubt for doubt in idc.fit(data, idc.ARX(3, 3)).doubts)
    assert idc.excitation_order(data.replace(u=lfilter([1], [1, -0.99], rng.normal(size=3000)))) == 50


def test_doubts_of_the_predictor_of_instability_and_of_a_poor_simulation():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        on_the_circle = idc.fit(armax_record(c=[1, -1]), idc.ARMAX(2, 2, 1), regularise=False)
        assert any("unit circle" in doubt for doubt in on_the_circle.doubts)
        plant = idc.Plant(idc.InnovationModel(1.3, 0.5, 1, 0, 0.9, 0.02, 1.0))
        unstable = idc.fit(idc.Experiment(1500, hold=4, feedback=1.6).run(plant), idc.ARMAX(1, 1, 1))
        assert any("The model is unstable" in doubt for doubt in unstable.doubts)
        assert "diverges" in repr(unstable.fit_percent(steps=None)) and "e+" not in str(unstable.fit_by_horizon())
        wrong = idc.fit(armax_record(hold=30), idc.ARX(1, 1, fixed={"a1": -0.98, "b1": 1.0}))
        assert any("worse than its mean" in doubt for doubt in wrong.doubts)


def test_the_estimates_without_a_model_agree_with_the_plant():
    data = armax_record(samples=8000, noise=0.1, hold=1)
    frequencies, response, coherence = idc.estimate_frequency_response(data, lags=150)
    q = np.exp(-1j * frequencies)
    low = frequencies < 1.5
    assert response[low, 0, 0] == pytest.approx((np.polyval(B2[::-1], q) / np.polyval(A2[::-1], q))[low], rel=0.06)
    assert coherence[low].min() > 0.9
    unrelated = data.replace(u=np.random.default_rng(1).normal(size=8000))
    assert idc.estimate_frequency_response(unrelated, lags=150).coherence.max() < 0.1
    values = idc.hankel_singular_values(data)
    assert values[1] > 0.3 and values[2] < 0.02


@pytest.mark.parametrize(("samples", "said"), [(1000, "Only the stored values"), (200, "The values were kept")])
def test_a_dead_band_is_set_aside_only_where_enough_values_were_stored(samples, said):
    rng = np.random.default_rng(0)
    found = clean(spoiled(single(rng, samples=samples).data, "dead band", rng))
    assert any(said in finding for finding in found.findings)
    assert found.training.complete == (samples == 200)


@pytest.mark.slow
def test_select_has_the_signs_of_a_historian_export_or_doubts_them(records):
    inputs, outputs = ["FIC-2001", "FIC-2002", "FIC-2004", "TIC-2003", "FI-2005"], ["AI-2020", "AI-2021", "AI-2022"]
    data, lags = idc.read_data(records / "fractionator_historian.csv", inputs, outputs, time=0), 120
    # The reference is a FIR fit to the increments of the rows between the sentinel run and the spike in the feed.
    du, dy = (np.diff(signal[1150:3800], axis=0) for signal in (data.u, data.y))
    past = np.hstack([du[lags - lag : len(du) - lag] for lag in range(lags)])
    steps = np.linalg.lstsq(past, dy[lags:])[0].reshape(lags, 5, 3).cumsum(axis=0).transpose(0, 2, 1)
    model = (best := idc.select(data).best).model
    assert (np.sign(model.step_response(lags)[-1]) == np.sign(steps[-1])).all()
    # AI-2022 drifts, and models within a few units of BIC differ in the final signs of its weak pairs.
    turned = np.argwhere(np.sign(model.step_response(3000)[-1]) != np.sign(steps[-1])).tolist()
    said = " ".join(best.doubts)
    doubted = [[i, j] for i in range(3) for j in range(5) if f"{outputs[i]!r} to {inputs[j]!r} turns round" in said]
    assert turned == doubted and [i for i, _ in turned] in ([], [2])
    half_way = [np.argmax(rise / rise[-1] > 0.5, axis=0) for rise in (model.step_response(lags), steps)]
    assert np.median(np.abs(half_way[0] - half_way[1])) <= 5
