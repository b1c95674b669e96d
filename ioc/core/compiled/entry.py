"""A frame's way: check, guard, ramp, step, limit, send. What can wait is done after that."""

import math

from ioc.core.compiled.bpms import read_bpms
from ioc.core.compiled.exchange import exchange
from ioc.core.compiled.frames import read_counter
from ioc.core.compiled.growth import is_suspected
from ioc.core.compiled.guard import guard
from ioc.core.compiled.model import advance_model
from ioc.core.compiled.outlets import send, send_again
from ioc.core.compiled.steering import steer
from ioc.core.compiled.stops import keep_stop, take_stop
from ioc.core.compiled.tools import bpm_at, corrector_at, stop, tally_of
from ioc.core.compiled.writes import commit, last_check, move, take_echo
from ioc.core.memory import CALM, COUNTER, ORBIT, STATE, TIME, Activity, Operation
from ioc.core.wire import BINS, BINS_PER_E, Count
from ioc.faults import Code
from symfb.native.language import (
    Array,
    Record,
    compiled,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    reals,
    seconds,
)

_HEARTBEAT_SECONDS = 1.0
_FIRST_BIN = int(Count.END)


@compiled
def run(core: Record, operation: int, place: int, count: int, first: int, now: float) -> int:
    """One of Python's calls. Returns whether it has made a write, or found a stop."""
    if operation == Operation.EXCHANGE:
        exchange(core, place)
        return False
    pthread_mutex_lock(core.mutex)
    done = 0
    if operation in (Operation.FRAME.value, Operation.INVALID_FRAME.value):
        counter = reals(place, 1)[0] if count else math.nan
        orbit = reals(place + 8, max(count - 1, 0))
        done = answer(core, counter, orbit, operation == Operation.FRAME, now)
    elif operation == Operation.ECHO:
        echo(core, reals(place, count), first, count, now)
    elif operation == Operation.ACT:
        done = _act(core, now)
    elif operation == Operation.NEWS:
        core.unheard = max(0, core.unheard + count)
    elif operation == Operation.RECORDED:
        done = core.recorded
    elif operation == Operation.FORGET_FRAMES:
        core.ring_counter = core.frame_time = core.stamp = math.nan
        core.frame_fault = Code.NO_FRAME.value
    else:
        done = take_stop(core, place)
    finish(core, now)
    pthread_mutex_unlock(core.mutex)
    return done


@compiled
def echo(core: Record, values: Array, first: int, count: int, now: float) -> None:
    take_echo(core, values, first, count, now)
    keep_stop(core)


@compiled
def answer(core: Record, counter: float, orbit: Array, valid: bool, now: float) -> bool:
    """Whether a write has gone out for this frame, which came at `now`. `finish` must follow."""
    gap = now - core.frame_time
    is_new = read_counter(core, counter, len(orbit), valid, now)
    if is_new:
        read_bpms(core, orbit)
    # Frames that were queued during a stall come in a burst, and are old.
    fault = core.frame_fault or Code.FRAMES_STOPPED.value * (gap > core.stale_seconds)
    if fault and core.activity == Activity.STEERING:
        stop(core, fault)
    if not is_new:
        core.bad_frame_time = now if fault else core.bad_frame_time
        return False
    idle = not (core.activity or core.unconfirmed or core.unheard or core.fault)
    # On the IOC's own clock, the supervisor first looks whether the orbit has answered.
    has_write = not core.own_clock and _act(core, now)
    if has_write and core.outlets:
        _note_answer(core, seconds(core.scratch) - now)
    sound = not (fault or _bpm_fault(core))
    core.bad_frame_time = core.bad_frame_time if sound else now
    core.to_record, core.calm = True, sound and idle
    return has_write


@compiled
def finish(core: Record, now: float) -> None:
    if core.to_commit:
        commit(core, now)
        if core.activity == Activity.STEERING:
            advance_model(core)
    if core.to_record:
        _record(core, now)
    core.to_commit = core.to_record = False
    keep_stop(core)


@compiled
def _act(core: Record, now: float) -> bool:
    if not core.activity or core.unheard:
        return False
    abandoned, made = now - core.heartbeat > _HEARTBEAT_SECONDS, False
    # Going on while the ring lags would wind up a correction that it might take all at once.
    lagging = core.unconfirmed >= core.most_unconfirmed
    if core.activity == Activity.MOVING:
        made = not (lagging or abandoned) and move(core, now)
    elif not lagging:
        made = _guard_and_steer(core, abandoned)
    core.to_commit = made and last_check(core) and send(core)
    if core.lossy and core.activity and core.unconfirmed and not (made or abandoned):
        send_again(core)
    return bool(core.to_commit)


@compiled
def _guard_and_steer(core: Record, abandoned: bool) -> bool:
    fault = Code.SUPERVISOR_SILENT.value if abandoned else core.frame_fault
    if not fault:
        frames, core.guarded_counter = core.counter - core.guarded_counter, core.counter
        if not guard(core, frames):
            return False
        fault = _bpm_fault(core)
    if fault:
        ran_away = fault == Code.BPM_PAST_LIMIT and is_suspected(core)
        stop(core, Code.ORBIT_RAN_AWAY.value if ran_away else fault)
        return False
    return steer(core)


@compiled
def _bpm_fault(core: Record) -> int:
    """That of the first one that is trusted."""
    bpms, first, count = core.bpm_table, core.bpms, core.bpms
    for index in range(count):
        bpm = bpm_at(bpms, index)
        first = min(
            first, index if (bpm.fault | bpm.suspect) * (bpm.used & ~bpm.bridged) else count
        )
    return int(bpm_at(bpms, first).suspect or bpm_at(bpms, first).fault) if first < count else 0


@compiled
def _note_answer(core: Record, took: float) -> None:
    tally = tally_of(core)
    tally[Count.SLOW.value] += took > core.period
    tally[_FIRST_BIN + min(int(BINS_PER_E * math.log(max(1e9 * took, 1.0))), BINS - 1)] += 1


@compiled
def _record(core: Record, now: float) -> None:
    width, bpms, correctors = (
        ORBIT + core.bpms + core.correctors,
        core.bpm_table,
        core.corrector_table,
    )
    place = core.history + 8 * width * (core.recorded % core.history_rows)
    row, orbit = reals(place, ORBIT), reals(place + 8 * ORBIT, core.bpms)
    kicks, on_the_way = (
        reals(place + 8 * (ORBIT + core.bpms), core.correctors),
        core.unconfirmed > 0,
    )
    row[COUNTER], row[TIME], row[STATE], row[CALM] = core.counter, now, core.state, core.calm
    for index in range(core.bpms):
        orbit[index] = bpm_at(bpms, index).reading
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        commanded, reported = corrector.commanded, corrector.reported
        kicks[index] = commanded if corrector.watched & on_the_way else reported
    core.recorded += 1
