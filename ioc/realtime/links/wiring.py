"""Which of the ring's PVs and sockets a plane uses, and what a link to them does."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from ioc.faults import Fault
from ioc.realtime.core import Core
from ioc.realtime.datagrams import Format
from ioc.realtime.links.real_time import RealTime
from symfb.arrays import Floats

INVALID = 3  # EPICS's highest alarm severity

Source = Literal[
    "frames", "kicks", "denials", "readbacks", "supplies", "beam", "signals", "mask", "golden"
]


@dataclass(frozen=True, eq=False)
class Signals:
    """A value for each device: in one waveform, in `separate` PVs, or in a datagram (no names).

    `scale` turns the values into the matrix's unit.
    """

    names: tuple[str, ...]
    separate: bool
    scale: Floats
    unit: str = ""


class Drive(NamedTuple):
    """One stage's actuators. If its kicks go `by_datagram`, its `setpoints` are only read."""

    setpoints: Signals
    readbacks: Signals | None
    by_datagram: bool = False
    statuses: Signals | None = None  # 0 for a supply that is off


class Address(NamedTuple):
    host: str  # IPv4, in numbers
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Datagrams:
    """Frames are taken at one address, and only from the host `source`."""

    frames_at: Address
    source: str
    format: Format
    kicks_to: Address | None
    bpm_ids: tuple[int, ...]  # in Libera's datagrams


@dataclass(frozen=True)
class Wiring:
    """`counted` says that the BPMs' waveform starts with a frame counter."""

    bpms: Signals
    counted: bool
    drives: tuple[Drive, ...]
    optional: Mapping[Source, Signals]
    datagrams: Datagrams | None = None

    @property
    def by_datagram(self) -> int:
        """How many actuators, from the first, get their kicks in a datagram."""
        return sum(len(drive.setpoints.scale) for drive in self.drives if drive.by_datagram)

    @property
    def stages_in_frames(self) -> int:
        """How many stages have their setpoints reported in the frames."""
        plain = self.datagrams is not None and self.datagrams.format is Format.PLAIN
        return plain * sum(drive.by_datagram for drive in self.drives)

    @property
    def frame_values(self) -> tuple[int, ...]:
        """A plain frame's lengths. Where the kicks go to PVs, setpoints in it are passed over."""
        orbit, unread = 1 + len(self.bpms.scale), len(self.drives[0].setpoints.scale)
        return orbit + self.by_datagram, orbit + (self.by_datagram or unread)

    @property
    def names(self) -> tuple[str, ...]:
        parts = self.bpms, *self.of_actuators, *self.optional.values()
        return tuple(name for signals in parts for name in signals.names)

    @property
    def of_actuators(self) -> list[Signals]:
        return [signals for drive in self.drives for signals in drive[:2] if signals]


class Update(NamedTuple):
    """News for the supervisor, in the matrix's units. No `values` means that `pv` is lost.

    Frames and setpoints go straight to the core, so only their loss is news. The core alone hears
    the beam current and the signals.
    """

    source: Source
    pv: str
    values: Floats | None


Deliver = Callable[[Update | None], None]
"""Other threads call it, and it returns at once. None says that the IOC's own clock has ticked."""


class Link(Protocol):
    """What the supervisor's thread needs of a plane's link."""

    @property
    def real_time(self) -> RealTime:
        """What the thread that answers its frames has got from the host."""

    def start(self, core: Core, deliver: Deliver) -> None:
        """Give the core its frames and echoes, and a way to send."""

    def stop(self) -> None:
        """No more frames need come."""

    def attach_thread(self) -> None:
        """Call this once in any thread that makes the core send."""

    def explain(self, failure: Fault) -> Fault:
        """The cause of the core's `WRITE_FAILED`."""
