"""The shared memory as arrays and records."""

from typing import Any

import numpy as np
from numba import carray

from sim_ioc.layout import ARRAY, ARRAYS, FAULTS, LINE, PLANE, SENDER, TALLY
from symfb.native.language import Array, Record, clock_gettime, compiled, pointer, records_at, words

plane_at = records_at(PLANE)
sender_at = records_at(SENDER)


@compiled
def plane_of(sender: Record, index: int) -> Record:
    return plane_at(words(sender.plane_table, sender.planes)[index], 0)


@compiled
def arrays_of(plane: Record) -> Array:
    return carray(pointer(plane.arrays), ARRAYS, ARRAY)


@compiled
def lines_of(plane: Record) -> Array:
    return carray(pointer(plane.line_table), plane.lines, LINE)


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
def nanoseconds(sender: Record, clock: int) -> int:
    clock_gettime(clock, sender.clock)
    parts = words(sender.clock, 2)
    return int(parts[0] * 1_000_000_000 + parts[1])
