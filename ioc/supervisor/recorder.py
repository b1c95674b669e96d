"""Stretches of the core's history: for post-mortems, and for measuring the delay."""

import numpy as np

from ioc.core import Core
from ioc.supervisor.status import Recording
from symfb.arrays import Floats
from symfb.loop import Loop


def longest_delay(loop: Loop) -> int:
    """The longest real delay that is looked for."""
    return 2 * loop.whole_delay + 12


class Recorder:
    def __init__(self, core: Core) -> None:
        self._core, self._loop = core, core.controller.design.loop
        self._around_a_move = longest_delay(self._loop) + 8
        self._first = 0
        self._move: int | None = None
        self.response_to_a_move: Recording | None = None

    def update(self, reference: Floats) -> None:
        if self._move is not None and self._end >= (end := self._move + self._around_a_move):
            start, self._move = self._move - self._around_a_move, None
            self.response_to_a_move = self.recording(reference, start, end)

    def expect_a_move(self) -> None:
        self._move = self._end

    def forget(self) -> None:
        self._first = self._end

    def recording(self, reference: Floats, start: int = 0, end: int | None = None) -> Recording:
        frames = self._core.history(max(start, self._first), end or self._end)
        return Recording(frames, self._core.controller.design, reference)

    def mean_orbit(self, seconds: float) -> Floats:
        start = self._end - max(1, round(seconds * self._loop.sample_hz))
        with np.errstate(all="ignore"):
            return np.asarray(self._core.history(start, self._end)["orbit"].mean(axis=0))

    @property
    def _end(self) -> int:
        return self._core.recorded
