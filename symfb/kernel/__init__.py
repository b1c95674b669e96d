"""The compiled step.

    gain ──► layout (fused or fftw) ──► Program ──► codegen ──► jit ──► Kernel

A layout places everything in one workspace and lists the operations. Every size and offset is a
constant by the time that LLVM sees it.
"""

from symfb.kernel.build import KERNELS, Kernel, build_kernel, choose_kernel
from symfb.kernel.program import Header, Status

__all__ = ["KERNELS", "Header", "Kernel", "Status", "build_kernel", "choose_kernel"]
