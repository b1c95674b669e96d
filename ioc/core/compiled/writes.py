"""Moves of an open loop, the last check of every write, and the ring's echo of it."""

import math

from ioc.core.compiled.tools import corrector_at, stop, write_of
from ioc.core.memory import Activity
from ioc.faults import Code
from symfb.native.language import Array, Record, compiled

_LATENCY_MEMORY = 0.95
_ROUNDING = 1e-9
_NEVER = -(2**60)


@compiled
def move(core: Record, now: float) -> bool:
    """One step along each stage's straight line to the target, if that stage's rate allows.

    Returns whether `output` is to be sent. The last step ends the activity, or where writes can be
    lost, its echo does.
    """
    correctors, arrives, moves = core.corrector_table, True, False
    for stage in range(corrector_at(correctors, core.correctors - 1).stage + 1):
        largest, due = 0.0, True
        for index in range(core.correctors):
            corrector = corrector_at(correctors, index)
            if corrector.stage == stage:
                way = abs(corrector.target - corrector.commanded)
                largest = max(largest, way / corrector.step_limit)
                due &= now - corrector.move_time >= corrector.write_seconds
        share = 0.0 if not due else 1.0 if largest <= 1 else (1 - _ROUNDING) / largest
        arrives, moves = arrives and (share == 1 or not largest), moves or share * largest > 0
        for index in range(core.correctors):
            corrector = corrector_at(correctors, index)
            if corrector.stage == stage:
                on_the_way = corrector.commanded + share * (corrector.target - corrector.commanded)
                corrector.output = corrector.target if share == 1 else on_the_way
                corrector.to_write = corrector.output != corrector.commanded
                corrector.move_time = now if corrector.to_write else corrector.move_time
    if arrives and not (core.lossy and (moves or core.unconfirmed)):
        core.activity = Activity.IDLE.value
    return moves or (arrives and not core.lossy)


@compiled
def last_check(core: Record) -> bool:
    """Whether `output` may be sent, whatever made it."""
    correctors, forbidden, withheld = core.corrector_table, core.read_only != 0, 0
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        kick, tolerance = corrector.output, corrector.tolerance
        # A setpoint that rounding has left past a limit is first brought within it.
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
    """`output` has been sent."""
    core.written, core.kept_writes = core.written + 1, min(core.kept_writes + 1, core.write_rows)
    correctors, row, written, differ = core.corrector_table, write_of(core, 0), core.written, 0
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        row[index] = corrector.commanded = kick = corrector.output
        differs, matched = abs(kick - corrector.reported) > corrector.tolerance, corrector.matched
        corrector.matched = matched if differs else written
        differ += corrector.watched & differs
    row[core.correctors] = core.step_time = core.write_time = now
    # A record may post nothing for a write that changes nothing.
    core.unconfirmed += core.unconfirmed > 0 or differ > 0


@compiled
def adopt(core: Record) -> None:
    """What the ring reports of the marked correctors counts as our latest write."""
    row = write_of(core, 0)
    for index in range(core.correctors):
        corrector = corrector_at(core.corrector_table, index)
        if corrector.adopting:
            row[index] = corrector.commanded = corrector.reported
            corrector.ours, corrector.matched = corrector.known, core.written
            corrector.adopting = False


@compiled
def take_echo(core: Record, values: Array, first: int, count: int, now: float) -> None:
    """The setpoints of `count` correctors. With another number of values, they are unreadable.

    A write counts as taken only once the ring reports it back, to within the tolerance.
    """
    if len(values) != count:
        for index in range(first, first + count):
            corrector = corrector_at(core.corrector_table, index)
            corrector.known = corrector.blamed = False
    elif _read_setpoints(core, values, first):
        _seek_writes(core, first, count)
    correctors, written, kept = core.corrector_table, core.written, core.kept_writes
    oldest, unreadable, foreign = 0, 0, 0
    for index in range(core.correctors):
        corrector = corrector_at(correctors, index)
        watched, known, age = corrector.watched, corrector.known, written - corrector.matched
        corrector.ours = (watched & known & (age < kept)) | (~watched & corrector.ours)
        # With a coarse tolerance, a write can count as confirmed before its own echo comes.
        is_news = (first <= index) & (index < first + count)
        corrector.blamed &= is_news & watched & ~corrector.ours
        oldest = max(oldest, min(age, kept) * watched)
        unreadable, foreign = unreadable + (watched & ~known), foreign + corrector.blamed
    if oldest < min(core.unconfirmed, kept):
        core.unconfirmed, took = oldest, now - write_of(core, oldest)[core.correctors]
        usual = core.latency if math.isfinite(core.latency) else took
        core.latency = _LATENCY_MEMORY * usual + (1 - _LATENCY_MEMORY) * took
    if unreadable or foreign:
        stop(core, (Code.SETPOINT_UNREADABLE if unreadable else Code.FOREIGN_SETPOINT).value)


@compiled
def _read_setpoints(core: Record, values: Array, first: int) -> int:
    """Those that have moved are `blamed` for now. Returns how many are not the latest write's."""
    correctors, written, sought = core.corrector_table + 8 * first, core.written, 0
    for index in range(len(values)):
        corrector = corrector_at(correctors, index)
        value, before, matched = (
            values[index] * corrector.scale,
            corrector.reported,
            corrector.matched,
        )
        known, tolerance, modelled = abs(value) < math.inf, corrector.tolerance, corrector.modelled
        corrector.reported = value = value if known else before
        corrector.known, corrector.blamed = known, abs(value - before) > tolerance
        # The guard has taken it for 0 so far, and nothing has moved.
        corrector.modelled = modelled if corrector.heard | corrector.used else value
        corrector.heard |= known
        corrector.lowest = min(corrector.lowest, value if known else math.inf)
        corrector.highest = max(corrector.highest, value if known else -math.inf)
        latest = abs(value - corrector.commanded) <= tolerance
        corrector.matched = written if latest else matched if value == before else _NEVER
        corrector.sought = corrector.watched & (value != before) & ~latest
        sought += corrector.sought
    return sought


@compiled
def _seek_writes(core: Record, first: int, count: int) -> None:
    """Which of the earlier writes they report. As a rule, it is the same for all."""
    age, row = 0, write_of(core, 0)
    for index in range(first, first + count):
        corrector = corrector_at(core.corrector_table, index)
        if not corrector.sought:
            continue
        value, tolerance = corrector.reported, corrector.tolerance
        # Another program's values would otherwise be sought through all writes in every frame.
        depth = core.kept_writes if corrector.ours else min(core.kept_writes, core.unconfirmed + 1)
        if not (age < depth and abs(row[index] - value) <= tolerance):
            found = 1
            while found < depth and abs(write_of(core, found)[index] - value) > tolerance:
                found += 1
            if found >= depth:
                continue
            age, row = found, write_of(core, found)
        corrector.matched = core.written - age
