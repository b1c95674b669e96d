"""The compiled step.

    gain ──► layout (fused or fftw) ──► Program ──► codegen ──► jit ──► Kernel

A layout places everything in one workspace and lists the operations. Every size and offset is a
constant by the time that LLVM sees it.
"""

from symfb.kernel.build import Kernel, build_kernel
from symfb.kernel.choice import KERNELS
from symfb.kernel.program import Header

__all__ = ["KERNELS", "Header", "Kernel", "build_kernel"]
