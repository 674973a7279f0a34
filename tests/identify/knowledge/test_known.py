"""`known=` of `fit`, `select`, `posterior` and `design`."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, signal, stats

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
LAGS, Known = idc.Transfer.lags, idc.Known
STRUCTURES = [
    idc.Process(2),
    idc.StateSpace(3),
    idc.StateSpace(2, integrated=True),
    idc.ARX(4, 4),
    idc.ARMAX(2, 3, 2, integrated=True),
    idc.BJ(3, 1, 1, 2),
]


@cache
def single(dt=1.0, noise=0.2):
    plant = idc.Plant(idc.TransferMatrix(LAGS(2, 8 * dt, delay=2 * dt)), dt, sensor_noise=noise)
    return idc.Experiment(300, hold=6).run(plant)


@cache
def column():
    system = idc.TransferMatrix([[LAGS(2, 9, delay=2), LAGS(-1, 6, delay=4)], [None, LAGS(1.5, 5, delay=1)]])
    names = {"input_names": ["reflux", "steam"], "output_names": ["top", "bottom"]}
    plant = idc.Plant(system, 1.0, sensor_noise=0.3, disturbances=[idc.Disturbance("top", 0.08)], **names)
    return idc.Experiment(250, hold=6).run(plant)


def time_to_63(model, i=0, j=0):
    left = 1 - model.step_response(300)[:, i, j] / model.gain[i, j]
    k = np.argmax(left < 1 / np.e)
    return model.dt * np.interp(1.0, -np.log(left[k - 1 : k + 1]), [k - 1, k])


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_every_family_holds_a_gain_a_time_constant_and_a_dead_time(structure):
    model = idc.fit(single(0.5), structure, known=[Known("y1", "u1", 2.1, 4.2, 1.0)]).model
    assert model.gain.item() == pytest.approx(2.1, rel=1e-6) and time_to_63(model) == pytest.approx(5.2, rel=1e-5)
    assert not model.step_response(3).any() and model.step_response(4)[3].any()


@pytest.mark.parametrize(
    "criterion", [idc.MultiStep(10), idc.Simulation(), idc.ClosedLoop(idc.Objective(12))], ids=repr
)
def test_every_criterion_keeps_a_range(criterion):
    gain = idc.fit(single(), idc.ARMAX(1, 1, 1, 3), criterion, known=[Known(0, 0, gain=(2.2, 2.3))]).model.gain.item()
    assert 2.2 - 1e-6 < gain < 2.3 + 1e-6


def test_the_fit_is_the_least_squares_one_that_has_the_gain():
    data, point = single(), (0, 0)
    fit = idc.fit(data, idc.OE(1, 1, 3), known=[Known(0, 0, gain=1.8)], operating_point=point, at_rest=True)

    def errors(pole):
        return data.y[:, 0] - signal.lfilter([0, 0, 0, 1.8 * (1 - pole[0])], [1, -pole[0]], data.u[:, 0])

    best = optimize.least_squares(errors, [0.8])
    assert -fit.parameters["f1"] == pytest.approx(best.x[0], abs=3e-4)
    band = fit.step_band(200)
    assert np.ptp([band.lower[-1], band.upper[-1]]) < 1e-4 < np.ptp([band.lower[8], band.upper[8]])


def test_a_range_that_holds_the_estimate_changes_nothing():
    plain, bound = (idc.fit(single(), idc.StateSpace(3), known=k) for k in (None, [Known(0, 0, gain=(1, 3), sign=1)]))
    assert bound.model.gain == pytest.approx(plain.model.gain, rel=1e-4) and not bound.doubts


@pytest.mark.parametrize("structure", [idc.Process(1), idc.StateSpace(2), idc.ARMAX(2, 2, 2)], ids=repr)
def test_a_pair_that_integrates_ramps_at_its_slope(structure):
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer(0.05, [6, 1, 0])), 2.0, sensor_noise=0.1)
    data = idc.Experiment(300, hold=5).run(plant)
    model = idc.fit(data, structure, known=[Known(0, 0, gain=0.05, integrates=True)]).model
    assert np.isinf(model.gain.item()) and np.diff(model.step_response(500)[-2:, 0, 0]) == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize(
    "way", [lambda *a, **k: idc.fit(*a, idc.Process(1), **k), lambda *a, **k: idc.select(*a, **k).best]
)
def test_a_statement_that_the_record_contradicts_is_obeyed_and_named(way):
    known = [Known("top", "reflux", gain=(1.5, 2.5)), Known("bottom", "steam", gain=(None, 1))]
    fit = way(column(), known=known)
    (doubt,) = (text for text in fit.doubts if "contradicts" in text)
    assert fit.model.gain[1, 1] == pytest.approx(1) and "'bottom' to 'steam'" in doubt and "reflux" not in doubt
    assert float(doubt.split("one of ")[1].split(". ")[0]) == pytest.approx(1.5, abs=0.15)


def test_a_wrong_sign_leaves_no_response_and_a_doubt():
    fit = idc.fit(single(), idc.OE(1, 1, 3), known=[Known(0, 0, sign=-1)])
    assert fit.model.gain.item() == pytest.approx(0, abs=1e-8) and any("contradicts" in text for text in fit.doubts)


def test_every_plausible_plant_obeys():
    known = [
        Known("top", "reflux", gain=2, time_constant=(8, 10)),
        Known("top", "steam", gain=(-1.1, -0.9), dead_time=4),
        Known("bottom", "reflux", gain=0),
    ]
    found = idc.posterior(column(), known=known)
    gains, steps = (np.array([of(p) for p in found.plants]) for of in (lambda p: p.gain, lambda p: p.step_response(50)))
    assert gains[:, 0, 0] == pytest.approx(2, rel=1e-6) and not steps[..., 1, 0].any() and not steps[:, :5, 0, 1].any()
    assert -1.1 - 1e-6 < gains[:, 0, 1].min() < gains[:, 0, 1].max() - 0.1 < -1 + 1e-6
    assert found.pairs["verdict"].tolist() == ["clear", "clear", "absent", "clear"] and not found.notes
    assert found.pairs["dead_time"][1] == 4 and 8 - 1e-6 <= found.pairs["time_constant"][0] <= 10 + 1e-6


def test_a_range_that_the_record_cannot_narrow_is_filled_evenly():
    plant = idc.Plant(idc.TransferMatrix([[LAGS(2, 10), LAGS(1, 10)]]), 1.0, sensor_noise=0.2)
    data = idc.Experiment(300, hold=8, amplitude=[1, 0.01]).run(plant)
    found = idc.posterior(data, known=[Known(0, 1, gain=(0.9, 1.1), time_constant=10, dead_time=0)])
    assert stats.kstest([p.gain[0, 1] for p in found.plants], stats.uniform(0.9, 0.2).cdf).pvalue > 0.05


def test_a_gain_that_a_candidate_fixes_is_used():
    plant = idc.Plant(idc.TransferMatrix([[LAGS(2, 10, delay=2), LAGS(1, 10)]]), dt=1, sensor_noise=0.1)
    data = idc.Experiment(300, hold=8, amplitude=[1, 0.005]).run(plant, seed=2)
    mine = idc.Process(1, "integrator", fixed={"gain[0,1]": 1, "lag1[0,1]": 10, "delay[0,1]": 0})
    best = idc.design(data, idc.Objective(30, 5), candidates=[idc.Candidate("mine", mine)])
    assert best.model.gain[0, 1] == pytest.approx(1) and not best.held


def test_a_structure_that_cannot_hold_a_statement_says_so():
    with pytest.raises(idc.FitError, match="cannot hold what is known of the response of 'top' to 'steam'"):
        idc.fit(column(), idc.StateSpace(3), known=[Known("top", "steam", dead_time=4)])
    fit = idc.fit(column(), idc.StateSpace(3), known=[Known("bottom", "reflux", gain=0)])
    assert fit.model.gain[1, 0] == pytest.approx(0, abs=1e-7) and "but a transient" in fit.assumptions[0]


@pytest.mark.parametrize(
    ("known", "words"),
    [
        (lambda: [Known("top", "stean", sign=1)], "Did you mean 'steam'"),
        (lambda: [Known("top", "steam", gain=(2, 1))], "lower one first"),
        (lambda: [Known("top", "steam", gain=np.nan)], "finite number"),
        (lambda: [Known("top", "steam", gain=(1, 2), sign=-1)], "exclude each other"),
        (lambda: [Known("top", "steam", sign=1), Known("top", "steam", sign=-1)], "exclude each other"),
        (lambda: [Known("top", "steam", dead_time=-1)], "at least 0"),
        (lambda: [Known("top", "steam", integrates=True, time_constant=3)], "no time constant"),
        (lambda: [Known("top", "steam")], "states nothing"),
        (lambda: {"top": 1}, "must be a list"),
    ],
)
def test_an_impossible_statement_is_refused(known, words):
    with pytest.raises(idc.ArgumentError, match=words):
        idc.fit(column(), idc.Process(1), known=known())


def test_a_later_test_of_another_input_at_another_sample_time_joins_the_first():
    first, second = (
        idc.Experiment(samples, hold=hold).run(idc.Plant(idc.TransferMatrix(element), dt, sensor_noise=0.05))
        for element, dt, samples, hold in ((LAGS(2, 9), 1.0, 300, 8), (LAGS(-1, 6), 0.25, 1200, 32))
    )
    records = [
        r.replace(input_names=[name], output_names=["top"]) for r, name in ((first, "reflux"), (second, "steam"))
    ]
    with pytest.warns(idc.IdcontrolWarning) as said:
        model = idc.select(records).best.model
    assert model.input_names == ("reflux", "steam") and model.gain == pytest.approx(np.array([[2, -1]]), rel=0.03)
    assert all(any(words in str(item.message) for item in said) for words in ("resampled", "lacks the input 'steam'"))
