"""Whether a closed loop makes the orbit grow."""

import math

from ioc.supervisor.limits import Limits
from symfb.loop import Loop

_SHORTEST_WINDOW_SECONDS = 0.1
_MEMORY_SECONDS = 30.0
_STRIKES = 3
_NOT_SHRINKING = 0.95
_NEAR_PEAK = 0.5
_RISE, _RISES_IN_A_RUNAWAY, _RISES_TO_SUSPECT = 1.3, 5, 2


class _Windows:
    """The rms of one window of frames after another."""

    def __init__(self, frames: int) -> None:
        self._length, self._frames, self._squares = frames, 0, 0.0
        self.before = self.level = 0.0

    def completed_by(self, level: float) -> bool:
        self._squares, self._frames = self._squares + level**2, self._frames + 1
        if self._frames < self._length:
            return False
        self.before, self.level = self.level, math.sqrt(self._squares / self._frames)
        self._squares, self._frames = 0.0, 0
        return True


class Growth:
    """A disturbance makes the orbit jump and then shrink, and an unstable loop keeps it large.

    So a window of frames counts as a strike if its rms is far above the usual one, near its
    peak, and not falling. `usual` follows the orbit slowly, so that drift is no growth. A runaway
    cannot wait for strikes: it shows as a steep rise in each of several short windows.
    """

    def __init__(self, loop: Loop, limits: Limits, usual: float) -> None:
        settling = loop.delay / loop.sample_hz + 1 / (math.tau * loop.bandwidth_hz)
        seconds = max(_SHORTEST_WINDOW_SECONDS, 2 * settling)
        self._long = _Windows(max(4, round(seconds * loop.sample_hz)))
        self._short = _Windows(max(1, round(settling * loop.sample_hz / 2)))
        self._memory = math.exp(-seconds / max(_MEMORY_SECONDS, 30 * seconds))
        self._limits, self.usual = limits, usual
        self._peak, self._strikes, self._rises = 0.0, 0, 0

    @property
    def suspected(self) -> bool:
        return self._rises >= _RISES_TO_SUSPECT and self._is_large(self._short.level)

    def allow(self, level: float) -> None:
        """An operator's change makes an orbit of this size."""
        self.usual = max(self.usual, level)

    def problem(self, level: float) -> str:
        """Take one frame's rms orbit error."""
        short = self._short
        if short.completed_by(level):
            self._rises = self._rises + 1 if short.level > _RISE * short.before else 0
        if self._long.completed_by(level):
            self._judge(self._long.before, self._long.level)
        if self._strikes >= _STRIKES or (self._rises >= _RISES_IN_A_RUNAWAY and self.suspected):
            reached = max(short.level, self._long.level)
            return f"the orbit is growing: its rms went from {self.usual:.3g} to {reached:.3g}"
        return ""

    def _judge(self, before: float, level: float) -> None:
        if self._is_large(level):
            self._peak = max(self._peak, level)
            self._strikes += level >= max(_NOT_SHRINKING * before, _NEAR_PEAK * self._peak)
        else:
            self._peak, self._strikes = 0.0, 0
        if not self._strikes:
            self.usual = self._memory * self.usual + (1 - self._memory) * level
        else:
            self.usual /= self._memory  # An orbit that stays large, but shrinks, becomes usual.

    def _is_large(self, level: float) -> bool:
        return level > max(self._limits.growth_factor * self.usual, self._limits.growth_floor)
