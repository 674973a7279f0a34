"""What a controller in Python can do, and its C cannot."""

from __future__ import annotations

from collections.abc import Sequence

from idcontrol.errors import ArgumentError
from idcontrol.mpc.stepping.stepper import Stepper


def check_exportable(stepper: Stepper, manual: Sequence[str], out_of_service: Sequence[str]) -> None:
    """Raise an `ArgumentError` that names all that C would have to leave out."""
    form, objective = stepper.form, stepper.form.objective
    prices = [name for name in ("u_price", "y_price") if getattr(objective, name) is not None]
    lacking = {
        "nonlinear model. Export an MPC of model.at()": type(stepper) is not Stepper,
        "rare outputs. Export with an Observer without intervals": stepper.rare is not None,
        "scheduled output_weight. Give the Objective a constant one": "output_weight" in form.scheduled,
        "u_levels. Export with u_min and u_max in their place": objective.u_levels is not None,
        "steady-state targets. Export without targets and y_rank": objective.targets or objective.y_rank is not None,
        f"steady-state targets for {' and '.join(prices)}. To have prices paid in each sample, schedule them with "
        "prepare": bool(prices),
        f"inputs in manual. Return {list(manual)} to the controller": bool(manual),
        f"outputs out of service. Return {list(out_of_service)} to service": bool(out_of_service),
    }
    if sentences := [f"C has no {what}." for what, applies in lacking.items() if applies]:
        raise ArgumentError(" ".join(sentences))
