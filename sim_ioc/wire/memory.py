"""What the ring's thread and Python share. Times are in nanoseconds."""

from dataclasses import fields
from enum import IntEnum

import numpy as np

from sim_ioc.faults import Faults
from symfb.native.memory import record


class Operation(IntEnum):
    RUN = 0  # until `stopping`
    ADVANCE = 1  # by `size` frames, of which only the last is sent
    EXCHANGE = 2  # between two frames: `size` bytes go from `place` to `old`, and from `new` to it


class Format(IntEnum):
    PLAIN = 0
    LIBERA = 1
    LIBERA_PLUS = 2


HEAD = record(reals="period", words="planes plane_table format packet mutex clock stopping spins")

PLANE = record(
    reals="""
    sample_hz millimetre noise_mm drift_memory optics_pole injection_decay
    rf_range rf_hz circumference_m tide_um tide_frames change_frames
    from_um to_um fitting_offset_hz optics_drift crept_mm
    """,
    words="""
    axis bpms lines injection_frames  # The first is 0 for x.
    arrays bpm_rows faults line_shapes line_turns optics_error optics_batch  # addresses
    noise drift_steps drawn_frames random  # pools of random numbers, and the state that picks
    counter changed_since to_drop
    socket frame frame_values messages sent_table tally
    last_sent last_taken answered writes unanswered_before  # The last two are for Counts-Mon.
    """,
)
STATIC, STEP, INJECTION, OFFSETS, DRIFT, BEAM, PEAKS, READING, COUNTER, BPM_ROWS = range(10)

ARRAY = record(
    reals="pole",
    words="""
    count tiles delay carried  # The last: whether datagrams have its setpoints.
    rows matrix batch aims orbit  # addresses. `aims` are the orbits that the next kicks will make.
    queue queue_rows pushed popped  # kicks on their way, numbered from the start
    last_change stale moved  # The first is such a number. The second: no aim holds any more.
    """,
)
FAST, SLOW, RF, ARRAYS = range(4)
START, LOW, HIGH, SETPOINTS, READBACKS, FIELDS, ARRAY_ROWS = range(7)  # FIELDS count from START.
TILE, BATCH = 16, 8  # BPMs and frames that are multiplied at once

FAULTS = np.dtype([(one.name, "f8" if one.type is float else "i8") for one in fields(Faults)])

# A latency of t is in the bin BINS_PER_E ln t. The last is at two minutes.
BINS_PER_E, BINS = 200, 5100
TALLY = np.dtype(
    [*record(words="sent answered late skipped refused first awaited").descr, ("bins", "i8", BINS)]
)

COUNTERS = 2**16  # A Libera's wraps here, and so many frames are remembered.
SENT = record(words="counter time answered")
