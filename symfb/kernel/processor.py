"""What a step is compiled for: a processor, and the number format that it works in."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding
from numpy.typing import ArrayLike, NDArray

from symfb import checks
from symfb.arrays import Floats
from symfb.errors import InputError

Reals = NDArray[Any]  # float64 or float32

CACHE_LINE = 64

# Gains within this factor of 1 leave room for the readings, at both ends of float32's range.
_SINGLE_RANGE = 1e14


@dataclass(frozen=True)
class Precision:
    """A number format.

    Attributes:
        name: NumPy's name for it.
        largest_kick: No reading may ask for more, which keeps every sum far from overflow.
        tolerance: A step that is off by more than this share of its result is taken to be wrong.
    """

    name: str
    largest_kick: float
    tolerance: float

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return np.dtype(self.name)

    @property
    def largest(self) -> float:
        return float(np.finfo(self.dtype).max)

    def aligned(self, values: ArrayLike) -> Reals:
        """A copy in this format that starts on a cache line."""
        spare = np.zeros(np.size(values) + CACHE_LINE, self.dtype)
        first = -spare.ctypes.data % CACHE_LINE // spare.itemsize
        copy = spare[first : first + np.size(values)].reshape(np.shape(values))
        copy[...] = values
        return copy

    def rounded_down(self, limits: Floats) -> Floats:
        """For each limit, the nearest number in this format that is not above it."""
        if self is DOUBLE:
            return limits
        near = np.clip(limits, -self.largest, self.largest).astype(self.dtype)
        np.nextafter(near, -self.largest, out=near, where=near > limits)
        return np.where(np.isinf(limits), limits, near)

    def check_holds(self, gain: Floats) -> None:
        """Refuse a gain that is too large or too small for this format."""
        largest = np.abs(gain).max(initial=0)
        if self is SINGLE and largest and not 1 / _SINGLE_RANGE < largest < _SINGLE_RANGE:
            raise InputError(
                f"a gain of size {largest:.3g} does not fit single precision: use other units"
            )


DOUBLE = Precision("float64", 1e150, 1e-10)
SINGLE = Precision("float32", 1e18, 1e-4)


@dataclass(frozen=True)
class Processor:
    """A vector unit, working in one precision.

    Attributes:
        lanes: The numbers in one vector.
        registers: How many vector registers it has.
        precision: The format of those numbers.
        name: LLVM's name for the processor.
        features: LLVM's list of its instruction sets.
    """

    lanes: int
    registers: int
    precision: Precision
    name: str = ""
    features: str = ""

    @property
    def sums(self) -> int:
        """How many vectors a product may keep in registers."""
        return self.registers * 3 // 4

    def vectors(self, length: int) -> int:
        return -(-length // self.lanes)

    def padded(self, length: int) -> int:
        return self.vectors(length) * self.lanes


@cache
def this_processor(precision: str = "float64") -> Processor:
    """The host, with its widest vectors, working in `float64` or `float32`."""
    checks.one_of("precision", precision, (DOUBLE.name, SINGLE.name))
    real = DOUBLE if precision == DOUBLE.name else SINGLE
    features = binding.get_host_cpu_features()
    vector_bytes = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
    lanes = vector_bytes // real.dtype.itemsize
    registers = 32 if vector_bytes == 64 else 16
    return Processor(lanes, registers, real, binding.get_host_cpu_name(), features.flatten())
