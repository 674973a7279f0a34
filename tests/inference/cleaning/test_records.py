"""The regularised impulse response, and the bad rows and delays that it finds."""

import pickle
import zlib

import numpy as np
import pytest
from plants import binary
from random_plants import BAD_DATA, single, spoiled
from scipy import linalg
from scipy.signal import lfilter
from wide_law import wide

import idcontrol as idc
from idcontrol.identify.records.training import TrainingSet
from idcontrol.identify.regression.repeated_inputs import IDENTICAL, repeat_lags
from idcontrol.inference.cleaning.records import clean
from idcontrol.inference.impulse.noise import FIRST_GUESS, Noise, whiten

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")


@pytest.mark.parametrize("plant", [[1.0], [1.0, -1.05]])
def test_whitening_across_gaps_equals_dense_generalised_least_squares(plant):
    rng, samples = np.random.default_rng(0), 60
    noise = Noise(FIRST_GUESS.structure, np.array([1, -0.4, 0.2]), np.array([1, -1.5, 0.5]))
    outputs, forcings, seen = rng.normal(size=(samples, 2)), rng.normal(size=(samples, 2)), rng.random(samples) < 0.7
    h = lfilter(noise.numerator, np.convolve(plant, noise.denominator), np.eye(samples)[0])
    mixing = linalg.toeplitz(h, np.zeros(samples))[seen]
    columns = np.hstack([outputs, lfilter([1], plant, forcings, axis=0)])[seen]
    outputs[~seen, 0] = np.nan
    white, log_det = whiten(outputs, forcings, np.array(plant), noise)
    assert white.T @ white == pytest.approx(columns.T @ np.linalg.solve(mixing @ mixing.T, columns), rel=1e-6)
    assert log_det == pytest.approx(np.linalg.slogdet(mixing @ mixing.T)[1], abs=1e-6)


@pytest.mark.parametrize(("plant", "gap"), [([1.0, 1.4], 200), ([1.0, -1.05], 20_000), ([1.0, -2.0, 1.0], 5000)])
def test_whitening_starts_afresh_after_a_gap_through_which_the_plant_would_explode(plant, gap):
    """The errors after it tend to those of the plain inverse filter, which needs no first state."""
    values = np.random.default_rng(0).normal(size=gap + 200)
    expected = lfilter(np.convolve(plant, FIRST_GUESS.denominator), FIRST_GUESS.numerator, values)
    values[50:-150] = np.nan
    white, log_det = whiten(values[:, None], np.empty((len(values), 0)), np.array(plant), FIRST_GUESS)
    assert white[-100:, 0] == pytest.approx(expected[-100:], abs=1e-6)
    assert np.abs(white).max() < 2 * np.abs(expected).max() and 0 < log_det < 100


@pytest.mark.parametrize(("number", "first_row"), [(60, 0), (78, 0), (42, 97), (49, 97)])
def test_a_ringing_start_is_no_bad_data_but_a_spike_in_it_is(number, first_row):
    data = wide(np.random.default_rng([14014, zlib.crc32(b"wide"), number])).data
    u, y = data.u[first_row:], data.y[first_row:].copy()
    assert clean(idc.Data(u, y)).faults == [[]]
    y[25, 0] += 2 * y[:, 0].std()
    assert np.isnan(clean(idc.Data(u, y)).training.y[0][25, 0])


@pytest.mark.parametrize("kind", BAD_DATA)
def test_each_kind_of_bad_data_is_found_and_does_not_move_the_model(kind):
    rng = np.random.default_rng([11, BAD_DATA.index(kind)])
    made = single(rng)
    with pytest.warns(idc.IdcontrolWarning):
        chosen = idc.select(
            spoiled(made.data, kind, rng),
            [idc.Process(2, "integrator", zero=True), idc.ARMAX(4, 10, 5, integrated=True)],
        )
    expected = {"spikes": "spike", "upsets": "upset", "input spikes": "spike", "analyser": "held"}.get(kind, kind)
    assert expected in [fault.kind for fault in chosen.faults[0]]
    truth = made.plant.true_model.step_response(40)
    assert chosen.best.model.step_response(40) == pytest.approx(truth, abs=0.1 * np.abs(truth).max())


def test_keep_all_sets_nothing_aside():
    rng = np.random.default_rng(0)
    data = spoiled(single(rng).data, "spikes", rng)
    chosen = idc.select(data, [idc.ARX(2, 2)], keep_all=True)
    assert chosen.faults == [[]] and (chosen.best.records[0].y == data.y).all()


def test_clean_records_keep_their_rows():
    found = [clean(single(np.random.default_rng([12, seed])).data) for seed in range(12)]
    assert sum(np.isnan(item.training.records[0].y).sum() for item in found) <= 2


@pytest.mark.parametrize(("top", "bottom"), [([1, -1], [1, -0.007]), ([0.2], [1, -0.8]), ([0.6, -0.4], [1, -0.8])])
def test_an_answer_in_the_inputs_own_row_has_delay_0(top, bottom):
    u = 5 * idc.prbs(1500, 1, 12).ravel()
    data = idc.Data(u, lfilter(top, bottom, u) + 0.03 * np.random.default_rng(0).normal(size=1500))
    assert idc.estimate_delay(data).item() == 0
    assert idc.select(data).best.model.step_response(20)[:, 0, 0] == pytest.approx(
        lfilter(top, bottom, np.ones(20)), abs=0.01
    )


def test_a_controllers_answer_is_no_delay_0():
    plant = idc.Plant(idc.InnovationModel(0.9, 0.1, 1, 0, 0.3, 0.2**2, 1.0))
    assert idc.estimate_delay(idc.Experiment(3000, amplitude=0.5, hold=6, feedback=2).run(plant)).item() == 1


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_repeated_step_sequence_does_not_mislead(noise):
    cycle = np.zeros((650, 3))
    for j, start in enumerate((50, 200, 400)):
        cycle[start : start + 50, j], cycle[start + 100 : start + 150, j] = 1, -1
    u = np.tile(cycle, (2, 1))[:1200]
    y = sum(lfilter([0, b], [1, -a], u[:, j]) for j, (b, a) in enumerate(((0.12, 0.8), (-0.018, 0.85), (-0.075, 0.75))))
    assert idc.estimate_delay(idc.Data(u, y + noise * np.random.default_rng(0).normal(size=1200))).tolist() == [
        [1, 1, 1]
    ]


def test_repeat_lags_are_those_of_the_shifts():
    rng = np.random.default_rng(0)
    first = np.append(np.zeros(5), binary(rng, 295))
    u = np.column_stack([first, np.pad(first, (40, 0))[:300], binary(rng, 300)])
    training = TrainingSet(idc.Data(u, u.sum(axis=1), check=False))
    assert repeat_lags(training.input_repeats, IDENTICAL).tolist() == [40, np.inf, np.inf]


@pytest.mark.parametrize("kind", ["spikes", "frozen", "upsets"])
def test_the_equations_that_are_rebuilt_after_cleaning_are_those_that_gave_its_fit(kind):
    rng = np.random.default_rng(0)
    model = clean(spoiled(single(rng).data, kind, rng)).outputs[0].model
    assert "equations" not in vars(model)
    y, x = model.equations[:2]
    assert x.T @ x == pytest.approx(model._gram) and x.T @ y == pytest.approx(model._moments)


def test_an_impulse_response_releases_its_large_arrays_and_rebuilds_them():
    model = clean(single(np.random.default_rng(0)).data).outputs[0].model
    released = len(pickle.dumps(model))
    response = model.responses(model.posterior(model.settings)[0])
    assert len(pickle.dumps(model)) > released + model.priors[0].basis.nbytes
    coefficients = model.training.long_arx.coefficients
    model.release_memory()
    assert len(pickle.dumps(model)) == pytest.approx(released, rel=0.01)
    assert (model.responses(model.posterior(model.settings)[0]) == response).all()
    assert (model.training.long_arx.coefficients == coefficients).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_ring_down_of_many_modes_has_no_spikes(seed):
    rng, force = np.random.default_rng(seed), np.zeros(9000)
    force[80:83] = 4, 15, 5
    poles = np.exp((1j - 0.003) * np.array([0.105, 0.112, 0.36, 0.9, 1.45, 2.4]) * rng.uniform(0.95, 1.05, 6))
    y = sum(lfilter([0, 0.015], [1, -pole], force).imag for pole in poles) + 1e-3 * rng.standard_normal(9000)
    (faults,) = clean(idc.Data(force, y, check=False)).faults
    assert not [fault for fault in faults if fault.kind == "spike"]
