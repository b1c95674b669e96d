"""EPICS base inside this process, from its database to its end."""

import ctypes
import gc
import logging
import os
import tempfile
from collections import defaultdict
from collections.abc import Awaitable, Callable
from pathlib import Path

import psutil
import pvxslibs.path
from epicscorelibs.ioc import pdbbase
from setuptools_dso.runtime import find_dso
from softioc import imports, softioc

from ioc.server.channels import Channel
from ioc.server.epics_base import access
from ioc.server.epics_base.channel import BaseChannel, definition
from ioc.server.epics_base.library import CA_FILE, COM_FILE, com, core
from ioc.server.epics_base.writes import Writes
from ioc.server.records import Record
from symfb.errors import InputError, RunError
from symfb.hosting.environment import confine_pvaccess, server_interfaces
from symfb.hosting.serving import until_stopped

log = logging.getLogger(__name__)

_LONGEST_NAME, _LONGEST_STATS_NAME = 60, 31

_kept: list[object] = []  # Base's threads call into these until the process ends.


class BaseServer:
    """A process has one at most. Make it before the link, so that both use the same libca."""

    def __init__(self, access_file: Path | None, stats_name: str) -> None:
        os.environ["PYEPICS_LIBCA"] = CA_FILE
        self._rules = access.rules(access_file, COM_FILE)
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
        writes = Writes(self._channels)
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
        """No client is answered yet."""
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
            database, rules = Path(folder, "records.db"), Path(folder, "rules.acf")
            database.write_text("".join(definition(one.record) for one in self._channels))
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
