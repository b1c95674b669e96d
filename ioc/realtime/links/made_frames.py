"""Frames that the IOC makes in Python: on its own clock, or from BPMs that each have a PV."""

import itertools
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from ioc.realtime.core import Core
from ioc.realtime.links.channels import Event
from ioc.realtime.links.wiring import Deliver, Update, Wiring
from symfb.arrays import Floats


class MadeFrames:
    """It takes the BPMs' events, and gives the core its frames.

    The thread of the IOC's own clock calls `prepare_thread` first.
    """

    def __init__(
        self, core: Core, wiring: Wiring, deliver: Deliver, prepare_thread: Callable[[], None]
    ) -> None:
        self._prepare_thread = prepare_thread
        self._core = core
        self._wiring = wiring
        self._deliver = deliver
        self._sample_hz = core.design.loop.sample_hz
        bpms = len(wiring.bpms.scale)
        self._assembler = Assembler(bpms, self._sample_hz)
        self._counter = itertools.count()
        self._latest = np.full(bpms, math.nan) if wiring.bpms.separate else None
        self._valid = True
        self._stamp = math.nan
        self._lock = threading.Lock()  # libca has a thread for each server.
        self._stopping = threading.Event()
        self._clock: threading.Thread | None = None
        if core.mode.clock.awaits_answers:
            self._clock = threading.Thread(target=self._tick, name="clock", daemon=True)

    def start(self) -> None:
        if self._clock:
            self._clock.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._clock:
            self._clock.join()

    def take(self, index: int, event: Event) -> None:
        """Take an event of the BPMs' PV with this index."""
        values, bpms = event.values, self._wiring.bpms
        with self._lock:
            self._stamp = self._stamp if math.isnan(event.stamp) else event.stamp
            if bpms.separate:
                self._take_reading(index, event)
            elif values is None:
                self._latest = None
                self._deliver(Update("frames", bpms.names[0], None))
            else:
                self._latest = values[int(self._wiring.counted) :]
                self._valid = event.valid

    def _take_reading(self, bpm: int, event: Event) -> None:
        values = event.values
        reading = values[0] if values is not None and event.valid and len(values) == 1 else math.nan
        if self._clock and self._latest is not None:
            self._latest[bpm] = reading
        elif values is None:
            self._assembler.lose(bpm)
        else:
            for orbit in self._assembler.post(bpm, reading, time.monotonic()):
                self._give_frame(next(self._counter), orbit)

    def _tick(self) -> None:
        """All planes tick together. Ticks that a stall has let pass count as missed frames."""

        def periods() -> int:
            return math.floor(time.monotonic() * self._sample_hz)

        self._prepare_thread()
        first = due = periods() + 1
        while not self._stopping.wait(due / self._sample_hz - time.monotonic()):
            due = max(due, periods())
            with self._lock:
                if self._latest is not None:
                    self._give_frame(due - first, self._latest)
                    self._deliver(None)
            due += 1

    def _give_frame(self, counter: int, orbit: Floats) -> None:
        frame = np.concatenate([[counter], orbit])
        self._core.frame(frame, time.monotonic(), valid=self._valid, stamp=self._stamp)


class Assembler:
    """It makes frames of BPMs that post in bursts, one by one.

    A frame is complete once all BPMs that posted in the last burst have posted again. A burst ends
    with half a period of silence, or when a BPM posts a second time. So a BPM that falls silent
    delays a single frame, and then keeps its value until it is found to be stuck.
    """

    def __init__(self, bpms: int, sample_hz: float) -> None:
        self._values = np.full(bpms, np.nan)
        self._silence = 0.5 / sample_hz
        self._last_time = -math.inf
        self._expected = set(range(bpms))
        self._posted: set[int] = set()
        self._complete = False

    def post(self, bpm: int, value: float, now: float) -> list[Floats]:
        """Take one reading, and return the frames that it completes."""
        frames = []
        if self._posted and (bpm in self._posted or now - self._last_time > self._silence):
            if not self._complete:
                frames.append(self._values.copy())
            self._expected, self._posted = self._posted, set()
            self._complete = False
        self._values[bpm] = value
        self._last_time = now
        self._posted.add(bpm)
        if not self._complete and self._posted >= self._expected:
            self._complete = True
            frames.append(self._values.copy())
        return frames

    def lose(self, bpm: int) -> None:
        self._values[bpm] = np.nan
        self._expected.discard(bpm)
