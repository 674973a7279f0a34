"""What went wrong in service, as data."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

from idcontrol.errors import warn

_MOST_KEPT = 10_000


@dataclass(frozen=True)
class Alarm:
    """A condition that began, or with `cleared` one that ended. Its beginning is also issued as a warning.

    Attributes
    ----------
    kind : str
        Of a sensor "failed", "frozen", "stale" or "range"; of an input "stuck" or "untested"; of the controller
        "handed back", "unstable", "solver" or "unbalanced"; and of `run` "bad status", "connection", "refused",
        "stopped", "outside", "limit", "overrun", "log", "design" or "test limit".
    signal : str or None
    message : str
    sample : int
        The controller's steps before it.
    time : datetime
        In UTC.
    cleared : bool

    Examples
    --------
    >>> mpc = idc.MPC(plant.true_model, objective).supervise()
    >>> moves = [mpc.step(None, 0) for _ in range(50)]
    >>> [(alarm.kind, alarm.sample) for alarm in mpc.alarms]
    [('stale', 29), ('handed back', 29)]
    """

    kind: str
    signal: str | None
    message: str
    sample: int
    time: datetime.datetime
    cleared: bool = False


class Alarms:
    """The conditions that hold now, and the latest changes in them."""

    def __init__(self) -> None:
        self.history: list[Alarm] = []
        self.active: dict[tuple[str, str | None], Alarm] = {}
        self.sample = 0

    def set(self, kind: str, signal: str | None, message: str) -> None:
        if (kind, signal) not in self.active:
            self.active[kind, signal] = self._note(kind, signal, message, False)
            warn(message)

    def clear(self, kind: str, signal: str | None = None) -> None:
        if (alarm := self.active.pop((kind, signal), None)) is not None:
            self._note(kind, signal, f"No longer: {alarm.message}", True)

    def keep(self, holds: object, kind: str, signal: str | None, message: str) -> None:
        """Set the alarm if the condition `holds`, and else clear it."""
        if holds:
            self.set(kind, signal, message)
        else:
            self.clear(kind, signal)

    def _note(self, kind: str, signal: str | None, message: str, cleared: bool) -> Alarm:
        del self.history[:-_MOST_KEPT]
        self.history.append(Alarm(kind, signal, message, self.sample, datetime.datetime.now(datetime.UTC), cleared))
        return self.history[-1]
