"""Frames out and answers in, and the count of both."""

import math
import socket
import time

import numpy as np
from numba import carray

from sim_ioc.compiled.actuators import rows_of
from sim_ioc.compiled.beam import bpm_rows_of, take_up_setpoints
from sim_ioc.compiled.records import arrays_of, faults_of, nanoseconds, plane_of, tally_of
from sim_ioc.layout import (
    BINS,
    BINS_PER_E,
    COUNTERS,
    HIGH,
    LOW,
    READING,
    RF,
    SENT,
    SETPOINTS,
    Format,
)
from symfb.native.language import (
    Array,
    Record,
    compiled,
    memcpy,
    pointer,
    reals,
    recvmmsg,
    sendto,
    words,
)
from symfb.native.memory import MESSAGE, MESSAGES, STAMP_BYTES

_AT_ONCE = int(socket.MSG_DONTWAIT)
# A Libera's status word, its sum signal with beam, and its range.
_LOCK = 1
_ID_SHIFT = 2
_VALID = 1 << 11
_OVERFLOW = 1 << 14
_SUM = 100_000_000
_MOST_NM = 2.0**31 - 1


@compiled
def send_plain(sender: Record, plane: Record) -> None:
    if _drops(plane):
        return
    reals(plane.frame, 1)[0] = plane.counter
    memcpy(plane.frame + 8, plane.bpm_rows + 8 * READING * plane.bpms, 8 * plane.bpms)
    end = plane.frame + 8 * (1 + plane.bpms)
    for array in arrays_of(plane):
        if array.in_datagrams:
            memcpy(end, array.rows + 8 * SETPOINTS * array.count, 8 * array.count)
            end += 8 * array.count
    _note(plane, _send(sender, plane, plane.frame, end - plane.frame))


@compiled
def send_libera(sender: Record) -> None:
    first = plane_of(sender, 0)
    packet = carray(pointer(sender.packet), (first.bpms, 4), np.int32)
    for bpm in range(first.bpms):
        status = _LOCK | bpm << _ID_SHIFT | _VALID
        for index in range(sender.planes):
            plane = plane_of(sender, index)
            nm = bpm_rows_of(plane)[READING, bpm] * (1e6 / plane.millimetre)
            if math.isnan(nm):
                status &= ~_VALID
                nm = 0.0
            elif abs(nm) > _MOST_NM:
                status |= _OVERFLOW
                nm = _MOST_NM if nm > 0 else -_MOST_NM
            packet[bpm, 1 + plane.axis] = np.rint(nm)
        counter = first.counter % COUNTERS
        low, high = (counter, status) if sender.format == Format.LIBERA else (status, counter)
        packet[bpm, 0] = 0 if faults_of(first).beam_lost else _SUM
        packet[bpm, 3] = low | high << 16
    for index in range(sender.planes):
        plane = plane_of(sender, index)
        if not _drops(plane):
            _note(plane, _send(sender, plane, sender.packet, 16 * first.bpms))


@compiled
def take_answers(sender: Record, plane: Record) -> None:
    messages = carray(pointer(plane.messages), MESSAGES, MESSAGE)
    for index in range(recvmmsg(plane.socket, plane.messages, MESSAGES, _AT_ONCE, 0)):
        message = messages[index]
        answer = reals(words(message.vector, 1)[0], plane.frame_values - plane.bpms)
        stamp = words(message.control, 4)
        arrival = stamp[2] * 1_000_000_000 + stamp[3]
        message.control_size = STAMP_BYTES
        sound = message.size == 8 * len(answer) and _is_sound(plane, answer)
        if not (sound and _take(sender, plane, answer, arrival)):
            tally_of(plane).refused += 1


@compiled
def _is_sound(plane: Record, answer: Array) -> bool:
    finite = 0
    for index in range(len(answer)):
        finite += abs(answer[index]) < math.inf
    wild_rf = arrays_of(plane)[RF].in_datagrams and abs(answer[-1] - plane.rf_hz) > plane.rf_range
    return finite == len(answer) and not wild_rf and 0 <= answer[0] < 2.0**53


@compiled
def _take(sender: Record, plane: Record, answer: Array, arrival: int) -> bool:
    """Apply an answer, unless a newer one came first. Return whether its frame was ever sent."""
    frame = _sent(plane, int(answer[0]))
    tally = tally_of(plane)
    named = frame.counter if sender.format == Format.PLAIN else int(answer[0])
    if not frame.time or named != answer[0]:
        return False
    if not frame.answered and 0 < tally.first <= frame.counter:
        late = frame.counter != plane.last_sent
        tally.answered += 1
        tally.late += late
        tally.awaited *= late
        tally.bins[min(int(BINS_PER_E * math.log(max(arrival - frame.time, 1))), BINS - 1)] += 1
    frame.answered = 1
    if frame.counter >= plane.last_taken:
        plane.last_taken = frame.counter
        plane.writes += 1
        plane.answered = 1
        start = 1
        for array in arrays_of(plane):
            if array.in_datagrams:
                rows = rows_of(array)
                asked = answer[start:]
                for at in range(array.count):
                    rows[SETPOINTS, at] = min(max(asked[at], rows[LOW, at]), rows[HIGH, at])
                start += array.count
        take_up_setpoints(plane)
    return True


@compiled
def _drops(plane: Record) -> bool:
    dropping = bool(plane.to_drop)
    plane.to_drop -= dropping
    return dropping


@compiled
def _send(sender: Record, plane: Record, data: int, size: int) -> int:
    """Return the time of sending, by the clock of the kernel's stamps, or 0 if it failed."""
    now = nanoseconds(sender, time.CLOCK_REALTIME)
    sent = sendto(plane.socket, data, size, _AT_ONCE, 0, 0)
    return now if sent == size else 0


@compiled
def _note(plane: Record, sent_at: int) -> None:
    frame = _sent(plane, plane.counter)
    tally = tally_of(plane)
    frame.counter = plane.counter
    frame.time = sent_at
    frame.answered = 0
    if sent_at:
        plane.last_sent = plane.counter
        tally.first = tally.first or plane.counter
        tally.sent += 1
        tally.awaited = 1
    else:
        tally.skipped += 1


@compiled
def _sent(plane: Record, counter: int) -> Record:
    return carray(pointer(plane.sent_table), COUNTERS, SENT)[counter % COUNTERS]
