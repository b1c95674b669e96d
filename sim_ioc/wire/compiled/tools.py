"""The shared memory as arrays and records."""

from typing import Any

import numpy as np
from numba import carray

from sim_ioc.wire.memory import ARRAY, ARRAYS, FAULTS, PLANE, TALLY
from symfb.native.language import Array, Record, clock_gettime, compiled, pointer, words


@compiled
def planes_of(head: Record) -> Array:
    return carray(pointer(head.plane_table), head.planes, PLANE)


@compiled
def arrays_of(plane: Record) -> Array:
    return carray(pointer(plane.arrays), ARRAYS, ARRAY)


@compiled
def faults_of(plane: Record) -> Record:
    return carray(pointer(plane.faults), 1, FAULTS)[0]


@compiled
def tally_of(plane: Record) -> Record:
    return carray(pointer(plane.tally), 1, TALLY)[0]


@compiled
def singles(address: int, shape: Any) -> Array:
    return carray(pointer(address), shape, np.float32)


@compiled
def nanoseconds(head: Record, clock: int) -> int:
    clock_gettime(clock, head.clock)
    parts = words(head.clock, 2)
    return int(parts[0] * 1_000_000_000 + parts[1])
