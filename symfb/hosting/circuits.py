"""What a loop needs of caproto's server beyond its settings. It overrides private methods.

These are mixins, because this package may not import caproto.
"""

import asyncio
import logging
import struct
from typing import TYPE_CHECKING, Any

import numpy as np

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    _Caprotos = Any
else:
    _Caprotos = object

_HEADER = struct.Struct(">HHHHII")
_EVENT_ADD, _NORMAL = 1, 1
_DOUBLE_TYPES = frozenset((6, 13, 20, 27, 34))
_MOST_VALUES = 2000  # Longer messages have another header.


def improved(context_class: type) -> Any:
    """A subclass of caproto's asyncio server context."""
    circuit = type("Circuit", (_Circuit, context_class.CircuitClass), {})  # type: ignore[attr-defined]
    return type("Context", (_Context, context_class), {"CircuitClass": circuit})


class _Circuit(_Caprotos):  # type: ignore[misc]
    _sub_task: asyncio.Task[None] | None

    @property
    def keeps_up(self) -> bool:
        transport = self.client.writer.transport
        behind = transport.get_write_buffer_size() or self.subscription_queue.qsize()
        return bool(self.events_on.is_set()) and not (behind or transport.is_closing())

    async def get_from_sub_queue(self, timeout: float | None = None) -> Any:
        """caproto starts and cancels a task to find that the queue is empty."""
        queue = self.subscription_queue
        return None if timeout is not None and queue.empty() else await queue.get()

    async def _send_buffers(self, *buffers: bytes) -> None:
        """It writes before it waits, so that no direct post can overtake it."""
        self.client.writer.write(b"".join(buffers))
        await self.client.writer.drain()

    async def _cull_subscriptions(self, db_entry: Any, chosen: Any) -> Any:
        """caproto keeps a cancelled monitor's last updates for as long as its client stays."""
        removed = await super()._cull_subscriptions(db_entry, chosen)
        for _, subscription in removed:
            self.unexpired_updates.pop(subscription.subscriptionid, None)
        return removed

    async def _on_disconnect(self) -> None:
        """When a send fails, caproto has the sending task await itself, and keeps the circuit."""
        sender, self._sub_task = self._sub_task, None
        await super()._on_disconnect()
        if sender and sender is not asyncio.current_task():
            sender.cancel()


class _Context(_Caprotos):  # type: ignore[misc]
    async def _subscription_queue_send(
        self, spec: Any, subscription: Any, metadata: Any, values: Any, flags: int
    ) -> None:
        """Plain numbers go straight to the socket of a client that keeps up."""
        circuit = subscription.circuit
        if _is_plain(subscription, values) and circuit.keeps_up:
            payload = bytes(metadata) + values.astype(">f8").tobytes()
            identity = subscription.data_type, len(values), _NORMAL, subscription.subscriptionid
            circuit.client.writer.write(_HEADER.pack(_EVENT_ADD, len(payload), *identity) + payload)
            return
        try:
            await super()._subscription_queue_send(spec, subscription, metadata, values, flags)
        except Exception as error:
            # One monitor that cannot be served would end the whole server.
            name, address = subscription.channel.name, circuit.circuit.address
            if not circuit.client.writer.is_closing():
                log.warning("dropping %s:%d for its monitor of %s: %r", *address, name, error)
                circuit.client.writer.transport.abort()


def _is_plain(subscription: Any, values: Any) -> bool:
    return (
        subscription.data_type in _DOUBLE_TYPES
        and isinstance(values, np.ndarray)
        and 0 < len(values) <= _MOST_VALUES
        and subscription.data_count in (0, len(values))
        and not any(subscription.channel_filter)
    )
