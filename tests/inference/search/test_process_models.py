"""Models of an output that several inputs move at once, in a short test."""

import zlib

import numpy as np
import pytest
from random_plants import FAMILIES, case, element, lags, signed_gain

import idcontrol as idc
from idcontrol.inference.cleaning.records import clean
from idcontrol.inference.search.delays import first_lags
from idcontrol.inference.search.process_families import process_fits

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
STEPS = 150


def modelled(rng, elements, **noise):
    """The step errors of the impulse response and of the process model, and the latter's structure."""
    made = case(rng, idc.TransferMatrix([elements]), samples=400, hold=12, **noise)
    found, truth = clean(made.data), made.plant.true_model.step_response(STEPS)[:, 0]
    impulse, training = found.outputs[0].model, found.training
    process = process_fits(training, impulse, range(len(elements)), first_lags(found)[0].tolist())[0][1].fit
    smooth = impulse.responses(impulse.coefficients)[:STEPS].cumsum(axis=0) * training.y_scale / training.u_scale
    responses = smooth, process.model.step_response(STEPS)[:, 0]
    return *(np.linalg.norm(item - truth) / np.linalg.norm(truth) for item in responses), process.structure


@pytest.mark.slow
def test_a_smooth_drift_is_not_taken_for_slow_responses():
    errors = []
    for rng in map(np.random.default_rng, range(6)):
        elements = [lags(rng, signed_gain(rng), 1, 2, inverse=0, pace=2.0) for _ in range(3)]
        errors.append(modelled(rng, elements, on_inputs=True)[:2])
    assert np.mean(errors, axis=0).max() < 0.15


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_responses_that_jump_or_start_the_wrong_way_are_found_behind_their_dead_times(seed):
    rng = np.random.default_rng(seed)
    shapes = [([-6.0, 1.0], [12.0, 1.0]), ([5.0, 1.0], [10.0, 1.0]), ([-4.0, 1.0], [24.0, 10.0, 1.0])]
    elements = [idc.Transfer(signed_gain(rng) * np.array(top), bottom, rng.uniform(2, 11)) for top, bottom in shapes]
    impulse_error, process_error, structure = modelled(rng, elements)
    assert impulse_error < 0.1
    assert process_error < 0.04
    assert all(structure.zero)


@pytest.mark.slow
def test_plain_lags_get_further_features_no_more_often_than_by_chance():
    richer_pairs = 0
    for rng in map(np.random.default_rng, range(3)):
        *_, structure = modelled(rng, [lags(rng, signed_gain(rng), 1, 1, inverse=0, pace=2.0) for _ in range(4)])
        richer_pairs += sum(count > 1 for count in structure.lags)
    assert richer_pairs <= 1


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.slow
def test_a_level_under_a_drifting_load_mostly_integrates_all_its_inputs(inputs):
    """In 400 rows, a slow lag fits about one such record in three as well."""
    found = []
    for rng in map(np.random.default_rng, range(6)):
        elements = [element(rng, gain, "integrating") for gain in (1.5, -0.8)[:inputs]]
        _, error, structure = modelled(rng, elements, on_inputs=True)
        found.append(all(structure.integrator) and error < 0.25)
    assert sum(found) >= 4


def test_an_inverse_response_that_the_other_pairs_hide_is_found():
    made = FAMILIES["spare-inputs"](np.random.default_rng([3003, zlib.crc32(b"spare-inputs"), 3]))
    found = idc.select(made.data.part(range(4), [0]))
    process = next(name for name in found.table["structure"] if name.startswith("Process"))
    assert "zero=[True, True, True, True]" in process  # without growth in the joint fit, the first is a dead time
