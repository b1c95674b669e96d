"""The stream of frames from the ring: its age, its rate and its gaps."""

import math
from collections import deque

_WINDOW_SECONDS = 1.0
_SHORTEST_WINDOW_SECONDS = 0.25
_WRAPS = (2**16, 2**24, 2**31, 2**32)
RATE_TOLERANCE = 1.1
_RATE_REFUSAL = 1.5
_MOST_MISSED = 0.5


class FrameClock:
    """`counter` is the ring's, carried on where that wraps."""

    def __init__(self, sample_hz: float) -> None:
        self.sample_hz = sample_hz
        self.stale_seconds = max(0.25, 10 / sample_hz)
        self.counter = self.missed = 0
        self.latest: int | None = None
        self._window = max(_WINDOW_SECONDS, self.stale_seconds)
        self._arrivals: deque[tuple[float, int]] = deque()

    def record(self, counter: int, now: float) -> bool:
        """Says whether the counter went on, and not back."""
        advance = 1 if self.latest is None else self._advance(self.latest, counter)
        if self.age(now) > self.stale_seconds or advance < 0:
            self._arrivals.clear()
        self.missed += max(0, advance - 1)
        self.counter = counter if self.latest is None or advance < 0 else self.counter + advance
        self.latest = counter
        self._arrivals.append((now, self.counter))
        while self._arrivals[0][0] < now - self._window:
            self._arrivals.popleft()
        return advance > 0

    def forget(self) -> None:
        """The source is gone, and may count from anywhere when it comes back."""
        self.latest = None
        self._arrivals.clear()

    def age(self, now: float) -> float:
        return now - self._arrivals[-1][0] if self._arrivals else math.inf

    def handled_hz(self, now: float) -> float:
        span = self._span()
        if not span or self.age(now) > self.stale_seconds:
            return 0.0
        return (len(self._arrivals) - 1) / span

    def as_designed(self, now: float) -> bool:
        return self._near_design(self.handled_hz(now), RATE_TOLERANCE)

    @property
    def rate_known(self) -> bool:
        return self._span() >= _SHORTEST_WINDOW_SECONDS

    def wrong_rate(self) -> str:
        """About the rate at which the ring counts, missed frames included."""
        if not self.rate_known:
            return ""
        rate = self._counted() / self._span()
        if self._near_design(rate, _RATE_REFUSAL):
            return ""
        return f"frames come at {rate:.4g} Hz, but the design is for {self.sample_hz:g} Hz"

    def too_many_missed(self) -> str:
        if self._span() < self._window / 2:
            return ""
        share = 1 - (len(self._arrivals) - 1) / self._counted()
        return f"{share:.0%} of the frames are missing" if share > _MOST_MISSED else ""

    def _advance(self, before: int, after: int) -> int:
        if after < before:
            for modulus in _WRAPS:
                advance = after - before + modulus
                if before < modulus and 0 < advance <= self.stale_seconds * self.sample_hz:
                    return advance
        return after - before

    def _near_design(self, rate: float, factor: float) -> bool:
        return self.sample_hz / factor <= rate <= self.sample_hz * factor

    def _counted(self) -> int:
        return self._arrivals[-1][1] - self._arrivals[0][1]

    def _span(self) -> float:
        return self._arrivals[-1][0] - self._arrivals[0][0] if self._arrivals else 0.0
