"""Whether each corrector's readback follows its setpoint."""

import math

import numpy as np

from ioc.supervisor.devices import Mask
from ioc.supervisor.limits import Limits
from symfb.arrays import Floats


class Following:
    """A readback may lag, so it is compared with the range of the recent setpoints.

    That range covers between one and two times `follow_seconds`.
    """

    def __init__(self, count: int, limits: Limits) -> None:
        self.readback: Floats = np.full(count, np.nan)
        self._tolerance, self._seconds = limits.follow_tolerance, limits.follow_seconds
        self._latest: Floats = np.full(count, np.nan)
        self._lows, self._highs = np.full((2, 2, count), np.nan)
        self._turn_time = -math.inf

    def setpoints(self, kicks: Floats, now: float) -> None:
        self._age(now)
        self._latest = kicks
        np.fmin(self._lows[0], kicks, out=self._lows[0])
        np.fmax(self._highs[0], kicks, out=self._highs[0])

    def astray(self, now: float) -> Mask:
        self._age(now)
        low, high = np.fmin(*self._lows), np.fmax(*self._highs)
        beyond = (self.readback < low - self._tolerance) | (self.readback > high + self._tolerance)
        astray: Mask = beyond | ~np.isfinite(self.readback)
        return astray

    def _age(self, now: float) -> None:
        if now - self._turn_time >= self._seconds:
            self._turn_time = now
            for bounds in (self._lows, self._highs):
                bounds[1], bounds[0] = bounds[0], self._latest
