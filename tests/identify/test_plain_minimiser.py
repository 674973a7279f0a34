"""Each criterion against scipy minimising a naive statement of it, for a model that is too simple."""

import numpy as np
import pytest
from plants import armax_record, binary
from scipy import optimize
from scipy.signal import lfilter

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")

RNG = np.random.default_rng(0)
U = np.append(np.zeros(10), binary(RNG, 390, 6))
Y = lfilter([0, 0.05, 0.04], [1, -1.4, 0.48], U) + lfilter([1], [1, -0.6], 0.1 * RNG.normal(size=400))
KNOWN_START = {"operating_point": (0, 0), "at_rest": True}


def errors(values, steps):
    """Of y(k+1) = -a y + b u + c e + e(k+1): run the predictor, then the model alone from each of its states."""
    a, b, c = values
    state = lfilter([0, b], [1, c], U) + lfilter([0, c - a], [1, c], Y)
    for _ in range(steps - 1):
        state = np.append(0, (-a * state + b * U)[:-1])
    return Y - state


NAIVE = {
    idc.OneStep(): lambda x: np.sum(errors(x, 1) ** 2) / 2,
    idc.KStep(4): lambda x: np.sum(errors(x, 4) ** 2) / 2,
    idc.MultiStep(8): lambda x: sum(np.sum(errors(x, j) ** 2) for j in range(1, 9)) / 2,
    idc.MultiStep(3, (1, 0, 5)): lambda x: (np.sum(errors(x, 1) ** 2) + 5 * np.sum(errors(x, 3) ** 2)) / 2,
    idc.Simulation(): lambda x: np.sum((Y - lfilter([0, x[1]], [1, x[0]], U)) ** 2) / 2,
}


@pytest.mark.parametrize("criterion", NAIVE, ids=repr)
def test_the_plain_minimum_is_that_of_the_naive_criterion_and_of_no_other(criterion):
    fit = idc.fit(idc.Data(U, Y), idc.ARMAX(1, 1, 1), criterion, regularise=False, **KNOWN_START)
    ours, options = list(fit.parameters.values()), {"xatol": 1e-7, "fatol": 1e-10}
    assert fit.loss == pytest.approx(NAIVE[criterion](ours)) and not fit.regularisation
    for other, naive in NAIVE.items():
        best = optimize.minimize(
            naive, [-0.8, 0.2, 0], method="Nelder-Mead", bounds=[(-0.99, 0.99)] * 3, options=options
        )
        assert (naive(ours) < best.fun * (1 + 1e-5)) == (other is criterion)


def test_a_fit_names_its_regularisation():
    regularised, plain = (
        idc.fit(armax_record(), idc.ARMAX(2, 2, 2), idc.MultiStep(20), regularise=flag) for flag in (True, False)
    )
    assert "initial state of the one-step fit" in regularised.regularisation and "Regularised by" in repr(regularised)
    assert plain.loss < regularised.loss and not plain.regularisation


def test_a_given_start_decides_between_two_minima():
    time = np.arange(600)
    u = np.sin(0.5 * time) + np.sin(2.2 * time)
    data = idc.Data(u, lfilter([0, 1], [1, -1.58, 0.81], u) / 5 + lfilter([0, 1], [1, 1.06, 0.81], u) / 4)
    poles = [idc.fit(data, idc.OE(1, 1), start={"f1": f1}).parameters["f1"] for f1 in (-0.8, 0.8)]
    assert poles[0] < 0 < poles[1] or poles[0] != pytest.approx(poles[1], abs=0.1)
    with pytest.raises(idc.ArgumentError, match="start names 'f2'"):
        idc.fit(data, idc.OE(1, 1), start={"f2": 0})


@pytest.mark.parametrize(
    ("structure", "criterion"),
    [
        (idc.StateSpace(4), None),
        (idc.StateSpace(4, integrated=True), idc.MultiStep(5)),
        (idc.WithLoads(idc.ByOutput([idc.StateSpace(2), idc.StateSpace(2)])), None),
    ],
)
def test_a_state_space_fit_is_a_start_on_another_record(structure, criterion):
    lag = idc.Transfer.lags
    system = idc.TransferMatrix([[lag(1, 2), lag(0.5, 12)], [lag(0.4, 20), lag(2, 5)]])
    plant = idc.Plant(system, 1.0, disturbances=[idc.Disturbance("u1", 0.003)], sensor_noise=0.02)
    earlier = idc.fit(idc.Experiment(800).run(plant, 0), structure, criterion, check=False)
    found = idc.fit(idc.Experiment(800, amplitude=2).run(plant, 1), structure, criterion, start=earlier, check=False)
    assert list(found.parameters) == list(earlier.parameters)
    assert found.model.step_response(20) == pytest.approx(plant.true_model.step_response(20), abs=0.03)


def test_a_prior_on_the_noise_does_not_make_it_part_of_a_simulation():
    criterion = idc.Simulation(loss="map", prior={"c1": (-0.5, 0.5)})
    assert idc.fit(armax_record(samples=4000), idc.ARMAX(2, 2, 2), criterion).parameters["c1"] == pytest.approx(
        -1, abs=0.07
    )


def test_matched_models_an_output_without_weight_and_doubts_feedback():
    second = lfilter([0, 30], [1, -0.7], U) + RNG.normal(size=400)
    fit = idc.fit(
        idc.Data(U, np.column_stack([Y, second])),
        idc.StateSpace(2),
        idc.matched(idc.Objective(10, output_weight=[1, 0])),
    )
    assert fit.fit_percent(steps=10).by_output[1] > 90 and not any("feedback" in doubt for doubt in fit.doubts)
    plant = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 5)), 1.0, sensor_noise=0.2)
    looped = idc.Experiment(800, hold=8, feedback=1.5).run(plant)
    doubts = [idc.fit(looped, idc.ARMAX(1, 1, 1), criterion).doubts for criterion in (idc.MultiStep(10), None)]
    assert [any("under feedback" in doubt for doubt in found) for found in doubts] == [True, False]


def test_the_cap_on_forgetting_warns_and_can_be_lifted():
    u = binary(np.random.default_rng(1), 1000, 3) * np.repeat([1, 0.005], 500)
    data = idc.Data(u, lfilter([0, 0.5], [1, -0.5], u * np.repeat([1, 2], [600, 400])), check=False)
    with pytest.warns(idc.IdcontrolWarning, match="max_wind_up"):
        (capped := idc.Recursive(idc.ARX(1, 1), forgetting=0.95)).run(data)
    (free := idc.Recursive(idc.ARX(1, 1), forgetting=0.95, max_wind_up=None)).run(data)
    assert capped.model.gain[0, 0] < 1.9 and free.model.gain[0, 0] == pytest.approx(2, abs=0.01)
