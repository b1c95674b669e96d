"""What the correctors are set to, from what was sent and what the ring reports. No I/O."""

import numpy as np

from symfb.arrays import Floats

_ECHO_SECONDS = 0.5


class Correctors:
    """The ring's report lags a write, so a value just sent counts until its echo is due."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._reported: Floats | None = None
        self._sent: tuple[Floats, float] | None = None

    def sent(self, kicks: Floats, now: float) -> None:
        self._sent = kicks, now

    def not_sent(self) -> None:
        self._sent = None

    def reported(self, kicks: Floats | None) -> None:
        """`None` says that the ring is out of reach."""
        sound = kicks is not None and kicks.shape == (self._count,) and np.isfinite(kicks).all()
        self._reported = kicks if sound else None
        if kicks is None or (self._sent and np.array_equal(kicks, self._sent[0])):
            self._sent = None

    def in_place(self, now: float) -> Floats | None:
        if self._sent and now - self._sent[1] < _ECHO_SECONDS:
            return self._sent[0]
        return self._reported
