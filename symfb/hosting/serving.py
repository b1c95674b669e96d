"""Running caproto's server as a loop needs it, and as EPICS base would answer.

This overrides private methods of caproto. The classes are mixins, because this package may not
import caproto.
"""

import asyncio
import gc
import ipaddress
import logging
import signal
import socket
import weakref
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from symfb.hosting.network import EVERY_INTERFACE, addresses_in, server_interfaces
from symfb.hosting.process import STOP_SIGNALS

log = logging.getLogger(__name__)

_MOST_QUEUED_UPDATES = 5000


async def serve(
    context_class: type, channels: dict[str, Any], port: int, work: Callable[[], Awaitable[object]]
) -> None:
    """Serve over Channel Access until a signal comes or `work` fails.

    Args:
        context_class: caproto's asyncio server context, or a subclass.
        channels: caproto's data for each PV, by name.
        port: The server's port.
        work: It is started once the server listens.
    """
    context = improved(context_class)(channels, server_interfaces())
    context.ca_server_port = port

    async def start(_: object) -> None:
        for listener in context.tcp_sockets.values():
            # Connections inherit this. Without it a small frame can wait 40 ms for an ACK.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        gc.freeze()  # A full collection of all that was imported would take several frames.
        log.info("serving on %s, port %d", ", ".join(context.interfaces), context.port)
        if context.port != port:
            log.warning("port %d is shared with another IOC, so searches may miss this one", port)
        await asyncio.gather(work(), _drop_stalled_clients(context))

    await until_stopped(context.run(startup_hook=start))


def improved(context_class: type) -> Any:
    """Return a subclass of caproto's asyncio server context that has our two mixins."""
    circuit = type("Circuit", (Circuit, context_class.CircuitClass), {})  # type: ignore[attr-defined]
    return type("Context", (Context, context_class), {"CircuitClass": circuit})


async def until_stopped(serving: Coroutine[Any, Any, None]) -> None:
    """Run a server until it ends, or a signal asks the process to stop."""
    server = asyncio.create_task(serving)

    def stop(*_: object) -> None:
        if not server.done():
            server.get_loop().call_soon_threadsafe(server.cancel)

    # Not the event loop's handlers: they end with it, and a second signal would cut the clean-up.
    for number in STOP_SIGNALS:
        signal.signal(number, stop)
    with suppress(asyncio.CancelledError):
        await server


async def _drop_stalled_clients(context: Any) -> None:
    """Disconnect clients that have stopped reading, because their queues have no bound."""
    while True:
        await asyncio.sleep(1)
        for circuit in list(context.circuits):
            if circuit.subscription_queue.qsize() > _MOST_QUEUED_UPDATES:
                log.warning("dropping %s:%d, which has stopped reading", *circuit.circuit.address)
                circuit.client.writer.transport.abort()


if TYPE_CHECKING:
    _CaprotoBase = Any
else:
    _CaprotoBase = object

# Channel Access's own numbers
_READ, _CLEAR, _READ_NOTIFY, _CREATE = 3, 12, 15, 18
_TYPES_WITH_VALUES = range(35)
_ELEMENT_BYTES = 40, 2, 4, 2, 1, 4, 8  # for each plain type
_NORMAL, _GET_FAILED = 1, 152
_VALUE_AND_LOG = 3  # a mask of events
_ALL = 2**31 - 1  # a count of elements


class Circuit(_CaprotoBase):  # type: ignore[misc]
    """The mixin for one client's connection."""

    _sub_task: asyncio.Task[None] | None

    @property
    def keeps_up(self) -> bool:
        """Whether the client takes updates, and has none waiting."""
        transport = self.client.writer.transport
        behind = transport.get_write_buffer_size() or self.subscription_queue.qsize()
        return bool(self.events_on.is_set()) and not (behind or transport.is_closing())

    async def subscription_queue_loop(self) -> None:
        """Send all waiting updates at once. For each one, caproto would list every monitor anew."""
        self.events_on.set()
        queue = self.subscription_queue
        monitors = self.circuit.event_add_commands
        try:
            while True:
                waiting = [await queue.get(), *(queue.get_nowait() for _ in range(queue.qsize()))]
                updates = (update for weak in waiting if (update := weak()) is not None)
                await self.send(*(one for one in updates if one.subscriptionid in monitors))
        except Exception:
            # The connection has failed, and the task that reads from it cleans up.
            self.client.writer.transport.abort()

    async def _send_buffers(self, *buffers: bytes) -> None:
        """Write before waiting, so that an update that bypasses the queue cannot overtake these."""
        self.client.writer.write(b"".join(buffers))
        await self.client.writer.drain()

    async def _cull_subscriptions(self, db_entry: Any, chosen: Any) -> Any:
        """caproto keeps a cancelled monitor's last updates for as long as its client stays."""
        removed = await super()._cull_subscriptions(db_entry, chosen)
        for _, subscription in removed:
            self.unexpired_updates.pop(subscription.subscriptionid, None)
        return removed

    async def _on_disconnect(self) -> None:
        """caproto awaits the task that it cancels, and so can leave its clean-up unfinished."""
        if self._sub_task:
            self._sub_task.cancel()
        self._sub_task = None
        await super()._on_disconnect()

    async def _process_command(self, command: Any) -> Any:
        kind = getattr(command, "ID", None)
        if kind in (_READ, _READ_NOTIFY) and command.data_type in _TYPES_WITH_VALUES:
            return [await self._answer_read(command)]
        if kind == _CLEAR:
            await self._end_monitors(command)
        answers = await super()._process_command(command)
        if kind == _CREATE and (made := answers[-1]).ID == _CREATE:
            part = self.circuit.channels[made.cid].channel_filter.arr
            if part and made.data_count > 1:
                count = len(_sliced(range(made.data_count), part))
                answers[-1] = type(made)(made.data_type, count, made.cid, made.sid)
        return answers

    async def _answer_read(self, command: Any) -> Any:
        """Answer a read. caproto would cut before it slices, and abort libca with a failure."""
        data_type = command.data_type
        count = command.data_count
        channel, entry = self._get_db_entry_from_command(command)
        try:
            everything = type(command)(data_type, _ALL, command.sid, command.ioid)
            with np.errstate(invalid="ignore", over="ignore"):  # NaN may be read as an integer.
                (answer,) = await super()._process_command(everything)
        except TypeError:  # The values cannot be had in this type, so they are None.
            metadata, _ = await entry.read(data_type)
            status = _GET_FAILED
            metadata = _blank(metadata)
            values = _zeros(data_type, count)
        else:
            if count in (0, answer.data_count):
                return answer
            status = _NORMAL
            metadata = answer.buffers[0]
            values = _padded(answer.data, count) if answer.data_count else _zeros(data_type, count)
        options = {"status": status, "metadata": metadata, "notify": command.ID == _READ_NOTIFY}
        return channel.read(values, command.ioid, data_type, count, **options)

    async def _end_monitors(self, command: Any) -> None:
        """caproto leaves a cleared channel's monitors running, and their next post fails."""
        channel, entry = self._get_db_entry_from_command(command)
        for _, subscription in await self._cull_subscriptions(
            entry, lambda monitor: monitor.channel is channel
        ):
            self.circuit.event_add_commands.pop(subscription.subscriptionid, None)

    async def _start_write_task(self, handle_write: Callable[[], Awaitable[None]]) -> None:
        async def write() -> None:
            try:
                await handle_write()
            except Exception as error:  # Its channel was cleared, or its client has left.
                self.log.debug("a write could not be answered: %r", error)

        await super()._start_write_task(write)


class Context(_CaprotoBase):  # type: ignore[misc]
    """The mixin for the server as a whole."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._ignored = addresses_in("EPICS_CAS_IGNORE_ADDR_LIST")
        self._hearing_broadcasts: dict[str, Any] = {}

    async def _create_broadcaster_transport(self, interface: str) -> None:
        """Also listen at the interface's broadcast address, which its own socket cannot hear."""
        if interface not in self._hearing_broadcasts:
            await super()._create_broadcaster_transport(interface)
        for address in _broadcast_addresses(interface) - self._hearing_broadcasts.keys():
            await super()._create_broadcaster_transport(address)
            # Replies leave by each socket that caproto knows.
            self._hearing_broadcasts[address] = self.udp_socks.pop(address)

    async def _broadcaster_queue_iteration(self, addr: tuple[str, int], commands: Any) -> None:
        if addr[0] not in self._ignored:
            await super()._broadcaster_queue_iteration(addr, commands)

    async def _subscription_queue_iteration(
        self, sub_specs: Any, metadata: Any, values: Any, flags: int, sub: Any
    ) -> None:
        """A monitor's first update comes with its `sub`, and is sent whatever its mask."""
        if sub is None:
            sub_specs = [spec for spec in sub_specs if spec.mask & (flags or _VALUE_AND_LOG)]
        with np.errstate(invalid="ignore", over="ignore"):
            await super()._subscription_queue_iteration(sub_specs, metadata, values, flags, sub)

    async def _subscription_queue_send(
        self, spec: Any, subscription: Any, metadata: Any, values: Any, flags: int
    ) -> None:
        """Drop a client whose monitor cannot be served. In caproto that ends the whole server."""
        circuit = subscription.circuit
        try:
            await self._send_update(spec, subscription, metadata, values, flags)
        except Exception as error:
            if not circuit.client.writer.is_closing():
                client = circuit.circuit.address
                name = subscription.channel.name
                log.warning("dropping %s:%d for its monitor of %s: %r", *client, name, error)
                circuit.client.writer.transport.abort()

    async def _send_update(
        self, spec: Any, subscription: Any, metadata: Any, values: Any, flags: int
    ) -> None:
        """Send one update as EPICS base would: padded to the monitor's count, or as a failure."""
        count = subscription.data_count
        part = subscription.channel_filter.arr
        if subscription.circuit.events_on.is_set():
            if values is None:
                _post_failure(subscription, _blank(metadata))
                return
            if subscription.data_type in _TYPES_WITH_VALUES:
                chosen = _sliced(values, part) if part else values
                if count > len(chosen):
                    values = _padded(chosen, count)
                    spec = spec._replace(channel_filter=spec.channel_filter._replace(arr=None))
        await super()._subscription_queue_send(spec, subscription, metadata, values, flags)


def _post_failure(subscription: Any, metadata: bytes) -> None:
    circuit = subscription.circuit
    number = subscription.subscriptionid
    data_type = subscription.data_type
    count = subscription.data_count
    zeros = _zeros(data_type, count)
    update = subscription.channel.subscribe(zeros, number, data_type, count, _GET_FAILED, metadata)
    kept = deque[Any](maxlen=subscription.db_entry.max_subscription_backlog)
    circuit.unexpired_updates.setdefault(number, kept).append(update)
    circuit.subscription_queue.put_nowait(weakref.ref(update))


def _blank(metadata: Any) -> bytes:
    return bytes(len(bytes(metadata)))


def _zeros(data_type: int, count: int) -> bytes:
    return bytes(_ELEMENT_BYTES[data_type % len(_ELEMENT_BYTES)] * count)


def _sliced(values: Any, part: Any) -> Any:
    """Apply an array filter, whose last index is included."""
    return values[part.s : None if part.e in (None, -1) else part.e + 1 : part.i]


def _padded(values: Any, count: int) -> Any:
    """Return exactly `count` values, with zeros after the last real one."""
    values = np.asarray(values)[:count]
    return np.concatenate([values, np.zeros(count - len(values), values.dtype)])


def _broadcast_addresses(interface: str) -> set[str]:
    if interface == EVERY_INTERFACE:
        return set()
    import psutil

    networks = (
        ipaddress.ip_network(f"{one.address}/{one.netmask}", strict=False)
        for addresses in psutil.net_if_addrs().values()
        for one in addresses
        if one.family == socket.AF_INET and one.netmask
    )
    address = ipaddress.ip_address(interface)
    return {
        str(net.broadcast_address) for net in networks if address in net and net.num_addresses > 2
    }
