"""The sockets at which frames come, and the one thread that answers them all."""

import ctypes
import math
import select
import socket
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.realtime.core import Core, machine_code
from ioc.realtime.datagrams import (
    LIBERA_BPM_BYTES,
    LIBERA_IDS,
    LISTENER,
    PLANE,
    RECEIVER,
    WAITING_FRAME,
    Format,
)
from ioc.realtime.links.wiring import Address, Datagrams, Wiring
from symfb.errors import InputError
from symfb.native.memory import MESSAGES, SO_TIMESTAMPNS, Memory, fill

_OLDEST_FRAMES, _OLDEST_SECONDS = 2, 0.001  # A frame that is older than both is not answered.
_LEEWAY, _LEEWAY_IN_LOCK_STEP = 8, 1000  # frames
_POLLFD = np.dtype([("socket", "i4"), ("events", "i2"), ("found", "i2")])


class _Plane(NamedTuple):
    core: Core
    axis: int
    wiring: Wiring
    datagrams: Datagrams


@contextmanager
def bound(address: Address) -> Iterator[socket.socket]:
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        try:
            udp.bind(address)
        except OSError as error:
            raise InputError(f"frame_udp: cannot listen at {address}: {error.strerror}") from error
        yield udp


class Listener(ExitStack):
    """It runs `datagrams.listen` until its block ends. Planes with Libera frames share a socket."""

    def __init__(self) -> None:
        super().__init__()
        self._memory = Memory()
        self._sockets: dict[Address, socket.socket] = {}
        self._planes = defaultdict[Address, list[_Plane]](list)

    def add(self, core: Core, axis: int, wiring: Wiring) -> socket.socket:
        """Serve one more plane, and return its socket. `axis` is 0 for x and 1 for y."""
        assert wiring.datagrams
        address = wiring.datagrams.frames_at
        if address not in self._sockets:
            self._sockets[address] = self.enter_context(bound(address))
        self._planes[address].append(_Plane(core, axis, wiring, wiring.datagrams))
        return self._sockets[address]

    def start(self, prepare_thread: Callable[[], bool], priority: int = 0) -> None:
        """Start the thread, and wait for its `prepare_thread`, which says whether to busy-wait.

        A thread that does so takes the real-time `priority` only while it waits for a core's lock.
        """
        count, memory = len(self._sockets), self._memory
        if not count:
            return
        receivers = memory.zeros(count, RECEIVER)
        pollfds = memory.zeros(count, _POLLFD)
        for index, (address, udp) in enumerate(self._sockets.items()):
            pollfds[index] = udp.fileno(), select.POLLIN, 0
            fill(receivers[index : index + 1], socket=udp.fileno())
            self._lay_out(receivers[index : index + 1], self._planes[address])
        stopping = memory.zeros((), np.int64)
        listener = memory.zeros((), LISTENER)
        fill(listener, receivers=receivers.ctypes.data, count=count, pollfds=pollfds.ctypes.data)
        fill(listener, stopping=stopping.ctypes.data, timespec=memory.zeros(2).ctypes.data)
        listen = ctypes.CFUNCTYPE(None, ctypes.c_int64)(machine_code()("symfb_listen"))
        prepared = threading.Event()

        def run() -> None:
            try:
                fill(listener, busy_wait=prepare_thread())
                if listener["busy_wait"] and priority:
                    fill(receivers, priorities=memory.holding([priority, 0], np.int32))
            finally:
                prepared.set()
            listen(listener.ctypes.data)

        thread = threading.Thread(target=run, name="frames", daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(stopping.fill, 1)
        prepared.wait()

    def _lay_out(self, receiver: NDArray[np.void], planes: Sequence[_Plane]) -> None:
        memory = self._memory
        table = memory.zeros(len(planes), PLANE)
        for index, plane in enumerate(planes):
            ids = list(plane.datagrams.bpm_ids)
            slots = np.full(LIBERA_IDS, -1)
            slots[ids] = range(len(ids))
            orbit = memory.zeros(len(ids)).ctypes.data
            table[index] = plane.core.address, plane.axis, memory.holding(slots, np.int64), orbit
        core, _, wiring, datagrams = planes[0]
        loop, clock = core.design.loop, core.mode.clock
        is_plain = datagrams.format is Format.PLAIN
        size, other_size = (8 * values * is_plain for values in wiring.frame_values)
        fill(
            receiver,
            period=1 / loop.sample_hz,
            oldest=max(_OLDEST_FRAMES * clock.period(loop), _OLDEST_SECONDS),
            leeway=_LEEWAY_IN_LOCK_STEP if clock.ring_waits else _LEEWAY,
            patience=core.stale_seconds,
            **dict.fromkeys(("counter", "stamp", "stray"), math.nan),
            messages=memory.messages(other_size or LIBERA_IDS * LIBERA_BPM_BYTES),
            pile=memory.zeros(MESSAGES, WAITING_FRAME).ctypes.data,
            counter_sum=-1,
            leads=memory.zeros(LIBERA_IDS, np.int64).ctypes.data,
            delay=loop.whole_delay,
            format=datagrams.format,
            source=np.frombuffer(socket.inet_aton(datagrams.source), np.uint32).item(),
            planes=table.ctypes.data,
            plane_count=len(table),
            size=size,
            other_size=other_size,
            setpoints=wiring.by_datagram,
        )
