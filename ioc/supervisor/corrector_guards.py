"""The slow guards on the correctors: their readbacks, their signs, and kicks that run away."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ioc.correctors import settling_frames
from ioc.devices import Mask
from ioc.faults import Code, Fault
from ioc.realtime.core import Core
from ioc.realtime.layout import Table
from ioc.realtime.orbit_model import OrbitModel, orbit_model
from ioc.realtime.snapshot import Snapshot
from ioc.supervisor.closed_loop import ClosedLoop
from symfb.arrays import Floats

_RISES = 3  # of the rms orbit in a row, before a lagging corrector is frozen
_TRUST_SECONDS = 10.0
_TRIAL_SECONDS, _SETTLED = 0.1, 0.05
_ROUND_SECONDS, _ROUND_MEMORY = 0.25, 0.9
_LEFT_OVER = 0.1, 0.25  # by a reversal: of the power of its own kick, and of the whole orbit's
_CLEAR_MOVE = 2.0  # times the jump limit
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


def _unexplained_kicks(snapshot: Snapshot, model: OrbitModel) -> Floats:
    """For each actuator, the kick there that comes nearest to making the unexplained orbit."""
    unexplained = np.where(snapshot.bpms["used"], snapshot.bpms["sound"], 0)
    return np.asarray(unexplained @ model.weighted_matrix / model.kick_roots**2)


class Parking:
    """It takes a failed supply's setpoint to its readback, so that its return makes no bump.

    It may be only the readback that has failed. So a small step comes first, and the rest follows
    only if the beam has not felt that.
    """

    def __init__(self, core: Core, loop: ClosedLoop, corrector: int, readback: float) -> None:
        self.corrector = corrector
        self._core = core
        self._loop = loop
        self._readback = readback
        frames = max(settling_frames(core.design, _SETTLED)[: len(core.design.arrays)])
        posting = core.mode.clock.post_seconds(core.limits.answer_seconds)
        self._wait = _TRIAL_SECONDS + frames / core.design.loop.sample_hz + posting
        self._due = math.inf
        self._start: tuple[float, float, float] | None = None  # setpoint, step, unexplained kick

    def is_done(self, snapshot: Snapshot, now: float) -> bool:
        """Go on with it. The first wait lets the other correctors make up for this one."""
        self._due = min(self._due, now + self._wait)
        if now < self._due:
            return False
        model, index = orbit_model(self._core.design), self.corrector
        unexplained = _unexplained_kicks(snapshot, model)[index]
        if self._start:
            setpoint, step, before = self._start
            is_unfelt = abs(unexplained - before + step) < abs(step) / 2
            self._loop.move_parked(index, self._readback if is_unfelt else setpoint)
            return True
        setpoint = snapshot.correctors["commanded"][index]
        most = self._core.limits.jump_limit / (model.peaks[index] or 1)
        step = min(max(self._readback - setpoint, -most), most)
        self._loop.move_parked(index, setpoint + step)
        self._start = setpoint, step, unexplained
        self._due = math.inf
        return False


class Retreat:
    """It takes a reversed corrector of a slower array back to its earlier kick.

    The others have hidden its runaway from the BPMs, so it goes at a pace that they can follow.
    """

    def __init__(self, core: Core, loop: ClosedLoop, corrector: int, kick: float) -> None:
        self.corrector = corrector
        self._loop = loop
        self._kick = kick
        step = core.limits.jump_limit / (orbit_model(core.design).peaks[corrector] or 1)
        self._pace = step / core.design.slowest_array.loop.response_seconds
        self._start: tuple[float, float] | None = None  # the time and the setpoint

    def is_done(self, snapshot: Snapshot, now: float) -> bool:
        self._start = self._start or (now, snapshot.correctors["commanded"][self.corrector])
        began, setpoint = self._start
        most = self._pace * (now - began)
        self._loop.move_parked(
            self.corrector, np.clip(self._kick, setpoint - most, setpoint + most)
        )
        return abs(self._kick - setpoint) <= most


class SlowReversalGuard:
    """It finds an actuator of a slower stage, such as the RF, that acts in reverse.

    The faster stages hide that from the orbit. But each of its moves leaves an unexplained kick of
    twice the size, where a disturbance that it follows leaves one of the same size.

    Attributes:
        kicks_before: A mean of the kicks over the last seconds.
    """

    def __init__(self, core: Core) -> None:
        self._core = core
        self._time = -math.inf
        self.kicks_before: Floats = core.snapshot().reported
        self._last: tuple[OrbitModel, Floats, Floats] | None = None
        # Fading sums: of the moves, of two powers, and of what a reversal leaves of each
        self._sums: Floats = np.zeros((5, core.design.actuators.count))

    def watch(self, snapshot: Snapshot, among: Mask, now: float) -> Fault | None:
        among = among & (snapshot.correctors["stage"] > 0)
        if now - self._time < _ROUND_SECONDS or not among.any():
            return None
        model, fields = orbit_model(self._core.design), snapshot.correctors["modelled"].copy()
        unexplained = np.where(model.used, snapshot.bpms["sound"], 0)
        if self._last and self._last[0] is model:
            move, change = fields - self._last[1], unexplained - self._last[2]
            kick = change @ model.weighted_matrix / model.kick_roots**2
            added = 4 * move * (change @ model.matrix + move * model.column_squares)
            powers = 4 * move**2, np.full(len(move), change @ change)
            lefts = (kick + 2 * move) ** 2, change @ change + added
            self._sums = _ROUND_MEMORY * self._sums + [np.abs(move) * model.peaks, *powers, *lefts]
        self._time = now
        self.kicks_before = snapshot.reported + _ROUND_MEMORY * (
            self.kicks_before - snapshot.reported
        )
        self._last = model, fields, unexplained
        moved = self._sums[0]
        found = among & (moved > _CLEAR_MOVE * self._core.limits.jump_limit)
        found &= (self._sums[3:] < np.array(_LEFT_OVER)[:, None] * self._sums[1:3]).all(axis=0)
        index = int(np.argmax(found * moved))
        return Fault(Code.REVERSED, devices=(index,)) if found.any() else None


class _Threshold(NamedTuple):
    code: Code
    windows: int  # in a row, in which the kicks have sped up
    growth: float  # of their speed over those windows
    share: float  # of a corrector's range, that it has moved in the last window


_THRESHOLDS = (
    _Threshold(Code.KICKS_RAN_AWAY, 3, 3.0, 0.01),
    _Threshold(Code.KICKS_GROWING, 2, 1.7, 0.0005),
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

    A stable mode slows down, a drift keeps its pace, and an unstable mode speeds up. So may a
    disturbance that sets in smoothly, and only a probe can tell. Nothing says how fast a runaway
    is, so the kicks are watched over windows of every length up to some minutes.

    Args:
        core: The plane's core.
        stage: The index of the array that it watches.
        now: The time.

    Attributes:
        fault: A warning, or a fault that trips the loop, if a probe confirms it.
        pattern: With a fault, the way that the array's kicks are going.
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
        self.pattern: Floats = np.zeros(0)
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
                    self.pattern = windows.change
                    return Fault(threshold.code, devices=(self._span.start + int(shares.argmax()),))
        return None
