"""What one plane's loop shows of itself. These are snapshots, and may cross threads."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from ioc.devices import Mask, Side, used
from ioc.faults import Fault
from ioc.limits import Bounds
from ioc.realtime.history import Cursor, Rows
from ioc.realtime.layout import Words
from symfb.arrays import Floats
from symfb.design import Design
from tuning.measuring.folding import Lines


class State(StrEnum):
    """The loop's. `machine.TRANSITIONS` leads from one to another."""

    OPEN = "Open"
    CLOSED = "Closed"
    HELD = "Held"
    TRIPPED = "Tripped"

    @property
    def running(self) -> bool:
        """Whether the loop owns the correctors."""
        return self is State.CLOSED or self is State.HELD


class Progress(StrEnum):
    """The state of a tuning or a measurement."""

    IDLE = "Idle"
    RUNNING = "Running"
    READY = "Ready"
    FAILED = "Failed"


@dataclass(frozen=True, eq=False)
class Settings:
    """What operators set, apart from the design. The loop aims for `reference` plus `bumps`."""

    reference: Floats
    bumps: Floats
    kick_limit: float
    step_limit: float
    step_fraction: float
    measure_kick: float
    measure_frames: int
    reference_name: str = ""
    follow_golden: bool = False
    open_stages: tuple[str, ...] = ()
    reference_chosen: bool = True  # False while nobody has set or accepted it
    unreferenced: tuple[int, ...] = ()  # BPMs that came after it was set, and must not steer
    bump_names: tuple[str, ...] = ()  # for each BPM, the name of the bump that it is in, if any
    measure_motion: float = 1.0  # in µm rms
    measure_seconds: float = 30.0
    measure_by_kick: bool = True  # An open loop uses `measure_kick` and `measure_frames` instead.

    @property
    def target(self) -> Floats:
        return self.reference + self.bumps


@dataclass(frozen=True, eq=False)
class PastMove:
    """A write that has moved the beam.

    Attributes:
        what: In words, such as "the single step".
        time: By `time.monotonic`.
        shift: How far it was to move the beam, at most.
        kicks: Those from before, with NaN for the actuators that it has left alone.
        by_the_loop: Whether the loop made it, and so only with the actuators in use.
        settings: The earlier value of each field of `Settings` that it has changed.
        fed_forward: The kicks that were fed forward with it.
        kicks_after: Those with which the loop had completed it. What it has done since must stay.
    """

    what: str
    time: float
    shift: float
    kicks: Floats | None
    by_the_loop: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    fed_forward: Floats | None = None
    kicks_after: Floats | None = None

    def kicks_to_restore(self, design: Design, present: Floats) -> Floats | None:
        if self.kicks is None or not self.by_the_loop:
            return self.kicks
        since = 0 if self.kicks_after is None else present - self.kicks_after
        return np.where(design.actuators.used, self.kicks + since, np.nan)


class SlowSignals(NamedTuple):
    """The beam current and the supplies' readbacks, from `time` on. NaN is not known."""

    time: float
    current: float
    readbacks: Floats


@dataclass(frozen=True, eq=False)
class Recording:
    """Frames, with what is needed to understand them.

    Attributes:
        frames: Rows of the core's history: see `ioc.realtime.history.history_row`.
        after: A cursor at the frames that follow.
        signals: The slow signals at each change. The supervisor goes on adding to them.
    """

    frames: Rows
    design: Design
    reference: Floats
    after: Cursor | None = None
    signals: Sequence[SlowSignals] = ()


@dataclass(frozen=True, eq=False)
class Incident:
    """A latched fault. It may have lasted `held_seconds`, or found the loop `held_by` another."""

    fault: Fault
    time: float
    tripped: bool
    recording: Recording
    held_seconds: float = 0.0
    held_by: Fault | None = None
    went_back: bool = False  # to the last good kicks

    @property
    def text(self) -> str:
        response = self.recording.design.actuators.response
        text = self.fault.words(response)
        if self.held_by:
            return f"{text}; it was held because {self.held_by.words(response)}"
        return f"held for {self.held_seconds:.1f} s: {text}" if self.held_seconds else text


@dataclass(frozen=True, eq=False)
class Preview:
    """A single step: the kicks `start` get a `change`, which turns `start_orbit` into `orbit`."""

    start_orbit: Floats
    start: Floats
    change: Floats
    orbit: Floats
    orbit_rms: float
    time: float


@dataclass(frozen=True, eq=False)
class Bipolar:
    """What kicks of one corrector at a time have found, for a unit kick."""

    matrix: Floats  # NaN where it could not be measured
    midway: Floats  # the mean of each corrector's two orbits
    jitter: Floats  # each column's error, if the beam moved only as it does between frames at rest


@dataclass(frozen=True, eq=False)
class Swept:
    """What sines have recorded."""

    lines: tuple[Lines, ...]  # for each stage that was excited
    unread: tuple[int, ...]  # the BPMs that are not in use, and cannot be believed


@dataclass(frozen=True, eq=False)
class Measuring:
    state: Progress = Progress.IDLE
    percent: float = 0.0
    message: str = ""
    restored: bool = True
    record: Bipolar | Swept | None = None


@dataclass(frozen=True, eq=False)
class Status:
    """Values that are not known yet are NaN."""

    state: State
    incident: Incident | None
    obstacle: Fault | None  # why the loop is held, or would not close
    design: Design
    kernel: str
    settings: Settings
    reference: Floats
    golden_fault: Fault | None  # why the site's golden orbit is not followed, though it should be
    site_golden: Floats
    masked_bpms: Mask  # by the site
    mask_unread: Mask
    site_objection: Fault | None
    warnings: tuple[Fault, ...]
    rf_fault: Fault | None  # why the IOC has opened the RF stage
    taken_out: dict[Side, Mask]
    kick_limit: float
    bounds: Bounds
    at_limit: Mask
    first_kicks: Floats | None  # from before the loop was last closed, NaN for open stages
    last_move: PastMove | None
    orbit: Floats
    orbit_rms: float
    orbit_valid: bool
    faulty_bpms: Mask
    kicks: Floats
    kicks_valid: bool
    known: Mask  # the correctors whose setpoints can be read
    faulty_correctors: Mask
    saturated: bool
    ramping: bool  # A running loop is on its way to a new reference, or a lower kick limit.
    moving: bool  # The loop is open, and kicks are on their way.
    awaiting_answer: bool
    move_failure: Fault | None
    preview: Preview | None
    measuring: Measuring
    feed_forward: Floats  # what another program has last asked to add to the correctors' kicks
    response_to_a_move: Recording | None
    answer_delay: int | None  # in frames, on the IOC's own clock
    rate_hz: float
    rate_as_designed: bool
    missed: int
    latency: float
    current: float
    current_ok: bool
    heartbeat: int
    tally: Words  # the core's: see `ioc.realtime.layout.Count`
    orbit_stamp: float  # the BPMs' own time of `orbit`, in Unix seconds

    @property
    def is_measuring(self) -> bool:
        return self.measuring.state is Progress.RUNNING

    @property
    def sound_bpms(self) -> Mask:
        """Those in use that show no fault. The site may still mask them."""
        return used(self.design, "bpms") & ~self.faulty_bpms

    def words(self, fault: Fault | None) -> str:
        return fault.words(self.design.actuators.response) if fault else ""

    def after_death(self, fault: Fault, frames: Rows, now: float) -> "Status":
        """What to show for good, once the supervisor has died after this status."""
        measuring = self.measuring
        if self.is_measuring:
            message = self.words(fault) + ("" if measuring.restored else "; NOT ALL WERE RESTORED")
            measuring = replace(measuring, state=Progress.FAILED, message=message)
        return replace(
            self,
            state=State.TRIPPED,
            incident=Incident(fault, now, True, Recording(frames, self.design, self.reference)),
            obstacle=fault,
            measuring=measuring,
            orbit_valid=False,
            kicks_valid=False,
            moving=False,
            awaiting_answer=False,
            rate_hz=0.0,
        )
