"""The stream of frames from the ring: its age, its rate and its gaps. No I/O, and no clock."""

import math
from collections import deque

_WINDOW_SECONDS = 1.0
_SHORTEST_WINDOW_SECONDS = 0.25


class FrameClock:
    def __init__(self, sample_hz: float) -> None:
        self.stale_seconds = max(0.25, 10 / sample_hz)
        self.counter: int | None = None
        self.missed = 0
        self._window = max(_WINDOW_SECONDS, self.stale_seconds)
        self._arrivals: deque[tuple[float, int]] = deque()

    def record(self, counter: int, now: float) -> None:
        if self.counter is not None and counter > self.counter:
            self.missed += counter - self.counter - 1
        if self.age(now) > self.stale_seconds or counter < (self.counter or 0):
            self._arrivals.clear()
        self.counter = counter
        self._arrivals.append((now, counter))
        while self._arrivals[0][0] < now - self._window:
            self._arrivals.popleft()

    def forget(self) -> None:
        """The source is gone, and may count from anywhere when it comes back."""
        self.counter = None
        self._arrivals.clear()

    def age(self, now: float) -> float:
        return now - self._arrivals[-1][0] if self._arrivals else math.inf

    def handled_hz(self, now: float) -> float:
        span = self._span()
        if not span or self.age(now) > self.stale_seconds:
            return 0.0
        return (len(self._arrivals) - 1) / span

    def source_hz(self) -> float | None:
        """The rate at which the ring counts, missed frames included, once it can be told."""
        span = self._span()
        if span < _SHORTEST_WINDOW_SECONDS:
            return None
        return (self._arrivals[-1][1] - self._arrivals[0][1]) / span

    def _span(self) -> float:
        return self._arrivals[-1][0] - self._arrivals[0][0] if self._arrivals else 0.0
