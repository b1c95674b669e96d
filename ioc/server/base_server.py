"""The records, served by EPICS base over Channel Access and pvAccess. It needs `softioc`."""

import asyncio
import ctypes
import gc
import logging
import os
import tempfile
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from ctypes import (
    Array,
    addressof,
    byref,
    c_char,
    c_long,
    c_uint16,
    c_uint32,
    c_void_p,
    create_string_buffer,
    string_at,
)
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pvxslibs.path
from epicscorelibs.ioc import pdbbase
from setuptools_dso.runtime import find_dso
from softioc import imports, softioc
from softioc.imports import get_field_offsets

from ioc.server import access
from ioc.server import base_library as library
from ioc.server.access import WRITABLE
from ioc.server.base_library import (
    CA_FILE,
    VALUE_EVENT,
    Address,
    RecordSupport,
    com,
    core,
    locked,
)
from ioc.server.channels import Channel, Write, log_write
from ioc.server.records import DTYPES, Record, Values
from symfb.errors import InputError, RunError
from symfb.hosting.network import addresses_in, confine_pvaccess, server_interfaces
from symfb.hosting.serving import until_stopped

log = logging.getLogger(__name__)

_LONGEST_NAME = 60
_LONGEST_STATS_NAME = 31

_OWN_TIME = -2  # As TSE, it leaves the time stamp to us.
_FREE_TEXT = "DESC", "EGU"  # A database file cannot hold text that looks like a macro.
_PLAIN_TYPES = "S40", "i2", "f4", "u2", "u1", "i4", "f8"  # by Channel Access's numbers
_ACKNOWLEDGEMENTS = 35, 36  # the types of a write that acknowledges an alarm
_TICKET_BYTES = 4096
_NOT_CONVERTED = "EPICS base could not convert it"
_IGNORED = "its host is in the server's IGNORE_ADDR_LIST"
_NOT_PROCESSED = "no write access, or it did not process the record"

_kept: list[object] = []  # Base's threads call into these until the process ends.


class BaseServer:
    """The `Server` on EPICS base. A process has one at most.

    Make it before the link, so that both use the same libca.

    Args:
        access_file: The site's access security file, or None to let anyone write.
        stats_name: The prefix of iocStats's records.
    """

    def __init__(self, access_file: Path | None, stats_name: str) -> None:
        os.environ["PYEPICS_LIBCA"] = CA_FILE
        self._rules = access.read_rules(access_file)
        self._who = f"as {access_file} allows" if access_file else "for anyone to write"
        self._stats_name = _short_enough(stats_name, _LONGEST_STATS_NAME)
        self._channels: list[BaseChannel] = []

    def add(self, record: Record) -> Channel:
        _short_enough(record.name, _LONGEST_NAME)
        self._channels.append(BaseChannel(record))
        return self._channels[-1]

    async def serve(self, port: int, work: Callable[[], Awaitable[object]]) -> None:
        await until_stopped(self._run(port, work))

    async def _run(self, port: int, work: Callable[[], Awaitable[object]]) -> None:
        server_interfaces()  # It names the cause, where EPICS base would only abort.
        confine_pvaccess()
        self._build()
        for channel in self._channels:
            channel.attach()
            await channel.post()
        writes = WriteInterceptor(self._channels)
        _kept.append(writes)
        try:
            gc.freeze()  # A full collection of all that was imported would take several frames.
            if core.iocRun():
                raise RunError("EPICS base did not start to serve: see its messages above")
            log.info("serving on %s, %s", _where_it_listens(), self._who)
            await work()
        finally:
            writes.accepting = False  # Base serves until the process ends, but the loops stop now.

    def _build(self) -> None:
        """Load the records and the access rules. No client is answered yet."""
        # pvAccess knows a client only by its address. So must Channel Access, for one rule on both.
        ctypes.c_int.in_dll(com, "asCheckClientIP").value = 1
        # Base would lock all of Python's memory, wherever it is allowed to.
        ctypes.c_int.in_dll(core, "dbThreadRealtimeLock").value = 0
        if self._rules.anyone_reads:
            softioc.dbLoadDatabase("pvxsIoc.dbd", pvxslibs.path.dbd_path)
            ctypes.CDLL(find_dso("pvxslibs.lib.pvxsIoc"), ctypes.RTLD_GLOBAL)
            imports.registerRecordDeviceDriver(pdbbase)
        else:
            log.warning(
                "pvAccess is off: it would let anyone read, and the access file does not. "
                "A plain RULE(1, READ) turns it on"
            )
        softioc.devIocStats(self._stats_name)
        with tempfile.TemporaryDirectory(prefix="symfb-") as folder:
            database = Path(folder, "records.db")
            rules = Path(folder, "rules.acf")
            database.write_text("".join(_definition(one.record) for one in self._channels))
            rules.write_text(self._rules.text, encoding="utf-8")
            softioc.dbLoadDatabase(database.name, folder)
            core.asSetFilename(bytes(rules))
            if core.iocBuild() or not ctypes.c_int.in_dll(com, "asActive").value:
                raise InputError("EPICS base could not start with access security: see above")


def _where_it_listens() -> str:
    """Describe the listening sockets. Either server takes another port if its own is in use."""
    channel_access_port = ctypes.c_ushort.in_dll(core, "ca_server_port").value
    hosts_by_port = defaultdict[int, list[str]](list)
    for socket in psutil.Process().net_connections("tcp"):
        if socket.status == psutil.CONN_LISTEN:
            hosts_by_port[socket.laddr.port].append(socket.laddr.ip)
    places = {port: f"{', '.join(hosts)}, port {port}" for port, hosts in hosts_by_port.items()}
    channel_access = places.pop(channel_access_port, "no address")
    return ", and over pvAccess on ".join([channel_access, *places.values()])


def _short_enough(name: str, most: int) -> str:
    if len(name) > most:
        raise InputError(f"prefix: EPICS base needs it {len(name) - most} shorter, for {name}")
    return name


@cache
def _offset_of(field: str) -> int:
    """Return the offset in bytes of a field that every record has."""
    return int(get_field_offsets("ai")[field][0])


def _definition(record: Record) -> str:
    """Return a record as a database file has it. A value of NaN is no alarm in itself."""
    fields = record.own_fields | {"TSE": _OWN_TIME, "UDFS": "NO_ALARM"}
    if record.pv.writable:
        fields["ASG"] = WRITABLE
    names = [name for name in fields if name not in _FREE_TEXT]
    body = "".join(f'    field({name}, "{fields[name]}")\n' for name in names)
    if record.element == "CHAR":
        body += '    info(Q:form, "String")\n'
    return f'record({record.type}, "{record.name}") {{\n{body}}}\n'


class BaseChannel(Channel):
    """One of base's records, whose memory starts at `address` once it is attached."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.address = 0
        self._field = Address()
        self._posted = self.values, self.severity, self.cause, self.stamp

    def attach(self) -> None:
        """Find the record in the loaded database, before any client is served."""
        for name in self.record.own_fields.keys() & _FREE_TEXT:
            field = Address()
            core.dbNameToAddr(f"{self.record.name}.{name}".encode(), field)
            core.dbPut(field, field.dbr_field_type, self.record.fields[name].encode(), 1)
        core.dbNameToAddr(self.record.name.encode(), self._field)
        self.address = self._field.precord
        self._support_field = c_void_p.from_address(self.address + _offset_of("RSET"))
        self._support = RecordSupport.from_address(self._support_field.value or 0)
        self._severity = c_uint16.from_address(self.address + _offset_of("NSEV"))
        self._cause = c_uint16.from_address(self.address + _offset_of("NSTA"))
        self._stamp = (c_uint32 * 2).from_address(self.address + _offset_of("TIME"))

    def divert(self, process: Callable[[int], int]) -> None:
        """Have that C function called when a client's write processes the record."""
        self._diverted = RecordSupport.from_buffer_copy(self._support)
        self._diverted.process = process
        self._support_field.value = addressof(self._diverted)

    async def post(self) -> None:
        self._posted = self.values, self.severity, self.cause, self.stamp
        if self.address:
            with locked(self.address):
                self.process()

    async def post_again(self) -> None:
        with locked(self.address):
            self.restore_value()
            core.db_post_events(self.address, self._field.pfield, VALUE_EVENT)

    # The caller of each method below holds the record's lock.

    def process(self) -> None:
        """Process the record, which applies its deadbands and posts what has changed."""
        self.restore_value()
        _, severity, cause, stamp = self._posted
        self._severity.value = severity
        self._cause.value = cause
        self._stamp[:] = list(stamp)
        self._support.process(self.address)

    def restore_value(self) -> None:
        """Put our latest value in the record, over any that a client has written."""
        values = self._posted[0]
        core.dbPut(self._field, self._field.dbr_field_type, values.ctypes.data, len(values))

    def written(self) -> Values:
        """Return what a client has just written to the record."""
        values = np.zeros(self.record.count, DTYPES[self.record.element])
        count = c_long(len(values))
        kind = self._field.dbr_field_type
        core.dbGet(self._field, kind, values.ctypes.data, None, byref(count), None)
        return values[: count.value]


Ticket = Array[c_char]
"""A blank record in no database, to which a client's wait for its write is handed over.

The real record is then free for the next write, so `Open` never waits behind `Closed`.
"""


@dataclass
class _TrappedWrite:
    """A write that access security has announced, and whether it has processed its record."""

    name: str
    address: int
    write: Write
    thread: int
    processed: bool = False


class WriteInterceptor:
    """Takes clients' writes from base's threads to the channels' handlers, in the event loop.

    Access security traps each write, before and after it, and tells who has sent it. In between,
    base processes the record in the same thread. That is diverted to `_on_process`, which hands
    the write over and restores the record's value. Keep this object until the process ends.
    """

    def __init__(self, channels: Iterable[BaseChannel]) -> None:
        self.accepting = True
        self._ignored_hosts = addresses_in("EPICS_PVAS_IGNORE_ADDR_LIST")
        self._loop = asyncio.get_running_loop()
        self._channels = {channel.address: channel for channel in channels}
        self._by_id: dict[int, _TrappedWrite] = {}
        self._by_thread: dict[int, _TrappedWrite] = {}
        self._tickets: list[Ticket] = []
        self._trap = library.Trap(self._on_trap)
        self._process = library.Process(self._on_process)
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
            new = _TrappedWrite(name, target.addr.precord, write, threading.get_ident())
            self._by_id[id(new)] = self._by_thread[new.thread] = new
            message.userPvt = id(new)
        elif (
            after and (trapped := self._by_id.pop(message.userPvt, None)) and not trapped.processed
        ):
            self._by_thread.pop(trapped.thread, None)
            if self.accepting:
                asyncio.run_coroutine_threadsafe(self._handle_unprocessed(trapped), self._loop)

    def _on_process(self, address: int) -> int:
        channel = self._channels[address]
        trapped = self._by_thread.get(threading.get_ident())
        if trapped and trapped.address == address:
            del self._by_thread[trapped.thread]
            trapped.processed = True
            write = trapped.write
            waiting = _waiting_client(address)
            if write.values is None and waiting and waiting.status != library.NOTIFY_OK:
                write = write._replace(objection=_NOT_CONVERTED)
            elif write.values is None:
                write = write._replace(values=channel.written())
                # pvxs applies its list only to broadcast searches, so an ignored host can connect.
                if write.host in self._ignored_hosts:
                    write = write._replace(objection=_IGNORED)
            if self.accepting:
                handling = self._handle(
                    channel, write, self._take_over_wait(address) if waiting else None
                )
                asyncio.run_coroutine_threadsafe(handling, self._loop)
            else:
                record = channel.record
                log_write(record.name, write, channel.values, record.pv.states, "the IOC is ending")
                if waiting:
                    waiting.status = library.NOTIFY_ERROR
        channel.process()
        return 0

    def _take_over_wait(self, address: int) -> Ticket:
        """Move the client that waits on this record to a ticket, and return the ticket."""
        try:
            ticket = self._tickets.pop()
        except IndexError:
            ticket = create_string_buffer(_TICKET_BYTES)
        core.dbNotifyAdd(address, ticket)
        return ticket

    async def _handle(self, channel: BaseChannel, write: Write, ticket: Ticket | None) -> None:
        """Carry out a write, and then answer the client that waits for it, if one does."""
        status = library.NOTIFY_ERROR
        with suppress(Exception, asyncio.CancelledError):  # The handler has logged it.
            await channel.handler(write)
            status = library.NOTIFY_OK
        if ticket is not None:
            with locked(channel.address):  # A client that leaves needs this lock to stop waiting.
                if waiting := _waiting_client(addressof(ticket)):
                    waiting.status = status
                    core.dbNotifyCompletion(ticket)
            self._tickets.append(ticket)

    async def _handle_unprocessed(self, trapped: _TrappedWrite) -> None:
        """Log a write that never processed its record, and post the value again.

        Channel Access traps only the writes that it allows, and pvAccess traps them all.
        """
        channel = self._channels.get(trapped.address)
        write = trapped.write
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
    """Return a trapped write's values, if the trap has them: only Channel Access's does."""
    if not message.data or message.dbrType not in range(len(_PLAIN_TYPES)):
        return None
    dtype = np.dtype(_PLAIN_TYPES[message.dbrType])
    count = message.no_elements
    if dtype.kind == "S" and count == 1:  # A lone string is sent without its padding.
        return np.array([string_at(message.data)], dtype)
    return np.frombuffer(string_at(message.data, count * dtype.itemsize), dtype)


def _waiting_client(record: int) -> library.Notify | None:
    """Return the client that waits for a write to this record to complete, if one does."""
    address = c_void_p.from_address(record + _offset_of("PPN")).value
    return library.Notify.from_address(address) if address else None
