"""The core's machine code."""

from functools import cache

from symfb.kernel.llvm.jit import Addresses
from symfb.native.build import build

CALL, LISTEN, ON_EVENT = "symfb_core", "symfb_listen", "symfb_on_event"


@cache
def _addresses() -> Addresses:
    return build("the core", "ioc.core.compiled.__main__")


def core_address(function: str = CALL) -> int:
    """`compiled/__main__.py` has their signatures."""
    return _addresses()(function)
