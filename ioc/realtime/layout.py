"""What all parts of the core share: the tables of devices, the control record and the tally."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symfb.arrays import MAX_DEVICES
from symfb.native.language import Array, Record, compiled, records_at, words
from symfb.native.memory import record

Words = NDArray[np.int64]
Values = dict[str, float]  # values for some fields of a record

_CACHE_LINE = 8  # words. A vector that straddles two lines takes twice as long.
_STAGGER = 25 * _CACHE_LINE  # so that the columns do not start in the same set of the cache


class TableLayout:
    """A table of devices that is stored column by column, so that LLVM makes vector code of it.

    Every field takes a word for each device, even a flag. The columns are a fixed distance apart,
    whatever the ring's size, because LLVM can then prove that they do not overlap.

    Args:
        most: The greatest number of devices.
        shared: The fields that the supervisor also reads or sets.
        private: The fields that only the core uses.
    """

    def __init__(self, most: int, shared: np.dtype[np.void], private: np.dtype[np.void]) -> None:
        self.kinds = {name: part[name] for part in (shared, private) for name in part.names or ()}
        self.columns = {name: index for index, name in enumerate(self.kinds)}
        self.shared = len(shared.names or ())
        self.pitch = most + -most % _CACHE_LINE + _STAGGER
        self.dtype = np.dtype(
            {
                "names": list(self.kinds),
                "formats": ["f8" if kind == np.float64 else "i8" for kind in self.kinds.values()],
                "offsets": [8 * self.pitch * index for index in self.columns.values()],
            }
        )


class Table:
    """Python's view of such a table: `table["name"]` is that field of all devices."""

    def __init__(self, layout: TableLayout, words: Words) -> None:
        self._layout = layout
        self.words = words
        self._views = {"f": words.view(np.float64), "i": words, "b": words.view(bool)[:, ::8]}

    def __len__(self) -> int:
        return int(self.words.shape[1])

    def __getitem__(self, name: str) -> NDArray[Any]:
        layout = self._layout
        column: NDArray[Any] = self._views[layout.kinds[name].kind][layout.columns[name]]
        return column

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        self[name][:] = values


BPM = TableLayout(
    MAX_DEVICES,
    shared=record(
        reals="""
        reading steered_reading  # the latest, and the one that the controller last had
        least_step  # its resolution, as far as it has shown
        reference target  # The reference ramps to the target.
        jump_limit threshold  # the least change that is its fault: as given, and with its noise
        sound baseline mean_explained suspect_figure  # see `guard`
        shift  # The guard is to take this much off `sound` and `baseline`.
        """,
        words="""
        repeats  # frames for which the reading has not changed
        fault  # the code of what is wrong with this reading, or 0
        suspect  # the code of what the guard has found, until the BPM agrees with the others
        agreed  # frames in a row for which a suspect has done so
        """,
        flags="""
        used  # by the design
        bridged  # The reading that the other BPMs imply takes the place of its own.
        masked taken_out  # It stays bridged: for the site's mask, or until an operator enables it.
        accepted  # An operator has disabled it, so it no longer counts among the bridged.
        stuck guarded  # `guarded`: the guard has its past readings.
        """,
    ),
    private=record(
        reals="""
        scale error  # the ring's unit in the matrix's, and the controller's input
        last_step noise reversals usual_repeats mean_step  # see `readings`
        model explained unexplained before doubted slack change  # see `guard`
        """,
        flags="tested outlier  # In this frame, the guard has looked at it, and singled it out.",
    ),
)

CORRECTOR = TableLayout(
    2 * MAX_DEVICES + 1,
    shared=record(
        reals="""
        commanded reported  # our latest write, and the ring's latest readable setpoint
        tolerance  # how far the ring may round a setpoint
        step_limit target write_seconds  # A move ends at the target, and writes at most so often.
        feed_forward feed_target  # The feed-forward ramps to its target, as the reference does.
        site_fed site_target  # Another program's part of it comes on top, in a ramp of its own.
        lowest highest  # the range of the reported setpoints, since the supervisor cleared it
        modelled  # its field in the guard's model, from its first setpoint
        """,
        words="stage",
        flags="""
        used  # by a closed stage of the design
        watched  # It must echo our writes, and nobody else may set it.
        separate  # It has a PV of its own, so it can be left out of a write.
        parked  # It is out of the closed loop, goes to its target, and others may set it.
        known ours  # Its setpoint can be read, and it is one of our recent writes.
        blamed  # for the core's latest stop
        adopting  # The next exchange is to take its reported setpoint for our latest write.
        """,
    ),
    private=record(
        reals="""
        scale low high  # the ring's unit in the matrix's, and the hard limits
        output move_time  # the kick that is about to be sent, and when a move last wrote it
        origin in_place arrived arrived_before drive field  # see `fields`
        unmodelled  # the change of its field that the guard's model is adding
        """,
        words="matched  # the number of the latest write that had the reported setpoint",
        flags="""
        to_write ever_known
        sought  # Its echo must be looked up in older writes.
        unread  # Its latest echo could not be read.
        """,
    ),
)

bpm_at = records_at(BPM.dtype, stride=8)
corrector_at = records_at(CORRECTOR.dtype, stride=8)


class Activity(IntEnum):
    IDLE = 0
    STEERING = 1  # The loop is closed.
    MOVING = 2  # The correctors go to their targets.


CONTROL = record(
    reals="""
    heartbeat  # when the supervisor last looked
    figure second_figure  # those of the fault
    """,
    words="""
    activity
    pending  # stops and news that the supervisor has yet to handle. Until it has, nothing moves.
    fault  # the code for which the core has just stopped, until the stop is kept
    on_request  # A frame gets no answer by itself: the supervisor asks for each step.
    """,
)


@compiled
def stop(core: Record, code: Any, figure: float = 0.0, second_figure: float = 0.0) -> None:
    """Make no more kicks until the supervisor has handled this fault, and starts the core again."""
    control = core.control
    control.activity = Activity.IDLE.value
    control.fault = code
    control.figure, control.second_figure = figure, second_figure


class Count(IntEnum):
    """The words of the core's tally of frames. Its histogram of answer times follows them."""

    LOST = 0  # gaps in the datagrams' counter
    REPEATED = 1
    DISORDERED = 2
    MISSHAPEN = 3
    FOREIGN = 4
    OVERTAKEN = 5  # frames that waited for the IOC until they were too old to answer
    SLOW = 6  # answers that took longer than a frame
    END = 7


BINS = 460
BINS_PER_E = 20  # An answer after t nanoseconds is in the bin BINS_PER_E × ln t.
TALLY_WORDS = Count.END + BINS


@compiled
def tally_of(core: Record) -> Array:
    return words(core.tally, TALLY_WORDS)
