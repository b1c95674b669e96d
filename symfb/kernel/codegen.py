"""A `Program` as LLVM functions: `start` for new memory, and the four that `Native` describes.

Python calls one more as a built-in, `step(reading)`, and gets the kicks. A call that it cannot take
goes to the slow path, with the state untouched.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

from llvmlite import ir

from symfb.kernel import python_abi as abi
from symfb.kernel.emitter import LANE, WORD, Emitter, Value, real_type
from symfb.kernel.expressions import Expression
from symfb.kernel.gathers import emit_gather, emit_table
from symfb.kernel.passes import Memory, Statements
from symfb.kernel.precision import Precision
from symfb.kernel.products import (
    emit_dots,
    emit_product,
    emit_scale,
    emit_spectral_product,
    emit_transform,
)
from symfb.kernel.program import (
    Call,
    Dots,
    Gather,
    Product,
    Program,
    Run,
    Scale,
    Span,
    SpectralProduct,
    Table,
    Transform,
    WithConstants,
    Word,
)
from symfb.kernel.projection import projection

_POINTER = WORD.as_pointer()
_EMITTERS: dict[type, Callable[..., None]] = {
    Dots: emit_dots,
    Gather: emit_gather,
    Product: emit_product,
    Scale: emit_scale,
    SpectralProduct: emit_spectral_product,
    Table: emit_table,
    Transform: emit_transform,
}


class Sizes(Protocol):
    @property
    def precision(self) -> Precision: ...
    @property
    def lanes(self) -> int: ...
    @property
    def bpms(self) -> int: ...


def generate(program: Program) -> str:
    module, real = ir.Module("symfb"), real_type(program.precision)

    begin = partial(begin_function, module, program)

    def native(name: str, argument: Value) -> tuple[Memory, Value]:
        code = begin(name, LANE, real.as_pointer(), argument)
        function = code.builder.function
        function.attributes.alignstack = 64  # Or most spilled vectors straddle two cache lines.
        return Memory(code, program, function.args[0]), function.args[1]

    code = begin("start", ir.VoidType(), real.as_pointer())
    Statements(Memory(code, program, code.builder.function.args[0]), program.law.start, {})
    code.builder.ret_void()
    _emit_step(*native("step", real.as_pointer()))
    _emit_coast(*native("coast", WORD))
    _emit_reset(*native("reset", real.as_pointer()))
    _emit_feed(*native("feed_forward", real.as_pointer()))
    emit_python_step(module, program)
    return str(module)


def generate_projection(program: Program) -> str:
    """`void project(void *memory, const real *previous)`, which only a step with limits calls."""
    module, reals = ir.Module("symfb"), real_type(program.precision).as_pointer()
    code = begin_function(module, program, "project", ir.VoidType(), reals, reals)
    header, previous = code.builder.function.args
    matrices = {
        word.name.lower(): code.word(header, word, reals) for word in (Word.INVERSE, Word.ROWS)
    }
    Statements(Memory(code, program, header), projection(), {"previous": previous, **matrices})
    code.builder.ret_void()
    return str(module)


def begin_function(
    module: Value, program: Sizes, name: str, result: Value, *arguments: Value
) -> Emitter:
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    function.attributes.add("nounwind")  # llvmlite writes no alignment without an attribute.
    return Emitter(function, real_type(program.precision), program.lanes)


def _emit_step(memory: Memory, reading: Value) -> None:
    code, program = memory.code, memory.program
    _emit_runs(memory, program.reads, reading)
    refuse_readings(code, memory.setting("reading_limit"), memory.variables, program.readings)
    _emit_runs(memory, program.gain, memory.variables)
    step = Statements(memory, program.law.step, memory.turn_delay_line())
    code.set_word(memory.header, Word.LIMITED, step.whole_number(Expression("limited")))
    _emit_runs(memory, program.writes, memory.variables)
    code.builder.ret(LANE(0))


def _emit_coast(memory: Memory, frames: Value) -> None:
    code, builder = memory.code, memory.code.builder
    most = code.word(memory.header, Word.SETTLING)

    def one_frame(_: Value) -> None:
        Statements(memory, memory.program.law.coast, memory.turn_delay_line())

    with builder.if_then(builder.icmp_signed(">", frames, WORD(0))):
        code.loop(builder.select(builder.icmp_signed("<", frames, most), frames, most), one_frame)
    builder.ret(LANE(0))


def _emit_reset(memory: Memory, kicks: Value) -> None:
    code, program = memory.code, memory.program
    largest = memory.setting("largest_kick")
    refuse_kicks(code, largest, kicks, program.output.length)
    _emit_runs(memory, program.resets, kicks)
    # Coasting fills the delay line with the new kicks.
    code.call("coast", LANE, memory.header, code.word(memory.header, Word.DELAY))
    Statements(memory, program.law.rest, {})
    code.set_word(memory.header, Word.LIMITED, WORD(0))
    code.builder.ret(LANE(0))


def _emit_feed(memory: Memory, kicks: Value) -> None:
    code, program = memory.code, memory.program
    refuse_kicks(code, memory.setting("largest_kick"), kicks, program.output.length)
    _emit_runs(memory, program.feeds, kicks)
    Statements(memory, program.law.feed, {})
    code.builder.ret(LANE(0))


def emit_python_step(module: Value, program: Sizes) -> None:
    code = begin_function(
        module, program, "python_step", _POINTER, _POINTER, _POINTER, WORD, _POINTER
    )
    memory, arguments, count, keywords = code.builder.function.args
    header = code.word(memory, abi.DATA, code.real.as_pointer())
    _hand_over_if(code, header, code.builder.icmp_unsigned("!=", count, WORD(1)))
    _hand_over_if(code, header, code.builder.icmp_unsigned("!=", keywords, _POINTER(None)))
    argument = code.word(arguments, 0, _POINTER)
    _check_form(code, header, argument, program)
    status = code.call("step", LANE, header, code.word(argument, abi.DATA, header.type))
    _hand_over_if(code, header, code.builder.icmp_signed("!=", status, LANE(0)))
    kicks = code.word(header, Word.KICKS, _POINTER)
    code.call("Py_IncRef", ir.VoidType(), kicks)
    code.builder.ret(kicks)


def _hand_over_if(code: Emitter, header: Value, condition: Value) -> None:
    with code.builder.if_then(condition, likely=False):
        slow_path = code.word(header, Word.SLOW_PATH, _POINTER)
        arguments = code.builder.function.args[1:]
        code.builder.ret(code.call("PyObject_Vectorcall", _POINTER, slow_path, *arguments))


def _check_form(code: Emitter, header: Value, array: Value, program: Sizes) -> None:
    """In this order, each field is read only once it is known to exist."""

    def require(pointer: Value, word: int, expected: Value) -> None:
        found = code.word(pointer, word, expected.type)
        _hand_over_if(code, header, code.builder.icmp_unsigned("!=", found, expected))

    require(array, abi.TYPE, code.word(header, Word.ARRAY_TYPE))
    require(array, abi.DTYPE, code.word(header, Word.DTYPE))
    require(array, abi.DIMENSIONS, ir.IntType(32)(1))
    require(code.word(array, abi.SHAPE, _POINTER), 0, WORD(program.bpms))
    require(code.word(array, abi.STRIDES, _POINTER), 0, WORD(program.precision.dtype.itemsize))


def refuse_readings(code: Emitter, limit: Value, variables: Value, readings: Span) -> None:
    start, vectors = code.at(variables, readings.start), readings.length // code.lanes
    _refuse_past(code, limit, vectors, lambda index: code.load(code.at(start, index, code.lanes)))


def refuse_kicks(code: Emitter, limit: Value, kicks: Value, count: int) -> None:
    vectors, left = divmod(count, code.lanes)
    _refuse_past(code, limit, vectors, lambda index: code.load(code.at(kicks, index, code.lanes)))
    last = code.at(kicks, count - left)
    _refuse_past(code, limit, left, lambda index: code.broadcast(last, index))


def _refuse_past(code: Emitter, limit: Value, count: int, vector: Callable[[Value], Value]) -> None:
    """One comparison catches NaN, infinity, and numbers so large that a kick would overflow."""

    def check(index: Value, bad: Value) -> list[Value]:
        past = code.builder.fcmp_unordered(">", code.magnitude(vector(index)), limit)
        return [code.flagged(bad, past)]

    (bad,) = code.loop(count, check, code.no_flags)
    with code.builder.if_then(code.any_flag(bad), likely=False):
        code.builder.ret(LANE(-1))


def _emit_runs(memory: Memory, runs: Iterable[Run], source: Value) -> None:
    """`source` is what a copy reads from."""
    for run in runs:
        if isinstance(run.operation, Call):
            _emit_call(memory.code, memory.header, run.operation.address)
        else:
            first = memory.constants if isinstance(run.operation, WithConstants) else source
            emit_run(memory.code, run, first, memory.variables)


def emit_run(code: Emitter, run: Run, first: Value, variables: Value) -> None:
    """The first offset counts from `first`."""
    bases = [first] + [variables] * (len(run.offsets) - 1)
    steps = run.steps or (0,) * len(run.offsets)

    def once(index: Value) -> None:
        places = zip(bases, run.offsets, steps, strict=True)
        pointers = (code.at(code.at(base, offset), index, step) for base, offset, step in places)
        _EMITTERS[type(run.operation)](code, run.operation, *pointers)

    code.loop(run.count, once)


def _emit_call(code: Emitter, header: Value, word: int) -> None:
    function = code.word(header, word, ir.FunctionType(ir.VoidType(), [_POINTER] * 3).as_pointer())
    code.builder.call(function, [code.word(header, word + at, _POINTER) for at in (1, 2, 3)])
