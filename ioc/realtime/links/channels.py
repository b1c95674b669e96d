"""Monitors of the ring's PVs, through pyepics's libca. Nothing here waits for the ring.

pyepics's own wrappers are passed over: they take longer than all the rest of a frame, may wait to
connect, drop events that carry an error, and allow only one channel for each name.
"""

import struct
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ctypes import CFUNCTYPE, byref, c_long, c_ulong, c_void_p, cast, py_object, string_at
from typing import Any, NamedTuple

import numpy as np
from epics import ca, dbr

from ioc.realtime.inlets import EPICS_EPOCH
from ioc.realtime.links.wiring import INVALID
from symfb.arrays import Floats

# At exit pyepics would wait half a minute to say goodbye to a ring that has frozen.
ca.AUTO_CLEANUP = False

# Channel Access does not say whether a CHAR has a sign, so only what both kinds hold is safe.
WHOLE_RANGES = {
    dbr.CHAR: (0, 2**7 - 1),
    dbr.ENUM: (0, 15),
    dbr.INT: (-(2**15), 2**15 - 1),
    dbr.LONG: (-(2**31), 2**31 - 1),
}

_RENEW_SECONDS = 2.0
_EVENTS = c_long(dbr.DBE_VALUE | dbr.DBE_ALARM)
_TIME_HEADER = struct.Struct("=2xhII4x")  # status, severity, time stamp and padding


class Event(NamedTuple):
    """A PV's new value. `values` is None for a lost connection, and empty for a failed read."""

    values: Floats | None
    valid: bool = False
    stamp: float = np.nan


class Access(NamedTuple):
    """What a write to a PV must heed."""

    channel: int = 0  # libca's, or 0 while it is not connected
    capacity: int = 0
    denied: bool = False
    whole: tuple[int, int] | None = None  # its range, if it holds whole numbers


class Compiled(NamedTuple):
    """The addresses of a callback that takes a PV's events with no Python, and of its data."""

    function: int
    user: int


class Context:
    """A client of Channel Access, with its own threads and connections.

    Within one, libca delivers one event at a time, and Python's listeners wait for the GIL.
    """

    def __init__(self, address: int) -> None:
        self._address = c_void_p(address)

    @classmethod
    def common(cls) -> "Context":
        ca.use_initial_context()
        return cls(_current_context())

    @classmethod
    def apart(cls, prepare_thread: Callable[[], None]) -> "Context":
        """A new context. Its threads follow the priority that `prepare_thread` sets."""

        def create() -> int:
            prepare_thread()
            ca.PySEVCHK("context", ca.libca.ca_context_create(1))
            return _current_context()

        with ThreadPoolExecutor(1) as thread:
            return cls(thread.submit(create).result())

    def attach_thread(self) -> None:
        ca.libca.ca_detach_context()
        ca.libca.ca_attach_context(self._address)

    @contextmanager
    def attached(self) -> Iterator[None]:
        before = Context(_current_context())
        self.attach_thread()
        try:
            yield
        finally:
            before.attach_thread()


class Channel:
    """A monitor of one PV. libca only borrows its reference to this, so keep it until it is closed.

    Args:
        context: The client that it belongs to.
        name: The PV's.
        listener: It is given each event.
        on_access: It is told whenever the means to write the PV may have changed.
        compiled: A callback that takes the values. The listener then hears only of a lost PV.
        on_connect: It is called at each connection, in the thread that will take the events.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        listener: Callable[[Event], None],
        on_access: Callable[[Access], None] = lambda access: None,
        compiled: Compiled | None = None,
        on_connect: Callable[[], None] | None = None,
    ) -> None:
        self.name = name
        self.listener = listener
        self.connected = False
        self._on_access = on_access
        self._on_connect = on_connect
        self._context = context
        self._compiled = compiled
        self._connection_handler = dbr.make_callback(self._on_connection, dbr.connection_args)
        self._rights_handler = dbr.make_callback(self._on_rights, dbr.access_rights_handler_args)
        self._open()

    def renew(self) -> None:
        """Open a lost channel anew, because libca searches for it ever less often."""
        if not self.connected:
            self.close()
            self._open()

    def close(self) -> None:
        self._closing = True
        self._on_access(Access())
        ca.libca.ca_clear_channel(self._id)
        self._lose()

    def _open(self) -> None:
        libca = ca.libca
        self._id = dbr.chid_t()
        self._closing = False
        name, handler = self.name.encode(), self._connection_handler
        callback = map(c_void_p, self._compiled) if self._compiled else (_ON_EVENT, py_object(self))
        with self._context.attached():
            ca.PySEVCHK("create", libca.ca_create_channel(name, handler, None, 0, byref(self._id)))
            status = libca.ca_replace_access_rights_event(self._id, self._rights_handler)
            ca.PySEVCHK("rights", status)
            # With its type given, a subscription need not wait for the connection, and outlives it.
            status = libca.ca_create_subscription(
                c_long(dbr.TIME_DOUBLE), c_ulong(0), self._id, _EVENTS, *callback, None
            )
            ca.PySEVCHK("subscribe", status)
            libca.ca_flush_io()  # If it has connected meanwhile, nothing else sends the request.

    def _on_connection(self, event: Any) -> None:
        if event.op == dbr.OP_CONN_UP:
            if self._on_connect:
                self._on_connect()
            self.connected = True
            self._on_rights(event)
        else:
            self._lose()

    def _on_rights(self, event: Any) -> None:
        libca, channel = ca.libca, dbr.chid_t(event.chid)
        whole = WHOLE_RANGES.get(libca.ca_field_type(channel))
        denied = not libca.ca_write_access(channel)
        access = Access(event.chid, libca.ca_element_count(channel), denied, whole)
        self._on_access(access if self.connected and not self._closing else Access())

    def _lose(self) -> None:
        if self.connected:
            self.connected = False
            self.listener(Event(None))
            self._on_access(Access())


def _on_event(event: Any) -> None:
    if event.status == dbr.ECA_NORMAL and event.type == dbr.TIME_DOUBLE:
        raw = string_at(event.raw_dbr, _TIME_HEADER.size + 8 * event.count)
        severity, seconds, nanoseconds = _TIME_HEADER.unpack_from(raw)
        stamp = EPICS_EPOCH + seconds + 1e-9 * nanoseconds if seconds else np.nan
        values = np.frombuffer(raw, np.float64, -1, _TIME_HEADER.size)
        event.usr.listener(Event(values, severity != INVALID, stamp))
    else:  # Lost read access comes as an error, with no disconnection.
        event.usr.listener(Event(np.zeros(0)))


_ON_EVENT = dbr.make_callback(_on_event, dbr.event_handler_args)


def function_address(name: str) -> int:
    return cast(getattr(ca.libca, name), c_void_p).value or 0


def _current_context() -> int:
    return CFUNCTYPE(c_void_p)(function_address("ca_current_context"))() or 0


@contextmanager
def kept_connected(channels: list[Channel]) -> Iterator[None]:
    """Look again for the channels that are down, until the block ends. Then close them all."""
    stopping = threading.Event()

    def renew() -> None:
        Context.common().attach_thread()
        down: list[Channel] = []
        while not stopping.wait(_RENEW_SECONDS / 2):
            for channel in down:
                channel.renew()
            down = [channel for channel in channels if not (channel.connected or channel in down)]

    thread = threading.Thread(target=renew, name="reconnecting", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()
        for channel in channels:
            channel.close()
