"""Which signals the plan has to do without, and whether the rest are enough for control."""

from __future__ import annotations

from collections.abc import Set
from itertools import compress

import numpy as np

from idcontrol._checks import Array
from idcontrol.mpc.controller import MPC
from idcontrol.mpc.problem.scales import typical_sizes
from idcontrol.mpc.supervision.essentials import Essentials
from idcontrol.runtime.actuators import GRACE
from idcontrol.runtime.in_service import InService, among


class Availability:
    """Puts inputs in manual and outputs out of service, beside those that the caller has chosen."""

    def __init__(self, service: InService, critical: Set[str]) -> None:
        self._service, self._critical, form = service, critical, service.mpc.formulation
        self._essentials = Essentials(form, typical_sizes(form).outputs)
        self._unavailable = np.zeros(len(service.inputs))
        self.left_out: set[str] = set()
        """The signals that the runner has taken out of the plan."""

    @property
    def manual(self) -> set[str]:
        """The inputs that the caller has put in manual."""
        return set(self._service.mpc.manual) - self.left_out

    def update(self, available: Array, off: Set[str], read: bool) -> None:
        """Leave out what is `off`, and any input that has long been unavailable, unless too little would remain."""
        inputs, outputs = self._service.inputs, self._service.outputs
        self._unavailable = (self._unavailable + read) * ~available
        absent = set(compress(inputs, self._unavailable > GRACE)) | set(inputs) & off
        if not self.inputs_suffice(available & ~among(inputs, off)):
            absent &= self.left_out
        unused = set(outputs) & off
        self.leave_out(absent | (unused if self.readings_suffice(unused) else unused & self.left_out))

    def leave_out(self, names: set[str]) -> None:
        """Take these signals out of the plan, and give any others back to it."""
        mpc = self._service.mpc
        chosen = {*mpc.manual, *mpc.out_of_service} - self.left_out
        if (names := names - chosen) != self.left_out:
            _do_without(mpc, chosen | names)
            self.left_out = names

    def follow(self, successor: MPC) -> None:
        """Let a new controller do without the same signals, and judge by its model from now on."""
        form, present = successor.formulation, self._service.mpc
        essentials = Essentials(form, typical_sizes(form).outputs)
        _do_without(successor, {*present.manual, *present.out_of_service})
        self._essentials = essentials

    def inputs_suffice(self, free: Array) -> bool:
        """Return whether these inputs are enough for control. Those that the caller put in manual are not missed."""
        names, manual = self._service.inputs, self.manual
        usable = set(compress(names, free)) - manual
        missed = set(names) - usable - manual
        return bool(usable) and not (missed & self._critical or (missed and self._essentials.unstable.any()))

    def readings_suffice(self, lost: Set[str]) -> bool:
        """Return whether control can go on without these outputs and disturbances."""
        return not self._critical & lost and self._essentials.allow(among(self._service.outputs, lost))


def _do_without(mpc: MPC, names: Set[str]) -> None:
    if (manual := names & set(mpc.input_names)) != set(mpc.manual):
        mpc.manual = sorted(manual)
    if (unused := names & set(mpc.model.output_names)) != set(mpc.out_of_service):
        mpc.out_of_service = sorted(unused)
