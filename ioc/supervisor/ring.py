"""All that the supervisor knows of the ring, and which of that forbids a correction."""

import math

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault, blame
from ioc.limits import Bounds
from ioc.realtime.core import Core
from ioc.realtime.orbit_model import orbit_model
from ioc.site import Site
from ioc.supervisor.answers import Answer, Answers
from ioc.supervisor.bpm_guards import StuckBpmGuard
from ioc.supervisor.corrector_guards import Readbacks
from ioc.supervisor.drift_guard import DriftGuard
from ioc.supervisor.pace import FrameRate, HostLoad
from ioc.supervisor.recorder import Recorder
from symfb.arrays import Floats


class RingView:
    """The core's latest snapshot, the link's news, and the watches that run in every state.

    Attributes:
        snapshot: The core's state at the last `refresh`.
        denied: The correctors whose PVs refuse our writes.
        supplies_off: Those whose status PVs read 0.
        lost: For each source of news whose PV is disconnected, the fault that says so.
        heard_pause: A pause at which the core has stopped. It counts for one poll, even if the
            site has taken it back by then.
    """

    def __init__(self, core: Core) -> None:
        self.core = core
        self.site = Site(core.mode.site, core.design.response.bpms)
        self.readbacks = Readbacks(core)
        self.drift_guard = DriftGuard(core)
        self.rate = FrameRate(core)
        self.host = HostLoad(core)
        self.answers = Answers(core)
        self.recorder = Recorder(core)
        self.denied: Mask = np.zeros(core.design.actuators.count, bool)
        self.supplies_off: Mask = np.zeros(core.design.actuators.count, bool)
        self.lost: dict[str, Fault] = {}
        self.heard_pause: Fault | None = None
        self._frames_taken = 0
        self.note_design()

    def note_design(self) -> None:
        """Call this once the core has another controller."""
        self.refresh()
        self.answers.use(self.core.design)
        self.stuck_guard = StuckBpmGuard(self.core)
        self.watch(self.used_correctors)

    def refresh(self) -> None:
        self.snapshot = self.core.snapshot()

    def update(self, now: float, *, steering: bool, measuring: bool) -> int:
        """Compare the latest frame with the kicks, and return how many frames are new."""
        self.readbacks.renew_range(now)
        self.refresh()
        snapshot = self.snapshot
        if "kicks" in self.lost and snapshot.correctors["known"].any():
            del self.lost["kicks"]
        frames: int = snapshot.frame.taken - self._frames_taken
        self._frames_taken += frames
        if frames and math.isfinite(snapshot.frame.time):
            self.rate.take(snapshot)
        if not frames or self.frame_fault(now):
            return frames
        kicks = self.kicks(now)
        stuck = np.zeros(len(snapshot.orbit), bool)
        if not self.objection and (snapshot.trusted_bpms == self.used_bpms).all():
            stuck |= self.stuck_guard.watch(snapshot, kicks, now)
        if self.core.mode.clock.awaits_answers:
            model = None if measuring else orbit_model(self.core.design)
            stuck |= self.answers.frame(snapshot, kicks, model)
            if self.answers.state is Answer.OVERDUE and not steering:
                self.answers.give_up()
        if self.core.limits.stuck_frames and stuck.any():
            with self.core.editing() as shadow:  # A reading may have changed meanwhile.
                shadow.bpms["stuck"] |= stuck & (shadow.bpms["reading"] == snapshot.orbit)
            self.refresh()
        shows_the_beam = not (snapshot.interlocks.beam_fault or self.objection)
        if shows_the_beam and not (measuring or self.awaiting_answer(now)):
            if self.core.mode.clock.awaits_answers and not (steering or snapshot.control.activity):
                self.core.step(now)  # It makes no kicks, but its guard sees this frame.
            if self.drift_guard.watch(snapshot, now):
                self.refresh()
        return frames

    def take_readbacks(self, values: Floats) -> None:
        fits = values.shape == self.readbacks.values.shape
        self.readbacks.values = values if fits else np.full(len(self.denied), np.nan)
        self.lost.pop("readbacks", None)

    def lose(self, source: str, fault: Fault) -> None:
        """The PV of the `frames`, the `kicks` or the `readbacks` is disconnected."""
        if source == "frames":
            self.forget_frames()
        elif source == "readbacks":
            self.take_readbacks(np.zeros(0))
        self.lost[source] = fault

    def forget_frames(self) -> None:
        """The frames to come do not carry on from those so far."""
        self.recorder.forget()
        self.rate.forget()

    # The devices

    @property
    def used_bpms(self) -> Mask:
        return self.snapshot.bpms["used"]

    @property
    def used_correctors(self) -> Mask:
        return self.snapshot.correctors["used"]

    @property
    def watched(self) -> Mask:
        return self.snapshot.correctors["watched"]

    def watch(self, correctors: Mask) -> None:
        """Have the core expect echoes from these correctors, and from all that go with them."""
        with self.core.editing() as shadow:
            shadow.correctors["watched"] = self.written_with(correctors)
        self.refresh()

    def written_with(self, correctors: Mask) -> Mask:
        """These correctors, and all that share a waveform or a datagram with one of them."""
        actuators, mode = self.core.design.actuators, self.core.mode
        written = [bool(correctors[span].any()) for span in actuators.spans]
        written[0] |= mode.clock.ring_waits or len(written) == 1  # It goes out with every write.
        together = mode.datagram_stages
        written[:together] = [any(written[:together])] * together
        return np.where(self.snapshot.correctors["separate"], correctors, actuators.each(written))

    def echo_is_due(self, now: float) -> bool:
        writes = self.snapshot.writes
        waited = now - writes.echo_due_since
        return bool(writes.unconfirmed and waited < 2 * self.core.stale_seconds)

    def kicks(self, now: float) -> Floats:
        """The kicks in place, or on their way."""
        on_the_way = self.watched & self.echo_is_due(now)
        return np.where(on_the_way, self.snapshot.correctors["commanded"], self.snapshot.reported)

    def awaiting_answer(self, now: float) -> bool:
        """Whether the next step must wait, as the latest frame does not show the kicks yet."""
        return self.core.mode.clock.awaits_answers and not self.answers.covers(self.kicks(now))

    def frames_stale(self, now: float) -> bool:
        frame = self.snapshot.frame
        return not now - frame.time <= frame.stale_seconds

    def faulty_correctors(self) -> Mask:
        unwritable = ~self.snapshot.correctors["known"] | self.denied | self.supplies_off
        return np.asarray(unwritable | self.readbacks.not_following(self.snapshot))

    # Their faults

    @property
    def objection(self) -> Fault | None:
        """Why the site's permits and pauses hold the loop."""
        return self.heard_pause or self.snapshot.signal_fault()

    def frame_fault(self, now: float) -> Fault | None:
        fault = self.snapshot.frame_fault()
        if fault and fault.code is Code.NO_FRAME:
            return self.lost.get("frames", fault)
        return fault or (Fault(Code.FRAMES_STOPPED) if self.frames_stale(now) else None)

    def orbit_fault(self, now: float, *, bridging: bool = False) -> Fault | None:
        """Why the latest frame must not be answered. With `bridging`, the core sees to the BPMs."""
        snapshot = self.snapshot
        return (
            self.frame_fault(now)
            or snapshot.beam_fault()
            or (None if bridging else snapshot.bpm_fault(snapshot.trusted_bpms))
            or self.rate.gap_fault()
        )

    def answer_fault(self, now: float) -> Fault | None:
        overdue = self.answers.state is Answer.OVERDUE
        if overdue and self.snapshot.writes.unconfirmed:
            return self.echo_fault()
        frozen = self.core.limits.stuck_frames and self.stuck_guard.all_frozen(now)
        return Fault(Code.UNANSWERED) if overdue or frozen else None

    def echo_fault(self) -> Fault:
        """The fault of a write whose echo is overdue. It names the correctors, unless all lag."""
        commanded, reported = self.snapshot.correctors["commanded"], self.snapshot.reported
        behind = self.core.limits.differ(commanded, reported) & self.watched
        some = None if (behind == self.watched).all() else blame(Code.SOME_UNCONFIRMED, behind)
        return some or Fault(Code.UNCONFIRMED)

    def setpoint_fault(self, among: Mask) -> Fault | None:
        """Why these correctors cannot be written."""
        unknown = (self.watched | among) & ~self.snapshot.correctors["known"]
        if unreadable := blame(Code.SETPOINT_UNREADABLE, unknown):
            return self.lost.get("kicks", unreadable)
        return blame(Code.NO_WRITE_ACCESS, self.denied & among)

    def corrector_fault(self, among: Mask) -> Fault | None:
        """Why these correctors cannot be written, or do not follow."""
        if fault := self.setpoint_fault(among) or self.lost.get("readbacks"):
            return fault
        if fault := blame(Code.SUPPLY_OFF, self.supplies_off & among):
            return fault
        faulty = self.faulty_correctors() & among
        return blame(Code.NOT_FOLLOWING, faulty, self.snapshot.reported, self.readbacks.values)

    def limit_fault(self, bounds: Bounds, among: Mask) -> Fault | None:
        reported = self.snapshot.reported
        past = bounds.passed_by(reported, self.core.limits.kick_tolerance)
        return blame(Code.PAST_KICK_LIMIT, past & among, bounds.clip(reported))

    def mask_fault(self, among: Mask) -> Fault | None:
        return blame(Code.BPM_MASKED, among & self.site.masked)

    def site_fault(self) -> Fault | None:
        unread = blame(Code.MASK_UNREADABLE, self.used_bpms & self.site.mask_unread)
        return unread or self.objection or self.mask_fault(self.used_bpms)
