"""The IOC: it carries operators' writes to each plane's runner, and its status back to them."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from caproto.asyncio.server import Context

from ioc.channels import make_channel
from ioc.config import Config, PlaneConfig
from ioc.link import PyepicsLink
from ioc.pvs import MESSAGE, PVS
from ioc.runner import Action, Runner
from ioc.status import State, Status
from ioc.supervisor import Supervisor, controller_with_bandwidth
from symfb.errors import InputError
from symfb.hosting.serving import serve

log = logging.getLogger(__name__)

_DISPLAY_SECONDS = 0.1
_WARM_UP_SECONDS = 2.0
_ECHO_POLL_SECONDS = 0.005


class Plane:
    def __init__(self, config: PlaneConfig, *, lock_step: bool) -> None:
        self._config = config
        supervisor = Supervisor(config.design, config.limits, lock_step=lock_step)
        self.runner = Runner(
            config.prefix, supervisor, PyepicsLink(config.frame_pv, config.kick_pv)
        )
        self.channels = {pv.name: make_channel(pv, config.design.response) for pv in PVS}
        self._retuning, self._steering = asyncio.Lock(), asyncio.Lock()
        self._state = State.OPEN
        writers: dict[str, Callable[[Any], Awaitable[object]]] = {
            "LoopState-Sel": self._select_state,
            "Kick-SP": self._set_kicks,
            "RefOrbit-SP": lambda orbit: self.ask(lambda s, _: s.set_reference(np.ravel(orbit))),
            "KickLimit-SP": lambda limit: self.ask(lambda s, _: s.set_kick_limit(limit)),
            "Bandwidth-SP": self._set_bandwidth,
            "Reset-Cmd": self._reset,
        }
        for pv in PVS:
            if pv.writable:
                self.channels[pv.name].handler = partial(self._write, pv.name, writers[pv.name])

    async def ask(self, action: Action = lambda supervisor, now: None) -> Status:
        """Have the loop's thread run an action, and show the status that results."""
        status = await asyncio.wrap_future(self.runner.request(action))
        # The state goes last, so a client that waits for it finds the rest up to date.
        for pv in reversed(PVS):
            if (value := pv.value(status)) is not None:
                await self.channels[pv.name].show(value, pv.severity(status))
        if status.state is not self._state:
            self._state = status.state
            level = logging.WARNING if status.state in (State.HELD, State.TRIPPED) else logging.INFO
            log.log(level, "%sLoopState-Sts %s %s", self._config.prefix, status.state, status.fault)
        return status

    async def warm_up(self) -> None:
        """Give the link a moment, so that a client may close the loop as soon as it connects."""
        deadline = time.monotonic() + _WARM_UP_SECONDS
        while reason := (await self.ask()).why_not_close:
            if time.monotonic() > deadline:
                config = self._config
                log.warning("%s cannot close yet: %s (%s)", config.prefix, reason, config.frame_pv)
                return
            await asyncio.sleep(_DISPLAY_SECONDS / 5)

    async def display(self) -> None:
        while True:
            await self.ask()
            await asyncio.sleep(_DISPLAY_SECONDS)

    async def _write(
        self, name: str, writer: Callable[[Any], Awaitable[object]], decode: Callable[[], Any]
    ) -> None:
        try:
            await writer(decode())
        except Exception as error:
            # Clients are told little or nothing of a refusal, so the reason gets its own PV.
            message = f"{name} refused: {error}"
            unexpected = not isinstance(error, InputError)
            log.warning("%s%s", self._config.prefix, message, exc_info=unexpected)
            await self.channels[MESSAGE].show(f"{time.strftime('%H:%M:%S')} {message}")
            raise

    async def _select_state(self, state: str) -> None:
        async with self._steering:
            if state == State.OPEN:
                await self.ask(lambda s, _: s.open())
            else:
                await self._let_kicks_settle()
                await self.ask(Supervisor.close)

    async def _set_kicks(self, values: Any) -> None:
        kicks = np.ravel(values)
        async with self._steering:
            await self.ask(lambda s, now: s.set_kicks(kicks, now))
            await self._let_kicks_settle()
            await self.ask(lambda s, _: s.check_taken(kicks))

    async def _let_kicks_settle(self) -> None:
        """This never waits while the loop runs, so it cannot delay an operator who opens it."""
        while (await self.ask()).kicks_settling:
            await asyncio.sleep(_ECHO_POLL_SECONDS)

    async def _set_bandwidth(self, hz: float) -> None:
        async with self._retuning:
            design, limits = self._config.design, self._config.limits
            controller = await asyncio.to_thread(controller_with_bandwidth, design, hz, limits)
            await self.ask(lambda s, _: s.swap(controller))

    async def _reset(self, value: float) -> None:
        if value not in (0, 1):
            raise InputError(f"it acts on 1, not {value:g}")
        if value:
            await self.ask(lambda s, _: s.reset())


async def run_ioc(config: Config, port: int) -> None:
    """Serve until a signal comes. The loops start open, and the correctors stay when they end."""
    planes = {
        plane.prefix: Plane(plane, lock_step=config.lock_step) for plane in config.planes.values()
    }
    database = {
        prefix + name: channel
        for prefix, plane in planes.items()
        for name, channel in plane.channels.items()
    }
    with ExitStack() as stack:
        for plane in planes.values():
            plane.runner.start()
            stack.callback(plane.runner.stop)
        await asyncio.gather(*(plane.warm_up() for plane in planes.values()))
        await serve(
            Context(database),
            port,
            lambda: asyncio.gather(*(plane.display() for plane in planes.values())),
        )
