import pickle
import warnings

import numpy as np
import pytest
from plants import A2, B2, C2, armax_record, binary, record_of, stable_polynomial
from scipy.signal import lfilter

import idcontrol as idc

TRUTH = {"a1": -1.5, "a2": 0.7, "b1": 1.0, "b2": 0.5, "c1": -1.0, "c2": 0.2}


def lag_and_delay(gain, lag, delay, drift, sensor):
    return idc.TransferMatrix(idc.Transfer.lags(gain, lag, delay=delay), idc.Transfer.lags(drift, 3.0), sensor)


GREY = idc.GreyBox(lag_and_delay, {"gain": 1.0, "lag": 2.0, "delay": 0.3, "drift": 0.5, "sensor": 0.5})
STRUCTURES = [
    *(idc.ARX(4, 4), idc.ARMAX(1, 2, 2), idc.OE(2, 1), idc.BJ(2, 1, 1, 1), idc.Polynomial(1, 2, 1, 1, 1), idc.FIR(25)),
    *(idc.StateSpace(2), idc.Process(1), GREY, idc.AR(2), idc.ARMA(1, 1)),
    *(idc.BJ(2, 1, 0, 1, integrated=True), idc.StateSpace(2, integrated=True), idc.Process(1, integrated=True)),
]


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_every_structure_under_every_criterion(structure):
    truth = lag_and_delay(2.0, 4.0, 0.6, 0.1, 0.05).to_model(1.0)
    data, series = record_of(truth, samples=400, hold=6), isinstance(structure, idc.AR | idc.ARMA)
    data = idc.Data(None, data.y) if series else data
    name, value = next(iter(idc.fit(data, structure, check=False).parameters.items()))
    for loss in ("ls", "ml", "map", "det", "max_eig"):
        options = {"loss": loss, "prior": {name: (value, 1.0)} if loss == "map" else None}
        for criterion in (
            idc.OneStep(**options),
            idc.KStep(3, **options),
            idc.MultiStep(8, **options),
            idc.Simulation(**options),
        ):
            if series and isinstance(criterion, idc.Simulation):
                with pytest.raises(idc.ArgumentError, match="no input to simulate"):
                    idc.fit(data, structure, criterion)
                continue
            fit = idc.fit(data, structure, criterion, check=False)
            assert fit.converged and np.abs(fit.model.predictor_poles).max() < 1
            assert not np.isnan(list(fit.std_errors.values())).any()
            assert float(fit.fit_percent()) > (50 if series else 90)
            if not series:
                assert fit.model.step_response(20) == pytest.approx(truth.step_response(20), abs=0.12)


@pytest.mark.parametrize("family", ["ARMAX", "OE", "StateSpace"])
@pytest.mark.slow
def test_random_systems_reach_the_true_loss_with_no_guess(family):
    reached = 0
    for seed in range(100):
        rng, n = np.random.default_rng([7, seed]), 1 + seed % 6
        a, c, b = stable_polynomial(n, rng), stable_polynomial(n, rng, 0.9), [0, *rng.standard_normal(n)]
        u, e = binary(rng, 800, 1 + seed % 4), rng.standard_normal(800)
        x, v = lfilter(b, a, u), e if family == "OE" else lfilter(c, a, e)
        size = rng.uniform(0.05, 0.5) * x.std() / v.std()
        structure = {"ARMAX": idc.ARMAX(n, n, n), "OE": idc.OE(n, n), "StateSpace": idc.StateSpace(n)}[family]
        loss = idc.fit(idc.Data(u, x + size * v), structure, check=False).loss
        reached += loss <= 400 * np.log(2 * np.pi * np.e * np.mean((size * e) ** 2))
    assert reached >= 98


@pytest.mark.parametrize("criterion", [None, idc.MultiStep(10)], ids=repr)
def test_intervals_cover_the_truth(criterion):
    fits = [idc.fit(armax_record(seed), idc.ARMAX(2, 2, 2), criterion, check=False) for seed in range(200)]
    covered = [
        [abs(fit.parameters[name] - value) < 1.96 * fit.std_errors[name] for name, value in TRUTH.items()]
        for fit in fits
    ]
    assert 0.92 <= np.mean(covered) <= 0.98 and np.mean(covered, axis=0).min() > 0.89
    step, response = (
        lfilter(B2, A2, np.ones(12))[1:],
        abs(np.polyval(B2[::-1], np.exp(-0.4j)) / np.polyval(A2[::-1], np.exp(-0.4j))),
    )
    bands = [(fit.step_band(12), fit.frequency_band([0.4]).magnitude) for fit in fits]
    assert 0.91 <= np.mean([(band.lower[1:, 0, 0] < step) & (step < band.upper[1:, 0, 0]) for band, _ in bands]) <= 0.98
    assert 0.91 <= np.mean([band.lower < response < band.upper for _, band in bands]) <= 0.99


@pytest.mark.slow
def test_intervals_allow_for_noise_colour_that_the_structure_ignores():
    fits = [idc.fit(armax_record(seed, c=[1]), idc.OE(2, 2), idc.Simulation(), check=False) for seed in range(150)]
    assert 0.89 <= np.mean([abs(fit.parameters["f1"] + 1.5) < 1.96 * fit.std_errors["f1"] for fit in fits]) <= 0.99


def test_arx_is_least_squares_with_its_textbook_covariance():
    data = armax_record(c=[1])
    u, y = data.u[:, 0], data.y[:, 0]
    X = np.column_stack([-y[1:-1], -y[:-2], u[1:-1], u[:-2], np.ones(998)])
    solution, (squares,), *_ = np.linalg.lstsq(X, y[2:])
    fit = idc.fit(data, idc.ARX(2, 2))
    assert list(fit.parameters.values()) == pytest.approx(solution[:4])
    assert fit.information == pytest.approx(np.linalg.inv(np.linalg.inv(X.T @ X)[:4, :4] * squares / 1000), rel=1e-5)
    assert fit.loss == pytest.approx(500 * np.log(2 * np.pi * np.e * squares / 1000))


@pytest.mark.parametrize(
    "structure", [idc.ARMAX(2, 2, 2), idc.StateSpace(4), idc.Process(1), idc.Subspace(4)], ids=repr
)
def test_units_and_operating_points_need_no_care(structure):
    lags = [[idc.Transfer.lags(1 + i, 2 + 3 * j, delay=0.4 + i) for j in (0, 1)] for i in (0, 1)]
    plant = idc.TransferMatrix(lags, [[idc.Transfer.lags(0.1, 3)]] * 2, 0.05).to_model(1.0)
    data, criterion = record_of(plant, samples=400), None if isinstance(structure, idc.Subspace) else idc.MultiStep(4)
    in_u, in_y = np.array([1e-5, 1e4]), np.array([1e6, 1e-4])
    moved = idc.Data((data.u + 300) * in_u, (data.y - 1000) * in_y)
    plain, scaled = (idc.fit(record, structure, criterion, check=False).model for record in (data, moved))
    assert scaled.predict(moved, 3)[30:] / in_y + 1000 == pytest.approx(plain.predict(data, 3)[30:], abs=5e-3)


@pytest.mark.parametrize(
    "structure",
    [idc.ARMAX(2, 2, 2, delay=4), idc.OE(2, 2, delay=4), idc.ARX(2, 2, delay=4, integrated=True), idc.StateSpace(5)],
    ids=repr,
)
@pytest.mark.parametrize("criterion", [None, idc.MultiStep(10), idc.Simulation()], ids=repr)
def test_a_noise_free_record_that_starts_in_motion_is_matched_exactly(structure, criterion):
    data = armax_record(samples=400, b=[0, 0, 0, *B2], noise=0, hold=2)[101:]
    fit = idc.fit(idc.Data(data.u + 3, data.y + 20), structure, criterion, check=False)
    assert fit.converged
    assert fit.model.step_response(30)[:, 0, 0] == pytest.approx(lfilter([0, 0, 0, *B2], A2, np.ones(30)), abs=1e-5)
    if not structure.integrated:
        assert fit.model.simulate(np.full(200, 3.0))[-1, 0] == pytest.approx(20, abs=1e-4)


def test_each_channel_has_its_own_delay():
    rng, delays = np.random.default_rng(0), [[1, 6], [3, 0]]
    u = binary(rng, 1500, 4, 2)
    y = np.column_stack(
        [sum(lfilter([0] * d + [0.5], [1, -0.7], u[:, j]) for j, d in enumerate(row)) for row in delays]
    )
    fit = idc.fit(idc.Data(u, y + 0.1 * rng.standard_normal(y.shape)), idc.ARMAX(1, 1, 1, delay=delays))
    assert [value for name, value in fit.parameters.items() if name[0] == "b"] == pytest.approx([0.5] * 4, abs=0.01)
    assert np.argmax(np.abs(fit.model.impulse_response(9)) > 0.2, axis=0).tolist() == delays


def test_several_experiments_at_their_own_levels_pool_their_information():
    records = [idc.Data(part.u, part.y + 5 * seed) for seed in range(4) for part in [armax_record(seed, 350)[50:]]]
    together, alone = idc.fit(records, idc.ARMAX(2, 2, 2)), idc.fit(records[0], idc.ARMAX(2, 2, 2))
    assert all(abs(together.parameters[name] - value) < 3 * together.std_errors[name] for name, value in TRUTH.items())
    assert together.std_errors["a1"] == pytest.approx(alone.std_errors["a1"] / 2, rel=0.3)


@pytest.mark.parametrize("structure", [idc.ARMAX(2, 2, 2), idc.ARX(2, 2)], ids=repr)
def test_missing_outputs_cause_no_bias(structure):
    data = armax_record(samples=6000, c=C2 if isinstance(structure, idc.ARMAX) else [1])
    fit = idc.fit(
        idc.Data(data.u, np.where(np.random.default_rng(1).random((6000, 1)) < 0.4, np.nan, data.y)), structure
    )
    assert all(abs(value - TRUTH[name]) < 3.5 * fit.std_errors[name] < 0.3 for name, value in fit.parameters.items())
    assert fit.model.covariance[0, 0] == pytest.approx(0.09, rel=0.08)


@pytest.mark.parametrize("pole", [1.0, 1.1])
@pytest.mark.parametrize(
    ("structure", "criterion"),
    [(idc.ARMAX(1, 1, 1), None), (idc.StateSpace(1), idc.MultiStep(8)), (idc.Subspace(1), None)],
    ids=repr,
)
def test_unstable_and_integrating_plants_under_feedback(pole, structure, criterion):
    plant = idc.Plant(idc.InnovationModel(pole, 0.5, 1, 0, 0.6, 0.02, 1.0, u_op=4.0, y_op=50.0))
    model = idc.fit(idc.Experiment(3000, hold=4, feedback=0.8).run(plant), structure, criterion).model
    assert (model.A[0, 0], (model.C @ model.B)[0, 0], (model.C @ model.K)[0, 0]) == pytest.approx(
        (pole, 0.5, 0.6), abs=0.05
    )
    assert 0.5 * (model.u_op[0] - 4) == pytest.approx((1 - pole) * (model.y_op[0] - 50), abs=0.01)


def test_fixed_values_bounds_and_a_prior():
    data = armax_record()
    fit = idc.fit(data, idc.ARMAX(2, 2, 2, fixed={"a2": 0.7}, bounds={"b1": (None, 0.9)}))
    assert (fit.parameters["a2"], fit.std_errors["a2"], fit.parameters["b1"]) == (0.7, 0.0, pytest.approx(0.9))
    free = idc.fit(data, idc.ARMAX(2, 2, 2))
    mean, error = free.parameters["b1"], free.std_errors["b1"]
    informed = idc.fit(data, idc.ARMAX(2, 2, 2), idc.OneStep(loss="map", prior={"b1": (mean + 2 * error, error)}))
    assert informed.parameters["b1"] == pytest.approx(mean + error, abs=0.05 * error)
    assert informed.std_errors["b1"] == pytest.approx(error / 2**0.5, rel=0.02)
    canonical = idc.fit(data, idc.StateSpace(2, fixed={"A[1,0]": -0.7})).model
    assert pytest.approx(np.array([[0, 1], [-0.7, 1.5]]), abs=0.01) == canonical.A


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(idc.IdcontrolWarning, match="did not converge"):
        fit = idc.fit(armax_record(), idc.ARMAX(1, 1, 1), idc.MultiStep(20), max_iterations=1)
    assert not fit.converged and "NOT CONVERGED" in repr(fit)


def test_a_good_fit_raises_no_doubt_and_can_be_pickled():
    with warnings.catch_warnings(action="error"):
        fit = idc.fit(armax_record(), idc.ARMAX(2, 2, 2))
    assert pickle.loads(pickle.dumps(fit)).std_errors == fit.std_errors


DATA = armax_record(samples=100)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: idc.fit(armax_record(hold=1)[:8], idc.ARMAX(2, 2, 2)), "Too few samples"),
        (lambda: idc.fit(DATA, idc.StateSpace(50)), "order"),
        (lambda: idc.fit(DATA, idc.ARX(1, 1, delay=200)), "delay"),
        (lambda: idc.fit(idc.Data(np.ones(100), DATA.y, input_names=["valve"]), idc.ARX(1, 1)), "'valve' is constant"),
        (lambda: idc.fit(idc.Data(DATA.u * [1, -2], DATA.y), idc.ARX(1, 1)), "'u1', 'u2' are collinear"),
        (lambda: idc.fit(DATA, idc.ARX(1, 1), idc.MultiStep(100)), "horizon"),
        (lambda: idc.fit(DATA, idc.AR(2)), "has inputs"),
        (lambda: idc.fit(DATA, idc.ARX(1, 1, fixed={"a2": 0})), "Did you mean 'a1'"),
        (lambda: idc.fit(DATA, idc.ARX(1, [1, 2])), "nb has shape"),
        (lambda: idc.fit(DATA, idc.Subspace(2), idc.OneStep()), "no criterion"),
        (lambda: idc.fit((DATA.u, DATA.y), idc.ARX(1, 1)), "Data"),
        (lambda: idc.ARX(-1, 1), "na"),
        (lambda: idc.ARX(10**6, 1), "limit"),
        (lambda: idc.MultiStep(3, [1, 1, 1], loss="ml"), "no step weights"),
        (lambda: idc.OneStep(prior={"a1": (0, 1)}), "no meaning"),
        (lambda: idc.OneStep(loss="mle"), "Did you mean 'ml'"),
        (lambda: idc.GreyBox(lag_and_delay, {"gain": 1}), "lag"),
    ],
)
def test_mistakes_are_named(action, words):
    with pytest.raises(idc.IdcontrolError, match=words):
        action()
