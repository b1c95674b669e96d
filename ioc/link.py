"""One plane's link to the ring, through pyepics. Nothing here waits for the ring."""

from collections.abc import Callable
from ctypes import c_ulong
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from epics import ca, dbr

from symfb.arrays import Floats
from symfb.errors import InputError

# At exit pyepics would wait half a minute to say goodbye to a ring that has frozen.
ca.AUTO_CLEANUP = False

_INVALID = 3  # EPICS's highest alarm severity


@dataclass(frozen=True, eq=False)
class Update:
    """News from one of the ring's PVs. No `values` means that it has disconnected."""

    source: Literal["frames", "kicks"]
    pv: str
    values: Floats | None
    valid: bool = True


class Link(Protocol):
    def attach_thread(self) -> None:
        """Call this once in the thread that will send."""

    def start(self, deliver: Callable[[Update], None]) -> None:
        """`deliver` is called from other threads, and must return at once."""

    def send(self, kicks: Floats) -> None:
        """Raises `InputError` if the kicks cannot be sent whole."""

    def stop(self) -> None: ...


class PyepicsLink:
    def __init__(self, frame_pv: str, kick_pv: str) -> None:
        self._names: dict[Literal["frames", "kicks"], str] = {"frames": frame_pv, "kicks": kick_pv}
        self._channels: dict[str, Any] = {}
        self._subscriptions: list[object] = []  # libca keeps only borrowed references to these.

    def attach_thread(self) -> None:
        ca.use_initial_context()

    def start(self, deliver: Callable[[Update], None]) -> None:
        for source, name in self._names.items():
            self._subscribe(source, name, deliver)

    def send(self, kicks: Floats) -> None:
        channel, name = self._channels["kicks"], self._names["kicks"]
        if not ca.isConnected(channel):
            raise InputError(f"{name} is not connected")
        if (room := ca.element_count(channel)) < len(kicks):
            raise InputError(f"{name} holds {room} values, not {len(kicks)}")
        # Not `ca.put`: it copies value by value, then sleeps in a poll, and may wait to connect.
        values = np.ascontiguousarray(kicks, np.float64)
        status = ca.libca.ca_array_put(dbr.DOUBLE, c_ulong(len(values)), channel, values.ctypes)
        if status != dbr.ECA_NORMAL:
            raise InputError(f"cannot write {name}: {ca.message(status)}")
        ca.flush_io()

    def stop(self) -> None:
        for channel in self._channels.values():
            ca.clear_channel(channel)

    def _subscribe(
        self, source: Literal["frames", "kicks"], name: str, deliver: Callable[[Update], None]
    ) -> None:
        def on_connection(conn: bool, **_: object) -> None:
            if not conn:
                deliver(Update(source, name, None))

        def on_value(value: Any, severity: int = 0, **_: object) -> None:
            if value is not None:
                values = np.array(value, np.float64, ndmin=1)
                deliver(Update(source, name, values, severity != _INVALID))

        channel = self._channels[source] = ca.create_channel(name, callback=on_connection)
        # With its type given, a subscription need not wait for the connection, and outlives it.
        self._subscriptions.append(
            ca.create_subscription(channel, ftype=dbr.DOUBLE, use_time=True, callback=on_value)
        )
