"""A `Program` as one LLVM function: `PyObject *step(PyObject *workspace, PyObject *reading)`."""

import ctypes
from collections.abc import Callable
from functools import partial

from llvmlite import ir

from symfb.kernel import python_abi as abi
from symfb.kernel.copies import emit_copy, emit_indexed_copy
from symfb.kernel.emitter import DOUBLE, WORD, Emitter, Value
from symfb.kernel.imc import emit_filter
from symfb.kernel.products import emit_product, emit_scale, emit_spectral_product
from symfb.kernel.program import (
    Call,
    Copy,
    Header,
    IndexedCopy,
    Product,
    Program,
    Run,
    Scale,
    SpectralProduct,
    Status,
)

FUNCTION = "step"

_POINTER = DOUBLE.as_pointer()
_C_LONG = ir.IntType(8 * ctypes.sizeof(ctypes.c_long))


def generate(program: Program, lanes: int) -> str:
    module = ir.Module("symfb")
    function = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER, _POINTER]), FUNCTION)
    code = Emitter(function, lanes)
    workspace, argument = function.args
    memory = code.load(workspace, abi.DATA, _POINTER)

    _check_form(code, memory, argument, program.bpms)
    reading = code.load(argument, abi.DATA, _POINTER)
    readings = code.at(memory, program.readings.start)
    _copies(code, program.reads, memory, reading, readings, to_slots=True)
    _check_values(code, memory, readings, program.readings.length)
    for run in program.gain:
        _gain_run(code, run, memory)
    emit_filter(code, program, memory)
    output, kicks = code.at(memory, program.output), code.at(memory, program.kick)
    _copies(code, program.writes, memory, output, kicks, to_slots=False)
    _return(code, Status.DONE)
    return str(module)


def _return(code: Emitter, status: Status) -> None:
    code.builder.ret(code.call("PyLong_FromLong", _POINTER, _C_LONG(status.value)))


def _refuse_if(code: Emitter, condition: Value, status: Status) -> None:
    with code.builder.if_then(condition, likely=False):
        _return(code, status)


def _check_form(code: Emitter, memory: Value, array: Value, length: int) -> None:
    """In this order, each field is read only once it is known to exist."""

    def require(pointer: Value, word: int, expected: Value) -> None:
        found = code.load(pointer, word, expected.type)
        _refuse_if(code, code.builder.icmp_unsigned("!=", found, expected), Status.WRONG_FORM)

    require(array, abi.TYPE, code.load(memory, Header.ARRAY_TYPE, WORD))
    require(array, abi.DTYPE, code.load(memory, Header.FLOAT_DTYPE, WORD))
    require(array, abi.DIMENSIONS, ir.IntType(32)(1))
    require(code.load(array, abi.SHAPE, _POINTER), 0, WORD(length))
    require(code.load(array, abi.STRIDES, _POINTER), 0, WORD(8))


def _check_values(code: Emitter, memory: Value, readings: Value, length: int) -> None:
    """One comparison catches NaN, infinity, and numbers so large that a kick would overflow."""
    limit = code.broadcast(memory, Header.READING_LIMIT)

    def check(index: Value, bad: Value) -> list[Value]:
        size = code.magnitude(code.load(code.at(readings, index, code.lanes)))
        return [code.builder.or_(bad, code.builder.fcmp_unordered(">", size, limit))]

    none = ir.Constant(ir.VectorType(ir.IntType(1), code.lanes), None)
    (bad,) = code.loop(length // code.lanes, check, none)
    _refuse_if(code, code.any_lane(bad), Status.WRONG_VALUE)


def _repeat(code: Emitter, run: Run, bases: list[Value], emit: Callable[..., None]) -> None:
    steps = run.steps or (0,) * len(run.offsets)

    def once(index: Value) -> None:
        places = zip(bases, run.offsets, steps, strict=True)
        emit(*(code.at(code.at(base, offset), index, step) for base, offset, step in places))

    code.loop(run.count, once)


def _copies(
    code: Emitter,
    runs: tuple[Run, ...],
    memory: Value,
    devices: Value,
    slots: Value,
    *,
    to_slots: bool,
) -> None:
    for run in runs:
        match run.operation:
            case Copy() as copy:
                emit = partial(emit_copy, code, copy, to_slots=to_slots)
                _repeat(code, run, [devices, slots], emit)
            case IndexedCopy() as indexed:
                table = code.at(memory, run.offsets[0])
                emit_indexed_copy(code, indexed, table, devices, slots, to_slots=to_slots)


def _gain_run(code: Emitter, run: Run, memory: Value) -> None:
    match run.operation:
        case Product() as product:
            _repeat(code, run, [memory] * 3, partial(emit_product, code, product))
        case SpectralProduct() as spectral:
            _repeat(code, run, [memory] * 3, partial(emit_spectral_product, code, spectral))
        case Scale() as scale:
            _repeat(code, run, [memory] * 2, partial(emit_scale, code, scale))
        case Call(address):
            function = code.load(memory, address, _POINTER)
            result = code.call("PyObject_CallNoArgs", _POINTER, function)
            raised = code.builder.icmp_unsigned("==", result, _POINTER(None))
            with code.builder.if_then(raised, likely=False):
                code.builder.ret(result)
            code.call("Py_DecRef", ir.VoidType(), result)
