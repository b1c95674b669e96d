"""The step as a built-in function of Python.

It reads its argument's fields itself, because unpacking an array through a general wrapper takes
longer than all the arithmetic of a small ring. Any call that it cannot take goes to a `SlowPath`,
with the state untouched.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from llvmlite import ir
from numpy.typing import ArrayLike

from symfb.arrays import finite_vector, real_copy
from symfb.errors import InputError, ReadingError
from symfb.kernel.llvm.codegen import POINTER, Header
from symfb.kernel.llvm.emitter import INT, WORD, Emitter, Value
from symfb.kernel.processor import Reals
from symfb.kernel.program import Program
from symfb.placement import Placement

Step = Callable[[object], Reals]

# Offsets in 8-byte words: the last field of PyObject, then those of PyArrayObject_fields.
_HEAD = object.__basicsize__ // 8
_TYPE, _DATA, _DIMENSIONS, _SHAPE, _STRIDES, _BASE, _DTYPE = range(_HEAD - 1, _HEAD + 6)

_FAST_CALL = 0x0082  # METH_FASTCALL | METH_KEYWORDS


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class SlowPath:
    """Converts a reading for the compiled step, or refuses it with the cause.

    Its checks cover those of `step`, which therefore never hands the same reading back twice.
    """

    step: Step

    def __init__(self, bpms: Placement, reading_limit: Reals) -> None:
        self._set_aside = bpms.set_aside
        self._limit = reading_limit.item()
        self._converted = np.zeros(bpms.devices, reading_limit.dtype)

    def __call__(self, orbit_error: ArrayLike) -> Reals:
        try:
            reading = real_copy(orbit_error, "a reading")
            if reading.shape == self._converted.shape:
                reading[self._set_aside] = 0
            finite_vector(reading, len(self._converted), "a reading")
        except InputError as error:
            raise ReadingError(str(error)) from None
        worst = np.abs(reading).argmax()
        if abs(reading[worst]) > self._limit:
            raise ReadingError(f"entry {worst} of a reading is too large: {reading[worst]:g}")
        self._converted[:] = reading
        return self.step(self._converted)


def add_python_step(module: Value, program: Program) -> None:
    """Add the function `python_step` to the module that has a program's `step`."""
    _check_array_layout()
    words = Header(program).words
    code = Emitter(
        module, "python_step", program.processor, POINTER, POINTER, POINTER, WORD, POINTER
    )
    owner, arguments, count, keywords = code.function.args
    memory = code.word(owner, _DATA, code.real.as_pointer())

    def require(found: Value, expected: Value) -> None:
        with code.builder.if_then(code.builder.icmp_unsigned("!=", found, expected), likely=False):
            slow_path = code.word(memory, words["slow_path"], POINTER)
            call = slow_path, arguments, count, keywords
            code.builder.ret(code.call("PyObject_Vectorcall", POINTER, *call))

    # In this order, each field is read only once it is known to exist.
    require(count, WORD(1))
    require(keywords, POINTER(None))
    array = code.word(arguments, 0, POINTER)
    require(code.word(array, _TYPE), code.word(memory, words["array_type"]))
    require(code.word(array, _DTYPE), code.word(memory, words["dtype"]))
    require(code.word(array, _DIMENSIONS, INT), INT(1))
    require(code.word(code.word(array, _SHAPE, POINTER), 0), WORD(program.bpms))
    itemsize = program.processor.precision.dtype.itemsize
    require(code.word(code.word(array, _STRIDES, POINTER), 0), WORD(itemsize))
    require(code.call("step", INT, memory, code.word(array, _DATA, memory.type)), INT(0))
    kicks = code.word(memory, words["kicks"], POINTER)
    code.call("Py_IncRef", ir.VoidType(), kicks)
    code.builder.ret(kicks)


def built_in(address: int, memory: Reals, *owners: object) -> Step:
    """Wrap `python_step`, with `memory` as its `self`. The result keeps that and `owners` alive."""
    definition = _MethodDefinition(b"step", address, _FAST_CALL, None)
    prototype = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.py_object
    )
    create = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    step: Step = create(ctypes.addressof(definition), memory, (definition, owners))
    return step


@cache
def _check_array_layout() -> None:
    """Refuse to run on an interpreter whose arrays are not laid out as the step assumes."""
    probe = np.zeros((3, 5))
    words = (ctypes.c_uint64 * (_DTYPE + 1)).from_address(id(probe))
    if not (
        ctypes.sizeof(ctypes.c_void_p) == 8
        and (words[_TYPE], words[_DATA]) == (id(np.ndarray), probe.ctypes.data)
        and words[_DTYPE] == id(probe.dtype)
        and ctypes.c_int.from_address(id(probe) + 8 * _DIMENSIONS).value == probe.ndim
        and ctypes.c_int64.from_address(words[_SHAPE]).value == probe.shape[0]
        and ctypes.c_int64.from_address(words[_STRIDES]).value == probe.strides[0]
    ):
        raise RuntimeError("the symfb kernel needs a 64-bit CPython with NumPy 2")
