"""Recognising a loop's log that was read with the controller in the place of the plant."""

from __future__ import annotations

import numpy as np
import pandas as pd

from idcontrol.data.record import Data
from idcontrol.data.roles.guess import guess_roles
from idcontrol.data.roles.names import INPUT


def controller_for_plant(record: Data) -> str | None:
    """Say how the roles are swapped, if an input surely tracks another and the only other cause is an output."""
    names, inputs = record.input_names + record.output_names, record.u.shape[1]
    if inputs < 2:
        return None
    roles = guess_roles(pd.DataFrame(np.hstack([record.u, record.y])).ffill().bfill().fillna(0.0).to_numpy(), names)
    loops = [(output, setpoint) for output, setpoint in roles.setpoints.items() if max(output, setpoint) < inputs]
    moved = [k for k, role in enumerate(roles.names) if role == INPUT]
    if not (loops and moved and min(moved) >= inputs and roles.sure[moved[0]]):
        return None
    measurement, setpoint, command = (repr(names[k]) for k in (*loops[0], moved[0]))
    return (
        f"{command} is the output of a controller that holds {measurement} at {setpoint}, so these roles describe that "
        f"controller and not the plant. Give {command} as the input and {measurement} as the output."
    )
