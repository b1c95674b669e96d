"""The thread that takes all planes' datagrams, and has the cores answer their frames.

docs/reference/datagrams.md has the formats. A plain frame is a counter, the readings, and perhaps
the setpoints. In a Libera Grouping datagram, each BPM has four 32-bit words: the sum, x, y, and one
with its counter and its status.
"""

import math
import os
import socket
import time
from enum import IntEnum

import numpy as np

from ioc.faults import Code
from ioc.realtime.exchange import keep_stop
from ioc.realtime.frame import answer, core_at, finish
from ioc.realtime.layout import Count, tally_of
from ioc.realtime.readings import advance_from, is_whole
from ioc.realtime.writes import take_echo
from symfb.native.language import (
    Array,
    Record,
    compiled,
    load,
    numbers,
    poll,
    pthread_mutex_lock,
    pthread_mutex_trylock,
    pthread_mutex_unlock,
    reals,
    records_at,
    recvmmsg,
    sched_setscheduler,
    seconds,
    words,
)
from symfb.native.memory import ADDRESS_BYTES, MESSAGE, MESSAGES, STAMP_BYTES, record

LISTENER = record(words="receivers count pollfds stopping timespec busy_wait")

# One socket.
RECEIVER = record(
    reals="""
    period oldest  # the time between frames, and the greatest age at which one is answered
    patience  # After a silence this long, the ring may count from anywhere.
    leeway  # how many frames the counter may be ahead of the clock
    counter stamp  # of the last frame in order
    stray  # the counter of a frame that was out of order, if none in order has come since
    arrival  # of the frame that is being answered, by the monotonic clock
    """,
    words="""
    socket messages format source  # `source` is the only host whose datagrams are taken.
    planes plane_count
    size setpoints  # a frame's bytes, and how many setpoints a plain one has
    other_size  # A plain frame may also have setpoints that are not read.
    shorter  # Libera datagrams in a row with fewer bytes than `size`
    counter_sum  # of all BPMs in the last Libera datagram
    leads  # the address of each Libera id's counter, less the frame's
    pile  # the address of room for a `WAITING_FRAME` for each message
    delay  # the loop's, in frames
    piles  # how many times in a row several frames were waiting
    behind  # Even the newest frame was too old.
    priorities  # For a thread that busy-waits, the address of two: one to lend, and its own.
    unfinished  # The cores are locked, and `_finish` is still to come.
    """,
)

# A plane that a socket serves. For Libera frames, `slots` has the BPM's index for each id, or −1.
PLANE = record(words="core axis slots orbit")
WAITING_FRAME = record(reals="counter stamp", words="message")

_listener_at = records_at(LISTENER)
_receiver_at = records_at(RECEIVER)
_plane_at = records_at(PLANE)
_waiting_at = records_at(WAITING_FRAME)
_message_at = records_at(MESSAGE)

LIBERA_IDS = 256
LIBERA_BPM_BYTES = 16

_FLAGS = int(socket.MSG_DONTWAIT | socket.MSG_TRUNC)  # The second gives a long one's true size.
_POLL_MS = 50
_MOST_CUT_SHORT = 3  # in a row
_MOST_PILES = 2  # in a row
_LOCKED, _VALID, _OVERFLOW = 1, 1 << 11, 1 << 14  # bits of a Libera BPM's status
_ID_SHIFT = 2
_LIBERA_WRAP = 2**16


class Format(IntEnum):
    PLAIN = 0
    LIBERA = 1
    LIBERA_PLUS = 2


def listen(address: int) -> None:
    """Run until `stopping`. All planes get their answers before any does what can wait."""
    listener = _listener_at(address, 0)
    while not load(listener.stopping):
        if not listener.busy_wait:
            poll(listener.pollfds, listener.count, _POLL_MS)
        for index in range(listener.count):
            _receive(_receiver_at(listener.receivers, index), listener.timespec)
        for index in range(listener.count):
            _finish(_receiver_at(listener.receivers, index))


@compiled
def _receive(receiver: Record, timespec: int) -> None:
    """Answer the frames that are waiting at one socket.

    Frames that have piled up within the loop's delay could not yet show each other's answers. So
    steering on each in turn gives the very kicks that were due. Of a longer pile, or if piles go
    on, only the newest frame is answered.
    """
    count = 0
    for index in range(recvmmsg(receiver.socket, receiver.messages, MESSAGES, _FLAGS, 0)):
        message = _message_at(receiver.messages, index)
        message.name_size, message.control_size = ADDRESS_BYTES, STAMP_BYTES
        if _is_next_frame(receiver, message):
            waiting = _waiting_at(receiver.pile, count)
            waiting.counter = receiver.counter
            waiting.stamp = receiver.stamp
            waiting.message = index
            count += 1
    if not count:
        return
    now = seconds(timespec)
    wall_time = seconds(timespec, time.CLOCK_REALTIME)
    receiver.piles = receiver.piles + 1 if count > 1 else 0
    receiver.behind = wall_time - receiver.stamp > receiver.oldest
    span = advance_from(_waiting_at(receiver.pile, 0).counter, receiver.counter, math.inf)
    in_turn = span <= receiver.delay and receiver.piles <= _MOST_PILES
    skipped = count if receiver.behind else 0 if in_turn else count - 1
    _count(receiver, Count.OVERTAKEN.value, skipped)
    for index in range(skipped, count):
        _finish(receiver)
        waiting = _waiting_at(receiver.pile, index)
        receiver.arrival = now - max(wall_time - waiting.stamp, 0.0)
        _answer(receiver, waiting)


@compiled
def _answer(receiver: Record, waiting: Record) -> None:
    """Give one frame to each plane's core. They stay locked until `_finish`."""
    message = _message_at(receiver.messages, waiting.message)
    data = words(message.vector, 1)[0]
    now, setpoints = receiver.arrival, receiver.setpoints
    receiver.unfinished = True
    for index in range(receiver.plane_count):
        plane = _plane_at(receiver.planes, index)
        core = core_at(plane.core, 0)
        _lock(receiver, core)
        core.frame.stamp = waiting.stamp
        orbit = reals(data + 8, core.bpm_count)
        if receiver.format != Format.PLAIN:
            orbit = reals(plane.orbit, core.bpm_count)
            _read_libera(orbit, plane, data, message.size, receiver.format)
        elif setpoints:
            take_echo(core, reals(data + 8 * (1 + core.bpm_count), setpoints), 0, setpoints, now)
            keep_stop(core)
        answer(core, waiting.counter, orbit, True, now)


@compiled
def _lock(receiver: Record, core: Record) -> None:
    """The lock's holder inherits a waiting thread's priority, so other threads cannot delay it.

    A thread that busy-waits has none to lend, so it takes one for as long as it waits.
    """
    if not receiver.priorities:
        pthread_mutex_lock(core.mutex)
    elif pthread_mutex_trylock(core.mutex):
        sched_setscheduler(0, os.SCHED_FIFO, receiver.priorities)
        pthread_mutex_lock(core.mutex)
        sched_setscheduler(0, os.SCHED_OTHER, receiver.priorities + 4)


@compiled
def _finish(receiver: Record) -> None:
    if receiver.unfinished:
        for index in range(receiver.plane_count):
            core = _core_of(receiver, index)
            finish(core, receiver.arrival)
            pthread_mutex_unlock(core.mutex)
        receiver.unfinished = False


@compiled
def _is_next_frame(receiver: Record, message: Record) -> bool:
    """Whether a datagram is from the ring, well formed and in order. All others are counted."""
    data = words(message.vector, 1)[0]
    sender = numbers(message.name, 2, np.uint32)[1]
    stamp = words(message.control, 4)[2] + 1e-9 * words(message.control, 4)[3]
    silence = abs(stamp - receiver.stamp)
    misshapen = Count.MISSHAPEN.value
    if sender != receiver.source:
        return _refuse(receiver, Count.FOREIGN.value, silence, Code.FOREIGN_DATAGRAMS.value, sender)
    if not _has_its_size(receiver, message.size):
        code = Code.DATAGRAM_SIZE if receiver.format == Format.PLAIN else Code.NOT_LIBERA
        return _refuse(receiver, misshapen, silence, code.value, message.size)
    counter = reals(data, 1)[0]
    if receiver.format != Format.PLAIN:
        if _libera_stands_still(receiver, data, message.size):
            return _refuse(receiver, Count.REPEATED.value, silence, Code.LIBERA_STILL.value, 0.0)
        counter = _libera_counter(receiver, data, message.size)
    if not is_whole(counter):
        return _refuse(receiver, misshapen, silence, Code.FRAME_COUNTER.value, counter)
    if counter == receiver.counter:
        return _refuse(receiver, Count.REPEATED.value, silence, Code.COUNTER_STILL.value, counter)
    # One wild counter must not make all that follow look old. So a leap needs the next frame to
    # confirm it, and a ring that counts anew also needs a silence.
    confirmed = 0 <= counter - receiver.stray <= receiver.leeway
    longest_step = 2 * silence / receiver.period + receiver.leeway
    longest_leap = 2 * (silence + receiver.patience) / receiver.period
    advance = advance_from(receiver.counter, counter, longest_leap)
    if 0 < advance <= (longest_leap if confirmed else longest_step):
        # While the IOC is behind, it is its own socket that drops the frames in between.
        gap = Count.OVERTAKEN if receiver.behind else Count.LOST
        _count(receiver, gap.value, int(advance) - 1)
    elif not (math.isnan(advance) or (confirmed and silence > receiver.patience)):
        _count(receiver, Count.DISORDERED.value, 1)
        receiver.stray = counter
        return False
    receiver.counter = counter
    receiver.stamp = stamp
    receiver.stray = math.nan
    return True


@compiled
def _has_its_size(receiver: Record, size: int) -> bool:
    """A Libera datagram may lack a BPM for good. One that does so only once was cut short."""
    if receiver.format == Format.PLAIN:
        return bool(size == receiver.size or size == receiver.other_size)
    if size % LIBERA_BPM_BYTES or not 0 < size <= LIBERA_IDS * LIBERA_BPM_BYTES:
        return False
    receiver.shorter = receiver.shorter + 1 if size < receiver.size else 0
    if 0 < receiver.shorter <= _MOST_CUT_SHORT:
        return False
    receiver.size = size
    return True


@compiled
def _refuse(receiver: Record, kind: int, silence: float, code: int, figure: float) -> bool:
    """Count a bad datagram. If no good one has come for long, it is why there are no frames."""
    _count(receiver, kind, 1)
    for index in range(receiver.plane_count):
        core = _core_of(receiver, index)
        if not silence <= core.frame.stale_seconds:
            pthread_mutex_lock(core.mutex)
            core.frame.fault = code
            core.frame.figure, core.frame.second_figure = figure, receiver.size
            pthread_mutex_unlock(core.mutex)
    return False


@compiled
def _count(receiver: Record, kind: int, frames: int) -> None:
    for index in range(receiver.plane_count):
        tally_of(_core_of(receiver, index))[kind] += frames


@compiled
def _core_of(receiver: Record, index: int) -> Record:
    return core_at(_plane_at(receiver.planes, index).core, 0)


@compiled
def _libera_stands_still(receiver: Record, data: int, size: int) -> bool:
    """Whether the counters are as in the last datagram. The wrong format reads statuses there."""
    halves, counter_at, _ = _libera_halves(data, size, receiver.format)
    before = receiver.counter_sum
    receiver.counter_sum = 0
    for bpm in range(len(halves)):
        receiver.counter_sum += halves[bpm, counter_at]
    return bool(receiver.counter_sum == before)


@compiled
def _libera_counter(receiver: Record, data: int, size: int) -> float:
    """Return the frame's counter, by Boyer and Moore's majority vote of the valid BPMs.

    Their counters need not agree, so each votes with its own, less its lead in the last datagram.
    """
    halves, counter_at, status_at = _libera_halves(data, size, receiver.format)
    leads = words(receiver.leads, LIBERA_IDS)
    counter = margin = 0
    for bpm in range(len(halves)):
        status = halves[bpm, status_at]
        vote = (halves[bpm, counter_at] - leads[_libera_id(status)]) % _LIBERA_WRAP
        if status & _VALID:
            counter = counter if margin else vote
            margin += 1 if vote == counter else -1
        elif bpm == 0:  # in case none is valid
            counter = vote
    for bpm in range(len(halves)):
        if halves[bpm, status_at] & _VALID:
            leads[_libera_id(halves[bpm, status_at])] = halves[bpm, counter_at] - counter
    return float(counter)


@compiled
def _libera_id(status: int) -> int:
    return (status >> _ID_SHIFT) % LIBERA_IDS


@compiled
def _read_libera(orbit: Array, plane: Record, data: int, size: int, form: int) -> None:
    """Fill the orbit. A BPM that is absent, there twice, invalid or unlocked reads NaN."""
    slots = words(plane.slots, LIBERA_IDS)
    halves, _, status_at = _libera_halves(data, size, form)
    positions = numbers(data, (len(halves), 4), np.int32)
    locked_less_unlocked = 0
    for bpm in range(len(halves)):
        if halves[bpm, status_at] & _VALID:
            locked_less_unlocked += 1 if halves[bpm, status_at] & _LOCKED else -1
    # Where the BPMs are not locked to a common clock, that flag says nothing.
    wanted = _VALID | (_LOCKED if locked_less_unlocked > 0 else 0)
    for slot in range(len(orbit)):
        orbit[slot] = math.inf  # not seen yet
    for bpm in range(len(halves)):
        status = halves[bpm, status_at]
        slot = slots[_libera_id(status)]
        # An empty place in the datagram is all zeros, and so looks like id 0.
        if slot >= 0 and status & _VALID:
            sound = status & (wanted | _OVERFLOW) == wanted
            first = orbit[slot] == math.inf
            orbit[slot] = positions[bpm, 1 + plane.axis] if sound and first else math.nan
    for slot in range(len(orbit)):
        orbit[slot] = orbit[slot] if orbit[slot] < math.inf else math.nan


@compiled
def _libera_halves(data: int, size: int, form: int) -> tuple[Array, int, int]:
    """Each BPM's 16-bit halves of words, and which of them are its counter and its status."""
    halves = numbers(data, (size // LIBERA_BPM_BYTES, 8), np.uint16)
    counter_at = 6 if form == Format.LIBERA else 7
    return halves, counter_at, counter_at ^ 1
