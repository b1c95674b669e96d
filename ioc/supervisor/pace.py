"""The rate at which frames come, and whether the IOC itself keeps up with them."""

import math
from collections import deque

import numpy as np

from ioc.faults import Code, Fault
from ioc.realtime.core import Core
from ioc.realtime.layout import Count
from ioc.realtime.snapshot import Snapshot

RATE_TOLERANCE = 1.1  # Beyond this factor from the design's rate, there is an alarm.

_WRONG_RATE = 1.5  # Beyond this one, the loop does not run.
_WINDOW_SECONDS = 1.0
_SHORTEST_WINDOW_SECONDS = 0.25
_MOST_MISSED = 0.5
_SAMPLE_SECONDS = 0.01
_LATE_SHARE, _LATE_SECONDS = 0.2, 3.0  # of the frames, and for how long, to raise a warning
_BUSY = 0.85  # of one processor, which is all that Python can use
_CAUSED_BY_A_STALL = (
    Code.FRAMES_STOPPED,
    Code.FRAMES_MISSING,
    Code.SUPERVISOR_SILENT,
    Code.UNCONFIRMED,
)


class _Window:
    """Recent samples of a time, the number of frames that the core has taken, and other totals."""

    def __init__(self, seconds: float, sample_hz: float, totals: int) -> None:
        self.seconds = seconds
        self.samples: deque[tuple[float, ...]] = deque()
        self._sample_hz = sample_hz
        self._width = 2 + totals

    def standstill(self, time: float, taken: int) -> float:
        """The seconds since the last sample, if the core has taken under half of their frames.

        Otherwise it is 0: however long that was, only the supervisor has been away.
        """
        last_time, last_taken, *_ = self.samples[-1] if self.samples else (time, taken)
        gap = time - last_time
        return gap if 2 * (taken - last_taken) < gap * self._sample_hz else 0.0

    def add(self, time: float, taken: int, *totals: float) -> None:
        self.samples.append((time, taken, *totals))
        while self.samples[0][0] < time - self.seconds:
            self.samples.popleft()

    def increases(self) -> list[float]:
        """By how much each has risen from the oldest sample to the newest."""
        if not self.samples:
            return [0.0] * self._width
        return [new - old for old, new in zip(self.samples[0], self.samples[-1], strict=True)]


class FrameRate:
    """The rate and the share of missed frames, over the last second of frames."""

    def __init__(self, core: Core) -> None:
        self._clock = core.mode.clock
        self._sample_hz = core.design.loop.sample_hz
        self._stale_seconds = core.stale_seconds
        self._window = _Window(max(_WINDOW_SECONDS, core.stale_seconds), self._sample_hz, 1)

    def take(self, snapshot: Snapshot) -> None:
        """Take a snapshot that has a new frame."""
        frame = snapshot.frame
        if self._window.standstill(frame.time, frame.taken) > self._stale_seconds:
            self.forget()
        self._window.add(frame.time, frame.taken, frame.missed)

    def forget(self) -> None:
        self._window.samples.clear()

    def taken_hz(self, now: float) -> float:
        """The rate at which the core takes frames, or 0 if they have stopped."""
        seconds, taken, _ = self._window.increases()
        if not seconds or now - self._window.samples[-1][0] > self._stale_seconds:
            return 0.0
        return taken / seconds

    def as_designed(self, now: float) -> bool:
        return self._clock.ring_waits or self._is_within(RATE_TOLERANCE, self.taken_hz(now))

    def rate_fault(self) -> Fault | None:
        """Whether the ring counts its frames at another rate than the design's."""
        if not self._clock.set_by_the_ring:
            return None
        seconds, taken, missed = self._window.increases()
        if seconds < _SHORTEST_WINDOW_SECONDS:
            return Fault(Code.RATE_UNKNOWN)
        rate = (taken + missed) / seconds
        if self._is_within(_WRONG_RATE, rate):
            return None
        return Fault(Code.WRONG_RATE, (rate, self._sample_hz))

    def gap_fault(self) -> Fault | None:
        """Whether most of the frames are missing."""
        seconds, taken, missed = self._window.increases()
        if self._clock.ring_waits or seconds < self._window.seconds / 2:
            return None
        share = missed / (taken + missed)
        return Fault(Code.FRAMES_MISSING, (share,)) if share > _MOST_MISSED else None

    def _is_within(self, factor: float, rate: float) -> bool:
        return self._sample_hz / factor <= rate <= self._sample_hz * factor


class HostLoad:
    """The IOC's own stalls and lateness, so that it does not blame the ring for them.

    Attributes:
        turns: How often the supervisor's thread has reported that it runs.
    """

    def __init__(self, core: Core) -> None:
        self.turns = 0
        self._core = core
        self._window = _Window(_WINDOW_SECONDS, core.design.loop.sample_hz, 3)
        self._stall_seconds = 0.0
        self._stall_time = -math.inf
        self._punctual_time = math.inf

    def take(self, cpu_seconds: float, now: float) -> None:
        """Call this whenever the supervisor's thread runs, with the process's processor time."""
        core, window = self._core, self._window
        if window.samples and now - window.samples[-1][0] < _SAMPLE_SECONDS:
            return
        self.turns += 1
        taken = core.frames_taken
        if (seconds := window.standstill(now, taken)) > core.stale_seconds / 2:
            self._stall_seconds = seconds
            self._stall_time = now
        overtaken, slow = np.take(core.tally, [Count.OVERTAKEN, Count.SLOW]).tolist()
        window.add(now, taken, overtaken, slow, cpu_seconds)
        _, lately_taken, overtaken, slow, _ = window.increases()
        if overtaken + slow <= _LATE_SHARE * (lately_taken + overtaken):
            self._punctual_time = now

    def warning(self, now: float) -> Fault | None:
        return Fault(Code.IOC_LATE) if now - self._punctual_time > _LATE_SECONDS else None

    def true_cause(self, fault: Fault, now: float) -> Fault:
        """The IOC's own fault, if that explains this one. Otherwise the fault as it is."""
        if fault.code in _CAUSED_BY_A_STALL and now - self._stall_time < _WINDOW_SECONDS:
            return Fault(Code.IOC_STALLED, (self._stall_seconds,))
        seconds, taken, overtaken, _, cpu_seconds = self._window.increases()
        dropped = overtaken / max(taken + overtaken, 1)
        if fault.code is Code.FRAMES_MISSING and 2 * dropped > fault.figures[0]:
            return Fault(Code.IOC_BEHIND, fault.figures)
        if fault.code is Code.FRAMES_STOPPED and dropped > _MOST_MISSED:
            return Fault(Code.IOC_BEHIND, (dropped,))
        # A server drops the events that a client has no time for, and only a counter shows that.
        may_drop = not self._core.mode.counted_frames and cpu_seconds > _BUSY * seconds
        if fault.code is Code.WRONG_RATE and may_drop and fault.figures[0] < fault.figures[1]:
            return Fault(Code.IOC_BEHIND, (1 - fault.figures[0] / fault.figures[1],))
        return fault
