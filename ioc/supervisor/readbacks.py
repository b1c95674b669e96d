"""Whether each corrector's readback follows its setpoint."""

import math

import numpy as np

from ioc.core import Core, Snapshot
from ioc.core.columns import Columns
from ioc.devices import Mask
from ioc.limits import Limits
from symfb.arrays import Floats


class Readbacks:
    """A readback may lag, so it is compared with the range of the recent setpoints.

    That range covers between one and two times `follow_seconds`.
    """

    def __init__(self, core: Core, limits: Limits) -> None:
        self.values: Floats = np.full(len(core.correctors), np.nan)
        self._core, self._limits = core, limits
        self._older_lowest = self._older_highest = self.values
        self._turn_time = -math.inf

    def age(self, now: float) -> None:
        if now - self._turn_time >= self._limits.follow_seconds:
            self._turn_time, table = now, self._core.correctors
            with self._core.between_frames():
                self._older_lowest, self._older_highest = _range(table)
                table["lowest"] = table["highest"] = table["reported"]

    @np.errstate(invalid="ignore")
    def astray(self, seen: Snapshot) -> Mask:
        tolerance, (lowest, highest) = self._limits.follow_tolerance, _range(seen.correctors)
        low = np.fmin(self._older_lowest, lowest) - tolerance
        high = np.fmax(self._older_highest, highest) + tolerance
        astray: Mask = ~((low <= self.values) & (self.values <= high))
        return astray


def _range(table: Columns) -> tuple[Floats, Floats]:
    """An echo that came while the range was being cleared is only in `reported`."""
    latest = np.where(table["known"], table["reported"], np.nan)
    return np.fmin(table["lowest"], latest), np.fmax(table["highest"], latest)
