"""Frames from BPMs that each post by themselves. No I/O."""

import math

import numpy as np

from symfb.arrays import Floats


class Assembler:
    """BPMs post in bursts. A frame is complete once all that posted in the last burst have again.

    A burst ends with half a period of silence, or when a BPM posts a second time. So one that
    falls silent delays a single frame, and then keeps its value until it is found to be stuck.
    """

    def __init__(self, bpms: int, sample_hz: float) -> None:
        self._values = np.full(bpms, np.nan)
        self._silence, self._last_time = 0.5 / sample_hz, -math.inf
        self._expected, self._seen = set(range(bpms)), set[int]()
        self._complete = False

    def post(self, bpm: int, value: float, now: float) -> list[Floats]:
        """The frames that this reading completes."""
        frames = []
        if self._seen and (bpm in self._seen or now - self._last_time > self._silence):
            if not self._complete:
                frames.append(self._values.copy())
            self._expected, self._seen, self._complete = self._seen, set(), False
        self._values[bpm], self._last_time = value, now
        self._seen.add(bpm)
        if not self._complete and self._seen >= self._expected:
            self._complete = True
            frames.append(self._values.copy())
        return frames

    def lose(self, bpm: int) -> None:
        self._values[bpm] = np.nan
        self._expected.discard(bpm)
