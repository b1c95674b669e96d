"""A frame's way through the core: read, guard, steer, check, send. The rest waits until then.

Whoever calls `answer`, `finish` or a function that takes news from the ring holds the core's lock.
"""

import math
from enum import IntEnum

from ioc.faults import Code
from ioc.realtime.exchange import STOPS, exchange, keep_stop, take_stop
from ioc.realtime.excitation import EXCITATION, excite_open_loop
from ioc.realtime.fields import FIELDS
from ioc.realtime.growth import GROWTH, count_pause, seems_to_grow
from ioc.realtime.guard import GUARD, guard_bpms
from ioc.realtime.history import HISTORY, record_frame
from ioc.realtime.interlocks import INTERLOCKS, take_current, take_signal
from ioc.realtime.layout import BINS, BINS_PER_E, CONTROL, Activity, Count, stop, tally_of
from ioc.realtime.orbit_model import MODEL, advance_model
from ioc.realtime.outlets import OUTLETS, send, send_again
from ioc.realtime.readings import FRAME, READINGS, first_bpm_fault, read_bpms, read_counter
from ioc.realtime.steering import STEERING, keep_kicks, steer
from ioc.realtime.writes import WRITES, commit, last_check, move, take_echo
from symfb.native.language import (
    Array,
    Record,
    compiled,
    pthread_mutex_lock,
    pthread_mutex_unlock,
    reals,
    records_at,
    seconds,
    words,
)
from symfb.native.memory import record

CORE = record(
    words="""
    bpms bpm_count correctors corrector_count  # the two tables
    mutex tally timespec  # addresses
    """,
    control=CONTROL,
    frame=FRAME,
    readings=READINGS,
    interlocks=INTERLOCKS,
    fields=FIELDS,
    model=MODEL,
    guard=GUARD,
    steering=STEERING,
    excitation=EXCITATION,
    growth=GROWTH,
    writes=WRITES,
    outlets=OUTLETS,
    history=HISTORY,
    stops=STOPS,
)
core_at = records_at(CORE)

ALONE_SECONDS = 20.0
"""How long the core goes on without the supervisor, which alone watches for the slow faults."""

_FIRST_BIN = int(Count.END)


@compiled
def answer(core: Record, counter: float, orbit: Array, valid: bool, now: float) -> bool:
    """Take a frame that came at `now`, and return whether kicks have gone. `finish` must follow."""
    frame, control = core.frame, core.control
    gap = now - frame.time
    is_new = read_counter(core, counter, len(orbit), valid, now)
    if is_new:
        read_bpms(core, orbit)
    # The first frame after a long gap may have been queued for all that time.
    fault = frame.fault or Code.FRAMES_STOPPED.value * (gap > frame.stale_seconds)
    if fault and control.activity == Activity.STEERING:
        stop(core, fault)
    if not is_new:
        frame.bad_time = now if fault else frame.bad_time
        return False
    idle = not (control.activity or core.writes.unconfirmed or control.pending or control.fault)
    has_sent = False
    if not control.on_request:
        guard_bpms(core)
        has_sent = _make_kicks(core, now)
    if has_sent and core.outlets.count:
        _count_answer(core, seconds(core.timespec) - now)
    sound = not (fault or first_bpm_fault(core))
    frame.bad_time = frame.bad_time if sound else now
    core.history.to_record = True
    core.history.calm = sound and idle
    return has_sent


@compiled
def finish(core: Record, now: float) -> None:
    """Do what could wait until the answer had gone."""
    if core.writes.to_commit:
        commit(core, now)
        advance_model(core)
    if core.history.to_record:
        record_frame(core, now)
    core.writes.to_commit = core.history.to_record = False
    # A beam that vibrates gets short pauses, and those need not end a measurement.
    is_harmless = core.control.fault == Code.PAUSE_ENDED and not core.growth.alarmed
    if core.control.fault and not is_harmless:
        core.excitation.active = False
    keep_stop(core)


@compiled
def _make_kicks(core: Record, now: float) -> bool:
    """Make the next write of a move or of the closed loop. Return whether it has gone."""
    control, writes = core.control, core.writes
    if not control.activity or control.pending:
        return False
    abandoned = now - control.heartbeat > ALONE_SECONDS
    # Going on while the ring lags would wind up a correction that it might take all at once.
    lagging = writes.unconfirmed >= writes.most_unconfirmed
    made = False
    if control.activity == Activity.MOVING:
        if not (lagging or abandoned):
            made = excite_open_loop(core, now) if core.excitation.active else move(core, now)
    elif not lagging:
        made = _check_and_steer(core, abandoned)
    writes.to_commit = made and last_check(core) and send(core)
    if not made and writes.lossy and control.activity and writes.unconfirmed and not abandoned:
        send_again(core)
    return bool(writes.to_commit)


@compiled
def _check_and_steer(core: Record, abandoned: bool) -> bool:
    fault = core.interlocks.beam_fault or core.interlocks.signal_fault or core.frame.fault
    if abandoned:
        fault = Code.SUPERVISOR_SILENT.value
    if not (fault or core.guard.waiting):
        fault = first_bpm_fault(core)
    if fault:
        ran_away = fault == Code.BPM_PAST_LIMIT and seems_to_grow(core.growth)
        stop(core, Code.ORBIT_RAN_AWAY.value if ran_away else fault)
        return False
    if core.guard.waiting or core.growth.pause_frames:
        keep_kicks(core)
        count_pause(core)
        return not core.control.on_request
    return steer(core)


@compiled
def _count_answer(core: Record, took: float) -> None:
    tally = tally_of(core)
    tally[Count.SLOW.value] += took > core.frame.period
    tally[_FIRST_BIN + min(int(BINS_PER_E * math.log(max(1e9 * took, 1.0))), BINS - 1)] += 1


class Operation(IntEnum):
    """What Python can ask of the core. The methods of `Core` say what each does."""

    FRAME = 0
    INVALID_FRAME = 1
    ECHO = 2
    CURRENT = 3
    SIGNAL = 4
    STEP = 5
    ADD_PENDING = 6
    FORGET_FRAMES = 7
    COUNTS = 8
    TAKE_STOP = 9
    EXCHANGE = 10


def call_core(address: int, operation: int, place: int, count: int, index: int, now: float) -> bool:
    """Python's entry. Most operations take `count` reals at `place`. Return whether kicks went."""
    core = core_at(address, 0)
    if operation == Operation.EXCHANGE:
        exchange(core, place)
        return False
    has_sent = False
    values = reals(place, count)
    pthread_mutex_lock(core.mutex)
    if operation in (Operation.FRAME.value, Operation.INVALID_FRAME.value):
        counter = values[0] if count else math.nan
        has_sent = answer(core, counter, values[1:], operation == Operation.FRAME, now)
    elif operation == Operation.ECHO:
        take_echo(core, values, index, count, now)
    elif operation == Operation.CURRENT:
        take_current(core, values[0] if count else math.nan, count > 0)
    elif operation == Operation.SIGNAL:
        take_signal(core, index, values[0])
    elif operation == Operation.STEP:
        if core.control.on_request and core.control.activity != Activity.MOVING:
            guard_bpms(core)
        has_sent = _make_kicks(core, now)
    elif operation == Operation.ADD_PENDING:
        core.control.pending = max(0, core.control.pending + index)
        if not core.control.pending:
            core.history.pause_at = 0
    elif operation == Operation.FORGET_FRAMES:
        core.frame.ring_counter = core.frame.time = core.frame.stamp = math.nan
        core.frame.fault = Code.NO_FRAME.value
    elif operation == Operation.COUNTS:
        counts = words(place, 2)
        counts[0], counts[1] = core.history.count, core.frame.taken - core.history.count
    else:
        take_stop(core.stops, place)
    finish(core, now)
    pthread_mutex_unlock(core.mutex)
    return has_sent
