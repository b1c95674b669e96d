"""The processor that a step is compiled for."""

from dataclasses import dataclass
from functools import cache

from llvmlite import binding


@dataclass(frozen=True)
class Processor:
    """LLVM's name and features for it, float64 lanes per vector, and vector registers."""

    name: str
    features: str
    lanes: int
    registers: int

    def padded(self, length: int) -> int:
        return -(-length // self.lanes) * self.lanes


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
