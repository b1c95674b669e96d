"""The IOC that serves the simulated ring."""

import asyncio
import logging
import time
from typing import Any

import numpy as np
from caproto import AccessRights, ChannelDouble
from caproto.asyncio.server import Context

from sim_ioc.model import Ring
from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.hosting.serving import serve

log = logging.getLogger(__name__)


class _Frames(ChannelDouble):  # type: ignore[misc]
    """The frame's counter, and then the BPMs."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        super().__init__(value=self._frame(), precision=6)

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ

    async def advance(self) -> None:
        self.ring.advance()
        await self.write(self._frame(), verify_value=False)

    def _frame(self) -> Floats:
        return np.concatenate([[self.ring.counter], self.ring.orbit])


class _Kicks(ChannelDouble):  # type: ignore[misc]
    """The correctors' setpoints. In lock step, each write makes the next frame."""

    def __init__(self, frames: _Frames, lock_step: bool) -> None:
        self._frames, self._lock_step = frames, lock_step
        super().__init__(value=frames.ring.setpoints, precision=6)

    async def write(self, value: Any, **_: Any) -> None:
        try:
            self._frames.ring.set_kicks(value)
        except InputError as error:
            log.warning("refused a write: %s", error)
            raise
        await super().write(self._frames.ring.setpoints, verify_value=False)
        if self._lock_step:
            await self._frames.advance()


async def run_rings(rings: dict[str, Ring], prefix: str, port: int, *, lock_step: bool) -> None:
    """Serve each plane's `Frame-Mon` and `Kick-SP` until a signal comes."""
    planes = {f"{prefix}{plane.upper()}:": _Frames(ring) for plane, ring in rings.items()}
    database = {}
    for name, frames in planes.items():
        database[f"{name}Frame-Mon"] = frames
        database[f"{name}Kick-SP"] = _Kicks(frames, lock_step)

    async def work() -> None:
        log.info("PVs: %s", " ".join(database))
        if not lock_step:
            await _keep_time(list(planes.values()))

    await serve(Context(database), port, work)


async def _keep_time(planes: list[_Frames]) -> None:
    period = 1 / planes[0].ring.settings.sample_hz
    due = time.monotonic()
    while True:
        due += period
        now = time.monotonic()
        if due < now:
            # Time slips after a stall. A burst to catch up would be a delay that the ring lacks.
            due = now + period
        await asyncio.sleep(due - now)
        for frames in planes:
            await frames.advance()
