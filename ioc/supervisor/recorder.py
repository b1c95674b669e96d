"""What the supervisor reads from the core's history: the frames before a fault, or round a move."""

import copy
import math
from collections import deque

import numpy as np

from ioc.devices import Mask
from ioc.realtime.core import Core
from ioc.realtime.history import Cursor
from ioc.supervisor.status import Recording, SlowSignals
from symfb.arrays import Floats
from symfb.loop import Loop

_NEAR_THE_BEST = 1.5  # times the least rms orbit on record
_SIGNAL_SECONDS = 0.015  # at least, between two records of the slow signals
_MOST_SIGNALS = 1000
_LEAST_FRAMES_AFTER = 10
_MOST_FRAMES_AFTER = 10_000


def frames_after(loop: Loop) -> int:
    """How many frames after its fault a post-mortem has: about a second's."""
    return min(max(round(loop.sample_hz), _LEAST_FRAMES_AFTER), _MOST_FRAMES_AFTER)


def longest_delay(loop: Loop) -> int:
    """The longest real delay that is looked for, in frames."""
    return 2 * loop.whole_delay + 12


class Recorder:
    """It keeps its places in the history as cursors.

    Attributes:
        response_to_a_move: The frames before and after the latest move, which show the delay.
    """

    def __init__(self, core: Core) -> None:
        self.response_to_a_move: Recording | None = None
        self._core = core
        self._margin = longest_delay(core.design.loop) + 8  # frames on each side of a move
        self._start = core.cursor()  # It is never moved on.
        self._move: Cursor | None = None
        self._move_frames = 0
        self._signals = deque[SlowSignals](maxlen=_MOST_SIGNALS)

    def forget(self) -> None:
        """The frames so far are not continuous with those to come."""
        self._start = self._core.cursor()
        self._move = None

    def recording(self, reference: Floats) -> Recording:
        """All frames that the history has, since it was last forgotten."""
        cursor = copy.copy(self._start)
        return Recording(cursor.read(), self._core.design, reference, cursor, self._signals)

    def note_signals(self, current: float, readbacks: Floats, now: float) -> None:
        """Keep the beam current and the readbacks, if either has changed."""
        if last := self._signals[-1] if self._signals else None:
            is_unknown = math.isnan(current) and math.isnan(last.current)
            same_current = is_unknown or current == last.current
            if now - last.time < _SIGNAL_SECONDS or (same_current and readbacks is last.readbacks):
                return
        self._signals.append(SlowSignals(now, current, readbacks))

    def expect_a_move(self) -> None:
        if self._core.mode.clock.awaits_answers:  # There `Answers` measures the delay.
            return
        before = min(self._margin, self._start.waiting)
        self._move = self._core.cursor(back=before)
        self._move_frames = before + self._margin

    def update(self, reference: Floats) -> None:
        if self._move and self._move.waiting >= self._move_frames:
            frames = self._move.read(self._move_frames)
            self.response_to_a_move = Recording(frames, self._core.design, reference)
            self._move = None

    def mean_orbit(self) -> Floats:
        core = self._core
        count = max(1, round(core.mode.clock.mean_seconds * core.design.loop.sample_hz))
        with np.errstate(all="ignore"):
            return np.asarray(core.cursor(back=count).read(count)["orbit"].mean(axis=0))


def last_good_frame(
    recording: Recording, bpms: Mask, harmless: float, late: int
) -> tuple[int, Floats] | None:
    """The counter and the kicks of the last frame whose orbit was about the best on record.

    Args:
        recording: The frames.
        bpms: Those whose readings count.
        harmless: An rms orbit error that is good in any case.
        late: The frames after which kicks show, if that is long. The orbit must stay good so long.
    """
    with np.errstate(all="ignore"):
        errors = (recording.frames["orbit"] - recording.reference)[:, bpms]
        levels = np.sqrt(np.square(errors).mean(axis=1))
    later = np.pad(levels, (0, 2 * late), constant_values=np.inf)
    if levels.size:
        levels = np.lib.stride_tricks.sliding_window_view(later, 2 * late + 1).max(axis=1)
    if not np.isfinite(levels).any():
        return None
    good = np.flatnonzero(levels <= _NEAR_THE_BEST * np.nanmin(levels) + harmless)
    frame = recording.frames[good[-1]]
    return int(frame["counter"]), np.array(frame["kicks"])
