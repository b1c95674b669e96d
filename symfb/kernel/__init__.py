"""The compiled step.

    gain ──► choice ──► layout (fused or fftw) ──► Program ──► codegen ──► jit ──► Kernel

A layout places everything in one workspace and lists the operations. Every size and offset is a
constant by the time that LLVM sees it. The export to C starts from the same `Program`.
"""

from symfb.kernel.build import Kernel, build_kernel
from symfb.kernel.choice import KERNELS
from symfb.kernel.program import Setting, Word

__all__ = ["KERNELS", "Kernel", "Setting", "Word", "build_kernel"]
