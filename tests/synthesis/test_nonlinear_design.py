"""`design` on plants that are not linear."""

from functools import cache

import numpy as np
import pytest
from click.testing import CliRunner
from nonlinear_plants import OWN
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.cli import main
from idcontrol.inference.posterior.inference import infer
from idcontrol.inference.posterior.signals import Reading

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
SETPOINTS = np.repeat([-2.75, -2.2, 0, 1, 2.5, 0, -2.5], 100)
OBJECTIVE = idc.Objective(25, move_weight=0.3, u_min=-4, u_max=4)


def s_curve(law, samples, seed):
    """A lag and a dead time before a curve whose slope runs from 0.25 to 4.25."""
    rng, x, rows = np.random.default_rng(seed), [-3.0] * 4, []
    for k in range(samples):
        z = 2 * np.tanh(2 * x[-3]) + 0.25 * x[-3]
        u = float(np.ravel(law(k, y := z + 0.02 * rng.normal()))[0])
        x.append(x[-1] + (u - x[-1]) / 6)
        rows.append((u, y, z))
    return np.array(rows).T


@cache
def record():
    moves = 0.25 * np.repeat(np.random.default_rng(3).choice([-1, 1], 200), 8)
    test = np.repeat([-3, -2, -1, 0, 1, 2, 3, -2.5], 200) + moves
    u, y, _ = s_curve(lambda k, y: test[k], 1600, 4)
    y[300] += 1.0
    return idc.Data(u, y)


@cache
def designed(nonlinear):
    return idc.design(record(), OBJECTIVE, SETPOINTS[:, None], nonlinear=nonlinear)


def loop(best):
    mpc = best.controller()
    mpc.take_over(idc.Data([-3.0], [-2.75]))
    u, _, z = s_curve(lambda k, y: mpc.step(y, SETPOINTS[k]), 700, 5)
    return np.mean((z - SETPOINTS) ** 2 + 0.3 * np.diff(u, prepend=-3) ** 2), np.ptp(z.reshape(-1, 100)[:, 70:], axis=1)


def test_a_steep_curve_is_said_modelled_and_controlled():
    best = designed(None)
    cost, swings = loop(best)
    assert best.cost_interval[0] < cost < best.cost_interval[1] and swings.max() < 0.1 and not best.doubts
    assert type(best.model) is idc.InnovationModel and best.controller().model is best.nonlinear_model
    assert best.nonlinear_model.at(y=0).gain.item() == pytest.approx(4.25, rel=0.1)
    assert "The plant is nonlinear" in best.notes[0] and "-fold" in best.notes[0]


@pytest.mark.parametrize("seed", range(10))
def test_a_gain_that_varies_does_not_hide_the_effect(seed):
    found = infer(record(), Reading(seed=seed))
    assert found.levels and found.verdicts.item() == "clear"


def test_only_the_real_spike_is_set_aside():
    assert [(fault.kind, fault.rows.tolist()) for fault in designed(None).faults[0]] == [("spike", [300])]


@pytest.mark.slow
def test_a_linear_controller_is_tuned_and_forecast_across_the_levels():
    best = designed(False)
    cost, swings = loop(best)
    assert best.nonlinear_model is None and "The plant is nonlinear" in best.doubts[0]
    assert 1.5 * loop(designed(None))[0] < cost < best.cost_interval[1] and swings.max() < 0.5


def test_it_is_saved_and_reported(tmp_path):
    designed(None).save(tmp_path / "design.json")
    loaded = idc.load_design(tmp_path / "design.json")
    assert loop(loaded)[0] == pytest.approx(loop(designed(None))[0])
    idc.write_report(loaded, tmp_path / "report.html")
    assert "The plant across its range" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_usual_trial_tours_the_range_under_a_measured_throughput():
    case = OWN["exchanger"]
    best = idc.design(case.record(0, 800), {"u_min": 0.1, "u_max": 1}, measured=["u2"])
    run = idc.simulate_loop(best.controller(), case.plant, case.trial)
    assert best.nonlinear_model and np.ptp(best.details["setpoints"]) > 0.4 * case.spans[0]
    assert run.scores["offset"] < 0.03 * case.spans[0]


def test_compare_takes_nonlinear_structures():
    case = OWN["neutralisation"]
    test = idc.Experiment(signal=case.record(0, 800).u - case.plant.u_op)
    bent = idc.Candidate("bent", idc.HammersteinWiener(idc.Process(2), False, knots=9), idc.MultiStep(10))
    scenario = idc.Scenario(
        "pH", case.plant, test, case.objective, case.trial, [bent, idc.Candidate("line", idc.Process(2))]
    )
    runs = idc.compare(scenario, 1, jobs=1).runs.set_index("name")
    assert runs.fit_simulation["bent"] > 90 > runs.fit_simulation["line"] and runs.cost["bent"] < runs.cost["line"]


def test_the_command_line_fits_a_nested_structure(tmp_path):
    record().to_pandas().to_csv(tmp_path / "test.csv")
    common = [str(tmp_path / "test.csv"), "--inputs", "u1", "--outputs", "y1", "--time", "time", "--out", str(tmp_path)]
    structure = "HammersteinWiener(Scheduled(Process(1), on='u1', knots=2), inputs=False, knots=17)"
    result = CliRunner().invoke(main, ["fit", *common, "--structure", structure, "--keep-all", "--jobs", "1"])
    assert result.exit_code == 0, result.output
    assert idc.load_model(tmp_path / "model.json").at(y=0).gain.item() == pytest.approx(4.25, rel=0.15)


def shared_load(curve):
    """The first output is curved, and the second shows a load four samples before the third does."""
    rng = np.random.default_rng(0)
    u, load = np.repeat(rng.uniform(-1, 1, (40, 2)), 16, axis=0), lfilter([0.05], [1, -0.9], rng.standard_normal(640))
    first, second = lfilter([0, 0.2], [1, -0.8], u.T)
    y = np.column_stack([first + curve * first**2, second + load, first + lfilter([0, 0, 0, 0, 1], [1], load)])
    return idc.Data(u, y + 0.01 * rng.standard_normal(y.shape))


@pytest.mark.parametrize(("curve", "taken"), [(0.06, False), (0.8, True)])
def test_a_slight_curve_does_not_displace_a_joint_model(curve, taken):
    assert bool(infer(shared_load(curve), Reading(nonlinear=True)).levels) == taken


def test_the_held_out_errors_are_those_of_a_random_walk():
    """Its error after j steps has the variance j, and a quarter of the rows are held out."""
    rng = np.random.default_rng(0)
    u = idc.prbs(8000, hold=5).ravel()
    data = idc.Data(u, lfilter([0, 5], [1, -0.5], u) + rng.standard_normal(8000).cumsum())
    best = infer(data, Reading()).estimates[0]
    assert best.held_out([1, 5])[:, 0] == pytest.approx([2000, 2000 * np.mean([1, 2, 3, 4, 5])], rel=0.15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("turns", [True, False])
def test_a_gain_that_changes_its_sign_is_a_doubt(seed, turns):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(0, 1, 60), 20)
    y = lfilter([0, 0.2], [1, -0.8], u - (0.65 if turns else 0.35) * u**2) + 0.003 * rng.standard_normal(len(u))
    best = idc.design(idc.Data(u, y), {"u_min": 0, "u_max": 1})
    assert any("where it does so" in doubt for doubt in best.doubts) == turns
