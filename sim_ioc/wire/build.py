"""The machine code of the ring's thread."""

from functools import cache

from symfb.kernel.llvm.jit import Addresses
from symfb.native.build import build

FUNCTION = "symfb_ring"


@cache
def _addresses() -> Addresses:
    return build("the ring", "sim_ioc.wire.compiled.__main__")


def ring_address() -> int:
    """Of `int64 ring(Head *, int64 operation, int64 size, void *place, void *old, void *new)`."""
    return _addresses()(FUNCTION)
