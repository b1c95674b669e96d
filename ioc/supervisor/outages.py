"""The devices that the IOC has taken out by itself, until an operator enables them again."""

from collections.abc import Mapping, Sequence

import numpy as np

from ioc.core import Core, Snapshot
from ioc.devices import Mask, Side
from ioc.faults import Code, Fault
from ioc.limits import Limits


class Outages:
    """A BPM is bridged, and a corrector frozen, while a design without it is made.

    Only so many may be out. One that an operator has since disabled no longer counts.
    """

    def __init__(self, core: Core, limits: Limits) -> None:
        self._core, self._limits = core, limits
        self._faults: dict[Side, dict[int, Fault]] = {"bpms": {}, "correctors": {}}
        self._accepted: dict[Side, set[int]] = {"bpms": set(), "correctors": set()}
        self._mark_accepted()

    def out(self, side: Side) -> Mask:
        return np.isin(np.arange(len(getattr(self._core, side))), list(self._faults[side]))

    def warnings(self) -> list[Fault]:
        return [
            Fault(Code.TAKEN_OUT, cause=fault)
            for side, faults in self._faults.items()
            for index, fault in faults.items()
            if index not in self._accepted[side]
        ]

    def news(self, seen: Snapshot) -> list[Fault]:
        """The BPMs that the core has bridged since the last call."""
        faults, known = [], self._faults["bpms"]
        for index in np.flatnonzero(seen.suspect_bpms & seen.bpms["bridged"]).tolist():
            alone = np.arange(len(seen.orbit)) == index
            if index not in known and (fault := seen.bpm_fault(alone)):
                faults.append(known.setdefault(index, fault))
        return faults

    def take_out(self, side: Side, fault: Fault) -> bool:
        """All of the fault's devices, or none if that would be too many."""
        core = self._core
        with core.between_frames():
            counted = self._faults[side].keys() - self._accepted[side]
            room = self._limits.corrector_faults - len(counted)
            if len(fault.devices) > (core.snapshot().bridges_left if side == "bpms" else room):
                return False
            self._mark(side, fault)
        return True

    def restore(self, saved: Mapping[Side, Sequence[int]]) -> None:
        """Those from before a restart. They stay out, but no longer count."""
        for side, devices in saved.items():
            self._accepted[side].update(devices)
            code = Code.BPM_TAKEN_OUT if side == "bpms" else Code.CORRECTOR_TAKEN_OUT
            self._mark(side, Fault(code, devices=tuple(devices)))

    def _mark(self, side: Side, fault: Fault) -> None:
        for index in fault.devices:
            self._faults[side][index] = Fault(fault.code, fault.figures, (index,))
            if side == "bpms":
                with self._core.between_frames():
                    bpms = self._core.bpms
                    bpms["suspect"][index], bpms["bridged"][index] = fault.code, True
                    bpms["suspect_figure"][index] = fault.figures[0] if fault.figures else 0
        self._mark_accepted()

    def accept(self, side: Side, devices: Mask) -> None:
        """An operator has disabled them."""
        self._accepted[side] |= set(np.flatnonzero(devices).tolist()) & self._faults[side].keys()
        self._mark_accepted()

    def acquit(self, side: Side, devices: Mask, masked: Mask) -> None:
        """An operator has enabled them."""
        for index in np.flatnonzero(devices).tolist():
            self._faults[side].pop(index, None)
            self._accepted[side].discard(index)
        if side == "bpms":
            with self._core.between_frames():
                bpms = self._core.bpms
                suspects = devices & (bpms["suspect"] != 0)
                bpms["suspect"][suspects], bpms["guarded"][suspects] = 0, False
                bpms["bridged"][suspects] = masked[suspects]
        self._mark_accepted()

    def _mark_accepted(self) -> None:
        core = self._core
        with core.between_frames():
            core.bpms["accepted"] = np.isin(np.arange(len(core.bpms)), list(self._accepted["bpms"]))
