"""What compiled source may use: arrays and records at addresses, and a few of libc's functions.

An address is a plain `int`. Compiled source may not allocate, raise or touch a Python object, and
the compiler refuses code that does. Python cannot run it: the objects here are only declarations,
which the compiler replaces with Numba's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

Record = Any
"""One record of flat memory, with its fields as attributes. It is passed by reference."""

Array = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CLOCK_MONOTONIC = 1


def compiled(function: _Function) -> _Function:
    """Mark a function that only compiled code calls."""
    vars(function)["fastmath"] = False
    return function


def summing(function: _Function) -> _Function:
    """As `compiled`, but sums may be taken in any order, so that they become vector code."""
    vars(function)["fastmath"] = {"reassoc", "contract", "nsz"}
    return function


@dataclass(frozen=True)
class Primitive:
    """An operation that the compiler provides under this name."""

    name: str


@dataclass(frozen=True)
class CFunction:
    """A function of libc. In its signature, `i4` is an int and `i8` an address or a size."""

    name: str
    signature: str


@dataclass(frozen=True)
class RecordsAt:
    """See `records_at`."""

    dtype: np.dtype[np.void]
    stride: int


def records_at(dtype: np.dtype[np.void], stride: int = 0) -> Any:
    """Declare a function `at(address, index)`, which gives one record of a table.

    Args:
        dtype: The record's layout.
        stride: The bytes from one record to the next, by default the record's size.
    """
    return RecordsAt(dtype, stride or dtype.itemsize)


carray: Any = Primitive("carray")  # Numba's carray(pointer, shape, dtype)
pointer: Any = Primitive("pointer")  # pointer(address)
call: Any = Primitive("call")  # call(address of a C function, tuple of words) returns its int
load: Any = Primitive("load")  # load(address) reads a word that another thread may write

clock_gettime: Any = CFunction("clock_gettime", "i4(i4, i8)")
clock_nanosleep: Any = CFunction("clock_nanosleep", "i4(i4, i4, i8, i8)")
errno_address: Any = CFunction("__errno_location", "i8()")
memcpy: Any = CFunction("memcpy", "i8(i8, i8, i8)")
poll: Any = CFunction("poll", "i4(i8, i8, i4)")
pthread_mutex_lock: Any = CFunction("pthread_mutex_lock", "i4(i8)")
pthread_mutex_trylock: Any = CFunction("pthread_mutex_trylock", "i4(i8)")
pthread_mutex_unlock: Any = CFunction("pthread_mutex_unlock", "i4(i8)")
recvmmsg: Any = CFunction("recvmmsg", "i4(i4, i8, i4, i4, i8)")
sched_setscheduler: Any = CFunction("sched_setscheduler", "i4(i4, i4, i8)")
sendto: Any = CFunction("sendto", "i8(i4, i8, i8, i4, i8, i4)")


@compiled
def reals(address: int, shape: Any) -> Array:
    """The float64 array at this address."""
    return carray(pointer(address), shape, np.float64)


@compiled
def words(address: int, shape: Any) -> Array:
    """The int64 array at this address."""
    return carray(pointer(address), shape, np.int64)


@compiled
def numbers(address: int, shape: Any, dtype: Any) -> Array:
    """The array of this type at this address."""
    return carray(pointer(address), shape, dtype)


@compiled
def seconds(scratch: int, clock: int = _CLOCK_MONOTONIC) -> float:
    """The time, by default as `time.monotonic` gives it. `scratch` is the address of two words."""
    clock_gettime(clock, scratch)
    parts = words(scratch, 2)
    return float(parts[0] + 1e-9 * parts[1])
