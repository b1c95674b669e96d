"""The IOC from its start to its end, and the traffic between its planes and their channels."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack
from functools import partial

import numpy as np

from ioc.config import Config, PlaneConfig
from ioc.controls import Controls
from ioc.libca import load_libca
from ioc.plane import Plane
from ioc.pvs import PVS, SIDES, SWITCH_STATES, Pv, Severity, Side
from ioc.realtime.links.link import Links
from ioc.server.channels import Channel, Server, Write, log_write
from ioc.server.exclusive import claimed_prefixes, refuse_if_served
from ioc.server.records import records_of
from ioc.storage.folder import claimed
from symfb.cli.output import one_line
from symfb.errors import InputError, RunError

log = logging.getLogger(__name__)

# States go last, so that a client which waits for one finds the other PVs up to date.
_IN_ORDER = sorted(PVS.values(), key=lambda pv: pv.name.endswith("-Sts"))


async def run_ioc(config: Config, port: int, *, fresh: bool = False) -> None:
    """Serve until a signal comes. The loops start open, and the correctors stay when they end.

    Args:
        config: The IOC's configuration.
        port: The Channel Access server's port.
        fresh: Whether to set the saved settings aside.
    """
    server = chosen_server(config)
    load_libca()
    prefixes = [plane.prefix for plane in config.planes.values()]
    async with AsyncExitStack() as stack:
        stack.enter_context(claimed(config.state))
        stack.enter_context(claimed_prefixes(prefixes, port))
        links = Links({name: one.wiring for name, one in config.planes.items()}, config.real_time)
        planes = []
        for name, plane_config in config.planes.items():
            database = Database(plane_config, server)
            plane = Plane(config, name, links.planes[name], database.show, fresh=fresh)
            database.connect(plane)
            planes.append(plane)
        for plane in planes:
            plane.together = planes
            plane.runner.start()
        stack.enter_context(links.running())
        for plane in planes:
            stack.callback(plane.runner.stop)
        stack.push_async_callback(lambda: asyncio.gather(*(plane.stop() for plane in planes)))
        search = asyncio.to_thread(refuse_if_served, [f"{one}LoopState-Sel" for one in prefixes])
        await asyncio.gather(search, *(plane.warm_up() for plane in planes))
        await server.serve(port, lambda: asyncio.gather(*(plane.work() for plane in planes)))


def chosen_server(config: Config) -> Server:
    """Return the server that the configuration asks for. Only its libraries are imported."""
    if config.server == "caproto":
        from ioc.server.caproto_server import CaprotoServer

        return CaprotoServer()
    try:
        from ioc.server.base_server import BaseServer
    except (ImportError, OSError) as error:
        problem = f'server = "softioc" needs its extra ({error})'
        raise InputError(f"{problem}: pip install softioc~=4.7.2") from error
    first = next(iter(config.planes.values()))
    return BaseServer(config.access_file, f"{first.prefix}IOC")


class Database:
    """One plane's channels: what they show, and where their writes go."""

    def __init__(self, config: PlaneConfig, server: Server) -> None:
        self._correctors = config.design.actuators.correctors
        self._channels = {name: server.add(record) for name, record in records_of(config).items()}
        self._switch_states = dict.fromkeys(SIDES, np.array(-1))
        self._updates: list[tuple[str, Callable[[Plane], Iterable[Channel]]]] = [
            *((side.switch(0), partial(self._update_switches, side)) for side in SIDES),
            *((pv.name, partial(self._update, pv)) for pv in _IN_ORDER),
        ]
        self._failing: set[str] = set()
        self._showing = asyncio.Lock()

    def connect(self, plane: Plane) -> None:
        """Send clients' writes to this plane."""
        controls = Controls(plane)
        for channel in self._channels.values():
            channel.handler = partial(_write, controls, channel)

    async def show(self, plane: Plane) -> None:
        """Read every PV's value from the plane in one go, and then post those that have changed."""
        async with self._showing:
            changed: list[Channel] = []
            failing: set[str] = set()
            for name, update in self._updates:
                try:
                    changed += update(plane)
                except Exception as error:  # A display must never end the loop.
                    failing.add(name)
                    if name not in self._failing:
                        log.exception("%s%s cannot be shown", plane.prefix, name)
                        plane.events.warn(f"{name} cannot be shown: {error!r}")
                        self._channels[name].invalidate()
                        changed.append(self._channels[name])
            self._failing = failing
            for channel in changed:
                await channel.post()

    def _update(self, pv: Pv, plane: Plane) -> tuple[Channel, ...]:
        value = pv.value(plane)
        if value is None:
            return ()
        if pv.kind.startswith("corrector"):
            value = np.asarray(value)[: self._correctors]  # without the RF
        stamp = plane.status.orbit_stamp if pv.has_the_bpms_time else math.nan
        channel = self._channels[pv.name]
        severity = pv.severity(plane)
        if plane.top_up.under_way and severity is not Severity.INVALID:  # It raises no alarm.
            severity = min(severity, channel.severity)
        return (channel,) if channel.update(value, severity, stamp) else ()

    def _update_switches(self, side: Side, plane: Plane) -> Iterator[Channel]:
        """A ring has hundreds of switches, so only those whose device has changed are visited."""
        before = self._switch_states[side]
        self._switch_states[side] = np.array(-1)  # After a failure, all are visited.
        enabled = np.array(getattr(plane.retuner.wanted, side.field))
        faulty = side.faulty(plane)
        if plane.top_up.under_way:
            faulty = faulty & (before >= 2)
        states = enabled + 2 * faulty
        for index in np.flatnonzero(states != before).tolist():
            severity = Severity.MAJOR if enabled[index] else Severity.MINOR
            channel = self._channels[side.switch(index)]
            if channel.update(SWITCH_STATES[int(enabled[index])], severity.when(faulty[index])):
                yield channel
        self._switch_states[side] = states


async def _write(controls: Controls, channel: Channel, write: Write) -> None:
    """Carry out a client's write, log it, and show its effect. A refusal is raised again."""
    plane = controls.plane
    record = channel.record
    log_outcome = partial(log_write, record.name, write, channel.values, record.pv.states)
    refused = f"{record.pv.name} refused: "
    plane.events.clear_message(refused)
    try:
        value = None if write.values is None else record.decode(write.values)
        if write.objection or not record.pv.write:
            raise InputError(write.objection or "it is read-only")
        await record.pv.write(controls, value)
    except asyncio.CancelledError:
        log_outcome("the IOC ended before it was done")
        raise
    except Exception as error:
        if not isinstance(error, InputError | RunError):
            log.exception("a write to %s failed", record.name)
        log_outcome(str(error) or type(error).__name__)
        # Clients are told little or nothing of a refusal, so the reason goes to Message-Mon.
        plane.warn(one_line(f"{refused}{error}"))
        await channel.post_again()
        await plane.show()
        raise
    log_outcome()
    await plane.show()
