"""Models under loads, against the spectrum of their definition, scipy's Riccati solver and the true plant."""

import numpy as np
import pytest
from scipy import linalg

import idcontrol as idc
from idcontrol.identify.fitting.fitter import Fitter
from idcontrol.identify.problems.likelihood import LikelihoodProblem
from idcontrol.identify.problems.prediction_error import PredictionProblem
from idcontrol.identify.problems.unknowns import Setup
from idcontrol.identify.records.training import TrainingSet
from idcontrol.inference.posterior.inference import infer
from idcontrol.inference.posterior.signals import Reading
from idcontrol.models.linear import transfer_at
from idcontrol.models.riccati import filter_by_doubling

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
LAGS = idc.Transfer.lags


def column(delays=(1.4, 3.3, 2.6, 0.5), on="u", top=None):
    top = top or [LAGS(2, 8, delay=delays[0]), LAGS(-1, 12, delay=delays[1])]
    system = idc.TransferMatrix([top, [LAGS(1.2, 5, delay=delays[2]), LAGS(1.5, 3, delay=delays[3])]])
    drifts = [idc.Disturbance(f"{on}1", 0.04), idc.Disturbance(f"{on}2", 0.02)]
    return idc.Plant(system, 1.0, disturbances=drifts, sensor_noise=[0.03, 0.05])


def record(plant, samples=600, seed=0):
    return idc.Experiment(samples, hold=8).run(plant, seed)


TANK = column(top=[idc.Transfer(0.1, [3, 1, 0], 1.4), idc.Transfer(-0.05, [2, 1, 0], 2.3)])
SHARED = idc.Plant(
    idc.StochasticStateSpace([[0.9, 0.3], [-0.3, 0.9]], [[1, 0.3], [0, 0.5]], [[1, 0], [0.5, 1]], 0, 0, 0),
    1.0,
    disturbances=column().disturbances,
    sensor_noise=0.05,
)
FORMS = {
    "process": (column(), idc.Process(1, "integrator")),
    "integrating": (TANK, idc.Process(1, "integrator", integrator=[[True, True], [False, False]])),
    "state space": (SHARED, idc.StateSpace(2, integrated=True)),
    "by output": (SHARED, idc.ByOutput([idc.StateSpace(2, integrated=True), idc.Process(2, underdamped=True)])),
}


def started(plant, structure, samples=300):
    training = TrainingSet(record(plant, samples))
    return training, *next(idc.WithLoads(structure).starts(training))


def spectrum_error(form, values, omega):
    """Of the innovation form's noise against the definition, relative to each output's own spectrum."""
    system, z, (loads, drifts, sensors) = form.system(values), np.exp(1j * omega), values[-6:].reshape(3, 2)
    walks = np.concatenate([system.response(2, z) * loads, np.tile(np.diag(drifts), (len(z), 1, 1))], axis=2)
    right = walks @ walks.conj().swapaxes(1, 2) / np.abs(1 - z[:, None, None]) ** 2 + np.diag(sensors**2)
    noise = transfer_at(system.A, system.K, system.C, np.eye(2), z)
    sizes = np.sqrt(np.einsum("zaa->za", right).real)
    return (
        np.abs(noise @ system.stationary[1] @ noise.conj().swapaxes(1, 2) - right) / sizes[:, None] / sizes[..., None]
    )


@pytest.mark.parametrize("name", FORMS)
def test_the_noise_has_the_spectrum_of_loads_drifts_and_sensors(name):
    _, form, values = started(*FORMS[name])
    errors = spectrum_error(form, values, np.geomspace(1e-3, 0.3, 20))
    # The differences between dead times are approximated, by about a tenth of a sample.
    assert errors.max() < (1e-6 if name == "state space" else 0.05) and errors[0].max() < 2e-4


def test_dead_times_that_differ_widely_cost_few_states():
    _, form, values = started(column((2, 31, 25, 1)), idc.Process(1, "integrator"), 1000)
    assert len(form.system(values).A) == 4 + 2 + 6
    assert spectrum_error(form, values, np.geomspace(1e-3, 0.04, 20)).max() < 0.05


@pytest.mark.parametrize("name", [*FORMS, "noise states"])
@pytest.mark.parametrize(
    ("kind", "criterion"),
    [
        (PredictionProblem, idc.OneStep(loss="ml")),
        (PredictionProblem, idc.MultiStep(4)),
        (LikelihoodProblem, idc.OneStep(loss="ml")),
    ],
)
def test_gradients_equal_differences(name, kind, criterion):
    training, form, values = started(*FORMS.get(name, (SHARED, idc.StateSpace(2, noise_order=1))), 150)
    values = np.where(form.often_zero, np.maximum(values, 0.01), values) + 0.1 * np.isfinite(form.strides)
    problem = kind(Setup(form, training, values), criterion)
    point = problem.at(problem.setup.unknowns(values))
    gradient, hessian = problem.linearize(point)
    for k in range(len(values)):
        step = 1e-4 * np.sqrt(point.unit / hessian[k, k]) * np.eye(len(gradient))[k]
        step *= min(1.0, 1e-4 * abs(values[k]) / step[k]) if form.positive[k] else 1.0
        slope = (problem.at(point.unknowns + step).cost - problem.at(point.unknowns - step).cost) / (2 * step[k])
        assert gradient[k] == pytest.approx(slope, rel=1e-3, abs=1e-3 * np.sqrt(point.unit * hessian[k, k])), k


@pytest.mark.parametrize("radius", [0.7, 1.0, 1.3])
@pytest.mark.parametrize("process", [1.0, 1e-8])
def test_doubling_gives_scipys_filter(radius, process):
    rng = np.random.default_rng(0)
    A, C, G = rng.normal(size=(6, 6)), rng.normal(size=(2, 6)), rng.normal(size=(6, 2))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    P = linalg.solve_discrete_are(A.T, C.T, process * G @ G.T, np.eye(2))
    K, innovations, _ = filter_by_doubling(A, C, linalg.block_diag(np.eye(2), process * G @ G.T))
    assert innovations == pytest.approx(C @ P @ C.T + np.eye(2), rel=1e-6, abs=1e-9)
    assert K @ innovations == pytest.approx(A @ P @ C.T, rel=1e-5, abs=1e-9)


def test_a_fit_finds_the_plant_and_each_source_within_its_standard_error():
    fit = idc.fit(record(column(), 1500), idc.WithLoads(idc.Process(1)))
    true = {"gain[0,1]": -1, "lag1[1,0]": 5, "delay[1,0]": 2.6, "load[0]": 0.04, "load[1]": 0.02, "sensor_std[1]": 0.05}
    for name, value in true.items():
        assert abs(fit.parameters[name] - value) < 3 * fit.std_errors[name] < 0.4 * abs(value), name
    assert fit.converged and not fit.doubts and fit.to_continuous().plant[1][0].delay == fit.parameters["delay[1,0]"]


@pytest.mark.parametrize(
    "criterion", [None, idc.MultiStep(5), idc.MultiStep(5, loss="det"), idc.OneStep(loss="robust")]
)
def test_the_sources_of_one_output_keep_their_true_sizes(criterion):
    data = record(column(), 1000).part([0, 1], [0])
    quick = Fitter(TrainingSet(data), idc.WithLoads(idc.Process(1, "integrator")), loose=True).one_step_minimum
    fit = idc.fit(data, idc.WithLoads(idc.Process(1, "integrator")), criterion)
    assert quick.converged and quick.parameters[-1] == pytest.approx(0.03, rel=0.1)
    assert fit.converged and fit.parameters["sensor_std[0]"] == pytest.approx(0.03, rel=0.15)


def test_the_fit_does_not_depend_on_the_units():
    data, structure = record(column()), idc.WithLoads(idc.Process(1, "integrator"))
    plain, scaled = (idc.fit(d, structure) for d in (data, idc.Data(data.u * [1e6, 1e-5], data.y * [1e-6, 1e7], 1e-3)))
    assert scaled.model.predictor_poles.max() == pytest.approx(plain.model.predictor_poles.max(), abs=1e-3)
    assert scaled.parameters["load[1]"] == pytest.approx(1e-5 * plain.parameters["load[1]"], rel=1e-2)


def test_a_faint_source_is_kept_from_zero_unless_it_is_stated_or_plain_maximum_is_asked_for():
    data, structure = record(column()), idc.Process(1, "integrator")
    kept = idc.fit(data, idc.WithLoads(structure))
    assert 0.5 < kept.parameters["drift[0]"] / kept.std_errors["drift[0]"] < 3 and kept.regularisation
    plain = idc.fit(data, idc.WithLoads(structure), regularise=False)
    assert plain.loss < kept.loss < plain.loss + 2 and not plain.regularisation
    stated = idc.fit(data, idc.WithLoads(structure, fixed={"drift[0]": 0, "drift[1]": 0}))
    assert stated.parameters["drift[0]"] == 0 and stated.loss < plain.loss + 2


def test_the_search_takes_loads_only_where_there_are_some():
    by_loads, by_drifts = (idc.select(record(column(on=on))).best for on in "uy")
    assert isinstance(by_loads.structure, idc.WithLoads) and isinstance(by_drifts.structure, idc.ByOutput)
    assert by_loads.to_continuous().plant[0][1].delay == pytest.approx(3.3, abs=0.5)


def test_a_loop_under_loads_costs_what_the_true_filter_does():
    plant, objective, trial = column((1, 9, 7, 0.5)), idc.Objective(30, move_weight=0.5), idc.Trial([[0, 0]], 3000)
    data = record(plant)
    alone = idc.fit(data, idc.Process(1, integrated=True)).model
    controllers = (
        idc.design(data, objective, trial).controller(),
        *(idc.MPC(m, objective) for m in (alone, plant.true_model)),
    )
    ours, by_output, ideal = (idc.simulate_loop(mpc, plant, trial).cost for mpc in controllers)
    assert ours < 1.05 * ideal and by_output > 1.1 * ideal


def test_the_plausible_plants_keep_the_other_forms_when_loads_lead():
    inference = infer(record(column()), Reading([], None, None, False, 0, 1))
    assert isinstance(inference.estimates[0].fit.structure, idc.WithLoads)
    assert all(8 <= 32 - origins[inference.estimates[0].name] <= 12 for origins in inference.origins)


def test_every_plant_under_loads_obeys_what_is_known():
    known = [idc.Known(0, 0, gain=2), idc.Known(1, 0, time_constant=(5.5, 6))]
    for plant, structure in (FORMS["process"], FORMS["state space"]):
        gain = plant.true_model.gain[0, 0]
        fit = idc.fit(record(plant), idc.WithLoads(structure), known=[idc.Known(0, 0, gain=gain)])
        assert fit.model.gain[0, 0] == pytest.approx(gain, rel=1e-6)
    found = idc.posterior(record(column()), known=known)
    assert [plant.gain[0, 0] for plant in found.plants] == pytest.approx([2] * len(found.plants), rel=1e-6)
    assert 5.5 - 1e-6 <= found.pairs["time_constant"][2] <= 6 + 1e-6


def test_what_has_no_plant_of_its_own_is_refused():
    data = record(column(), 200)
    with pytest.raises(idc.ArgumentError, match="takes Process, StateSpace"):
        idc.WithLoads(idc.ARX(2, 2))
    with pytest.raises(idc.ArgumentError, match="needs an input"):
        idc.fit(data.part([], [0]), idc.WithLoads(idc.StateSpace(1)))
    with pytest.raises(idc.ArgumentError, match="no output is the source"):
        idc.fit(data, idc.WithLoads(idc.ByOutput([idc.Process(1)] * 2, [["u1"], ["y1"]])))
