"""Move blocking, which decides the size of a controller and the work of its steps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from idcontrol.mpc.problem.objective import Objective

_MOVES = (6, 10, 16, 24, 36, 54)
_SHORTEST_HORIZON = 10


class Blocking(NamedTuple):
    horizon: int
    moves: int

    def of(self, objective: Objective) -> Objective:
        """Return the objective with these blocks. A terminal cost stands for any part of its horizon that is lost."""
        return replace(
            objective,
            horizon=self.horizon,
            control_horizon=None,
            blocks=growing_blocks(self.horizon, self.moves),
            terminal_cost=objective.terminal_cost or self.horizon < objective.horizon,
        )


def growing_blocks(horizon: int, moves: int) -> list[int] | None:
    """Return so many blocks that fill the horizon, from single samples on; None if every sample can have a move."""
    if moves >= horizon:
        return None
    growth = optimize.brentq(
        lambda ratio: np.sum(ratio ** np.arange(moves)) - horizon, 1.0, horizon ** (1 / (moves - 1))
    )
    ends = np.floor(np.cumsum(growth ** np.arange(moves)) + 1e-6)
    return np.sort(np.diff([0, *ends[:-1], horizon])).astype(int).tolist()


def smaller_blockings(objective: Objective, shorter: bool) -> list[Blocking]:
    """Return those with fewer moves than the objective has, and if they may be `shorter` with parts of its horizon."""
    horizons = [objective.horizon // part for part in ((8, 4, 2, 1) if shorter and objective.zone is None else (1,))]
    return [
        Blocking(horizon, moves)
        for moves in _MOVES
        for horizon in horizons
        if moves < len(objective.move_times) and horizon >= max(moves, _SHORTEST_HORIZON)
    ]
