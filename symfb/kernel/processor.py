"""The processor that a step is compiled for."""

from dataclasses import dataclass, replace
from functools import cache

from llvmlite import binding

from symfb.kernel.precision import Precision


@dataclass(frozen=True)
class Processor:
    """LLVM's name and features for it, numbers per vector, and vector registers."""

    name: str
    features: str
    lanes: int
    registers: int

    @property
    def sums(self) -> int:
        """How many vectors a product may keep in registers."""
        return self.registers * 3 // 4

    def vectors(self, length: int) -> int:
        return -(-length // self.lanes)

    def padded(self, length: int) -> int:
        return self.vectors(length) * self.lanes

    def working_in(self, precision: Precision) -> "Processor":
        """From the lanes for float64, which `this_processor` gives, to those for any precision."""
        return replace(self, lanes=self.lanes * 8 // precision.dtype.itemsize)


@cache
def this_processor() -> Processor:
    features = binding.get_host_cpu_features()
    if features.get("avx512f"):
        lanes, registers = 8, 32
    elif features.get("avx"):
        lanes, registers = 4, 16
    else:
        lanes, registers = 2, 16
    return Processor(binding.get_host_cpu_name(), features.flatten(), lanes, registers)
