"""A frame's length and counter, and whether it has waited too long."""

import math

import numpy as np

from ioc.core.compiled.tools import stop, tally_of
from ioc.core.wire import Count
from ioc.faults import Code
from symfb.native.language import Record, compiled

_WRAPS = (2.0**16, 2.0**24, 2.0**31, 2.0**32)


@compiled
def read_counter(core: Record, counter: float, bpms: int, valid: bool, now: float) -> bool:
    """Whether the frame is a whole and a new one. `counter` goes on where the ring's wraps."""
    if bpms != core.bpms:
        code = Code.FRAME_LENGTH if valid or bpms > 0 else Code.FRAME_UNREADABLE
        core.frame_fault, core.frame_figure, core.frame_second_figure = code.value, bpms, core.bpms
        return False
    if not is_whole(counter):
        core.frame_fault, core.frame_figure = Code.FRAME_COUNTER.value, counter
        return False
    before = core.ring_counter
    if counter == before:
        tally_of(core)[Count.REPEATED.value] += 1
        return False
    passed = (now - core.frame_time) / core.period
    advance = advance_from(before, counter, core.wrap_frames + 2 * passed)
    if core.queued and advance > 0 and _is_overtaken(core, advance, now):
        tally_of(core)[Count.OVERTAKEN.value] += 1
        return False
    if advance < 0:
        stop(core, Code.COUNTER_WENT_BACK.value, before, counter)
    if advance < 0 or math.isnan(before):
        core.counter = int(counter)
    else:
        core.counter, core.missed = core.counter + int(advance), core.missed + int(advance) - 1
    core.ring_counter, core.frame_time = counter, now
    core.frame_fault = 0 if valid else Code.FRAME_INVALID.value
    return True


@compiled
def is_whole(counter: float) -> bool:
    return bool(abs(counter) < 2.0**53 and counter == np.floor(counter))


@compiled
def advance_from(before: float, counter: float, most_across_a_wrap: float) -> float:
    advance = counter - before
    for modulus in _WRAPS:
        if advance < 0 and before < modulus and 0 < advance + modulus <= most_across_a_wrap:
            advance += modulus
    return advance


@compiled
def _is_overtaken(core: Record, advance: float, now: float) -> bool:
    """After a stall, frames come in a burst. Steering on each would correct one error many times.

    The stall's length says how many are to come, and only the last is answered. A stall within
    the loop's delay is made up for in full, because those frames could not yet show any answer.
    """
    in_a_burst, core.arrival_time = now - core.arrival_time < core.period / 2, now
    backlog = now - core.frame_time - advance * core.period + (core.backlog if in_a_burst else 0.0)
    if in_a_burst and backlog >= core.period and core.backlog > core.delay_seconds:
        return True
    core.backlog = max(backlog, 0.0)
    return False
