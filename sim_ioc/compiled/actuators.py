"""One array, from its setpoints to its orbit.

Each actuator's dynamics act first, and the fields then wait in a queue for the common delay.
Reading the matrix would take most of a frame's time. So it is in single precision, and each frame
reads only a share of its tiles, for all the fields that arrive before those tiles' next turn.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sim_ioc.compiled.records import singles
from sim_ioc.layout import (
    ARRAY_ROWS,
    BATCH,
    EQUALISED,
    LAGGED,
    POLE,
    READBACKS,
    SETPOINTS,
    START,
    TILE,
)
from symfb.native.language import Array, Record, compiled, reals, words

_LARGEST_KICK = 1e20  # More could overflow, and the lag would never forget that.
_NOTHING = 1e-30  # Less would decay into the subnormal numbers, which are slow.

_SINGLE = ir.FloatType()
_COLUMN = ir.VectorType(_SINGLE, TILE)


@compiled
def rows_of(array: Record) -> Array:
    return reals(array.rows, (ARRAY_ROWS, array.count))


@compiled
def deliver(array: Record, stuck: int) -> None:
    """The supplies follow their setpoints, apart from one that is stuck."""
    rows = rows_of(array)
    setpoints, readbacks = rows[SETPOINTS], rows[READBACKS]
    for index in range(array.count):
        readbacks[index] = readbacks[index] if index == stuck else setpoints[index]


@compiled
def set_delay(array: Record, extra_delay: int) -> None:
    wanted = array.delay + extra_delay
    while array.pushed - array.popped < wanted:
        push(array)
    if array.pushed - array.popped > wanted:
        array.popped = array.pushed - wanted
        array.stale = 1


@compiled
def push(array: Record) -> None:
    """Run the dynamics for one frame on the kicks in place, and queue the fields."""
    _interpolate(array)
    if array.sections:
        _add_sections(array)
    rows = rows_of(array)
    equalised, lagged, pole = rows[EQUALISED], rows[LAGGED], rows[POLE]
    for index in range(array.count):
        left = pole[index] * (lagged[index] - equalised[index])
        lagged[index] = equalised[index] + _flushed(left)
    fields = singles(_queued(array, array.pushed), array.count)
    before = singles(_queued(array, array.pushed + array.queue_rows - 1), array.count)
    changes = 0
    for index in range(array.count):
        fields[index] = lagged[index]
        changes += fields[index] != before[index]
    if changes:
        array.last_change = array.pushed
    array.pushed += 1


@compiled
def _interpolate(array: Record) -> None:
    """Delay each kick by what its own delay has beyond the common one."""
    rows = rows_of(array)
    length = array.period * (array.taps - 1) + 1
    history = reals(array.history, (length, array.count))
    readbacks, start, total = rows[READBACKS], rows[START], rows[EQUALISED]
    latest = history[array.pushed % length]
    for index in range(array.count):
        latest[index] = min(max(readbacks[index] - start[index], -_LARGEST_KICK), _LARGEST_KICK)
        total[index] = 0.0
    for tap in range(array.taps):
        shares = reals(array.shares, (array.taps, array.count))[tap]
        kicks = history[(array.pushed + length - tap * array.period) % length]
        for index in range(array.count):
            total[index] += shares[index] * kicks[index]


@compiled
def _add_sections(array: Record) -> None:
    """As `symfb.filters.Section`. A slow array has one state for each frame of its period."""
    total = rows_of(array)[EQUALISED]
    count = array.count
    shape = array.period, 1 + 2 * array.sections, count
    states = reals(array.section_states, shape)[array.pushed % array.period]
    last_input = states[0]
    for section in range(array.sections):
        gaps = states[1 + 2 * section]
        for index in range(count):
            gaps[index] += total[index] - last_input[index]
    for index in range(count):
        last_input[index] = total[index]
    for section in range(array.sections):
        numbers = reals(array.coefficients, (array.sections, 4, count))[section]
        stiffness, damping, gap_gain, slope_gain = numbers[0], numbers[1], numbers[2], numbers[3]
        gaps, slopes = states[1 + 2 * section], states[2 + 2 * section]
        for index in range(count):
            gap = gaps[index]
            slope = slopes[index]
            total[index] += gap_gain[index] * gap + slope_gain[index] * slope
            gaps[index] = _flushed(gap - slope)
            slopes[index] = _flushed(slope + stiffness[index] * gap - damping[index] * slope)


@compiled
def _flushed(value: float) -> float:
    return value if abs(value) > _NOTHING else 0.0


@compiled
def move(array: Record) -> None:
    """The oldest fields in the queue reach the beam."""
    now = array.popped
    array.popped += 1
    turns = min(max(array.delay, 1), BATCH)
    if array.count and (array.stale or now < array.last_change + turns):
        batch = batch_of(array.batch)
        for ahead in range(BATCH):
            batch[0, ahead] = _queued(array, min(now + ahead, array.pushed - 1))
            batch[1, ahead] = _orbit(array, now + ahead)
        first, step = (0, 1) if array.stale else (now % turns, turns)
        multiply(array, array.matrix, array.batch, first, step)
        array.stale = 0
    array.fields = _queued(array, now)
    array.orbit = _orbit(array, now)


@compiled
def skip(array: Record, frames: int) -> None:
    """Let frames pass unseen. After many, one whole product is cheaper than all their shares."""
    for _ in range(min(frames, array.settling + array.pushed - array.popped)):
        push(array)
        if frames > BATCH:
            array.popped += 1
            array.stale = 1
        else:
            move(array)


@compiled
def _queued(array: Record, number: int) -> int:
    return int(array.queue + 4 * array.count * (number % array.queue_rows))


@compiled
def _orbit(array: Record, number: int) -> int:
    return int(array.orbits + 4 * TILE * array.tiles * (number % BATCH))


def _products(_: object, tile: Any, count: Any, table: Any, offset: Any) -> Any:
    """One tile times a batch of fields. It is in LLVM, because Numba would spill the sums."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, count, table, offset = arguments

        def at(address: Any, kind: Any, index: Any) -> Any:
            return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])

        word = table.type
        zero = ir.Constant(_COLUMN, None)
        listed = [builder.load(at(table, word, word(index))) for index in range(2 * BATCH)]
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(BATCH)]
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), TILE), None)
        with cgutils.for_range(builder, count) as loop:
            column = builder.load(at(tile, _COLUMN, loop.index))
            for kicks, total in zip(listed[:BATCH], sums, strict=True):
                kick = builder.load(at(kicks, _SINGLE, loop.index))
                first = builder.insert_element(zero, kick, word(0))
                spread = builder.shuffle_vector(first, zero, everywhere)
                term = builder.fmul(column, spread, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for orbit, total in zip(listed[BATCH:], sums, strict=True):
            builder.store(builder.load(total), at(orbit, _COLUMN, offset))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), emit


_multiply: Any = intrinsic(_products)


@compiled
def batch_of(table: int) -> Array:
    """The addresses of each frame's fields, and below them those of the orbits to write."""
    return words(table, (2, BATCH))


@compiled
def multiply(array: Record, matrix: int, table: int, tile: int, step: int) -> None:
    """Multiply every `step`th tile from this one on, of a matrix shaped like the array's own."""
    while tile < array.tiles:
        _multiply(matrix + 4 * TILE * array.count * tile, array.count, table, tile)
        tile += step


@compiled
def add_column(beam: Array, size: float, matrix: int, count: int, column: int) -> None:
    tiles = singles(matrix, (len(beam) // TILE + 1, count, TILE))
    for bpm in range(len(beam)):
        beam[bpm] += size * tiles[bpm // TILE, column, bpm % TILE]
