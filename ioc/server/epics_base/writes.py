"""Clients' writes, from EPICS base's threads to the handlers, and their outcomes back.

Access security's trap tells who writes, and over Channel Access also what was sent. Base then puts
the value into the record and processes it, all under the record's lock. There we take the value out
again, so no client ever reads one that was not checked.

The record never stays busy, because `Open` must overtake a `Closed` that is still waiting. A client
that waits for completion waits for a ticket instead, as it would for a record down a forward link.
"""

import asyncio
import threading
from collections.abc import Iterable
from contextlib import suppress
from ctypes import Array, addressof, c_char, c_void_p, create_string_buffer, string_at
from dataclasses import dataclass
from typing import Any

import numpy as np

from ioc.server.channels import Write
from ioc.server.epics_base import library
from ioc.server.epics_base.channel import BaseChannel, offset_of
from ioc.server.epics_base.library import com, core, locked
from ioc.server.records import Values
from ioc.server.write_log import log_write
from symfb.hosting.environment import addresses_in

Ticket = Array[c_char]
"""A blank record that is in no database."""

_PLAIN_TYPES = "S40", "i2", "f4", "u2", "u1", "i4", "f8"  # by Channel Access's numbers
_ACKNOWLEDGEMENTS = 35, 36
_TICKET_BYTES = 4096
_NOT_CONVERTED = "EPICS base could not convert it"
_IGNORED = "its host is in the server's IGNORE_ADDR_LIST"
_NOT_PROCESSED = "no write access, or it did not process the record"


@dataclass
class _Trapped:
    name: str
    address: int
    write: Write
    thread: int
    taken: bool = False


class Writes:
    """Make it in the event loop, and keep it for as long as the process lives."""

    def __init__(self, channels: Iterable[BaseChannel]) -> None:
        self.accepting = True
        self._ignored_hosts = addresses_in("EPICS_PVAS_IGNORE_ADDR_LIST")
        self._loop = asyncio.get_running_loop()
        self._channels = {channel.address: channel for channel in channels}
        self._by_id: dict[int, _Trapped] = {}
        self._by_thread: dict[int, _Trapped] = {}
        self._tickets: list[Ticket] = []
        self._trap, self._process = library.Trap(self._on_trap), library.Process(self._on_process)
        for channel in self._channels.values():
            channel.divert(self._process)
        com.asTrapWriteRegisterListener(self._trap)

    def _on_trap(self, pointer: Any, after: int) -> None:
        message = pointer.contents
        if not after and message.dbrType not in _ACKNOWLEDGEMENTS:
            target = message.serverSpecific.contents
            user, host, name = (
                (text or b"").decode(errors="replace")
                for text in (message.userid, message.hostid, target.name)
            )
            write = Write(user, host, _sent(message))
            new = _Trapped(name, target.addr.precord, write, threading.get_ident())
            self._by_id[id(new)] = self._by_thread[new.thread] = new
            message.userPvt = id(new)
        elif after and (trapped := self._by_id.pop(message.userPvt, None)) and not trapped.taken:
            self._by_thread.pop(trapped.thread, None)
            if self.accepting:
                asyncio.run_coroutine_threadsafe(self._never_arrived(trapped), self._loop)

    def _on_process(self, address: int) -> int:
        channel, trapped = self._channels[address], self._by_thread.get(threading.get_ident())
        if trapped and trapped.address == address:
            del self._by_thread[trapped.thread]
            trapped.taken, write, waiting = True, trapped.write, _waiting_at(address)
            if write.values is None and waiting and waiting.status != library.NOTIFY_OK:
                write = write._replace(objection=_NOT_CONVERTED)
            elif write.values is None:
                write = write._replace(values=channel.written())
                # pvxs applies its list only to broadcast searches, so an ignored host can connect.
                if write.host in self._ignored_hosts:
                    write = write._replace(objection=_IGNORED)
            if self.accepting:
                handling = self._handle(channel, write, self._hold(address) if waiting else None)
                asyncio.run_coroutine_threadsafe(handling, self._loop)
            else:
                record = channel.record
                log_write(record.name, write, channel.values, record.pv.states, "the IOC is ending")
                if waiting:
                    waiting.status = library.NOTIFY_ERROR
        channel.process()
        return 0

    def _hold(self, address: int) -> Ticket:
        try:
            ticket = self._tickets.pop()
        except IndexError:
            ticket = create_string_buffer(_TICKET_BYTES)
        core.dbNotifyAdd(address, ticket)
        return ticket

    async def _handle(self, channel: BaseChannel, write: Write, ticket: Ticket | None) -> None:
        status = library.NOTIFY_ERROR
        with suppress(Exception, asyncio.CancelledError):  # The handler has logged it.
            await channel.handler(write)
            status = library.NOTIFY_OK
        if ticket is not None:
            with locked(channel.address):  # A client that leaves needs this lock to stop waiting.
                if waiting := _waiting_at(addressof(ticket)):
                    waiting.status = status
                    core.dbNotifyCompletion(ticket)
            self._tickets.append(ticket)

    async def _never_arrived(self, trapped: _Trapped) -> None:
        """Channel Access traps only writes that it allows, and pvAccess traps them all."""
        channel, write = self._channels.get(trapped.address), trapped.write
        if channel and write.values is not None:
            await self._handle(channel, write._replace(objection=_NOT_CONVERTED), None)
        elif channel and trapped.name.removesuffix(".VAL") == channel.record.name:
            log_write(trapped.name, write, channel.values, channel.record.pv.states, _NOT_PROCESSED)
            await channel.post_again()
        else:
            log_write(trapped.name, write, None, refusal=_NOT_PROCESSED)
            if channel:
                await channel.post_again()


def _sent(message: Any) -> Values | None:
    if not message.data or message.dbrType not in range(len(_PLAIN_TYPES)):
        return None
    dtype, count = np.dtype(_PLAIN_TYPES[message.dbrType]), message.no_elements
    if dtype.kind == "S" and count == 1:  # A lone string is sent without its padding.
        return np.array([string_at(message.data)], dtype)
    return np.frombuffer(string_at(message.data, count * dtype.itemsize), dtype)


def _waiting_at(record: int) -> library.Notify | None:
    address = c_void_p.from_address(record + offset_of("PPN")).value
    return library.Notify.from_address(address) if address else None
