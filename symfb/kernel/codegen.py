"""A `Program` as one LLVM function, which Python calls as a built-in: `step(reading)`.

It returns the kicks. A call that it cannot take goes to the slow path, with the state untouched.
"""

from collections.abc import Callable

from llvmlite import ir

from symfb.kernel import python_abi as abi
from symfb.kernel.emitter import WORD, Emitter, Value, real_type
from symfb.kernel.gathers import emit_gather, emit_table
from symfb.kernel.imc import emit_filter
from symfb.kernel.products import (
    emit_dots,
    emit_product,
    emit_scale,
    emit_spectral_product,
    emit_transform,
)
from symfb.kernel.program import (
    HEADER_BYTES,
    Call,
    Dots,
    Gather,
    Product,
    Program,
    Run,
    Scale,
    Setting,
    SpectralProduct,
    Table,
    Transform,
    WithConstants,
    Word,
)

FUNCTION = "step"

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


def generate(program: Program) -> str:
    module = ir.Module("symfb")
    signature = ir.FunctionType(_POINTER, [_POINTER, _POINTER, WORD, _POINTER])
    function = ir.Function(module, signature, FUNCTION)
    function.attributes.add("nounwind")  # llvmlite writes no alignment without another attribute.
    function.attributes.alignstack = 64  # Otherwise most spilled vectors straddle two cache lines.
    code = Emitter(function, real_type(program.precision), program.lanes)
    memory, arguments, count, keywords = function.args
    header = code.word(memory, abi.DATA, code.real.as_pointer())
    constants = code.at(header, HEADER_BYTES // program.precision.dtype.itemsize)
    variables = code.at(constants, program.constants)

    _refuse_if(code, header, code.builder.icmp_unsigned("!=", count, WORD(1)))
    _refuse_if(code, header, code.builder.icmp_unsigned("!=", keywords, _POINTER(None)))
    argument = code.word(arguments, 0, _POINTER)
    _check_form(code, header, argument, program)
    reading = code.word(argument, abi.DATA, code.real.as_pointer())
    for run in program.reads:
        _emit_run(code, run, reading, variables)
    _check_values(code, header, code.at(variables, program.readings.start), program.readings.length)
    for run in program.gain:
        if isinstance(run.operation, Call):
            _emit_call(code, code.word(header, run.operation.address, _POINTER))
        else:
            first = constants if isinstance(run.operation, WithConstants) else variables
            _emit_run(code, run, first, variables)
    emit_filter(code, program, header, variables)
    for run in program.writes:
        _emit_run(code, run, variables, variables)
    kicks = code.word(header, Word.KICKS, _POINTER)
    code.call("Py_IncRef", ir.VoidType(), kicks)
    code.builder.ret(kicks)
    return str(module)


def _refuse_if(code: Emitter, header: Value, condition: Value) -> None:
    with code.builder.if_then(condition, likely=False):
        slow_path = code.word(header, Word.SLOW_PATH, _POINTER)
        arguments = code.builder.function.args[1:]
        code.builder.ret(code.call("PyObject_Vectorcall", _POINTER, slow_path, *arguments))


def _check_form(code: Emitter, header: Value, array: Value, program: Program) -> None:
    """In this order, each field is read only once it is known to exist."""

    def require(pointer: Value, word: int, expected: Value) -> None:
        found = code.word(pointer, word, expected.type)
        _refuse_if(code, header, code.builder.icmp_unsigned("!=", found, expected))

    require(array, abi.TYPE, code.word(header, Word.ARRAY_TYPE))
    require(array, abi.DTYPE, code.word(header, Word.DTYPE))
    require(array, abi.DIMENSIONS, ir.IntType(32)(1))
    require(code.word(array, abi.SHAPE, _POINTER), 0, WORD(program.bpms))
    require(code.word(array, abi.STRIDES, _POINTER), 0, WORD(program.precision.dtype.itemsize))


def _check_values(code: Emitter, header: Value, readings: Value, length: int) -> None:
    """One comparison catches NaN, infinity, and numbers so large that a kick would overflow."""
    limit = code.broadcast(header, Setting.READING_LIMIT)

    def check(index: Value, bad: Value) -> list[Value]:
        size = code.magnitude(code.load(code.at(readings, index, code.lanes)))
        return [code.builder.or_(bad, code.builder.fcmp_unordered(">", size, limit))]

    none = ir.Constant(ir.VectorType(ir.IntType(1), code.lanes), None)
    (bad,) = code.loop(length // code.lanes, check, none)
    _refuse_if(code, header, code.any_lane(bad))


def _emit_run(code: Emitter, run: Run, first: Value, variables: Value) -> None:
    """The first offset counts from `first`."""
    bases = [first] + [variables] * (len(run.offsets) - 1)
    steps = run.steps or (0,) * len(run.offsets)

    def once(index: Value) -> None:
        places = zip(bases, run.offsets, steps, strict=True)
        pointers = (code.at(code.at(base, offset), index, step) for base, offset, step in places)
        _EMITTERS[type(run.operation)](code, run.operation, *pointers)

    code.loop(run.count, once)


def _emit_call(code: Emitter, function: Value) -> None:
    result = code.call("PyObject_CallNoArgs", _POINTER, function)
    raised = code.builder.icmp_unsigned("==", result, _POINTER(None))
    with code.builder.if_then(raised, likely=False):
        code.builder.ret(result)
    code.call("Py_DecRef", ir.VoidType(), result)
