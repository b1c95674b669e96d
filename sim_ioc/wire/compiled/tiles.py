"""A matrix in tiles of a few BPMs, each of which is multiplied by several frames' kicks at once."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sim_ioc.wire.compiled.tools import singles
from sim_ioc.wire.memory import BATCH, TILE
from symfb.native.language import Array, Record, compiled, words

_SINGLE = ir.FloatType()
_COLUMN = ir.VectorType(_SINGLE, TILE)


def _products(_: object, tile: Any, count: Any, table: Any, offset: Any) -> Any:
    """Written as LLVM, because Numba would not keep the sums in registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, count, table, offset = arguments

        def at(address: Any, kind: Any, index: Any) -> Any:
            return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])

        word, zero = table.type, ir.Constant(_COLUMN, None)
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
    """The addresses of each frame's kicks, and below them those of the orbits to write."""
    return words(table, (2, BATCH))


@compiled
def multiply(array: Record, matrix: int, table: int, tile: int, step: int) -> None:
    """From this tile on. The matrix has the shape of the array's own."""
    while tile < array.tiles:
        _multiply(matrix + 4 * TILE * array.count * tile, array.count, table, tile)
        tile += step


@compiled
def add_column(beam: Array, size: float, matrix: int, count: int, column: int) -> None:
    tiles = singles(matrix, (len(beam) // TILE + 1, count, TILE))
    for bpm in range(len(beam)):
        beam[bpm] += size * tiles[bpm // TILE, column, bpm % TILE]
