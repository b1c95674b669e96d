"""One plane, in the server's thread: its loop, its retuner and its files, kept in step."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import numpy as np

from ioc.config import Config
from ioc.config.timing import check_own_clock
from ioc.core import Core, prepared
from ioc.delay import DelayWatch
from ioc.devices import SIDES
from ioc.faults import Code, RefusedError
from ioc.insight.events import Events, changes
from ioc.insight.overview import Overview
from ioc.insight.ranking import Conditions, conditions
from ioc.insight.timing import Timing
from ioc.limits import Limits
from ioc.link.wiring import Link
from ioc.operation.retuning import Follower, Recipe, Retuner
from ioc.reference.editor import ReferenceEditor
from ioc.runner import Action, Runner, look
from ioc.storage.archive import Archive
from ioc.storage.settings import Saved, Store
from ioc.supervisor import Progress, State, Status, Supervisor
from ioc.supervisor.settings import changed
from ioc.supervisor.status import Incident
from symfb.design import Design
from symfb.errors import InputError

log = logging.getLogger(__name__)

_DISPLAY_SECONDS = 0.1
_OVERVIEW_SECONDS = 1.0
_POLL_SECONDS = 0.005
_WARM_UP_SECONDS = 2.0
_SLOW_FRAMES_SECONDS = 5.0
_RESTORE_SECONDS = 4.0
_SAVE_AGAIN_SECONDS = 5.0


class Plane:
    """`show` is awaited with each new view. `together` has all of the IOC's planes.

    `stops` counts the operators' writes that stop something.
    """

    def __init__(
        self,
        config: Config,
        name: str,
        link: Link,
        show: Callable[["Plane"], Awaitable[None]],
        *,
        fresh: bool = False,
    ) -> None:
        own, self._show, self._read_only = config.planes[name], show, config.read_only
        self.prefix, self.delay, self.stops = own.prefix, DelayWatch(), 0
        self.together: list[Plane] = [self]
        self.events: Events = Events()
        self.events.note("The IOC has started")
        self.draft: Draft = Draft(own.limits)
        store = Store(config.state, name, own)
        saved = store.load(fresh=fresh)
        if store.notes:
            self.warn("; ".join(store.notes))
        controller, self._own_clock = prepared(saved.design), own.mode.own_clock
        self._period = 1 / own.design.loop.sample_hz
        core = Core(controller, own.limits, config.mode(name))
        supervisor = Supervisor(core, own.limits, config.mode(name), saved.settings)
        supervisor.outages.restore(saved.taken_out)
        self.status = supervisor.status(time.monotonic())
        self.runner = Runner(own.prefix, supervisor, core, link)
        self.overview = Overview(saved.design, own.layout, core.latest)
        self.timing = Timing(link.real_time)
        self.archive: Archive = Archive(config, name, store, saved, self.warn)
        self.retuner: Retuner = Retuner(
            controller, own.limits, self.ask, self._vet, self.save, self.warn
        )
        self.retuner.method = saved.method or self.retuner.method
        self.retuner.wanted = saved.wanted
        self.follower = Follower(self.retuner, saved.masked, self.warn)
        self.reference: ReferenceEditor = ReferenceEditor(
            config.state, name, own, self.ask, self.warn
        )
        self._conditions: tuple[Status, Conditions] | None = None
        self._unsaved = False  # The supervisor has changed a setting by itself.
        self._incidents: asyncio.Queue[Incident] = asyncio.Queue()
        self._storing, self._checking_delay = asyncio.Lock(), asyncio.Lock()

    async def ask(self, action: Action = look) -> Status:
        """Have the supervisor's thread run an action, after those that were asked for before it."""
        status = await asyncio.wrap_future(self.runner.request(action))
        before, self.status = self.status, status
        if status.incident is not before.incident:
            self.archive.note_incident(status.incident)
            if status.incident:
                self._incidents.put_nowait(status.incident)
        for text in changes(before, status):
            self.events.note(text)
        known = {(fault.code, fault.devices, fault.cause) for fault in before.warnings}
        for fault in status.warnings:
            # Correctors come to their limits and leave them all the time.
            flickers = fault.code is Code.AT_A_LIMIT and before.at_limit.any()
            if (fault.code, fault.devices, fault.cause) not in known and not flickers:
                self.warn(status.words(fault))
        self._unsaved |= status.rf_fault is not before.rf_fault
        if status.state is not before.state:
            alarming = status.state in (State.HELD, State.TRIPPED)
            cause = status.words(status.obstacle if alarming else None)
            if status.state is State.TRIPPED and status.incident:
                cause = status.incident.text
            level = logging.WARNING if alarming else logging.INFO
            log.log(level, "%sLoopState-Sts %s %s", self.prefix, status.state, cause)
        return status

    async def show(self) -> None:
        await self._show(self)

    @property
    def conditions(self) -> Conditions:
        """Each device's condition. Many PVs need it, so it is worked out once for each status."""
        if not self._conditions or self._conditions[0] is not self.status:
            self._conditions = self.status, {side: conditions(self.status, side) for side in SIDES}
        return self._conditions[1]

    def warn(self, text: str) -> None:
        log.warning("%s %s", self.prefix, text)
        self.events.warn(text)

    async def save(self) -> None:
        def latest() -> Saved:
            status, retuner = self.status, self.retuner
            parts = status.design, status.settings, retuner.wanted, retuner.method
            out = {side: np.flatnonzero(mask).tolist() for side, mask in status.taken_out.items()}
            return Saved(*parts, masked=tuple(sorted(self.follower.masked)), taken_out=out)

        await self.archive.save(latest)

    async def answered(self) -> None:
        """Wait until the orbit of an open loop shows the latest move, or plainly never will."""
        while (status := await self.ask()).awaiting_answer and status.orbit_valid:
            if status.state.running or _measuring(status):
                break
            await asyncio.sleep(4 * _POLL_SECONDS)

    async def settled(self, seconds: float = math.inf) -> Status:
        """Wait for kicks that are on their way, but not for a measurement."""
        deadline = time.monotonic() + seconds
        while (status := await self.ask()).moving and not _measuring(status):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(_POLL_SECONDS)
        return status

    async def store_measurement(self) -> None:
        async with self._storing:
            status = self.status
            if self.archive.still_to_store(status.measuring):
                await self.archive.after_measuring(status.measuring, status.design)
                await self.save()

    async def check_delay(self) -> None:
        delay = self.delay
        async with self._checking_delay:
            if delay.has_news(self.status):
                await asyncio.to_thread(delay.take, self.status)
                if delay.fault:
                    self.warn(self.status.words(delay.fault))
                if (frames := delay.frames) is not None:
                    await self.ask(lambda s, now: s.delay_measured(frames, delay.fault, now))

    async def warm_up(self) -> None:
        """Give the link a moment, so that a client may close the loop as soon as it connects."""
        start, slow_frames = time.monotonic(), min(2 * self._period, _SLOW_FRAMES_SECONDS)
        while reason := (status := await self.ask()).obstacle:
            patience = _WARM_UP_SECONDS + (0 if status.rate_hz else slow_frames)
            if time.monotonic() - start > patience:
                break
            await asyncio.sleep(4 * _POLL_SECONDS)
        if reason:
            log.warning("%s cannot close yet: %s", self.prefix, status.words(reason))
        for refusal in self.timing.real_time.refusals:
            self.events.warn(refusal)
        await self.show()

    async def work(self) -> None:
        """Each job has its own task, so that a slow disk does not stop the display."""
        self.retuner.start()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_every(_DISPLAY_SECONDS, self._display))
            tasks.create_task(_every(_OVERVIEW_SECONDS, self._refresh_overview))
            tasks.create_task(_every(_DISPLAY_SECONDS, self.check_delay))
            tasks.create_task(_every(_DISPLAY_SECONDS, self.store_measurement))
            tasks.create_task(_every(_DISPLAY_SECONDS, lambda: self.follower.follow(self.status)))
            tasks.create_task(_every(_SAVE_AGAIN_SECONDS, self.reference.list_golden_orbits))
            tasks.create_task(_every(_SAVE_AGAIN_SECONDS, self._save_again))
            while True:
                await self.archive.write_post_mortem(await self._incidents.get())

    async def stop(self) -> None:
        """The correctors stay, but a measurement first takes its kick back."""
        deadline = time.monotonic() + _RESTORE_SECONDS
        status = await self.ask(Supervisor.open)
        while _measuring(status) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
            status = await self.ask()
        await self.retuner.stop()
        await self.store_measurement()
        while not self._incidents.empty():
            await self.archive.write_post_mortem(self._incidents.get_nowait())
        await self.save()

    async def _display(self) -> None:
        if self._read_only:
            with suppress(InputError):
                await self.ask(Supervisor.preview)
        status = await self.ask()
        self.overview.note_rms(status.orbit_rms if status.rate_hz else math.nan, time.monotonic())
        await self.show()

    async def _refresh_overview(self) -> None:
        frames, status = self.overview.frames(), await self.ask()
        self.timing.take(status.tally, time.monotonic())
        try:
            await asyncio.to_thread(self.overview.refresh, frames, status)
        except Exception:  # A display is never worth the loop.
            log.exception("%s the spectrum and the tables could not be made", self.prefix)

    async def _vet(self, design: Design) -> None:
        if self._own_clock:
            await asyncio.to_thread(check_own_clock, design)
        if self.status.state.running and (
            fault := await asyncio.to_thread(self.delay.fault_with, design)
        ):
            raise RefusedError(fault, design.response)

    async def _save_again(self) -> None:
        if self.archive.save_problem or self._unsaved:
            self._unsaved = False
            await self.save()


def _measuring(status: Status) -> bool:
    return status.measuring.state is Progress.RUNNING


async def _every(seconds: float, job: Callable[[], Awaitable[None]]) -> None:
    while True:
        await job()
        await asyncio.sleep(seconds)


OF_THE_RECIPE = ("bandwidth_hz", "regularisation")
KEPT_SECONDS = 120.0


class Draft:
    """It lapses, so that nobody applies what another has left."""

    def __init__(self, limits: Limits, clock: Callable[[], float] = time.monotonic) -> None:
        self._limits, self._clock = limits, clock
        self._values, self._typed = dict[str, float](), clock()

    @property
    def values(self) -> dict[str, float]:
        """By the field of the `Recipe` or the `Settings`."""
        if self._clock() - self._typed > KEPT_SECONDS:
            self._values.clear()
        return self._values

    def put(self, field: str, value: float, status: Status, recipe: Recipe) -> None:
        """It passes the same checks as the setting itself."""
        if field in OF_THE_RECIPE:
            recipe.changed(field, value, status.design, self._limits)
        else:
            changed(status.settings, self._limits, field, value)
        self.values[field], self._typed = value, self._clock()

    def cuts(self, status: Status) -> tuple[int, float]:
        """How many correctors stand past the typed kick limit, and the furthest by how much."""
        if (limit := self.values.get("kick_limit")) is None:
            return 0, 0.0
        actuators = status.design.actuators
        bounds = self._limits.bounds(actuators.count, limit)
        past = np.nan_to_num(np.abs(status.kicks - bounds.clip(status.kicks)))
        past = (past * actuators.used)[: actuators.correctors]
        return int(np.count_nonzero(past)), float(past.max())
