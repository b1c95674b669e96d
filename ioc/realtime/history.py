"""The record of the latest frames, and the cursor by which they leave the core.

The history is a ring buffer. The core never waits for a reader: it writes over the oldest rows, and
a cursor tells its reader how many frames that has cost.
"""

import sys
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ioc.limits import Limits
from ioc.realtime.layout import bpm_at, corrector_at
from symfb.loop import Loop
from symfb.native.language import Record, compiled, reals
from symfb.native.memory import record

Rows = NDArray[np.void]

HISTORY = record(
    words="""
    rows row_count
    count  # of the rows written so far
    pause_at  # the count from which frames are left out, or 0: see `keep_recent_frames`
    state  # the supervisor's, as a number
    to_record  # A frame has been taken, and is still to be recorded.
    calm  # That frame was sound, and no kick was made or on its way.
    """
)

_COUNTER, _TIME, _STATE, _CALM, _ORBIT = range(5)  # places in a row
_SECONDS_BEFORE_A_FAULT, _LEAST_SECONDS = 2.0, 1.5
_LEAST_ROWS, _USUAL_ROWS, _MOST_ROWS = 200, 20_000, 50_000


def history_row(bpms: int, correctors: int) -> np.dtype[np.void]:
    """A frame, and the setpoints once it was answered. `HISTORY` explains `state` and `calm`."""
    scalars = [(name, "f8") for name in ("counter", "time", "state", "calm")]
    return np.dtype([*scalars, ("orbit", "f8", (bpms,)), ("kicks", "f8", (correctors,))])


def history_length(loop: Loop, limits: Limits) -> int:
    """Enough rows to show what came before a fault that trips the loop only once it has lasted."""
    seconds = _SECONDS_BEFORE_A_FAULT + max(limits.hold_seconds, limits.saturation_seconds)
    most = min(max(_USUAL_ROWS, round(_LEAST_SECONDS * loop.sample_hz)), _MOST_ROWS)
    return min(max(_LEAST_ROWS, 8 * loop.whole_delay, round(seconds * loop.sample_hz)), most)


@compiled
def record_frame(core: Record, now: float) -> None:
    history = core.history
    core.frame.taken += 1
    if 0 < history.pause_at <= history.count:
        return
    width = _ORBIT + core.bpm_count + core.corrector_count
    row = reals(history.rows + 8 * width * (history.count % history.row_count), width)
    row[_COUNTER] = core.frame.counter
    row[_TIME] = now
    row[_STATE] = history.state
    row[_CALM] = history.calm
    bpms, orbit = core.bpms, row[_ORBIT:]
    for index in range(core.bpm_count):
        orbit[index] = bpm_at(bpms, index).reading
    correctors, kicks = core.correctors, orbit[core.bpm_count :]
    on_the_way = core.writes.unconfirmed > 0
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        commanded, reported = corrector.commanded, corrector.reported
        kicks[index] = commanded if corrector.watched & on_the_way else reported
    history.count += 1


@compiled
def keep_recent_frames(history: Record) -> None:
    """After a stop, let new frames take only a quarter of the rows until it has been handled.

    A late supervisor then still finds the frames before the fault, and the kicks to go back to.
    """
    history.pause_at = history.pause_at or history.count + history.row_count // 4


class Cursor:
    """A reader's place in the history. Any thread may have one, and it gives each frame once.

    Args:
        rows: The ring buffer.
        counts: Gives the numbers of frames that the core has recorded, and has left out. It takes
            the core's lock, which is the fence that makes the recorded rows visible.
        back: How many of the frames so far it starts with.

    Attributes:
        lost: How many frames the core took that this reader came too late for. Frames that never
            reached the core do not count here, and show only as gaps in their `counter`.
    """

    def __init__(self, rows: Rows, counts: Callable[[], tuple[int, int]], back: int) -> None:
        self._rows = rows
        self._counts = counts
        recorded, self._left_out = counts()
        self._position = max(recorded - back, 0)
        self.lost = 0

    @property
    def waiting(self) -> int:
        """How many frames have been recorded since the last one that was read."""
        return self._counts()[0] - self._position

    def read(self, most: int = sys.maxsize, into: Rows | None = None) -> Rows:
        """Copy the frames that have not been read yet, the oldest first, and go on past them.

        Args:
            most: Go on by at most this many frames.
            into: Room for `most` frames, to spare new memory. It may lack some of a row's fields,
                and have others in single precision.
        """
        length, start = len(self._rows), self._position
        recorded, left_out = self._counts()
        end = min(recorded, start + most)
        first = max(start, end - length)
        frames = np.empty(end - first, self._rows.dtype) if into is None else into[: end - first]
        before_the_wrap = self._rows[first % length :][: len(frames)]
        after_it = self._rows[: len(frames) - len(before_the_wrap)]
        with np.errstate(over="ignore"):  # A wild reading may not fit in single precision.
            for name in frames.dtype.names or ():
                np.concatenate([before_the_wrap[name], after_it[name]], out=frames[name])
        # The core has not waited, and may have written over the oldest, even during the copy.
        frames = frames[max(0, self._counts()[0] - length - first) :]
        self.lost += end - start - len(frames) + left_out - self._left_out
        self._position = end
        self._left_out = left_out
        return frames
