"""Identification for control: fit linear models to plant records and rank them by the MPC they deliver."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name loads its module on first use, so that importing the package costs next to nothing.
_EXPORTS = {
    "errors": "ArgumentError DataError FitError FormatError IdcontrolError IdcontrolWarning LimitError",
    "data.record": "Data",
    "data.reader": "read_data",
    "models.innovation": "InnovationModel load_model",
    "models.stochastic": "StochasticStateSpace",
    "models.transfer": "Transfer TransferMatrix",
    "identify.structures.polynomial": "AR ARMA ARMAX ARX BJ FIR OE Polynomial",
    "identify.structures.state_space": "StateSpace",
    "identify.structures.process": "Process",
    "identify.structures.grey_box": "GreyBox",
    "identify.criteria": "KStep MultiStep OneStep Prior Simulation matched",
    "identify.fitting": "fit",
    "identify.result": "Fit",
    "identify.validation": "excitation_order",
    "identify.direct.state_space": "HankelARX Subspace",
    "identify.direct.polynomial": "GLS IV LHLS Regression",
    "identify.direct.regression": "regress",
    "mpc.objective": "Objective",
    "mpc.controller": "MPC",
    "data.signals": "prbs step_test",
    "closedloop.plant": "Disturbance Plant",
    "closedloop.dynamics": "ODE",
    "closedloop.analysis": "analyze",
    "closedloop.simulation": "Experiment GainChange Load Trial simulate_loop",
    "closedloop.scenario": "Candidate Scenario Sweeps",
    "closedloop.scenario_file": "load_scenario",
    "closedloop.shipped": "scenario_names",
    "closedloop.study": "compare",
    "closedloop.comparison": "Comparison load_comparison",
    "closedloop.adaptive": "Adaptation AdaptiveMPC",
    "identify.recursive.online": "Recursive",
    "identify.selection": "estimate_delay select",
    "closedloop.design.choice": "design",
    "closedloop.design.result": "Design load_design",
    "closedloop.design.advice": "InsufficientData suggest_objective",
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'idcontrol' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"idcontrol.{_MODULE_OF[name]}"), name)
    return value
