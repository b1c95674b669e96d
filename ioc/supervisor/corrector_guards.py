"""The slow guards on the correctors: their readbacks, and kicks that run away unseen."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code, Fault
from ioc.realtime.core import Core
from ioc.realtime.layout import Table
from ioc.realtime.orbit_model import OrbitModel
from ioc.realtime.snapshot import Snapshot
from symfb.arrays import Floats

_RISES = 3  # of the rms orbit in a row, before a lagging corrector is frozen
_TRUST_SECONDS = 10.0
_SHORTEST_WINDOW_SECONDS, _LEAST_FRAMES = 0.1, 4
_WINDOW_LENGTHS = 14  # each twice the last
_WEAK = 0.05  # of the largest singular value
_SAME_WAY = 0.8  # the cosine between two windows' changes
_FASTER = 1.15  # times the last window's change
_STEADY = 0.85  # times the last window's rate of growth


class Readbacks:
    """Whether each corrector's readback follows its setpoint.

    A readback may lag, so it is compared with the range of the recent setpoints. That range covers
    between one and two times `follow_seconds`.

    Attributes:
        values: The latest readbacks, with NaN for those that cannot be read.
    """

    def __init__(self, core: Core) -> None:
        self.values: Floats = np.full(core.design.actuators.count, np.nan)
        self._core = core
        self._exist = core.design.actuators.each(core.mode.readbacks)
        self._older_lowest = self._older_highest = self.values
        self._renewal_time = -math.inf

    def renew_range(self, now: float) -> None:
        """Start a new range of setpoints, if that is due."""
        if now - self._renewal_time >= self._core.limits.follow_seconds:
            self._renewal_time = now
            with self._core.editing() as shadow:
                table = shadow.correctors
                self._older_lowest, self._older_highest = _range(table)
                table["lowest"] = table["highest"] = table["reported"]

    @np.errstate(invalid="ignore")
    def not_following(self, snapshot: Snapshot) -> Mask:
        tolerance = self._core.limits.follow_tolerance
        lowest, highest = _range(snapshot.correctors)
        low = np.fmin(self._older_lowest, lowest) - tolerance
        high = np.fmax(self._older_highest, highest) + tolerance
        outside: Mask = ~((low <= self.values) & (self.values <= high)) & self._exist
        return outside

    def gaps(self, snapshot: Snapshot) -> Floats:
        """How many tolerances each readback is from its setpoint, or 0 if there is none."""
        gaps = np.abs(self.values - snapshot.reported) / self._core.limits.follow_tolerance
        return np.where(self._exist & np.isfinite(gaps), gaps, 0)


def _range(correctors: Table) -> tuple[Floats, Floats]:
    # An echo that came while the range was being cleared is only in `reported`.
    latest = np.where(correctors["known"], correctors["reported"], np.nan)
    return np.fmin(correctors["lowest"], latest), np.fmax(correctors["highest"], latest)


class LaggingCorrectorGuard:
    """It freezes a corrector that may be stuck, until its readback can tell.

    A fitted gain can be unstable while a corrector is stuck, and a readback may take seconds to
    show that. So while the orbit grows, the corrector that is farthest from its readback is frozen,
    and the others make up for it. If it is sound, its readback catches up. It is then let go, and
    trusted for a while.

    Attributes:
        frozen: The correctors that are to keep their setpoints.
    """

    def __init__(self, core: Core) -> None:
        self.frozen: Mask = np.zeros(core.design.actuators.count, bool)
        self._most_frozen = core.limits.corrector_faults
        self._trusted_until = np.full(len(self.frozen), -np.inf)
        self._levels = deque[float](maxlen=_RISES + 1)

    def watch(self, level: float, gaps: Floats, now: float) -> None:
        """Take the rms orbit of the core's last short window, and `Readbacks.gaps`."""
        if not self._levels or level != self._levels[-1]:
            self._levels.append(level)
        self._trusted_until[self.frozen & (gaps <= 1)] = now + _TRUST_SECONDS
        self.frozen &= gaps > 1
        gaps = gaps * (now >= self._trusted_until) * ~self.frozen
        rises = sum(later > earlier for earlier, later in pairwise(self._levels))
        if rises == _RISES and gaps.max() > 1 and self.frozen.sum() < self._most_frozen:
            self.frozen[gaps.argmax()] = True
            self._levels.clear()


class _Threshold(NamedTuple):
    code: Code
    windows: int  # in a row, in which the kicks have sped up
    growth: float  # of their speed over those windows
    share: float  # of a corrector's range, that it has moved in the last window


_THRESHOLDS = (
    _Threshold(Code.KICKS_RAN_AWAY, 3, 3.0, 0.01),
    _Threshold(Code.KICKS_GROWING, 2, 1.7, 0.002),
)


@dataclass
class _Windows:
    """The kicks over windows of one length. Each window is two of the next shorter length."""

    unpaired: Floats | None = None  # a window's mean that waits to become half of a longer one
    mean: Floats | None = None  # the last window's
    change: Floats | None = None  # from the window before, if it was in a weak mode
    start: Floats | None = None  # the mean before the kicks began to speed up
    speeding: int = 0  # windows in a row
    growth: float = 1.0  # of the change, over those windows
    rate: float = 0.0  # the logarithm of the last window's growth


class RunawayGuard:
    """It finds kicks that run away in a mode that the BPMs hardly see, where the matrix is wrong.

    A stable mode slows down, a drift keeps its pace, and an unstable mode speeds up. So does a
    disturbance that sets in smoothly, but by a smaller factor in each window. Nothing says how fast
    a runaway is, so the kicks are watched over windows of every length up to some minutes.

    Args:
        core: The plane's core.
        stage: The index of the array that it watches.
        now: The time.

    Attributes:
        fault: A warning, or a fault that trips the loop.
        last_good: With a fault, the loop's own kicks from before it began.
    """

    def __init__(self, core: Core, stage: int, now: float) -> None:
        design = core.design
        low, high = core.limits.bounds(design.actuators.count)
        self._stage = stage
        self._span = design.actuators.spans[stage]
        self._ranges = (high - low) / 2
        frame_seconds = 1 / design.stages[stage].loop.sample_hz
        self._window_seconds = max(_SHORTEST_WINDOW_SECONDS, _LEAST_FRAMES * frame_seconds)
        self.last_good: Floats | None = None
        self.start_over(now)

    def start_over(self, now: float) -> None:
        self.fault: Fault | None = None
        self._lengths = [_Windows() for _ in range(_WINDOW_LENGTHS)]
        self._samples: list[Floats] = []
        self._window_start = now

    def watch(self, kicks: Floats, model: OrbitModel, now: float) -> None:
        """Take the loop's own kicks, without the feed-forward."""
        self._samples.append(kicks)
        if now - self._window_start < self._window_seconds:
            return
        mean = np.mean(self._samples, axis=0)
        self._samples = []
        self._window_start = now
        for windows in self._lengths:
            self._end_window(windows, mean, model)
            if windows.unpaired is None:
                windows.unpaired = mean
                break
            mean = (windows.unpaired + mean) / 2
            windows.unpaired = None
        self.fault = next(filter(None, map(self._reached, _THRESHOLDS)), None)

    def _end_window(self, windows: _Windows, mean: Floats, model: OrbitModel) -> None:
        norm, (matrix, largest) = np.linalg.norm, model.arrays[self._stage]
        before = windows.change
        change = None if windows.mean is None else (mean - windows.mean)[self._span]
        if change is not None and norm(matrix @ change) >= _WEAK * largest * norm(change):
            change = None
        rate = 0.0
        if (
            change is not None
            and before is not None
            and change @ before > _SAME_WAY * norm(change) * norm(before)
        ):
            rate = math.log(norm(change) / norm(before))
        is_faster = rate > math.log(_FASTER)
        if not is_faster:
            windows.start = windows.mean
        if is_faster and rate > _STEADY * windows.rate:
            windows.speeding += 1
            windows.growth *= math.exp(rate)
        else:
            windows.speeding = 0
            windows.growth = 1.0
        windows.mean = mean
        windows.change = change
        windows.rate = rate

    def _reached(self, threshold: _Threshold) -> Fault | None:
        for windows in self._lengths:
            has_sped_up = windows.speeding >= threshold.windows
            if windows.change is not None and has_sped_up and windows.growth >= threshold.growth:
                shares = np.abs(windows.change) / self._ranges[self._span]
                if shares.max() >= threshold.share:
                    self.last_good = windows.start
                    return Fault(threshold.code, devices=(self._span.start + int(shares.argmax()),))
        return None
