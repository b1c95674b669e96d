"""Whether a closed loop holds the orbit as well as it should, and whether a pause is a top-up."""

import math
import statistics
from collections import deque

from ioc.faults import Code
from ioc.operation.effects import in_microns
from ioc.supervisor.status import State, Status
from symfb.design import Design

TOP_UP_SECONDS = 60.0

_TIMES_THE_USUAL = 3.0
_LEAST_TOLERANCE_MM = 0.002
_WINDOW_SECONDS = 2.0
_LEAST_WINDOW_FRAMES = 3
_FALL_SECONDS = 30.0
_RISE_SECONDS = 3600.0


class OrbitWatch:
    """It compares the rms orbit error of a closed loop with a tolerance.

    Args:
        design: It gives the loop's pace and the orbit's unit.
        tolerance: The configuration's, or None to follow the usual orbit.
        period: The seconds between calls of `take`.

    Attributes:
        level: The median rms of the last seconds, so that an injection does not count.
    """

    def __init__(self, design: Design, tolerance: float | None, period: float) -> None:
        loop = design.loop
        seconds = max(_WINDOW_SECONDS, _LEAST_WINDOW_FRAMES / loop.sample_hz, 2 / loop.bandwidth_hz)
        self._window = deque[float](maxlen=round(seconds / period))
        self._period = period
        self._configured = tolerance
        self._least = _LEAST_TOLERANCE_MM * design.response.millimetre
        self._usual = math.nan
        self._samples = 0
        self.level = math.nan

    @property
    def tolerance(self) -> float:
        """NaN until the usual orbit is known."""
        return self._configured or max(_TIMES_THE_USUAL * self._usual, self._least)

    @property
    def exceeded(self) -> bool:
        return self.level > self.tolerance

    def words(self, status: Status) -> str:
        """Say by how much the tolerance is exceeded, or nothing."""
        if not self.exceeded:
            return ""
        level, tolerance = (in_microns(status, one) for one in (self.level, self.tolerance))
        return f"the orbit is {level} rms off its reference, past the tolerance of {tolerance}"

    def accept(self) -> None:
        """Take the orbit from now on as the usual one."""
        self._usual = math.nan
        self._samples = 0

    def take(self, status: Status) -> None:
        if not status.state.running:
            self._window.clear()
            self.level = math.nan
        elif status.state is State.CLOSED and status.orbit_valid and not _is_moved(status):
            self._window.append(status.orbit_rms)
            if len(self._window) == self._window.maxlen:
                self.level = statistics.median(self._window)
                self._learn()

    def _learn(self) -> None:
        """The usual orbit falls quickly and rises slowly. A bad orbit never becomes usual."""
        level = max(self.level, self._least / _TIMES_THE_USUAL)
        self._samples += 1
        if math.isnan(self._usual):
            self._usual = level
        elif level < self._usual:
            weight = max(self._period / _FALL_SECONDS, 1 / math.sqrt(self._samples))
            self._usual *= (level / self._usual) ** weight
        elif not self.exceeded:
            self._usual *= (level / self._usual) ** (self._period / _RISE_SECONDS)


def _is_moved(status: Status) -> bool:
    """Return whether the beam moves because somebody has asked for it."""
    return status.ramping or status.is_measuring


class TopUpWatch:
    """A pause of the site's counts as a top-up, and raises no alarm, until it has lasted too long.

    Attributes:
        under_way: Whether the latest status was in such a pause.
    """

    def __init__(self) -> None:
        self._since = math.inf
        self.under_way = False

    def take(self, status: Status, now: float) -> None:
        cause = status.obstacle if status.state.running else status.site_objection
        if cause and cause.code is Code.PAUSED and status.state is not State.TRIPPED:
            self._since = min(self._since, now)
        elif cause or status.state is not State.HELD:  # Otherwise it is about to resume.
            self._since = math.inf
        self.under_way = 0 <= now - self._since < TOP_UP_SECONDS
