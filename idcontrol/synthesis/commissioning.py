"""The controller that goes into service: a design's model and tuning, under an application's limits and prices."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from idcontrol._files import PathLike, read_text
from idcontrol._toml import dotted
from idcontrol.errors import ArgumentError, suggest, warn
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.levels import by_input
from idcontrol.mpc.problem.objective import Objective
from idcontrol.mpc.storage import load_controller
from idcontrol.synthesis.application import Application
from idcontrol.synthesis.application_file import Controller, Disturbance, Input, Output, Signal
from idcontrol.synthesis.result import Design
from idcontrol.synthesis.storage import load_design

# The loop's margins were verified for these weights, so only a new design may change them.
_TUNED = {"output_weight": "Q", "move_weight": "R", "target_weight": "S"}


def load_either(path: PathLike) -> Design | MPC:
    """Read a saved design or a saved controller."""
    designed = '"idcontrol design"' in read_text(path, "controller or design")[:100]
    return load_design(path) if designed else load_controller(path)


def commissioned(controller: Design | MPC, application: Application | None) -> MPC:
    """Return the controller with what the application states. What that leaves out stays as it is."""
    if isinstance(controller, Design):
        if application is None:
            return controller.controller()
        design = under(controller, application)
        least = application.stated("min_move")
        moves = [least.get(name, 0.0) for name in _roles(design)[Input]]
        return design.controller(valid=application.stated("valid"), min_move=moves)
    if application is not None:
        for key in ("valid", "min_move"):
            for name in application.stated(key):
                raise ArgumentError(
                    f"{application.path}: {dotted('signals', name, key)} cannot be changed in a controller that has "
                    "been built. Remove it, or give the design."
                )
        if (objective := _objective(controller, application)) is not controller.objective:
            controller.retune(objective)
    return controller


def under(design: Design, application: Application) -> Design:
    """Return the design with the application's limits, prices and the like in its objective."""
    return design._with(objective=_objective(design, application))


def _roles(controller: Design | MPC) -> dict[type[Signal], list[str]]:
    model = controller.model
    if isinstance(controller, Design):
        moved = [name for name in model.input_names if name not in controller.measured]
    else:
        moved = list(controller.input_names)
    fed = [name for name in model.input_names if name not in moved]
    return {Input: moved, Disturbance: fed, Output: list(model.output_names)}


def _objective(controller: Design | MPC, application: Application) -> Objective:
    roles, changes = _roles(controller), dict[str, Any]()
    objective = controller.objective.for_signals(roles[Output], roles[Input])
    sized = objective.sized(len(roles[Output]), len(roles[Input]))
    general = application.controller.model_dump(include=set(Controller.OF_THE_OBJECTIVE), exclude_none=True)
    general = {key: value for key, value in general.items() if value != getattr(objective, key)}
    changes |= {key: general.pop(key) for key in general.keys() & {"violation_chance"}}
    differing = [dotted("controller", key) for key in general]
    for role, names in roles.items():
        for name, signal in application.having(role).items():
            if name not in names:
                if signal.model_fields_set == {"role", "tags"}:  # a file of tags may serve several controllers
                    continue
                raise ArgumentError(
                    f"{application.path}: {dotted('signals', name)} is no {signal.role} of this controller. "
                    f"{suggest(name, names)} If the unit has changed, design again."
                )
            k = names.index(name)
            for key, setting in role.SETTINGS.items():
                if (value := getattr(signal, key)) is None:
                    continue
                if setting in _TUNED:
                    if value != getattr(sized, _TUNED[setting])[k, k]:
                        differing.append(dotted("signals", name, key))
                elif value != getattr(sized, setting)[k] and (setting != "u_target" or sized.S[k, k]):
                    changes.setdefault(setting, getattr(sized, setting).tolist())[k] = value
            if isinstance(signal, Output) and signal.weight is None and signal.follows and not sized.Q[k, k]:
                differing.append(dotted("signals", name, "setpoint"))
    for name in controller.held if isinstance(controller, Design) else ():  # or else its price alone would move it
        changes.setdefault("du_max", sized.du_max.tolist())[roles[Input].index(name)] = 0.0
    if levels := application.stated("levels"):
        present = by_input(objective.u_levels, roles[Input])
        changes["u_levels"] = [levels.get(name, own) for name, own in zip(roles[Input], present, strict=True)]
    if differing:
        warn(
            f"{application.path} differs from the controller's tuning in {', '.join(differing)}. The tuning is kept. "
            "Design again to change it."
        )
    return replace(objective, **changes) if changes else controller.objective
