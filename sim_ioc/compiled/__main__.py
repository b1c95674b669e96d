"""The ring's entry, its clock, and the order of a frame's work."""

import time

from sim_ioc.compiled.actuators import move, push, skip
from sim_ioc.compiled.beam import measure, take_up_faults, take_up_setpoints
from sim_ioc.compiled.datagrams import send_libera, send_plain, take_answers
from sim_ioc.compiled.records import arrays_of, nanoseconds, plane_at, plane_of, sender_at, tally_of
from sim_ioc.layout import ENTRY, FAST, RF, SLOW, Format, Operation
from symfb.native.language import (
    Record,
    clock_nanosleep,
    compiled,
    load,
    memcpy,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    words,
)

_ABSOLUTE = 1
_LONGEST_SLEEP = 100_000_000  # so that a slow ring stops soon
_LEAST_GAP = 0.5  # periods after a frame that is late, to leave time for its answer
_LEAST_REST = 0.1  # periods that a ring which cannot keep up leaves to others


def entry(address: int, operation: int, size: int, place: int, old: int, new: int) -> int:
    if operation == Operation.ADVANCE:
        _advance(plane_at(address, 0), size)
    elif operation == Operation.EXCHANGE:
        _exchange(plane_at(address, 0), size, place, old, new)
    elif operation == Operation.SEND:
        _send_frame(sender_at(address, 0), size - 1)
    else:
        _run(sender_at(address, 0))
    return 0


EXPORTS = {ENTRY: (entry, "i8(i8, i8, i8, i8, i8, i8)")}


@compiled
def _advance(plane: Record, frames: int) -> None:
    for array in arrays_of(plane):
        skip(array, frames - 1)
        push(array)
        move(array)
    measure(plane, frames)


@compiled
def _exchange(plane: Record, size: int, place: int, old: int, new: int) -> None:
    pthread_mutex_lock(plane.mutex)
    memcpy(old, place, size)
    if new:
        memcpy(place, new, size)
        take_up_setpoints(plane)
        take_up_faults(plane)
    pthread_mutex_unlock(plane.mutex)


@compiled
def _run(sender: Record) -> None:
    first = plane_of(sender, 0)
    wake = nanoseconds(sender, time.CLOCK_MONOTONIC)
    origin = wake - int(first.counter * sender.period)
    while not load(sender.stopping):
        now = nanoseconds(sender, time.CLOCK_MONOTONIC)
        wake = max(wake, origin + int((first.counter + 1) * sender.period))
        if now >= wake:
            pthread_mutex_lock(sender.mutex)
            _send_frame(sender, max(int((now - origin) / sender.period) - first.counter - 1, 0))
            pthread_mutex_unlock(sender.mutex)
            wake = now + int(_LEAST_GAP * sender.period)
            if not sender.busy_wait:
                done = nanoseconds(sender, time.CLOCK_MONOTONIC)
                wake = max(wake, done + int(_LEAST_REST * sender.period))
        elif not sender.busy_wait:
            until = words(sender.clock, 2)
            until[0], until[1] = divmod(min(wake, now + _LONGEST_SLEEP), 1_000_000_000)
            clock_nanosleep(time.CLOCK_MONOTONIC, _ABSOLUTE, sender.clock, 0)


@compiled
def _send_frame(sender: Record, skipped: int) -> None:
    """As `_advance`, but what needs no answer comes first, so an answer has the most time."""
    for index in range(sender.planes):
        plane = plane_of(sender, index)
        if skipped:
            take_answers(sender, plane)
            tally_of(plane).skipped += skipped
        for array in arrays_of(plane):
            skip(array, skipped)
            array.moved = array.pushed > array.popped
            if array.moved:
                move(array)
        if _all_moved(plane):
            measure(plane, 1 + skipped)
    for index in range(sender.planes):
        plane = plane_of(sender, index)
        take_answers(sender, plane)
        for array in arrays_of(plane):
            push(array)
            if not array.moved:
                move(array)
        if not _all_moved(plane):
            measure(plane, 1 + skipped)
        plane.unanswered_before += 1 - plane.answered
        plane.answered = 0
        if sender.format == Format.PLAIN:
            send_plain(sender, plane)
    if sender.format != Format.PLAIN:
        send_libera(sender)


@compiled
def _all_moved(plane: Record) -> bool:
    arrays = arrays_of(plane)
    return bool(arrays[FAST].moved & arrays[SLOW].moved & arrays[RF].moved)
