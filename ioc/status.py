"""What one plane's loop shows of itself."""

from dataclasses import dataclass
from enum import StrEnum

from symfb.arrays import Floats


class State(StrEnum):
    OPEN = "Open"
    CLOSED = "Closed"
    HELD = "Held"
    TRIPPED = "Tripped"

    @property
    def running(self) -> bool:
        """Whether the loop owns the correctors."""
        return self in (State.CLOSED, State.HELD)


@dataclass(frozen=True, eq=False)
class Status:
    """A snapshot that may cross threads. Values that are not known yet are NaN."""

    state: State
    fault: str
    orbit: Floats
    orbit_rms: float
    orbit_valid: bool
    reference: Floats
    kicks: Floats
    kicks_valid: bool
    kicks_settling: bool  # The loop is open, and the ring has yet to confirm the last write.
    kick_limit: float
    kick_limit_in_force: float
    bandwidth_hz: float
    rate_hz: float
    rate_as_designed: bool
    missed: int
    kernel: str
    why_not_close: str
