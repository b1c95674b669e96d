"""What operators' writes do, where that takes several steps. A refusal is an `InputError`."""

import asyncio
import time
from collections.abc import Awaitable
from functools import partial
from typing import Any

import numpy as np

from ioc.devices import SIDES, Mask, Side, naming_in
from ioc.operation.effects import of_undoing
from ioc.plane import Plane
from ioc.storage.loop_state import write_mode
from ioc.storage.settings import OF_THE_DESIGN, enable_list
from ioc.supervisor import State, Supervisor
from ioc.supervisor.runner import Action
from ioc.supervisor.undo import SETTLING_RESPONSES
from symfb.arrays import Floats
from symfb.errors import InputError, about

_MOVE_SECONDS = 0.5
_CHANGE_SECONDS = 15.0
_POLL_SECONDS = 0.02
_HOLD_SECONDS = 10.0  # for which a write waits while the loop is held
_MOST_SETTLING_SECONDS = 5.0
_RAMPED = ("reference", "follow_golden", "kick_limit")


class Controls:
    """The writes to one plane. A stop never waits, and calls off a start that is still waiting."""

    def __init__(self, plane: Plane) -> None:
        self.plane = plane
        self._moves = 0
        self._starting_to_measure = asyncio.Lock()

    # Opening and closing

    async def open(self) -> None:
        self.plane.resumer.release()
        await self.stop(Supervisor.open)
        await self.plane.watch_resuming()

    async def close(self) -> None:
        stops = self.plane.stops
        if await self._prepare_to_close():
            self._check_not_stopped(stops)
            await self.plane.ask(Supervisor.close)
            await self._note_closed()

    async def reset(self) -> None:
        self.plane.events.clear_message()
        if not self.plane.status.state.running:
            self.plane.resumer.release()
        await self.plane.ask(Supervisor.reset)
        await self.plane.watch_resuming()

    async def stop(self, action: Action) -> None:
        """Run an action that stops something, and call off every start that is waiting."""
        self.plane.stops += 1
        await self.plane.ask(action)

    async def open_both(self) -> None:
        await asyncio.gather(*(Controls(plane).open() for plane in self.plane.together))

    async def reset_both(self) -> None:
        await asyncio.gather(*(Controls(plane).reset() for plane in self.plane.together))

    async def close_both(self) -> None:
        """Close both loops or neither: if one fails at the last moment, the other opens again."""
        stops = {Controls(plane): plane.stops for plane in self.plane.together}
        ready: list[Controls] = []
        closed: list[Controls] = []
        try:
            for controls in stops:
                if await controls._prepare_to_close():
                    ready.append(controls)
            for controls in ready:
                status = await controls.plane.ask()
                if status.obstacle:
                    raise InputError(status.words(status.obstacle))
            for controls in ready:
                controls._check_not_stopped(stops[controls])
                await controls.plane.ask(Supervisor.close)
                closed.append(controls)
        except InputError as error:
            await asyncio.gather(*(other.open() for other in closed))
            raise InputError(f"{controls.plane.prefix} {error}") from error
        await asyncio.gather(*(controls._note_closed() for controls in closed))

    async def _note_closed(self) -> None:
        self.plane.resumer.release()  # The count of its own closings starts again.
        await self.plane.save()
        await self.plane.watch_resuming()

    # Settings

    async def set(self, field: str, value: Any) -> None:
        """Change one field of the supervisor's `Settings`."""
        carry_out = self.steering if field in _RAMPED else self.saving
        await carry_out(self.plane.ask(lambda s, now: s.set(field, value, now)))

    async def change(self, field: str, value: Any) -> None:
        """Change one field of `DesignSettings`, and wait until the new design is in force."""
        async with self.plane.retuner.until_in_force():
            await self.plane.retuner.change(field, value)

    async def steering(self, change: Awaitable[object]) -> None:
        """Make and save a change, and wait until a running loop has taken the beam there."""
        await change
        status = self.plane.status
        await self.plane.save()
        if not status.ramping:
            return
        steered = time.monotonic()
        while (status := await self.plane.ask()).ramping:
            if status.state is State.CLOSED:
                steered = time.monotonic()
            elif time.monotonic() - steered > _HOLD_SECONDS:
                raise InputError("the loop is held: the setting stays, and the beam will follow")
            await asyncio.sleep(_POLL_SECONDS)
        if not status.state.running:
            raise InputError("the loop stopped before the beam was there; the setting stays")
        loop = status.design.loop
        settling = SETTLING_RESPONSES * loop.response_seconds + 1 / loop.sample_hz
        await asyncio.sleep(min(settling, _MOST_SETTLING_SECONDS))

    async def saving(self, change: Awaitable[object]) -> None:
        """Make a change, and then save the settings."""
        await change
        await self.plane.save()

    async def draft(self, field: str, value: float) -> None:
        self.plane.draft.put(field, value, self.plane.status, self.plane.retuner.wanted)

    async def drop_draft(self) -> None:
        self.plane.draft.values.clear()

    async def apply_draft(self) -> None:
        """Apply each typed value. One that is refused is dropped, and those after it stay typed."""
        values = self.plane.draft.values
        if not values:
            raise InputError("nothing is typed: type a value, and press Enter")
        while values:
            field, value = values.popitem()
            change = self.change if field in OF_THE_DESIGN else self.set
            await change(field, value)

    async def take_reference(self) -> None:
        await self.plane.wait_for_orbit()
        await self.steering(self.plane.ask(Supervisor.take_reference))

    async def take_missing_references(self) -> None:
        await self.plane.wait_for_orbit()
        await self.saving(self.plane.ask(Supervisor.take_missing_references))

    # Devices and designs

    async def switch(self, side: Side, index: int, enabled: bool) -> None:
        """Enable or disable one BPM or corrector."""
        plane = self.plane
        device = np.arange(len(getattr(plane.retuner.wanted, side))) == index
        if enabled:
            await self._clear_faults(side, device)
        else:
            if side == "bpms":  # It stays out, whatever the site's mask says later.
                plane.follower.masked.discard(index)
            await plane.ask(lambda s, now: s.outages.accept(side, device))
        await self.change(side, lambda wanted: np.where(device, int(enabled), wanted))

    async def set_devices(self, side: Side, flags: Floats) -> None:
        """Enable just those BPMs or correctors whose flag is 1."""
        before = getattr(self.plane.retuner.wanted, side)
        await self._clear_faults(side, np.greater(enable_list(flags, len(before)), before))
        await self.change(side, flags)

    async def enable_recovered(self) -> None:
        """Enable each device that is out for a fault, and that works again."""
        plane = self.plane
        working: dict[Side, Mask] = {}
        status = await plane.ask(
            lambda s, now: working.update({side: s.switching.working(side, now) for side in SIDES})
        )
        working["bpms"][list(status.settings.unreferenced)] = False
        still_out, back = [], {}
        for side in SIDES:
            is_disabled = np.logical_not(getattr(plane.retuner.wanted, side))
            out = (plane.failed.mask(side) & is_disabled) | status.taken_out[side]
            if (out & working[side]).any():
                back[side] = out & working[side]
            if (out & ~working[side]).any():
                still_out.append(naming_in(status.design, side, out & ~working[side]))
        words = still_out and f"still faulty: {' and '.join(still_out)}"
        if not back:
            raise InputError(words or "no device is out for a fault")
        async with plane.retuner.until_in_force():
            for side, devices in back.items():
                await self._clear_faults(side, devices)
                await plane.retuner.change(side, partial(np.maximum, devices.astype(int)))
        if words:
            plane.warn(f"some devices stay disabled, and are {words}")

    async def select_mode(self, name: str) -> None:
        """Put a lattice mode in force in both planes, or in neither."""
        planes = [plane for plane in self.plane.together if plane.modes.name != name]
        if any(plane.modes.is_changing for plane in self.plane.together):
            raise InputError("the mode is being changed")
        for plane in planes:
            plane.modes.is_changing = True
        try:
            ready = []
            for plane in planes:
                with about(plane.prefix.rstrip(":")):
                    ready.append(await plane.prepare_mode(name))
            for plane in planes:
                await plane.ask(Supervisor.check_mode_change)
            await asyncio.to_thread(write_mode, self.plane.modes.folder, name)
            for plane, mode in zip(planes, ready, strict=True):
                await plane.enter_mode(name, *mode)
                await plane.show()
        finally:
            for plane in planes:
                plane.modes.is_changing = False

    async def pick_mode(self, name: str) -> None:
        self.plane.modes.picked = name

    async def enable_stage(self, stage: str, enabled: bool) -> None:
        await self.saving(
            self.plane.ask(lambda s, now: s.switching.enable_stage(stage, enabled, now))
        )

    async def undo(self) -> None:
        """Go back to the design before an operator's last change, and so to its devices."""
        retuner = self.plane.retuner
        earlier = retuner.settings_to_restore()
        for side in SIDES:
            returning = np.greater(getattr(earlier, side), getattr(retuner.wanted, side))
            await self._clear_faults(side, returning)
        await retuner.undo()

    async def select_method(self, method: str) -> None:
        self.plane.retuner.method = method
        await self.plane.save()

    async def select_matrix(self, *, measured: bool) -> None:
        if measured and self.plane.measured.best is None:
            raise InputError("no response has been measured: write 1 to Measure-Cmd first")
        self.plane.measured.is_chosen = measured

    # Moves with the loop open

    async def preview(self) -> None:
        await self._wait_for_devices("the preview")
        await self.plane.wait_for_orbit()
        await self.plane.ask(Supervisor.preview)

    async def step(self) -> None:
        await self._wait_for_devices("the step")
        await self.move(Supervisor.apply_preview)

    async def move(self, action: Action) -> None:
        """Start a move of the correctors, and return once the ring has confirmed its end."""
        earlier_failure = (await self.plane.ask()).move_failure
        self._take_over()
        await self.plane.ask(action)
        self._moves += 1
        this_move = self._moves
        status = await self.plane.wait_for_kicks()
        failure = status.words(status.move_failure) * (status.move_failure is not earlier_failure)
        if this_move != self._moves:
            failure = "a later write has replaced it"
        if failure:
            raise InputError(f"{failure}; it may have gone part of the way: see Kick-Mon")

    async def go_back(self) -> None:
        """Undo the last move."""
        plane = self.plane
        status = await plane.ask()
        undone = f"Undone: {of_undoing(status, time.monotonic())}"
        if status.state.running:
            await self.steering(plane.ask(Supervisor.go_back))
        else:
            try:
                await self.move(Supervisor.go_back)
            finally:
                await plane.save()
        plane.events.note(undone)

    async def measure(self) -> None:
        """Start a measurement. With the loop open, the kicks in place go to disk first."""
        plane = self.plane
        stops = plane.stops
        if not (await plane.ask()).state.running:
            self._take_over()
        await self._wait_for_devices("measuring")
        async with self._starting_to_measure:
            status = await plane.ask(Supervisor.check_measure)
            await plane.store_measurement()
            plan = await plane.plan_measurement()
            if not status.state.running:
                await plane.measured.note_kicks(plane.status.kicks, plane.status.design)
            try:
                self._check_not_stopped(stops)
                await plane.ask(lambda s, now: s.measure(plan, now))
            except InputError:
                await plane.measured.forget_kicks()
                raise

    async def feed_forward(self, kicks: Floats) -> None:
        await self.plane.ask(lambda s, now: s.set_feed_forward(kicks, now))

    async def _prepare_to_close(self) -> bool:
        """Wait for pending changes and moves. Return False if the loop is running already."""
        plane = self.plane
        if (await plane.ask()).state.running:
            return False
        plane.events.clear_message()
        await self._wait_for_devices("closing")
        await plane.wait_for_kicks(_MOVE_SECONDS)
        await plane.check_delay()
        return True

    async def _wait_for_devices(self, doing: str) -> None:
        """Wait for a pending change, so that nothing steers with a device shown as disabled."""
        plane = self.plane
        stops = plane.stops
        if (await plane.ask()).state.running or not plane.retuner.changing_devices:
            return
        plane.warn(f"{doing} waits for the change of devices; writing Open calls it off")
        deadline = time.monotonic() + _CHANGE_SECONDS
        before = plane.retuner.in_force
        while plane.retuner.changing_devices:
            if time.monotonic() > deadline:
                raise InputError("the change of devices is still pending: see Change-Sts")
            await asyncio.sleep(_POLL_SECONDS)
            self._check_not_stopped(stops)
        if plane.retuner.in_force is before:
            raise InputError("the change of devices was taken back")
        plane.warn(f"the change of devices is in force, and {doing} goes ahead")

    async def _clear_faults(self, side: Side, devices: Mask) -> None:
        """An operator who enables a device vouches for it, so the supervisor forgets its fault."""
        await self.plane.ask(lambda s, now: s.switching.enable(side, devices, now))
        self.plane.follower.forget_requests()

    def _take_over(self) -> None:
        """An operator moves the correctors by hand."""
        self._check_not_stopped(self.plane.stops)
        self.plane.resumer.stand_down("an operator has moved the correctors")

    def _check_not_stopped(self, stops_at_the_start: int) -> None:
        if self.plane.modes.is_changing:
            raise InputError("the mode is being changed")
        if stops_at_the_start != self.plane.stops:
            raise InputError("a later write has stopped it")
