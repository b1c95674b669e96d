"""Python's view of a copy of the core's memory, and the faults that it shows."""

import ctypes
import socket
from typing import Any

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault, blame
from ioc.realtime.frame import CORE
from ioc.realtime.layout import BPM, CORRECTOR, Table, Words
from ioc.site import SiteRules
from symfb.arrays import Floats

_CORE_WORDS = CORE.itemsize // 8


def _structure(layout: np.dtype[np.void]) -> Any:
    """A record's type in ctypes, whose fields are far quicker to read than NumPy's."""
    kinds = {name: layout[name] for name in layout.names or ()}
    fields = [
        (name, _structure(kind) if kind.names else np.ctypeslib.as_ctypes_type(kind))
        for name, kind in kinds.items()
    ]
    return type("Record", (ctypes.Structure,), {"_fields_": fields})


_Core = _structure(CORE)


class CoreState:
    """A copy of the core's memory: its parts' records, and the shared columns of its tables."""

    def __init__(self, words: Words) -> None:
        core = _Core.from_buffer(words)
        self.control = core.control
        self.frame = core.frame
        self.readings = core.readings
        self.interlocks = core.interlocks
        self.model = core.model
        self.guard = core.guard
        self.steering = core.steering
        self.excitation = core.excitation
        self.growth = core.growth
        self.writes = core.writes
        bpms_end = _CORE_WORDS + BPM.shared * core.bpm_count
        self.bpms = Table(BPM, words[_CORE_WORDS:bpms_end].reshape(BPM.shared, -1))
        self.correctors = Table(CORRECTOR, words[bpms_end:].reshape(CORRECTOR.shared, -1))


class Snapshot(CoreState):
    """The core's state between two frames. It does not change.

    Attributes:
        unreadable_bpms: Their readings are invalid, stuck, or past the orbit limit.
        suspect_bpms: A guard has blamed them.
        faulty_bpms: Either of these.
        trusted_bpms: The loop steers on their own readings.
    """

    def __init__(self, words: Words, site: SiteRules) -> None:
        super().__init__(words)
        self._site = site
        self.orbit: Floats = self.bpms["reading"]
        self.reported: Floats = self.correctors["reported"]
        self.unreadable_bpms: Mask = (self.bpms["fault"] != 0) | self.bpms["stuck"]
        self.suspect_bpms: Mask = self.bpms["suspect"] != 0
        self.faulty_bpms: Mask = self.unreadable_bpms | self.suspect_bpms
        self.trusted_bpms: Mask = self.bpms["used"] & ~self.bpms["bridged"]

    @property
    def bridges_left(self) -> int:
        """How many more faulty BPMs may be bridged."""
        counted = self.suspect_bpms & self.bpms["bridged"] & ~self.bpms["accepted"]
        counted &= (self.bpms["agreed"] == 0) | self.bpms["taken_out"]
        return max(0, int(self.guard.most_bridged - counted.sum()))

    def frame_fault(self) -> Fault | None:
        frame = self.frame
        if frame.fault == Code.FOREIGN_DATAGRAMS:
            host = socket.inet_ntoa(np.uint32(frame.figure).tobytes())
            return Fault(Code.FOREIGN_DATAGRAMS, detail=host)
        figures = frame.figure, frame.second_figure
        return Fault(Code(frame.fault), figures) if frame.fault else None

    def bpm_fault(self, among: Mask) -> Fault | None:
        """The fault of the first of these BPMs that has one. It names all that are faulty."""
        faulty = self.faulty_bpms & among
        if not faulty.any():
            return None
        first, max_orbit = faulty.argmax(), self.readings.max_orbit
        if code := self.bpms["suspect"][first]:
            return blame(Code(code), faulty, self.bpms["suspect_figure"], max_orbit)
        stuck = Code.BPM_STUCK if self.orbit[first] else Code.BPM_DEAD
        return blame(Code(self.bpms["fault"][first] or stuck), faulty, self.orbit, max_orbit)

    def setpoint_fault(self) -> Fault | None:
        unknown = self.correctors["watched"] & ~self.correctors["known"]
        return blame(Code.SETPOINT_UNREADABLE, unknown)

    def beam_fault(self) -> Fault | None:
        interlocks = self.interlocks
        if not interlocks.beam_fault:
            return None
        code = Code(interlocks.beam_fault)
        if code is Code.NO_BEAM:
            return Fault(code, (interlocks.current, interlocks.least_current))
        return Fault(code, detail=self._site.current_pv)

    def signal_fault(self) -> Fault | None:
        """Why the site's permits and pauses hold the loop."""
        code, index = self.interlocks.signal_fault, self.interlocks.objector
        return Fault(Code(code), detail=self._site.signals[index].pv) if code else None

    def stop_fault(self) -> Fault:
        """Why the core stopped, if this is its state at that time."""
        control = self.control
        code = Code(control.fault)
        bpm_fault = self.bpm_fault(self.trusted_bpms)
        candidates = (
            bpm_fault,
            self.frame_fault(),
            self.setpoint_fault(),
            self.beam_fault(),
            self.signal_fault(),
            Fault(Code.ORBIT_RAN_AWAY, cause=bpm_fault),
            blame(Code.FOREIGN_SETPOINT, self.correctors["blamed"]),
            blame(Code.WRITE_WITHHELD, self.correctors["blamed"]),
            Fault(code, (control.figure, control.second_figure)),
        )
        return next(fault for fault in candidates if fault and fault.code is code)
