"""The core's memory: a head, a table of BPMs, a table of correctors, and two rings of rows."""

from enum import IntEnum

import numpy as np

from ioc.core.columns import Fields
from symfb.arrays import MAX_DEVICES
from symfb.native.memory import record

MOST_BRIDGED = 16
MOST_STOPS = 8  # with different codes, before the supervisor has heard any


class Operation(IntEnum):
    """Each takes an address, a count, a first index and the time, as far as it needs them."""

    FRAME = 0
    INVALID_FRAME = 1  # one that the ring marks so
    ECHO = 2  # The values are setpoints, as the ring has them.
    ACT = 3  # Make a kick now, from the latest frame.
    NEWS = 4  # Add the count to `unheard`.
    FORGET_FRAMES = 5
    TAKE_STOP = 6  # Copy the memory as it was at the oldest stop.
    EXCHANGE = 7  # The address is that of an `EXCHANGE`.
    RECORDED = 8  # Under the lock, so that the rows that it counts are visible to the caller.


class Activity(IntEnum):
    IDLE = 0
    STEERING = 1
    MOVING = 2  # to each corrector's `target`


HEAD = record(
    reals="""
    max_orbit finest coarsest  # configured
    growth_factor growth_floor saturation_seconds jump_limit
    lag_share slack_memory mean_share  # how the guard's three filters follow, in one frame
    period stale_seconds wrap_frames  # the longest gap between frames, and across a counter's wrap
    heartbeat  # when the supervisor last looked
    fault_figure fault_second_figure frame_figure frame_second_figure
    ring_counter  # as the latest frame had it, or NaN
    frame_time bad_frame_time step_time write_time latency
    delay_seconds
    arrival_time backlog  # when any frame last came, and how late the last that was taken was
    stamp  # the latest frame's own time, in Unix seconds
    lead  # the share of an error that the controller is given
    usual_level growth_memory peak_level struck_level shake transient
    short_squares short_level long_squares long_level long_least long_most
    """,
    words="""
    bpms correctors history_rows write_rows  # sizes
    bpm_table corrector_table error output history writes scratch mutex tally outlets  # addresses
    regions region_count stopped stopped_words  # the shared memory, and its copies at stops
    partial columns weights  # a part of R Δu, Rᵀ and W
    step coast reset controller kicks limited  # those of a `Native`
    settling  # on the own clock with stages: frames in which every model comes to rest
    stuck_frames most_unconfirmed most_saturated_steps short_window long_window onset_window
    activity state  # The second is the supervisor's, and is only recorded.
    unheard stops  # news that the supervisor has yet to act on. Until then nothing moves.
    fault frame_fault  # codes: why the core has just stopped, and what is wrong with the frame
    counter missed recorded lively_frames stepped_counter
    most_bridged  # faulty BPMs, not counting those that an operator has accepted
    guard_patience doubted_frames guarded_counter shaken_frames
    model_frames modelled_up_to  # over how many frames R Δu is spread, and how far it has come
    written kept_writes unconfirmed
    ramp_steps saturated_steps short_frames long_frames strikes rises
    read_only own_clock allowing letting_go  # flags
    queued lossy  # Frames can pile up unseen, and writes can be lost.
    unguarding adopting  # The supervisor asks for these, and the exchange does them.
    to_commit to_record calm  # what is left to do once the answer has gone
    """,
)

BPM = Fields(
    MAX_DEVICES,
    shared={
        "reals": """
        reading least_step mean mean_explained suspect_figure
        stepped_reading  # the one that was last steered on
        reference target to_feed
        """,
        "words": """
        repeats
        fault suspect  # codes: what is wrong with this reading, and what the guard has found
        """,
        "flags": "used bridged accepted stuck guarded",
    },
    private={
        "reals": """
        scale last_step noise turning usual_repeats unrest error
        model explained unexplained last before_last slack change  # the guard's
        """,
        "flags": "doubted",
    },
)

CORRECTOR = Fields(
    2 * MAX_DEVICES + 1,
    shared={
        "reals": """
        reported  # the last setpoint that could be read
        commanded target step_limit tolerance
        write_seconds  # the least time between two writes of a move
        lowest highest  # setpoints since the supervisor last cleared them
        """,
        "words": "stage",
        "flags": """
        used watched  # The first is only for closed stages. Only the watched have to confirm.
        separate  # It has its own PV.
        known ours  # Its setpoint can be read, and is one of our recent writes.
        blamed adopting
        """,
    },
    private={
        "reals": """
        scale low high output move_time  # `low` and `high` are the hard limits.
        modelled unmodelled  # the kick that the guard's model will have, and what it lacks of that
        """,
        "words": "matched  # the number of the latest write that had the reported setpoint",
        "flags": "heard sought to_write  # Its setpoint was read once, or must be looked up.",
    },
)

# Memory that the supervisor has a `shadow` of. `base` is that as the last exchange left it.
REGION = record(words="live base shadow count")
EXCHANGE = record(words="regions region_count edits links link_count pull")
# When a new controller takes over: target += factor × (source − before). 0 copies a whole number.
LINK = record(reals="factor before", words="target source")

COUNTER, TIME, STATE, CALM, ORBIT = range(5)


def history_row(bpms: int, correctors: int) -> np.dtype[np.void]:
    """A frame, and the setpoints once it was answered. `calm`: sound, and nothing moves."""
    scalars = [(name, "f8") for name in ("counter", "time", "state", "calm")]
    return np.dtype([*scalars, ("orbit", "f8", (bpms,)), ("kicks", "f8", (correctors,))])
