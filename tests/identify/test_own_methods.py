"""Criteria and estimators that are the user's own."""

import control
import numpy as np
import pytest
from plants import armax_record
from scipy import optimize

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
DATA, AT_ZERO = armax_record(samples=400, hold=5), {"operating_point": (0, 0)}
ROWS = np.column_stack([-DATA.y[1:-1], -DATA.y[:-2], DATA.u[1:-1], DATA.u[:-2]])


def errors(model, data):
    return (data.y - model.predict(data))[2:]


def test_errors_are_squared_and_summed():
    fit = idc.fit(DATA, idc.ARX(2, 2), lambda model, data: errors(model, data) * np.arange(398)[:, None], **AT_ZERO)
    weights = np.arange(398)[:, None]
    expected, (least,), *_ = np.linalg.lstsq(weights * ROWS, weights * DATA.y[2:])
    np.testing.assert_allclose(list(fit.parameters.values()), expected.ravel(), rtol=1e-4)
    assert fit.converged and fit.loss == pytest.approx(least) == idc.criterion_value(fit.criterion, fit, DATA)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_one_number_is_minimised_in_any_unit(unit):
    fit = idc.fit(DATA, idc.ARX(2, 2), lambda model, data: unit * np.abs(errors(model, data)).sum(), **AT_ZERO)
    slack = np.eye(398)
    least = optimize.linprog(
        np.r_[np.zeros(4), np.ones(796)],
        A_eq=np.hstack([ROWS, slack, -slack]),
        b_eq=DATA.y[2:, 0],
        bounds=[(None, None)] * 4 + [(0, None)] * 796,
    ).fun
    assert fit.loss / unit == pytest.approx(least, rel=2e-4)
    assert np.abs(errors(idc.fit(DATA, idc.ARX(2, 2), **AT_ZERO).model, DATA)).sum() > least * 1.0005


def test_a_function_agrees_with_the_built_in_criterion_and_keeps_bounds():
    def ahead(model, data):
        return data.y - model.predict(data, 5, "estimate")

    structure = idc.ARX(1, 1, bounds={"b1": (None, 0.9)})
    own, built_in = (idc.fit(DATA, structure, criterion, regularise=False) for criterion in (ahead, idc.KStep(5)))
    assert own.parameters == pytest.approx(built_in.parameters, rel=0.01) and own.parameters["b1"] <= 0.9


def test_what_is_no_criterion_or_no_model_is_refused():
    with pytest.raises(idc.FitError, match="not finite"):
        idc.fit(DATA, idc.ARX(1, 1), lambda model, data: np.nan)
    with pytest.raises(idc.ArgumentError, match="must give a model"):
        idc.fit(DATA, lambda data: 3)
    with pytest.raises(idc.ArgumentError, match="structure must be"):
        idc.fit(DATA, idc.ARX)


def test_ready_models_are_candidates_of_design():
    right, wrong = control.tf([1, 0.5], [1, -1.5, 0.7], 1), idc.fit(DATA, idc.ARX(1, 1, 4)).model
    candidates = [wrong, idc.Candidate("right", right)]
    best = idc.design(DATA, idc.Objective(15, move_weight=1), candidates=candidates)
    assert best.name == "right" and best.model.gain.item() == pytest.approx(7.5)


@pytest.mark.parametrize("system", [control.tf(2, [5, 1]), control.tf(1, [10, -1]), control.tf(0.1, [1, 0])])
def test_the_mpc_takes_a_python_control_system(system):
    mpc, trial = idc.MPC(system.sample(1), idc.Objective(15)), idc.Trial([1], 300, loads=[idc.Load("u1", 50, 0.1)])
    assert idc.simulate_loop(mpc, system, trial).z[-1] == pytest.approx(1, abs=1e-3)
    with pytest.raises(idc.ArgumentError, match="sample"):
        idc.MPC(system, idc.Objective(15))


def test_a_multi_step_fit_does_not_spend_a_pole_on_one_records_drift(records):
    data = idc.read_data(records / "daisy_heating_system.dat", 1, 2, dt=2)
    fits = [idc.fit(data[:400], idc.StateSpace(2), criterion) for criterion in (None, idc.MultiStep(10))]
    one_step, multi_step = (float(fit.fit_percent(data, 10, skip=450)) for fit in fits)
    assert multi_step > one_step > 86
