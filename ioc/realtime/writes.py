"""Moves of an open loop, the last check of every write, and the ring's echo of it.

Channel Access loses and refuses puts in silence, and a datagram can be lost. So a write counts as
confirmed only once the ring reports it back. The core keeps its latest writes to recognise their
echoes. A setpoint that is none of them was written by another program, and stops the loop.
"""

import math

import numpy as np

from ioc.faults import Code
from ioc.limits import Mode
from ioc.realtime.layout import Activity, Values, corrector_at, stop
from symfb.design import Design
from symfb.native.language import Array, Record, compiled, reals
from symfb.native.memory import Memory, record

WRITES = record(
    reals="""
    sent_time  # of the latest write
    echo_due_since  # the same, or when the supervisor last started from the setpoints in place
    latency  # the running mean of the time from a write to its echo
    """,
    words="""
    rows row_count  # a ring buffer of writes. Each row has the kicks, and then their time.
    count kept  # writes so far, and how many of the latest an echo may report
    unconfirmed most_unconfirmed  # With that many unconfirmed, the core waits.
    read_only
    lossy  # A write can be lost, so one that is not confirmed is sent again.
    to_commit  # A write has gone, and `commit` is still to come.
    adopting  # The next exchange is to call `adopt`.
    """,
)

_LEAST_UNCONFIRMED = 8
_ECHO_SECONDS = 0.05
_POSTED_ECHO_SECONDS = 0.3  # for setpoints that are posted ten times a second
_LIBCA_QUEUE_BYTES = 200_000
_LATENCY_MEMORY = 0.95
_ROUNDING = 1e-9
_NEVER = -(2**60)


def write_fields(design: Design, mode: Mode, memory: Memory) -> Values:
    in_flight = _writes_in_flight(design, mode)
    rows = memory.zeros((4 * in_flight, design.actuators.count + 1))
    return {
        "rows": rows.ctypes.data,
        "row_count": len(rows),
        "most_unconfirmed": 1 if mode.clock.awaits_answers else in_flight,
        "read_only": mode.read_only,
        "lossy": mode.datagram_stages > 0,
        "sent_time": -math.inf,
        "latency": math.nan,
    }


def _writes_in_flight(design: Design, mode: Mode) -> int:
    """How many writes may be on their way before the first of them is echoed."""
    stages, actuators = len(design.stages), design.actuators
    if mode.setpoints_in_frames == stages:
        return design.loop.whole_delay + _LEAST_UNCONFIRMED
    posted = mode.datagram_stages > mode.setpoints_in_frames
    count = (_POSTED_ECHO_SECONDS if posted else _ECHO_SECONDS) * design.loop.sample_hz
    if not mode.queued_frames and mode.datagram_stages < stages:
        # Outside its own callbacks, libca makes a put wait once its queue is full.
        put_bytes = np.where(actuators.each(mode.separate_correctors), 24, 8)
        frame_bytes = put_bytes / actuators.each(actuators.periods)
        first_pv = actuators.spans[mode.datagram_stages].start
        count = min(count, _LIBCA_QUEUE_BYTES / frame_bytes[first_pv:].sum())
    return round(max(_LEAST_UNCONFIRMED, count))


@compiled
def move(core: Record, now: float) -> bool:
    """Go one step along each stage's straight line to the target, if that stage's rate allows.

    Return whether `output` is to be sent. The last step ends the activity, or where writes can be
    lost, its echo does.
    """
    correctors, lossy = core.correctors, core.writes.lossy
    arrives = True
    moves = False
    for stage in range(corrector_at(correctors, core.corrector_count - 1).stage + 1):
        steps = 0.0  # that the farthest corrector still needs
        due = True
        for index in range(core.corrector_count):
            corrector = corrector_at(correctors, index)
            if corrector.stage == stage:
                way = abs(corrector.target - corrector.commanded)
                steps = max(steps, way / corrector.step_limit)
                due &= now - corrector.move_time >= corrector.write_seconds
        share = 0.0 if not due else 1.0 if steps <= 1 else (1 - _ROUNDING) / steps
        arrives = arrives and (share == 1 or not steps)
        moves = moves or share * steps > 0
        for index in range(core.corrector_count):
            corrector = corrector_at(correctors, index)
            if corrector.stage == stage:
                on_the_way = corrector.commanded + share * (corrector.target - corrector.commanded)
                corrector.output = corrector.target if share == 1 else on_the_way
                corrector.to_write = corrector.output != corrector.commanded
                corrector.move_time = now if corrector.to_write else corrector.move_time
    if arrives and not (lossy and (moves or core.writes.unconfirmed)):
        core.control.activity = Activity.IDLE.value
    return moves or (arrives and not lossy)


@compiled
def last_check(core: Record) -> bool:
    """Return whether `output` is within the hard limits and the step limit, whatever made it."""
    correctors, forbidden = core.correctors, core.writes.read_only != 0
    withheld = 0
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        kick, tolerance = corrector.output, corrector.tolerance
        # The tolerance lets a setpoint that rounding has left past a limit come back within it.
        longest = (1 + _ROUNDING) * corrector.step_limit + tolerance
        within = abs(kick - corrector.commanded) <= longest
        within &= (corrector.low - tolerance <= kick) & (kick <= corrector.high + tolerance)
        sent = corrector.to_write | (corrector.watched & ~corrector.separate)
        corrector.blamed = sent & (forbidden | ~within)
        withheld += corrector.blamed
    if withheld:
        stop(core, Code.WRITE_WITHHELD.value)
    return not withheld


@compiled
def commit(core: Record, now: float) -> None:
    """Note that `output` has been sent."""
    writes = core.writes
    writes.count += 1
    writes.kept = min(writes.kept + 1, writes.row_count)
    correctors, row, number = core.correctors, _write(core, 0), writes.count
    changes = 0
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        row[index] = corrector.commanded = kick = corrector.output
        differs, matched = abs(kick - corrector.reported) > corrector.tolerance, corrector.matched
        corrector.matched = matched if differs else number
        # A readback may show a write before its echo does.
        corrector.lowest = min(corrector.lowest, kick)
        corrector.highest = max(corrector.highest, kick)
        changes += corrector.watched & ~corrector.parked & differs
    row[core.corrector_count] = writes.sent_time = writes.echo_due_since = now
    # A record may post nothing for a write that changes nothing.
    writes.unconfirmed += writes.unconfirmed > 0 or changes > 0


@compiled
def adopt(core: Record) -> None:
    """Take the reported setpoints of the `adopting` correctors for our latest write."""
    row = _write(core, 0)
    for index in range(core.corrector_count):
        corrector = corrector_at(core.correctors, index)
        if corrector.adopting:
            row[index] = corrector.commanded = corrector.reported
            corrector.ours = corrector.known
            corrector.matched = core.writes.count
            corrector.adopting = False
    core.writes.adopting = False


@compiled
def take_echo(core: Record, values: Array, first: int, count: int, now: float) -> None:
    """Take the setpoints of `count` correctors. With another number of values, none is known."""
    if len(values) != count:
        for index in range(first, first + count):
            corrector = corrector_at(core.correctors, index)
            corrector.known = corrector.blamed = False
    elif _read_setpoints(core, values, first):
        _match_older_writes(core, first, count)
    writes = core.writes
    correctors, latest, kept = core.correctors, writes.count, writes.kept
    oldest = unreadable = foreign = 0
    for index in range(core.corrector_count):
        corrector = corrector_at(correctors, index)
        watched = corrector.watched & ~corrector.parked
        known, age = corrector.known, latest - corrector.matched
        corrector.ours = (watched & known & (age < kept)) | (~watched & corrector.ours)
        # With a coarse tolerance, a write can count as confirmed before its own echo comes.
        in_this_echo = (first <= index) & (index < first + count)
        corrector.blamed &= in_this_echo & watched & ~corrector.ours
        oldest = max(oldest, min(age, kept) * watched)
        unreadable += watched & ~known
        foreign += corrector.blamed
    if oldest < min(writes.unconfirmed, kept):
        writes.unconfirmed = oldest
        took = now - _write(core, oldest)[core.corrector_count]
        usual = writes.latency if math.isfinite(writes.latency) else took
        writes.latency = _LATENCY_MEMORY * usual + (1 - _LATENCY_MEMORY) * took
    if unreadable or foreign:
        stop(core, (Code.SETPOINT_UNREADABLE if unreadable else Code.FOREIGN_SETPOINT).value)


@compiled
def _read_setpoints(core: Record, values: Array, first: int) -> int:
    """Store the setpoints, and blame all that have moved until they prove to be ours.

    Return how many have moved to a value other than the latest write's.
    """
    correctors, latest = core.correctors + 8 * first, core.writes.count
    steering = core.control.activity == Activity.STEERING
    sought = 0
    for index in range(len(values)):
        corrector = corrector_at(correctors, index)
        before, matched, origin = corrector.reported, corrector.matched, corrector.origin
        value, tolerance = values[index] * corrector.scale, corrector.tolerance
        known = abs(value) < math.inf
        # A closed loop takes a single unreadable echo for one that was lost.
        corrector.known = known | (steering & corrector.known & ~corrector.unread)
        corrector.unread = not known
        corrector.reported = value = value if known else before
        corrector.blamed = abs(value - before) > tolerance
        corrector.origin = origin if corrector.ever_known else value
        corrector.ever_known |= known
        corrector.lowest = min(corrector.lowest, value if known else math.inf)
        corrector.highest = max(corrector.highest, value if known else -math.inf)
        is_latest = abs(value - corrector.commanded) <= tolerance
        corrector.matched = latest if is_latest else matched if value == before else _NEVER
        corrector.sought = corrector.watched & (value != before) & ~is_latest
        sought += corrector.sought
    return sought


@compiled
def _match_older_writes(core: Record, first: int, count: int) -> None:
    """Find the write that each sought setpoint comes from. As a rule it is the same for all."""
    writes = core.writes
    age = 0
    row = _write(core, age)
    for index in range(first, first + count):
        corrector = corrector_at(core.correctors, index)
        if not corrector.sought:
            continue
        value, tolerance = corrector.reported, corrector.tolerance
        # Another program's values would otherwise be sought through all writes in every frame.
        depth = writes.kept if corrector.ours else min(writes.kept, writes.unconfirmed + 1)
        if not (age < depth and abs(row[index] - value) <= tolerance):
            found = 1
            while found < depth and abs(_write(core, found)[index] - value) > tolerance:
                found += 1
            if found >= depth:
                continue
            age = found
            row = _write(core, age)
        corrector.matched = writes.count - age


@compiled
def _write(core: Record, age: int) -> Array:
    """The row of the write that came `age` before the latest."""
    writes, width = core.writes, core.corrector_count + 1
    row = (writes.count - age) % writes.row_count
    return reals(writes.rows + 8 * row * width, width)
