"""The ring's clock, and the order of a frame's work."""

import time

from sim_ioc.wire.compiled.actuators import move, push, skip
from sim_ioc.wire.compiled.datagrams import send_libera, send_plain, take_answers
from sim_ioc.wire.compiled.model import measure
from sim_ioc.wire.compiled.tools import arrays_of, nanoseconds, planes_of, tally_of
from sim_ioc.wire.memory import FAST, RF, SLOW, Format
from symfb.native.language import (
    Record,
    clock_nanosleep,
    compiled,
    load,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    words,
)

_ABSOLUTE = 1
_LONGEST_SLEEP = 100_000_000  # so that a slow ring stops soon
# In periods. A frame that is late leaves time for its answer, and a ring that cannot keep up leaves
# some of its core to others.
_LEAST_GAP, _LEAST_REST = 0.5, 0.1


@compiled
def run(head: Record) -> None:
    first, start = planes_of(head)[0], nanoseconds(head, time.CLOCK_MONOTONIC)
    origin, wake = start - int(first.counter * head.period), start
    while not load(head.stopping):
        now = nanoseconds(head, time.CLOCK_MONOTONIC)
        wake = max(wake, origin + int((first.counter + 1) * head.period))
        if now >= wake:
            pthread_mutex_lock(head.mutex)
            make_frame(head, max(int((now - origin) / head.period) - first.counter - 1, 0))
            pthread_mutex_unlock(head.mutex)
            wake = now + int(_LEAST_GAP * head.period)
            if not head.spins:
                rested = nanoseconds(head, time.CLOCK_MONOTONIC) + int(_LEAST_REST * head.period)
                wake = max(wake, rested)
        elif not head.spins:
            until, end = words(head.clock, 2), min(wake, now + _LONGEST_SLEEP)
            until[0], until[1] = end // 1_000_000_000, end % 1_000_000_000
            clock_nanosleep(time.CLOCK_MONOTONIC, _ABSOLUTE, head.clock, 0)


@compiled
def make_frame(head: Record, skipped: int) -> None:
    """What needs no answer is done first, so that an answer has until the last moment."""
    planes = planes_of(head)
    for plane in planes:
        if skipped:
            take_answers(head, plane)
            tally_of(plane).skipped += skipped
        for array in arrays_of(plane):
            skip(array, skipped)
            array.moved = array.pushed > array.popped
            if array.moved:
                move(array, 1)
        if _all_moved(plane):
            measure(plane, 1 + skipped)
    for plane in planes:
        take_answers(head, plane)
        for array in arrays_of(plane):
            push(array)
            if not array.moved:
                move(array, 1)
        if not _all_moved(plane):
            measure(plane, 1 + skipped)
        plane.unanswered_before, plane.answered = plane.unanswered_before + 1 - plane.answered, 0
        if head.format == Format.PLAIN:
            send_plain(head, plane)
    if head.format != Format.PLAIN:
        send_libera(head)


@compiled
def _all_moved(plane: Record) -> bool:
    arrays = arrays_of(plane)
    return bool(arrays[FAST].moved & arrays[SLOW].moved & arrays[RF].moved)
