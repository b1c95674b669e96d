"""What the correctors are set to, from what was sent and what the ring reports. No I/O."""

from collections import deque

import numpy as np

from symfb.arrays import Floats

_LEAD_SECONDS = 0.05
_LEAST_LEAD = 8


class Correctors:
    """A write counts as taken only once the ring reports it back, to within `tolerance`."""

    def __init__(self, count: int, tolerance: float, sample_hz: float, echo_seconds: float) -> None:
        self.reported: Floats | None = None
        self._count, self._tolerance, self._echo_seconds = count, tolerance, echo_seconds
        self._most_unconfirmed = max(_LEAST_LEAD, _LEAD_SECONDS * sample_hz)
        self._unconfirmed: deque[tuple[Floats, float]] = deque()
        self._recent: deque[Floats] = deque(maxlen=round(4 * self._most_unconfirmed))

    @property
    def lagging(self) -> bool:
        """Going on would wind up a correction that the ring might later take all at once."""
        return len(self._unconfirmed) >= self._most_unconfirmed

    def sent(self, kicks: Floats, now: float) -> None:
        self._recent.append(kicks)
        # A record may post nothing for a write that changes nothing.
        if self._unconfirmed or not self.matches(kicks):
            self._unconfirmed.append((kicks, now))

    def forget_sent(self) -> None:
        self._unconfirmed.clear()

    def report(self, kicks: Floats | None) -> bool:
        """Take the ring's word, or None for none. Says whether it is one that was expected."""
        if kicks is None or kicks.shape != (self._count,) or not np.isfinite(kicks).all():
            self.reported = None
            return False
        expected, self.reported = self.matches(kicks), kicks
        for index in reversed(range(len(self._unconfirmed))):
            if self.matches(self._unconfirmed[index][0]):
                for _ in range(index + 1):
                    self._unconfirmed.popleft()
                return True
        # With a coarse tolerance, a write can count as confirmed before its own echo comes.
        return expected or any(map(self.matches, self._recent))

    def matches(self, kicks: Floats) -> bool:
        reported = self.reported
        return reported is not None and bool(np.abs(kicks - reported).max() <= self._tolerance)

    def on_the_way(self, now: float) -> Floats | None:
        """The latest write, while its echo is still due."""
        if self._unconfirmed and now - self._unconfirmed[-1][1] < self._echo_seconds:
            return self._unconfirmed[-1][0]
        return None
