"""When a running loop is held, when it may go on, and when a hold has lasted too long."""

import math

from ioc.core.memory import MOST_BRIDGED
from ioc.devices import Mask
from ioc.faults import Code, Fault, blame
from ioc.limits import Limits, Mode
from ioc.supervisor.ring_view import RingView

_CALM_SECONDS = 0.1
_WRONG_RATE_SECONDS = 3.0
_BRIDGE_SECONDS = 60.0
_MOST_BRIDGED_SHARE = 0.25


class Holds:
    """The timers of one run. A `pause` is the site's, and no fault: the others stand still in it.

    BPMs that the site masks are bridged while a design without them is made. No proof covers that,
    so it becomes a pause if they are many, or if it lasts.
    """

    def __init__(self, ring: RingView, limits: Limits, mode: Mode, now: float) -> None:
        self._ring, self._limits, self._mode = ring, limits, mode
        self._now = self._progress_time = self._rate_right_time = now
        self._fault_time, self._masked_since = -math.inf, math.inf
        self._paused_until, self._frames_left, self._out_since = now, 0, math.inf
        self.pause: Fault | None = None

    @property
    def idle_seconds(self) -> float:
        return self._now - self._progress_time

    @property
    def too_long(self) -> bool:
        longest = max(self._limits.hold_seconds, 2 * self._ring.core.stale_seconds)
        return self.idle_seconds > longest and not self._mode.lock_step

    @property
    def calm(self) -> bool:
        """Whether a hold's cause has been gone for long enough."""
        head = self._ring.seen.head
        if self._mode.lock_step or math.isinf(self._fault_time):
            return True
        return bool(head.frame_time - max(self._fault_time, head.bad_frame_time) >= _CALM_SECONDS)

    def update(self, now: float, frames: int, *, closed: bool) -> None:
        ring, passed, self._now = self._ring, now - self._now, now
        if self.pause:
            self._progress_time, self._rate_right_time = self._progress_time + passed, now
        waiting = closed and ring.awaiting_answer(now) and not ring.frames_stale(now)
        self._progress_time = now if waiting else max(self._progress_time, ring.seen.head.step_time)
        if closed:
            self._fault_time = -math.inf
        self._update_pause(frames)

    def note_fault(self) -> None:
        self._fault_time = self._now

    def cause(self, *, closed: bool) -> Fault | None:
        """A reason to hold, other than a pause."""
        ring, head = self._ring, self._ring.seen.head
        faulty = ring.seen.faulty_bpms & ring.seen.trusted_bpms
        doubtful = ring.seen.suspect_bpms | (ring.seen.bpms["fault"] == Code.BPM_PAST_LIMIT)
        bridging = closed or (
            faulty.sum() <= ring.seen.bridges_left and not (faulty & doubtful).any()
        )
        if fault := ring.orbit_fault(self._now, bridging=bridging) or ring.answer_fault(self._now):
            return fault
        lagging = head.unconfirmed >= head.most_unconfirmed
        return ring.unconfirmed() if lagging and self.idle_seconds > head.stale_seconds else None

    def lasting_outage(self, bpms: Mask, correctors: Mask) -> Fault | None:
        """For the devices that are taken out, while the design in force still has them."""
        fault = blame(Code.BRIDGED_TOO_LONG, bpms & self._ring.used_bpms)
        fault = fault or blame(Code.FROZEN_TOO_LONG, correctors & self._ring.used_correctors)
        self._out_since = min(self._out_since, self._now) if fault else math.inf
        return fault if self._now - self._out_since > _BRIDGE_SECONDS else None

    def lasting_wrong_rate(self) -> Fault | None:
        fault = self._ring.rate.rate_fault() if self._mode.on_the_rings_clock else None
        if not fault or fault.code is not Code.WRONG_RATE:
            self._rate_right_time = self._now
        return fault if self._now - self._rate_right_time > _WRONG_RATE_SECONDS else None

    def _update_pause(self, frames: int) -> None:
        """It outlasts the site's signal by the loop's delay, for the BPMs still show the past."""
        ring = self._ring
        if objection := ring.site.objection or self._unbridged():
            delay = max(ring.core.controller.design.loop.whole_delay, ring.answers.delay or 0)
            self.pause, self._paused_until, self._frames_left = objection, math.inf, delay + 2
        elif self.pause:
            if math.isfinite(self._paused_until):
                self._frames_left -= frames
            self._paused_until = min(self._paused_until, self._now)
            waited = self._now - self._paused_until
            frames_done = self._frames_left <= 0 or (ring.frames_stale(self._now) and waited > 1)
            if frames_done and waited >= self._mode.site.resume_seconds:
                self.pause = None

    def _unbridged(self) -> Fault | None:
        used = self._ring.used_bpms
        if not (fault := self._ring.mask_fault(used)):
            self._masked_since = math.inf
            return None
        self._masked_since = min(self._masked_since, self._now)
        many = (used & ~self._ring.seen.trusted_bpms).sum() > min(
            MOST_BRIDGED, _MOST_BRIDGED_SHARE * used.sum()
        )
        return fault if many or self._now - self._masked_since > _BRIDGE_SECONDS else None
