"""What the threads that answer frames ask of the host, and what they get."""

import ctypes
import errno
import logging
import os
import resource
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from symfb.hosting.process import ask_for_real_time

log = logging.getLogger(__name__)

_CURRENT, _FUTURE, _ON_FAULT = 1, 2, 4  # mlockall's flags


@dataclass(frozen=True)
class Wishes:
    priority: int = 0
    cpu: int | None = None
    lock_memory: bool = False
    busy_wait: bool = False


class RealTime:
    """It asks the host for the `wishes`. `refusals` has a warning for each that is not granted."""

    def __init__(self, wishes: Wishes) -> None:
        self.wishes = wishes
        self.refusals: list[str] = []
        self._memory_locked = False
        self._busy_waiting = False
        self._threads: set[int] = set()  # Linux's ids of those that answer frames

    def for_process(self) -> None:
        """Call this in the main thread. All threads then keep off the frames' core by default."""
        if self.wishes.lock_memory:
            error = _lock_memory()
            self._memory_locked = not error
            if error:
                self._refused(f"cannot lock memory, so frames may be late: {os.strerror(error)}")
        others = os.sched_getaffinity(0) - {self.wishes.cpu}
        if others and self.wishes.cpu is not None:
            for thread in Path("/proc/self/task").iterdir():  # The BLAS has started its own.
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), others)

    def for_libca(self) -> None:
        """Give the calling thread the priority, from which a new context takes its threads'."""
        self._refused(*ask_for_real_time(self.wishes.priority, None))

    def for_frames(self, *, in_python: bool = False) -> None:
        """Give the core and the priority to the calling thread, which answers frames.

        A thread that does so `in_python` waits for the GIL, so a priority would not help it.
        """
        self._refused(*ask_for_real_time(0 if in_python else self.wishes.priority, self.wishes.cpu))
        self._threads.add(threading.get_native_id())

    def for_datagrams(self) -> bool:
        """As `for_frames`. Return whether the calling thread is to busy-wait.

        It may only on a core that the IOC's other threads avoid. It then keeps no real-time
        priority: that would starve Linux's own work there, and Linux would stop it for 50 ms in
        each second. Nor does it take a lower nice value: it would get its control group's whole
        share, and the supervisor would starve on a busy host.
        """
        if self.wishes.busy_wait:
            is_spare = self.wishes.cpu not in os.sched_getaffinity(0)
            self._busy_waiting = is_spare and not ask_for_real_time(0, self.wishes.cpu)
            if not self._busy_waiting:
                self._refused(f"cannot busy-wait without core {self.wishes.cpu} and another one")
        if self._busy_waiting:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            self._threads.add(threading.get_native_id())
        else:
            self.for_frames()
        return self._busy_waiting

    @property
    def text(self) -> str:
        """The refusals, and then what Linux says that the threads have now."""
        threads = set()
        for thread in self._threads.copy():
            try:
                threads.add(_scheduling_of(thread))
            except ProcessLookupError:  # libca's thread ends with its connection.
                self._threads.discard(thread)
        granted = [" or ".join(sorted(threads)) or "no source of frames is connected"]
        granted += ["busy-waiting"] * self._busy_waiting
        granted += ["memory locked"] * self._memory_locked
        return "; ".join([*self.refusals, ", ".join(granted)])

    def _refused(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self.refusals:
                log.warning("%s", warning)
                self.refusals.append(warning)


def _scheduling_of(thread: int) -> str:
    priority = os.sched_getparam(thread).sched_priority
    cores = os.sched_getaffinity(thread)
    where = f"core {min(cores)}" if len(cores) == 1 else f"any of {len(cores)} cores"
    return f"priority {priority} on {where}" if priority else f"ordinary priority on {where}"


def _lock_memory() -> int:
    """Return errno, or 0. It refuses under a limit, where later allocations would fail."""
    if os.geteuid() and resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] != resource.RLIM_INFINITY:
        return errno.EPERM
    failed = ctypes.CDLL(None, use_errno=True).mlockall(_CURRENT | _FUTURE | _ON_FAULT)
    return ctypes.get_errno() if failed else 0
