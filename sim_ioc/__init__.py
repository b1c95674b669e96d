"""The simulated ring: a compiled model with no I/O, and the IOC that serves it."""

from typing import TYPE_CHECKING

from sim_ioc.faults import Faults
from sim_ioc.settings import RingSettings
from symfb.lazy import lazy_exports

__all__ = ["Faults", "Ring", "RingSettings"]

if TYPE_CHECKING:
    from sim_ioc.ring import Ring
else:
    __getattr__, __dir__ = lazy_exports(__name__, Ring="ring")
