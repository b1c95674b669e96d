"""Which of the ring's PVs a plane uses, and what a link to them does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from ioc.supervisor import Write
from symfb.arrays import Floats

INVALID = 3  # EPICS's highest alarm severity

Source = Literal["frames", "kicks", "readbacks", "beam"]


@dataclass(frozen=True, eq=False)
class Signals:
    """One waveform, or a scalar PV for each device. `scale` turns them into the matrix's unit."""

    names: tuple[str, ...]
    separate: bool
    scale: Floats
    unit: str = ""


@dataclass(frozen=True)
class Wiring:
    """`counted` says that the BPMs' waveform starts with a frame counter."""

    bpms: Signals
    counted: bool
    correctors: Signals
    readbacks: Signals | None

    @property
    def names(self) -> tuple[str, ...]:
        readbacks = self.readbacks.names if self.readbacks else ()
        return self.bpms.names + self.correctors.names + readbacks


class Update(NamedTuple):
    """News from the ring, in the matrix's units. No `values` means that `pv` has disconnected."""

    source: Source
    pv: str
    values: Floats | None
    valid: bool = True


Deliver = Callable[[Update], None]


class Link(Protocol):
    def start(self, deliver: Deliver) -> None:
        """`deliver` is called from other threads, and must return at once."""

    def attach_thread(self) -> None:
        """Call this once in the thread that will send."""

    def send(self, write: Write) -> None:
        """It never waits for the ring. Raises `InputError` if the kicks cannot be sent."""
