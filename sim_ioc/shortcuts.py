"""Frames and kicks, past caproto's queues and tasks, which take a third of a millisecond for each.

Whatever is unusual, or would overtake something that is queued, goes caproto's way.
"""

import struct
from typing import Any

import numpy as np
from caproto import ChannelType, SubscriptionType
from caproto.asyncio import server

from symfb.arrays import Floats
from symfb.errors import InputError

_HEADER = struct.Struct(">HHHHII")
_NO_ALARM_AT = struct.Struct(">4xII4x")
_POST = 1
_WRITE = 4
_NORMAL = 1
_MOST_VALUES = 2000  # Longer messages have another header.
_READ_BYTES = 2**16


def post_directly(context: Any, specs: set[Any], values: Floats, stamp: tuple[int, int]) -> bool:
    """To all of a channel's monitors, or to none."""
    monitors = [monitor for spec in specs for monitor in context.subscriptions[spec]]
    if context.subscription_queue.qsize() or not all(_is_plain(m, len(values)) for m in monitors):
        return False
    data = values.astype(">f8").tobytes()
    for monitor in monitors:
        payload = data
        if monitor.data_type == ChannelType.TIME_DOUBLE:
            payload = _NO_ALARM_AT.pack(*stamp) + data
        header = _POST, len(payload), monitor.data_type, len(values), _NORMAL
        monitor.circuit.client.writer.write(_HEADER.pack(*header, monitor.subscriptionid) + payload)
    return True


def _is_plain(monitor: Any, count: int) -> bool:
    return bool(
        monitor.data_type in (ChannelType.TIME_DOUBLE, ChannelType.DOUBLE)
        and monitor.data_count in (0, count)
        and monitor.mask & SubscriptionType.DBE_VALUE
        and count <= _MOST_VALUES
        and not any(monitor.channel_filter)
        and monitor.circuit.keeps_up
    )


class _Client:
    """A connection whose plain writes are taken as they are read, and never reach caproto."""

    def __init__(self, client: Any, circuit: "_Circuit") -> None:
        self._client = client
        self._circuit = circuit
        self.writer, self.close, self.getsockname = client.writer, client.close, client.getsockname

    async def recv(self, _: int) -> bytes:
        while data := await self._client.recv(_READ_BYTES):
            if rest := await self._circuit.take_writes(data):
                return rest
        return b""


class _Circuit(server.VirtualCircuit):  # type: ignore[misc]
    def __init__(self, circuit: Any, client: Any, context: Any) -> None:
        super().__init__(circuit, _Client(client, self), context)

    async def take_writes(self, data: bytes) -> bytes:
        """Returns what is left from the first message on that is not a plain write."""
        at = 0
        idle = self.write_event.is_set() and self.command_queue.empty()
        while idle and not self.circuit._data and len(data) - at >= _HEADER.size:
            command, size, kind, count, sid, _ = _HEADER.unpack_from(data, at)
            start = at + _HEADER.size
            channel = self.circuit.channels_sid.get(sid)
            whole = channel and 0 < size == 8 * count <= len(data) - start
            if (command, kind) != (_WRITE, ChannelType.DOUBLE) or not whole:
                break
            signal = self.context[channel.name]
            if not signal.act:
                break
            try:
                await signal.act(np.frombuffer(data, ">f8", count, start))
            except InputError:
                break  # Nothing has changed, and caproto tells the client of the refusal.
            at = start + size
        return data[at:]


class Context(server.Context):  # type: ignore[misc]
    CircuitClass = _Circuit
