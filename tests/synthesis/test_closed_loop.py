"""The closed-loop criterion, judged by simulation and by analysis on the true plant, which it never sees."""

import numpy as np
import pytest
from click.testing import CliRunner
from random_plants import single, true_cost, two_by_two
from scipy import optimize

import idcontrol as idc
from idcontrol.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")

SIMPLE = idc.ARMAX(1, 1, 1, integrated=True, coupled=False)


def ratio(model, made):
    return true_cost(idc.MPC(model, made.objective), made) / true_cost(
        idc.MPC(made.plant.true_model, made.objective), made
    )


@pytest.mark.parametrize(("family", "seed"), [(single, 0), (single, 1), (single, 2), (two_by_two, 0)])
def test_a_model_that_is_too_simple_gives_a_sound_loop(family, seed):
    made = family(np.random.default_rng([9, seed]))
    fit = idc.fit(made.data, SIMPLE, idc.ClosedLoop(made.objective, made.trial))
    assert ratio(fit.model, made) < min(
        1.25, ratio(idc.fit(made.data, SIMPLE, idc.matched(made.objective)).model, made)
    )
    assert fit.loss == pytest.approx(true_cost(idc.MPC(fit.model, made.objective), made), rel=0.15)
    assert np.isnan(list(fit.std_errors.values())).all() and "no description of the plant" in repr(fit)
    with pytest.raises(idc.ArgumentError, match="only serves a controller"):
        fit.step_band(10)


def test_it_nearly_reaches_what_a_search_on_the_true_plant_finds():
    made = single(np.random.default_rng([9, 3]))
    fit = idc.fit(made.data, SIMPLE, idc.ClosedLoop(made.objective, made.trial))

    def cost(values):
        a, b, c = values
        model = idc.InnovationModel([[1 - a, 1], [a, 0]], [[b], [-b]], [[1, 0]], 0, [[c + 1 - a], [a]], 1, 1.0)
        return idc.simulate_loop(idc.MPC(model, made.objective), made.plant, made.trial).cost

    start = list(fit.parameters.values())
    best = optimize.minimize(
        cost, start, method="Nelder-Mead", bounds=[(-2, 2), (-9, 9), (-0.997, 1)], options={"maxfev": 50}
    )
    assert cost(start) < 1.03 * best.fun


@pytest.mark.parametrize(
    "structure", [idc.Process(1, "integrator"), idc.StateSpace(2), idc.OE(1, 1), idc.FIR(8)], ids=repr
)
@pytest.mark.slow
def test_every_kind_of_structure_keeps_a_bound_on_the_peak(structure):
    plant = idc.Plant(
        idc.TransferMatrix(idc.Transfer.lags(1, 2, 3, delay=2)),
        1.0,
        disturbances=[idc.Disturbance("y1", 0.05)],
        sensor_noise=0.02,
    )
    data, goal = idc.Experiment(800, hold=6).run(plant), idc.Objective(20, move_weight=0.3)
    free, bounded = (
        idc.analyze(idc.MPC(idc.fit(data, structure, idc.ClosedLoop(goal, max_sensitivity=peak)).model, goal), plant)
        for peak in (None, 1.4)
    )
    assert free.stable and bounded.peak_sensitivity < min(1.6, free.peak_sensitivity + 0.01)


@pytest.mark.slow
def test_design_and_the_command_line_offer_it(tmp_path):
    made = single(np.random.default_rng([9, 0]))
    best = idc.design(made.data, made.objective, made.trial, candidates=[SIMPLE])
    assert best.name.endswith("closed-loop") and ratio(best.model, made) < 1.25
    made.data.to_pandas().to_csv(tmp_path / "test.csv")
    words = (
        f"fit {tmp_path / 'test.csv'} --inputs 1 --outputs 2 --time 0 --structure ARMAX(1,1,1) --out {tmp_path}".split()
    )
    for criterion in ("closed-loop", "ClosedLoop(Objective(30, move_weight=0.5))"):
        result = CliRunner().invoke(main, [*words, "--criterion", criterion], catch_exceptions=False)
        assert result.exit_code == 0 and "no description of the plant" in result.output
    assert idc.analyze(idc.MPC(idc.load_model(tmp_path / "model.json"), made.objective), made.plant).stable


@pytest.mark.slow
def test_the_search_goes_on_beside_predictor_poles_that_cannot_move():
    # Only a start whose integrators are all but cancelled stabilises this plant, whose inverse response it lacks.
    scenario = idc.load_scenario("quadruple-tank-nmp")
    data, objective = scenario.experiment.run(scenario.plant, [0, 6, 0]), scenario.objective
    simple = idc.fit(data, idc.StateSpace(2, integrated=True), idc.ClosedLoop(objective, scenario.trial))
    costs = [
        idc.simulate_loop(idc.MPC(fit.model, objective), scenario.plant, scenario.trial, 1).cost
        for fit in (simple, idc.fit(data, idc.StateSpace(4, integrated=True)))
    ]
    assert costs[0] < 1.15 * costs[1]
