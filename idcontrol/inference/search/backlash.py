"""A valve that follows a reversal of its input only after a dead band."""

from __future__ import annotations

from typing import NamedTuple

from idcontrol._checks import Array
from idcontrol._jit import in_place
from idcontrol.data.record import Data


class Backlash(NamedTuple):
    """The name of an `input`, and the `width` of its dead band."""

    input: str
    width: float

    def felt(self, record: Data) -> Data:
        """Return the record with the valve's positions in the place of that input."""
        u = record.u.T.copy()
        _follow(u[record.input_names.index(self.input)], self.width / 2)
        return record.replace(u=u.T)


@in_place
def _follow(u: Array, play: float) -> None:
    for k in range(1, len(u)):
        u[k] = min(max(u[k - 1], u[k] - play), u[k] + play)
