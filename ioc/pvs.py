"""Every PV of a plane, declared once. Each shows some part of the loop's `Status`."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from ioc.status import State, Status

MESSAGE = "Message-Mon"


class Severity(IntEnum):
    NONE = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


@dataclass(frozen=True)
class Pv:
    """`value` gives None to leave the PV as it is. A description has at most 39 characters."""

    name: str
    description: str
    kind: Literal["float", "int", "enum", "string", "text", "bpms", "correctors"]
    value: Callable[[Status], object]
    unit: Literal["orbit", "kick", "Hz", ""] = ""
    states: tuple[str, ...] = ()
    severity: Callable[[Status], Severity] = lambda status: Severity.NONE

    @property
    def writable(self) -> bool:
        return self.name.endswith(("-SP", "-Sel", "-Cmd"))


def _state_severity(status: Status) -> Severity:
    alarms = {State.HELD: Severity.MINOR, State.TRIPPED: Severity.MAJOR}
    return alarms.get(status.state, Severity.NONE)


def _orbit_severity(status: Status) -> Severity:
    return Severity.NONE if status.orbit_valid else Severity.INVALID


def _kick_severity(status: Status) -> Severity:
    if not status.kicks_valid:
        return Severity.INVALID
    at_limit = np.abs(status.kicks).max() >= 0.999 * status.kick_limit
    return Severity.MINOR if at_limit else Severity.NONE


def _rate_severity(status: Status) -> Severity:
    return Severity.NONE if status.rate_as_designed else Severity.MINOR


def _manual_kicks(status: Status) -> object:
    """The kicks in place, so that reading, editing one and writing back moves only that one."""
    return None if status.state.running else status.kicks


PVS = (
    Pv(
        "LoopState-Sel",
        "Open or close the loop",
        "enum",
        lambda status: State.CLOSED if status.state.running else State.OPEN,
        states=(State.OPEN, State.CLOSED),
    ),
    Pv(
        "LoopState-Sts",
        "State of the loop",
        "enum",
        lambda status: status.state,
        states=tuple(State),
        severity=_state_severity,
    ),
    Pv("Orbit-Mon", "BPM readings", "bpms", lambda s: s.orbit, "orbit", severity=_orbit_severity),
    Pv(
        "OrbitRms-Mon",
        "Rms orbit about the reference",
        "float",
        lambda status: status.orbit_rms,
        "orbit",
        severity=_orbit_severity,
    ),
    Pv(
        "Kick-Mon",
        "Corrector setpoints",
        "correctors",
        lambda status: status.kicks,
        "kick",
        severity=_kick_severity,
    ),
    Pv("Kick-SP", "Setpoints by hand, with the loop open", "correctors", _manual_kicks, "kick"),
    Pv("RefOrbit-SP", "Reference orbit", "bpms", lambda s: s.reference, "orbit"),
    Pv("RefOrbit-RB", "Reference orbit in force", "bpms", lambda s: s.reference, "orbit"),
    Pv("Bandwidth-SP", "Closed-loop bandwidth", "float", lambda s: s.bandwidth_hz, "Hz"),
    Pv("Bandwidth-RB", "Closed-loop bandwidth in force", "float", lambda s: s.bandwidth_hz, "Hz"),
    Pv("KickLimit-SP", "Largest kick allowed", "float", lambda s: s.kick_limit, "kick"),
    Pv("KickLimit-RB", "Kick limit in force", "float", lambda s: s.kick_limit_in_force, "kick"),
    Pv(
        "Rate-Mon",
        "Frames handled per second",
        "float",
        lambda status: status.rate_hz,
        "Hz",
        severity=_rate_severity,
    ),
    Pv("Missed-Mon", "Frames missed since the start", "int", lambda s: min(s.missed, 2**31 - 1)),
    Pv("Kernel-Mon", "Compiled kernel in use", "string", lambda s: s.kernel),
    Pv(
        "Fault-Mon",
        "Why the loop tripped",
        "text",
        lambda status: status.fault,
        severity=lambda status: Severity.MAJOR if status.fault else Severity.NONE,
    ),
    Pv("Reset-Cmd", "Write 1 to clear a trip", "int", lambda status: 0),
    Pv(MESSAGE, "Why the latest write was refused", "text", lambda status: None),
)
