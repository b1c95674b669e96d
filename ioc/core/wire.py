"""The memory by which the core meets the ring: where frames come in and where writes go out."""

from enum import IntEnum

from symfb.native.memory import record


class Count(IntEnum):
    """The words of a core's tally. Its histogram of answer times follows them."""

    LOST = 0  # gaps in the datagrams' counter
    REPEATED = 1
    DISORDERED = 2
    MISSHAPEN = 3
    FOREIGN = 4
    OVERTAKEN = 5  # Frames that waited for the IOC until they were too old to answer.
    SLOW = 6  # Answers that took longer than a frame.
    END = 7


# An answer after t nanoseconds is in the bin BINS_PER_E ln t.
BINS_PER_E, BINS = 20, 460


class Trouble(IntEnum):
    """Why an outlet did not take a write. The core stops with the outlet's number."""

    DISCONNECTED = 1
    TOO_SHORT = 2
    DENIED = 3
    OUT_OF_RANGE = 4  # Its `figure` is the whole number,
    REFUSED = 5  # or libca's status,
    UNSENT = 6  # or errno.


# One place for a run of setpoints: a PV with its `channel`, or else a datagram.
OUTLET = record(
    reals="least most figure",  # The first two differ if the PV holds whole numbers.
    words="""
    start count always  # It goes out with every write.
    channel connected denied capacity socket destination
    due trouble
    """,
)
OUTLETS = record(words="table count values put flush")  # The last two are libca's functions.

# A monitor of frames, or else of the setpoints from `start` on.
INLET = record(words="core of_frames counted events start count")


class Format(IntEnum):
    PLAIN = 0
    LIBERA = 1
    LIBERA_PLUS = 2


# A plane that a socket serves. `slots` has the BPM of each Libera id, or -1.
TAKER = record(words="core axis slots orbit")
LIBERA_IDS = 256

RECEIVER = record(
    reals="""
    period oldest patience  # the greatest age of a frame, and the longest silence of its counter
    leeway  # how far a counter may be ahead of the clock
    counter stamp  # of the last frame in order
    stray  # the counter of one that was not, if none has been since
    arrival  # by the monotonic clock
    """,
    words="""
    socket messages format source takers taker_count
    size setpoints  # A plain frame's bytes, and how many setpoints are in place in it.
    other_size  # A frame may also have setpoints that are not read.
    shorter  # Libera datagrams in a row with fewer bytes than `size`
    frames  # room for the place, counter and time of each that has come
    delay piles behind unfinished
    """,
)
LISTENER = record(words="receivers count sockets stopping clock")
