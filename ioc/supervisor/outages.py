"""The devices that the IOC has taken out by itself, until an operator enables them again."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ioc.devices import Mask, Side
from ioc.faults import Code, Fault
from ioc.realtime.core import Core
from ioc.realtime.snapshot import Snapshot

_LATCHED_SECONDS, _LASTING_SECONDS = 0.2, 5.0  # of disagreement, until it is reported, and is out


class Outages:
    """A BPM is bridged, and a corrector frozen, while a design without it is made.

    The core bridges a BPM at the first doubt. It is taken out only if that lasts.

    Only so many may be out. One that an operator has accepted, by disabling it, no longer counts.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._faults: dict[Side, dict[int, Fault]] = {"bpms": {}, "correctors": {}}
        self._accepted: dict[Side, set[int]] = {"bpms": set(), "correctors": set()}
        self._bridged_since = np.full(core.design.response.bpms, math.inf)
        self._reported: Mask = np.zeros(core.design.response.bpms, bool)

    def out(self, side: Side) -> Mask:
        mask = np.zeros(len(getattr(self._core.shadow, side)), bool)
        mask[list(self._faults[side])] = True
        return mask

    def warnings(self, snapshot: Snapshot) -> list[Fault]:
        faults = [
            Fault(Code.TAKEN_OUT, cause=fault)
            for side, faults in self._faults.items()
            for index, fault in faults.items()
            if index not in self._accepted[side]
        ]
        bridged = snapshot.bpm_fault(_on_trial(snapshot))
        return [*faults, Fault(Code.BRIDGED, cause=bridged)] if bridged else faults

    def watch_bpms(self, snapshot: Snapshot, now: float, *, closed: bool) -> list[Fault]:
        """Take out the BPMs that have long been bridged. Return new faults that are no glitches."""
        on_trial = _on_trial(snapshot) & closed
        self._bridged_since = np.where(on_trial, np.minimum(self._bridged_since, now), math.inf)
        self._reported &= on_trial
        seconds = np.where(snapshot.bpms["agreed"] == 0, now - self._bridged_since, 0)
        for index in np.flatnonzero(seconds >= _LASTING_SECONDS):
            if fault := snapshot.bpm_fault(np.arange(len(seconds)) == index):
                self._mark("bpms", fault)
        new = (seconds >= _LATCHED_SECONDS) & ~self._reported
        self._reported |= new
        return list(filter(None, [snapshot.bpm_fault(new)]))

    def take_out_correctors(self, fault: Fault) -> bool:
        """Take out all of a fault's correctors. Return False instead if that would be too many."""
        counted = self._faults["correctors"].keys() - self._accepted["correctors"]
        has_room = len(counted) + len(fault.devices) <= self._core.limits.corrector_faults
        if has_room:
            self._mark("correctors", fault)
        return has_room

    def restore(self, saved: Mapping[Side, Sequence[int]]) -> None:
        """Take out the devices that were out before a restart. They count as accepted."""
        for side, devices in saved.items():
            self._accepted[side].update(devices)
            code = Code.BPM_TAKEN_OUT if side == "bpms" else Code.CORRECTOR_TAKEN_OUT
            self._mark(side, Fault(code, devices=tuple(devices)))

    def accept(self, side: Side, devices: Mask) -> None:
        """An operator has disabled these devices."""
        if side == "bpms":  # Once out of the design, a suspect cannot return by itself.
            snapshot = self._core.snapshot()
            if fault := snapshot.bpm_fault(devices & snapshot.suspect_bpms):
                self._mark(side, fault)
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
                shadow.bpms["guarded"][suspects] = shadow.bpms["taken_out"][suspects] = False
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
                shadow.bpms["bridged"][devices] = shadow.bpms["taken_out"][devices] = True
        self._tell_the_core_of_accepted()

    def _tell_the_core_of_accepted(self) -> None:
        with self._core.editing() as shadow:
            accepted = list(self._accepted["bpms"])
            shadow.bpms["accepted"] = np.isin(np.arange(len(shadow.bpms)), accepted)


def _on_trial(snapshot: Snapshot) -> Mask:
    """The suspects that may yet return by themselves. With no beam, none is blamed."""
    bpms = snapshot.bpms
    suspects = snapshot.suspect_bpms & bpms["used"] & bpms["bridged"] & ~bpms["taken_out"]
    return np.asarray(suspects & (not snapshot.interlocks.beam_fault))
