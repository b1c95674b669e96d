"""One plane's channels: what they show, and where their writes go."""

import asyncio
import logging
import math
from collections.abc import Awaitable
from functools import partial

import numpy as np

from ioc.config import PlaneConfig
from ioc.pvs import PVS, SIDES, SWITCH_STATES, Pv, Severity, Side, View
from ioc.server.channels import Channel, Server, Write
from ioc.server.controls import Controls
from ioc.server.plane import Plane
from ioc.server.records import records_of
from ioc.server.write_log import log_write
from symfb.cli.output import one_line
from symfb.errors import InputError, RunError

log = logging.getLogger(__name__)

# States go last, so a client that waits for one finds the rest up to date.
_IN_ORDER = sorted(PVS.values(), key=lambda pv: pv.name.endswith("-Sts"))


class Database:
    def __init__(self, config: PlaneConfig, server: Server) -> None:
        self._correctors = config.design.actuators.correctors
        self._channels = {name: server.add(record) for name, record in records_of(config).items()}
        self._switches = dict.fromkeys(SIDES, np.array(-1))
        self._showing = asyncio.Lock()
        self._failing: set[str] = set()

    def connect(self, plane: Plane) -> None:
        controls = Controls(plane)
        for channel in self._channels.values():
            channel.handler = partial(_write, controls, channel)

    async def show(self, view: View) -> None:
        async with self._showing:
            for side in SIDES:
                await self._guarded(side.switch(0), self._show_switches(side, view), view)
            for pv in _IN_ORDER:
                await self._guarded(pv.name, self._show_pv(pv, view), view)

    async def _guarded(self, name: str, showing: Awaitable[None], view: View) -> None:
        """A PV that cannot be shown turns INVALID, for a display must never end the loop."""
        try:
            await showing
        except Exception as error:
            if name not in self._failing:
                self._failing.add(name)
                log.exception("%s cannot be shown", self._channels[name].record.name)
                view.events.warn(f"{name} cannot be shown: {error!r}")
                await self._channels[name].invalidate()
        else:
            self._failing.discard(name)

    async def _show_pv(self, pv: Pv, view: View) -> None:
        if (value := pv.value(view)) is not None:
            if pv.kind.startswith("corrector"):
                value = np.asarray(value)[: self._correctors]  # without the RF
            stamp = view.status.orbit_stamp if pv.has_the_bpms_time else math.nan
            await self._channels[pv.name].show(value, pv.severity(view), stamp)

    async def _show_switches(self, side: Side, view: View) -> None:
        """A faulty device is MAJOR while it is enabled, and MINOR once it is not."""
        enabled = np.array(getattr(view.retuner.wanted, side.field))
        faulty = side.faulty(view)
        shown, self._switches[side] = self._switches[side], enabled + 2 * faulty
        for index in np.flatnonzero(shown != self._switches[side]).tolist():
            severity = (Severity.MAJOR if enabled[index] else Severity.MINOR).when(faulty[index])
            await self._channels[side.switch(index)].show(
                SWITCH_STATES[int(enabled[index])], severity
            )


async def _write(controls: Controls, channel: Channel, write: Write) -> None:
    plane, record, pv = controls.plane, channel.record, channel.record.pv
    logged = partial(log_write, record.name, write, channel.values, pv.states)
    plane.events.clear_message(refused := f"{pv.name} refused: ")
    try:
        value = None if write.values is None else record.decode(write.values)
        if write.objection or not pv.write:
            raise InputError(write.objection or "it is read-only")
        await pv.write(controls, value)
    except asyncio.CancelledError:
        logged("the IOC ended before it was done")
        raise
    except Exception as error:
        if not isinstance(error, InputError | RunError):
            log.exception("a write to %s failed", record.name)
        logged(str(error) or type(error).__name__)
        # Clients are told little or nothing of a refusal, so the reason gets its own PV.
        plane.warn(one_line(f"{refused}{error}"))
        await channel.post_again()
        await plane.show()
        raise
    logged()
    await plane.show()
