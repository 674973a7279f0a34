"""`fit` on a frequency response."""

import control
import numpy as np
import pytest
from motion_rigs import measured_beam
from random_plants import true_cost

import idcontrol as idc

OMEGA = np.geomspace(0.01, 1.5, 80)


def noisy(values, size, seed=0):
    errors = np.random.default_rng(seed).standard_normal((*np.shape(values), 2)) @ [1, 1j]
    return control.frd(values + size * errors, OMEGA)


@pytest.mark.parametrize("structure", [idc.StateSpace(6), idc.OE(6, 6)], ids=repr)
def test_a_beam_of_three_modes_gets_the_true_models_loop(structure):
    made, response = measured_beam(np.random.default_rng(0))
    fit = idc.fit(response, structure)
    ours, ideal = (true_cost(idc.MPC(model, made.objective), made, 1) for model in (fit.model, made.plant.true_model))
    assert ours < 1.05 * ideal and not fit.doubts


def test_a_mode_that_the_model_lacks_is_named(tmp_path):
    with pytest.warns(idc.IdcontrolWarning, match="by more than noise"):
        fit = idc.fit(measured_beam(np.random.default_rng(0))[1], idc.StateSpace(4))
    assert "by more than noise" in idc.write_report(fit, tmp_path / "fit.html").read_text(encoding="utf-8")


def test_a_dead_time_comes_back_with_its_standard_error():
    exact = 2 * np.exp(-3.3j * OMEGA) / (8j * OMEGA + 1)
    fits = [idc.fit(noisy(exact, 0.02, seed), idc.Process(1, "white")) for seed in range(8)]
    for name, value in {"gain": 2, "lag1": 8, "delay": 3.3}.items():
        scores = [(fit.parameters[name] - value) / fit.std_errors[name] for fit in fits]
        assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.8


def test_a_sampled_response_is_fitted_exactly_even_if_unstable():
    system = control.ss([[1.05, 0.1], [0, 0.6]], [[1, 0], [0.5, 1]], np.eye(2), 0, 0.5, inputs=["a", "b"])
    model = idc.fit(control.frd(system, OMEGA, inputs=["a", "b"]), idc.StateSpace(2)).model
    assert np.sort(model.poles.real) == pytest.approx([0.6, 1.05], abs=1e-6) and model.input_names == ("a", "b")
    assert idc.analyze(idc.MPC(model, idc.Objective(15)), idc.Plant(system)).stable


@pytest.mark.parametrize("told", ["coherence", "variance"])
def test_points_that_are_known_to_be_bad_count_less(told):
    exact, sizes = 2 / (8j * OMEGA + 1), np.where(np.arange(80) % 4, 1e-3, 0.5)
    given = {"coherence": 1 / (1 + sizes**2 / np.abs(exact) ** 2), "variance": sizes**2}[told]
    plain, weighted = (
        idc.fit(idc.FrequencyData(noisy(exact, sizes), 0.1, **extra), idc.Process(1, "white")).parameters["lag1"]
        for extra in ({}, {told: given})
    )
    assert abs(weighted - 8) < 0.02 < abs(plain - 8)


def test_it_obeys_what_is_known():
    fit = idc.fit(noisy(2 / (8j * OMEGA + 1), 0.05), idc.StateSpace(1), known=[idc.Known(0, 0, gain=2)])
    assert fit.model.gain.item() == pytest.approx(2, rel=1e-7) and not fit.doubts
    with pytest.warns(idc.IdcontrolWarning, match="contradicts"):
        idc.fit(noisy(2 / (8j * OMEGA + 1), 0.05), idc.StateSpace(1), known=[idc.Known(0, 0, gain=2.2)])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda frd: idc.FrequencyData(frd, dt=3), "beyond the Nyquist"),
        (lambda frd: idc.FrequencyData(frd, coherence=np.full(80, 1.5)), "between 0 and 1"),
        (lambda frd: idc.FrequencyData(frd, variance=[1, 2]), "has shape"),
        (lambda _: idc.fit(control.frd([1, 0.5 - 0.5j, -0.2j], [0.1, 1, 2]), idc.OE(4, 4)), "cannot determine"),
        (lambda frd: idc.fit(frd, idc.Subspace(2)), "fitted by a structure"),
        (lambda frd: idc.fit(frd, idc.OE(1, 1), idc.MultiStep(5)), "takes no criterion"),
        (lambda frd: idc.fit(frd, idc.OE(1, 1)).fit_percent(), "no records"),
    ],
)
def test_what_it_cannot_do_is_refused(call, words):
    with pytest.raises(idc.IdcontrolError, match=words):
        call(noisy(2 / (8j * OMEGA + 1), 0.01))
