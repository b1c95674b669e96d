"""Monitors of the ring's PVs, through pyepics. Nothing here waits for the ring."""

import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import c_long, c_ulong, c_void_p, py_object, string_at
from typing import Any

import numpy as np
from epics import ca, dbr

from ioc.link.wiring import INVALID
from symfb.arrays import Floats
from symfb.errors import InputError

# At exit pyepics would wait half a minute to say goodbye to a ring that has frozen.
ca.AUTO_CLEANUP = False

_RENEW_SECONDS = 2.0
_EVENTS = c_long(dbr.DBE_VALUE | dbr.DBE_ALARM)
_TIME_HEADER = struct.Struct("=2xh12x")  # status, severity, time stamp and padding

Listener = Callable[[Floats | None, bool], None]
"""Takes the values, or None for a lost connection, and whether they are valid."""


class Channel:
    """libca borrows its reference to this, so keep it until it is closed."""

    def __init__(self, name: str, listener: Listener) -> None:
        self.name, self.listener = name, listener
        self._lock = threading.Lock()
        self._capacity = 0  # while it is connected and writable
        self.connected = False
        self._open()

    def put(self, values: Floats) -> None:
        """The write leaves with the next `flush`."""
        if not self._lock.acquire(blocking=False):
            raise InputError(f"{self.name} is not connected")
        try:
            self.check_writable(len(values))
            # Not `ca.put`: it copies value by value, sleeps in a poll, and may wait to connect.
            data = c_void_p(values.ctypes.data)
            status = ca.libca.ca_array_put(dbr.DOUBLE, c_ulong(len(values)), self._id, data)
        finally:
            self._lock.release()
        if status != dbr.ECA_NORMAL:
            raise InputError(f"cannot write {self.name}: {ca.message(status)}")

    def check_writable(self, count: int) -> None:
        if not self.connected:
            raise InputError(f"{self.name} is not connected")
        if self._capacity < count:
            raise InputError(f"{self.name} holds {self._capacity} values, not {count}")

    def renew(self) -> None:
        """libca searches ever less often for a lost PV, and at once for a new one."""
        if not self.connected:
            with self._lock:
                self.close()
                self._open()

    def close(self) -> None:
        ca.clear_channel(self._id)
        self._on_connection(conn=False)

    def _open(self) -> None:
        self._id = ca.create_channel(self.name, callback=self._on_connection)
        # With its type given, a subscription need not wait for the connection, and outlives it.
        # Not `ca.create_subscription`: its callback takes longer than all the rest of a frame.
        status = ca.libca.ca_create_subscription(
            c_long(dbr.TIME_DOUBLE), c_ulong(0), self._id, _EVENTS, _ON_EVENT, py_object(self), None
        )
        ca.PySEVCHK("create_subscription", status)
        flush()  # If the channel has connected meanwhile, nothing else sends the request.

    def _on_connection(self, conn: bool, chid: int = 0, **_: object) -> None:
        if conn:
            self._capacity = ca.libca.ca_element_count(dbr.chid_t(chid))
        was, self.connected = self.connected, conn
        if was and not conn:
            self.listener(None, False)


def _on_event(event: Any) -> None:
    if event.status == dbr.ECA_NORMAL and event.type == dbr.TIME_DOUBLE:
        raw = string_at(event.raw_dbr, _TIME_HEADER.size + 8 * event.count)
        (severity,) = _TIME_HEADER.unpack_from(raw)
        event.usr.listener(
            np.frombuffer(raw, np.float64, -1, _TIME_HEADER.size), severity != INVALID
        )


_ON_EVENT = dbr.make_callback(_on_event, dbr.event_handler_args)


def attach_thread() -> None:
    ca.use_initial_context()


def flush() -> None:
    ca.libca.ca_flush_io()


@contextmanager
def kept_connected(channels: list[Channel]) -> Iterator[None]:
    """Look again for the channels that are down, until the block ends. Then close them all."""
    stopping = threading.Event()

    def renew() -> None:
        attach_thread()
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
