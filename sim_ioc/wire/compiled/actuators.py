"""One array, from its setpoints to its orbit.

All its actuators have the same lag, so that acts on the orbit, and the matrix is needed only when
a kick has changed. Reading it would take most of a frame's time. So it is in single precision, and
each frame reads only a share of its tiles, for all the kicks that arrive before their next turn.
"""

from sim_ioc.wire.compiled.tiles import batch_of, multiply
from sim_ioc.wire.compiled.tools import singles
from sim_ioc.wire.memory import ARRAY_ROWS, BATCH, FIELDS, READBACKS, SETPOINTS, START, TILE
from symfb.native.language import Array, Record, compiled, reals

_LARGEST_KICK = 1e20  # More could overflow, and the lag would never forget that.
_NOTHING = 1e-30  # Less would decay into the subnormal numbers, which are slow.


@compiled
def rows_of(array: Record) -> Array:
    return reals(array.rows, (ARRAY_ROWS, array.count))


@compiled
def deliver(array: Record, stuck: int) -> None:
    rows, changes = rows_of(array), 0
    held = rows[READBACKS, stuck] if stuck >= 0 else 0.0
    for index in range(array.count):
        value = held if index == stuck else rows[SETPOINTS, index]
        changes += value != rows[READBACKS, index]
        rows[READBACKS, index] = value
    if changes:
        array.last_change = array.pushed


@compiled
def set_delay(array: Record, extra_delay: int) -> None:
    wanted = array.delay + extra_delay
    while array.pushed - array.popped < wanted:
        push(array)
    if array.pushed - array.popped > wanted:
        array.popped, array.stale = array.pushed - wanted, 1


@compiled
def push(array: Record) -> None:
    row, rows = singles(_queued(array, array.pushed), array.count), rows_of(array)
    for index in range(array.count):
        kick = rows[READBACKS, index] - rows[START, index]
        row[index] = min(max(kick, -_LARGEST_KICK), _LARGEST_KICK)
    array.pushed += 1


@compiled
def move(array: Record, frames: int) -> None:
    """The oldest kicks in flight arrive, and act for so many frames."""
    now, bpms, turns = array.popped, TILE * array.tiles, min(max(array.delay, 1), BATCH)
    array.popped += 1
    if not array.count:
        return
    if array.stale or now < array.last_change + turns:
        batch = batch_of(array.batch)
        for ahead in range(BATCH):
            batch[0, ahead] = _queued(array, min(now + ahead, array.pushed - 1))
            batch[1, ahead] = _aim(array, now + ahead)
        first, step = (0, 1) if array.stale else (now % turns, turns)
        multiply(array, array.matrix, array.batch, first, step)
        array.stale = 0
    kept = array.pole ** float(frames)
    _lag(rows_of(array)[FIELDS], singles(_queued(array, now), array.count), kept)
    _lag(reals(array.orbit, bpms), singles(_aim(array, now), bpms), kept)


@compiled
def skip(array: Record, frames: int) -> None:
    """Once the queue has turned over nothing changes, so the rest is one step."""
    singly = min(frames, array.pushed - array.popped + 1)
    for frame in range(1, singly + 1):
        push(array)
        move(array, 1 + (frames - singly) * (frame == singly))


@compiled
def _queued(array: Record, number: int) -> int:
    return int(array.queue + 4 * array.count * (number % array.queue_rows))


@compiled
def _aim(array: Record, number: int) -> int:
    return int(array.aims + 4 * TILE * array.tiles * (number % BATCH))


@compiled
def _lag(values: Array, aims: Array, kept: float) -> None:
    for index in range(len(values)):
        left = kept * (values[index] - aims[index])
        values[index] = aims[index] + (left if abs(left) > _NOTHING else 0.0)
