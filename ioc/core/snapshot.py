"""The core's state between two frames, and the faults that it shows."""

import socket
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from ioc.core.columns import Columns, Words
from ioc.core.memory import BPM, CORRECTOR, HEAD
from ioc.devices import Mask
from ioc.faults import Code, Fault, blame
from symfb.arrays import Floats

Table = NDArray[np.void]

_HEAD_WORDS = HEAD.itemsize // 8


def shared_words(bpms: int, correctors: int) -> int:
    return _HEAD_WORDS + BPM.shared * bpms + CORRECTOR.shared * correctors


def parts_of(words: Words) -> tuple[Table, Columns, Columns]:
    """The head, and the tables' shared columns, which follow it."""
    head = words[:_HEAD_WORDS].view(HEAD).reshape(())
    bpms, correctors = np.split(words[_HEAD_WORDS:], [BPM.shared * int(head["bpms"])])
    return (
        head,
        Columns(BPM, bpms.reshape(BPM.shared, -1)),
        Columns(CORRECTOR, correctors.reshape(CORRECTOR.shared, -1)),
    )


class Snapshot:
    """`head` has the fields of `memory.HEAD`."""

    def __init__(self, words: Words) -> None:
        head, self.bpms, self.correctors = parts_of(words)
        self.head = SimpleNamespace(**dict(zip(HEAD.names or (), head.item(), strict=True)))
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
        return max(0, int(self.head.most_bridged - counted.sum()))

    def frame_fault(self) -> Fault | None:
        head = self.head
        if head.frame_fault == Code.FOREIGN_DATAGRAMS:
            host = socket.inet_ntoa(np.uint32(head.frame_figure).tobytes())
            return Fault(Code.FOREIGN_DATAGRAMS, detail=host)
        figures = head.frame_figure, head.frame_second_figure
        return Fault(Code(head.frame_fault), figures) if head.frame_fault else None

    def bpm_fault(self, among: Mask) -> Fault | None:
        if not (faulty := self.faulty_bpms & among).any():
            return None
        first = faulty.argmax()
        if code := self.bpms["suspect"][first]:
            return blame(Code(code), faulty, self.bpms["suspect_figure"], self.head.max_orbit)
        stuck = Code.BPM_STUCK if self.orbit[first] else Code.BPM_DEAD
        code = Code(self.bpms["fault"][first] or stuck)
        return blame(code, faulty, self.orbit, self.head.max_orbit)

    def setpoint_fault(self) -> Fault | None:
        return blame(
            Code.SETPOINT_UNREADABLE, self.correctors["watched"] & ~self.correctors["known"]
        )

    def stop_fault(self) -> Fault:
        """Why the core stopped, if this is its state at that time."""
        head, code = self.head, Code(self.head.fault)
        bpms = self.bpm_fault(self.trusted_bpms)
        found = {
            Code.ORBIT_RAN_AWAY: Fault(code, cause=bpms),
            Code.SETPOINT_UNREADABLE: self.setpoint_fault(),
            Code.FOREIGN_SETPOINT: blame(code, self.correctors["blamed"]),
            Code.WRITE_WITHHELD: blame(code, self.correctors["blamed"]),
        }
        found |= {fault.code: fault for fault in (self.frame_fault(), bpms) if fault}
        return found.get(code) or Fault(code, (head.fault_figure, head.fault_second_figure))
