"""The IOC that serves the simulated ring, and its clock for frames over Channel Access."""

import asyncio
import logging
import select
import selectors
import time
from collections.abc import Awaitable, Callable, Mapping

from sim_ioc.datagrams import Sender
from sim_ioc.pvs import Beam, ChannelPlane, DatagramPlane, Plane, Rf
from sim_ioc.ring import Ring
from sim_ioc.shortcuts import Context
from symfb.hosting.serving import serve

log = logging.getLogger(__name__)

_READBACK_SECONDS = 0.1
_SETPOINT_SECONDS = 0.05


async def serve_channels(
    rings: dict[str, Ring], prefix: str, port: int, *, lock_step: str | None
) -> None:
    """Serve frames and kicks over Channel Access, until a signal comes."""
    planes = {name: ChannelPlane(ring, lock_step) for name, ring in rings.items()}
    sample_hz = next(iter(rings.values())).settings.sample_hz

    async def advance() -> None:
        for plane in planes.values():
            await plane.advance()

    async def make_frames(_: list[Rf]) -> None:
        if not lock_step:
            await _keep_time(sample_hz, advance)

    await _serve(planes, prefix, port, make_frames)


async def serve_datagrams(sender: Sender, prefix: str, port: int) -> None:
    """Serve the PVs while the sender makes the frames, until a signal comes."""
    planes = {name: DatagramPlane(sender, name) for name in sender.rings}

    async def make_frames(rf: list[Rf]) -> None:
        parts: list[DatagramPlane | Rf] = [*planes.values(), *rf]
        with sender.running():
            await _repeat([part.show_setpoints for part in parts], _SETPOINT_SECONDS)

    with sender.connected():
        await _serve(planes, prefix, port, make_frames)


async def _serve(
    planes: Mapping[str, Plane],
    prefix: str,
    port: int,
    make_frames: Callable[[list[Rf]], Awaitable[None]],
) -> None:
    every_plane = list(planes.values())
    rf = [Rf(plane) for plane in every_plane if plane.ring.has_rf][:1]
    shared: list[Beam | Rf] = [Beam(every_plane), *rf]
    database = {prefix + name: one for part in shared for name, one in part.signals.items()}
    for axis, plane in planes.items():
        database |= {f"{prefix}{axis.upper()}:{name}": one for name, one in plane.signals.items()}
    parts: list[Plane | Beam | Rf] = [*every_plane, *shared]

    async def work() -> None:
        log.info("PVs: %s", " ".join(database))
        slow_signals = _repeat([part.show_slow_signals for part in parts], _READBACK_SECONDS)
        await asyncio.gather(slow_signals, make_frames(rf))

    await serve(Context, database, port, work)


async def _repeat(jobs: list[Callable[[], Awaitable[None]]], seconds: float) -> None:
    while True:
        for job in jobs:
            await job()
        await asyncio.sleep(seconds)


class _FineSelector(selectors.EpollSelector):
    """epoll rounds a timeout up to a whole millisecond, which is all of a fast ring's period."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is not None and timeout > 0:
            select.select([self.fileno()], [], [], timeout)
            timeout = 0
        return super().select(timeout)


def event_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_FineSelector())


async def _keep_time(sample_hz: float, advance: Callable[[], Awaitable[None]]) -> None:
    period = 1 / sample_hz
    due = time.monotonic()
    while True:
        due += period
        now = time.monotonic()
        if due < now:
            # Time slips after a stall. A burst to catch up would be a delay that the ring lacks.
            due = now + period
        await asyncio.sleep(due - now)
        await advance()
