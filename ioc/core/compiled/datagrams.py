"""The thread that takes all planes' datagrams, and answers their frames."""

import math
import socket
import time

import numpy as np

from ioc.core.compiled.entry import answer, echo, finish
from ioc.core.compiled.frames import advance_from, is_whole
from ioc.core.compiled.libera import BPM_BYTES, common_counter, read_positions
from ioc.core.compiled.tools import head_at, tally_of
from ioc.core.wire import LIBERA_IDS, LISTENER, RECEIVER, TAKER, Count, Format
from ioc.faults import Code
from symfb.native.language import (
    Record,
    compiled,
    load,
    numbers,
    poll,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    reals,
    records_at,
    recvmmsg,
    seconds,
    words,
)
from symfb.native.memory import ADDRESS_BYTES, MESSAGE, MESSAGES, STAMP_BYTES

_listener_at, _receiver_at = records_at(LISTENER), records_at(RECEIVER)
_taker_at, _message_at = records_at(TAKER), records_at(MESSAGE)

_AT_ONCE = int(socket.MSG_DONTWAIT | socket.MSG_TRUNC)  # The second gives a long one's true size.
_WAIT_MS = 50
_SHORTER_TO_LAST = 3
_MOST_PILES = 2  # in a row


@compiled
def listen(address: int) -> None:
    """Until `stopping`. All planes get their answers before any does what can wait."""
    listener = _listener_at(address, 0)
    while not load(listener.stopping):
        poll(listener.sockets, listener.count, _WAIT_MS)
        for index in range(listener.count):
            _receive(_receiver_at(listener.receivers, index), listener.clock)
        for index in range(listener.count):
            _finish(_receiver_at(listener.receivers, index))


@compiled
def _receive(receiver: Record, clock: int) -> None:
    """Frames that have piled up within the loop's delay could not yet show each other's answers.

    So steering on each in turn gives the very kicks that were due. Of a longer pile, or if piles go
    on, only the newest is answered.
    """
    frames, count = reals(receiver.frames, (MESSAGES, 3)), 0
    for index in range(recvmmsg(receiver.socket, receiver.messages, MESSAGES, _AT_ONCE, 0)):
        message = _message_at(receiver.messages, index)
        message.name_size, message.control_size = ADDRESS_BYTES, STAMP_BYTES
        if _is_next_frame(receiver, message):
            frames[count, 0], frames[count, 1], frames[count, 2] = (
                index,
                receiver.counter,
                receiver.stamp,
            )
            count += 1
    if not count:
        return
    now, wall_time = seconds(clock), seconds(clock, time.CLOCK_REALTIME)
    receiver.piles = receiver.piles + 1 if count > 1 else 0
    receiver.behind = wall_time - receiver.stamp > receiver.oldest
    span = advance_from(frames[0, 1], receiver.counter, math.inf)
    in_turn = span <= receiver.delay and receiver.piles <= _MOST_PILES
    first = count if receiver.behind else 0 if in_turn else count - 1
    _count(receiver, Count.OVERTAKEN.value, first)
    for at in range(first, count):
        _finish(receiver)
        receiver.arrival = now - max(wall_time - frames[at, 2], 0.0)
        message = _message_at(receiver.messages, int(frames[at, 0]))
        _answer(receiver, words(message.vector, 1)[0], message.size, frames[at, 1], frames[at, 2])


@compiled
def _answer(receiver: Record, data: int, size: int, counter: float, stamp: float) -> None:
    """The cores stay locked until `_finish`."""
    receiver.unfinished, now, setpoints = True, receiver.arrival, receiver.setpoints
    for index in range(receiver.taker_count):
        taker = _taker_at(receiver.takers, index)
        core = head_at(taker.core, 0)
        pthread_mutex_lock(core.mutex)
        orbit, core.stamp = reals(data + 8, core.bpms), stamp
        if receiver.format != Format.PLAIN:
            orbit = read_positions(taker, core.bpms, data, size, receiver.format, int(counter))
        elif setpoints:
            echo(core, reals(data + 8 * (1 + core.bpms), setpoints), 0, setpoints, now)
        answer(core, counter, orbit, True, now)


@compiled
def _finish(receiver: Record) -> None:
    for index in range(receiver.taker_count * receiver.unfinished):
        core = head_at(_taker_at(receiver.takers, index).core, 0)
        finish(core, receiver.arrival)
        pthread_mutex_unlock(core.mutex)
    receiver.unfinished = False


@compiled
def _is_next_frame(receiver: Record, message: Record) -> bool:
    data, sender = words(message.vector, 1)[0], numbers(message.name, 2, np.uint32)[1]
    stamp = words(message.control, 4)[2] + 1e-9 * words(message.control, 4)[3]
    silence, misshapen = abs(stamp - receiver.stamp), Count.MISSHAPEN.value
    if sender != receiver.source:
        return _refuse(receiver, Count.FOREIGN.value, silence, Code.FOREIGN_DATAGRAMS.value, sender)
    if not _has_its_size(receiver, message.size):
        code = Code.DATAGRAM_SIZE if receiver.format == Format.PLAIN else Code.NOT_LIBERA
        return _refuse(receiver, misshapen, silence, code.value, message.size)
    counter = reals(data, 1)[0]
    if receiver.format != Format.PLAIN:
        counter = common_counter(data, message.size, receiver.format)
    if not is_whole(counter):
        return _refuse(receiver, misshapen, silence, Code.FRAME_COUNTER.value, counter)
    if counter == receiver.counter:
        return _refuse(receiver, Count.REPEATED.value, silence, Code.COUNTER_STILL.value, counter)
    in_time, far = (
        2 * silence / receiver.period,
        2 * (silence + receiver.patience) / receiver.period,
    )
    advance = advance_from(receiver.counter, counter, far)
    # One wild counter must not make all that follow look old. So a leap has to be borne out by the
    # next frame, and a ring that counts anew by a silence too.
    borne_out = 0 <= counter - receiver.stray <= receiver.leeway
    if 0 < advance <= (far if borne_out else in_time + receiver.leeway):
        # While the IOC is behind, it is its own socket that drops them.
        _count(
            receiver, (Count.OVERTAKEN if receiver.behind else Count.LOST).value, int(advance) - 1
        )
    elif not (math.isnan(advance) or (borne_out and silence > receiver.patience)):
        _count(receiver, Count.DISORDERED.value, 1)
        receiver.stray = counter
        return False
    receiver.counter, receiver.stamp, receiver.stray = counter, stamp, math.nan
    return True


@compiled
def _has_its_size(receiver: Record, size: int) -> bool:
    """A Libera datagram may lack a BPM for good. One that does so only once was cut short."""
    if receiver.format == Format.PLAIN:
        return bool(size == receiver.size or size == receiver.other_size)
    if size % BPM_BYTES or not 0 < size <= LIBERA_IDS * BPM_BYTES:
        return False
    receiver.shorter = receiver.shorter + 1 if size < receiver.size else 0
    if 0 < receiver.shorter <= _SHORTER_TO_LAST:
        return False
    receiver.size = size
    return True


@compiled
def _refuse(receiver: Record, count: int, silence: float, code: int, figure: float) -> bool:
    """If nothing better comes, this is the reason that there are no frames."""
    _count(receiver, count, 1)
    for index in range(receiver.taker_count):
        core = head_at(_taker_at(receiver.takers, index).core, 0)
        if not silence <= core.stale_seconds:
            pthread_mutex_lock(core.mutex)
            core.frame_fault, core.frame_figure = code, figure
            core.frame_second_figure = receiver.size
            pthread_mutex_unlock(core.mutex)
    return False


@compiled
def _count(receiver: Record, count: int, more: int) -> None:
    for index in range(receiver.taker_count):
        tally_of(head_at(_taker_at(receiver.takers, index).core, 0))[count] += more
