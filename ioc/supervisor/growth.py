"""Whether a closed loop makes the orbit grow."""

import math

from ioc.supervisor.limits import Limits
from symfb.loop import Loop

_SHORTEST_WINDOW_SECONDS = 0.1
_MEMORY_SECONDS = 30.0
_STRIKES = 3
_NOT_SHRINKING = 0.95
_NEAR_PEAK = 0.5


class Growth:
    """A disturbance makes the orbit jump and then shrink, and an unstable loop keeps it large.

    So a window of frames counts as a strike if its rms is far above the usual one, near its
    peak, and not falling. `usual` follows the orbit slowly, so that drift is no growth.
    """

    def __init__(self, loop: Loop, limits: Limits, usual: float) -> None:
        settling = loop.delay / loop.sample_hz + 1 / (math.tau * loop.bandwidth_hz)
        seconds = max(_SHORTEST_WINDOW_SECONDS, 2 * settling)
        self._window = max(4, round(seconds * loop.sample_hz))
        self._memory = math.exp(-seconds / max(_MEMORY_SECONDS, 30 * seconds))
        self._limits, self.usual = limits, usual
        self._level = self._peak = self._squares = 0.0
        self._frames = self._strikes = 0

    def allow(self, level: float) -> None:
        """An operator's change makes an orbit of this size."""
        self.usual = max(self.usual, level)

    def problem(self, level: float) -> str:
        """Take one frame's rms orbit error."""
        self._squares, self._frames = self._squares + level**2, self._frames + 1
        if self._frames < self._window:
            return ""
        before, self._level = self._level, math.sqrt(self._squares / self._frames)
        self._squares, self._frames = 0.0, 0
        if self._level <= max(self._limits.growth_factor * self.usual, self._limits.growth_floor):
            self._peak, self._strikes = 0.0, 0
        else:
            self._peak = max(self._peak, self._level)
            self._strikes += self._level >= max(_NOT_SHRINKING * before, _NEAR_PEAK * self._peak)
        if self._strikes >= _STRIKES:
            return f"the orbit is growing: its rms went from {self.usual:.3g} to {self._level:.3g}"
        if not self._strikes:
            self.usual = self._memory * self.usual + (1 - self._memory) * self._level
        else:
            self.usual /= self._memory  # An orbit that stays large, but shrinks, becomes usual.
        return ""
