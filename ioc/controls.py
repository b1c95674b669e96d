"""What operators' writes do, where that takes several steps. A refusal is an `InputError`."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from ioc.devices import SIDES, Mask, Side
from ioc.operation.retuning import Recipe, enable_list
from ioc.plane import OF_THE_RECIPE, Plane
from ioc.supervisor import Supervisor
from symfb.arrays import Floats
from symfb.errors import InputError

_MOVE_SECONDS = 0.5
_CHANGE_SECONDS = 15.0
_POLL_SECONDS = 0.02


class Controls:
    """Stopping never waits, and overtakes a start that is still waiting."""

    def __init__(self, plane: Plane) -> None:
        self.plane: Plane = plane
        self._moves = 0
        self._starting_to_measure = asyncio.Lock()

    async def switch(self, side: Side, index: int, enabled: bool) -> None:
        plane = self.plane
        this_one = np.arange(len(getattr(plane.retuner.wanted, side))) == index
        if enabled:
            await self._vouch_for(side, this_one)
        else:  # It stays out, whatever the site says later.
            plane.follower.masked -= {index} if side == "bpms" else set()
            await plane.ask(lambda s, now: s.outages.accept(side, this_one))
        await plane.retuner.change(side, lambda wanted: np.where(this_one, int(enabled), wanted))

    async def set_devices(self, side: Side, flags: Floats) -> None:
        retuner = self.plane.retuner
        before = getattr(retuner.wanted, side)
        await self._vouch_for(side, np.greater(enable_list(flags, len(before)), before))
        await retuner.change(side, flags)

    async def enable_stage(self, stage: str, enabled: bool) -> None:
        await self.saving(self.plane.ask(lambda s, now: s.enable_stage(stage, enabled, now)))

    async def undo(self) -> None:
        retuner = self.plane.retuner
        if retuner.previous and not retuner.changing:
            earlier = Recipe.of(retuner.previous.design)
            for side in SIDES:
                await self._vouch_for(
                    side, np.greater(getattr(earlier, side), getattr(retuner.wanted, side))
                )
        await retuner.undo()

    async def _vouch_for(self, side: Side, devices: Mask) -> None:
        await self.plane.ask(lambda s, now: s.enable(side, devices, now))
        self.plane.follower.forget_requests()

    async def open(self) -> None:
        await self.stop(Supervisor.open)

    async def close(self) -> None:
        stops = self.plane.stops
        if await self._get_ready_to_close():
            self._check_not_stopped(stops)
            await self.plane.ask(Supervisor.close)

    async def open_both(self) -> None:
        await asyncio.gather(*(Controls(plane).open() for plane in self.plane.together))

    async def close_both(self) -> None:
        """Both or neither: if one fails at the last moment, the other is opened again."""
        stops = {Controls(plane): plane.stops for plane in self.plane.together}
        ready, closed = list[Controls](), list[Controls]()
        try:
            for one in stops:
                if await one._get_ready_to_close():
                    ready.append(one)
            for one in ready:
                if obstacle := (status := await one.plane.ask()).obstacle:
                    raise InputError(status.words(obstacle))
            for one in ready:
                one._check_not_stopped(stops[one])
                await one.plane.ask(Supervisor.close)
                closed.append(one)
        except InputError as error:
            await asyncio.gather(*(other.open() for other in closed))
            raise InputError(f"{one.plane.prefix} {error}") from error

    async def _get_ready_to_close(self) -> bool:
        """False if it is running already."""
        plane = self.plane
        if (await plane.ask()).state.running:
            return False
        plane.events.clear_message()
        await self._wait_for_devices("closing")
        await plane.settled(_MOVE_SECONDS)
        await plane.check_delay()
        return True

    async def reset(self) -> None:
        self.plane.events.clear_message()
        await self.plane.ask(Supervisor.reset)

    async def reset_both(self) -> None:
        await asyncio.gather(*(Controls(plane).reset() for plane in self.plane.together))

    async def draft(self, field: str, value: float) -> None:
        self.plane.draft.put(field, value, self.plane.status, self.plane.retuner.wanted)

    async def drop_draft(self) -> None:
        self.plane.draft.values.clear()

    async def apply_draft(self) -> None:
        """What is refused is dropped, and what comes after it stays typed."""
        if not (values := self.plane.draft.values):
            raise InputError("nothing is typed: type a value, and press Enter")
        while values:
            field, value = values.popitem()
            await (self.plane.retuner.change if field in OF_THE_RECIPE else self.set)(field, value)

    async def _wait_for_devices(self, doing: str) -> None:
        """Nothing starts to steer with a device that already shows as disabled."""
        plane, stops = self.plane, self.plane.stops
        if (await plane.ask()).state.running or not plane.retuner.changing_devices:
            return
        plane.warn(f"{doing} waits for the change of devices; writing Open calls it off")
        deadline, before = time.monotonic() + _CHANGE_SECONDS, plane.retuner.in_force
        while plane.retuner.changing_devices:
            if time.monotonic() > deadline:
                raise InputError("the change of devices is still pending: see Change-Sts")
            await asyncio.sleep(_POLL_SECONDS)
            self._check_not_stopped(stops)
        if plane.retuner.in_force is before:
            raise InputError("the change of devices was taken back")
        plane.warn(f"the change of devices is in force, and {doing} goes ahead")

    async def preview(self) -> None:
        await self._wait_for_devices("the preview")
        await self.plane.answered()
        await self.plane.ask(Supervisor.preview)

    async def step(self) -> None:
        await self._wait_for_devices("the step")
        await self.move(Supervisor.apply_preview)

    async def stop(self, action: Callable[[Supervisor, float], None]) -> None:
        self.plane.stops += 1
        await self.plane.ask(action)

    def _check_not_stopped(self, stops: int) -> None:
        if stops != self.plane.stops:
            raise InputError("a later write has stopped it")

    async def move(self, action: Callable[[Supervisor, float], None]) -> None:
        await self.plane.ask(action)
        self._moves = mine = self._moves + 1
        status = await self.plane.settled()
        failure = status.words(status.move_failure)
        if failure := "a later write has replaced it" if mine != self._moves else failure:
            raise InputError(f"{failure}; it may have gone part of the way: see Kick-Mon")

    async def measure(self) -> None:
        plane, stops = self.plane, self.plane.stops
        await self._wait_for_devices("measuring")
        async with self._starting_to_measure:
            kicks = (await plane.ask(Supervisor.check_measure)).kicks
            await plane.store_measurement()
            await plane.archive.before_measuring(kicks, plane.status.design)
            try:
                self._check_not_stopped(stops)
                await plane.ask(Supervisor.measure)
            except InputError:
                await plane.archive.no_longer_measuring()
                raise

    async def set(self, field: str, value: Any) -> None:
        await self.plane.ask(lambda s, now: s.set(field, value, now))
        await self.plane.save()

    async def take_reference(self) -> None:
        await self.plane.answered()
        await self.plane.ask(Supervisor.take_reference)

    async def saving(self, change: Awaitable[object]) -> None:
        await change
        await self.plane.save()

    async def select_method(self, method: str) -> None:
        self.plane.retuner.method = method
        await self.plane.save()

    async def select_matrix(self, *, measured: bool) -> None:
        archive = self.plane.archive
        if measured and archive.measured is None:
            raise InputError("no response has been measured: write 1 to Measure-Cmd first")
        archive.tune_measured = measured
