"""The devices that the IOC has taken out by itself, until an operator enables them again."""

from collections.abc import Mapping, Sequence

import numpy as np

from ioc.devices import Mask, Side
from ioc.faults import Code, Fault
from ioc.realtime.core import Core
from ioc.realtime.snapshot import Snapshot


class Outages:
    """A BPM is bridged, and a corrector frozen, while a design without it is made.

    Only so many may be out. One that an operator has accepted, by disabling it, no longer counts.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._faults: dict[Side, dict[int, Fault]] = {"bpms": {}, "correctors": {}}
        self._accepted: dict[Side, set[int]] = {"bpms": set(), "correctors": set()}

    def out(self, side: Side) -> Mask:
        mask = np.zeros(len(getattr(self._core.shadow, side)), bool)
        mask[list(self._faults[side])] = True
        return mask

    def warnings(self) -> list[Fault]:
        return [
            Fault(Code.TAKEN_OUT, cause=fault)
            for side, faults in self._faults.items()
            for index, fault in faults.items()
            if index not in self._accepted[side]
        ]

    def newly_bridged(self, snapshot: Snapshot) -> list[Fault]:
        """Note the BPMs that the core has bridged since the last call, and return their faults."""
        known = self._faults["bpms"]
        faults = []
        for index in np.flatnonzero(snapshot.suspect_bpms & snapshot.bpms["bridged"]).tolist():
            alone = np.arange(len(snapshot.orbit)) == index
            if index not in known and (fault := snapshot.bpm_fault(alone)):
                known[index] = fault
                faults.append(fault)
        return faults

    def take_out(self, side: Side, fault: Fault) -> bool:
        """Take out all of a fault's devices. Return False instead if that would be too many."""
        core = self._core
        with core.editing():
            if side == "bpms":
                room = core.snapshot().bridges_left
            else:
                counted = self._faults[side].keys() - self._accepted[side]
                room = core.limits.corrector_faults - len(counted)
            if len(fault.devices) > room:
                return False
            self._mark(side, fault)
        return True

    def restore(self, saved: Mapping[Side, Sequence[int]]) -> None:
        """Take out the devices that were out before a restart. They count as accepted."""
        for side, devices in saved.items():
            self._accepted[side].update(devices)
            code = Code.BPM_TAKEN_OUT if side == "bpms" else Code.CORRECTOR_TAKEN_OUT
            self._mark(side, Fault(code, devices=tuple(devices)))

    def accept(self, side: Side, devices: Mask) -> None:
        """An operator has disabled these devices."""
        self._accepted[side] |= set(np.flatnonzero(devices).tolist()) & self._faults[side].keys()
        self._tell_the_core_of_accepted()

    def take_back(self, side: Side, devices: Mask, masked: Mask) -> None:
        """An operator has enabled these devices. BPMs that the site has `masked` stay bridged."""
        for index in np.flatnonzero(devices).tolist():
            self._faults[side].pop(index, None)
            self._accepted[side].discard(index)
        if side == "bpms":
            with self._core.editing() as shadow:
                suspects = devices & (shadow.bpms["suspect"] != 0)
                shadow.bpms["suspect"][suspects] = 0
                shadow.bpms["guarded"][suspects] = False
                shadow.bpms["bridged"][suspects] = masked[suspects]
        self._tell_the_core_of_accepted()

    def _mark(self, side: Side, fault: Fault) -> None:
        for index in fault.devices:
            self._faults[side][index] = Fault(fault.code, fault.figures, (index,))
        if side == "bpms":
            with self._core.editing() as shadow:
                devices = list(fault.devices)
                shadow.bpms["suspect"][devices] = fault.code
                shadow.bpms["suspect_figure"][devices] = fault.figures[0] if fault.figures else 0
                shadow.bpms["bridged"][devices] = True
        self._tell_the_core_of_accepted()

    def _tell_the_core_of_accepted(self) -> None:
        with self._core.editing() as shadow:
            accepted = list(self._accepted["bpms"])
            shadow.bpms["accepted"] = np.isin(np.arange(len(shadow.bpms)), accepted)
