"""The IOC from its start to its end."""

import asyncio
from contextlib import AsyncExitStack

from caproto.asyncio.server import Context

from ioc.config import Config
from ioc.link.channel import kept_connected
from ioc.link.plane import PyepicsLink, beam_channel
from ioc.server.database import Database
from ioc.server.plane import Plane
from ioc.storage.folder import claimed
from symfb.hosting.serving import serve


async def run_ioc(config: Config, port: int, *, fresh: bool = False) -> None:
    """Serve until a signal comes. The loops start open, and the correctors stay when they end."""
    async with AsyncExitStack() as stack:
        stack.enter_context(claimed(config.state))
        planes, links, channels = [], [], dict[str, object]()
        for name, own in config.planes.items():
            database = Database(own)
            links.append(
                PyepicsLink(own.wiring, own.design.loop.sample_hz, read_only=config.read_only)
            )
            planes.append(Plane(config, name, links[-1], database.show, fresh=fresh))
            database.connect(planes[-1])
            channels |= {own.prefix + pv: channel for pv, channel in database.channels.items()}
        for plane in planes:
            plane.runner.start()
        monitored = [channel for link in links for channel in link.channels]
        if config.current_pv:
            receivers = [plane.runner.deliver for plane in planes]
            monitored.append(beam_channel(config.current_pv, receivers))
        stack.enter_context(kept_connected(monitored))
        for plane in planes:
            stack.callback(plane.runner.stop)
        stack.push_async_callback(lambda: asyncio.gather(*(plane.stop() for plane in planes)))
        await asyncio.gather(*(plane.warm_up() for plane in planes))
        await serve(
            Context, channels, port, lambda: asyncio.gather(*(plane.work() for plane in planes))
        )
