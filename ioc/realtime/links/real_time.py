"""What the threads that answer frames ask of the host, and what they get."""

import ctypes
import errno
import os
import resource
from dataclasses import dataclass, field

from symfb.hosting.process import ask_for_real_time

_CURRENT, _FUTURE, _ON_FAULT = 1, 2, 4  # mlockall's flags


@dataclass(frozen=True)
class Wishes:
    priority: int = 0
    cpu: int | None = None
    lock_memory: bool = False


@dataclass
class RealTime:
    """`refusals` has a warning for each wish that the host does not grant."""

    wishes: Wishes = field(default_factory=Wishes)
    refusals: list[str] = field(default_factory=list)

    def for_process(self) -> None:
        """Call this in the main thread. Threads that start later keep off the frames' core."""
        if self.wishes.lock_memory and (error := _lock_memory()):
            self._refused(f"cannot lock memory, so frames may be late: {os.strerror(error)}")
        if others := os.sched_getaffinity(0) - {self.wishes.cpu}:
            os.sched_setaffinity(0, others)

    def for_thread(self) -> None:
        """Give the priority and the core to the calling thread, and to those that it starts."""
        self._refused(*ask_for_real_time(self.wishes.priority, self.wishes.cpu))

    @property
    def text(self) -> str:
        wishes = self.wishes
        granted = [f"priority {wishes.priority}"] * bool(wishes.priority)
        granted += [f"core {wishes.cpu}"] * (wishes.cpu is not None)
        granted += ["memory locked"] * wishes.lock_memory
        return "; ".join(self.refusals) or ", ".join(granted) or "not asked for"

    def _refused(self, *warnings: str) -> None:
        self.refusals += [warning for warning in warnings if warning not in self.refusals]


def _lock_memory() -> int:
    """Return errno, or 0. It refuses under a limit, where later allocations would fail."""
    if os.geteuid() and resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] != resource.RLIM_INFINITY:
        return errno.EPERM
    failed = ctypes.CDLL(None, use_errno=True).mlockall(_CURRENT | _FUTURE | _ON_FAULT)
    return ctypes.get_errno() if failed else 0
