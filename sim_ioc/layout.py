"""The memory that the ring's compiled code and Python share. Times are in nanoseconds."""

import ctypes
from collections.abc import Callable
from dataclasses import fields
from enum import IntEnum
from functools import cache

import numpy as np

from sim_ioc.faults import Faults
from symfb.native.build import build
from symfb.native.memory import record

ENTRY = "symfb_ring"


class Operation(IntEnum):
    """What the entry does. The first two take a `PLANE`, and the others a `SENDER`."""

    ADVANCE = 0  # by `size` frames
    EXCHANGE = 1  # between two frames: `size` bytes go from `place` to `old`, and from `new` to it
    SEND = 2  # advance all planes by `size` frames, and send the last
    RUN = 3  # send frames on time, until `stopping`


@cache
def entry() -> Callable[[int, int, int, int, int, int], None]:
    """The compiled `entry(record, operation, size, place, old, new)`, which releases the GIL."""
    addresses = build("the ring", "sim_ioc.compiled.__main__")
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)(addresses(ENTRY))
    vars(function)["code"] = addresses  # The machine code lives as long as this does.
    return function


PLANE = record(
    reals="""
    sample_hz millimetre noise_mm
    drift_memory optics_pole injection_decay  # how much of each is left after a frame
    optics_drift crept_mm  # how far those faults have come
    rf_hz rf_range circumference_m tide_um tide_frames
    from_um to_um change_frames  # a change of the circumference that began at `changed_since`
    fitting_offset_hz  # from `rf_hz` to the frequency that fits the circumference
    """,
    words="""
    counter changed_since to_drop bpms lines injection_frames
    mutex arrays bpm_rows faults line_shapes line_table optics_error optics_batch  # addresses
    noise drift_steps drawn_frames random  # pools of random numbers, and the state that picks
    shaking  # the state of the random numbers that drive the resonances
    axis socket frame frame_values messages sent_table tally  # for datagrams; axis 0 is x
    last_sent last_taken answered writes unanswered_before  # The last two are for Counts-Mon.
    """,
)
STATIC, STEP, INJECTION, OFFSETS, DRIFT, BEAM, PEAKS, READING, COUNTER, BPM_ROWS = range(10)

LINE = record(
    reals="""
    step phase  # in radians: of a frame, and in frame 0
    decay drive  # a resonance's loss in a frame, and the rms of the push that it gets
    sine cosine  # the amplitudes now
    """
)

ARRAY = record(
    words="""
    count tiles rows matrix batch
    in_datagrams  # whether they carry its setpoints
    period  # the frames in one sample of its dynamics
    taps shares history  # the delay beyond `delay`: each tap's shares, and the latest kicks
    sections coefficients section_states
    settling  # the frames after which a steady kick changes no field
    delay queue queue_rows pushed popped  # fields on their way, numbered from the start
    last_change  # the number of the latest fields that differ from those before them
    orbits stale  # the orbits that the next fields will make, and whether none of them holds
    fields orbit  # the addresses of this frame's
    moved  # whether this frame's fields came before its answer was read
    """,
)
FAST, SLOW, RF, ARRAYS = range(4)
# LAGGED is the newest field. It counts from START, as all fields do. EQUALISED is the lag's input.
START, LOW, HIGH, SETPOINTS, READBACKS, POLE, EQUALISED, LAGGED, ARRAY_ROWS = range(9)
TILE = 16  # BPMs that are multiplied at once
BATCH = 8  # frames that are multiplied at once

FAULTS = np.dtype([(one.name, "f8" if one.type is float else "i8") for one in fields(Faults)])


class Format(IntEnum):
    PLAIN = 0
    LIBERA = 1
    LIBERA_PLUS = 2


SENDER = record(
    reals="period", words="planes plane_table format packet mutex clock stopping busy_wait"
)

# A latency of t is in the bin BINS_PER_E ln t. The last is at two minutes.
BINS_PER_E = 200
BINS = 5100
TALLY = np.dtype(
    [*record(words="sent answered late skipped refused first awaited").descr, ("bins", "i8", BINS)]
)

COUNTERS = 2**16  # A Libera's counter wraps here, and so many frames are remembered.
SENT = record(words="counter time answered")
